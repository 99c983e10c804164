"""The error that a tile may have."""

from typing import NamedTuple

import numpy as np

from tensorsketch._base.arrays import CPU
from tensorsketch._data.encoding import Encoding
from tensorsketch_backends import Array, Backend


class Bound(NamedTuple):
    """An error in the data's units: for each cell, or as a root mean square. 0 is lossless.

    Cells that `missing` hides have no error, and no other cell may become one of them. With
    `by_value`, the size is a share of each cell's own value.
    """

    size: float
    each: bool
    missing: Encoding = Encoding()
    by_value: bool = False

    def met_by(self, backend: Backend, gaps: Array, cells: int) -> bool:
        """Say whether errors, in double precision, are within it. `cells` counts for the mean."""
        largest = backend.largest(gaps)
        if self.each or largest <= self.size or not self.size:
            return bool(largest <= self.size)
        return float(backend.energy(gaps / self.size)) <= (1 - 1e-9) * cells


def distances(first: Array, second: Array, backend: Backend = CPU) -> Array:
    """Return how far apart the cells of two arrays of one type are, in double precision.

    Integers must be on the host.
    """
    if backend.dtype_of(first).kind == "f":
        return abs(backend.cast(first, np.dtype(float)) - second)
    unsigned = f"u{first.itemsize}"  # the difference is exact in it, however large the numbers
    larger = np.maximum(first, second).view(unsigned)
    smaller = np.minimum(first, second).view(unsigned)
    return (larger - smaller).astype(float)
