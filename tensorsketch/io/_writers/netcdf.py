"""NetCDF 4 files."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from tensorsketch._base.arrays import DType
from tensorsketch._base.hdf5_lock import hdf5_lock
from tensorsketch._base.optional import require
from tensorsketch._data.catalogue import Catalogue, Variable
from tensorsketch._data.labels import numbers_or_text

from .copying import Read

if TYPE_CHECKING:
    import netCDF4


def write(path: Path, catalogue: Catalogue, read: Read) -> None:
    """Write every group and variable."""
    with hdf5_lock(), require("netCDF4", "NetCDF").Dataset(path, "w", auto_complex=True) as file:
        for key, attrs in catalogue.groups.items():
            (file.createGroup(key) if key else file).setncatts(attrs)
        for key in sorted(catalogue.variables, key=lambda key: key.count("/")):
            parent, _, name = key.rpartition("/")
            variable, group = catalogue.variables[key], file.createGroup(parent) if parent else file
            _add_dimensions(group, variable, catalogue.unlimited)
            target = _created(group, name, variable)
            for box, values in read(variable):
                is_text = target.dtype is str
                target[box] = numbers_or_text(values).astype(object) if is_text else values


def _add_dimensions(group: "netCDF4.Dataset", variable: Variable, unlimited: set[str]) -> None:
    """Make those that the group lacks, and does not inherit with the same length."""
    for dim, length in zip(variable.axes, variable.shape, strict=True):
        owner = group
        while dim not in owner.dimensions and owner.parent is not None:
            owner = owner.parent
        found = owner.dimensions.get(dim)
        if found is None or (owner is not group and len(found) != length):
            group.createDimension(dim, None if dim in unlimited else length)


def _created(
    group: "netCDF4.Dataset", name: str, variable: Variable
) -> "netCDF4.Variable[np.generic]":
    """NetCDF lacks booleans and half precision. Booleans are marked as xarray marks them."""
    dtype, attrs = variable.dtype, dict(variable.attrs)
    kind: DType | type = dtype.newbyteorder("=") if dtype.kind in "iufc" or dtype == "S1" else str
    if dtype.kind == "b":
        kind, attrs = np.int8, attrs | {"dtype": "bool"}
    elif dtype.kind == "f" and dtype.itemsize == 2:
        kind = np.float32
    fill = attrs.pop("_FillValue", None)
    if dtype.kind not in "iuf" or (dtype.kind != "f" and not variable.encoding.fills):
        fill = None  # it is not of the variable's type, and marks nothing
    # Where every value is written with no fill, netCDF4 masks no byte.
    unfilled = False if dtype.itemsize == 1 and kind is not str else None
    target = group.createVariable(
        name, kind, variable.axes, fill_value=unfilled if fill is None else np.asarray(fill).flat[0]
    )
    target.setncatts(attrs)
    target.set_auto_maskandscale(False)
    target.set_auto_chartostring(False)
    return target
