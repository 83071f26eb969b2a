"""`legacy` is the `all` of version 0.1, which wrote the fixture. Never write it again."""

import json

import ase.io
import pytest
from ase import Atoms
from crystals import EXAMPLES, ROOT

from ase_cgcnn import predict

LINES = (ROOT / "tests" / "fixtures" / "legacy.jsonl").read_text(encoding="utf-8").splitlines()
CASES = [json.loads(line) for line in LINES]


def atoms_of(case):
    if "atoms" in case:
        return Atoms(**case["atoms"], pbc=True)
    return ase.io.read(EXAMPLES / case["name"])


def test_legacy_predicts_what_the_first_release_did():
    rows = predict(map(atoms_of, CASES), "legacy")
    for case, row in zip(CASES, rows, strict=True):
        assert list(row) == ["id", *list(case["row"])[:-1], "error", "site_energies"]
        for column, then in case["row"].items():
            if column == "warnings":
                assert len(row[column]) == len(then), case["name"]
            elif isinstance(then, str | bool):
                assert row[column] == then, case["name"]
            else:
                assert row[column] == pytest.approx(then, abs=5e-5, rel=5e-5), case["name"]
