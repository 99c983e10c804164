"""Sum the sketches of many tiles, with a total for each thread."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, TypeAlias, TypeVar

from tensorsketch._base.arrays import DType, spans, tiles
from tensorsketch._base.stored import Arrays
from tensorsketch_backends import Array, Backend

Item = TypeVar("Item")
Rows: TypeAlias = int | tuple[int, ...] | Array
Shapes: TypeAlias = dict[str, tuple[int, ...]]


class Update(NamedTuple):
    """Values to add to one array of the state.

    `rows` is their offset along its first axis, or a tuple of offsets. Or it is a host array
    with a place for each value, counted in C order over the axes that the values lack.
    """

    name: str
    rows: Rows
    values: Array


def added(backend: Backend, target: Array, rows: Rows, values: Array) -> Array:
    """Return an array of the state with an update's values added, perhaps in place."""
    if isinstance(rows, int | tuple):
        return backend.add_at(target, (rows,) if isinstance(rows, int) else rows, values)
    flat = backend.xp.reshape(target, (-1, *values.shape[1:]))
    return backend.xp.reshape(backend.scatter_add(flat, rows, values), target.shape)


def lane_tiles(backend: Backend, shape: Sequence[int], most: int) -> list[tuple[slice, ...]]:
    """Cut a box into tiles of about `most` elements, in a number that the threads share evenly."""
    size, threads = math.prod(shape), backend.threads()
    count = min(math.ceil(size / (max(1, most) * threads)) * threads, size >> 16)
    if count > 1 and shape[0] >= count:
        most = math.ceil(shape[0] / count) * math.prod(shape[1:])
    return tiles(shape, max(1, most))


def in_lanes(
    backend: Backend,
    items: Sequence[Item],
    sketch: Callable[[Item], Iterable[Update]],
    shapes: Shapes,
    dtype: DType,
) -> Arrays:
    """Sum the sketches of many items into arrays of these shapes, with a total for each thread.

    The values that `sketch` gives must be its own, since they may be added to in place.
    """

    def lane(run: slice) -> Arrays:
        totals: Arrays = {}
        for item in items[run]:
            for name, rows, values in sketch(item):
                if (
                    name not in totals
                    and isinstance(rows, int | tuple)
                    and values.shape == shapes[name]
                ):
                    totals[name] = values
                    continue
                target = totals[name] if name in totals else backend.zeros(shapes[name], dtype)
                totals[name] = added(backend, target, rows, values)
        return totals

    first, *others = backend.map(lane, spans(len(items), -(-len(items) // backend.threads())))
    for totals in others:
        first = {name: backend.add_at(first[name], (), totals[name]) for name in first}
    return first
