"""Screened crystals as a table for the terminal."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from ase_cgcnn.properties import FORMATION, PROPERTIES, lookup
from ase_cgcnn_cli.console import GAP, width_of
from ase_cgcnn_cli.tables import Table

Rows = Sequence[Mapping[str, Any]]

# What decides whether a candidate is worth DFT, in that order. The other columns follow.
_DECIDING = (
    "stable_probability",
    "energy_above_hull",
    "energy_above_joint_hull",
    "known",
    FORMATION,
    "band_gap",
    "space_group",
)
_ALWAYS_SHOWN = ("id", "formula")
_ONLY_IF_ASKED = ("source", "predicted_by", "warnings", "error")
_LONGEST_NAME = 24  # an id or a formula that is longer goes on in a second line


class _Column(NamedTuple):
    header: str
    cells: list[str]

    @property
    def width(self) -> int:
        return max(map(width_of, [self.header, *self.cells]))


class Fitted(NamedTuple):
    table: Table
    left_out: list[str]  # the columns that had no room


def fitted_table(rows: Rows, first: Sequence[str], width: int) -> Fitted:
    """As many columns as fit: those in `first`, then those that decide, then the rest."""
    others = value_columns(rows)
    ranked = [name for name in dict.fromkeys([*first, *_DECIDING, *others]) if name in others]
    columns = _names(rows, _LONGEST_NAME)
    shown = 0
    for name in ranked:
        column = _column(rows, name, " ")
        if shown and _width([*columns, column]) > width:
            break
        columns.append(column)
        shown += 1
    return Fitted(_table(columns), ranked[shown:])


def chosen_table(rows: Rows, names: Sequence[str], width: int) -> Table:
    """All these columns. If they do not fit, each interval goes under its value."""
    names = [name for name in names if name not in _ALWAYS_SHOWN]
    columns = _names(rows, longest=None)
    beside = [*columns, *(_column(rows, name, " ") for name in names)]
    if _width(beside) <= width:
        return _table(beside)
    return _table([*columns, *(_column(rows, name, "\n") for name in names)])


def value_columns(rows: Rows) -> list[str]:
    """The predictions, without the ends of their intervals, and the user's own columns."""
    names = rows[0].keys()
    ends = {name + end for name in names if _has_interval(rows, name) for end in ("_low", "_high")}
    hidden = {*ends, *_ALWAYS_SHOWN, *_ONLY_IF_ASKED}
    return [name for name in names if name not in hidden]


def _has_interval(rows: Rows, name: str) -> bool:
    return f"{name}_low" in rows[0] and f"{name}_high" in rows[0]


def _names(rows: Rows, longest: int | None) -> list[_Column]:
    """The id, with ! for a warning, and the formula."""

    def folded(text: str) -> str:
        text = " ".join(text.splitlines())
        if longest is None or len(text) <= longest:
            return text
        return "\n".join(textwrap.wrap(text, longest))

    ids = [f"{row['id']} !" if row["warnings"] else row["id"] for row in rows]
    formulas = [row["formula"] or "(failed)" for row in rows]
    return [
        _Column("id", [folded(id) for id in ids]),
        _Column("formula", [folded(formula) for formula in formulas]),
    ]


def _column(rows: Rows, name: str, before_interval: str) -> _Column:
    """± is the farther end of the 90% interval."""
    has_interval = _has_interval(rows, name)
    cells = []
    for row in rows:
        value = row[name]
        if not isinstance(value, float):
            cells.append(_text(value))
            continue
        form = ".2f" if name.endswith("_probability") else _number_format(value, name)
        cell = format(value, form)
        ends = [row[f"{name}_low"], row[f"{name}_high"]] if has_interval else []
        if ends and all(isinstance(end, float) for end in ends):
            half_width = max(abs(value - end) for end in ends)
            cell += f"{before_interval}±{half_width:{form}}"
        cells.append(cell)
    return _Column(_header(name), cells)


def _header(name: str) -> str:
    words = name.removesuffix("_per_atom").replace("probability", "chance").replace("_", " ")
    lines = textwrap.wrap(words, 10, break_long_words=False)
    unit = lookup(name).unit
    return "\n".join([*lines, unit] if unit else lines)


def _text(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, bool):
        return "yes" if value else "no"
    text = "; ".join(value) if isinstance(value, list) else str(value)
    return " ".join(text.splitlines())


def _number_format(value: float, name: str) -> str:
    """A known property needs no more than thousandths. One of the user's may be tiny."""
    size = abs(value)
    if 0 < size < 1e-3 and name not in PROPERTIES:
        return ".1e"
    if size >= 100:
        return ".0f"
    return ".1f" if size >= 10 else ".3f"


def _width(columns: list[_Column]) -> int:
    return sum(column.width for column in columns) + len(GAP) * (len(columns) - 1)


def _table(columns: list[_Column]) -> Table:
    rows = [list(cells) for cells in zip(*(column.cells for column in columns), strict=True)]
    return Table([column.header for column in columns], rows, text_columns=len(_ALWAYS_SHOWN))
