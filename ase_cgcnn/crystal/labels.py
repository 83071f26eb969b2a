"""Labels as files and tables spell them."""

import math
from collections.abc import Collection, Iterable, Mapping
from typing import Any, Literal

import numpy as np

from ase_cgcnn.crystal.crystal import Crystal, Label
from ase_cgcnn.crystal.formula import formula_mismatch

LabelKind = Literal["number", "boolean", "text"]

PREDICTED_BY = "predicted_by"  # on every written prediction; its value names the model

_MISSING = frozenset(
    ("", "n/a", "nan", "null", "-", "--", "—", "?", "#n/a", "#value!", "#div/0!", "#ref!", "#num!")
)
_ID_KEYS = ("id", "crystal_id", "material_id")
_FORMULA_KEYS = ("formula", "formula_pretty", "pretty_formula")
# ASE's own bookkeeping, which says nothing about a crystal's properties.
_NOT_LABELS = frozenset(("unit_cell", "spacegroup", "occupancy", "pbc"))


def is_missing(text: str) -> bool:
    """`Na` is sodium and `none` can be a class, so only `NA` and `None` count here."""
    return text in ("NA", "None") or text.lower() in _MISSING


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
    """Give the crystal the id and the scalar labels in `info`, and check any formula there."""
    labels: dict[str, Label] = {}
    for key, value in info.items():
        if isinstance(value, np.generic) or (isinstance(value, np.ndarray) and value.ndim == 0):
            value = value.item()
        if isinstance(value, float):
            usable = math.isfinite(value)
        else:
            usable = isinstance(value, int) or (isinstance(value, str) and not is_missing(value))
        if usable and key not in _NOT_LABELS:
            labels[str(key)] = value
    id_key = next((key for key in _ID_KEYS if key in labels), None)
    if id_key:
        crystal.id = str(labels.pop(id_key))
    for key in _FORMULA_KEYS:
        if key in labels and (warning := formula_mismatch(crystal, str(labels[key]))):
            crystal.warnings.append(warning)
            break
    crystal.labels = labels
    return crystal
