"""Unrelaxed copies of training crystals, which keep the labels of the relaxed ones.

A model that is trained on them gives the properties of the crystal that its input relaxes to.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Annotated, NamedTuple

import numpy as np

from ase_cgcnn.crystal.crystals import Crystals
from ase_cgcnn.graph.construct import build_graphs
from ase_cgcnn.graph.graphs import Graphs
from ase_cgcnn.graph.settings import GraphSettings
from ase_cgcnn.runtime.schema import Within
from ase_cgcnn.training.distortions import rattled, shifted

# The rest keep their true size, so that the model can still use it where it is right.
_SCALED_FRACTION = 0.6
_DISTORTED_AT_ONCE = 2000  # crystals; bounds the memory of their neighbour lists


@dataclass(frozen=True)
class Augmentation:
    """How training crystals are changed, anew in each epoch. The default changes nothing."""

    scale: Annotated[float, Within(0, 0.2)] = 0.0  # the largest change of all lengths, a fraction
    shifted: Annotated[float, Within(0, 0.5)] = 0.0  # the fraction distorted within its symmetry
    rattled: Annotated[float, Within(0, 0.5)] = 0.0  # the fraction strained and rattled
    strain: Annotated[float, Within(0, 0.2)] = 0.05  # the largest spread of those strains
    rattle: Annotated[float, Within(0, 0.5)] = 0.14  # the largest spread of those moves, in Å

    @property
    def is_on(self) -> bool:
        return bool(self.scale or self.shifted or self.rattled)


class Copies(NamedTuple):
    graphs: Graphs
    rows: np.ndarray  # (len(graphs),) the crystal that each is a copy of


def augmented(
    graphs: Graphs,
    crystals_at: Callable[[np.ndarray], Crystals],
    augmentation: Augmentation,
    settings: GraphSettings,
    generator: np.random.Generator,
) -> Copies:
    """One copy of each graph, in some order. `crystals_at` gives the structures at some rows."""
    # Rattling parts atoms that were merged, so the more that would cost, the less it is done.
    rattle_chances = augmentation.rattled * np.sqrt(graphs.atom_count / graphs.site_count())
    draws = generator.random(len(graphs))
    to_rattle = np.flatnonzero(draws < rattle_chances)
    to_shift = np.flatnonzero(draws > 1 - augmentation.shifted)

    parts = []
    for rows in _groups(to_rattle):
        crystals = rattled(crystals_at(rows), augmentation.strain, augmentation.rattle, generator)
        parts.append(copies_of(crystals, rows, settings))
    for rows in _groups(to_shift):
        parts.append(copies_of(shifted(crystals_at(rows), generator), rows, settings))
    is_kept = np.ones(len(graphs), dtype=bool)
    for part in parts:
        is_kept[part.rows] = False
    kept = np.flatnonzero(is_kept)
    parts.insert(0, Copies(graphs.take(kept), kept))
    copies = Graphs.join([part.graphs for part in parts])
    origins = np.concatenate([part.rows for part in parts])

    is_scaled = generator.random(len(graphs)) < _SCALED_FRACTION
    change = generator.uniform(-augmentation.scale, augmentation.scale, len(graphs))
    return Copies(scaled(copies, np.where(is_scaled, np.exp(change), 1.0)), origins)


def _groups(rows: np.ndarray) -> list[np.ndarray]:
    firsts = range(0, len(rows), _DISTORTED_AT_ONCE)
    return [rows[first : first + _DISTORTED_AT_ONCE] for first in firsts]


def copies_of(crystals: Crystals, rows: np.ndarray, settings: GraphSettings) -> Copies:
    """The graphs of those distorted crystals that are ordered, and whose atoms did not collide."""
    ordered = np.delete(np.arange(len(crystals)), list(crystals.occupancies))
    built = build_graphs(crystals.take(ordered), settings)
    return Copies(built.graphs, np.delete(rows[ordered], list(built.errors)))


def scaled(graphs: Graphs, factors: np.ndarray) -> Graphs:
    """With each crystal's lengths times its factor. Angles stay, and so do merged atoms."""
    factors = factors.astype(np.float32)
    return replace(
        graphs,
        distance=graphs.distance * factors.repeat(graphs.edge_count),
        volume=graphs.volume * factors**3,
        vacuum=graphs.vacuum * factors,
    )
