"""A further pass over the data that a sketch was made from."""

import math
from collections.abc import Iterator
from typing import Any

from tensorsketch._base.arrays import cut_axis, spans
from tensorsketch._data.field import Field
from tensorsketch._data.objects import open_field
from tensorsketch_backends import Array

from .sketch import Sketch


def reopen(sketch: Sketch[Any], source: Any, passes: int = 1) -> Field:
    """Open `source=`, which must have the sketch's shape."""
    opened = open_field(source, sketch._spec.axis)
    fits = len(opened.shape) == len(sketch.shape) and all(
        n in (None, m) for n, m in zip(opened.shape, sketch.shape, strict=True)
    )
    if not fits:
        opened.close()
        raise ValueError(f"source has shape {opened.shape}, but the sketch is of {sketch.shape}")
    if passes > 1 and not opened.repeatable:
        opened.close()
        raise ValueError(
            f"this needs {passes} passes, but the source can be read only once: "
            "give an array, a path or a list of blocks"
        )
    return opened


def read_again(sketch: Sketch[Any], source: Field, axis: int) -> Iterator[tuple[slice, Array]]:
    """Yield each working block along an axis, on the sketch's device, with its place.

    Small blocks are joined, since each has a fixed cost.
    """
    shape, backend, start = sketch.shape, sketch._backend, 0
    slice_bytes = math.prod(shape) // shape[axis] * sketch._require_data().itemsize
    most = max(1, backend.block_bytes // slice_bytes)
    held: list[Array] = []
    count = 0
    for part in _checked(sketch, source, axis, most):
        count += part.shape[axis]
        if 2 * count < most and start + count < shape[axis]:
            held.append(backend.xp.asarray(part, copy=True))  # the source may reuse its buffer
            continue
        yield (
            slice(start, start + count),
            backend.xp.concat([*held, part], axis=axis) if held else part,
        )
        held, start, count = [], start + count, 0


def _checked(sketch: Sketch[Any], source: Field, axis: int, most: int) -> Iterator[Array]:
    shape, start = sketch.shape, 0
    for block in source.blocks(axis):
        given = sketch._admit(block, "source")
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
