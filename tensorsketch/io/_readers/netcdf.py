"""NetCDF 3 and 4, decoded by xarray."""

import warnings
from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np

from tensorsketch._base.optional import require
from tensorsketch._data.field import Field
from tensorsketch._data.labels import VALID_RANGE
from tensorsketch._data.objects import ArrayField, choose

from .request import Request, check_written

if TYPE_CHECKING:
    import netCDF4


def _variables(
    group: "netCDF4.Dataset", prefix: str = ""
) -> Iterator[tuple[str, "netCDF4.Variable[np.generic]"]]:
    yield from ((prefix + name, variable) for name, variable in group.variables.items())
    for name, child in group.groups.items():
        yield from _variables(child, f"{prefix}{name}/")


def about_others(attributes: Iterable[Mapping[str, object]]) -> set[str]:
    """Return the names of the variables that these attributes cite as coordinates or bounds."""
    keys = ("bounds", "coordinates", "climatology")
    return {
        name for attrs in attributes for key in keys for name in str(attrs.get(key, "")).split()
    }


def _check_whole(request: Request, file: "netCDF4.Dataset") -> None:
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


def decoded(request: Request, key: str, unwritten: object, **options: object) -> Field:
    """Open one variable, given by its path, with xarray. `unwritten` is its default fill value."""
    xr, (group, _, name) = require("xarray"), key.rpartition("/")
    options |= {"cache": False, "decode_cf": False}
    with warnings.catch_warnings(action="ignore"):  # about the file's style, or other variables
        raw = request.hold(xr.open_dataset(request.path.absolute(), group=group or None, **options))
        while group and options["engine"] == "netcdf4":  # coordinates may be in a group above
            group = group.rpartition("/")[0]
            above = request.hold(
                xr.open_dataset(request.path.absolute(), group=group or None, **options)
            )
            wanted = [d for d in raw[name].dims if d in above.coords and d not in raw.coords]
            raw = raw.assign_coords(
                {d: above[d].variable for d in wanted if above.sizes[d] == raw.sizes[d]}
            )
        attrs = raw.variables[name].attrs
        if "scale_factor" in attrs or "add_offset" in attrs:
            for limit in VALID_RANGE:  # it is in the packed units
                attrs.pop(limit, None)
        elif raw[name].dtype.kind != "f":
            unwritten = None
        if unwritten is not None:
            attrs.setdefault("_FillValue", np.array(unwritten, raw[name].dtype)[()])
        units = {"units": attrs.pop("units")} if "units" in attrs else {}  # the data stays numbers
        try:
            dataset = xr.decode_cf(raw, decode_coords="all", decode_timedelta=False)
        except (ValueError, OverflowError):  # times in units that no calendar has
            dataset = xr.decode_cf(raw, decode_times=False, decode_timedelta=False)
        dataset.variables[name].attrs.update(units)
        source = ArrayField(dataset[name])
    source.notes = {"format": "Zarr" if options["engine"] == "zarr" else "NetCDF", "variable": key}
    return source


def open_netcdf(request: Request) -> Field:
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
    unwritten = None if kind[1:] == "1" else netcdf.default_fillvals[kind]
    return decoded(request, key, unwritten, engine="netcdf4")
