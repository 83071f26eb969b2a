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
const counted = (number) => number.toLocaleString("en");

// The two ends of a prediction's 90% interval, or null. A calculated value's has no width.
function interval(row, name) {
  if (!columns.get(name)?.hasInterval) return null;
  const ends = [cell(row, `${name}_low`), cell(row, `${name}_high`)];
  return ends.includes(null) || ends[0] === ends[1] ? null : ends;
}

// Users' text reaches the page only through textContent, here and elsewhere.
function element(tag, text = "", className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

// Where a row's energy comes from. Any other source is a potential, which relaxed the crystal.
const SHAPES = { predicted: "●", relaxed: "◆", calculated: "■" };
function sourceOf(row) {
  const source = cell(row, "energy_source") ?? "predicted";
  return Object.hasOwn(SHAPES, source) ? source : "relaxed";
}

const FORMULA_PART = /([A-Z][a-z]?)([\d.]*)/g;
const SUBSCRIPT = /(?<=[A-Za-z)])([\d.]+)/;
const elementsOf = (formula) => [...formula.matchAll(FORMULA_PART)].map((part) => part[1]);

// The atoms of each element of a system in a formula. Null if the formula has another element.
function amountsIn(system, formula) {
  const amounts = system.map(() => 0);
  for (const [, symbol, amount] of formula.matchAll(FORMULA_PART)) {
    if (!system.includes(symbol)) return null;
    amounts[system.indexOf(symbol)] += Number(amount || 1);
  }
  return amounts;
}

const sum = (values) => values.reduce((total, value) => total + value, 0);
const fractionsOf = (amounts) => amounts.map((amount) => amount / sum(amounts));

// The same for any spelling of one composition.
function compositionKey(formula) {
  const system = [...new Set(elementsOf(formula))].sort();
  return `${system} ${fractionsOf(amountsIn(system, formula)).map((fraction) => fraction.toFixed(6))}`;
}

// Text in which whatever the pattern captures is a subscript.
function subscripted(text, pattern = SUBSCRIPT) {
  const span = element("span");
  span.append(...text.split(pattern).map((part, i) => (i % 2 ? element("sub", part) : part)));
  return span;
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
