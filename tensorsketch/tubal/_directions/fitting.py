"""Fit slices on a sketch's basis, from only some of their cells.

Each slice is `w * V^H` for some coefficients w. The weighted least-squares problem for them couples
all transformed slices, so it is solved by conjugate gradients (Hestenes and Stiefel, 1952), with
one transform each way for a step. Outliers are found by iteratively reweighted least squares
(Holland and Welsch, 1977).
"""

import math

import numpy as np

from tensorsketch._base.arrays import epsilon
from tensorsketch.tubal._gaps import clipped
from tensorsketch.tubal._transform import Slices, Transform
from tensorsketch_backends import Array

_MOST_STEPS, _MOST_ROUNDS = 300, 60
_ACCURACY = 4  # in units of eps: the relative residual at which conjugate gradients end
_ROUGH = 0.03  # the share of its residual that a round of reweighting leaves
_MEDIAN_TO_STD = 1.4826  # for normal noise
_CAUCHY, _OUTLIER = 2.4, 4.0  # standard deviations: where a weight is a half, and where it is 0
_SETTLED = 0.98  # rounds end once they leave this share of each slice's deviation
_RANGE = 4096.0  # times the median: the largest unit. Values are clipped at its square in units
_NOISE = 16  # in units of eps, of a slice's fitted size: a smaller residual is only rounding


class Fit:
    """The fit of slices (count, columns, *tubes), with zeros in their gaps.

    Attributes
    ----------
    rounds : int
        Of reweighting.
    converged : bool
    """

    def __init__(self, domain: Transform, basis: Slices, rows: Array, present: Array) -> None:
        self._domain, self._dual, self._basis = domain, domain.dual(), basis
        self._backend, self._shape = domain.backend, tuple(rows.shape)
        self._given = self._flat(self._backend.cast(rows, domain.dtype))
        self._present, self._model = self._flat(present), self._backend.xp.zeros_like(self._given)
        self.rounds, self.converged = 0, True

    def completed(self) -> Array:
        """Return the least-squares fit of the cells that are present."""
        self._scale(self._backend.xp.max(self._backend.xp.abs(self._given), axis=1, keepdims=True))
        self._solve(self._present)
        return self._backend.xp.reshape(self._model * self._units, self._shape)

    def separated(self) -> tuple[Array, Array]:
        """Return the fit of the clean cells, and which of the cells that are present are not."""
        xp, before, is_settled = self._backend.xp, math.inf, False
        sizes = xp.abs(self._given)
        peaks = xp.max(sizes, axis=1, keepdims=True)
        self._scale(xp.minimum(peaks / _RANGE, self._median(sizes, sizes > 0)) * _RANGE)
        while not is_settled and self.rounds < _MOST_ROUNDS:
            sizes, deviations = self._residuals()
            ratios = xp.minimum(sizes / (_CAUCHY * deviations), xp.full_like(sizes, 1e15))
            self._solve(xp.astype(self._present, sizes.dtype) / (1 + ratios**2), _ROUGH)
            is_settled = bool(xp.all(deviations > _SETTLED * before))
            before = deviations if not self.rounds else xp.minimum(before, deviations)
            self.rounds += 1
        for _ in range(2):  # the second round takes back cells that the first fit explains
            sizes, deviations = self._residuals()
            outliers = self._present & (sizes > _OUTLIER * deviations)
            self._solve(self._present & ~outliers)
        self.converged = self.converged and is_settled
        return xp.reshape(self._model * self._units, self._shape), xp.reshape(outliers, self._shape)

    def _flat(self, slices: Array) -> Array:
        return self._backend.xp.reshape(slices, (self._shape[0], -1))

    def _scale(self, units: Array) -> None:
        """Divide each slice by a unit, and clip far outliers, so that no square is out of range."""
        self._units = _at_least(self._domain, units, float(np.finfo(self._domain.dtype).tiny))
        largest = float(np.finfo(self._domain.dtype).max) / _RANGE**2
        limits = self._backend.xp.minimum(self._units, self._backend.xp.full_like(units, largest))
        self._rows = clipped(self._backend, self._given, limits * _RANGE**2) / self._units

    def _median(self, sizes: Array, counts: Array) -> Array:
        """Return each slice's median over the cells that count, or 0 if none does."""
        xp = self._backend.xp
        ordered = xp.sort(xp.where(counts, sizes, xp.full_like(sizes, math.inf)), stable=False)
        middles = xp.count_nonzero(counts, axis=1, keepdims=True) // 2
        medians = xp.take_along_axis(ordered, middles, axis=1)
        return xp.where(xp.isfinite(medians), medians, xp.zeros_like(medians))

    def _residuals(self) -> tuple[Array, Array]:
        """Return the size of each residual, and for each slice a deviation from their median."""
        xp, sizes = self._backend.xp, self._backend.xp.abs(self._rows - self._model)
        medians = self._median(sizes, self._present)
        fitted = xp.max(xp.abs(self._model), axis=1, keepdims=True)
        noise = _NOISE * epsilon(self._domain.dtype) * self._domain.condition * fitted
        least = float(np.finfo(self._domain.dtype).tiny) ** 0.5
        return sizes, _at_least(self._domain, xp.maximum(_MEDIAN_TO_STD * medians, noise), least)

    def _synthesis(self, coefficients: Array) -> Array:
        pairs = zip(self._domain.forward(coefficients), self._basis, strict=True)
        slices = [self._backend.matmul(w, self._backend.adjoint(v)) for w, v in pairs]
        return self._flat(self._domain.inverse(slices))

    def _analysis(self, rows: Array) -> Array:
        """Return the adjoint of `_synthesis`."""
        slices = self._dual.forward(self._backend.xp.reshape(rows, self._shape))
        pairs = zip(slices, self._basis, strict=True)
        return self._dual.inverse([self._backend.matmul(a, v) for a, v in pairs])

    def _solve(self, weights: Array, reduction: float = 0.0) -> None:
        """Improve the model until its gradient has fallen to a share, or else to rounding."""
        backend, xp, dtype = self._backend, self._backend.xp, self._domain.dtype
        weights = xp.astype(weights, self._units.dtype)

        def squares(values: Array) -> Array:
            return backend.energies(self._flat(values))

        def times(factors: Array, values: Array) -> Array:
            return xp.reshape(factors, (-1, *[1] * (values.ndim - 1))) * values

        step = gradient = self._analysis(weights * (self._rows - self._model))
        now = squares(gradient)
        rounding = (_ACCURACY * epsilon(dtype) * self._domain.condition) ** 2
        goal = xp.maximum(reduction**2 * now, rounding * squares(weights * self._rows))
        for _ in range(_MOST_STEPS):
            if not xp.any(is_open := now > goal):
                return
            change = self._synthesis(step)
            curvature = squares(xp.sqrt(weights) * change)
            length = _quotient(self._domain, now, curvature, is_open)
            self._model = self._model + times(length, change)
            gradient = gradient - times(length, self._analysis(weights * change))
            before, now = now, squares(gradient)
            step = gradient + times(_quotient(self._domain, now, before, is_open), step)
        self.converged = self.converged and bool(reduction)


def _at_least(domain: Transform, values: Array, least: float) -> Array:
    return domain.backend.xp.maximum(values, domain.backend.xp.full_like(values, least))


def _quotient(domain: Transform, above: Array, below: Array, is_wanted: Array) -> Array:
    """Divide where that is wanted and possible, and give 0 elsewhere."""
    xp = domain.backend.xp
    return above / xp.where(is_wanted & (below > 0), below, xp.full_like(below, math.inf))
