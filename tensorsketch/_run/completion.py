"""Predict the missing cells of a block: from their neighbours, and from Tucker models.

A few cells that are present are hidden too, and show how well each way predicts. The error bound
rests on nothing in this file.

References
----------
Walczak and Massart (2001), Dealing with missing data, part I, for filling by a model in turns.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from tensorsketch._base.arrays import cut_axis
from tensorsketch._linalg.multilinear import mode_product, mode_products
from tensorsketch._linalg.projection import Slabs
from tensorsketch._linalg.rounding import noise_floor
from tensorsketch._linalg.scaling import energy
from tensorsketch._linalg.spectra import gram_times, subspace_iteration
from tensorsketch_backends import Array, Backend

_HIDDEN = 4096  # the most cells that are hidden
_HARMLESS = 0.12  # of the allowed loss: errors of filling that hardly enlarge the model
_MOST_SWEEPS, _MOST_RANK, _FIBRES = 80, 144, 1024
# The first rank, its growth, and the share of the squared error below which a change is settled.
_QUICK, _CAREFUL = (5, 2.6, 0.15), (1, 1.2, 0.05)
_PLENTY, _FEW_GAPS = 1 << 17, 0.25  # cells that are present, and a share missing: those are quick
_CAREFUL_SHARE = 1 / 6  # of the harmless error: what the others aim for
# The most of the squared error that a higher rank may leave: if it is the best so far, and if not.
_PROGRESS, _CATCHING_UP = 0.97, 0.6
_MOST_STRIDE = 1.8  # any below 2 converges
_FEW_ALONE = 0.02  # of the holes: if more have no neighbour, they lie in patches


class Holes(NamedTuple):
    """The missing cells of slices: as a mask on the host and on a device, and as flat indices."""

    backend: Backend
    cells: Array
    on_device: Array
    places: Array

    @classmethod
    def of(cls, backend: Backend, on_device: Array, on_host: Array) -> Self:
        """Return those of one mask."""
        flat = backend.xp.reshape(on_device, (-1,))
        return cls(backend, np.ascontiguousarray(on_host), flat, backend.xp.nonzero(flat)[0])

    @property
    def size(self) -> int:
        """How many there are."""
        return self.places.shape[0]

    def at(self, slices: Array) -> Array:
        """Return the values that slices have there."""
        return _at(self.backend, slices, self.places)

    def put(self, slices: Array, values: Array) -> Array:
        """Return slices, which may be written to, with these values in the holes."""
        xp = self.backend.xp
        flat = self.backend.put(xp.reshape(slices, (-1,)), self.places, values)
        return xp.reshape(flat, slices.shape)


def hidden_cells(holes: Holes) -> Holes:
    """Choose a few cells that are present, in slices that have holes."""
    rng, gaps, backend = np.random.default_rng(0), holes.cells, holes.backend
    counts = np.array([np.count_nonzero(row) for row in gaps])
    count = min(
        _HIDDEN * gaps.size // (gaps.size - holes.size), gaps.size // 16, holes.size // 4 + 32
    )
    rows = rng.choice(len(gaps), count, p=counts / holes.size)
    picks = np.unique(rows * gaps[0].size + rng.integers(gaps[0].size, size=count))
    picks = picks[~gaps.reshape(-1)[picks]]
    return holes._replace(places=backend.from_host(picks, backend.dtype_of(holes.places)))


def harmless(values: Array, holes: Holes, total: float, tol: float | None) -> float:
    """Return the mean square of errors in the holes that need not be made any smaller."""
    noise = noise_floor(holes.backend.dtype_of(values), 4 * total / holes.cells.size)
    return max(noise, _HARMLESS * (tol or 0.0) ** 2 * total / holes.size)


def best_axes(values: Array, holes: Holes, hidden: Holes) -> tuple[list[int], float]:
    """Return the axes along which neighbours predict best, and the mean square of their errors.

    That is infinite if the holes lie in patches. They must hold zeros.
    """
    backend, xp = holes.backend, holes.backend.xp
    axes = [axis for axis, length in enumerate(values.shape) if length > 2]
    if not axes or not hidden.size:
        return [], math.inf
    places = xp.concat([hidden.places, holes.places[:: -(-holes.size // _HIDDEN)]])
    guesses = xp.stack([from_neighbours(values, holes, [axis], places) for axis in axes])
    errors = xp.abs(guesses[:, : hidden.size] - hidden.at(values)) ** 2
    order = np.argsort(_means(backend, errors)).tolist()
    first = errors[order[0], :]
    for number in order[1:]:
        first = xp.where(xp.isnan(first), errors[number, :], first)
    alone = xp.all(xp.isnan(guesses[:, hidden.size :]), axis=0)
    (score,) = _means(backend, first[None, :])
    if int(xp.count_nonzero(alone)) > _FEW_ALONE * alone.shape[0] or score == math.inf:
        return [], math.inf
    return [axes[number] for number in order], float(score)


def _means(backend: Backend, rows: Array) -> Array:
    """Return, on the host, each row's mean without its NaN. With nothing else, it is infinite."""
    xp, known = backend.xp, ~backend.xp.isnan(rows)
    parts = xp.stack([xp.where(known, rows, xp.zeros_like(rows)), xp.astype(known, rows.dtype)])
    sums, counts = backend.to_host(xp.sum(parts, axis=-1)).astype(float)
    return np.where(counts > 0, sums / np.maximum(counts, 1), math.inf)


def from_neighbours(values: Array, holes: Holes, axes: Sequence[int], places: Array) -> Array:
    """Return the mean of cells' neighbours along the first of the axes that has any, or NaN."""
    backend, xp, (axis, *others) = holes.backend, holes.backend.xp, axes
    step, period = math.prod(values.shape[axis + 1 :]), math.prod(values.shape[axis:])

    def of_run(run: slice) -> list[Array]:
        own = places[run]
        offsets = own - own // period * period
        before = xp.where(offsets >= step, own - step, own + step)
        after = xp.where(offsets < period - step, own + step, before)
        present = [~_at(backend, holes.on_device, side) for side in (before, after)]
        sums = _at(backend, values, before) + _at(backend, values, after)
        means = xp.where(present[0] & present[1], sums / 2, sums)
        return [xp.where(present[0] | present[1], means, math.nan)]

    (means,) = backend.piecewise(of_run, backend.split(places.shape[0], 32), 0)
    if others and (rest := xp.nonzero(xp.isnan(means))[0]).shape[0]:
        means = backend.put(
            means, rest, from_neighbours(values, holes, others, xp.take(places, rest))
        )
    return means


def refilled(
    values: Array, holes: Holes, hidden: Holes, guess: Array, tol: float | None, rank: int | None
) -> Array:
    """Improve the values in the holes, perhaps in place. `guess` is a like one for `hidden`.

    Each sweep takes the values of a Tucker fit to the last sweep's. The rank starts low, since a
    fit that is free to follow the errors of filling would keep them. It rises once the values have
    settled, until they are good enough or gain too little.
    """
    backend, xp, shape = holes.backend, holes.backend.xp, holes.cells.shape
    both = holes._replace(places=xp.concat([holes.places, hidden.places]))
    truth, enough = hidden.at(values), harmless(values, holes, energy(backend, values), tol)
    best = energy(backend, guess - truth) / hidden.size
    values, share = hidden.put(values, guess), both.size / holes.cells.size
    guess = kept = both.at(values)
    present = holes.cells.size - both.size
    is_quick = present > _PLENTY and share < _FEW_GAPS
    first, growth, settling = _QUICK if is_quick else _CAREFUL
    ranks, enough = [min(first, n) for n in shape], enough * (1 if is_quick else _CAREFUL_SHARE)
    bases = [backend.zeros((n, 0), backend.dtype_of(values)) for n in shape]
    score, settled, stalls = math.inf, math.inf, 0
    for _ in range(_MOST_SWEEPS if best > enough else 0):
        with backend.unwaited():  # a failure shows as a score of NaN, and its fit is not kept
            core = _sweep(backend, values, bases, ranks)
        factors = [b if b.shape[0] > b.shape[1] else None for b in bases]  # square is identity
        fit, before = both.at(mode_products(backend, core, factors)), score
        sums = xp.stack([backend.energy(fit[holes.size :] - truth), backend.energy(fit - guess)])
        score, change = backend.to_host(sums).astype(float) / (hidden.size, both.size)
        # Holes in patches settle later than the hidden cells, which their last change shows.
        change *= share if is_quick else 1
        if is_settled := (change < max(enough, settling * score) or not score <= 1.1 * before):
            is_behind = not score < best
            best, kept = (best, kept) if is_behind else (score, fit)
            gain = _CATCHING_UP if is_behind and is_quick else _PROGRESS
            stalls, settled = 0 if score < gain * settled else stalls + 1, min(score, settled)
            wider = _wider(backend, core, shape, growth, 2 * rank if rank else _MOST_RANK)
            if best <= enough or stalls > 1 - is_quick or wider == ranks:
                break
            if 2 * (math.prod(wider) + np.dot(wider, np.subtract(shape, wider))) > present:
                break  # that fit would have too many parameters
        ranks = wider if is_settled else ranks
        guess = guess + min(_MOST_STRIDE, 1 / (1 - share)) * (fit - guess)
        values = both.put(values, guess)
    else:
        kept = fit if score < best else kept
    return hidden.put(both.put(values, kept), truth)


def _wider(
    backend: Backend, core: Array, shape: Sequence[int], growth: float, most: int
) -> list[int]:
    """Return the next ranks. A mode grows if its last third of directions has much energy."""
    tails = [
        cut_axis(core, mode, slice(2 * rank // 3, rank)) for mode, rank in enumerate(core.shape)
    ]
    weaker = backend.to_host(backend.xp.stack([backend.energy(tail) for tail in tails]))
    weaker = weaker * (np.array(core.shape) < np.minimum(shape, most))
    grown = np.minimum(np.ceil(growth * np.array(core.shape)), np.minimum(shape, most))
    return np.where(weaker > max(weaker) / 4, grown, core.shape).astype(int).tolist()


def _sweep(backend: Backend, tensor: Array, bases: list[Array], ranks: list[int]) -> Array:
    """Improve each basis by subspace iteration on some fibres, and return the core."""
    rng, core, dtype = np.random.default_rng(ranks), tensor, backend.dtype_of(tensor)
    for mode in sorted(range(tensor.ndim), key=lambda m: ranks[m] / tensor.shape[m]):
        (length, have), rank, basis = bases[mode].shape, ranks[mode], bases[mode]
        if rank == length:
            bases[mode] = backend.from_host(np.eye(length), dtype)
            continue
        rows = Slabs(backend, [core]).sample(mode, max(_FIBRES, 40 * rank))
        if rank > have:
            fresh = backend.from_host(rng.standard_normal((length, rank - have), "f4"), dtype)
            basis = backend.xp.concat([basis, fresh], axis=1)
        times = functools.partial(gram_times, backend, rows)
        bases[mode] = subspace_iteration(backend, times, times(basis), int(rank > have))
        core = mode_product(backend, core, backend.adjoint(bases[mode]), mode)
    return core


def _at(backend: Backend, array: Array, places: Array) -> Array:
    return backend.xp.take(backend.xp.reshape(array, (-1,)), places)
