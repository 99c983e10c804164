"""Predict the missing cells of a block from Tucker fits of rising rank."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from tensorsketch._base.arrays import cut_axis, epsilon
from tensorsketch._linalg.multilinear import mode_product, mode_products
from tensorsketch._linalg.scaling import energy
from tensorsketch._linalg.slabs import Slabs
from tensorsketch_backends import Array, Backend

_MOST_SWEEPS, _MOST_RANK = 80, 72
_HELD_OUT = 8192  # the most cells that are hidden too, to see how well a fit predicts
_FIBRES = 1024


class Holes(NamedTuple):
    """The missing cells of slices: as a mask on the host, and as flat indices on a device."""

    backend: Backend
    cells: Array
    places: Array

    @classmethod
    def of(cls, backend: Backend, there: Array, here: Array) -> Self:
        """Return those of one mask, which is given on the device and on the host."""
        (places,) = backend.xp.nonzero(backend.xp.reshape(there, (-1,)))
        return cls(backend, np.ascontiguousarray(here), places)

    @property
    def size(self) -> int:
        """How many there are."""
        return self.places.shape[0]

    def put(self, slices: Array, values: Array) -> Array:
        """Return slices, which may be written to, with these values in the holes."""
        xp = self.backend.xp
        flat = self.backend.put(xp.reshape(slices, (-1,)), self.places, values)
        return xp.reshape(flat, slices.shape)


def refilled(values: Array, holes: Holes, tol: float | None, most: int | None) -> Array:
    """Improve the values in the holes, perhaps in place.

    The best filling is the final model's own. So the rank rises only until a fit predicts
    within the tolerance, or stops predicting better.
    """
    backend, gaps = holes.backend, holes.cells
    xp, dtype = backend.xp, backend.dtype_of(values)
    present, picks = gaps.size - holes.size, _held_out(gaps)
    if len(picks) in (0, present):  # there is nothing to judge by, or nothing to learn from
        return values
    hidden = holes._replace(places=backend.from_host(picks, backend.dtype_of(holes.places)))
    both = holes._replace(places=xp.concat([holes.places, hidden.places]))
    truth = _at(backend, values, hidden.places)
    mean_square = energy(backend, values) / gaps.size
    allowed = (tol or 0.0) ** 2 * mean_square
    # Filling errors this small take a fiftieth of the tolerance.
    enough = max(0.02 * allowed * gaps.size / holes.size, 64 * epsilon(dtype) ** 2 * mean_square)
    stride = min(1.8, gaps.size / (present - hidden.size))  # any below 2 converges
    means = xp.sum(values, axis=0) / len(gaps)
    values = hidden.put(values, _at(backend, means, hidden.places % gaps[0].size))
    bases = [backend.zeros((n, 0), dtype) for n in gaps.shape]
    guess = kept = _at(backend, values, both.places)
    share = both.size / gaps.size
    quick = present > 1 << 17 and share < 0.25  # it can take long strides
    ranks = [min(3 if quick else 1, n) for n in gaps.shape]
    best, score, sweeps, stalls = math.inf, math.inf, 0, 0
    while True:
        while sweeps < _MOST_SWEEPS:
            sweeps, before = sweeps + 1, score
            with backend.unwaited():  # a failure shows as a score of NaN, and its fit is not kept
                core = _sweep(backend, values, bases, ranks)
            factors = [b if b.shape[0] > b.shape[1] else None for b in bases]  # square is identity
            fit = _at(backend, mode_products(backend, core, factors), both.places)
            sums = [backend.energy(fit[holes.size :] - truth), backend.energy(fit - guess)]
            # Mean squares: of the error in the hidden cells, and of this sweep's change.
            score, moved = backend.to_host(xp.stack(sums)).astype(float) / (hidden.size, both.size)
            guess = fit if stride < 1.2 else guess + stride * (fit - guess)
            values = both.put(values, guess)
            # Among few gaps, the next move is about their share of this one.
            settled = (moved * share < 0.15 * score) if quick else (moved < 0.05 * score)
            if max(score, moved) <= enough or settled or not score <= 1.1 * before:
                break
        stalls = 0 if score < 0.97 * best else stalls + 1
        if score < best:
            best, kept = score, fit
        done = best <= max(enough, 0.8 * allowed * quick) or stalls == 2 or sweeps == _MOST_SWEEPS
        if done or math.isnan(score):
            break
        wider = _wider(backend, core, gaps.shape, 2.6 if quick else 1.2, 2 * (most or _MOST_RANK))
        if wider == ranks or 2 * _freedom(wider, gaps.shape) > present:
            break
        ranks = wider
    return hidden.put(both.put(values, kept), truth)


def _at(backend: Backend, array: Array, places: Array) -> Array:
    return backend.xp.take(backend.xp.reshape(array, (-1,)), places)


def _held_out(gaps: Array) -> Array:
    """Return the flat indices of a few cells that are present, in slices that have holes."""
    rng, cells = np.random.default_rng(0), gaps[0].size
    holes = np.array([np.count_nonzero(row) for row in gaps])
    count = min(_HELD_OUT * gaps.size // (gaps.size - holes.sum()), gaps.size // 16)
    count = min(count, holes.sum() // 4 + 32)
    rows = rng.choice(len(gaps), count, p=holes / holes.sum())
    picks = np.unique(rows * cells + rng.integers(cells, size=count))
    return picks[~gaps.reshape(-1)[picks]]


def _wider(
    backend: Backend, core: Array, shape: Sequence[int], factor: float, most: int
) -> list[int]:
    """Return the next ranks. The modes grow whose weaker directions still hold the most."""
    tails = [
        cut_axis(core, mode, slice(2 * rank // 3, rank)) for mode, rank in enumerate(core.shape)
    ]
    weaker = backend.to_host(backend.xp.stack([backend.energy(tail) for tail in tails]))
    weaker = weaker * (np.array(core.shape) < np.minimum(shape, most))
    return [
        min(math.ceil(factor * rank), length, most) if held > 0.25 * max(weaker) else rank
        for rank, length, held in zip(core.shape, shape, weaker, strict=True)
    ]


def _freedom(ranks: Sequence[int], shape: Sequence[int]) -> int:
    """Return the number of free parameters in a Tucker model."""
    return math.prod(ranks) + sum(r * (n - r) for r, n in zip(ranks, shape, strict=True))


def _sweep(backend: Backend, tensor: Array, bases: list[Array], ranks: list[int]) -> Array:
    """Improve each basis by subspace iteration on some fibres, and return the core."""
    rng, core, dtype = np.random.default_rng(ranks), tensor, backend.dtype_of(tensor)
    for mode in sorted(range(tensor.ndim), key=lambda m: ranks[m] / tensor.shape[m]):
        (length, have), rank = bases[mode].shape, ranks[mode]
        if rank == length:
            bases[mode] = backend.from_host(np.eye(length), dtype)
            continue
        rows, basis = Slabs(backend, core, dtype).sample(mode, max(_FIBRES, 40 * rank)), bases[mode]
        if rank > have:
            fresh = backend.from_host(rng.standard_normal((length, rank - have), "f4"), dtype)
            basis = backend.xp.concat([basis, fresh], axis=1)
        for _ in range(1 + (rank > have)):
            weights = backend.matmul(rows, backend.conj(basis))
            basis = backend.qr(backend.matmul(rows.T, backend.conj(weights)))[0]
        bases[mode], core = basis, mode_product(backend, core, backend.adjoint(basis), mode)
    return core
