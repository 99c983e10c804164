"""Chunks of a store, whose edges may be padded with its fill value."""

import math

import numpy as np

from tensorsketch._base.arrays import DType, cut_axis
from tensorsketch_backends import Array

from ._bytes import damaged
from ._functions import Bytes, decode_within, encode_with
from ._settings import Settings


def encode_chunk(settings: Settings, chunk: Array, fill: object) -> bytes:
    """Leave out the last slices of each axis that hold only `fill`.

    They would dilute an RMSE, and cost bytes. If they are data after all, they come back exactly.
    """
    bits = np.asarray(fill, chunk.dtype).reshape(1).view(np.uint8)

    def is_fill(part: Array) -> bool:
        return bool(
            (np.ascontiguousarray(part).view(np.uint8).reshape(-1, len(bits)) == bits).all()
        )

    for axis, length in enumerate(chunk.shape):
        while length and is_fill(cut_axis(chunk, axis, slice(length - 1, length))):
            length -= 1
        chunk = cut_axis(chunk, axis, slice(length))
    return encode_with(settings, chunk)


def decode_chunk(stream: Bytes, shape: tuple[int, ...], dtype: DType, fill: object) -> Array:
    """Undo `encode_chunk`."""
    found = decode_within(stream, math.prod(shape))
    fits = found.ndim == len(shape) and all(map(int.__le__, found.shape, shape))
    if not fits or found.dtype != dtype.newbyteorder("="):
        damaged(f"it holds {found.dtype} {found.shape}, where a chunk is {dtype} {shape}")
    if found.shape == shape:
        return found
    chunk = np.full(shape, fill, found.dtype)
    chunk[tuple(map(slice, found.shape))] = found
    return chunk
