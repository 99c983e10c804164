"""Save a pass now and then, and resume it after a crash."""

import hashlib
import os
import time
import zlib
from abc import abstractmethod
from collections.abc import Iterator
from pathlib import Path
from typing import Self, TypeVar

import numpy as np

from tensorsketch._base import checks
from tensorsketch._base.arrays import on_host
from tensorsketch._base.stored import Stored
from tensorsketch._data.field import Field, Piece
from tensorsketch.io import load, save
from tensorsketch.io._atomic import check_target, remove_leftovers
from tensorsketch_backends import Array, Device

T = TypeVar("T")


class Resumable(Stored):
    """A tally that a checkpoint can hold.

    Attributes
    ----------
    done : int
        The slices taken.
    identity : str
        What the checkpoint knows its input by.
    """

    done = 0
    identity = ""

    @abstractmethod
    def resumed(self, saved: Self, device: Device) -> Self:
        """Return a saved tally, to go on in this one's place, or else say what differs."""


class Checkpoint:
    """A file that holds the tally of one pass.

    Files are known by their names, sizes and times. Other data is known by a checksum of the
    blocks taken, so those are read again on resuming.
    """

    def __init__(self, path: Path, every: float) -> None:
        self.path, self._every = path, checks.real("checkpoint_every", every)
        if not self._every >= 0:
            raise ValueError(f"checkpoint_every is in seconds, and cannot be {every}")
        check_target(path)

    def resume(
        self, fresh: T, data: Field, axis: int, share: slice, device: Device
    ) -> tuple[T, int, Iterator[Array]]:
        """Return the saved tally or else a fresh one, its slices done, and the blocks to come."""
        assert isinstance(fresh, Resumable)
        about = (_stamps(data), data.notes, str(data.dtype), share)
        self._input = hashlib.sha256(os.fsencode(repr(about))).hexdigest()
        self._checksum, self._summing = 0, not data.files
        tally = self._saved(fresh, device) if self.path.exists() else fresh
        blocks, summed = data.blocks(axis, share, 0 if self._summing else tally.done), 0
        while self._summing and summed < tally.done and (block := next(blocks, None)) is not None:
            self._checksum, summed = _summed(block, self._checksum), summed + block.shape[axis]
        if tally is not fresh and tally.identity != self._identity():
            raise ValueError(
                f"{self.path} is a checkpoint of another input, or the input has changed: "
                "remove it to start again"
            )
        remove_leftovers(self.path)
        self._tally, self._due = tally, time.monotonic() + self._every
        return tally, tally.done, blocks  # type: ignore[return-value]

    def _saved(self, fresh: Resumable, device: Device) -> Resumable:
        saved = load(self.path)
        if type(saved) is not type(fresh):
            raise ValueError(f"{self.path} holds a {type(saved).__name__}, not a checkpoint")
        try:
            return fresh.resumed(saved, device)
        except ValueError as error:
            raise ValueError(f"{self.path} {error}: remove it to start again") from None

    def _identity(self) -> str:
        return f"{self._input}/{self._checksum}"

    def note(self, piece: Piece) -> None:
        """Note a block that the tally has taken, and save it if that is due."""
        if self._summing:
            self._checksum = _summed(piece.values, self._checksum)
        if time.monotonic() >= self._due:
            self._tally.identity = self._identity()
            save(self.path, self._tally)
            self._due = time.monotonic() + self._every

    def remove(self) -> None:
        """Remove the file, once the result is safe."""
        self.path.unlink(missing_ok=True)


def _summed(block: Array, checksum: int) -> int:
    host = on_host(block)
    for array in (np.ma.getdata(host), np.ma.getmask(host)):
        checksum = zlib.crc32(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data, checksum)
    return checksum


def _stamps(data: Field) -> list[tuple[str, int, int]]:
    files = [
        f for path in data.files for f in (sorted(path.rglob("*")) if path.is_dir() else [path])
    ]
    return [(str(f), f.stat().st_size, f.stat().st_mtime_ns) for f in files if f.is_file()]
