"""The convolution's CPU kernel: gather, gate and sum in one pass, with nothing stored per edge.

For an edge from atom i to atom j, with `t` interpolated between two rows of a table:

    gate    = atoms[i, 0] + atoms[j, 2] + t[0]
    core    = atoms[i, 1] + atoms[j, 3] + t[1]
    out[i] += weight * t[2] * sigmoid(gate) * silu(core)

`atoms` is (A, 4, W) and the table (rows, 3, W), with W a multiple of `LANES`. Results are added to
the output arrays, for a range of the blocks of `LANES` channels. Arrays are addressed by flat
position, so the next part of an atom or a row is always W further on.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import prange

from ase_cgcnn.nn.cpu.lanes import LANES, add_to, exp_of_minus, load, repeated
from ase_cgcnn.runtime.compiled import kernel, threaded


class KernelEdges(NamedTuple):
    """The E edges of A atoms, listed atom by atom."""

    degree: np.ndarray  # (A,) int32
    neighbour: np.ndarray  # (E,) int32, among all A atoms
    place: np.ndarray  # (E,) float32 row of the table; a fraction lies between two rows
    weight: np.ndarray  # (E,) float32


@kernel
def gated_sum(
    first_block: int,
    end_block: int,
    atoms: np.ndarray,
    table: np.ndarray,
    edges: KernelEdges,
    out: np.ndarray,
) -> None:
    """Add each atom's sum over its edges to `out`, which is (A, W)."""
    degree, neighbour, place, weight = edges
    width = out.shape[1]
    one = repeated(1.0)
    edge = 0
    for atom in range(degree.shape[0]):
        for _ in range(degree[atom]):
            row = int(place[edge])
            high = repeated(place[edge] - row)
            low = one - high
            edge_weight = repeated(weight[edge])
            other_atom = neighbour[edge]
            for block in range(first_block, end_block):
                channel = block * LANES
                own = 4 * atom * width + channel
                other = (4 * other_atom + 2) * width + channel
                below = 3 * row * width + channel
                above = below + 3 * width
                gate = load(atoms, own) + load(atoms, other)
                gate = gate + low * load(table, below) + high * load(table, above)
                core = load(atoms, own + width) + load(atoms, other + width)
                core = core + low * load(table, below + width) + high * load(table, above + width)
                scale = low * load(table, below + 2 * width) + high * load(table, above + 2 * width)
                # The two sigmoids share one division.
                denominator = (one + exp_of_minus(gate)) * (one + exp_of_minus(core))
                add_to(out, atom * width + channel, edge_weight * scale * core / denominator)
            edge += 1


@kernel
def gated_sum_gradients(
    first_block: int,
    end_block: int,
    atoms: np.ndarray,
    table: np.ndarray,
    edges: KernelEdges,
    d_out: np.ndarray,
    d_atoms: np.ndarray,
    d_table: np.ndarray,
) -> None:
    """`d_x` is the gradient of the loss with respect to `x`. The forward pass is done again."""
    degree, neighbour, place, weight = edges
    width = d_out.shape[1]
    one = repeated(1.0)
    end_edge = 0
    for atom in range(degree.shape[0]):
        first_edge = end_edge
        end_edge += degree[atom]
        for block in range(first_block, end_block):
            channel = block * LANES
            own = 4 * atom * width + channel
            own_gate = load(atoms, own)
            own_core = load(atoms, own + width)
            d_total = load(d_out, atom * width + channel)
            d_own_gate = d_own_core = repeated(0.0)
            for signed_edge in range(first_edge, end_edge):
                edge = np.uint64(signed_edge)  # spares the test for a negative index
                row = int(place[edge])
                high = repeated(place[edge] - np.float32(row))
                low = one - high
                other = (4 * neighbour[edge] + 2) * width + channel
                below = 3 * row * width + channel
                above = below + 3 * width
                gate = own_gate + load(atoms, other)
                gate = gate + low * load(table, below) + high * load(table, above)
                core = own_core + load(atoms, other + width)
                core = core + low * load(table, below + width) + high * load(table, above + width)
                scale = low * load(table, below + 2 * width) + high * load(table, above + 2 * width)

                exp_gate = exp_of_minus(gate)
                exp_core = exp_of_minus(core)
                sigmoids = one / ((one + exp_gate) * (one + exp_core))
                one_minus_sigmoid_gate = exp_gate * sigmoids * (one + exp_core)
                one_minus_sigmoid_core = exp_core * sigmoids * (one + exp_gate)
                passed = repeated(weight[edge]) * d_total * sigmoids
                d_scale = passed * core
                d_gate = d_scale * scale * one_minus_sigmoid_gate
                d_core = passed * scale * (one + core * one_minus_sigmoid_core)

                d_own_gate = d_own_gate + d_gate
                d_own_core = d_own_core + d_core
                add_to(d_atoms, other, d_gate)
                add_to(d_atoms, other + width, d_core)
                add_to(d_table, below, low * d_gate)
                add_to(d_table, above, high * d_gate)
                add_to(d_table, below + width, low * d_core)
                add_to(d_table, above + width, high * d_core)
                add_to(d_table, below + 2 * width, low * d_scale)
                add_to(d_table, above + 2 * width, high * d_scale)
            add_to(d_atoms, own, d_own_gate)
            add_to(d_atoms, own + width, d_own_core)


# prange counts without a sign, for which the kernels would be compiled a second time.
signed: Any = np.int64


# Blocks share no memory, so the results are the same on any number of threads. A `prange` loop
# takes only arrays from outside, so the edges are put together again within it.
@threaded
def gated_sum_on_threads(blocks: int, inputs: Any, edges: KernelEdges, out: np.ndarray) -> None:
    atoms, table = inputs
    degree, neighbour, place, weight = edges
    for block in prange(blocks):
        own_edges = KernelEdges(degree, neighbour, place, weight)
        gated_sum(signed(block), signed(block) + 1, atoms, table, own_edges, out)


@threaded
def gated_sum_gradients_on_threads(
    blocks: int, inputs: Any, edges: KernelEdges, gradients: Any
) -> None:
    atoms, table = inputs
    degree, neighbour, place, weight = edges
    d_out, d_atoms, d_table = gradients
    for block in prange(blocks):
        own_edges = KernelEdges(degree, neighbour, place, weight)
        first = signed(block)
        gated_sum_gradients(first, first + 1, atoms, table, own_edges, d_out, d_atoms, d_table)
