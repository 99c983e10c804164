"""The t-product, its transpose and identity, and the way into the transformed slices."""

import math
from collections.abc import Sequence

import numpy as np

from tensorsketch._base import arrays, checks
from tensorsketch._base.arrays import (
    CPU,
    DTypeLike,
    check_dtype,
    epsilon,
    real_dtype,
    working_dtype,
)
from tensorsketch._base.retries import retried
from tensorsketch_backends import Array, Device, get_backend
from tensorsketch_backends._gradients import differentiable

from ._matrices import Checked, Pairs, TransformLike, check_transform, is_named
from ._operands import algebra_of, check_batch
from ._transform import Transform


@retried
def data_transform(tensor: Array, *, batch: int = 0) -> Array:
    """Return the unitary NumPy matrix that `transform="data"` means for a tensor.

    Its rows are the principal directions of the tubes, of the whole batch. Pass it as `transform`
    to keep one algebra through several calls, since "data" is derived from each call's tensor.

    Returns
    -------
    numpy.ndarray, (n, n)
        For tubes of n cells, in double precision.

    Examples
    --------
    >>> data_transform(np.ones((2, 2, 4)))[0].round(6).tolist()
    [0.5, 0.5, 0.5, 0.5]
    """
    with algebra_of("data", batch, True, tensor=tensor) as (algebra, _):
        return algebra.domain.name


@differentiable
@retried
def tprod(a: Array, b: Array, transform: TransformLike = "dft", *, batch: int = 0) -> Array:
    """Return the t-product of (m, k, *tubes) and (k, n, *tubes).

    Returns
    -------
    array, (m, n, *tubes)

    Examples
    --------
    >>> tprod(np.array([[[1.0, 2.0, 3.0]]]), np.array([[[0.0, 1.0, 0.0]]])).round(6).tolist()
    [[[3.0, 1.0, 2.0]]]
    >>> tprod(np.ones((100, 4, 3, 8)), np.ones((1, 3, 2, 8)), batch=1).shape
    (100, 4, 2, 8)
    """
    with algebra_of(transform, batch, checks_values=False, a=a, b=b) as (algebra, (a, b)):
        (_, columns), (rows, _) = algebra.sides(a), algebra.sides(b)
        if columns != rows:
            raise ValueError(f"a has {columns} columns, but b has {rows} rows")
        product = algebra.domain.product(a, b)
        # NaN or infinity spreads to whole tubes of the product, so one cell of each shows it.
        if not arrays.all_finite(algebra.backend, [product[(..., *[0] * (a.ndim - batch - 2))]]):
            arrays.check_values(algebra.backend, {"a": a, "b": b})
        return product


@differentiable
@retried
def ttranspose(tensor: Array, transform: TransformLike = "dft", *, batch: int = 0) -> Array:
    """Return the conjugate transpose under the t-product.

    Returns
    -------
    array, (columns, rows, *tubes)

    Examples
    --------
    >>> ttranspose(np.array([[[1.0, 2.0, 3.0]]])).tolist()
    [[[1.0, 3.0, 2.0]]]
    """
    origin, array = arrays.as_array(tensor, "tensor")
    is_real = origin.dtype_of(array).kind != "c"  # all real matrices give it the same transpose
    with algebra_of(transform, batch, is_real, tensor=array) as (algebra, (a,)):
        backend, domain = algebra.backend, algebra.domain
        if any(matrix.dtype.kind == "c" for matrix in domain.given):
            return domain.inverse([backend.adjoint(stack) for stack in domain.forward(a)])
        turned = backend.conj(backend.xp.moveaxis(a, batch, batch + 1))
        if is_named(domain.name, "dft"):
            for axis, length in enumerate(domain.tubes, batch + 2):
                turned = backend.take(turned, -np.arange(length) % length, axis)
        return turned * 1  # a copy that keeps any gradient


def teye(
    size: int,
    tubes: int | Sequence[int],
    transform: TransformLike = "dft",
    *,
    dtype: DTypeLike = "float64",
    device: Device = None,
) -> Array:
    """Return the identity of the t-product.

    Returns
    -------
    array, (size, size, *tubes)

    Examples
    --------
    >>> (teye(1, 3).round(6) + 0).tolist()
    [[[1.0, 0.0, 0.0]]]
    """
    size, (lengths, name) = checks.integer("size", size), _without_data("teye", tubes, transform)
    backend = CPU if device is None else get_backend(device)
    working = working_dtype(check_dtype(dtype) or np.dtype(float), backend)
    with backend.scope():
        domain = Transform(backend, name, lengths, working)
        return domain.diagonal(domain.identity_tubes(1), size)


def _without_data(
    function: str, tubes: int | Sequence[int], transform: TransformLike
) -> tuple[tuple[int, ...], Checked]:
    """Check the shape of the tubes, and a transform that has no tensor to be derived from."""
    lengths = checks.per_mode("tubes", tubes, len(tubes) if checks.is_sequence(tubes) else 1)
    name = check_transform(transform, lengths)
    if is_named(name, "data"):
        raise ValueError(
            f"{function} has no data for transform='data': pass data_transform(tensor)"
        )
    return lengths, name


@differentiable
@retried
def to_slices(tensor: Array, transform: TransformLike = "dft", *, batch: int = 0) -> Array:
    """Return the transformed frontal slices as a stack of matrices.

    The t-algebra is matrix algebra on each of them. They are in the C order of the tubes. The DFT
    gives all of them as complex matrices, like `numpy.fft.fftn`. Any batch axes stay in front.

    Returns
    -------
    array, (slices, rows, columns)

    Examples
    --------
    >>> to_slices(np.array([[[1.0, 3.0]]])).real.tolist()
    [[[4.0]], [[-2.0]]]
    """
    with algebra_of(transform, batch, tensor=tensor) as (algebra, (a,)):
        stack = algebra.domain.all_slices(algebra.forward(a))
        return algebra.backend.xp.moveaxis(stack, 0, batch)


@differentiable
@retried
def from_slices(
    slices: Array,
    tubes: int | Sequence[int],
    transform: TransformLike = "dft",
    *,
    batch: int = 0,
    real: bool | None = None,
) -> Array:
    """Undo `to_slices`, and return the tensor.

    Parameters
    ----------
    slices : array, (slices, rows, columns)
    tubes : int or tuple
        The shape of a tube. It has one cell for each slice.
    real : bool, optional
        Whether to return only the real part. By default, it is returned under the DFT if the
        slices come in conjugate pairs, as those of a real tensor do. Traced slices need it.

    Returns
    -------
    array, (rows, columns, *tubes)

    Examples
    --------
    >>> from_slices(to_slices(np.array([[[1.0, 3.0, 8.0]]])), 3).round(6).tolist()
    [[[1.0, 3.0, 8.0]]]
    """
    lengths, name = _without_data("from_slices", tubes, transform)
    with arrays.operands(slices=slices) as (backend, (stack,)):
        batch = check_batch(batch, stack.shape, "slices", 3)
        xp, size = backend.xp, math.prod(lengths)
        if stack.ndim != batch + 3 or stack.shape[batch] != size:
            raise ValueError(
                f"slices has shape {tuple(stack.shape)}, but tubes of shape {lengths} need "
                f"({'..., ' * bool(batch)}{size}, rows, columns)"
            )
        stack, dtype = xp.moveaxis(stack, batch, 0), backend.dtype_of(stack)
        if is_named(name, "dft"):
            dtype = np.result_type(dtype, np.complex64)
            stack = backend.cast(stack, dtype)
            if real is None:
                mirrored = xp.conj(backend.take(stack, Pairs.of(lengths).mirror, 0))
                axes = (0, -2, -1)
                gaps, peaks = (xp.max(xp.abs(s), axis=axes) for s in (stack - mirrored, stack))
                if backend.is_traced(stack):
                    raise TypeError("traced slices do not show if the tensor is real: give real=")
                real = bool(xp.all(gaps <= epsilon(dtype) ** 0.6 * peaks))
        tensor = Transform(backend, name, lengths, dtype).inverse([stack])
        if real and backend.dtype_of(tensor).kind == "c":
            return backend.load(xp.real(tensor), real_dtype(dtype))
        return tensor
