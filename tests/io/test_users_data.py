"""A user's files are never changed by being read, and their columns go out as they came in."""

import csv
import gzip
import json
import shutil
import sqlite3
from contextlib import closing
from types import SimpleNamespace

import ase.io
import ase.parallel
import numpy as np
import pandas as pd
import pytest
from ase.db import connect
from crystals import EXAMPLES, csv_rows, salt
from format_samples import outcar, vasprun
from reading import read

from ase_cgcnn import build, screen
from ase_cgcnn.store.reader import Store

CIF = (EXAMPLES / "MgO.cif").read_text()
COLUMNS = {
    "batch": ["007", "1E5", "1.10", "A7"],
    "note": ["[Fe(CN)6]", "[Smith 2020]", "{a}", "“Müller” – 3,5"],
    "measured": ["-1.50", "1E1", "NA", "+2,50"],
    "flag": ["TRUE", "false", "None", "-"],
    "plane": ["[001]", "[1, 1, 0]", "[[1], [2, 3]]", "[]"],
    "spacegroup": ["225", "Fm-3m", "", "1"],
    "barcode": ["12345678901234567890123", "1", "2", "3"],
}


@pytest.fixture
def table(tmp_path):
    with (tmp_path / "in.csv").open("w", newline="", encoding="utf-8") as file:
        rows = zip("abcd", [CIF] * 4, *COLUMNS.values(), strict=True)
        csv.writer(file).writerows([["id", "cif", *COLUMNS], *rows])
    return tmp_path / "in.csv"


def test_a_csv_gets_each_cell_as_it_was_written(table, tmp_path):
    screen(table, [tmp_path / "out.csv", tmp_path / "out.jsonl"], workers=1)
    rows = csv_rows(tmp_path / "out.csv")
    assert {name: [row[name] for row in rows] for name in COLUMNS} == COLUMNS

    typed = list(map(json.loads, (tmp_path / "out.jsonl").read_text().splitlines()))
    for name in ("batch", "note", "barcode"):
        assert [row[name] for row in typed] == COLUMNS[name]
    assert [row["measured"] for row in typed] == [-1.5, 10, None, 2.5]


def test_numbers_still_filter_sort_and_are_stored_however_they_are_written(table, tmp_path):
    where = "measured > 0 and batch != '007'"
    screen(table, tmp_path / "out.csv", where=where, sort="measured", workers=1)
    assert [row["measured"] for row in csv_rows(tmp_path / "out.csv")] == ["+2,50", "1E1"]

    build(table, tmp_path / "a.h5", workers=1)
    with Store(tmp_path / "a.h5") as store:
        np.testing.assert_array_equal(store.label("measured"), [-1.5, 10, np.nan, 2.5])
        assert list(store.label("batch")) == COLUMNS["batch"]


def test_a_serial_number_in_extxyz_stays_text(tmp_path):
    frames = [f'1\nLattice="3 0 0 0 3 0 0 0 3" batch={n}\nCu 0 0 0\n' for n in ("007", "0", "70")]
    (tmp_path / "a.extxyz").write_text("".join(frames))
    assert [crystal.labels["batch"] for crystal in read(tmp_path)[0]] == ["007", 0, 70]


CODES = {"lot": "1E5", "batch": "007", "ligand": "[Fe(CN)6]", "version": "1.10"}


def with_codes(kind, folder):
    """An input of this kind whose crystal has `CODES` as text."""
    path = folder / f"in.{kind}"
    frame = pd.DataFrame([{"cif": CIF, **CODES}])
    if kind == "db":
        connect(path).write(salt(), data=CODES)
    elif kind == "parquet":
        frame.to_parquet(path)
    elif kind == "jsonl":
        path.write_text(json.dumps({"cif": CIF, **CODES}))
    elif kind == "json":
        path.write_text(json.dumps([{"cif": CIF, **CODES}]))
    return frame if kind == "frame" else path


@pytest.mark.parametrize("kind", ["db", "parquet", "jsonl", "json", "frame"])
def test_text_stays_text_from_any_input_to_any_output(kind, tmp_path):
    outputs = [tmp_path / f"out.{suffix}" for suffix in ("csv", "jsonl", "extxyz")]
    screen(with_codes(kind, tmp_path), outputs, workers=1)
    table, lines, frames = outputs
    for row in (csv_rows(table)[0], json.loads(lines.read_text()), ase.io.read(frames).info):
        assert {name: row[name] for name in CODES} == CODES


@pytest.mark.parametrize("quote", ["", '"'])
@pytest.mark.parametrize("columns", ["", "Properties=species:S:1:pos:R:3"])  # for either parser
def test_a_number_in_extxyz_keeps_its_spelling(quote, columns, tmp_path):
    pairs = " ".join(f"{name}={quote}{text}{quote}" for name, text in CODES.items())
    comment = f'Lattice="3 0 0 0 3 0 0 0 3" {columns} material_id=2.50 band_gap=1.50 {pairs}'
    (tmp_path / "in.extxyz").write_text(f"1\n{comment}\nCu 0 0 0\n")
    outputs = [tmp_path / f"out.{suffix}" for suffix in ("csv", "jsonl", "extxyz")]
    screen(tmp_path / "in.extxyz", outputs, where="lot > 99999", workers=1)
    table, lines, frames = outputs

    expected = CODES | {"id": "2.50", "input_band_gap": "1.50"}
    for row in (csv_rows(table)[0], json.loads(lines.read_text(), parse_float=str)):
        assert {name: row[name] for name in expected} == expected
    assert {"lot=1E5", "version=1.10", "input_band_gap=1.50"} <= set(frames.read_text().split())
    info = ase.io.read(frames).info
    assert [info[name] for name in CODES] == [1e5, "007", "[Fe(CN)6]", 1.1]


def test_no_input_of_any_kind_changes(table, tmp_path):
    folder = tmp_path / "inputs"
    folder.mkdir()
    shutil.copy(table, folder)
    for name in ("a.cif", "a.extxyz", "a.traj", "a.json", "a.db", "a.xsf", "a.res", "POSCAR"):
        salt().write(folder / name)
    (folder / "OUTCAR").write_text(outcar())
    (folder / "vasprun.xml").write_text(vasprun())
    (folder / "a.db.gz").write_bytes(gzip.compress((folder / "a.db").read_bytes()))
    pd.read_csv(table).to_json(folder / "a.jsonl", orient="records", lines=True)
    pd.read_csv(table).to_excel(folder / "a.xlsx")
    for kind in ("zip", "gztar"):
        shutil.make_archive(folder / "packed", kind, folder, "a.cif")
    for name in ("empty.db", "empty.json", "empty.traj", "empty.aselmdb"):
        (folder / name).touch()
    databases = {
        "notes.db": "CREATE TABLE notes (text)",
        "like-ase.db": "CREATE TABLE systems (name)",
        "logged.db": "PRAGMA journal_mode = WAL; CREATE TABLE notes (text)",
    }
    for name, script in databases.items():
        with closing(sqlite3.connect(folder / name)) as database:
            database.executescript(script)
    shutil.copy(folder / "a.db", folder / "logged-ase.db")
    with closing(sqlite3.connect(folder / "logged-ase.db")) as database:
        database.execute("PRAGMA journal_mode = WAL")

    def state():
        return {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in folder.iterdir()}

    before = state()
    sources = {result.source for result in read([folder, *before])[0]}
    assert {str(path) for path in before if "packed" not in path.name} <= sources
    assert state() == before


def test_a_later_mpi_rank_reads_and_writes_its_own_database(tmp_path, monkeypatch):
    connect(tmp_path / "in.db").write(salt())
    # It has no `broadcast`, so any word with the first rank fails.
    monkeypatch.setattr(ase.parallel.world, "comm", SimpleNamespace(rank=1, size=2))
    screen(tmp_path / "in.db", tmp_path / "out.db", workers=1)
    assert [row.formula for row in connect(tmp_path / "out.db", serial=True).select()] == ["NaCl"]
