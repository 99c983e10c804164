"""Save a pass now and then, and resume it after a crash."""

import collections
import contextlib
import hashlib
import os
import time
import zlib
from abc import abstractmethod
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Self, TypeVar

import numpy as np

from tensorsketch._base import checks, stopping
from tensorsketch._base.arrays import DType, on_host, working_dtype
from tensorsketch._base.stored import Stored
from tensorsketch._data.field import Field, Piece
from tensorsketch.io import load, save
from tensorsketch.io._atomic import check_writable, locked, remove_leftovers
from tensorsketch_backends import Array, Device, get_backend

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
    def take(self, piece: Piece) -> None:
        """Take in a piece."""

    @abstractmethod
    def resumed(self, saved: Self, device: Device) -> Self:
        """Return a saved tally, to go on in this one's place, or else say what differs."""


class Checkpoint:
    """A file that holds the tally of one pass.

    Data is known by a checksum of the blocks taken, which are read again on resuming. That is
    spared for files that are surely the same: by name, size, time, inode and its last change.
    """

    def __init__(self, path: Path, every: float) -> None:
        self.path, self._every = path, checks.real("checkpoint_every", every)
        if not self._every >= 0:
            raise ValueError(f"checkpoint_every is in seconds, and cannot be {every}")
        check_writable(path)
        self._unsaved = False  # whether the tally is whole, and has more than the file
        self._checksums = collections.deque[int]()  # of the blocks that are read, and not yet taken

    @contextlib.contextmanager
    def held(self) -> Iterator[Self]:
        """Keep other runs off the file. Save it if this run stops, and remove it at the end."""
        with locked(self.path.with_name(f".{self.path.name}.lock"), self.path):
            try:
                yield self
            except BaseException as error:
                if stopping.pending() or not isinstance(error, Exception):
                    self.save()
                raise
            self.path.unlink(missing_ok=True)

    def resume(
        self, fresh: T, data: Field, axis: int, share: slice, device: Device
    ) -> tuple[T, int, Iterator[Array]]:
        """Return the saved tally or else a fresh one, its slices done, and the blocks to come."""
        assert isinstance(fresh, Resumable)
        self._input = _fingerprint(data, share, data.dtype)
        self._inodes = digest([stamp.inode for stamp in data.stamps]) if data.files else ""
        tally = self._saved(fresh, device) if self.path.exists() else fresh
        source, checksum, inodes, block_bytes = [*tally.identity.split("/"), "", "", ""][:4]
        # The checksum depends on the blocks' edges. Where their size is not saved, only those of
        # files were sized for the device.
        if device is not None and (tally is fresh or data.files):
            data.read_for(get_backend(device))
        self._block_bytes = data.fix_blocks(int(block_bytes) if block_bytes.isdecimal() else None)
        sure = bool(inodes) and inodes == self._inodes
        self._checksum = int(checksum) if sure else 0
        summed = tally.done if sure else 0  # the slices that the checksum covers
        blocks = data.blocks(axis, share, summed)
        while summed < tally.done and (block := next(blocks, None)) is not None:
            self._checksum, summed = checksum_of(block, self._checksum), summed + block.shape[axis]
        # Version 1 kept no checksum of a file, and may have had a wider type for its blocks.
        types = (data.dtype, working_dtype(data.dtype), data.stored_dtype or data.dtype)
        same = source in [_fingerprint(data, share, dtype) for dtype in types]
        same = same and (checksum == str(self._checksum) or bool(data.files and not inodes))
        if tally is not fresh and not same:
            raise ValueError(
                f"{self.path} is a checkpoint of another input, or the input has changed: "
                "remove it to start again"
            )
        if summed > tally.done:  # the blocks had other edges then
            blocks = data.blocks(axis, share, tally.done)
        remove_leftovers(self.path)
        self._tally, self._due = tally, time.monotonic() + self._every
        return tally, tally.done, self._summing(blocks)  # type: ignore[return-value]

    def _summing(self, blocks: Iterable[Array]) -> Iterator[Array]:
        """Sum each block as it is read, before it goes to any device."""
        checksum = self._checksum
        for block in blocks:
            self._checksums.append(checksum := checksum_of(block, checksum))
            yield block

    def _saved(self, fresh: Resumable, device: Device) -> Resumable:
        saved = load(self.path)
        if type(saved) is not type(fresh):
            raise ValueError(f"{self.path} holds a {type(saved).__name__}, not a checkpoint")
        try:
            return fresh.resumed(saved, device)
        except ValueError as error:
            raise ValueError(f"{self.path} {error}: remove it to start again") from None

    def take(self, piece: Piece) -> None:
        """Give the tally a block, and save it if that is due. A signal waits meanwhile."""
        with stopping.deferring():
            self._unsaved = False
            self._tally.take(piece)
            self._checksum, self._unsaved = self._checksums.popleft(), True
            if time.monotonic() >= self._due:
                self.save()

    def save(self) -> None:
        """Save the tally, if it is whole and has changed."""
        if self._unsaved:
            parts = (self._input, self._checksum, self._inodes, self._block_bytes)
            self._tally.identity = "/".join(map(str, parts))
            save(self.path, self._tally)
            self._due, self._unsaved = time.monotonic() + self._every, False


def checksum_of(block: Array, checksum: int = 0) -> int:
    """Return a running checksum, with a block in it."""
    host = on_host(block)
    for array in (np.ma.getdata(host), np.ma.getmask(host)):
        checksum = zlib.crc32(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data, checksum)
    return checksum


def _fingerprint(data: Field, share: slice, dtype: DType) -> str:
    return digest(([tuple(stamp[:3]) for stamp in data.stamps], data.notes, str(dtype), share))


def digest(about: object) -> str:
    """Return a short name for what some text or numbers say."""
    return hashlib.sha256(os.fsencode(repr(about))).hexdigest()
