"""What is read block by block, and the kinds of reading that formats have in common."""

import contextlib
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, Self

import numpy as np

from tensorsketch._base import checks
from tensorsketch._base.arrays import CPU, DType, cut_axis, spans
from tensorsketch._base.errors import check_fits, reading
from tensorsketch_backends import Array

from .labels import Labels

WHOLE = slice(0, None)
_SLAB_BLOCKS = 6  # a layer of chunks is read at once if it is within this many working blocks


class Field(ABC):
    """A tensor to be read along one axis.

    Attributes
    ----------
    shape : tuple
        With None along `axis` if the length is not known before reading.
    dtype : numpy.dtype
    axis : int
        The axis that is cheap to read along.
    fortran : bool
        Whether blocks along the last axis come with the first axis fastest in memory.
    repeatable : bool
        Whether it can be read more than once.
    ahead : bool
        Whether reading takes time and gives fresh arrays, so that a thread should read ahead.
    expected : int or None
        The likely length, where the shape has None.
    name, files
        What errors call it, and the files that it reads. Data in memory has neither.
    labels : Labels or None
    notes : dict
        What was decided in opening it, for the command's summary.
    """

    shape: checks.Shape
    dtype: DType
    axis: int = 0
    fortran: bool = False
    repeatable: bool = True
    ahead: bool = False
    expected: int | None = None
    name: str | None = None
    files: Sequence[Path] = ()
    labels: Labels | None = None

    def __init__(self) -> None:
        self.notes: dict[str, Any] = {}
        self.resources = contextlib.ExitStack()

    def blocks(self, axis: int, share: slice = WHOLE, skip: int = 0) -> Iterator[Array]:
        """Yield consecutive blocks of a share of the slices, after its first `skip`.

        The blocks' edges do not depend on `skip`, if that is one of them.
        """
        blocks = self._blocks(axis, share, skip)
        if not self.ahead:
            yield from blocks
            return

        def read() -> Array | None:
            with reading(self.name):
                return next(blocks, None)

        reader = ThreadPoolExecutor(1, "tensorsketch-reader")
        self.resources.callback(reader.shutdown)  # before the file closes under it
        coming = reader.submit(read)
        while (block := coming.result()) is not None:
            coming = reader.submit(read)
            yield block
        reader.shutdown()

    @abstractmethod
    def _blocks(self, axis: int, share: slice, skip: int) -> Iterator[Array]:
        """Do `blocks`, on one thread."""

    def step(self, axis: int) -> int:
        """Return how many slices to read at once."""
        size = math.prod(n or 1 for mode, n in enumerate(self.shape) if mode != axis)
        check_fits(CPU, 3 * size * self.dtype.itemsize, "one slice", "stream along another axis")
        return max(1, CPU.block_bytes // (size * max(4, self.dtype.itemsize)))

    def close(self) -> None:
        """Release any open file."""
        self.resources.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()


class StreamField(Field):
    """A source that can be read only from its start, along its own axis."""

    @abstractmethod
    def _stream(self) -> Iterator[Array]:
        """Yield all the blocks."""

    def _blocks(self, axis: int, share: slice, skip: int) -> Iterator[Array]:
        if share == WHOLE and not skip:
            yield from self._stream()
            return
        first, last, start = share.start + skip, math.inf if share.stop is None else share.stop, 0
        for block in self._stream() if first < last else ():
            count = block.shape[axis]
            if start + count > first:
                yield cut_axis(block, axis, slice(max(0, first - start), min(count, last - start)))
            start += count
            if start >= last:
                return


class SlicedField(Field):
    """A source of known shape, any run of whose slices can be read."""

    shape: tuple[int, ...]
    chunks: Sequence[int] | None = None

    @abstractmethod
    def read(self, axis: int, run: slice) -> Array:
        """Return a run of slices."""

    def _blocks(self, axis: int, share: slice, skip: int) -> Iterator[Array]:
        (start, stop, _), step = share.indices(self.shape[axis]), self.step(axis)
        if self.chunks:  # so that each chunk is decoded once
            deep = self.chunks[axis]
            step = (
                max(deep, step // deep * deep)
                if deep <= _SLAB_BLOCKS * step
                else _SLAB_BLOCKS * step
            )
            edges = range(start // step * step, stop if start < stop else 0, step)
            runs = [slice(max(start, edge), min(stop, edge + step)) for edge in edges]
        else:
            runs = [slice(start + r.start, start + r.stop) for r in spans(stop - start, step)]
        for run in runs:
            if run.stop > start + skip:
                yield self.read(axis, slice(max(run.start, start + skip), run.stop))

    def _prefer_last_axis(self) -> None:
        """Note Fortran order. Within one block, no axis is cheaper than another."""
        if math.prod(self.shape) * self.dtype.itemsize > CPU.block_bytes:
            self.axis, self.fortran = len(self.shape) - 1, True

    def _follow_chunks(self, chunks: Any) -> None:
        """Note a file's chunking, and leave the axis only if its layer of chunks is too large."""
        if chunks and all(isinstance(n, int) for n in chunks) and 0 not in self.shape:
            self.chunks = tuple(chunks)
            shares = [min(1.0, c / n) for c, n in zip(chunks, self.shape, strict=True)]
            nbytes = math.prod(self.shape) * max(4, self.dtype.itemsize)
            if shares[self.axis] * nbytes > _SLAB_BLOCKS * CPU.block_bytes:
                self.axis = min(range(len(shares)), key=lambda a: (shares[a], a != self.axis))


class EntryField(SlicedField):
    """A sparse tensor. It has dense blocks only if all of it fits in one."""

    count: int

    def all_entries(self) -> tuple[Array, Array]:
        """Return all the indices and values at once."""
        indices, values = zip(*self.entries(), strict=True)
        return np.concatenate(indices), np.concatenate(values)

    @abstractmethod
    def entries(self) -> Iterator[tuple[Array, Array]]:
        """Yield batches of indices, counted from 0, and values."""

    @property
    def small(self) -> bool:
        """Whether it is within one working block when dense."""
        return math.prod(self.shape) * self.dtype.itemsize <= CPU.block_bytes

    def read(self, axis: int, run: slice) -> Array:
        if not self.small:
            raise ValueError(
                f"this needs dense blocks, but the source is sparse, of shape {self.shape}: "
                "use 'tucker-sketch' or 'two-sided', in one pass"
            )
        dense = np.zeros(self.shape, self.dtype)
        for indices, values in self.entries():
            np.add.at(dense, tuple(indices.T), values)
        return cut_axis(dense, axis, run)
