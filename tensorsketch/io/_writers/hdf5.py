"""HDF5 files."""

import contextlib
import re
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from tensorsketch._base.optional import require
from tensorsketch._data.catalogue import Catalogue
from tensorsketch.io._readers.hdf5 import INTERNAL, NO_COORDINATE

from .copying import Read
from .names import flat, flat_attributes

if TYPE_CHECKING:
    import h5py


def attributes(given: Mapping[str, object]) -> dict[str, object]:
    """Return attributes as for NetCDF, but HDF5 also has booleans, matrices and any name."""
    found = {}
    for (own, value), legal in zip(given.items(), flat_attributes(given), strict=True):
        is_reserved = re.match("$|_(?!_)", own) or own in INTERNAL[:3]
        found[legal if is_reserved else own] = _array(value)
    return found


def _array(value: object) -> object:
    if isinstance(value, bytes):
        return np.bytes_(value)
    with contextlib.suppress(ValueError):  # lists of unequal lengths
        if (array := np.asarray(value)).dtype.kind in "biufc":
            return array
    return flat(value)


def links_of(catalogue: Catalogue) -> dict[str, str]:
    """Return the links whose targets are to be written."""
    paths = {"", *catalogue.variables, *catalogue.groups}
    links = catalogue.extras.links.items()
    return {path: target for path, target in links if target in paths and path not in paths}


def write(path: Path, catalogue: Catalogue, read: Read) -> None:
    """Write every group and variable, with coordinates as scales."""
    h5py = require("h5py", "HDF5")
    # Tracking their order lifts the limit on the size of attributes.
    with h5py.File(path, "x", track_order=True) as file:
        for key, attrs in sorted(catalogue.groups.items()):
            (file.create_group(key, track_order=True) if key else file).attrs.update(attrs)
        for key, variable in catalogue.variables.items():
            is_text = variable.dtype.kind in "UOT"
            dtype = h5py.string_dtype() if is_text else variable.dtype
            dataset = file.create_dataset(key, variable.shape, dtype, track_order=True)
            dataset.attrs.update(variable.attrs)
            for box, values in read(variable):
                dataset[box] = values.astype(object) if is_text else values
        for key in catalogue.variables:
            _name_axes(file, catalogue, key)
        for key, target in links_of(catalogue).items():
            is_soft = key in catalogue.extras.soft_links
            file[key] = h5py.SoftLink(f"/{target}") if is_soft else file[f"/{target}"]


def _name_axes(file: "h5py.File", catalogue: Catalogue, key: str) -> None:
    """NetCDF opens the file only if each data set has a scale on all of its axes, or on none."""
    variable, dataset = catalogue.variables[key], file[key]
    if variable.axes == (name := key.rpartition("/")[2],):
        dataset.make_scale(name)
        return
    cited = catalogue.cited_by(key).items()
    scales = {dim: file[path] for dim, path in cited if catalogue.variables[path].axes == (dim,)}
    for axis, dim in enumerate(variable.axes):
        if not re.fullmatch(r"dim_\d+_*", dim):  # a name that we gave
            dataset.dims[axis].label = dim
        if dim in scales:
            scales[dim].make_scale(dim)
            dataset.dims[axis].attach_scale(scales[dim])
        elif scales.keys() & set(variable.axes):
            dataset.dims[axis].attach_scale(_bare_scale(dataset.parent, dim, dataset.shape[axis]))


def _bare_scale(group: "h5py.Group", dim: str, length: int) -> "h5py.Dataset":
    """Return NetCDF's mark of a dimension that has no coordinate."""
    while dim in group and not getattr(group[dim], "is_scale", False):
        dim += "_"
    if dim not in group:
        group.create_dataset(dim, (length,), "f4").make_scale(
            f"{NO_COORDINATE.decode()}.{length:10}"
        )
    return group[dim]
