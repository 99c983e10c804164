"""Count sketches of any order, and products and factored tensors sketched without forming them.

Each function gives a `CountEstimate`. `size` is the number of buckets, and `repeats` the
number of independent sketches whose median is taken.
"""

from ._estimate import CountEstimate
from ._forms import cp, tt, tucker
from ._products import covariance, kron, matmul, outer
from ._sketch import CountSketch
from ._statistics import choose_sizes, inner, norm

__all__ = [
    "CountEstimate",
    "CountSketch",
    "choose_sizes",
    "covariance",
    "cp",
    "inner",
    "kron",
    "matmul",
    "norm",
    "outer",
    "tt",
    "tucker",
]
