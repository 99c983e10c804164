"""Try, on a sample, transforms of a piece that no choice of one mode at a time would reach.

Those are a wavelet pyramid of some modes, and no transform at all, which suits stars on a dark sky.
"""

import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np

from tensorsketch._base.arrays import cut_axis
from tensorsketch._linalg.sampling import lots, spread_evenly
from tensorsketch_backends import Array, Backend

from . import _pyramid
from ._bases import LONGEST, Basis, Kind
from ._choice import Choice, guessed_bytes
from ._crossing import host_product
from ._effort import Effort
from ._learning import SHARPNESS, error_bytes

# Wavelets along one mode may take so many times the bytes of its own transform, and those along all
# the modes of a pyramid so many together, for it to get a trial.
_NEAR, _NEAR_IN_ALL = 1.06, 1.12
# A mode whose roughness is within the first factor of the others' joins them. Beyond the second it
# stays apart. Between, both are tried.
_ALIKE, _UNLIKE = 1.3, 1.9
_SAVING = 0.12  # of the bytes: a pyramid is slower to code, so must save so much
_SCATTERED = 1.2  # times its guess, which the coder takes for peaks that lie anywhere
_SAMPLE = 1 << 17  # coefficients


class Trial:
    """The guessed bytes of one piece, with its own transforms and with others."""

    def __init__(
        self, backend: Backend, core: Array, choices: Sequence[Choice], step: float, rmse: float
    ) -> None:
        self._backend, self._choices, self._step = backend, choices, step
        self._indices, widths = zip(*_samples(core.shape), strict=True)
        weights = functools.reduce(np.multiply.outer, widths).ravel()
        self._grid = [len(part) for part in widths]
        self._weights = backend.from_host(weights, backend.dtype_of(core))
        self._errors = error_bytes(math.prod(core.shape), rmse / step)
        self.size = self._size(core, self._indices) + sum(choice.stored for choice in choices)
        self.size *= _SCATTERED if all(choice.basis.trivial for choice in choices) else 1

    def best(self, piece: Array, effort: Effort) -> list[Basis] | None:
        """Return other transforms, if any seem smaller."""
        own = [choice.basis for choice in self._choices]
        wanted = 0 if effort.thorough else _SAVING * max(self.size / 2, self.size - self._errors)
        found = []
        for modes in self._sets(piece, effort):
            bases = [Basis(Kind.PYRAMID, b.length) if m in modes else b for m, b in enumerate(own)]
            found.append(((size := self._with(piece, modes)) + wanted, bases))
            if size > self.size + wanted / 2 and not effort.thorough:  # more modes would not help
                break
        if len(own) == 2 or any(basis.trivial for basis in own):
            bases = [Basis(Kind.IDENTITY, basis.length) for basis in own]
            found.append((_SCATTERED * self._size(piece, self._indices), bases))
        size, bases = min(found, key=lambda pair: pair[0], default=(math.inf, own))
        return bases if size < self.size else None

    def _sets(self, piece: Array, effort: Effort) -> list[tuple[int, ...]]:
        """Return the sets of modes to try: all that may join, and all but an odd one."""
        if piece.ndim == 2 and min(piece.shape) >= _pyramid.SHORTEST:  # a map's is quick to try
            single = [(mode,) for mode, c in enumerate(self._choices) if c.wavelets < 1 - _SAVING]
            return [*single, (0, 1)]
        alone = {mode: c.wavelets for mode, c in enumerate(self._choices) if c.wavelets < _NEAR}
        modes, sets = tuple(alone), [tuple(alone)]
        if len(modes) > 2 and effort.thorough:
            sets += itertools.combinations(modes, len(modes) - 1)
        elif len(modes) > 2:
            odd, factor = self._least_alike(piece, modes)
            rest = tuple(mode for mode in modes if mode != odd)
            sets = sets if factor < _ALIKE else [rest] if factor > _UNLIKE else [rest, modes]
        most = _NEAR_IN_ALL if len(modes) > 1 else 1 - _SAVING / 2
        return [own for own in sets if math.prod(map(alone.__getitem__, own)) < most]

    def _least_alike(self, piece: Array, modes: Sequence[int]) -> tuple[int, float]:
        """Return the mode whose roughness differs most from the others', and by what factor."""
        xp, roughness = self._backend.xp, []
        for mode in modes:
            count = math.prod(piece.shape) // piece.shape[mode]
            rows = self._backend.pick_fibres(piece, mode, spread_evenly(min(count, 128), count))
            bends = rows[:, 2:] - 2 * rows[:, 1:-1] + rows[:, :-2]
            roughness.append(math.log(float(xp.mean(xp.abs(bends))) + 1e-30))
        apart = abs(np.array(roughness) - np.median(roughness))
        return modes[int(apart.argmax())], math.exp(apart.max())

    def _with(self, piece: Array, modes: Sequence[int]) -> float:
        """Guess the bytes with a pyramid. Few coefficients are made beyond those of the sample."""
        stored, rows, places = 0.0, {}, []
        for mode, (choice, indices) in enumerate(zip(self._choices, self._indices, strict=True)):
            if mode in modes:
                rows[mode] = np.union1d(np.arange(_pyramid.half(piece.shape[mode])), indices)
            else:
                piece = _some_coefficients(self._backend, piece, choice.basis, mode, indices)
                stored += choice.stored
            places.append(np.searchsorted(rows[mode], indices) if mode in rows else None)
        return stored + self._size(_pyramid.forward(self._backend, piece, modes, rows), places)

    def _size(self, core: Array, places: Sequence[Array | None]) -> float:
        """Neighbours count by their mean square, since the coder gives them one distribution."""
        backend = self._backend
        for mode, indices in enumerate(places):
            core = core if indices is None else backend.take(core, indices, mode)
        squares = backend.xp.square(core * (SHARPNESS / self._step))
        for mode, runs in enumerate(self._grid):
            if runs < squares.shape[mode]:
                halves = slice(0, runs), slice(runs, None)
                first, second = (cut_axis(squares, mode, half) for half in halves)
                squares = (first + second) / 2
        return guessed_bytes(backend, backend.xp.reshape(squares, (-1, 1)), self._weights)


def _samples(shape: Sequence[int]) -> list[tuple[Array, Array]]:
    """Return the sample's indices along each mode, and the cells that each run stands for."""
    found, cells = {}, _SAMPLE
    for done, mode in enumerate(sorted(range(len(shape)), key=shape.__getitem__)):
        length, count = shape[mode], max(4, round(cells ** (1 / (len(shape) - done))))
        found[mode] = (
            _pairs(length, count // 2) if length > 4 else (np.arange(length), np.ones(length))
        )
        cells //= len(found[mode][0])
    return [found[mode] for mode in range(len(shape))]


def _pairs(length: int, count: int) -> tuple[Array, Array]:
    """Draw a pair of neighbours from each of some runs: all the first ones, and then the second.

    The runs grow longer, since most bytes are in the first coefficients. The first two differ
    too much to count together, so each is paired with itself.
    """
    pairs = _pyramid.half(length) - 1
    count = max(1, min(count - 2, pairs))
    edges = np.arange(count + 1) + np.rint((pairs - count) * np.linspace(0, 1, count + 1) ** 2)
    widths = np.diff(edges)
    firsts = 2 + 2 * (edges[:-1] + lots(np.arange(count)) * widths).astype(int)
    seconds = np.minimum(firsts + 1, length - 1)
    return np.concatenate([[0, 1], firsts, [0, 1], seconds]), np.append([1, 1], 2 * widths)


def _some_coefficients(
    backend: Backend, tensor: Array, basis: Basis, mode: int, indices: Array
) -> Array:
    if basis.trivial or basis.length > LONGEST:
        return backend.take(basis.forward(backend, tensor, mode), indices, mode)
    return host_product(backend, tensor, basis.matrix[indices], mode)
