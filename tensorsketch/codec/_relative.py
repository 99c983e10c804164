"""Code a tile so that each cell is within a share of itself, with signs and zeros exact.

Smooth data is smallest as logarithms. Counts, and fields that sit at a floor or a ceiling, are
smallest as indices into a table of values. Both are tried, on the host.
"""

import dataclasses
import enum
import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from tensorsketch._base.arrays import CPU, DType, epsilon
from tensorsketch._data.mask import deflated, inflated
from tensorsketch_backends import Array

from . import _predicted, _tile
from ._bound import Bound, distances
from ._bytes import Reader, Writer, damaged
from ._effort import Effort
from ._frame import DOUBLE, SINGLE
from ._missing import gaps_in
from ._outliers import Outliers

_INDEX = np.dtype("int32")
# The bound rests on these two: room for rounding in the check itself, and for another machine's
# `exp`, in units of the last place of a logarithm.
_MARGIN, _EXP_PLACES = 1 - 1e-9, 8
_MOST_ROUNDING = 0.02  # of the bound: what logarithms may lose by single precision
_NARROWINGS = (1, 0.5, 0.25)  # of a table's bins. Values whose bin still fails each get an entry

_Way: TypeAlias = Callable[[Array, Array, float, Effort], tuple[Writer, Array] | None]


class Way(enum.IntEnum):
    """How a relative tile is coded, by its number in a stream."""

    EXACT = 0
    LOGARITHMS = 1
    TABLE = 2


def encode(tile: Array, bound: Bound, effort: Effort, gaps: Array | None) -> _tile.Coded:
    """Code a contiguous tile. Cells that `gaps` marks are stored exactly."""
    fills = tuple(fill for fill in bound.missing.fills if fill)  # zeros are exact in any case
    missing = dataclasses.replace(bound.missing, fills=fills)
    aside = gaps_in(CPU, tile, missing) if gaps is None else gaps
    aside = np.zeros(tile.shape, bool) if aside is None else aside
    tries: list[tuple[_Way, Array]] = [(_as_table, aside | ((tile == 0) & np.signbit(tile)))]
    if tile.dtype.kind == "f":  # a device may take subnormal numbers as 0
        tries.append((_as_logarithms, aside | (abs(tile) < 2 * np.finfo(tile.dtype).tiny)))
    found = []
    for way, cells in tries:
        if cells.all() or (coded := way(tile, cells, bound.size * _MARGIN, effort)) is None:
            continue
        content, values = coded
        for fill in fills:  # another machine may round a cell that is this near to the fill itself
            near = (bound.size / 20 + 2 * _last_place(tile.dtype)) * abs(float(fill))
            with np.errstate(over="ignore"):
                cells = cells | (abs(values.astype(float) - float(fill)) <= near)
        out = Writer([bool(cells.any())])
        if cells.any():
            Outliers.of(CPU, tile, cells).write(out)
        found.append((bytes(out + content), np.where(cells, tile, values)))
    if not found or min(len(content) for content, _ in found) > tile.nbytes / 2:
        exact = _tile.encode(CPU, tile, Bound(0, True), effort).content
        found.append((bytes([False, Way.EXACT]) + exact, tile))
    best, decoded = min(found, key=lambda pair: len(pair[0]))
    return _tile.Coded(best, lambda: decoded, version=2)


def _last_place(dtype: DType) -> float:
    return epsilon(dtype) if dtype.kind == "f" else 0.0


def _as_logarithms(
    tile: Array, aside: Array, share: float, effort: Effort
) -> tuple[Writer, Array] | None:
    logs = np.log(abs(np.where(aside, 1, tile)), dtype=float)
    least, most = (end(logs, where=~aside, initial=logs[~aside][0]) for end in (np.min, np.max))
    middle, peak = (least + most) / 2, max(-least, most, 1)
    room = math.log1p(share) - 2 * epsilon(tile.dtype) - _EXP_PLACES * epsilon(DOUBLE) * peak
    rounding = epsilon(SINGLE) * (most - least) / 2
    narrow = rounding < _MOST_ROUNDING * room
    if room < share / 2:
        return None
    logs = np.where(aside, 0, logs - middle).astype(SINGLE if narrow else DOUBLE)
    inner = _tile.encode_around(logs, aside, Bound(room - rounding * narrow, True), effort)
    known, out = tile[~aside], Writer([Way.LOGARITHMS, int(not narrow)])
    ends, negative = np.array([known.min(), known.max()], float), np.signbit(tile) & ~aside
    out.reals(DOUBLE, middle, *ends)
    if ends[0] < 0 < ends[1]:
        out.part(deflated(_changes(negative)))
    out.part(inner.content)
    return out, _from_logarithms(inner.values(), middle, ends, negative, tile.dtype)


def _changes(signs: Array) -> Array:
    """Mark where signs differ from the cell before, along the last axis."""
    return np.diff(signs, axis=-1, prepend=False)


def _from_logarithms(
    logs: Array, middle: float, ends: Array, negative: Array, dtype: DType
) -> Array:
    with np.errstate(over="ignore"):
        sizes = np.exp(logs.astype(float) + middle)
    return np.clip(np.where(negative | (ends[1] < 0), -sizes, sizes), *ends).astype(dtype)


def _as_table(tile: Array, aside: Array, share: float, effort: Effort) -> tuple[Writer, Array]:
    starts, table = _table(np.unique(tile[~aside]), share)
    indices = (np.searchsorted(starts, tile, "right") - 1).clip(0).astype(_INDEX)
    out = Writer([Way.TABLE])
    out.counts(len(table))
    out.part(_predicted.lossless(table, effort.blocks))
    out.part(_tile.encode_around(indices, aside, Bound(0, True), effort).content)
    return out, table[indices]


def _table(values: Array, share: float) -> tuple[Array, Array]:
    """Cut sorted values into bins. Return the first of each, and a value within a share of all."""
    width = max(math.log1p(share) - math.log1p(-share), epsilon(DOUBLE))
    sizes = abs(values.astype(float))
    places = np.log(np.where(sizes > 0, sizes, 1)) / width
    is_first = np.append(True, np.sign(values[1:]) != np.sign(values[:-1]))
    fails = np.ones(len(values), bool)
    for narrowing in (*_NARROWINGS, 0):
        splits = np.diff(np.floor(places / narrowing)) != 0 if narrowing else True
        is_first[1:] |= fails[1:] & splits
        bins, firsts = np.cumsum(is_first) - 1, np.flatnonzero(is_first)
        lasts = np.append(firsts[1:], len(values)) - 1
        low, high = values[firsts], values[lasts]
        ratios = np.divide(sizes[lasts], sizes[firsts], np.ones(len(low)), where=low != 0)
        offsets = distances(low, high) / (1 + ratios)  # this is off by one share at both ends
        offsets = offsets if values.dtype.kind == "f" else np.round(offsets)
        table = np.clip(low + offsets.astype(values.dtype), low, high)
        errors = distances(values, table[bins]) / np.where(sizes > 0, sizes, 1)
        if not (fails := np.logical_or.reduceat(errors > share, firsts)[bins]).any():
            break
    return low, table


def decode(source: Reader, shape: tuple[int, ...], dtype: DType) -> Array:
    """Undo `encode`, on the host."""
    outliers = Outliers.read(source, shape, dtype) if source.count("a flag", 1) else None
    way = source.count("a relative tile's way", max(Way))
    if way == Way.EXACT:
        tile = _tile.decode(CPU, source, shape, dtype)
    elif way == Way.TABLE:
        count = source.count("a table's length", math.prod(shape), 1)
        table = _predicted.decode(source.part(), (count,), dtype)
        indices = _tile.decode(CPU, source.part(), shape, _INDEX)
        if not 0 <= indices.min() <= indices.max() < count:
            damaged("an index is outside its table")
        tile = table[indices]
    else:
        tile = _read_logarithms(source, shape, dtype)
    source.end()
    return tile if outliers is None else outliers.put(CPU, tile)


def _read_logarithms(source: Reader, shape: tuple[int, ...], dtype: DType) -> Array:
    if dtype.kind != "f":
        damaged("integers are coded as logarithms")
    inner = DOUBLE if source.count("a precision", 1) else SINGLE
    (middle, *ends), negative = source.reals(DOUBLE, 3), np.zeros((), bool)
    if ends[0] < 0 < ends[1]:
        if (changes := inflated(source.part().rest(), shape)) is None:
            damaged("the signs cannot be inflated")
        negative = np.logical_xor.accumulate(changes, axis=-1)
    logs = _tile.decode(CPU, source.part(), shape, inner)
    return _from_logarithms(logs, middle, np.array(ends), negative, dtype)
