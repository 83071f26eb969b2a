import numpy as np
import pytest

from ase_cgcnn import CGCNNError
from ase_cgcnn.crystal.crystal import Crystal
from ase_cgcnn.crystal.crystals import Crystals
from ase_cgcnn.models.predictions import Predictions
from ase_cgcnn.screening import ranking as ranking_module
from ase_cgcnn.screening.ranking import queue_for
from ase_cgcnn.screening.selection import Listed, Selection
from ase_cgcnn.screening.table import ResultTable, renamed
from ase_cgcnn.screening.where import columns_in, parse_where

USUAL = {
    "id": "text",
    "formula": "text",
    "gap": "number",
    "is_metal": "boolean",
    "warnings": "text",
}
KINDS = {**USUAL, "my y": "number", "tag": "text"}
ROW = {"id": "a or b", "gap": 1.5, "is_metal": False, "labels": {"my y": -2.0}}


def table_of(rows):
    """Each row is of LiSiO2, with a warning."""
    numbers = np.array([3, 14, 8, 8])
    crystals = Crystals.of(
        [
            Crystal(np.eye(3), np.eye(4, 3), numbers, id=row["id"], labels=row.get("labels", {}))
            for row in rows
        ]
    )
    predictions = Predictions(
        crystals=crystals,
        compositions=crystals.compositions(),
        formulas=["LiSiO2"] * len(rows),
        columns={
            "gap": np.array([row.get("gap") for row in rows], float),
            "is_metal": np.array([row.get("is_metal") for row in rows], object),
        },
        sites={},
        warnings={i: ["a slab"] for i in range(len(rows))},
        errors={i: row["error"] for i, row in enumerate(rows) if "error" in row},
    )
    return ResultTable(predictions, USUAL, "a test")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 < gap < 2", True),
        ("1 < gap < 1.2", False),
        ("gap > 2 OR not is_metal AND `my y` <= -2", True),
        ("(gap > 1 or is_metal) and gap - 2 * `my y` / 4 != 2.5", False),
        ("is_metal == false and id == 'a or b'", True),
        ("has(Li, 'O') and not has(S) and has_any(Pb, Si)", True),
        ("has(Li, In)", False),
        ("only(Li, Si, O, Fe)", True),
        ("only(Si, O)", False),
        ("warnings and 'slab' in warnings", True),
        ("gap / 0 > 1", False),
        ("(gap > 1) == true and 1 < 2 and only(Li, Li, Si, O)", True),
    ],
)
def test_expressions(text, expected):
    assert parse_where(text, KINDS)(table_of([ROW])).tolist() == [expected]


@pytest.mark.parametrize(
    "text",
    [
        "",
        "gap = 1",
        "gapp > 1",
        "gap",
        "gap < 'a'",
        "gap is 1",
        "has(Xx)",
        "has()",
        "O",
        "'S' in formula",
        "gap > 1 & is_metal",
        "__import__('os').getcwd()",
        "id.upper()",
        "9**9**9 > gap",
        "[x for x in id]",
        "(" * 500 + "gap",
        "not " * 450 + "x",
    ],
)
def test_mistakes_are_found_at_once_with_the_columns_listed(text):
    with pytest.raises(CGCNNError, match="id, formula, gap"):
        parse_where(text, KINDS)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("gap > 1", False),
        ("not gap > 1", False),
        ("gap != 1", False),
        ("not is_metal", False),
        ("is_metal == false", False),
        ("`my y` < 1 or `my y` >= 1", False),
        ("gap > 1 or has(O)", True),
        ("not (gap > 1 and has(Pb))", True),
        ("not tag", True),
    ],
)
def test_a_missing_value_is_neither_true_nor_false(text, expected):
    row = {"id": "a", "labels": {"my y": "no number"}}
    assert parse_where(text, KINDS)(table_of([row])).tolist() == [expected]


def test_the_columns_that_an_expression_names():
    assert columns_in("(1 < gap + 1) and has(O) or `my y` > gap") == ["gap", "my y"]


def test_renaming_loses_no_column():
    labels = {"gap": 1, "input_gap": 2, "mine": 3}
    assert renamed(labels, {"gap"}) == {"input_input_gap": 1, "input_gap": 2, "mine": 3}


@pytest.mark.parametrize("where", [None, "id != '7'"])
@pytest.mark.parametrize("top", [None, 7, 380])
@pytest.mark.parametrize(
    ("sort", "descending"),
    [(None, False), ("gap", False), ("gap", True), ("tag", False), ("tag", True)],
)
def test_ranking_agrees_with_sorting_everything(where, top, sort, descending, monkeypatch):
    monkeypatch.setattr(ranking_module, "_MOST_BYTES_HELD", 1000)
    rows = []
    for i, value in enumerate(np.random.default_rng(0).integers(0, 30, 400).tolist()):
        rows.append({"id": str(i), "gap": value or None, "labels": {"tag": f"t{value}"}})
        if i % 50 == 3:
            rows[-1]["error"] = "bad"

    selection = Selection(KINDS, where, sort, descending, top)
    ranking = queue_for(selection, None)
    listed = []
    matched = 0
    for first in range(0, 400, 20):
        table = table_of(rows[first : first + 20])
        chosen = selection.choose(table)
        matched += chosen.matched
        part = [
            Listed(row, key, bool(table.failed[row]), [], str(first + row))
            for row, key in zip(chosen.rows.tolist(), chosen.keys, strict=True)
        ]
        listed += ranking.take(ranking.admit(part))
    listed += ranking.rest()
    ranking.close()

    def value(row):
        return row["gap"] if sort == "gap" else row["labels"]["tag"]

    good = [row for row in rows if "error" not in row and not (where and row["id"] == "7")]
    expected = good if where or top else rows
    if sort:
        valued = sorted((row for row in good if value(row)), key=value, reverse=descending)
        missing = [row for row in good if not value(row)]
        expected = valued + missing + [row for row in expected if "error" in row]
    assert matched == len(good)
    assert [row.id for row in listed] == [row["id"] for row in expected[:top]]
