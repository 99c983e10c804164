"""How far each slice of a block is from a sketch's directions."""

import math
from collections.abc import Callable
from typing import Any

from tensorsketch._base import checks
from tensorsketch._base.arrays import all_finite, real_dtype, refuse_values, spans
from tensorsketch_backends import Array

from .ordered import OrderedAccumulator


def scores(
    stream: OrderedAccumulator[Any, Any], block: Array, project: Callable[[Array], Array]
) -> Array:
    """Return each slice's relative distance from its projection. A slice of zeros has none.

    `project` takes slices along their first axis. Call this in the back end's scope.
    """
    given, backend, xp = stream.admit(block), stream.backend, stream.backend.xp
    count = stream.check_slices(given.array, -checks.MAX_LENGTH)
    cells = math.prod(stream.slice_shape)
    found = [backend.zeros((0,), real_dtype(given.dtype))]
    for run in spans(count, backend.block_bytes // (2 * cells * given.dtype.itemsize)):
        slices = stream.load_slices(given, run)
        rows = xp.reshape(slices, (-1, cells))
        if not all_finite(backend, [rows]):
            refuse_values(given.array, "block", given.dtype)
        peaks = xp.max(xp.abs(rows), axis=1, keepdims=True)  # so that no square is out of range
        rows = rows / backend.cast(xp.where(peaks > 0, peaks, xp.ones_like(peaks)), given.dtype)
        left = rows - xp.reshape(project(xp.reshape(rows, slices.shape)), rows.shape)
        whole = backend.energies(rows)
        found.append(xp.sqrt(backend.energies(left) / xp.maximum(whole, xp.ones_like(whole))))
    return xp.concat(found)
