"""Tell a file's format by its content, and open it."""

import contextlib
import functools
import glob
import os
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from tensorsketch._base.errors import reading
from tensorsketch._data.field import Field

from . import coordinates, folder, hdf5, images, matlab, netcdf, npy, raw, video, zarr
from .request import ReadOptions, Request

_HDF5 = b"\x89HDF\r\n\x1a\n"
_TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_IMAGES = ".png .jpg .jpeg .bmp .pgm .ppm .webp"


class _Format(NamedTuple):
    open: Callable[[Request], Field]
    starts: tuple[bytes, ...]
    suffixes: str
    options: str


def _open_folder(request: Request) -> Field:
    stacked = {s for s, name in _BY_SUFFIX.items() if name not in ("video", "coordinate text")}
    return folder.open_files(request, open_path, stacked)


_FORMATS = {
    ".npy": _Format(npy.open_npy, (b"\x93NUMPY",), ".npy", ""),
    ".npz": _Format(npy.open_npz, (b"PK\x03\x04", b"PK\x05\x06"), ".npz", "variable"),
    "NetCDF": _Format(netcdf.open_netcdf, (b"CDF\1", b"CDF\2", b"CDF\5"), ".nc .nc4", "variable"),
    "HDF5": _Format(hdf5.open_hdf5, (_HDF5,), ".h5 .hdf5 .he5", "variable"),
    "MATLAB": _Format(matlab.open_matlab, (b"MATLAB ",), ".mat", "variable"),
    "TIFF": _Format(images.open_tiff, _TIFF, ".tif .tiff", "variable gray"),
    "image": _Format(images.open_image, (b"\x89PNG", b"\xff\xd8\xff"), _IMAGES, "gray"),
    "video": _Format(video.open_video, (b"YUV4MPEG",), ".mp4 .mov .mkv .avi .webm .gif", "gray"),
    "coordinate text": _Format(coordinates.open_text, (b"\x1f\x8b",), ".tns", "shape index_base"),
    "raw binary": _Format(raw.open_raw, (), "", "shape"),
    "Zarr": _Format(zarr.open_zarr, (), ".zarr", "variable"),
    "folder": _Format(_open_folder, (), "", "variable gray"),
}
_BY_SUFFIX: dict[str, str] = {
    suffix: name for name, known in _FORMATS.items() for suffix in known.suffixes.split()
}


def _format_of(request: Request) -> str:
    path = request.path
    if str(path) == "-" or path.is_fifo():
        return "raw binary"
    if path.is_dir():
        return "Zarr" if zarr.is_store(path) else "folder"
    if not path.exists() and glob.has_magic(str(path)):
        return "folder"
    with open(path, "rb") as file:
        head = file.read(4096)
    if not head:
        raise ValueError(f"{path} is empty")
    named = _BY_SUFFIX.get(path.suffix.lower())
    is_raw = request.shape is not None and request.dtype is not None
    if is_raw and not named and path.suffix not in (".gz", ".txt", ".csv", ".tsv"):
        return "raw binary"
    for name, known in _FORMATS.items():
        if head.startswith(known.starts):
            return name
    with open(path, "rb") as file:
        for power in range(9, path.stat().st_size.bit_length()):  # it may follow a user's block
            if file.seek(1 << power) and file.read(8) == _HDF5:
                return "HDF5"
    if named in ("image", "MATLAB"):  # some of these have no signature
        return named
    if coordinates.looks_like_text(head) and named in (None, "coordinate text"):
        return "coordinate text"
    if named not in (None, "video") and head[4:8] != b"ftyp":
        raise ValueError(
            f"{path} is not the {named} file that its name says, or its start is damaged"
        )
    return "raw binary" if request.shape is not None else "video"


def open_path(name: str | os.PathLike[str], options: ReadOptions) -> Field:
    """Open a file, a folder, a glob or "-"."""
    path = Path(name)
    with contextlib.ExitStack() as resources:
        request = Request(path, resources, **vars(options))
        kind = _format_of(request)
        opener, _, _, takes = _FORMATS[kind]
        request.refuse_all_but(takes.split(), f"does not apply to {path}, which is {kind}")
        with reading(str(path)):
            field = opener(request)
        field.resources.push(resources.pop_all())
    field.name, field.notes, field.raw = (
        str(path),
        {"format": kind, **field.notes},
        opener is raw.open_raw,
    )
    if field.repeatable:
        field.files = field.files or [Path(os.path.abspath(path))]
        field.reopen = functools.partial(open_path, os.path.abspath(path), options)
    return field
