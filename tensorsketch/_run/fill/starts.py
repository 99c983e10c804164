"""First guesses for the gaps: means along each axis, and blurs."""

import functools
from collections.abc import Iterator

from tensorsketch_backends import Array

from .axes import Axes, applied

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


def first_guesses(axes: Axes, known: Array, present: Array) -> Iterator[Array]:
    """Yield guesses for data of mean 0. The first is `sum_of_means`."""
    xp = axes.backend.xp
    yield sum_of_means(axes, known, present)
    yield xp.ones_like(known)
    yield -xp.ones_like(known)
    for axis in range(known.ndim):
        sums, counts = (xp.sum(part, axis=axis, keepdims=True) for part in (known, present))
        yield xp.broadcast_to(sums / (counts + 0.3), known.shape)
        yield _scaled_means(axes, known, present, axis)
        across, fit = axes.blur(axis, _ACROSS), 0.0
        sums, counts = across(known), across(present)
        for width in _WIDTHS:
            blurs = [axes.blur(other, width) for other in range(known.ndim) if other != axis]
            fit = (applied(blurs, sums) + _FAINT * fit) / (applied(blurs, counts) + _FAINT)
            yield fit
