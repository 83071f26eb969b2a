"""Labels: the named values that come with a crystal, as files and tables spell them."""

import math
import re
import sys
from collections.abc import Collection, Iterable, Mapping
from typing import Any, Literal

import numpy as np

from ase_cgcnn.crystal.crystal import Crystal, Label
from ase_cgcnn.crystal.formula import formula_mismatch

LabelKind = Literal["number", "boolean", "text"]

PREDICTED_BY = "predicted_by"  # on every written prediction; its value names the model
ID_KEYS = ("id", "crystal_id", "material_id")
MAX_COMPONENTS = 256  # of a vector: enough for any tensor, or a coarse spectrum

_MISSING = frozenset(
    ("", "n/a", "nan", "null", "-", "--", "—", "?", "#n/a", "#value!", "#div/0!", "#ref!", "#num!")
)
_FORMULA_KEYS = ("formula", "formula_pretty", "pretty_formula")
# ASE's own bookkeeping, which says nothing about a crystal's properties.
_NOT_LABELS = frozenset(("unit_cell", "spacegroup", "occupancy", "pbc"))
# These have a row for each atom even in a cell of three, where they look like a vector or tensor.
_PER_ATOM = re.compile(
    r"(?i)(.*_)?(forces?|magmoms|magnetic_moments|charges|energies|stresses|momenta|velocities)"
)
_DEEPEST_TENSOR = 4  # indices, as the elastic tensor has


class Numeral(str):
    """A number in the spelling that it came in, such as `1.10`. It is written without quotes."""


def is_missing(text: str) -> bool:
    """`Na` is sodium and `none` can be a class, so letter case counts in those words."""
    return text in ("NA", "na", "None") or text.lower() in _MISSING


def is_plain_key(key: str) -> bool:
    """Whether `describe` does nothing with a single value of this name but keep it as a label."""
    return key not in ID_KEYS and key not in _FORMULA_KEYS and key not in _NOT_LABELS


def kind_of(value: Label) -> LabelKind:
    if isinstance(value, bool):
        return "boolean"
    return "text" if isinstance(value, str) else "number"


def widest(kinds: Collection[LabelKind]) -> LabelKind:
    """The kind that can hold values of all these kinds."""
    if "text" in kinds:
        return "text"
    return "number" if "number" in kinds else "boolean"


def describe(crystal: Crystal, info: Mapping[Any, Any], per_atom: Iterable[str] = ()) -> Crystal:
    """Give the crystal the id and the labels in `info`, and check any formula there.

    A vector `v` becomes the labels `v_0`, `v_1`, ... What can be no label is named in
    `crystal.left_out`, as are the arrays that the reader names in `per_atom`.
    """
    labels: dict[str, Label] = {}
    crystal.left_out.extend(per_atom)
    for key, value in info.items():
        if key in _NOT_LABELS:
            continue
        if isinstance(value, np.generic) or (isinstance(value, np.ndarray) and value.ndim == 0):
            value = value.item()
        if isinstance(value, float | int | str):
            if _is_given(value):
                labels[str(key)] = value
        elif not _is_empty(value):
            parts = _vector_labels(str(key), value, len(crystal.numbers))
            if parts is None:
                crystal.left_out.append(str(key))
            else:
                labels |= {name: part for name, part in parts.items() if name not in info}

    id_key = next((key for key in ID_KEYS if key in labels), None)
    if id_key:
        crystal.id = str(labels.pop(id_key))
    for key in _FORMULA_KEYS:
        if key in labels and (warning := formula_mismatch(crystal, str(labels[key]))):
            if warning not in crystal.warnings:
                crystal.warnings.append(warning)
            break
    crystal.labels = crystal.labels | labels
    return crystal


def as_tensor(value: object) -> np.ndarray | None:
    """A list, nested or not, as an array of floats. None if it is anything else, or too long."""
    if isinstance(value, Mapping):  # as monty writes an array in JSON
        value = value.get("data") if value.get("@class") == "array" else None
    if not isinstance(value, list | tuple | np.ndarray) or len(value) > MAX_COMPONENTS:
        return None
    try:
        entries = np.array(value, dtype=object)
        if entries.size > MAX_COMPONENTS or entries.ndim > _DEEPEST_TENSOR:
            return None
        if any(isinstance(entry, str | bytes | complex) for entry in entries.ravel()):
            return None
        return entries.astype(np.float64)
    except (TypeError, ValueError, OverflowError):  # ragged, or not numbers
        return None


def components(name: str, tensor: np.ndarray) -> dict[str, Label]:
    """A label for each finite entry: `name_2` of a vector, `name_0_1` of a matrix."""
    return {
        "_".join([name, *map(str, index)]): float(entry)
        for index, entry in np.ndenumerate(tensor)
        if math.isfinite(entry)
    }


def _is_given(value: float | int | str) -> bool:
    if isinstance(value, str):
        return not is_missing(value)
    return math.isfinite(value) if isinstance(value, float) else abs(value) <= sys.float_info.max


def _is_empty(value: object) -> bool:
    if isinstance(value, np.ndarray):
        return value.size == 0
    return value is None or (isinstance(value, list | tuple | dict) and not value)


def _vector_labels(name: str, value: object, atoms: int) -> dict[str, Label] | None:
    tensor = as_tensor(value)
    if tensor is None:
        return None
    is_vector_on_each_atom = tensor.shape == (atoms, 3) and atoms != 3
    if is_vector_on_each_atom or (len(tensor) == atoms and _PER_ATOM.fullmatch(name)):
        return None
    return components(name, tensor)
