"""The default network's forward pass on the CPU, without torch.

Importing torch takes longer than screening thousands of crystals, and its overhead is most of a
call on one crystal. This must give what `Network` gives; a test holds it to that.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ase_cgcnn.graph.angular import centred
from ase_cgcnn.graph.graphs import Graphs
from ase_cgcnn.nn.architecture import Architecture
from ase_cgcnn.nn.bond_table import BondTable
from ase_cgcnn.nn.cpu.dense import Dense, aligned, mean_and_max, standardise
from ase_cgcnn.nn.cpu.gated import gated_sum
from ase_cgcnn.nn.cpu.lanes import LANES

_SLAB = 512  # atoms


class Outputs(NamedTuple):
    """A network's `Output`, as arrays."""

    values: np.ndarray
    log_errors: np.ndarray
    sites: np.ndarray


class _Layer(NamedTuple):
    ends: Dense
    table: np.ndarray
    mlp_in: Dense
    mlp_out: Dense


def runs_without_torch(settings: Architecture) -> bool:
    kind = (settings.convolution, settings.activation) == ("filtered", "silu")
    widths = settings.width % LANES == 0 and (settings.hidden or 0) % LANES == 0
    return kind and widths and settings.pooling != "softmax"


class CpuNetwork:
    def __init__(self, settings: Architecture, weights: Mapping[str, np.ndarray]) -> None:
        def dense(name: str, norm: str | None = None) -> Dense:
            weight, bias = weights[f"{name}.weight"], weights.get(f"{name}.bias")
            if norm:
                bias = weight @ weights[f"{norm}.bias"] + (0 if bias is None else bias)
                weight = weight * weights[f"{norm}.weight"]
            return Dense(weight, bias)

        def head(name: str, layers: int) -> list[Dense]:
            names = [*(f"{name}.hidden.{at}" for at in range(layers)), f"{name}.out"]
            return list(map(dense, names)) if f"{name}.out.weight" in weights else []

        self._settings, self._bonds = settings, BondTable(settings.bond_features)
        self._elements = dense("widen")(aligned(weights["element_table"]))
        self._elements += weights["embedding"] if settings.embedding else 0
        self._shape = [dense("shape_in"), dense("shape_out")] if settings.angles else []
        self._layers = []
        for name in (f"convolutions.{at}" for at in range(settings.layers)):
            table = self._bonds.rows @ weights[f"{name}.bond_weight"].T + weights[f"{name}.bias"]
            table = table.reshape(len(table), 3, settings.width)
            table[:, 2] *= self._bonds.envelope
            ends, mlp_in = (
                dense(f"{name}.ends", f"{name}.norm"),
                dense(f"{name}.mlp_in", f"{name}.mlp_norm"),
            )
            self._layers.append(_Layer(ends, aligned(table), mlp_in, dense(f"{name}.mlp_out")))
        self._offsets = weights["offsets"]
        self._site_head = head("site_head", settings.site_layers)
        self._crystal_head = head("crystal_head", settings.crystal_layers)
        self._error_head = [dense("error_in"), dense("error_out")]
        # The kernels read memory unchecked.
        sizes = {self._elements.shape[1], *(layer.ends.outputs / 4 for layer in self._layers)}
        if sizes != {settings.width} or f"convolutions.{settings.layers}.bias" in weights:
            raise ValueError("the weights are of another size")

    def __call__(self, graphs: Graphs) -> Outputs:
        atoms = self._elements[graphs.numbers]
        self._convolve(atoms, graphs)

        def pooled(features: np.ndarray) -> np.ndarray:
            return mean_and_max(features, graphs.multiplicity, graphs.atom_count)

        values, features, sites = [], [], atoms[:, :0]
        if self._site_head:
            sites, hidden = _through(self._site_head, atoms)
            sites = sites + self._offsets[graphs.numbers]
            values.append(pooled(sites)[:, 0])
            features.append(pooled(hidden)[:, 0])
        if self._crystal_head:
            summary = pooled(atoms)[:, : 1 + (self._settings.pooling == "auto")]
            outputs, hidden = _through(
                self._crystal_head, np.ascontiguousarray(summary.reshape(len(graphs), -1))
            )
            values.append(outputs)
            features.append(hidden)
        seen = np.arcsinh(np.concatenate(values + features, axis=1))
        return Outputs(np.concatenate(values, axis=1), _through(self._error_head, seen)[0], sites)

    def _convolve(self, atoms: np.ndarray, graphs: Graphs) -> None:
        """In place, and in slabs: fresh memory for each step would slow a large cell by half."""
        count, width = atoms.shape
        radii, neighbour = self._bonds.radii[graphs.numbers], graphs.global_neighbour()
        place = self._bonds.place(graphs.distance, radii.repeat(graphs.degree) + radii[neighbour])
        edges = (graphs.degree, neighbour, place, graphs.weight)
        slabs = [slice(at, at + _SLAB) for at in range(0, count, _SLAB)]
        ends = np.empty((count, 4 * width), dtype=np.float32)
        for rows in slabs if self._shape else ():
            atoms[rows] += _through(self._shape, centred(graphs.angular[rows]))[0]
        for layer in self._layers:
            for rows in slabs:
                layer.ends(standardise(atoms[rows]), out=ends[rows])
            gated_sum(0, width // LANES, ends.reshape(count, 4, width), layer.table, *edges, atoms)
            for rows in slabs:
                atoms[rows] += layer.mlp_out(layer.mlp_in(standardise(atoms[rows]), silu=True))


def _through(layers: list[Dense], features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The last layer's outputs, and its inputs."""
    for layer in layers[:-1]:
        features = layer(features, silu=True)
    return layers[-1](features)[:, : layers[-1].outputs], features
