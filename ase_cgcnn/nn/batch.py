"""Graphs as tensors on a device."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ase_cgcnn.graph.graphs import Graphs, starts


@dataclass
class Batch:
    """`size` crystals, with A atoms and E edges as in `Graphs`."""

    size: int
    numbers: Tensor  # (A,)
    angular: Tensor  # (A, S)
    crystal: Tensor  # (A,) which crystal each atom is in
    share: Tensor  # (A,) its share of that crystal's atoms; 0 for padding
    degree: Tensor  # (A,)
    centre: Tensor  # (E,) the atom that each edge belongs to
    neighbour: Tensor  # (E,) counted from the batch's first atom
    distance: Tensor  # (E,) Å
    weight: Tensor  # (E,)

    @classmethod
    def of(cls, graphs: Graphs, device: torch.device | str, multiple: int = 1) -> "Batch":
        """Padded to a `multiple` of atoms: oneDNN compiles a product anew for every size."""
        crystal = np.repeat(np.arange(len(graphs)), graphs.atom_count)
        share = (
            graphs.multiplicity
            / np.add.reduceat(graphs.multiplicity, starts(graphs.atom_count))[crystal]
        )
        atoms = [graphs.numbers.astype(np.int64), graphs.angular, crystal, share.astype(np.float32)]
        atoms.append(graphs.degree)
        if extra := -len(crystal) % multiple:
            atoms = [np.concatenate([a, np.zeros((extra, *a.shape[1:]), a.dtype)]) for a in atoms]
        centre = np.repeat(np.arange(len(graphs.degree)), graphs.degree)
        arrays = (*atoms, centre, graphs.global_neighbour(), graphs.distance, graphs.weight)
        return cls(len(graphs), *(torch.from_numpy(array).to(device) for array in arrays))

    def sum_edges(self, messages: Tensor) -> Tensor:
        """(E, W) to (A, W), weighted."""
        weighted = messages * self.weight[:, None]
        sums = weighted.new_zeros(len(self.degree), messages.shape[1])
        return sums.index_add(0, self.centre, weighted)

    def mean_atoms(self, features: Tensor) -> Tensor:
        """(A, W) to (size, W)."""
        weighted = features * self.share[:, None]
        # A long sum in single precision would make a large cell differ from a small one.
        if len(weighted) > 2000 * self.size and weighted.device.type != "mps":
            weighted = weighted.double()
        sums = weighted.new_zeros(self.size, features.shape[1])
        return sums.index_add(0, self.crystal, weighted).float()
