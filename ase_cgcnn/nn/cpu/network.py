"""The default network's forward pass on the CPU, without torch.

Importing torch takes longer than screening thousands of crystals, and its overhead is most of a
call on one crystal. This must give what `Network` gives; a test holds it to that.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ase_cgcnn.graph.angular import centred
from ase_cgcnn.graph.graphs import Graphs
from ase_cgcnn.nn.architecture import Architecture
from ase_cgcnn.nn.bond_table import BondTable
from ase_cgcnn.nn.cpu.dense import (
    Dense,
    aligned,
    empty_aligned,
    mean_and_max,
    multiply,
    standardise,
)
from ase_cgcnn.nn.cpu.gated import KernelEdges, gated_sum
from ase_cgcnn.nn.cpu.lanes import LANES
from ase_cgcnn.nn.outputs import Outputs
from ase_cgcnn.runtime.compiled import IS_COMPILING, kernel

Weights = Mapping[str, np.ndarray]  # by their names in `Network`

_SLAB = 512  # atoms whose features stay in the processor's cache from one step to the next


class _Convolutions(NamedTuple):
    """The weights of L filtered convolutions of width W."""

    ends: Dense  # an atom's terms of the gate and the core, at each end of an edge
    tables: np.ndarray  # (L, rows, 3, W) the terms that depend on the distance
    mlp_in: Dense
    mlp_out: Dense


def runs_without_torch(settings: Architecture) -> bool:
    """Whether `CpuNetwork` can run a network of this kind."""
    return (
        IS_COMPILING
        and settings.convolution == "filtered"
        and settings.activation == "silu"
        and settings.pooling != "softmax"
        and settings.width % LANES == 0
        and (settings.hidden or settings.width) % LANES == 0
    )


class CpuNetwork:
    """A trained network, with all that depends on its weights alone worked out ahead.

    Args:
        settings: Its architecture, for which `runs_without_torch` holds.
        weights: Those of a checkpoint.

    Raises:
        KeyError, ValueError: If the weights do not fit the settings.
    """

    uses_torch = False

    def __init__(self, settings: Architecture, weights: Weights) -> None:
        self._settings = settings
        self._bonds = BondTable(settings)
        self._elements = weights["element_table"] @ weights["widen.weight"].T
        self._elements += weights["widen.bias"]
        if settings.embedding:
            self._elements += weights["embedding"]
        if settings.angles:
            self._angular_in = _dense(weights, ["shape_in"], silu=True)
            self._angular_out = _dense(weights, ["shape_out"], residual=True)
        self._convolutions = _convolutions(settings, weights, self._bonds)
        self._offsets = weights["offsets"]
        self._volume_slopes = weights.get("volume_slopes")
        self._site_head = _head(weights, "site_head", settings.site_layers)
        self._crystal_head = _head(weights, "crystal_head", settings.crystal_layers)
        self._error_head = [
            _dense(weights, ["error_in"], silu=True),
            _dense(weights, ["error_out"]),
        ]

    def __call__(self, graphs: Graphs) -> Outputs:
        """The steps are those of `Network.forward`."""
        atoms = self.atom_features(graphs)

        def pooled(features: np.ndarray) -> np.ndarray:
            return mean_and_max(features, graphs.multiplicity, graphs.atom_count)

        values = []
        features = []
        sites = atoms[:, :0]
        if self._site_head:
            sites, hidden = _through(self._site_head, atoms)
            sites = sites + self._offsets.take(graphs.numbers, axis=0)
            values.append(pooled(sites)[:, 0])
            features.append(pooled(hidden)[:, 0])
        if self._crystal_head:
            summary = pooled(atoms) if self._settings.pooling == "auto" else pooled(atoms)[:, 0]
            summary = summary.astype(np.float32).reshape(len(graphs), -1)
            of_crystals, hidden = _through(self._crystal_head, summary)
            values.append(of_crystals)
            features.append(hidden)
        error_inputs = np.concatenate(values + features, axis=1, dtype=np.float32)
        log_errors, _ = _through(self._error_head, np.arcsinh(error_inputs))
        joined = error_inputs[:, : log_errors.shape[1]]
        if self._volume_slopes is not None:
            joined = joined + np.log10(graphs.volume)[:, None] * self._volume_slopes
        return Outputs(joined, log_errors, sites)

    def atom_features(self, graphs: Graphs) -> np.ndarray:
        """(A, W) the features of each atom after the last convolution."""
        count = len(graphs.numbers)
        width = self._settings.width
        memory = empty_aligned((5 * count + 2 * min(count, _SLAB)) * width).reshape(-1, width)
        atoms = memory[:count]
        ends = memory[count : 5 * count].reshape(count, 4 * width)
        scratch = memory[5 * count :].reshape(2, -1, width)

        self._elements.take(graphs.numbers, axis=0, out=atoms)
        if self._settings.angles:
            hidden = self._angular_in.apply(centred(graphs.angular), memory[count : 2 * count])
            self._angular_out.apply(hidden, atoms)
        _convolve(self._convolutions, self._edges(graphs), atoms, ends, scratch)
        return atoms

    def _edges(self, graphs: Graphs) -> KernelEdges:
        radii = self._bonds.radii.take(graphs.numbers)
        neighbour = graphs.global_neighbour()
        both_radii = radii.repeat(graphs.degree) + radii.take(neighbour)
        place = self._bonds.place(graphs.distance, both_radii)
        return KernelEdges(graphs.degree, neighbour, place, graphs.weight)


@kernel
def _convolve(
    layers: _Convolutions,
    edges: KernelEdges,
    atoms: np.ndarray,
    ends: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """Apply each layer's `Filtered.forward` to the (A, W) `atoms`, in place.

    `ends` is (A, 4 W) and `scratch` (2, slab, W). What they hold does not matter.
    """
    count, width = atoms.shape
    slab = scratch.shape[1]
    first_block: Any = np.int64(0)  # for a plain 0, numba would compile `gated_sum` twice
    normed = scratch[0]
    hidden = scratch[1]
    for layer in range(layers.tables.shape[0]):
        for first in range(0, count, slab):
            standardise(atoms[first : first + slab], normed)
            multiply(normed, layers.ends, layer, ends[first : first + slab])
        gated_sum(first_block, width // LANES, ends, layers.tables[layer], edges, atoms)
        for first in range(0, count, slab):
            own = atoms[first : first + slab]
            standardise(own, normed)
            multiply(normed, layers.mlp_in, layer, hidden[: own.shape[0]])
            multiply(hidden, layers.mlp_out, layer, own)


def _convolutions(settings: Architecture, weights: Weights, bonds: BondTable) -> _Convolutions:
    names = [f"convolutions.{i}" for i in range(settings.layers)]
    tables = [bonds.rows @ weights[f"{n}.bond_weight"].T + weights[f"{n}.bias"] for n in names]
    layers = _Convolutions(
        ends=_dense(weights, [f"{n}.ends" for n in names], [f"{n}.norm" for n in names]),
        tables=aligned(np.reshape(tables, (len(names), len(bonds.rows), 3, settings.width))),
        mlp_in=_dense(
            weights, [f"{n}.mlp_in" for n in names], [f"{n}.mlp_norm" for n in names], silu=True
        ),
        mlp_out=_dense(weights, [f"{n}.mlp_out" for n in names], residual=True),
    )
    layers.tables[:, :, 2] *= bonds.envelope
    # The kernels read memory unchecked.
    width = settings.width
    dense_layers = (layers.ends, layers.mlp_in, layers.mlp_out)
    shapes = [(dense.outputs, dense.panels.shape[2]) for dense in dense_layers]
    has_more_layers = f"convolutions.{settings.layers}.bias" in weights
    if shapes != [(4 * width, width), (width, width), (width, width)] or has_more_layers:
        raise ValueError("the weights are of another size")
    return layers


def _dense(
    weights: Weights, names: list[str], norms: list[str] | None = None, **options: bool
) -> Dense:
    """The layers of these names, with the scale and shift of the LayerNorms before them."""
    matrices = np.array([weights[f"{name}.weight"] for name in names])
    no_bias = np.zeros(matrices.shape[1], dtype=np.float32)
    biases = np.array([weights.get(f"{name}.bias", no_bias) for name in names])
    for matrix, bias, norm in zip(matrices, biases, norms or (), strict=False):
        bias += matrix @ weights[f"{norm}.bias"]
        matrix *= weights[f"{norm}.weight"]
    return Dense.of(matrices, biases, **options)


def _head(weights: Weights, name: str, hidden_layers: int) -> list[Dense]:
    """Empty if the network has no such head."""
    if f"{name}.out.weight" not in weights:
        return []
    hidden = [_dense(weights, [f"{name}.hidden.{i}"], silu=True) for i in range(hidden_layers)]
    return [*hidden, _dense(weights, [f"{name}.out"])]


def _through(layers: list[Dense], features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A head's outputs, and the features that its last layer took."""
    for layer in layers[:-1]:
        features = layer.apply(features)
    return layers[-1].apply(features)[:, : layers[-1].outputs], features
