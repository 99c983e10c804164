"""NetCDF 3 and 4, decoded by xarray."""

import warnings
from collections.abc import Iterator
from typing import Any

from tensorsketch._base.inputs import ArraySource, choose
from tensorsketch._base.optional import require
from tensorsketch._base.sources import Source

from ._request import Request, check_written


def _variables(group: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    yield from ((prefix + name, variable) for name, variable in group.variables.items())
    for name, child in group.groups.items():
        yield from _variables(child, f"{prefix}{name}/")


def about_others(attributes: list[Any]) -> set[str]:
    """Return the names of the variables that these attributes cite as coordinates or bounds."""
    keys = ("bounds", "coordinates", "climatology")
    return {
        name for attrs in attributes for key in keys for name in str(attrs.get(key, "")).split()
    }


def _check_whole(request: Request, file: Any) -> None:
    """The NetCDF library reads zeros past the end of a cut-off classic file."""
    from scipy.io import netcdf_file

    needed = sum(v.size * v.dtype.itemsize for v in file.variables.values())
    whole = needed <= request.path.stat().st_size
    if whole and file.data_model != "NETCDF3_64BIT_DATA":
        with request.path.open("rb") as raw:
            try:
                netcdf_file(raw, mmap=True).close()  # it maps each variable, and reads none
            except (ValueError, TypeError, IndexError):
                whole = False
    if not whole:
        raise ValueError(f"{request.path} is cut off: its variables need more bytes than it has")


def decoded(request: Request, key: str, fills: list[Any], **options: Any) -> Source:
    """Open one variable, given by its path, with xarray."""
    xr, (group, _, name) = require("xarray"), key.rpartition("/")
    options |= {"group": group or None, "cache": False, "decode_timedelta": False}
    with warnings.catch_warnings(action="ignore"):  # about the file's style, or other variables
        try:
            dataset = xr.open_dataset(request.path.absolute(), decode_coords="all", **options)
        except (ValueError, OverflowError):  # times in units that no calendar has
            dataset = xr.open_dataset(request.path.absolute(), decode_times=False, **options)
        source = ArraySource(request.hold(dataset)[name], fills)
    source.notes = {"variable": key}
    return source


def open_netcdf(request: Request) -> Source:
    """Open a variable, with its packing and fill values decoded."""
    netcdf = require("netCDF4")
    with netcdf.Dataset(request.path.absolute()) as file, warnings.catch_warnings(action="ignore"):
        if file.data_model.startswith("NETCDF3"):
            _check_whole(request, file)
        found = dict(_variables(file))
        cited = about_others([variable.__dict__ for variable in found.values()]) - {
            request.variable
        }
        shapes = {
            key: variable.shape
            for key, variable in found.items()
            if getattr(variable.dtype, "kind", "O") in "biuf" and variable.name not in cited
        }
        key = choose(shapes, request.variable, str(request.path))
        check_written(request, shapes[key])
        kind = found[key].dtype.str[1:]
        unset = "_FillValue" not in found[key].__dict__ and kind[0] == "f"
    return decoded(request, key, [netcdf.default_fillvals[kind]] if unset else [], engine="netcdf4")
