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
from ase_cgcnn.nn.cpu.dense import Dense, aligned, empty_aligned, mean_and_max, silu, standardise
from ase_cgcnn.nn.cpu.gated import KernelEdges, gated_sum
from ase_cgcnn.nn.cpu.lanes import LANES
from ase_cgcnn.nn.outputs import Outputs
from ase_cgcnn.runtime.compiled import IS_COMPILING

Weights = Mapping[str, np.ndarray]  # by their names in `Network`

_SLAB = 512  # atoms whose features stay in the processor's cache from one step to the next


class _Convolution(NamedTuple):
    ends: Dense  # an atom's terms of the gate and the core, at each end of an edge
    table: np.ndarray  # (rows, 3, W) the terms that depend on the distance
    mlp_in: Dense
    mlp_out: Dense


class _Slab(NamedTuple):
    """Views for S consecutive atoms. Slabs share their scratch, `normed` and `hidden`."""

    atoms: np.ndarray  # (S, W)
    angular: np.ndarray  # (S, ANGULAR_SIZE)
    ends: np.ndarray  # (S, 4 W)
    normed: np.ndarray  # (S, W)
    hidden: np.ndarray  # (S, W)


class _HeadResult(NamedTuple):
    outputs: np.ndarray
    features: np.ndarray  # the inputs of the last layer


def runs_without_torch(settings: Architecture) -> bool:
    return (
        IS_COMPILING
        and settings.convolution == "filtered"
        and settings.activation == "silu"
        and settings.pooling != "softmax"
        and settings.width % LANES == 0
        and (settings.hidden or settings.width) % LANES == 0
    )


class CpuNetwork:
    """A network for which `runs_without_torch` holds, with all that can be worked out ahead.

    Raises `KeyError` or `ValueError` if the weights do not fit the settings.
    """

    uses_torch = False

    def __init__(self, settings: Architecture, weights: Weights) -> None:
        self._settings = settings
        self._bonds = BondTable(settings)
        self._elements = weights["element_table"] @ weights["widen.weight"].T
        self._elements += weights["widen.bias"]
        if settings.embedding:
            self._elements += weights["embedding"]
        self._angular_layers = []
        if settings.angles:
            self._angular_layers = [_dense(weights, "shape_in"), _dense(weights, "shape_out")]
        self._convolutions = [
            self._convolution(weights, f"convolutions.{i}") for i in range(settings.layers)
        ]
        self._offsets = weights["offsets"]
        self._volume_slopes = weights.get("volume_slopes")
        self._site_head = _head(weights, "site_head", settings.site_layers)
        self._crystal_head = _head(weights, "crystal_head", settings.crystal_layers)
        self._error_head = [_dense(weights, "error_in"), _dense(weights, "error_out")]
        # The kernels read memory unchecked.
        widths = {layer.ends.outputs / 4 for layer in self._convolutions}
        has_more_layers = f"convolutions.{settings.layers}.bias" in weights
        if widths | {self._elements.shape[1]} != {settings.width} or has_more_layers:
            raise ValueError("the weights are of another size")

    def _convolution(self, weights: Weights, name: str) -> _Convolution:
        table = self._bonds.rows @ weights[f"{name}.bond_weight"].T + weights[f"{name}.bias"]
        table = table.reshape(len(table), 3, self._settings.width)
        table[:, 2] *= self._bonds.envelope
        return _Convolution(
            ends=_dense(weights, f"{name}.ends", after_norm=f"{name}.norm"),
            table=aligned(table),
            mlp_in=_dense(weights, f"{name}.mlp_in", after_norm=f"{name}.mlp_norm"),
            mlp_out=_dense(weights, f"{name}.mlp_out"),
        )

    def __call__(self, graphs: Graphs) -> Outputs:
        atoms = self.atom_features(graphs)

        def pooled(features: np.ndarray) -> np.ndarray:
            return mean_and_max(features, graphs.multiplicity, graphs.atom_count)

        values = []
        features = []
        sites = atoms[:, :0]
        if self._site_head:
            of_sites = _through(self._site_head, atoms)
            sites = of_sites.outputs + self._offsets[graphs.numbers]
            values.append(pooled(sites)[:, 0])
            features.append(pooled(of_sites.features)[:, 0])
        if self._crystal_head:
            summary = pooled(atoms)
            if self._settings.pooling != "auto":
                summary = summary[:, 0].copy()
            of_crystals = _through(self._crystal_head, summary.reshape(len(graphs), -1))
            values.append(of_crystals.outputs)
            features.append(of_crystals.features)
        error_inputs = np.arcsinh(np.concatenate(values + features, axis=1))
        log_errors = _through(self._error_head, error_inputs).outputs
        joined = np.concatenate(values, axis=1)
        if self._volume_slopes is not None:
            joined += np.log10(graphs.volume)[:, None] * self._volume_slopes
        return Outputs(joined, log_errors, sites)

    def atom_features(self, graphs: Graphs) -> np.ndarray:
        """(A, W) after the last convolution.

        Steps work in place, and in slabs: fresh memory for each would slow a large cell by half.
        """
        count = len(graphs.numbers)
        width = self._settings.width
        slab_size = min(count, _SLAB)
        memory = empty_aligned((5 * count + 2 * slab_size) * width).reshape(-1, width)
        atoms = memory[:count]
        ends = memory[count : 5 * count].reshape(count, 4 * width)
        normed, hidden = memory[5 * count :].reshape(2, slab_size, width)
        factors = np.empty(slab_size, dtype=np.float32)
        slabs = []
        for first in range(0, count, _SLAB):
            rows = slice(first, first + _SLAB)
            size = len(atoms[rows])
            slab = _Slab(
                atoms[rows], graphs.angular[rows], ends[rows], normed[:size], hidden[:size]
            )
            slabs.append(slab)

        atoms[...] = self._elements[graphs.numbers]
        if self._angular_layers:
            angular_in, angular_out = self._angular_layers
            for slab in slabs:
                angular_in(centred(slab.angular), slab.hidden)
                silu(slab.hidden, slab.hidden)
                angular_out(slab.hidden, slab.atoms, add=True)
        edges = self._edges(graphs)
        terms = ends.reshape(count, 4, width)
        for layer in self._convolutions:
            for slab in slabs:
                standardise(slab.atoms, slab.normed, factors)
                layer.ends(slab.normed, slab.ends)
            gated_sum(0, width // LANES, terms, layer.table, *edges, atoms)
            for slab in slabs:
                standardise(slab.atoms, slab.normed, factors)
                layer.mlp_in(slab.normed, slab.hidden)
                silu(slab.hidden, slab.hidden)
                layer.mlp_out(slab.hidden, slab.atoms, add=True)
        return atoms

    def _edges(self, graphs: Graphs) -> KernelEdges:
        radii = self._bonds.radii[graphs.numbers]
        neighbour = graphs.global_neighbour()
        place = self._bonds.place(graphs.distance, radii.repeat(graphs.degree) + radii[neighbour])
        return KernelEdges(graphs.degree, neighbour, place, graphs.weight)


def _dense(weights: Weights, name: str, after_norm: str | None = None) -> Dense:
    """A linear layer, with the scale and shift of any LayerNorm before it folded in."""
    weight = weights[f"{name}.weight"]
    bias = weights.get(f"{name}.bias", np.zeros(len(weight), dtype=np.float32))
    if after_norm:
        bias = bias + weight @ weights[f"{after_norm}.bias"]
        weight = weight * weights[f"{after_norm}.weight"]
    return Dense(weight, bias)


def _head(weights: Weights, name: str, hidden_layers: int) -> list[Dense]:
    """Empty if the network has no such head."""
    if f"{name}.out.weight" not in weights:
        return []
    hidden = [_dense(weights, f"{name}.hidden.{i}") for i in range(hidden_layers)]
    return [*hidden, _dense(weights, f"{name}.out")]


def _through(layers: list[Dense], features: np.ndarray) -> _HeadResult:
    for layer in layers[:-1]:
        features = layer(features)
        silu(features, features)
    return _HeadResult(layers[-1](features)[:, : layers[-1].outputs], features)
