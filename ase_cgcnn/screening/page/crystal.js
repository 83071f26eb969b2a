const COLOURS = [[49, 110, 184], [236, 236, 228], [205, 72, 48]];
const CORNERS = [0, 1, 2, 3, 4, 5, 6, 7].map((n) => [n & 1, (n >> 1) & 1, n >> 2]);

function colour(share) {
  const [from, to] = share < 0.5 ? COLOURS : COLOURS.slice(1);
  const along = share < 0.5 ? 2 * share : 2 * share - 1;
  return `rgb(${from.map((value, i) => Math.round(value + along * (to[i] - value)))})`;
}

// Atoms about the cell's centre, with those on a face repeated on the opposite one.
function structureOf(row) {
  if (!row.at(-1)) return null;
  const [vectors, numbers, fractions, sites] = JSON.parse(row.at(-1));
  const place = (f) => [0, 1, 2].map((x) => f.reduce((sum, v, i) => sum + (v - 0.5) * vectors[i][x], 0));
  const range = sites && extent(sites);
  const atoms = numbers.flatMap((number, site) =>
    CORNERS.filter((shift) => shift.every((step, i) => !step || fractions[site][i] < 0.002)).map((shift) => ({
      number,
      position: place(fractions[site].map((f, i) => f + shift[i])),
      share: range && range[1] > range[0] ? (sites[site] - range[0]) / (range[1] - range[0]) : 0.5,
    })),
  );
  return { atoms, corners: CORNERS.map(place), range };
}

function bondsOf(atoms) {
  if (atoms.length > 400) return [];
  return atoms.flatMap((one, i) =>
    atoms.slice(0, i).flatMap((other, j) => {
      const length = Math.hypot(...one.position.map((x, axis) => x - other.position[axis]));
      const bonded = length < 1.12 * (about.radii[one.number] + about.radii[other.number]);
      return bonded && (one.number !== other.number || length < 2.6) && length < 3.1 ? [[i, j]] : [];
    }),
  );
}

function drawCrystal({ context, width, height }, structure, turn = [0.45, 0.3], detailed = false) {
  if (!structure) return;
  const [cosY, sinY, cosX, sinX] = turn.flatMap((angle) => [Math.cos(angle), Math.sin(angle)]);
  const rotate = ([x, y, z]) => {
    const depth = cosY * y + sinY * x;
    return [cosY * x - sinY * y, -(cosX * z + sinX * depth), cosX * depth - sinX * z];
  };
  const turned = structure.corners.map(rotate);
  const reach = (axis) => extent(turned.map((corner) => corner[axis]))[1] + 0.9;
  const scale = Math.min(width / reach(0), height / reach(1)) / 2;
  const project = ([x, y, z]) => [width / 2 + scale * x, height / 2 + scale * y, z];
  const corners = turned.map(project);
  const points = structure.atoms.map((atom) => project(rotate(atom.position)));
  const lines = (pairs, ends, style, thickness) => {
    context.beginPath();
    for (const [one, other] of pairs) {
      context.moveTo(ends[one][0], ends[one][1]);
      context.lineTo(ends[other][0], ends[other][1]);
    }
    Object.assign(context, { strokeStyle: style, lineWidth: thickness }).stroke();
  };
  const edges = corners.flatMap((_, n) => [1, 2, 4].filter((bit) => !(n & bit)).map((bit) => [n, n | bit]));
  lines(edges, corners, "#9aa5b3", detailed ? 1 : 0.5);
  if (detailed) lines((structure.bonds ??= bondsOf(structure.atoms)), points, "#c3cbd5", 2);

  Object.assign(context, { strokeStyle: "#39424f", lineWidth: detailed ? 0.8 : 0.3 });
  for (const index of [...points.keys()].sort((a, b) => points[b][2] - points[a][2])) {
    const { number, share } = structure.atoms[index];
    const [x, y] = points[index];
    const radius = scale * (0.25 + 0.22 * about.radii[number]) * (detailed ? 1 : 1.3);
    context.beginPath();
    context.arc(x, y, radius, 0, 2 * Math.PI);
    context.fillStyle = colour(share);
    context.fill();
    context.stroke();
    if (detailed && radius > 6) {
      context.fillStyle = Math.abs(share - 0.5) > 0.35 ? "#fff" : "#1c2430";
      context.fillText(about.symbols[number], x, y + 0.5);
    }
  }
}
