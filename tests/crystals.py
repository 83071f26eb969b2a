"""Crystals and files that the tests make for themselves."""

import csv
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.build import bulk, make_supercell
from ase.data import covalent_radii
from ase.neighborlist import neighbor_list
from ase.spacegroup import crystal
from scipy.spatial.transform import Rotation

from ase_cgcnn.crystal.crystal import Crystal, Failure
from ase_cgcnn.io.chunks import read_all

ROOT = Path(__file__).resolve().parents[1]
EXAMPLES = ROOT / "docs" / "examples" / "structures"
FORMATION = "formation_energy_per_atom"
CATIONS = ("Li", "Na", "K", "Mg", "Ca", "Al", "Ti", "Fe", "Cu", "Zn")
ANIONS = ("O", "S", "F", "Cl")


def salt():
    return bulk("NaCl", "rocksalt", a=5.69)


def rutile():
    return crystal(
        ["Ti", "O"],
        [(0, 0, 0), (0.305, 0.305, 0)],
        spacegroup=136,
        cellpar=[4.65, 4.65, 2.97, 90, 90, 90],
    )


def bare(atoms):
    """With nothing in `info` or in extra arrays."""
    return Atoms(atoms.numbers, atoms.positions, cell=atoms.cell, pbc=True)


def awkward(seed, most_atoms=8):
    """A random cell: skewed, tiny or long, often left-handed, with atoms outside it."""
    random = np.random.default_rng(seed)
    while True:
        cell = np.diag(random.uniform(1.8, [4, 7, 14])) + random.normal(0, 0.8, (3, 3))
        count = random.integers(1, most_atoms + 1)
        symbols = random.choice(CATIONS + ANIONS, count)
        atoms = Atoms(
            symbols, scaled_positions=random.uniform(-2, 3, (count, 3)), cell=cell, pbc=True
        )
        if atoms.get_volume() > 9 * count and not len(neighbor_list("i", atoms, 1.3)):
            atoms.set_cell(unimodular(random) @ cell)
            return atoms


def unimodular(random):
    matrix = np.diag([1, 1, random.choice([-1, 1])])
    for _ in range(4):
        row, other = random.permutation(3)[:2]
        matrix[row] += random.integers(-2, 3) * matrix[other]
    return matrix


def disguised(atoms, seed):
    """The same crystal in another supercell, basis, order, orientation and origin."""
    random = np.random.default_rng(seed)
    other = make_supercell(bare(atoms), np.triu(random.integers(1, 3, (3, 3))))
    other.set_cell(unimodular(random) @ other.cell.array)
    other = other[random.permutation(len(other))]
    rotation = Rotation.random(random_state=seed).as_matrix()
    other.set_cell(other.cell.array @ rotation)
    other.positions = other.positions @ rotation + random.normal(0, 5, 3)
    return other


def labelled(count=160, seed=0):
    """Binary crystals whose labels follow from their elements and their bond length."""
    random, made = np.random.default_rng(seed), []
    for index in range(count):
        cation, anion = random.integers(len(CATIONS)), random.integers(len(ANIONS))
        kind, per_bond = [("rocksalt", 2), ("zincblende", 2.31), ("cesiumchloride", 1.155)][
            index % 3
        ]
        atoms = bulk(CATIONS[cation] + ANIONS[anion], kind, a=1)
        strain = random.uniform(0.92, 1.08)
        atoms.set_cell(
            atoms.cell * per_bond * strain * covalent_radii[atoms.numbers].sum(), scale_atoms=True
        )
        atoms.info = {
            "id": f"toy-{index}",
            FORMATION: -2.5 + 0.2 * cation + 0.1 * anion + 20 * (strain - 1) ** 2,
            "band_gap": max(0.0, 3.0 - 0.6 * cation + 0.2 * anion),
            "family": ("oxide", "sulfide", "halide", "halide")[anion],
        }
        if index % 2:
            atoms.info["bulk_modulus"] = 400 / atoms.get_volume() ** 0.5
        made.append(atoms)
    return made


def read_one(path, text=None):
    if text is not None:
        path.write_bytes(text.encode() if isinstance(text, str) else text)
    (result,) = read_all([str(path)])
    assert isinstance(result, Crystal), result
    return result


def refusal(path, text=None):
    if text is not None:
        path.write_bytes(text.encode() if isinstance(text, str) else text)
    result = list(read_all([str(path)]))[-1]
    assert isinstance(result, Failure), result
    assert path.name in result.error
    return result.error


def csv_rows(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def cif(
    sites,
    symmetry="_symmetry_space_group_name_H-M 'P 1'",
    cell=(5, 5, 5, 90, 90, 90),
    extra="",
    columns="label fract_x fract_y fract_z occupancy",
):
    names = ("length_a", "length_b", "length_c", "angle_alpha", "angle_beta", "angle_gamma")
    lines = [
        "data_test",
        extra,
        symmetry,
        *(f"_cell_{n} {v}" for n, v in zip(names, cell, strict=True)),
    ]
    lines += ["loop_", *(f"_atom_site_{name}" for name in columns.split()), *sites, ""]
    return "\n".join(lines)
