"""MATLAB files, in MATLAB's axis order."""

import math
from typing import TYPE_CHECKING

import numpy as np

from tensorsketch._base.arrays import CPU, cut_axis
from tensorsketch._base.errors import check_fits
from tensorsketch._base.optional import require
from tensorsketch._data.field import Field, SlicedField
from tensorsketch._data.objects import choose, field_of
from tensorsketch_backends import Array

from .hdf5 import datasets
from .request import Request, check_written

if TYPE_CHECKING:
    import h5py

_NUMERIC = ("double", "single", "logical", "int", "uint")


class _Reversed(SlicedField):
    """A v7.3 array, which HDF5 holds with its axes reversed, and complex numbers as pairs."""

    ahead = True

    def __init__(self, dataset: "h5py.Dataset") -> None:
        super().__init__()
        self._dataset, self.shape, self.dtype = dataset, dataset.shape[::-1], dataset.dtype
        if dataset.dtype.names:
            self.dtype = np.result_type(dataset.dtype[0], np.complex64)
        self._prefer_last_axis()
        self._follow_chunks(dataset.chunks and dataset.chunks[::-1])

    def read(self, axis: int, run: slice) -> Array:
        block = cut_axis(self._dataset, len(self.shape) - 1 - axis, run)
        return (block["real"] + 1j * block["imag"] if block.dtype.names else block).T


def _open_hdf5(request: Request) -> Field:
    found = {
        key: dataset
        for key, dataset in datasets(request.hold(require("h5py").File(request.path, "r"))).items()
        if not key.startswith("#")
        and np.asarray(dataset.attrs.get("MATLAB_class", "double"), str).item().startswith(_NUMERIC)
    }
    key = choose(
        {key: d.shape[::-1] for key, d in found.items()}, request.variable, str(request.path)
    )
    check_written(request, found[key].shape)
    source = _Reversed(found[key])
    source.notes = {"variable": key}
    return source


def open_matlab(request: Request) -> Field:
    """Open a variable. Before v7.3 it must be read whole."""
    from scipy.io import matlab

    file = request.hold(request.path.open("rb"))
    if file.read(10) == b"MATLAB 7.3" or matlab.matfile_version(file)[0] == 2:
        return _open_hdf5(request)
    found = {name: (shape, kind) for name, shape, kind in matlab.whosmat(file)}
    shapes = {
        k: shape for k, (shape, kind) in found.items() if kind.startswith((*_NUMERIC, "sparse"))
    }
    key = choose(shapes, request.variable, str(request.path))
    shape, kind = found[key]
    each = 0 if kind == "sparse" else 1 if kind == "logical" else np.dtype(kind).itemsize
    what = f"{request.path} is oversized: {key!r} must be read whole, which"
    check_fits(CPU, 2 * each * math.prod(shape), what, "save it with -v7.3")
    source = field_of(matlab.loadmat(file, variable_names=[key], spmatrix=False)[key])
    source.notes = {"variable": key}
    return source
