"""Code one tile of real numbers, in whichever way is smallest."""

import enum
import functools
import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from tensorsketch._base.arrays import CPU, DType, count_bytes, mask_to_host, transfer
from tensorsketch._data.mask import deflated
from tensorsketch._linalg.scaling import flushed_below
from tensorsketch_backends import Array, Backend

from . import _interpolated, _predicted
from ._bound import Bound
from ._bytes import Reader, Writer, damaged
from ._crossing import is_too_small, true_zeros
from ._effort import Effort
from ._floor import floor_of
from ._frame import DOUBLE, Frame, centre_of
from ._missing import gaps_in
from ._outliers import Outliers, are_alike, usual_range
from ._quantiser import sample_of
from ._search import Task, candidates
from ._transformed import Transformed

_FEWEST_GUESSED = 4096  # cells: a smaller tile is simply coded both ways
# Of a tile's bytes so far: what it must promise to take with its floor set aside, for which it is
# coded a second time, and the most that the floor's mask may take.
_WORTH_A_TRY, _MOST_MASK = 0.92, 0.7
_FEWEST_BYTES = 48  # with fewer, nothing is smaller than the raw tile by much


class Mode(enum.IntEnum):
    """How a tile is coded, by its number in a stream."""

    RAW = 0
    CONSTANT = 1
    PREDICTED = 2
    TRANSFORMED = 3
    OUTLIERS = 4  # some cells are listed, and then the tile follows in another mode
    INTERPOLATED = 5


class Coded(NamedTuple):
    """A tile's bytes, and a function to call once at most, for the values that they decode to.

    `version` is the first of the format that can hold it.
    """

    content: bytes
    values: Callable[[], Array]
    version: int = 1


def encode(
    backend: Backend, tile: Array, bound: Bound, effort: Effort, gaps: Array | None = None
) -> Coded:
    """Code a contiguous tile. Cells that `gaps` marks are stored exactly, whatever their values."""
    dtype, (low, high) = backend.dtype_of(tile), _range(backend, tile)
    finite = math.isfinite(low) and math.isfinite(high)
    is_plain = finite and gaps is None and not _has_outliers(backend, tile, low, high, bound)
    is_misread = _is_misread(backend, tile, (low, high) if is_plain else None, bound)
    if is_plain and not is_misread:
        found = _encode_plain(backend, tile, (low, high), bound, effort)
    else:
        home = backend if _sifts(backend, dtype) and not is_misread else CPU
        own = transfer(tile, backend, home)
        cells = _cells_apart(
            home, own, bound, None if gaps is None else transfer(gaps, backend, home)
        )
        found = _brought(
            backend, home, _encode_with_outliers(backend, home, own, cells, bound, effort)
        )
    return _or_raw(backend, tile, found)


def encode_around(tile: Array, free: Array, bound: Bound, effort: Effort) -> Coded:
    """Code finite values on the host, of which those that are `free` may come back as anything."""
    if free.any():
        tile = Outliers(free, tile[:0]).filled(CPU, tile, free)
    ways = _ways(CPU, tile, free if free.any() else None, _range(CPU, tile), bound, effort)
    return _or_raw(CPU, tile, _smallest(ways))


def _smallest(ways: Iterable[Coded | None]) -> Coded | None:
    return min(filter(None, ways), key=lambda coded: len(coded.content), default=None)


def _encode_plain(
    backend: Backend, tile: Array, ends: tuple[float, float], bound: Bound, effort: Effort
) -> Coded | None:
    """Code a tile that has no gaps or outliers. It is coded twice if it may have a floor."""
    floor = floor_of(backend, tile, bound) if bound.size and effort.sweeps else None
    ways = _ways(backend, tile, None, ends, bound, effort, has_floor=floor is not None)
    best = _smallest(ways)
    transformed = _smallest(way for way in ways if way.content[0] == Mode.TRANSFORMED)
    if floor is None or best is None or transformed is None:
        return best
    least, size = len(best.content), math.prod(tile.shape)
    if len(transformed.content) - floor.saving > least * (1 if effort.thorough else _WORTH_A_TRY):
        return best
    home = backend if _sifts(backend, backend.dtype_of(tile)) else CPU
    own = transfer(tile, backend, home)
    cells = own == floor.value
    others = size - int(home.xp.count_nonzero(cells))
    if not others or len(deflated(mask_to_host(home, cells))) > _MOST_MASK * least:
        return best
    if not bound.each:  # the floor has no error, which leaves more for the other cells
        bound = bound._replace(size=bound.size * math.sqrt(size / others))
    aside = _encode_with_outliers(backend, home, own, cells, bound, effort)
    return _smallest([best, _brought(backend, home, aside)])


def _or_raw(backend: Backend, tile: Array, found: Coded | None) -> Coded:
    if found is None or len(found.content) > count_bytes(backend, [tile]):
        return Coded(bytes([Mode.RAW]) + backend.to_host(tile).tobytes(), lambda: tile)
    return found


def _sifts(backend: Backend, dtype: DType) -> bool:
    """Say whether a device picks out cells by itself. NumPy is faster at it, and has every type."""
    return backend.distant and dtype.kind == "f" and dtype.itemsize >= 4


def _brought(backend: Backend, origin: Backend, coded: Coded | None) -> Coded | None:
    """Return a tile that was coded on one device, with its values on another."""
    return coded and coded._replace(values=lambda: transfer(coded.values(), origin, backend))


def _is_misread(
    backend: Backend, tile: Array, ends: tuple[float, float] | None, bound: Bound
) -> bool:
    """Say whether subnormal cells, which the device takes as 0, may be ends or missing values.

    `ends` is what the device found, if the tile has no outliers.
    """
    least = flushed_below(backend, backend.dtype_of(tile))
    if not least or (ends is not None and min(map(abs, ends)) >= least):
        return False
    zeros = true_zeros(backend, tile)
    if ends is None or bound.missing.limited:
        return any(zeros)
    return any(abs(end) < least and (end or zero) for end, zero in zip(ends, zeros, strict=True))


def _range(backend: Backend, tile: Array) -> tuple[float, float]:
    """Return the least and greatest value. If there is a NaN, the latter is NaN."""
    return float(backend.xp.min(tile)), backend.largest(tile)


def _has_outliers(backend: Backend, tile: Array, low: float, high: float, bound: Bound) -> bool:
    missing = bound.missing
    if low < missing.low or high > missing.high or _fills_within(bound, low, high):
        return True
    if not bound.size or high - low < 2e4 * bound.size:
        return False
    return usual_range(sample_of(backend, tile, 4096), low, high, bound) != (-math.inf, math.inf)


def _fills_within(bound: Bound, low: float, high: float) -> list[float]:
    return [fill for fill in bound.missing.fills if low <= float(fill) <= high]


def _cells_apart(backend: Backend, tile: Array, bound: Bound, gaps: Array | None) -> Array:
    """Return those that are not finite, are missing, or are so far off that they would smear."""
    xp, cells = backend.xp, gaps_in(backend, tile, bound.missing) if gaps is None else gaps
    cells = backend.zeros(tuple(tile.shape), np.dtype(bool)) if cells is None else cells
    usual = tile[~cells]
    if not bound.size or not usual.shape[0]:
        return cells
    limits = usual_range(sample_of(backend, usual, 4096), *_range(backend, usual), bound)
    if limits == (-math.inf, math.inf):
        return cells
    far = ~cells & ((tile < np.float64(limits[0])) | (tile > np.float64(limits[1])))
    values = tile[far]
    is_rare = 50 * values.shape[0] < math.prod(tile.shape)
    if is_rare or xp.all((values == xp.min(values)) | (values == xp.max(values))):
        return cells | far
    return cells


def _encode_with_outliers(
    backend: Backend, home: Backend, tile: Array, cells: Array, bound: Bound, effort: Effort
) -> Coded | None:
    """Store some cells exactly, apart from the rest. All but the transforms is done at `home`."""
    xp, dtype = home.xp, home.dtype_of(tile)
    apart = Outliers.of(home, tile, cells) if xp.any(cells) else None
    filled = tile if apart is None else apart.filled(home, tile, cells)
    ends, free = _range(home, filled), apart and transfer(cells, home, backend)
    rest = _smallest(_ways(backend, transfer(filled, home, backend), free, ends, bound, effort))
    if rest is None:
        return None
    decoded = functools.cache(lambda: transfer(rest.values(), backend, home))
    for fill in _fills_within(bound, *ends) if bound.size else ():
        # Another machine may round a cell that is this near to the fill value itself.
        last_place = float(np.spacing(abs(dtype.type(fill)))) if dtype.kind == "f" else 1
        with np.errstate(over="ignore"):
            distances = xp.abs(home.load(decoded(), home.widest(dtype)) - float(fill))
        if xp.any(near := ~cells & (distances <= bound.size / 20 + last_place)):
            cells = cells | near
            apart = Outliers.of(home, tile, cells)
    out = Writer()
    if apart is not None:
        out.counts(Mode.OUTLIERS)
        apart.write(out)
    return Coded(bytes(out + rest.content), lambda: xp.where(cells, tile, decoded()), rest.version)


def _ways(
    backend: Backend,
    tile: Array,
    free: Array | None,
    ends: tuple[float, float],
    bound: Bound,
    effort: Effort,
    has_floor: bool = False,
) -> list[Coded]:
    """Code values within `ends` in each way that may be best. `free` cells are replaced later."""
    dtype, size, (low, high) = backend.dtype_of(tile), math.prod(tile.shape), ends
    if low == high and are_alike(backend, tile):
        first = backend.to_host(backend.xp.reshape(tile, (-1,))[:1])
        return [Coded(bytes([Mode.CONSTANT]) + first.tobytes(), lambda: tile)]
    if is_too_small(backend, dtype, low, high):
        tile, free = backend.to_host(tile), None if free is None else backend.to_host(free)
        way = _brought(backend, CPU, _smallest(_ways(CPU, tile, free, ends, bound, effort)))
        return [way] if way else []
    if size * dtype.itemsize < _FEWEST_BYTES:
        return []
    cells, found = size - (0 if free is None else int(backend.xp.count_nonzero(free))), []
    centre = centre_of(sample_of(backend, tile, 4096))
    guess = _predicted.guess_size(tile, low, high, bound) if size >= _FEWEST_GUESSED else math.inf
    if frame := Frame.of(backend, dtype, low, high, min(max(centre, low), high), bound):
        rival = math.inf if has_floor else guess  # a transform may still win without the floor
        task = Task(backend, frame, frame.enter(backend, tile), free, cells, bound, effort, rival)
        found = _shortest(task)
    least = min((len(coded.content) for coded in found), default=math.inf)
    promise = 2 if effort.thorough else 0.98  # how far off a guess from a sample may be
    if (
        not found
        or size < _FEWEST_GUESSED
        or _predicted.may_beat(promise * least, guess, tile, low, high, bound)
    ):
        home = (
            backend if _sifts(backend, dtype) and bound.size and backend.supports(DOUBLE) else CPU
        )
        own = transfer(tile, backend, home)
        coded = _predicted.encode(home, own, low, high, bound, cells, effort.blocks)
        content = bytes([Mode.PREDICTED]) + coded
        source = Reader(memoryview(content))
        found.append(Coded(content, lambda: decode(backend, source, tuple(tile.shape), dtype)))
        is_smooth = not bound.size and _interpolated.may_beat(len(content), own)
        if is_smooth and (smooth := _interpolated.encode(own)):
            found.append(Coded(bytes([Mode.INTERPOLATED]) + smooth, lambda: tile, version=2))
    return found


def _shortest(task: Task) -> list[Coded]:
    """Return the transformed tile in its best forms, if it has any."""
    usual, *others = task.effort.blocks
    ways = ((way.written([usual]), way) for way in candidates(task))
    if (best := min(ways, key=lambda pair: len(pair[0]), default=None)) is None:
        return []
    written, way = best
    values = functools.partial(way.values, task.backend)
    forms = [written, *(way.written([cells]) for cells in others)]
    return [Coded(bytes([Mode.TRANSFORMED]) + form, values, way.version) for form in forms]


def decode(backend: Backend, source: Reader, shape: tuple[int, ...], dtype: DType) -> Array:
    """Undo `encode`, on a device."""
    mode, outliers = source.count("a tile's mode", max(Mode)), None
    if mode == Mode.OUTLIERS:
        outliers = Outliers.read(source, shape, dtype)
        if (mode := source.count("a tile's mode", max(Mode))) == Mode.OUTLIERS:
            damaged("a tile sets cells aside twice")
    if mode == Mode.TRANSFORMED:
        transformed = Transformed.read(source, shape, dtype)
        source.end()
        if (tile := _inverted(backend, transformed, outliers)) is not None:
            return tile
        tile = transformed.values(CPU)
    elif mode == Mode.PREDICTED:
        tile = _predicted.decode(source, shape, dtype)
    elif mode == Mode.INTERPOLATED:
        tile = _interpolated.decode(source, shape, dtype)
    else:
        count = 1 if mode == Mode.CONSTANT else math.prod(shape)
        values = np.frombuffer(source.take(count * dtype.itemsize), dtype)
        tile = np.broadcast_to(values, math.prod(shape)).reshape(shape).copy()
    source.end()
    return backend.from_host(tile if outliers is None else outliers.put(CPU, tile))


def _inverted(backend: Backend, tile: Transformed, outliers: Outliers | None) -> Array | None:
    """Decode a transformed tile on a device, or return None if that is better left to the host."""
    frame = tile.frame
    if not backend.supports(DOUBLE) or is_too_small(backend, frame.dtype, frame.low, frame.high):
        return None
    if outliers is not None and not backend.distant:
        return None
    try:
        with backend.scope():
            values = tile.values(backend)
            if outliers is None:
                return values
            home = CPU if frame.dtype.kind == "u" else backend  # few libraries index in these
            return transfer(outliers.put(home, transfer(values, backend, home)), home, backend)
    except MemoryError:  # the stream fixes a tile's size
        if not backend.distant:
            raise
        return None
