"""Tucker decompositions of a tensor that is in memory."""

import math
from collections.abc import Callable

from tensorsketch._base import checks
from tensorsketch._base.arrays import as_array, cut_axis, epsilon, spans, working_dtype
from tensorsketch._base.errors import warn_missed
from tensorsketch._linalg.multilinear import fibres, mode_products
from tensorsketch._linalg.scaling import energy, normalise, relative, restore
from tensorsketch._linalg.spectra import principal, tails
from tensorsketch_backends import Array, Backend

from ._model import Tucker
from ._truncation import Cut, refine, sequential

Method = Callable[[Backend, Array, tuple[int, ...], float], Cut]


def hosvd(tensor: Array, rank: checks.PerMode | None = None, *, tol: float | None = None) -> Tucker:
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

    Examples
    --------
    >>> import numpy as np
    >>> hosvd(np.arange(24.0).reshape(2, 3, 4), tol=1e-6).rank
    (2, 2, 2)
    """

    def independent(backend: Backend, data: Array, ranks: tuple[int, ...], loss: float) -> Cut:
        factors = []
        for mode, most in enumerate(ranks):
            directions, energies = principal(backend, fibres(backend, data, mode))
            needed = int((tails(energies)[:-1] > loss / len(ranks)).sum())
            factors.append(directions[:, : max(1, min(most, needed))])
        return Cut(mode_products(backend, data, [backend.adjoint(f) for f in factors]), factors, 0)

    return _decompose(independent, tensor, rank, tol)


def st_hosvd(
    tensor: Array, rank: checks.PerMode | None = None, *, tol: float | None = None
) -> Tucker:
    """Return the sequentially truncated HOSVD: each mode shrinks the tensor for the next.

    It has the arguments and guarantee of `hosvd`, and is faster and usually more accurate.

    Examples
    --------
    >>> import numpy as np
    >>> st_hosvd(np.ones((5, 6, 7)), rank=2).rank
    (2, 2, 2)
    """
    return _decompose(sequential, tensor, rank, tol)


def hooi(
    tensor: Array,
    rank: checks.PerMode | None = None,
    *,
    tol: float | None = None,
    max_sweeps: int = 50,
) -> Tucker:
    """Return `st_hosvd`, improved by higher-order orthogonal iteration at the same rank.

    It has the arguments of `hosvd`. Each sweep reads the tensor twice; they end after
    `max_sweeps`, or when the squared error falls by less than one part in 10,000.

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

    return _decompose(iterated, tensor, rank, tol)


def _decompose(
    method: Method, tensor: Array, rank: checks.PerMode | None, tol: float | None
) -> Tucker:
    backend, array = as_array(tensor, "tensor")
    shape = tuple(array.shape)
    checks.shape(shape)
    checks.rank_or_tol(rank, tol)
    ranks, tol = checks.ranks(rank, shape) or shape, checks.tolerance(tol)
    dtype = working_dtype(backend.dtype_of(array), backend)
    with backend.scope():
        data, unit, total = normalise(backend, backend.load(array, dtype))
        loss = -1.0 if tol is None else max(0.0, 0.9995 * tol - 8 * epsilon(dtype)) ** 2 * total
        cut = method(backend, data, ranks, loss)
        cut = cut.padded(backend, ranks) if tol is None else cut
        error = relative(_residual(backend, data, cut), total)
        model = Tucker(restore(backend, cut.core, unit), cut.factors, error, "exact")
    if tol is not None and error > tol:
        cause = "of the cap on rank" if ranks != shape else f"of rounding in {dtype.name}"
        warn_missed(tol, error, cause)
    return model


def _residual(backend: Backend, data: Array, cut: Cut) -> float:
    """Measure the loss directly: a difference of energies would cancel for a good model."""
    first, *others = cut.factors
    total = 0.0
    for run in spans(first.shape[0], backend.block_bytes // (8 * math.prod(data.shape[1:]))):
        part = mode_products(backend, cut.core, [first[run, :], *others])
        total += energy(backend, cut_axis(data, 0, run) - part)
    return total
