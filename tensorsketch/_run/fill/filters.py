"""Filters that each say what is unlikely in a tensor, under one kind of structure.

A filter is fitted to the present guess. It then gives the part of a tensor that its structure would
take for noise. That is the gradient of a Gaussian prior, so a step against it improves the gaps.
The constants here decide only speed and accuracy.

References
----------
Schneider (2001), Analysis of incomplete climate data, for regularised covariances of the guess.
Lebrun, Buades and Morel (2013), A nonlocal Bayesian image denoising algorithm, for patches.
Zhang and Aeron (2017), Exact tensor completion using t-SVD, for low rank at each frequency.
"""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from tensorsketch._base.arrays import cut_axis
from tensorsketch._linalg.multilinear import fibres
from tensorsketch_backends import Array, Backend

from .axes import LONGEST, SINGLE, Axes, AxisMap, applied, cosines, differences, smoothing

# Its first call must be for the values that it was fitted to, whose transform it may have kept.
Filter: TypeAlias = Callable[[Array], Array]

_ROUNDING = 3e-7  # of a covariance's trace: what single precision may leave in an eigenvalue
_BANDS = 8  # of frequencies, each with a covariance of its own
_WARY = 3  # times the noise: the separable filter serves noisy data, and so believes less
_LONGEST_PATCH = 100
_FEWEST_SAMPLES = 0.35  # for each cell of a patch, if their covariance is to be used


class Guess:
    """The present values, with what several filters need of them.

    `noise` is the variance below which structure is not believed. `turn` moves the edges of
    blocks and patches, so that they leave no trace.
    """

    def __init__(self, axes: Axes, values: Array, noise: float, turn: int) -> None:
        self.axes, self.backend, self.values, self.noise = axes, axes.backend, values, noise
        self.offset = 5 * turn + 3 * (turn // 2) + 64 * (turn % 2)
        self._spectra: dict[int, tuple[Array, Array]] = {}

    def spectrum(self, axis: int) -> tuple[Array, Array]:
        """Return the variances and the directions of an axis's fibres, the largest first."""
        if axis not in self._spectra:
            backend, rows = self.backend, fibres(self.backend, self.values, axis)
            variances, basis = backend.eigh(backend.matmul(rows.T, rows) / rows.shape[0])
            flip = functools.partial(backend.xp.flip, axis=-1)
            self._spectra[axis] = flip(abs(variances)), backend.contiguous(flip(basis))
        return self._spectra[axis]

    def along(self, axis: int, matrix: Array) -> AxisMap:
        """Return the map of one matrix."""
        return AxisMap(self.backend, axis, [(slice(0, self.axes.shape[axis]), matrix)])


Maker: TypeAlias = Callable[[Guess], Filter]


def _unfolding(axis: int, guess: Guess) -> Filter:
    """Each cell, less its ridge regression on the others of its fibre."""
    xp, (variances, basis) = guess.backend.xp, guess.spectrum(axis)
    weak = basis / (1 + variances / (guess.noise + _ROUNDING * xp.sum(variances)))
    return guess.along(axis, weak @ basis.T / xp.sum(weak * basis, axis=1, keepdims=True))


def _roughness(axis: int, guess: Guess) -> Filter:
    return guess.axes.segments(differences, axis, guess.offset)


def _wiener(learned: Sequence[int], side: int | None, guess: Guess) -> Filter:
    """Each coefficient, by the power of those near it. Other axes take cosines, or their blocks."""
    axes, bases, means = guess.axes, [], []
    for axis in range(len(axes.shape)):
        if axis in learned:
            bases.append(guess.along(axis, guess.spectrum(axis)[1].T))
        else:
            bases.append(axes.segments(cosines, axis, guess.offset + axis, side))
        own = None if axis in learned else side
        means.append(axes.segments(smoothing, axis, guess.offset + axis, own))
    core = applied(bases, guess.values)
    gains = guess.noise / (guess.noise + applied(means, core * core))
    back, known = [basis.transposed() for basis in bases], [core]

    def weak(values: Array) -> Array:
        return applied(back, gains * (known.pop() if known else applied(bases, values)))

    return weak


def _separable(guess: Guess) -> Filter:
    """Each coefficient of the HOSVD, by the variance that a Kronecker covariance expects of it."""
    xp, order = guess.backend.xp, len(guess.axes.shape)
    bases, expected = [], xp.mean(guess.spectrum(0)[0])
    for axis in range(order):
        variances, basis = guess.spectrum(axis)
        bases.append(guess.along(axis, basis.T))
        expected = expected * xp.reshape(
            variances / xp.mean(variances), (-1, *[1] * (order - axis - 1))
        )
    gains, back = 1 / (1 + expected / (_WARY * guess.noise)), [b.transposed() for b in bases]
    return lambda values: applied(back, gains * applied(bases, values))


def _edges(guess: Guess) -> Filter:
    """Each cell, less a mean of its neighbours in which those across an edge count little."""
    backend, shape = guess.backend, guess.axes.shape

    def steps(values: Array, axis: int) -> Array:
        after, before = slice(1, shape[axis]), slice(0, shape[axis] - 1)
        return cut_axis(values, axis, after) - cut_axis(values, axis, before)

    def gathered(flows: Sequence[Array], sign: int) -> Array:
        total = backend.zeros(shape, SINGLE)
        for axis, flow in enumerate(flows):
            total = backend.add_at(total, (0,) * axis + (1,), flow)
            total = backend.add_at(total, (0,) * (axis + 1), sign * flow)
        return total

    weights = []
    for axis in range(len(shape)):
        squares = steps(guess.values, axis) ** 2
        blurs = [guess.axes.blur(a, 1.0, n) for a, n in enumerate(squares.shape)]
        weights.append((applied(blurs, squares) + (0.3 * guess.noise + 1e-8)) ** -2)
    totals = gathered(weights, 1)
    return lambda x: gathered([w * steps(x, axis) for axis, w in enumerate(weights)], -1) / totals


class _Cut(NamedTuple):
    """An axis as regions, each of so many patches, each of so many cells."""

    regions: int
    patches: int
    side: int


def _cuts(
    shape: Sequence[int], sides: Mapping[int, int], spans: Mapping[int, float]
) -> list[_Cut] | None:
    """Cut each axis, with room for any offset. Regions grow until they have enough patches."""
    for growth in (1, 2, 4, 8, 16, math.inf):
        cuts = []
        for axis, length in enumerate(shape):
            side = min(length, sides.get(axis, 1))
            count = 1 if side == length else -(-(length + side - 1) // side)
            patches = -(-count // max(1, round(length / (growth * spans.get(axis, math.inf)))))
            cuts.append(_Cut(-(-count // patches), patches, side))
        _, samples, cells = map(math.prod, zip(*cuts, strict=True))
        if samples >= _FEWEST_SAMPLES * cells:
            return cuts
    return None


def _patch_indices(
    backend: Backend, shape: Sequence[int], cuts: Sequence[_Cut], offset: int
) -> tuple[Array, Array]:
    """Return the flat indices that turn a tensor into (regions, patches, cells), and back."""
    order, forth, back = len(shape), [], []
    sizes = [n for kind in zip(*cuts, strict=True) for n in kind]
    for axis, (length, cut) in enumerate(zip(shape, cuts, strict=True)):
        before = 0 if cut.side == length else (offset + axis) % cut.side
        cells = np.pad(np.arange(length), (before, math.prod(cut) - length - before), "symmetric")
        own = [n if place % order == axis else 1 for place, n in enumerate(sizes)]
        # Written out over a whole patch, the terms add up in long runs, which is much faster.
        patch = np.zeros(sizes[-order:], int)
        forth.append(cells.reshape(own) * math.prod(shape[axis + 1 :]) + patch)
        strides = [math.prod(sizes[place + 1 :]) for place in range(axis, len(sizes), order)]
        places = np.dot(strides, np.unravel_index(before + np.arange(length), cut))
        back.append(places.reshape(-1, *[1] * (order - axis - 1)))

    def total(terms: Sequence[Array]) -> Array:
        placed = (backend.from_host(term, backend.index_type) for term in terms)
        return backend.xp.reshape(functools.reduce(operator.add, placed), (-1,))

    return total(forth), total(back)


def _covariances(cuts: Sequence[_Cut], tubes: int | None, guess: Guess) -> Filter:
    """Each patch, by the inverse covariance of those of its region.

    With `tubes`, that axis is transformed first, so that its regions are bands of frequencies.
    """
    backend, xp, shape = guess.backend, guess.backend.xp, guess.axes.shape
    into = [] if tubes is None else [guess.axes.segments(cosines, tubes, guess.offset)]
    out = [along.transposed() for along in into]
    forth, back = _patch_indices(backend, shape, cuts, guess.offset)
    stacked = tuple(map(math.prod, zip(*cuts, strict=True)))

    def patches_of(values: Array) -> Array:
        return xp.reshape(xp.take(xp.reshape(applied(into, values), (-1,)), forth), stacked)

    known, wide = [patches_of(guess.values)], backend.widest(SINGLE)
    grams = backend.cast(backend.matmul(known[0].mT, known[0]), wide) / stacked[1]
    ridge = guess.noise + _ROUNDING * xp.linalg.trace(grams)[:, None, None]
    inverses = xp.linalg.inv(grams + ridge * backend.from_host(np.eye(stacked[2]), wide))
    scales = 1 / xp.linalg.diagonal(inverses)[:, None, :] if tubes is None else guess.noise
    matrices = backend.cast(inverses * scales, SINGLE)

    def weak(values: Array) -> Array:
        products = backend.matmul(known.pop() if known else patches_of(values), matrices)
        return applied(out, xp.reshape(xp.take(xp.reshape(products, (-1,)), back), shape))

    return weak


def makers(shape: Sequence[int]) -> tuple[list[Maker], list[Maker]]:
    """Return the makers of the filters that suit a shape: the cheap ones, and the others."""
    every, size, partial = range(len(shape)), math.prod(shape), functools.partial
    learned = [a for a in every if shape[a] <= min(LONGEST, size / shape[a] / _FEWEST_SAMPLES)]
    cheap: list[Maker] = [partial(_unfolding, axis) for axis in learned]
    cheap += [partial(_roughness, axis) for axis in every]
    others: list[Maker] = [_edges, partial(_wiener, learned, None)]
    others += [_separable] * (len(learned) == len(shape))
    for own in [[], *([axis] for axis in learned)]:
        others += [partial(_wiener, own, None), partial(_wiener, own, 12 if own else 8)]

    def add(sides: Mapping[int, int], spans: Mapping[int, float], tubes: int | None = None) -> None:
        if cuts := _cuts(shape, sides, spans):
            others.append(partial(_covariances, cuts, tubes))

    for tubes, axis in itertools.permutations(every, 2):
        band = max(1, min(shape[tubes], LONGEST) // _BANDS)
        add({axis: _LONGEST_PATCH}, {tubes: band}, tubes)
    for axis in every:
        add({axis: _LONGEST_PATCH // 2}, {other: 20 for other in every if other != axis})
    for pair in itertools.combinations(every, 2):
        longest = sorted(set(every) - set(pair), key=shape.__getitem__)[-1:]
        add(dict.fromkeys(pair, 4) | dict.fromkeys(longest, 2), dict.fromkeys(pair, 4))
        add(dict.fromkeys(pair, 6), dict.fromkeys(pair, 6))
    return cheap, others
