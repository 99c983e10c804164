"""NumPy-style indexing of a tensor that is only ever rebuilt in part."""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from types import EllipsisType
from typing import TypeAlias

import numpy as np

from tensorsketch._base.arrays import DType, spans, without_gradient
from tensorsketch._base.errors import check_fits
from tensorsketch._base.retries import retried
from tensorsketch._base.stored import Stored
from tensorsketch._data.mask import Mask
from tensorsketch_backends import Array, backend_of
from tensorsketch_backends._gradients import differentiable_outside_graphs

Item: TypeAlias = range | slice | EllipsisType | Array | None  # one place of an index

MOST_AXES = 64  # of a NumPy array


class Indexable(Stored):
    """A tensor that can rebuild a box of its entries, or a list of them."""

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]:
        """The shape of the full tensor."""

    @property
    @abstractmethod
    def dtype(self) -> DType:
        """The type of its entries."""

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return len(self.shape)

    @abstractmethod
    def _box(self, rows: Sequence[Array]) -> Array:
        """Rebuild every combination of the indices, which are given for each axis on the host."""

    @abstractmethod
    def _points(self, columns: Sequence[Array]) -> Array:
        """Rebuild the entries at `zip(*columns)`."""

    @abstractmethod
    def _point_cost(self) -> int:
        """Return how many numbers `_points` holds for each entry."""

    def _gaps(self) -> Mask | None:
        """Return the cells that are missing, if any."""
        return None

    def _with_gaps(
        self,
        rebuild: Callable[[Sequence[Array]], Array],
        missing: Callable[[Mask, Sequence[Array]], Array],
        indices: Sequence[Array],
    ) -> Array:
        values, mask = rebuild(indices), self._gaps()
        if mask is None:
            return values
        xp, gaps = self._backend.xp, self._backend.from_host(missing(mask, indices))
        return xp.where(gaps, xp.full_like(values, math.nan), values)

    def to_dense(self) -> Array:
        """Return the whole tensor as an array, on the same device."""
        return self[...]

    def __array__(self, dtype: DType | None = None, copy: bool | None = None) -> Array:
        if copy is False:
            raise ValueError(f"a {type(self).__name__} cannot be seen as an array without a copy")
        dense = without_gradient(self._backend, self.to_dense(), "the model")
        return np.asarray(self._backend.to_host(dense), dtype=dtype)

    def __cupy_get_ndarray__(self) -> Array:
        """CuPy calls this where NumPy calls `__array__`."""
        if self._backend.library != "cupy":
            raise TypeError(f"the model is on {self.device}: move it with .to('cuda') first")
        return self.to_dense()

    @differentiable_outside_graphs
    @retried
    def __getitem__(self, key: object) -> Array:
        """Return the array that a NumPy index selects. Only that part is rebuilt."""
        items = _spell_out(key, self.shape)
        on_axes = [item for item in items if item is not None and item is not ...]
        lists = [item for item in on_axes if isinstance(item, np.ndarray)]
        try:
            picks = math.prod(np.broadcast_shapes(*(item.shape for item in lists)))
        except ValueError:
            shapes = " and ".join(str(item.shape) for item in lists)
            raise IndexError(f"index arrays of shapes {shapes} cannot be broadcast") from None
        if self.ndim > MOST_AXES and (len(lists) < self.ndim or any(i is None for i in items)):
            refuse_many_axes(self, "a slice", "give an integer or an index array for every axis")
        size = picks * math.prod(len(item) for item in on_axes if isinstance(item, range))
        backend, xp = self._backend, self._backend.xp
        check_fits(backend, size * self.dtype.itemsize, "that part", "select less at a time")
        if self.ndim > MOST_AXES:
            return self._entries(lists)

        # The box is the distinct indices of each axis, and `within` is the key inside the box.
        rows, within = [], []
        for item in items:
            if isinstance(item, range):
                rows.append(np.arange(item.start, item.stop, item.step))
                item = slice(None)
            elif isinstance(item, np.ndarray):
                distinct, inverse = np.unique(item, return_inverse=True)
                rows.append(distinct)
                item = inverse.reshape(item.shape) if item.ndim else 0
            within.append(item)
        box = tuple(len(row) for row in rows)

        def select(array: Array) -> Array:
            return np.asarray(array[tuple(within)])

        with backend.scope():
            if not size:
                return backend.zeros(select(np.broadcast_to(False, box)).shape, self.dtype)
            if not any(item.ndim for item in lists):
                shape = select(np.broadcast_to(False, box)).shape
                values = self._with_gaps(self._box, Mask.box, rows)
            elif math.prod(box) <= min(16 * size, size + (1 << 22)):
                order = select(np.arange(math.prod(box)).reshape(box))
                shape = order.shape
                values = xp.reshape(self._with_gaps(self._box, Mask.box, rows), (-1,))
                values = backend.take(values, order.ravel(), 0)
            else:
                columns = [select(np.broadcast_to(grid, box)) for grid in np.ix_(*rows)]
                return self._entries(columns)
            values = xp.reshape(values, shape)
            return values if shape else values[()]

    def _entries(self, columns: Sequence[Array]) -> Array:
        """Rebuild single entries, from an index array for each axis. The arrays broadcast."""
        backend, shape = self._backend, np.broadcast_shapes(*(c.shape for c in columns))
        flat = [np.broadcast_to(column, shape).ravel() for column in columns]
        runs = spans(math.prod(shape), backend.block_bytes // (16 * self._point_cost()))
        with backend.scope():
            if not runs:
                return backend.zeros(shape, self.dtype)
            parts = ([column[run] for column in flat] for run in runs)
            values = [self._with_gaps(self._points, Mask.points, part) for part in parts]
            entries = backend.xp.reshape(backend.xp.concat(values), shape)
            return entries if shape else entries[()]


def refuse_many_axes(model: Indexable, what: str, remedy: str = "") -> None:
    """Refuse work that needs an array with all of a model's axes, if no array can have so many."""
    if model.ndim > MOST_AXES:
        raise ValueError(
            f"the model has {model.ndim} axes, but {what} needs an array, which has at most "
            f"{MOST_AXES}: {remedy}{', or ' * bool(remedy)}drop some axes with isel first"
        )


def box_of(model: Indexable, rows: Sequence[Array]) -> Array:
    """Rebuild every combination of some indices for each axis, with NaN in the missing cells."""
    refuse_many_axes(model, "a slice")
    backend, shape = model._backend, tuple(map(len, rows))
    check_fits(
        backend, math.prod(shape) * model.dtype.itemsize, "that part", "select less at a time"
    )
    with backend.scope():
        if 0 in shape:
            return backend.zeros(shape, model.dtype)
        return model._with_gaps(model._box, Mask.box, rows)


def _spell_out(key: object, shape: tuple[int, ...]) -> list[Item]:
    """Return a checked key with a range or an index array for each axis, besides None and `...`."""
    given = [_as_index(item) for item in (key if isinstance(key, tuple) else (key,))]
    used = sum(_axes_used(item) for item in given)
    if used > len(shape):
        raise IndexError(f"{used} indices were given, but the tensor has {len(shape)} axes")
    ellipses = sum(item is ... for item in given)
    if ellipses > 1:
        raise IndexError("an index can have only one ellipsis")
    items: list[Item] = []
    axis = 0
    for item in given if ellipses else [*given, ...]:
        if item is ...:
            # An ellipsis of no axes still separates index arrays, so it stays.
            items += [range(n) for n in shape[axis : axis + len(shape) - used]] or [...]
            axis += len(shape) - used
        elif item is None:
            items.append(None)
        elif isinstance(item, slice):
            items.append(range(shape[axis])[item])
        elif item.dtype == bool:
            if item.shape != shape[axis : axis + item.ndim]:
                raise IndexError(
                    f"a mask of shape {item.shape} does not fit axis {axis} of {shape}"
                )
            items += np.nonzero(item)
        else:
            length = shape[axis]
            for bad in item[(item < -length) | (item >= length)][:1]:
                raise IndexError(f"index {bad} is out of range for axis {axis} of length {length}")
            items.append(np.asarray(item.astype(np.int64) % length))
        axis += _axes_used(item)
    return items


def _as_index(item: object) -> slice | EllipsisType | Array | None:
    if item is None or item is ... or isinstance(item, slice):
        return item
    backend = backend_of(item)
    array = np.asarray(item if backend is None else backend.to_host(item))
    if not array.size and backend is None:
        return array.astype(np.int64)
    if array.dtype.kind in "iu" or (array.dtype == bool and array.ndim):
        return array
    raise IndexError(
        f"indices must be integers, slices, None, ..., or arrays of these, not {item!r}"
    )


def _axes_used(item: object) -> int:
    if item is None or item is ...:
        return 0
    return item.ndim if isinstance(item, np.ndarray) and item.dtype == bool else 1
