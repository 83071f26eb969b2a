"""Linear layers, LayerNorm and pooling. Arrays are C-contiguous float32, `LANES`-aligned in width.

A row's result never depends on the other rows, so neither does a crystal's on its batch. BLAS would
not promise that, and its threads would fight the worker processes for the cores.
"""

import math

import numpy as np

from ase_cgcnn.nn.cpu.lanes import LANES, exp_of_minus, load, repeated, store, total
from ase_cgcnn.runtime.compiled import kernel

_TILE = 64  # rows that share one trip of the weights from memory
_CACHE_LINE = 64  # bytes
_FLOAT_BYTES = 4
_NORM_EPSILON = 1e-5  # as in torch's LayerNorm


class Dense:
    """x Wᵀ + b, with zero columns added up to a multiple of `LANES`."""

    def __init__(self, weight: np.ndarray, bias: np.ndarray | None = None) -> None:
        self.outputs, self._inputs = weight.shape
        self._width = self.outputs + -self.outputs % LANES
        padded = np.zeros((self._width, self._inputs), dtype=np.float32)
        padded[: self.outputs] = weight
        # A panel has the weights of `LANES` outputs, in the order in which they are read.
        self._panels = aligned(padded.reshape(-1, LANES, self._inputs).transpose(0, 2, 1))
        self._bias = aligned(np.zeros(self._width))
        if bias is not None:
            self._bias[: self.outputs] = bias

    def __call__(
        self, x: np.ndarray, out: np.ndarray | None = None, *, add: bool = False
    ) -> np.ndarray:
        """The result goes into `out`, or with `add` is added to it."""
        shape = (len(x), self._width)
        if out is None:
            out = np.empty(shape, dtype=np.float32)
        assert x.shape[1] >= self._inputs and out.shape == shape
        multiply(x, self._panels, self._bias, add, out)
        return out


def empty_aligned(size: int) -> np.ndarray:
    """float32 values that start on a cache line, so that no load of them spans two."""
    room = np.empty(size + _CACHE_LINE // _FLOAT_BYTES, dtype=np.float32)
    first = -room.ctypes.data % _CACHE_LINE // _FLOAT_BYTES
    return room[first : first + size]


def aligned(array: np.ndarray) -> np.ndarray:
    """A copy in `empty_aligned` memory."""
    copy = empty_aligned(array.size).reshape(array.shape)
    copy[...] = array
    return copy


@kernel
def multiply(
    x: np.ndarray, panels: np.ndarray, bias: np.ndarray, add: bool, out: np.ndarray
) -> None:
    """x times a matrix that is cut into (panels, inputs, columns). `x` may be transposed.

    Four rows go at a time, whose sums stay in registers. Past the end, the last row repeats.
    """
    last = x.shape[0] - 1
    _, inputs, columns = panels.shape
    width = out.shape[1]
    for tile in range(last // _TILE + 1):
        for block in range(width // LANES):
            column = block * LANES
            first = column // columns * inputs * columns + column % columns
            a = tile * _TILE
            while a <= last and a < (tile + 1) * _TILE:
                b = a + 1 if a < last else last
                c = b + 1 if b < last else last
                d = c + 1 if c < last else last
                sum_a = sum_b = sum_c = sum_d = load(bias, column)
                for k in range(inputs):
                    weights = load(panels, first + k * columns)
                    # An index with no sign is spared the test for a negative one.
                    sum_a = sum_a + repeated(x[np.uint64(a), k]) * weights
                    sum_b = sum_b + repeated(x[np.uint64(b), k]) * weights
                    sum_c = sum_c + repeated(x[np.uint64(c), k]) * weights
                    sum_d = sum_d + repeated(x[np.uint64(d), k]) * weights
                if add:
                    sum_a = sum_a + load(out, a * width + column)
                    sum_b = sum_b + load(out, b * width + column)
                    sum_c = sum_c + load(out, c * width + column)
                    sum_d = sum_d + load(out, d * width + column)
                store(out, a * width + column, sum_a)
                store(out, b * width + column, sum_b)
                store(out, c * width + column, sum_c)
                store(out, d * width + column, sum_d)
                a += 4


@kernel
def silu(x: np.ndarray, out: np.ndarray) -> None:
    """`out` may be `x`."""
    for block in range(x.size // LANES):
        value = load(x, block * LANES)
        store(out, block * LANES, value / (repeated(1.0) + exp_of_minus(value)))


@kernel
def standardise(x: np.ndarray, out: np.ndarray, factors: np.ndarray) -> None:
    """LayerNorm without its scale and shift, which fold into the next linear layer.

    `factors` gets what each row was multiplied by.
    """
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
        factors[row] = 1 / math.sqrt(total(squares) / width + _NORM_EPSILON)
        factor = repeated(factors[row])
        for block in range(blocks):
            store(out, first + block * LANES, (load(x, first + block * LANES) - mean) * factor)


def mean_and_max(x: np.ndarray, multiplicity: np.ndarray, atom_count: np.ndarray) -> np.ndarray:
    """(C, 2, W): over each crystal's atoms. Summed in double precision, for very large cells."""
    out = np.zeros((len(atom_count), 2, x.shape[1]))
    _pool(x, multiplicity, atom_count, out)
    return out.astype(np.float32)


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
