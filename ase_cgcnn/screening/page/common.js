// The report's data, and what every panel shares. The scripts are joined in report.py's order.

const $ = (selector) => document.querySelector(selector);

// A row is [structure, ...cells]. One written before a column first appeared lacks that cell.
const { rows, about } = JSON.parse($("#data").textContent);
rows.pop(); // the rows were streamed, each with a comma after it, so a null ends the list
const columns = new Map(about.columns.map((column, i) => [column.name, { ...column, index: i + 1 }]));

const FORMATION = "formation_energy_per_atom";
const ABOVE_HULL = "energy_above_hull";
const INK = "#1c2430";
const QUIET = "#5b6675";
const GRID = "#e8ecf0";
const LINE = "#9aa5b3";

const cell = (row, name) => row[columns.get(name)?.index] ?? null;
const warningsOf = (row) => cell(row, "warnings") ?? [];
const spaced = (name) => name.replaceAll("_", " ");
const counted = (number) => number.toLocaleString("en");

// The two ends of a prediction's 90% interval, or null.
function interval(row, name) {
  if (!columns.get(name)?.hasInterval) return null;
  const ends = [cell(row, `${name}_low`), cell(row, `${name}_high`)];
  return ends.includes(null) ? null : ends;
}

// Users' text reaches the page only through textContent, here and elsewhere.
function element(tag, text = "", className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

// A value with a known unit, such as eV, gains nothing from digits beyond the third decimal.
function rounded(value, unit) {
  const size = Math.abs(value);
  if (size === 0) return "0";
  if (size >= 1e6 || (size < 1e-3 && !unit)) return value.toExponential(1);
  return value.toFixed(size >= 100 ? 0 : size >= 10 ? 1 : 3);
}

// The least and the greatest. Math.min(...values) would overflow the stack on a long list.
function extent(values) {
  let low = Infinity;
  let high = -Infinity;
  for (const value of values) {
    low = Math.min(low, value);
    high = Math.max(high, value);
  }
  return [low, high];
}

function groupedBy(items, keyOf) {
  const groups = new Map();
  for (const item of items) {
    const key = keyOf(item);
    if (!groups.has(key)) groups.set(key, []);
    groups.get(key).push(item);
  }
  return [...groups.values()];
}
