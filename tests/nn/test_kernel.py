import sys

import numba
import numpy as np
import pytest
import torch
from crystals import awkward, rutile
from torch._subclasses.fake_tensor import FakeTensorMode

from ase_cgcnn.crystal.convert import from_object
from ase_cgcnn.graph.construct import graph_of
from ase_cgcnn.graph.graphs import Graphs
from ase_cgcnn.graph.settings import GraphSettings
from ase_cgcnn.models.networks import weights_of
from ase_cgcnn.nn.architecture import Architecture
from ase_cgcnn.nn.batch import Batch
from ase_cgcnn.nn.cpu import gated
from ase_cgcnn.nn.cpu.autograd import gated_sum
from ase_cgcnn.nn.cpu.network import CpuNetwork, runs_without_torch
from ase_cgcnn.nn.network import Network

CPU = torch.device("cpu")


def graphs(merged=True):
    crystals = [rutile().repeat((1, 2, 1)), awkward(1), awkward(2).repeat((2, 1, 1))]
    return Graphs.join([graph_of(from_object(c), GraphSettings(), merged=merged) for c in crystals])


def kernel_edges(batch):
    tensors = (batch.degree, batch.neighbour, batch.distance, batch.weight)
    return gated.KernelEdges(*(tensor.numpy() for tensor in tensors))


def network(**settings):
    torch.manual_seed(0)
    return Network(Architecture(layers=2, **settings), torch.rand(119, 7), 2, 3)


@pytest.mark.parametrize("width", [10, 64, 100])
@pytest.mark.parametrize("convolution", ["filtered", "gated"])
@pytest.mark.parametrize("bonds", ["relative", "one-hot", "none"])
def test_kernel_agrees_with_its_twin(width, convolution, bonds):
    model, results = network(width=width, convolution=convolution, bond_features=bonds), []
    for model.use_kernel in (True, False):
        model.zero_grad()
        output = model(Batch.of(graphs(), CPU))
        (output.values.sin().sum() + output.log_errors.sum()).backward()
        results.append([output.values, output.sites, *(p.grad for p in model.parameters())])
    for ours, twin in zip(*results, strict=True):
        torch.testing.assert_close(ours, twin, atol=2e-5, rtol=2e-4)


def test_kernel_is_exact_for_extreme_inputs_and_keeps_nan():
    values = torch.tensor([-1e4, -90.0, -20.0, -1.0, 0.0, 0.3, 20.0, 90.0, 1e4, torch.nan])
    gate, core = torch.cartesian_prod(values, values).T
    atoms = torch.stack([gate, core, 0 * gate, 0 * gate])[None]
    table = torch.tensor([0.0, 0.0, 1.0])[None, :, None].expand(2, 3, len(gate))
    edges = gated.KernelEdges(
        np.ones(1, np.int32),
        np.zeros(1, np.int32),
        np.zeros(1, np.float32),
        np.ones(1, np.float32),
    )
    expected = gate.sigmoid() * torch.nn.functional.silu(core)
    torch.testing.assert_close(
        gated_sum(atoms, table, edges)[0], expected, atol=1e-9, rtol=3e-6, equal_nan=True
    )


@pytest.mark.skipif(
    sys.platform != "linux" or numba.config.NUMBA_NUM_THREADS < 2, reason="needs Linux and 2 cores"
)
def test_kernel_gives_the_same_bits_on_two_threads(monkeypatch):
    calls = []
    for name in ("gated_sum_on_threads", "gated_sum_gradients_on_threads"):

        def noting(*arguments, name=name, real=getattr(gated, name)):  # noqa: B008
            real(*arguments)
            calls.append((name, numba.get_num_threads(), numba.threading_layer()))

        monkeypatch.setattr(gated, name, noting)
    torch.manual_seed(0)
    batch, results = Batch.of(graphs(), CPU), []
    atoms = torch.randn(len(batch.degree), 4, 96, requires_grad=True)
    table = torch.randn(20, 3, 96, requires_grad=True)
    edges = kernel_edges(batch)
    for threads in (2, 1):
        torch.set_num_threads(threads)
        sums = gated_sum(atoms, table, edges)
        results.append([sums, *torch.autograd.grad(sums, [atoms, table], sums)])
    assert calls == [
        ("gated_sum_on_threads", 2, "omp"),
        ("gated_sum_gradients_on_threads", 2, "omp"),
    ]
    torch.testing.assert_close(*results, atol=0, rtol=0)


def test_kernel_reads_bfloat16_as_torch_converts_it():
    torch.manual_seed(0)
    batch, results = Batch.of(graphs(), CPU), []
    atoms = torch.randn(len(batch.degree), 4, 40).bfloat16().requires_grad_()
    table = torch.randn(20, 3, 40, requires_grad=True)
    edges = kernel_edges(batch)
    for given in (atoms, atoms.float()):
        sums = gated_sum(given, table, edges)
        results.append([sums, *torch.autograd.grad(sums.sin().sum(), [atoms, table])])
    torch.testing.assert_close(*results)


def test_merged_graphs_agree_with_unmerged_ones_and_with_padded_batches():
    model, merged, whole = network(), graphs(), graphs(merged=False)
    assert len(merged.numbers) < len(whole.numbers) / 2
    expected = model(Batch.of(whole, CPU)).values
    torch.testing.assert_close(model(Batch.of(merged, CPU)).values, expected, atol=1e-5, rtol=0)
    torch.testing.assert_close(model(Batch.of(merged, CPU, 64)).values, expected, atol=1e-5, rtol=0)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"convolution": "simple", "pooling": "softmax"},
        {"convolution": "original", "pooling": "mean"},
    ],
)
def test_torch_path_has_no_step_that_needs_the_cpu(settings):
    """Fake tensors have no data, and refuse to mix devices as a GPU's do."""
    model, batch = network(**settings).to("meta"), Batch.of(graphs(), torch.device("meta"))
    with FakeTensorMode(allow_non_fake_inputs=True):
        output = model(batch)
        (output.values.sum() + output.log_errors.sum()).backward()
    assert output.values.shape == (3, 5)
    assert all(p.grad.device.type == "meta" for p in model.parameters())


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"width": 96, "hidden": 32, "site_layers": 2, "crystal_layers": 0},
        {"pooling": "mean", "bond_features": "one-hot", "embedding": False, "angles": False},
        {"pooling": "site", "bond_features": "none", "site_layers": 0},
    ],
)
@pytest.mark.parametrize("outputs", [(2, 3), (0, 40), (1, 0)])
def test_the_cpu_network_gives_what_torch_gives(settings, outputs, monkeypatch):
    monkeypatch.setattr("ase_cgcnn.nn.cpu.network._SLAB", 7)
    torch.manual_seed(0)
    model = Network(Architecture(layers=2, **settings), torch.rand(119, 7), *outputs).eval()
    model.volume_slopes = torch.rand(sum(outputs))
    for tensor in model.state_dict().values():
        tensor += 0.05 * torch.randn_like(tensor)
    assert runs_without_torch(model.settings)
    many = Graphs.join([graphs(merged=False)] * 3)
    on_cpu = CpuNetwork(model.settings, weights_of(model))
    in_torch = model(Batch.of(many, CPU))
    for name, ours in on_cpu(many)._asdict().items():
        np.testing.assert_allclose(ours, getattr(in_torch, name).detach(), atol=2e-5, rtol=2e-5)
    np.testing.assert_array_equal(
        on_cpu(many.take(np.array([4]))).values[0], on_cpu(many).values[4]
    )
