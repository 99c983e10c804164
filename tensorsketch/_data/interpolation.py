"""Fill gaps smoothly."""

import numpy as np

from tensorsketch_backends import Array


def interpolated(slices: Array, unknown: Array) -> Array:
    """Fill the same cells of each slice from ever coarser averages of the others, in place."""
    from scipy.ndimage import correlate1d

    if not unknown.any():
        return slices
    longest = max(unknown.shape)
    axes = [axis for axis, n in enumerate(unknown.shape, 1) if n > 4 or n == longest]
    weights = (~unknown)[None].astype(slices.real.dtype)
    sums = slices * weights
    for axis in axes:
        sums, weights = (_paired(array, axis) for array in (sums, weights))
    coarse = interpolated(sums / np.maximum(weights, 1), weights[0] == 0)
    for axis in reversed(axes):
        coarse = np.take(coarse, np.arange(slices.shape[axis]) // 2, axis)
        coarse = correlate1d(coarse, [0.25, 0.5, 0.25], axis, mode="nearest")
    np.copyto(slices, coarse, where=unknown)
    return slices


def _paired(array: Array, axis: int) -> Array:
    turned = np.moveaxis(array, axis, 0)
    sums = turned[::2].copy(order="K")
    sums[: len(turned) // 2] += turned[1::2]
    return np.moveaxis(sums, 0, axis)
