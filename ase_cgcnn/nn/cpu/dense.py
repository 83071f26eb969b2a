"""Linear layers, LayerNorm and pooling. Arrays are C-contiguous float32.

A row's result never depends on the other rows, so neither does a crystal's on its batch. BLAS would
not promise that, and its threads would fight the worker processes for the cores.
"""

import ctypes
import math
from typing import Any, NamedTuple

import numpy as np

from ase_cgcnn.nn.cpu.lanes import LANES, exp_of_minus, load, repeated, store, total
from ase_cgcnn.runtime.compiled import kernel, subroutine

_TILE = 64  # rows that share one trip of the weights from memory
_CACHE_LINE = 64  # bytes
_FLOAT_BYTES = 4
_NORM_EPSILON = 1e-5  # as in torch's LayerNorm


class Dense(NamedTuple):
    """L linear layers of one shape, x Wᵀ + b, with zero outputs up to a multiple of `LANES`."""

    panels: np.ndarray  # (L, panels, inputs, LANES) weights, in the order in which they are read
    bias: np.ndarray  # (L, panels × LANES)
    outputs: int  # without the added ones
    silu: bool  # whether the result goes through SiLU
    residual: bool  # whether it is added to what the output array holds

    @classmethod
    def of(
        cls, weights: np.ndarray, biases: np.ndarray, silu: bool = False, residual: bool = False
    ) -> "Dense":
        """From (L, outputs, inputs) weights and (L, outputs) biases."""
        layers, outputs, inputs = weights.shape
        padding = (0, -outputs % LANES)
        panels = np.pad(weights, ((0, 0), padding, (0, 0))).reshape(layers, -1, LANES, inputs)
        bias = np.pad(biases.reshape(layers, outputs), ((0, 0), padding))
        return cls(aligned(panels.swapaxes(2, 3)), aligned(bias), outputs, silu, residual)

    def apply(self, x: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """The first layer, on each row of `x`. The result has the added outputs too."""
        shape = (len(x), self.bias.shape[1])
        if out is None:
            out = np.empty(shape, dtype=np.float32)
        if x.shape[1] < self.panels.shape[2] or out.shape != shape:  # the kernel does not check
            raise ValueError("the weights are of another size")
        multiply(x, self, 0, out)
        return out


def empty_aligned(size: int) -> np.ndarray:
    """float32 values that start on a cache line, so that no load of them spans two."""
    room = np.empty(size + _CACHE_LINE // _FLOAT_BYTES, dtype=np.float32)
    address = ctypes.addressof(ctypes.c_char.from_buffer(room.data))
    first = -address % _CACHE_LINE // _FLOAT_BYTES
    return room[first : first + size]


def aligned(array: np.ndarray) -> np.ndarray:
    """A copy in `empty_aligned` memory."""
    copy = empty_aligned(array.size).reshape(array.shape)
    copy[...] = array
    return copy


@kernel
def multiply(x: np.ndarray, dense: Dense, layer: int, out: np.ndarray) -> None:
    """Fill each row of `out` from that row of `x`, by one of the layers of `dense`.

    Four rows go at a time, whose sums stay in registers. Past the end, the last row repeats.
    """
    rows, width = out.shape
    inputs = dense.panels.shape[2]
    for tile in range((rows + _TILE - 1) // _TILE):
        last = min(rows, (tile + 1) * _TILE) - 1
        for block in range(width // LANES):
            column = block * LANES
            panel = (layer * width + column) * inputs
            a = tile * _TILE
            while a <= last:
                b = a + 1 if a < last else last
                c = b + 1 if b < last else last
                d = c + 1 if c < last else last
                sum_a = sum_b = sum_c = sum_d = load(dense.bias, layer * width + column)
                has_four = c > b
                for k in range(inputs):
                    weights = load(dense.panels, panel + k * LANES)
                    # An index with no sign is spared the test for a negative one.
                    sum_a = sum_a + repeated(x[np.uint64(a), k]) * weights
                    sum_b = sum_b + repeated(x[np.uint64(b), k]) * weights
                    if has_four:
                        sum_c = sum_c + repeated(x[np.uint64(c), k]) * weights
                        sum_d = sum_d + repeated(x[np.uint64(d), k]) * weights
                for row, result in enumerate((sum_a, sum_b, sum_c, sum_d)):
                    if a + row <= last:
                        _store_result(result, dense, out, (a + row) * width + column)
                a += 4


@subroutine
def _store_result(result: Any, dense: Dense, out: np.ndarray, offset: int) -> None:
    if dense.silu:
        result = result / (repeated(1.0) + exp_of_minus(result))
    if dense.residual:
        result = result + load(out, offset)
    store(out, offset, result)


@subroutine
def standardise(x: np.ndarray, out: np.ndarray) -> None:
    """LayerNorm of each row, without the scale and shift, which fold into the next linear layer."""
    width = x.shape[1]
    blocks = width // LANES
    for row in range(x.shape[0]):
        first = row * width
        sums = squares = repeated(0.0)
        for block in range(blocks):
            sums = sums + load(x, first + block * LANES)
        mean = repeated(total(sums) / width)
        for block in range(blocks):
            deviation = load(x, first + block * LANES) - mean
            squares = squares + deviation * deviation
        factor = repeated(1 / math.sqrt(total(squares) / width + _NORM_EPSILON))
        for block in range(blocks):
            store(out, first + block * LANES, (load(x, first + block * LANES) - mean) * factor)


def mean_and_max(x: np.ndarray, multiplicity: np.ndarray, atom_count: np.ndarray) -> np.ndarray:
    """(C, 2, W) from (A, W): over each crystal's atoms. In double precision, for large cells."""
    out = np.zeros((len(atom_count), 2, x.shape[1]))
    _pool(x, multiplicity, atom_count, out)
    return out


@kernel
def _pool(x: np.ndarray, multiplicity: np.ndarray, atom_count: np.ndarray, out: np.ndarray) -> None:
    atom = 0
    for crystal in range(atom_count.shape[0]):
        atoms = 0
        for _ in range(atom_count[crystal]):
            count = multiplicity[atom]
            for channel in range(x.shape[1]):
                value = np.float64(x[atom, channel])
                largest = out[crystal, 1, channel]
                out[crystal, 0, channel] += count * value
                out[crystal, 1, channel] = value if atoms == 0 or value > largest else largest
            atoms += count
            atom += 1
        for channel in range(x.shape[1]):
            out[crystal, 0, channel] /= atoms
