"""Sketching on many workers, with Dask or MPI. `compress` does it by itself."""

from ._dask import fill
from ._mpi import local_device, merge

__all__ = ["fill", "local_device", "merge"]
