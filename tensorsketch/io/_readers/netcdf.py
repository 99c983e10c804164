"""NetCDF 3 and 4."""

import contextlib
import functools
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from tensorsketch._base.address_space import check_room
from tensorsketch._base.arrays import CPU
from tensorsketch._base.errors import check_fits
from tensorsketch._base.hdf5_lock import hdf5_lock
from tensorsketch._base.locations import size_of
from tensorsketch._base.optional import require
from tensorsketch._data.catalogue import Catalogue, Variable
from tensorsketch._data.encoding import netcdf_fill
from tensorsketch._data.extras import Extras
from tensorsketch._data.labels import as_flags
from tensorsketch_backends import Array

from . import hdf5
from .classic import needed_bytes
from .request import Request, check_written

if TYPE_CHECKING:
    import netCDF4


class _Stored:
    """A variable's values with no masking or unpacking. Its owner's settings are put back."""

    def __init__(self, variable: "netCDF4.Variable[np.generic]") -> None:
        self._variable, self.shape = variable, variable.shape
        ragged = isinstance(variable.datatype, require("netCDF4").VLType)
        self.dtype = np.dtype(object if ragged else variable.dtype)

    def __getitem__(self, key: tuple[slice, ...]) -> Array:
        variable = self._variable
        with hdf5_lock():
            mask, scale, strings = variable.mask, variable.scale, variable.chartostring
            variable.set_auto_maskandscale(False)
            variable.set_auto_chartostring(False)
            try:
                return np.asarray(variable[key])
            finally:
                variable.set_auto_mask(mask)
                variable.set_auto_scale(scale)
                variable.set_auto_chartostring(strings)


def _groups(group: "netCDF4.Dataset") -> Iterator["netCDF4.Dataset"]:
    yield group
    for child in group.groups.values():
        yield from _groups(child)


def key_of(variable: "netCDF4.Variable[np.generic]", root: "netCDF4.Dataset") -> str:
    """Return a variable's path within a group."""
    return f"{variable.group().path.removeprefix(root.path)}/{variable.name}".lstrip("/")


def catalogue_of(root: "netCDF4.Dataset", request: Request | None = None) -> Catalogue:
    """Return the variables of an open file or group."""
    catalogue = Catalogue({}, notes={"format": "NetCDF"})
    with hdf5_lock():
        for group in _groups(root):
            catalogue.groups[group.path.removeprefix(root.path).strip("/")] = group.__dict__
            catalogue.unlimited |= {key for key, d in group.dimensions.items() if d.isunlimited()}
            for variable in group.variables.values():
                key = key_of(variable, root)
                catalogue.variables[key] = _variable(variable, key, request)
        used = {dim for variable in catalogue.variables.values() for dim in variable.axes}
        idle = {
            f"{group.path.removeprefix(root.path)}/{name}".lstrip("/"): len(dimension)
            for group in _groups(root)
            for name, dimension in group.dimensions.items()
            if name not in used
        }
    catalogue.extras = Extras(dimensions=idle)
    return catalogue


def _variable(
    variable: "netCDF4.Variable[np.generic]", key: str, request: Request | None
) -> Variable:
    stored, chunking = _Stored(variable), variable.chunking()
    chunks = chunking if isinstance(chunking, list) else None
    return Variable(
        stored.shape,
        stored.dtype,
        functools.partial(_loaded, stored, key, request, may_have_filters=bool(chunks)),
        variable.dimensions,
        as_flags(getattr(variable.datatype, "enum_dict", None), stored.dtype) | variable.__dict__,
        chunks,
        netcdf_fill(stored.dtype),
        functools.partial(_disk_bytes, stored, key, request if chunks else None),
    )


def _loaded(stored: _Stored, key: str, request: Request | None, may_have_filters: bool) -> Array:
    """Return the values by way of HDF5, if they need a filter that NetCDF lacks."""
    if request is None or 0 in stored.shape:
        return stored
    check_written(request.path, stored.shape)
    if not may_have_filters:
        return stored
    try:
        stored[tuple(slice(1) for _ in stored.shape)]
    except RuntimeError as error:
        if "ilter" not in str(error):
            raise
        return hdf5.loaded(hdf5.opened(request)[key], request.path)
    return stored


def _disk_bytes(stored: _Stored, key: str, request: Request | None) -> int | None:
    """Only HDF5 can tell what deflated chunks take."""
    if request is None:
        return int(np.prod(stored.shape, dtype=float)) * stored.dtype.itemsize
    with (
        hdf5_lock(),
        contextlib.suppress(ImportError, OSError, KeyError),
        require("h5py").File(request.path_or_file(), "r") as file,
    ):
        return file[key].id.get_storage_size()
    return None


def open_netcdf(request: Request) -> Catalogue:
    """Open a file. One at a URL is fetched whole, since the library cannot read it in parts."""
    netcdf, path = require("netCDF4", "NetCDF"), request.path
    with path.open("rb") as raw:
        # The library reads zeros past the end of a classic file.
        if raw.read(3) == b"CDF" and needed_bytes(raw) > size_of(path):
            raise ValueError(f"{path} is cut off: its variables need more bytes than it has")
    name, content = str(path.absolute()) if isinstance(path, Path) else "remote.nc", None
    if not isinstance(path, Path):
        check_fits(CPU, 2 * size_of(path), f"{path} is fetched whole, which", "download it first")
        content = request.file().read()
    check_room(32 << 20, "the NetCDF library")
    with hdf5_lock(), warnings.catch_warnings(record=True, action="always") as said:
        file = netcdf.Dataset(name, memory=content)
        request.resources.callback(_close, file)
        catalogue = catalogue_of(file, request)
    skipped = (re.search(r"variable '(.*)' has unsupported", str(own.message)) for own in said)
    catalogue.unread = [f"{found[1]} (of a type that netCDF4 lacks)" for found in skipped if found]
    return catalogue


def _close(file: "netCDF4.Dataset") -> None:
    with hdf5_lock():
        file.close()
