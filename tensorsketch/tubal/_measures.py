"""The error measures of the two tubal papers."""

import math

import numpy as np

from tensorsketch._base import checks
from tensorsketch._base.arrays import epsilon
from tensorsketch._base.retries import retried
from tensorsketch._linalg.scaling import energy, normalise, peak
from tensorsketch._model.indexing import Indexable
from tensorsketch_backends import Array, Backend

from ._matrices import TransformLike, check_transform, is_named
from ._operands import Algebra, operands, warn_of_data
from ._transform import Slices, Transform


def _both(
    data: Array, sketch: Array, transform: TransformLike, backend: Backend
) -> tuple[Transform, Slices, Slices, float]:
    """Return the transform, the slices of both in the data's unit, and that unit."""
    if data.shape[1] != sketch.shape[1]:
        raise ValueError(f"data has {data.shape[1]} columns, but sketch has {sketch.shape[1]}")
    wide = backend.widest(backend.dtype_of(data))
    data, unit, _ = normalise(backend, backend.cast(data, wide))
    if is_named(name := check_transform(transform, data.shape[2:]), "data"):
        warn_of_data("data")
    domain = Transform.of(backend, name, data)
    sketch = backend.cast(sketch, wide) * (1 / unit)
    return domain, domain.forward(data), domain.forward(sketch), unit


def _over_tail(value: float, domain: Transform, slices: Slices, rank: int, none: float) -> float:
    """Divide by the energy that the best model of this rank loses.

    If that is only rounding, return `none` for a value that is so too, and else infinity.
    """
    squares = [s * s for s in Algebra(domain, 0).singular_values(slices)]
    energies = domain.backend.to_host(domain.total(squares))
    tail, total = (domain.weight * float(part.sum()) for part in (energies[rank:], energies))
    eps = 64 * epsilon(domain.dtype)
    if tail > eps**2 * total:
        return value / tail
    return none if value <= eps * total else math.inf


@retried
def projection_error(
    data: Array, sketch: Array, rank: int, transform: TransformLike = "dft"
) -> float:
    """Return `|A - A * V * V^H|_F^2 / |A - A_k|_F^2`, which is at least 1.

    A is `data`, A_k its truncated t-SVD of this rank, and V the leading right singular
    vectors of `sketch`, such as `FrequentDirections.directions()`. The transform must be a
    multiple of a unitary one.

    Returns
    -------
    float

    Examples
    --------
    >>> data = np.random.default_rng(0).normal(size=(9, 5, 3))
    >>> round(projection_error(data, data, 2), 6)
    1.0
    """
    rank = checks.integer("rank", rank)
    with operands(data=data, sketch=sketch) as (backend, (a, b)):
        domain, slices, sketched, _ = _both(a, b, transform, backend)

        def lost(rows: Array, directions: Array) -> list[Array]:
            vh = backend.svd(directions)[2]
            vh = vh[:, : min(rank, vh.shape[1]), :]
            return [backend.energies(rows - rows @ backend.adjoint(vh) @ vh)]

        total = float(backend.xp.sum(domain.total(domain.each(lost, slices, sketched)[0])))
        return _over_tail(domain.weight * total, domain, slices, rank, 1.0)


@retried
def covariance_error(
    data: Array, sketch: Array, rank: int | None = None, transform: TransformLike = "dft"
) -> float:
    """Return the spectral norm of `A^H * A - B^H * B`, for `data` A and `sketch` B.

    That is what `FrequentDirections.error_bound` bounds. With `rank`, it is divided by
    `|A - A_k|_F^2`, as in the paper's figures.

    Returns
    -------
    float

    Examples
    --------
    >>> round(covariance_error(np.ones((4, 1, 1)), np.ones((1, 1, 1))), 6)
    3.0
    """
    with operands(data=data, sketch=sketch) as (backend, (a, b)):
        domain, slices, sketched, unit = _both(a, b, transform, backend)

        def gaps(rows: Array, directions: Array) -> list[Array]:
            difference = backend.adjoint(rows) @ rows - backend.adjoint(directions) @ directions
            return [backend.xp.abs(backend.eigh(difference)[0])]

        norm = float(Algebra(domain, 0).largest(domain.each(gaps, slices, sketched)[0]))
        if rank is None:
            return norm * unit * unit
        return _over_tail(norm, domain, slices, checks.integer("rank", rank), 0.0)


@retried
def psnr(data: Array, approximation: Array | Indexable) -> float:
    """Return the peak signal-to-noise ratio in decibels, with the data's largest magnitude as peak.

    `approximation` is an array or a model.

    Returns
    -------
    float
        Infinity if the two are equal.

    Examples
    --------
    >>> round(psnr(np.full((2, 2), 10.0), np.full((2, 2), 9.0)), 6)
    20.0
    """
    dense = approximation.to_dense() if isinstance(approximation, Indexable) else approximation
    with operands(data=data, approximation=dense) as (backend, (a, b)):
        if a.shape != b.shape:
            raise ValueError(f"data has shape {tuple(a.shape)}, but approximation {tuple(b.shape)}")
        top = peak(backend, a)
        lost = energy(backend, (a - b) * (1 / (top or 1.0))) / math.prod(a.shape)
    if not lost:
        return math.inf
    return float(-10 * np.log10(lost)) if top else -math.inf
