"""HDF5 files."""

from pathlib import Path
from typing import TYPE_CHECKING

from tensorsketch._base.optional import require
from tensorsketch._data.catalogue import Catalogue
from tensorsketch.io._readers.hdf5 import NO_COORDINATE

from .copying import Read

if TYPE_CHECKING:
    import h5py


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


def _name_axes(file: "h5py.File", catalogue: Catalogue, key: str) -> None:
    """NetCDF opens the file only if each data set has a scale on all of its axes, or on none."""
    variable, dataset = catalogue.variables[key], file[key]
    if variable.axes == (name := key.rpartition("/")[2],):
        dataset.make_scale(name)
        return
    cited = catalogue.cited_by(key).items()
    scales = {dim: file[path] for dim, path in cited if catalogue.variables[path].axes == (dim,)}
    for axis, dim in enumerate(variable.axes):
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
