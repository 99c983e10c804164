"""The t-SVD result."""

import functools
import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Self

import numpy as np

from tensorsketch._base import checks
from tensorsketch._base.arrays import CPU, DType, as_array, inverse, permute, spans, working_dtype
from tensorsketch._base.stored import Arrays, Fields
from tensorsketch._linalg.scaling import restore
from tensorsketch._model.model import Model
from tensorsketch._model.structure import Pick, Smaller, Structure
from tensorsketch._model.tucker import (
    Tucker,
    as_tucker,
    tucker_around,
    tucker_at_points,
    tucker_form,
)
from tensorsketch._sketch.accumulator import same
from tensorsketch_backends import Array, Backend
from tensorsketch_backends._gradients import differentiable_outside_graphs

from ._factored import Factored, svd_of
from ._matrices import (
    Checked,
    TransformLike,
    check_transform,
    is_named,
    read_matrices,
    shown,
    stored_matrices,
)
from ._transform import Slices, Transform


class TSVD(Model, kind="TSVD"):
    """A tensor as the t-product `U * S * V^H`, which it unpacks as `U, S, V`.

    Index it as you would a NumPy array: only the rows and columns asked for are rebuilt.

    Attributes
    ----------
    U, V : array
        (rows, rank, *tubes) and (columns, rank, *tubes), orthonormal under the t-product.
    singular_tubes : array
        (rank, *tubes): the diagonal of `S`.
    axes : tuple of int
        Which axes of the tensor are the rows, the columns and the tubes. They are in order
        unless Frequent Directions streamed along another axis than 0.
    error : float
        The relative Frobenius error.
    rmse : float or None
        The same error as a root mean square, in the data's units.
    error_kind : {"exact", "bound", "estimate", "unknown"}

    Examples
    --------
    >>> import numpy as np, tensorsketch as ts
    >>> model = ts.tubal.tsvd(np.ones((5, 4, 3)), rank=1)
    >>> model.U.shape, model[0, 0].round(6).tolist()
    ((5, 1, 3), [1.0, 1.0, 1.0])
    """

    _scale_part = "singular_tubes"

    @differentiable_outside_graphs
    def __init__(
        self,
        U: Array,
        singular_tubes: Array,
        V: Array,
        transform: TransformLike = "dft",
        error: float = 0.0,
        error_kind: str = "exact",
        axes: Sequence[int] | None = None,
        *,
        rmse: float | None = None,
    ) -> None:
        super().__init__(error, error_kind, rmse)
        (backend, *others), parts = zip(*map(as_array, (U, singular_tubes, V), "USV"), strict=True)
        shapes = [tuple(part.shape) for part in parts]
        if (
            not shapes[1]
            or {shapes[0][1:], shapes[2][1:]} != {shapes[1]}
            or 0 in shapes[0] + shapes[2]
        ):
            raise ValueError(
                f"U, singular_tubes and V have shapes {shapes}, but must be "
                "(rows, rank, *tubes), (rank, *tubes) and (columns, rank, *tubes)"
            )
        if any(other != backend for other in others):
            raise TypeError("U, singular_tubes and V must be on one device")
        name = check_transform(transform, shapes[1][1:])
        if isinstance(name, str):
            checks.choice("transform", name, ("dft", "dct"))
        dtype = working_dtype(np.result_type(*map(backend.dtype_of, parts)), backend)
        with backend.scope():
            self._transform = Transform(backend, name, shapes[1][1:], dtype)
            self.U, self.singular_tubes, self.V = (backend.cast(p, self.dtype) for p in parts)
        self._backend, self.axes = backend, checked_axes(axes, len(shapes[0]))

    @property
    def transform(self) -> Checked:
        """The transform, as `ts.tubal`'s functions take it: "dft", "dct" or a NumPy matrix.

        One matrix for each tube axis shows as their Kronecker product, or for tubes of more than
        4,096 cells as a tuple.
        """
        return shown(self._transform.name)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the full tensor."""
        inner = (*(side.shape[0] for side in self._held_sides()), *self._transform.tubes)
        return tuple(inner[axis] for axis in inverse(self.axes))

    @property
    def rank(self) -> int:
        """The tubal rank."""
        return self.U.shape[1]

    @property
    def slice_ranks(self) -> Array:
        """The rank of each transformed slice, as a NumPy array of the tubes' shape."""
        return np.full(self._transform.tubes, self.rank)

    @property
    def dtype(self) -> DType:
        """The type of the entries."""
        return self._transform.dtype

    @property
    @differentiable_outside_graphs
    def S(self) -> Array:
        """The f-diagonal tensor (rank, rank, *tubes)."""
        with self._backend.scope():
            return self._transform.diagonal(self.singular_tubes, self.rank)

    def __iter__(self) -> Iterator[Array]:
        return iter((self.U, self.S, self.V))

    def to_mprod(
        self,
    ) -> tuple[Array, Array, Array, Callable[[Array], Array], Callable[[Array], Array]]:
        """Return `u, s, v` as mprod's `svdm` does, and the transform and its inverse as functions.

        mprod has real tensors of order 3 and real transforms, so the DFT does not go there.

        Returns
        -------
        u, s, v : numpy.ndarray
            (rows, rank, n), (rank, n) and (columns, rank, n), for tubes of length n.
        fun_m, inv_m : callable
            The transform and its inverse, along the last axis.
        """
        if self.ndim != 3 or self.dtype.kind == "c" or is_named(self._transform.name, "dft"):
            raise ValueError("mprod needs a real model of order 3, under the DCT or a real matrix")
        model = self.to("cpu")
        domain = Transform(CPU, self.transform, self._transform.tubes, self.dtype)
        matrix = domain.forward(np.eye(domain.size)[None])[0][:, 0]
        inverted = np.linalg.inv(matrix)
        return (
            model.U,
            model.singular_tubes,
            model.V,
            lambda a: a @ matrix.T,
            lambda a: a @ inverted.T,
        )

    # Rebuilding

    def _gathered(self, products: Slices) -> Slices:
        """Return the transform's stacks, from a result for each stack of `_sides`."""
        return products

    def _sides(self, rows: Array, columns: Array) -> tuple[Slices, Slices]:
        """Return those rows of U * S, and of V, in the transform's domain."""
        left = self._transform.forward(self._backend.take(self.U, rows, 0))
        values = self._transform.forward(self.singular_tubes[None, ...])
        right = self._transform.forward(self._backend.take(self.V, columns, 0))
        return [u * s for u, s in zip(left, values, strict=True)], right

    def _box(self, rows: Sequence[Array]) -> Array:
        backend, transform = self._backend, self._transform
        first, second, *within = (rows[axis] for axis in self.axes)
        left, right = self._sides(first, second)
        parts = []
        for run in spans(len(first), backend.block_bytes // (16 * len(second) * transform.size)):
            pairs = zip(left, right, strict=True)
            products = [backend.matmul(u[:, run, :], backend.adjoint(v)) for u, v in pairs]
            part = transform.inverse(self._gathered(products))
            for axis, picks in enumerate(within, 2):
                if not np.array_equal(picks, np.arange(part.shape[axis])):
                    part = backend.take(part, picks, axis)
            parts.append(part)
        return permute(backend.xp.concat(parts) if len(parts) > 1 else parts[0], inverse(self.axes))

    def _points(self, columns: Sequence[Array]) -> Array:
        backend, xp, transform = self._backend, self._backend.xp, self._transform
        first, second, *within = (columns[axis] for axis in self.axes)
        pairs = zip(*self._sides(first, second), strict=True)
        products = [xp.sum(u * backend.conj(v), axis=2, keepdims=True) for u, v in pairs]
        tubes = transform.inverse(self._gathered(products))
        places = np.ravel_multi_index(
            [np.arange(len(first)), *within], (len(first), *transform.tubes)
        )
        return backend.take(xp.reshape(tubes, (-1,)), places, 0)

    def _point_cost(self) -> int:
        return 4 * self.rank * self._transform.size

    # Its structure. The rows and the columns have a factor, and the tubes have none.

    def _held_sides(self) -> tuple[Array, Array]:
        """Return the arrays with an entry for each row, and for each column."""
        return self.U, self.V

    def _with_sides(self, left: Array, right: Array) -> Self:
        return self._but(U=left, V=right)

    def _but(self, **arrays: Array) -> Self:
        """Return a twin with some other arrays. It shares the transform, which is slow to make."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), **arrays)
        return twin

    def _factor(self, axis: int) -> Array | None:
        if (role := self.axes.index(axis)) > 1:
            return None
        side = self._held_sides()[role]
        flat = self._backend.xp.reshape(side, (side.shape[0], -1))
        return self._backend.conj(flat) if role else flat

    def _with_factors(self, factors: Mapping[int, Array]) -> Self:
        backend, sides = self._backend, list(self._held_sides())
        for axis, factor in factors.items():
            role = self.axes.index(axis)
            flat = backend.conj(factor) if role else factor
            sides[role] = backend.xp.reshape(flat, (factor.shape[0], *sides[role].shape[1:]))
        return self._with_sides(*sides)

    def _slices(self) -> tuple[Slices, Slices]:
        """Return all of U * S and of V, as the transform's stacks."""
        return self._sides(*(np.arange(side.shape[0]) for side in self._held_sides()))

    def _refactored(self, left: Slices, right: Slices) -> Factored:
        """Return the SVD of each slice of `left` times `right`'s adjoint."""
        kernel = functools.partial(_svd_of_product, self._backend)
        u, s, v = self._transform.each(kernel, left, right)
        return Factored(self._transform, u, s, v, 1.0)

    def _kept(self, factored: Factored, cap: int | None, loss: float) -> Smaller:
        rank = factored.rank_for(loss, cap)
        return Smaller(tsvd_of(factored, rank, self.axes), math.sqrt(factored.tails[rank]))

    def _orthogonalised(self, dropped: Collection[int] = ()) -> Structure:
        if dropped:
            return as_tucker(self)._orthogonalised(dropped)
        return self._kept(self._refactored(*self._slices()), None, -1.0).model

    def _cut(self, rank: checks.PerMode | None, loss: float) -> Smaller:
        cap = None if rank is None else checks.integer("a tubal rank", rank)
        return self._kept(self._refactored(*self._slices()), cap, loss)

    def _plus(self, other: Structure) -> Structure:
        if not (
            isinstance(other, TSVD)
            and other.axes == self.axes
            and same(self._transform.name, other._transform.name)
        ):
            return as_tucker(self)._plus(other)
        left, right = (
            [self._backend.xp.concat(pair, axis=2) for pair in zip(ours, theirs, strict=True)]
            for ours, theirs in zip(self._slices(), other._slices(), strict=True)
        )
        return self._kept(self._refactored(left, right), None, -1.0).model

    def _selected(self, picks: Sequence[Pick]) -> Structure:
        """A part of the tubes has no small tubal rank, so it is a Tucker model."""
        if all(picks[axis] is None for axis in self.axes[2:]):
            return super()._selected(picks)
        rows = [np.arange(n) if p is None else p for n, p in zip(self.shape, picks, strict=True)]
        part = Tucker(*tucker_form(self._with_rows(picks), [np.atleast_1d(row) for row in rows]))
        return part._orthogonalised(
            [axis for axis, pick in enumerate(picks) if isinstance(pick, int)]
        )

    def _compacted(self, axes: Collection[int]) -> Structure:
        """A unitary transform keeps sums of squares over whole tubes, so each slice can shrink."""
        domain, backend = self._transform, self._backend
        if not domain.unitary or not set(self.axes[2:]) <= set(axes):
            return super()._compacted(axes)
        left, right = (
            domain.inverse(domain.each(backend.qr, side)[1] if axis in axes else side)
            for axis, side in zip(self.axes, self._slices(), strict=False)
        )
        return TSVD(left, domain.identity_tubes(left.shape[1]), right, domain.name, axes=self.axes)

    def _tucker_form(self) -> tuple[Array, list[Array]]:
        return tucker_form(self)

    def _of_dense(self, values: Array, axis: int) -> Structure:
        backend, domain = self._backend, self._transform
        if self._factor(axis) is None:
            return tucker_around(backend, values, {})
        slices = domain.forward(permute(values, self.axes))
        u, s, v = domain.each(functools.partial(svd_of, backend), slices)
        return self._kept(Factored(domain, u, s, v, 1.0), None, -1.0).model

    def _with_every_factor(self) -> Structure:
        return as_tucker(self)

    def _joined_at(self, rows: Mapping[int, Array]) -> Structure:
        return tucker_at_points(self, rows)

    def _centred(self, axis: int) -> Structure | None:
        """Under the DFT and the DCT, taking out a mean along the tubes sets some slices to 0."""
        domain, role = self._transform, self.axes.index(axis)
        if role < 2 or not isinstance(domain.name, str):
            return None
        identity = domain.identity_tubes(1)[None, ...]
        kept = domain.forward(
            identity - self._backend.xp.sum(identity, axis=role, keepdims=True) / self.shape[axis]
        )
        left, right = self._slices()
        left = [stack * factor for stack, factor in zip(left, kept, strict=True)]
        return self._kept(self._refactored(left, right), None, -1.0).model

    def _rounding(self) -> float:
        return super()._rounding() + self._transform.rounding

    # Storing

    def _matrix_part(self) -> Arrays:
        matrices = stored_matrices(self._transform.name)
        return {name: self._backend.from_host(m, self.dtype) for name, m in matrices.items()}

    def _parts(self) -> Arrays:
        return {
            "U": self.U,
            "singular_tubes": self.singular_tubes,
            "V": self.V,
        } | self._matrix_part()

    def _fields(self) -> Fields:
        name = self._transform.name
        return {"transform": name if isinstance(name, str) else None, "axes": self.axes}

    @classmethod
    def _from_parts(cls, fields: Fields, arrays: Arrays) -> Self:
        parts = (arrays["U"], arrays["singular_tubes"], arrays["V"])
        return cls(*parts, fields["transform"] or read_matrices(arrays), axes=fields["axes"])


def checked_axes(axes: Sequence[int] | None, order: int) -> tuple[int, ...]:
    """Return which axes are the rows, the columns and the tubes."""
    found = tuple(range(order)) if axes is None else checks.per_mode("axes", axes, order, 0)
    if sorted(found) != list(range(order)):
        raise ValueError(f"axes must list each of the {order} axes once, not {axes}")
    return found


def _svd_of_product(backend: Backend, left: Array, right: Array) -> list[Array]:
    (q, first), (p, second) = backend.qr(left), backend.qr(right)
    u, s, v = svd_of(backend, first @ backend.adjoint(second))
    return [backend.matmul(q, u), s, backend.matmul(p, v)]


def tsvd_of(factored: Factored, rank: int, axes: Sequence[int] | None) -> TSVD:
    """Return the truncation of all slices to one rank, with no error yet."""
    domain = factored.transform
    u, v = (domain.inverse([a[..., :rank] for a in side]) for side in (factored.u, factored.v))
    tubes = domain.inverse([values[:, None, :rank] for values in factored.s])[0, ...]
    return TSVD(u, restore(domain.backend, tubes, factored.unit), v, domain.name, axes=axes)
