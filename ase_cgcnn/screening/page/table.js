const ROW_HEIGHT = 48;
const THUMBNAIL = 44;
const isEnd = (name) => /_(low|high)$/.test(name) && at.has(name.replace(/_(low|high)$/, ""));
// What the rows were chosen by comes first.
const mentioned = `${about.choices.sort} ${about.choices.where}`.split(/\W+/);
const rank = ({ name }) =>
  ["id", "formula"].includes(name) ? -1 : mentioned.includes(name) ? mentioned.indexOf(name) : name === "decomposition" ? 1e3 : 2e3;
const tableColumns = about.columns
  .filter(({ name }) => !isEnd(name) && !["source", "warnings", "error"].includes(name))
  .sort((one, other) => rank(one) - rank(other));

function drawHeader(onSort) {
  const picture = element("th");
  picture.style.width = "58px";
  $("thead tr").append(picture);
  let total = 58;
  for (const { name, kind, unit } of tableColumns) {
    const header = element("th", "", kind);
    const button = element("button", spaced(name));
    const width = name === "decomposition" ? 220 : kind === "text" ? 135 : at.has(name + "_low") ? 116 : 86;
    button.append(element("small", unit));
    button.onclick = () => onSort(name);
    header.dataset.column = name;
    header.style.width = `${width}px`;
    header.append(button);
    $("thead tr").append(header);
    total += width;
  }
  $("table").style.width = `${total}px`;
}

function tableCell(row, { name, kind }) {
  const value = cell(row, name);
  const text = kind === "number" ? rounded(value) : kind === "truth" ? (value ? "yes" : "no") : value;
  const td = element("td", text, kind);
  const [ends, warnings] = [interval(row, name), cell(row, "warnings").join("; ")];
  if (ends) td.append(element("small", ends.map(rounded).join(" to ")));
  if (name === "id" && warnings) td.append(element("small", `⚠ ${warnings}`, "warning"));
  if (kind === "text") td.title = name === "id" && warnings ? `${value}: ${warnings}` : value;
  return td;
}

// Only the rows in view exist; two empty ones stand for the rest.
function drawRows(shown, chosen, onChoose) {
  const { scrollTop, clientHeight } = $("#scroller");
  const first = Math.max(0, Math.min(Math.floor(scrollTop / ROW_HEIGHT), shown.length) - 3);
  const visible = shown.slice(first, first + Math.ceil(clientHeight / ROW_HEIGHT) + 6);
  const spacer = (count) => {
    const tr = element("tr");
    tr.style.height = `${count * ROW_HEIGHT}px`;
    return tr;
  };
  const lines = visible.map((row) => {
    const [tr, picture, canvas] = [element("tr", "", row === chosen ? "row chosen" : "row"), element("td"), element("canvas")];
    drawCrystal(pen(canvas, THUMBNAIL, THUMBNAIL), structureOf(row));
    picture.append(canvas);
    tr.append(picture, ...tableColumns.map((column) => tableCell(row, column)));
    tr.onclick = () => onChoose(row);
    return tr;
  });
  $("tbody").replaceChildren(spacer(first), ...lines, spacer(shown.length - first - visible.length));
}

function scrollToRow(index) {
  const scroller = $("#scroller");
  const lowest = (index + 1) * ROW_HEIGHT + $("thead").offsetHeight - scroller.clientHeight;
  scroller.scrollTop = Math.min(Math.max(scroller.scrollTop, lowest), index * ROW_HEIGHT);
}
