"""Zarr 2 and 3 stores: in a folder, in a zip file or at a URL."""

import base64
import contextlib
import functools
import struct
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

from tensorsketch._base.errors import warn
from tensorsketch._base.locations import ZARR_MARKS, Location, has_zarr_mark
from tensorsketch._base.optional import require
from tensorsketch._data.catalogue import Catalogue, Variable
from tensorsketch._data.encoding import PACKING, holds_numbers
from tensorsketch.io._ledger import Ledger

from .request import Request, check_written

if TYPE_CHECKING:
    import zarr

Node: TypeAlias = "zarr.AnyArray | zarr.Group"
_DIMENSIONS = "_ARRAY_DIMENSIONS"


def is_store(path: Location) -> bool:
    """Say whether a folder is a Zarr array or group, or holds one and is named so."""
    holds_one = isinstance(path, Path) and path.suffix == ".zarr" and any(path.glob("*/zarr.json"))
    return holds_one or has_zarr_mark(path)


def marked_folders(names: Sequence[str]) -> list[str]:
    """Return the folders that have Zarr's metadata, given the names in a zip file."""
    places = (name.rpartition("/") for name in names)
    return sorted({folder for folder, _, name in places if name in ZARR_MARKS})


def _dims(array: "zarr.AnyArray") -> tuple[str, ...] | None:
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get(_DIMENSIONS)
    return tuple(names) if names and all(names) and len(names) == array.ndim else None


def _attributes(array: "zarr.AnyArray") -> dict[str, object]:
    """Return them, with `_FillValue` from where xarray keeps it."""
    attrs = {key: value for key, value in array.attrs.items() if key != _DIMENSIONS}
    fill = attrs.get("_FillValue")
    if isinstance(fill, str) and fill.endswith("=") and array.dtype.kind == "f":
        attrs["_FillValue"] = array.dtype.type(*struct.unpack("<d", base64.b64decode(fill)))
    elif isinstance(fill, list) and array.dtype.kind == "c":
        del attrs["_FillValue"]
    elif fill is None and array.metadata.zarr_format == 2 and _dims(array):
        # Zarr's own default is 0, which is then a value like any other.
        meant = array.fill_value is not None and (array.fill_value or attrs.keys() & PACKING)
        attrs |= {"_FillValue": array.fill_value} if meant and array.dtype.kind in "iuf" else {}
    return attrs


def _loaded(array: "zarr.AnyArray", place: Location | None) -> "zarr.AnyArray":
    if place is not None:
        check_written(place, array.shape)
    if array.ndim > 1 and holds_numbers(array.dtype) and (lacking := _lacking(array)):
        warn(
            f"{lacking} of the {array.nchunks} chunks of {place or 'the store'}/{array.path} are "
            f"absent, and read as {array.fill_value}: they were never written, or are lost",
            UserWarning,
        )
    return array


def _lacking(array: "zarr.AnyArray") -> int:
    """Return how many chunks are not stored, if the store can be listed."""
    stored = 0
    with contextlib.suppress(NotImplementedError, OSError):
        stored = array.nchunks_initialized if array.store.supports_listing else 0
    local = not type(array.store).__name__.startswith("Fsspec")  # a server may list nothing
    return max(0, array.nchunks - stored) if stored or local else 0


def _disk_bytes(array: "zarr.AnyArray") -> int | None:
    with contextlib.suppress(NotImplementedError, OSError):
        return array.nbytes_stored() or None
    return None


def variable_of(array: "zarr.AnyArray", place: Location | None = None) -> Variable:
    """Return an open array."""
    return Variable(
        array.shape,
        array.dtype,
        functools.partial(_loaded, array, place),
        _dims(array) or tuple(f"dim_{axis}" for axis in range(array.ndim)),
        _attributes(array),
        array.chunks,
        disk_bytes=functools.partial(_disk_bytes, array),
    )


def nodes_of(root: Node) -> Iterator[tuple[str, Node]]:
    """Yield an array, or a group and all that it holds, by path."""
    yield "", root
    yield from sorted(root.members(max_depth=None)) if hasattr(root, "members") else ()


def catalogue_of(nodes: Iterator[tuple[str, Node]], place: Location | None = None) -> Catalogue:
    """Return the variables of some arrays and groups."""
    catalogue = Catalogue({})
    with warnings.catch_warnings(action="ignore"):  # about types that Zarr 3 has not settled
        for key, node in nodes:
            if hasattr(node, "dtype"):
                catalogue.variables[key] = variable_of(node, place)
            else:
                catalogue.groups[key] = dict(node.attrs)
    catalogue.main = "" if "" in catalogue.variables else None
    if ledger := Ledger.within(catalogue.groups.get("", {}), place or "the store"):
        ledger.restore(catalogue)
    return catalogue


def catalogue_around(array: "zarr.AnyArray") -> tuple[Catalogue, str]:
    """Return an open array's path, and a catalogue of it and of its group, which may label it."""
    key, nodes = array.basename, []
    if key and _dims(array):
        with (
            contextlib.suppress(OSError, ValueError, NotImplementedError),
            warnings.catch_warnings(action="ignore"),
        ):
            parent = array.path.rpartition("/")[0]
            group = require("zarr").open_group(
                array.store.with_read_only(True), path=parent, mode="r"
            )
            nodes = [("", group), *group.arrays()]
    return catalogue_of(iter([*nodes, (key, array)])), key


def _in_folder(path: Path, prefix: str = "") -> Iterator[tuple[str, Node]]:
    """Groups need no metadata of their own."""
    zarr = require("zarr")
    if has_zarr_mark(path):
        node = zarr.open(zarr.storage.LocalStore(path, read_only=True), mode="r")
        yield prefix.rstrip("/"), node
        if isinstance(node, zarr.Array):
            return
    for child in sorted(path.iterdir()):
        if child.is_dir() and not child.is_symlink():
            yield from _in_folder(child, f"{prefix}{child.name}/")


def _in_zip(request: Request) -> Iterator[tuple[str, Node]]:
    """The store may be the zip's top, or one folder in it."""
    zarr = require("zarr")
    if isinstance(request.path, Path):
        store = request.hold(zarr.storage.ZipStore(request.path, mode="r"))
    else:
        store = zarr.storage.FsspecStore.from_url(f"zip::{request.path}", read_only=True)
    with zipfile.ZipFile(request.file()) as archive:
        folders = marked_folders(archive.namelist())
    top = folders[0] if all(folder.startswith(folders[0]) for folder in folders) else ""
    for folder in folders:
        node = zarr.open(store, path=folder, mode="r")
        named_array = folder == top and isinstance(node, zarr.Array) and not top.endswith(".zarr")
        yield folder if named_array else folder.removeprefix(top).strip("/"), node


def open_zarr(request: Request) -> Catalogue:
    """Open a store. An array with named axes is opened with its group, which labels it."""
    path = request.path
    if not path.is_dir():
        return catalogue_of(_in_zip(request), path)
    if not isinstance(path, Path):
        require("fsspec", "a URL")
        return catalogue_of(nodes_of(require("zarr").open(str(path), mode="r")), path)
    catalogue, path = catalogue_of(_in_folder(path), path), path.absolute()
    alone = catalogue.variables.get("")
    if alone and alone.axes[:1] != ("dim_0",) and is_store(path.parent):
        catalogue = catalogue_of(_in_folder(path.parent), path.parent)
        catalogue.keep([path.name])
    return catalogue
