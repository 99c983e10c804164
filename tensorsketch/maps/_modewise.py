"""Maps that act on one mode each, kept side by side on a device."""

import math
from collections.abc import Mapping, Sequence
from typing import Protocol

import numpy as np

from tensorsketch._base.arrays import DType, spans
from tensorsketch._linalg.multilinear import mode_product, row_products
from tensorsketch_backends import Array, Backend

from ._maps import RandomMap, count_entries

_KEPT_NUMBERS = 1 << 21  # a mode's maps are kept whole up to this size, and remade past it


class Map(Protocol):
    """A real matrix, any rows of which can be had."""

    @property
    def size(self) -> int:
        """The number of columns."""

    def rows(self, positions: Array) -> Array:
        """Return the rows at the positions, on the host."""


class ModeMaps:
    """Named maps of one mode as one matrix, so that one product applies them all.

    A map of None is the identity.
    """

    def __init__(
        self,
        backend: Backend,
        dtype: DType,
        length: int | None,
        maps: Mapping[str, Map | None],
    ) -> None:
        self._backend, self._dtype, self._length = backend, dtype, length
        self._maps = {name: m for name, m in maps.items() if m is not None}
        edges = np.cumsum([0, *(m.size for m in self._maps.values())]).tolist()
        self.columns = {name: slice(*edges[i : i + 2]) for i, name in enumerate(self._maps)}
        # These are applied faster as sums in buckets than as matrices.
        self.summed = {
            name: m
            for name, m in self._maps.items()
            if isinstance(m, RandomMap) and m.kind == "count" and m.size > backend.widest_one_hot
        }
        self._whole: Array | None = None
        if length is not None and length * edges[-1] <= _KEPT_NUMBERS:
            self._whole = self._make(np.arange(length))

    def _make(self, positions: Array) -> Array:
        parts = [m.rows(positions) for m in self._maps.values()] or [np.empty((len(positions), 0))]
        return self._backend.from_host(np.hstack(parts), self._dtype)

    def stacked(self, where: slice | Array) -> Array:
        """Return the rows of all maps, for a run or for positions on the host."""
        if self._whole is None:
            return self._make(_positions(where))
        if isinstance(where, slice):
            return self._whole[where, :]
        return self._backend.take(self._whole, where, 0)

    def pick(self, name: str, where: slice | Array, stacked: Array) -> Array:
        """Return one map's part of `stacked(where)`."""
        if name in self.columns:
            return stacked[:, self.columns[name]]
        identity = _positions(where)[:, None] == np.arange(self._length or 0)
        return self._backend.from_host(identity, self._dtype)

    def applying(self, name: str, where: slice, stacked: Array) -> Array | None:
        """Return the matrix that applies one map to a run, or None if it would change nothing."""
        if name not in self.columns and where.stop - where.start == self._length:
            return None
        return self.pick(name, where, stacked).T

    def applied(self, name: str, where: slice, stacked: Array, tensor: Array, mode: int) -> Array:
        """Return a new tensor, with one map applied to a mode that holds a run of positions."""
        backend = self._backend
        if name in self.summed:
            return _bucket_product(backend, tensor, self.summed[name], where, mode)
        matrix = self.applying(name, where, stacked)
        if matrix is None:
            return backend.xp.asarray(tensor, copy=True)
        return mode_product(backend, tensor, matrix, mode)

    def times(self, basis: Array) -> dict[str, Array]:
        """Return each map, transposed, times a matrix with a row for each position."""
        runs = spans(basis.shape[0], 1 << 14)
        parts = (self._backend.matmul(self.stacked(run).T, basis[run, :]) for run in runs)
        total = sum(parts, next(parts))
        return {name: total[columns, :] for name, columns in self.columns.items()}


def _positions(where: slice | Array) -> Array:
    return np.arange(where.start, where.stop) if isinstance(where, slice) else where


def _bucket_product(
    backend: Backend, tensor: Array, spec: RandomMap, where: slice, mode: int
) -> Array:
    """Apply a count map to one mode, at one addition for each element."""
    xp, shape = backend.xp, tuple(tensor.shape)
    before, after = math.prod(shape[:mode]), math.prod(shape[mode + 1 :])
    if after < min(before, 4):  # such short rows would cost more than a copy
        turned = backend.load(xp.moveaxis(tensor, mode, 0), backend.dtype_of(tensor))
        return xp.moveaxis(_bucket_product(backend, turned, spec, where, 0), 0, mode)
    buckets, values = count_entries(spec, _positions(where))
    buckets = (spec.size * np.arange(before)[:, None] + buckets.astype(np.int64)).ravel()
    rows = xp.reshape(tensor, (-1, after))
    sums = backend.bucket_sums(rows, buckets, np.tile(values, before), before * spec.size)
    return xp.reshape(sums, (*shape[:mode], spec.size, *shape[mode + 1 :]))


def sketch_entries(backend: Backend, values: Array, rows: Sequence[Array]) -> Array:
    """Return the sum over entries of each value times the outer product of its maps' rows."""
    half = max(1, len(rows) // 2)
    left = row_products(backend, [rows[0] * values[:, None], *rows[1:half]])
    product = backend.matmul(left.T, row_products(backend, rows[half:]))
    return backend.xp.reshape(product, tuple(part.shape[1] for part in rows))
