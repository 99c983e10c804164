"""HDF5 files."""

from typing import TYPE_CHECKING

from tensorsketch._base.optional import require
from tensorsketch._data.field import Field
from tensorsketch._data.labels import (
    Attributes,
    Coordinate,
    Labels,
    distinct,
    numbers_or_text,
    plain_attributes,
)
from tensorsketch._data.objects import ArrayField, choose

from .netcdf import open_netcdf
from .request import Request, check_written

if TYPE_CHECKING:
    import h5py

_INTERNAL = ("DIMENSION_LIST", "DIMENSION_LABELS", "REFERENCE_LIST", "CLASS", "NAME")


def datasets(file: "h5py.File") -> dict[str, "h5py.Dataset"]:
    """Return the file's own data sets by path. Links to other files are not followed."""
    h5py, found = require("h5py"), {}

    def visit(name: str, item: object) -> None:
        if isinstance(item, h5py.Dataset) and item.shape is not None:
            found[name] = item

    file.visititems(visit)
    return found


def open_hdf5(request: Request) -> Field:
    """Open a data set. A NetCDF-4 file is passed on, so that it is decoded."""
    with require("h5py").File(request.path, "r") as file:
        is_netcdf = "_NCProperties" in file.attrs or any(
            "_Netcdf4Dimid" in dataset.attrs for dataset in datasets(file).values()
        )
    if is_netcdf:
        return open_netcdf(request)
    file = request.hold(require("h5py").File(request.path, "r"))
    found = {key: d for key, d in datasets(file).items() if d.dtype.kind in "biufc"}
    if isinstance(request.variable, str) and hasattr(file.get(request.variable), "dtype"):
        found[request.variable] = file[request.variable]  # it may be a link
    key = choose({key: d.shape for key, d in found.items()}, request.variable, str(request.path))
    dataset = found[key]
    if not (dataset.is_virtual or dataset.external or dataset.file != file):
        check_written(request, dataset.shape)
    source = ArrayField(dataset)
    scales = [dim[0] if len(dim) else None for dim in dataset.dims]
    named = [
        dim.label or (s and s.name.rpartition("/")[2])
        for dim, s in zip(dataset.dims, scales, strict=True)
    ]
    dims = distinct(name or f"dim_{axis}" for axis, name in enumerate(named))
    coords = {
        dim: Coordinate((dim,), numbers_or_text(scale[()]), _attributes(scale))
        for dim, scale, length in zip(dims, scales, dataset.shape, strict=True)
        if scale and scale.shape == (length,)
    }
    source.labels = Labels(dims, coords, _attributes(dataset), key.rpartition("/")[2])
    source.notes = {"variable": key}
    return source


def _attributes(dataset: "h5py.Dataset") -> Attributes:
    return plain_attributes({k: dataset.attrs[k] for k in dataset.attrs if k not in _INTERNAL})
