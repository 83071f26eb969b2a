"""The convolution's CPU kernel as a torch function."""

import sys
from typing import Any

import numba
import numpy as np
import torch

from ase_cgcnn.nn.cpu import gated
from ase_cgcnn.nn.cpu.gated import KernelEdges
from ase_cgcnn.nn.cpu.lanes import LANES


def _array(atoms: torch.Tensor) -> np.ndarray:
    """NumPy has no bfloat16, so the kernel takes its bits as int16."""
    return (atoms.view(torch.int16) if atoms.dtype == torch.bfloat16 else atoms).numpy()


def _borrow_threads() -> bool:
    """Whether kernels can run on torch's threads. A pool of their own would fight them for cores.

    On Linux, numba's OpenMP calls go to the OpenMP that torch has loaded.
    """
    threads = torch.get_num_threads()
    if threads == 1 or sys.platform != "linux":
        return False
    numba.set_num_threads(min(threads, numba.config.NUMBA_NUM_THREADS))  # type: ignore[attr-defined]
    if torch.get_num_threads() != threads:  # numba's first start sets it to every core
        torch.set_num_threads(threads)
    return bool(numba.threading_layer() == "omp")


class _GatedSum(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, atoms: torch.Tensor, table: torch.Tensor, edges: KernelEdges
    ) -> torch.Tensor:
        ctx.save_for_backward(atoms, table)
        ctx.edges = edges
        out = table.new_zeros(atoms.shape[0], atoms.shape[2])
        blocks = out.shape[1] // LANES
        inputs = (_array(atoms), table.numpy())
        if any(ctx.needs_input_grad) and blocks > 1 and _borrow_threads():
            gated.gated_sum_on_threads(blocks, inputs, edges, out.numpy())
        else:
            gated.gated_sum(0, blocks, *inputs, edges, out.numpy())
        return out

    @staticmethod
    def backward(ctx: Any, *gradients: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor, None]:
        atoms, table = ctx.saved_tensors
        edges: KernelEdges = ctx.edges
        d_out = gradients[0].contiguous()
        d_atoms = table.new_zeros(atoms.shape)
        d_table = torch.zeros_like(table)
        blocks = d_out.shape[1] // LANES
        of_gradients = (d_out.numpy(), d_atoms.numpy(), d_table.numpy())
        inputs = (_array(atoms), table.numpy())
        if blocks > 1 and _borrow_threads():
            gated.gated_sum_gradients_on_threads(blocks, inputs, edges, of_gradients)
        else:
            gated.gated_sum_gradients(0, blocks, *inputs, edges, *of_gradients)
        return d_atoms, d_table, None


def gated_sum(atoms: torch.Tensor, table: torch.Tensor, edges: KernelEdges) -> torch.Tensor:
    """(A, W) the sums of `gated.py`, for any width W, with their gradients.

    Args:
        atoms: (A, 4, W) float32 or bfloat16.
        table: (rows, 3, W) float32.
        edges: Those of the A atoms.
    """
    width = atoms.shape[2]
    if width % LANES:
        padding = (0, -width % LANES)
        atoms = torch.nn.functional.pad(atoms, padding)
        table = torch.nn.functional.pad(table, padding)
        return _GatedSum.apply(atoms, table, edges)[:, :width]
    return _GatedSum.apply(atoms.contiguous(), table.contiguous(), edges)
