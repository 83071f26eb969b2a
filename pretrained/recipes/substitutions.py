"""Model-labelled candidates in the structure types that the real candidates lack.

On such types two networks err differently, so their mean is better than either. A network that
is taught that mean gains some of this, and costs no more to run.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ase_cgcnn.crystal.crystal import Crystal
from ase_cgcnn.crystal.crystals import Crystals
from ase_cgcnn.graph.encode import encode_crystals
from ase_cgcnn.models.novelty import write_stoichiometries
from ase_cgcnn.models.predict import Predictor
from ase_cgcnn.models.registry import resolve
from ase_cgcnn.properties import FORMATION, VOLUME
from ase_cgcnn.searching.prototypes import shipped_library

_COMMON = 1000  # real candidates of one stoichiometry, which then needs no more
_MOST_SITES = 16  # of a parent; few candidates are larger
_COPIES = 6  # of each parent
_SEED = 0
_CHANCE_OF_REPLACING = 0.5  # for each element
# A candidate with a volume label does not make its stoichiometry count as known in the intervals.
_LABELS = (FORMATION, VOLUME)


def common_stoichiometries(candidates: Iterable[Crystals]) -> set[str]:
    counts: Counter[str] = Counter()
    for crystals in candidates:
        counts.update(write_stoichiometries(crystals.compositions()))
    return {name for name, count in counts.items() if count >= _COMMON}


def substituted(relaxed: Iterable[Crystals], common: set[str]) -> Iterator[Crystals]:
    """Small training crystals of other stoichiometries, with elements replaced by similar ones."""
    generator = np.random.default_rng(_SEED)
    for crystals in relaxed:
        copies: list[Crystal] = []
        stoichiometries = write_stoichiometries(crystals.compositions())
        for parent, stoichiometry in zip(crystals, stoichiometries, strict=True):
            if not isinstance(parent, Crystal) or parent.labels["split"] != "train":
                continue
            if len(parent.numbers) <= _MOST_SITES and stoichiometry not in common:
                tried = (_substitute(parent, number, generator) for number in range(_COPIES))
                copies += filter(None, tried)
        if copies:
            yield Crystals.of(copies)


def _substitute(parent: Crystal, number: int, generator: np.random.Generator) -> Crystal | None:
    """None if the draw changes nothing, or gives two roles the same element."""
    chemistry = shipped_library().chemistry
    old, roles, amounts = np.unique(parent.numbers, return_inverse=True, return_counts=True)
    chances = chemistry.substitution[old].cumsum(axis=1)
    similar = (chances > generator.random((len(old), 1)) * chances[:, -1:]).argmax(axis=1)
    is_replaced = (generator.random(len(old)) < _CHANCE_OF_REPLACING) & (similar > 0)
    new = np.where(is_replaced, similar, old)
    if (new == old).all() or len(set(new)) < len(new):
        return None
    growth = chemistry.log_volumes(new, amounts) - chemistry.log_volumes(old, amounts)
    factor = np.exp(growth / 3)
    return Crystal(
        parent.cell * factor, parent.positions * factor, new[roles], id=f"{parent.id}-like-{number}"
    )


def model_labelled(parts: Iterator[Crystals], teachers: Sequence[Path]) -> Iterator[Crystals]:
    """As training crystals, with the mean of the teachers' energies and volumes."""
    predictors = [Predictor(resolve(teacher), "cpu") for teacher in teachers]
    for crystals in parts:
        encoded = encode_crystals(crystals, predictors[0].model.graph)
        columns = [predictor.predict_encoded(encoded).columns for predictor in predictors]
        means = np.mean([[own[name] for name in _LABELS] for own in columns], axis=0).T
        labels = [dict(zip(_LABELS, row, strict=True), split="train") for row in means.tolist()]
        rows = np.flatnonzero(np.isfinite(means).all(axis=1))
        yield replace(crystals, labels=labels).take(rows)
