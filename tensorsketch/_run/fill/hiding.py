"""Choose cells that are present, and lie as the gaps do, to stand in for the gaps.

Cells that are hidden at random are far easier than those under a cloud. So the pattern of the gaps
is moved, along the axes in which it changes quickly, and is hidden piece by piece.

References
----------
Beckers, Barth and Alvera-Azcarate (2006), DINEOF reconstruction of clouded images including error
maps, for hiding cells in the shape of clouds.
"""

import math
from typing import NamedTuple

import numpy as np

from tensorsketch._base.arrays import cut_axis
from tensorsketch_backends import Array

_SHARE = 0.09  # of the cells that are present: the most that are hidden
_ENOUGH_CELLS, _ENOUGH_PIECES = 6000, 48  # where gaps are rare, no more than these are hidden
_SIDE = 8  # of a piece, in extents of the gaps: smaller ones would cut gaps, and make them easier
_FEWEST_PIECES = 100  # that the pattern is cut into, where its extent allows
_CHECKING = 3  # one piece in so many is kept for the estimate
_UNRELATED, _LASTING = 0.25, 0.5  # correlations of the pattern with itself
_MOST_MOVES, _NEAR_MOVES = 2000, 8
_DEPTHS = 5  # classes of cells, by how much is known around them


class Hidden(NamedTuple):
    """Flat indices of the cells that tune the filling, and of those that only check it."""

    tuning: Array
    checking: Array


def _correlation(pattern: Array, axis: int, lag: int) -> float:
    first, second = cut_axis(pattern, axis, slice(-lag)), cut_axis(pattern, axis, slice(lag, None))
    share = (np.count_nonzero(first) + np.count_nonzero(second)) / (2 * first.size)
    changes = np.count_nonzero(first != second) / first.size
    return 1 - changes / (2 * share * (1 - share)) if changes else float(0 < share < 1)


def _extent(pattern: Array, axis: int) -> float:
    """Return about how far gaps reach along an axis. It is infinite if they cross all of it."""
    length = pattern.shape[axis]
    lags = [1 << power for power in range((length // 2).bit_length())]
    for lag in lags:
        if _correlation(pattern, axis, lag) < _UNRELATED:
            return lag
    return math.inf if _correlation(pattern, axis, length // 2) > _LASTING else length


def _pieces(pattern: Array, cells: Array, extents: Array) -> Array:
    """Number the cells of the pattern by the box that each lies in."""
    shape = np.array(pattern.shape)
    counts = np.where(extents == 1, shape, np.maximum(1, np.round(shape / (_SIDE * extents))))
    for _ in range(_FEWEST_PIECES.bit_length()):
        if counts.prod() >= _FEWEST_PIECES:
            break
        axis = np.argmax(np.isfinite(extents) * shape / counts)
        counts[axis] = min(shape[axis], counts[axis] * (1 + np.isfinite(extents[axis])))
    boxes = cells * counts.astype(int)[:, None] // shape[:, None]
    return np.unique(np.ravel_multi_index(boxes, counts.astype(int)), return_inverse=True)[1]


def hidden_like(pattern: Array, gaps: Array, rng: np.random.Generator) -> Hidden:
    """Return cells outside `gaps` that lie as `pattern` does. Of very few cells, none is taken."""
    shape, cells = np.array(gaps.shape), np.array(np.nonzero(pattern))
    extents = np.array([_extent(pattern, axis) for axis in range(gaps.ndim)], float)
    quick = extents == 1 if 1 in extents else np.arange(gaps.ndim) == np.argmin(extents)
    pieces, free = _pieces(pattern, cells, extents), ~gaps.reshape(-1)
    count = int(pieces.max()) + 1
    enough = max(len(pieces), _ENOUGH_CELLS, _ENOUGH_PIECES * len(pieces) / count)
    wanted = min(_SHARE * np.count_nonzero(free), enough)
    most = np.count_nonzero(free) / 2  # a large piece may pass what is wanted, but not this
    found, taken, turn = [], 0, 0
    for move in range(min(_MOST_MOVES, 2 * _NEAR_MOVES * gaps.size // len(pieces))):
        along = quick if move < _NEAR_MOVES else quick | np.isfinite(extents)
        shifts = rng.integers(shape) if move else shape // 2
        places = np.ravel_multi_index(cells + (shifts * along)[:, None], gaps.shape, "wrap")
        sizes = np.bincount(pieces[free[places]], minlength=count)
        order = rng.permutation(np.flatnonzero(sizes))
        ends, turns = taken + np.cumsum(sizes[order]), turn + np.arange(len(order))
        chosen = ((ends - sizes[order] < wanted) | (turns < _CHECKING)) & (ends <= most)
        roles = np.zeros(count, np.int8)
        roles[order[chosen]] = 1 + (turns[chosen] % _CHECKING == 1)
        own = roles[pieces] * free[places]
        found.append((places[own == 1], places[own == 2]))
        free[places[own > 0]] = False
        taken, turn = taken + int(np.count_nonzero(own)), turn + int(chosen.sum())
        if taken >= wanted and turn >= _CHECKING:
            break
    if turn > 1:
        return Hidden(*(np.sort(np.concatenate(own)) for own in zip(*found, strict=True)))
    present = rng.permutation(np.flatnonzero(~gaps))  # the pattern fits nowhere else
    count = len(present) // 8
    return Hidden(np.sort(present[:count]), np.sort(present[count : 2 * count]))


def checking_weights(hidden: Hidden, gaps: Array, wanted: Array) -> Array:
    """Return weights for the checking cells, under which they lie as deep as the wanted gaps."""
    import scipy.ndimage

    def known_around(unknown: Array) -> Array:
        """Add up the shares that are known along each axis nearby, and across it farther."""
        known, axes = (~unknown).astype("f4"), np.eye(unknown.ndim, dtype=bool)
        boxes = [*np.where(axes, 3, 1), *np.where(axes, 1, 9)]
        return sum(scipy.ndimage.uniform_filter(known, box) for box in boxes)

    unknown = gaps.copy()
    unknown.flat[np.concatenate(hidden)] = True
    own, real = known_around(unknown).flat[hidden.checking], known_around(gaps)[wanted]
    edges = np.unique(np.quantile(own, np.arange(1, _DEPTHS) / _DEPTHS, method="lower"))
    edges = edges[edges < own.max()]
    classes = np.searchsorted(edges, own)
    shares = np.bincount(np.searchsorted(edges, real), minlength=len(edges) + 1) / len(real)
    return (shares / np.bincount(classes))[classes]
