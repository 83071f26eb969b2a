"""What an output says of its run: how it ended, its settings and its energy."""

import json
import pickle

import numpy as np
import pytest
from format_samples import (
    ABINIT_OUTPUT,
    RUTILE,
    castep_output,
    outcar,
    pw_output,
    read_text,
    vasprun,
)

from ase_cgcnn.crystal.calculation import Calculation, Status
from ase_cgcnn.crystal.crystals import Crystals
from ase_cgcnn.io.chunks import read_all

POTCARS = {"Ti": "Ti_sv", "O": "O"}
RELAXATION = "   NSW    =      2    number of steps\n   IBRION =      2    ionic relax\n"
RELAXED = " reached required accuracy - stopping structural energy minimisation\n"
ITERATION = "------- Iteration      2(  {})  -------\n"
HUBBARD = """ LDA+U is selected, type is set to LDAUTYPE =  2
   angular momentum for each species LDAUL =     2   -1
   U (eV)           for each species LDAUU =   5.5  3.0
   J (eV)           for each species LDAUJ =   1.0  0.0
"""


def outcar_with(settings="", ending=""):
    text = outcar().replace("   ions per type", settings + "   ions per type")
    return text.replace(" General timing", ending + " General timing")


def vasprun_with(**tags):
    lines = "".join(f'<i name="{name}"> {value} </i>\n' for name, value in tags.items())
    return vasprun().replace("<parameters>\n", f"<incar>\n{lines}</incar>\n<parameters>\n")


def pw_with(header="", ending=""):
    text = pw_output().replace("     celldm(1)", header + "     celldm(1)")
    return text.replace("   JOB DONE", ending + "   JOB DONE")


def last_calculation(text):
    return read_text("run", text)[-1].calculation


ENDINGS = [
    (outcar(), Status.CONVERGED),
    (outcar_with(RELAXATION, RELAXED), Status.CONVERGED),
    (outcar_with(RELAXATION), Status.IONS_UNCONVERGED),
    (outcar_with("   NELM   =     60;   NELMIN=  2\n", ITERATION.format(59)), Status.CONVERGED),
    (outcar_with("   NELM   =     60;\n", ITERATION.format(60)), Status.ELECTRONS_UNCONVERGED),
    (outcar_with("", "--- aborting loop EDIFF was not reached\n"), Status.ELECTRONS_UNCONVERGED),
    (outcar().partition(" General")[0] + ITERATION.format(3), Status.UNFINISHED),
    (outcar() + ITERATION.format(1), Status.UNFINISHED),
    (vasprun_with(NSW=3, IBRION=2, NELM=2), Status.CONVERGED),
    (vasprun_with(NSW=2, IBRION=0), Status.CONVERGED),
    (vasprun_with(NSW=2, IBRION=2), Status.IONS_UNCONVERGED),
    (vasprun_with(NELM=1), Status.ELECTRONS_UNCONVERGED),
    (vasprun().replace("</modeling>", ""), Status.UNFINISHED),
    (castep_output(), Status.CONVERGED),
    (castep_output((-1.0,)) + castep_output(), Status.CONVERGED),
    (castep_output().partition("Finalisation")[0], Status.UNFINISHED),
    (castep_output().partition(" ***** Sym")[0][:-40], Status.UNFINISHED),
    (castep_output() + "system has not reached the groundstate.\n", Status.ELECTRONS_UNCONVERGED),
    (castep_output(task="geometry optimization"), Status.IONS_UNCONVERGED),
    (pw_output(), Status.CONVERGED),
    (pw_output().replace("JOB DONE.", "iteration #  2"), Status.UNFINISHED),
    (pw_output() + "     Program PWSCF v.7.2 starts\n", Status.UNFINISHED),
    (pw_with("", " Maximum CPU time exceeded\n"), Status.UNFINISHED),
    (pw_with("", " convergence NOT achieved after 9 iterations\n"), Status.ELECTRONS_UNCONVERGED),
    (
        pw_with(" scf convergence threshold = 1.0E-06\n", " estimated scf accuracy < 0.004 Ry\n"),
        Status.ELECTRONS_UNCONVERGED,
    ),
    (pw_with("", " The maximum number of steps has been reached.\n"), Status.IONS_UNCONVERGED),
]


@pytest.mark.parametrize(("text", "status"), ENDINGS, ids=range(len(ENDINGS)))
def test_only_the_last_step_of_a_converged_run_is_a_result(text, status):
    first, last = read_text("run", text)
    assert (first.calculation.status, first.warnings) == (Status.EARLIER_STEP, [])
    assert last.calculation.status is status
    assert last.warnings == ([] if status is Status.CONVERGED else [status.value])
    assert last.calculation.energy == last.labels["energy"]


SCF = " iter   Etot(hartree)\n"
TOO_FEW = " nstep=    2 was not enough SCF cycles to converge;\n"


@pytest.mark.parametrize(
    ("log", "status"),
    [
        (SCF + TOO_FEW + SCF, Status.CONVERGED),
        (SCF + SCF + TOO_FEW, Status.ELECTRONS_UNCONVERGED),
        (" ntime=    2 was not enough Broyd/MD steps\n", Status.IONS_UNCONVERGED),
    ],
)
def test_how_abinit_ended(log, status):
    head, mark, rest = ABINIT_OUTPUT.rpartition(" -outvars")
    assert last_calculation(head + log + mark + rest).status is status
    assert last_calculation(head + log).status is Status.UNFINISHED


def test_each_dataset_of_abinit_has_its_own_ending():
    log = f"== DATASET  1 ==\n{SCF}{TOO_FEW}== DATASET  2 ==\n{SCF}"
    head, mark, rest = ABINIT_OUTPUT.rpartition(" -outvars")
    rest = rest.replace(" natom", " ndtset 2 acell2 3*9 natom")
    statuses = [crystal.calculation.status for crystal in read_text("a", head + log + mark + rest)]
    assert statuses == [Status.ELECTRONS_UNCONVERGED, Status.CONVERGED]


def test_vasp_states_its_u_and_potentials():
    expected = Calculation(
        "VASP", Status.CONVERGED, pytest.approx(-51.5), "PBE", {"Ti": 4.5}, POTCARS
    )
    assert last_calculation(outcar_with(HUBBARD)) == expected
    tags = {"LDAUL": "2 -1", "LDAUU": "5.5 3", "LDAUJ": "1 0"}
    assert last_calculation(vasprun_with(LDAU="T", **tags)) == expected
    assert last_calculation(vasprun_with(LDAU="F", **tags)).hubbard_u == {}


@pytest.mark.parametrize(
    ("tags", "functional"),
    [
        ({"GGA": "--", "METAGGA": "F", "LHFCALC": "F", "IVDW": 0}, "PBE"),
        ({"GGA": "Ps"}, "PBEsol"),
        ({"GGA": "PE", "IVDW": 12}, "PBE+vdW"),
        ({"GGA": "PE", "METAGGA": "R2scan"}, "r2SCAN"),
        ({"LHFCALC": ".TRUE.", "HFSCREEN": 0.2}, "HSE"),
    ],
)
def test_vasp_states_its_functional(tags, functional):
    settings = "".join(f"   {name} = {value}  a remark\n" for name, value in tags.items())
    settings += "   METAGGA=      F    non-selfconsistent MetaGGA calc.\n"
    assert last_calculation(outcar_with(settings)).functional == functional
    assert last_calculation(vasprun_with(**tags)).functional == functional


@pytest.mark.parametrize(
    "hubbard",
    [" atomic species    L   U  alpha\n   Os    1   3.5000   0.0\n\n", " U(Os-2p) =  3.5000\n"],
)
def test_pw_states_its_settings(hubbard):
    header = " Exchange-correlation= SLA  PW   PSX  PSC\n"
    header += " PseudoPot. # 1 for O  read from file:\n /pseudo/O.pbesol.UPF\n"
    run = last_calculation(pw_with(header + hubbard))
    assert (run.program, run.functional, run.hubbard_u) == ("pw.x", "PBEsol", {"O": 3.5})
    assert run.pseudopotentials == {"O": "O.pbesol.UPF"}


def test_a_force_fields_energy_is_no_result():
    text = (
        outcar().replace("(eV/Angst)", "(eV/Angst) (ML)").replace("energy   TOT", "energy ML TOT")
    )
    last = read_text("OUTCAR", text.replace("  energy  without", "  ML energy  without"))[-1]
    assert (last.calculation.energy, list(last.labels)) == (None, ["magmom"])
    assert "force field" in last.left_out[0]


def test_moments_that_are_not_collinear_keep_all_three_components():
    rows = "".join(f"{ion} 0 0 0 {{0}}\n" for ion in range(1, 7))
    table = " magnetization ({1})\n\n# of ion\n---\n" + rows
    tables = table.format(0.1, "x") + table.format(0.2, "y") + table.format(2.0, "z")
    moments = read_text("OUTCAR", outcar_with(ending=tables))[-1].magmoms
    assert moments.tolist() == [[0.1, 0.2, 2.0]] * 6


@pytest.mark.parametrize("normalized", [False, True])
@pytest.mark.filterwarnings("ignore:Normalization")
def test_an_entry_gives_its_uncorrected_energy_and_settings(tmp_path, normalized):
    from pymatgen.entries.computed_entries import ComputedStructureEntry
    from pymatgen.io.ase import AseAtomsAdaptor

    parameters = {
        "run_type": "GGA+U",
        "hubbards": {"Ti": 4.5, "O": 0.0},
        "potcar_spec": [{"titel": "PAW_PBE Ti_sv 26Sep2005"}, {"titel": "PAW_PBE O 08Apr2002"}],
    }
    structure = AseAtomsAdaptor.get_structure(RUTILE)
    entry = ComputedStructureEntry(structure, -51.0, correction=-2.75, parameters=parameters)
    entry = entry.normalize("atom") if normalized else entry
    path = tmp_path / "entries.json"
    path.write_text(json.dumps([{"energy": entry.energy, "entry": entry.as_dict()}]))
    (crystal,) = read_all([str(path)])
    energy = pytest.approx(-51.0)
    assert crystal.calculation == Calculation(
        "VASP", Status.CONVERGED, energy, "PBE", {"Ti": 4.5}, POTCARS
    )


def test_a_calculation_stays_with_its_row():
    steps = Crystals.of(read_text("OUTCAR", outcar()))
    plain = Crystals.of(read_text("a.abi", "acell 3*5 znucl 29"))
    chunk = pickle.loads(pickle.dumps(Crystals.join([plain, steps]))).take(np.array([2, 0]))
    assert [crystal.calculation for crystal in chunk] == [steps[1].calculation, None]
