import json

import ase.io
import numpy as np
import pytest
from ase.constraints import FixAtoms
from ase.db import connect
from crystals import EXAMPLES, FORMATION, csv_rows, labelled, salt
from pymatgen.core import Composition, Structure

from ase_cgcnn import CGCNNError, __version__, predict, screen

IDS = ["=1+1", "<b>", "007", "1000041", 'a "b" \\ c', "T", "1e5", "line\nbreak", "né, 1", "-x"]


@pytest.fixture(scope="module")
def screened(tmp_path_factory):
    folder, frames = tmp_path_factory.mktemp("outputs"), labelled(len(IDS))
    structures = [
        Structure(a.cell.array, a.numbers, a.get_scaled_positions(wrap=False)).as_dict()
        for a in frames
    ]
    (folder / "in.json").write_text(
        json.dumps([{"id": i, "structure": s} for i, s in zip(IDS, structures, strict=True)])
    )
    inputs = [folder / "in.json", folder / "missing.cif", EXAMPLES / "CuAu-alloy.cif"]
    screen(inputs, [folder / f"out.{suffix}" for suffix in ("csv", "jsonl", "extxyz", "db")])
    return folder, screen(inputs).rows, frames


def test_csv(screened):
    folder, rows, _ = screened
    read = csv_rows(folder / "out.csv")
    assert list(read[0])[:6] == [
        "id",
        "source",
        "formula",
        FORMATION,
        f"{FORMATION}_low",
        f"{FORMATION}_high",
    ]
    assert list(read[0])[-3:] == ["predicted_by", "warnings", "error"]
    assert [row["id"] for row in read] == ["'=1+1", *IDS[1:-1], "'-x", "missing", "CuAu-alloy"]
    assert read[0][FORMATION] == f"{rows[0][FORMATION]:.6g}"
    assert (read[-2][FORMATION], "no such file" in read[-2]["error"]) == ("", True)
    assert Composition(read[-1]["formula"]) == Composition("CuAu")


def test_json_lines(screened):
    folder, rows, _ = screened
    assert list(map(json.loads, (folder / "out.jsonl").read_text().splitlines())) == rows


def test_extxyz_and_database_come_back_whole(screened):
    folder, rows, frames = screened
    read, stored = (
        ase.io.read(folder / "out.extxyz", ":"),
        list(connect(folder / "out.db").select()),
    )
    assert len(read) == len(stored) == len(ase.io.read(folder / "out.db", ":")) == len(frames) + 1
    for row, frame, sites, atoms, record in zip(
        rows, frames, predict(frames), read, stored, strict=False
    ):
        assert str(atoms.info["id"]) == record.data["id"] == row["id"]
        assert atoms.info["band_gap"] == record.band_gap == row["band_gap"]
        assert atoms.info["is_metal"] == record.is_metal == row["is_metal"]
        assert atoms.get_potential_energy() == record.energy == pytest.approx(2 * row[FORMATION])
        for found in (
            atoms.arrays["site_energies"],
            atoms.get_potential_energies(),
            record.data["site_energies"],
        ):
            np.testing.assert_allclose(found, sites["site_energies"], atol=1e-4)
        for found in (atoms, record):
            np.testing.assert_allclose(found.positions, frame.positions, atol=1e-7)


@pytest.mark.parametrize("suffix", ["extxyz", "db"])
def test_an_output_screens_to_the_same_rows_disorder_included(screened, suffix):
    folder, rows, _ = screened
    again, rows = screen(folder / f"out.{suffix}").rows, [row for row in rows if not row["error"]]
    assert [row["id"] for row in again] == [row["id"] for row in rows]
    assert [row[FORMATION] for row in again] == pytest.approx(
        [row[FORMATION] for row in rows], abs=1e-5
    )


def test_ase_db_can_query_it(screened):
    assert connect(screened[0] / "out.db").count("crystal_id=CuAu-alloy,band_gap<1") == 1


def test_what_the_user_had_is_kept(tmp_path):
    atoms = salt()
    atoms.info = {"band_gap": 8.123456789, "energy": -7.0, "batch": -3, "note": "=1,2", "K": True}
    atoms.set_initial_magnetic_moments([1.5, 0])
    atoms.set_constraint(FixAtoms([1]))
    screen(atoms, [tmp_path / f"a.{suffix}" for suffix in ("csv", "jsonl", "extxyz", "db", "html")])
    (text,) = csv_rows(tmp_path / "a.csv")
    assert list(text.items())[-5:] == [
        ("input_band_gap", "8.123456789"),
        ("energy", "-7.0"),
        ("batch", "-3"),
        ("note", "'=1,2"),
        ("K", "True"),
    ]
    row = json.loads((tmp_path / "a.jsonl").read_text())
    assert row["input_band_gap"] == 8.123456789 != row["band_gap"]
    assert row["predicted_by"] == text["predicted_by"] == f"ase-cgcnn {__version__}, model all"

    frame = ase.io.read(tmp_path / "a.extxyz")
    record = connect(tmp_path / "a.db").get(1)
    for read, info in ((frame, frame.info), (record.toatoms(), record.data)):
        for name in ("input_band_gap", "band_gap", "batch", "note", "K", "predicted_by"):
            assert info[name] == row[name]
        assert info["input_energy"] == -7.0
        assert read.get_potential_energy() == pytest.approx(2 * row[FORMATION])
        assert read.get_initial_magnetic_moments().tolist() == [1.5, 0]
        assert read.constraints[0].index.tolist() == [1]


def test_the_users_columns_filter_and_sort_even_if_they_come_late(tmp_path):
    frames = [salt() for _ in range(450)]
    frames[1].info = {"id": 'two\r\n"lines"', "early": "x"}
    for i in (300, 420, 440):
        frames[i].info = {"late": i, "band_gap": 1.0 * (i < 430)}
    options = {"model": "bandgap", "workers": 1}

    summary = screen(frames, where="input_band_gap > 0", sort="late", descending=True, **options)
    assert [(row["late"], row["early"]) for row in summary.rows] == [(420, None), (300, None)]
    with pytest.raises(CGCNNError, match="late"):
        screen(frames, where="lat > 0", **options)

    columns = screen(frames, tmp_path / "a.csv", **options).columns
    rows = csv_rows(tmp_path / "a.csv")
    assert columns[-3:] == ["early", "late", "input_band_gap"]
    assert all(list(row) == columns and None not in row.values() for row in rows)
    assert [row["late"] for row in rows if row["late"]] == ["300", "420", "440"]
    assert (len(rows), rows[1]["early"], rows[1]["id"].split()) == (450, "x", ["two", '"lines"'])


def test_a_resumed_run_remembers_ids_and_the_users_columns(tmp_path):
    def stop(*_):
        raise KeyboardInterrupt

    frames = [salt() for _ in range(250)]
    frames[0].info = {"id": "a", "early": 1}
    frames[-1].info = {"id": "a", "late": 2}
    options = {"model": "bandgap", "workers": 1, "sort": "id", "descending": True}
    with pytest.raises(KeyboardInterrupt):
        screen(frames, tmp_path / "a.csv", progress=stop, **options)
    screen(frames, tmp_path / "a.csv", resume=True, **options)
    rows = [(row["id"], row["early"], row["late"]) for row in csv_rows(tmp_path / "a.csv")]
    assert (len(rows), rows[-2:]) == (250, [("a", "1", ""), ("a#2", "", "2")])


def test_repeated_ids_are_made_unique_in_every_output(tmp_path):
    atoms = salt()
    atoms.info["id"] = "a"
    summary = screen([atoms, atoms], [tmp_path / "a.csv", tmp_path / "a.extxyz"])
    assert [row["id"] for row in csv_rows(tmp_path / "a.csv")] == ["a", "a#2"]
    assert [frame.info["id"] for frame in ase.io.read(tmp_path / "a.extxyz", ":")] == ["a", "a#2"]
    assert "duplicate" in summary.notes[0]


def test_an_unknown_format_and_a_run_with_nothing_to_show_keep_old_files(tmp_path):
    with pytest.raises(CGCNNError, match=r"Known: \.csv"):
        screen(EXAMPLES, tmp_path / "a.txt")
    (tmp_path / "a.csv").write_text("earlier")
    with pytest.raises(CGCNNError, match="no such file"):
        screen(tmp_path / "typo", tmp_path / "a.csv")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


def test_structures_are_scaled_to_their_predicted_volume(tmp_path):
    squeezed = salt().repeat((1, 1, 2))
    squeezed.set_cell(squeezed.cell * -0.94, scale_atoms=True)  # and left-handed
    inputs = [tmp_path / "missing.cif", squeezed]
    screen(inputs, tmp_path / "a.extxyz", model="volume", scale_volume=True)
    written = ase.io.read(tmp_path / "a.extxyz")
    assert written.get_volume() == pytest.approx(4 * written.info["volume_per_atom"])
    assert written.get_volume() == pytest.approx(2 * salt().get_volume(), rel=0.1)
    np.testing.assert_allclose(
        written.get_scaled_positions(wrap=False), squeezed.get_scaled_positions(False), atol=1e-7
    )
    with pytest.raises(CGCNNError, match="needs volume_per_atom"):
        screen(inputs, tmp_path / "a.extxyz", model="legacy", scale_volume=True)
    with pytest.raises(CGCNNError, match="needs an output with structures"):
        screen(inputs, tmp_path / "a.csv", scale_volume=True)
