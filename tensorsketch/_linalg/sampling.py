"""Draw samples with no random numbers: systematic sampling, with a jitter by the golden ratio."""

import numpy as np

from tensorsketch_backends import Array


def lots(indices: Array) -> Array:
    """Return a number from 0 to 1 for each index. They are far apart, and follow no period."""
    return indices * 0.6180339887498949 % 1


def spread_evenly(size: int, count: int) -> Array:
    """Return `size` of `count` indices, in order. The jitter avoids any period in the data."""
    return (_marks(size) * (count / size)).astype(np.int64)


def _marks(size: int) -> Array:
    steps = np.arange(size)
    return steps + lots(steps)


def draw(losses: Array, size: int) -> tuple[Array, Array]:
    """Draw about `size` distinct rows, in proportion to their losses, and give their chances."""
    chances = np.ones(len(losses))
    for _ in range(8):  # rows that are certain to be drawn leave the other draws to the rest
        open_rows = slice(None) if chances.min() == 1 else chances < 1
        rest = losses[open_rows]
        rest = rest + (rest.mean() / 8 or 1.0)  # rounding can hide a strong fibre's loss
        shares = rest * ((size - (len(losses) - len(rest))) / rest.sum())
        chances[open_rows] = np.minimum(shares, 1.0)
        if np.maximum(shares - 1, 0).sum() < size / 8:
            break
    ends = np.cumsum(chances)
    drawn = np.minimum(np.searchsorted(ends, _marks(int(ends[-1]))), len(ends) - 1)
    taken = chances == 1
    taken[drawn] = True
    rows = np.flatnonzero(taken)
    return rows, chances[rows]
