const $ = (selector) => document.querySelector(selector);
const { rows, about } = JSON.parse($("#data").textContent);
rows.pop(); // the rows were streamed, each with a comma after it
const at = new Map(about.columns.map((column, index) => [column.name, index]));
const cell = (row, name) => row[at.get(name)];
const interval = (row, name) =>
  at.has(name + "_low") ? [cell(row, name + "_low"), cell(row, name + "_high")] : null;
const spaced = (name) => name.replaceAll("_", " ");

// Users' text reaches the page only through textContent, here and elsewhere.
function element(tag, text = "", className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

function rounded(value) {
  const size = Math.abs(value);
  if (size === 0) return "0";
  if (size >= 1e6 || size < 1e-3) return value.toExponential(1);
  return value.toFixed(size >= 100 ? 0 : size >= 10 ? 1 : 3);
}

// A cleared 2D context in CSS pixels, sharp on any screen.
function pen(canvas, width = canvas.clientWidth, height = canvas.clientHeight) {
  canvas.width = width * devicePixelRatio;
  canvas.height = height * devicePixelRatio;
  const context = canvas.getContext("2d");
  context.scale(devicePixelRatio, devicePixelRatio);
  context.font = "11px system-ui, sans-serif";
  context.textAlign = "center";
  context.textBaseline = "middle";
  return { context, width, height };
}

function extent(values) {
  return values.reduce(([low, high], v) => [Math.min(low, v), Math.max(high, v)], [Infinity, -Infinity]);
}
