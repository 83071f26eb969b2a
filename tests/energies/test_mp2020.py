import warnings

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.spacegroup import crystal
from pymatgen.core import Composition
from pymatgen.entries.compatibility import MaterialsProject2020Compatibility
from pymatgen.entries.computed_entries import ComputedStructureEntry
from pymatgen.io.ase import AseAtomsAdaptor

from ase_cgcnn.crystal.convert import from_object
from ase_cgcnn.energies.mp2020 import element_energies, formation_energy
from ase_cgcnn.energies.oxidation_states import likeliest_oxidation_states


def perovskite(*symbols):
    sites = [(0, 0, 0), (0.5, 0.5, 0.5), (0.5, 0.5, 0), (0.5, 0, 0.5), (0, 0.5, 0.5)]
    return Atoms(symbols, scaled_positions=sites, cell=[4.0] * 3, pbc=True)


def dumbbells(metal, bond):
    sites = [(0, 0, 0), (0, 0, 0.5 - bond / 6.8 / 2)]
    return crystal([metal, "O"], sites, spacegroup=139, cellpar=[3.8, 3.8, 6.8, 90, 90, 90])


def sulfate():
    corners = 0.86 * np.array([(1, 1, 1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1)])
    return Atoms("BaSO4", [(2.5, 2.5, 2.5), (0, 0, 0), *corners], cell=[5.0] * 3, pbc=True)


COMPOUNDS = {
    "oxide": (bulk("MgO", "rocksalt", a=4.2), {}),
    "peroxide": (dumbbells("Ba", 1.5), {}),
    "superoxide": (dumbbells("K", 1.33), {}),
    "sulfide": (bulk("ZnS", "zincblende", a=5.4), {}),
    "sulfate": (sulfate(), {}),
    "hydride": (bulk("LiH", "rocksalt", a=4.0), {}),
    "metallic hydride": (perovskite("Ca", "Pd", "H", "H", "H"), {}),
    "oxyhydride": (perovskite("Ba", "Ti", "O", "O", "H"), {}),
    "halide": (perovskite("Cs", "Pb", "I", "Br", "Cl"), {}),
    "oxide with U": (perovskite("La", "Fe", "O", "O", "O"), {"Fe": 5.3}),
    "fluoride with U": (perovskite("K", "Ni", "F", "F", "F"), {"Ni": 6.2}),
    "alloy": (bulk("FeAl", "cesiumchloride", a=2.9), {}),
    "element": (bulk("Si"), {}),
}


def from_total(atoms, total, corrected=False):
    cell = from_object(atoms)
    return formation_energy(cell.composition(), total / len(atoms), cell, corrected)


@pytest.mark.parametrize("kind", COMPOUNDS)
def test_formation_energies_are_pymatgens(kind):
    atoms, hubbards = COMPOUNDS[kind]
    parameters = {"run_type": "GGA+U" if hubbards else "GGA", "hubbards": hubbards}
    scheme = MaterialsProject2020Compatibility(strict_anions="no_check", check_potcar=False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        structure = AseAtomsAdaptor.get_structure(atoms)
        entry = ComputedStructureEntry(structure, -30.0, parameters=parameters)
        corrected = scheme.process_entry(entry, on_error="raise").energy
    expected = (corrected - element_energies()[atoms.numbers].sum()) / len(atoms)
    assert from_total(atoms, -30.0) == pytest.approx(expected)
    assert from_total(atoms, corrected, corrected=True) == pytest.approx(expected)


def test_magnesia_by_hand():
    energy = from_total(COMPOUNDS["oxide"][0], -11.97)
    assert energy == pytest.approx((-11.97 - 0.687 + 1.6003 + 4.9467) / 2)


def test_what_cannot_be_converted_is_nan():
    assert np.isnan(from_total(bulk("Po", "sc", a=3.3), -1))
    assert np.isnan(from_total(bulk("Cu"), np.nan))


@pytest.mark.parametrize(
    "formula", ["Fe3O4", "LiBH4", "Ca3SiO", "NH4Cl", "Bi2O2Se", "KSbTe2", "Cu5Zn8", "Ba2H3I"]
)
def test_oxidation_states_are_pymatgens(formula):
    composition = Composition(formula)
    counts = {element.symbol: int(count) for element, count in composition.items()}
    guesses = composition.oxi_state_guesses(max_sites=-20)
    assert likeliest_oxidation_states(counts) == pytest.approx(guesses[0] if guesses else {})


def test_ten_elements_are_balanced():
    counts = dict.fromkeys(["V", "Cr", "Mn", "Mo", "Re", "N", "Se", "Te", "Sb", "I"], 2)
    assert sum(likeliest_oxidation_states(counts).values()) == 0
