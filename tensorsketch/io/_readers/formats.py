"""Tell a file's format by its content, and open it."""

import contextlib
import re
import zipfile
import zlib
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import NamedTuple

from tensorsketch._base.errors import reading
from tensorsketch._base.locations import Location, absolute, is_glob, is_pipe, matches, size_of
from tensorsketch._data.catalogue import Catalogue
from tensorsketch.io._stores.packed import check_finished
from tensorsketch.io._stores.place import marked_folders, place_at

from . import (
    coordinates,
    fits,
    grib,
    hdf5,
    images,
    matlab,
    netcdf,
    npy,
    raw,
    text,
    tiff,
    video,
    volumes,
    zarr,
)
from .ordering import in_order
from .request import ReadOptions, Request

_HDF5 = b"\x89HDF\r\n\x1a\n"
_TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_IMAGES = ".png .jpg .jpeg .bmp .pgm .ppm .webp"
_MAY_BE_GZIPPED = ("NIfTI", "MRC", "FITS")
_MOST_NAMED = 10  # of the files that are passed over
_LONGEST_HEADING = 1 << 20  # bytes before a GRIB file's first message


class _Format(NamedTuple):
    open: Callable[[Request], Catalogue]
    starts: tuple[bytes, ...]
    suffixes: str
    options: str


def _open_hdf5(request: Request) -> Catalogue:
    return (netcdf.open_netcdf if hdf5.is_netcdf(request) else hdf5.open_hdf5)(request)


def files_of(path: Location) -> list[Location] | None:
    """Return the files of a glob or a folder, in order. A single file or store has none."""
    if is_pipe(path) or not (is_glob(path) or (path.is_dir() and not zarr.is_store(path))):
        return None
    if is_glob(path):
        files = matches(path)
    else:
        check_finished(place_at(path))
        files = [file for file in path.iterdir() if _is_taken(file)]
    if not files:
        raise ValueError(f"{path} has no images or arrays")
    return in_order([absolute(file) for file in files])


def _is_taken(file: Location) -> bool:
    """Say whether a file's name makes it a part of its folder's data set."""
    name = file.name.lower()
    kind = _BY_SUFFIX.get(Path(name.removesuffix(".gz")).suffix)
    if name.endswith(".gz"):
        return kind in _MAY_BE_GZIPPED and name[0] != "."
    return kind not in (None, "video", "coordinate text") and name[0] != "."


def passed_over(path: Location, read: Collection[Location] = ()) -> list[str]:
    """Name what a folder of data holds besides, but for hidden files and any that were `read`."""
    if is_pipe(path) or is_glob(path) or not path.is_dir() or zarr.is_store(path):
        return []
    known = {file.name for file in read}
    others = (file.name for file in path.iterdir() if not _is_taken(file))
    names = sorted(name for name in others if name[0] != "." and name not in known)
    more = f" and {len(names) - _MOST_NAMED} more" * (len(names) > _MOST_NAMED)
    return [f"the folder's other files ({', '.join(names[:_MOST_NAMED])}{more})"] if names else []


def listed_files(paths: Sequence[Location]) -> list[Location]:
    """Return the files of a list, in its order. A glob in it stands for its matches."""
    files = []
    for path in paths:
        found = in_order(matches(path)) if is_glob(path) else [path]
        if not found or is_pipe(path):
            raise ValueError(f"{path} names no file that can be part of a series")
        files += found
    return files


_FORMATS = {
    ".npy": _Format(npy.open_npy, (b"\x93NUMPY",), ".npy", ""),
    ".npz": _Format(npy.open_npz, (b"PK\x03\x04", b"PK\x05\x06"), ".npz", "variable"),
    "NetCDF": _Format(
        netcdf.open_netcdf, (b"CDF\1", b"CDF\2", b"CDF\5"), ".nc .nc4 .cdf", "variable"
    ),
    "HDF5": _Format(_open_hdf5, (_HDF5,), ".h5 .hdf5 .he5", "variable"),
    "GRIB": _Format(grib.open_grib, (b"GRIB",), ".grib .grb .grib1 .grb1 .grib2 .grb2", "variable"),
    "MATLAB": _Format(matlab.open_matlab, (b"MATLAB ",), ".mat", "variable"),
    "FITS": _Format(fits.open_fits, (b"SIMPLE  =",), ".fits .fit .fts .fz", "variable"),
    "NIfTI": _Format(volumes.open_nifti, (), ".nii", ""),
    "MRC": _Format(volumes.open_mrc, (), ".mrc .mrcs", ""),
    "TIFF": _Format(tiff.open_tiff, _TIFF, ".tif .tiff", "variable gray"),
    "image": _Format(images.open_image, (b"\x89PNG", b"\xff\xd8\xff"), _IMAGES, "gray"),
    "video": _Format(video.open_video, (b"YUV4MPEG",), ".mp4 .mov .mkv .avi .webm .gif", "gray"),
    "coordinate text": _Format(coordinates.open_text, (), ".tns", "shape index_base"),
    "raw binary": _Format(raw.open_raw, (), "", "shape"),
    "Zarr": _Format(zarr.open_zarr, (), ".zarr", "variable"),
}
_BY_SUFFIX: dict[str, str] = {
    suffix: name for name, known in _FORMATS.items() for suffix in known.suffixes.split()
}
# Formats that are known and not read, by a signature and its place, with what to do.
_CONVERT, _UNPACK = "convert it to NetCDF, HDF5, Zarr or TIFF", "unpack it first"
_UNSUPPORTED = {
    "HDF4": (0, b"\x0e\x03\x13\x01", "convert it with h4toh5"),
    "DICOM": (128, b"DICM", "convert it to NIfTI with dcm2niix"),
    "BUFR": (0, b"BUFR", _CONVERT),
    "NRRD": (0, b"NRRD000", _CONVERT),
    "VTK": (0, b"# vtk DataFile", _CONVERT),
    "an ENVI header": (0, b"ENVI", "give the data file, with its shape and dtype"),
    "CZI": (0, b"ZISRAWFILE", _CONVERT),
    "ND2": (0, b"\xda\xce\xbe\x0a", _CONVERT),
    "Parquet": (0, b"PAR1", _CONVERT),
    "Matrix Market": (0, b"%%MatrixMarket", "pass what scipy.io.mmread gives"),
    "a pickle": (0, b"\x80\x04\x95", "save it with numpy.save"),
    "bzip2": (0, b"BZh9", _UNPACK),
    "xz": (0, b"\xfd7zXZ", _UNPACK),
    "zstd": (0, b"\x28\xb5\x2f\xfd", _UNPACK),
    "tar": (257, b"ustar", _UNPACK),
}


def _signed(head: bytes, path: Location) -> str | None:
    """Return the format whose signature a file's first bytes have."""
    if volumes.is_nifti(head):
        return "NIfTI"
    for name, known in _FORMATS.items():
        if head.startswith(known.starts):
            return name
    for name, (at, signature, remedy) in _UNSUPPORTED.items():
        if head.startswith(signature, at):
            raise ValueError(f"{path} is {name}, which is not supported: {remedy}")
    return "MRC" if volumes.is_mrc(head) and not text.looks_like_text(head) else None


def _gzipped(head: bytes, path: Location) -> str:
    with reading(str(path)):
        inner = _signed(zlib.decompressobj(wbits=31).decompress(head, 4096), path)
    if inner not in (None, *_MAY_BE_GZIPPED):
        raise ValueError(f"{path} is {inner} within gzip, which is not supported: {_UNPACK}")
    return inner or "coordinate text"


def _zipped(path: Location) -> str:
    with reading(str(path)), path.open("rb") as file, zipfile.ZipFile(file) as archive:
        names = archive.namelist()
    if marked_folders(names):
        return "Zarr"
    if names and not any(name.endswith(".npy") for name in names):
        raise ValueError(f"{path} is a zip file with no .npy arrays and no Zarr store: {_UNPACK}")
    return ".npz"


def _has_grib_message(path: Location) -> bool:
    """Say whether a message of edition 1 or 2 starts within the longest heading."""
    with path.open("rb") as file:
        return re.search(rb"(?s)GRIB...[\x01\x02]", file.read(_LONGEST_HEADING)) is not None


def format_of(request: Request) -> str:
    """Return the name of a file's format."""
    path = request.path
    if is_pipe(path):
        return "raw binary"
    if isinstance(path, Path) and not path.is_file():
        check_finished(place_at(path))
    if path.is_dir():
        return "Zarr"
    with path.open("rb") as file:
        head = file.read(4096)
    if not head:
        raise ValueError(f"{path} is empty")
    named = _BY_SUFFIX.get(path.suffix.lower())
    is_raw = request.shape is not None and request.dtype is not None
    if is_raw and not named and path.suffix not in (".gz", ".txt", ".csv", ".tsv"):
        return "raw binary"
    if path.suffix == ".img" and (header := path.with_name(f"{path.name[:-4]}.hdr")).is_file():
        with header.open("rb") as file:
            head = file.read(4096)
    if head.startswith(volumes.GZIP):
        return _gzipped(head, path)
    if signed := _signed(head, path):
        return _zipped(path) if signed == ".npz" else signed
    with path.open("rb") as file:
        for power in range(9, size_of(path).bit_length()):  # it may follow a user's block
            if file.seek(1 << power) and file.read(8) == _HDF5:
                return "HDF5"
    if named in ("image", "MATLAB", "MRC") or (named == "GRIB" and _has_grib_message(path)):
        return named  # some of these have no signature, or a bulletin's heading before it
    if text.looks_like_text(head) and named in (None, "coordinate text"):
        return "coordinate text"
    if named not in (None, "video") and head[4:8] != b"ftyp":
        raise ValueError(
            f"{path} is not the {named} file that its name says, or its start is damaged"
        )
    return "raw binary" if request.shape is not None else "video"


def open_file(path: Location, options: ReadOptions) -> Catalogue:
    """Open one file, a Zarr store or "-"."""
    request = Request(path, contextlib.ExitStack(), **vars(options))
    with contextlib.ExitStack() as on_failure:
        on_failure.push(request.resources)
        kind = format_of(request)
        opener, _, _, takes = _FORMATS[kind]
        request.refuse_all_but(takes.split(), f"does not apply to {path}, which is {kind}")
        with reading(str(path)):
            catalogue = opener(request)
        on_failure.pop_all()
    catalogue.resources.push(request.resources)
    catalogue.name, catalogue.notes = str(path), {"format": kind, **catalogue.notes}
    if not is_pipe(path):
        catalogue.files = [absolute(file) for file in catalogue.files or [path]]
    return catalogue
