"""Take what a user passes as a source: arrays, things that slice like them, and iterables."""

import os
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from tensorsketch._base import checks
from tensorsketch._base.arrays import CPU, BadValue, as_array, cut_axis, spans, working_dtype
from tensorsketch_backends import Array, backend_of

from .field import EntryField, Field, SlicedField, StreamField
from .labels import Labels

HOOKS: dict[str, Callable[..., Any]] = {}
"""What higher layers lend to this one, which must not import them: "open_path" and "fill"."""


def is_from(value: Any, library: str) -> bool:
    """Say whether a value's class is a library's, without importing that."""
    return any(kind.__module__.partition(".")[0] == library for kind in type(value).__mro__)


def dask_array(value: Any) -> Any:
    """Return a Dask array, or the one behind an xarray object, or else None."""
    if is_from(value, "xarray") and hasattr(value, "dtype") and value.chunks is not None:
        value = value.data
    return value if is_from(value, "dask") and hasattr(value, "to_delayed") else None


def choose(found: dict[str, tuple[int, ...]], variable: str | None, name: str) -> str:
    """Return the array that `variable` names among {name: shape}, or else the only tensor."""
    if variable is not None and not isinstance(variable, str):
        raise TypeError(f"variable must be a name, not {variable!r}")
    for spelling in (variable, variable and variable.strip("/")):
        if spelling in found:
            return spelling
    tensors = [key for key, shape in found.items() if sum(n > 1 for n in shape) > 1]
    tensors = tensors or [key for key, shape in found.items() if len(shape) > 1]
    if variable is None and len(tensors) == 1:
        return tensors[0]
    if not tensors:
        hint = "; if it is SciPy's, pass what load_npz gives" * ({"data", "shape"} <= set(found))
        raise ValueError(f"{name} has no array of numbers with two or more axes{hint}")
    listed = [f"{key} ({' x '.join(map(str, found[key]))})" for key in tensors[:30]]
    problem = "holds several arrays" if variable is None else f"has no array {variable!r}"
    more = f", and {len(tensors) - 30} more" * (len(tensors) > 30)
    raise ValueError(f"{name} {problem}; choose a variable from: {', '.join(listed)}{more}")


class ArrayField(SlicedField):
    """An array of any library, or an object that gives arrays when sliced.

    Cells that equal one of `fills`, or a file's `_FillValue` or `missing_value`, become NaN.
    """

    def __init__(self, array: Any, fills: Iterable[Any] = ()) -> None:
        super().__init__()
        chunks, self._fills = getattr(array, "chunks", None), list(fills)
        if is_from(array, "xarray"):
            self.labels, chunks = Labels.of(array), array.encoding.get("chunksizes")
            chunks = chunks or array.encoding.get("chunks")
            chunks = chunks if chunks and len(chunks) == array.ndim else None
            array = array.variable
        attributes = getattr(array, "attrs", {})
        for key in ("_FillValue", "missing_value"):
            if key in attributes and np.asarray(attributes[key]).dtype.kind in "iuf":
                self._fills += np.ravel(attributes[key]).tolist()
        backend = backend_of(array)
        self._array = np.asarray(array) if isinstance(array, np.matrix) else array
        self.shape = tuple(int(n) for n in array.shape)
        self.dtype = np.dtype(array.dtype) if backend is None else backend.dtype_of(array)
        self.ahead = backend is None
        if self.dtype.kind not in "biufc":
            raise TypeError(f"the data must hold numbers, but its type is {array.dtype}")
        if isinstance(array, np.ndarray):
            strides = [abs(s) for s, n in zip(array.strides, array.shape, strict=True) if n > 1]
            if len(strides) > 1 and strides[-1] == max(strides) > strides[0]:
                self._prefer_last_axis()
        self._follow_chunks(chunks)

    def read(self, axis: int, run: slice) -> Array:
        block = cut_axis(self._array, axis, run)
        block = block.data if is_from(block, "xarray") else block
        if backend_of(block) is None:
            block = np.asanyarray(block.compute() if is_from(block, "dask") else block)
        if self._fills and isinstance(block, np.ndarray):
            fills = np.array(self._fills, block.dtype if block.dtype.kind == "f" else None)
            hidden = np.isin(block, fills)
            return np.ma.masked_array(block, hidden) if hidden.any() else block
        return block


class SparseField(EntryField):
    """A sparse array of SciPy or of pydata's `sparse`."""

    def __init__(self, array: Any) -> None:
        super().__init__()
        self._array = array.tocoo() if hasattr(array, "tocoo") else array.asformat("coo")
        if array.dtype == bool and is_from(array, "scipy"):  # there, True and True make True
            self._array = self._array.copy()
            self._array.sum_duplicates()
        if getattr(self._array, "fill_value", 0) != 0:
            raise ValueError(f"a sparse array's fill_value must be 0, not {array.fill_value}")
        self.shape = tuple(int(n) for n in array.shape)
        self.dtype, self.count = working_dtype(array.dtype), len(self._array.data)

    def entries(self) -> Iterator[tuple[Array, Array]]:
        for run in spans(self.count, CPU.block_bytes // 32):
            indices = np.stack([row[run] for row in self._array.coords], axis=1).astype(np.int64)
            values = self._array.data[run].astype(self.dtype)
            for bad in np.flatnonzero(~np.isfinite(values))[:1]:
                raise BadValue("the sparse array", values[bad], tuple(indices[bad].tolist()))
            yield indices, values
        yield np.subtract([self.shape], 1), np.zeros(1, self.dtype)  # so that every axis is reached


class IterableField(StreamField):
    """Blocks that follow one another along an axis. The first is read at once, for its shape."""

    def __init__(self, blocks: Iterable[Any], axis: int) -> None:
        super().__init__()
        self._given = blocks
        self._started: Iterator[Any] | None = iter(blocks)
        self.repeatable = self._started is not blocks
        try:
            self._first = [_block(next(self._started))]
        except StopIteration:
            raise ValueError("the source gave no blocks: it is empty, or was read before") from None
        first = self._first[0]
        backend, first = as_array(np.ma.getdata(first) if np.ma.isMA(first) else first, "block")
        if first.ndim < 1:
            raise ValueError("the source's blocks must be arrays, but it gave a single number")
        self.axis, self.dtype = checks.axis(axis, first.ndim), backend.dtype_of(first)
        self.shape = tuple(None if m == self.axis else n for m, n in enumerate(first.shape))

    def _stream(self) -> Iterator[Array]:
        started, self._started = self._started, None
        if self._first:
            yield self._first.pop()
        for count, block in enumerate(map(_block, self._given if started is None else started)):
            found = tuple(block.shape)
            if len(found) != len(self.shape) or any(
                n not in (None, m) for n, m in zip(self.shape, found, strict=True)
            ):
                raise ValueError(
                    f"block {count + (started is not None)} has shape {found}, but the first "
                    f"had {self.shape}: only axis {self.axis} may differ"
                )
            yield block


def _block(value: Any) -> Array:
    return as_array(value, "block")[1] if backend_of(value) is None else value


def open_field(source: Any, axis: Any = None, **options: Any) -> Field:
    """Return a path, an array or an iterable of blocks along `axis` as a `Field`."""
    if isinstance(source, Field):
        return source
    if isinstance(source, str | os.PathLike):
        return HOOKS["open_path"](source, **options)
    if is_from(source, "xarray") and hasattr(source, "data_vars"):
        shapes = {
            str(key): a.shape for key, a in source.data_vars.items() if a.dtype.kind in "biufc"
        }
        source = source[choose(shapes, options.pop("variable", None), "the dataset")]
    if is_from(source, "pyttb") and hasattr(source, "data"):
        source = source.data
    for name, value in options.items():
        if value is not None and value is not False:
            raise ValueError(f"{name}={value!r} applies to files, not to a {type(source).__name__}")
    if is_from(source, "xarray"):
        if hasattr(getattr(source, "variable", source)._data, "nnz"):
            sparse = SparseField(source.data)
            sparse.labels = Labels.of(source)
            return sparse
    elif hasattr(source, "nnz"):
        return SparseField(source)
    if hasattr(source, "shape") and hasattr(source, "dtype"):
        return ArrayField(source)
    if isinstance(source, Iterable) and not isinstance(source, bytes | dict):
        return IterableField(source, axis or 0)
    raise TypeError(
        f"the source must be an array, a path or an iterable of blocks, not {type(source).__name__}"
    )
