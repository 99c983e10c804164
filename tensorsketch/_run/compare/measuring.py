"""Add up how a store's array differs from the files', decoding each of its shards once."""

import collections
import contextlib
import dataclasses
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from tensorsketch._base.arrays import CPU, tiles
from tensorsketch._base.errors import reading
from tensorsketch_backends import Array

from .contents import Box, Contents, Stored
from .decoding import Cells
from .fibres import Fibres
from .files import File, Seen
from .placing import Place, rounding_of

_TILE = 1 << 18  # cells that are compared at once: only speed rests on it
_SINGLE = 4 * float(np.finfo("f4").eps)


class Unreadable(Exception):
    """A part of the store cannot be decoded."""


class Sums:
    """For each step of an axis: the largest error, the norm of the errors, the cells that both
    have, and the cells that are missing in only one."""

    def __init__(self, length: int) -> None:
        self.largest, self.norms = np.zeros((2, length))
        self.counts, self.gaps = np.zeros((2, length), int)


def _by_step(values: Array, join: np.ufunc, axes: Iterable[int]) -> Iterator[Array]:
    """Reduce an array to each of some axes in turn. It is read twice, however many they are."""
    last, rows = values.ndim - 1, None
    for axis in axes:
        if axis == last:
            yield join.reduce(values, tuple(range(last)))
        else:
            rows = join.reduce(values, last) if rows is None else rows
            yield join.reduce(rows, tuple(other for other in range(last) if other != axis))


@dataclasses.dataclass
class Tally:
    """Sums over the cells that both have.

    Attributes
    ----------
    along : dict
        The `Sums` along some axes.
    kept : sequence
        Values that must be in the same cells of both.
    kept_changed : int
        The cells that have one of those in only the source or only the store.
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

    along: dict[int, Sums]
    share: float = 0.0
    kept: Sequence[float] = ()
    kept_changed: int = 0
    total: float = 0.0
    zeros: int = 0
    revalued: int = 0
    excess: float = 0.0
    rounding: float = 0.0
    covered: int = 0

    def _per_step(
        self, at: Sequence[Array], values: Array, join: np.ufunc = np.add
    ) -> Iterator[tuple[Sums, Array, Array]]:
        """Yield each axis's sums, a block's steps along it, and its values there, joined."""
        steps = (at[axis] for axis in self.along)
        return zip(self.along.values(), steps, _by_step(values, join, self.along), strict=True)

    def add(
        self, at: Sequence[Array], ours: Cells, theirs: Cells, errors: Array, rounding: float
    ) -> None:
        """Count the source's cells, the store's and their errors, at some steps of each axis."""
        counted = np.isfinite(errors)
        plain = counted.all() and not any(map(np.any, (*ours[1:4], *theirs[1:4])))
        if not plain:
            gaps = [cells.missing | (cells.values != cells.values) for cells in (ours, theirs)]
            doubtful, both = ours.invalid | ours.unwritten, ~gaps[0] & ~gaps[1]
            changed = np.where(both, theirs.invalid & ~ours.invalid, gaps[0] != gaps[1])
            self.revalued += int(
                np.count_nonzero(ours.invalid & (gaps[1] | ~theirs.invalid) & ~gaps[0])
            )
            changed &= ~((doubtful & gaps[1]) | (ours.unwritten & both))
            if changed.any():
                for sums, steps, counts in self._per_step(at, changed):
                    sums.gaps[steps] += counts
            both &= ~(ours.unwritten & theirs.unwritten)
            is_same = np.isinf(errors) | np.isnan(errors)  # so far: where one is infinite
            errors = np.where(is_same, np.where(ours.values == theirs.values, 0, np.inf), errors)
            errors = np.where(both, errors, 0)
            counted = both & ~doubtful & (counted | (errors != 0))
        self.covered += errors.size
        if plain:
            for axis, sums in self.along.items():
                sums.counts[at[axis]] += errors.size // len(at[axis])
        else:
            for sums, steps, counts in self._per_step(at, counted):
                sums.counts[steps] += counts
        sizes = np.abs(errors)
        if not (peak := float(sizes.max(initial=0))):
            return
        for sums, steps, largest in self._per_step(at, sizes, np.maximum):
            sums.largest[steps] = np.maximum(sums.largest[steps], largest)
        with np.errstate(all="ignore"):  # scaled, since a square could overflow
            unit = peak if peak < math.inf else 1.0
            for sums, steps, squares in self._per_step(at, np.square(sizes / unit)):
                sums.norms[steps] = np.hypot(sums.norms[steps], unit * np.sqrt(squares))
            self.total += float(errors.real.sum())
        if ours.values.dtype.kind in "biufc":
            self.zeros += int(
                np.count_nonzero(((ours.values == 0) != (theirs.values == 0)) & counted)
            )
            for value in self.kept:
                self.kept_changed += int(np.count_nonzero(_moved(ours, theirs, value) & counted))
        if self.share:
            own = np.abs(ours.values.astype(np.result_type(ours.values, float)))
            peak = float((sizes - self.share * np.where(np.isfinite(own), own, 0)).max())
        self.excess = max(self.excess, peak - rounding)
        self.rounding = max(self.rounding, rounding)


def _moved(ours: Cells, theirs: Cells, value: float) -> Array:
    """Return the cells that have a value in only one. Packed integers have its nearest code."""
    first, second = (
        abs(own.values - value) <= own.step / 2 if own.step else own.values == value
        for own in (ours, theirs)
    )
    if ours.step and not theirs.step:  # the code's own value is kept
        return first & (abs(theirs.values - ours.values) > ours.step / 2)
    return first != second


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
                share = self._share * self.shares[place]
                self.tallies[place] = Tally({apart.index(True): Sums(1)}, share)
            steps = [np.arange(length) for length in ours[box].shape]
            _add(self.tallies[place], steps, source, ours[box], store, theirs[box])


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


def measure(
    array: Stored,
    seen: Seen,
    places: Sequence[Place],
    files: OneOpen,
    advance: Callable[[int], None],
    tally: Tally,
    steps_apart: Steps | None,
    samples: Sequence[Fibres],
) -> None:
    """Compare an array of the store with the files' arrays that belong in it, and count that."""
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
            ours, source = _source_block(files, place, steps), place.file.arrays[place.key]
            _add(tally, at or [np.arange(1)], source, ours, seen, theirs)
            if steps_apart is not None:
                steps_apart.add(at, source, ours, seen, theirs)
            for fibres in samples:
                fibres.add(at, source.meaning, ours, seen.meaning, theirs)
            advance(ours.size)
        del stored, theirs, ours  # before the next box is decoded


def _add(
    tally: Tally, at: Sequence[Array], source: Seen, ours: Array, store: Seen, theirs: Array
) -> None:
    ours, theirs = np.atleast_1d(ours, theirs)
    for tile in tiles(ours.shape, _TILE):
        first, second = source.meaning.cells(ours[tile]), store.meaning.cells(theirs[tile])
        steps = [own[run] for own, run in zip(at, tile, strict=True)]
        tally.add(steps, first, second, *_differences(source, first, store, second))
