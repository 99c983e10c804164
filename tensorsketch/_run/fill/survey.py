"""What the windows need to know of the whole record, and which of its gaps are to be filled."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tensorsketch._base.arrays import CPU, is_from, on_host, tiles
from tensorsketch._base.optional import require
from tensorsketch._data.interpolation import interpolated
from tensorsketch._data.labels import Labels
from tensorsketch._linalg.scaling import peak
from tensorsketch_backends import Array

from .record import TILE, Box, Record

_SAMPLE = 20_000  # cells
_TIMES = ("time", "times", "t", "date", "day", "week", "month", "year", "frame")


class Survey(NamedTuple):
    """`seen` and `means` are of each place, over `axis`. They are on the host, and broadcast."""

    axis: int
    gaps: int
    limits: tuple[float, float]
    usual: tuple[float, float]  # the range of a sample, without its extremes
    seen: Array
    means: Array

    def places(self, box: Box) -> Box:
        """Return the box of `seen` and `means` that goes with a box of the record."""
        return _across(box, self.axis)


def _across(box: Box, axis: int) -> Box:
    return (*box[:axis], slice(0, 1), *box[axis + 1 :])


def surveyed(record: Record, axis: int) -> Survey:
    """Read a record once. Places that are never seen get their means from those around them."""
    backend, xp, dtype = record.backend, record.backend.xp, record.backend.dtype_of(record.values)
    shape = tuple(1 if mode == axis else n for mode, n in enumerate(record.shape))
    counts, means = np.zeros(shape, np.int64), np.zeros(shape, np.result_type(dtype, float))
    low, high, length = math.inf, -math.inf, record.shape[axis]
    stride, sample = math.prod(record.shape) // _SAMPLE | 1, []
    for box in tiles(record.shape, TILE):
        values, gaps = record.values[box], record.gaps[box]
        counts[_across(box, axis)] += np.count_nonzero(~gaps, axis=axis, keepdims=True)
        means[_across(box, axis)] += backend.to_host(
            xp.sum(values / length, axis=axis, keepdims=True)
        )
        if gaps.all():
            continue
        missing = backend.from_host(gaps)
        for part in (xp.real(values), xp.imag(values)) if dtype.kind == "c" else (values,):
            known = np.flatnonzero(~gaps)[::stride]
            sample.append(backend.to_host(backend.take(xp.reshape(part, (-1,)), known, 0)))
            low = min(low, float(xp.min(xp.where(missing, math.inf, part))))
            high = max(high, float(xp.max(xp.where(missing, -math.inf, part))))
    if not counts.any():
        raise ValueError("every cell of the source is missing, so there is nothing to fill from")
    means *= length / np.maximum(counts, 1)
    unit = peak(CPU, means) or 1.0
    means = interpolated(CPU, means[None] / unit, counts == 0)[0] * unit
    missing = math.prod(record.shape) - int(counts.sum())
    ordered = np.sort(np.concatenate(sample))
    trimmed = min(1 + len(ordered) // 200, (len(ordered) - 1) // 2)
    usual = float(ordered[trimmed]), float(ordered[-1 - trimmed])
    return Survey(axis, missing, (low, high), usual, counts > 0, means.astype(dtype))


def time_axis(labels: Labels | None) -> int | None:
    """Return the axis that has dates, or else is named for time."""
    if labels is None:
        return None
    times = {key: c for key, c in labels.coords.items() if c.is_time and len(c.dims) == 1}
    own = [dim for dim in labels.dims if dim in times]
    named = [dim for name in _TIMES for dim in labels.dims if dim.lower() == name]
    found = [
        dim for dim in [*own, *named, *(c.dims[0] for c in times.values())] if dim in labels.dims
    ]
    return labels.dims.index(found[0]) if found else None


def cells_named(where: Array, shape: Sequence[int], labels: Labels | None) -> Array:
    """Return `where` as a mask of the record's shape, which repeats itself and takes no room."""
    if is_from(where, "xarray") and hasattr(where, "dims") and labels is not None:
        where = _aligned(where, shape, labels)
    mask = np.ma.filled(on_host(where.data if is_from(where, "xarray") else where), False)
    if mask.dtype != bool:
        raise TypeError(f"where must be True, or an array of booleans, not of {mask.dtype}")
    try:
        return np.broadcast_to(mask, shape)
    except ValueError:
        raise ValueError(
            f"where has shape {mask.shape}, which does not broadcast to the source's {shape}"
        ) from None


def _aligned(where: Array, shape: Sequence[int], labels: Labels) -> Array:
    """Put a labelled mask's axes in the source's order. Its coordinates must be the source's."""
    if others := [dim for dim in where.dims if dim not in labels.dims]:
        raise ValueError(
            f"where has the axis {others[0]!r}, but the source's are {', '.join(labels.dims)}"
        )
    own = Labels.of(where)
    for dim, length in zip(labels.dims, shape, strict=True):
        is_labelled = dim in own.coords and dim in labels.coords
        if where.sizes.get(dim, length) != length or (
            is_labelled and not labels.same_coordinate(own, dim)
        ):
            raise ValueError(
                f"where and the source differ along {dim!r}: use where.reindex_like(source)"
            )
    sizes = {dim: where.sizes.get(dim, 1) for dim in labels.dims}
    return require("xarray").Variable(where.dims, where.data).set_dims(sizes).data
