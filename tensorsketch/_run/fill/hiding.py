"""Choose cells that are present, and lie as the gaps do, to stand in for the gaps.

Cells that are hidden at random are far easier than those under a cloud. So the pattern of the gaps
is moved, along the axes in which it changes quickly, and is hidden piece by piece.

References
----------
Beckers, Barth and Alvera-Azcarate (2006), DINEOF reconstruction of clouded images including error
maps, for hiding cells in the shape of clouds.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tensorsketch_backends import Array

from .kinds import Kind, kinds_of, pieces_of

# Shares of the cells that are present: those to hide, the most in one piece, and the most in all.
_SHARE, _LARGEST, _MOST = 0.09, 1 / 6, 0.45
_ENOUGH_CELLS, _ENOUGH_PIECES = 6000, 48  # where gaps are rare, no more than these are hidden
_MANY = 6  # patches, among which the largest may be cut
_CHECKING = 3  # one piece in so many is kept for the estimate
_MOST_MOVES, _NEAR_MOVES = 2000, 8
_DEPTHS = 5  # classes of cells, by how much is known around them
_TOO_DEEP = 0.25  # of a kind's gaps: if more lie deeper than all that check it, it has no estimate


class Group(NamedTuple):
    """Flat indices: of hidden cells that tune, of those that only check, and of a kind's gaps.

    `under` has the gaps of smaller kinds that lie under its hidden pieces, and so are part of them.
    """

    tuning: Array
    checking: Array
    gaps: Array
    under: Array = np.zeros(0, int)
    is_land: bool = False


def hidden_like(pattern: Array, gaps: Array, rng: np.random.Generator) -> list[Group]:
    """Return cells outside `gaps` that lie as each kind in `pattern` does.

    The groups share out all the gaps. There are none if very few cells are present.
    """
    free, total, groups = ~gaps.reshape(-1), np.count_nonzero(pattern), []
    present, others = int(np.count_nonzero(free)), gaps.copy()
    # Large pieces go first, or they would cover hidden cells of other kinds.
    for kind in sorted(kinds_of(pattern, gaps), key=lambda kind: -np.prod(kind.extents)):
        share = (np.count_nonzero(kind.cells) / total) ** 0.5
        is_land = bool(np.isinf(kind.extents).sum() == 1 and len(kind.extents) > 2)
        if found := _moved(kind, free, present, _SHARE * share * present, rng):
            others &= ~kind.cells
            tuning, checking, covered = found
            under = covered[(others & pattern).reshape(-1)[covered]]
            groups.append(Group(tuning, checking, np.flatnonzero(kind.cells), under, is_land))
    if not groups:  # the pattern fits nowhere else
        picks, count = rng.permutation(np.flatnonzero(~gaps)), present // 8
        hidden = np.sort(picks[:count]), np.sort(picks[count : 2 * count])
        return [Group(*hidden, np.flatnonzero(gaps))] if count else []
    groups.sort(key=lambda group: -len(group.gaps))
    groups[0] = groups[0]._replace(gaps=np.append(groups[0].gaps, np.flatnonzero(others)))
    return groups


def with_hidden(gaps: Array, groups: Sequence[Group]) -> Array:
    """Return the mask of the gaps and of all hidden cells."""
    unknown = gaps.copy()
    for group in groups:
        unknown.flat[group.tuning] = unknown.flat[group.checking] = True
    return unknown


def while_hidden(groups: Sequence[Group], size: int) -> list[Group]:
    """Return the groups with each gap that lies under a hidden piece in that piece's group."""
    owners = np.full(size, -1, np.int8)
    for part in ("gaps", "under"):
        for number, group in enumerate(groups):
            owners[getattr(group, part)] = number
    return [group._replace(gaps=np.flatnonzero(owners == n)) for n, group in enumerate(groups)]


def _moved(
    kind: Kind, free: Array, present: int, wanted: float, rng: np.random.Generator
) -> list[Array] | None:
    """Return the tuning, checking and all cells under moved pieces, and take them from `free`."""
    shape, cells, extents = kind.cells.shape, np.array(np.nonzero(kind.cells)), kind.extents
    quick = extents == 1 if 1 in extents else np.arange(len(shape)) == np.argmin(extents)
    pieces = pieces_of(kind, wanted / 6, _LARGEST * present)
    if pieces.max() >= _MANY and np.sum(np.isfinite(extents) & (extents > 1)) > 1:
        pieces = pieces_of(kind, wanted / 6, wanted / 4)  # or a few large clouds would decide all
    count = int(pieces.max()) + 1
    wanted = min(wanted, max(len(pieces), _ENOUGH_CELLS, _ENOUGH_PIECES * len(pieces) / count))
    most = np.count_nonzero(free) - (1 - _MOST) * present
    found, owners, taken = [], [], np.zeros(0, int)  # cells, their pieces, and those pieces' sizes
    covered = np.zeros(len(free), bool)
    for move in range(min(_MOST_MOVES, 2 * _NEAR_MOVES * len(free) // len(pieces))):
        along = quick if move < _NEAR_MOVES else quick | np.isfinite(extents)
        shifts = rng.integers(shape) if move else np.array(shape) // 2
        places = np.ravel_multi_index(cells + (shifts * along)[:, None], shape, "wrap")
        sizes = np.bincount(pieces[free[places]], minlength=count)
        order = rng.permutation(np.flatnonzero(sizes))
        ends, turns = taken.sum() + np.cumsum(sizes[order]), len(taken) + np.arange(len(order))
        largest = np.maximum.accumulate(np.append(taken.max(initial=0), sizes[order]))[:-1]
        is_short = _is_short(ends - sizes[order], largest, turns, wanted)
        chosen = order[np.logical_and.accumulate(is_short) & (ends <= most)]
        numbers = np.full(count, -1)
        numbers[chosen] = turns[: len(chosen)]
        covered[places[numbers[pieces] >= 0]] = True
        own = (numbers[pieces] >= 0) & free[places]
        found.append(places[own])
        owners.append(numbers[pieces[own]])
        free[found[-1]], taken = False, np.append(taken, sizes[chosen])
        if not _is_short(taken.sum(), taken.max(initial=0), len(taken), wanted):
            break
    places, ranks = np.concatenate(found), np.argsort(np.argsort(-taken, kind="stable"))
    if len(taken) < 2:
        free[places] = True
        return None
    checks = (ranks % _CHECKING == 1)[np.concatenate(owners)]  # so both get pieces of each size
    return [np.sort(places[~checks]), np.sort(places[checks]), np.flatnonzero(covered)]


def _is_short(cells: Array, largest: Array, pieces: Array, wanted: float) -> Array:
    """Say whether more must be hidden. One piece may not be most of it."""
    return (cells < wanted) | (cells < 1.6 * largest) | (pieces < 2)


def checking_weights(groups: Sequence[Group], gaps: Array, wanted: Array) -> tuple[Array, float]:
    """Return weights under which the checking cells stand for the wanted gaps, and for what share.

    They do not stand for a kind whose gaps lie much deeper. Its estimate is too low, but counts,
    unless the kind is like land: wide places that are never seen, and may have no true values.
    """
    import scipy.ndimage

    def known_around(unknown: Array) -> Array:
        """Add up the shares that are known along each axis nearby, and across it farther."""
        known, axes = (~unknown).astype("f4"), np.eye(unknown.ndim, dtype=bool)
        boxes = [*np.where(axes, 3, 1), *np.where(axes, 1, 9)]
        total = np.ravel(sum(scipy.ndimage.uniform_filter(known, box) for box in boxes))
        return total / np.median(total[~unknown.reshape(-1)])  # hiding thins all of it a little

    unknown, weights, counted, covered = with_hidden(gaps, groups), [], [], 0
    around = [known_around(mask) for mask in (unknown, gaps)]
    depths = [scipy.ndimage.distance_transform_cdt(mask).reshape(-1) for mask in (unknown, gaps)]
    for group in groups:
        real = group.gaps[wanted.reshape(-1)[group.gaps]]
        own = around[0][group.checking]
        edges = np.unique(np.quantile(own, np.arange(1, _DEPTHS) / _DEPTHS, method="lower"))
        edges = edges[edges < own.max()]
        classes = np.searchsorted(edges, own)
        counts = np.bincount(np.searchsorted(edges, around[1][real]), minlength=len(edges) + 1)
        weights.append((counts / np.bincount(classes))[classes])
        deeper = np.count_nonzero(depths[1][real] > depths[0][group.checking].max() + 1)
        is_covered = deeper <= _TOO_DEEP * len(real)
        counted.append(weights[-1] * (is_covered or not group.is_land))
        covered += len(real) * bool(is_covered)
    chosen = np.concatenate(counted if covered else weights)
    return chosen / chosen.sum(), covered / int(np.count_nonzero(wanted))
