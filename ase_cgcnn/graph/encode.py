"""Any crystals, ordered or not, made ready for a network."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ase_cgcnn.crystal.crystal import Crystal, Failure
from ase_cgcnn.crystal.crystals import Crystals, starts, with_warnings
from ase_cgcnn.crystal.disorder import Orderings, order
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.graph.construct import ORIGINAL_PADDING, ORIGINAL_RADIUS, build_graphs
from ase_cgcnn.graph.graphs import Graphs
from ase_cgcnn.graph.settings import GraphSettings


class OrderedAtoms(NamedTuple):
    """The M atoms of all the orderings of one disordered crystal."""

    site: np.ndarray  # (M,) the site of the crystal that each is on
    graph_atom: np.ndarray  # (M,) its atom in the graphs, counted from the crystal's first


@dataclass
class EncodedCrystals:
    """C crystals with N sites, and their graphs. A row has an error or else some graphs."""

    crystals: Crystals  # with the errors and warnings that making the graphs gave
    graphs: Graphs  # row by row: one, or one for each ordering of a disordered crystal
    graph_count: np.ndarray  # (C,) int64
    graph_atom: np.ndarray  # (N,) each site's atom in `graphs`; only for ordered rows with a graph
    ordered_atoms: dict[int, OrderedAtoms]  # for the disordered rows

    @cached_property
    def rows(self) -> np.ndarray:
        """The indices of the crystals that have graphs."""
        return self.graph_count.nonzero()[0]

    def joint_graphs(self) -> Graphs:
        """One graph for each of `rows`, which holds all the orderings of a disordered crystal."""
        if not self.ordered_atoms:
            return self.graphs
        return self.graphs.grouped(self.graph_count[self.rows])

    def refusing(self, causes: Mapping[int, str]) -> "EncodedCrystals":
        """With an error for each of these rows, in place of its graphs."""
        if not causes:
            return self
        is_kept = np.ones(len(self.crystals), dtype=bool)
        is_kept[list(causes)] = False
        kept = replace(
            self,
            crystals=_with_errors(self.crystals, causes),
            graphs=self.graphs.take(is_kept.repeat(self.graph_count).nonzero()[0]),
            graph_count=np.where(is_kept, self.graph_count, 0),
        )
        atoms_removed = self._first_atoms() - kept._first_atoms()
        kept.graph_atom = self.graph_atom - atoms_removed.repeat(self.crystals.site_count)
        return kept

    def _first_atoms(self) -> np.ndarray:
        """(C,) where each row's atoms begin in `graphs`."""
        return np.concatenate([[0], self.graphs.atom_count.cumsum()])[starts(self.graph_count)]

    def crystal_means(self, of_atoms: np.ndarray) -> np.ndarray:
        """(C, F) from (A, F) values on the atoms of `graphs`. A row with an error gets NaN."""
        means = np.full((len(self.crystals), of_atoms.shape[1]), np.nan)
        if len(self.rows):
            graphs = self.joint_graphs()
            first_atom = starts(graphs.atom_count)
            sums = np.add.reduceat(of_atoms * graphs.multiplicity[:, None], first_atom)
            means[self.rows] = sums / np.add.reduceat(graphs.multiplicity, first_atom)[:, None]
        return means

    def site_means(self, of_atoms: np.ndarray) -> np.ndarray:
        """(N, F) from (A, F) values on the atoms of `graphs`.

        A disordered site gets the mean of the atoms that were put on it. A site with none, or of
        a row with an error, gets NaN.
        """
        crystals = self.crystals
        if not crystals.errors and not self.ordered_atoms:
            return of_atoms.take(self.graph_atom, axis=0)

        means = np.full((len(self.graph_atom), of_atoms.shape[1]), np.nan)
        has_one_graph = self.graph_count == 1
        has_one_graph[list(self.ordered_atoms)] = False
        is_ordered = has_one_graph.repeat(crystals.site_count)
        means[is_ordered] = of_atoms[self.graph_atom[is_ordered]]
        first_atom = self._first_atoms()
        for row in self.ordered_atoms.keys() - crystals.errors.keys():
            atoms = self.ordered_atoms[row]
            sums = np.zeros((crystals.site_count[row], of_atoms.shape[1]))
            np.add.at(sums, atoms.site, of_atoms[first_atom[row] + atoms.graph_atom])
            counts = np.bincount(atoms.site, minlength=len(sums))
            means[crystals.sites_of(row)] = sums / np.where(counts, counts, np.nan)[:, None]
        return means


def encode_crystals(crystals: Crystals, settings: GraphSettings) -> EncodedCrystals:
    """The graphs of a chunk. A crystal that can have none gets an error, and the rest go on.

    Args:
        crystals: One with shared or partly empty sites is replaced by several ordered supercells.
        settings: Which atoms are joined; those of the network that will take the graphs.
    """
    if crystals.occupancies:
        encoded = _encode_with_disorder(crystals, settings)
    else:
        encoded = _encode_ordered(crystals, settings)
    if settings.kind == "original":
        graphs = encoded.joint_graphs()
        row_of_edge = encoded.rows.repeat(graphs.edge_count)
        padded = np.unique(row_of_edge[graphs.distance >= ORIGINAL_PADDING]).tolist()
        text = f"too few neighbours within {ORIGINAL_RADIUS:g} Å: the result depends on atom order"
        warnings = with_warnings(encoded.crystals.warnings, [(row, text) for row in padded])
        encoded.crystals = replace(encoded.crystals, warnings=warnings)
    return encoded


def _encode_ordered(crystals: Crystals, settings: GraphSettings) -> EncodedCrystals:
    built = build_graphs(crystals, settings)
    if not built.errors and not crystals.errors:
        graph_count = np.ones(len(crystals), dtype=np.int64)
        return EncodedCrystals(crystals, built.graphs, graph_count, built.graph_atom, {})
    has_graph = crystals.site_count > 0
    has_graph[list(built.errors)] = False
    graph_atom = np.zeros(len(crystals.numbers), dtype=np.int64)
    graph_atom[has_graph.repeat(crystals.site_count)] = built.graph_atom
    crystals = _with_errors(crystals, built.errors)
    return EncodedCrystals(crystals, built.graphs, has_graph.astype(np.int64), graph_atom, {})


def _encode_with_disorder(crystals: Crystals, settings: GraphSettings) -> EncodedCrystals:
    """Each disordered crystal is replaced by its orderings, and all of those cells are encoded."""
    cells: list[Crystal] = []
    cell_count = np.zeros(len(crystals), dtype=np.int64)
    orderings: dict[int, Orderings] = {}
    causes: dict[int, str] = {}
    for row, crystal in enumerate(crystals):
        if isinstance(crystal, Failure):
            continue
        try:
            if crystal.occupancies:
                orderings[row] = order(crystal)
        except CGCNNError as error:
            causes[row] = str(error)
            continue
        own_cells = orderings[row].crystals if row in orderings else [crystal]
        cells += own_cells
        cell_count[row] = len(own_cells)

    ordered = Crystals.of(cells)
    built = build_graphs(ordered, settings)
    row_of_cell = np.arange(len(crystals)).repeat(cell_count)
    if built.errors:
        for cell, cause in built.errors.items():
            causes.setdefault(int(row_of_cell[cell]), cause)
        cell_count[list(causes)] = 0
        ordered = ordered.take(cell_count[row_of_cell].nonzero()[0])
        built = build_graphs(ordered, settings)

    graph_atom = np.zeros(len(crystals.numbers), dtype=np.int64)
    ordered_atoms = {}
    first_cell = starts(cell_count)
    first_atom = starts(built.graphs.atom_count)
    for row in cell_count.nonzero()[0].tolist():
        first = first_cell[row]
        last = first + cell_count[row] - 1
        sites = slice(ordered.sites_of(first).start, ordered.sites_of(last).stop)
        if row in orderings:
            atoms = built.graph_atom[sites] - first_atom[first]
            ordered_atoms[row] = OrderedAtoms(np.concatenate(orderings[row].sites), atoms)
        else:
            graph_atom[crystals.sites_of(row)] = built.graph_atom[sites]
    notes = [(row, orderings[row].note) for row in ordered_atoms]
    crystals = _with_errors(crystals, causes)
    crystals = replace(crystals, warnings=with_warnings(crystals.warnings, notes))
    return EncodedCrystals(crystals, built.graphs, cell_count, graph_atom, ordered_atoms)


def _with_errors(crystals: Crystals, causes: Mapping[int, str]) -> Crystals:
    if not causes:
        return crystals
    errors = {row: crystals.error_at(row, cause) for row, cause in causes.items()}
    return replace(crystals, errors=errors | crystals.errors)
