"""One variable of a series of files, read in blocks."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from tensorsketch._base.arrays import DType, cut_axis
from tensorsketch._base.errors import reading
from tensorsketch._base.locations import Location
from tensorsketch._data.catalogue import Catalogue
from tensorsketch._data.encoding import Encoding
from tensorsketch._data.field import WHOLE, Field, SlicedField, concatenated, regrouped
from tensorsketch_backends import Array


class Member(NamedTuple):
    """A variable in one file."""

    path: Location
    key: str
    shape: tuple[int, ...]
    dtype: DType

    def padded(self, order: int) -> tuple[int, ...]:
        """Return its shape, with the first axis that a file of one page leaves out."""
        return (1, *self.shape) if len(self.shape) == order - 1 else self.shape


class JoinedField(SlicedField):
    """Files that go end to end along an axis, or are stacked along a new first one if it is None.

    If they have `encodings` that differ, each is decoded, and the whole has none.
    """

    ahead = True

    def __init__(
        self,
        members: Sequence[Member],
        axis: int | None,
        encodings: Sequence[Encoding] | None,
        open_file: Callable[[Location], Catalogue],
    ) -> None:
        super().__init__()
        self._members, self._open = members, open_file
        self._encodings = encodings or [Encoding()] * len(members)
        order = max(len(member.shape) for member in members) + (axis is None)
        shapes = [member.padded(order) for member in members]
        self.axis = self._along = axis or 0
        self._edges = list(itertools.accumulate((shape[self.axis] for shape in shapes), initial=0))
        self.shape = (*shapes[0][: self.axis], self._edges[-1], *shapes[0][self.axis + 1 :])
        self.remark = "each file is unpacked and masked by its own attributes" if encodings else ""
        pairs = {*zip(members, self._encodings, strict=True)}
        self.dtype = np.result_type(*{encoding.widest(member.dtype) for member, encoding in pairs})

    def _parts(self, axis: int, run: slice) -> Iterator[Array]:
        """Yield what each file has of a run of slices."""
        for number, (start, stop) in enumerate(itertools.pairwise(self._edges)):
            own = run
            if axis == self._along:
                own = slice(max(run.start, start) - start, min(run.stop, stop) - start)
            if own.start < own.stop and start < stop:
                yield from self._of_file(number, axis, own)

    def _of_file(self, number: int, axis: int, run: slice) -> Iterator[Array]:
        member, count = self._members[number], 0
        with self._open(member.path) as catalogue, reading(str(member.path)):
            field = catalogue.variables[member.key].stored()
            blocks: Iterable[Array]
            if len(member.shape) != len(self.shape):  # the file is one slice of a stack
                blocks = [(_part(field, axis - 1, run) if axis else field.whole())[None]]
            elif axis == self._along:
                blocks = field.stored_blocks(axis, run, 0)
            else:
                blocks = [_part(field, axis, run)]
            for block in blocks:
                block = self._encodings[number].decode(block)
                count += block.shape[axis]
                yield block.astype(np.result_type(self.dtype, block.dtype), copy=False)
            if count != run.stop - run.start:
                raise ValueError(f"{member.path} is cut off: it has fewer frames than it says")

    def stored_blocks(self, axis: int, share: slice, skip: int) -> Iterator[Array]:
        runs = self._runs(axis, share, skip)
        if axis != self._along or not runs:
            return (self.read(axis, run) for run in runs)
        parts = self._parts(axis, slice(runs[0].start, runs[-1].stop))  # each file is opened once
        return regrouped(parts, axis, [run.stop - run.start for run in runs])

    def read(self, axis: int, run: slice) -> Array:
        return concatenated(list(self._parts(axis, run)), self._along)


def _part(field: Field, axis: int, run: slice) -> Array:
    """Return a run of slices, even across the axis of a source that only streams."""
    if isinstance(field, SlicedField):
        return np.array(field.read(axis, run))  # a view would hold on to the whole file
    blocks = field.stored_blocks(field.axis, WHOLE, 0)
    if axis == field.axis:
        return cut_axis(concatenated(list(blocks), axis), axis, run)
    return concatenated([cut_axis(block, axis, run).copy() for block in blocks], field.axis)
