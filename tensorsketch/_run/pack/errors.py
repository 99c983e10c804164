"""How far stored values are from their source's."""

import math
from typing import NamedTuple

import numpy as np

from tensorsketch._base.arrays import CPU, on_host, working_dtype
from tensorsketch._linalg.scaling import norm
from tensorsketch.codec._bound import distances
from tensorsketch_backends import Array, backend_of


class Errors(NamedTuple):
    """The largest error and the RMSE, over so many cells that are finite."""

    max_error: float = 0.0
    rmse: float = 0.0
    cells: int = 0

    def joined(self, other: "Errors") -> "Errors":
        """Return the errors over both sets of cells."""
        cells = self.cells + other.cells
        parts = (part.rmse * math.sqrt(part.cells / cells) for part in (self, other) if part.cells)
        return Errors(max(self.max_error, other.max_error), math.hypot(*parts), cells)

    def within(self, bound: dict[str, float]) -> bool:
        """Say whether they meet a bound. With none, there may be no error."""
        limits = bound or {"max_error": 0.0}
        return self.max_error < math.inf and all(getattr(self, k) <= n for k, n in limits.items())


def errors_between(truth: Array, found: Array) -> Errors:
    """Compare decoded values. A gap in only one of them is an infinite error."""
    if not truth.ndim:
        truth, found = np.atleast_1d(truth, found)
    backend, cells = backend_of(truth) or CPU, math.prod(truth.shape)
    dtype = backend.dtype_of(truth)
    if backend != backend_of(found) or (dtype.kind not in "fc" and backend is not CPU):
        return errors_between(on_host(truth), on_host(found))
    xp, other = backend.xp, backend.dtype_of(found)
    if dtype.kind in "iu" and dtype == other:
        gaps = distances(truth, found)
    else:
        working = working_dtype(np.result_type(dtype, other), backend)
        with np.errstate(invalid="ignore", over="ignore"):
            gaps = xp.abs(backend.cast(truth, working) - backend.cast(found, working))
    largest = backend.largest(gaps)
    if not math.isfinite(largest):
        same = (truth == found) | (xp.isnan(truth) & xp.isnan(found))
        gaps = xp.where(same, xp.zeros_like(gaps), gaps)
        cells = int(xp.count_nonzero(xp.isfinite(truth)))
        if not math.isfinite(largest := backend.largest(gaps)):
            return Errors(math.inf, math.inf, cells or 1)
    return Errors(largest, norm(backend, gaps) / math.sqrt(cells) if largest else 0.0, cells)
