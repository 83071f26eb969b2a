// The list of crystals. Only the rows in view exist in the page.

const ROW_HEIGHT = 48; // as in the style sheet
const SPARE_ROWS = 3; // drawn beyond each edge of the view
const THUMBNAIL = 44;
const WIDTHS = { picture: 84, prototype: 170, decomposition: 220, text: 135, interval: 116, number: 94 };
const DECIDING = [ABOVE_HULL, "stable_probability", "energy_above_joint_hull", "known", "prototype", "decomposition"];

// What the rows were chosen by comes first, then what decides on stability.
function orderedColumns() {
  const all = [...columns.values()];
  const ends = all.filter(({ hasInterval }) => hasInterval).flatMap(({ name }) => [`${name}_low`, `${name}_high`]);
  const hidden = ["source", "warnings", "error", "predicted_by", ...ends];
  const mentioned = `${about.choices.sort} ${about.choices.where}`.split(/\W+/);
  const first = ["id", "formula", ...mentioned, ...DECIDING];
  const rank = ({ name }) => (first.includes(name) ? first.indexOf(name) : first.length);
  return all.filter(({ name }) => !hidden.includes(name)).sort((one, other) => rank(one) - rank(other));
}

const tableColumns = orderedColumns();
for (const column of tableColumns) {
  column.isWhole = rows.every((row) => Number.isInteger(cell(row, column.name) ?? 0));
}

function widthOf({ name, kind, hasInterval }) {
  if (name === "prototype" || name === "decomposition") return WIDTHS[name];
  if (kind === "text") return WIDTHS.text;
  return hasInterval ? WIDTHS.interval : WIDTHS.number;
}

function drawHeader(onSort) {
  const headers = tableColumns.map((column) => {
    const button = element("button", spaced(column.name));
    button.append(element("small", column.unit));
    button.onclick = () => onSort(column.name);
    const header = element("th", "", column.kind);
    header.dataset.column = column.name;
    header.style.width = `${widthOf(column)}px`;
    header.append(button);
    return header;
  });
  $("#rows thead th").style.width = `${WIDTHS.picture}px`;
  $("#rows thead tr").append(...headers);
  $("#rows").style.width = `${tableColumns.reduce((sum, column) => sum + widthOf(column), WIDTHS.picture)}px`;
}

function cellText(value, { name, kind, unit, isWhole }) {
  if (value === null) return "";
  if (typeof value === "boolean") return value ? "yes" : "no";
  if (kind !== "number" || typeof value !== "number" || isWhole) return String(value);
  return name.endsWith("_probability") ? value.toFixed(2) : rounded(value, unit);
}

function tableCell(row, column) {
  const text = cellText(cell(row, column.name), column);
  const td = element("td", text, column.kind);
  if (column.kind === "text") td.title = text;
  const ends = interval(row, column.name);
  if (ends) td.append(element("small", ends.map((end) => rounded(end, column.unit)).join(" to ")));
  const warnings = warningsOf(row).join("; ");
  if (column.name === "id" && warnings) {
    td.append(element("small", `⚠ ${warnings}`, "warning"));
    td.title = `${text}: ${warnings}`;
  }
  return td;
}

// The address of the report with this row chosen. The number tells equal ids apart.
const linkTo = (row) => `#row-${rowNumbers.get(row)}`;
const rowNumbers = new Map(rows.map((row, i) => [row, i + 1]));
const linkedRow = () => rows[Number(/^#row-(\d+)$/.exec(location.hash)?.[1]) - 1];

function pictureCell(row, onTick) {
  const box = Object.assign(element("input"), { type: "checkbox", disabled: !row[0] });
  box.setAttribute("aria-label", `Tick ${cell(row, "id")}`);
  box.onclick = (event) => {
    event.stopPropagation();
    onTick([row], box.checked);
  };
  const canvas = element("canvas");
  drawCrystal(new Pen(canvas, THUMBNAIL, THUMBNAIL), structureOf(row), { thumbnail: true });
  const link = Object.assign(element("a"), { href: linkTo(row), title: "Link to this crystal" });
  link.append(canvas);
  const td = element("td", "", "picture");
  td.append(box, link);
  return td;
}

function newLine(row, onChoose, onTick) {
  const line = element("tr", "", "row");
  line.append(pictureCell(row, onTick), ...tableColumns.map((column) => tableCell(row, column)));
  line.onclick = () => onChoose(row);
  return line;
}

const linesInView = new Map(); // by row
const spaceAbove = element("tr");
const spaceBelow = element("tr");
$("#rows tbody").append(spaceAbove, spaceBelow);

// A line that stays in view is left in place: a click is lost if its line goes while the button is down.
function drawRows({ shown, chosen, ticked }, onChoose, onTick) {
  const { scrollTop, clientHeight } = $("#scroller");
  const first = Math.max(0, Math.min(Math.floor(scrollTop / ROW_HEIGHT), shown.length) - SPARE_ROWS);
  const visible = shown.slice(first, first + Math.ceil(clientHeight / ROW_HEIGHT) + 2 * SPARE_ROWS);
  for (const [row, line] of linesInView) {
    if (visible.includes(row)) continue;
    line.remove();
    linesInView.delete(row);
  }
  let previous = spaceAbove;
  for (const row of visible) {
    if (!linesInView.has(row)) linesInView.set(row, newLine(row, onChoose, onTick));
    const line = linesInView.get(row);
    line.classList.toggle("chosen", row === chosen);
    line.querySelector("input").checked = ticked.has(row);
    if (previous.nextSibling !== line) previous.after(line);
    previous = line;
  }
  spaceAbove.style.height = `${first * ROW_HEIGHT}px`;
  spaceBelow.style.height = `${(shown.length - first - visible.length) * ROW_HEIGHT}px`;
}

function scrollToRow(index) {
  const scroller = $("#scroller");
  const least = (index + 1) * ROW_HEIGHT + $("#rows thead").offsetHeight - scroller.clientHeight;
  scroller.scrollTop = Math.min(Math.max(scroller.scrollTop, least), index * ROW_HEIGHT);
}
