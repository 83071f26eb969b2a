// The picture of a crystal, and the table of its sites.

const LOW = [49, 110, 184];
const USUAL = [240, 240, 234];
const HIGH = [205, 72, 48];
const CORNERS = [0, 1].flatMap((a) => [0, 1].flatMap((b) => [0, 1].map((c) => [a, b, c])));
const FIRST_VIEW = { yaw: 0.45, pitch: 0.3 }; // radians; turned so that few atoms hide others
const ON_FACE = 0.002; // of a lattice vector
const PICTURE_MARGIN = 0.9; // Å around the cell, for the atoms on its corners

// From -1, full blue, to 1, full red.
function colour(strength) {
  const end = strength < 0 ? LOW : HIGH;
  const along = Math.min(Math.abs(strength), 1);
  return `rgb(${USUAL.map((channel, i) => Math.round(channel + along * (end[i] - channel)))})`;
}

const strengthOf = (site) => (site.deviation === null ? 0 : site.deviation / about.sites.limit);
const siteColour = (site) => ($("#by-energy").checked ? colour(strengthOf(site)) : `rgb(${about.colours[site.number]})`);

// Whether white is easier to read than ink on an "rgb(...)". The weights are the luma of BT.601.
const isDark = (fill) => dotProduct(fill.match(/\d+/g), [0.299, 0.587, 0.114]) < 135;

// About the cell's centre. An atom on a face is repeated on the opposite one.
function atomsOf({ lattice, sites }) {
  return sites.flatMap((site) => {
    const wrapped = site.fractions.map((fraction) => (fraction > 1 - ON_FACE ? fraction - 1 : fraction));
    const shifts = CORNERS.filter((shift) => AXES.every((i) => !shift[i] || wrapped[i] < ON_FACE));
    return shifts.map((shift) => ({
      site,
      onFace: shifts.length > 1,
      position: cartesian(AXES.map((i) => wrapped[i] + shift[i] - 0.5), lattice),
    }));
  });
}

// `project` takes a position to [x, y, depth], with the whole cell in view. `scale` is pixels per Å.
function camera(pen, corners, { yaw, pitch }) {
  const rotate = ([x, y, z]) => {
    const away = Math.cos(yaw) * y + Math.sin(yaw) * x;
    const right = Math.cos(yaw) * x - Math.sin(yaw) * y;
    const up = Math.cos(pitch) * z + Math.sin(pitch) * away;
    return [right, up, Math.cos(pitch) * away - Math.sin(pitch) * z];
  };
  const halfSize = (i) => Math.max(...corners.map((corner) => rotate(corner)[i])) + PICTURE_MARGIN;
  const scale = Math.min(pen.width / halfSize(0), pen.height / halfSize(1)) / 2;
  const project = (position) => {
    const [right, up, depth] = rotate(position);
    return [pen.width / 2 + scale * right, pen.height / 2 - scale * up, depth];
  };
  return { scale, project };
}

// Each atom draws its half of a bond. One that leaves the picture is a stub, except from a face.
function halfBonds(atoms) {
  const copies = new Map(groupedBy(atoms, ({ site }) => site).map((group) => [group[0].site, group]));
  return atoms.flatMap(({ site, position, onFace }) =>
    (site.bonds ?? []).flatMap(({ other, vector, distance }) => {
      const along = (fraction) => AXES.map((i) => position[i] + fraction * vector[i]);
      const end = along(1);
      const isEnd = (atom) => AXES.every((i) => Math.abs(atom.position[i] - end[i]) < 0.01);
      if (onFace && !copies.get(other).some(isEnd)) return [];
      return [[along(Math.min(ballRadius(site) / distance, 0.5)), along(0.5)]];
    }),
  );
}

const ballRadius = (site) => 0.22 + 0.2 * about.radii[site.number];

function drawCrystal(pen, structure, { view = FIRST_VIEW, thumbnail = false } = {}) {
  if (!structure) return;
  const corners = CORNERS.map((corner) => cartesian(corner.map((step) => step - 0.5), structure.lattice));
  const { scale, project } = camera(pen, corners, view);
  CORNERS.forEach((one, i) =>
    CORNERS.slice(0, i).forEach((other, j) => {
      const isEdge = AXES.filter((k) => one[k] !== other[k]).length === 1;
      if (isEdge) pen.line(project(corners[i]), project(corners[j]), LINE, thumbnail ? 0.5 : 0.8);
    }),
  );

  const atoms = atomsOf(structure);
  const balls = atoms.map(({ site, position }) => {
    const point = project(position);
    const radius = scale * ballRadius(site) * (thumbnail ? 1.4 : 1);
    const draw = () => {
      const fill = siteColour(site);
      pen.dot(point, radius, fill, thumbnail ? 0.4 : 0.8);
      if (!thumbnail && radius > 7) pen.text(about.symbols[site.number], point, isDark(fill) ? "#fff" : INK);
    };
    return { depth: point[2], draw };
  });
  const sticks = halfBonds(atoms).map((ends) => {
    const [from, to] = ends.map(project);
    return { depth: (from[2] + to[2]) / 2, draw: () => pen.line(from, to, "#a9b3c0", Math.max(0.09 * scale, 1)) };
  });
  for (const { draw } of [...balls, ...sticks].sort((one, other) => other.depth - one.depth)) draw();
}

// Sites that differ only in their energies are told apart only while those are shown.
function listSites(body, structure) {
  let groups = [];
  if (structure) groups = $("#by-energy").checked ? equalSites(structure) : groupedBy(structure.sites, kindOf);
  const lines = groups.map((group) => {
    const [site] = group;
    const swatch = element("i");
    swatch.style.background = siteColour(site);
    const name = element("td");
    name.append(swatch, subscripted(siteName(site)));
    const signed = site.deviation > 0 ? "+" : "";
    const line = element("tr");
    line.append(
      name,
      element("td", group.length, "number"),
      element("td", shellName(site)),
      element("td", site.value?.toFixed(about.sites.decimals) ?? "", "number"),
      element("td", signed + (site.deviation?.toFixed(about.sites.decimals) ?? ""), "number"),
    );
    return line;
  });
  body.replaceChildren(...lines);
}
