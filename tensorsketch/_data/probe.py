"""A few cells of a few slices of a stream, kept to see what a model did to their change."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np

from tensorsketch._base import checks
from tensorsketch._base.arrays import CPU, on_host
from tensorsketch._base.retries import retried
from tensorsketch._base.stored import HOST, Arrays, expect
from tensorsketch._linalg import sampling
from tensorsketch_backends import Array, backend_of

_SLICES, _CELLS = 24, 256


def grid(shape: Sequence[int], most: int) -> list[range]:
    """Return evenly spaced indices for each axis, with at most `most` combinations.

    >>> grid((3, 100), 12)
    [range(0, 3), range(12, 100, 25)]
    """
    ranges = [range(0)] * len(shape)
    for done, axis in enumerate(sorted(range(len(shape)), key=shape.__getitem__)):
        count = max(1, int(most ** (1 / (len(shape) - done)) + 1e-9))
        step = -(-shape[axis] // count)
        ranges[axis] = range((shape[axis] - 1) % step // 2, shape[axis], step)
        most //= len(ranges[axis])
    return ranges


def _lots(indices: Array) -> Array:
    """Draw a lot for each slice. The lowest are spread evenly, and follow no period of the data."""
    return sampling.lots(indices + 1)


@dataclasses.dataclass(frozen=True)
class Probe:
    """The values on a grid, in the slices with the lowest lots. NaN is missing or not yet seen."""

    axis: int
    cells: tuple[range, ...]  # the grid, on the other axes
    slices: Mapping[int, Array] = dataclasses.field(default_factory=dict)

    @classmethod
    def empty(cls, shape: checks.Shape, axis: int) -> Self:
        """Return the probe for a stream along `axis`."""
        return cls(axis, tuple(grid([n or 1 for m, n in enumerate(shape) if m != axis], _CELLS)))

    @retried
    def after(self, at: Sequence[int], block: Array, gaps: Array | None = None) -> Self:
        """Return the probe with a block in it, whose first element is at `at`."""
        axis, first = self.axis, at[self.axis]
        indices = range(first, first + block.shape[axis])
        highest = _lots(next(reversed(self.slices))) if len(self.slices) == _SLICES else 1
        if len(indices) == 1 and _lots(first) > highest:
            return self  # as below, but quicker for a stream of single slices
        lots = _lots(np.arange(indices.start, indices.stop))
        chosen = np.flatnonzero(lots <= highest)
        if not len(chosen):
            return self
        chosen = chosen[np.argsort(lots[chosen])[:_SLICES]]

        # The grid's cells in the block, as slices of the block and of the grid.
        of_block, of_grid = [slice(None)] * len(at), []
        for mode, cells in zip((m for m in range(len(at)) if m != axis), self.cells, strict=True):
            low, high = np.searchsorted(cells, [at[mode], at[mode] + block.shape[mode]]).tolist()
            if low == high:
                return self
            of_block[mode] = slice(
                cells[low] - at[mode], cells[high - 1] - at[mode] + 1, cells.step
            )
            of_grid.append(slice(low, high))

        def picked(array: Array) -> Array:
            backend = backend_of(array) or CPU
            with backend.light_scope():
                values = on_host(backend.take(array[tuple(of_block)], chosen, axis))
            return np.moveaxis(values, axis, 0)

        values = picked(block)
        rows = np.full((len(chosen), *map(len, self.cells)), np.nan, np.result_type(values, float))
        rows[(slice(None), *of_grid)] = (
            values if gaps is None else np.where(picked(gaps), np.nan, values)
        )
        return self._with(dict(zip((first + chosen).tolist(), rows, strict=True)))

    def joined(self, other: Self, offset: int = 0) -> Self:
        """Return the probe of both, where the other's slices start at `offset`."""
        return self._with({index + offset: row for index, row in other.slices.items()})

    def _with(self, more: Mapping[int, Array]) -> Self:
        slices = dict(self.slices)
        for index, row in more.items():
            slices[index] = np.where(np.isnan(row), slices[index], row) if index in slices else row
        kept = {index: slices[index] for index in sorted(slices, key=_lots)[:_SLICES]}
        return dataclasses.replace(self, slices=kept)

    def pack(self) -> Arrays:
        """Return the stored form."""
        if not self.slices:
            return {}
        rows = np.stack(list(self.slices.values()))
        return {f"{HOST}probe": rows, f"{HOST}probe_at": np.array(list(self.slices), np.int64)}

    def unpacked(self, arrays: Arrays, length: int | None) -> Self:
        """Return this empty probe with stored slices in it, of a stream of at most `length`."""
        if f"{HOST}probe" not in arrays:
            return self
        at = expect(CPU, arrays, f"{HOST}probe_at", (None,), np.dtype("int64"))
        rows = arrays[f"{HOST}probe"]
        outside = (at < 0) | (at >= (length or math.inf))
        if rows.shape != (len(at), *map(len, self.cells)) or outside.any():
            raise ValueError("the sampled cells do not fit the shape")
        return self._with(dict(zip(at.tolist(), rows, strict=True)))
