// One column against another.

const MOST_LARGE_DOTS = 1000;

// Returns the marks that it drew. A row that lacks either number has none.
function drawScatter(pen, shown, xName, yName, chosen) {
  const plotted = shown.filter((row) => Number.isFinite(cell(row, xName)) && Number.isFinite(cell(row, yName)));
  if (!plotted.length) return [];
  const isPlotted = plotted.includes(chosen);
  const ends = (name) => (isPlotted && interval(chosen, name)) || [];
  const values = (name) => [...plotted.map((row) => cell(row, name)), ...ends(name)];
  const place = drawAxes(pen, values(xName), values(yName));

  const marks = plotted.map((row) => ({ row, point: place(cell(row, xName), cell(row, yName)) }));
  const radius = marks.length > MOST_LARGE_DOTS ? 1.6 : 3;
  for (const { row, point } of marks) {
    const source = sourceOf(row);
    pen.dot(point, radius, warningsOf(row).length ? "#d9822bb0" : "#316eb890", source === "predicted" ? 0 : 1, source);
  }
  if (isPlotted) {
    const x = cell(chosen, xName);
    const y = cell(chosen, yName);
    for (const end of ends(xName)) pen.line(place(x, y), place(end, y), INK, 1.5);
    for (const end of ends(yName)) pen.line(place(x, y), place(x, end), INK, 1.5);
    pen.dot(place(x, y), 4.5, INK, 0, sourceOf(chosen));
  }
  return marks;
}
