"""Arrays laid out flat in a file, as in `.npy`."""

import functools
import io
import math
import tokenize
import zipfile
from typing import IO, NamedTuple

import numpy as np

from tensorsketch._base.arrays import DType, spans
from tensorsketch._base.errors import format_bytes
from tensorsketch._base.locations import size_of
from tensorsketch._data.catalogue import Catalogue, Variable
from tensorsketch._data.encoding import holds_numbers
from tensorsketch._data.field import Field, SlicedField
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


def read_header(file: IO[bytes], size: int, name: str, with_text: bool = False) -> Layout:
    """Read the header of a `.npy` file of `size` bytes, and check that all its data is there."""
    start = file.read(12)  # no more than the header is read: a seek may turn off a zip's checksum
    width = 2 if start[6:7] == b"\1" else 4
    length = min(int.from_bytes(start[8 : 8 + width], "little"), _MAX_HEADER)
    head = io.BytesIO(start + file.read(max(0, length + width - 4)))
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
    if layout.dtype.hasobject or not (with_text or holds_numbers(layout.dtype)):
        raise TypeError(f"{name} must hold numbers, but its type is {layout.dtype}")
    if min(layout.shape, default=0) < 0 or layout.offset + layout.nbytes > size:
        raise ValueError(
            f"{name} is cut off or damaged: its header claims shape {layout.shape}, "
            f"{format_bytes(layout.nbytes)}, but {format_bytes(size - layout.offset)} follow"
        )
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
        self.any_axis = isinstance(file, io.BufferedReader)  # it need not be inflated
        if layout.fortran:
            self._prefer_last_axis()

    def read(self, axis: int, run: slice) -> Array:
        if self._layout.fortran:
            return self._read(self.shape[::-1], len(self.shape) - 1 - axis, run).T
        return self._read(self.shape, axis, run)

    def _seek(self, place: int) -> None:
        if self._file.tell() != self._layout.offset + place:
            self._file.seek(self._layout.offset + place)

    def _read(self, shape: tuple[int, ...], axis: int, run: slice) -> Array:
        rows, inner = math.prod(shape[:axis]), math.prod(shape[axis + 1 :])
        count, itemsize = run.stop - run.start, self._layout.dtype.itemsize
        out = np.empty((rows, count, inner), self._layout.dtype)
        row_bytes = shape[axis] * inner * itemsize
        if rows == 1 or row_bytes > 16 << 10:
            for row in range(rows):
                self._seek(row * row_bytes + run.start * inner * itemsize)
                read_into(self._file, out[row], self._name)
        else:
            self._seek(0)
            for part in spans(rows, _WINDOW // row_bytes):
                window = np.empty((part.stop - part.start, shape[axis], inner), self._layout.dtype)
                read_into(self._file, window, self._name)
                out[part] = window[:, run]
        return out.reshape(*shape[:axis], count, *shape[axis + 1 :])


def open_npy(request: Request) -> Catalogue:
    """Open a `.npy` file."""
    file, name = request.file(), str(request.path)
    layout = read_header(file, size_of(request.path), name)
    if not layout.shape:
        single = np.frombuffer(file.read(layout.nbytes), layout.dtype).reshape(())
        return Catalogue.of_one(Variable.holding(single))
    return Catalogue.of_one(Variable.holding(FlatField(file, layout, name)))


def open_npz(request: Request) -> Catalogue:
    """Open a `.npz` file, whose arrays are inflated as they are read."""
    archive, variables = request.hold(zipfile.ZipFile(request.file())), {}

    def load(info: zipfile.ZipInfo, layout: Layout, name: str) -> Field | Array:
        check_written(request.path, layout.shape)
        if not (layout.shape and layout.nbytes and holds_numbers(layout.dtype)):
            with archive.open(info) as file:
                return np.load(file)
        file = request.hold(archive.open(info))
        file.read(layout.offset)
        return FlatField(file, layout, name)

    unread = []
    for info in [info for info in archive.infolist() if info.filename.endswith(".npy")]:
        key = info.filename.removesuffix(".npy")
        name = f"{key!r} of {request.path}"
        with archive.open(info) as file:
            try:
                layout = read_header(file, info.file_size, name, with_text=True)
            except TypeError:
                unread.append(f"{key} (a pickle)")
                continue
            if key == "header" and file.read(32).startswith(b'{"format": "tensorsketch"'):
                raise ValueError(f"{request.path} is a tensorsketch archive, not data: expand it")
        variables[key] = Variable(
            layout.shape,
            layout.dtype,
            functools.partial(load, info, layout, name),
            disk_bytes=functools.partial(int, info.compress_size),
        )
    return Catalogue(variables, unread=unread)
