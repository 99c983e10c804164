"""NetCDF 4 files."""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path

from tensorsketch._base.optional import require

from .output import Output, Put, into


@contextlib.contextmanager
def create(path: Path, output: Output) -> Iterator[Put]:
    """Start a file with one variable and its coordinates."""
    if output.dtype.kind == "c":
        raise ValueError("NetCDF has no complex numbers: write .h5, .zarr or .npy")
    output.coordinates().to_netcdf(path, engine="netcdf4")
    dims = output.labels.dims
    with require("netCDF4").Dataset(path, "a") as file:
        for dim, length in zip(dims, output.shape, strict=True):
            if dim not in file.dimensions:
                file.createDimension(dim, length)
        variable = file.createVariable(output.name, output.dtype, dims, fill_value=math.nan)
        variable.setncatts(output.attributes())
        variable.set_auto_maskandscale(False)
        yield into(variable)
