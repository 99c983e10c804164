"""Read a variable box by box, for a writer."""

import math
from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np

from tensorsketch._base.arrays import CPU, on_host, tiles
from tensorsketch._data.catalogue import Variable
from tensorsketch._data.labels import numbers_or_text
from tensorsketch_backends import Array

Box: TypeAlias = tuple[slice, ...]
Read: TypeAlias = Callable[..., Iterator[tuple[Box, Array]]]  # `pieces`, with progress
_LAYER_BLOCKS = 8


def boxes(variable: Variable, in_order: bool = False) -> list[Box]:
    """Cut a variable so that each chunk is decoded once, unless boxes must be in C order."""
    shape, most = tuple(n or 0 for n in variable.shape), CPU.block_bytes // variable.dtype.itemsize
    if not variable.chunks or not math.prod(shape):
        return tiles(shape, most) if math.prod(shape) else []
    sides = [min(pair) for pair in zip(variable.chunks, shape, strict=True)]
    layer = sides[0] * math.prod(shape[1:])
    if in_order and layer > _LAYER_BLOCKS * most:
        return tiles(shape, _LAYER_BLOCKS * most)
    grid = [-(-length // side) for length, side in zip(shape, sides, strict=True)]
    count = max(1, most // math.prod(sides), math.prod(grid[1:]) * in_order)
    return [
        tuple(
            slice(r.start * s, min(r.stop * s, n))
            for r, s, n in zip(box, sides, shape, strict=True)
        )
        for box in tiles(grid, count)
    ]


def pieces(variable: Variable, in_order: bool = False) -> Iterator[tuple[Box, Array]]:
    """Yield each box with its stored values, on the host. Objects become text."""
    array: Array = variable.load()
    for box in boxes(variable, in_order):
        values = np.asarray(on_host(array[box]))
        yield box, numbers_or_text(values) if values.dtype.kind in "OT" else values
