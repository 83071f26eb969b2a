"""Screened crystals as a table for the terminal. Columns have the names that files give them."""

import re
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from ase_cgcnn.properties import PROPERTIES
from ase_cgcnn.screening.columns import DECIDING, column_unit
from ase_cgcnn_cli.console import GAP, width_of
from ase_cgcnn_cli.tables import Table

Rows = Sequence[Mapping[str, Any]]

_ALWAYS_SHOWN = ("id", "formula")
_ONLY_IF_ASKED = ("source", "predicted_by", "warnings", "error")
_LONGEST_NAME = 24  # an id or a formula that is longer goes on in a second line
_TYPE_WIDTH = 11  # "monoclinic double perovskite" takes three lines, so that the column has room
_LONGEST_HEADER = 10  # a longer name is broken after an underscore, if its cells are narrow too


class _Column(NamedTuple):
    header: str
    cells: list[str]
    width: int


class Fitted(NamedTuple):
    table: Table
    left_out: list[str]  # the columns that had no room


def fitted_table(rows: Rows, needed: Sequence[str], width: int) -> Fitted:
    """A table of some columns whatever their width, and of as many others as fit.

    Args:
        rows: At least one, all with the same columns.
        needed: The columns that the rows were chosen by. Those that decide on stability follow.
        width: Of the terminal, in characters.
    """
    others = [name for name in value_columns(rows) if any(_says_something(r, name) for r in rows)]
    needed = [name for name in needed if name in rows[0] and name not in _ALWAYS_SHOWN]
    if "energy_source" in others:
        needed.append("energy_source")
    ranked = list(dict.fromkeys([*needed, *(name for name in DECIDING if name in others), *others]))
    least = max(len(set(needed)), 1)
    columns = [*_names(rows, _LONGEST_NAME), *(_column(rows, name) for name in ranked[:least])]
    if _width(columns) > width:
        stacked = [_column(rows, name, before_interval="\n") for name in ranked[:least]]
        return Fitted(_table([*_names(rows, _LONGEST_NAME), *stacked]), ranked[least:])
    left_out = ranked[least:]
    while left_out and _width([*columns, column := _column(rows, left_out[0])]) <= width:
        columns.append(column)
        del left_out[0]
    return Fitted(_table(columns), left_out)


def chosen_table(rows: Rows, names: Sequence[str], width: int) -> Table:
    """All these columns. If they do not fit, each interval goes under its value."""
    names = [name for name in names if name not in _ALWAYS_SHOWN]
    first = _names(rows, longest=None)
    columns = [*first, *(_column(rows, name, longest_header=width) for name in names)]
    if _width(columns) > width:
        columns = [*first, *(_column(rows, name, before_interval="\n") for name in names)]
    return _table(columns)


def value_columns(rows: Rows) -> list[str]:
    """The predictions, without the ends of their intervals, and the user's own columns."""
    names = rows[0].keys()
    ends = {name + end for name in names if _has_interval(rows, name) for end in ("_low", "_high")}
    hidden = {*ends, *_ALWAYS_SHOWN, *_ONLY_IF_ASKED}
    return [name for name in names if name not in hidden]


def _has_interval(rows: Rows, name: str) -> bool:
    return f"{name}_low" in rows[0] and f"{name}_high" in rows[0]


def _says_something(row: Mapping[str, Any], name: str) -> bool:
    return row[name] not in (None, "") and (name, row[name]) != ("energy_source", "predicted")


def _names(rows: Rows, longest: int | None) -> list[_Column]:
    """The id, with ! for a warning, and the formula."""

    def folded(text: str) -> str:
        text = _text(text)
        return "\n".join(textwrap.wrap(text, longest)) if longest and len(text) > longest else text

    ids = [folded(f"{row['id']} !" if row["warnings"] else row["id"]) for row in rows]
    formulas = [folded(row["formula"] or "(failed)") for row in rows]
    return [_measured("id", ids), _measured("formula", formulas)]


def _column(
    rows: Rows, name: str, before_interval: str = " ", longest_header: int = _LONGEST_HEADER
) -> _Column:
    cells = [_cell(row, name, before_interval) for row in rows]
    lines = _broken(name, max(longest_header, *map(width_of, cells)))
    return _measured("\n".join(filter(None, [*lines, column_unit(name)])), cells)


def _measured(header: str, cells: list[str]) -> _Column:
    return _Column(header, cells, max(map(width_of, [header, *cells])))


def _broken(name: str, width: int) -> list[str]:
    """Lines that join up to the name, each ending in its underscore."""
    lines = [""]
    for word in re.split("(?<=_)", name):
        if lines[-1] and len(lines[-1] + word) > width:
            lines.append("")
        lines[-1] += word
    return lines


def _cell(row: Mapping[str, Any], name: str, before_interval: str) -> str:
    """± is the farther end of the 90% interval. A very lopsided one is given as a range."""
    value = row[name]
    if name == "structure_type":
        return textwrap.fill(_text(value), _TYPE_WIDTH, break_long_words=False)
    if not isinstance(value, float):
        return _text(value)
    form = _number_format(value, name)
    low, high = row.get(f"{name}_low"), row.get(f"{name}_high")
    if not isinstance(low, float) or not isinstance(high, float) or low == value == high:
        return format(value, form)
    distance = max(abs(value - low), abs(high - value))
    if 0 < low < value < distance:  # ± would reach below zero, and the interval does not
        return f"{value:{form}}{before_interval}({low:{form}}-{high:{form}})"
    return f"{value:{form}}{before_interval}±{distance:{form}}"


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
    if name.endswith("_probability"):
        return ".2f"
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
