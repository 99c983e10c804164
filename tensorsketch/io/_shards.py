"""Zarr 3's shard files: chunks end to end, then an index with a checksum.

Zarr would decode and encode again a chunk that grows, so `pack` lays them out itself.
"""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

_ABSENT = 2**64 - 1


def shard_bytes(chunks: Sequence[bytes | None]) -> bytes:
    """Return a shard, given the chunk in each of its places in C order."""
    from numcodecs.checksum32 import CRC32C

    index, end = np.full((len(chunks), 2), _ABSENT, "<u8"), 0
    for place, chunk in enumerate(chunks):
        if chunk is not None:
            index[place], end = (end, len(chunk)), end + len(chunk)
    return b"".join([*filter(None, chunks), bytes(CRC32C(location="end").encode(index.tobytes()))])


def read_shard(path: Path, grid: Sequence[int]) -> list[bytes | None]:
    """Undo `shard_bytes`, for a shard with so many chunks along each axis."""
    from numcodecs.checksum32 import CRC32C

    content, count = path.read_bytes(), math.prod(grid)
    try:
        table = bytes(CRC32C(location="end").decode(content[-16 * count - 4 :]))
        index = np.frombuffer(table, "<u8").reshape(count, 2).tolist()
    except (RuntimeError, ValueError):
        raise ValueError(f"{path} is cut off or damaged: its index is wrong") from None
    return [None if start == _ABSENT else content[start : start + size] for start, size in index]
