const state = {
  shown: rows,
  chosen: null,
  structure: null,
  sort: about.choices.sort,
  descending: about.choices.descending,
  turn: [0.45, 0.3],
  rowAt: () => null,
};
const collator = new Intl.Collator("en", { numeric: true });
const count = (number) => number.toLocaleString("en");

function describeRun() {
  const { where, sort, descending, top, hull } = about.choices;
  const chosenBy = [where && `where ${where}`, sort && `by ${descending ? "falling" : "rising"} ${sort}`, top && `top ${top}`];
  $("#summary").textContent = [`${count(rows.length)} of ${count(about.screened)} crystals`, ...chosenBy].filter(Boolean).join(" · ");
  $("#provenance").textContent =
    `Predicted with the model ${about.model} (${about.checkpoints.join(", ")}) by ${about.program} on ${about.date}.` +
    (hull ? ` Hull from ${hull}.` : "");
  $("#notes").append(...about.notes.map((note) => element("p", `⚠ ${note}`)));
  $("#failures").hidden = !about.failed;
  $("#failures summary").textContent = `${count(about.failed)} input${about.failed === 1 ? "" : "s"} could not be used`;
  $("#failures ul").append(...about.errors.map((error) => element("li", error)));
  $("#legend i").style.background = `linear-gradient(to right, ${[0, 0.5, 1].map(colour)})`;
}

// A word that is an element's symbol asks for that element: S must not find Si.
function matcher(word) {
  if (about.symbols.includes(word)) {
    const symbol = new RegExp(`${word}(?![a-z])`);
    return (row) => symbol.test(cell(row, "formula")) || cell(row, "id") === word;
  }
  const texts = about.columns.filter(({ name, kind }) => kind === "text" && !["source", "decomposition"].includes(name));
  return (row) => texts.some(({ name }) => String(cell(row, name) ?? "").toLowerCase().includes(word.toLowerCase()));
}

function refilter() {
  const tests = $("#search").value.split(/\s+/).filter(Boolean).map(matcher);
  if ($("#clean").checked) tests.push((row) => !cell(row, "warnings").length);
  state.shown = rows.filter((row) => tests.every((test) => test(row)));
  if (state.sort) {
    const sign = state.descending ? -1 : 1;
    const compare = about.columns[at.get(state.sort)].kind === "text" ? collator.compare : (a, b) => a - b;
    state.shown.sort((one, other) => sign * compare(cell(one, state.sort), cell(other, state.sort)));
  }
  for (const header of document.querySelectorAll("th")) {
    if (header.dataset.column === state.sort) header.setAttribute("aria-sort", state.descending ? "descending" : "ascending");
    else header.removeAttribute("aria-sort");
  }
  $("#count").textContent = `${count(state.shown.length)} shown`;
  $("#scroller").scrollTop = 0;
  choose(state.shown.includes(state.chosen) ? state.chosen : state.shown[0]);
}

function choose(row) {
  state.chosen = row;
  state.structure = row && structureOf(row);
  const range = state.structure?.range;
  $("#title").textContent = row ? `${cell(row, "formula")} · ${cell(row, "id")}` : "No crystal matches";
  $("#title").title = row ? cell(row, "source") : "";
  $("#legend").hidden = !range;
  document.querySelectorAll("#legend span").forEach((end, i) => (end.textContent = range ? rounded(range[i]) : ""));
  const unit = range && about.columns[at.get(about.siteProperty)].unit;
  $("#caption").textContent = range
    ? `Each site's ${spaced(about.siteProperty)}${unit && ` (${unit})`}. Drag to turn.`
    : row && !state.structure ? "Too many atoms to draw." : "";
  $("#row-warnings").textContent = row ? cell(row, "warnings").join("; ") : "";
  redraw();
}

const redrawRows = () => drawRows(state.shown, state.chosen, choose);
const redrawCrystal = () => drawCrystal(pen($("#crystal")), state.structure, state.turn, true);

function redraw() {
  redrawRows();
  redrawCrystal();
  state.rowAt = drawScatter($("#scatter"), state.shown, $("#x").value, $("#y").value, state.chosen);
}

function reveal(row) {
  if (!row) return;
  scrollToRow(state.shown.indexOf(row));
  choose(row);
}

function offerAxes() {
  const isNumber = ({ kind }) => kind === "number";
  const main = tableColumns.filter(isNumber).map(({ name }) => name);
  const second = main[1] === "energy_per_atom" && main.includes("band_gap") ? "band_gap" : main[1] ?? main[0];
  for (const [select, name] of [[$("#y"), main[0]], [$("#x"), second]]) {
    select.append(...about.columns.filter(isNumber).map((column) => new Option(spaced(column.name), column.name)));
    select.value = name;
    select.onchange = redraw;
  }
}

describeRun();
offerAxes();
drawHeader((name) => {
  state.descending = state.sort === name && !state.descending;
  state.sort = name;
  refilter();
});
$("#search").oninput = $("#clean").onchange = refilter;
$("#scroller").onscroll = redrawRows;
$("#scroller").onkeydown = (event) => {
  const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
  if (!step) return;
  event.preventDefault();
  reveal(state.shown[state.shown.indexOf(state.chosen) + step]);
};
$("#scatter").onclick = (event) => reveal(state.rowAt(event.offsetX, event.offsetY));
$("#crystal").onpointermove = (event) => {
  if (!event.buttons) return;
  state.turn = [state.turn[0] + event.movementX / 100, state.turn[1] + event.movementY / 100];
  redrawCrystal();
};
window.onresize = redraw;
refilter();
