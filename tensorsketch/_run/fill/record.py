"""A copy of the source, in which the guesses add up: in memory, in files or on a device."""

import math
import tempfile
import weakref
from abc import ABC, abstractmethod
from typing import TypeAlias

import numpy as np

from tensorsketch._base.arrays import (
    CPU,
    BadValue,
    DType,
    box_at,
    mask_to_host,
    on_host,
    refuse_values,
    tiles,
    to_front,
    working_dtype,
)
from tensorsketch._data.field import Block, Field
from tensorsketch._execute.executor import feed, placed
from tensorsketch._execute.progress import Progress, reporting
from tensorsketch_backends import Array, Backend

Box: TypeAlias = tuple[slice, ...]
Limits: TypeAlias = tuple[float, float] | None

TILE = 1 << 18  # cells that a plain pass over the record takes at once


class Spool:
    """An array in a temporary file, which grows along one axis.

    It is mapped for one access at a time, so that its pages do not stay in the process.
    """

    def __init__(self, axis: int, dtype: DType) -> None:
        self._file = tempfile.TemporaryFile(prefix="tensorsketch-")  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._axis, self.dtype, self.shape = axis, dtype, tuple[int, ...]()

    def append(self, block: Array) -> None:
        """Add slices at the end."""
        try:
            self._file.write(np.ascontiguousarray(to_front(block, self._axis), self.dtype).data)
            self._file.flush()
        except OSError as error:
            where = f"{tempfile.gettempdir()}, where fill keeps a copy of a large record"
            raise OSError(error.errno, f"{error.strerror} in {where}: set TMPDIR") from error
        before = self.shape[self._axis] if self.shape else 0
        self.shape = tuple(n + before * (a == self._axis) for a, n in enumerate(block.shape))

    def mapped(self) -> Array:
        """Return all of it. The file lasts as long as that array."""
        shape = list(self.shape)
        shape.insert(0, shape.pop(self._axis))
        return np.moveaxis(np.memmap(self._file, self.dtype, "r+", 0, tuple(shape)), 0, self._axis)

    def __getitem__(self, box: Box) -> Array:
        return np.array(self.mapped()[box], order="C")

    def __setitem__(self, box: Box, values: Array) -> None:
        self.mapped()[box] = values


class Record(ABC):
    """The values of a source in a floating type, with 0 in the gaps at first.

    `gaps` is on the host. `finish` leaves only the filled cells marked in it.
    """

    backend: Backend
    values: Array
    gaps: Array

    @property
    def shape(self) -> tuple[int, ...]:
        """The length of each axis."""
        return tuple(self.gaps.shape)

    @abstractmethod
    def add(self, box: Box, wanted: Array, terms: Array) -> None:
        """Add to the wanted gaps of a box."""

    @abstractmethod
    def finish(self, where: Array, limits: Limits, is_whole: bool) -> None:
        """Put NaN in the gaps outside `where`. Limit the others, and round them if `is_whole`."""


class HostRecord(Record):
    """The record of any field. It is in files if it is larger than `memory`, or of unknown size."""

    backend = CPU

    def __init__(self, data: Field, memory: int) -> None:
        dtype = working_dtype(data.dtype)
        self._is_wide = data.dtype.kind in "iu" and data.dtype.itemsize == 8
        lengths = [n for n in data.shape if n is not None]
        fits = data.in_memory is not None or math.prod(lengths) * dtype.itemsize <= memory
        kinds = (dtype, np.dtype(bool))
        if len(lengths) == len(data.shape) and fits:
            self.values, self.gaps = (np.empty(lengths, kind) for kind in kinds)
        else:
            self.values, self.gaps = (Spool(data.axis, kind) for kind in kinds)

    @classmethod
    def of(cls, data: Field, memory: int, progress: Progress | bool | None) -> "HostRecord":
        """Read a field."""
        data.fix_blocks(min(CPU.block_bytes, max(1, memory // 8)))
        record, length = cls(data, memory), data.shape[data.axis] or data.expected
        with reporting(progress, "reading") as report:
            pieces = placed(data.blocks(data.axis), data.axis)
            feed(record.take, pieces, [lambda piece: report(piece.at[data.axis], length)])
        return record

    def take(self, piece: Block) -> None:
        """Take in the next slices."""
        block = on_host(piece.values)
        if block.dtype.kind == "c" and self.values.dtype.kind != "c":
            raise TypeError("a block is complex, but the first was real: give all in one type")
        if not np.can_cast(block.dtype, self.values.dtype):
            raise TypeError(
                f"a block is of type {block.dtype}, which the {self.values.dtype} of the first "
                "does not hold exactly: give all in one type"
            )
        values = np.ma.getdata(block).astype(self.values.dtype)
        gaps = np.isnan(values) | np.ma.getmaskarray(block)
        values[gaps] = 0
        if np.isinf(values).any():
            try:
                refuse_values(values, "the source", values.dtype)
            except BadValue as error:
                raise error.within("the source", piece.at) from None
        if self._is_wide and abs(values).max(initial=0) >= 2**53:
            raise ValueError("integers of 2**53 or more would lose digits: subtract an offset")
        for store, part in ((self.values, values), (self.gaps, gaps)):
            if isinstance(store, Spool):
                store.append(part)
            else:
                store[box_at(piece.at, part.shape)] = part

    def add(self, box: Box, wanted: Array, terms: Array) -> None:
        values = self.values[box]
        self.values[box] = np.add(values, terms, out=values, where=wanted)

    def finish(self, where: Array, limits: Limits, is_whole: bool) -> None:
        for box in tiles(self.shape, TILE):
            values, gaps = self.values[box], self.gaps[box]
            wanted = gaps & where[box]
            values[wanted] = _finished(CPU, values[wanted], limits, is_whole)
            values[gaps & ~wanted] = np.nan
            self.values[box], self.gaps[box] = values, wanted


class DeviceRecord(Record):
    """The record of an array that is on a device, and stays there."""

    def __init__(self, backend: Backend, array: Array) -> None:
        xp, self.backend = backend.xp, backend
        dtype = working_dtype(backend.dtype_of(array), backend)
        values = backend.load(array, dtype)
        self._missing = xp.isnan(values)
        self.values = xp.where(self._missing, backend.zeros((), dtype), values)
        if xp.any(xp.isinf(self.values)):
            refuse_values(self.values, "the source", dtype)
        self.gaps = np.array(mask_to_host(backend, self._missing))
        self._sums = backend.zeros(self.shape, dtype)

    def add(self, box: Box, wanted: Array, terms: Array) -> None:
        self._sums = self.backend.add_at(self._sums, tuple(run.start for run in box), terms)

    def finish(self, where: Array, limits: Limits, is_whole: bool) -> None:
        backend, xp, self.gaps = self.backend, self.backend.xp, self.gaps & where
        nan = backend.from_host(np.array(math.nan), backend.dtype_of(self.values))
        sums = _finished(backend, self._sums, limits, is_whole)
        sums = xp.where(backend.from_host(self.gaps), sums, nan)
        self.values = xp.where(self._missing, sums, self.values)


def _finished(backend: Backend, sums: Array, limits: Limits, is_whole: bool) -> Array:
    """A blend of values within limits may pass them by rounding."""
    if limits is not None and backend.dtype_of(sums).kind != "c":
        sums = backend.clip(sums, *limits)
    return backend.xp.round(sums) if is_whole else sums
