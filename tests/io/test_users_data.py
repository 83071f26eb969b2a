"""A user's files are never changed by being read, and their columns go out as they came in."""

import csv
import json

import numpy as np
import pytest
from crystals import EXAMPLES, csv_rows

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
