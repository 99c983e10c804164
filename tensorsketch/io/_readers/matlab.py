"""MATLAB files, in MATLAB's axis order. A struct's fields and a cell's items are paths."""

import functools
import math
from collections.abc import Iterator
from typing import IO, TYPE_CHECKING

import numpy as np

from tensorsketch._base.arrays import CPU, cut_axis, is_sparse
from tensorsketch._base.errors import check_fits
from tensorsketch._base.locations import Location
from tensorsketch._data.catalogue import Catalogue, Variable
from tensorsketch._data.extras import Extras
from tensorsketch._data.field import SlicedField
from tensorsketch_backends import Array

from . import hdf5
from .request import Request

if TYPE_CHECKING:
    import h5py

_NUMERIC = ("double", "single", "logical", "int", "uint")


class _Reversed(SlicedField):
    """A v7.3 array, which HDF5 holds with its axes reversed."""

    ahead = True

    def __init__(self, dataset: "h5py.Dataset", place: Location) -> None:
        super().__init__()
        self._dataset = hdf5.loaded(dataset, place)
        self.shape, self.dtype = dataset.shape[::-1], dataset.dtype
        self._prefer_last_axis()
        self.follow_chunks(dataset.chunks and dataset.chunks[::-1])

    def read(self, axis: int, run: slice) -> Array:
        return cut_axis(self._dataset, len(self.shape) - 1 - axis, run).T


def _in_hdf5(
    item: "h5py.Dataset | h5py.Group", key: str, left_out: list[str]
) -> Iterator[tuple[str, "h5py.Dataset"]]:
    kind = np.asarray(item.attrs.get("MATLAB_class", "double"), str).item()
    if not hasattr(item, "dtype"):
        for name in [name for name in item if not name.startswith("#")]:
            yield from _in_hdf5(item[name], f"{key}/{name}".lstrip("/"), left_out)
    elif "MATLAB_empty" in item.attrs:
        left_out.append(f"{key}, which is empty")
    elif item.dtype == object:  # references, from a cell or an array of structs
        for number, reference in enumerate(item[...].flat, 1):
            yield from _in_hdf5(item.file[reference], f"{key}/{number}", left_out)
    elif kind.startswith(_NUMERIC):
        yield key, item
    else:
        left_out.append(f"{key}, of class {kind}")


def _open_hdf5(request: Request) -> Catalogue:
    left_out: list[str] = []
    variables = {
        key: Variable(
            dataset.shape[::-1],
            dataset.dtype,
            functools.partial(_Reversed, dataset, request.path),
            disk_bytes=dataset.id.get_storage_size,
        )
        for key, dataset in _in_hdf5(hdf5.opened(request), "", left_out)
    }
    return Catalogue(variables, extras=Extras(left_out=left_out))


def _within(value: Array, key: str) -> Iterator[tuple[str, Array]]:
    """Yield the arrays and texts of a struct or a cell, which count their items from 1."""
    if is_sparse(value) or not (value.dtype.names or value.dtype == object):
        yield key, value
        return
    for number, item in enumerate(value.ravel("F"), 1):
        own = key if value.dtype.names and value.size == 1 else f"{key}/{number}"
        fields = {f"{own}/{name}": item[name] for name in value.dtype.names or ()} or {own: item}
        for path, inner in fields.items():
            yield from _within(inner, path) if hasattr(inner, "dtype") else ()


def _read(file: IO[bytes], key: str, nbytes: int, place: Location) -> Array:
    from scipy.io import matlab

    what = f"{place} is oversized: {key!r} must be read whole, which"
    check_fits(CPU, 2 * nbytes, what, "save it with -v7.3")
    return matlab.loadmat(file, variable_names=[key], spmatrix=False)[key]


def open_matlab(request: Request) -> Catalogue:
    """Open a file. Before v7.3, each variable must be read whole."""
    from scipy.io import matlab

    file, variables, unread = request.file(), {}, []
    if file.read(10) == b"MATLAB 7.3" or matlab.matfile_version(file)[0] == 2:
        return _open_hdf5(request)
    listed = matlab.whosmat(file)
    wanted = [row for row in listed if row[0] == request.variable and row[2].startswith(_NUMERIC)]
    for key, shape, kind in listed:
        if kind.startswith((*_NUMERIC, "sparse")):
            dtype = np.dtype({"sparse": "float64", "logical": "uint8"}.get(kind, kind))
            nbytes = (kind != "sparse") * dtype.itemsize * math.prod(shape)
            variables[key] = Variable(
                shape, dtype, functools.partial(_read, file, key, nbytes, request.path)
            )
        elif kind not in ("struct", "cell", "object", "char"):
            unread.append(f"{key} (of class {kind})")
        elif not wanted:
            inside = _within(_read(file, key, 0, request.path), key)
            variables |= {path: Variable.holding(value) for path, value in inside}
    return Catalogue(variables, unread=unread)
