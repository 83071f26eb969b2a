// The list of crystals. Only the rows in view exist in the page.

const ROW_HEIGHT = 48; // as in the style sheet
const SPARE_ROWS = 3; // drawn beyond each edge of the view
const THUMBNAIL = 44;
const PICTURE_WIDTH = innerWidth > 500 ? 78 : 27; // a phone has room for the tick box alone
const CELL_PADDING = 15;
const WIDEST = { text: 320, under: innerWidth > 500 ? 185 : 130 }; // longer text is cut short, and shown whole on pointing at it
// To save room these stand under another column. They have their own at the far right, to sort by.
const UNDER = new Map([["formula", "id"], ["space_group_symbol", "structure_type"]]);
const SUBSCRIPTS = new Map([["formula", SUBSCRIPT], ["decomposition", SUBSCRIPT], ["space_group_symbol", /_(\d)/]]);
const isMixed = rows.some((row) => sourceOf(row) !== "predicted");

// These must be in view without scrolling, on a laptop.
const NEEDED = [
  "formula",
  ...(isMixed ? ["energy_source"] : []),
  ...about.chosenBy,
  ...about.deciding.slice(0, about.deciding.indexOf("space_group_symbol") + 1),
];

function orderedColumns() {
  const all = [...columns.values()];
  const ends = all.filter(({ hasInterval }) => hasInterval).flatMap(({ name }) => [`${name}_low`, `${name}_high`]);
  const hidden = ["source", "warnings", "error", "predicted_by", "energy_source", ...ends];
  const last = [...UNDER].filter(([above]) => columns.has(above)).map(([, under]) => under);
  const others = [...about.deciding, ...columns.keys()].filter((name) => !hidden.includes(name) && !last.includes(name));
  return [...new Set([...NEEDED, ...others, ...last])].filter((name) => columns.has(name)).map((name) => columns.get(name));
}

const ruler = element("canvas").getContext("2d");
const textWidth = (text, font) => Object.assign(ruler, { font: `${font} system-ui, sans-serif` }).measureText(text).width;
const headerWords = (name) => name.split(/(?<=_)/);

// The width of a column's widest cell. Only its longest texts are measured.
function cellWidth(column, font) {
  if (column.kind === "number" && !column.isWhole) return textWidth("-00.000", font);
  const texts = [...new Set(rows.map((row) => cellText(cell(row, column.name), column)))];
  const longest = texts.sort((one, other) => other.length - one.length).slice(0, 50);
  return Math.max(0, ...longest.map((text) => textWidth(text, font)));
}

function widthOf(column) {
  const under = columns.get(UNDER.get(column.name));
  const widths = [
    ...headerWords(column.name).map((word) => textWidth(word, "bold 13px")),
    textWidth(`${under?.name ?? column.unit} ▲`, "12px"),
    Math.min(cellWidth(column, "14px"), WIDEST.text),
    under ? Math.min(cellWidth(under, "12px") + textWidth("⚠ ", "12px"), WIDEST.under) : 0,
    column.hasInterval ? textWidth("-0.000 to -0.000", "11px") : 0,
  ];
  return Math.ceil(Math.max(...widths)) + CELL_PADDING;
}

function drawHeader(onSort) {
  for (const column of tableColumns) {
    const button = element("button");
    button.append(...headerWords(column.name).flatMap((word) => [word, element("wbr")]));
    button.append(element("small", columns.get(UNDER.get(column.name))?.name ?? column.unit));
    button.onclick = () => onSort(column.name);
    column.header = element("th", "", column.kind);
    column.header.dataset.column = column.name;
    column.header.append(button);
    $("#rows thead tr").append(column.header);
  }
  $("#rows thead th").style.width = `${PICTURE_WIDTH}px`;
}

// The list takes the page's whole width if it needs that. The columns that fit are then stretched
// to fill it, so that none is cut in half.
function fitColumns() {
  const widthOfAll = (some) => PICTURE_WIDTH + sum(some.map(({ width }) => width));
  $("main").classList.remove("stacked");
  const needed = tableColumns.filter(({ name }) => NEEDED.includes(name));
  $("main").classList.toggle("stacked", widthOfAll(needed) > $("#scroller").clientWidth);
  const room = $("#scroller").clientWidth;
  const fitting = tableColumns.filter((_, i) => i === 0 || widthOfAll(tableColumns.slice(0, i + 1)) <= room);
  const spare = Math.max(room - widthOfAll(fitting), 0);
  for (const column of tableColumns) {
    column.header.style.width = `${column.width + (fitting.includes(column) ? spare / fitting.length : 0)}px`;
  }
  $("#rows").style.width = `${widthOfAll(tableColumns) + spare}px`;
  const more = tableColumns.length - fitting.length;
  $("#more").textContent = more ? `${more} more column${more === 1 ? "" : "s"} to the right →` : "";
}

function cellText(value, { name, kind, unit, isWhole }) {
  if (value === null) return "";
  if (typeof value === "boolean") return value ? "yes" : "no";
  if (kind !== "number" || typeof value !== "number" || isWhole) return String(value);
  return name.endsWith("_probability") ? value.toFixed(2) : rounded(value, unit);
}

const tableColumns = orderedColumns();
for (const column of tableColumns) column.isWhole = rows.every((row) => Number.isInteger(cell(row, column.name) ?? 0));
for (const column of tableColumns) column.width = widthOf(column);

function tableCell(row, column) {
  const { name, kind, unit } = column;
  const text = cellText(cell(row, name), column);
  const td = element("td", "", kind);
  td.append(SUBSCRIPTS.has(name) ? subscripted(text, SUBSCRIPTS.get(name)) : element("span", text));
  if (kind === "text") td.title = text;
  if (name === "energy_source") td.firstChild.className = sourceOf(row);
  const ends = interval(row, name);
  if (ends) td.append(element("small", ends.map((end) => rounded(end, unit)).join(" to ")));
  const under = cell(row, UNDER.get(name));
  if (under) {
    const warnings = name === "formula" ? warningsOf(row).join("; ") : "";
    td.title = warnings ? `⚠ ${under}: ${warnings}` : under;
    td.append(element("small", td.title, warnings && "warning"));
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

function forgetLines() {
  for (const line of linesInView.values()) line.remove();
  linesInView.clear();
}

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
