// Drawing, in CSS pixels.

const AXES_MARGIN = { left: 48, right: 14, top: 10, bottom: 22 };
const MOST_TICKS = 6;
const CLICK_RADIUS = 12;
const DIAMOND = [[1.4, 0], [0, 1.4], [-1.4, 0], [0, -1.4]];

// A cleared canvas, sharp on any screen. Points are [x, y].
class Pen {
  constructor(canvas, width = canvas.clientWidth, height = canvas.clientHeight) {
    canvas.width = width * devicePixelRatio;
    canvas.height = height * devicePixelRatio;
    this.width = width;
    this.height = height;
    this.context = canvas.getContext("2d");
    this.context.scale(devicePixelRatio, devicePixelRatio);
    this.context.font = "11px system-ui, sans-serif";
    this.context.textBaseline = "middle";
  }

  line([fromX, fromY], [toX, toY], strokeStyle, lineWidth = 1) {
    this.context.beginPath();
    this.context.moveTo(fromX, fromY);
    this.context.lineTo(toX, toY);
    Object.assign(this.context, { strokeStyle, lineWidth }).stroke();
  }

  // Round, or in one of the other `SHAPES`. It has an outline, if that is given a width.
  dot([x, y], radius, fillStyle, lineWidth = 0, source = "predicted") {
    const { context } = this;
    context.beginPath();
    if (source === "predicted") context.arc(x, y, radius, 0, 2 * Math.PI);
    else if (source === "calculated") context.rect(x - radius, y - radius, 2 * radius, 2 * radius);
    else for (const [right, down] of DIAMOND) context.lineTo(x + right * radius, y + down * radius);
    context.closePath();
    Object.assign(context, { fillStyle }).fill();
    if (lineWidth) Object.assign(context, { strokeStyle: INK, lineWidth }).stroke();
  }

  text(text, [x, y], fillStyle = QUIET, textAlign = "center") {
    Object.assign(this.context, { fillStyle, textAlign }).fillText(text, x, y);
  }
}

// Round ticks, and the pixel of a value, for an axis that holds these values.
function axis(values, firstPixel, lastPixel) {
  const [least, greatest] = extent(values);
  const padding = 0.05 * (greatest - least) || 0.5;
  const low = least - padding;
  const span = greatest + padding - low;
  const power = 10 ** Math.floor(Math.log10(span / MOST_TICKS));
  const step = power * [1, 2, 5, 10].find((factor) => span / (power * factor) <= MOST_TICKS);
  const first = Math.ceil(low / step);
  const length = Math.floor((low + span) / step) - first + 1;
  return {
    ticks: Array.from({ length }, (_, i) => Number(((first + i) * step).toPrecision(6))),
    pixel: (value) => firstPixel + ((value - low) / span) * (lastPixel - firstPixel),
  };
}

// Draws a grid that holds the values, and returns the function from (x, y) to a point.
function drawAxes(pen, xValues, yValues) {
  const { left, top } = AXES_MARGIN;
  const right = pen.width - AXES_MARGIN.right;
  const bottom = pen.height - AXES_MARGIN.bottom;
  const x = axis(xValues, left, right);
  const y = axis(yValues, bottom, top);
  for (const tick of x.ticks) {
    pen.line([x.pixel(tick), top], [x.pixel(tick), bottom], GRID);
    pen.text(tick, [x.pixel(tick), bottom + AXES_MARGIN.bottom / 2]);
  }
  for (const tick of y.ticks) {
    pen.line([left, y.pixel(tick)], [right, y.pixel(tick)], GRID);
    pen.text(tick, [left - 5, y.pixel(tick)], QUIET, "right");
  }
  return (xValue, yValue) => [x.pixel(xValue), y.pixel(yValue)];
}

// Of marks { point, row }, the row under the pointer. The last drawn wins a tie.
function rowUnder(event, marks) {
  let nearest = { distance: CLICK_RADIUS };
  for (const { point, row } of marks) {
    const distance = Math.hypot(point[0] - event.offsetX, point[1] - event.offsetY);
    if (distance <= nearest.distance) nearest = { distance, row };
  }
  return nearest.row;
}
