import json
import subprocess
import sys

import ase.io
import numpy as np
import pytest
from ase.db import connect
from crystals import EXAMPLES, FORMATION, csv_rows, labelled
from pymatgen.core import Composition, Structure

from ase_cgcnn import CGCNNError, predict, screen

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
    assert list(read[0])[-4:] == ["metal_probability", "is_metal", "warnings", "error"]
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
    command = [
        sys.executable,
        "-m",
        "ase",
        "db",
        screened[0] / "out.db",
        "crystal_id=CuAu-alloy,band_gap<1",
        "-n",
    ]
    assert subprocess.run(command, capture_output=True, text=True).stdout.strip() == "1 row"


def test_an_unknown_format_and_a_run_with_nothing_to_show_keep_old_files(tmp_path):
    with pytest.raises(CGCNNError, match=r"Known: \.csv"):
        screen(EXAMPLES, tmp_path / "a.txt")
    (tmp_path / "a.csv").write_text("earlier")
    with pytest.raises(CGCNNError, match="no such file"):
        screen(tmp_path / "typo", tmp_path / "a.csv")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]
