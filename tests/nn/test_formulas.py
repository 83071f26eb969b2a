"""The network against the method's formulas, written as loops over ASE's neighbours."""

import json

import ase.io
import numpy as np
import pytest
import torch
from ase.build import bulk
from ase.data import covalent_radii
from ase.neighborlist import neighbor_list
from crystals import awkward, disguised
from scipy.special import expit, softmax

import ase_cgcnn
from ase_cgcnn.crystal.convert import from_object
from ase_cgcnn.graph.construct import graph_of
from ase_cgcnn.graph.settings import GraphSettings
from ase_cgcnn.nn.architecture import Architecture
from ase_cgcnn.nn.atom_features import element_table
from ase_cgcnn.nn.batch import Batch
from ase_cgcnn.nn.network import Network

PLAIN = {"embedding": False, "angles": False}
G = {"silu": lambda x: x * expit(x), "softplus": lambda x: np.logaddexp(0, x)}


def run(network, atoms, graph):
    return network(Batch.of(graph_of(from_object(atoms), graph), torch.device("cpu")))


def gaussians(distance):
    return np.exp(-(((distance - 0.2 * np.arange(41)) / 0.2) ** 2))


def between_rows(function, distance):
    row, part = divmod(min(distance, 8) / 0.05, 1)
    return (1 - part) * function(0.05 * row) + part * function(0.05 * (row + 1))


def layer_norm(v, w, name):
    return (v - v.mean()) / np.sqrt(v.var() + 1e-5) * w[f"{name}.weight"] + w[f"{name}.bias"]


def linear(v, w, name):
    return w[f"{name}.weight"] @ v + w[f"{name}.bias"]


def convolve(settings, w, v, i, bonds):
    """Atom i's new features; `bonds` are its neighbours' indices and distances."""
    g, kind, width = G[settings.activation], settings.convolution, settings.width
    own, other = np.split(w["ends.weight"], 2)
    matrix = np.hstack([own, other, w["bond_weight"][: len(own)]])
    bias = w["bias"][: len(own)]

    def u(d):
        if settings.bond_features == "one-hot":
            return np.eye(10)[int(np.clip((d - 0.7) // 0.45, 0, 9))]
        if settings.bond_features == "none":
            return np.zeros(0)
        return gaussians(d) if kind == "original" else between_rows(gaussians, d)

    if kind == "simple":
        summed = sum(np.concatenate([v[j], u(d)]) for j, d in bonds)
        return g(np.hstack([other, w["bond_weight"]]) @ summed + own @ v[i] + bias)

    def learned_filter(d):
        return (w["bond_weight"] @ gaussians(d) + w["bias"])[2 * width :] * 0.5 / (1 + (d / 3) ** 4)

    ends = [layer_norm(x, w, "norm") for x in v] if kind == "filtered" else v
    total = 0
    for j, d in bonds:
        gate, core = np.split(matrix @ np.concatenate([ends[i], ends[j], u(d)]) + bias, 2)
        total += (
            expit(gate) * g(core) * (between_rows(learned_filter, d) if kind == "filtered" else 1)
        )
    if kind == "original":
        return g(v[i] + w["scale"] * total + w["shift"])
    new = v[i] + total
    if kind == "filtered":
        new = new + linear(g(linear(layer_norm(new, w, "mlp_norm"), w, "mlp_in")), w, "mlp_out")
    return new


def by_loops(network, atoms):
    settings, g = network.settings, G[network.settings.activation]
    w = {name: tensor.double().numpy() for name, tensor in network.state_dict().items()}
    centre, other, distance = neighbor_list("ijd", atoms, 9.0)
    nearest = [
        sorted(zip(distance[centre == i], other[centre == i], strict=True))[:12]
        for i in range(len(atoms))
    ]
    radii = covalent_radii[atoms.numbers] / 2.6
    relative = settings.bond_features == "relative"
    bonds = [
        [(j, d / (radii[i] + radii[j]) if relative else d) for d, j in row]
        for i, row in enumerate(nearest)
    ]

    v = [w["element_table"][number] for number in atoms.numbers]
    history = [v if settings.convolution == "simple" else [linear(x, w, "widen") for x in v]]
    for layer in range(settings.layers):
        own = {
            name.split(".", 2)[2]: x
            for name, x in w.items()
            if name.startswith(f"convolutions.{layer}.")
        }
        history.append(
            [convolve(settings, own, history[-1], i, bonds[i]) for i in range(len(atoms))]
        )

    def head(x, name):
        for layer in range(2):
            x = g(linear(x, w, f"{name}.hidden.{layer}"))
        return linear(x, w, f"{name}.out")

    if settings.pooling == "site":
        return np.mean([head(x, "site_head") for x in history[-1]], axis=0)
    pooled = np.mean(history[-1], axis=0)
    if settings.pooling == "softmax":
        parts = [
            softmax(linear(x, w, f"softmax_pool.maps.{t}"))
            for t, layer in enumerate(history)
            for x in layer
        ]
        pooled = np.sum(parts, axis=0) / len(atoms)
    elif settings.pooling == "auto":
        pooled = np.concatenate([pooled, np.max(history[-1], axis=0)])
    elif settings.convolution == "original":
        pooled = G["softplus"](pooled)
    return head(pooled, "crystal_head")


@pytest.mark.parametrize("pooling", ["site", "mean", "softmax", "auto"])
@pytest.mark.parametrize(
    ("convolution", "bonds", "activation"),
    [
        ("simple", "one-hot", "silu"),
        ("simple", "gaussian", "softplus"),
        ("gated", "one-hot", "silu"),
        ("gated", "none", "softplus"),
        ("filtered", "relative", "silu"),
        ("original", "gaussian", "softplus"),
    ],
)
def test_convolutions_and_poolings(convolution, bonds, activation, pooling):
    torch.manual_seed(1)
    choices = {
        "width": 6,
        "layers": 2,
        "site_layers": 2,
        "crystal_layers": 2,
        "bond_features": bonds,
    }
    settings = Architecture(convolution, pooling, activation=activation, **choices, **PLAIN)
    network = Network(settings, torch.rand(119, 5), *((2, 0) if pooling == "site" else (0, 2)))
    for parameter in network.parameters():
        torch.nn.init.normal_(parameter, std=0.4)
    atoms = awkward(11)
    assert len(atoms) > 1
    ours = run(network, atoms, GraphSettings("nearest")).values[0].detach()
    np.testing.assert_allclose(ours, by_loops(network, atoms), rtol=2e-4, atol=2e-5)


NACL, KCL = bulk("NaCl", "rocksalt", a=5.6), bulk("KCl", "cesiumchloride", a=3.7)
EXAMPLE = {
    "convolution": "simple",
    "pooling": "mean",
    "bond_features": "none",
    "activation": "identity",
}
EXAMPLE |= {"width": 1, "layers": 1, "crystal_layers": 0, **PLAIN}


@pytest.mark.parametrize("seed", range(5))
def test_the_papers_worked_example(seed):
    table = torch.zeros(119, 3)
    table[[17, 11, 19]] = torch.eye(3)
    network = Network(Architecture(**EXAMPLE), table, 0, 1)
    ws, wc = np.random.default_rng(seed).normal(size=(2, 3))
    network.convolutions[0].ends.weight.data = torch.tensor(np.array([ws, wc]), dtype=torch.float32)
    network.crystal_head.out.weight.data.fill_(1)
    nacl = run(network, disguised(NACL, seed), GraphSettings("nearest", 6)).values.item()
    kcl = run(network, disguised(KCL, seed), GraphSettings("nearest", 8)).values.item()
    assert nacl == pytest.approx(3 * wc[0] + 3 * wc[1] + (ws[0] + ws[1]) / 2, abs=1e-5)
    assert kcl == pytest.approx(4 * wc[0] + 4 * wc[2] + (ws[0] + ws[2]) / 2, abs=1e-5)


def test_training_tells_the_worked_example_apart(tmp_path):
    frames = [NACL.copy(), KCL.copy()]
    frames[0].info["y"], frames[1].info["y"] = 1.0, -1.0
    ase.io.write(tmp_path / "two.extxyz", frames)
    (tmp_path / "atoms.json").write_text(json.dumps({17: [1, 0, 0], 11: [0, 1, 0], 19: [0, 0, 1]}))
    ase_cgcnn.build(tmp_path / "two.extxyz", tmp_path / "two.h5")
    config = {
        "graph": {"kind": "voronoi"},
        "model": {**EXAMPLE, "atom_features": str(tmp_path / "atoms.json")},
        "training": {
            "optimizer": "adam",
            "learning_rate": 0.05,
            "loss": "squared",
            "precision": "float32",
        },
    }
    model = ase_cgcnn.train(
        tmp_path / "two.h5", tmp_path / "two.safetensors", config=config, epochs=200
    ).path
    (tmp_path / "atoms.json").unlink()  # the checkpoint needs no second file
    assert [row["y"] for row in ase_cgcnn.predict(frames, model)] == pytest.approx(
        [1, -1], abs=1e-3
    )


def test_atom_features_of_oxygen_by_hand():
    sizes = [element_table(name).shape[1] for name in ("position", "electronegativity", "all")]
    assert sizes == [27, 37, 93]
    # Group 16, period 2, 3.44, 66 pm, 6 electrons, ln 13.6 eV, 1.46 eV, p, ln 17.4 cm³/mol.
    bins = np.array([15, 1, 8, 1, 5, 6, 6, 1, 4]) + np.cumsum([0, 18, 9, 10, 10, 12, 10, 10, 4])
    assert np.flatnonzero(element_table("all")[8]).tolist() == bins.tolist()
    assert element_table("position")[[58, 92], 18:].argmax(axis=1).tolist() == [7, 8]
