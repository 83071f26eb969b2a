"""The gradients of the steps in `dense`. `d_x` is that of the loss with respect to `x`."""

import numpy as np

from ase_cgcnn.nn.cpu.dense import multiply
from ase_cgcnn.nn.cpu.lanes import LANES, add_to, exp_of_minus, load, repeated, store, total
from ase_cgcnn.runtime.compiled import vector_kernel


@vector_kernel
def linear_gradients(
    x: np.ndarray,
    weight: np.ndarray,
    d_y: np.ndarray,
    zeros: np.ndarray,
    d_x: np.ndarray,
    d_weight: np.ndarray,
    d_bias: np.ndarray,
) -> None:
    """For y = x Wᵀ + b: set `d_x`, and add to the other two. `zeros` is as wide as `x`."""
    multiply(d_y.T, x[np.newaxis, :, :], zeros, True, d_weight)
    multiply(d_y, weight[np.newaxis, :, :], zeros, False, d_x)
    width = d_y.shape[1]
    for row in range(d_y.shape[0]):
        for block in range(width // LANES):
            add_to(d_bias, block * LANES, load(d_y, row * width + block * LANES))


@vector_kernel
def silu_gradient(x: np.ndarray, gradient: np.ndarray) -> None:
    """Change the `gradient` with respect to silu(x) into that with respect to x."""
    one = repeated(1.0)
    for block in range(x.size // LANES):
        value = load(x, block * LANES)
        sigmoid = one / (one + exp_of_minus(value))
        slope = sigmoid * (one + value * (one - sigmoid))
        store(gradient, block * LANES, load(gradient, block * LANES) * slope)


@vector_kernel
def add_standardise_gradient(
    normed: np.ndarray, factors: np.ndarray, d_normed: np.ndarray, d_x: np.ndarray
) -> None:
    """`normed` and `factors` are what `standardise` gave for x."""
    width = normed.shape[1]
    for row in range(normed.shape[0]):
        first = row * width
        sums = products = repeated(0.0)
        for block in range(width // LANES):
            gradient = load(d_normed, first + block * LANES)
            sums = sums + gradient
            products = products + gradient * load(normed, first + block * LANES)
        mean = repeated(total(sums) / width)
        projection = repeated(total(products) / width)
        for block in range(width // LANES):
            place = first + block * LANES
            rest = load(d_normed, place) - mean - projection * load(normed, place)
            add_to(d_x, place, repeated(factors[row]) * rest)
