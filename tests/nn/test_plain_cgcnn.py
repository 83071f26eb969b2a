"""The manual's one-page network is the package's, with the paper's options."""

import runpy
from types import SimpleNamespace

import pytest
import torch
from crystals import ROOT, awkward

from ase_cgcnn.crystal.convert import from_object
from ase_cgcnn.graph.construct import graph_of
from ase_cgcnn.graph.settings import GraphSettings
from ase_cgcnn.nn.architecture import Architecture
from ase_cgcnn.nn.batch import Batch
from ase_cgcnn.nn.network import Network

page = SimpleNamespace(**runpy.run_path(str(ROOT / "docs" / "examples" / "plain_cgcnn.py")))
PAPER = Architecture(
    convolution="gated",
    pooling="mean",
    bond_features="one-hot",
    activation="softplus",
    embedding=False,
    angles=False,
    width=16,
    layers=2,
)


def with_the_weights_of(network):
    plain = page.CGCNN(PAPER.width, PAPER.layers)
    plain.elements.weight.data = network.widen(network.element_table).detach()
    for ours, theirs in zip(network.convolutions, plain.convolutions, strict=True):
        own, other = ours.ends.weight.chunk(2)
        matrix = torch.cat([own, other, ours.bond_weight], dim=1)
        theirs.gate.weight.data, theirs.core.weight.data = matrix.detach().chunk(2)
        theirs.gate.bias.data, theirs.core.bias.data = ours.bias.detach().chunk(2)
    plain.hidden = network.crystal_head.hidden[0]
    plain.out = network.crystal_head.out
    return plain


def test_with_the_same_weights_it_gives_what_network_gives():
    torch.manual_seed(0)
    network = Network(PAPER, torch.rand(119, 7), site_outputs=0, crystal_outputs=1)
    for tensor in network.state_dict().values():
        tensor += 0.1 * torch.randn_like(tensor)
    plain = with_the_weights_of(network)
    for seed in range(4):
        atoms = awkward(seed)
        atoms.set_cell(atoms.cell.minkowski_reduce()[0])  # ASE's search is slow in a skewed cell
        graphs = graph_of(from_object(atoms), GraphSettings("nearest"))
        expected = network(Batch.of(graphs, "cpu")).values.item()
        assert plain(page.graph_of(atoms)).item() == pytest.approx(expected, rel=1e-5, abs=1e-5)


def test_it_learns():
    learned, guessed = page.errors(page.random_alloys(50), "energy_per_atom")
    assert learned < guessed / 2
