"""A t-SVD with a rank for each transformed slice."""

import math
from collections.abc import Sequence
from typing import Self

import numpy as np

from tensorsketch._base import checks
from tensorsketch._base.arrays import DType, as_array, working_dtype
from tensorsketch._base.stored import Arrays, Fields, expect
from tensorsketch._linalg.rounding import noise_floor
from tensorsketch._linalg.scaling import restore
from tensorsketch._model.model import Model
from tensorsketch._model.structure import Smaller, Structure
from tensorsketch_backends import Array

from ._factored import Factored, Pooled
from ._matrices import check_transform, read_matrices
from ._model import TSVD, checked_axes, tsvd_of
from ._transform import Slices, Transform

_GROUP_RATIO = 3  # slices are multiplied in batches whose ranks differ by at most this factor


class RaggedTSVD(TSVD, kind="RaggedTSVD"):
    """A `TSVD` that stores only the triplets that each transformed slice keeps.

    `rank` is the largest of `slice_ranks`. `U`, `singular_tubes` and `V` are made when they are
    asked for, with zeros in the place of the triplets that a slice lacks. This is the t-SVDM-II of
    Kilmer, Horesh, Avron and Newman.

    The triplets' vectors are the columns of two matrices, in the order of the slices. For real
    data under the DFT, the real slices come first, then the real parts of one slice of each
    conjugate pair, and then its imaginary parts.
    """

    _scale_part = "values"

    def __init__(
        self, domain: Transform, ranks: list[Array], parts: Arrays, axes: Sequence[int] | None
    ) -> None:
        Model.__init__(self, 0.0, "exact", None)
        self._backend, self._transform = domain.backend, domain
        self._ranks, self.axes = ranks, checked_axes(axes, 2 + len(domain.tubes))
        self._left, self._values, self._right = parts["left"], parts["values"], parts["right"]

    @property
    def rank(self) -> int:
        """The largest rank of any transformed slice."""
        return int(np.concatenate(self._ranks).max())

    @property
    def slice_ranks(self) -> Array:
        """The rank of each transformed slice, as a NumPy array of the tubes' shape."""
        return self._transform.for_each_slice(self._ranks)

    @property
    def nbytes(self) -> int:
        """The size of the model's arrays, and of its mask of missing cells."""
        return super().nbytes + 4 * sum(map(len, self._ranks))

    @property
    def U(self) -> Array:
        """The left factor (rows, rank, *tubes)."""
        with self._backend.scope():
            return self._transform.inverse(self._stacks(self._columns(self._left)))

    @property
    def V(self) -> Array:
        """The right factor (columns, rank, *tubes)."""
        with self._backend.scope():
            return self._transform.inverse(self._stacks(self._columns(self._right)))

    @property
    def singular_tubes(self) -> Array:
        """The diagonal of `S`, (rank, *tubes)."""
        with self._backend.scope():
            return self._transform.inverse(self._stacks(self._value_rows()))[0, ...]

    # From columns to stacks

    def _columns(self, matrix: Array) -> list[Array]:
        """Return the columns of each of the transform's stacks."""
        own, *paired = (int(ranks.sum()) for ranks in self._ranks)
        if not paired:
            return [matrix]
        middle = own + paired[0]
        pairs = self._backend.complex(matrix[:, own:middle], matrix[:, middle:])
        return [matrix[:, :own], pairs]

    def _value_rows(self) -> list[Array]:
        own, row = int(self._ranks[0].sum()), self._values[None, :]
        parts, types = [row[:, :own], row[:, own:]], self._transform.stack_types()
        return [
            self._backend.cast(part, kind) for part, (_, kind) in zip(parts, types, strict=False)
        ]

    def _weighted(self, left: Array) -> list[Array]:
        return [u * s for u, s in zip(self._columns(left), self._value_rows(), strict=True)]

    def _padded(self, columns: Array, ranks: Array, slices: Array, width: int) -> Array:
        """Return some slices' columns as a stack, with zeros up to a width."""
        backend, xp, steps = self._backend, self._backend.xp, np.arange(width)
        starts = np.cumsum(ranks) - ranks
        places = np.where(steps < ranks[slices, None], starts[slices, None] + steps, ranks.sum())
        zeros = backend.zeros((columns.shape[0], 1), backend.dtype_of(columns))
        taken = backend.take(xp.concat([columns, zeros], axis=1).T, places.ravel(), 0)
        return xp.matrix_transpose(xp.reshape(taken, (*places.shape, -1)))

    def _stacks(self, columns: list[Array]) -> Slices:
        pairs = zip(columns, self._ranks, strict=True)
        return [self._padded(own, ranks, np.arange(len(ranks)), self.rank) for own, ranks in pairs]

    def _slices(self) -> tuple[Slices, Slices]:
        return self._stacks(self._weighted(self._left)), self._stacks(self._columns(self._right))

    def _sides(self, rows: Array, columns: Array) -> tuple[Slices, Slices]:
        """Return a stack for each group of slices of like rank, to multiply few zeros."""

        def grouped(side: list[Array]) -> Slices:
            return [
                self._padded(own, ranks, slices, max(1, int(ranks[slices].max())))
                for own, ranks in zip(side, self._ranks, strict=True)
                for slices in _groups(ranks)
            ]

        left = self._weighted(self._backend.take(self._left, rows, 0))
        return grouped(left), grouped(self._columns(self._backend.take(self._right, columns, 0)))

    def _gathered(self, products: Slices) -> Slices:
        backend, results, stacks = self._backend, iter(products), []
        for groups in map(_groups, self._ranks):
            joined = backend.xp.concat([next(results) for _ in groups])
            stacks.append(backend.take(joined, np.argsort(np.concatenate(groups)), 0))
        return stacks

    # Its structure

    def _held_sides(self) -> tuple[Array, Array]:
        return self._left, self._right

    def _with_sides(self, left: Array, right: Array) -> Self:
        return self._but(_left=left, _right=right)

    def _kept(self, factored: Factored, cap: int | None, loss: float) -> Smaller:
        pooled = Pooled(factored, cap)
        noise = noise_floor(self.dtype, pooled.tails[0])  # what the padding's zeros became
        count = pooled.rank_for(max(loss, pooled.tails[-1] + noise), None)
        return Smaller(ragged_of(pooled, count, self.axes), math.sqrt(pooled.tails[count]))

    def _in_type(self, dtype: DType) -> Structure:
        if dtype.kind == self.dtype.kind or len(self._ranks) == 1:
            return super()._in_type(dtype)
        paired = self._refactored(*self._slices())  # complex data has no conjugate pairs
        whole = tsvd_of(paired, paired.most, self.axes)._in_type(dtype)
        assert isinstance(whole, TSVD)
        return self._kept(whole._refactored(*whole._slices()), None, -1.0).model

    def _parts(self) -> Arrays:
        parts = {"left": self._left, "values": self._values, "right": self._right}
        return parts | self._matrix_part()

    def _fields(self) -> Fields:
        ranks = [ranks.tolist() for ranks in self._ranks]
        return super()._fields() | {"tubes": self._transform.tubes, "ranks": ranks}

    @classmethod
    def _from_parts(cls, fields: Fields, arrays: Arrays) -> Self:
        backend, left = as_array(arrays["left"], "left")
        tubes = checks.per_mode("tubes", fields["tubes"], len(fields["tubes"]))
        ranks = [np.array(checks.per_mode("ranks", own, len(own), 0)) for own in fields["ranks"]]
        if not sum(map(len, ranks)) <= math.prod(tubes) <= 2 * sum(map(len, ranks)):
            raise ValueError("the ranks do not fit the tubes")
        name = check_transform(fields["transform"] or read_matrices(arrays), tubes)
        domain = Transform(backend, name, tubes, working_dtype(backend.dtype_of(left), backend))
        sums = [int(own.sum()) for own in ranks]
        if [len(own) for own in ranks] != [n for n, _ in domain.stack_types()] or not sum(sums):
            raise ValueError("the ranks do not fit the tubes")
        width = int(np.dot(sums, domain.counts))
        shapes = {"left": (None, width), "values": (sum(sums),), "right": (None, width)}
        parts = {k: expect(backend, arrays, k, shape, domain.dtype) for k, shape in shapes.items()}
        return cls(domain, ranks, parts, fields["axes"])


def _groups(ranks: Array) -> list[Array]:
    """Return the numbers of the slices in each batch."""
    levels = np.ceil(np.log(np.maximum(ranks, 1)) / math.log(_GROUP_RATIO))
    return [np.flatnonzero(levels == level) for level in np.unique(levels)]


def ragged_of(factored: Factored, count: int, axes: Sequence[int] | None) -> RaggedTSVD:
    """Return the model of the first triplets of a pool, with no error yet."""
    domain, ranks = factored.transform, factored.ranks(count)
    backend, xp = domain.backend, domain.backend.xp

    def kept(stacks: Slices) -> list[Array]:
        """Return each stack's columns, as rows."""
        found = []
        for stack, own in zip(stacks, ranks, strict=True):
            widest = max(1, int(own.max()))
            rows = xp.reshape(xp.matrix_transpose(stack[..., :widest]), (-1, stack.shape[1]))
            found.append(backend.take(rows, np.flatnonzero(np.arange(widest) < own[:, None]), 0))
        return found

    def matrix(stacks: Slices) -> Array:
        own, *paired = kept(stacks)
        parts = [own, *(part(rows) for rows in paired for part in (xp.real, xp.imag))]
        return backend.load(
            xp.concat([backend.cast(p, domain.dtype) for p in parts]).T, domain.dtype
        )

    values = xp.concat(kept([s[:, None, :] for s in factored.s]))[:, 0]
    values = restore(backend, backend.cast(values, domain.dtype), factored.unit)
    parts = {"left": matrix(factored.u), "values": values, "right": matrix(factored.v)}
    return RaggedTSVD(domain, ranks, parts, axes)
