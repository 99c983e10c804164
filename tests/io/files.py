"""Small files for the tests of reading and packing."""

import netCDF4
import numpy as np

from tensorsketch.io._opening import open_field
from tensorsketch.io._readers.request import ReadOptions

AXES = ("time", "lat", "lon")


def waves(shape=(7, 9, 11)):
    """Smooth values from about 270 to 300, which no flip or transpose leaves alike."""
    t, y, x = np.ogrid[tuple(map(slice, shape))]
    return 285 + 9 * np.cos(t / 4 - x / 6) * np.sin(y / 5 + 1) + 5 * y / shape[1]


def read(source, **options):
    """The decoded values, with no compression in between."""
    with open_field(source, ReadOptions(**options)) as field:
        return np.concatenate(list(field.blocks(field.axis)), field.axis)


def save_netcdf(path, attrs=None, **variables):
    """Each variable is (dims, stored values[, attributes]). In its name, __ parts groups."""
    with netCDF4.Dataset(path, "w") as file:
        file.setncatts(attrs or {})
        for name, (dims, values, *more) in variables.items():
            values, own = np.asarray(values), dict(*more)
            for dim in set(dims) - set(file.dimensions):
                file.createDimension(dim, None if dim == "time" else values.shape[dims.index(dim)])
            kind, fill = (
                str if values.dtype.kind == "U" else values.dtype,
                own.pop("_FillValue", None),
            )
            variable = file.createVariable(name.replace("__", "/"), kind, dims, fill_value=fill)
            variable.setncatts(own)
            variable.set_auto_maskandscale(False)
            variable[...] = values
    return path


def by_netcdf4(path, name="v"):
    with netCDF4.Dataset(path) as file:
        return np.ma.filled(file[name][...].astype(float), np.nan)
