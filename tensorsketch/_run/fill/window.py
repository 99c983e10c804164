"""Fill one window of a record: bring it to a standard scale, descend, and estimate the error."""

import contextlib
import math
from typing import NamedTuple

import numpy as np

from tensorsketch._base.arrays import CPU, epsilon, transfer
from tensorsketch._linalg.scaling import is_faint, peak
from tensorsketch_backends import Array, Backend, Device, backend_of, get_backend

from .axes import SINGLE, Axes
from .descent import descend
from .errors import NONE, SHOWN, UNKNOWN, Errors, joined
from .hiding import checking_weights, hidden_like
from .lattice import between, lattice_in
from .starts import sum_of_means

_SKEWED = 1.0  # the deviation over the mean, above which data with no sign is filled by its roots
# Slices are each scaled alone if they are few, and one is so much fainter than the whole; or if
# neighbours commonly differ so much.
_CHANNELS, _APART = 16, 10.0


class Window(NamedTuple):
    """A box of a record. The masks are on the host.

    Attributes
    ----------
    values
        Whatever they hold in the gaps is ignored, but must be finite.
    pattern, wanted
        The gaps that hidden cells are to resemble, and those of them that are to be filled.
    means
        The record's means along one axis, if the window sees nothing of some of their places.
    limits
        The least and the greatest value to give. They hold for both parts of complex values.
    """

    values: Array
    gaps: Array
    pattern: Array
    wanted: Array
    means: Array | None
    limits: tuple[float, float] | None
    seed: tuple[int, int]


def filled_window(window: Window, device: Device) -> tuple[Array, Errors]:
    """Return guesses for all of a window's gaps, where its values are, and their errors.

    The host does the work if the device has no room, or would lose digits of the values.
    """
    home = backend_of(window.values) or CPU
    backend = home if device is None else get_backend(device)

    def filled_on(backend: Backend) -> tuple[Array, Errors]:
        with backend.scope():
            values = transfer(window.values, home, backend)
            guesses, errors = _filled(backend, window._replace(values=values))
            return transfer(guesses, backend, home), errors

    if backend is not CPU:
        with home.scope():
            size = peak(home, window.values)
        if not (size and is_faint(backend, home.dtype_of(window.values), size)):
            with contextlib.suppress(MemoryError):
                return filled_on(backend)
    return filled_on(CPU)


def _filled(backend: Backend, window: Window) -> tuple[Array, Errors]:
    """Complex values become two real arrays, and axes of length 1 are left out."""
    xp, values, dtype = backend.xp, window.values, backend.dtype_of(window.values)
    means = backend.from_host(np.zeros(()) if window.means is None else window.means, dtype)
    masks, is_complex = (window.gaps, window.pattern, window.wanted), dtype.kind == "c"

    def real(array: Array) -> Array:
        array = xp.broadcast_to(array, window.gaps.shape)
        array = xp.stack([xp.real(array), xp.imag(array)]) if is_complex else array
        return xp.reshape(array, tuple(n for n in array.shape if n > 1) or (1,))

    values, means = real(values), real(means)
    gaps, pattern, wanted = (np.stack([m] * (1 + is_complex)).reshape(values.shape) for m in masks)
    guesses, errors = _filled_real(
        backend, window._replace(values=values, gaps=gaps, pattern=pattern, wanted=wanted), means
    )
    if not is_complex:
        return xp.reshape(guesses, window.gaps.shape), errors
    parts = xp.reshape(guesses, (2, *window.gaps.shape))
    both = errors._replace(rmse=errors.rmse * 2**0.5, of_means=errors.of_means * 2**0.5)
    return backend.complex(parts[0, ...], parts[1, ...]), both


def _filled_real(backend: Backend, window: Window, means: Array) -> tuple[Array, Errors]:
    xp, gaps, dtype = backend.xp, window.gaps, backend.dtype_of(window.values)
    count, rng = gaps.size - int(np.count_nonzero(gaps)), np.random.default_rng(window.seed)
    if not count:
        return means, UNKNOWN
    missing = backend.from_host(gaps)
    present, zero = backend.cast(~missing, dtype), backend.zeros((), dtype)
    unit = _unit(backend, xp.where(missing, zero, window.values))
    known = xp.where(missing, zero, window.values / unit)
    if window.means is not None:
        anomalies = xp.where(missing, zero, known - means / unit)
        left, whole = (_moments(backend, own, present, None)[1] for own in (anomalies, known))
        if 2 * left < whole:
            known = anomalies
        else:  # means that explain little would only add their own roughness
            means = xp.zeros_like(means)
        del anomalies
    low = float(xp.min(xp.where(missing, math.inf, known)))
    high = float(xp.max(xp.where(missing, -math.inf, known)))
    if low == high:
        return means + low * unit, NONE if count > 1 else UNKNOWN
    if lattice := lattice_in(gaps):
        return _filled_lattice(backend, window, *lattice)
    centre, spread = _scales(backend, known, present)
    if is_rooted := low >= 0 and not centre.ndim and bool(spread > _SKEWED * centre):
        known = xp.sqrt(known)
        centre, spread = _moments(backend, known, present, None)
    standard = backend.cast((known - centre) / spread * present, SINGLE)
    axes, groups = Axes(backend, gaps.shape), hidden_like(window.pattern, gaps, rng)
    if not groups:
        fit = backend.cast(sum_of_means(axes, standard, backend.cast(present, SINGLE)), dtype)
        fit = fit * spread + centre
        return _limited(backend, means + (fit * fit if is_rooted else fit) * unit, window), UNKNOWN
    found = descend(axes, standard, gaps, groups)
    tuning, places = (np.concatenate([group[role] for group in groups]) for role in (0, 1))

    def at(array: Array, places: Array) -> Array:
        flat = xp.reshape(xp.broadcast_to(array, gaps.shape), (-1,))
        return backend.to_host(backend.take(flat, places, 0)).astype(float)

    def unscaled(guess: Array, places: Array) -> Array:
        return guess * at(spread, places) + at(centre, places)

    guesses = backend.cast(found.values, dtype) * spread + centre
    blind = [unscaled(g, places) for g in (found.checking, found.by_means, np.zeros(1))]
    if is_rooted:
        roots = unscaled(found.tuning, tuning)
        bias = _bias_of_squares(roots, at(known, tuning))
        guesses, blind = _squared(guesses, bias), [_squared(guess, bias) for guess in blind]
    base, truth = at(means, places) / unit, at(window.values, places) / unit
    low, high = np.divide(window.limits or (-math.inf, math.inf), unit)
    blind = [np.clip(guess + base, low, high) for guess in blind]
    weights, covered = checking_weights(groups, gaps, window.wanted)
    own, *others = (unit * math.sqrt(weights @ (guess - truth) ** 2) for guess in blind)
    sample = unit * np.stack([truth, blind[0]])[:, rng.permutation(len(truth))[:SHOWN]]
    guesses = _limited(backend, (means / unit + guesses) * unit, window)
    return guesses, Errors(own, min(others), sample, covered)


def _filled_lattice(
    backend: Backend, window: Window, axis: int, kept: Array
) -> tuple[Array, Errors]:
    """Fill the slices that have data as a window of their own, and interpolate the others."""
    gaps, pattern, wanted = (
        m.take(kept, axis) for m in (window.gaps, window.pattern, window.wanted)
    )
    slices, parts = backend.take(window.values, kept, axis), []
    if pattern.any():
        inner = window._replace(
            values=slices, gaps=gaps, pattern=pattern, wanted=pattern, means=None
        )
        guesses, errors = _filled(backend, inner)
        slices = backend.xp.where(backend.from_host(gaps), guesses, slices)
        parts.append((float(wanted.sum()), errors))
    unit = _unit(backend, slices)
    values, *found = between(backend, slices / unit, gaps, axis, kept, window.gaps.shape[axis])
    own = NONE._replace(rmse=unit * found[0], of_means=unit * found[1])
    parts.append((float(window.wanted.sum() - wanted.sum()), own))
    return _limited(backend, values * unit, window), joined(parts)


def _unit(backend: Backend, values: Array) -> float:
    """Return a power of two near the largest magnitude, by which it is exact to divide."""
    return 2.0 ** (math.frexp(peak(backend, values))[1] - 1)


def _limited(backend: Backend, guesses: Array, window: Window) -> Array:
    return guesses if window.limits is None else backend.clip(guesses, *window.limits)


def _moments(
    backend: Backend, known: Array, present: Array, axis: int | None
) -> tuple[Array, Array]:
    """Return the mean and the deviation of the cells that are present, or of each slice's."""
    xp, others = backend.xp, tuple(other for other in range(known.ndim) if other != axis)

    def mean(values: Array) -> Array:
        total, count = (
            xp.sum(v, axis=others, keepdims=axis is not None) for v in (values, present)
        )
        return total / xp.maximum(count, xp.ones_like(count))

    centre = mean(known)
    centre = centre + mean((known - centre) * present)  # what rounding left of a large mean
    return centre, xp.sqrt(mean((known - centre) ** 2 * present))


def _scales(backend: Backend, known: Array, present: Array) -> tuple[Array, Array]:
    """Return the moments of all cells, or of each channel if those are in different units."""
    overall = _moments(backend, known, present, None)
    for axis in range(known.ndim if known.ndim > 1 else 0):
        centre, spread = _moments(backend, known, present, axis)
        own = backend.to_host(spread).astype(float)
        if not own.any() and known.shape[axis] <= _CHANNELS:  # each is a constant
            return centre, spread + epsilon(backend.dtype_of(spread)) ** 2
        if len(varying := own[own > 0]) < 2:
            continue
        if known.shape[axis] <= _CHANNELS:
            is_apart = _APART * varying.min() < float(overall[1])
        else:
            is_apart = np.mean(abs(np.diff(np.log(varying)))) > math.log(_APART)
        if is_apart:
            own = np.maximum(own, varying.min())
            return centre, backend.from_host(own, backend.dtype_of(spread))
    return overall


def _bias_of_squares(guesses: Array, roots: Array) -> tuple[float, float]:
    """Return the variance of roots about their guesses, as a constant and a slope."""
    import scipy.optimize

    terms = np.stack([np.ones(len(guesses)), np.maximum(guesses, 0)], axis=1)
    constant, slope = scipy.optimize.nnls(terms, (roots - guesses) ** 2)[0].tolist()
    return constant, slope


def _squared(roots: Array, bias: tuple[float, float]) -> Array:
    """Return the mean of the square: the square of the mean, and the variance."""
    roots = (roots + abs(roots)) / 2
    return roots * (roots + bias[1]) + bias[0]
