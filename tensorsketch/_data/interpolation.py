"""Fill gaps smoothly."""

import numpy as np

from tensorsketch._base.arrays import CPU, cut_axis, real_dtype
from tensorsketch_backends import Array, Backend


def interpolated(backend: Backend, slices: Array, unknown: Array) -> Array:
    """Fill the same cells of each slice from ever coarser averages of the others.

    `unknown` is on the host, and those cells must be finite.
    """
    if not unknown.any():
        return slices
    longest, dtype = max(unknown.shape), real_dtype(backend.dtype_of(slices))
    axes = [axis for axis, n in enumerate(unknown.shape, 1) if n > 4 or n == longest]
    weights = (~unknown)[None].astype(dtype)
    holes = backend.from_host(unknown)
    sums = slices * backend.cast(~holes, dtype)
    for axis in axes:
        sums, weights = _paired(backend, sums, axis), _paired(CPU, weights, axis)
    means = sums / backend.from_host(np.maximum(weights, 1))
    coarse = interpolated(backend, means, weights[0] == 0)
    for axis in reversed(axes):  # each cell has three parts of its own pair, and one of the nearest
        cells = np.arange(slices.shape[axis])
        nearest = np.clip(cells + 2 * (cells % 2) - 1, 0, len(cells) - 1)
        own, next_to = cells // 2, nearest // 2
        coarse = backend.take(0.75 * coarse, own, axis) + backend.take(0.25 * coarse, next_to, axis)
    return backend.xp.where(holes, coarse, slices)


def _paired(backend: Backend, array: Array, axis: int) -> Array:
    """Add up neighbours along an axis. An odd one at the end stays alone."""
    length, even = array.shape[axis], array.shape[axis] // 2 * 2
    if length == 1:
        return array
    sums = cut_axis(array, axis, slice(0, even, 2)) + cut_axis(array, axis, slice(1, even, 2))
    if even == length:
        return sums
    return backend.xp.concat([sums, cut_axis(array, axis, slice(even, length))], axis=axis)
