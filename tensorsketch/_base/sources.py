"""Data that is read block by block: arrays, things that slice like arrays, and iterables."""

import math
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Self

import numpy as np

from tensorsketch_backends import Array, backend_of

from . import checks
from .arrays import CPU, DType, as_array, cut_axis, spans


class Source(ABC):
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
    """

    shape: checks.Shape
    dtype: DType
    axis: int = 0
    fortran: bool = False
    repeatable: bool = True

    @abstractmethod
    def blocks(self, axis: int) -> Iterator[Array]:
        """Yield consecutive blocks along an axis."""

    def close(self) -> None:  # noqa: B027 (most sources hold nothing)
        """Release any open file."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()


class SlicedSource(Source):
    """A source of known shape, any run of whose slices can be read."""

    shape: tuple[int, ...]

    @abstractmethod
    def read(self, axis: int, run: slice) -> Array:
        """Return a run of slices."""

    def step(self, axis: int) -> int:
        """Return how many slices to read at once."""
        slice_size = math.prod(self.shape) // max(1, self.shape[axis])
        return max(1, CPU.block_bytes // max(1, slice_size * max(4, self.dtype.itemsize)))

    def blocks(self, axis: int) -> Iterator[Array]:
        for run in spans(self.shape[axis], self.step(axis)):
            yield self.read(axis, run)

    def _prefer_last_axis(self) -> None:
        """Note Fortran order. Within one block, no axis is cheaper than another."""
        if math.prod(self.shape) * self.dtype.itemsize > CPU.block_bytes:
            self.axis, self.fortran = len(self.shape) - 1, True


class ArraySource(SlicedSource):
    """An array of any library, or an object that gives arrays when sliced."""

    def __init__(self, array: Any) -> None:
        backend = backend_of(array)
        self._array = np.asarray(array) if isinstance(array, np.matrix) else array
        self.shape = tuple(int(n) for n in array.shape)
        self.dtype = np.dtype(array.dtype) if backend is None else backend.dtype_of(array)
        if self.dtype.kind not in "biufc":
            raise TypeError(f"the data must hold numbers, but its type is {array.dtype}")
        if isinstance(array, np.ndarray):
            strides = [abs(s) for s, n in zip(array.strides, array.shape, strict=True) if n > 1]
            if len(strides) > 1 and strides[-1] == max(strides) > strides[0]:
                self._prefer_last_axis()

    def read(self, axis: int, run: slice) -> Array:
        block = cut_axis(self._array, axis, run)
        return np.asanyarray(block) if backend_of(block) is None else block


class IterableSource(Source):
    """Blocks that follow one another along an axis. The first is read at once, for its shape."""

    def __init__(self, blocks: Iterable[Any], axis: int) -> None:
        self._blocks = blocks
        self._started: Iterator[Any] | None = iter(blocks)
        self.repeatable = self._started is not blocks
        try:
            self._first = [_block(next(self._started))]
        except StopIteration:
            raise ValueError("the source gave no blocks: it is empty, or was read before") from None
        backend, first = as_array(
            np.ma.getdata(b) if np.ma.isMA(b := self._first[0]) else b, "block"
        )
        if first.ndim < 1:
            raise ValueError("the source's blocks must be arrays, but it gave a single number")
        self.axis, self.dtype = checks.axis(axis, first.ndim), backend.dtype_of(first)
        self.shape = tuple(None if m == self.axis else n for m, n in enumerate(first.shape))

    def blocks(self, axis: int) -> Iterator[Array]:
        started, self._started = self._started, None
        if self._first:
            yield self._first.pop()
        yield from map(_block, self._blocks if started is None else started)


def _block(value: Any) -> Array:
    if backend_of(value) is not None:
        return value
    return as_array(value, "block")[1]


_open_path: list[Callable[..., Source]] = []


def opens_paths(opener: Callable[..., Source]) -> Callable[..., Source]:
    """Name the function that opens files. It lives in `io`, which this layer must not import."""
    _open_path[:] = [opener]
    return opener


def open_source(source: Any, axis: int | None = None, **options: Any) -> Source:
    """Return a path, an array or an iterable of blocks along `axis` as a `Source`."""
    if isinstance(source, Source):
        return source
    if isinstance(source, str | os.PathLike):
        return _open_path[0](source, **options)
    for name, value in options.items():
        if value is not None and value is not False:
            raise ValueError(f"{name}={value!r} applies to files, not to a {type(source).__name__}")
    if hasattr(source, "shape") and hasattr(source, "dtype") and not hasattr(source, "nnz"):
        return ArraySource(source)
    if isinstance(source, Iterable) and not isinstance(source, bytes | dict):
        return IterableSource(source, axis or 0)
    raise TypeError(
        f"the source must be an array, a path or an iterable of blocks, not {type(source).__name__}"
    )
