"""Sort the cells of a tensor by the class of their block, and put them back."""

from collections.abc import Iterator

import numpy as np

from tensorsketch._base.arrays import DType
from tensorsketch_backends import Array

from ._blocks import Blocks

CLASSES = 128


class _Band:
    """Some columns of a tensor, whose cells move in runs that have one class."""

    def __init__(self, columns: slice, run: int, classes: Array) -> None:
        self.columns, self._run, self._shape = columns, run, classes.shape
        flat = classes.ravel()
        if 2 * np.count_nonzero(flat) < len(flat):
            places = np.flatnonzero(flat != 0)
            self._order = places[np.argsort(flat[places], kind="stable")]
        else:
            self._order = np.argsort(flat, kind="stable")[len(flat) - np.count_nonzero(flat) :]
        ends = np.searchsorted(flat[self._order], np.arange(CLASSES, dtype=flat.dtype), "right")
        self.counts = run * np.diff(ends, prepend=0)

    def groups(self, cells: Array) -> Iterator[tuple[int, Array]]:
        """Yield each class but 0, with its cells in C order."""
        runs = np.ascontiguousarray(cells).reshape(-1, self._run)
        in_order, ends = np.take(runs, self._order, axis=0).ravel(), np.cumsum(self.counts)
        for number in np.flatnonzero(self.counts):
            yield int(number), in_order[ends[number - 1] : ends[number]]

    def restored(self, groups: dict[int, Array], dtype: DType) -> Array:
        """Undo `groups`, taking cells from the front of each group."""
        parts = [np.zeros(0, dtype)]
        for number in np.flatnonzero(self.counts).tolist():
            parts.append(groups[number][: self.counts[number]])
            groups[number] = groups[number][self.counts[number] :]
        runs = np.zeros(self._shape, f"V{self._run * dtype.itemsize}")
        runs.reshape(-1)[self._order] = np.concatenate(parts).view(runs.dtype)
        return runs.view(dtype)


class Sorting:
    """The order of a tensor's cells: by class, then by band of columns, then in C order.

    Along the last axis, the blocks of full width make one band. Those before it make another,
    and a short last one a third.
    """

    def __init__(self, classes: Array, blocks: Blocks) -> None:
        self._shape, widths, side = blocks.shape, blocks.widths[-1], blocks.sides[-1]
        edges = np.append(0, np.cumsum(widths))
        first = min(len(widths), int(np.searchsorted(edges, side))) if side > 1 else 0
        last = max(first, len(widths) - int(widths[-1] < side))
        self._bands = []
        bands = (0, first, 1), (first, last, side), (last, len(widths), widths[-1])
        for start, stop, run in bands:
            if start < stop:
                spread = classes[..., start:stop]
                if run == 1:
                    spread = np.repeat(spread, widths[start:stop], -1)
                for axis in reversed(range(classes.ndim - 1)):
                    spread = np.repeat(spread, blocks.widths[axis], axis)
                self._bands.append(_Band(slice(edges[start], edges[stop]), int(run), spread))
        self.counts: Array = sum(band.counts for band in self._bands)

    def groups(self, tensor: Array) -> Iterator[tuple[int, Array]]:
        """Yield classes, each with some of its cells, in their order."""
        for band in self._bands:
            yield from band.groups(tensor[..., band.columns])

    def restored(self, groups: dict[int, Array], dtype: DType) -> Array:
        """Undo `groups`, taking cells from the front of each group."""
        return np.concatenate([band.restored(groups, dtype) for band in self._bands], axis=-1)
