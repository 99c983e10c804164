"""NetCDF 4 files."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from tensorsketch._base.arrays import DType, tiles
from tensorsketch._base.hdf5_lock import hdf5_lock
from tensorsketch._base.optional import require
from tensorsketch._data.catalogue import Catalogue, Variable
from tensorsketch._data.labels import numbers_or_text
from tensorsketch._data.times import as_text

from .copying import Read, boxes

if TYPE_CHECKING:
    import netCDF4

_LEVEL = 1  # of zlib: the fastest
_CHUNK_BYTES = 4 << 20
_FEWEST_DEFLATED = 4096  # bytes: the index of chunks takes about as many


def write(path: Path, catalogue: Catalogue, read: Read, deflate: bool = True) -> None:
    """Write every group and variable."""
    with hdf5_lock(), require("netCDF4", "NetCDF").Dataset(path, "w", auto_complex=True) as file:
        for key, attrs in catalogue.groups.items():
            (file.createGroup(key) if key else file).setncatts(attrs)
        keys = sorted(catalogue.variables, key=lambda key: key.count("/"))
        parents = [key.rpartition("/")[0] for key in keys]
        groups = [file.createGroup(parent) if parent else file for parent in parents]
        for key, group in zip(keys, groups, strict=True):  # a variable's name must not come first
            _add_dimensions(group, catalogue.variables[key], catalogue.unlimited)
        for key, length in catalogue.extras.dimensions.items():
            parent, _, dim = key.rpartition("/")
            group = file.createGroup(parent) if parent else file
            if dim not in group.dimensions:
                group.createDimension(dim, None if dim in catalogue.unlimited else length)
        for key, group in zip(keys, groups, strict=True):
            variable = catalogue.variables[key]
            target = _created(group, key.rpartition("/")[2], variable, deflate)
            for box, values in read(variable):
                if target.dtype is str:
                    values = numbers_or_text(values).astype(object)
                elif values.dtype.names:
                    values = values.astype(target.datatype.dtype_view).view(target.dtype)
                target[box] = values


def _add_dimensions(group: "netCDF4.Dataset", variable: Variable, unlimited: set[str]) -> None:
    """Make those that the group lacks, and does not inherit with the same length."""
    for dim, length in zip(variable.axes, variable.shape, strict=True):
        owner = group
        while dim not in owner.dimensions and owner.parent is not None:
            owner = owner.parent
        found = owner.dimensions.get(dim)
        if found is None or (owner is not group and len(found) != length):
            group.createDimension(dim, None if dim in unlimited else length)


def _table_type(group: "netCDF4.Dataset", name: str, dtype: DType) -> "netCDF4.CompoundType":
    """Return the type of a table's rows, if its columns are numbers or characters."""
    columns = [(column, dtype[column].newbyteorder("=")) for column in dtype.names or ()]
    if not columns or not all(own.kind in "iufS" and own != "f2" for _, own in columns):
        raise ValueError(f"NetCDF has no type for the records of {name}: expand to .h5 or .zarr")
    taken = {*group.variables, *group.groups, *group.dimensions, *group.cmptypes}
    names = (f"{name}_row{'_' * count}" for count in range(len(taken) + 1))
    return group.createCompoundType(np.dtype(columns), next(n for n in names if n not in taken))


def _chunks(variable: Variable) -> list[int]:
    """Return sides that lie within the boxes that are written, so that each is deflated once."""
    box = [run.stop for run in boxes(variable)[0]]
    return [run.stop for run in tiles(box, max(1, _CHUNK_BYTES // variable.dtype.itemsize))[0]]


def _created(
    group: "netCDF4.Dataset", name: str, variable: Variable, deflate: bool
) -> "netCDF4.Variable[Any]":
    """NetCDF lacks booleans and half precision. Booleans are marked as xarray marks them."""
    dtype, attrs = variable.dtype, dict(variable.attrs)
    kind: Any = dtype.newbyteorder("=") if dtype.kind in "iufc" or dtype == "S1" else str
    if dtype.kind == "b":
        kind, attrs = np.int8, attrs | {"dtype": "bool"}
    elif dtype.kind == "f" and dtype.itemsize == 2:
        kind = np.float32
    elif dtype.kind == "V":
        kind = _table_type(group, name, dtype)
    fill: Any = attrs.pop("_FillValue", None)
    if kind is str or dtype == "S1":
        fill = as_text(fill) if kind is str and isinstance(fill, bytes) else fill
        fill = fill if isinstance(fill, str | bytes) else None
    elif dtype.kind not in "iuf" or (dtype.kind != "f" and not variable.encoding.fills):
        fill = None  # it is not of the variable's type, and marks nothing
    # Where every value is written with no fill, netCDF4 masks no byte.
    unfilled = False if dtype.itemsize == 1 and dtype.kind in "iub" else None
    if fill is not None and dtype.kind in "iuf":
        fill = np.asarray(fill).flat[0]
    options: dict[str, Any] = {"fill_value": unfilled if fill is None else fill}
    if deflate and kind is not str and variable.size * dtype.itemsize >= _FEWEST_DEFLATED:
        options |= {"compression": "zlib", "complevel": _LEVEL, "chunksizes": _chunks(variable)}
    target = group.createVariable(name, kind, variable.axes, **options)
    target.setncatts(attrs)
    target.set_auto_maskandscale(False)
    target.set_auto_chartostring(False)
    return target
