"""The estimate of a tensor that its count sketches give."""

import math
from collections.abc import Sequence
from typing import Self

import numpy as np

from tensorsketch._base import checks
from tensorsketch._base.arrays import DType, as_array, count_bytes, tiles, working_dtype
from tensorsketch._base.errors import format_bytes
from tensorsketch._base.stored import Arrays, Fields, expect
from tensorsketch._model.indexing import Indexable
from tensorsketch_backends import Array, Backend

from ._hashing import Index, Scheme
from ._kernels import flat_places, median


class CountEstimate(Indexable, kind="CountEstimate"):
    """A tensor as its count sketches tell it, from `CountSketch.recover` or `ts.count`.

    Index it as you would a NumPy array: only the entries asked for are estimated. Each is
    the median over the repeats of its cell times its sign.

    Attributes
    ----------
    tables : array, (repeats, *sizes)
    """

    def __init__(self, backend: Backend, tables: Array, scheme: Scheme) -> None:
        self._backend, self.tables, self._scheme = backend, tables, scheme

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the full tensor."""
        return self._scheme.shape

    @property
    def dtype(self) -> DType:
        """The type of the entries."""
        return self._backend.dtype_of(self.tables)

    @property
    def repeats(self) -> int:
        """The number of independent sketches."""
        return self.tables.shape[0]

    @property
    def nbytes(self) -> int:
        """The size of the tables."""
        return count_bytes(self._backend, [self.tables])

    def __repr__(self) -> str:
        return (
            f"<CountEstimate of {self.shape} {self.dtype.name} on {self.device}, "
            f"tables {tuple(self.tables.shape)}, {format_bytes(self.nbytes)}>"
        )

    def locate(self, indices: Array) -> tuple[Array, Array]:
        """Return the cells and the signs that entries have in the tables.

        `indices` is (count, order).

        Returns
        -------
        cells, signs : numpy.ndarray
            (repeats, count, table's order) and (repeats, count).
        """
        backend, array = as_array(indices, "indices")
        where = backend.to_host(array)
        if where.dtype.kind not in "iu" or where.shape[1:] != (self.ndim,):
            raise ValueError(f"indices must be integers of shape (count, {self.ndim})")
        if ((where < 0) | (where >= self.shape)).any():
            raise ValueError(f"indices has an entry outside the shape {self.shape}")
        if self._scheme.terms > 1:
            raise ValueError("each entry of this estimate is a sum over many cells")
        found = [self._scheme.locate(where.T.astype(np.int64), r) for r in range(self.repeats)]
        cells = np.array([np.concatenate(buckets, axis=1) for buckets, _ in found])
        return cells, np.array([np.broadcast_to(s, (len(where), 1))[:, 0] for _, s in found])

    def _points(self, columns: Sequence[Array]) -> Array:
        backend, xp, scheme = self._backend, self._backend.xp, self._scheme
        places, signs = [], []
        for repeat in range(self.repeats):
            buckets, sign = scheme.locate(columns, repeat)
            place = flat_places([repeat, *buckets], self.tables.shape)
            places.append(place.ravel())
            signs.append(np.broadcast_to(sign, place.shape).ravel())
        cells = backend.take(xp.reshape(self.tables, (-1,)), np.concatenate(places), 0)
        cells = cells * backend.from_host(np.concatenate(signs), self.dtype)
        return median(backend, xp.sum(xp.reshape(cells, (self.repeats, -1, scheme.terms)), axis=2))

    def _box(self, rows: Sequence[Array]) -> Array:
        most = max(1, self._backend.block_bytes // (16 * self._point_cost()))
        parts = [
            self._points(np.ix_(*(row[run] for row, run in zip(rows, tile, strict=True))))
            for tile in tiles([len(row) for row in rows], most)
        ]
        return self._backend.xp.concat(parts)

    def _point_cost(self) -> int:
        return 2 * self.repeats * self._scheme.terms

    def _pack(self) -> tuple[Fields, Arrays]:
        fields = {"indices": [tuple(index) for index in self._scheme.indices]}
        return fields, {"tables": self.tables}

    @classmethod
    def _unpack(cls, fields: Fields, arrays: Arrays, backend: Backend) -> Self:
        shape = tuple(arrays["tables"].shape)
        dtype = working_dtype(backend.dtype_of(arrays["tables"]), backend)
        indices = tuple(Index(*index) for index in fields["indices"])
        for index in indices:
            checks.integer("length", index.length)
            checks.axis(index.axis, len(indices))
            checks.axis(checks.integer("table axis", index.table_axis, 0), len(shape) - 1)
        if not math.prod(shape):
            raise ValueError("the tables are empty")
        tables = expect(backend, arrays, "tables", shape, dtype)
        return cls(backend, tables, Scheme(indices, shape[1:]))


def scheme_of(estimate: CountEstimate) -> Scheme:
    """Return where an estimate's entries lie in its tables."""
    return estimate._scheme
