"""The estimate of a filling's error, and how those of its parts add up."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tensorsketch_backends import Array

SHOWN = 4000  # checking cells that are kept for a picture


class Errors(NamedTuple):
    """Estimates of the RMSE of the filling and of mere means. They are NaN if unknown.

    `sample` has some checking cells' true values, and then their filled ones. `covered` is the
    share of the filled cells that the checking cells can stand for.
    """

    rmse: float
    of_means: float
    sample: Array
    covered: float = 1.0


NONE = Errors(0.0, 0.0, np.zeros((2, 0)))
UNKNOWN = Errors(math.nan, math.nan, NONE.sample, 0.0)


def joined(parts: Sequence[tuple[float, Errors]]) -> Errors:
    """Return the errors of all, from those of each part and how many cells it filled."""
    total = sum(count for count, _ in parts)
    known = [(count, own) for count, own in parts if count and not math.isnan(own.rmse)]
    if not known:
        return UNKNOWN if total else NONE
    counts, errors = zip(*known, strict=True)
    roots = np.sqrt(np.divide(counts, sum(counts)))
    return Errors(
        math.hypot(*(roots * [own.rmse for own in errors])),
        math.hypot(*(roots * [own.of_means for own in errors])),
        np.hstack([own.sample for own in errors])[:, :SHOWN],
        sum(count * own.covered for count, own in known) / total,
    )
