"""Choose a writer by a file's name, and leave nothing half-written."""

import shutil
from collections.abc import Callable, Iterator
from pathlib import Path

from tensorsketch._base import stopping
from tensorsketch._base.errors import format_bytes, warn
from tensorsketch._data.catalogue import Catalogue, Variable
from tensorsketch._data.geometry import GEO_TAGS
from tensorsketch.io._atomic import replacing
from tensorsketch.io._series.attributes import BY_FILE
from tensorsketch_backends import Array

from . import hdf5, netcdf, nifti, npy, tiff, zarr
from .copying import Box, pieces
from .names import flat_attributes, legalised, portable_names, renamed

# Each takes a path, a catalogue and a `Read`.
_WRITERS: dict[str, Callable[..., None]] = {
    ".npy": npy.write,
    ".nc": netcdf.write,
    ".h5": hdf5.write,
    ".hdf5": hdf5.write,
    ".zarr": zarr.write,
    ".tif": tiff.write,
    ".tiff": tiff.write,
    ".nii": nifti.write,
    ".nii.gz": nifti.write,
}


def _writer_of(path: Path) -> Callable[..., None]:
    for ending, writer in _WRITERS.items():
        if path.name.lower().endswith(ending):
            return writer
    raise ValueError(f"cannot tell a format from the name {path}: end it in {', '.join(_WRITERS)}")


def check_format(path: Path) -> None:
    """Refuse a name that tells no format."""
    _writer_of(path)


def holds_one(path: Path) -> bool:
    """Say whether a file of this name holds the main variable alone."""
    return _writer_of(path) in (npy.write, tiff.write, nifti.write)


def _warn_of_differences(catalogue: Catalogue) -> None:
    """Name the attributes that a series has for each file, where a header has room for one."""
    key = catalogue.choose(None)
    cited = catalogue.cited_by(key)
    owners = [catalogue.variables[path].attrs for path in (key, *cited.values())]
    names = [
        name.removesuffix(BY_FILE) for attrs in owners for name in attrs if name.endswith(BY_FILE)
    ]
    if "x" in cited:  # the coordinates say the same
        names = [name for name in names if name not in ("GeoTransform", *GEO_TAGS)]
    if names:
        warn(
            f"the source's files differ in {', '.join(names)}, which this file therefore lacks. "
            f"Expand to .nc to see each file's own, as {names[0]}{BY_FILE}",
            UserWarning,
        )


def write(
    path: Path,
    catalogue: Catalogue,
    report: Callable[[int, int | None], object],
    deflate: bool = True,
) -> None:
    """Write variables that slice like arrays. The file gets its name once they are all in."""
    writer, name = _writer_of(path), path.name.lower()
    options = {
        netcdf.write: {"deflate": deflate},
        tiff.write: {"deflate": deflate, "as_ome": name.endswith((".ome.tif", ".ome.tiff"))},
        nifti.write: {"gzipped": name.endswith(".gz")},
    }.get(writer, {})
    converters = {netcdf.write: flat_attributes, hdf5.write: hdf5.attributes}
    catalogue, total, done = (
        legalised(catalogue, converters.get(writer, dict)),
        catalogue.raw_bytes,
        0,
    )
    if writer is zarr.write:
        catalogue = renamed(catalogue, portable_names(catalogue))
    if writer in (tiff.write, nifti.write):
        _warn_of_differences(catalogue)
    if writer in (zarr.write, netcdf.write) and (links := hdf5.links_of(catalogue)):
        shown = [f"{path} to {target or '/'}" for path, target in list(links.items())[:5]]
        more = f" and {len(links) - 5} more" * (len(links) > 5)
        warn(f"only .h5 has links, so these are left out: {', '.join(shown)}{more}", UserWarning)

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
            writer(temporary, catalogue, read, **options)
        except RuntimeError as error:  # how HDF5 and NetCDF tell of a full disk
            raise OSError(None, f"writing failed, perhaps on a full disk: {error}") from error
        stopping.check()
