"""A further pass over the data that a sketch was made from."""

import math
from collections.abc import Iterator
from typing import Any

from tensorsketch_backends import Array

from .arrays import cut_axis, spans
from .sketch import Sketch
from .sources import Source, open_source


def reopen(sketch: Sketch[Any], source: Any, passes: int = 1) -> Source:
    """Open `source=`, which must have the sketch's shape."""
    opened = open_source(source, sketch._spec.axis)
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


def read_again(sketch: Sketch[Any], source: Source, axis: int) -> Iterator[tuple[slice, Array]]:
    """Yield each working block along an axis, on the sketch's device, with its place."""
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
        slice_bytes = math.prod(shape) // shape[axis] * given.dtype.itemsize
        for run in spans(count, given.backend.block_bytes // slice_bytes):
            part = given.load(cut_axis(given.array, axis, run))
            yield slice(start + run.start, start + run.stop), part
        start += count
    if start != shape[axis]:
        raise ValueError(f"source gave {start} slices, but the sketch has {shape[axis]}")
