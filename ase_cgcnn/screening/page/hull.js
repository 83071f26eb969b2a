// The known hull of a binary or ternary system, with the listed crystals on it.
// A phase is { formula, fractions, energy }: atomic fractions in the system's order, and eV/atom.

const NEAR_HULL = 0.05; // eV/atom
const HULL_COLOURS = { stable: "#14915b", near: "#e0a020", far: "#b9c2cd" };
const TRIANGLE_MARGIN = 24;
const ENERGY_TOLERANCE = 1e-6;
const LABEL_HEIGHT = 13;
const LABEL_GAPS = [6, 15, 24, 36, 48, 63, 81, 99, 120, 150]; // from a point to its name; a dotted leader spans all but the first
const LABEL_TURNS = Array.from({ length: 24 }, (_, i) => ((-1) ** i * Math.ceil(i / 2) * Math.PI) / 12); // 0°, ∓15°, ∓30°...
const LARGEST_COEFFICIENT = 100;

// Null if the formula has an element outside the system.
function fractionsIn(system, formula) {
  const amounts = amountsIn(system, formula);
  return amounts && fractionsOf(amounts);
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

// Each draws a system's frame and hull, and returns two functions: `place` from a phase to its point,
// and `hasRoom`, which says whether a name may cover a pixel.
function drawBinary(pen, references, candidates, chosen) {
  const ends = interval(chosen, FORMATION) ?? [];
  const energies = [...references, ...candidates].map(({ energy }) => energy);
  const [lowest, highest] = extent([...energies, ...ends]);
  const onAxes = drawAxes(pen, [0, 1], [lowest - 0.15 * (highest - lowest), highest]); // room for names
  const place = ({ fractions, energy }) => onAxes(fractions[1], energy);
  const line = [...references].sort((one, other) => one.fractions[1] - other.fractions[1]);
  line.slice(1).forEach((phase, i) => pen.line(place(line[i]), place(phase), QUIET, 1.2));
  const own = candidates.find(({ row }) => row === chosen);
  if (own) for (const energy of ends) pen.line(place(own), place({ ...own, energy }), INK, 1.5);
  return { place, hasRoom: (x, y) => x > AXES_MARGIN.left && x < pen.width && y > 0 && y < pen.height - AXES_MARGIN.bottom };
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
  const isOutside = (x, y) => y > base || Math.abs(x - pen.width / 2) > (side - (base - y) / heightPerSide) / 2;
  return { place, hasRoom: (x, y) => x > 0 && x < pen.width && y > 0 && y < pen.height && isOutside(x, y) };
}

const overlap = (one, other) =>
  2 * Math.abs(one.x - other.x) < one.width + other.width && 2 * Math.abs(one.y - other.y) < one.height + other.height;

// Where the name of a point could stand, the nearest first. A box has its centre at x, y.
function boxesAround(point, text, width, outwards) {
  return LABEL_GAPS.flatMap((gap) =>
    LABEL_TURNS.map((turn) => {
      const [right, down] = [Math.cos(outwards + turn), Math.sin(outwards + turn)];
      const along = (pixels) => ({ x: point[0] + pixels * right, y: point[1] + pixels * down, width: 0, height: 0 });
      const end = along(gap);
      const leader = Array.from({ length: gap > LABEL_GAPS[0] ? gap / 3 : 0 }, (_, i) => along(gap - 3 * i));
      const x = end.x + (Math.round(right) * width) / 2;
      return { text, x, y: end.y + (Math.round(down) * LABEL_HEIGHT) / 2, width, height: LABEL_HEIGHT, leader };
    }),
  );
}

// Each name takes the nearest box that has room and covers no point, name or leader. Elements choose
// first, then binaries. A name with no such box is left out.
function placeNames(pen, phases, points, { place, hasRoom }) {
  const taken = points.map(([x, y]) => ({ x, y, width: 9, height: 9 }));
  const names = [];
  const isFree = (box) =>
    [-1, 1].every((right) => [-1, 1].every((down) => hasRoom(box.x + (right * box.width) / 2, box.y + (down * box.height) / 2))) &&
    !taken.some((other) => overlap(box, other)) &&
    !names.some((name) => box.leader.some((dot) => overlap(name, dot)));
  for (const phase of [...phases].sort((one, other) => elementsOf(one.formula).length - elementsOf(other.formula).length)) {
    const point = place(phase);
    const text = phase.formula.replace(/\d/g, (digit) => "₀₁₂₃₄₅₆₇₈₉"[digit]);
    const box = boxesAround(point, text, pen.context.measureText(text).width + 4, point[0] < pen.width / 2 ? Math.PI : 0).find(isFree);
    if (!box) continue;
    names.push(box);
    taken.push(box, ...box.leader);
  }
  return names;
}

function hullColour(row) {
  const above = cell(row, ABOVE_HULL);
  if (above <= 0) return HULL_COLOURS.stable;
  return above <= NEAR_HULL ? HULL_COLOURS.near : HULL_COLOURS.far;
}

// `system` lists two or three symbols. Returns the marks of the listed crystals, and the names.
function drawHull(pen, system, shown, chosen) {
  const references = referencePhases(system);
  const candidates = candidatePhases(system, shown);
  const frame = (system.length === 2 ? drawBinary : drawTernary)(pen, references, candidates, chosen);
  const { place } = frame;
  const marks = candidates.map((phase) => ({ row: phase.row, point: place(phase) }));
  const points = groupedBy([...references, ...candidates].map(place), (point) => `${point.map(Math.round)}`).map(([one]) => one);
  const names = placeNames(pen, references, points, frame);
  for (const { row, point } of marks) pen.dot(point, 3.6, hullColour(row), sourceOf(row) === "predicted" ? 0 : 1, sourceOf(row));
  const own = marks.find(({ row }) => row === chosen);
  if (own) pen.dot(own.point, 5, hullColour(chosen), 2, sourceOf(chosen));
  for (const phase of references) pen.dot(place(phase), 2, INK);
  for (const { text, x, y, leader } of names) {
    for (const dot of leader) pen.dot([dot.x, dot.y], 0.8, "#2166ac");
    pen.text(text, [x, y], INK);
  }
  return { marks, names };
}

// A row's decomposition as [{ share, formula }], where the shares are atom fractions.
function productsOf(row) {
  const terms = (cell(row, "decomposition") ?? "").split(" + ").filter(Boolean);
  return terms.map((term) => term.split(" ")).map(([share, formula]) => ({ share: Number(share), formula }));
}

// Such as "2 MgSiO3 → Mg2SiO4 + SiO2". The shares are rounded, so each guess at whole coefficients
// is checked element by element. Null if none balances.
function reactionOf(formula, products) {
  const system = elementsOf(formula);
  const own = amountsIn(system, formula);
  const theirs = products.map((product) => amountsIn(system, product.formula));
  const term = (count, name) => (count === 1 ? name : `${count} ${name}`);
  for (let units = 1; units <= LARGEST_COEFFICIENT; units++) {
    const counts = products.map(({ share }, i) => Math.round((units * share * sum(own)) / sum(theirs[i])));
    const balances = own.every((amount, k) => Math.abs(units * amount - sum(counts.map((count, i) => count * theirs[i][k]))) < 1e-6);
    if (balances) return `${term(units, formula)} → ${products.map((product, i) => term(counts[i], product.formula)).join(" + ")}`;
  }
  return null;
}

function describeDecomposition(row) {
  const products = row ? productsOf(row) : [];
  const bars = products.map(({ share, formula }) => {
    const line = element("div");
    line.append(subscripted(formula), Object.assign(element("meter"), { value: share }), `${(100 * share).toFixed(1)}% of the atoms`);
    return line;
  });
  $("#products").replaceChildren(...(bars.length > 1 ? bars : []));
  $("#reaction").replaceChildren();
  if (!products.length) return;
  const reaction = reactionOf(cell(row, "formula"), products) ?? `In atom fractions: ${cell(row, "decomposition")}`;
  const isPolymorph = compositionKey(products[0].formula) === compositionKey(cell(row, "formula"));
  const above = cell(row, ABOVE_HULL);
  $("#reaction").append(
    subscripted(isPolymorph ? `The hull has a phase of this formula, ${products[0].formula}` : reaction),
    element("small", `This crystal is ${Math.abs(above).toFixed(3)} eV/atom ${above < 0 ? "below" : "above"} that.`),
  );
}
