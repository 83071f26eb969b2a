// A row's crystal: its sites, how unusual each is, and their neighbours. Lengths are in Å.

const AXES = [0, 1, 2];
const MOST_SITES_BONDED = 400; // the search below tries every pair
const MOST_IMAGES = 4; // along one axis, each way; only a very skewed cell would want more
const FARTHEST_NEIGHBOUR = 6;

const dotProduct = (a, b) => a[0] * b[0] + a[1] * b[1] + a[2] * b[2];
const crossProduct = (a, b) => AXES.map((i) => a[(i + 1) % 3] * b[(i + 2) % 3] - a[(i + 2) % 3] * b[(i + 1) % 3]);
const signedVolume = ([a, b, c]) => dotProduct(a, crossProduct(b, c));
const cartesian = (fractions, [a, b, c]) => AXES.map((i) => dotProduct(fractions, [a[i], b[i], c[i]]));

// Null for a crystal too large for the report. A site has `fractions`,
// `species` as [atomic number, occupancy] pairs, and with a model that has them, `value` and `deviation`.
function structureOf(row) {
  if (!row[0]) return null;
  const { lattice, numbers, fractions, occupancies, values } = JSON.parse(row[0]);
  const sites = numbers.map((number, i) => {
    const species = occupancies?.[i] ?? [[number, 1]];
    const value = values?.[i] ?? null;
    const usual = value === null ? null : usualValue(species, cell(row, about.sites.property));
    return { number, species, fractions: fractions[i], value, deviation: usual === null ? null : value - usual };
  });
  return { lattice, sites, isDisordered: Boolean(occupancies) };
}

function usualValue(species, crystalValue) {
  let total = 0;
  let filled = 0;
  for (const [number, occupancy] of species) {
    const usual = about.sites.usual[about.symbols[number]];
    if (!usual) return null;
    total += occupancy * (usual.intercept + usual.slope * crystalValue);
    filled += occupancy;
  }
  return total / filled;
}

function siteName({ species }) {
  const amount = (occupancy) => (occupancy === 1 ? "" : Number(occupancy.toFixed(4)));
  return species.map(([number, occupancy]) => about.symbols[number] + amount(occupancy)).join("");
}

// The lattice translations that can bring one site within `FARTHEST_NEIGHBOUR` of another.
function translations(lattice) {
  const [first, second, third] = AXES.map((i) => {
    const face = Math.hypot(...crossProduct(lattice[(i + 1) % 3], lattice[(i + 2) % 3]));
    const height = Math.abs(signedVolume(lattice)) / face;
    const most = Math.min(Math.round(FARTHEST_NEIGHBOUR / height), MOST_IMAGES);
    return Array.from({ length: 2 * most + 1 }, (_, step) => step - most);
  });
  return first.flatMap((a) => second.flatMap((b) => third.map((c) => cartesian([a, b, c], lattice))));
}

// Gives each site its `shell` of nearest neighbours, and its `bonds`: the neighbours in its own
// shell, and those that have it in theirs. A neighbour is { other, vector, distance }.
function findNeighbours({ lattice, sites }) {
  if (sites.length > MOST_SITES_BONDED) return;
  const shifts = translations(lattice);
  const neighboursOf = (site) =>
    sites.flatMap((other) => {
      const steps = AXES.map((i) => other.fractions[i] - site.fractions[i]);
      const [x, y, z] = cartesian(steps.map((step) => step - Math.round(step)), lattice);
      return shifts
        .map((shift) => [x + shift[0], y + shift[1], z + shift[2]])
        .map((vector) => ({ other, vector, distance: Math.sqrt(dotProduct(vector, vector)) }))
        .filter(({ distance }) => distance >= about.shell.closest && distance <= FARTHEST_NEIGHBOUR);
    });
  const neighbours = new Map(sites.map((site) => [site, neighboursOf(site)]));
  for (const [site, around] of neighbours) {
    site.shellRadius = about.shell.ratio * extent(around.map(({ distance }) => distance))[0];
  }
  for (const [site, around] of neighbours) {
    site.shell = around.filter(({ distance }) => distance <= site.shellRadius);
    site.bonds = around.filter(({ other, distance }) => distance <= Math.max(site.shellRadius, other.shellRadius));
  }
}

// Such as "4 O, 2 F".
function shellName({ shell = [] }) {
  const groups = groupedBy(shell.map(({ other }) => siteName(other)).sort(), (name) => name);
  return groups.map((names) => `${names.length} ${names[0]}`).join(", ");
}

// Equal sites of a disordered crystal differ only by the chance of its orderings.
function averageEqualSites(sites) {
  for (const alike of groupedBy(sites, (site) => `${kindOf(site)} ${site.shellRadius?.toFixed(2)}`)) {
    for (const key of ["value", "deviation"]) {
      if (alike[0][key] === null) continue;
      const mean = sum(alike.map((site) => site[key])) / alike.length;
      for (const site of alike) site[key] = mean;
    }
  }
}

const kindOf = (site) => `${siteName(site)} ${shellName(site)}`;

// Lists of sites with the same species, shell and value; the most unusually high first.
function equalSites({ sites }) {
  const groups = [];
  for (const alike of groupedBy(sites, kindOf)) {
    let group = null;
    for (const site of alike.sort((one, other) => one.value - other.value)) {
      if (!group || site.value - group[0].value > about.sites?.tolerance) {
        group = [];
        groups.push(group);
      }
      group.push(site);
    }
  }
  return groups.sort((one, other) => other[0].deviation - one[0].deviation);
}
