"""Sort gaps into kinds, and cut each kind into pieces that can be hidden elsewhere.

A record often has scattered gaps, clouds and outages at once. Each kind needs its own way of
filling, and has its own error.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tensorsketch._base.arrays import cut_axis
from tensorsketch_backends import Array

_CHANCE = 1e-4  # below this, a run of gaps is not put down to chance
_RARE = 0.01  # of the gaps: a smaller kind joins the largest
_WIDE = 6  # extents: a piece that is so wide is as deep when it is halved
_UNRELATED, _LASTING = 0.25, 0.6  # correlations of a pattern with itself


class Kind(NamedTuple):
    """Some gaps, and about how far they reach along each axis: infinity if they cross all of it."""

    cells: Array
    extents: Array


def kinds_of(pattern: Array, gaps: Array) -> list[Kind]:
    """Sort a pattern of some of the gaps into whole fibres, patches and scattered cells."""
    found = sorted(_separated(pattern, gaps), key=lambda pair: -np.count_nonzero(pair[0]))
    least, kinds = _RARE * np.count_nonzero(pattern), list[Kind]()
    for cells, among in found:
        if not kinds or np.count_nonzero(cells) > least:
            kinds.append(Kind(cells, _extents(cells, among)))
        else:
            kinds[0].cells[cells] = True
    return kinds


def _in_runs(cells: Array, axis: int, length: int) -> Array:
    """Return the cells that lie in runs of about this length, or longer."""
    from scipy.ndimage import maximum_filter1d, minimum_filter1d

    middles = minimum_filter1d(cells, length | 1, axis, mode="constant")
    return maximum_filter1d(middles, length | 1, axis)


def _separated(pattern: Array, gaps: Array) -> Iterator[tuple[Array, Array]]:
    """Yield each kind, with the cells that it might have had."""
    among = pattern | ~gaps
    seen = [np.count_nonzero(~gaps, axis, keepdims=True) for axis in range(gaps.ndim)]
    axes = [a for a, n in enumerate(gaps.shape) if (seen[a] % n).any()]  # the gaps vary along them
    for axis in sorted(axes, key=lambda axis: np.mean(seen[axis] > 0)):
        whole, length = seen[axis] == 0, gaps.shape[axis]
        cells, others = among & whole, among & ~whole
        chance = np.mean(gaps, where=others) ** length if others.any() else 1
        if np.mean(whole) > 10 * chance:  # but clouds also cross some fibres, and more in part
            nearly = others & _in_runs(gaps, axis, max(3, length // 2))
            if np.count_nonzero(cells) > np.count_nonzero(nearly):
                yield cells, among
                among = others
    for axis in range(gaps.ndim):
        whole = gaps.all(tuple(a for a in range(gaps.ndim) if a != axis), keepdims=True)
        if (cells := among & whole).any():
            yield cells, among
            among = among & ~cells
    rest, wide = pattern & among, np.zeros_like(gaps)
    if rest.any():
        length = math.ceil(math.log(_CHANCE) / math.log(rest.sum() / among.sum()))
        for axis in (axis for axis in axes if length <= gaps.shape[axis]):
            wide |= _in_runs(rest, axis, length)
    narrow = rest & ~wide
    if (
        wide.any()
        and narrow.any()
        and all(n in (1, math.inf) for n in _extents(narrow, among & ~wide))
    ):
        yield from ((wide, among), (narrow, among & ~wide))
    else:
        yield rest, among


def _extents(cells: Array, among: Array) -> Array:
    def correlation(axis: int, lag: int) -> float:
        def ends(mask: Array) -> tuple[Array, Array]:
            return cut_axis(mask, axis, slice(-lag)), cut_axis(mask, axis, slice(lag, None))

        pairs = np.logical_and(*ends(among))
        first, second = (end & pairs for end in ends(cells))
        count, changes = np.count_nonzero(pairs), np.count_nonzero(first != second)
        share = (np.count_nonzero(first) + np.count_nonzero(second)) / (2 * count or 1)
        return 1 - changes / (2 * count * share * (1 - share)) if changes else float(0 < share < 1)

    def extent(axis: int, length: int) -> float:
        for lag in (1 << power for power in range((length // 2).bit_length())):
            if correlation(axis, lag) < _UNRELATED:
                return lag
        return math.inf if correlation(axis, length // 2) > _LASTING else length

    return np.array([extent(axis, length) for axis, length in enumerate(cells.shape)], float)


def pieces_of(kind: Kind, usual: float, most: float) -> Array:
    """Number the cells of a kind, in C order, by the connected piece that each lies in.

    Pieces above `usual` cells are cut where that leaves them as deep. Those above `most` are cut
    in any case, but never along an axis that they cross.
    """
    import scipy.ndimage

    offsets = abs(np.indices((3,) * kind.cells.ndim) - 1)
    joined = offsets.sum(axis=0) == offsets[kind.extents > 1].sum(axis=0).clip(max=1)
    pieces = scipy.ndimage.label(kind.cells, joined)[0][kind.cells] - 1
    axes = np.flatnonzero((kind.extents > 1) & np.isfinite(kind.extents))
    cells = np.array(np.nonzero(kind.cells))[axes] / kind.extents[axes, None]
    for _ in range(int(np.log2(2 * np.take(kind.cells.shape, axes)).sum())):
        sizes = np.bincount(pieces)
        away = np.array([own - (np.bincount(pieces, own) / sizes)[pieces] for own in cells])
        spreads = np.array([np.bincount(pieces, own**2) / sizes for own in away])
        is_cut = sizes > np.where(12 * spreads.max(axis=0) >= _WIDE**2, usual, most)
        if not is_cut.any():
            break
        sides = away[spreads.argmax(axis=0)[pieces], np.arange(len(pieces))] > 0
        pieces = np.unique(2 * pieces + (sides & is_cut[pieces]), return_inverse=True)[1]
    return pieces
