"""The error that a tile may have."""

from typing import NamedTuple

import numpy as np

from tensorsketch._data.encoding import Encoding
from tensorsketch_backends import Array


class Bound(NamedTuple):
    """An error in the data's units: for each cell, or as a root mean square. 0 is lossless.

    Cells that `missing` hides have no error, and no other cell may become one of them.
    """

    size: float
    each: bool
    missing: Encoding = Encoding()

    def met_by(self, gaps: Array, cells: int) -> bool:
        """Say whether errors, in double precision, are within it. `cells` counts for the mean."""
        largest = gaps.max(initial=0)
        if self.each or largest <= self.size or not self.size:
            return bool(largest <= self.size)
        scaled = gaps.ravel() / self.size
        return bool(scaled @ scaled <= (1 - 1e-9) * cells)


def distances(first: Array, second: Array) -> Array:
    """Return how far apart the cells of two arrays of one type are, in double precision."""
    if first.dtype.kind == "f":
        return abs(first.astype(float) - second)
    unsigned = f"u{first.itemsize}"  # the difference is exact in it, however large the numbers
    larger = np.maximum(first, second).view(unsigned)
    smaller = np.minimum(first, second).view(unsigned)
    return (larger - smaller).astype(float)
