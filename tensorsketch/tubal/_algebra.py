"""The t-algebra: matrix operations on tensors whose scalars are tubes."""

import contextlib
import math
from collections.abc import Iterator, Sequence

import numpy as np

from tensorsketch._base import arrays, checks
from tensorsketch._base.arrays import CPU, DTypeLike, check_dtype, epsilon, working_dtype
from tensorsketch._linalg.leading import leading_svd
from tensorsketch._linalg.scaling import normalise
from tensorsketch._linalg.spectra import pseudo_inverse
from tensorsketch._linalg.target import RelativeTo, Target
from tensorsketch._model.variation import check_variation
from tensorsketch_backends import Array, Backend, Device, get_backend

from ._factored import Factored, ordered
from ._model import TSVD
from ._results import truncated
from ._transform import Slices, Transform, TransformLike, check_transform


@contextlib.contextmanager
def operands(**tensors: Array) -> Iterator[tuple[Backend, list[Array]]]:
    """Admit tensors that have tubes of one shape."""
    with arrays.operands(**tensors) as (backend, loaded):
        for array in loaded:
            checks.shape(tuple(array.shape))
            if array.shape[2:] != loaded[0].shape[2:]:
                raise ValueError(
                    f"{' and '.join(tensors)} have tubes of shapes {tuple(loaded[0].shape[2:])} "
                    f"and {tuple(array.shape[2:])}, but these must be the same"
                )
        yield backend, loaded


def transform_for(backend: Backend, transform: TransformLike, tensor: Array) -> Transform:
    """Check a `transform` argument, and return the transform for a tensor."""
    return Transform.of(backend, check_transform(transform, tensor.shape[2:]), tensor)


def singular_values(domain: Transform, slices: Slices) -> Slices:
    """Return the singular values of each slice."""
    return domain.each(lambda stack: [domain.backend.svdvals(stack)], slices)[0]


def largest(domain: Transform, values: Slices) -> float:
    """Return the largest of some real values."""
    return max(float(domain.backend.xp.max(stack)) for stack in values)


def data_transform(tensor: Array) -> Array:
    """Return the unitary NumPy matrix that `transform="data"` means for a tensor.

    Its rows are the principal directions of the tubes. Pass it as `transform` to keep one
    algebra through several calls, since "data" is derived from each call's first tensor.

    Examples
    --------
    >>> data_transform(np.ones((2, 2, 4)))[0].round(6).tolist()
    [0.5, 0.5, 0.5, 0.5]
    """
    with operands(tensor=tensor) as (backend, (a,)):
        return Transform.of(backend, "data", a).name


def tprod(a: Array, b: Array, transform: TransformLike = "dft") -> Array:
    """Return the t-product of (m, k, *tubes) and (k, n, *tubes).

    Examples
    --------
    >>> tprod(np.array([[[1.0, 2.0, 3.0]]]), np.array([[[0.0, 1.0, 0.0]]])).round(6).tolist()
    [[[3.0, 1.0, 2.0]]]
    """
    with operands(a=a, b=b) as (backend, (a, b)):
        if a.shape[1] != b.shape[0]:
            raise ValueError(f"a has {a.shape[1]} columns, but b has {b.shape[0]} rows")
        domain = transform_for(backend, transform, a)
        left = domain.forward(a)
        right = left if b is a else domain.forward(b)  # a square, if `operands` made no copies
        return domain.inverse([backend.matmul(*pair) for pair in zip(left, right, strict=True)])


def ttranspose(tensor: Array, transform: TransformLike = "dft") -> Array:
    """Return the conjugate transpose under the t-product.

    Examples
    --------
    >>> ttranspose(np.array([[[1.0, 2.0, 3.0]]])).tolist()
    [[[1.0, 3.0, 2.0]]]
    """
    with operands(tensor=tensor) as (backend, (a,)):
        domain = transform_for(backend, transform, a)
        if not isinstance(domain.name, str) and domain.name.dtype.kind == "c":
            return domain.inverse([backend.adjoint(stack) for stack in domain.forward(a)])
        turned = backend.conj(backend.xp.moveaxis(a, 0, 1))
        if isinstance(domain.name, str) and domain.name == "dft":
            for axis, length in enumerate(domain.tubes, 2):
                turned = backend.take(turned, -np.arange(length) % length, axis)
        return backend.xp.asarray(turned, copy=True)


def teye(
    size: int,
    tubes: int | Sequence[int],
    transform: TransformLike = "dft",
    *,
    dtype: DTypeLike = "float64",
    device: Device = None,
) -> Array:
    """Return the identity of the t-product, of shape (size, size, *tubes).

    Examples
    --------
    >>> (teye(1, 3).round(6) + 0).tolist()
    [[[1.0, 0.0, 0.0]]]
    """
    size = checks.integer("size", size)
    order = len(tubes) if checks.is_sequence(tubes) else 1
    lengths = checks.per_mode("tubes", tubes, order)
    name = check_transform(transform, lengths)
    backend = CPU if device is None else get_backend(device)
    if isinstance(name, str) and name == "data":
        raise ValueError("teye has no data for transform='data': pass data_transform(tensor)")
    working = working_dtype(check_dtype(dtype) or np.dtype(float), backend)
    with backend.scope():
        domain = Transform(backend, name, lengths, working)
        ones = [backend.zeros((n, 1, 1), kind) + 1 for n, kind in domain.stack_types()]
        identity = np.eye(size).reshape(size, size, *[1] * order)
        return backend.from_host(identity, domain.dtype) * domain.inverse(ones)


def tinv(tensor: Array, transform: TransformLike = "dft") -> Array:
    """Return the inverse under the t-product. A singular tensor raises a ValueError.

    Examples
    --------
    >>> float(tinv(4 * teye(2, 3))[0, 0, 0].round(6))
    0.25
    """
    with operands(tensor=tensor) as (backend, (a,)):
        if a.shape[0] != a.shape[1]:
            raise ValueError(f"tinv needs square slices, not {tuple(a.shape[:2])}: use tpinv")
        domain = transform_for(backend, transform, a)
        slices = domain.forward(a)
        values = singular_values(domain, slices)
        if min(float(backend.xp.min(s)) for s in values) <= _noise(domain, values, 4):
            raise ValueError("the tensor is singular to working precision: use tpinv")
        return domain.inverse(domain.each(lambda stack: [backend.xp.linalg.inv(stack)], slices)[0])


def _noise(domain: Transform, values: Slices, factor: int) -> float:
    """Return the level of rounding, which the transform spreads from the largest slice to all."""
    return factor * epsilon(domain.dtype) * largest(domain, values)


def tpinv(tensor: Array, transform: TransformLike = "dft") -> Array:
    """Return the Moore-Penrose pseudo-inverse under the t-product.

    Examples
    --------
    >>> tpinv(np.ones((5, 2, 3))).shape
    (2, 5, 3)
    """
    with operands(tensor=tensor) as (backend, (a,)):
        domain = transform_for(backend, transform, a)
        slices = domain.forward(a)
        floor = _noise(domain, singular_values(domain, slices), max(*a.shape[:2], 4))
        return domain.inverse(domain.each(lambda s: [pseudo_inverse(backend, s, floor)], slices)[0])


def tqr(tensor: Array, transform: TransformLike = "dft") -> tuple[Array, Array]:
    """Return the reduced QR factorisation under the t-product.

    Examples
    --------
    >>> [factor.shape for factor in tqr(np.ones((5, 2, 3)))]
    [(5, 2, 3), (2, 2, 3)]
    """
    with operands(tensor=tensor) as (backend, (a,)):
        domain = transform_for(backend, transform, a)
        q, r = domain.each(backend.qr, domain.forward(a))
        return domain.inverse(q), domain.inverse(r)


def tsvd(
    tensor: Array,
    rank: int | None = None,
    *,
    tol: float | None = None,
    transform: TransformLike = "dft",
    rmse: float | None = None,
    relative_to: RelativeTo | None = None,
    per_slice: bool = False,
) -> TSVD:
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

    Examples
    --------
    >>> tsvd(np.ones((5, 4, 3)), tol=1e-6).rank
    1
    """
    rank = None if rank is None else checks.integer("rank", rank)
    target = Target.checked(tol, rmse, relative_to)
    with operands(tensor=tensor) as (backend, (a,)):
        target = target.measuring(a)
        a, unit, total = normalise(backend, a)
        domain = transform_for(backend, transform, a)
        most = rank if rank and (target.bounded or not per_slice) else min(a.shape[:2])
        u, s, v, rest = domain.each(lambda m: leading_svd(backend, m, most), domain.forward(a))
        cause = "of rounding" if rank is None else "of the cap on rank"
        factored, most = ordered(Factored(domain, u, s, v, unit, rest), rank, target, per_slice)
        model = truncated(factored, most, target, 0.0, total, cause)
    check_variation(model, target)
    return model


def tnorm(tensor: Array, ord: str | int = "fro", transform: TransformLike = "dft") -> float:
    """Return the "fro", "spectral" (or 2) or "nuclear" (or "nuc") norm.

    The spectral norm is the largest singular value of any transformed slice. The nuclear
    norm is their sum, divided by l for a transform L with L^H L = l I, as in Lu's toolbox.

    Examples
    --------
    >>> [round(tnorm(teye(4, 3), ord), 6) for ord in ("fro", "spectral", "nuclear")]
    [2.0, 1.0, 4.0]
    """
    names = {"fro": "fro", "frobenius": "fro", "spectral": 2, "nuclear": "nuc", "nuc": "nuc"}
    kind = 2 if ord == 2 else names[checks.choice("ord", ord, names)]
    with operands(tensor=tensor) as (backend, (a,)):
        a, unit, total = normalise(backend, a)
        if kind == "fro":
            return unit * math.sqrt(total)
        domain = transform_for(backend, transform, a)
        values = singular_values(domain, domain.forward(a))
        if kind == 2:
            return unit * largest(domain, values)
        weight = domain.weight if domain.unitary else 1.0
        return unit * weight * float(backend.xp.sum(domain.total(values)))


def tubal_rank(
    tensor: Array, transform: TransformLike = "dft", *, rtol: float | None = None
) -> int:
    """Return the largest rank of any transformed slice.

    Singular values up to `rtol` times the largest count as zero. By default `rtol` is the
    longer side times the type's epsilon.

    Examples
    --------
    >>> tubal_rank(np.ones((5, 4, 3)))
    1
    """
    with operands(tensor=tensor) as (backend, (a,)):
        domain = transform_for(backend, transform, a)
        values = singular_values(domain, domain.forward(normalise(backend, a)[0]))
        if rtol is None:
            floor = _noise(domain, values, max(*a.shape[:2], 4))
        else:
            floor = checks.real("rtol", rtol) * largest(domain, values)
        return max(int((backend.to_host(s) > floor).sum(axis=1).max()) for s in values)
