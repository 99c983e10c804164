"""Code tensors of integers that are mostly zero, by halving them until the others are found.

A cell's *grade* is about the length of its magnitude. Each part of a tensor has the highest grade
of its cells, and a part of grade 0 needs nothing more. So the work and the bytes go by the cells
that are not zero, and zeros that lie together cost almost nothing.

References
----------
Pearlman, Islam, Nagaraj and Said, "Efficient, low-complexity image coding with a set-partitioning
embedded block coder", IEEE Trans. Circuits Syst. Video Technol. 14 (2004). This is its partition,
but with halves, and with differences of grades in place of a pass for each bit plane.
"""

import math
from collections.abc import Sequence

import numpy as np

from tensorsketch._base.arrays import CPU, cut_axis
from tensorsketch._linalg.multilinear import pad
from tensorsketch_backends import Array

from ._bytes import Reader, Writer, damaged

_LISTS = 3  # of differences: for parts of grade 1, of grade 2, and of any higher grade
_HIGHEST = 32  # grade: that of 2^31
_DIFFERENCE = np.dtype("int16")


def _joinings(shape: Sequence[int]) -> list[tuple[int, int]]:
    """Return each axis whose pairs are joined, in turn from the last, with its length before."""
    rounds = max(length - 1 for length in shape).bit_length()
    axes = list(enumerate(shape))[::-1]
    ordered = [(axis, -(-length >> done)) for done in range(rounds) for axis, length in axes]
    return [(axis, length) for axis, length in ordered if length > 1]


def write(out: Writer, tensors: Sequence[Array]) -> None:
    """Write tensors that are not empty, whose magnitudes are below 2^31."""
    parents, differences, values = [], [], []
    for tensor in tensors:
        places = np.flatnonzero(tensor != 0)
        values.append(tensor.ravel()[places].astype(np.int64))
        grades = np.zeros(tensor.shape, np.int8)
        grades.ravel()[places] = _grades(values[-1])
        levels = []
        for axis, length in _joinings(tensor.shape):
            grades = pad(CPU, grades, (*grades.shape[:axis], length + length % 2))
            first, second = (cut_axis(grades, axis, slice(i, None, 2)).copy() for i in (0, 1))
            grades = np.maximum(first, second)
            live = np.flatnonzero(grades != 0)
            levels.append((grades.ravel()[live], (first - second).ravel()[live]))
        out.counts(grades.item())
        parents += [own for own, _ in reversed(levels)]
        differences += [own for _, own in reversed(levels)]
    lists = np.minimum(np.concatenate([[], *parents], dtype="i1", casting="unsafe"), _LISTS)
    every = np.concatenate([[], *differences], dtype=_DIFFERENCE, casting="unsafe")
    for number in range(1, _LISTS + 1):
        own = every[np.flatnonzero(lists == number)]
        out.counts(len(own))
        out.numbers(own)
    out.part(np.packbits(_digits(np.concatenate(values))).tobytes())


def _grades(values: Array) -> Array:
    """Return 1 for a magnitude of 1, 2 for 2, 3 for 3 and 4, 4 for 5 to 8, and so on."""
    return np.frexp(abs(values) - 1)[1] + 1


def _digits(values: Array) -> Array:
    """Return the signs, and then the bits that the grades leave open, a plane at a time."""
    planes, rest = [values < 0], abs(values) - 1
    for _ in range(_HIGHEST):
        if not len(rest := rest[np.flatnonzero(rest > 1)]):
            break
        planes.append(rest & 1 == 1)
        rest >>= 1
    return np.concatenate(planes)


def read(source: Reader, shapes: Sequence[Sequence[int]]) -> list[Array]:
    """Undo `write`."""
    roots = [source.count("a grade", _HIGHEST) for _ in shapes]
    most = sum(math.prod(n + 1 for n in shape) for shape in shapes) * 2
    lists = [
        source.numbers(source.count("a count of differences", most), _DIFFERENCE)
        for _ in range(_LISTS)
    ]
    grades = [_halved(root, shape, lists) for root, shape in zip(roots, shapes, strict=True)]
    places = [np.flatnonzero(own != 0) for own in grades]
    live = np.concatenate([own.ravel()[at] for own, at in zip(grades, places, strict=True)])
    values = _values(live, np.unpackbits(np.frombuffer(source.part().rest(), np.uint8)))
    tensors = [np.zeros(shape, np.int16 if max(roots) < 16 else np.int64) for shape in shapes]
    for tensor, at in zip(tensors, places, strict=True):
        tensor.ravel()[at], values = values[: len(at)], values[len(at) :]
    return tensors


def _halved(root: int, shape: Sequence[int], lists: list[Array]) -> Array:
    """Return the grade of each cell, taking differences from the front of the lists."""
    grades = np.full((1,) * len(shape), root, np.int8)
    for axis, length in reversed(_joinings(shape)):
        live = np.flatnonzero(grades != 0)
        parents = grades.ravel()[live]
        numbers, found = np.minimum(parents, _LISTS), np.empty(len(live), _DIFFERENCE)
        for number, own in enumerate(lists):
            at = np.flatnonzero(numbers == number + 1)
            if len(at) > len(own):
                damaged("a tree has too few differences")
            found[at], lists[number] = own[: len(at)], own[len(at) :]
        if ((found > parents) | (found < -parents)).any():
            damaged("a grade is below 0")
        differences = np.zeros(grades.shape, np.int8)
        differences.ravel()[live] = found
        pairs = [grades + np.minimum(differences, 0), grades - np.maximum(differences, 0)]
        grades = np.stack(pairs, axis + 1).reshape(
            *grades.shape[:axis], -1, *grades.shape[axis + 1 :]
        )
        grades = np.ascontiguousarray(cut_axis(grades, axis, slice(length)))
    return grades


def _values(grades: Array, bits: Array) -> Array:
    """Undo `_digits`."""
    if len(bits) < len(grades) + np.maximum(grades - 2, 0).sum(dtype=np.int64):
        damaged("a tree has too few bits")
    signs, bits = 1 - 2 * bits[: len(grades)].astype(np.int64), bits[len(grades) :]
    rest, at = (1 << grades.astype(np.int64)) >> 2, np.arange(len(grades))
    for plane in range(int(grades.max(initial=0)) - 2):
        at = at[np.flatnonzero(grades[at] > plane + 2)]
        rest[at] += bits[: len(at)].astype(np.int64) << plane
        bits = bits[len(at) :]
    return signs * (rest + 1)
