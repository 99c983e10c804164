"""QR, SVD and eigenvectors under the t-product."""

import math
from typing import Literal, NamedTuple, TypedDict, Unpack, overload

from tensorsketch._base import checks
from tensorsketch._base.arrays import check_values, epsilon
from tensorsketch._base.errors import check_fits
from tensorsketch._base.retries import retried
from tensorsketch._linalg.leading import leading_svd
from tensorsketch._linalg.multilinear import pad
from tensorsketch._linalg.scaling import norm, normalise
from tensorsketch._linalg.target import Accuracy, RelativeTo, Target
from tensorsketch._model.model import with_accuracy
from tensorsketch._model.variation import check_variation
from tensorsketch_backends import Array, Backend
from tensorsketch_backends._gradients import differentiable, differentiable_outside_graphs, flowing
from tensorsketch_backends._lapack import TINY_CELLS

from ._factored import Factored, ordered
from ._matrices import TransformLike, check_transform
from ._model import TSVD
from ._operands import Algebra, algebra_of, operands
from ._results import truncated
from ._transform import FACTORISING, Transform

# In units of eps. An SVD's own rounding could pass a smaller `tol`, so it is then done in double
# precision. The bound rests on this.
_TIGHT = 2000
_TINY_COST = 6  # the QR of slices of up to `TINY_CELLS` is quickest in long stacks


class Factors(NamedTuple):
    """A t-SVD as arrays: the tensor is `U * S * V^H`."""

    U: Array
    S: Array
    V: Array


class Eigen(NamedTuple):
    """The eigentubes (n, *tubes) of a Hermitian tensor, and its eigenvectors (n, n, *tubes)."""

    values: Array
    vectors: Array


@differentiable
@retried
def tqr(
    tensor: Array, transform: TransformLike = "dft", *, full: bool = False, batch: int = 0
) -> tuple[Array, Array]:
    """Return the factors Q and R under the t-product.

    Q is orthonormal, and each frontal slice of R is upper triangular. Q has as many columns as the
    shorter side, or with `full` as many as it has rows.

    Returns
    -------
    Q, R : array
        (rows, k, *tubes) and (k, columns, *tubes), where k is the number of Q's columns.

    Examples
    --------
    >>> import numpy as np
    >>> [factor.shape for factor in tqr(np.ones((5, 2, 3)))]
    [(5, 2, 3), (2, 2, 3)]
    >>> [factor.shape for factor in tqr(np.ones((5, 2, 3)), full=True)]
    [(5, 5, 3), (5, 2, 3)]
    """
    with algebra_of(transform, batch, tensor=tensor) as (algebra, (a,)):
        backend, (rows, columns) = algebra.backend, algebra.sides(a)
        if full:
            _check_full(algebra, a, rows)

        def factorise(stack: Array) -> tuple[Array, Array]:
            q, r = backend.qr(stack)
            if not full:
                return q, r
            return _completed(backend, q), pad(backend, r, (0, rows, columns))

        cost = _TINY_COST if min(rows, columns) * rows <= TINY_CELLS else FACTORISING
        q, r = algebra.each(factorise, algebra.forward(a), cost=cost)
        return algebra.inverse(q), algebra.inverse(r)


def _check_full(algebra: Algebra, tensor: Array, side: int) -> None:
    cells = math.prod(tensor.shape) // math.prod(algebra.sides(tensor)) * side * side
    nbytes = 3 * cells * algebra.domain.dtype.itemsize
    check_fits(algebra.backend, nbytes, "a square factor", "leave out full=True")


def _completed(backend: Backend, bases: Array) -> Array:
    """Extend each orthonormal basis in a stack to a square one."""
    _, length, width = bases.shape
    if width == length:
        return bases
    padded = pad(backend, backend.constant(bases), (0, length, length))
    rest = backend.qr(padded)[0][:, :, width:]  # Householder's is complete
    if backend.is_recorded(bases):  # the rest follows the basis, and otherwise stays as it is
        rest = rest - bases @ (backend.adjoint(bases) @ rest)
    return backend.xp.concat([bases, rest], axis=2)


class _Options(TypedDict, total=False):
    """The keywords of `tsvd` that do not decide the type of its result."""

    tol: float | None
    transform: TransformLike
    rmse: float | None
    relative_to: RelativeTo | None
    per_slice: bool


@overload
def tsvd(
    tensor: Array,
    rank: int | None = ...,
    *,
    full: Literal[False] = ...,
    batch: Literal[0] = ...,
    **options: Unpack[_Options],
) -> TSVD: ...
@overload
def tsvd(
    tensor: Array,
    rank: int | None = ...,
    *,
    full: bool = ...,
    batch: int = ...,
    **options: Unpack[_Options],
) -> TSVD | Factors: ...
@differentiable_outside_graphs
@retried
def tsvd(
    tensor: Array,
    rank: int | None = None,
    *,
    tol: float | None = None,
    transform: TransformLike = "dft",
    rmse: float | None = None,
    relative_to: RelativeTo | None = None,
    per_slice: bool = False,
    full: bool = False,
    batch: int = 0,
) -> TSVD | Factors:
    """Return the t-SVD, whole or truncated. A small `rank` costs far less than the whole.

    Under a multiple of a unitary transform, the truncation is the best of its tubal rank
    and its error is exact. Under any other, the error is a bound.

    Parameters
    ----------
    tensor : array, (rows, columns, *tubes)
    rank : int, optional
        Cut to the shorter side.
    tol : float, optional
        The relative Frobenius error to stay within. With both, `rank` is a cap.
    rmse : float, optional
        In place of `tol`: the root mean square error to stay within, in the data's units.
    relative_to : {"std", "range"}, optional
        Makes `rmse` a share of the data's standard deviation or range.
    transform : "dft", "dct", "data" or a matrix
    per_slice : bool
        Give each transformed slice a rank of its own, and store only what it keeps. `rank` then
        caps each slice if an error is asked for, and is otherwise their mean.
    full : bool
        Make U and V square, and give S the tensor's shape. Nothing is truncated.
    batch : int
        So many leading axes count separate tensors. They may be cut to a `rank`, not to an error.

    Returns
    -------
    TSVD
        It unpacks as `U, S, V`. With `full` or `batch`, a named tuple of those three arrays.

    Examples
    --------
    >>> import numpy as np
    >>> tsvd(np.ones((5, 4, 3)), tol=1e-6).rank
    1
    >>> [factor.shape for factor in tsvd(np.ones((5, 4, 3)), full=True)]
    [(5, 5, 3), (5, 4, 3), (4, 4, 3)]
    """
    rank = None if rank is None else checks.integer("rank", rank)
    target = Target.checked(tol, rmse, relative_to)
    if checks.integer("batch", batch, 0) or full:
        if full and (rank or target.bounded or per_slice):
            raise ValueError("full=True truncates nothing: leave out rank, tol, rmse and per_slice")
        if target.bounded or per_slice:
            raise ValueError(
                "the tensors of a batch share one rank: give rank, or call tsvd on each of them"
            )
        with algebra_of(transform, batch, tensor=tensor) as (algebra, (a,)):
            return _factors(algebra, a, rank, full)
    if not target.bounded and not per_slice:
        with algebra_of(transform, 0, True, checks_values=False, tensor=tensor) as (algebra, (a,)):
            if algebra.domain.recorded or algebra.backend.is_recorded(a):
                return _recorded_model(algebra, a, rank)
            tensor, transform = a, algebra.domain.name
    with flowing(False):
        return _truncated(tensor, rank, target, transform, per_slice)


def _truncated(
    tensor: Array, rank: int | None, target: Target, transform: TransformLike, per_slice: bool
) -> TSVD:
    with operands(tensor=tensor) as (backend, (a,)):
        target = target.measuring(a)
        a, unit, total = normalise(backend, a)
        domain = Transform.of(backend, check_transform(transform, a.shape[2:]), a)
        most = rank if rank and (target.bounded or not per_slice) else min(a.shape[:2])
        asked = target.at(backend, domain.dtype, a.shape, total, unit).tol
        is_tight = asked is not None and asked < _TIGHT * epsilon(domain.dtype) * domain.condition

        def factorise(stack: Array) -> tuple[Array, ...]:
            dtype = backend.dtype_of(stack)
            wide = backend.cast(stack, backend.widest(dtype) if is_tight else dtype)
            u, s, v, rest = leading_svd(backend, wide, most)
            return backend.cast(u, dtype), s, backend.cast(v, dtype), rest

        u, s, v, rest = domain.each(factorise, domain.forward(a))
        cause = "of rounding" if rank is None else "of the cap on rank"
        factored, most = ordered(Factored(domain, u, s, v, unit, rest), rank, target, per_slice)
        model = truncated(factored, most, target, 0.0, total, cause)
    check_variation(model, target)
    return model


def _recorded_model(algebra: Algebra, tensor: Array, rank: int | None) -> TSVD:
    """Return a model whose factors carry gradients. If they are traced, its error is unknown."""
    backend, domain = algebra.backend, algebra.domain
    check_values(backend, {"tensor": tensor})
    u, tubes, v = _triplets(algebra, tensor, rank, False)
    model = TSVD(u, tubes[0, ...], v, domain.recorded or domain.name, error_kind="unknown")
    if backend.is_traced(u):
        return model
    data = backend.constant(tensor)
    lost, whole = norm(backend, data - backend.constant(model.to_dense())), norm(backend, data)
    return with_accuracy(
        model, Accuracy(lost / (whole or 1), "exact", lost / math.sqrt(math.prod(data.shape)))
    )


def _triplets(algebra: Algebra, tensor: Array, rank: int | None, full: bool) -> list[Array]:
    """Return U, the singular tubes as one row, and V."""
    backend, sides = algebra.backend, algebra.sides(tensor)
    rank = min(rank or sides[0], *sides)
    if full:
        _check_full(algebra, tensor, max(sides))

    def factorise(stack: Array) -> list[Array]:
        u, s, vh = backend.svd(stack)
        u, v = u[:, :, :rank], backend.adjoint(vh[:, :rank, :])
        u, v = (_completed(backend, side) if full else side for side in (u, v))
        return [u, s[:, None, :rank], v]

    return list(map(algebra.inverse, algebra.each(factorise, algebra.forward(tensor))))


def _factors(algebra: Algebra, tensor: Array, rank: int | None, full: bool) -> Factors:
    (u, tubes, v), backend = _triplets(algebra, tensor, rank, full), algebra.backend
    diagonal, sides = algebra.domain.diagonal(tubes, algebra.sides(tubes)[1]), algebra.sides(tensor)
    return Factors(u, pad(backend, diagonal, [0] * algebra.batch + list(sides) * full), v)


def teigh(tensor: Array, transform: TransformLike = "dft", *, batch: int = 0) -> Eigen:
    """Return the eigentubes and eigenvectors of a tensor that equals its `ttranspose`.

    The tensor is `vectors * D * vectors^H`, where D has `values` on its diagonal. In each
    transformed slice the eigenvalues are real and ascend, as in `numpy.linalg.eigh`.

    Returns
    -------
    values, vectors : array
        A named tuple of (n, *tubes) and (n, n, *tubes).

    Examples
    --------
    >>> import numpy as np
    >>> values, vectors = teigh(np.diag([3.0, 2.0])[:, :, None])
    >>> values.tolist(), vectors.shape
    ([[2.0], [3.0]], (2, 2, 1))
    """
    return Eigen(*_eigenpairs(tensor, transform, batch))


@differentiable
@retried
def _eigenpairs(tensor: Array, transform: TransformLike, batch: int) -> tuple[Array, Array]:
    """Return a plain tuple, since a compiled graph cannot give a named one."""
    with algebra_of(transform, batch, tensor=tensor) as (algebra, (a,)):
        backend, xp, domain = algebra.backend, algebra.backend.xp, algebra.domain
        algebra.check_square(a, "teigh", "use tsvd")

        def solve(stack: Array) -> list[Array]:
            skew = (stack - backend.adjoint(stack)) / 2
            values, vectors = backend.eigh(stack - skew)
            return [values, vectors, xp.max(xp.abs(skew), axis=-1)]

        values, vectors, skews = algebra.each(solve, algebra.forward(a))
        allowed = math.sqrt(epsilon(domain.dtype)) * algebra.largest([*map(xp.abs, values)])
        remedy = "is not Hermitian: give (x + ttranspose(x)) / 2, or use tsvd"
        algebra.refuse(
            algebra.largest(skews) > allowed * domain.condition**0.5, "the tensor", remedy
        )
        return algebra.inverse(values), algebra.inverse(vectors)
