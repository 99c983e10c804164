"""Arrays laid out flat in a file, as in `.npy`."""

import contextlib
import io
import math
import tokenize
import zipfile
from typing import IO, NamedTuple

import numpy as np

from tensorsketch._base.arrays import DType, spans
from tensorsketch._base.errors import format_bytes
from tensorsketch._data.field import Field, SlicedField
from tensorsketch._data.objects import choose
from tensorsketch_backends import Array

from .request import Request, check_written

_MAX_HEADER = 10_000
_WINDOW = 4 << 20  # short rows are read whole, this much at a time


class Layout(NamedTuple):
    """Where an array's elements lie in a file."""

    shape: tuple[int, ...]
    fortran: bool
    dtype: DType
    offset: int

    @property
    def nbytes(self) -> int:
        """The size of the elements."""
        return math.prod(self.shape) * self.dtype.itemsize


def read_header(file: IO[bytes], size: int, name: str) -> Layout:
    """Read the header of a `.npy` file of `size` bytes, and check that all its data is there."""
    head = io.BytesIO(file.read(_MAX_HEADER))
    try:
        major, _ = np.lib.format.read_magic(head)
        read = (
            np.lib.format.read_array_header_1_0
            if major == 1
            else np.lib.format.read_array_header_2_0
        )
        layout = Layout(*read(head), head.tell())
    except (ValueError, TypeError, SyntaxError, tokenize.TokenError) as error:
        raise ValueError(f"{name} has a damaged or cut-off .npy header: {error}") from None
    if layout.dtype.kind not in "biufc":
        raise TypeError(f"{name} must hold numbers, but its type is {layout.dtype}")
    if min(layout.shape, default=0) < 0 or layout.offset + layout.nbytes > size:
        raise ValueError(
            f"{name} is cut off or damaged: its header claims shape {layout.shape}, "
            f"{format_bytes(layout.nbytes)}, but {format_bytes(size - layout.offset)} follow"
        )
    file.seek(layout.offset)
    return layout


def read_into(file: IO[bytes], out: Array, name: str) -> None:
    """Fill a contiguous array from a file."""
    view = memoryview(out.reshape(-1).view(np.uint8))
    while view:
        count = file.readinto(view[: 1 << 26])  # type: ignore[attr-defined]
        if not count:
            raise ValueError(f"{name} is cut off: it ended {len(view)} bytes early")
        view = view[count:]


class FlatField(SlicedField):
    """A flat array, read with plain reads: a memory map would count against the process."""

    ahead = True

    def __init__(self, file: IO[bytes], layout: Layout, name: str) -> None:
        super().__init__()
        self._file, self._layout, self._name = file, layout, name
        self.shape, self.dtype = layout.shape, layout.dtype
        if layout.fortran:
            self._prefer_last_axis()

    def read(self, axis: int, run: slice) -> Array:
        if self._layout.fortran:
            return self._read(self.shape[::-1], len(self.shape) - 1 - axis, run).T
        return self._read(self.shape, axis, run)

    def _read(self, shape: tuple[int, ...], axis: int, run: slice) -> Array:
        rows, inner = math.prod(shape[:axis]), math.prod(shape[axis + 1 :])
        count, itemsize = run.stop - run.start, self.dtype.itemsize
        out = np.empty((rows, count, inner), self.dtype)
        row_bytes = shape[axis] * inner * itemsize
        if rows == 1 or row_bytes > 16 << 10:
            for row in range(rows):
                self._file.seek(
                    self._layout.offset + row * row_bytes + run.start * inner * itemsize
                )
                read_into(self._file, out[row], self._name)
        else:
            self._file.seek(self._layout.offset)
            for part in spans(rows, _WINDOW // row_bytes):
                window = np.empty((part.stop - part.start, shape[axis], inner), self.dtype)
                read_into(self._file, window, self._name)
                out[part] = window[:, run]
        return out.reshape(*shape[:axis], count, *shape[axis + 1 :])


def _flat(file: IO[bytes], size: int, name: str) -> Field:
    return FlatField(file, read_header(file, size, name), name)


def open_npy(request: Request) -> Field:
    """Open a `.npy` file."""
    file = request.hold(request.path.open("rb", buffering=0))
    return _flat(file, request.path.stat().st_size, str(request.path))


def open_npz(request: Request) -> Field:
    """Open one array of a `.npz` file, which is inflated as it is read."""
    archive, shapes = request.hold(zipfile.ZipFile(request.path)), {}
    members = {i.filename[:-4]: i for i in archive.infolist() if i.filename.endswith(".npy")}
    for key, info in members.items():
        with archive.open(info) as file, contextlib.suppress(TypeError):  # it holds no numbers
            shapes[key] = read_header(file, info.file_size, f"{key!r} of {request.path}").shape
            if key == "header" and file.read(32).startswith(b'{"format": "tensorsketch"'):
                raise ValueError(f"{request.path} is a tensorsketch archive, not data: expand it")
    key = choose(shapes, request.variable, str(request.path))
    check_written(request, shapes[key])
    file = request.hold(archive.open(members[key]))
    source = _flat(file, members[key].file_size, f"{key!r} of {request.path}")
    source.notes = {"variable": key}
    return source
