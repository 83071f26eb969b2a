// Crystals as CIF files, one alone or several in a zip archive.

const MOST_FILES_ZIPPED = 0xffff; // the format counts them in two bytes
const LONGEST_FILE_NAME = 60;

// Safe as a file's name on any system, and as the name of a CIF block.
const safeName = (id) => id.replace(/[^\w.+-]+/g, "_").replace(/^[._-]+/, "").slice(0, LONGEST_FILE_NAME) || "crystal";

function cifText(name, { lattice, sites }) {
  const lengths = lattice.map((vector) => Math.hypot(...vector));
  const angle = (i, j) => (Math.acos(dotProduct(lattice[i], lattice[j]) / (lengths[i] * lengths[j])) * 180) / Math.PI;
  // Lengths and angles are read as a right-handed cell, which would mirror a left-handed one.
  const isLeftHanded = signedVolume(lattice) < 0;
  const atoms = sites.flatMap(({ species, fractions }, i) => {
    const position = fractions.map((fraction) => (isLeftHanded ? (1 - fraction) % 1 : fraction).toFixed(6)).join(" ");
    return species.map(([number, occupancy]) => {
      const symbol = about.symbols[number];
      return `${symbol}${i + 1} ${symbol} ${position} ${occupancy}`;
    });
  });
  return [
    `data_${name}`,
    ...["a", "b", "c"].map((letter, i) => `_cell_length_${letter} ${lengths[i].toFixed(6)}`),
    `_cell_angle_alpha ${angle(1, 2).toFixed(6)}`,
    `_cell_angle_beta ${angle(0, 2).toFixed(6)}`,
    `_cell_angle_gamma ${angle(0, 1).toFixed(6)}`,
    "_symmetry_space_group_name_H-M 'P 1'",
    "_symmetry_Int_Tables_number 1",
    "loop_",
    "_symmetry_equiv_pos_as_xyz",
    "'x, y, z'",
    "loop_",
    ...["label", "type_symbol", "fract_x", "fract_y", "fract_z", "occupancy"].map((item) => `_atom_site_${item}`),
    ...atoms,
    "",
  ].join("\n");
}

// Names stay distinct even where letter case does not count.
function cifFiles(wanted) {
  const taken = new Set();
  return wanted.map((row) => {
    const stem = safeName(String(cell(row, "id")));
    let name = stem;
    for (let copy = 2; taken.has(name.toLowerCase()); copy++) name = `${stem}-${copy}`;
    taken.add(name.toLowerCase());
    return { name: `${name}.cif`, text: cifText(name, structureOf(row)) };
  });
}

function crc32(bytes) {
  const POLYNOMIAL = 0xedb88320;
  let remainder = ~0;
  for (const byte of bytes) {
    remainder ^= byte;
    for (let bit = 0; bit < 8; bit++) remainder = remainder & 1 ? (remainder >>> 1) ^ POLYNOMIAL : remainder >>> 1;
  }
  return ~remainder >>> 0;
}

// An archive without compression: each file after its header, a directory, and an end record.
function zipped(files) {
  const short = (value) => [value & 0xff, (value >>> 8) & 0xff];
  const long = (value) => [...short(value), ...short(value >>> 16)];
  const VERSION = short(20);
  const NONE = short(0);
  const now = new Date();
  const time = short((now.getHours() << 11) | (now.getMinutes() << 5));
  const date = short(((now.getFullYear() - 1980) << 9) | ((now.getMonth() + 1) << 5) | now.getDate());
  const encoder = new TextEncoder();

  const contents = [];
  const directory = [];
  let offset = 0;
  for (const file of files) {
    const name = [...encoder.encode(file.name)];
    const data = encoder.encode(file.text);
    const size = long(data.length);
    // The three left empty are the flags, the method and the length of extra fields.
    const shared = [VERSION, NONE, NONE, time, date, long(crc32(data)), size, size, short(name.length), NONE].flat();
    const header = Uint8Array.from([long(0x04034b50), shared, name].flat());
    // These are the comment's length, the disk, and the two kinds of attributes.
    const unused = [NONE, NONE, NONE, long(0)].flat();
    directory.push(Uint8Array.from([long(0x02014b50), VERSION, shared, unused, long(offset), name].flat()));
    contents.push(header, data);
    offset += header.length + data.length;
  }
  const directorySize = directory.reduce((sum, entry) => sum + entry.length, 0);
  const count = short(files.length);
  const end = [long(0x06054b50), NONE, NONE, count, count, long(directorySize), long(offset), NONE].flat();
  return new Blob([...contents, ...directory, Uint8Array.from(end)], { type: "application/zip" });
}

function downloadCrystals(wanted) {
  const files = cifFiles(wanted);
  const isOne = files.length === 1;
  const link = element("a");
  link.download = isOne ? files[0].name : "crystals.zip";
  link.href = URL.createObjectURL(isOne ? new Blob([files[0].text], { type: "chemical/x-cif" }) : zipped(files));
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
}
