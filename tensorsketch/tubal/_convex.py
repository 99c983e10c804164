"""Robust PCA and completion, by the tensor nuclear norm.

Both minimise `tnorm(L, "nuclear") + weight * sum(abs(X - L))`, where the sum is over the cells
that are present. For completion the weight is infinite. The solver is the alternating direction
method of multipliers (ADMM).

References
----------
Lu, Feng, Chen, Liu, Lin and Yan (2016), Tensor robust principal component analysis, and Lu, Peng
and Wei (2019), Low-rank tensor completion with a new tensor nuclear norm induced by invertible
linear transforms. Their solver takes a whole SVD of each slice, and its penalty follows a fixed
schedule in the data's units. The first penalty here is that of Lin, Chen and Ma (2010), The
augmented Lagrange multiplier method for exact recovery of corrupted low-rank matrices.
Boyd, Parikh, Chu, Peleato and Eckstein (2011), Distributed optimization and statistical learning
via the alternating direction method of multipliers, for the residuals.
"""

import math

import numpy as np

from tensorsketch._base import checks
from tensorsketch._base.arrays import epsilon
from tensorsketch._base.errors import ToleranceWarning, warn
from tensorsketch._base.retries import retried
from tensorsketch._linalg.sampling import spread_evenly
from tensorsketch._linalg.scaling import normalise, restore
from tensorsketch_backends import Array

from ._gaps import Separation, clipped, without_gaps
from ._matrices import TransformLike
from ._operands import algebra_of
from ._thresholding import Thresholder
from ._transform import Transform

_TOL, _LEAST_TOL = 1e-8, 16  # the default, and the least that it can be, in units of eps
_FIRST_PENALTY = 1.25  # over the spectral norm
_GROWTH, _BAND = 1.3, 30  # it changes if the dual residual is not 1 to 30 times the primal one
_PATIENCE, _SLOW = 20, 0.3  # iterations, and the share of the residual that a slow run leaves
_NEAR = 2  # times the root of `tol`: residuals that show the optimum to be near
_FAR, _MOST_CLIPS = 300, 4  # times the median size, where values are clipped; tries further out
_SAMPLE = 10_000  # cells for that median


@retried
def robust_pca(
    tensor: Array,
    transform: TransformLike = "dft",
    *,
    weight: float | None = None,
    tol: float | None = None,
    max_iterations: int = 1000,
    batch: int = 0,
) -> Separation:
    """Split a tensor into a part of low tubal rank and a sparse part, such as impulse noise.

    The parts minimise `tnorm(low_rank, "nuclear") + weight * sum(abs(sparse))`, and add up to the
    tensor in each cell that is present. No default depends on the data's scale.

    Parameters
    ----------
    tensor : array, (rows, columns, *tubes)
        NaN and masked cells are gaps.
    transform : "dft", "dct", "data" or a matrix
        It must be a multiple of a unitary one, with L^H L = l I.
    weight : float, optional
        A larger one leaves fewer cells in the sparse part. By default 1 / sqrt(l p n), where n is
        the longer side and p is the share of the cells that is present.
    tol : float, optional
        How far the parts' sum may be from the tensor, relative to the low-rank part's norm. By
        default 1e-8, or 2e-6 in single precision. The conditions for the optimum hold to about
        its square root.
    max_iterations : int
        If they are not enough, there is a `ToleranceWarning`.
    batch : int

    Returns
    -------
    low_rank, sparse : array
        The pair also has the attributes `iterations` and `converged`.

    Examples
    --------
    >>> data = np.ones((20, 20, 4))
    >>> data[3, 5, 1] = 9
    >>> low_rank, sparse = robust_pca(data)
    >>> np.argwhere(abs(sparse) > 1e-6).tolist(), float(low_rank[3, 5, 1].round(6))
    ([[3, 5, 1]], 1.0)
    """
    if weight is not None and not 0 < (weight := checks.real("weight", weight)) < math.inf:
        raise ValueError(f"weight must be above 0 and finite, not {weight:g}")
    return _separated("robust_pca", tensor, transform, weight, tol, max_iterations, batch)


@retried
def complete(
    tensor: Array,
    transform: TransformLike = "dft",
    *,
    tol: float | None = None,
    max_iterations: int = 1000,
    batch: int = 0,
) -> Array:
    """Return the tensor of least nuclear norm that has the cells that are present.

    NaN and masked cells are gaps. The others come back exactly. The arguments are as for
    `robust_pca`, and it warns in the same way if it has not converged.

    Returns
    -------
    array, (rows, columns, *tubes)

    Examples
    --------
    >>> data = np.ones((20, 20, 4))
    >>> data[3, 5, 1] = np.nan
    >>> float(complete(data)[3, 5, 1].round(6))
    1.0
    """
    return _separated("complete", tensor, transform, math.inf, tol, max_iterations, batch).low_rank


def _separated(
    function: str,
    tensor: Array,
    transform: TransformLike,
    weight: float | None,
    tol: float | None,
    max_iterations: int,
    batch: int,
) -> Separation:
    """Check the arguments, and solve each problem of a batch."""
    most = checks.integer("max_iterations", max_iterations)
    if tol is not None and not 0 < (tol := checks.real("tol", tol)) < 1:
        raise ValueError(f"tol is relative and must lie between 0 and 1, not {tol:g}")
    values, present = without_gaps(tensor, "tensor")
    with algebra_of(transform, batch, True, tensor=values) as (algebra, (data,)):
        domain, xp = algebra.domain, algebra.backend.xp
        if not domain.nearly_unitary:
            raise ValueError(
                f"{function} needs a multiple of a unitary transform, but this one's condition "
                f"number is {domain.condition:.3g}"
            )
        cells = xp.reshape(present, (*data.shape[: batch + 2], -1))
        seen = xp.any(cells, axis=-1)
        algebra.refuse(~xp.any(seen, axis=(-2, -1)), "the tensor", "has no cell that is present")
        for side, axis in (("row", -1), ("column", -2)):
            for index in np.argwhere(~algebra.backend.to_host(xp.any(seen, axis=axis)))[:1]:
                warn(
                    f"{side} {index[-1]} has no cell that is present, so the nuclear norm fills it "
                    "with zeros: put an axis with such gaps among the tubes",
                    UserWarning,
                )
        tol = tol or max(_TOL, _LEAST_TOL * epsilon(domain.dtype))
        found = [
            _solved(domain, data[(*at, ...)], present[(*at, ...)], weight, tol, most)
            for at in np.ndindex(*data.shape[:batch])
        ]
        parts = [xp.reshape(xp.stack(own), data.shape) for own in zip(*found, strict=True)]
    if not (converged := all(one.converged for one in found)):
        warn(
            f"{function} has not converged to tol={tol:g} in {most} iterations: "
            "raise max_iterations or tol",
            ToleranceWarning,
        )
    return Separation(parts[0], parts[1], max(one.iterations for one in found), converged)


def _solved(
    domain: Transform, data: Array, present: Array, weight: float | None, tol: float, most: int
) -> Separation:
    """Solve one problem, whose gaps hold zeros.

    The optimum does not depend on how far out an outlier is, but rounding does. So far values are
    clipped, and the result is kept if they are all still outliers.
    """
    backend, xp, sizes = domain.backend, domain.backend.xp, domain.backend.xp.abs(data)
    share = int(xp.count_nonzero(present)) / math.prod(data.shape)
    weight = weight or 1 / math.sqrt(domain.gain * share * max(data.shape[:2]))
    picks = spread_evenly(min(_SAMPLE, math.prod(data.shape)), math.prod(data.shape))
    sample = backend.to_host(backend.take(xp.reshape(sizes, (-1,)), picks, 0))
    limit = _FAR * float(np.median(sample[sample > 0])) if sample.any() else math.inf
    for _ in range(_MOST_CLIPS if weight < math.inf else 0):
        if float(xp.max(sizes)) <= limit:
            break
        found = _by_admm(domain, _clipped(domain, data, limit), present, share, weight, tol, most)
        is_far = sizes > limit
        if not xp.any(is_far & (xp.abs(found.low_rank) > limit / 2)):
            sparse = xp.where(is_far, data - found.low_rank, found.sparse)
            return Separation(found.low_rank, sparse, found.iterations, found.converged)
        limit *= _FAR
    return _by_admm(domain, data, present, share, weight, tol, most)


def _by_admm(
    domain: Transform,
    data: Array,
    present: Array,
    share: float,
    weight: float,
    tol: float,
    most: int,
) -> Separation:
    backend, xp = domain.backend, domain.backend.xp
    x, unit, total = normalise(backend, data)
    if not total or (share == 1 and weight == math.inf):
        return Separation(data, xp.zeros_like(data), 0, True)
    thresholded = Thresholder(domain, x)
    threshold = thresholded.spectral_norm / _FIRST_PENALTY  # 1 over the penalty
    # `excess` is the sparse part, and in the gaps minus the model. `dual` is times the threshold.
    excess = dual = xp.zeros_like(x)
    runs, scale = backend.split(x.shape[0], 8 * math.prod(x.shape[1:]) * domain.dtype.itemsize), 1.0

    def target(run: slice) -> list[Array]:
        return [x[run, ...] - excess[run, ...] + scale * dual[run, ...]]

    def updated(run: slice) -> list[Array]:
        before, model = scale * dual[run, ...], low_rank[run, ...]
        left = x[run, ...] - model + before
        after = left if weight == math.inf else _clipped(domain, left, weight * threshold)
        after = after if share == 1 else xp.where(present[run, ...], after, xp.zeros_like(after))
        left = left - after
        changes = [after - before, model, left - excess[run, ...], after]
        energies = [backend.energies(xp.reshape(c, (c.shape[0], -1))) for c in changes]
        return [left, after, xp.stack(energies, axis=1)]

    penalty = _Penalty(tol)
    while not penalty.converged and penalty.iterations < most:
        low_rank = thresholded(backend.piecewise(target, runs, 0)[0], threshold)
        excess, dual, energies = backend.piecewise(updated, runs, 0)
        misfit, size, step, duals = np.sqrt(backend.to_host(xp.sum(energies, axis=0))).tolist()
        size = size or misfit or 1.0
        scale = 1 / penalty.growth(misfit / size, step / (duals or size), step / size)
        threshold *= scale
    if weight < math.inf:  # a singular value within the tolerance would only raise the rank
        low_rank = thresholded.trimmed(low_rank, tol * size * math.sqrt(domain.gain))
    low_rank, sparse = (restore(backend, part, unit) for part in (low_rank, excess))
    if weight == math.inf:
        low_rank = xp.where(present, data, low_rank)
    return Separation(
        low_rank, xp.where(present, sparse, xp.zeros_like(x)), penalty.iterations, penalty.converged
    )


class _Penalty:
    """How the penalty changes, and when the solver has converged.

    A penalty that only grows, as in Lu's solver, can freeze the parts far from the optimum. So it
    balances the two residuals (Boyd et al., 2011). On data of full rank they then
    fall ever more slowly. Once they show the optimum to be near, it grows until the parts add up.
    """

    def __init__(self, tol: float) -> None:
        self._tol, self._is_near, self.converged = tol, False, False
        self._residuals: list[float] = []

    @property
    def iterations(self) -> int:
        return len(self._residuals)

    def growth(self, primal: float, dual: float, step: float) -> float:
        """Take an iteration's relative residuals and step, and return the penalty's next factor."""
        self._residuals.append(residual := max(primal, dual))
        is_slow = self.iterations > _PATIENCE and residual > self._residuals[-_PATIENCE] * _SLOW
        self._is_near = self._is_near or (is_slow and residual <= _NEAR * math.sqrt(self._tol))
        is_optimal = self._is_near or dual <= math.sqrt(self._tol)
        self.converged = is_optimal and max(primal, step) <= self._tol
        if self._is_near or primal > dual:
            return _GROWTH
        return 1 / _GROWTH if _BAND * primal < dual else 1.0


def _clipped(domain: Transform, values: Array, limit: float) -> Array:
    """Bring magnitudes down to a limit."""
    backend, xp = domain.backend, domain.backend.xp
    if domain.dtype.kind != "c":
        return backend.clip(xp.asarray(values, copy=True), -limit, limit)
    return clipped(backend, values, xp.full_like(xp.abs(values), limit))
