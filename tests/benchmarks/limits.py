"""Questions that the shipped models should not be asked, and what they answer.

python tests/benchmarks/limits.py
"""

import numpy as np
from ase.build import bulk, fcc111, molecule
from ase.units import GPa, J, m

from ase_cgcnn import predict
from ase_cgcnn.properties import FORMATION
from ase_cgcnn_cli.tables import Table


def predicted(atoms):
    (row,) = predict(atoms)
    return row


def energy(atoms):
    """Of the cell, in eV."""
    return len(atoms) * predicted(atoms)[FORMATION]


def scaled(atoms, volume_ratio):
    other = atoms.copy()
    other.set_cell(atoms.cell * volume_ratio ** (1 / 3), scale_atoms=True)
    return other


def magnesia():
    return bulk("MgO", "rocksalt", a=4.256, cubic=True)


def equation_of_state():
    cells = [scaled(magnesia(), ratio) for ratio in np.linspace(0.94, 1.06, 7)]
    curvature, *_ = np.polyfit([a.get_volume() for a in cells], [energy(a) for a in cells], 2)
    modulus = 2 * curvature * magnesia().get_volume() / GPa
    direct = predicted(magnesia())["bulk_modulus"]
    answer = f"{modulus:z.0f} GPa, where its own `bulk_modulus` is {direct:.0f}"
    return "the bulk modulus of MgO, from energies at ±6% of its volume", answer, cells[0]


def pressure():
    ambient = bulk("NaCl", "rocksalt", a=5.69)
    squeezed = scaled(ambient, 0.75)
    rise = predicted(squeezed)[FORMATION] - predicted(ambient)[FORMATION]
    return "the energy to squeeze NaCl to 75% of its volume", f"{rise:z.2f} eV/atom", squeezed


def vacancy():
    perfect = bulk("Si", a=5.469, cubic=True).repeat(3)
    defective = perfect[1:]
    row = predicted(defective)
    cost = len(defective) * (row[FORMATION] - predicted(perfect)[FORMATION])
    half_width = len(defective) * (row[f"{FORMATION}_high"] - row[FORMATION])
    answer = f"{cost:z.1f} eV, in a cell whose interval is ±{half_width:.0f} eV"
    return "the energy of a vacancy in 216 atoms of Si", answer, defective


def surface():
    slab = fcc111("Cu", (1, 1, 7), a=3.63, vacuum=8, periodic=True)
    excess = energy(slab) - len(slab) * energy(bulk("Cu", a=3.63))
    area = np.linalg.norm(np.cross(slab.cell[0], slab.cell[1]))
    return "the energy of the Cu(111) surface", f"{excess / (2 * area) / (J / m**2):.1f} J/m²", slab


def boxed_molecule():
    nitrogen = molecule("N2", vacuum=6, pbc=True)
    answer = f"{predicted(nitrogen)[FORMATION]:z.2f} eV/atom, where it should be about 0"
    return "the formation energy of one N₂ molecule in a box", answer, nitrogen


def magnetic_order():
    parallel = bulk("NiO", "rocksalt", a=4.2).repeat((2, 1, 1))
    opposed = parallel.copy()
    parallel.set_initial_magnetic_moments([2, 0, 2, 0])
    opposed.set_initial_magnetic_moments([2, 0, -2, 0])
    difference = energy(parallel) - energy(opposed)
    return "NiO with parallel spins, less NiO with opposed spins", f"{difference:z.3f} eV", opposed


def main():
    table = Table(["question", "the answer of `all`", "warned"], [], text_columns=3)
    for case in (equation_of_state, pressure, vacancy, surface, boxed_molecule, magnetic_order):
        question, answer, atoms = case()
        table.rows.append([question, answer, "yes" if predicted(atoms)["warnings"] else "no"])
    print(table.markdown())


if __name__ == "__main__":
    main()
