"""Which cells of an array are gaps: not finite, or declared to be missing."""

import dataclasses
import functools
import math
import operator

import numpy as np

from tensorsketch._base.arrays import DType
from tensorsketch._data.encoding import Encoding
from tensorsketch_backends import Array, Backend


def in_type(encoding: Encoding, dtype: DType) -> Encoding:
    """Return an encoding whose fills and limits are values of a type, so that all tests agree.

    A floating type rounds them to the nearest, as it rounded the cells. Fills that a type cannot
    hold are dropped, and limits beyond its range become infinite.

    >>> in_type(Encoding(fills=(99.99, 1e20)), np.dtype("float16")).fills
    (100.0,)
    """
    if not (encoding.fills or encoding.limited):
        return encoding
    if dtype.kind in "fc":
        with np.errstate(over="ignore", under="ignore"):
            numbers = np.array([encoding.low, encoding.high, *encoding.fills], float)
            low, high, *fills = numbers.astype(np.finfo(dtype).dtype).tolist()
        fills = list(filter(math.isfinite, fills))
    else:
        least, most = (0, 1) if dtype.kind == "b" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
        fills = [int(n) for n in encoding.fills if least <= n <= most and n == int(n)]
        low, high = encoding.low, encoding.high
        low = -math.inf if low <= least else math.inf if low > most else math.ceil(low)
        high = math.inf if high >= most else -math.inf if high < least else math.floor(high)
    return dataclasses.replace(encoding, fills=tuple(dict.fromkeys(fills)), low=low, high=high)


def parts_of(backend: Backend, array: Array) -> list[Array]:
    """Return the real and imaginary parts of a complex array, or a real array alone."""
    if backend.dtype_of(array).kind == "c":
        return [backend.xp.real(array), backend.xp.imag(array)]
    return [array]


def gaps_in(backend: Backend, codes: Array, encoding: Encoding) -> Array | None:
    """Return which cells are gaps, or None if none is. A complex cell is one if either part is."""
    xp = backend.xp
    marks = [encoding.hidden(part) for part in parts_of(backend, codes)]
    if backend.dtype_of(codes).kind in "fc":
        marks.append(~xp.isfinite(codes))
    found = [mark for mark in marks if mark is not None and bool(xp.any(mark))]
    return functools.reduce(operator.or_, found) if found else None
