"""Tucker decompositions of a tensor that is in memory."""

import math
from collections.abc import Callable

from tensorsketch._base import checks
from tensorsketch._base.arrays import as_array, cut_axis, spans, working_dtype
from tensorsketch._base.retries import retried
from tensorsketch._linalg.multilinear import mode_products
from tensorsketch._linalg.scaling import energy, normalise, relative
from tensorsketch._linalg.target import RelativeTo, Target
from tensorsketch._linalg.truncation import Cut, independent, refine, sequential
from tensorsketch._model.tucker import Tucker, tucker_of
from tensorsketch._model.variation import check_variation
from tensorsketch_backends import Array, Backend

Algorithm = Callable[[Backend, Array, tuple[int, ...], float], Cut]


@retried
def hosvd(
    tensor: Array,
    rank: checks.PerMode | None = None,
    *,
    tol: float | None = None,
    rmse: float | None = None,
    relative_to: RelativeTo | None = None,
) -> Tucker:
    """Return the truncated higher-order SVD: each factor comes from the whole tensor.

    Its error is at most sqrt(order) times the best at that rank. It costs about
    size x length operations for each mode.

    Parameters
    ----------
    tensor : array
        Of order 2 or more.
    rank : int or one for each mode, optional
        Cut to the modes' lengths.
    tol : float, optional
        The relative Frobenius error to stay within. With both, `rank` is a cap.
    rmse : float, optional
        In place of `tol`: the root mean square error to stay within, in the data's units.
    relative_to : {"std", "range"}, optional
        Makes `rmse` a share of the data's standard deviation or range.

    Returns
    -------
    Tucker
        Of the tensor's shape, on its device, with a measured error.

    Examples
    --------
    >>> import numpy as np
    >>> hosvd(np.arange(24.0).reshape(2, 3, 4), tol=1e-6).rank
    (2, 2, 2)
    """
    return _decompose(independent, tensor, rank, Target.checked(tol, rmse, relative_to))


@retried
def st_hosvd(
    tensor: Array,
    rank: checks.PerMode | None = None,
    *,
    tol: float | None = None,
    rmse: float | None = None,
    relative_to: RelativeTo | None = None,
) -> Tucker:
    """Return the sequentially truncated HOSVD: each mode shrinks the tensor for the next.

    It has the arguments and guarantee of `hosvd`, and is faster and usually more accurate.

    Returns
    -------
    Tucker
        Of the tensor's shape, on its device, with a measured error.

    Examples
    --------
    >>> import numpy as np
    >>> st_hosvd(np.ones((5, 6, 7)), rank=2).rank
    (2, 2, 2)
    """
    return _decompose(sequential, tensor, rank, Target.checked(tol, rmse, relative_to))


@retried
def hooi(
    tensor: Array,
    rank: checks.PerMode | None = None,
    *,
    tol: float | None = None,
    max_sweeps: int = 50,
    rmse: float | None = None,
    relative_to: RelativeTo | None = None,
) -> Tucker:
    """Return `st_hosvd`, improved by higher-order orthogonal iteration at the same rank.

    It has the arguments of `hosvd`. Each sweep reads the tensor twice; they end after
    `max_sweeps`, or when the squared error falls by less than one part in 10,000.

    Returns
    -------
    Tucker
        Of the tensor's shape, on its device, with a measured error.

    Examples
    --------
    >>> import numpy as np
    >>> data = np.random.default_rng(0).normal(size=(8, 9, 10))
    >>> hooi(data, 3).error < st_hosvd(data, 3).error
    True
    """
    sweeps = checks.integer("max_sweeps", max_sweeps, 0)

    def iterated(backend: Backend, data: Array, ranks: tuple[int, ...], loss: float) -> Cut:
        return refine(backend, data, sequential(backend, data, ranks, loss), sweeps)

    return _decompose(iterated, tensor, rank, Target.checked(tol, rmse, relative_to))


def _decompose(
    algorithm: Algorithm, tensor: Array, rank: checks.PerMode | None, target: Target
) -> Tucker:
    backend, array = as_array(tensor, "tensor")
    shape = tuple(array.shape)
    checks.shape(shape)
    ranks = checks.ranks(rank, shape) or shape
    dtype = working_dtype(backend.dtype_of(array), backend)
    with backend.scope():
        data = backend.load(array, dtype)
        target = target.or_rank(rank).measuring(data)
        data, unit, total = normalise(backend, data)
        allowance = target.at(backend, dtype, shape, total, unit)
        cut = algorithm(backend, data, ranks, allowance.loss(total))
        cut = cut if target.bounded else cut.padded(backend, ranks)
        error = relative(_residual(backend, data, cut), total)
        cause = "of the cap on rank" if ranks != shape else f"of rounding in {dtype.name}"
        model = tucker_of(backend, cut, unit, allowance.verdict(error, "exact", cause))
    check_variation(model, target)
    return model


def _residual(backend: Backend, data: Array, cut: Cut) -> float:
    """Measure the loss directly: a difference of energies would cancel for a good model."""
    first, *others = cut.factors
    total = 0.0
    for run in spans(first.shape[0], backend.block_bytes // (8 * math.prod(data.shape[1:]))):
        part = mode_products(backend, cut.core, [first[run, :], *others])
        total += energy(backend, cut_axis(data, 0, run) - part)
    return total
