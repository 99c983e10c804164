"""Code one tile of real numbers, in whichever way is smallest."""

import enum
import math

import numpy as np

from tensorsketch._base.arrays import CPU, DType
from tensorsketch_backends import Array, Backend

from . import _predicted
from ._aside import Aside, usual_range
from ._bound import Bound
from ._bytes import Reader, Writer
from ._effort import Effort
from ._frame import DOUBLE, Frame
from ._quantiser import sample_of
from ._search import Task, candidates
from ._transformed import Transformed

_FEWEST = 48  # cells: with fewer, nothing is smaller than the raw bytes by much


class Mode(enum.IntEnum):
    """How a tile is coded, by its number in a stream."""

    RAW = 0
    CONSTANT = 1
    PREDICTED = 2
    TRANSFORMED = 3
    ASIDE = 4  # some cells are listed, and then the tile follows in another mode


def encode(backend: Backend, tile: Array, bound: Bound, effort: Effort) -> bytes:
    """Return the bytes of a contiguous tile."""
    dtype, size = backend.dtype_of(tile), math.prod(tile.shape)
    low, high = _range(backend, tile)
    finite = math.isfinite(low) and math.isfinite(high)
    if finite and not _has_outliers(backend, tile, low, high, bound):
        found = _encode_finite(backend, tile, None, (low, high), bound, effort)
    else:
        found = _encode_with_aside(backend, backend.to_host(tile), bound, effort)
    if found is None or len(found) > size * dtype.itemsize:
        return bytes([Mode.RAW]) + backend.to_host(tile).tobytes()
    return bytes(found)


def _range(backend: Backend, tile: Array) -> tuple[float, float]:
    """Return the least and greatest value. If there is a NaN, they are NaN."""
    return float(backend.xp.min(tile)), float(backend.xp.max(tile))


def _has_outliers(backend: Backend, tile: Array, low: float, high: float, bound: Bound) -> bool:
    if not bound.size or high - low < 2e4 * bound.size:
        return False
    return usual_range(sample_of(backend, tile, 4096), low, high, bound) != (-math.inf, math.inf)


def _encode_with_aside(backend: Backend, tile: Array, bound: Bound, effort: Effort) -> bytes | None:
    """Set aside what a transform would smear. That is done on the host."""
    cells = ~np.isfinite(tile)
    finite = tile[~cells]
    if bound.size and len(finite):
        least, most = usual_range(sample_of(CPU, finite, 4096), *_range(CPU, finite), bound)
        far = ~cells & ((tile < np.float64(least)) | (tile > np.float64(most)))
        if 50 * np.count_nonzero(far) < tile.size or len(np.unique(tile[far])) <= 2:
            cells |= far
    out, free = Writer(), cells if cells.any() else None
    if free is not None:
        aside = Aside(cells, tile[cells])
        out.counts(Mode.ASIDE)
        aside.write(out)
        tile = aside.filled(tile)
    rest = _encode_finite(backend, backend.from_host(tile), free, _range(CPU, tile), bound, effort)
    return None if rest is None else bytes(out + rest)


def _encode_finite(
    backend: Backend,
    tile: Array,
    free: Array | None,
    ends: tuple[float, float],
    bound: Bound,
    effort: Effort,
) -> bytes | None:
    """Code values that lie within `ends`. The cells that are `free` are replaced in decoding."""
    dtype, size, (low, high) = backend.dtype_of(tile), math.prod(tile.shape), ends
    if low == high:
        bits = backend.to_host(tile).reshape(-1).view(f"u{dtype.itemsize}")
        if (bits == bits[0]).all():  # zeros may differ in sign, and long integers past a float
            return bytes([Mode.CONSTANT]) + bits[:1].tobytes()
    if size * dtype.itemsize < _FEWEST:
        return None
    cells, found = size - (0 if free is None else int(np.count_nonzero(free))), []
    mean = float(np.mean(sample_of(backend, tile, 4096) / np.float64(1 << 14)) * (1 << 14))
    if frame := Frame.of(backend, dtype, low, high, min(max(mean, low), high), bound):
        placed = None if free is None else backend.from_host(free)
        task = Task(backend, frame, frame.enter(backend, tile), placed, cells, bound, effort)
        found = [bytes([Mode.TRANSFORMED]) + coded for coded in _shortest(task)]
    least = min(map(len, found), default=math.inf)
    promise = 2 if effort.thorough else 0.98  # how far off a guess from a sample may be
    if size < 4096 or _predicted.guess_size(tile, low, high, bound) < promise * least:
        coded = _predicted.encode(backend.to_host(tile), low, high, bound, cells, effort.blocks)
        found.append(bytes([Mode.PREDICTED]) + coded)
    return min(found, key=len)


def _shortest(task: Task) -> list[Writer]:
    """Return the transformed tile's bytes in its best forms, if it has any."""
    usual, *others = task.effort.blocks
    ways = sorted(
        ((way.written([usual]), way) for way in candidates(task)), key=lambda w: len(w[0])
    )
    return [
        form for coded, way in ways[:1] for form in [coded, *(way.written([n]) for n in others)]
    ]


def decode(backend: Backend, source: Reader, shape: tuple[int, ...], dtype: DType) -> Array:
    """Undo `encode`, on a device."""
    mode, aside = source.count("a tile's mode", max(Mode)), None
    if mode == Mode.ASIDE:
        aside, mode = (
            Aside.read(source, shape, dtype),
            source.count("a tile's mode", Mode.TRANSFORMED),
        )
    if mode == Mode.TRANSFORMED:
        transformed = Transformed.read(source, shape, dtype)
        source.end()
        if aside is None and backend.supports(DOUBLE):
            return transformed.values(backend)
        tile = transformed.values(CPU)
    elif mode == Mode.PREDICTED:
        tile = _predicted.decode(source, shape, dtype)
    else:
        count = 1 if mode == Mode.CONSTANT else math.prod(shape)
        values = np.frombuffer(source.take(count * dtype.itemsize), dtype)
        tile = np.broadcast_to(values, math.prod(shape)).reshape(shape).copy()
    source.end()
    if aside is not None:
        tile[aside.cells] = aside.values
    return backend.from_host(tile)
