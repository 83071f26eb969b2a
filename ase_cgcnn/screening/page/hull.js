// The known hull of a binary or ternary system, with the listed crystals on it.
// A phase is { formula, fractions, energy }: atomic fractions in the system's order, and eV/atom.

const NEAR_HULL = 0.05; // eV/atom
const HULL_COLOURS = { stable: "#14915b", near: "#e0a020", far: "#b9c2cd" };
const TRIANGLE_MARGIN = 24;
const ENERGY_TOLERANCE = 1e-6;

const FORMULA_PART = /([A-Z][a-z]?)([\d.]*)/g;
const elementsOf = (formula) => [...formula.matchAll(FORMULA_PART)].map((part) => part[1]);

// Null if the formula has an element outside the system.
function fractionsIn(system, formula) {
  const amounts = system.map(() => 0);
  for (const [, symbol, amount] of formula.matchAll(FORMULA_PART)) {
    if (!system.includes(symbol)) return null;
    amounts[system.indexOf(symbol)] += Number(amount || 1);
  }
  const atoms = amounts.reduce((sum, amount) => sum + amount);
  return amounts.map((amount) => amount / atoms);
}

function referencePhases(system) {
  const elements = system.map((symbol) => [symbol, 0]);
  return [...elements, ...about.hull.phases]
    .map(([formula, energy]) => ({ formula, energy, fractions: fractionsIn(system, formula) }))
    .filter(({ fractions }) => fractions);
}

// The lowest last, so that it is drawn on top of its polymorphs.
function candidatePhases(system, shown) {
  return shown
    .filter((row) => cell(row, ABOVE_HULL) !== null)
    .map((row) => ({ row, energy: cell(row, FORMATION), fractions: fractionsIn(system, cell(row, "formula")) }))
    .filter(({ fractions }) => fractions)
    .sort((one, other) => cell(other.row, ABOVE_HULL) - cell(one.row, ABOVE_HULL));
}

// The triples of phases whose plane no phase lies under. A system has some tens of stable phases.
function facetsOf(phases) {
  const points = phases.map(({ fractions, energy }) => [fractions[1], fractions[2], energy]);
  const facets = [];
  for (let i = 0; i < points.length; i++) {
    const relative = points.map((point) => AXES.map((k) => point[k] - points[i][k]));
    for (let j = 0; j < i; j++) {
      for (let k = 0; k < j; k++) {
        const normal = crossProduct(relative[j], relative[k]);
        if (Math.abs(normal[2]) < 1e-9) continue; // three compositions on one line
        const isLowest = relative.every((point) => dotProduct(point, normal) / normal[2] > -ENERGY_TOLERANCE);
        if (isLowest) facets.push([phases[i], phases[j], phases[k]]);
      }
    }
  }
  return facets;
}

// Each draws a system's frame and hull, and returns the function from a phase to its point.
function drawBinary(pen, references, candidates, chosen) {
  const ends = interval(chosen, FORMATION) ?? [];
  const energies = [...references, ...candidates].map(({ energy }) => energy);
  const onAxes = drawAxes(pen, [0, 1], [...energies, ...ends]);
  const place = ({ fractions, energy }) => onAxes(fractions[1], energy);
  const line = [...references].sort((one, other) => one.fractions[1] - other.fractions[1]);
  line.slice(1).forEach((phase, i) => pen.line(place(line[i]), place(phase), QUIET, 1.2));
  const own = candidates.find(({ row }) => row === chosen);
  if (own) for (const energy of ends) pen.line(place(own), place({ ...own, energy }), INK, 1.5);
  return place;
}

function drawTernary(pen, references) {
  const heightPerSide = Math.sqrt(3) / 2;
  const side = Math.min(pen.width - 3 * TRIANGLE_MARGIN, (pen.height - 1.5 * TRIANGLE_MARGIN) / heightPerSide);
  const base = (pen.height + side * heightPerSide) / 2;
  const place = ({ fractions: [left, right, top] }) => [
    pen.width / 2 + (side * (right - left)) / 2,
    base - side * heightPerSide * top,
  ];
  for (const facet of facetsOf(references)) {
    facet.forEach((phase, i) => pen.line(place(phase), place(facet[(i + 1) % 3]), LINE, 0.7));
  }
  return place;
}

// Each name goes on the first side of its point that is free, or is left out.
function drawNames(pen, phases, place) {
  const taken = phases.map((phase) => ({ centre: place(phase), width: 6, height: 6 }));
  for (const phase of phases) {
    const [x, y] = place(phase);
    const width = pen.context.measureText(phase.formula).width;
    const height = 11;
    const outwards = Math.sign(x - pen.width / 2) || 1;
    const beside = outwards * (width / 2 + 6);
    const isFree = ([left, top]) =>
      Math.abs(left - pen.width / 2) < (pen.width - width) / 2 &&
      taken.every(
        (box) =>
          Math.abs(box.centre[0] - left) > (box.width + width) / 2 ||
          Math.abs(box.centre[1] - top) > (box.height + height) / 2,
      );
    const centre = [[x + beside, y], [x, y + height], [x, y - height], [x - beside, y]].find(isFree);
    if (!centre) continue;
    taken.push({ centre, width, height });
    pen.text(phase.formula, centre, INK);
  }
}

function hullColour(row) {
  const above = cell(row, ABOVE_HULL);
  if (above <= 0) return HULL_COLOURS.stable;
  return above <= NEAR_HULL ? HULL_COLOURS.near : HULL_COLOURS.far;
}

// `system` lists two or three symbols. Returns the marks of the listed crystals.
function drawHull(pen, system, shown, chosen) {
  const references = referencePhases(system);
  const candidates = candidatePhases(system, shown);
  const place = (system.length === 2 ? drawBinary : drawTernary)(pen, references, candidates, chosen);
  const marks = candidates.map((phase) => ({ row: phase.row, point: place(phase) }));
  for (const { row, point } of marks) pen.dot(point, 4.2, hullColour(row));
  const own = marks.find(({ row }) => row === chosen);
  if (own) pen.dot(own.point, 6.5, hullColour(chosen), 2);
  for (const phase of references) pen.dot(place(phase), 2.2, INK);
  drawNames(pen, references, place);
  return marks;
}
