"""The archive format: a plain `.npz` with a JSON header. docs/files.md describes it."""

import json
import os
import zipfile
import zlib
from typing import IO, Any

import numpy as np

from tensorsketch._base.arrays import CPU
from tensorsketch._base.errors import check_fits
from tensorsketch._base.stored import (
    HOST,
    KINDS,
    VERSION,
    Arrays,
    Fields,
    Stored,
    from_host,
    packed,
)
from tensorsketch.io._readers.npy import read_header, read_into
from tensorsketch_backends import Array, Device, get_backend

from ._atomic import as_path, replacing

FORMAT = "tensorsketch"
_HEADER = "header"
_MAX_HEADER_BYTES = 64 << 20
_LARGE_COORDINATE = 4096  # bytes
_MAX_EXPANSION = 1100  # deflate cannot do better
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, OSError, UnicodeDecodeError)


def save(path: str | os.PathLike[str], item: Stored) -> None:
    """Write a result or a sketch to an archive, under exactly this name.

    An existing file is replaced only once the new one is whole.

    Examples
    --------
    >>> import numpy as np, tensorsketch as ts
    >>> save("model.npz", ts.compress(np.ones((4, 5, 6)), rank=1))
    >>> load("model.npz").rank
    (1, 1, 1)
    """
    if not isinstance(item, Stored):
        hint = "; the path comes first" if isinstance(path, Stored) else ""
        raise TypeError(
            f"only results and sketches can be saved, not a {type(item).__name__}{hint}"
        )
    target = as_path(path)
    kind, fields, arrays = packed(item)
    header = {"format": FORMAT, "version": VERSION, "kind": kind, "fields": fields}
    text = json.dumps(header | {"arrays": sorted(arrays)}).encode()
    if len(text) > _MAX_HEADER_BYTES:
        raise ValueError(f"the header would take {len(text)} bytes, above the limit of 64 MiB")
    with replacing(target) as temporary, open(temporary, "xb") as file:
        _write_members(file, {_HEADER: np.frombuffer(text, np.uint8), **arrays})


def _write_members(file: IO[bytes], arrays: Arrays) -> None:
    """Do `np.savez`, but deflate large coordinates, which may outweigh a model many times."""
    with zipfile.ZipFile(file, "w") as archive:
        for name, array in arrays.items():
            info = zipfile.ZipInfo(f"{name}.npy")
            if name.startswith(f"{HOST}coord_") and array.nbytes > _LARGE_COORDINATE:
                info.compress_type = zipfile.ZIP_DEFLATED
            with archive.open(info, "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asanyarray(array), allow_pickle=False)


def load(path: str | os.PathLike[str], *, device: Device = None) -> Any:
    """Read a result or a sketch from an archive, onto `device` (by default "cpu").

    Nothing in the file is run. A damaged, oversized or newer one raises a ValueError.
    """
    source, backend = as_path(path), get_backend(device or "cpu")
    with open(source, "rb") as file:
        if file.peek(2)[:2] not in b"PK":
            raise ValueError(f"{source} is not an archive: to make one from data, use compress")
        try:
            with zipfile.ZipFile(file) as archive:
                header = _read_header(archive, str(source))
                arrays = _read_arrays(archive, header["arrays"], str(source))
        except _DAMAGE as error:
            raise ValueError(f"{source} is cut off, damaged or not an archive: {error}") from None
    try:
        item = from_host(KINDS[header["kind"]], header["fields"], arrays, backend)
    except (KeyError, IndexError, TypeError, ValueError, AttributeError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else error
        raise ValueError(f"{source} is damaged: {cause}") from error
    return item if device is None else item.to(backend)


def _read_header(archive: zipfile.ZipFile, name: str) -> Fields:
    foreign = ValueError(f"{name} is not a tensorsketch archive: it has no such header")
    if f"{_HEADER}.npy" not in archive.namelist():
        raise foreign
    if archive.getinfo(f"{_HEADER}.npy").file_size > _MAX_HEADER_BYTES + 1024:
        raise ValueError(f"{name} is oversized: its header is above the limit of 64 MiB")
    try:
        header = json.loads(_read_member(archive, _HEADER, name).tobytes())
    except (json.JSONDecodeError, RecursionError):
        raise foreign from None
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise foreign
    version, kind, arrays = header.get("version"), header.get("kind"), header.get("arrays")
    if not (isinstance(version, int) and isinstance(kind, str) and isinstance(arrays, list)):
        raise ValueError(f"{name} is damaged: its header lacks the version, kind or arrays")
    if version > VERSION or kind not in KINDS:
        raise ValueError(
            f"{name} is from a newer tensorsketch (format version {version}, kind {kind!r}); "
            f"this one reads up to version {VERSION}: upgrade it"
        )
    return header


def _read_arrays(archive: zipfile.ZipFile, names: list[str], name: str) -> Arrays:
    for missing in sorted({f"{member}.npy" for member in names} - set(archive.namelist())):
        raise ValueError(f"{name} is damaged: {missing!r} is missing")
    total = sum(info.file_size for info in archive.infolist())
    check_fits(CPU, total, f"{name} is oversized: it", "open it on a larger machine")
    return {member: _read_member(archive, member, name) for member in names}


def _read_member(archive: zipfile.ZipFile, member: str, name: str) -> Array:
    info, label = archive.getinfo(f"{member}.npy"), f"array {member!r} of {name}"
    expansion = 1 if info.compress_type == zipfile.ZIP_STORED else _MAX_EXPANSION
    if info.file_size > expansion * os.path.getsize(name):
        raise ValueError(f"{label} is damaged: it claims more data than the file can hold")
    with archive.open(info) as file:
        try:
            layout = read_header(file, info.file_size, label)
        except TypeError as error:
            raise ValueError(str(error)) from None
        array = np.empty(layout.shape[::-1] if layout.fortran else layout.shape, layout.dtype)
        read_into(file, array, label)
        if file.read(1):  # reaching the end also checks the checksum
            raise ValueError(f"{label} is damaged: it is longer than its header says")
    array = array.astype(layout.dtype.newbyteorder("="), copy=False)
    return array.T if layout.fortran else array
