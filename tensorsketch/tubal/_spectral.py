"""What follows from the singular values of the transformed slices: norms, rank and functions."""

import math
from collections.abc import Callable

import numpy as np

from tensorsketch._base import checks
from tensorsketch._base.arrays import all_finite, as_array, real_dtype, transfer
from tensorsketch._base.errors import warn
from tensorsketch._base.retries import retried
from tensorsketch._linalg.scaling import normalise
from tensorsketch_backends import Array, backend_of
from tensorsketch_backends._gradients import differentiable, differentiable_outside_graphs

from ._functions_of_values import applied
from ._matrices import TransformLike
from ._operands import Algebra, algebra_of

_NORMS = {"fro": "fro", "frobenius": "fro", "spectral": 2, "nuclear": "nuc", "nuc": "nuc"}


@differentiable
@retried
def tnorm(
    tensor: Array, ord: str | int = "fro", transform: TransformLike = "dft", *, batch: int = 0
) -> float | Array:
    """Return the "fro", "spectral" (or 2) or "nuclear" (or "nuc") norm.

    The spectral norm is the largest singular value of any transformed slice. The nuclear norm is
    their sum. As in Lu's toolbox, it is divided by l for a transform L with L^H L = l I. That
    includes a matrix that was rounded, up to a condition number of 1.1.

    Returns
    -------
    float or array
        An array of the batch's shape for a batch, under tracing, and where gradients are needed.

    Examples
    --------
    >>> [round(tnorm(np.eye(4)[:, :, None], ord), 6) for ord in ("fro", "spectral", "nuclear")]
    [2.0, 1.0, 4.0]
    """
    kind = 2 if ord == 2 else _NORMS[checks.choice("ord", ord, _NORMS)]
    transform = "dft" if kind == "fro" else transform
    with algebra_of(transform, batch, True, tensor=tensor) as (algebra, (a,)):
        backend, domain = algebra.backend, algebra.domain
        is_array = bool(batch or domain.recorded) or backend.is_recorded(a)
        if is_array:
            unit, norm = 1.0, algebra.rms(a) * math.sqrt(math.prod(a.shape[batch:]))
        else:
            a, unit, total = normalise(backend, a)
            norm = math.sqrt(total)
        if kind == 2:
            norm = algebra.largest(algebra.singular_values(domain.forward(a)))
        elif kind == "nuc":
            values = algebra.singular_values(domain.forward(a))
            norm = backend.xp.sum(domain.total(values), axis=-1) / domain.nuclear_divisor()
        return norm if is_array else unit * float(norm)


@retried
def tubal_rank(
    tensor: Array, transform: TransformLike = "dft", *, rtol: float | None = None, batch: int = 0
) -> int | Array:
    """Return the largest rank of any transformed slice, or an array of them for a batch.

    Singular values count as zero up to `rtol` times the largest. By default, those do that rounding
    explains: `rtol` is then the type's epsilon times the longer side n, or times 8 sqrt(n) if that
    is less. It is more under a matrix.

    Returns
    -------
    int or array
        For a batch, an array of the batch's shape.

    Examples
    --------
    >>> tubal_rank(np.ones((5, 4, 3)))
    1
    """
    with algebra_of(transform, batch, True, tensor=tensor) as (algebra, (a,)):
        xp, a = algebra.backend.xp, a if batch else normalise(algebra.backend, a)[0]
        values = algebra.singular_values(algebra.forward(a))
        pairs = zip(values, algebra.floors(a, values, rtol), strict=True)
        ranks = algebra.largest(
            [xp.count_nonzero(s > floor, axis=-1)[..., None] for s, floor in pairs]
        )
        return ranks if batch else int(ranks)


@differentiable
@retried
def svt(
    tensor: Array, threshold: float | Array, transform: TransformLike = "dft", *, batch: int = 0
) -> Array:
    """Lower each singular value of each transformed slice by `threshold`, but not below 0.

    The result is the x that minimises `threshold * tnorm(x, "nuclear") + |x - tensor|^2 / 2`. That
    needs a multiple of a unitary transform, so any other gives a warning.

    Returns
    -------
    array, (rows, columns, *tubes)

    References
    ----------
    Lu, Feng, Chen, Liu, Lin and Yan (2020), Tensor robust principal component analysis with a new
    tensor nuclear norm.

    Examples
    --------
    >>> svt(np.diag([3.0, 1.0])[:, :, None], 2)[:, :, 0].tolist()
    [[1.0, 0.0], [0.0, 0.0]]
    """
    origin = backend_of(threshold)
    if origin is None or np.shape(threshold) or not origin.is_traced(threshold):
        if not 0 <= (value := checks.real("threshold", threshold)) < math.inf:
            raise ValueError(f"threshold must be finite and not negative, not {value:g}")
        threshold = threshold if origin and origin.is_recorded(threshold) else value
    with algebra_of(transform, batch, True, tensor=tensor) as (algebra, (a,)):
        if not algebra.domain.nearly_unitary:
            warn(
                f"the transform's condition number is {algebra.domain.condition:.3g}, so svt is "
                "not the proximal step of the nuclear norm: to threshold anyway, use tfunc",
                UserWarning,
            )
        xp = algebra.backend.xp
        if not isinstance(threshold, float):
            if origin != algebra.backend:
                raise TypeError("threshold needs gradients, so the tensor must be on its device")
            threshold = algebra.backend.cast(threshold, real_dtype(algebra.domain.dtype))
        return _applied(algebra, a, lambda s: xp.where(s >= threshold, s - threshold, 0 * s))


@differentiable_outside_graphs
@retried
def tfunc(
    tensor: Array,
    function: Callable[[Array], Array],
    transform: TransformLike = "dft",
    *,
    batch: int = 0,
) -> Array:
    """Return `U * f(S) * V^H`: a function of each transformed slice's singular values.

    `function` takes an array of the tensor's library, with the values of a slice along its last
    axis, the largest first. It returns real values of the same shape. It may be called several
    times, so it must not mix slices. Where it is not 0 at 0, the result for a tensor of deficient
    rank is one of many.

    Returns
    -------
    array, (rows, columns, *tubes)

    Examples
    --------
    >>> tfunc(np.diag([9.0, 4.0])[:, :, None], np.sqrt)[:, :, 0].tolist()
    [[3.0, 0.0], [0.0, 2.0]]
    """
    if not callable(function):
        raise TypeError(f"function must be callable, such as numpy.sqrt, not {function!r}")
    with algebra_of(transform, batch, True, tensor=tensor) as (algebra, (a,)):
        backend, dtype = algebra.backend, real_dtype(algebra.domain.dtype)

        def checked(values: Array) -> Array:
            origin, found = as_array(function(values), "the function's result")
            if tuple(found.shape) != tuple(values.shape) or origin.dtype_of(found).kind == "c":
                raise ValueError(
                    f"function must return real values of shape {tuple(values.shape)}, but gave "
                    f"{origin.dtype_of(found).name} of shape {tuple(found.shape)}"
                )
            found = backend.cast(transfer(found, origin, backend), dtype)
            if not all_finite(backend, [found]):
                host = backend.to_host(values)[~np.isfinite(backend.to_host(found))]
                raise ValueError(f"function is not finite at the singular value {host[0]:.3g}")
            return found

        return _applied(algebra, a, checked)


def _applied(algebra: Algebra, tensor: Array, function: Callable[[Array], Array]) -> Array:
    """Apply a function of singular values. It is called on this thread, with whole stacks."""
    backend, slices = algebra.backend, algebra.forward(tensor)
    triplets = zip(*algebra.each(backend.svd, algebra.constant(slices)), strict=True)
    pairs = zip(slices, triplets, strict=True)
    return algebra.inverse([applied(backend, stack, svd, function) for stack, svd in pairs])
