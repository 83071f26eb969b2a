"""All L filtered convolutions of a network in training: one call forwards, and one backwards.

No edge joins two crystals. So each thread takes its own slabs of whole crystals through every
layer, and the threads meet once a pass instead of once an operation. The width W is a multiple of
`LANES`, and `d_x` is the gradient of the loss with respect to `x`.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import prange

from ase_cgcnn.nn.cpu.dense import multiply, silu, standardise
from ase_cgcnn.nn.cpu.gated import gated_sum, gated_sum_gradients, signed
from ase_cgcnn.nn.cpu.gradients import add_standardise_gradient, linear_gradients, silu_gradient
from ase_cgcnn.nn.cpu.lanes import LANES, repeated, store
from ase_cgcnn.runtime.compiled import threaded, vector_kernel


class Layers(NamedTuple):
    """The weights, with each LayerNorm's scale and shift folded into the layer after it.

    A matrix is (outputs, inputs) for the backward pass, and transposed for the forward one.
    """

    ends: Any  # (L, 4 W, W)
    ends_bias: Any  # (L, 4 W)
    table: Any  # (L, rows, 3 W)
    mlp_in: Any  # (L, W, W)
    mlp_in_bias: Any  # (L, W)
    mlp_out: Any  # (L, W, W)
    mlp_out_bias: Any  # (L, W)


class Slabs(NamedTuple):
    """A atoms and E edges in S slabs, which T threads share."""

    first_slab: np.ndarray  # (T + 1,) of each thread, and the end
    first_atom: np.ndarray  # (S + 1,)
    first_edge: np.ndarray  # (S + 1,)
    degree: np.ndarray  # (A,)
    neighbour: np.ndarray  # (E,) counted from the slab's first atom
    place: np.ndarray  # (E,)
    weight: np.ndarray  # (E,)


class Saved(NamedTuple):
    """What the forward pass leaves for the backward one."""

    normed: np.ndarray  # (L, 2, A, W) the inputs of `ends` and of `mlp_in`
    factors: np.ndarray  # (L, 2, A) by which they were standardised
    ends: np.ndarray  # (L, A, 4 W)
    hidden: np.ndarray  # (L, A, W) before the activation


class Scratch(NamedTuple):
    """For T threads, and slabs of up to N atoms."""

    narrow: np.ndarray  # (T, 2, N, W)
    wide: np.ndarray  # (T, N, 4 W)
    zeros: np.ndarray  # (W,)


@vector_kernel
def forward(
    thread: int, slabs: Slabs, layers: Layers, saved: Saved, scratch: Scratch, atoms: np.ndarray
) -> None:
    """One thread's part. The (A, W) `atoms` are changed in place."""
    blocks = atoms.shape[1] // LANES
    for i in range(layers.ends.shape[0]):
        for slab in range(slabs.first_slab[thread], slabs.first_slab[thread + 1]):
            rows = slice(slabs.first_atom[slab], slabs.first_atom[slab + 1])
            edges = slice(slabs.first_edge[slab], slabs.first_edge[slab + 1])
            own = atoms[rows]

            normed = saved.normed[i, 0, rows]
            ends = saved.ends[i, rows]
            standardise(own, normed, saved.factors[i, 0, rows])
            multiply(normed, layers.ends[i : i + 1], layers.ends_bias[i], False, ends)
            gated_sum(
                0,
                blocks,
                ends,
                layers.table[i],
                slabs.degree[rows],
                slabs.neighbour[edges],
                slabs.place[edges],
                slabs.weight[edges],
                own,
            )

            normed = saved.normed[i, 1, rows]
            hidden = saved.hidden[i, rows]
            activated = scratch.narrow[thread, 0, : own.shape[0]]
            standardise(own, normed, saved.factors[i, 1, rows])
            multiply(normed, layers.mlp_in[i : i + 1], layers.mlp_in_bias[i], False, hidden)
            silu(hidden, activated)
            multiply(activated, layers.mlp_out[i : i + 1], layers.mlp_out_bias[i], True, own)


@vector_kernel
def backward(
    thread: int,
    slabs: Slabs,
    layers: Layers,
    saved: Saved,
    scratch: Scratch,
    d_layers: Layers,
    d_atoms: np.ndarray,
) -> None:
    """One thread's part. `d_atoms` changes from that of the output to that of the input.

    Each of `d_layers` has a first axis more, with the sums of each thread.
    """
    blocks = d_atoms.shape[1] // LANES
    for i in range(layers.ends.shape[0] - 1, -1, -1):
        for slab in range(slabs.first_slab[thread], slabs.first_slab[thread + 1]):
            rows = slice(slabs.first_atom[slab], slabs.first_atom[slab + 1])
            edges = slice(slabs.first_edge[slab], slabs.first_edge[slab + 1])
            d_own = d_atoms[rows]
            count = d_own.shape[0]

            activated = scratch.narrow[thread, 0, :count]
            d_hidden = scratch.narrow[thread, 1, :count]
            silu(saved.hidden[i, rows], activated)
            linear_gradients(
                activated,
                layers.mlp_out[i],
                d_own,
                scratch.zeros,
                d_hidden,
                d_layers.mlp_out[thread, i],
                d_layers.mlp_out_bias[thread, i],
            )
            silu_gradient(saved.hidden[i, rows], d_hidden)
            normed = saved.normed[i, 1, rows]
            d_normed = activated  # whose values are no longer needed
            linear_gradients(
                normed,
                layers.mlp_in[i],
                d_hidden,
                scratch.zeros,
                d_normed,
                d_layers.mlp_in[thread, i],
                d_layers.mlp_in_bias[thread, i],
            )
            add_standardise_gradient(normed, saved.factors[i, 1, rows], d_normed, d_own)

            d_ends = scratch.wide[thread, :count]
            for block in range(d_ends.size // LANES):
                store(d_ends, block * LANES, repeated(0.0))
            gated_sum_gradients(
                0,
                blocks,
                saved.ends[i, rows],
                layers.table[i],
                slabs.degree[rows],
                slabs.neighbour[edges],
                slabs.place[edges],
                slabs.weight[edges],
                d_own,
                d_ends,
                d_layers.table[thread, i],
            )
            normed = saved.normed[i, 0, rows]
            linear_gradients(
                normed,
                layers.ends[i],
                d_ends,
                scratch.zeros,
                d_normed,
                d_layers.ends[thread, i],
                d_layers.ends_bias[thread, i],
            )
            add_standardise_gradient(normed, saved.factors[i, 0, rows], d_normed, d_own)


@threaded
def forward_on_threads(
    slabs: Slabs, layers: Layers, saved: Saved, scratch: Scratch, atoms: np.ndarray
) -> None:
    for thread in prange(len(slabs.first_slab) - 1):
        forward(signed(thread), slabs, layers, saved, scratch, atoms)


@threaded
def backward_on_threads(
    slabs: Slabs,
    layers: Layers,
    saved: Saved,
    scratch: Scratch,
    d_layers: Layers,
    d_atoms: np.ndarray,
) -> None:
    for thread in prange(len(slabs.first_slab) - 1):
        backward(signed(thread), slabs, layers, saved, scratch, d_layers, d_atoms)
