"""The fused CPU kernel as a torch function."""

from typing import Any

import torch

from ase_cgcnn.kernels import gated
from ase_cgcnn.kernels.gated import Edges
from ase_cgcnn.kernels.lanes import LANES


class _GatedSum(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, atoms: torch.Tensor, table: torch.Tensor, edges: Edges) -> torch.Tensor:
        ctx.save_for_backward(atoms, table)
        ctx.edges = edges
        out = atoms.new_zeros(atoms.shape[0], atoms.shape[2])
        gated.gated_sum(atoms.numpy(), table.numpy(), *edges, out.numpy())
        return out

    @staticmethod
    def backward(ctx: Any, *gradients: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor, None]:
        atoms, table = ctx.saved_tensors
        edges: Edges = ctx.edges
        d_out = gradients[0].contiguous()
        d_atoms, d_table = torch.zeros_like(atoms), torch.zeros_like(table)
        gated.gated_sum_gradients(
            atoms.numpy(), table.numpy(), *edges, d_out.numpy(), d_atoms.numpy(), d_table.numpy()
        )
        return d_atoms, d_table, None


def gated_sum(atoms: torch.Tensor, table: torch.Tensor, edges: Edges) -> torch.Tensor:
    """(A, W), from float32 tensors of any width."""
    width = atoms.shape[2]
    if width % LANES:
        atoms, table = (torch.nn.functional.pad(t, (0, -width % LANES)) for t in (atoms, table))
        return _GatedSum.apply(atoms, table, edges)[:, :width]
    return _GatedSum.apply(atoms.contiguous(), table.contiguous(), edges)
