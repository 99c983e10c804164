"""Sketches as users see them. Each is a face on an accumulator, and holds a lock."""

import contextlib
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Generic, Self, TypeAlias, TypeVar

from tensorsketch._base.arrays import DType
from tensorsketch._base.errors import format_bytes
from tensorsketch._base.stored import Arrays, Fields, Stored
from tensorsketch._data.objects import dask_array
from tensorsketch._model.indexing import Indexable
from tensorsketch_backends import Array, Backend

from .accumulator import StateT, brief, unpacked_settings
from .feeding import add_chunks, append_chunks
from .linear import LinearAccumulator


class Sketch(Stored, Generic[StateT]):
    """What every sketch has. Calls from several threads take turns."""

    recover: Callable[..., Indexable]  # each takes arguments of its own

    def __init__(self, state: StateT) -> None:
        self._state, self._lock = state, threading.RLock()

    @property
    def _backend(self) -> Backend:  # type: ignore[override]
        return self._state.backend

    @property
    def shape(self) -> tuple[int, ...]:
        """The tensor's shape so far."""
        return self._state.shape

    @property
    def dtype(self) -> DType | None:
        """The type that is computed in, or None before the first block."""
        return self._state.dtype

    @property
    def nbytes(self) -> int:
        """The size of the accumulated state, in bytes."""
        return self._state.nbytes

    def __repr__(self) -> str:
        own = {k: v for k, v in self._state.settings().items() if k != "shape" and v is not None}
        dtype = "" if self.dtype is None else f" {self.dtype.name}"
        return (
            f"<{type(self).__name__} of {self.shape}{dtype} on {self.device}, "
            f"{', '.join(f'{k}={brief(v)}' for k, v in own.items())}, {format_bytes(self.nbytes)}>"
        )

    def append(self, block: Array) -> Self:
        """Add any number of slices along the growing axis.

        They follow the last slice seen, or, if the shape has no None, the last one appended
        along axis 0.

        Parameters
        ----------
        block : array
            Of the sketch's shape, with any length along the growing axis. It may be a Dask
            array. It is not kept or written to. NaN, infinity and masked cells are refused,
            and change nothing.

        Returns
        -------
        self
            This sketch, changed in place.
        """
        with self._lock:
            if (lazy := dask_array(block)) is None:
                self._state.append(block)
            else:
                append_chunks(self._state, lazy)
        return self

    def merge(self, other: Self) -> Self:
        """Take in another sketch that was made with the same arguments.

        Linear sketches are summed. For the others, the other's slices follow this one's.
        `other` is not changed, and may be on another device.

        Returns
        -------
        self
            This sketch, changed in place.
        """
        if type(other) is not type(self):
            raise TypeError(f"cannot merge a {type(other).__name__} into a {type(self).__name__}")
        first, second = sorted((self._lock, other._lock), key=id)  # or two merges could deadlock
        with first, second:
            self._state.merge(state_of(other))
        return self

    @contextlib.contextmanager
    def _reading(self) -> Iterator[StateT]:
        """Yield the state, which must have data, in its back end's scope."""
        with self._lock:
            self._state.require_data()
            with self._backend.scope():
                yield self._state

    def _pack(self) -> tuple[Fields, Arrays]:
        with self._lock:
            return self._state.pack()

    @classmethod
    def _unpack(cls, fields: Fields, arrays: Arrays, backend: Backend) -> Self:
        arguments: Fields = unpacked_settings(fields, arrays) | {"device": backend}
        sketch = cls(**arguments)
        state_of(sketch).restore(fields, arrays)
        return sketch

    def to(self, device: str | Backend) -> Self:
        """Return a copy on another device, such as "cpu", "cuda:1" or "torch:cpu"."""
        with self._lock:
            moved = super().to(device)
        state_of(moved).placed = True
        return moved


AnySketch: TypeAlias = Sketch[Any]  # whatever its accumulator
LinearT = TypeVar("LinearT", bound=LinearAccumulator[Any, Any])


def state_of(sketch: Sketch[StateT]) -> StateT:
    """Return the accumulator behind a sketch."""
    return sketch._state


class LinearSketch(Sketch[LinearT]):
    """A sketch that is linear in the data, and so takes updates in any order."""

    def add(self, block: Array, at: Sequence[int] | None = None) -> Self:
        """Add a block at an offset.

        Parameters
        ----------
        block : array
            With as many axes as the sketch. Negative values take data out again. It may be a
            Dask array, or a sparse one which is never made dense.
        at : tuple of int, optional
            The index of the block's first element; by default the origin.

        Returns
        -------
        self
            This sketch, changed in place.
        """
        with self._lock:
            if (lazy := dask_array(block)) is None:
                self._state.add(block, at)
            else:
                add_chunks(self._state, lazy, self._state.check_box(lazy, at))
        return self

    def add_entries(self, indices: Array, values: Array) -> Self:
        """Add single entries, without making anything dense.

        Parameters
        ----------
        indices : integer array, (count, order)
            Counted from 0. Repeated indices add up.
        values : array, (count,)

        Returns
        -------
        self
            This sketch, changed in place.
        """
        with self._lock:
            self._state.add_entries(indices, values)
        return self
