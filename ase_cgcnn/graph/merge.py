"""Keeping one atom of each class of atoms that no convolution can tell apart.

Two atoms of a crystal are in one class when they have the same element and angular features, and
the same multiset of (distance, neighbour's class). The classes are found by colour refinement, as
in the Weisfeiler-Leman test: start from what an atom is, and split by what its neighbours are.
"""

import math
from typing import NamedTuple

import numpy as np

from ase_cgcnn.crystal.crystals import starts
from ase_cgcnn.crystal.elements import ELEMENTS
from ase_cgcnn.graph.angular import ANGULAR_SIZE
from ase_cgcnn.runtime.compiled import kernel

# Distances (Å) or angular features this close count as equal. Merged values are means, so the
# error that this causes is of second order.
TOLERANCE = 2e-4
# Refinement moves one bond a round. A cell that needs more rounds has little to merge.
_MOST_ROUNDS = 40
# Folds an atom's angular features into one number. Any direction with no pattern in it will do.
_PROJECTION = np.cos(np.arange(1.0, ANGULAR_SIZE + 1) ** 2) / 2
# Large odd numbers with well-mixed bits, for a multiply-and-shift hash.
_HASH_OWN = 0x2545F4914F6CDD1D
_HASH_1 = 0x5851F42D4C957F2D
_HASH_2 = 0x3C79AC492BA7B653
_HASH_3 = 0x1C69B3F74AC4AE35


class Edges(NamedTuple):
    """The E weighted edges of N atoms, listed atom by atom."""

    degree: np.ndarray  # (N,) int32
    neighbour: np.ndarray  # (E,) int32, among all N atoms
    distance: np.ndarray  # (E,) float64, Å
    weight: np.ndarray  # (E,) float64


class Classes(NamedTuple):
    """The K classes of the N atoms of C crystals, numbered in the order of their first atoms."""

    in_crystal: np.ndarray  # (C,) int64, how many classes each crystal has
    edges_in_crystal: np.ndarray  # (C,) int64
    of_atom: np.ndarray  # (N,) int64
    numbers: np.ndarray  # (K,) uint8 atomic numbers
    multiplicity: np.ndarray  # (K,) int32, atoms in each class
    angular: np.ndarray  # (K, ANGULAR_SIZE) float64, the mean over those atoms
    edges: Edges  # between classes, with each neighbour counted from its crystal's first class


def merge(
    site_count: np.ndarray,
    numbers: np.ndarray,
    angular: np.ndarray,
    edges: Edges,
    merged: bool = True,
) -> Classes:
    """Group the N atoms of C crystals into classes, and join the edges between two classes.

    Args:
        site_count: (C,) the atoms of each crystal.
        numbers: (N,) their atomic numbers.
        angular: (N, ANGULAR_SIZE) their angular features.
        edges: Their edges.
        merged: If false, each atom is a class of its own and keeps all its edges.
    """
    tolerance = TOLERANCE if merged else -1.0
    edge_count = np.add.reduceat(edges.degree, starts(site_count), dtype=np.int64)
    shell = _groups(edges.distance, edge_count, tolerance)
    colour = _groups(np.add.reduce(angular * _PROJECTION, axis=1), site_count, tolerance)
    class_count = np.empty(len(site_count), dtype=np.int64)
    scratch = np.empty(3 * len(numbers) + 2 * len(shell), dtype=np.int64)
    count = _refine(site_count, numbers, edges, shell, scratch, colour, class_count)

    room = len(shell)
    degree = np.zeros(count, dtype=np.int32)
    neighbour = np.empty(room, dtype=np.int32)
    distance = np.zeros(room)
    weight = np.zeros(room)
    classes = Classes(
        in_crystal=class_count,
        edges_in_crystal=edge_count,
        of_atom=colour,
        numbers=np.empty(count, dtype=np.uint8),
        multiplicity=np.zeros(count, dtype=np.int32),
        angular=np.zeros((count, ANGULAR_SIZE)),
        edges=Edges(degree, neighbour, distance, weight),
    )
    size = _collapse(site_count, numbers, angular, edges, shell, scratch, classes)
    return classes._replace(edges=Edges(degree, neighbour[:size], distance[:size], weight[:size]))


def _groups(values: np.ndarray, counts: np.ndarray, tolerance: float) -> np.ndarray:
    """A number for each value, shared by those of its crystal that are equal within `tolerance`."""
    keys = values
    if len(counts) > 1:
        # Moving each crystal's values clear of the others' lets one sort serve them all.
        clearance = 2 * np.abs(values).max(initial=0) + 1
        keys = values + (clearance * np.arange(len(counts))).repeat(counts)
    group = np.empty(len(values), dtype=np.int64)
    _number_groups(values, counts, keys.argsort(), tolerance, group)
    return group


@kernel
def _number_groups(
    values: np.ndarray, counts: np.ndarray, order: np.ndarray, tolerance: float, group: np.ndarray
) -> None:
    number = 0
    place = 0
    for crystal in range(counts.shape[0]):
        # Measured from a group's first value: in a large rattled cell, small steps never end.
        first_value = -math.inf
        for _ in range(counts[crystal]):
            i = order[place]
            if values[i] - first_value > tolerance:
                number += 1
                first_value = values[i]
            group[i] = number
            place += 1


@kernel
def _refine(
    site_count: np.ndarray,
    numbers: np.ndarray,
    edges: Edges,
    shell: np.ndarray,
    scratch: np.ndarray,
    colour: np.ndarray,
    class_count: np.ndarray,
) -> int:
    """Turn each atom's first `colour` into its class, and return the number of classes.

    Multisets are compared by a sum of hashes.
    """
    hashes = scratch[: len(numbers)]
    table = scratch[len(numbers) :]  # an open hash table, from a hash to the first atom with it
    for atom in range(len(numbers)):
        colour[atom] = colour[atom] * ELEMENTS + numbers[atom]
    end = 0
    edge = 0
    first_class = 0
    for crystal in range(site_count.shape[0]):
        atoms = site_count[crystal]
        first = end
        end += atoms
        first_edge = edge
        slots = 2 * atoms
        classes = 0
        for round_number in range(1, _MOST_ROUNDS + 2):
            edge = first_edge
            for atom in range(first, end):
                total = colour[atom] * _HASH_OWN
                for _ in range(edges.degree[atom]):
                    bits = ((shell[edge] << 32) + colour[edges.neighbour[edge]]) * _HASH_1
                    bits = (bits ^ (bits >> 29)) * _HASH_2
                    bits = (bits ^ (bits >> 32)) * _HASH_3
                    total += bits ^ (bits >> 27)
                    edge += 1
                # Past the last round, each atom becomes a class of its own.
                hashes[atom] = total if round_number <= _MOST_ROUNDS else atom
            for slot in range(slots):
                table[slot] = -1
            classes_before = classes
            classes = 0
            for atom in range(first, end):
                slot = hashes[atom] % slots
                while table[slot] >= 0 and hashes[table[slot]] != hashes[atom]:
                    slot = (slot + 1) % slots
                if table[slot] < 0:
                    table[slot] = atom
                    colour[atom] = first_class + classes
                    classes += 1
                else:
                    colour[atom] = colour[table[slot]]
            if classes == classes_before or classes == atoms:  # noqa: SIM109 (slow to compile)
                break
        class_count[crystal] = classes
        first_class += classes
    return first_class


@kernel
def _collapse(
    site_count: np.ndarray,
    numbers: np.ndarray,
    angular: np.ndarray,
    edges: Edges,
    shell: np.ndarray,
    scratch: np.ndarray,
    classes: Classes,
) -> int:
    """Fill in `classes`, joining edges that agree in both classes and in their shell of distance.

    Returns how many edges are left.
    """
    joined = classes.edges
    shell_of_joined = scratch[: len(shell)]
    members = scratch[len(shell) : 2 * len(shell)]  # the atoms' edges that went into each
    first_joined = scratch[2 * len(shell) :]  # by class
    for atom in range(len(numbers)):
        classes.multiplicity[classes.of_atom[atom]] += 1
    atom = edge = size = classes_seen = 0
    for crystal in range(len(site_count)):
        first_class = classes_seen
        size_before = size
        for _ in range(site_count[crystal]):
            own = classes.of_atom[atom]
            if own == classes_seen:
                classes.numbers[own] = numbers[atom]
                first_joined[own] = size
                classes_seen += 1
            part = 1 / classes.multiplicity[own]
            for feature in range(angular.shape[1]):
                classes.angular[own, feature] += part * angular[atom, feature]
            for _ in range(edges.degree[atom]):
                other = classes.of_atom[edges.neighbour[edge]] - first_class
                slot = first_joined[own]
                end = slot + joined.degree[own]
                while slot < end:
                    if shell_of_joined[slot] == shell[edge] and joined.neighbour[slot] == other:
                        break
                    slot += 1
                if slot == end:  # only the first atom of a class gets here
                    shell_of_joined[slot] = shell[edge]
                    members[slot] = 0
                    joined.neighbour[slot] = other
                    joined.degree[own] += 1
                    size += 1
                members[slot] += 1
                joined.distance[slot] += edges.distance[edge]
                joined.weight[slot] += part * edges.weight[edge]
                edge += 1
            atom += 1
        classes.edges_in_crystal[crystal] = size - size_before
    for slot in range(size):
        joined.distance[slot] /= members[slot]
    return size
