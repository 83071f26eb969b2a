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

# The rest keep their true size, so that the model can still use it where it is right.
_SCALED_FRACTION = 0.6
# A rattled crystal has no equal atoms to merge, so one with more sites is drawn that much less.
_CHEAP_SITES = 12
# Of the distorted copies, these are only strained; relaxing often changes nothing but the cell.
_UNRATTLED_FRACTION = 0.2


@dataclass(frozen=True)
class Augmentation:
    """How training crystals are changed, anew in each epoch. The default changes nothing."""

    scale: Annotated[float, Within(0, 0.2)] = 0.0  # the largest change of all lengths, a fraction
    distorted: Annotated[float, Within(0, 1)] = 0.0  # the fraction that is strained and rattled
    strain: Annotated[float, Within(0, 0.2)] = 0.05  # the largest spread of their strains
    rattle: Annotated[float, Within(0, 0.5)] = 0.14  # the largest spread of their moves, Å

    @property
    def is_on(self) -> bool:
        return bool(self.scale or self.distorted)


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
    """One copy of each graph. `crystals_at` gives the structures at some sorted rows."""
    copies = Copies(graphs, np.arange(len(graphs)))
    if augmentation.distorted:
        chances = augmentation.distorted * np.minimum(1, _CHEAP_SITES / graphs.site_count())
        chosen = np.flatnonzero(generator.random(len(graphs)) < chances)
        changed = graphs_of(distorted(crystals_at(chosen), augmentation, generator), settings)
        copies = _with_replacements(copies, Copies(changed.graphs, chosen[changed.rows]))
    if augmentation.scale:
        is_scaled = generator.random(len(graphs)) < _SCALED_FRACTION
        change = generator.uniform(-augmentation.scale, augmentation.scale, len(graphs))
        factors = np.where(is_scaled, np.exp(change), 1.0)
        copies = Copies(scaled(copies.graphs, factors), copies.rows)
    return copies


def _with_replacements(copies: Copies, replacements: Copies) -> Copies:
    kept = np.flatnonzero(~np.isin(copies.rows, replacements.rows))
    return Copies(
        Graphs.join([copies.graphs.take(kept), replacements.graphs]),
        np.concatenate([copies.rows[kept], replacements.rows]),
    )


def scaled(graphs: Graphs, factors: np.ndarray) -> Graphs:
    """With each crystal's lengths times its factor. Angles stay, and so do merged atoms."""
    factors = factors.astype(np.float32)
    return replace(
        graphs,
        distance=graphs.distance * factors.repeat(graphs.edge_count),
        volume=graphs.volume * factors**3,
        vacuum=graphs.vacuum * factors,
    )


def distorted(
    crystals: Crystals, augmentation: Augmentation, generator: np.random.Generator
) -> Crystals:
    """Each strained and rattled, by spreads drawn evenly from zero to the largest."""
    count = len(crystals)
    strain_spread = generator.uniform(0, augmentation.strain, (count, 1, 1))
    noise = generator.normal(size=(count, 3, 3))
    deformation = np.eye(3) + strain_spread * (noise + noise.mT) / 2

    rattle_spread = generator.uniform(0, augmentation.rattle, count)
    rattle_spread[generator.random(count) < _UNRATTLED_FRACTION] = 0
    row_of_site = np.arange(count).repeat(crystals.site_count)
    moves = rattle_spread[row_of_site, None] * generator.normal(size=crystals.positions.shape)
    positions = np.einsum("ni,nij->nj", crystals.positions + moves, deformation[row_of_site])
    return replace(crystals, cells=crystals.cells @ deformation, positions=positions)


def graphs_of(crystals: Crystals, settings: GraphSettings) -> Copies:
    """Of those that are ordered and whose atoms did not collide."""
    ordered = np.setdiff1d(np.arange(len(crystals)), list(crystals.occupancies))
    built = build_graphs(crystals.take(ordered), settings)
    return Copies(built.graphs, np.delete(ordered, list(built.errors)))
