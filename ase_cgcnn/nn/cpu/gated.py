"""The fused CPU kernel: gather, gate and sum, with nothing stored per edge.

For an edge from atom i to atom j, with `t` interpolated between two rows of a table:

    gate    = atoms[i, 0] + atoms[j, 2] + t[0]
    core    = atoms[i, 1] + atoms[j, 3] + t[1]
    out[i] += weight * t[2] * sigmoid(gate) * silu(core)

`atoms` is (A, 4, W) and the table (rows, 3, W), with W a multiple of `LANES`. Results are added to
the output arrays, for a range of the blocks of `LANES` channels.
"""

from typing import Any

import numpy as np
from numba import prange

from ase_cgcnn.nn.cpu.lanes import LANES, add_to, exp_of_minus, load, repeated
from ase_cgcnn.runtime.compiled import inlined, threaded, vector_kernel

# Degree, neighbour, fractional row of the table, and weight.
KernelEdges = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


@inlined
def _gather(
    atoms: np.ndarray,
    table: np.ndarray,
    i: int,
    j: int,
    t: int,
    u: int,
    width: int,
    low: Any,
    high: Any,
) -> tuple[Any, Any, Any]:
    """The gate, core and scale, from flat positions of the two atoms and the two rows."""
    gate = load(atoms, i) + load(atoms, j) + low * load(table, t) + high * load(table, u)
    i, j, t, u = i + width, j + width, t + width, u + width
    core = load(atoms, i) + load(atoms, j) + low * load(table, t) + high * load(table, u)
    return gate, core, low * load(table, t + width) + high * load(table, u + width)


@vector_kernel
def gated_sum(
    first_block: int,
    end_block: int,
    atoms: np.ndarray,
    table: np.ndarray,
    degree: np.ndarray,
    neighbour: np.ndarray,
    place: np.ndarray,
    weight: np.ndarray,
    out: np.ndarray,
) -> None:
    width, one, edge = out.shape[1], repeated(1.0), 0
    for atom in range(degree.shape[0]):
        for _ in range(degree[atom]):
            row, w = int(place[edge]), repeated(weight[edge])
            high = repeated(place[edge] - row)
            low = one - high
            for block in range(first_block, end_block):
                c = block * LANES
                i, j = 4 * atom * width + c, (4 * neighbour[edge] + 2) * width + c
                t, u = 3 * row * width + c, 3 * (row + 1) * width + c
                gate, core, scale = _gather(atoms, table, i, j, t, u, width, low, high)
                both = (one + exp_of_minus(gate)) * (one + exp_of_minus(core))
                add_to(out, atom * width + c, w * scale * core / both)
            edge += 1


@vector_kernel
def gated_sum_gradients(
    first_block: int,
    end_block: int,
    atoms: np.ndarray,
    table: np.ndarray,
    degree: np.ndarray,
    neighbour: np.ndarray,
    place: np.ndarray,
    weight: np.ndarray,
    d_out: np.ndarray,
    d_atoms: np.ndarray,
    d_table: np.ndarray,
) -> None:
    width, one, edge = d_out.shape[1], repeated(1.0), 0
    for atom in range(degree.shape[0]):
        for _ in range(degree[atom]):
            row, w = int(place[edge]), repeated(weight[edge])
            high = repeated(place[edge] - row)
            low = one - high
            for block in range(first_block, end_block):
                c = block * LANES
                i, j = 4 * atom * width + c, (4 * neighbour[edge] + 2) * width + c
                t, u = 3 * row * width + c, 3 * (row + 1) * width + c
                gate, core, scale = _gather(atoms, table, i, j, t, u, width, low, high)
                e_gate, e_core = exp_of_minus(gate), exp_of_minus(core)
                both = one / ((one + e_gate) * (one + e_core))
                passed = w * load(d_out, atom * width + c) * both
                d_scale = passed * core
                d_gate = d_scale * scale * (e_gate * both * (one + e_core))
                d_core = passed * scale * (one + core * (e_core * both * (one + e_gate)))
                add_to(d_atoms, i, d_gate)
                add_to(d_atoms, j, d_gate)
                add_to(d_table, t, low * d_gate)
                add_to(d_table, u, high * d_gate)
                add_to(d_atoms, i + width, d_core)
                add_to(d_atoms, j + width, d_core)
                add_to(d_table, t + width, low * d_core)
                add_to(d_table, u + width, high * d_core)
                add_to(d_table, t + 2 * width, low * d_scale)
                add_to(d_table, u + 2 * width, high * d_scale)
            edge += 1


# prange counts without a sign, for which the kernels would be compiled a second time.
_signed: Any = np.int64


# Blocks share no memory, so the results are the same on any number of threads.
@threaded
def gated_sum_on_threads(blocks: int, arrays: Any) -> None:
    for block in prange(blocks):
        gated_sum(_signed(block), _signed(block) + 1, *arrays)


@threaded
def gated_sum_gradients_on_threads(blocks: int, arrays: Any) -> None:
    for block in prange(blocks):
        gated_sum_gradients(_signed(block), _signed(block) + 1, *arrays)
