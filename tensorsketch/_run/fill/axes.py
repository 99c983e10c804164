"""Linear maps along one axis: cosine transforms, blurs and differences.

Each is a few small matrices side by side, so that its cost for a cell does not grow with the axis.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Self

import numpy as np

from tensorsketch._base.arrays import cut_axis
from tensorsketch._linalg.multilinear import mode_product
from tensorsketch_backends import Array, Backend

SINGLE = np.dtype("float32")
LONGEST = 384  # an axis up to this length takes one matrix
_SEGMENT = 128  # the length of each matrix along a longer axis
_SHORT = 32  # the same for a banded matrix on the host, which then multiplies fewer zeros
_REACH = 4.5  # standard deviations, beyond which a Gaussian counts as 0


@dataclasses.dataclass(frozen=True)
class AxisMap:
    """Matrices, and the run of the axis that each reads. Their results are joined in order."""

    backend: Backend
    axis: int
    parts: Sequence[tuple[slice, Array]]

    def __call__(self, tensor: Array) -> Array:
        results = [
            mode_product(self.backend, cut_axis(tensor, self.axis, run), matrix, self.axis)
            for run, matrix in self.parts
        ]
        return results[0] if len(results) == 1 else self.backend.xp.concat(results, axis=self.axis)

    def transposed(self) -> Self:
        """Return the transpose. The matrices must be square."""
        return dataclasses.replace(self, parts=[(run, matrix.T) for run, matrix in self.parts])


def applied(maps: Sequence[AxisMap], tensor: Array) -> Array:
    """Apply maps one after another."""
    for along in maps:
        tensor = along(tensor)
    return tensor


def _runs(length: int, side: int, offset: int) -> list[slice]:
    edges = sorted({0, length, *range(offset % side, length, side)})
    return list(itertools.starmap(slice, itertools.pairwise(edges)))


def _gaussian(distances: Array) -> Array:
    weights = np.where(abs(distances) < _REACH, np.exp(-0.5 * distances**2), 0)
    return weights / weights.sum(axis=1, keepdims=True)


def cosines(length: int) -> Array:
    """Return the orthonormal type-II cosine transform."""
    import scipy.fft

    return scipy.fft.dct(np.eye(length), axis=0, norm="ortho")


def smoothing(length: int) -> Array:
    """Return a matrix that averages a spectrum: over more entries at higher frequencies."""
    index = np.arange(length)
    return _gaussian((index[:, None] - index) / (0.3 + 0.12 * index[:, None]))


def differences(length: int) -> Array:
    """Return second differences, with mirrored ends."""
    steps = np.diff(np.eye(length), axis=0)
    return steps.T @ steps


def _blocked(make: Callable[[int], Array], length: int, side: int, offset: int) -> Array:
    import scipy.linalg

    runs = _runs(length, side, offset)
    made = {n: make(n) for n in {run.stop - run.start for run in runs}}
    return scipy.linalg.block_diag(*(made[run.stop - run.start] for run in runs))


def _blurring(outputs: int, before: int, inputs: int, width: float) -> Array:
    return _gaussian((np.arange(outputs)[:, None] + before - np.arange(inputs)) / width)


class Axes:
    """Makes the maps along the axes of one shape, and keeps their matrices on the device."""

    def __init__(self, backend: Backend, shape: Sequence[int]) -> None:
        self.backend, self.shape = backend, tuple(shape)
        self._placed = functools.lru_cache(64)(
            lambda make, *sizes: backend.from_host(make(*sizes), SINGLE)
        )

    def _banded(self, length: int, band: int) -> int | None:
        """Return a multiple of the band to cut a banded matrix at, or None to leave it whole."""
        if length <= (LONGEST if self.backend.distant else max(_SEGMENT - 1, 4 * band)):
            return None
        side = _SEGMENT if self.backend.distant else min(_SEGMENT, max(_SHORT, length // 10))
        return -(-side // band) * band

    def segments(
        self, make: Callable[[int], Array], axis: int, offset: int, side: int | None = None
    ) -> AxisMap:
        """Apply `make(length)` to the axis, or to its blocks of `side` that start at an offset."""
        length, parts = self.shape[axis], []
        step = self._banded(length, side) if side else _SEGMENT if length > LONGEST else None
        for run in _runs(length, step, offset) if step else [slice(0, length)]:
            count = run.stop - run.start
            how = (
                (_blocked, make, count, side, (offset - run.start) % side)
                if side
                else (make, count)
            )
            parts.append((run, self._placed(*how)))
        return AxisMap(self.backend, axis, parts)

    def blur(self, axis: int, width: float, length: int | None = None) -> AxisMap:
        """Return a Gaussian mean. `length` is the axis's, where that is not the shape's."""
        length, reach, parts = length or self.shape[axis], int(_REACH * width), []
        for run in _runs(length, self._banded(length, reach) or length, 0):
            start, stop = max(0, run.start - reach), min(length, run.stop + reach)
            sizes = (run.stop - run.start, run.start - start, stop - start)
            parts.append((slice(start, stop), self._placed(_blurring, *sizes, width)))
        return AxisMap(self.backend, axis, parts)
