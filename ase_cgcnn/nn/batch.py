"""Graphs as tensors on a device."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ase_cgcnn.graph.graphs import Graphs

# From this many atoms a crystal, a sum in single precision would differ from a small cell's.
_ATOMS_FOR_DOUBLE_PRECISION = 2000


@dataclass
class Batch:
    """`size` crystals, with A atoms and E edges as in `Graphs`."""

    size: int
    volume: Tensor  # (size,) Å³ per atom
    numbers: Tensor  # (A,) atomic numbers
    angular: Tensor  # (A, ANGULAR_SIZE)
    crystal: Tensor  # (A,) which crystal each atom is in
    fraction: Tensor  # (A,) the fraction of that crystal's atoms that it stands for; 0 for padding
    degree: Tensor  # (A,) how many edges it has
    centre: Tensor  # (E,) the atom that each edge belongs to
    neighbour: Tensor  # (E,) counted from the batch's first atom
    distance: Tensor  # (E,) Å
    weight: Tensor  # (E,)

    @classmethod
    def of(cls, graphs: Graphs, device: torch.device | str, multiple: int = 1) -> "Batch":
        """Put graphs on a device.

        Args:
            graphs: Any number.
            device: A torch device.
            multiple: Atoms with no edges and no weight are added up to a multiple of this, since
                oneDNN compiles a product in bfloat16 anew for every size.
        """
        crystal = np.arange(len(graphs)).repeat(graphs.atom_count)
        fraction = graphs.multiplicity / graphs.site_count()[crystal]
        padding = -len(crystal) % multiple

        def tensor(array: np.ndarray) -> Tensor:
            return torch.from_numpy(array).to(device)

        def padded(array: np.ndarray) -> Tensor:
            zeros = np.zeros((padding, *array.shape[1:]), array.dtype)
            return tensor(np.concatenate([array, zeros]))

        return cls(
            size=len(graphs),
            volume=tensor(graphs.volume),
            numbers=padded(graphs.numbers.astype(np.int64)),
            angular=padded(graphs.angular),
            crystal=padded(crystal),
            fraction=padded(fraction.astype(np.float32)),
            degree=padded(graphs.degree),
            centre=tensor(np.arange(len(graphs.degree)).repeat(graphs.degree)),
            neighbour=tensor(graphs.global_neighbour()),
            distance=tensor(graphs.distance),
            weight=tensor(graphs.weight),
        )

    def sum_edges(self, messages: Tensor) -> Tensor:
        """From (E, W) to (A, W): the weighted sum over each atom's edges."""
        weighted = messages * self.weight[:, None]
        sums = weighted.new_zeros(len(self.degree), messages.shape[1])
        return sums.index_add(0, self.centre, weighted)

    def mean_atoms(self, features: Tensor) -> Tensor:
        """From (A, W) to (size, W): the mean over all the atoms of each cell."""
        weighted = features * self.fraction[:, None]
        is_large = len(weighted) > _ATOMS_FOR_DOUBLE_PRECISION * self.size
        if is_large and weighted.device.type != "mps":  # which has no double precision
            weighted = weighted.double()
        sums = weighted.new_zeros(self.size, features.shape[1])
        return sums.index_add(0, self.crystal, weighted).float()
