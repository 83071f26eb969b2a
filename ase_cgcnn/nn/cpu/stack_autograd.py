"""The compiled stack of filtered convolutions as a torch function."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ase_cgcnn.crystal.compositions import offsets_of
from ase_cgcnn.graph.graphs import cut_into_runs
from ase_cgcnn.nn.batch import Batch
from ase_cgcnn.nn.cpu import stack
from ase_cgcnn.nn.cpu.stack import Layers, Saved, Scratch, Slabs

_SLAB = 128  # atoms whose features and gradients stay in the processor's cache


def convolve(
    atoms: Tensor, batch: Batch, place: Tensor, layers: Sequence[Sequence[Tensor]]
) -> Tensor:
    """(A, W) after all the `layers`, each of which gives its part of every field of `Layers`.

    With more than one thread, `borrow_threads` must have agreed.
    """
    stacked = map(torch.stack, zip(*layers, strict=True))
    return _Stack.apply(_slabs(batch, place, torch.get_num_threads()), atoms, *stacked)


def _slabs(batch: Batch, place: Tensor, threads: int) -> Slabs:
    """Each thread gets the crystals that start in its equal share of the atoms."""
    crystal = batch.crystal.numpy()
    crystal_starts = np.flatnonzero(np.diff(crystal, prepend=-1, append=-1))  # and the end
    atom_count = np.diff(crystal_starts)
    shares = crystal_starts.searchsorted(np.linspace(0, len(crystal), threads + 1))
    first_slab = [0]
    first_crystal = [0]
    for first, end in pairwise(shares):
        first_crystal += [first + run.stop for run in cut_into_runs(atom_count[first:end], _SLAB)]
        first_slab.append(len(first_crystal) - 1)
    first_atom = crystal_starts[first_crystal]
    degree = batch.degree.numpy()
    first_edge = offsets_of(degree)[first_atom]
    atoms_before = first_atom[:-1].astype(np.int32).repeat(np.diff(first_edge))
    return Slabs(
        first_slab=np.array(first_slab),
        first_atom=first_atom,
        first_edge=first_edge,
        degree=degree,
        neighbour=batch.neighbour.numpy() - atoms_before,
        place=place.numpy(),
        weight=batch.weight.numpy(),
    )


class _Stack(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, slabs: Slabs, atoms: Tensor, *weights: Tensor) -> Tensor:
        def empty(*shape: int) -> np.ndarray:
            return atoms.new_empty(shape).numpy()  # torch's memory starts on a cache line

        layers = Layers(*weights)
        depth = len(layers.ends)
        count, width = atoms.shape
        threads = len(slabs.first_slab) - 1
        longest = np.diff(slabs.first_atom).max()
        saved = Saved(
            normed=empty(depth, 2, count, width),
            factors=empty(depth, 2, count),
            ends=empty(depth, count, 4 * width),
            hidden=empty(depth, count, width),
        )
        scratch = Scratch(
            narrow=empty(threads, 2, longest, width),
            wide=empty(threads, longest, 4 * width),
            zeros=atoms.new_zeros(width).numpy(),
        )
        transposed = layers._replace(
            ends=layers.ends.mT, mlp_in=layers.mlp_in.mT, mlp_out=layers.mlp_out.mT
        )
        out = atoms.clone(memory_format=torch.contiguous_format)
        arguments = (slabs, _arrays(transposed), saved, scratch, out.numpy())
        if threads > 1:
            stack.forward_on_threads(*arguments)
        else:
            stack.forward(0, *arguments)
        ctx.state = (slabs, _arrays(layers), saved, scratch)
        return out

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        slabs, layers, saved, scratch = ctx.state
        threads = len(slabs.first_slab) - 1
        d_atoms = gradients[0].clone(memory_format=torch.contiguous_format)
        d_layers = Layers(*(d_atoms.new_zeros(threads, *array.shape) for array in layers))
        arguments = (slabs, layers, saved, scratch, _arrays(d_layers), d_atoms.numpy())
        if threads > 1:
            stack.backward_on_threads(*arguments)
        else:
            stack.backward(0, *arguments)
        return None, d_atoms, *(of_threads.sum(dim=0) for of_threads in d_layers)


def _arrays(layers: Layers) -> Layers:
    return Layers(*(tensor.contiguous().numpy() for tensor in layers))
