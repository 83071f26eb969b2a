import re

import gemmi
import numpy as np
import pytest
from ase.build import bulk
from crystals import cif, read_one, refusal
from format_samples import assert_same_crystal

from ase_cgcnn.crystal.formula import write_formula
from ase_cgcnn.io.chunks import read_all

ROCKSALT = ["Na1 0 0 0 1", "Cl1 0.5 0.5 0.5 1"]
HEXAGONAL = (3.2, 3.2, 5.2, 90, 90, 120)
WITH_SYMBOLS = "label type_symbol fract_x fract_y fract_z occupancy"


def group(name):
    return f"_symmetry_space_group_name_H-M '{name}'"


def operators(*triplets):
    return "loop_\n_symmetry_equiv_pos_as_xyz\n" + "\n".join(f"'{t}'" for t in triplets)


def formula(text, units="?"):
    return f"_chemical_formula_sum '{text}'\n_cell_formula_units_Z {units}"


FULL_NAME = "_space_group_name_H-M_full 'F 4/m -3 2/m'"
FCC = operators("x,y,z", "X+1/2, Y+1/2, Z", "0.5+x,y,z+.5", "+x,1/2+y,1/2+z")
CASES = {
    "operators": (cif(ROCKSALT, FCC), "Na4Cl4", None),
    "Hall symbol": (cif(ROCKSALT, "_space_group_name_Hall '-F 4 2 3'"), "Na4Cl4", None),
    "number": (cif(ROCKSALT, "_space_group_IT_number 225"), "Na4Cl4", None),
    "compact name": (cif(ROCKSALT, group("Fm-3m")), "Na4Cl4", None),
    "old name": (cif(ROCKSALT, group("F m 3 m")), "Na4Cl4", None),
    "full name": (cif(ROCKSALT, group("F 4/m -3 2/m")), "Na4Cl4", None),
    "subscripts": (cif(["Mg 0.3333 0.6667 0.25 1"], group("P6_3/mmc"), HEXAGONAL), "Mg2", None),
    "a third as 0.333": (
        cif(["Mg 0.333 0.667 0.25 1"], group("P 63/m m c"), (25, 25, 5, 90, 90, 120)),
        "Mg2",
        None,
    ),
    "a third as 0.33": (cif(["Mg 0.33 0.67 0.25 1"], group("P 63/m m c"), HEXAGONAL), "Mg2", None),
    "a third as 1/3": (cif(["Mg 1/3 2/3 1/4 1"], group("P 63/m m c"), HEXAGONAL), "Mg2", None),
    "hexagonal axes": (
        cif(["Bi 0 0 0.234 1"], group("R -3 m"), (4.5, 4.5, 11.8, 90, 90, 120)),
        "Bi6",
        None,
    ),
    "rhombohedral axes": (
        cif(["Bi .234 .234 .234 1"], group("R -3 m"), (4.7, 4.7, 4.7, 57, 57, 57)),
        "Bi2",
        None,
    ),
    "ICSD origin": (cif(["Si .125 .125 .125 1"], group("F d -3 m Z")), "Si8", None),
    "origin from Z": (
        cif(
            ["Si .125 .125 .125 1"],
            group("F d -3 m"),
            extra="_chemical_formula_sum Si\n_cell_formula_units_Z 8",
        ),
        "Si8",
        None,
    ),
    "origin unknown": (cif(["Si 0 0 0 1"], group("F d -3 m")), "Si8", "ambiguous"),
    "unique axis c": (cif(["Si .1 .2 .3 1"], group("P 21/m"), (5, 6, 7, 90, 90, 110)), "Si4", None),
    "too few operators": (
        cif(ROCKSALT, operators("x,y,z") + "\n" + group("F m -3 m")),
        "Na4Cl4",
        "ambiguous",
    ),
    "too few operators, and Z": (
        cif(
            ROCKSALT,
            operators("x,y,z") + "\n" + group("F m -3 m"),
            extra="_chemical_formula_sum 'Na Cl'\n_cell_formula_units_Z 4",
        ),
        "Na4Cl4",
        None,
    ),
    "no symmetry": (cif(ROCKSALT, ""), "NaCl", "read as P1"),
    "uncertainties": (
        cif(["Na1 0.000(1) 0 0 1.00(2)"], cell=("5.01(3)", 5, 5, 90, 90, 90)),
        "Na",
        None,
    ),
    "charges and isotopes": (
        cif(["a Fe3+ 0 0 0 1", "b D .3 0 0 1", "c AL .5 .5 .5 ."], columns=WITH_SYMBOLS),
        "FeAlH",
        None,
    ),
    "group names": (cif(["NH3 0 0 0 1", "Wat1 .5 0 0 1", "OH2 0 .5 0 1"]), "NO2", "imply hydrogen"),
    "labels that the formula settles": (
        cif(["CA 0 0 0 1", "Ho1 .2 0 0 1"], extra="_chemical_formula_sum 'C H'"),
        "CH",
        None,
    ),
    "labels that nothing settles": (cif(["O1 0 0 0 1", "HO1 .2 0 0 1"]), "HoO", "HO1 was read as"),
    "mixed symbol": (cif(["M1 '0.8Nb + 0.2Zr' 0 0 0 1"], columns=WITH_SYMBOLS), "Zr0.2Nb0.8", None),
    "shared site": (cif(["Cu 0 0 0 .75", "Au 0 0 0 .25"], FCC), "AuCu3", None),
    "shared through symmetry": (cif(["Cu 0 0 0 .75", "Au .5 .5 0 .25"], FCC), "AuCu3", None),
    "two valences": (cif(["a Fe2+ 0 0 0 .5", "b Fe3+ 0 0 0 .5"], columns=WITH_SYMBOLS), "Fe", None),
    "occupancy over 1": (cif(["Fe 0 0 0 1.08"]), "Fe", "over 1"),
    "empty site": (cif(["Fe 0 0 0 1", "O .5 .5 .5 0"]), "Fe", None),
    "listed twice": (cif([*ROCKSALT, "Na2 .5 .5 0 1"], FCC), "Na4Cl4", "listed twice"),
    "listed twice in a large cell": (
        cif(
            [*ROCKSALT, "C .05 .13 .19 1", "C .13 .05 .1901 1"],
            group("Fm-3m"),
            (30, 30, 30, 90, 90, 90),
        ),
        "Na4C192Cl4",
        "twice",
    ),
    "dummy site": (
        cif(["O 0 0 0 d", "H -1 -1 -1 dum"], columns="label fract_x fract_y fract_z calc_flag"),
        "O",
        "dummy site H",
    ),
    "hydrogen without sites": (
        cif(ROCKSALT, extra="_chemical_formula_sum 'Cl H2 Na'"),
        "NaCl",
        "hydrogen has no sites",
    ),
    "Cartesian": (
        cif(["Na 0 0 0", "Cl 2.5 2.5 2.5"], FCC, columns="label Cartn_x Cartn_y Cartn_z"),
        "Na4Cl4",
        None,
    ),
    "first block without a structure": (
        "data_global\n_title\n;\ndata_inside\n;\n" + cif(ROCKSALT),
        "NaCl",
        None,
    ),
    "slips outside the structure": (
        cif(ROCKSALT, FCC, extra="_title 'open\n_author Müller, A.\n_a 1\n_a 2"),
        "Na4Cl4",
        None,
    ),
    "unquoted name": (cif(ROCKSALT, "_symmetry_space_group_name_H-M F m -3 m"), "Na4Cl4", None),
    "a second, empty formula": (
        cif(ROCKSALT, FCC, extra="_chemical_formula_sum 'Na Cl'\n_chemical_formula_sum ''"),
        "Na4Cl4",
        None,
    ),
    "tags with no values": (
        cif(ROCKSALT, "_symmetry_space_group_name_H-M\n_space_group_IT_number 225"),
        "Na4Cl4",
        None,
    ),
    "blocks with no sites": (
        cif(ROCKSALT, FCC) + cif(["? ? ? ? ?"]) + cif([]) + "loop_\n_a\n1\n",
        "Na4Cl4",
        None,
    ),
    "dots for zeros": (cif(["Na . . . 1.", "Cl .5 . . 1."], FCC), "Na4Cl4", None),
    "dotted tags in capitals": (
        re.sub(r"(_CELL|_ATOM_SITE|_SPACE_GROUP)_", r"\1.", cif(ROCKSALT, FULL_NAME).upper()),
        "Na4Cl4",
        None,
    ),
    "triple quotes": (
        "#\\#CIF_2.0\n" + cif(ROCKSALT, "_space_group.name_H-M_ref '''F m\n-3 m'''"),
        "Na4Cl4",
        None,
    ),
    "a misspelled tag": (cif(ROCKSALT, "_symmetry_space_group_name_H_M_ Fm-3m"), "Na4Cl4", None),
    "P1 beside a number": (
        cif(ROCKSALT, group("P 1") + "\n_space_group_IT_number 225"),
        "Na4Cl4",
        "ambiguous",
    ),
    "origin from its code": (
        cif(["Si 0 0 0 1"], group("F d -3 m") + "\n_space_group.IT_coordinate_system_code 2"),
        "Si16",
        None,
    ),
    "a whole cell under its group's name": (
        cif(["Cs .1 0 0 1", "Cl .6 .5 .5 1"], operators("x,y,z") + "\n" + group("P m -3 m")),
        "CsCl",
        None,
    ),
    "a mistyped operator": (
        cif(ROCKSALT, FCC.replace("+x,1/2+y", "-x,1/2+y") + "\n" + group("F 2 3")),
        "Na4Cl4",
        "those of its space group",
    ),
    "only generators": (cif(["Si .3 .1 0 1"], operators("-y,x,z")), "Si4", "completed"),
    "partial sites that symmetry joins": (
        cif(["Ha .3 .1 0 .5", "Hb -.3 -.1 0 .5"], operators("x,y,z", "-x,-y,z")),
        "H2",
        None,
    ),
    "partial sites of a whole cell": (
        cif(["Na 0 0 0 .5", "Na .5 .5 0 .5", "Cl .5 0 0 1", "Cl 0 .5 0 1"], FCC),
        "Na2Cl4",
        "listed twice",
    ),
    "partial sites that the formula counts once": (
        cif(["Na 0 0 0 .5", "Na .5 .5 0 .5", "Cl .5 0 0 1"], FCC, extra=formula("Na Cl2")),
        "Na2Cl4",
        "listed twice",
    ),
    "many copies of a site": (
        cif(
            [f"C{n} {0.05 + n / 1e5} .13 .19 1" for n in range(30)],
            FULL_NAME,
            (40,) * 3 + (90,) * 3,
        ),
        "C192",
        "listed twice",
    ),
    "divided occupancies and a formula": (
        cif(["Na 0 0 0 .0208", "Cl .5 0 0 .0208"], FULL_NAME, extra=formula("Na Cl", units=4)),
        "Na4Cl4",
        None,
    ),
    "divided occupancies alone": (
        cif(["Na 0 0 0 .0208", "Cl .5 0 0 .0208"], FULL_NAME),
        "Na4Cl4",
        "multiplied",
    ),
    "half an atom on an axis": (
        cif(["Si .3 .1 0 1", "O 0 0 .5 .5"], operators("x,y,z", "-x,-y,z")),
        "Si2O0.5",
        None,
    ),
    "deuterium labels": (cif(["O 0 0 0 1", "Da .2 0 0 1", "Db 0 .2 0 1"]), "H2O", None),
    "a mixture with uncertainties and charges": (
        cif(["M '0.7(1)Fe<sup>3+</sup> + 0.3(1)Al' 0 0 0 1"], columns=WITH_SYMBOLS),
        "Fe0.7Al0.3",
        None,
    ),
    "a mixture of groups": (
        cif(["X '0.5H<sub>2</sub>O + 0.25OH + 0.25F' 0 0 0 1"], columns=WITH_SYMBOLS),
        "O0.75F0.25",
        "imply hydrogen",
    ),
    "hydrogen at question marks": (cif(["O 0 0 0 1", "H1 ? ? ? 1"]), "O", "dummy site H1"),
    "a minor element counted with its host": (
        cif(ROCKSALT, extra=formula("Na0.95 K0.05 Cl")),
        "NaCl",
        "no sites for K; more Na",
    ),
    "a formula from before a substitution": (
        cif(ROCKSALT, extra=formula("K Cl")),
        "NaCl",
        "no sites for K; undeclared Na",
    ),
    "no block header": (cif(ROCKSALT).removeprefix("data_test"), "NaCl", None),
}


@pytest.mark.parametrize("case", CASES)
def test_oddities(case, tmp_path):
    text, content, warning = CASES[case]
    crystal = read_one(tmp_path / "odd.cif", text)
    assert write_formula(crystal.composition(), reduced=False) == content
    assert warning in " ".join(crystal.warnings) if warning else not crystal.warnings


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (cif(ROCKSALT)[:-6], "cut short"),
        (cif([]), "no atom sites"),
        ("data_x\n_title none\n", "no cell"),
        (cif(ROCKSALT, cell=(5, 5, 5, 120, 120, 120)), "flat"),
        (cif(ROCKSALT, cell=("?", 5, 5, 90, 90, 90)), "not a number"),
        (cif(["Na x 0 0 1"]), "not numbers"),
        (cif(["Na 0 0 0 half"]), "occupancies"),
        (cif(["X1 0 0 0 1"]), "dummy"),
        (cif(["T1 0 0 0 1"]), "no element"),
        (cif(["Vac 0 0 0 1"]), "dummy"),
        (cif(["Na 0 0 0 1", "Cl 0 0 0 1"]), "add up to 2"),
        (cif(ROCKSALT, group("Q 9")), "unknown"),
        (cif(ROCKSALT, group("F m -3 m"), HEXAGONAL), "does not fit"),
        (cif(ROCKSALT, operators("x,y,z", "x,x,z")), "operator"),
        (cif(ROCKSALT, extra="_cell_length_a 6"), "twice"),
        (cif(ROCKSALT, extra=formula("Na Cl O4")), "no position for atoms of O"),
        (cif([*ROCKSALT, "O -1 -1 -1 1"]), "no position for atoms of O"),
        (cif([*ROCKSALT, "Cl2 ? ? ? 1"], extra=formula("Na Cl2")), "no position for atoms of Cl"),
        (cif(["X CO<sub>3</sub> 0 0 0 1"], columns=WITH_SYMBOLS), "whole group CO3"),
        (cif(ROCKSALT, operators("x,y,z", "-x,-y,z+1/3")), "not a group"),
        (cif(ROCKSALT, "_space_group_name_Schoenflies Oh.5"), "only as _space_group_name_Sch"),
        (cif(ROCKSALT, "_space_group_symop_ssg_operation_algebraic x1,x2,x3,x4"), "modulated"),
    ],
)
def test_refusals(text, cause, tmp_path):
    assert cause in refusal(tmp_path / "bad.cif", text)


def test_each_block_is_a_crystal_and_a_bad_one_spares_the_rest(tmp_path):
    (tmp_path / "many.cif").write_text(cif(ROCKSALT) + cif(["X 0 0 0 1"]) + cif(ROCKSALT, FCC))
    first, failed, last = read_all([str(tmp_path / "many.cif")])
    assert [first.id, failed.id, last.id] == ["many@0", "many@1", "many@2"]
    assert (len(first.numbers), len(last.numbers)) == (2, 8)


@pytest.mark.parametrize("number", range(1, 231, 3))
def test_space_groups_agree_with_ase(number, tmp_path):
    from ase.spacegroup import Spacegroup

    cell = (9, 9, 9, 90, 90, 120 if 143 <= number <= 194 else 90)
    cell = (7, 8, 9, 90, 100, 90) if number < 16 else cell
    point, symmetry = (0.113, 0.271, 0.389), Spacegroup(number)
    has_two_origins = gemmi.SpaceGroup(number).ext == "1"
    name = symmetry.symbol + (":1" if has_two_origins else "")
    text = cif(
        ["C {} {} {} 1".format(*point)], f"{group(name)}\n_space_group_IT_number {number}", cell
    )
    crystal = read_one(tmp_path / "group.cif", text)
    ours = np.round(crystal.positions @ np.linalg.inv(crystal.cell), 4) % 1
    theirs = np.round(symmetry.equivalent_sites([point])[0], 4) % 1
    assert sorted(map(tuple, ours.round(4))) == sorted(map(tuple, theirs.round(4)))


@pytest.mark.parametrize(
    ("matrix_tag", "shift_tag", "to_cartesian"),
    [
        ("_atom_sites_Cartn_tran_matrix_{}{}", "_atom_sites_Cartn_tran_vector_{}", True),
        ("_atom_sites.fract_transf_matrix[{}][{}]", "_atom_sites.fract_transf_vector[{}]", False),
    ],
)
def test_cartesian_axes_of_the_file(matrix_tag, shift_tag, to_cartesian, tmp_path):
    magnesium = bulk("Mg", a=3.2, c=5.2)
    magnesium.rotate(40, (1, 2, 3), rotate_cell=True)
    origin = np.array([1.0, 2.0, 3.0])
    matrix = magnesium.cell.array.T
    shift = origin
    if not to_cartesian:
        matrix = np.linalg.inv(matrix)
        shift = -matrix @ origin
    tags = [f"{matrix_tag.format(i + 1, j + 1)} {x:.6f}" for (i, j), x in np.ndenumerate(matrix)]
    tags += [f"{shift_tag.format(i + 1)} {x:.6f}" for i, x in enumerate(shift)]
    x, y, z = np.array([1 / 3, 2 / 3, 1 / 4]) @ magnesium.cell + origin
    text = cif(
        [f"Mg {x} {y} {z}"],
        group("P 63/m m c"),
        HEXAGONAL,
        "\n".join(tags),
        "label Cartn_x Cartn_y Cartn_z",
    )
    assert_same_crystal(read_one(tmp_path / "a.cif", text), magnesium)


def test_a_magnetic_cif_gives_the_moments_that_pymatgen_does(tmp_path):
    from pymatgen.io.cif import CifParser

    symmetry = """loop_
_space_group_symop_magn_operation.xyz
x,y,z,+1
-x,y,-z,-1
-x,-y,-z,+1
x,-y,z,-1
loop_
_space_group_symop_magn_centering.xyz
x,y,z,+1
x,y,z+1/2,-1
loop_
_atom_site_moment.label
_atom_site_moment.crystalaxis_x
_atom_site_moment.crystalaxis_y
_atom_site_moment.crystalaxis_z
Mn1 1.0 2.0 3.0"""
    text = cif(["Mn1 .2 .3 .1 1", "O1 0 0 0 1"], symmetry, (7, 8, 12, 90, 90, 90))
    crystal = read_one(tmp_path / "a.mcif", text)
    (theirs,) = CifParser.from_str(text).parse_structures(primitive=False)
    assert len(crystal.numbers) == len(theirs) == 10
    for site in theirs:
        (ours,) = np.flatnonzero(np.abs(crystal.positions - site.coords).sum(axis=1) < 1e-3)
        np.testing.assert_allclose(crystal.magmoms[ours], site.magmom.global_moment, atol=1e-9)
