"""The lock around the NetCDF and HDF5 libraries, which crash if two threads are in them at once."""

import contextlib
import sys
import threading
from collections.abc import Iterator

_OURS = threading.RLock()
_held = threading.local()


@contextlib.contextmanager
def hdf5_lock() -> Iterator[None]:
    """Keep out our other threads, and those of xarray if it is loaded. It may be nested."""
    backend = sys.modules.get("xarray.backends.netCDF4_")
    of_xarray = getattr(backend, "NETCDF4_PYTHON_LOCK", None)
    with _OURS:
        if of_xarray is None or getattr(_held, "of_xarray", False):
            yield
            return
        with of_xarray:
            _held.of_xarray = True
            try:
                yield
            finally:
                _held.of_xarray = False
