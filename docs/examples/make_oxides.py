"""Write the tutorial's crystals: cubic ABO3 candidates, and the oxides they compete with."""

from pathlib import Path

from ase import Atoms
from ase.build import bulk
from ase.spacegroup import crystal
from pymatgen.core import Species

# Lattice constants in Å, close to PBE's.
ROCK_SALTS = {"Mg": 4.26, "Ca": 4.84, "Sr": 5.21, "Ba": 5.61}
RUTILES = {"Ti": (4.65, 2.97), "Ge": (4.49, 2.93), "Sn": (4.83, 3.24), "Ru": (4.54, 3.14)}
FLUORITES = {"Zr": 5.15, "Hf": 5.08, "Ce": 5.47, "Th": 5.62}
PEROVSKITE = [(0, 0, 0), (0.5, 0.5, 0.5), (0.5, 0.5, 0), (0.5, 0, 0.5), (0, 0.5, 0.5)]


def write(folder, name, atoms):
    Path(folder).mkdir(exist_ok=True)
    atoms.write(Path(folder, f"{name}.cif"))


for metal, a in ROCK_SALTS.items():
    write("oxides", f"{metal}O", bulk(f"{metal}O", "rocksalt", a=a))
for metal, a in FLUORITES.items():
    write("oxides", f"{metal}O2", bulk(f"{metal}O2", "fluorite", a=a))
for metal, (a, c) in RUTILES.items():
    sites, cell = [(0, 0, 0), (0.305, 0.305, 0)], [a, a, c, 90, 90, 90]
    write("oxides", f"{metal}O2", crystal([metal, "O"], sites, spacegroup=136, cellpar=cell))

for large in ROCK_SALTS:
    for small in [*RUTILES, *FLUORITES]:
        # A guess from ionic radii, in place of a relaxation: 3.95 Å for SrTiO3.
        radii = Species(large, 2).ionic_radius, Species(small, 4).ionic_radius
        a = 2.03 + 0.5 * radii[0] + 1.69 * radii[1]
        name = f"{large}{small}O3"
        write("candidates", name, Atoms(name, scaled_positions=PEROVSKITE, cell=[a] * 3, pbc=True))
