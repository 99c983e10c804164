"""Sketches whose slices arrive once each, in order."""

import math
from abc import abstractmethod
from typing import Any, Generic, Self, TypeVar

from tensorsketch_backends import Array, Backend, Device

from .arrays import DType, all_finite, cut_axis, refuse_values, spans, to_front
from .errors import NotFinite
from .sketch import Admitted, Sketch, SpecT
from .stored import Arrays, Fields, expect

State = TypeVar("State")


class OrderedSketch(Sketch[SpecT], Generic[SpecT, State]):
    """A sketch whose state is immutable, so that a refused update or a read changes nothing.

    An update has a fixed cost, so slices that arrive a few at a time wait for a batch.
    Inside, the growing axis comes first.
    """

    def __init__(self, spec: SpecT, dtype: Any, device: Device) -> None:
        super().__init__(spec, dtype, device)
        self._slice_shape = tuple(n or 0 for m, n in enumerate(spec.shape) if m != spec.axis)
        self._state: State | None = None
        self._waiting: list[Array] = []
        self._waiting_count = 0

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of what has been appended so far."""
        axis = self._spec.axis
        return (*self._slice_shape[:axis], self._length, *self._slice_shape[axis:])

    def append(self, block: Array) -> Self:
        """Add any number of slices along the growing axis, and return the sketch.

        Parameters
        ----------
        block : array
            Of the sketch's shape, with any length along the growing axis. It is not kept
            or written to. NaN, infinity and masked cells are refused, and change nothing.
        """
        given = self._admit(block)
        count = self._check_slices(given.array, self._length)
        if not count:
            return self
        backend, state, waiting = given.backend, self._state, self._waiting
        slice_bytes = math.prod(self._slice_shape) * given.dtype.itemsize
        most = max(1, min(backend.block_bytes // slice_bytes, self._most_slices()))
        batch = min(self._batch_slices(), max(1, most // 2))
        try:
            with backend.scope():
                if count < batch:
                    part = backend.xp.asarray(self._load(given, slice(0, count)), copy=True)
                    if not all_finite(backend, [part]):
                        raise NotFinite
                    waiting, held = [*waiting, part], self._waiting_count + count
                    if held >= batch:
                        state, waiting, held = self._flush(backend, state, waiting), [], 0
                else:
                    state, waiting, held = self._flush(backend, state, waiting), [], 0
                    for run in spans(count, most):
                        state = self._absorb(backend, state, self._load(given, run))
        except NotFinite:
            refuse_values(given.array, "block", given.dtype)
        self._state, self._waiting, self._waiting_count = state, waiting, held
        self._length += count
        self._settle(backend, given.dtype)
        return self

    def _load(self, given: Admitted, run: slice) -> Array:
        return given.load(to_front(cut_axis(given.array, self._spec.axis, run), self._spec.axis))

    def _flush(self, backend: Backend, state: State | None, waiting: list[Array]) -> State | None:
        return self._absorb(backend, state, backend.xp.concat(waiting)) if waiting else state

    def _current(self) -> State:
        """Return the state with the waiting slices in it. Call this in the back end's scope."""
        self._require_data()
        state = self._flush(self._backend, self._state, self._waiting)
        assert state is not None
        return state

    def _is_empty(self) -> bool:
        return not self._length

    def _held(self) -> list[Array]:
        return self._waiting + ([] if self._state is None else self._arrays_of(self._state))

    def _merge(self, other: Self, backend: Backend, dtype: DType) -> None:
        self._check_room("the other sketch", self._spec.axis, self._length, other._length)
        state = other._current()
        if self._length:
            state = self._join(backend, self._current(), state)
        self._state, self._waiting, self._waiting_count = state, [], 0
        self._length += other._length

    def _pack_state(self) -> tuple[Fields, Arrays]:
        fields, arrays = (None, {}) if self._state is None else self._write(self._state)
        if self._waiting:
            arrays["waiting"] = self._backend.xp.concat(self._waiting)
        return {"absorbed": fields}, arrays

    def _unpack_state(self, fields: Fields, arrays: Arrays, dtype: DType) -> None:
        if "waiting" in arrays:
            shape = (None, *self._slice_shape)
            self._waiting = [expect(self._backend, arrays, "waiting", shape, dtype)]
            self._waiting_count = self._waiting[0].shape[0]
        absorbed = self._length - self._waiting_count
        if absorbed:
            self._state = self._read(fields["absorbed"], arrays, dtype, absorbed)

    def _batch_slices(self) -> int:
        """Return how many slices are worth an update."""
        return 32

    def _most_slices(self) -> int:
        """Return the most slices in one update, besides the limit in bytes."""
        return 1 << 14

    @abstractmethod
    def _absorb(self, backend: Backend, state: State | None, block: Array) -> State:
        """Return the state after one working block, or raise `NotFinite`."""

    @abstractmethod
    def _join(self, backend: Backend, first: State, second: State) -> State:
        """Return the state of one stream followed by another."""

    @abstractmethod
    def _arrays_of(self, state: State) -> list[Array]:
        """Return a state's arrays."""

    @abstractmethod
    def _write(self, state: State) -> tuple[Fields, Arrays]:
        """Pack a state."""

    @abstractmethod
    def _read(self, fields: Fields, arrays: Arrays, dtype: DType, length: int) -> State:
        """Check and rebuild the state of `length` slices."""
