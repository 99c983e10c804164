"""Zarr 2 and 3 stores."""

import dataclasses
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

from tensorsketch._base.optional import require
from tensorsketch._data.field import Field
from tensorsketch._data.labels import Labels, distinct, plain_attributes
from tensorsketch._data.objects import ArrayField, choose
from tensorsketch.io._atomic import ZARR_MARKS

from .netcdf import about_others, decoded
from .request import Request, check_written

if TYPE_CHECKING:
    import zarr


def is_store(path: Path) -> bool:
    """Say whether a folder is a Zarr array or group, or holds one and is named so."""
    inside = path.glob("*/zarr.json") if path.suffix == ".zarr" else ()
    return any((path / mark).is_file() for mark in ZARR_MARKS) or any(inside)


def _arrays(path: Path, prefix: str = "") -> dict[str, "zarr.AnyArray"]:
    """Return the arrays under a folder by path. Groups need no metadata of their own."""
    zarr = require("zarr")
    if any((path / mark).is_file() for mark in ZARR_MARKS):
        node = zarr.open(zarr.storage.LocalStore(path, read_only=True), mode="r")
        if isinstance(node, zarr.Array):
            return {prefix.rstrip("/"): node}
    children = sorted(
        child for child in path.iterdir() if child.is_dir() and not child.is_symlink()
    )
    return {k: a for child in children for k, a in _arrays(child, f"{prefix}{child.name}/").items()}


def _dims(array: "zarr.AnyArray") -> tuple[str, ...] | None:
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    return tuple(names) if names and all(names) and len(names) == array.ndim else None


def open_zarr(request: Request) -> Field:
    """Open an array. One in a group that xarray wrote is decoded by xarray."""
    with warnings.catch_warnings(action="ignore"):
        found, path = _arrays(request.path), request.path.absolute()
        if "" in found and _dims(found[""]) and is_store(path.parent):  # its group decodes it
            return open_zarr(dataclasses.replace(request, path=path.parent, variable=path.name))
    cited = about_others([array.attrs for array in found.values()]) - {request.variable}
    shapes = {
        key: array.shape
        for key, array in found.items()
        if array.dtype.kind in "biufc" and key.rpartition("/")[2] not in cited
    }
    key = choose(shapes, request.variable, str(request.path))
    array = found[key]
    check_written(request, array.shape)
    if key and all(_dims(other) or not other.ndim for other in found.values()):
        return decoded(request, key, None, engine="zarr", consolidated=False)
    source = ArrayField(array)
    attrs = plain_attributes({k: v for k, v in array.attrs.items() if k != "_ARRAY_DIMENSIONS"})
    dims = _dims(array)
    labels = Labels(distinct(dims)) if dims else Labels.default(array.ndim)
    source.labels = dataclasses.replace(labels, attrs=attrs, name=key.rpartition("/")[2] or None)
    source.notes = {"variable": key} if key else {}
    return source
