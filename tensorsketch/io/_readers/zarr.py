"""Zarr 2 and 3 stores: in a folder, in a zip file, at a URL, or open."""

import base64
import contextlib
import dataclasses
import functools
import math
import struct
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

from tensorsketch._base.errors import warn
from tensorsketch._base.locations import ZARR_MARKS, Location, has_zarr_mark
from tensorsketch._base.optional import require
from tensorsketch._data.catalogue import Catalogue, Variable
from tensorsketch._data.encoding import PACKING, holds_numbers
from tensorsketch._data.objects import even_chunks
from tensorsketch._data.sharing import unshared
from tensorsketch.io._stores.ledger import KEY
from tensorsketch.io._stores.packed import Packed, check_finished
from tensorsketch.io._stores.place import Folder, Place, marked_folders, opened_place

from .request import Request, check_written

if TYPE_CHECKING:
    import zarr
    from zarr.abc.store import Store

Node: TypeAlias = "zarr.AnyArray | zarr.Group"
_DIMENSIONS = "_ARRAY_DIMENSIONS"


def is_store(path: Location) -> bool:
    """Say whether a folder is a Zarr array or group, or holds one and is named so."""
    holds_one = isinstance(path, Path) and path.suffix == ".zarr" and any(path.glob("*/zarr.json"))
    return holds_one or has_zarr_mark(path)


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


def _warn_of_absent(array: "zarr.AnyArray", where: Location | None) -> None:
    """Count another writer's files, if they can be listed. That writer may have left some out."""
    if array.ndim < 2 or not holds_numbers(array.dtype):
        return
    place = Place(array.store, where)
    try:
        listed = place.listing(array.path)
    except (NotImplementedError, PermissionError):
        return
    names = (key.rpartition("/")[2] for key in listed or ())
    stored = sum(name not in (*ZARR_MARKS, ".zattrs") for name in names)
    if listed and stored < (count := _file_count(array)):
        warn(
            f"{count - stored} of the {count} chunks of {place}/{array.path} are "
            f"absent, and read as {array.fill_value}: they were never written, or are lost",
            UserWarning,
        )


def _file_count(array: "zarr.AnyArray") -> int:
    if hasattr(array, "write_chunk_sizes"):  # from Zarr 3.2, whose grids may be uneven
        return math.prod(map(len, array.write_chunk_sizes))
    sides = zip(array.shape, array.shards or array.chunks, strict=True)
    return math.prod(-(-length // side) for length, side in sides)


def _disk_bytes(array: "zarr.AnyArray") -> int | None:
    with contextlib.suppress(NotImplementedError, OSError):
        return array.nbytes_stored() or None
    return None


def _variable(
    array: "zarr.AnyArray", where: Location | None, check: Callable[[], None]
) -> Variable:
    """Return an open array. Its files are checked when it is loaded."""

    def load() -> "zarr.AnyArray":
        if where is not None:
            check_written(where, array.shape)
        check()
        return array

    return Variable(
        array.shape,
        array.dtype,
        load,
        _dims(array) or tuple(f"dim_{axis}" for axis in range(array.ndim)),
        _attributes(array),
        even_chunks(array),
        disk_bytes=functools.partial(_disk_bytes, array),
    )


def _nodes_of(root: Node) -> Iterator[tuple[str, Node]]:
    """Yield an array, or a group and all that it holds, by path."""
    yield "", root
    yield from sorted(root.members(max_depth=None)) if hasattr(root, "members") else ()


def _of_nodes(nodes: Iterable[tuple[str, Node]], where: Location | None) -> Catalogue:
    """Return the variables of another writer's arrays and groups."""
    catalogue = Catalogue({})
    with warnings.catch_warnings(action="ignore"):  # about types that Zarr 3 has not settled
        for key, node in nodes:
            if hasattr(node, "dtype"):
                check = functools.partial(_warn_of_absent, node, where)
                catalogue.variables[key] = _variable(node, where, check)
            else:
                catalogue.groups[key] = {k: v for k, v in node.attrs.items() if k != KEY}
    catalogue.main = "" if "" in catalogue.variables else None
    return catalogue


def catalogue_of_packed(store: Packed, strict: bool, where: Location | None = None) -> Catalogue:
    """Return the variables of a packed store. If `strict`, a damaged one cannot be loaded."""
    zarr, place, catalogue = require("zarr"), store.place, Catalogue({}, name=store.place.name)
    sizes = functools.cache(store.variable_sizes)
    for key, node in store.nodes.items():
        if node["node_type"] == "group":
            catalogue.groups[key] = node.get("attributes", {})
            continue
        with warnings.catch_warnings(action="ignore"):  # about types that Zarr 3 has not settled
            array = zarr.Array.from_dict(zarr.storage.StorePath(place.store, place.path(key)), node)
        if key in store.ledger.variables:
            check = functools.partial(store.check_values, key, strict)
            catalogue.variables[key] = dataclasses.replace(
                _variable(array, where, check),
                disk_bytes=lambda key=key: sizes().get(key),  # type: ignore[misc]
            )
        else:
            check = functools.partial(_warn_of_absent, array, where)
            catalogue.variables[key] = _variable(array, where, check)
    store.ledger.restore(catalogue)
    return catalogue


def _if_packed(place: Place, strict: bool, where: Location | None = None) -> Catalogue | None:
    if (store := Packed.of(place)) is None:
        return None
    store.tell_of(store.faults("names", ""), strict)
    return unshared(catalogue_of_packed(store, strict, where), store.ledger.shared)


def _place_of(store: "Store", path: str) -> Place:
    return Place(store).within(path) if path else Place(store)


def catalogue_of_group(group: "zarr.Group", strict: bool) -> Catalogue:
    """Return the variables of an open group."""
    packed = KEY in group.attrs and _if_packed(_place_of(group.store, group.path), strict)
    return packed or _of_nodes(_nodes_of(group), None)


def catalogue_of_store(store: "Store", strict: bool) -> Catalogue:
    """Return the variables of an open store."""
    place = Place(store)
    return _if_packed(place, strict) or _of_nodes(_nodes_of(_top_of(place)), None)


def _top_of(place: Place, path: str = "") -> Node:
    zarr = require("zarr")
    try:
        return zarr.open(zarr.storage.StorePath(place.store, place.path(path)), mode="r")
    except FileNotFoundError:
        check_finished(place)
        raise


def catalogue_around(array: "zarr.AnyArray", strict: bool) -> tuple[Catalogue, str]:
    """Return an open array's path, and a catalogue of it and of its group, which may label it."""
    key, nodes = array.basename, []
    if key and _dims(array):
        parent = _place_of(array.store, array.path.rpartition("/")[0])
        with (
            contextlib.suppress(OSError, ValueError, NotImplementedError),
            warnings.catch_warnings(action="ignore"),
        ):
            packed = _if_packed(parent, strict)
            if packed and key in packed.variables and packed.variables[key].shape == array.shape:
                return packed, key
            group = _top_of(parent)
            nodes = [("", group), *group.arrays()]
    return _of_nodes([*nodes, (key, array)], None), key


def _in_folder(path: Path, prefix: str = "") -> Iterator[tuple[str, Node]]:
    """Groups need no metadata of their own. A link is followed unless it leads back up."""
    if has_zarr_mark(path):
        node = _top_of(Folder(path))
        yield prefix.rstrip("/"), node
        if hasattr(node, "dtype"):
            return
    above = [folder.resolve() for folder in (path, *path.absolute().parents)]
    for child in sorted(path.iterdir()):
        is_followed = not child.is_symlink() or (
            has_zarr_mark(child) and child.resolve() not in above
        )
        if child.is_dir() and is_followed:
            yield from _in_folder(child, f"{prefix}{child.name}/")


def _in_zip(place: Place) -> Iterator[tuple[str, Node]]:
    """An array that is a folder of the zip file has that folder's name."""
    top = place.path("")
    for folder in marked_folders(place.listing() or ()):
        node = _top_of(place, folder)
        is_named = not folder and hasattr(node, "dtype") and not top.endswith(".zarr")
        yield top if is_named else folder, node


def open_zarr(request: Request) -> Catalogue:
    """Open a store. An array with named axes is opened with its group, which labels it."""
    path, strict = request.path, request.every
    place = request.hold(opened_place(path))
    if packed := _if_packed(place, strict, path):
        return packed
    if not path.is_dir():
        return _of_nodes(_in_zip(place), path)
    if not isinstance(path, Path):
        return _of_nodes(_nodes_of(_top_of(place)), path)
    catalogue, path = _of_nodes(_in_folder(path), path), path.absolute()
    alone, parent = catalogue.variables.get(""), path.parent
    if alone and is_store(parent):
        packed = _if_packed(Folder(parent), strict, parent)
        is_shared = packed is not None and path.name not in packed.variables
        if not is_shared and (packed or alone.axes[:1] != ("dim_0",)):
            catalogue = packed or _of_nodes(_in_folder(parent), parent)
            catalogue.keep([path.name])
    return catalogue
