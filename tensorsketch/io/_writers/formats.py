"""Choose a writer by a file's name, and leave nothing half-written."""

import contextlib
import dataclasses
import shutil
from collections.abc import Iterator
from pathlib import Path

from tensorsketch._base.errors import format_bytes
from tensorsketch.io._atomic import replacing

from . import hdf5, netcdf, npy, zarr
from .output import Output, Put, legal

_WRITERS = {
    ".npy": npy.create,
    ".nc": netcdf.create,
    ".h5": hdf5.create,
    ".hdf5": hdf5.create,
    ".zarr": zarr.create,
}


@contextlib.contextmanager
def writing(path: Path, output: Output) -> Iterator[Put]:
    """Yield a function to give each block to. The file gets its name once they are all in."""
    if path.suffix.lower() not in _WRITERS:
        raise ValueError(
            f"cannot tell a format from the name {path}: end it in {', '.join(_WRITERS)}"
        )
    output = dataclasses.replace(output, labels=output.labels.renamed(legal))
    with replacing(path) as temporary:
        free = shutil.disk_usage(temporary.parent).free
        if output.nbytes > free:
            raise ValueError(
                f"{path} would take {format_bytes(output.nbytes)}, but the disk has "
                f"{format_bytes(free)} free: select a part"
            )
        try:
            with _WRITERS[path.suffix.lower()](temporary, output) as put:
                yield put
        except RuntimeError as error:  # how HDF5 and NetCDF tell of a full disk
            raise OSError(None, f"writing failed, perhaps on a full disk: {error}") from error
