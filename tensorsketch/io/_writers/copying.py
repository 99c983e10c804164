"""Read a variable box by box, for a writer."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from tensorsketch._base.arrays import CPU, DType, on_host, tiles
from tensorsketch._data.catalogue import Variable
from tensorsketch._data.encoding import Encoding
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


class _Transposed:
    def __init__(self, array: Array, order: Sequence[int]) -> None:
        self._array, self._order = array, order

    def __getitem__(self, box: Box) -> Array:
        own = tuple(box[place] for place in np.argsort(self._order))
        return np.asarray(on_host(self._array[own])).transpose(self._order)


def transposed(variable: Variable, order: Sequence[int]) -> Variable:
    """Return a variable with its axes in another order."""
    return dataclasses.replace(
        variable,
        shape=tuple(variable.shape[axis] for axis in order),
        load=lambda: _Transposed(variable.load(), order),
        dims=tuple(variable.axes[axis] for axis in order),
        chunks=variable.chunks and [variable.chunks[axis] for axis in order],
    )


class Codes(NamedTuple):
    """Values for a format that has one scale, one offset and perhaps one fill value.

    They are the stored values if that says all, and otherwise `decoding` gives them.
    """

    dtype: DType
    decoding: Encoding
    fill: float | None = None
    scale: float = 1.0
    offset: float = 0.0

    def of(self, stored: Array) -> Array:
        """Return a box's codes."""
        return self.decoding.decode(stored).astype(self.dtype, copy=False)


def as_codes(variable: Variable, may_have_fill: bool = True) -> Codes:
    """Return how to write a variable in a format that has no booleans and no half precision."""
    encoding, dtype = variable.encoding, variable.dtype.newbyteorder("=")
    if encoding.codes or encoding.limited or len(encoding.fills) > may_have_fill:
        codes = Codes(encoding.widest(dtype), encoding, math.nan)
    else:
        fills = encoding.fills or ([math.nan] if "_FillValue" in variable.attrs else [None])
        codes = Codes(dtype, Encoding(), fills[0], encoding.scale, encoding.offset)
    dtype = np.dtype({"?": "u1", "e": "f4"}.get(codes.dtype.char, codes.dtype))
    has_no_nan = dtype.kind != "f" and codes.fill is not None and math.isnan(codes.fill)
    return codes._replace(dtype=dtype, fill=None if has_no_nan else codes.fill)


def listed(value: object) -> list[Any]:
    """Return an attribute as a list. NetCDF gives a list of one item as that item."""
    return [] if value is None else np.ravel(np.asarray(value, object)).tolist()
