"""Further passes over the data that a sketch was made from."""

import contextlib
import math
from collections.abc import Iterator

from tensorsketch._base.arrays import BadValue, cut_axis, spans
from tensorsketch._data.field import WHOLE, Field
from tensorsketch._linalg.target import Target
from tensorsketch.io._opening import open_field
from tensorsketch.io._readers.given import Source
from tensorsketch_backends import Array

from .accumulator import AnyAccumulator


class Rereading:
    """A sketch's data, open again.

    Attributes
    ----------
    target : Target
        After a whole pass, it knows the spread if it needs one.
    """

    def __init__(self, state: AnyAccumulator, data: Field, target: Target, skip: int = 0) -> None:
        self._state, self.data, self.target, self._skip = state, data, target, skip

    def blocks(self, axis: int) -> Iterator[tuple[slice, Array]]:
        """Yield each working block along an axis, on the sketch's device, with its place."""
        spread = self.target.empty_spread() if self.target.lacks_spread else None
        for run, block in self._joined(axis):
            try:
                spread = spread and spread.after(block)
            except BadValue as error:
                at = [run.start * (mode == axis) for mode in range(block.ndim)]
                raise error.within("source", at) from None
            yield run, block
        if spread is not None:
            self.target = self.target.with_spread(spread)

    def _joined(self, axis: int) -> Iterator[tuple[slice, Array]]:
        """Join small blocks, since each has a fixed cost."""
        shape, backend, start = self._state.shape, self._state.backend, 0
        slice_bytes = math.prod(shape) // shape[axis] * self._state.require_data().itemsize
        most = max(1, backend.block_bytes // slice_bytes)
        held: list[Array] = []
        count = 0
        for part in self._checked(axis, most):
            count += part.shape[axis]
            if 2 * count < most and start + count < shape[axis]:
                held.append(backend.xp.asarray(part, copy=True))  # the source may reuse its buffer
                continue
            block = backend.xp.concat([*held, part], axis=axis) if held else part
            yield slice(start, start + count), block
            held, start, count = [], start + count, 0

    def _checked(self, axis: int, most: int) -> Iterator[Array]:
        shape, start = self._state.shape, 0
        share = slice(self._skip, self._state.length) if self._skip else WHOLE
        for block in self.data.blocks(axis, share):
            given = self._state.admit(block, "source")
            found = tuple(given.array.shape)
            count = found[axis] if len(found) == len(shape) else 0
            if found != (*shape[:axis], count, *shape[axis + 1 :]) or start + count > shape[axis]:
                raise ValueError(
                    f"source gave a block of shape {found} after {start} slices, "
                    f"which does not fit the sketch's {shape}"
                )
            yield from (given.load(cut_axis(given.array, axis, run)) for run in spans(count, most))
            start += count
        if start != shape[axis]:
            raise ValueError(f"source gave {start} slices, but the sketch has {shape[axis]}")


@contextlib.contextmanager
def reopened(
    state: AnyAccumulator, source: Source, target: Target, passes: int = 1
) -> Iterator[Rereading]:
    """Open `source=`, which must have the sketch's shape."""
    with open_field(source, axis=state.spec.axis) as data:
        shape, axis, skip = list(data.shape), state.spec.axis, 0
        if shape[axis : axis + 1] == [state.length]:  # all slices, of which a window has the last
            shape[axis], skip = state.shape[axis], state.length - state.shape[axis]
        fits = len(shape) == len(state.shape) and all(
            n in (None, m) for n, m in zip(shape, state.shape, strict=True)
        )
        if not fits:
            raise ValueError(f"source has shape {data.shape}, but the sketch is of {state.shape}")
        if passes > 1 and not data.repeatable:
            raise ValueError(
                f"this needs {passes} passes, but the source can be read only once: "
                "give an array, a path or a list of blocks"
            )
        yield Rereading(state, data, target, skip)
