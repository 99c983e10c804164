"""Cut a record into windows that overlap, with weights that add up to 1 in each cell."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from tensorsketch_backends import Array

from .record import Box

_OVERLAP, _LEAST_OVERLAP = 1 / 12, 4  # of a window's side, and in cells


class Run(NamedTuple):
    """A window's cells along one axis, and their weights."""

    cells: slice
    weights: Array


def _overlap(side: int) -> int:
    return min(max(int(_OVERLAP * side), _LEAST_OVERLAP), side // 3)


def _runs(length: int, side: int) -> list[Run]:
    """Return runs of about one length, at most `side`. Each fades out as the next fades in."""
    overlap = _overlap(side)
    count = 1 if length <= side else -(-(length - overlap) // (side - overlap))
    starts = [(length - overlap) * number // count for number in range(count + 1)]
    rising, runs = np.sin(np.pi / 2 * (np.arange(overlap) + 0.5) / overlap) ** 2, []
    for start, following in itertools.pairwise(starts):
        weights = np.ones(following + overlap - start)
        weights[:overlap] *= rising if start else 1
        weights[following - start :] *= 1 - rising if following < starts[-1] else 1
        runs.append(Run(slice(start, following + overlap), weights))
    return runs


class Layout:
    """The windows of a shape, each of at most so many cells. The longest axes are cut first."""

    def __init__(self, shape: Sequence[int], most: int) -> None:
        sides = list(shape)
        while math.prod(sides) > max(most, 1):  # each turn shortens a side
            axis = sides.index(max(sides))
            others = math.prod(sides) // sides[axis]
            sides[axis] = max(most // others, sides[axis] // 2)
        self._runs = [_runs(length, side) for length, side in zip(shape, sides, strict=True)]
        self.count = math.prod(map(len, self._runs))

    def __iter__(self) -> Iterator[tuple[Box, Array]]:
        """Yield each box with its weights, which broadcast to it."""
        for runs in itertools.product(*self._runs):
            lines = np.ix_(*(run.weights if run.weights.min() < 1 else [1.0] for run in runs))
            yield tuple(run.cells for run in runs), functools.reduce(np.multiply, lines)
