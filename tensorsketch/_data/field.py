"""One array of a source, and the kinds of reading that formats have in common."""

import contextlib
import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, Self, TypeAlias

import numpy as np

from tensorsketch._base import checks
from tensorsketch._base.arrays import CPU, DType, cut_axis, spans
from tensorsketch._base.errors import RemoteError, check_fits, reading, warning_here
from tensorsketch._base.locations import Location
from tensorsketch_backends import Array, Backend, backend_of

from .encoding import Encoding
from .labels import Labels, dim_named
from .stamps import Stamp, check_unchanged

WHOLE = slice(0, None)
_SLAB_BLOCKS = 6  # a layer of chunks is read at once if it is within this many working blocks


class Block(NamedTuple):
    """A dense box of a tensor, and the index of its first element."""

    at: tuple[int, ...]
    values: Array


class Entries(NamedTuple):
    """Single entries of a tensor, on the host. Indices count from 0, and repeats add up."""

    indices: Array
    values: Array


Piece: TypeAlias = Block | Entries


class Field(ABC):
    """A tensor to be read along one axis.

    Attributes
    ----------
    shape : tuple
        With None along `axis` if the length is not known before reading.
    dtype, stored_dtype : numpy.dtype
        Of the blocks, and of the stored values if those are decoded.
    axis : int
        The axis that is cheap to read along.
    fortran : bool
        Whether blocks along the last axis come with the first axis fastest in memory.
    any_axis : bool
        Whether slices along the other axes can be read with no pass over all the data.
    repeatable : bool
        Whether it can be read more than once.
    ahead : bool
        Whether reading takes time and gives fresh arrays, so that a thread should read ahead.
    expected : int or None
        The likely length, where the shape has None.
    name, files, stamps, disk_bytes
        What errors call it, the files that it reads, how they were when it was opened, and the
        room that it takes in them with its labels. Data in memory has none of these.
    chunks : sequence of int or None
        The shape of the pieces that it is stored in.
    encoding : Encoding
        How the stored values are decoded.
    labels : Labels or None
    in_memory : array or None
        All the values, if they need no reading or decoding. They may be read any number of times.
    lazy : Dask array or None
        The stored values, if a scheduler can work on their chunks where they are.
    reopen : callable or None
        Opens it again, in any process that sees the same files.
    raw : bool
        Whether it is raw binary, whose type the caller's `dtype` named.
    notes : dict
        What was decided in opening it, for the command's summary. Checkpoints know it by these.
    remark : str
        What was decoded before `encoding`, for the same summary.
    """

    shape: checks.Shape
    dtype: DType
    stored_dtype: DType | None = None
    axis: int = 0
    fortran: bool = False
    any_axis: bool = False
    repeatable: bool = True
    ahead: bool = False
    expected: int | None = None
    name: str | None = None
    files: Sequence[Location] = ()
    stamps: Sequence[Stamp] = ()
    disk_bytes: int | None = None
    chunks: Sequence[int] | None = None
    encoding: Encoding = Encoding()
    labels: Labels | None = None
    in_memory: Array | None = None
    lazy: Array | None = None
    reopen: Callable[[], "Field"] | None = None
    raw: bool = False
    remark: str = ""
    _consumer: Backend = CPU  # whose working block the blocks are to fill
    _fixed_bytes: int | None = None  # of a block, whatever the consumer

    def __init__(self) -> None:
        self.notes: dict[str, str | int] = {}
        self.resources = contextlib.ExitStack()

    def blocks(self, axis: int, share: slice = WHOLE, skip: int = 0) -> Iterator[Array]:
        """Yield consecutive blocks of a share of the slices, after its first `skip`.

        The blocks' edges do not depend on `skip`, if that is one of them.
        """
        blocks = map(self.encoding.decode, self.stored_blocks(axis, share, skip))
        try:
            yield from self._read_ahead(blocks) if self.ahead else blocks
        except RemoteError:
            raise
        except (ValueError, OSError):
            check_unchanged(self.files, self.stamps)  # that would be the true cause
            raise
        check_unchanged(self.files, self.stamps)

    def _read_ahead(self, blocks: Iterator[Array]) -> Iterator[Array]:
        @warning_here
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
    def stored_blocks(self, axis: int, share: slice, skip: int) -> Iterator[Array]:
        """Do `blocks`, on one thread and with no decoding."""

    def whole(self) -> Array:
        """Return all the stored values."""
        return concatenated(list(self.stored_blocks(self.axis, WHOLE, 0)), self.axis)

    def decode_by(self, encoding: Encoding) -> None:
        """Have the stored values decoded from now on."""
        self.encoding, self.stored_dtype = encoding, self.dtype
        self.dtype = encoding.dtype(self.dtype)
        if self.in_memory is not None and not encoding.leaves(self.in_memory):
            self.in_memory = None

    def follow_chunks(self, chunks: Sequence[int] | None) -> None:  # noqa: B027
        """Note the shape of the pieces that it is stored in, if it can choose what to read."""

    def first_slice(self, axis: int) -> Array | None:
        """Return a block that starts the stream, unless that would use it up or take long."""
        if not self.repeatable or self.lazy is not None or self.scattered:
            return None
        with reading(self.name):
            return next(map(self.encoding.decode, self.stored_blocks(axis, slice(0, 1), 0)), None)

    def axis_of(self, axis: int | str) -> int:
        """Return the axis, given by number or name, that it is to be read along."""
        if isinstance(axis, str):
            dims = self.labels.dims if self.labels else ()
            if (axis := dim_named(axis, dims)) not in dims:
                known = f"its axes are {', '.join(dims)}" if dims else "its axes have no names"
                raise ValueError(f"the source has no axis {axis!r}: {known}")
            axis = dims.index(axis)
        axis = checks.axis(axis, len(self.shape))
        if None in self.shape and axis != self.axis:
            raise ValueError(f"this source can be read only along axis {self.axis}, not {axis}")
        return axis

    def shares(self, axis: int, count: int) -> list[slice]:
        """Cut the slices into equal shares, at the chunks' edges if there are enough."""
        length, chunks = self.shape[axis] or self.expected, self.chunks
        if length is None or not self.repeatable:
            raise ValueError("a pipe or an iterable cannot be shared out: give a file or an array")
        grain = chunks[axis] if chunks and length >= 4 * count * chunks[axis] else 1
        edges = [-(-length * part // count) // grain * grain for part in range(count)]
        return list(itertools.starmap(slice, itertools.pairwise([*edges, self.shape[axis]])))

    @property
    def scattered(self) -> bool:
        """Whether it is sparse, and too large to give dense blocks."""
        return False

    def read_for(self, backend: Backend) -> None:
        """Size the blocks for a device from now on, unless that is the host."""
        self._consumer = self._consumer if backend is CPU else backend

    def fix_blocks(self, nbytes: int | None = None) -> int:
        """Keep blocks to one size from now on, by default the present one, and return it."""
        self._fixed_bytes = nbytes or self._fixed_bytes or self._consumer.block_bytes
        return self._fixed_bytes

    def step(self, axis: int) -> int:
        """Return how many slices to read at once."""
        size = math.prod(n or 1 for mode, n in enumerate(self.shape) if mode != axis)
        check_fits(CPU, 3 * size * self.dtype.itemsize, "one slice", "stream along another axis")
        nbytes = self._fixed_bytes or self._consumer.block_bytes
        return max(1, nbytes // (size * max(4, self.dtype.itemsize)))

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

    def stored_blocks(self, axis: int, share: slice, skip: int) -> Iterator[Array]:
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

    @abstractmethod
    def read(self, axis: int, run: slice) -> Array:
        """Return a run of slices, as they are stored."""

    def stored_blocks(self, axis: int, share: slice, skip: int) -> Iterator[Array]:
        return (self.read(axis, run) for run in self._runs(axis, share, skip))

    def whole(self) -> Array:
        return self.read(self.axis, slice(0, self.shape[self.axis]))

    def _runs(self, axis: int, share: slice, skip: int) -> list[slice]:
        """Return the slices of each block."""
        (start, stop, _), step = share.indices(self.shape[axis]), self.step(axis)
        if self.chunks:  # so that each chunk is decoded once
            deep = self.chunks[axis]
            most = _SLAB_BLOCKS * step
            step = max(deep, step // deep * deep) if deep <= most else most
            edges = range(start // step * step, stop if start < stop else 0, step)
            runs = [slice(max(start, edge), min(stop, edge + step)) for edge in edges]
        else:
            runs = [slice(start + r.start, start + r.stop) for r in spans(stop - start, step)]
        first = start + skip
        return [slice(max(run.start, first), run.stop) for run in runs if run.stop > first]

    def _prefer_last_axis(self) -> None:
        """Note Fortran order. Within one block, no axis is cheaper than another."""
        if math.prod(self.shape) * self.dtype.itemsize > CPU.block_bytes:
            self.axis, self.fortran = len(self.shape) - 1, True

    def follow_chunks(self, chunks: Sequence[int] | None) -> None:
        """Leave the axis only if its layer of chunks is too large."""
        if chunks and all(isinstance(n, int) for n in chunks) and 0 not in self.shape:
            self.chunks = tuple(chunks)
            shares = [min(1.0, c / n) for c, n in zip(chunks, self.shape, strict=True)]
            nbytes = math.prod(self.shape) * max(4, self.dtype.itemsize)
            if shares[self.axis] * nbytes > _SLAB_BLOCKS * CPU.block_bytes:
                self.axis = min(range(len(shares)), key=lambda a: (shares[a], a != self.axis))


class EntryField(SlicedField):
    """A sparse tensor. It has dense blocks only if all of it fits in one."""

    count: int

    def all_entries(self) -> Entries:
        """Return all the entries at once."""
        return joined_entries(list(self.entries()))

    def entries_of(self, axis: int, share: slice) -> Iterator[Entries]:
        """Yield the entries in a share of the slices."""
        for indices, values in self.entries():
            along = indices[:, axis]
            own = (along >= share.start) & (share.stop is None or along < share.stop)
            yield Entries(indices[own], values[own])

    @abstractmethod
    def entries(self) -> Iterator[Entries]:
        """Yield all the entries, in batches."""

    @property
    def scattered(self) -> bool:
        return math.prod(self.shape) * self.dtype.itemsize > CPU.block_bytes

    def check_dense(self) -> None:
        """Refuse to go on if it has no dense blocks."""
        if self.scattered:
            raise ValueError(
                f"this needs dense blocks, but the source is sparse, of shape {self.shape}: "
                "use 'tucker-sketch' or 'two-sided', in one pass"
            )

    def read(self, axis: int, run: slice) -> Array:
        self.check_dense()
        dense = np.zeros(self.shape, self.dtype)
        for indices, values in self.entries():
            np.add.at(dense, tuple(indices.T), values)
        return cut_axis(dense, axis, run)


def joined_entries(batches: Sequence[Entries]) -> Entries:
    """Return batches of entries as one."""
    indices, values = zip(*batches, strict=True)
    return Entries(np.concatenate(indices), np.concatenate(values))


def concatenated(blocks: Sequence[Array], axis: int) -> Array:
    """Join blocks of one back end. One alone is not copied."""
    if len(blocks) == 1:
        return blocks[0]
    if any(map(np.ma.isMA, blocks)):
        return np.ma.concatenate(blocks, axis)
    return (backend_of(blocks[0]) or CPU).xp.concat(blocks, axis=axis)


def regrouped(blocks: Iterable[Array], axis: int, counts: Iterable[int]) -> Iterator[Array]:
    """Yield the same slices in blocks of these lengths. The last has what is left."""
    stream, rest = iter(blocks), None

    def parts(count: int) -> Iterator[Array]:
        nonlocal rest
        while count and (block := next(stream, None) if rest is None else rest) is not None:
            length = block.shape[axis]
            rest = cut_axis(block, axis, slice(count, length)) if length > count else None
            if length:
                yield cut_axis(block, axis, slice(min(count, length)))
            count -= min(count, length)

    for count in counts:
        if (block := _gathered(parts(count), axis, count)) is None:
            return
        yield block
        del block


def _gathered(parts: Iterator[Array], axis: int, most: int) -> Array | None:
    """Do `concatenated` as the parts come, so that they are not held twice and may be reused."""
    part = next(parts, None)
    if part is None or part.shape[axis] == most:
        return part
    if not isinstance(part, np.ndarray) or np.ma.isMA(part):
        return concatenated([part, *parts], axis)
    shape = (*part.shape[:axis], most, *part.shape[axis + 1 :])
    whole, done = np.empty_like(part, shape=shape, subok=False), 0
    while part is not None:
        if part.dtype != whole.dtype or np.ma.isMA(part):
            return concatenated([cut_axis(whole, axis, slice(done)), part, *parts], axis)
        cut_axis(whole, axis, slice(done, done + part.shape[axis]))[...] = part
        done += part.shape[axis]
        part = next(parts, None)
    return cut_axis(whole, axis, slice(done))
