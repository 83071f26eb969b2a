import io

import ase.io
import pytest
from crystals import cif
from pymatgen.core import Lattice, Species, Structure

from ase_cgcnn.crystal.convert import from_object, to_atoms
from ase_cgcnn.crystal.formula import formula_mismatch

pytestmark = pytest.mark.filterwarnings("ignore")
CU, AU, ZN = 29, 79, 30


def alloy(copper):
    sites = [f"Cu 0 0 0 {copper}", f"Au 0 0 0 {1 - copper}"]
    text = cif(sites, "_symmetry_space_group_name_H-M 'F m -3 m'", (3.8, 3.8, 3.8, 90, 90, 90))
    return ase.io.read(io.StringIO(text), format="cif")


@pytest.mark.parametrize("copper", [0.25, 0.5, 0.75])
@pytest.mark.parametrize("numbers", [[CU] * 4, [AU] * 4, [CU, AU, CU, AU], [ZN, CU, CU, CU]])
def test_atoms_whose_symbols_were_changed_are_the_new_crystal(copper, numbers):
    atoms = alloy(copper)
    is_changed = atoms.numbers.tolist() != numbers
    atoms.numbers = numbers
    crystal = from_object(atoms)
    if is_changed:
        assert (crystal.numbers.tolist(), crystal.occupancies) == (numbers, None)
        assert "symbols were changed" in crystal.warnings[0]
    else:
        for again in (crystal, from_object(to_atoms(crystal))):
            assert again.composition() == {CU: 4 * copper, AU: 4 * (1 - copper)}
            assert again.warnings == []


def test_moments_and_constraints_of_a_structure():
    species = [Species("Fe", 2, spin=4), "O"]
    flags = {"selective_dynamics": [[True, True, False], [True] * 3]}
    structure = Structure(Lattice.cubic(3), species, [[0] * 3, [0.5] * 3], site_properties=flags)
    crystal = from_object(structure)
    assert crystal.magmoms.tolist() == [4, 0]
    assert crystal.constraints.fixed.tolist() == [[False, False, True], [False] * 3]
    structure.add_site_property("magmom", [-3.0, 0.5])
    assert from_object(structure).magmoms.tolist() == [-3, 0.5]


@pytest.mark.parametrize(
    ("declared", "differences"),
    [("Cu3 Au2", "less Au"), ("Cu3 Au Zn H", "hydrogen has no sites; no sites for Zn")],
)
def test_a_mismatch_names_the_elements(declared, differences):
    crystal = from_object(alloy(0.75))
    assert formula_mismatch(crystal, declared).endswith(f"AuCu3: {differences}")
    assert formula_mismatch(crystal, "(Cu1.5 Au0.5)2") is None
