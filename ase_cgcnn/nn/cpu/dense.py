"""Linear layers, LayerNorm and pooling. Arrays are C-contiguous float32, `LANES`-aligned in width.

A row's result never depends on the other rows, so neither does a crystal's on its batch.
"""

import math

import numpy as np

from ase_cgcnn.nn.cpu.lanes import LANES, exp_of_minus, load, repeated, store, total
from ase_cgcnn.runtime.compiled import vector_kernel

_TILE = 64  # rows that share one trip of the weights from memory


class Dense:
    """x Wᵀ + b, with zero columns added up to a multiple of `LANES`."""

    def __init__(self, weight: np.ndarray, bias: np.ndarray | None = None) -> None:
        self.outputs, self._inputs = weight.shape
        extra = -self.outputs % LANES
        panels = np.pad(weight, ((0, extra), (0, 0))).reshape(-1, LANES, self._inputs)
        self._panels = aligned(panels.transpose(0, 2, 1))
        self._bias = aligned(np.pad(np.zeros(self.outputs) if bias is None else bias, (0, extra)))

    def __call__(
        self, x: np.ndarray, silu: bool = False, out: np.ndarray | None = None
    ) -> np.ndarray:
        shape = (len(x), len(self._bias))
        out = np.empty(shape, dtype=np.float32) if out is None else out
        assert x.shape[1] >= self._inputs and out.shape == shape
        _multiply(x, self._panels, self._bias, silu, out)
        return out


def aligned(array: np.ndarray) -> np.ndarray:
    """A float32 copy that starts on a cache line, so that no load of it spans two."""
    room = np.empty(array.size + 16, dtype=np.float32)
    first = -room.ctypes.data % 64 // 4
    copy = room[first : first + array.size].reshape(array.shape)
    copy[...] = array
    return copy


@vector_kernel
def _multiply(
    x: np.ndarray, panels: np.ndarray, bias: np.ndarray, silu: bool, out: np.ndarray
) -> None:
    """Four rows at a time, whose sums stay in registers. Past the end, the last row repeats."""
    last, inputs, width, one = x.shape[0] - 1, panels.shape[1], out.shape[1], repeated(1.0)
    for tile in range(last // _TILE + 1):
        for panel in range(panels.shape[0]):
            a = tile * _TILE
            while a <= last and a < (tile + 1) * _TILE:
                b = a + (a < last)
                c = b + (b < last)
                d = c + (c < last)
                sum_a = sum_b = sum_c = sum_d = load(bias, panel * LANES)
                for k in range(inputs):
                    weights = load(panels, (panel * inputs + k) * LANES)
                    sum_a = sum_a + repeated(x[np.uint64(a), k]) * weights
                    sum_b = sum_b + repeated(x[np.uint64(b), k]) * weights
                    sum_c = sum_c + repeated(x[np.uint64(c), k]) * weights
                    sum_d = sum_d + repeated(x[np.uint64(d), k]) * weights
                store(out, a * width + panel * LANES, sum_a)
                store(out, b * width + panel * LANES, sum_b)
                store(out, c * width + panel * LANES, sum_c)
                store(out, d * width + panel * LANES, sum_d)
                a += 4
    for block in range((last + 1) * width // LANES if silu else 0):
        value = load(out, block * LANES)
        store(out, block * LANES, value / (one + exp_of_minus(value)))


def standardise(x: np.ndarray) -> np.ndarray:
    """LayerNorm without its scale and shift, which fold into the next linear layer."""
    out = np.empty_like(x)
    _standardise(x, out)
    return out


@vector_kernel
def _standardise(x: np.ndarray, out: np.ndarray) -> None:
    width = x.shape[1]
    for row in range(x.shape[0]):
        first, last = row * width // LANES, (row + 1) * width // LANES
        sums = squares = repeated(0.0)
        for block in range(first, last):
            sums = sums + load(x, block * LANES)
        mean = repeated(total(sums) / width)
        for block in range(first, last):
            offset = load(x, block * LANES) - mean
            squares = squares + offset * offset
        factor = repeated(1 / math.sqrt(total(squares) / width + 1e-5))
        for block in range(first, last):
            store(out, block * LANES, (load(x, block * LANES) - mean) * factor)


def mean_and_max(x: np.ndarray, copies: np.ndarray, atom_count: np.ndarray) -> np.ndarray:
    """(C, 2, W): over each crystal's atoms. Summed in double precision, for very large cells."""
    out = np.zeros((len(atom_count), 2, x.shape[1]))
    _pool(x, copies, atom_count, out)
    return out.astype(np.float32)


@vector_kernel
def _pool(x: np.ndarray, copies: np.ndarray, atom_count: np.ndarray, out: np.ndarray) -> None:
    atom = 0
    for crystal in range(atom_count.shape[0]):
        atoms = 0
        for _ in range(atom_count[crystal]):
            for c in range(x.shape[1]):
                value, largest = np.float64(x[atom, c]), out[crystal, 1, c]
                out[crystal, 0, c] += copies[atom] * value
                out[crystal, 1, c] = value if atoms == 0 or value > largest else largest
            atoms += copies[atom]
            atom += 1
        for c in range(x.shape[1]):
            out[crystal, 0, c] /= atoms
