"""Code tensors of integers: pcodec codes together the cells whose blocks are of one class.

All that steers the decoder here is computed in integers, so it is the same on any machine.
"""

import collections
import math
from collections.abc import Sequence

import numpy as np

from tensorsketch._base.arrays import CPU
from tensorsketch_backends import Array

from . import _tree
from ._blocks import Blocks, usual_sides
from ._bytes import Reader, Writer, damaged
from ._sorting import CLASSES, Sorting

_TYPES = tuple(map(np.dtype, ("int16", "int32", "int64")))
_TREES = len(_TYPES)  # stands in place of a type
# Trees are smaller while under half of the cells are other than 0, but slower beyond a small share.
_TREE_SHARE, _TREE_SMALL_SHARE, _TREE_CELLS = 0.15, 0.45, 1 << 17
_FEWEST = 400  # cells in a class, which must pay for a table of its own
_MOST_PACKED, _MOST_SYMBOLS = 6, 250  # pcodec tells 256 symbols apart


def type_for(peak: float) -> np.dtype[np.integer]:
    """Return the narrowest type that can be coded, and holds magnitudes up to a peak."""
    return _TYPES[int(peak >= 2**15) + int(peak >= 2**31)]


def peak_of(numbers: Array) -> float:
    """Return the largest magnitude of some numbers on the host, or 0 if there are none."""
    return max(-float(numbers.min(initial=0)), float(numbers.max(initial=0)))


def narrowed(integers: Array) -> Array:
    """Return whole numbers of any type in the narrowest type that can be coded."""
    if integers.dtype == _TYPES[0]:
        return integers
    return integers.astype(type_for(peak_of(integers)), copy=False)


def write_tensors(out: Writer, tensors: Sequence[Array], blocks: Sequence[int]) -> None:
    """Write tensors whose shapes the reader will know, in the best of these sizes of block."""
    if tensors := [narrowed(tensor) for tensor in tensors if tensor.size]:
        out += min((_written(tensors, cells) for cells in blocks), key=len)


def write_sparse(out: Writer, tensors: Sequence[Array], blocks: Sequence[int]) -> None:
    """Do as `write_tensors`, but as trees if most cells are zero. Those need version 2."""
    tensors = [narrowed(tensor) for tensor in tensors if tensor.size]
    cells, live = sum(tensor.size for tensor in tensors), sum(map(np.count_nonzero, tensors))
    most = max(_TREE_SHARE * cells, min(_TREE_CELLS, _TREE_SMALL_SHARE * cells))
    if not tensors or live > most or np.result_type(*tensors) == _TYPES[-1]:
        write_tensors(out, tensors, blocks)
    else:
        out.counts(_TREES)
        _tree.write(out, tensors)


def _written(tensors: Sequence[Array], cells: int) -> Writer:
    out = Writer()
    dtype = np.result_type(*tensors)
    grids = [Blocks(tensor.shape, usual_sides(tensor.shape, cells)) for tensor in tensors]
    classes = [_classes(*pair) for pair in zip(tensors, grids, strict=True)]
    classes = _pooled(classes, grids)
    out.counts(_TYPES.index(dtype), cells)
    _write_classes(out, classes)
    groups = collections.defaultdict(list)
    for tensor, sorting in zip(tensors, map(Sorting, classes, grids), strict=True):
        for number, values in sorting.groups(tensor):
            groups[number].append(values)
    for number in sorted(groups):
        _write_group(out, np.concatenate(groups[number], axis=None, dtype=dtype))
    return out


def read_tensors(source: Reader, shapes: Sequence[Sequence[int]]) -> list[Array]:
    """Undo `write_tensors` or `write_sparse`."""
    sizes = [math.prod(shape) for shape in shapes]
    if not sum(sizes):
        return [np.zeros(shape, _TYPES[0]) for shape in shapes]
    filled = [shape for shape in shapes if math.prod(shape)]
    number = source.count("a type of integer", _TREES)
    tensors = iter(
        _tree.read(source, filled) if number == _TREES else _read(source, filled, _TYPES[number])
    )
    return [
        next(tensors) if size else np.zeros(shape, _TYPES[0])
        for size, shape in zip(sizes, shapes, strict=True)
    ]


def _read(
    source: Reader, shapes: Sequence[Sequence[int]], dtype: np.dtype[np.integer]
) -> list[Array]:
    cells = source.count("a block's size", 4096, 1)
    grids = [Blocks(shape, usual_sides(shape, cells)) for shape in shapes]
    sortings = list(map(Sorting, _read_classes(source, grids), grids))
    counts = np.sum([sorting.counts for sorting in sortings], axis=0).tolist()
    groups = {n: _read_group(source, counts[n], dtype) for n in range(1, CLASSES) if counts[n]}
    return [sorting.restored(groups, dtype) for sorting in sortings]


def _joined(tensors: Sequence[Array]) -> Array:
    return tensors[0].ravel() if len(tensors) == 1 else np.concatenate(tensors, axis=None)


def _split(values: Array, shapes: Sequence[Sequence[int]]) -> list[Array]:
    parts = np.split(values, np.cumsum([math.prod(shape) for shape in shapes])[:-1])
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]


def _classes(tensor: Array, blocks: Blocks) -> Array:
    """Return each block's class: its mean magnitude on a scale of logarithms, or 0 if all zero."""
    magnitudes = np.abs(tensor, dtype=np.float32)
    mean = blocks.sums(CPU, magnitudes) / blocks.cells().astype(np.float32)
    return np.ceil(1.5 * np.log2(1 + 6 * mean)).astype(np.uint8)


def _pooled(classes: list[Array], grids: Sequence[Blocks]) -> list[Array]:
    """Join classes that have too few cells, and number them anew."""
    cells = np.bincount(_joined(classes), _joined([grid.cells() for grid in grids]))
    numbers, number, held = np.zeros(len(cells), np.uint8), 1, 0
    for old in np.flatnonzero(cells[1:]) + 1:
        numbers[old], held = number, held + cells[old]
        if held >= _FEWEST:
            number, held = number + 1, 0
    return [numbers[part] for part in classes]


# Classes


def _write_classes(out: Writer, classes: Sequence[Array]) -> None:
    """Write the classes as they are, or as differences along an axis: whichever is shortest."""
    trials = []
    for axis in range(min(part.ndim for part in classes) + 1):
        signed = [part.astype(np.int16) for part in classes]
        changes = [
            np.diff(part, axis=-axis, prepend=np.int16(0)) if axis else part for part in signed
        ]
        trials.append(_joined(changes))
    axis = min(range(len(trials)), key=lambda axis: entropy(trials[axis]))
    out.counts(axis)
    out.numbers(trials[axis])


def _read_classes(source: Reader, grids: Sequence[Blocks]) -> list[Array]:
    axis = source.count("the axis of differences", min(len(grid.grid) for grid in grids))
    changes = source.numbers(sum(grid.count for grid in grids), _TYPES[0])
    parts = _split(changes, [grid.grid for grid in grids])
    classes = [np.cumsum(part, axis=-axis) if axis else part for part in parts]
    if not all(part.min() >= 0 and part.max() < CLASSES for part in classes):
        damaged("a block's class is out of range")
    return [part.astype(np.uint8) for part in classes]


def entropy(small: Array) -> float:
    """Return the bits that some small integers need, if each is coded by itself."""
    counts = np.bincount(small - small.min())
    counts = counts[counts > 0]
    return float(counts @ np.log2(len(small) / counts))


# Groups


def _write_group(out: Writer, values: Array) -> None:
    """Write one class's cells. Very small numbers go several to a symbol, which saves time."""
    if not len(values):
        return
    radix, packed = 2 * int(peak_of(values)) + 1, 1
    while radix ** (packed + 1) <= min(_MOST_SYMBOLS, len(values) // 400) and packed < _MOST_PACKED:
        packed += 1
    out.counts(packed)
    if packed > 1:
        out.counts(radix)
        digits = np.zeros((packed, -(-len(values) // packed)), _TYPES[0])
        digits.reshape(-1)[: len(values)] = values
        values = digits[0]
        for row in digits[1:]:
            values = values * radix + row
    out.numbers(values)


def _read_group(source: Reader, count: int, dtype: np.dtype[np.integer]) -> Array:
    packed = source.count("the count of numbers in a symbol", _MOST_PACKED, 1)
    if packed == 1:
        return source.numbers(count, dtype)
    radix = source.count("a radix", 15, 1)
    symbols = source.numbers(-(-count // packed), _TYPES[0])
    digits = np.empty((packed, len(symbols)), dtype)
    for row in reversed(range(packed)):
        rest = (symbols + radix // 2) // radix
        digits[row], symbols = symbols - rest * radix, rest
    return digits.reshape(-1)[:count]
