// What the reader has chosen, and how the panels follow it.

const RADIANS_PER_PIXEL = 0.01;
const collator = new Intl.Collator("en", { numeric: true });
const state = {
  shown: rows, // those that pass the search box, in the table's order
  chosen: null, // the one that the panels show
  ticked: new Set(), // those to download
  structure: null,
  sort: about.choices.sort,
  descending: about.choices.descending,
  view: FIRST_VIEW,
  scatterMarks: [],
  hullMarks: [],
};

function describeRun() {
  const { where, sort, descending, top, hull, systems } = about.choices;
  const summary = [`${counted(rows.length)} of ${counted(about.screened)} crystals`];
  if (where) summary.push(`where ${where}`);
  if (sort) summary.push(`by ${descending ? "falling" : "rising"} ${sort}`);
  if (top) summary.push(`top ${top}`);
  $("#summary").textContent = summary.join(" · ");
  if (systems) document.title = $("h1").textContent = `Search of ${[systems].flat().join(" ")}`;
  const hullSource = about.hull && hull ? ` Hull from ${[hull].flat().join(", ")}.` : "";
  $("#provenance").textContent =
    `Predicted with the model ${about.model} (${about.checkpoints.join(", ")}) by ${about.program} on ${about.date}.${hullSource}`;
  $("#notes").append(...about.notes.map((note) => element("p", `⚠ ${note}`)));
  $("#failures").hidden = !about.failed;
  $("#failures summary").textContent = `${counted(about.failed)} input${about.failed === 1 ? "" : "s"} could not be used`;
  $("#failures ul").append(...about.errors.map((error) => element("li", error)));
}

function describeColours() {
  $("#stability").hidden = !about.hull;
  for (const [name, background] of Object.entries(HULL_COLOURS)) $(`#hull-key .${name}`).style.background = background;
  $("#detail").classList.toggle("no-values", !about.sites);
  if (!about.sites) return;
  const { property, limit, usualFrom } = about.sites;
  const { unit } = columns.get(property);
  $("#legend i").style.background = `linear-gradient(to right, ${[-1, 0, 1].map(colour)})`;
  $("#legend span:first-child").textContent = `−${limit.toPrecision(2)}`;
  $("#legend span:last-child").textContent = `+${limit.toPrecision(2)} ${unit}`;
  $("#caption").textContent = `Red sites add more to the ${spaced(property)} than is usual for their element, going by ${usualFrom}.`;
}

// Probabilities add up to the expected count, however the errors of the crystals are related.
function expectation(listed) {
  const probabilities = listed.map((row) => cell(row, "stable_probability")).filter((value) => value !== null);
  if (!about.hull || !probabilities.length) return "";
  const expected = probabilities.reduce((sum, value) => sum + value);
  const number = expected < 10 ? expected.toFixed(1) : counted(Math.round(expected));
  return `${number} of the ${counted(probabilities.length)}`;
}

function describeChoice() {
  const { shown, ticked } = state;
  const ofShown = expectation(shown);
  const ofTicked = expectation([...ticked]);
  $("#count").textContent = `${counted(shown.length)} shown`;
  $("#expected").hidden = !ofShown;
  $("#expected strong").textContent = `${ofShown} shown${ofTicked && `, and ${ofTicked} ticked,`}`;
  $("#tick-all").checked = shown.length > 0 && shown.every((row) => ticked.has(row) || !row[0]);
  const isTooMany = ticked.size > MOST_FILES_ZIPPED;
  $("#download").disabled = !ticked.size || isTooMany;
  $("#download").textContent = isTooMany
    ? `Tick at most ${counted(MOST_FILES_ZIPPED)}`
    : `Download ${counted(ticked.size)} ticked as CIF`;
}

// A word that is an element's symbol asks for that element: S must not find Si.
function matcher(word) {
  if (about.symbols.includes(word)) {
    return (row) => elementsOf(cell(row, "formula")).includes(word) || cell(row, "id") === word;
  }
  const unsearched = ["source", "decomposition", "predicted_by"];
  const texts = about.columns.filter(({ name, kind }) => kind === "text" && !unsearched.includes(name));
  return (row) => texts.some(({ name }) => String(cell(row, name) ?? "").toLowerCase().includes(word.toLowerCase()));
}

// Empty cells go last, whichever way the rest are sorted.
function comparer(name, descending) {
  const compare = columns.get(name).kind === "text" ? collator.compare : (a, b) => a - b;
  return (one, other) => {
    const a = cell(one, name);
    const b = cell(other, name);
    if (a === b) return 0;
    if (a === null) return 1;
    if (b === null) return -1;
    return descending ? compare(b, a) : compare(a, b);
  };
}

function refilter() {
  const tests = $("#search").value.split(/\s+/).filter(Boolean).map(matcher);
  if ($("#clean").checked) tests.push((row) => !warningsOf(row).length);
  state.shown = rows.filter((row) => tests.every((test) => test(row)));
  if (columns.has(state.sort)) state.shown.sort(comparer(state.sort, state.descending));
  for (const header of document.querySelectorAll("th[data-column]")) {
    if (header.dataset.column === state.sort) header.setAttribute("aria-sort", state.descending ? "descending" : "ascending");
    else header.removeAttribute("aria-sort");
  }
  $("#scroller").scrollTop = 0;
  describeChoice();
  choose(state.shown.includes(state.chosen) ? state.chosen : state.shown[0]);
}

function tick(changed, isTicked) {
  for (const row of changed) {
    if (isTicked && row[0]) state.ticked.add(row);
    else state.ticked.delete(row);
  }
  describeChoice();
}

function choose(row) {
  state.chosen = row;
  state.structure = row && structureOf(row);
  if (state.structure) findNeighbours(state.structure);
  if (state.structure?.isDisordered) averageEqualSites(state.structure.sites);
  $("#title").textContent = row ? `${cell(row, "formula")} · ${cell(row, "id")}` : "No crystal matches";
  $("#title").title = (row && cell(row, "source")) ?? "";
  $("#detail").classList.toggle("no-structure", !state.structure);
  $("#too-large").hidden = !row || Boolean(state.structure);
  $("#row-warnings").textContent = row ? warningsOf(row).join("; ") : "";
  listSites($("#sites tbody"), state.structure);
  redraw();
}

// Chooses a row from elsewhere than the list, and brings it into view.
function reveal(row) {
  if (!state.shown.includes(row)) return;
  scrollToRow(state.shown.indexOf(row));
  choose(row);
}

const redrawRows = () => drawRows(state, choose, tick);
const redrawCrystal = () => drawCrystal(new Pen($("#crystal")), state.structure, { view: state.view });

function redrawHull() {
  const system = state.chosen ? elementsOf(cell(state.chosen, "formula")) : [];
  const isDrawn = system.length === 2 || system.length === 3;
  $("#stability").classList.toggle("no-hull", !isDrawn);
  $("#hull-title").textContent = isDrawn ? `Known hull of ${system.join("-")}` : "Known hull";
  $("#hull-axes").textContent = system.length === 2 ? `Formation energy (eV/atom) against the fraction of ${system[1]}.` : "";
  state.hullMarks = isDrawn ? drawHull(new Pen($("#hull")), system, state.shown, state.chosen) : [];
}

function redraw() {
  redrawRows();
  redrawCrystal();
  if (about.hull) redrawHull();
  state.scatterMarks = drawScatter(new Pen($("#scatter")), state.shown, $("#x").value, $("#y").value, state.chosen);
}

function offerAxes() {
  const numeric = [...columns.values()].filter(({ kind }) => kind === "number").map(({ name }) => name);
  const listed = tableColumns.map(({ name }) => name).filter((name) => numeric.includes(name));
  const [y, ...others] = listed;
  // Stability and energies all rise together, so one against another would show little.
  const alike = [...DECIDING, FORMATION, "energy_per_atom"];
  const x = others.find((name) => !alike.includes(name) && !columns.get(name).isWhole) ?? others[0] ?? y;
  for (const [select, name] of [[$("#y"), y], [$("#x"), x]]) {
    select.append(...numeric.map((option) => new Option(spaced(option), option)));
    select.value = name;
    select.onchange = redraw;
  }
}

function listen() {
  $("#search").oninput = refilter;
  $("#clean").onchange = refilter;
  $("#tick-all").onchange = (event) => {
    tick(state.shown, event.target.checked);
    redrawRows();
  };
  $("#download").onclick = () => downloadCrystals([...state.ticked]);
  $("#download-one").onclick = () => downloadCrystals([state.chosen]);
  $("#scroller").onscroll = redrawRows;
  $("#scroller").onkeydown = (event) => {
    const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
    if (!step) return;
    event.preventDefault();
    reveal(state.shown[state.shown.indexOf(state.chosen) + step]);
  };
  $("#scatter").onclick = (event) => reveal(rowUnder(event, state.scatterMarks));
  $("#hull").onclick = (event) => reveal(rowUnder(event, state.hullMarks));
  $("#crystal").onpointermove = (event) => {
    if (!event.buttons) return;
    state.view = {
      yaw: state.view.yaw + RADIANS_PER_PIXEL * event.movementX,
      pitch: state.view.pitch + RADIANS_PER_PIXEL * event.movementY,
    };
    redrawCrystal();
  };
  window.onresize = redraw;
  window.onhashchange = () => reveal(linkedRow());
}

describeRun();
describeColours();
offerAxes();
drawHeader((name) => {
  state.descending = state.sort === name && !state.descending;
  state.sort = name;
  refilter();
});
listen();
refilter();
reveal(linkedRow());
