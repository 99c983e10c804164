"""What a user passes as a source: paths, or an open object of a format's library."""

import os
from collections.abc import Iterable, Sequence
from typing import TypeAlias

from tensorsketch._base.arrays import is_from
from tensorsketch._base.locations import Location, Remote, located
from tensorsketch._data import datasets
from tensorsketch._data.catalogue import Catalogue
from tensorsketch_backends import Array

from . import hdf5, netcdf, zarr

Name: TypeAlias = str | os.PathLike[str]
Source: TypeAlias = Name | Sequence[Name] | Iterable[Array] | Array

_NAMES = (str, os.PathLike, Remote)


def places_of(source: Source) -> Location | list[Location] | None:
    """Return the path or the list of paths that a source is, or None if it is an object."""
    if isinstance(source, _NAMES):
        return located(source)
    if isinstance(source, list | tuple) and source and all(isinstance(s, _NAMES) for s in source):
        return [located(name) for name in source]
    return None


def holds_several(source: Array) -> bool:
    """Say whether an object may hold several arrays, and is not one itself."""
    return not hasattr(source, "shape") or datasets.is_dataset(source)


def catalogue_of_object(source: Array) -> Catalogue | None:
    """Return the variables of an object of a format's library. Other objects have none."""
    return _of_several(source) if holds_several(source) else _of_one(source)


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
