"""One variable of a series of files, read in blocks. One file is open at a time."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from tensorsketch._base.arrays import cut_axis, on_host
from tensorsketch._base.errors import reading
from tensorsketch._data.field import WHOLE, Field, SlicedField, concatenated, regrouped
from tensorsketch_backends import Array

from .arrangement import Positions, compact, stretches_of
from .conforming import Conversion, Form
from .survey import Entry, Part


class Piece(NamedTuple):
    """What one file has of a variable, and its positions along each axis of the whole.

    It is repeated along an axis that its file does not give it.
    """

    part: Part
    entry: Entry
    positions: tuple[Positions, ...]


@dataclasses.dataclass(frozen=True)
class Mosaic:
    """Where the pieces of a variable lie. Where two overlap they agree, and the first is taken."""

    key: str
    axes: tuple[str, ...]
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    pieces: tuple[Piece, ...]

    @functools.cached_property
    def has_gaps(self) -> bool:
        """Whether some cells are in no piece."""
        distinct = {tuple(np.asarray(own).tobytes() for own in p.positions): p for p in self.pieces}
        stretches = [
            stretches_of(length, (piece.positions[axis] for piece in distinct.values()))
            for axis, length in enumerate(self.shape)
        ]
        counts = [int(stretch.max(initial=-1)) + 1 for stretch in stretches]
        covered = set[tuple[int, ...]]()
        for piece in distinct.values():
            sides = zip(stretches, piece.positions, counts, strict=True)
            covered.update(
                itertools.product(
                    *(
                        range(count)
                        if len(own) == len(stretch)
                        else set(stretch[np.asarray(own, int)])
                        for stretch, own, count in sides
                    )
                )
            )
        return len(covered) < math.prod(counts)

    def cut(self, axis: int, start: int, stop: int) -> "Mosaic":
        """Return a stretch along an axis, whose ends are in no piece's midst."""
        pieces = []
        for piece in self.pieces:
            own = np.asarray(piece.positions[axis], int)
            if len(own) and start <= own.min() < stop:
                positions = list(piece.positions)
                positions[axis] = compact(own - start)
                pieces.append(piece._replace(positions=tuple(positions)))
        shape = (*self.shape[:axis], stop - start, *self.shape[axis + 1 :])
        return dataclasses.replace(self, shape=shape, pieces=tuple(pieces))

    def is_whole(self, piece: Piece, but: int | None = None) -> bool:
        """Say whether a piece has every position in order, along all axes but one."""
        sides = enumerate(zip(piece.positions, self.shape, strict=True))
        return all(a == but or (isinstance(own, range) and len(own) == n) for a, (own, n) in sides)

    def in_order(self, piece: Piece, block: Array) -> Array:
        """Give a block of a piece the axes of the whole."""
        own = piece.entry.axes
        if own == self.axes:
            return block
        block = np.transpose(block, [own.index(axis) for axis in self.axes if axis in own])
        return block[(*(slice(None) if axis in own else None for axis in self.axes), ...)]

    def blocks_of(self, piece: Piece, axis: int | None, run: slice) -> Iterator[Array]:
        """Yield a run of a piece's own steps along an axis, as they are stored, in blocks."""
        entry = piece.entry
        own = (
            entry.axes.index(self.axes[axis])
            if axis is not None and self.axes[axis] in entry.axes
            else None
        )
        if entry.values is not None:
            yield self.in_order(
                piece, entry.values if own is None else cut_axis(entry.values, own, run)
            )
            return
        with piece.part.open() as catalogue, reading(piece.part.name):
            field, count = catalogue.variables[entry.key].stored(), 0
            blocks: Iterable[Array]
            if own is None:
                blocks = [field.whole()]
            elif own == field.axis or (own == 0 and isinstance(field, SlicedField)):
                blocks = field.stored_blocks(own, run, 0)
            else:
                blocks = [_across(field, own, run)]
            for block in blocks:
                count += 0 if own is None else block.shape[own]
                yield self.in_order(piece, block if np.ma.isMA(block) else on_host(block))
            if own is not None and count != run.stop - run.start:
                raise ValueError(f"{piece.part.name} is cut off: it has fewer frames than it says")


def _across(field: Field, axis: int, run: slice) -> Array:
    """Return a run of slices, even across the axis of a source that only streams."""
    if isinstance(field, SlicedField):
        block = field.read(axis, run)
        return block.copy() if isinstance(block, np.ndarray) else block  # a view holds the file
    blocks = field.stored_blocks(field.axis, WHOLE, 0)
    return concatenated([cut_axis(block, axis, run).copy() for block in blocks], field.axis)


class JoinedField(SlicedField):
    """A mosaic in one form, which is cheap to read along `axis`. `masks` is a `Conversion`'s."""

    ahead = True

    def __init__(self, mosaic: Mosaic, form: Form, axis: int, masks: bool) -> None:
        super().__init__()
        self._mosaic, self._form, self._masks = mosaic, form, masks
        self.shape, self.dtype, self.axis = mosaic.shape, form.dtype, axis
        if any(piece.entry.form != form for piece in mosaic.pieces):
            self.remark = "each file is unpacked and masked by its own attributes"

    @property
    def has_gaps(self) -> bool:
        """Whether no file gives some of its cells."""
        return self._mosaic.has_gaps

    @property
    def coarsest_step(self) -> float:
        """Between two codes of any file that is packed, or 0 if none is."""
        return max((piece.entry.form.step for piece in self._mosaic.pieces), default=0.0)

    def whole(self) -> Array:
        return self._filled(None, slice(0, 1)) if not self.shape else super().whole()

    def read(self, axis: int, run: slice) -> Array:
        return self._filled(axis, run)

    def stored_blocks(self, axis: int, share: slice, skip: int) -> Iterator[Array]:
        runs = self._runs(axis, share, skip)
        if axis != self.axis or not runs or self._in_a_row is None:
            return (self.read(axis, run) for run in runs)
        blocks = self._one_after_another(slice(runs[0].start, runs[-1].stop))
        return regrouped(blocks, axis, [run.stop - run.start for run in runs])

    @functools.cached_property
    def _in_a_row(self) -> list[Piece] | None:
        """The pieces in order, if they are whole slices that follow each other."""
        mosaic, axis = self._mosaic, self.axis
        runs = [piece.positions[axis] for piece in mosaic.pieces]
        if not all(isinstance(run, range) for run in runs) or mosaic.has_gaps:
            return None
        has_steps = (
            len(p.positions[axis]) == 1 or mosaic.axes[axis] in p.entry.axes for p in mosaic.pieces
        )
        if sum(map(len, runs)) != self.shape[axis] or not all(has_steps):
            return None
        has_all = (
            mosaic.is_whole(p, axis)
            and p.entry.size * self.shape[axis] == len(p.positions[axis]) * math.prod(self.shape)
            for p in mosaic.pieces
        )
        return (
            sorted(mosaic.pieces, key=lambda p: p.positions[axis].start) if all(has_all) else None
        )

    def _one_after_another(self, run: slice) -> Iterator[Array]:
        """Yield the slices of a run, opening each file once."""
        for piece in self._in_a_row or ():
            steps = piece.positions[self.axis]
            own = slice(max(run.start - steps.start, 0), min(run.stop, steps.stop) - steps.start)
            if own.start < own.stop:
                for block in self._mosaic.blocks_of(piece, self.axis, own):
                    yield self._conformed(piece, block)

    def _conformed(self, piece: Piece, block: Array) -> Array:
        try:
            return Conversion(piece.entry.form, self._form, self._masks).exactly(block)
        except ValueError as error:
            raise ValueError(
                f"{self._mosaic.key} of {piece.part.name} does not fit the other files: {error}. "
                "Convert it, or leave it out by naming the other variables"
            ) from None

    @functools.cached_property
    def _extents(self) -> Array:
        """The least and the greatest position of each piece, along each axis."""
        ends = [
            [
                (min(own), max(own)) if not isinstance(own, range) else (own.start, own.stop - 1)
                for own in p.positions
            ]
            for p in self._mosaic.pieces
        ]
        return np.array(ends, int).reshape(len(ends), len(self.shape), 2)

    def _filled(self, axis: int | None, run: slice) -> Array:
        """Return a run of slices, from all the pieces that reach into it."""
        mosaic, pieces = self._mosaic, self._mosaic.pieces
        shape = [run.stop - run.start if a == axis else n for a, n in enumerate(self.shape)]
        whole = np.empty(shape, self.dtype)
        if mosaic.has_gaps:
            whole[...] = self._form.gap
        if axis is not None:
            least, greatest = self._extents[:, axis].T
            near = np.flatnonzero((least < run.stop) & (greatest >= run.start))
            pieces = tuple(pieces[number] for number in near)
        for piece in reversed(pieces if whole.size else ()):
            positions = list(piece.positions)
            if axis is None:
                block = next(mosaic.blocks_of(piece, None, run))
            else:
                own = np.asarray(positions[axis], int)
                steps = np.flatnonzero((own >= run.start) & (own < run.stop))
                if not len(steps):
                    continue
                positions[axis] = compact(own[steps] - run.start)
                block = steps_of(mosaic, piece, axis, steps)
            whole[index_of(positions)] = self._conformed(piece, block)[() if axis is None else ...]
        return whole


def steps_of(mosaic: Mosaic, piece: Piece, axis: int, steps: Array) -> Array:
    """Return some of a piece's own steps along an axis, as they are stored."""
    run = slice(int(steps.min()), int(steps.max()) + 1)
    block = concatenated(list(mosaic.blocks_of(piece, axis, run)), axis)
    if mosaic.axes[axis] not in piece.entry.axes or isinstance(compact(steps), range):
        return block
    return block.take(steps - run.start, axis)


def index_of(positions: Iterable[Positions]) -> tuple[slice | Array, ...]:
    """Return the index of all cells that have these positions along each axis."""
    positions = list(positions)
    if sum(not isinstance(own, range) for own in positions) > 1:
        return np.ix_(*positions)
    return tuple(slice(own.start, own.stop) if isinstance(own, range) else own for own in positions)
