"""Sketches that are linear in the data, and so take updates in any order."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from tensorsketch._base import checks
from tensorsketch._base.arrays import DType, all_finite, as_array, refuse_values, spans, tiles
from tensorsketch._base.errors import check_fits
from tensorsketch._base.stored import Arrays, Fields, expect
from tensorsketch._data.objects import HOOKS, SparseField, dask_array
from tensorsketch_backends import Array, Backend, Device

from .sketch import Admitted, Sketch, SpecT

Run = tuple[int, int]
Shapes = dict[str, tuple[int, ...]]


class Update(NamedTuple):
    """Values to add to one array of the state.

    `rows` is their offset along its first axis, or a tuple of offsets. Or it is a host array
    with a place for each value, counted in C order over the axes that the values lack.
    """

    name: str
    rows: Any
    values: Array


class LinearSketch(Sketch[SpecT]):
    """A sketch whose state is a set of sums.

    An update is worked out whole and checked before any of it is added. An array that
    follows the growing axis has that axis first, and spare rows so that growth is cheap.
    """

    def __init__(self, spec: SpecT, dtype: Any, device: Device) -> None:
        super().__init__(spec, dtype, device)
        self._sums: Arrays = {}
        self._appended: list[Run] = []
        self._maps: dict[tuple[Backend, DType], Any] = {}
        self._check_size(self._backend, self._dtype or np.dtype("float32"), 0)

    def append(self, block: Array) -> Self:
        """Add any number of slices along the growing axis, and return the sketch.

        They follow the last slice seen, or, if the shape has no None, the last one appended
        along axis 0. NaN, infinity and masked cells are refused, and change nothing.
        """
        block, start = block if _is_lazy(block) else as_array(block, "block")[1], self._next_slice()
        count = self._check_slices(block, start)
        self.add(block, [start * (mode == self._spec.axis) for mode in range(block.ndim)])
        if count:
            self._appended = _united([*self._appended, (start, start + count)])
        return self

    def _next_slice(self) -> int:
        appended = max((stop for _, stop in self._appended), default=0)
        return self._length if None in self._spec.shape else appended

    def add(self, block: Array, at: Sequence[int] | None = None) -> Self:
        """Add a block at an offset, and return the sketch.

        Parameters
        ----------
        block : array
            With as many axes as the sketch. Negative values take data out again. It may be a
            Dask array, or a sparse one of SciPy or pydata, which is never made dense.
        at : tuple of int, optional
            The index of the block's first element; by default the origin.
        """
        given, order = None if _is_lazy(block) else self._admit(block), len(self._spec.shape)
        block = block if given is None else given.array
        self._check_order(block)
        if at is not None and not checks.is_sequence(at):
            raise TypeError(f"at must be a tuple of {order} offsets, not {at!r}")
        offsets = checks.per_mode("at", 0 if at is None else at, order, minimum=0)
        for mode, (start, count) in enumerate(zip(offsets, block.shape, strict=True)):
            self._check_room("block", mode, start, count)
        if 0 in block.shape:
            return self
        if dask_array(block) is not None:
            return HOOKS["fill"](self, block, offsets)
        if given is None:
            indices, values = SparseField(block).all_entries()
            return self.add_entries(indices + offsets, values)
        given.backend.retrying(lambda: self._add(given, offsets))
        return self

    def add_entries(self, indices: Array, values: Array) -> Self:
        """Add single entries, without making anything dense, and return the sketch.

        Parameters
        ----------
        indices : integer array, (count, order)
            Counted from 0. Repeated indices add up.
        values : array, (count,)
        """
        given = self._admit(values, "values")
        where = self._check_indices(indices, tuple(given.array.shape))
        if len(where):
            given.backend.retrying(lambda: self._add_entries(given, where))
        return self

    def _add_entries(self, given: Admitted, indices: Array) -> None:
        length = int(indices[:, self._spec.axis].max()) + 1 if None in self._spec.shape else 0
        self._check_size(given.backend, given.dtype, length)
        with given.backend.scope():
            self._commit(given, "values", list(self._sketch_entries(given, indices)), length)

    def _check_indices(self, indices: Array, counted: tuple[int, ...]) -> Array:
        backend, array = as_array(indices, "indices")
        where, order = backend.to_host(array), len(self._spec.shape)
        if order == 1 and where.ndim == 1:
            where = where[:, None]
        if counted == (0,) and not where.size:
            return where
        if where.dtype.kind not in "iu":
            raise TypeError(f"indices must be integers, not {where.dtype}")
        if where.ndim != 2 or where.shape[1] != order or counted != where.shape[:1]:
            raise ValueError(
                f"indices has shape {where.shape} and values {counted}, "
                f"but they must be (count, {order}) and (count,)"
            )
        lengths = [n or checks.MAX_LENGTH for n in self._spec.shape]
        negative, largest = where.min() < 0, where.max()
        for mode, length in enumerate(lengths):
            column = where[:, mode]
            if negative or (largest >= length and column.max() >= length):
                for row in np.flatnonzero((column < 0) | (column >= length))[:1]:
                    raise ValueError(
                        f"indices[{row}] is {tuple(where[row].tolist())}, which is out of range: "
                        f"mode {mode} runs from 0 to {length - 1}"
                    )
        return where

    def _add(self, given: Admitted, offsets: tuple[int, ...]) -> None:
        length = offsets[self._spec.axis] + given.array.shape[self._spec.axis]
        self._check_size(given.backend, given.dtype, length)
        with given.backend.scope():
            self._commit(given, "block", list(self._sketch_block(given, offsets)), length)

    def _commit(self, given: Admitted, name: str, updates: list[Update], length: int) -> None:
        if not all_finite(given.backend, [update.values for update in updates]):
            refuse_values(given.array, name, given.dtype)
        self._apply(given.backend, given.dtype, updates, length)
        self._settle(given.backend, given.dtype)

    def _apply(self, backend: Backend, dtype: DType, updates: list[Update], length: int) -> None:
        length = max(self._length, length) if None in self._spec.shape else 0
        sums = dict(self._sums)
        for name, (rows, *rest) in self._layout().items():  # allocate first: this can fail
            have = sums[name].shape[0] if name in sums else 0
            if have < (rows or length):
                more = backend.zeros((rows or max(length - have, have // 4), *rest), dtype)  # type: ignore[arg-type]
                sums[name] = backend.xp.concat([sums[name], more]) if have else more
        # So can a scatter on a GPU, which is not in place. Boxes come last, since they are.
        for name, rows, values in sorted(updates, key=lambda u: isinstance(u.rows, int | tuple)):
            sums[name] = _added(backend, sums[name], rows, values)
        self._sums, self._length = sums, length

    def _check_size(self, backend: Backend, dtype: DType, length: int) -> None:
        if not self._sums or length > self._length:
            shapes = [[length if n is None else n for n in s] for s in self._layout().values()]
            nbytes = int(sum(np.prod(shape, dtype=float) for shape in shapes)) * dtype.itemsize
            check_fits(backend, nbytes, "the sketch", "choose smaller sizes")

    def _sum(self, name: str) -> Array:
        """Return one array of the state, without its spare rows."""
        array = self._sums[name]
        return array[: self._length, ...] if self._layout()[name][0] is None else array

    def _is_empty(self) -> bool:
        return not self._sums

    def _held(self) -> list[Array]:
        return [self._sum(name) for name in self._sums]

    def _merge(self, other: Self, backend: Backend, dtype: DType) -> None:
        for start, stop in self._appended:
            for other_start, other_stop in other._appended:
                first, last = max(start, other_start), min(stop, other_stop) - 1
                if first <= last:
                    raise ValueError(
                        f"cannot merge: both sketches appended positions {first} to {last} of "
                        f"axis {self._spec.axis}; place each part with add(block, at=...)"
                    )
        updates = [Update(name, 0, other._sum(name)) for name in other._sums]
        self._apply(backend, dtype, updates, other._length)
        self._appended = _united(self._appended + other._appended)

    def _pack_state(self) -> tuple[Fields, Arrays]:
        return {"appended": self._appended}, {name: self._sum(name) for name in self._sums}

    def _unpack_state(self, fields: Fields, arrays: Arrays, dtype: DType) -> None:
        runs = [checks.per_mode("appended", run, 2, minimum=0) for run in fields["appended"]]
        self._appended = [(start, stop) for start, stop in runs]
        for name, layout in self._layout().items():
            shape = [self._length if n is None else n for n in layout]
            stored = expect(self._backend, arrays, name, shape, dtype)
            self._sums[name] = self._backend.xp.asarray(stored, copy=True)  # added to in place

    def _maps_on(self, backend: Backend, dtype: DType) -> Any:
        if (backend, dtype) not in self._maps:
            self._maps = {(backend, dtype): self._make_maps(backend, dtype)}
        return self._maps[backend, dtype]

    @abstractmethod
    def _make_maps(self, backend: Backend, dtype: DType) -> Any:
        """Return the random maps in the form that the kernels want."""

    @abstractmethod
    def _layout(self) -> dict[str, checks.Shape]:
        """Return the shape of each array of the state. A first length of None grows."""

    @abstractmethod
    def _sketch_block(self, given: Admitted, offsets: tuple[int, ...]) -> Iterable[Update]:
        """Return the sketch of a block. A value that is not finite must show in it."""

    @abstractmethod
    def _sketch_entries(self, given: Admitted, indices: Array) -> Iterable[Update]:
        """Return the sketch of single entries, whose indices are on the host."""


def _is_lazy(block: Any) -> bool:
    """Say whether a block is sparse or Dask's, and so must not be made a dense array."""
    return hasattr(block, "nnz") or dask_array(block) is not None


def _added(backend: Backend, target: Array, rows: Any, values: Array) -> Array:
    if isinstance(rows, int | tuple):
        return backend.add_at(target, (rows,) if isinstance(rows, int) else rows, values)
    flat = backend.xp.reshape(target, (-1, *values.shape[1:]))
    return backend.xp.reshape(backend.scatter_add(flat, rows, values), target.shape)


def _united(runs: list[Run]) -> list[Run]:
    united: list[Run] = []
    for start, stop in sorted(runs):
        if united and start <= united[-1][1]:
            united[-1] = (united[-1][0], max(stop, united[-1][1]))
        else:
            united.append((start, stop))
    return united


def lane_tiles(backend: Backend, shape: Sequence[int], most: int) -> list[tuple[slice, ...]]:
    """Cut a box into tiles of about `most` elements, in a number that the threads share evenly."""
    size, threads = math.prod(shape), backend.threads()
    count = min(math.ceil(size / (max(1, most) * threads)) * threads, size >> 16)
    if count > 1 and shape[0] >= count:
        most = math.ceil(shape[0] / count) * math.prod(shape[1:])
    return tiles(shape, max(1, most))


def in_lanes(
    backend: Backend,
    items: Sequence[Any],
    sketch: Callable[[Any], Iterable[Update]],
    shapes: Shapes,
    dtype: DType,
) -> Arrays:
    """Sum the sketches of many items into arrays of these shapes, with a total for each thread.

    The values that `sketch` gives must be its own, since they may be added to in place.
    """

    def lane(run: slice) -> Arrays:
        totals: Arrays = {}
        for item in items[run]:
            for name, rows, values in sketch(item):
                if (
                    name not in totals
                    and isinstance(rows, int | tuple)
                    and values.shape == shapes[name]
                ):
                    totals[name] = values
                    continue
                target = totals[name] if name in totals else backend.zeros(shapes[name], dtype)
                totals[name] = _added(backend, target, rows, values)
        return totals

    first, *others = backend.map(lane, spans(len(items), -(-len(items) // backend.threads())))
    for totals in others:
        first = {name: backend.add_at(first[name], (), totals[name]) for name in first}
    return first
