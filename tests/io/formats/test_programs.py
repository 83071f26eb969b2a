"""What each program's format can say beyond a cell and atoms."""

import numpy as np
import pytest
from ase import Atoms
from ase.units import Bohr, Hartree, Rydberg
from crystals import salt
from format_samples import (
    ABINIT,
    CASTEP,
    CP2K,
    DUMP,
    RUTILE,
    SHELX,
    A,
    X,
    assert_same_crystal,
    castep_output,
    crystal_in,
    error_in,
    outcar,
    pdb,
    pw_output,
    read_text,
    samples,
    vasprun,
    written_by_ase,
    xsd,
)

from ase_cgcnn.crystal.formula import write_formula

OXYGEN = f"O1 2 {X} {X} 10.0 10.25 0.01\n"


def content(crystal):
    return write_formula(crystal.composition(), reduced=False)


def edited(name, old, new):
    assert old in samples()[name]
    return samples()[name].replace(old, new)


@pytest.mark.parametrize(
    ("oxygen", "warning"),
    [
        ("  refined again on Monday\n" + OXYGEN, None),
        (OXYGEN + "  O2 2 0.5 0 0 11\n", "O2 is indented"),
        ("REM ends with =\n" + OXYGEN, None),
        (f"O1 2 {X} = ! the rest follows\n {X} 10.0 10.25\n", None),
        ("FRAG 17 1 1 1 90 90 90\nO9 2 0.1 0.2 0.3\nFEND\n" + OXYGEN, None),
        (f"MOVE 0.4 0.4 0 -1\nO1 2 {0.4 - X} {0.4 - X} 10.0 10.25\n", None),
        (f"MOVE 0.1\nO1 2 {X - 0.1} {X} 10.0 10.25\n", None),
        (f"PART 1 10.25\nO1 2 {X} {X} 10.0 10.1\n", None),
        ("".join(f"RESI {n}\nO1 2 {X} {X} 10.0 10.125\n" for n in (1, 2)), None),
        ("+restraints.txt\n" + OXYGEN, "restraints.txt was not read"),
    ],
)
def test_shelx_instructions(oxygen, warning):
    crystal = crystal_in("a.ins", edited("a.ins", OXYGEN, oxygen))
    assert_same_crystal(crystal, RUTILE)
    assert crystal.occupancies is None
    assert warning in crystal.warnings[0] if warning else not crystal.warnings


def test_shelx_that_is_indented_throughout_and_the_spins_of_airss():
    assert_same_crystal(crystal_in("a.res", "  " + SHELX.replace("\n", "\n  ")), RUTILE)
    text = "TITL fe 0.0 23.6 -17.0 4.4 4.4 2 (P1) n - 1\nCELL 1.5 2.9 2.9 2.9 90 90 90\nLATT -1\n"
    text += "SFAC Fe\nFe 1 0 0 0 1.0 2.2\nFe 1 .5 .5 .5 1.0 -2.2\nEND\n"
    assert crystal_in("a.res", text).magmoms.tolist() == [2.2, -2.2]
    assert crystal_in("a.res", SHELX).magmoms is None


@pytest.mark.parametrize(
    ("cell_option", "system"),
    [("(alat= 7.558904)", ""), ("cubic", "A=4"), ("{alat}", "celldm(1)=7.558904")],
)
def test_espresso_cards(cell_option, system):
    text = f"&SYSTEM ibrav=0 nat=2 {system}\n/\nATOMIC_SPECIES\nCs 133 cs.upf\nOs 16 O.pbe.upf\n"
    text += f"CELL_PARAMETERS {cell_option}\n1 0 0\n0 1 0\n0 0 1\n"
    text += "ATOMIC_POSITIONS\nCs 0 0 0 0 0 1\nOs 1-1/2 2^(-1) sqrt(1/4)\nK_POINTS gamma\n"
    crystal = crystal_in("a.in", text)
    assert content(crystal) == "CsO"
    np.testing.assert_allclose(crystal.positions[1], [2, 2, 2], atol=1e-5)
    assert crystal.constraints.fixed.tolist() == [[True, True, False], [False] * 3]


@pytest.mark.parametrize(
    ("system", "cell"),
    [  # as the description of the input of pw.x gives them
        ("ibrav=-5, a=3, cosAB=0", [[-1, 2, 2], [2, -1, 2], [2, 2, -1]]),
        ("ibrav=-13, a=4, b=6, c=5, cosAC=0.6", [[2, 3, 0], [-2, 3, 0], [3, 0, 4]]),
        ("ibrav=13, a=4, b=5, c=6, cosAB=0.6", [[2, 0, -3], [3, 4, 0], [2, 0, 3]]),
    ],
)
def test_espresso_axes(system, cell):
    crystal = crystal_in("a.in", f"&system {system}, nat=1 /\nATOMIC_POSITIONS alat\nLi 0 0 0\n")
    np.testing.assert_allclose(crystal.cell, cell, atol=1e-9)


@pytest.mark.parametrize("unit", ["alat", "a_0"])
def test_pw_output_gives_each_step_with_its_last_energy(unit):
    start, end = read_text("pw.out", pw_output(unit))
    assert np.linalg.norm(start.cell[0]) == pytest.approx(1.1 * A)
    assert_same_crystal(end, RUTILE)
    energies = [step.labels["energy"] / Rydberg for step in (start, end)]
    assert energies == pytest.approx([-360, -362])
    assert (start.magmoms, end.magmoms.tolist()) == (None, [1, 1, 0, 0, 0, 0])
    assert end.constraints.fixed.tolist() == [[False, False, True]] * 6


@pytest.mark.parametrize("text", [outcar(), vasprun(), vasprun(pressure=100)], ids=len)
def test_vasp_outputs_give_each_step_with_its_energies(text):
    steps = read_text("run", text)
    assert [step.labels["energy"] for step in steps] == pytest.approx([-50, -51.5])
    assert [step.labels["free_energy"] for step in steps] == pytest.approx([-50.1, -51.6])


def test_vasp_outputs_give_moments_and_constraints():
    last = read_text("OUTCAR", outcar())[-1]
    assert (last.magmoms.tolist(), last.labels["magmom"]) == ([0.9, 0.6, 0, 0, 0, 0], 1.5)
    constraints = read_text("vasprun.xml", vasprun())[-1].constraints
    assert (constraints.axes, constraints.fixed.sum(axis=0).tolist()) == ("cell", [1, 1, 0])


@pytest.mark.parametrize(
    "text", [outcar(()), vasprun(()), pw_output().partition("!")[0] + "JOB DONE.\n"], ids=len
)
def test_a_run_with_no_results_gives_its_structure(text):
    crystal = crystal_in("run", text)
    assert (content(crystal), crystal.labels, crystal.warnings) == ("Ti2O4", {}, [])


@pytest.mark.parametrize(
    ("name", "last"),
    [("OUTCAR", "POSITION"), ("vasprun.xml", "<structure>"), ("pw.out", "ATOMIC_POSITIONS")],
)
def test_a_run_that_breaks_off_keeps_its_whole_steps_and_says_so(name, last):
    text = samples()[name]
    crystal = crystal_in(name, text[: text.rindex(last) + 100])
    assert "breaks off" in crystal.warnings[0]


def test_vasp_misspells_xenon():
    text = vasprun().replace("<c>Ti</c>", "<c>X </c>").replace("Ti_sv", "Xe")
    assert content(read_text("vasprun.xml", text)[0]) == "Xe2O4"


def test_xdatcar_with_hashes_symbols_and_a_cell_that_varies():
    def header(a):
        return f"run\n1\n{a} 0 0\n0 {a} 0\n0 0 {a}\nCs_sv/1a2b Cl/3c\n1 1\n"

    step = "Direct configuration=  1\n0 0 0 Cs\n0.5-0.5 0.5 Cl\n"
    steps = read_text("x", header(4) + step + step + header(5) + step)
    assert [(content(c), c.positions[1, 1]) for c in steps] == [("CsCl", y) for y in (-2, -2, -2.5)]


def test_castep_mixtures_spins_and_constraints():
    cell = "%BLOCK LATTICE_CART\n4 0 1.0-101\n0 4 0\n0 0 4\n%ENDBLOCK LATTICE_CART\n"
    block = "%BLOCK POSITIONS_ABS\nnm\n{}%ENDBLOCK POSITIONS_ABS\n"
    mixed = "Fe 0 0 0 MIXTURE:( 1 0.6 ) SPIN=3\nNi 0 0 0 mixture=(1 0.4)\n"
    crystal = crystal_in("a.cell", cell + block.format(mixed + "8 .2 .2 .2 MIXTURE:( 2 0.5 )\n"))
    assert crystal.occupancies == [{26: 0.6, 28: 0.4}, {8: 0.5}]
    assert (crystal.magmoms.tolist(), crystal.positions[1].tolist()) == ([3, 0], [2, 2, 2])
    fixed = "%block ionic_constraints\n1 O 2 0 0 1\n2 O 1 1 0 0\n2 O 3 1 0 0\n%endblock\n"
    assert np.argwhere(crystal_in("a.cell", CASTEP + fixed).constraints.fixed).tolist() == [[3, 2]]


def test_abinit_datasets_angles_and_energy():
    text = "ndtset 2 acell1 3*3 angstrom acell2 3*4 angstrom angdeg 3*60 znucl 29 spinat 0 0 1"
    crystals = read_text("a.abi", text)
    for crystal, side in zip(crystals, (3, 4), strict=True):
        assert_same_crystal(crystal, Atoms("Cu", cell=[side] * 3 + [60] * 3, pbc=True))
        assert crystal.magmoms.tolist() == [1]
    energy = crystal_in("a.abo", samples()["a.abo"]).labels["energy"]
    assert energy == pytest.approx(-180 * Hartree)


@pytest.mark.parametrize(
    ("datasets", "sides"),
    [
        ("ndtset 2 acell2 3*4 ang", [3, 4]),
        ("ndtset 4 acell1 3*4 ang ecut2 9", [4, 3]),
        ("ndtset 1 jdtset 2 acell1 3*5 ang acell2 3*4 ang", [4]),
        ("ndtset 4 udtset 2 2 acell21 3*4 ang", [3, 4]),
        ('ndtset 2 pseudos "a.psp, acell2 #1"', [3]),
    ],
)
def test_abinit_gives_each_structure_that_it_would_run(datasets, sides):
    crystals = read_text("a.abi", f"acell 3*3 angstrom znucl 29 {datasets}")
    assert [crystal.cell[0, 0] for crystal in crystals] == sides


def test_castep_output_gives_energies_moments_and_constraints():
    first, last = read_text("a.castep", castep_output())
    assert first.labels == pytest.approx(
        {
            "energy": -50,
            "free_energy": -50.1,
            "energy_without_dispersion_correction": -49.9,
            "free_energy_without_dispersion_correction": -50.1,
            "energy_zero_without_dispersion_correction": -50,
        }
    )
    stressed = castep_output() + " ***** Stress Tensor *****\n *  Pressure:   -1.6022   *\n"
    assert read_text("a.castep", stressed)[-1].labels["pressure"] == pytest.approx(-0.01, rel=1e-4)
    assert last.magmoms.tolist() == [0.25] * 6
    assert np.argwhere(last.constraints.fixed).tolist() == [[0, 2]]
    displaced = castep_output() + "Final energy =  -7.0  eV\n"
    assert read_text("a.castep", displaced)[-1].labels["energy"] == -51.5


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [
        ("a.restart", "KIND Os\n      ELEMENT O", 'KIND "Os"\n      ELEMENT "O"'),
        ("a.restart", "&CELL\n", "&CELL\nSYMMETRY \\\n TETRAGONAL\n"),
        ("a.restart", "0.500000", "1/2"),
        ("a.pwi", "ATOMIC_POSITIONS angstrom", "ATOMIC_POSITIONS 'angstrom'"),
        ("a.pwi", "CELL_PARAMETERS angstrom", 'CELL_PARAMETERS "angstrom"'),
        ("a.car", "(P42/MNM)", "P42/MNM"),
        ("a.car", " (P42/MNM)", "(P 42/m n m)"),
    ],
)
def test_other_spellings_of_the_same_file(name, old, new):
    assert old in samples()[name]
    assert_same_crystal(crystal_in(name, samples()[name].replace(old, new)), RUTILE)


def test_a_vasp_4_title_may_look_like_a_comment():
    text = "# Cs1 Cl1\n1\n4 0 0\n0 4 0\n0 0 4\n1 1\nDirect\n0 0 0\n.5 .5 .5\n"
    assert content(crystal_in("POSCAR", text)) == "CsCl"


def test_cp2k_repeats_its_cell():
    repeat = "MULTIPLE_UNIT_CELL 1 2 1\n"
    text = CP2K.replace("&END CELL\n", f"{repeat}&END CELL\n&TOPOLOGY\n{repeat}&END\n")
    assert_same_crystal(crystal_in("a.inp", text), RUTILE.repeat((1, 2, 1)))


def test_pdb_models_whole_cells_and_occupancies():
    whole = [(atom.symbol.upper(), *atom.position, 0) for atom in RUTILE]
    first, second = read_text("a.pdb", pdb(whole, "P 1") + pdb(whole))
    assert_same_crystal(first, RUTILE)
    assert_same_crystal(second, RUTILE)
    shared = [("TI", 0, 0, 0, 0.75), ("SN", 0, 0, 0, 0.25), ("O", A * X, A * X, 0, 1)]
    assert content(crystal_in("a.pdb", pdb(shared))) == "Ti1.5Sn0.5O4"


def test_pdb_does_not_skip_an_atom_whose_line_is_shifted():
    assert "first column" in error_in("a.pdb", pdb().replace("HETATM", " HETATM", 1))


def test_pdb_axes_from_scale_lines():
    rows = [(0, 1 / A, 0), (0, 0, 1 / A), (1 / RUTILE.cell[2, 2], 0, 0)]
    scale = "".join(
        f"SCALE{n}    {x:10.6f}{y:10.6f}{z:10.6f}     {0:10.5f}\n"
        for n, (x, y, z) in enumerate(rows, start=1)
    )
    atoms = [("TI", 0, 0, 0, 1), ("O", 0, A * X, A * X, 1)]
    assert_same_crystal(crystal_in("a.pdb", pdb(atoms, extra=scale)), RUTILE)


def test_xsd_with_only_a_name_for_its_symmetry():
    assert_same_crystal(crystal_in("a.xsd", xsd(operators="")), RUTILE)


def lammps_data(masses, atoms="1 1 0 0 0\n2 2 2 2 2\n", title="made by hand"):
    box = "".join(f"0 4 {axis}lo {axis}hi\n" for axis in "xyz")
    return f"{title}\n\n2 atoms\n2 atom types\n{box}\n{masses}\n\nAtoms\n\n{atoms}"


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (lammps_data("Masses\n\n2 16\n1 58.71"), "NiO"),
        (lammps_data("Masses\n\n1 40 # Ca\n2 12.01 # ca"), "CaC"),
        (lammps_data("Masses\n\n1 23\n2 35.45", "1 1 1.0 0 0 0\n2 2 -1.0 2 2 2\n"), "NaCl"),
        (lammps_data("Masses\n\n1 23\n2 35.45", "1 7 1 0 0 0\n2 7 2 2 2 2\n"), "NaCl"),
        (lammps_data("Atom Type Labels\n\n1 K\n2 Br"), "KBr"),
    ],
    ids=len,
)
def test_lammps_types_are_told_by_mass_or_name(text, expected):
    assert content(crystal_in("data.test", text)) == expected


def test_wien2k_goes_by_its_lattice_letter_and_z():
    hexagonal = Atoms("Mg", cell=[3, 3, 5, 90, 90, 120], pbc=True)
    lines = written_by_ase("struct", hexagonal).split("\n")
    lines[1] = "H" + lines[1][1:]
    text = "\n".join(lines).replace("120.000000", " 90.000000").replace("Mg   ", "Metal")
    assert_same_crystal(crystal_in("a.struct", text), hexagonal)


def test_onetep_is_not_taken_for_castep():
    text = "%block lattice_cart\n8 0 0\n0 8 0\n0 0 8\n%endblock lattice_cart\n"
    text += "%block species\nLi Li 3 1 8.0\n%endblock species\n"
    text += "%block positions_abs\nLi 0 0 0\n%endblock positions_abs\n"
    assert crystal_in("a.dat", text).cell[0, 0] == pytest.approx(8 * Bohr)


def test_an_indented_xsf_animation():
    text = written_by_ase("xsf", [salt(), salt()]).replace("\n", "\n ")
    assert [content(frame) for frame in read_text("movie", " " + text)] == ["NaCl"] * 2


GRO = "salt\n1\n    1SOL     NA    1   0.000   0.000   0.000\n   0.4 0.4 0.4\n"
REFUSED = [
    ("a.data", lammps_data(""), "atom types, not elements"),
    ("a.data", lammps_data("Masses\n\n1 1.0\n2 4.0"), "masses of real elements"),
    ("a.data", lammps_data("Masses\n\n1 40\n2 16"), "mass 40, which is not that of one"),
    ("a.data", lammps_data("Masses\n\n1 14.027\n2 16"), "mass 14.027"),
    ("a.data", lammps_data("Masses\n\n1 23\n2 16", title="x, units = si"), "si units"),
    ("a.data", lammps_data("Masses\n\n1 23\n2 16", "1 1 2 0 0 0\n2 1 1 2 2 2\n"), "which of its"),
    ("a.dump", DUMP.replace("mass", "q"), "atom types, not elements"),
    (
        "a.dump",
        DUMP.replace("mass", "element").replace("47.867", "C").replace("15.999", "C"),
        "types",
    ),
    ("a.pdb", pdb([("TI", 0.4, 0, 0, 1)]), "overlap when its space group"),
    ("a.pdb", pdb(group="Q 7"), "'Q 7' is unknown"),
    ("a.pdb", pdb(extra="MTRIX1   2  1.000000  0.000000  0.000000        0.00000\n"), "MTRIX"),
    ("a.xsd", xsd(first="Ti,Sn"), "mixture atom"),
    ("a.ins", SHELX.replace("SYMM Y, X, -Z\n", ""), "not a group"),
    ("a.ins", SHELX.replace(OXYGEN, "AFIX 176\nO1 2 0 0 0\n"), "O1 has no position"),
    ("a.abi", ABINIT + "natrd 2 spgroup 136", "builds its structure with natrd"),
    ("a.abi", ABINIT + "spgroup 136 brvltt -1", "builds its structure with brvltt"),
    ("a.abi", ABINIT + 'include "cell.abi"', "builds its structure with include"),
    ("a.abi", ABINIT + "acell2 3*9", "no ndtset"),
    ("a.inp", CP2K.replace("&CELL\n", "&CELL\nSYMMETRY HEXAGONAL\n"), "SYMMETRY HEXAGONAL"),
    ("a.inp", CP2K.replace("&CELL\n", "&CELL\nCELL_FILE_NAME a.cif\n"), "cell in another file"),
    ("a.castep", castep_output().replace("x  Number", "x  Mixture"), "mixed sites"),
    ("a.inp", CP2K.replace("&COORD", "@INCLUDE atoms\n&COORD"), "preprocessor"),
    ("a.in", "&system space_group=225, a=4, nat=1 /\n", "by space group"),
    ("a.gro", GRO, "NA, which may be Na"),
    ("a.cube", "a\nb\n1 0 0 0\n-2 2 0 0\n-2 0 2 0\n-2 0 0 2\n3 0 0 0 0\n" + "0 " * 8, "grid in Å"),
    ("coord", "$coord\n0 0 0 li\n$periodic 3\n$cell\n6 6 6 90 90 90\n$end\n", "periodic cell"),
    ("a.vesta", "#VESTA_FORMAT_VERSION 3.5.4\n\nCRYSTAL\n", "VESTA file, and that format is not"),
    ("restart.res", "opti\ncell\n4 4 4 90 90 90\nfrac\nMg core 0 0 0\n", "GULP input"),
    ("a.pkl", "cos\nsystem\n", "pickle"),
    ("a.gen", "2 S\nSi\n1 1 0 0 0\n", "could not be read by ASE as gen"),
]


@pytest.mark.parametrize(("name", "text", "cause"), REFUSED, ids=[case[2] for case in REFUSED])
def test_refusals_give_the_true_cause(name, text, cause):
    error = error_in(name, text)
    assert cause in error
    assert "damaged" not in error


def test_a_reader_of_ase_that_waits_for_a_line_is_stopped(monkeypatch):
    def waits(file):
        while "END" not in file.readline():
            pass

    monkeypatch.setattr("ase.io.gen.read_gen", waits)
    assert "cut short" in error_in("a.gen", "2 S\n")
