"""Extended XYZ that `ase.io.read` gives back unchanged, which ASE's own writer cannot promise."""

import json
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from ase_cgcnn.crystal.convert import occupancy_table
from ase_cgcnn.crystal.crystal import Crystal
from ase_cgcnn.crystal.elements import SYMBOLS

# Text that a reader would turn into numbers or truth values, or that would break the line.
_MISREAD = re.compile(
    r"(?i)(?:[\s,]|[-+.\d_e]|inf(?:inity)?|nan|true|false|[tf])*+\Z"
    r"|_JSON |.*[\x00-\x1f\x85\u2028\u2029]"
)


def frame_text(crystal: Crystal, info: Mapping[str, Any], arrays: Mapping[str, Any]) -> str:
    """`arrays` are columns of real numbers."""
    columns = [[SYMBOLS[number].ljust(2) for number in crystal.numbers]]
    properties = "species:S:1:pos:R:3" + "".join(f":{name}:R:1" for name in arrays)
    values = np.column_stack([crystal.positions, *arrays.values()])
    columns += [[f"{value:14.8f}" for value in column] for column in values.T.tolist()]
    if crystal.occupancies is not None:
        table, kinds = occupancy_table(crystal.occupancies)
        info = {**info, "occupancy": table}
        columns.append(list(map(str, kinds)))
        properties += ":spacegroup_kinds:I:1"
    lattice = " ".join(map(repr, crystal.cell.ravel().tolist()))
    pairs = " ".join(f"{_quoted(key)}={_value(value)}" for key, value in info.items())
    lines = [str(len(values)), f'Lattice="{lattice}" Properties={properties} {pairs} pbc="T T T"']
    return "\n".join([*lines, *map(" ".join, zip(*columns, strict=True)), ""])


def _value(value: Any) -> str:
    if isinstance(value, bool):
        return "T" if value else "F"
    if isinstance(value, int | float):
        return str(value)
    if isinstance(value, str) and not _MISREAD.match(value):
        return _quoted(value)
    return _quoted("_JSON " + json.dumps(value))


def _quoted(text: str) -> str:
    if re.fullmatch(r"[\w./@+-]+", text):
        return text
    return '"' + text.replace("\\", "\\\\").replace('"', '\\"') + '"'
