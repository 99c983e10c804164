"""Inverses and linear systems under the t-product."""

import functools
import math

from tensorsketch._base.retries import retried
from tensorsketch_backends import Array, Backend
from tensorsketch_backends._gradients import differentiable

from ._matrices import TransformLike
from ._operands import Algebra, algebra_of
from ._transform import Slices

_SINGULAR = 4  # in units of eps: a singular value this far below the largest is only rounding


@differentiable
@retried
def tinv(tensor: Array, transform: TransformLike = "dft", *, batch: int = 0) -> Array:
    """Return the inverse under the t-product. A singular tensor raises a ValueError.

    Returns
    -------
    array, (n, n, *tubes)

    Examples
    --------
    >>> import numpy as np
    >>> float(tinv(np.array([[[4.0, 0.0, 0.0]]]))[0, 0, 0].round(6))
    0.25
    """
    with algebra_of(transform, batch, tensor=tensor) as (algebra, (a,)):
        slices, invert = _invertible(algebra, a, "tinv", "tpinv"), algebra.backend.xp.linalg.inv
        return algebra.inverse(algebra.each(lambda stack: [invert(stack)], slices)[0])


@differentiable
@retried
def tsolve(a: Array, b: Array, transform: TransformLike = "dft", *, batch: int = 0) -> Array:
    """Return the x with `tprod(a, x) == b`, for a (n, n, *tubes) and b (n, k, *tubes).

    A singular `a` raises a ValueError.

    Returns
    -------
    array, (n, k, *tubes)

    Examples
    --------
    >>> import numpy as np
    >>> tsolve(np.array([[[0.0, 2.0, 0.0]]]), np.array([[[2.0, 4.0, 6.0]]])).round(6).tolist()
    [[[2.0, 3.0, 1.0]]]
    """
    with algebra_of(transform, batch, a=a, b=b) as (algebra, (a, b)):
        _check_rows(algebra, a, b)
        slices, solve = _invertible(algebra, a, "tsolve", "tlstsq"), algebra.backend.xp.linalg.solve
        found = algebra.each(lambda left, right: [solve(left, right)], slices, algebra.forward(b))
        return algebra.inverse(found[0])


@differentiable
@retried
def tpinv(
    tensor: Array, transform: TransformLike = "dft", *, rtol: float | None = None, batch: int = 0
) -> Array:
    """Return the Moore-Penrose pseudo-inverse under the t-product.

    Singular values count as zero up to `rtol` times the largest of any transformed slice. By
    default, those do that rounding explains.

    Returns
    -------
    array, (columns, rows, *tubes)

    Examples
    --------
    >>> import numpy as np
    >>> tpinv(np.ones((5, 2, 3))).shape
    (2, 5, 3)
    """
    with algebra_of(transform, batch, tensor=tensor) as (algebra, (a,)):
        return algebra.inverse(_pseudo_solved(algebra, a, rtol, None))


@differentiable
@retried
def tlstsq(
    a: Array,
    b: Array,
    transform: TransformLike = "dft",
    *,
    rtol: float | None = None,
    batch: int = 0,
) -> Array:
    """Return the x of least norm among those that bring `tprod(a, x)` nearest to `b`.

    `a` is (m, n, *tubes), and `b` is (m, k, *tubes). `rtol` is as in `tpinv`.
    Both norms are Frobenius norms of the transformed slices. For a multiple of a unitary transform
    that is the same as those of the tensors.

    Returns
    -------
    array, (n, k, *tubes)

    Examples
    --------
    >>> import numpy as np
    >>> tlstsq(np.ones((2, 1, 1)), np.array([[[1.0]], [[3.0]]])).round(6).tolist()
    [[[2.0]]]
    """
    with algebra_of(transform, batch, a=a, b=b) as (algebra, (a, b)):
        _check_rows(algebra, a, b)
        return algebra.inverse(_pseudo_solved(algebra, a, rtol, algebra.forward(b)))


def _check_rows(algebra: Algebra, a: Array, b: Array) -> None:
    (ours, _), (theirs, _) = algebra.sides(a), algebra.sides(b)
    if ours != theirs:
        raise ValueError(f"a has {ours} rows and b has {theirs}, but these must be the same")


def _invertible(algebra: Algebra, tensor: Array, function: str, instead: str) -> Slices:
    """Return the slices of a tensor that has an inverse."""
    algebra.check_square(tensor, function, f"use {instead}")
    slices = algebra.forward(tensor)
    values = algebra.singular_values(algebra.constant(slices))
    floors = algebra.floors(tensor, values, None, _SINGULAR)
    margin = algebra.largest([floor - s for floor, s in zip(floors, values, strict=True)])
    algebra.refuse(margin >= 0, "the tensor", f"is singular to working precision: use {instead}")
    return slices


def _with_derivative(backend: Backend, stack: Array, inverse: Array) -> Array:
    """Give a constant pseudo-inverse its derivative at a fixed rank (Golub and Pereyra, 1973)."""
    a, change, adjoint = backend.constant(stack), backend.change(stack), backend.adjoint
    if a.shape[-2] < a.shape[-1]:  # never form the long side squared
        return adjoint(_with_derivative(backend, adjoint(stack), adjoint(inverse)))
    turned = inverse @ adjoint(inverse) @ adjoint(change)
    moved = adjoint(inverse @ change) @ inverse
    return (
        inverse + turned + moved - (inverse @ change + turned @ a) @ inverse - (inverse @ a) @ moved
    )


def _pseudo_solved(algebra: Algebra, a: Array, rtol: float | None, right: Slices | None) -> Slices:
    """Return the pseudo-inverse of each slice, times any right-hand side."""
    backend, xp, slices = algebra.backend, algebra.backend.xp, algebra.forward(a)
    lefts, values, rights = algebra.each(backend.svd, algebra.constant(slices))
    found = []
    for group, floor in enumerate(algebra.floors(a, values, rtol)):
        stack, s, uh = slices[group], values[group], backend.adjoint(lefts[group])
        divisors = xp.where(s > backend.constant(floor), s, xp.full_like(s, math.inf))
        factors = [backend.adjoint(rights[group]) * (1 / divisors)[..., None, :], uh]
        if backend.is_recorded(stack):
            factors = [_with_derivative(backend, stack, factors[0] @ uh)]
        factors += [] if right is None else [right[group]]
        found.append(functools.reduce(lambda x, m: backend.matmul(m, x), reversed(factors)))
    return found
