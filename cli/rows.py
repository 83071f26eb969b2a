"""Screened crystals as a table for the terminal."""

from collections.abc import Mapping, Sequence
from typing import Any

from ase_cgcnn.properties import lookup
from ase_cgcnn_cli.tables import Table


def row_table(rows: Sequence[Mapping[str, Any]]) -> Table:
    """Screened crystals. ± is the farther end of the 90% interval; ! marks a warning."""
    ends = {name + end for name in rows[0] for end in ("_low", "_high") if name + "_low" in rows[0]}
    names = [n for n in rows[0] if n not in {*ends, "id", "source", "formula", "warnings", "error"}]
    # With many columns, an interval goes under its value.
    between = "\n" if len(names) > 3 else " "

    def cell(row: Mapping[str, Any], name: str) -> str:
        value = row[name]
        if not isinstance(value, float):
            return {None: "", True: "yes", False: "no"}.get(value, value)
        size = abs(value)
        form = (
            ".0f"
            if size >= 100
            else ".1f"
            if size >= 10
            else ".3f"
            if size >= 1e-3 or not size
            else ".0e"
        )
        if name + "_low" not in row:
            return format(value, ".2f" if name.endswith("_probability") else form)
        reach = max(value - row[name + "_low"], row[name + "_high"] - value)
        return f"{value:{form}}{between}±{reach:{form}}"

    def header(name: str) -> str:
        words = name.removesuffix("_per_atom").replace("probability", "chance").split("_")
        return "\n".join([*words, lookup(name).unit])

    body = [
        [
            row["id"] + " !" * bool(row["warnings"]),
            row["formula"] or "(failed)",
            *(cell(row, n) for n in names),
        ]
        for row in rows
    ]
    return Table(["id", "formula", *map(header, names)], body, 2)
