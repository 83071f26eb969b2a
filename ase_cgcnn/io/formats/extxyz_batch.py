"""Many ordinary extended XYZ frames at once: what `extxyz.parse` gives, several times sooner.

The numbers of all frames are converted and checked together, and the labels key by key. A frame
that is unusual in any way, or wrong, is left for `extxyz.parse`.
"""

import re
import sys
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import repeat
from typing import Any

import numpy as np

from ase_cgcnn.crystal.checks import surely_valid_cells
from ase_cgcnn.crystal.crystal import Crystal
from ase_cgcnn.crystal.crystals import Crystals, starts
from ase_cgcnn.crystal.elements import NUMBERS
from ase_cgcnn.crystal.labels import ID_KEYS, describe, is_missing, is_plain_key
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.io.formats.extxyz_header import PAIR, is_respelled, read_layout, unquoted, value_of
from ase_cgcnn.io.formats.fields import real
from ase_cgcnn.runtime.limits import MAX_LENGTH

# As ASE writes it: the lattice, the columns, the labels, and last the periodicity if at all.
_COMMENT = re.compile(r'Lattice="([^"]*+)" Properties=(\S++)(.*+)')
_SIMPLE_LABELS = re.compile(r"(?: [\w-]+=[\w.+-]+)*", re.ASCII)
_DECIMALS = re.compile(r"(?:-?[0-9]{1,99}\.[0-9]+(?:e[-+][0-9][0-9])?\n)*")  # finite, one a line
_STRUCTURE_KEYS = frozenset(("lattice", "properties", "pbc", "occupancy"))
_WORDS_READ = 4  # of an atom's line: its symbol and its position


@dataclass
class _Frames:
    """The frames that look ordinary, taken apart into words."""

    indices: list[int] = field(default_factory=list)
    counts: list[int] = field(default_factory=list)
    cell_words: list[str] = field(default_factory=list)
    atom_words: list[str] = field(default_factory=list)
    left_out: dict[int, list[str]] = field(default_factory=dict)
    # By the keys on a comment line: for each frame that has them, its row and then its values.
    labels: dict[tuple[str, ...], list[list[Any]]] = field(
        default_factory=lambda: defaultdict(list)
    )


def parse(frames: Sequence[str]) -> tuple[np.ndarray, Crystals]:
    """The indices of the ordinary frames, and their crystals. Ids may be empty; sources are."""
    parts = _take_apart(frames)
    count = len(parts.indices)
    if not count:
        return np.empty(0, dtype=np.int64), Crystals.of([])
    symbols = parts.atom_words[::_WORDS_READ]
    del parts.atom_words[::_WORDS_READ]
    crystals = Crystals(
        cells=_reals_or_nan(parts.cell_words).reshape(-1, 3, 3),
        site_count=np.array(parts.counts, dtype=np.int64),
        positions=_reals_or_nan(parts.atom_words).reshape(-1, 3),
        numbers=np.fromiter(map(NUMBERS.get, symbols, repeat(0)), np.int64, len(symbols)),
        ids=[""] * count,
        sources=[""] * count,
        labels=[{} for _ in range(count)],
        left_out=parts.left_out,
    )
    valid_sites = (crystals.numbers > 0) & (np.abs(crystals.positions) <= MAX_LENGTH).all(axis=1)
    valid = np.logical_and.reduceat(valid_sites, starts(crystals.site_count))
    valid &= surely_valid_cells(crystals.cells)
    for keys, table in parts.labels.items():
        table = [values for values in table if valid[values[0]]]
        try:
            _add_labels(crystals, keys, table)
        except CGCNNError:
            valid[[values[0] for values in table]] = False
    indices = np.array(parts.indices)
    if valid.all():
        return indices, crystals
    return indices[valid], crystals.take(np.flatnonzero(valid))


def _take_apart(frames: Sequence[str]) -> _Frames:
    parts = _Frames()
    for index, frame in enumerate(frames):
        comment, _, body = frame.partition("\n")
        match = _COMMENT.fullmatch(comment) if frame.isascii() else None
        if match is None:
            continue
        lattice, properties, labels = match.groups()
        width, unread = _plain_layout(properties)
        cell_words = lattice.split()
        words = body.split()
        count = body.count("\n")
        keys, values = _keys_and_values(labels.rstrip().removesuffix(' pbc="T T T"'))
        if not (len(cell_words) == 9 and 0 < len(words) == count * width and _are_labels(keys)):
            continue
        row = len(parts.indices)
        if unread:
            parts.left_out[row] = list(unread)
            firsts = range(0, len(words), width)
            words = [word for first in firsts for word in words[first : first + _WORDS_READ]]
        parts.indices.append(index)
        parts.counts.append(count)
        parts.cell_words += cell_words
        parts.atom_words += words
        parts.labels[keys].append([row, *values])
    return parts


@lru_cache(maxsize=64)
def _plain_layout(properties: str) -> tuple[int, tuple[str, ...]]:
    """The words on an atom's line, or 0 if more than the first four are read; and the others."""
    try:
        layout = read_layout(properties)
    except CGCNNError:
        return 0, ()
    return (layout.width if layout.is_plain else 0), layout.unread


def _keys_and_values(labels: str) -> tuple[tuple[str, ...], list[str]]:
    if _SIMPLE_LABELS.fullmatch(labels):
        words = labels.replace("=", " ").split()
        return tuple(words[::2]), words[1::2]
    pairs = [(key, value) for key, value in PAIR.findall(labels) if value]
    return tuple(unquoted(key) for key, _ in pairs), [unquoted(value) for _, value in pairs]


@lru_cache(maxsize=256)
def _are_labels(keys: tuple[str, ...]) -> bool:
    return len(set(keys)) == len(keys) and _STRUCTURE_KEYS.isdisjoint(map(str.lower, keys))


def _reals_or_nan(words: list[str]) -> np.ndarray:
    try:
        return np.fromiter(map(float, words), np.float64, len(words))
    except ValueError:
        return np.array([real(word) for word in words], dtype=np.float64)  # None becomes NaN


def _add_labels(crystals: Crystals, keys: tuple[str, ...], table: list[list[Any]]) -> None:
    """For frames that have the same keys."""
    if not table or not keys:
        return
    rows, *texts = zip(*table, strict=True)
    columns = []
    are_final = all(key == "id" or is_plain_key(key) for key in keys)
    for key, column in zip(keys, texts, strict=True):
        if key not in ID_KEYS and _DECIMALS.fullmatch("\n".join(column) + "\n"):
            columns.append(list(map(float, column)))
        else:
            values = {text: value_of(key, text) for text in set(column)}
            are_final = are_final and all(map(_is_final, values.values()))
            columns.append(list(map(values.__getitem__, column)))
        for row, text, value in zip(rows, column, columns[-1], strict=True):
            if is_respelled(key, text, value):
                crystals.written.setdefault(row, {})[key] = text
    for row, values_of_row in zip(rows, zip(*columns, strict=True), strict=True):
        info = dict(zip(keys, values_of_row, strict=True))
        if are_final:
            crystals.ids[row] = str(info.pop("id", ""))
            crystals.labels[row] = info
        else:
            _describe(crystals, row, info)


def _is_final(value: Any) -> bool:
    """Whether `describe` would keep it as it is."""
    if isinstance(value, str):
        return not is_missing(value)
    return isinstance(value, int | float) and abs(value) <= sys.float_info.max


def _describe(crystals: Crystals, row: int, info: dict[str, Any]) -> None:
    sites = crystals.sites_of(row)
    crystal = Crystal(crystals.cells[row], crystals.positions[sites], crystals.numbers[sites])
    describe(crystal, info, crystals.left_out.get(row, ()))
    crystals.ids[row] = crystal.id
    crystals.labels[row] = crystal.labels
    if crystal.warnings:
        crystals.warnings[row] = crystal.warnings
    if crystal.left_out:
        crystals.left_out[row] = crystal.left_out
