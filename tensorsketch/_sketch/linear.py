"""Sketches that are linear in the data, and so take updates in any order."""

import dataclasses
from abc import abstractmethod
from collections.abc import Iterable, Sequence
from typing import Generic, Self, TypeVar

import numpy as np

from tensorsketch._base import checks
from tensorsketch._base.arrays import (
    CPU,
    DType,
    DTypeLike,
    all_finite,
    as_array,
    is_sparse,
    refuse_values,
)
from tensorsketch._base.errors import check_fits
from tensorsketch._base.stored import Arrays, Fields, expect
from tensorsketch._data.field import Block, Piece
from tensorsketch._data.objects import SparseField
from tensorsketch._linalg.scaling import flushed_below, norm
from tensorsketch_backends import Array, Backend, Device, backend_of

from .accumulator import Accumulator, Admitted, SpecT
from .lanes import Update, added

Run = tuple[int, int]
Maps = TypeVar("Maps")


class LinearAccumulator(Accumulator[SpecT], Generic[SpecT, Maps]):
    """A sketch whose state is a set of sums.

    An update is worked out whole and checked before any of it is added. An array that
    follows the growing axis has that axis first, and spare rows so that growth is cheap.
    """

    any_order = True

    def __init__(self, spec: SpecT, dtype: DTypeLike, device: Device) -> None:
        super().__init__(spec, dtype, device)
        self._sums: Arrays = {}
        self._has_values = False  # whether an update is known to have had any but 0
        self.appended: list[Run] = []  # so that a part cannot be merged twice
        self._maps: dict[tuple[Backend, DType], Maps] = {}
        self._check_size(self.backend, self.dtype or np.dtype("float32"), 0)

    def append(self, block: Array) -> None:
        block, start = block if is_sparse(block) else as_array(block, "block")[1], self.next_slice()
        count = self.check_slices(block, start)
        self.add(block, [start * (mode == self.spec.axis) for mode in range(len(block.shape))])
        if count:
            self.appended = _united([*self.appended, (start, start + count)])

    def next_slice(self) -> int:
        appended = max((stop for _, stop in self.appended), default=0)
        return self.length if None in self.spec.shape else appended

    def take(self, piece: Piece) -> None:
        if isinstance(piece, Block):
            self.add(piece.values, piece.at)
        else:
            self.add_entries(*piece)

    def check_box(self, block: Array, at: Sequence[int] | None) -> tuple[int, ...]:
        """Check that a block fits at an offset, and return the offset."""
        order = len(self.spec.shape)
        self.check_order(block)
        if at is not None and not checks.is_sequence(at):
            raise TypeError(f"at must be a tuple of {order} offsets, not {at!r}")
        offsets = checks.per_mode("at", 0 if at is None else at, order, minimum=0)
        for mode, (start, count) in enumerate(zip(offsets, block.shape, strict=True)):
            self.check_room("block", mode, start, count)
        return offsets

    def add(self, block: Array, at: Sequence[int] | None) -> None:
        """Add a dense or sparse block at an offset."""
        given = None if is_sparse(block) else self.admit(block)
        block = block if given is None else given.array
        offsets = self.check_box(block, at)
        if 0 in block.shape:
            return
        if given is None:
            indices, values = SparseField(block).all_entries()
            self.add_entries(indices + offsets, values)
        else:
            given.backend.retrying(lambda: self._add(given, offsets))

    def add_entries(self, indices: Array, values: Array) -> None:
        """Add single entries."""
        given = self.admit(values, "values")
        where = self._check_indices(indices, tuple(given.array.shape))
        if len(where):
            given.backend.retrying(lambda: self._add_entries(given, where))

    def _add_entries(self, given: Admitted, indices: Array) -> None:
        length = int(indices[:, self.spec.axis].max()) + 1 if None in self.spec.shape else 0
        self._check_size(given.backend, given.dtype, length)
        with given.backend.scope():
            self._commit(given, "values", list(self._sketch_entries(given, indices)), length)

    def _check_indices(self, indices: Array, counted: tuple[int, ...]) -> Array:
        backend, array = as_array(indices, "indices")
        where, order = backend.to_host(array), len(self.spec.shape)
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
        lengths = [n or checks.MAX_LENGTH for n in self.spec.shape]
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
        length = offsets[self.spec.axis] + given.array.shape[self.spec.axis]
        self._check_size(given.backend, given.dtype, length)
        with given.backend.scope():
            self._commit(given, "block", list(self._sketch_block(given, offsets)), length)

    def _commit(self, given: Admitted, name: str, updates: list[Update], length: int) -> None:
        backend, values = given.backend, [update.values for update in updates]
        if not all_finite(backend, values):
            refuse_values(given.array, name, given.dtype)
        flushed = self._is_flushed(given, values)
        self._apply(backend, given.dtype, updates, length)
        if flushed:
            self.measures = dataclasses.replace(self.measures, flushed=True)
        self.settle(given.backend, given.dtype)

    def _is_flushed(self, given: Admitted, sketches: list[Array]) -> bool:
        """Say whether the device took a block as zeros. That matters while it has had no other."""
        backend, xp = given.backend, given.backend.xp
        if self._has_values or not flushed_below(backend, given.dtype):
            return False
        self._has_values = any(bool(xp.any(sketch != 0)) for sketch in sketches)
        return not self._has_values and norm(backend_of(given.array) or CPU, given.array) > 0

    def _apply(self, backend: Backend, dtype: DType, updates: list[Update], length: int) -> None:
        length = max(self.length, length) if None in self.spec.shape else 0
        sums = dict(self._sums)
        for name, (rows, *rest) in self._layout().items():  # allocate first: this can fail
            have = sums[name].shape[0] if name in sums else 0
            if have < (rows or length):
                more = backend.zeros((rows or max(length - have, have // 4), *rest), dtype)  # type: ignore[arg-type]
                sums[name] = backend.xp.concat([sums[name], more]) if have else more
        # So can a scatter on a GPU, which is not in place. Boxes come last, since they are.
        for name, place, values in sorted(updates, key=lambda u: isinstance(u.rows, int | tuple)):
            sums[name] = added(backend, sums[name], place, values)
        self._sums, self.length = sums, length

    def _check_size(self, backend: Backend, dtype: DType, length: int) -> None:
        if not self._sums or length > self.length:
            shapes = [[length if n is None else n for n in s] for s in self._layout().values()]
            nbytes = int(sum(np.prod(shape, dtype=float) for shape in shapes)) * dtype.itemsize
            check_fits(backend, nbytes, "the sketch", "choose smaller sizes")

    def sums(self) -> Arrays:
        """Return the arrays of the state, without their spare rows."""
        layout = self._layout()
        return {
            name: array[: self.length, ...] if layout[name][0] is None else array
            for name, array in self._sums.items()
        }

    def is_empty(self) -> bool:
        return not self._sums

    def _held(self) -> list[Array]:
        return list(self.sums().values())

    def _merge(self, other: Self, backend: Backend, dtype: DType) -> None:
        for start, stop in self.appended:
            for other_start, other_stop in other.appended:
                first, last = max(start, other_start), min(stop, other_stop) - 1
                if first <= last:
                    raise ValueError(
                        f"cannot merge: both sketches appended positions {first} to {last} of "
                        f"axis {self.spec.axis}; place each part with add(block, at=...)"
                    )
        updates = [Update(name, 0, values) for name, values in other.sums().items()]
        self._apply(backend, dtype, updates, other.length)
        self.appended = _united(self.appended + other.appended)

    def _pack_state(self) -> tuple[Fields, Arrays]:
        return {"appended": self.appended}, self.sums()

    def _unpack_state(self, fields: Fields, arrays: Arrays, dtype: DType) -> None:
        runs = [checks.per_mode("appended", run, 2, minimum=0) for run in fields["appended"]]
        self.appended = [(start, stop) for start, stop in runs]
        for name, layout in self._layout().items():
            shape = [self.length if n is None else n for n in layout]
            stored = expect(self.backend, arrays, name, shape, dtype)
            self._sums[name] = self.backend.xp.asarray(stored, copy=True)  # added to in place

    def maps_on(self, backend: Backend, dtype: DType) -> Maps:
        """Return the random maps on a device."""
        if (backend, dtype) not in self._maps:
            self._maps = {(backend, dtype): self._make_maps(backend, dtype)}
        return self._maps[backend, dtype]

    @abstractmethod
    def _make_maps(self, backend: Backend, dtype: DType) -> Maps:
        """Return the random maps in the form that the kernels want."""

    @abstractmethod
    def _layout(self) -> dict[str, checks.Shape]:
        """Return the shape of each array of the state. A first length of None grows."""

    @abstractmethod
    def _sketch_block(self, given: Admitted, offsets: tuple[int, ...]) -> Iterable[Update]:
        """Return the sketch of a block. If the block has NaN or infinity, so must the sketch."""

    @abstractmethod
    def _sketch_entries(self, given: Admitted, indices: Array) -> Iterable[Update]:
        """Return the sketch of single entries, whose indices are on the host."""


def _united(runs: list[Run]) -> list[Run]:
    united: list[Run] = []
    for start, stop in sorted(runs):
        if united and start <= united[-1][1]:
            united[-1] = (united[-1][0], max(stop, united[-1][1]))
        else:
            united.append((start, stop))
    return united
