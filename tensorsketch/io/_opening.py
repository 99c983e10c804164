"""Open whatever a user passes as a source."""

import functools
import os
from collections.abc import Iterable, Sequence
from typing import TypeAlias

from tensorsketch._base.arrays import is_from
from tensorsketch._base.errors import reading
from tensorsketch._base.locations import Location, Remote, absolute, located
from tensorsketch._data import datasets
from tensorsketch._data.catalogue import Catalogue
from tensorsketch._data.decoded import decoded_field
from tensorsketch._data.field import Field
from tensorsketch._data.objects import field_of
from tensorsketch_backends import Array

from ._readers import hdf5, netcdf, zarr
from ._readers.formats import open_path, open_paths
from ._readers.request import ReadOptions

Name: TypeAlias = str | os.PathLike[str]
Source: TypeAlias = Name | Sequence[Name] | Iterable[Array] | Array

_DEFAULTS = ReadOptions()
_NAMES = (str, os.PathLike, Remote)


def places_of(source: Source) -> Location | list[Location] | None:
    """Return the path or the list of paths that a source is, or None if it is an object."""
    if isinstance(source, _NAMES):
        return located(source)
    if isinstance(source, list | tuple) and source and all(isinstance(s, _NAMES) for s in source):
        return [located(name) for name in source]
    return None


def reopenable(source: Source) -> Source:
    """Return a source's paths as any process can open them."""
    places = places_of(source)
    if places is None:
        return source
    return list(map(absolute, places)) if isinstance(places, list) else absolute(places)


def open_catalogue(source: Source, options: ReadOptions) -> Catalogue | None:
    """Return the variables of files, or of an object of a format's library. Others have none."""
    places = places_of(source)
    if isinstance(places, list):
        return open_paths(places, options)
    if places is not None:
        return open_path(places, options)
    holds_several = not hasattr(source, "shape") or datasets.is_dataset(source)
    catalogue = _of_several(source) if holds_several else _of_one(source)
    allowed = ["variable"] if holds_several and catalogue else []
    options.refuse_all_but(allowed, f"applies to files, not to a {type(source).__name__}")
    return catalogue


def _of_several(source: Array) -> Catalogue | None:
    if datasets.is_dataset(source):
        return datasets.catalogue_of(source)
    if is_from(source, "netCDF4") and hasattr(source, "groups"):
        return netcdf.catalogue_of(source)
    if is_from(source, "h5py"):
        return hdf5.catalogue_of(source)
    return zarr.catalogue_of(zarr.nodes_of(source)) if is_from(source, "zarr") else None


def _of_one(source: Array) -> Catalogue | None:
    """Return a catalogue of one open array, and those that label it."""
    if is_from(source, "netCDF4") and hasattr(source, "group"):
        root = source.group()
        while root.parent is not None:
            root = root.parent
        catalogue, key = netcdf.catalogue_of(root), netcdf.key_of(source, root)
    elif is_from(source, "h5py") and hasattr(source, "dims"):
        catalogue, key = hdf5.catalogue_around(source)
    elif is_from(source, "zarr") and hasattr(source, "metadata"):
        catalogue, key = zarr.catalogue_around(source)
    else:
        return None
    catalogue.keep([key])
    return catalogue


def open_field(source: Source, options: ReadOptions = _DEFAULTS, axis: int = 0) -> Field:
    """Return a path, an array or an iterable of blocks along `axis` as a field."""
    if isinstance(source, Field):
        return source
    catalogue = open_catalogue(source, options)
    if catalogue is None:
        return field_of(source, axis)
    with catalogue:
        with reading(catalogue.name):
            field = decoded_field(catalogue, catalogue.choose(options.variable))
        field.resources.push(catalogue.resources.pop_all())
    field.raw = catalogue.raw
    if field.files:
        field.reopen = functools.partial(open_field, reopenable(source), options)
    return field
