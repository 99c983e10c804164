"""Fill the gaps of one array in steps, whose weights the hidden cells choose.

In each round, some filters are fitted to the present guess, and the few that help the tuning cells
most are kept. Each step then mixes their corrections with the last two steps, by least squares on
those cells. Weights have one sign only: mixed signs gain 1% on smooth fields, but diverge on counts
with heavy tails. At the end the hidden cells come back, and some rounds are repeated with them.
"""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from tensorsketch._base import stopping
from tensorsketch._linalg.scaling import energy
from tensorsketch_backends import Array

from .axes import SINGLE, Axes
from .filters import Filter, Guess, Maker, makers
from .hiding import Hidden
from .starts import first_guesses

_STEPS = (1, 1, 2, 3, 4, 5, 6, 6, 6, 6, 6, 6, 6, 6)  # in each round
_FEWEST_ROUNDS, _USUAL_ROUNDS = 6, 7
# The share of the squared error that a round must remove if another is to follow: in the usual
# rounds, and after them.
_GAIN, _LATE_GAIN = 0.008, 0.08
_REPEATED = 3  # rounds, after the hidden cells are back
_KEPT, _HELD, _TRIED = 5, 7, 8  # filters in each round
_NOISE, _LEAST_NOISE = 0.15, 1e-10  # of the tuning cells' squared error, and of the variance
_RIDGE = 1e-3


class Descent(NamedTuple):
    """On the device: the filled array. On the host: guesses for the hidden cells, made blind."""

    values: Array
    hidden: Hidden
    by_means: Array  # for the checking cells


class _Round(NamedTuple):
    noise: float
    makers: Sequence[Maker]
    weights: list[Array]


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


def _most_useful(gram: Array, most: int) -> list[int]:
    """Return the corrections that help most beside the last step, which is the first vector."""
    kept = [0, *np.flatnonzero(_weights(gram)[1:]) + 1]
    while len(kept) > 1 + most:
        own = gram[np.ix_(kept, kept)]
        inverse = np.linalg.inv(own + np.diag(_RIDGE * np.diag(own) + 1e-30))
        losses = (inverse @ gram[kept, -1]) ** 2 / np.diag(inverse)
        del kept[1 + int(np.argmin(losses[1:]))]
    return [int(number) - 1 for number in kept[1:]]


class _Cells:
    """An array whose unknown cells change. The first of them are tuning cells, of known `truth`."""

    def __init__(self, axes: Axes, values: Array, places: Array, truth: Array) -> None:
        self.axes, self.backend, self.places, self.truth = axes, axes.backend, places, truth
        self.values, self.unknown = values, self.at(values)
        self.moves = [self.backend.xp.zeros_like(self.unknown)] * 2  # the last two, newest first

    def at(self, values: Array) -> Array:
        xp = self.backend.xp
        return xp.take(xp.reshape(values, (-1,)), self.places)

    def corrections(self, filters: Iterable[Filter]) -> list[Array]:
        return [-self.at(weak(self.values)) for weak in filters]

    def misses(self) -> Array:
        return self.truth - self.unknown[: self.truth.shape[0]]

    def gram(self, options: Sequence[Array]) -> Array:
        """Return, on the host, the inner products of some moves and the misses, where known."""
        backend, count = self.backend, self.truth.shape[0]
        rows = backend.xp.stack([*(option[:count] for option in options), self.misses()])
        return backend.to_host(backend.gram(rows.T)).astype(float)

    def move(self, options: Sequence[Array], weights: Array) -> None:
        xp, terms = self.backend.xp, zip(weights.tolist(), options, strict=True)
        step = sum((w * option for w, option in terms if w), xp.zeros_like(self.unknown))
        self.moves, self.unknown = [step, self.moves[0]], self.unknown + step
        flat = self.backend.put(xp.reshape(self.values, (-1,)), self.places, self.unknown)
        self.values = xp.reshape(flat, self.axes.shape)
        stopping.check()


def descend(axes: Axes, known: Array, gaps: Array, hidden: Hidden) -> Descent:
    """Fill an array of mean 0 and variance 1, which is 0 in its gaps. The masks are on the host."""
    backend, xp = axes.backend, axes.backend.xp
    tuning, count = len(hidden.tuning), sum(map(len, hidden))
    placed = backend.from_host(np.concatenate(hidden), backend.index_type)
    real = xp.nonzero(xp.reshape(backend.from_host(gaps), (-1,)))[0]
    places = xp.concat([placed, backend.cast(real, backend.index_type)])
    truth = xp.take(xp.reshape(known, (-1,)), placed)
    ones = backend.zeros((gaps.size,), SINGLE) + 1
    present = xp.reshape(backend.put(ones, places, backend.zeros(places.shape, SINGLE)), gaps.shape)

    cells = _Cells(axes, backend.contiguous(known * present), places, truth[:tuning])
    options = [cells.at(guess) for guess in first_guesses(axes, cells.values, present)]
    by_means = backend.to_host(options[0][tuning:count])
    cells.move(options, _weights(cells.gram(options)))
    del options, present, ones
    cells = _Cells(axes, cells.values, places, cells.truth)
    rounds = _learn(cells)
    blind = backend.to_host(cells.unknown[:count])
    error = energy(backend, cells.misses()) / tuning

    values = xp.reshape(backend.put(xp.reshape(cells.values, (-1,)), placed, truth), gaps.shape)
    cells = _Cells(axes, values, places[count:], truth[:0])
    before = cells.unknown
    _repeat(cells, rounds)
    if not energy(backend, cells.unknown - before) <= error * before.shape[0]:
        cells.move([before - cells.unknown], np.ones(1))  # nothing shows that so large a move helps
    return Descent(cells.values, Hidden(blind[:tuning], blind[tuning:]), by_means)


def _learn(cells: _Cells) -> list[_Round]:
    """Improve the unknown cells until the tuning cells gain little, and return what was done."""
    cheap, others = makers(cells.axes.shape)
    order = np.random.default_rng(0).permutation(len(others))
    waiting = itertools.cycle([others[number] for number in order])
    rounds: list[_Round] = []
    kept: list[Maker] = []
    last = math.inf
    for turn, steps in enumerate(_STEPS):
        error = energy(cells.backend, cells.misses()) / cells.truth.shape[0]
        gain = _GAIN if turn < _USUAL_ROUNDS else _LATE_GAIN
        if turn >= _FEWEST_ROUNDS and error >= (1 - gain) * last:
            break
        last, noise = error, max(_NOISE * error, _LEAST_NOISE)
        tried = list(dict.fromkeys([*cheap, *kept, *itertools.islice(waiting, _TRIED)]))
        kept, filters, options = _best_of(
            tried, cells, Guess(cells.axes, cells.values, noise, turn)
        )
        rounds.append(_Round(noise, kept, []))
        for step in range(steps):
            options = [*cells.moves, *(cells.corrections(filters) if step else options)]
            rounds[-1].weights.append(_weights(cells.gram(options)))
            cells.move(options, rounds[-1].weights[-1])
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
            gram = cells.gram([cells.moves[0], *(own[2] for own in found)])
            found = [found[n] for n in _most_useful(gram, _KEPT if is_last else _HELD - 1)]
    return [own[0] for own in found], [own[1] for own in found], [own[2] for own in found]


def _repeat(cells: _Cells, rounds: Sequence[_Round]) -> None:
    """Take the steps of some late rounds again. Those of the very last are too short to matter."""
    for turn, (noise, kept, steps) in list(enumerate(rounds))[-1 - _REPEATED : -1]:
        guess = Guess(cells.axes, cells.values, noise, turn)
        filters = [make(guess) for make in kept]
        for weights in steps:
            cells.move([*cells.moves, *cells.corrections(filters)], weights)
        del filters
