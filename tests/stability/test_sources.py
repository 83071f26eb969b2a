"""Hulls as users give them, through `screen`."""

import gzip
import hashlib
import shutil

import ase.io
import numpy as np
import pytest
from ase.build import bulk
from crystals import EXAMPLES, FORMATION, labelled

from ase_cgcnn import CGCNNError, CGCNNWarning, build, predict, screen
from ase_cgcnn.crystal.elements import NUMBERS
from ase_cgcnn.io.chunks import read_all
from ase_cgcnn.models.checkpoint import Checkpoint
from ase_cgcnn.models.registry import resolve, shipped
from ase_cgcnn.stability.builtin import builtin

ABOVE_HULL = "energy_above_hull"
SPINEL = EXAMPLES / "spinel.cif"
SALTS = {"KBr": 6.69, "NaBr": 6.03, "RbBr": 7.02, "CaTe": 6.40, "SrTe": 6.72, "MgO": 4.25}


def table(path, energies):
    lines = [f"formula,{FORMATION}", *(f"{name},{energy}" for name, energy in energies.items())]
    path.write_text("\n".join(lines) + "\n")
    return path


def store(path, frames, energies):
    for atoms, energy in zip(frames, energies, strict=True):
        atoms.info = {FORMATION: float(energy)}
    ase.io.write(path.with_suffix(".extxyz"), frames)
    build(path.with_suffix(".extxyz"), path)
    return path


def salts():
    return [bulk(name, "rocksalt", a=a) for name, a in SALTS.items()]


def column(rows, name):
    return np.array([row[name] for row in rows])


def hull_energy(row):
    return row[FORMATION] - row[ABOVE_HULL]


def is_only_uncalibrated(summary):
    return ["stable_probability is not calibrated" in note for note in summary.notes] == [True]


def test_the_builtin_references_are_from_the_shipped_weights():
    """If not, run pretrained/recipes/references.py."""
    weights = resolve("formation").origins[FORMATION].checkpoint.read_bytes()
    assert builtin().model == hashlib.sha256(weights).hexdigest()


def test_known_compounds_are_stable_by_default_and_a_made_up_one_is_not():
    summary = screen([EXAMPLES / "MgO.cif", EXAMPLES / "NaCl.cif", bulk("MgO", "zincblende", 4.6)])
    *known, made_up = summary.rows
    for row in known:
        assert abs(row[ABOVE_HULL]) < 0.03
        assert row["stable_probability"] > 0.5
        assert row["decomposition"] == f"1 {row['formula']}"
    assert made_up[ABOVE_HULL] > 0.04
    assert made_up["stable_probability"] < 0.4
    assert not summary.notes


def test_which_models_have_a_hull():
    assert ABOVE_HULL not in screen(SPINEL, hull="none").columns
    assert ABOVE_HULL not in screen(SPINEL, model="formation").columns
    assert ABOVE_HULL in screen(SPINEL, model="formation", hull="builtin").columns
    with pytest.raises(CGCNNError, match="--hull needs"):
        screen(SPINEL, hull="builtin", model="bandgap")
    with pytest.raises(CGCNNError, match="cannot be joined"):
        screen(SPINEL, hull=["builtin", "none"])
    with pytest.raises(CGCNNError, match="no such store or table"):
        screen(SPINEL, hull="bultin")


def test_exact_references_are_used_as_given_and_sources_join(tmp_path):
    magnesia = table(tmp_path / "a.csv", {"MgO": -3.0, "Mg2O2": -2.0, "Si": -0.3})
    alumina = table(tmp_path / "b.csv", {"Al2O3": -3.4})
    (row,) = screen(SPINEL, hull=[magnesia, alumina]).rows
    for end in ("", "_low", "_high"):
        expected = row[FORMATION + end] + (2 * 3.0 + 5 * 3.4) / 7
        assert row[ABOVE_HULL + end] == pytest.approx(expected)
    assert (row["decomposition"], row["warnings"]) == ("0.714 Al2O3 + 0.286 MgO", [])

    deep = table(tmp_path / "c.csv", {"Mg3Al2O6": -4.5})
    (row,) = screen(SPINEL, hull=["builtin", deep]).rows
    assert "Mg3Al2O6" in row["decomposition"]
    assert "Al2O3" in row["decomposition"]


@pytest.mark.parametrize(
    "content",
    [
        "id,Formula,Formation energy per atom (eV/atom)\na,Mg1 O1,-3\nb,Al₂O₃,-3.4\nc,MgO2,\n",
        "\ufeffformula_pretty;formation_energy_per_atom\r\nMgO;-3,0\r\n(AlO1.5)2;-3,4\r\n",
        "# mine\ne_form_per_atom\tcomposition\n-3\tOMg\n−3.4\tAl4O6\n",
    ],
)
@pytest.mark.parametrize("packed", [False, True])
def test_tables_as_people_save_them(content, packed, tmp_path):
    path = tmp_path / ("a.csv.gz" if packed else "a.csv")
    path.write_bytes(gzip.compress(content.encode()) if packed else content.encode())
    assert hull_energy(screen(SPINEL, hull=path).rows[0]) == pytest.approx(-23 / 7)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (f"name,{FORMATION}\nMgO,-3\n", "no column named formula"),
        ("formula,energy\nMgO,-3\n", f"no column {FORMATION}"),
        (f"formula,{FORMATION}\nMgO,-3\nspinel,-3\n", "line 3: 'spinel' is not a formula"),
        (f"formula,{FORMATION}\nMgO,low\n", "line 2: 'low' is not a number"),
        (f"formula,{FORMATION}\nMgO,-601.6\n", "down to -601.6, .* kJ/mol"),
        (f"formula,{FORMATION}\nMgO,\n", "no value"),
    ],
)
def test_bad_tables_are_refused_with_the_place(content, cause, tmp_path):
    (tmp_path / "a.csv").write_text(content)
    with pytest.raises(CGCNNError, match=rf"a\.csv.*{cause}"):
        screen(SPINEL, hull=tmp_path / "a.csv")


def test_a_failed_calculation_among_the_references_is_named_where_it_counts(tmp_path):
    path = table(tmp_path / "a.csv", {"Al2O3": -16.2, **{f"Mg{n}O": -1 for n in range(1, 30)}})
    spinel, magnesia = screen([SPINEL, EXAMPLES / "MgO.cif"], hull=path).rows
    assert "Al2O3 has an impossibly low energy" in spinel["warnings"][0]
    (warning,) = magnesia["warnings"]  # only that these made-up oxides are far too high
    assert "eV/atom below the hull" in warning


@pytest.mark.parametrize("shifted", ["", "O S F Cl", "Cl"])
def test_a_store_on_any_scale_gives_the_same_hull(shifted, tmp_path):
    frames = labelled(count=120)
    energies = column(predict(frames), FORMATION)
    shifts = [0.9 * (atoms.symbols[1] in shifted.split()) for atoms in frames]
    path = store(tmp_path / "a.h5", frames, energies - shifts)
    summary = screen(frames, hull=path)
    formulas = column(summary.rows, "formula")
    lowest = [min(0, energies[formulas == formula].min()) for formula in formulas]

    def errors(rows):
        return np.abs([hull_energy(row) for row in rows] - np.array(lowest))

    if shifted:
        assert "--energy-scale fit" in summary.notes[0]
        with pytest.warns(CGCNNWarning, match="offsets for each element were fitted"):
            rows = predict(frames, hull=path, energy_scale="fit")
        assert np.median(errors(rows)[np.array(shifts) > 0]) < 0.05
    else:
        assert errors(summary.rows).max() < 1e-4
        assert not summary.notes


@pytest.mark.parametrize("kind", ["store", "table"])
def test_a_few_references_on_the_old_scale(kind, tmp_path):
    """`legacy` is on the old scale, so its predictions stand for old labels."""
    old = column(predict(salts(), "legacy"), FORMATION)
    if kind == "store":
        path = store(tmp_path / "a.h5", salts(), old)
    else:
        path = table(tmp_path / "a.csv", dict(zip(SALTS, old, strict=True)))

    today = screen(salts(), hull=path)
    assert np.abs(column(today.rows, ABOVE_HULL)).mean() < 0.05
    assert "2018-2020 to today's" in today.notes[0]
    assert "Br -0.3" in today.notes[0]

    legacy = screen(salts(), hull=path, model="legacy")
    assert column(legacy.rows, ABOVE_HULL) == pytest.approx(0, abs=1e-5)
    assert is_only_uncalibrated(legacy)


def test_the_builtin_references_move_to_the_scale_of_another_model():
    summary = screen(salts(), hull="builtin", model="legacy")
    assert np.abs(column(summary.rows, ABOVE_HULL)).mean() < 0.05
    assert "to that of 2018-2020" in summary.notes[0]


def test_a_users_model_keeps_its_own_references_and_doubts_others(toy_model, toy_store):
    frames = labelled()
    summary = screen(frames, model=toy_model, hull=toy_store)
    formulas = column(summary.rows, "formula")
    labels = column(summary.rows, f"input_{FORMATION}")
    lowest = [labels[formulas == formula].min() for formula in formulas]
    assert [hull_energy(row) for row in summary.rows] == pytest.approx(lowest)
    assert is_only_uncalibrated(summary)
    probabilities = column(summary.rows, "stable_probability")
    is_lowest = labels == lowest
    assert probabilities[is_lowest].mean() > probabilities[~is_lowest].mean() + 0.1
    assert probabilities[column(summary.rows, f"{ABOVE_HULL}_low") > 0].mean() < 0.1
    assert "energy scale" in screen(frames[0], model=toy_model, hull="builtin").notes[0]


def test_the_old_store_gives_what_it_gave_before(mp_store, shared):
    """For candidates among its own crystals, which `legacy` predicts well."""
    crystals = list(read_all([str(shared / "data" / "mp" / "part-00.extxyz.gz")]))
    for anion in ("O", "Br", "Te"):
        some = [c for c in crystals if NUMBERS[anion] in c.numbers and len(c.numbers) < 30][:80]
        before = screen(some, hull=mp_store, model="legacy")
        now = screen(some, hull=mp_store, model="formation")
        changes = column(now.rows, ABOVE_HULL) - column(before.rows, ABOVE_HULL)
        assert np.median(np.abs(changes)) < 0.02, anion
        assert is_only_uncalibrated(before)


def test_a_copy_of_the_shipped_checkpoint_behaves_as_it_does(tmp_path):
    copy = shutil.copy(shipped("general"), tmp_path / "mine.safetensors")
    ours, theirs = (screen(SPINEL, model=model) for model in ("all", copy))
    for name in (ABOVE_HULL, "stable_probability", "decomposition"):
        assert theirs.rows[0][name] == ours.rows[0][name]
    assert not theirs.notes


def test_a_fine_tuned_checkpoint_keeps_the_hull(tmp_path):
    checkpoint = Checkpoint.load(shipped("general"))
    checkpoint.spec.training = {"from": "general.safetensors"}
    checkpoint.save(tmp_path / "tuned.safetensors")
    summary = screen(SPINEL, model=tmp_path / "tuned.safetensors")
    assert summary.rows[0][ABOVE_HULL] == screen(SPINEL).rows[0][ABOVE_HULL]
    assert not summary.notes


def test_compounds_of_ytterbium_are_warned_of():
    rows = predict([bulk("YbN", "rocksalt", a=4.8), bulk("Yb"), bulk("LuN", "rocksalt", a=4.8)])
    assert [any("Yb" in text for text in row["warnings"]) for row in rows] == [True, False, False]
