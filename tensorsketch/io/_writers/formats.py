"""Choose a writer by a file's name, and leave nothing half-written."""

import functools
import shutil
from collections.abc import Callable, Iterator
from pathlib import Path

from tensorsketch._base import stopping
from tensorsketch._base.errors import format_bytes
from tensorsketch._data.catalogue import Catalogue, Variable
from tensorsketch.io._atomic import replacing
from tensorsketch_backends import Array

from . import hdf5, netcdf, npy, tiff, zarr
from .copying import Box, Read, pieces
from .names import legalised, portable_names, renamed

_WRITERS: dict[str, Callable[[Path, Catalogue, Read], None]] = {
    ".npy": npy.write,
    ".nc": netcdf.write,
    ".h5": hdf5.write,
    ".hdf5": hdf5.write,
    ".zarr": zarr.write,
    ".tif": tiff.write,
    ".tiff": tiff.write,
}


def check_format(path: Path) -> None:
    """Refuse a name that tells no format."""
    if path.suffix.lower() not in _WRITERS:
        raise ValueError(
            f"cannot tell a format from the name {path}: end it in {', '.join(_WRITERS)}"
        )


def holds_one(path: Path) -> bool:
    """Say whether a file of this name holds the main variable alone."""
    return _WRITERS[path.suffix.lower()] in (npy.write, tiff.write)


def write(
    path: Path,
    catalogue: Catalogue,
    report: Callable[[int, int | None], object],
    deflate: bool = True,
) -> None:
    """Write variables that slice like arrays. The file gets its name once they are all in."""
    check_format(path)
    writer = _WRITERS[path.suffix.lower()]
    catalogue, total, done = legalised(catalogue, writer is zarr.write), catalogue.raw_bytes, 0
    if writer is netcdf.write:
        writer = functools.partial(netcdf.write, deflate=deflate)
    elif writer is zarr.write:
        catalogue = renamed(catalogue, portable_names(catalogue))

    def read(variable: Variable, in_order: bool = False) -> Iterator[tuple[Box, Array]]:
        nonlocal done
        for box, values in pieces(variable, in_order):
            yield box, values
            stopping.check()
            report(done := done + values.nbytes, total)

    with replacing(path) as temporary:
        free = shutil.disk_usage(temporary.parent).free
        if total > free:
            raise ValueError(
                f"{path} would take {format_bytes(total)}, but the disk has "
                f"{format_bytes(free)} free: select a part"
            )
        try:
            writer(temporary, catalogue, read)
        except RuntimeError as error:  # how HDF5 and NetCDF tell of a full disk
            raise OSError(None, f"writing failed, perhaps on a full disk: {error}") from error
        stopping.check()
