"""Small blocks of a tensor, within which coefficients are of like size."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from tensorsketch._base.arrays import cut_axis
from tensorsketch._linalg.multilinear import mode_product
from tensorsketch_backends import Array, Backend


def usual_sides(shape: Sequence[int], cells: int) -> tuple[int, ...]:
    """Return the sides of blocks of about so many cells, over the last three long axes.

    >>> usual_sides((9, 2, 50, 50, 50), 64)
    (1, 1, 4, 4, 4)
    """
    axes = [axis for axis, length in enumerate(shape) if length > 4][-3:]
    side = round(cells ** (1 / max(1, len(axes))))
    return tuple(side if axis in axes else 1 for axis in range(len(shape)))


@functools.lru_cache(maxsize=256)
def _widths(length: int, side: int) -> Array:
    """Return the blocks' widths along an axis. The first cells differ most, so stand apart."""
    first = [edge for edge in (0, 1, 2, 4, 8, 16, 32) if edge < min(side, length)]
    return np.diff([*first, *range(side, length, side), length])


class Blocks:
    """A grid of blocks over a shape."""

    def __init__(self, shape: Sequence[int], sides: Sequence[int]) -> None:
        self.shape, self.sides = tuple(shape), tuple(sides)
        self.widths = [_widths(*pair) for pair in zip(shape, sides, strict=True)]
        self.grid = tuple(map(len, self.widths))
        self.count = math.prod(self.grid)

    def cells(self) -> Array:
        """Return the number of cells in each block, on the host."""
        return functools.reduce(np.multiply, np.ix_(*self.widths))

    def sums(self, backend: Backend, tensor: Array) -> Array:
        """Return the sum over each block."""
        xp = backend.xp
        for axis, (side, widths) in enumerate(zip(self.sides, self.widths, strict=True)):
            if side == 1:
                continue
            length, before, after = self.shape[axis], self.grid[:axis], self.shape[axis + 1 :]
            # Short rows are summed faster by a product.
            if length <= 1024 and math.prod(after) < 16:
                summing = np.repeat(np.eye(len(widths)), widths, axis=1)
                summing = backend.from_host(summing, backend.dtype_of(tensor))
                tensor = mode_product(backend, tensor, summing, axis)
                continue
            whole, edges = max(0, length // side - 1), np.cumsum([0, *widths]).tolist()
            odd = [
                run for run in map(slice, edges, edges[1:]) if not side <= run.start <= whole * side
            ]
            parts = [xp.sum(cut_axis(tensor, axis, run), axis=axis, keepdims=True) for run in odd]
            if whole:
                middle = cut_axis(tensor, axis, slice(side, (whole + 1) * side))
                middle = xp.sum(xp.reshape(middle, (*before, whole, side, *after)), axis=axis + 1)
                parts.insert(sum(run.start < side for run in odd), middle)
            tensor = xp.concat(parts, axis=axis)
        return tensor

    def spread(self, backend: Backend, values: Array) -> Array:
        """Give each cell its block's value."""
        for axis in reversed(range(len(self.shape))):
            if self.sides[axis] > 1:
                values = backend.repeat(values, self.widths[axis], axis)
        return values
