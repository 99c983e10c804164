"""Choose the ranks of the smallest model within a loss, among the leading corners of a core."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from tensorsketch._base.arrays import CPU, cut_axis, transfer
from tensorsketch._linalg.multilinear import mode_product
from tensorsketch._linalg.spectra import tails
from tensorsketch._linalg.truncation import Cut, refine, sequential
from tensorsketch_backends import Array, Backend

_TABLE = 1 << 14  # about how many corners are compared at once
_SMALL_CORE = 1 << 11  # cells: of a larger core on a device, only sums cross to the host
_SPENT = 0.98  # of the loss: what is left after this is not worth a search of a large core


class Corners:
    """The models that keep the first directions of each mode. The strongest must come first."""

    def __init__(self, backend: Backend, whole: Cut, lengths: Sequence[int]) -> None:
        self.whole, self._backend, self._lengths = whole, backend, lengths
        is_large = backend.distant and math.prod(whole.core.shape) > _SMALL_CORE
        self._summing = backend if is_large else CPU

    @functools.cached_property
    def _squares(self) -> Array:
        xp, core = self._summing.xp, transfer(self.whole.core, self._backend, self._summing)
        return xp.square(xp.abs(core) if self._summing.dtype_of(core).kind == "c" else core)

    def _ones(self, count: int) -> Array:
        """Each sum is a product with ones, which is the fastest."""
        return self._summing.zeros((count,), self._summing.dtype_of(self._squares)) + 1

    @functools.cached_property
    def _tails(self) -> list[Array]:
        backend, found, rest = self._summing, [], self._squares
        for width in rest.shape:
            slabs = backend.xp.reshape(rest, (width, -1))
            found.append(tails(backend.to_host(slabs @ self._ones(slabs.shape[1])).astype(float)))
            rest = self._ones(width) @ slabs
        return found

    def within(self, loss: float) -> Cut:
        """Return the smallest model found that loses at most `loss`, or else the whole."""
        if self.whole.lost > _SPENT * loss and math.prod(self.whole.core.shape) > _TABLE:
            return self.whole
        ranks, lost = self.ranks_within(loss)
        core, factors = self.whole.core, []
        for mode, rank in enumerate(ranks):
            core = cut_axis(core, mode, slice(rank))
            factors.append(self.whole.factors[mode][:, :rank])
        return Cut(self._backend.xp.asarray(core, copy=True), factors, lost)

    def ranks_within(self, loss: float) -> tuple[list[int], float]:
        """Return that model's ranks and loss. A grid of ranks closes in on the best."""
        room, best = loss - self.whole.lost, list(self._squares.shape)
        if room < 0:
            return best, self.whole.lost
        ranges = [(max(1, int(np.sum(t[:-1] > room))), len(t) - 1) for t in self._tails]
        starts = [low - 1 for low, _ in ranges]
        rim, points = self._rim(starts), max(6, round(_TABLE ** (1 / len(best))))
        while True:
            grid = [
                sorted({rank, *(low + (high - low) * i // points for i in range(points))} | {high})
                for (low, high), rank in zip(ranges, best, strict=True)
            ]
            within = [np.subtract(*pair) for pair in zip(grid, starts, strict=True)]
            losses = _losses(self._summing, rim, within)
            allowed = losses <= room
            allowed[tuple(map(list.index, grid, best))] = True  # whatever the rounding
            sizes = np.where(allowed, self._sizes(grid), np.inf)
            place = tuple(map(int, np.unravel_index(np.argmin(sizes), sizes.shape)))
            best = [ranks[i] for ranks, i in zip(grid, place, strict=True)]
            if all(high - low <= points for low, high in ranges):
                return best, self.whole.lost + float(losses[place])
            ranges = [
                (ranks[max(i - 1, 0)], ranks[min(i + 1, len(ranks) - 1)])
                for ranks, i in zip(grid, place, strict=True)
            ]

    def _sizes(self, grid: list[list[int]]) -> Array:
        """Return the count of numbers in the model at each point of a grid of ranks."""
        axes = np.ix_(*grid)
        factors = sum(length * ranks for length, ranks in zip(self._lengths, axes, strict=True))
        return functools.reduce(np.multiply, axes) + factors

    def _rim(self, starts: Sequence[int]) -> Array:
        """Return the squared core from index `starts` on.

        In each mode, the slices before the start are added to the first slice that is returned.
        """
        xp, rim = self._summing.xp, self._squares
        for mode, start in enumerate(starts):
            if start:
                shape = (*rim.shape[:mode], -1, *rim.shape[mode + 1 :])
                slabs = xp.reshape(rim, (math.prod(rim.shape[:mode]), rim.shape[mode], -1))
                rim = xp.asarray(slabs[:, start:], copy=True)
                before = self._ones(start) @ slabs[:, :start]
                rim = xp.reshape(self._summing.add_at(rim, (0, 0), before[:, None]), shape)
        return rim


def _losses(backend: Backend, squares: Array, grid: Sequence[Array]) -> Array:
    """Return the energy outside the corner at each point of a grid of ranks."""
    boxes = squares
    for mode, ranks in enumerate(grid):
        if len(ranks) < boxes.shape[mode]:
            box_of = np.searchsorted(ranks, np.arange(boxes.shape[mode]), side="right")
            summing = np.arange(box_of[-1] + 1)[:, None] == box_of
            boxes = mode_product(
                backend, boxes, backend.from_host(summing, backend.dtype_of(boxes)), mode
            )
    kept = backend.to_host(boxes).astype(float)
    kept[(0,) * kept.ndim] = 0  # every corner has it, and the difference below would cancel
    for mode in range(kept.ndim):
        kept = np.cumsum(kept, axis=mode)
    return kept.flat[-1] - kept[tuple(slice(len(ranks)) for ranks in grid)]


def corners_near(
    backend: Backend, core: Array, lengths: Sequence[int], caps: Sequence[int], loss: float
) -> Corners:
    """Turn any core so that its corners are at their best near `loss`.

    ST-HOSVD sorts its directions, and a sweep of HOOI improves a model that is a little larger.
    """
    first = 0.1 if math.prod(core.shape) < 1 << 23 else 0.4  # a large core is worth cutting early
    rough = Corners(backend, sequential(backend, core, caps, first * loss), lengths)
    return Corners(backend, refine(backend, core, rough.within(0.8 * loss), 1), lengths)
