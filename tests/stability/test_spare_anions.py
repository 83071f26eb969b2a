import numpy as np
import pytest
from ase import Atoms
from pymatgen.entries.compatibility import MaterialsProject2020Compatibility

from ase_cgcnn import search
from ase_cgcnn.crystal.compositions import Compositions
from ase_cgcnn.crystal.convert import from_object
from ase_cgcnn.crystal.crystals import Crystals
from ase_cgcnn.crystal.elements import NUMBERS
from ase_cgcnn.crystal.formula import parse_formula
from ase_cgcnn.stability.calibrator import Calibrator
from ase_cgcnn.stability.hull import Hull
from ase_cgcnn.stability.references import References
from ase_cgcnn.stability.spare_anions import ANION_CORRECTIONS, spare_anion_gains
from ase_cgcnn.stability.stability import Stability

KNOWN = {
    **{"SrSe": -2.2, "FeS": -0.5, "FeS2": -0.9, "BaS": -2.4, "MoS2": -1.3},
    **{"SrO": -3.1, "NiO": -1.2, "K2S": -1.3, "KS3": -1.0, "BaSO4": -2.4, "BaO": -2.8},
}
HULL = Hull(References(Compositions.of_dicts(map(parse_formula, KNOWN)), list(KNOWN.values())))


def chain(formula, step=2.0):
    atoms = Atoms(formula, pbc=True)
    atoms.cell = [4, 4, 2.0 * len(atoms)]
    atoms.positions[:, 2] = step * np.arange(len(atoms))
    return Crystals.of([from_object(atoms)])


@pytest.mark.parametrize(
    ("formula", "gain"),
    [
        ("SrSe2", 0.472 / 3),
        ("SrO3", 2 * 0.687 / 4),
        ("KS4", 0.503 / 5),  # only the sulfur beyond the known polysulfide's
        ("KS2", 0),  # between known compounds
        ("FeS2", 0),  # known
        ("BaMoS4", 0),  # takes up sulfur, and has the electrons for it
        ("SrNiO3", 0),
        ("Se2", 0),
    ],
)
def test_gains(formula, gain):
    assert spare_anion_gains(chain(formula), np.array([0]), HULL) == pytest.approx([gain])


def test_a_peroxide_has_its_own_correction():
    assert spare_anion_gains(chain("SrO2", step=1.5), np.array([0]), HULL) == [0]


@pytest.mark.parametrize(("height", "is_warned"), [(-0.15, True), (-0.3, False), (0.2, False)])
def test_only_what_owes_its_place_to_the_gain_is_warned(height, is_warned):
    stability = Stability(HULL, Calibrator(), [])
    crystals = chain("SrSe2")
    amounts = crystals.compositions()
    energy = HULL.energies(Compositions.of_table(amounts)) + height
    assessment = stability.assess(amounts, energy)
    assert bool(stability.spare_anion_warnings(crystals, assessment)) == is_warned


def test_one_spare_anion_in_a_large_cell_is_warned():
    crystals = chain("Sr25Se26")
    amounts = crystals.compositions()
    stability = Stability(HULL, Calibrator(), [])
    assessment = stability.assess(amounts, HULL.energies(Compositions.of_table(amounts)) - 0.04)
    assert "owes 0.01 eV/atom" in stability.spare_anion_warnings(crystals, assessment)[0]


def test_the_corrections_are_pymatgens():
    theirs = MaterialsProject2020Compatibility().comp_correction
    for symbol, correction in ANION_CORRECTIONS.items():
        assert -correction == theirs["oxide" if symbol == "O" else symbol]


def test_a_search_ranks_without_the_gain_and_keeps_its_columns(monkeypatch):
    def rows_if_strontium_selenide_gains(gain):
        def gains(_stability, crystals, rows):
            amounts = crystals.compositions()[rows]
            return gain * (amounts[:, NUMBERS["Sr"]] == amounts[:, NUMBERS["Se"]])

        monkeypatch.setattr(Stability, "spare_anion_gains", gains)
        return search("Sr-Se", where="nelements == 2", budget=40, workers=1).rows

    plain = rows_if_strontium_selenide_gains(0.0)
    fair = rows_if_strontium_selenide_gains(50.0)
    assert (plain[0]["formula"], fair[-1]["formula"]) == ("SrSe", "SrSe")
    assert fair[0]["formula"] != "SrSe"
    heights = [
        {row["id"]: row["energy_above_joint_hull"] for row in rows} for rows in (plain, fair)
    ]
    assert heights[0] == heights[1]
