"""Chunks of a store: one stream, or several side by side, and its fill value elsewhere."""

import math
import operator
import zlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tensorsketch._base.arrays import DType, box_at, cut_axis
from tensorsketch_backends import Array

from ._bytes import Reader, Writer, damaged
from ._functions import Bytes, decode_within, encode_with
from ._settings import Settings

_JOINED = b"\x89TJ"


class Part(NamedTuple):
    """A stream, and where it starts in its chunk."""

    at: tuple[int, ...]
    stream: Bytes


def joined(parts: Sequence[Part]) -> bytes:
    """Return a chunk's bytes. This is how it grows with no second loss."""
    if len(parts) == 1 and not any(parts[0].at):
        return bytes(parts[0].stream)
    table = Writer(_JOINED)
    table.counts(len(parts), *(n for at, stream in parts for n in (*at, len(stream))))
    return b"".join([table, zlib.crc32(table).to_bytes(4, "little"), *(p.stream for p in parts)])


def parts_of(chunk: Bytes, shape: tuple[int, ...]) -> list[Part]:
    """Undo `joined`, for a chunk of this shape."""
    content = memoryview(chunk)
    if content[: len(_JOINED)] != _JOINED:
        return [Part((0,) * len(shape), content)]
    source = Reader(content[len(_JOINED) :])
    rows = [
        (tuple(source.count("an offset", n - 1) for n in shape), source.count("a length", 1 << 62))
        for _ in range(source.count("a chunk's count of streams", math.prod(shape), 1))
    ]
    table = content[: len(content) - source.left]
    if zlib.crc32(table) != int.from_bytes(source.take(4), "little"):
        damaged("the checksum of a chunk's table is wrong")
    parts = [Part(at, source.take(length)) for at, length in rows]
    source.end()
    return parts


def encode_chunk(settings: Settings, chunk: Array, fill: object) -> bytes:
    """Leave out the last slices of each axis that hold only `fill`.

    They would dilute an RMSE, and cost bytes. If they are data after all, they come back exactly.
    """
    bits = np.asarray(fill, chunk.dtype).reshape(1).view(np.uint8)

    def is_fill(part: Array) -> bool:
        cells = np.ascontiguousarray(part).view(np.uint8).reshape(-1, len(bits))
        return bool((cells == bits).all())

    for axis, length in enumerate(chunk.shape):
        while length and is_fill(cut_axis(chunk, axis, slice(length - 1, length))):
            length -= 1
        chunk = cut_axis(chunk, axis, slice(length))
    return encode_with(settings, chunk)


def decode_chunk(content: Bytes, shape: tuple[int, ...], dtype: DType, fill: object) -> Array:
    """Undo `encode_chunk` and `joined`."""
    chunk, dtype = None, dtype.newbyteorder("=")
    for at, stream in parts_of(content, shape):
        found, room = decode_within(stream, math.prod(shape)), tuple(map(operator.sub, shape, at))
        fits = found.ndim == len(shape) and all(map(int.__le__, found.shape, room))
        if not fits or found.dtype != dtype:
            damaged(f"it holds {found.dtype} {found.shape}, where a chunk is {dtype} {shape}")
        if found.shape == shape:
            return found
        chunk = np.full(shape, fill, dtype) if chunk is None else chunk
        chunk[box_at(at, found.shape)] = found
    return chunk
