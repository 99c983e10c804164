"""Fill the gaps of one array in steps, whose weights the hidden cells choose.

In each round, some filters are fitted to the present guess, and the few that help the tuning cells
most are kept. Each step then mixes their corrections with the last two steps, by least squares on
those cells, for each kind of gap. Weights have one sign only: mixed signs gain 1% on smooth fields,
but diverge on counts with heavy tails. At the end the hidden cells come back, and the same steps
are taken again.
"""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from tensorsketch._base import stopping
from tensorsketch_backends import Array

from .axes import SINGLE, Axes
from .filters import Filter, Guess, Maker, makers
from .hiding import Group, while_hidden, with_hidden
from .starts import first_guesses

_STEPS = (1, 1, 2, 3, 4, 5, 6, 6, 6, 6, 6, 6, 6, 6)  # in each round
_FEWEST_ROUNDS, _USUAL_ROUNDS = 6, 7
# The share of the squared error that a round must remove if another is to follow: in the usual
# rounds, and after them.
_GAIN, _LATE_GAIN = 0.008, 0.08
_STEP_GAIN = 0.002  # the same share for a step, if another of its round is to follow
_FIRST_PASS = 0.2  # its share in the result: no hidden cell watches over the second
_UNLIKE = 9  # the ratio of squared errors between gaps that are large and small
_LONGER = 1.5  # the most that a step's mean square may grow in the second pass, which can diverge
_KEPT, _HELD, _TRIED = 5, 7, 6  # filters in each round
_NOISE, _LEAST_NOISE = 0.15, 1e-10  # of the tuning cells' squared error, and of the variance
_RIDGE = 1e-3


class Descent(NamedTuple):
    """On the device, the filled array. On the host, the guesses made while cells were hidden."""

    values: Array
    tuning: Array
    checking: Array
    by_means: Array  # for the checking cells


class _Round(NamedTuple):
    turn: int
    noise: float
    makers: Sequence[Maker]
    steps: list[tuple[Array, Array]]  # the weights of each, and its mean square


def _weights(gram: Array) -> Array:
    """Return the ridge regression of the last of some vectors on the others, with weights >= 0.

    `gram` has their inner products.
    """
    import scipy.optimize

    if not np.isfinite(gram).all():
        return np.zeros(len(gram) - 1)
    scales = 1 / np.sqrt(np.diag(gram)[:-1] + 1e-30)
    normal = gram[:-1, :-1] * scales * scales[:, None] + _RIDGE * np.eye(len(scales))
    factor = np.linalg.cholesky(normal)
    target = np.linalg.solve(factor, gram[:-1, -1] * scales)
    return scales * scipy.optimize.nnls(factor.T, target, maxiter=30 * len(gram))[0]


def _most_useful(grams: Array, most: int) -> list[int]:
    """Return the corrections that help each group most, beside the last step, which is first.

    The group with the most error may choose the most.
    """
    found = set[int]()
    for rank, gram in enumerate(sorted(grams, key=lambda gram: -gram[-1, -1])):
        kept = [0, *np.flatnonzero(_weights(gram)[1:]) + 1]
        while len(kept) > 1 + max(2, most + 1 - len(grams) if not rank else most - 3):
            own = gram[np.ix_(kept, kept)]
            inverse = np.linalg.inv(own + np.diag(_RIDGE * np.diag(own) + 1e-30))
            losses = (inverse @ gram[kept, -1]) ** 2 / np.diag(inverse)
            del kept[1 + int(np.argmin(losses[1:]))]
        found.update(int(number) - 1 for number in kept[1:])
    return sorted(found)


class _Cells:
    """An array whose unknown cells change. They are listed in the order of the groups."""

    def __init__(self, axes: Axes, values: Array, groups: Sequence[Group], truth: Array) -> None:
        backend = self.backend = axes.backend
        self.axes, self.values, self.groups = axes, values, groups
        self.listed = np.concatenate([part for group in groups for part in group[:3]])
        self.places = backend.from_host(self.listed, backend.index_type)
        edges = itertools.accumulate(
            (len(part) for group in groups for part in group[:3]), initial=0
        )
        runs = list(itertools.starmap(slice, itertools.pairwise(edges)))
        self.tuning, self.checking, self.gaps = (runs[role::3] for role in range(3))
        self.truth = [self.at(truth)[run] for run in self.tuning]
        self.unknown = self.at(values)
        self.rest()

    def rest(self) -> None:
        """Forget the last two moves."""
        self.moves = [self.backend.xp.zeros_like(self.unknown)] * 2

    def at(self, values: Array) -> Array:
        xp = self.backend.xp
        return xp.take(xp.reshape(values, (-1,)), self.places)

    def on_host(self, listed: Array, runs: Sequence[slice]) -> Array:
        return self.backend.to_host(self.backend.xp.concat([listed[run] for run in runs]))

    def corrections(self, filters: Iterable[Filter]) -> list[Array]:
        return [-self.at(weak(self.values)) for weak in filters]

    def grams(self, options: Sequence[Array]) -> Array:
        """Return, on the host, the inner products of some moves and the misses, for each group."""
        backend, xp, found = self.backend, self.backend.xp, []
        for run, truth in zip(self.tuning, self.truth, strict=True):
            rows = xp.stack([*(option[run] for option in options), truth - self.unknown[run]])
            found.append(backend.gram(rows.T))
        return backend.to_host(xp.stack(found)).astype(float)

    def errors(self) -> Array:
        """Return the mean square miss of each group's tuning cells."""
        return self.grams([])[:, 0, 0] / [len(group.tuning) for group in self.groups]

    def best_weights(self, options: Sequence[Array]) -> tuple[Array, float]:
        """Return weights for each group, and the most of a squared error that they remove."""
        grams = self.grams(options)
        weights = np.array([_weights(gram) for gram in grams])
        gains = np.vecdot(weights, grams[:, :-1, -1]) / (grams[:, -1, -1] + 1e-30)
        return weights, float(gains.max())

    def move(self, options: Sequence[Array], weights: Array, most: Array | None = None) -> Array:
        """Move by a mix of the options, and return the mean square of that move in each group.

        Each group has a row of weights, and may have a `most` for that mean square.
        """
        xp, parts = self.backend.xp, []
        for first, last, row in zip(self.tuning, self.gaps, weights.tolist(), strict=True):
            run = slice(first.start, last.stop)
            terms = (w * option[run] for w, option in zip(row, options, strict=True) if w)
            parts.append(sum(terms, xp.zeros_like(self.unknown[run])))
        sizes = self.backend.to_host(xp.stack([xp.mean(part * part) for part in parts]))
        if most is not None and (sizes > most).any():
            shares = np.sqrt(np.minimum(1, most / (sizes + 1e-30))).tolist()
            parts = [part * share for part, share in zip(parts, shares, strict=True)]
        step = xp.concat(parts)
        self.moves, self.unknown = [step, self.moves[0]], self.unknown + step
        flat = self.backend.put(xp.reshape(self.values, (-1,)), self.places, self.unknown)
        self.values = xp.reshape(flat, self.axes.shape)
        stopping.check()
        return sizes


def descend(axes: Axes, known: Array, gaps: Array, groups: Sequence[Group]) -> Descent:
    """Fill an array of mean 0 and variance 1, which is 0 in its gaps. The mask is on the host."""
    backend, xp, unknown = axes.backend, axes.backend.xp, with_hidden(gaps, groups)
    blind = xp.where(backend.from_host(unknown), backend.zeros((), SINGLE), known)
    cells = _Cells(axes, backend.contiguous(blind), while_hidden(groups, gaps.size), known)
    options = list(first_guesses(axes, cells.values, unknown, cells.listed))
    by_means = cells.on_host(options[0], cells.checking)
    cells.move(options, start := cells.best_weights(options)[0])
    del options, blind
    cells.rest()
    rounds, errors = _learn(cells), cells.errors()
    first_pass = cells.values
    tuning, checking = (cells.on_host(cells.unknown, r) for r in (cells.tuning, cells.checking))

    # Going on from the last guess would take less time, but the early steps would overshoot.
    real = [Group(group.gaps[:0], group.gaps[:0], group.gaps) for group in groups]
    cells = _Cells(axes, backend.contiguous(xp.asarray(known, copy=True)), real, known)
    cells.move(list(first_guesses(axes, cells.values, gaps, cells.listed)), start)
    cells.rest()
    _repeat(cells, rounds)
    # Small gaps lay under the hidden pieces of larger ones, so their first pass is of no use.
    shares = _FIRST_PASS * (errors > errors.max() / _UNLIKE)
    cells.move([cells.at(first_pass) - cells.unknown], shares[:, None])
    return Descent(cells.values, tuning, checking, by_means)


def _learn(cells: _Cells) -> list[_Round]:
    """Improve the unknown cells until the tuning cells gain little, and return what was done."""
    cheap, others = makers(cells.axes.shape)
    order = np.random.default_rng(0).permutation(len(others))
    waiting = itertools.cycle([others[number] for number in order])
    rounds: list[_Round] = []
    kept: list[Maker] = []
    last, sizes = math.inf, [len(group.gaps) + 1 for group in cells.groups]
    for turn, steps in enumerate(_STEPS):
        error = math.exp(np.average(np.log(cells.errors() + _LEAST_NOISE**2), weights=sizes))
        gain = _GAIN if turn < _USUAL_ROUNDS else _LATE_GAIN
        if turn >= _FEWEST_ROUNDS and error >= (1 - gain) * last:
            break
        last, noise = error, max(_NOISE * error, _LEAST_NOISE)
        tried = list(dict.fromkeys([*cheap, *kept, *itertools.islice(waiting, _TRIED)]))
        kept, filters, options = _best_of(
            tried, cells, Guess(cells.axes, cells.values, noise, turn)
        )
        rounds.append(_Round(turn, noise, kept, []))
        for step in range(steps):
            options = [*cells.moves, *(cells.corrections(filters) if step else options)]
            weights, gained = cells.best_weights(options)
            rounds[-1].steps.append((weights, cells.move(options, weights)))
            if gained < _STEP_GAIN:
                break
        del filters, options
    return rounds


def _best_of(
    tried: Sequence[Maker], cells: _Cells, guess: Guess
) -> tuple[list[Maker], list[Filter], list[Array]]:
    """Return the makers that help most, their filters, and their corrections.

    The weakest are dropped on the way, since each filter holds a few arrays of the window's size.
    """
    found: list[tuple[Maker, Filter, Array]] = []
    for make in tried:
        found.append((make, weak := make(guess), cells.corrections([weak])[0]))
        if (is_last := make is tried[-1]) or len(found) > _HELD:
            grams = cells.grams([cells.moves[0], *(own[2] for own in found)])
            found = [found[n] for n in _most_useful(grams, _KEPT if is_last else _HELD - 1)]
    return [own[0] for own in found], [own[1] for own in found], [own[2] for own in found]


def _repeat(cells: _Cells, rounds: Sequence[_Round]) -> None:
    """Take the same steps again, with filters that are fitted anew."""
    for turn, noise, kept, steps in rounds:
        guess = Guess(cells.axes, cells.values, noise, turn)
        filters = [make(guess) for make in kept]
        for weights, sizes in steps:
            cells.move([*cells.moves, *cells.corrections(filters)], weights, _LONGER * sizes)
        del filters
