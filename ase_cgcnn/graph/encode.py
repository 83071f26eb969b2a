"""Any crystal, ordered or not, made ready for a network."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ase_cgcnn.crystal.crystal import Crystal, Failure
from ase_cgcnn.crystal.disorder import order
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.graph.construct import ORIGINAL_PADDING, construct
from ase_cgcnn.graph.graphs import Graphs, starts
from ase_cgcnn.graph.settings import GraphSettings
from ase_cgcnn.io.reading import Chunk, read_chunk


@dataclass(slots=True)
class Encoded:
    crystal: Crystal
    graphs: Graphs  # one, or one for each ordering of a disordered crystal
    graph_atom: np.ndarray  # for each real atom of those cells, its atom in `graphs`
    site: np.ndarray | None  # and its site in `crystal`, where that is not its own index
    warnings: list[str]


def encode(crystal: Crystal, settings: GraphSettings) -> Encoded:
    if crystal.occupancies is None:
        encoded = Encoded(crystal, *construct(crystal, settings), None, list(crystal.warnings))
    else:
        orderings = order(crystal)
        parts = [construct(ordered, settings) for ordered in orderings.crystals]
        graphs = Graphs.join([graph for graph, _ in parts])
        atoms = [a + first for (_, a), first in zip(parts, starts(graphs.atom_count), strict=True)]
        sites, warnings = np.concatenate(orderings.sites), [*crystal.warnings, orderings.note]
        encoded = Encoded(crystal, graphs, np.concatenate(atoms), sites, warnings)
    if settings.kind == "original" and encoded.graphs.distance.max() >= ORIGINAL_PADDING:
        encoded.warnings.append("too few neighbours within 8 Å: the result depends on atom order")
    return encoded


def try_encode(item: Crystal | Failure, settings: GraphSettings) -> Encoded | Failure:
    if isinstance(item, Failure):
        return item
    try:
        return encode(item, settings)
    except CGCNNError as error:
        return Failure.of(item.id, item.source, error)


def encode_all(
    items: Sequence[Crystal | Failure], settings: GraphSettings
) -> list[Encoded | Failure]:
    return [try_encode(item, settings) for item in items]


def encode_chunk(chunk: Chunk, settings: GraphSettings) -> tuple[list[Encoded | Failure], int]:
    """A worker's task. Also gives the number of files that were skipped."""
    read = read_chunk(chunk)
    return encode_all(read.results, settings), read.skipped
