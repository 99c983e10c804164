"""A whole stream: a header, tiles and a checksum. docs/codec-format.md specifies it."""

import itertools
import math
import zlib
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from tensorsketch._base.arrays import CPU, DType, real_dtype, transfer
from tensorsketch._base.errors import check_fits
from tensorsketch_backends import Array, Backend, backend_of

from . import _relative, _tile
from ._bases import LONGEST
from ._bound import Bound
from ._bytes import PCODEC_HEADER, Reader, Writer, damaged
from ._effort import Effort
from ._missing import gaps_in, parts_of
from ._transformed import Box, assembled, boxes, counted, even_edges, sides

MAGIC, VERSION = b"\x89TQ", 2
_CODES = ("?", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8", "f2", "f4", "f8", "c8", "c16")
TYPES = tuple(map(np.dtype, _CODES))  # by their numbers in a stream
MOST_CELLS = 5 << 20  # in a tile
_TILE_BLOCKS = 2  # working blocks of a device: its search holds about ten times a tile
_FEWEST_CELLS = 1 << 18  # a smaller tile is lengthened, since each has a fixed cost
_MOST_AXES, _MOST_MODES = 64, 6
_RAW, _TILED, _RELATIVE = 0, 1, 2  # layouts
_PLANE_SHARE = 0.707106  # of the bound, for each part of a complex number: below 1 / sqrt(2)

Watcher: TypeAlias = Callable[[Array], object]
_TileReader: TypeAlias = Callable[[Backend, Reader, tuple[int, ...], DType], Array]


class Header(NamedTuple):
    """What a stream holds."""

    dtype: DType
    shape: tuple[int, ...]

    @property
    def plane_type(self) -> DType:
        """The type that is coded: complex numbers are two planes, and booleans are bytes."""
        if self.dtype.kind == "c":
            return real_dtype(self.dtype)
        return np.dtype("uint8") if self.dtype.kind == "b" else self.dtype

    @property
    def plane_shape(self) -> tuple[int, ...]:
        """The shape that is cut into tiles: no axis of length 1, and the first joined if many."""
        long = [n for n in self.shape if n != 1] or [1]
        joined = max(1, len(long) - _MOST_MODES + 1)
        return (math.prod(long[:joined]), *long[joined:])


class _Body(NamedTuple):
    """What follows a stream's header, the version that it needs, and its values if wanted."""

    parts: list[bytes]
    version: int
    decoded: Array | None


def tile_edges(shape: Sequence[int], longest: int, cells: int) -> tuple[int, ...]:
    """Return sides that are within the longest if tiles are then large enough, and cut evenly."""
    if math.prod(even_edges(shape, [longest] * len(shape))) < 2 * _FEWEST_CELLS:
        longest = max(longest, min(2 * longest, LONGEST))
    most = [min(n, longest) for n in shape]
    while math.prod(edges := even_edges(shape, most)) > max(cells, 1):
        axis = edges.index(max(edges))
        count = counted(shape, edges)[axis] + 1  # cut the longest side once more
        most[axis] = min(-(-shape[axis] // count), edges[axis] - 1)  # so the loop must end
    fewest = min(_FEWEST_CELLS, cells)
    for axis in reversed(range(len(shape))):
        if edges[axis] < shape[axis] and 2 * math.prod(edges) < fewest:
            most[axis] = min(shape[axis], edges[axis] * (fewest // math.prod(edges)))
            edges = even_edges(shape, most)
    return edges


def encode(
    backend: Backend, array: Array, bound: Bound, effort: Effort, watch: Watcher | None = None
) -> bytes:
    """Return the stream of an array. Call this in the back end's scope.

    An array on the host crosses to the device a tile at a time. `watch` is shown the array as it
    will be decoded, which takes less time than decoding.
    """
    home = backend_of(array) or CPU
    header, head = Header(home.dtype_of(array).newbyteorder("="), tuple(array.shape)), Writer()
    head.counts(TYPES.index(header.dtype), len(header.shape), *header.shape)
    nbytes, body = math.prod(header.shape) * header.dtype.itemsize, None
    if nbytes > 16:
        body = _in_tiles(backend, array, header, bound, effort, watch is not None)
    if body is None or sum(map(len, body.parts)) > nbytes:
        raw = home.to_host(array).astype(header.dtype, copy=False).tobytes()
        body = _Body([bytes([_RAW]), raw], 1, array)
    if watch is not None:
        watch(body.decoded)
    return _sealed([head, *body.parts], body.version)


def _in_tiles(
    backend: Backend, array: Array, header: Header, bound: Bound, effort: Effort, rebuild: bool
) -> _Body:
    """Return the table of tiles, and then the tiles."""
    home = backend_of(array) or CPU
    xp, shape, most = home.xp, header.plane_shape, MOST_CELLS
    cells = xp.reshape(array, shape)
    planes = parts_of(home, cells)
    if len(planes) == 2 and not bound.by_value:
        bound = bound._replace(size=bound.size * _PLANE_SHARE)
    if backend.distant:
        most = min(most, _TILE_BLOCKS * backend.block_bytes // max(4, header.plane_type.itemsize))
    edges = tile_edges(shape, effort.map_edge if len(shape) == 2 else effort.edge, most)
    table = Writer([_RELATIVE if bound.by_value else _TILED])
    places = boxes(shape, edges)

    def coded(place: tuple[Array, Box]) -> tuple[bytes, int, Array | None]:
        plane, box = place
        tile, gaps = backend.load(plane[box], header.plane_type), None
        if len(planes) == 2 and bound.size:  # a gap in one part must not dilute the other's RMSE
            gaps = gaps_in(home, cells[box], bound.missing)
            gaps = None if gaps is None else transfer(gaps, home, backend)
        if bound.by_value:
            own = np.ascontiguousarray(backend.to_host(tile))
            gaps = None if gaps is None else backend.to_host(gaps)
            found, origin = _relative.encode(own, bound, effort, gaps), CPU
        else:
            found, origin = _tile.encode(backend, tile, bound, effort, gaps), backend
        values = transfer(found.values(), origin, home) if rebuild else None
        return found.content, found.version, values

    tiles, versions, values = zip(
        *backend.map(coded, itertools.product(planes, places)), strict=True
    )
    table.part(PCODEC_HEADER)
    table.counts(*edges, *map(len, tiles))
    if not rebuild:
        return _Body([bytes(table), *tiles], max(versions), None)
    planes = [
        assembled(home, values[start : start + len(places)], counted(shape, edges))
        for start in range(0, len(values), len(places))
    ]
    decoded = xp.reshape(_of_planes(home, planes, header), header.shape)
    return _Body([bytes(table), *tiles], max(versions), decoded)


def _sealed(parts: Sequence[bytes | bytearray], version: int) -> bytes:
    """Put the signature, the version and the length before some parts, and the checksum after."""
    start = Writer(MAGIC)
    start.counts(version, sum(map(len, parts)))
    checksum = zlib.crc32(start)
    for part in parts:
        checksum = zlib.crc32(part, checksum)
    return b"".join([start, *parts, checksum.to_bytes(4, "little")])


def _start(stream: memoryview) -> tuple[int, int, Reader]:
    """Return a stream's version, the length of its body, and a reader from there on."""
    if stream[: len(MAGIC)] != MAGIC[: len(stream)]:
        raise ValueError("this is not a tensorsketch stream, or is damaged: its signature is wrong")
    if len(stream) < len(MAGIC) + 9:
        raise ValueError(f"the stream is cut short: it has only {len(stream)} bytes")
    source = Reader(stream[len(MAGIC) :])
    version, length = source.count("its version", 1 << 62), source.count("its length", 1 << 62)
    if source.left < length + 4:
        raise ValueError(
            f"the stream is cut short or damaged: it claims {length + 4 - source.left} more bytes"
        )
    return version, length, source


def stream_length(content: memoryview) -> int:
    """Return the length of the stream that some bytes start with."""
    _, length, source = _start(content)
    return len(content) - source.left + length + 4


def _opened(stream: memoryview) -> tuple[Reader, int]:
    """Undo `_sealed`."""
    version, length, source = _start(stream)
    if source.left > length + 4:
        damaged(f"it has {source.left - length - 4} bytes after its end")
    if zlib.crc32(stream[:-4]) != int.from_bytes(stream[-4:], "little"):
        damaged("its checksum is wrong")
    if not 1 <= version <= VERSION:
        raise ValueError(
            f"the stream is from a newer tensorsketch (format version {version}); "
            f"this one reads up to version {VERSION}: upgrade it"
        )
    return Reader(source.take(length)), version


def _header(source: Reader) -> Header:
    dtype = TYPES[source.count("its type", len(TYPES) - 1)]
    order = source.count("its count of axes", _MOST_AXES)
    return Header(dtype, tuple(source.count("a length", 1 << 62) for _ in range(order)))


def header_of(stream: memoryview) -> Header:
    """Return a stream's type and shape, once its checksum is found right."""
    return _header(_opened(stream)[0])


def decode(backend: Backend, stream: memoryview, most_cells: int | None = None) -> Array:
    """Undo `encode`, on a device. Call this in its scope."""
    source, version = _opened(stream)
    header = _header(source)
    dtype, cells = header.dtype, math.prod(header.shape)
    if math.prod(n or 1 for n in header.shape) * dtype.itemsize >> 62:
        damaged(f"it claims the shape {header.shape}, which no array can have")
    if most_cells is not None and cells > most_cells:
        damaged(f"it claims the shape {header.shape}, where {most_cells} cells are expected")
    check_fits(
        backend, cells * dtype.itemsize, f"the stream's shape {header.shape}", "it may be damaged"
    )
    device = backend if backend.supports(header.plane_type) else CPU
    last = _RAW if not cells else _TILED if version == 1 else _RELATIVE
    if layout := source.count("its layout", last):
        array = _tiled(device, source, header, _tile.decode if layout == _TILED else _by_value)
    else:
        values = np.frombuffer(source.take(cells * dtype.itemsize), dtype)
        array = device.from_host(values.view("u1") != 0 if dtype.kind == "b" else values.copy())
        source.end()
    array = device.xp.reshape(array, header.shape)
    if device is backend:
        return array
    if not hasattr(backend.xp, dtype.name) or dtype.itemsize > 2:
        raise ValueError(
            f"the stream holds {dtype.name}, but device {backend.name!r} has no such type"
        )
    return backend.from_host(array)


def _by_value(backend: Backend, source: Reader, shape: tuple[int, ...], dtype: DType) -> Array:
    return backend.from_host(_relative.decode(source, shape, dtype))


def _tiled(backend: Backend, source: Reader, header: Header, read: _TileReader) -> Array:
    source.pcodec_header, shape = source.part().rest(), header.plane_shape
    edges = [source.count("a tile's side", length, 1) for length in shape]
    counts, planes = counted(shape, edges), 1 + (header.dtype.kind == "c")
    if math.prod(edges) > MOST_CELLS or 3 * planes * math.prod(counts) > source.left:
        damaged(f"it claims the shape {header.shape}, but has too few bytes for that")
    places = boxes(shape, edges)
    lengths = [source.count("a tile's length", 1 << 62) for _ in range(planes * len(places))]
    tiles = [Reader(source.take(length), source.pcodec_header) for length in lengths]
    source.end()
    found = [
        _plane(backend, tiles[start : start + len(places)], places, counts, header, read)
        for start in range(0, len(tiles), len(places))
    ]
    return _of_planes(backend, found, header)


def _of_planes(backend: Backend, planes: list[Array], header: Header) -> Array:
    if header.dtype.kind == "c":
        return _complex(backend, *planes)
    return planes[0] != 0 if header.dtype.kind == "b" else planes[0]


def _plane(
    backend: Backend,
    tiles: list[Reader],
    places: list[Box],
    counts: list[int],
    header: Header,
    read: _TileReader,
) -> Array:
    def decoded(number: int) -> Array:
        return read(backend, tiles[number], sides(places[number]), header.plane_type)

    if len(tiles) == 1 or not (backend is CPU or backend.distant):
        return assembled(backend, backend.map(decoded, range(len(tiles))), counts)
    plane = backend.zeros(header.plane_shape, header.plane_type)  # so that it is not held twice

    def place(number: int) -> None:
        plane[places[number]] = decoded(number)

    backend.map(place, range(len(tiles)))
    return plane


def _complex(backend: Backend, real: Array, imaginary: Array) -> Array:
    """Join two planes bit for bit. Where that is done by arithmetic, they go by the host."""
    if type(backend).complex is not Backend.complex:
        return backend.complex(real, imaginary)
    return backend.from_host(CPU.complex(backend.to_host(real), backend.to_host(imaginary)))
