"""Raw binary in C order, from a file, a pipe or standard input."""

import dataclasses
import math
import sys
from collections.abc import Iterator
from typing import IO

import numpy as np

from tensorsketch._base import checks
from tensorsketch._base.arrays import DType
from tensorsketch._base.locations import size_of
from tensorsketch._data.catalogue import Catalogue, Variable
from tensorsketch._data.field import Field, StreamField
from tensorsketch_backends import Array

from .npy import FlatField, Layout
from .request import Request


class _Pipe(StreamField):
    repeatable, ahead = False, False  # a thread that waits on a pipe could not be interrupted

    def __init__(self, file: IO[bytes], shape: checks.Shape, dtype: DType) -> None:
        super().__init__()
        self._file, self.dtype = file, dtype
        self.expected, self.shape = shape[0], (None, *shape[1:])

    def _stream(self) -> Iterator[Array]:
        inner, total = tuple(n or 0 for n in self.shape[1:]), 0
        each = math.prod(inner) * self.dtype.itemsize
        while data := self._file.read(self.step(0) * each):
            total += len(data)
            if total % each:
                raise ValueError(
                    f"the input is cut off: {total} bytes are no whole slices of {each}"
                )
            yield np.frombuffer(data, self.dtype).reshape(-1, *inner)
        if not total or self.expected not in (None, total // each):
            wanted = f", but shape says {self.expected}" * (self.expected is not None)
            raise ValueError(f"the input had {total // each} slices{wanted}")


def open_raw(request: Request) -> Catalogue:
    """Open raw data. A first length of -1 or None means as many slices as there are."""
    return dataclasses.replace(Catalogue.of_one(Variable.holding(_field(request))), raw=True)


def _field(request: Request) -> Field:
    path = request.path
    if request.shape is None or request.dtype is None:
        raise ValueError("raw binary needs its shape and dtype, such as -1,480,640 and uint8")
    given = request.shape
    shape = checks.shape(
        [None if n == -1 else n for n in given] if checks.is_sequence(given) else given
    )
    try:
        dtype = np.dtype(request.dtype)  # type: ignore[call-overload]
    except (TypeError, SyntaxError):
        dtype = np.dtype(object)
    if dtype.kind not in "biufc":
        raise ValueError(
            f"dtype must name a type of numbers, such as uint16 or >f4, not {request.dtype!r}"
        )
    if None in shape[1:]:
        raise ValueError("only the first length of raw binary can be left open")
    if str(path) == "-":
        return _Pipe(sys.stdin.buffer, shape, dtype)
    file = request.file()
    if not path.is_file():
        return _Pipe(file, shape, dtype)
    size, inner = size_of(path), tuple(n or 0 for n in shape[1:])
    count = shape[0] or max(1, size // (math.prod(inner) * dtype.itemsize))
    layout = Layout((count, *inner), False, dtype, 0)
    if layout.nbytes != size:
        raise ValueError(
            f"{path} has {size} bytes, but {layout.shape} of {dtype.name} takes {layout.nbytes}: "
            "it is cut off, or the shape or dtype is wrong"
        )
    return FlatField(file, layout, str(path))
