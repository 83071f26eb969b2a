"""The crystal graph network of Xie and Grossman, Phys. Rev. Lett. 120, 145301 (2018), in torch.

    python plain_cgcnn.py                       # learns the EMT energies of some random alloys
    python plain_cgcnn.py crystals.extxyz KEY   # learns atoms.info[KEY]

It has the paper's gated convolution and mean pooling. An element's features are learned here,
where the paper takes them from the periodic table.
"""

import sys
from typing import NamedTuple

import ase.io
import numpy as np
import torch
from ase import Atoms
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.neighborlist import neighbor_list
from torch import Tensor, nn
from torch.nn.functional import l1_loss, one_hot, softplus

NEIGHBOURS = 12
SEARCH_RADIUS = 8.0  # Å
BINS = 10  # of the distance, from 0.7 to 5.2 Å
FIRST_BIN = 0.7  # Å
BIN_WIDTH = 0.45  # Å


class Graph(NamedTuple):
    """A crystal with N atoms in its cell. An atom can be a neighbour many times, as its images."""

    numbers: Tensor  # (N,) atomic numbers
    neighbours: Tensor  # (N, NEIGHBOURS) which atoms they are
    bonds: Tensor  # (N, NEIGHBOURS, BINS) how far away they are, one-hot


def graph_of(atoms: Atoms) -> Graph:
    """Join each atom to its nearest neighbours in the infinite crystal."""
    centre, neighbour, distance = neighbor_list("ijd", atoms, SEARCH_RADIUS)
    nearest = []
    for i in range(len(atoms)):
        edges = np.flatnonzero(centre == i)
        if len(edges) < NEIGHBOURS:
            raise ValueError(f"atom {i} has too few neighbours within {SEARCH_RADIUS} Å")
        nearest.append(edges[distance[edges].argsort()[:NEIGHBOURS]])
    bins = (distance[np.array(nearest)] - FIRST_BIN) // BIN_WIDTH
    return Graph(
        numbers=torch.tensor(atoms.numbers),
        neighbours=torch.tensor(neighbour[np.array(nearest)]),
        bonds=one_hot(torch.tensor(bins).long().clip(0, BINS - 1), BINS).float(),
    )


class Convolution(nn.Module):
    """v_i + Σ_j sigmoid(z W_f + b_f) softplus(z W_s + b_s), where z joins v_i, v_j and the bond."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.gate = nn.Linear(2 * width + BINS, width)  # how much a neighbour counts
        self.core = nn.Linear(2 * width + BINS, width)  # what it has to say

    def forward(self, v: Tensor, graph: Graph) -> Tensor:
        """From the atoms' features, (N, width), to new ones."""
        own = v[:, None].expand(-1, NEIGHBOURS, -1)
        z = torch.cat([own, v[graph.neighbours], graph.bonds], dim=2)
        messages = torch.sigmoid(self.gate(z)) * softplus(self.core(z))
        return v + messages.sum(dim=1)


class CGCNN(nn.Module):
    """From a graph to one number. Each convolution lets an atom see one bond further."""

    def __init__(self, width: int = 16, layers: int = 2) -> None:
        super().__init__()
        self.elements = nn.Embedding(119, width)
        self.convolutions = nn.ModuleList(Convolution(width) for _ in range(layers))
        self.hidden = nn.Linear(width, width)
        self.out = nn.Linear(width, 1)

    def forward(self, graph: Graph) -> Tensor:
        v = self.elements(graph.numbers)
        for convolution in self.convolutions:
            v = convolution(v, graph)
        crystal = v.mean(dim=0)  # the same for any supercell, and any order of the atoms
        return self.out(softplus(self.hidden(crystal)))[0]


def train(graphs: list[Graph], labels: Tensor, epochs: int = 30, batch_size: int = 8) -> CGCNN:
    """Lower the mean absolute error with Adam, at a step that falls to zero."""
    model = CGCNN()
    optimizer = torch.optim.Adam(model.parameters(), lr=0.01)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, epochs)
    for _ in range(epochs):
        for batch in torch.randperm(len(graphs)).split(batch_size):
            predictions = torch.stack([model(graphs[i]) for i in batch])
            optimizer.zero_grad()
            l1_loss(predictions, labels[batch]).backward()
            optimizer.step()
        schedule.step()
    return model


def errors(crystals: list[Atoms], key: str) -> tuple[float, float]:
    """Train on four fifths. On the rest: the network's error, and that of guessing the mean."""
    torch.manual_seed(0)
    crystals = [crystals[i] for i in torch.randperm(len(crystals))]
    graphs = [graph_of(atoms) for atoms in crystals]
    labels = torch.tensor([float(atoms.info[key]) for atoms in crystals])
    cut = len(crystals) * 4 // 5
    mean = labels[:cut].mean()
    spread = labels[:cut].std()
    model = train(graphs[:cut], (labels[:cut] - mean) / spread)
    with torch.no_grad():
        predictions = mean + spread * torch.stack([model(graph) for graph in graphs[cut:]])
    return l1_loss(predictions, labels[cut:]).item(), (labels[cut:] - mean).abs().mean().item()


def random_alloys(count: int) -> list[Atoms]:
    """Cubic cells of four metal atoms, with the energy of ASE's EMT potential in eV/atom."""
    random = np.random.default_rng(0)
    alloys = []
    for _ in range(count):
        atoms = bulk("Cu", a=3.85, cubic=True)
        atoms.symbols = random.choice(["Ni", "Cu", "Pd", "Ag", "Pt", "Au"], len(atoms))
        atoms.info["energy_per_atom"] = EMT().get_potential_energy(atoms) / len(atoms)
        alloys.append(atoms)
    return alloys


if __name__ == "__main__":
    if len(sys.argv) == 3:
        learned, guessed = errors(ase.io.read(sys.argv[1], ":"), sys.argv[2])
    else:
        learned, guessed = errors(random_alloys(100), "energy_per_atom")
    print(f"Mean absolute error on the test set: {learned:.3f}. Guessing the mean: {guessed:.3f}.")
