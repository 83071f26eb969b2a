const MARGIN = { left: 48, right: 14, top: 8, bottom: 22 };

function axis(values, from, to) {
  let [low, high] = extent(values);
  const pad = 0.05 * (high - low) || 0.5;
  [low, high] = [low - pad, high + pad];
  const power = 10 ** Math.floor(Math.log10((high - low) / 6));
  const step = power * [1, 2, 5, 10].find((factor) => (high - low) / (power * factor) <= 6);
  const first = Math.ceil(low / step);
  const count = Math.floor(high / step) - first + 1;
  return {
    ticks: Array.from({ length: count }, (_, n) => Number(((first + n) * step).toPrecision(6))),
    place: (value) => from + ((value - low) / (high - low)) * (to - from),
  };
}

// Returns the function that finds the row under a point of the canvas.
function drawScatter(canvas, shown, xName, yName, chosen) {
  const { context, width, height } = pen(canvas);
  if (!shown.length || !xName) return () => null;
  const values = (name) => [...shown.map((row) => cell(row, name)), ...((chosen && interval(chosen, name)) || [])];
  const x = axis(values(xName), MARGIN.left, width - MARGIN.right);
  const y = axis(values(yName), height - MARGIN.bottom, MARGIN.top);
  const box = (style, ...sides) => Object.assign(context, { fillStyle: style }).fillRect(...sides);
  const label = (...text) => Object.assign(context, { fillStyle: "#5b6675" }).fillText(...text);
  for (const tick of x.ticks) {
    box("#e8ecf0", x.place(tick), MARGIN.top, 1, height - MARGIN.top - MARGIN.bottom);
    label(tick, x.place(tick), height - MARGIN.bottom / 2);
  }
  context.textAlign = "right";
  for (const tick of y.ticks) {
    box("#e8ecf0", MARGIN.left, y.place(tick), width - MARGIN.left - MARGIN.right, 1);
    label(tick, MARGIN.left - 5, y.place(tick));
  }

  const point = (row) => [x.place(cell(row, xName)), y.place(cell(row, yName))];
  const dot = (row, style, radius) => {
    context.beginPath();
    context.arc(...point(row), radius, 0, 2 * Math.PI);
    Object.assign(context, { fillStyle: style }).fill();
  };
  const radius = shown.length > 1000 ? 1.6 : 3;
  for (const row of shown) dot(row, cell(row, "warnings").length ? "#d9822bb0" : "#316eb890", radius);
  if (chosen) {
    const [left, right] = (interval(chosen, xName) || []).map(x.place);
    const [bottom, top] = (interval(chosen, yName) || []).map(y.place);
    box("#1c2430", left, point(chosen)[1] - 0.75, right - left, 1.5);
    box("#1c2430", point(chosen)[0] - 0.75, top, 1.5, bottom - top);
    dot(chosen, "#1c2430", 4.5);
  }
  return (px, py) => {
    const away = (row) => Math.hypot(point(row)[0] - px, point(row)[1] - py);
    const nearest = shown.reduce((best, row) => (away(row) < away(best) ? row : best));
    return away(nearest) < 12 ? nearest : null;
  };
}
