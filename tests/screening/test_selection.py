import numpy as np
import pytest

from ase_cgcnn import CGCNNError
from ase_cgcnn.screening.entries import Entry
from ase_cgcnn.screening.selection import Selection
from ase_cgcnn.screening.where import parse_where

KINDS = {
    "id": "text",
    "formula": "text",
    "gap": "number",
    "my y": "number",
    "is_metal": "truth",
    "warnings": "text",
}
ROW = {
    "id": "a or b",
    "formula": "Li0.5SiO2",
    "gap": 1.5,
    "my y": -2.0,
    "is_metal": False,
    "warnings": ["a slab"],
}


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
    ],
)
def test_expressions(text, expected):
    assert parse_where(text, KINDS)(ROW) is expected


@pytest.mark.parametrize(
    "text",
    [
        "",
        "gap = 1",
        "gapp > 1",
        "gap",
        "gap < 'a'",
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


@pytest.mark.parametrize("descending", [False, True])
@pytest.mark.parametrize(("sort", "top"), [("gap", None), ("gap", 7), (None, 7), (None, None)])
def test_ranking_agrees_with_sorting_everything(sort, top, descending):
    values = np.random.default_rng(0).integers(0, 30, 400).tolist()
    rows = [{"id": str(at), "gap": float(value), "error": None} for at, value in enumerate(values)]
    selection, listed = Selection(KINDS, "gap > 3", sort, descending and bool(sort), top), []
    for at in range(0, 400, 5):
        listed += selection.take(*selection.admit([Entry(row) for row in rows[at : at + 5]]))
        assert not top or len(selection.rest()) <= top
    expected = [row for row in rows if row["gap"] > 3]
    assert selection.matched == len(expected)
    if sort:
        expected.sort(key=lambda row: row["gap"], reverse=descending)
    assert [entry.row for entry in listed + selection.rest()] == expected[:top]
