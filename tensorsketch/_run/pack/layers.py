"""A variable's stored values, in blocks that end where the store's shards do."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from tensorsketch._base.arrays import CPU
from tensorsketch._base.errors import check_fits
from tensorsketch._data.field import Field, SlicedField, regrouped
from tensorsketch_backends import Array


class Layers(Field):
    """Layers are `depth` slices deep, in a store that has `before` slices already."""

    def __init__(self, inner: Field, axis: int, depth: int, before: int = 0) -> None:
        super().__init__()
        self._inner, self._depth, self._before = inner, depth, before
        self.shape, self.dtype, self.axis = inner.shape, inner.dtype, axis
        self.repeatable, self.ahead, self.expected = inner.repeatable, inner.ahead, inner.expected
        self.name = inner.name
        sides = [min(n or depth, depth) if a == axis else n or 1 for a, n in enumerate(self.shape)]
        if inner.in_memory is None:
            nbytes = 3 * math.prod(sides) * self.dtype.itemsize
            check_fits(CPU, nbytes, f"a layer of {tuple(sides)}", "use thinner chunks and shards")
        if inner.lazy is not None:
            lengths = dict.fromkeys(range(len(self.shape)), -1)
            self.lazy = inner.lazy.rechunk(lengths | {axis: tuple(np.diff(self.edges()).tolist())})

    def _starts(self, first: int) -> Iterator[int]:
        second = first + self._depth - (self._before + first) % self._depth
        return itertools.chain([first], itertools.count(second, self._depth))

    def edges(self) -> list[int]:
        """Return where each layer starts, and where the last is likely to end."""
        length = self.shape[self.axis] or self.expected or 0
        return [*itertools.takewhile(length.__gt__, self._starts(0)), length]

    def stored_blocks(self, axis: int, share: slice, skip: int) -> Iterator[Array]:
        inner, runs = self._inner, itertools.pairwise(self._starts(share.start + skip))
        if not (isinstance(inner, SlicedField) and inner.any_axis and not inner.chunks):
            blocks = inner.stored_blocks(axis, share, skip)
            return regrouped(blocks, axis, (stop - start for start, stop in runs))
        end = share.indices(inner.shape[axis])[1]
        within = itertools.takewhile(lambda run: run[0] < end, runs)
        return (inner.read(axis, slice(start, min(stop, end))) for start, stop in within)

    def shares(self, axis: int, count: int) -> list[slice]:
        super().shares(axis, count)  # which refuses a stream
        edges = self.edges()
        starts = [edges[-(-(len(edges) - 1) * part // count)] for part in range(count)]
        shares = list(itertools.starmap(slice, itertools.pairwise([*starts, edges[-1]])))
        last = max(part for part, share in enumerate(shares) if share.start < share.stop)
        shares[last] = slice(starts[last], self.shape[axis])  # it takes any more than expected
        return shares
