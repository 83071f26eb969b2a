"""`--calculated` and `--hull`, with energies as users have them."""

import json

import ase.io
import numpy as np
import pytest
from ase.build import bulk
from ase.calculators.singlepoint import SinglePointCalculator
from crystals import FORMATION
from format_samples import RUTILE, outcar, pw_output
from pymatgen.entries.computed_entries import ComputedStructureEntry
from pymatgen.io.ase import AseAtomsAdaptor

from ase_cgcnn import CGCNNError, build, screen
from ase_cgcnn.store.reader import Store

TOTAL = -53.8  # eV, for Ti2O4
RELAXATION = "   NSW    =      2    number of steps\n   IBRION =      2    ionic relax\n"
TITANIA = (TOTAL - 4 * 0.687 + 2 * 7.8955 + 4 * 4.9467) / 6  # by hand


def with_energy(atoms, energy):
    atoms = atoms.copy()
    atoms.calc = SinglePointCalculator(atoms, energy=energy)
    return atoms


def mp_outcar(*energies):
    return outcar(energies).replace("Ti_sv", "Ti_pv")


def run_folder(folder, text, name="OUTCAR"):
    folder.mkdir(parents=True)
    ase.io.write(folder / "POSCAR", RUTILE)
    if text:
        (folder / name).write_text(text)
    return folder


def titania(form, folder):
    atoms = with_energy(RUTILE, TOTAL)
    if form == "run":
        return run_folder(folder / "run", mp_outcar(-50.0, TOTAL))
    path = folder / f"titania.{form}"
    if form == "json":
        entry = ComputedStructureEntry(AseAtomsAdaptor.get_structure(RUTILE), TOTAL, correction=-9)
        path.write_text(json.dumps([entry.as_dict()]))
    elif form == "csv":
        ase.io.write(folder / "text", RUTILE, format="vasp")
        poscar = (folder / "text").read_text()
        path.write_text(f'id,poscar,energy_per_atom\na,"{poscar}",{TOTAL / 6}\n')
    else:
        ase.io.write(path, atoms)
    return path


@pytest.mark.parametrize("form", ["run", "extxyz", "db", "json", "csv"])
def test_a_total_energy_in_any_form_reaches_every_use(form, tmp_path):
    path = titania(form, tmp_path)
    [row] = screen(path, calculated=True, workers=1).rows
    for end in ("", "_low", "_high"):
        assert row[FORMATION + end] == pytest.approx(TITANIA)
    assert (row["energy_source"], row["warnings"]) == ("calculated", [])
    [plain] = screen(RUTILE).rows
    assert plain["energy_source"] == "predicted"
    assert row["band_gap"] == pytest.approx(plain["band_gap"], abs=1e-3)
    moved = row["energy_above_hull"] - plain["energy_above_hull"]
    assert moved == pytest.approx(TITANIA - plain[FORMATION])

    [against] = screen(RUTILE, hull=path).rows
    assert against["energy_above_hull"] == pytest.approx(plain[FORMATION] - TITANIA)
    [told] = screen(RUTILE, results=path).rows
    assert (told[FORMATION], told["energy_source"]) == (pytest.approx(TITANIA), "calculated")

    build(path, tmp_path / "a.h5", calculated=True, workers=1)
    with Store(tmp_path / "a.h5") as store:
        assert store.label(FORMATION) == pytest.approx([TITANIA])


def test_a_table_of_formulas_and_total_energies_is_a_hull(tmp_path):
    (tmp_path / "a.csv").write_text(f"formula,energy_per_atom\nTiO2,{TOTAL / 6}\n")
    [row] = screen(RUTILE, hull=tmp_path / "a.csv").rows
    assert row[FORMATION] - row["energy_above_hull"] == pytest.approx(TITANIA)


def test_build_takes_totals_from_a_table_of_labels(tmp_path):
    ase.io.write(tmp_path / "a.cif", RUTILE)
    ase.io.write(tmp_path / "b.cif", RUTILE)
    (tmp_path / "labels.csv").write_text(f"id,energy\na,{TOTAL}\n")
    options = {"labels": tmp_path / "labels.csv", "calculated": True, "workers": 1}
    summary = build(tmp_path / "*.cif", tmp_path / "a.h5", **options)
    assert "has no calculated energy" in summary.errors[0]
    with Store(tmp_path / "a.h5") as store:
        assert store.label(FORMATION) == pytest.approx([TITANIA])


def test_only_a_finished_run_is_a_result(tmp_path):
    done = mp_outcar(TOTAL)
    run_folder(tmp_path / "done", done)
    run_folder(tmp_path / "killed", done.partition(" General")[0])
    run_folder(tmp_path / "stuck", done.replace("   ions per", RELAXATION + "   ions per"))
    run_folder(tmp_path / "waiting", None)
    errors = {row["id"]: row["error"] for row in screen(tmp_path, calculated=True, workers=1).rows}
    assert errors.pop("done") is None
    assert "did not finish" in errors.pop("killed")
    assert "before it converged" in errors.pop("stuck")
    assert "has no calculated energy" in errors.pop("waiting")
    assert not errors
    assert "3 of 4 were left out" in screen(RUTILE, results=tmp_path).notes[0]


@pytest.mark.parametrize(
    ("text", "name", "difference"),
    [
        (outcar([TOTAL]), "OUTCAR", "the POTCAR Ti_sv, not Ti_pv"),
        (pw_output(), "pw.out", "pw.x, not VASP"),
    ],
)
def test_other_settings_are_named(text, name, difference, tmp_path):
    [row] = screen(run_folder(tmp_path / "run", text, name), calculated=True).rows
    assert any(difference in each and "--energy-scale fit" in each for each in row["warnings"])


def test_totals_that_look_false_are_warned_of_unless_the_user_is_sure():
    atoms = with_energy(bulk("Cu"), 0.0)
    [row] = screen(atoms, calculated=True).rows
    assert row[FORMATION] == pytest.approx(4.0992)
    assert "--energy-scale fit" in row["warnings"][0]
    assert screen(atoms, calculated=True, energy_scale="mp").rows[0]["warnings"] == []


def test_polymorphs_with_no_ids_are_all_kept(tmp_path):
    frames = [with_energy(bulk("MgO", kind, a=4.4), -11.8) for kind in ("rocksalt", "zincblende")]
    ase.io.write(tmp_path / "a.extxyz", frames)
    assert screen(tmp_path / "a.extxyz", calculated=True).done == 2


@pytest.mark.parametrize("suffix", ["extxyz", "db"])
def test_a_prediction_is_never_taken_for_a_calculation(suffix, tmp_path):
    path = tmp_path / f"short.{suffix}"
    screen(RUTILE, path)
    assert "only a predicted energy" in screen(path, calculated=True).rows[0]["error"]
    with pytest.raises(CGCNNError, match="only a predicted energy"):
        screen(RUTILE, results=path)


def test_a_written_prediction_that_was_calculated_since_counts(tmp_path):
    screen(RUTILE, tmp_path / "short.extxyz")
    atoms = ase.io.read(tmp_path / "short.extxyz")
    screen(with_energy(atoms, TOTAL), tmp_path / "again.extxyz", calculated=True)
    [row] = screen(tmp_path / "again.extxyz", calculated=True).rows
    assert (row[FORMATION], row["energy_source"]) == (pytest.approx(TITANIA), "calculated")
    [row] = screen(tmp_path / "again.extxyz").rows
    assert row["energy_source"] == "predicted"

    atoms.info[FORMATION] = -3.0  # by hand, beside the predicted `energy`
    assert "only a predicted energy" in screen(atoms, calculated=True).rows[0]["error"]


def test_fitted_offsets_recover_the_scale_and_keep_a_refutation(tmp_path):
    salts = [
        bulk(metal + halogen, "rocksalt", a=a + b)
        for metal, a in {"Li": 0, "Na": 0.55, "K": 1.2, "Rb": 1.5}.items()
        for halogen, b in {"F": 4.1, "Cl": 5.15, "Br": 5.5, "I": 6.0}.items()
    ]
    truth = np.array([row[FORMATION] for row in screen(salts).rows])
    truth[5] += 0.4
    frames = [
        with_energy(atoms, 2 * energy - 37.0 * atoms.numbers.sum())
        for atoms, energy in zip(salts, truth, strict=True)
    ]
    summary = screen(iter(frames), calculated=True, energy_scale="fit")
    assert [row[FORMATION] for row in summary.rows] == pytest.approx(truth, abs=0.02)
    assert "fitted to the predictions for 16 crystals" in summary.notes[0]
    build(frames, tmp_path / "a.h5", calculated=True, energy_scale="fit", workers=1)
    with Store(tmp_path / "a.h5") as store:
        assert store.label(FORMATION) == pytest.approx(truth, abs=0.02)
