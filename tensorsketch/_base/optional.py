"""Optional packages, which load on first use."""

import importlib
from typing import Any

_EXTRAS = {
    **dict.fromkeys(["h5py", "xarray", "netCDF4", "av", "tifffile", "PIL"], "io"),
    **dict.fromkeys(["cftime", "hdf5plugin", "imagecodecs"], "io"),
    **dict.fromkeys(["nibabel", "mrcfile", "astropy"], "imaging"),
    "cfgrib": "grib",
    "rasterio": "geo",
    **dict.fromkeys(["fsspec", "aiohttp"], "remote"),
    **dict.fromkeys(["dask", "distributed"], "dask"),
    "matplotlib": "plot",
    "sklearn": "sklearn",
    "mpi4py": "mpi",
    "torch": "torch",
}


def require(module: str, user: str = "this") -> Any:
    """Import a module, or say which extra brings it, and what needs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        if "failed to map segment" in str(error):
            raise MemoryError(f"{module} could not be loaded") from error
        package = module.partition(".")[0]
        extra = _EXTRAS[package]
        raise ImportError(
            f"{user} needs {package} ({error}): install the extra '{extra}', "
            f"as in pip install '.[{extra}]' in a clone of tensorsketch"
        ) from error
