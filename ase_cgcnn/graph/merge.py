"""Keeping one of each set of atoms that no convolution can tell apart."""

from dataclasses import dataclass

import numpy as np

from ase_cgcnn.runtime.compiled import compiled

# Distances (Å) or shapes this close count as equal. Merged values are means, so the error that
# this causes is of second order.
TOLERANCE = 2e-4
# Refinement moves one bond a round. A cell that needs more rounds has little to merge.
_MOST_ROUNDS = 40


@dataclass(slots=True)
class Edges:
    degree: np.ndarray  # (n,) int32
    index: np.ndarray  # (e,) int32
    distance: np.ndarray  # (e,) float64
    weight: np.ndarray  # (e,) float64


def merge(
    numbers: np.ndarray, shape: np.ndarray, edges: Edges
) -> tuple[np.ndarray, np.ndarray, np.ndarray, Edges]:
    """Each atom's class, numbered by first appearance, and the classes' sizes, shapes and edges.

    Two atoms share a class when they have the same element and shape, and the same multiset of
    (distance, neighbour's class).
    """
    atoms, size = len(numbers), len(edges.index)
    shell = _groups(edges.distance)
    colour = _groups(shape.dot(_MIX[: shape.shape[1]])) * 128 + numbers
    table = np.empty(1 << (2 * atoms).bit_length(), dtype=np.int64)
    classes = _refine(edges.degree, edges.index, shell, colour, np.empty(atoms, np.int64), table)

    out = Edges(
        np.zeros(classes, np.int32), np.empty(size, np.int32), np.zeros(size), np.zeros(size)
    )
    scratch = np.zeros((2, size + 1), dtype=np.int64)
    begin = np.empty(classes, dtype=np.int64)
    copies = np.bincount(colour).astype(np.int32)
    mean_shape = np.zeros((classes, shape.shape[1]))
    kept = _collapse(
        *(edges.degree, edges.index, edges.distance, edges.weight, shape, shell, colour, copies),
        *(begin, scratch, out.degree, out.index, out.distance, out.weight, mean_shape),
    )
    distance = out.distance[:kept] / scratch[1, :kept]
    out = Edges(out.degree, out.index[:kept].copy(), distance, out.weight[:kept])
    return colour, copies, mean_shape, out


# Any fixed direction will do to fold a shape into one number.
_MIX = np.cos(np.arange(1.0, 65.0) ** 2) / 2


def _groups(values: np.ndarray) -> np.ndarray:
    group = np.empty(len(values), dtype=np.int64)
    _number_groups(values, values.argsort(), group)
    return group


@compiled
def _number_groups(values: np.ndarray, order: np.ndarray, group: np.ndarray) -> None:
    # Measured from a group's first value: in a large rattled cell, small steps never end.
    number, opened = 0, -np.inf
    for place in range(order.shape[0]):
        item = order[place]
        if values[item] - opened > TOLERANCE:
            number += 1
            opened = values[item]
        group[item] = number


@compiled
def _refine(
    degree: np.ndarray,
    index: np.ndarray,
    shell: np.ndarray,
    colour: np.ndarray,
    digest: np.ndarray,
    table: np.ndarray,
) -> int:
    """Colour refinement, in place, with multisets compared by a 64-bit sum of hashes."""
    atoms, mask = degree.shape[0], table.shape[0] - 1
    classes = 0
    for _ in range(_MOST_ROUNDS):
        edge = 0
        for atom in range(atoms):
            total = colour[atom] * 0x2545F4914F6CDD1D
            for _neighbour in range(degree[atom]):
                mixed = ((shell[edge] << 32) + colour[index[edge]]) * 0x5851F42D4C957F2D
                mixed = (mixed ^ (mixed >> 29)) * 0x3C79AC492BA7B653
                mixed = (mixed ^ (mixed >> 32)) * 0x1C69B3F74AC4AE35
                total += mixed ^ (mixed >> 27)
                edge += 1
            digest[atom] = total
        for slot in range(mask + 1):
            table[slot] = -1
        before, classes = classes, 0
        for atom in range(atoms):
            slot = (digest[atom] >> 24) & mask
            while table[slot] >= 0 and digest[table[slot]] != digest[atom]:
                slot = (slot + 1) & mask
            if table[slot] < 0:
                table[slot], colour[atom] = atom, classes
                classes += 1
            else:
                colour[atom] = colour[table[slot]]
        if classes == before or classes == atoms:  # noqa: SIM109 (a tuple compiles slowly)
            return classes
    for atom in range(atoms):
        colour[atom] = atom
    return atoms


@compiled
def _collapse(
    degree: np.ndarray,
    index: np.ndarray,
    distance: np.ndarray,
    weight: np.ndarray,
    shape: np.ndarray,
    shell: np.ndarray,
    colour: np.ndarray,
    copies: np.ndarray,
    begin: np.ndarray,
    scratch: np.ndarray,
    out_degree: np.ndarray,
    out_index: np.ndarray,
    out_distance: np.ndarray,
    out_weight: np.ndarray,
    out_shape: np.ndarray,
) -> int:
    """Sum the edges that agree in both classes and the shell. `scratch` gets shells and counts."""
    edge = kept = classes = 0
    for atom in range(degree.shape[0]):
        own = colour[atom]
        if own == classes:
            begin[own] = kept
            classes += 1
        share = 1 / copies[own]
        for column in range(shape.shape[1]):
            out_shape[own, column] += share * shape[atom, column]
        for _ in range(degree[atom]):
            other = colour[index[edge]]
            slot, end = begin[own], begin[own] + out_degree[own]
            while slot < end and (scratch[0, slot] != shell[edge] or out_index[slot] != other):
                slot += 1
            if slot == end:  # only the first atom of a class gets here
                scratch[0, slot], out_index[slot] = shell[edge], other
                out_degree[own] += 1
                kept += 1
            scratch[1, slot] += 1
            out_distance[slot] += distance[edge]
            out_weight[slot] += share * weight[edge]
            edge += 1
    return kept
