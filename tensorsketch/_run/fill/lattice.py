"""Records with only every so many slices along an axis, such as 6-hourly data on an hourly axis.

No hidden cell can lie as those gaps do, and nothing shows what happens between the slices. So they
are interpolated, and the error is extrapolated from that of coarser lattices.
"""

import math

import numpy as np

from tensorsketch._linalg.scaling import norm
from tensorsketch_backends import Array, Backend

_FEWEST = 6  # slices that are present
_SMOOTH = 0.8  # of the error of lines: cubics must do so much better
_MOST_GAIN = 4.0  # in the error, from halving the step


def lattice_in(gaps: Array) -> tuple[int, Array] | None:
    """Return an axis and its slices that have data, if they are evenly spread, never 3 in a row."""
    for axis, length in enumerate(gaps.shape):
        kept = np.flatnonzero(~gaps.all(tuple(a for a in range(gaps.ndim) if a != axis)))
        if _FEWEST <= len(kept) < length and (kept[2:] - kept[:-2]).min() > 2:
            steps = np.diff(kept)
            if np.quantile(steps, 0.95) <= 2 * np.quantile(steps, 0.25):
                return axis, kept
    return None


def _polynomial(
    backend: Backend, slices: Array, axis: int, kept: Array, nodes: Array, places: Array
) -> Array:
    """Return the polynomial through some slices at each place. `nodes` has a column for each."""
    total, dtype = backend.zeros((), backend.dtype_of(slices)), backend.dtype_of(slices)
    for number, own in enumerate(nodes):
        others = np.delete(kept[nodes], number, axis=0)
        weights = np.prod((places - others) / (kept[own] - others), axis=0)
        weights = backend.from_host(weights.reshape(-1, *[1] * (slices.ndim - axis - 1)), dtype)
        total = total + backend.take(slices, own, axis) * weights
    return total


def between(
    backend: Backend, slices: Array, gaps: Array, axis: int, kept: Array, length: int
) -> tuple[Array, float, float]:
    """Return all slices from those that are kept, an estimate of their RMSE, and that of means.

    `gaps` marks the cells of the kept slices that were not given. The slices are of a size near 1.
    """
    xp, count = backend.xp, len(kept)

    def error_of(guess: Array, inner: Array) -> float:
        unknown = gaps.take(inner, axis)
        misses = (guess - backend.take(slices, inner, axis)) * backend.cast(
            backend.from_host(~unknown), backend.dtype_of(slices)
        )
        return norm(backend, misses) / math.sqrt(np.count_nonzero(~unknown))

    def left_out(*offsets: int) -> float:
        inner = np.arange(max(offsets), count - max(offsets))
        nodes = inner + np.array(offsets)[:, None]
        return error_of(_polynomial(backend, slices, axis, kept, nodes, kept[inner]), inner)

    mean = xp.mean(slices, axis=axis, keepdims=True)
    of_means, lines = error_of(mean, np.arange(count)), left_out(-1, 1)
    places = np.clip(np.arange(length), kept[0], kept[-1])  # the ends are held level
    error, points = (
        (cubics, 4) if (cubics := left_out(-2, -1, 1, 2)) < _SMOOTH * lines else (lines, 2)
    )
    first = np.clip(np.searchsorted(kept, places, "right") - points // 2, 0, count - points)
    values = _polynomial(backend, slices, axis, kept, first + np.arange(points)[:, None], places)
    if min(error, wider := left_out(-2, 2)) > of_means:  # neighbours along this axis are not alike
        is_kept = np.isin(np.arange(length), kept).reshape(-1, *[1] * (slices.ndim - axis - 1))
        return xp.where(backend.from_host(is_kept), values, mean), of_means, of_means
    error /= float(np.clip(wider / lines, 1, _MOST_GAIN)) if lines else 1
    at_ends = (kept[0] + length - 1 - kept[-1]) / (length - count)  # of the slices that are filled
    held = left_out(1) / math.sqrt(2)
    return values, math.sqrt((1 - at_ends) * error**2 + at_ends * held**2), of_means
