"""First guesses for the gaps: means and lines along each axis, and blurs."""

import functools
import math
from collections.abc import Callable, Iterator

import numpy as np

from tensorsketch_backends import Array

from .axes import SINGLE, Axes, applied

_WIDTHS, _ACROSS = (12.0, 4.0, 1.5), 0.6  # of the blurs within slices, and from slice to slice
_FAINT = 0.01  # the weight of a wider blur, which decides where a narrower one reaches nothing


def sum_of_means(axes: Axes, known: Array, present: Array) -> Array:
    """Return a sum of means along each axis. `present` is 1 or 0, and `known` is 0 in the gaps."""
    xp, fit = axes.backend.xp, axes.backend.xp.zeros_like(known)
    for axis in 2 * [*range(known.ndim)]:
        left = xp.sum(known - fit * present, axis=axis, keepdims=True)
        fit = fit + left / (xp.sum(present, axis=axis, keepdims=True) + 2)
    return fit


def _scaled_means(axes: Axes, known: Array, present: Array, axis: int) -> Array:
    """Return the mean slice along an axis, times a gain and plus an offset for each slice."""
    xp, others = axes.backend.xp, tuple(other for other in range(known.ndim) if other != axis)
    along = functools.partial(xp.sum, axis=axis, keepdims=True)
    across = functools.partial(xp.sum, axis=others, keepdims=True)
    counts, gains, offsets = across(present) + 1, 1.0, 0.0
    for _ in range(3):
        shape = along((known - offsets * present) * gains) / (along(present * gains**2) + 0.05)
        centres = across(shape * present) / counts
        varying = (shape - centres) * present
        gains = (across(known * varying) + 1) / (across(varying * varying) + 1)
        offsets = across(known) / counts - gains * centres
    return shape * gains + offsets


def _interpolation(axes: Axes, unknown: Array, places: Array, axis: int) -> Callable[..., Array]:
    """Return the function that joins known values by lines along an axis, at some places.

    A fibre's ends are held level, and one with nothing known gets zeros.
    """
    backend, length, stride = axes.backend, axes.shape[axis], math.prod(axes.shape[axis + 1 :])
    steps = np.arange(length, dtype="i4").reshape(-1, *[1] * (unknown.ndim - axis - 1))
    before = np.maximum.accumulate(np.where(unknown, -1, steps), axis).reshape(-1)[places]
    backwards = np.flip(np.where(unknown, length, steps), axis)
    after = np.flip(np.minimum.accumulate(backwards, axis), axis).reshape(-1)[places]
    own, has_before, has_after = places // stride % length, before >= 0, after < length
    later = np.where(has_before & has_after, (own - before) / (after - before), has_after)
    sides = [
        (places + (np.clip(end, 0, length - 1) - own) * stride, weights)
        for end, weights in ((before, (1 - later) * has_before), (after, later))
    ]

    def interpolated(values: Array) -> Array:
        flat = backend.xp.reshape(values, (-1,))
        first, second = (
            backend.take(flat, at, 0) * backend.from_host(w, SINGLE) for at, w in sides
        )
        return first + second

    return interpolated


def first_guesses(axes: Axes, known: Array, unknown: Array, places: Array) -> Iterator[Array]:
    """Yield guesses at some flat indices, for data of mean 0. The first is `sum_of_means`.

    `known` is 0 where it is `unknown`. That mask and the places are on the host.
    """
    backend, xp = axes.backend, axes.backend.xp
    present = backend.cast(~backend.from_host(unknown), SINGLE)
    placed = backend.from_host(places, backend.index_type)

    def at(values: Array) -> Array:
        return xp.take(xp.reshape(xp.broadcast_to(values, axes.shape), (-1,)), placed)

    means = sum_of_means(axes, known, present)
    yield (by_means := at(means))
    yield from (xp.ones_like(by_means), -xp.ones_like(by_means))
    for axis in range(known.ndim):
        sums, counts = (xp.sum(part, axis=axis, keepdims=True) for part in (known, present))
        yield at(sums / (counts + 0.3))
        yield at(_scaled_means(axes, known, present, axis))
        lines = _interpolation(axes, unknown, places, axis)
        yield lines(known) + by_means * (1 - lines(present))
        yield lines(known - means) + by_means
        across, fit = axes.blur(axis, _ACROSS), 0.0
        sums, counts = across(known), across(present)
        for width in _WIDTHS:
            blurs = [axes.blur(other, width) for other in range(known.ndim) if other != axis]
            fit = (applied(blurs, sums) + _FAINT * fit) / (applied(blurs, counts) + _FAINT)
            yield at(fit)
