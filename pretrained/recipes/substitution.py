"""Candidates as other people make them: any known or generated cell, with other elements on it.

The prototypes of `search` are the common, symmetric ones. These cells have every stoichiometry,
mixed sites and vacancies, like those of generative models.
"""

import warnings
from collections import Counter
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from labelling import ELEMENTS, in_parallel
from sources import crystals_in, held_out_formulas, outside_files, part_of_system, symbols_of

from ase_cgcnn import predict
from ase_cgcnn.crystal.crystal import Crystal
from ase_cgcnn.crystal.elements import NUMBERS
from ase_cgcnn.crystal.formula import write_formula
from ase_cgcnn.searching.prototypes import shipped_library

_MOST_SITES = 28
_CHEAP_SITES = 8  # a larger template is drawn less often, since it costs more to label
_MOST_SITES_TO_MIX = 14  # a mixed site or a vacancy takes the symmetry that makes labels cheap
_REPLACED = 0.6  # the chance of each element
_MIXED = 0.3  # the chance that one element shares its sites with another
_VACANCY = 0.08
_AT_ONCE = 500  # candidates that a worker chooses


def substituted_candidates(
    data: Path, model: Path, count: int, rivals: int, seed: int
) -> Iterator[Crystal]:
    """Up to `count`, none of a test system or with a held-out formula.

    Of every so many `rivals`, the one that the model puts nearest the hull is taken.
    """
    templates = _templates(data)
    generator = np.random.default_rng(seed)
    drawn = generator.choice(len(templates), count * rivals, p=_chances(templates))
    made = (substituted(templates[index], generator) for index in drawn)
    held_out = held_out_formulas(data)
    allowed = [
        crystal
        for crystal in made
        if write_formula(crystal.composition()) not in held_out
        and part_of_system(symbols_of(crystal)) != "test"
    ]
    size = _AT_ONCE * rivals
    parts = (allowed[first : first + size] for first in range(0, len(allowed), size))
    for chosen in in_parallel(partial(_most_hopeful, model=model, rivals=rivals), parts):
        yield from chosen


def substituted(template: Crystal, generator: np.random.Generator) -> Crystal:
    """With likely stand-ins for some of its elements, and the usual change of volume."""
    numbers = template.numbers.copy()
    for number in template.composition():
        if generator.random() < _REPLACED:
            numbers[template.numbers == number] = _stand_in(number, generator)
    is_kept = np.ones(len(numbers), bool)
    if 2 < len(numbers) <= _MOST_SITES_TO_MIX:
        if generator.random() < _MIXED:
            number = generator.choice(numbers)
            sites = generator.permutation(np.flatnonzero(numbers == number))
            numbers[sites[: generator.integers(len(sites)) // 2 + 1]] = _stand_in(number, generator)
        if generator.random() < _VACANCY:
            is_kept[generator.integers(len(numbers))] = False
    factor = np.exp((_log_volume(numbers) - _log_volume(template.numbers)) / 3)
    return Crystal(template.cell * factor, template.positions[is_kept] * factor, numbers[is_kept])


def _stand_in(number: int, generator: np.random.Generator) -> int:
    others = [NUMBERS[symbol] for symbol in ELEMENTS if NUMBERS[symbol] != number]
    weights = shipped_library().chemistry.substitution[number, others].astype(float)
    return int(generator.choice(others, p=weights / weights.sum()))


def _log_volume(numbers: np.ndarray) -> float:
    return float(shipped_library().chemistry.log_volumes(*np.unique(numbers, return_counts=True)))


def _templates(data: Path) -> list[Crystal]:
    """Training crystals and the pool's cells, as far as someone has relaxed them."""
    return [
        crystal
        for path in (data / "mp", data / "pool", *outside_files(data))
        for crystal in crystals_in(path)
        if crystal.labels["split"] == "train"
        and crystal.labels.get("geometry") not in ("generated", "unrelaxed")
        and len(crystal.numbers) <= _MOST_SITES
        and symbols_of(crystal) <= set(ELEMENTS)
    ]


def _chances(templates: list[Crystal]) -> np.ndarray:
    """A common stoichiometry is drawn more often than a rare one, but far less than its share."""
    kinds = [tuple(sorted(crystal.composition().values())) for crystal in templates]
    counts = Counter(kinds)
    sites = np.array([sum(kind) for kind in kinds])
    weights = np.minimum(1, _CHEAP_SITES / sites) ** 2 / np.sqrt([counts[kind] for kind in kinds])
    return weights / weights.sum()


def _most_hopeful(crystals: list[Crystal], model: Path, rivals: int) -> list[Crystal]:
    with warnings.catch_warnings(action="ignore"):  # of columns that are not used here
        rows = predict(crystals, model, hull="builtin", on_error="report")
    heights = np.array([row["energy_above_hull"] for row in rows], float)
    groups = np.array_split(np.flatnonzero(np.isfinite(heights)), max(len(rows) // rivals, 1))
    return [crystals[group[heights[group].argmin()]] for group in groups if len(group)]
