// What the reader has chosen, and how the panels follow it.

const RADIANS_PER_PIXEL = 0.01;
const collator = new Intl.Collator("en", { numeric: true });
const compositions = new Map(rows.map((row) => [row, compositionKey(cell(row, "formula"))]));
const state = {
  shown: rows, // those that pass the search box, in the table's order
  chosen: null, // the one that the panels show
  ticked: new Set(), // those to download
  structure: null,
  sort: about.choices.sort,
  descending: about.choices.descending,
  view: FIRST_VIEW,
  scatterMarks: [],
  hull: { marks: [], names: [] },
};

function describeRun() {
  const { where, sort, descending, top, unique, per_formula, hull, systems } = about.choices;
  const summary = [`${counted(rows.length)} of ${counted(about.screened)} crystals`];
  if (where) summary.push(`where ${where}`);
  if (sort) summary.push(`by ${descending ? "falling" : "rising"} ${sort}`);
  if (unique) summary.push("without duplicates");
  if (per_formula) summary.push(`at most ${per_formula} of a formula`);
  if (top) summary.push(`top ${top}`);
  $("#summary").textContent = summary.join(" · ");
  if (systems) {
    document.title = `Search of ${[systems].flat().join(" ")}`;
    $("h1").replaceChildren(subscripted(document.title));
  }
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
  const sources = Object.entries(SHAPES).filter(([source]) => isMixed && rows.some((row) => sourceOf(row) === source));
  for (const key of document.querySelectorAll(".sources")) key.textContent = sources.map(([name, shape]) => `${shape} ${name}`).join("  ");
  $("#by-energy").parentElement.hidden = !about.sites;
  if (!about.sites) return;
  const { property, limit, usualFrom } = about.sites;
  const { unit } = columns.get(property);
  $("#legend i").style.background = `linear-gradient(to right, ${[-1, 0, 1].map(colour)})`;
  $("#legend span:first-child").textContent = `−${limit.toPrecision(2)}`;
  $("#legend span:last-child").textContent = `+${limit.toPrecision(2)} ${unit}`;
  $("#caption").textContent = `Red sites add more to ${property} than is usual for their element, going by ${usualFrom}.`;
}

// Only one structure of a formula can be stable, and the errors of its polymorphs go together. So a
// formula counts by its likeliest structure, and the formulas' probabilities add up.
function expectation(listed) {
  const rated = listed.filter((row) => cell(row, "stable_probability") !== null);
  if (!about.hull || !rated.length) return "";
  const formulas = groupedBy(rated, (row) => compositions.get(row));
  const expected = sum(formulas.map((group) => extent(group.map((row) => cell(row, "stable_probability")))[1]));
  const number = expected < 10 ? expected.toFixed(1) : counted(Math.round(expected));
  return `${number} of the ${counted(formulas.length)} formula${formulas.length === 1 ? "" : "s"}`;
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
// A formula is found in any spelling.
function matcher(word) {
  if (about.symbols.includes(word)) {
    return (row) => elementsOf(cell(row, "formula")).includes(word) || cell(row, "id") === word;
  }
  const unsearched = ["source", "decomposition", "predicted_by"];
  const texts = about.columns.filter(({ name, kind }) => kind === "text" && !unsearched.includes(name));
  const composition = word.replace(FORMULA_PART, "") ? null : compositionKey(word);
  const mentions = (row) => texts.some(({ name }) => String(cell(row, name) ?? "").toLowerCase().includes(word.toLowerCase()));
  return (row) => compositions.get(row) === composition || mentions(row);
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
  $("#title").replaceChildren(...(row ? [subscripted(cell(row, "formula")), ` · ${cell(row, "id")}`] : ["No crystal matches"]));
  $("#title").title = (row && cell(row, "source")) ?? "";
  $("#detail").classList.toggle("no-structure", !state.structure);
  $("#too-large").hidden = !row || Boolean(state.structure);
  $("#row-warnings").textContent = row ? warningsOf(row).join("; ") : "";
  $("#detail").classList.toggle("by-element", !$("#by-energy").checked);
  listSites($("#sites tbody"), state.structure);
  if (about.hull) describeDecomposition(row);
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
  $("#hull-title").textContent = isDrawn ? `Known hull of ${system.join("-")}` : "Competing known phases";
  $("#hull-axes").textContent = system.length === 2 ? `Formation energy (eV/atom) against the fraction of ${system[1]}.` : "";
  if (isDrawn) state.hull = drawHull(new Pen($("#hull")), system, state.shown, state.chosen);
}

function redraw() {
  redrawRows();
  redrawCrystal();
  if (about.hull) redrawHull();
  state.scatterMarks = drawScatter(new Pen($("#scatter")), state.shown, $("#x").value, $("#y").value, state.chosen);
}

// The plot starts on what the rows were chosen by, with stability upwards.
function offerAxes() {
  const isNumeric = (name) => columns.get(name)?.kind === "number";
  const listed = tableColumns.filter(({ name, isWhole }) => isNumeric(name) && !isWhole).map(({ name }) => name);
  // Stability and energies all rise together, so one against another would show little.
  const energies = [ABOVE_HULL, "stable_probability", "energy_above_joint_hull", FORMATION, "energy_per_atom"];
  const chosenBy = about.chosenBy.filter(isNumeric);
  const x = [...chosenBy, ...listed].find((name) => !energies.includes(name)) ?? listed.at(-1);
  const y = [...chosenBy, ...energies, ...listed].find((name) => isNumeric(name) && name !== x) ?? x;
  const label = ({ name, unit }) => (unit ? `${name} (${unit})` : name);
  for (const [select, name] of [[$("#y"), y], [$("#x"), x]]) {
    select.append(...[...columns.keys()].filter(isNumeric).map((option) => new Option(label(columns.get(option)), option)));
    select.value = name;
    select.onchange = redraw;
  }
}

function listen() {
  $("#search").oninput = refilter;
  $("#clean").onchange = refilter;
  $("#by-energy").onchange = () => {
    forgetLines();
    choose(state.chosen);
  };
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
  $("#hull").onclick = (event) => reveal(rowUnder(event, state.hull.marks));
  $("#crystal").onpointermove = (event) => {
    if (!event.buttons) return;
    state.view = {
      yaw: state.view.yaw + RADIANS_PER_PIXEL * event.movementX,
      pitch: state.view.pitch + RADIANS_PER_PIXEL * event.movementY,
    };
    redrawCrystal();
  };
  window.onresize = () => {
    fitColumns();
    redraw();
  };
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
fitColumns();
refilter();
reveal(linkedRow());
