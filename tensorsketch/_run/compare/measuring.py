"""Add up how a store's array differs from the files', decoding each of its shards once."""

import collections
import contextlib
import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from tensorsketch._base.arrays import CPU, tiles
from tensorsketch._base.errors import reading
from tensorsketch_backends import Array

from .contents import Box, Contents, Stored
from .decoding import Cells, Meaning
from .files import File, Seen
from .placing import Place, rounding_of

_TILE = 1 << 18  # cells that are compared at once: only speed rests on it
_SINGLE = 4 * float(np.finfo("f4").eps)


class Unreadable(Exception):
    """A part of the store cannot be decoded."""


@dataclasses.dataclass
class Tally:
    """Sums over the cells that both have. Lists have an entry for each slice along one axis.

    Attributes
    ----------
    largest, norms, counts : array
        The largest error, the Euclidean norm of the errors, and the cells.
    gaps : array
        The cells that are missing in only one of them.
    revalued : int
        The cells outside the source's valid range that the store has as gaps, or as data.
    excess : float
        The largest error that neither rounding in the decoding explains, nor `share` allows.
    share : float
        Of each cell's own value: the error that it may have.
    rounding : float
        The most that it may explain.
    covered : int
        The cells that were looked at, missing or not.
    """

    axis: int
    largest: Array
    norms: Array
    counts: Array
    gaps: Array
    total: float = 0.0
    zeros: int = 0
    revalued: int = 0
    excess: float = 0.0
    rounding: float = 0.0
    covered: int = 0
    share: float = 0.0

    @classmethod
    def along(cls, axis: int, length: int, share: float) -> "Tally":
        """Return an empty one."""
        (largest, norms), (counts, gaps) = np.zeros((2, length)), np.zeros((2, length), int)
        return cls(axis, largest, norms, counts, gaps, share=share)

    def add(self, steps: Array, ours: Cells, theirs: Cells, errors: Array, rounding: float) -> None:
        """Count the source's cells, the store's and their errors, at some steps of the axis."""
        others = tuple(axis for axis in range(errors.ndim) if axis != self.axis)
        counted = np.isfinite(errors)
        plain = counted.all() and not any(map(np.any, (*ours[1:], *theirs[1:])))
        if not plain:
            gaps = [cells.missing | (cells.values != cells.values) for cells in (ours, theirs)]
            doubtful, both = ours.invalid | ours.unwritten, ~gaps[0] & ~gaps[1]
            changed = np.where(both, theirs.invalid & ~ours.invalid, gaps[0] != gaps[1])
            self.revalued += int(
                np.count_nonzero(ours.invalid & (gaps[1] | ~theirs.invalid) & ~gaps[0])
            )
            changed &= ~((doubtful & gaps[1]) | (ours.unwritten & both))
            self.gaps[steps] += changed.sum(others)
            both &= ~(ours.unwritten & theirs.unwritten)
            is_same = np.isinf(errors) | np.isnan(errors)  # so far: where one is infinite
            errors = np.where(is_same, np.where(ours.values == theirs.values, 0, np.inf), errors)
            errors = np.where(both, errors, 0)
            counted = both & ~doubtful & (counted | (errors != 0))
        sizes = np.abs(errors)
        largest = sizes.max(others, initial=0)
        self.largest[steps] = np.maximum(self.largest[steps], largest)
        self.counts[steps] += errors.size // len(steps) if plain else counted.sum(others)
        self.covered += errors.size
        if peak := float(largest.max()):
            with np.errstate(all="ignore"):  # scaled, since a square could overflow
                norms = peak * np.sqrt(np.square(sizes / peak).sum(others))
                self.total += float(errors.real.sum())
            self.norms[steps] = np.hypot(self.norms[steps], norms if peak < math.inf else largest)
            if ours.values.dtype.kind in "biufc":
                self.zeros += int(
                    np.count_nonzero(((ours.values == 0) != (theirs.values == 0)) & counted)
                )
            if self.share:
                own = np.abs(ours.values.astype(np.result_type(ours.values, float)))
                peak = float((sizes - self.share * np.where(np.isfinite(own), own, 0)).max())
            self.excess, self.rounding = (
                max(self.excess, peak - rounding),
                max(self.rounding, rounding),
            )


class Steps:
    """A tally for each step that has a bound of its own.

    `shares` are those of the variable's bound, and broadcast to it. `share` is as in `Tally`.
    """

    def __init__(self, shares: Array, share: float) -> None:
        self.shares, self._share, self.tallies = shares, share, dict[tuple[int, ...], Tally]()

    def add(
        self, at: Sequence[Array], source: Seen, ours: Array, store: Seen, theirs: Array
    ) -> None:
        """Count a block, whose positions in the store are `at`."""
        apart = [n > 1 for n in self.shares.shape]
        for index in np.ndindex(*np.where(apart, ours.shape, 1)):
            box = tuple(
                slice(i, i + 1 if own else None) for i, own in zip(index, apart, strict=True)
            )
            place = tuple(int(p[i]) * own for p, i, own in zip(at, index, apart, strict=True))
            if place not in self.tallies:
                self.tallies[place] = Tally.along(
                    apart.index(True), 1, self._share * self.shares[place]
                )
            _add(self.tallies[place], np.arange(1), source, ours[box], store, theirs[box])


def _peak(values: Array) -> float:
    sizes = np.abs(values)
    return float(sizes.max(initial=0, where=np.isfinite(sizes)))


def _differences(source: Seen, ours: Cells, store: Seen, theirs: Cells) -> tuple[Array, float]:
    """Return the store's values less the source's, and how much of that may be rounding."""
    first, second, a, b = source.meaning, store.meaning, ours.values, theirs.values
    if first.is_text or second.is_text:
        return np.where(a == b, 0, np.inf) if first.is_text == second.is_text else np.full(
            a.shape, np.inf
        ), 0.0
    if first.clock and second.clock and first.clock != second.clock:
        (a, rounding), (b, more) = (
            m.nanoseconds(c, second.clock) for m, c in ((first, ours), (second, theirs))
        )
        tick = second.clock.nanoseconds
        return np.asarray((b - a) / tick, float), (rounding + more) / tick
    with np.errstate(all="ignore"):
        errors = np.subtract(b, a, dtype=np.result_type(a, b, float))
        if a.dtype.kind in "iu" and a.dtype.itemsize == 8 and _peak(a) > 2**52:
            whole = np.frompyfunc(int, 1, 1)  # no float holds these
            exact = whole(np.where(np.isfinite(b), b.real, 0)) - whole(a)
            errors = np.where(np.isfinite(errors), np.asarray(exact, float), errors)
    rounding = 0.0
    if first.precision:
        is_same = (first.scale, first.offset) == (second.scale, second.offset)
        share = 4 * np.finfo(float).eps if is_same else first.precision
        rounding = share * (_peak(np.where(ours.missing, 0, a)) + abs(first.offset))
    if source.is_label and b.dtype.kind == "f" and a.dtype.kind == "f" and not second.clock:
        is_list = store.values is not None and len(store.shape) == 1
        near = rounding_of(store.cells.values) if is_list else 0.0
        rounding = max(
            rounding,
            near,
            0.0 if is_list else _SINGLE * _peak(np.where(ours.missing | ours.unwritten, 0, a)),
        )
    return errors, float(rounding)


def _sides(array: Stored) -> list[int]:
    """Return the sides of the boxes to read: whole shards, and several if those are small."""
    most = CPU.block_bytes // 4
    if array.pieces is None:
        return [max(1, run.stop) for run in tiles(array.shape, most)[0]]
    sides = [max(1, side) for side in array.pieces]
    for axis in reversed(range(len(sides))):
        sides[axis] *= max(1, min(-(-array.shape[axis] // sides[axis]), most // math.prod(sides)))
    return sides


class OneOpen(contextlib.ExitStack):
    """Keeps the file open that was read last."""

    _file: File | None = None
    _contents: Contents

    def read(self, file: File, key: str, box: Box) -> Array:
        """Return a box of a file's array."""
        if (values := file.arrays[key].values) is not None:
            return values[(*box, ...)]
        with reading(file.name):
            if file is not self._file or key not in self._contents.arrays:
                self.close()
                self._contents, self._file = self.enter_context(file.open(key)), file
            return self._contents.arrays[key].read(box)


def _taken(block: Array, steps: Sequence[Array]) -> Array:
    """Return some steps along each axis, as a view if they follow each other."""
    for axis, own in enumerate(steps):
        if (np.diff(own) == 1).all():
            block = block[(*[slice(None)] * axis, slice(own[0], own[-1] + 1))]
        else:
            block = block.take(own, axis)
    return block


def _source_block(files: OneOpen, place: Place, steps: Sequence[Array]) -> Array:
    """Return a file's values at some of its steps along each axis of the store."""
    order = [own for own in place.axes if own is not None]
    wanted = [steps[place.axes.index(own)] for own in range(len(order))]
    block = files.read(
        place.file, place.key, tuple(slice(int(s[0]), int(s[-1]) + 1) for s in wanted)
    )
    block = _taken(block, [own - own[0] for own in wanted]).transpose(order)
    block = block[(*(None if own is None else slice(None) for own in place.axes), ...)]
    if np.ma.isMA(block):
        block = np.ma.filled(block.astype(np.result_type(block, "f4")), np.nan)
    return np.broadcast_to(block, [len(own) for own in steps])


def _boxes(
    places: Sequence[Place], sides: Sequence[int]
) -> Iterator[list[tuple[Place, list[Array]]]]:
    """Yield, for each box of the store, the places in it, with their own steps along each axis."""
    within = collections.defaultdict(list)
    for place in places:
        rows = [
            np.unique(own // side).tolist()
            for own, side in zip(place.positions, sides, strict=True)
        ]
        for box in itertools.product(*rows):
            within[box].append(place)
    for box in sorted(within):
        yield [
            (
                place,
                [
                    np.flatnonzero(own // n == at)
                    for own, n, at in zip(place.positions, sides, box, strict=True)
                ],
            )
            for place in within[box]
        ]


def measured(
    array: Stored,
    seen: Seen,
    axis: int,
    places: Sequence[Place],
    files: OneOpen,
    advance: Callable[[int], None],
    share: float,
    steps_apart: Steps | None,
) -> Tally:
    """Compare an array of the store with the files' arrays that belong in it."""
    tally = Tally.along(axis, array.shape[axis] if array.shape else 1, share)
    for parts in _boxes(places, _sides(array)):
        reached = [[p.positions[a][s[a]] for p, s in parts] for a in range(len(array.shape))]
        box = tuple(slice(int(min(map(np.min, r))), int(max(map(np.max, r))) + 1) for r in reached)
        try:
            with reading("it"):
                stored = np.asarray(array.read(box))
        except ValueError as error:
            raise Unreadable(str(error)) from None
        for place, steps in parts:
            at = [own[s] for own, s in zip(place.positions, steps, strict=True)]
            theirs = _taken(stored, [own - run.start for own, run in zip(at, box, strict=True)])
            ours = _source_block(files, place, steps)
            _add(
                tally,
                at[axis] if at else np.arange(1),
                place.file.arrays[place.key],
                ours,
                seen,
                theirs,
            )
            if steps_apart is not None:
                steps_apart.add(at, place.file.arrays[place.key], ours, seen, theirs)
            advance(ours.size)
        del stored, theirs, ours  # before the next box is decoded
    return tally


def _add(tally: Tally, steps: Array, source: Seen, ours: Array, store: Seen, theirs: Array) -> None:
    ours, theirs = np.atleast_1d(ours, theirs)
    for tile in tiles(ours.shape, _TILE):
        first, second = Meaning.cells(source.meaning, ours[tile]), store.meaning.cells(theirs[tile])
        tally.add(
            steps[tile[tally.axis]], first, second, *_differences(source, first, store, second)
        )
