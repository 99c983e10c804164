"""HDF5 files."""

import contextlib
import functools
import os
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from tensorsketch._base.hdf5_lock import hdf5_lock
from tensorsketch._base.locations import Location
from tensorsketch._base.optional import require
from tensorsketch._data.catalogue import Catalogue, Variable
from tensorsketch._data.encoding import netcdf_fill
from tensorsketch._data.extras import Extras
from tensorsketch._data.labels import as_flags, cited_names
from tensorsketch._data.times import as_text
from tensorsketch_backends import Array

from .request import Request, check_written

if TYPE_CHECKING:
    import h5py

INTERNAL = ("DIMENSION_LIST", "DIMENSION_LABELS", "REFERENCE_LIST", "CLASS", "NAME")
_OF_NETCDF = ("_NCProperties", "_Netcdf4Dimid", "_Netcdf4Coordinates")
NO_COORDINATE = b"This is a netCDF dimension but not a netCDF variable"
_FIRST_PLUGIN, _LZF = 256, 32000


def opened(request: Request) -> "h5py.File":
    """Open the file, and hold it."""
    return request.hold(require("h5py", "HDF5").File(request.path_or_file(), "r"))


def is_netcdf(request: Request) -> bool:
    """Say whether an HDF5 file was written as NetCDF 4."""
    with hdf5_lock(), require("h5py", "HDF5").File(request.path_or_file(), "r") as file:
        if "_NCProperties" in file.attrs:
            return True
        return bool(file.visititems(lambda _, item: "_Netcdf4Dimid" in item.attrs or None))


class _Walk:
    """The objects of a file, each under the first path that leads to it, and the other paths."""

    def __init__(self, root: "h5py.Group") -> None:
        self.unread, self.left_out = list[str](), list[str]()
        self._paths, self._hard, self._soft = {root: ""}, dict[str, str](), dict[str, Any]()
        self.members = dict(self._within(root, ""))

    def _within(self, group: "h5py.Group", prefix: str) -> Iterator[tuple[str, "h5py.HLObject"]]:
        library = require("h5py")
        for name in group:
            link, path = group.get(name, getlink=True), prefix + as_text(name)
            try:
                item = group.get(name)
            except RuntimeError:  # soft links that lead to each other
                item = None
            if isinstance(link, library.SoftLink):
                self._soft[path] = item if item is not None else link.path
            elif item is None:
                self.unread.append(f"{path} (a link to {link.filename}, which is missing)")
            elif item in self._paths:
                self._hard[path] = self._paths[item]
            else:
                self._paths[item] = path
                yield path, item
                if isinstance(item, library.Group):
                    yield from self._within(item, f"{path}/")

    def extras(self) -> Extras:
        """Return the links, and what has been left out."""
        soft = {k: self._paths[item] for k, item in self._soft.items() if item in self._paths}
        broken = [
            f"the link from {path} to {item if isinstance(item, str) else item.name}"
            for path, item in self._soft.items()
            if path not in soft
        ]
        return Extras(self._hard, soft).joined(Extras(left_out=[*self.left_out, *broken]))


def attributes(item: "h5py.HLObject", left_out: list[str] | None = None) -> dict[str, object]:
    """Return those that say something about the data. Note those that cannot be read."""
    found, is_scale = {}, getattr(item, "is_scale", False)
    hidden = {*INTERNAL, *_OF_NETCDF} - (set() if is_scale else {"CLASS", "NAME"})
    for key in [key for key in item.attrs if key not in hidden]:
        try:
            value = item.attrs[key]
            single = getattr(value, "shape", None) == (1,) and "_Netcdf4Coordinates" in item.attrs
            found[key] = _plain(value[0] if single else value, item.file)
        except (OSError, TypeError, ValueError, KeyError):
            if left_out is not None:
                left_out.append(f"the attribute {key} of {item.name}")
    return found


def _plain(value: Any, file: "h5py.File") -> object:
    """Return a reference as its path, and records by their fields. Refuse what has no such form."""
    library, dtype = require("h5py"), getattr(value, "dtype", None)
    if isinstance(value, library.Empty):
        return ""
    if isinstance(value, library.RegionReference):
        raise TypeError("a region has no path")
    if isinstance(value, library.Reference):
        return file[value].name if value else ""
    if isinstance(value, bytes):
        return as_text(value)
    if dtype is None or dtype.kind not in "OV":
        return value
    if value.ndim:
        return [_plain(item, file) for item in value]
    if not dtype.names:
        raise TypeError("raw bytes are not text")
    return {name: _plain(value[name], file) for name in dtype.names}


def _has_values(item: "h5py.HLObject | None") -> bool:
    """Say whether it is a data set, and not NetCDF's mark of a dimension with no coordinate."""
    if not isinstance(item, require("h5py").Dataset) or item.shape is None:
        return False
    return not (item.is_scale and bytes(item.attrs.get("NAME", b"")).startswith(NO_COORDINATE))


def _has_numpy_type(dataset: "h5py.Dataset") -> bool:
    try:
        return dataset.dtype is not None
    except (TypeError, ValueError):
        return False


class _Unnested:
    """A data set whose cells are arrays, with their axes as its last ones."""

    def __init__(self, dataset: "h5py.Dataset", place: Location | None) -> None:
        self._dataset, self.dtype = loaded(dataset, place), dataset.dtype.base
        self.shape = dataset.shape + dataset.dtype.shape

    def __getitem__(self, key: Any) -> Array:
        box, outer = [run for run in np.index_exp[key] if run is not ...], self._dataset.ndim
        cells = self._dataset[tuple(box[:outer])]
        inner = box[outer:] + [slice(None)] * (len(self.shape) - max(outer, len(box)))
        return cells[(..., *inner)]


def _scales(dataset: "h5py.Dataset") -> list["h5py.Dataset | None"]:
    return [dim[0] if len(dim) else None for dim in dataset.dims]


def variable_of(
    dataset: "h5py.Dataset", place: Location | None = None, left_out: list[str] | None = None
) -> Variable:
    """Return a data set, whose axes are named by their labels or scales."""
    dims, scales = [], {}
    for axis, scale in enumerate(_scales(dataset)):
        named = dataset if dataset.is_scale and dataset.ndim == 1 else scale
        name = named and named.name.rpartition("/")[2]
        dims.append(dataset.dims[axis].label or name or f"dim_{axis}")
        if scale and _has_values(scale):
            scales[dims[-1]] = scale.name.lstrip("/")
    of_netcdf = any(key in dataset.attrs or key in dataset.file.attrs for key in _OF_NETCDF)
    inner = dataset.dtype.shape
    return Variable(
        dataset.shape + inner,
        dataset.dtype.base,
        functools.partial(_Unnested if inner else loaded, dataset, place),
        (*dims, *(f"dim_{len(dims) + axis}" for axis in range(len(inner)))),
        as_flags(require("h5py").check_enum_dtype(dataset.dtype), dataset.dtype)
        | attributes(dataset, left_out),
        dataset.chunks and dataset.chunks + inner,
        netcdf_fill(dataset.dtype) if of_netcdf else None,
        functools.partial(_disk_bytes, dataset),
        scales,
    )


def _disk_bytes(dataset: "h5py.Dataset") -> int:
    if dataset.is_virtual:
        return sum(path.stat().st_size for path in _sources(dataset))
    return dataset.id.get_storage_size()


def _sources(dataset: "h5py.Dataset") -> list[Path]:
    """Return the other files of a virtual data set. HDF5 would read lost ones as a fill value."""
    own, found = Path(dataset.file.filename), dict[Path, set[str]]()
    for source in dataset.virtual_sources():
        if "%b" in source.file_name + source.dset_name:  # a pattern: as many as there are
            continue
        name = own if source.file_name == "." else Path(source.file_name.replace("%%", "%"))
        prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", str(own.parent))
        folders = [*map(Path, filter(None, prefixes.split(os.pathsep))), own.parent, Path()]
        tried = [name] if name.is_absolute() else []
        tried += [Path(folder, name.name if name.is_absolute() else name) for folder in folders]
        path = next((path for path in tried if path.is_file()), None)
        if path is None:
            raise ValueError(f"{dataset.name} of {own} takes data from {name}, which is missing")
        found.setdefault(path, set()).add(source.dset_name)
    for path, names in found.items():
        with (
            contextlib.nullcontext(dataset.file)
            if path == own
            else require("h5py").File(path, "r") as file
        ):
            if lost := [key for key in names if key not in file]:
                raise ValueError(
                    f"{dataset.name} of {own} takes {lost[0]} from {path}, where it is missing"
                )
    return [path for path in found if path != own]


def _check_filters(dataset: "h5py.Dataset") -> None:
    settings = dataset.id.get_create_plist()
    for number, _, _, name in map(settings.get_filter, range(settings.get_nfilters())):
        label = f"HDF5's filter {number} {name.decode(errors='replace').partition(';')[0]}".strip()
        if number >= _FIRST_PLUGIN and number != _LZF:
            plugins = require("hdf5plugin", label)
            if number in plugins.FILTERS.values():
                _register(number)
        if not require("h5py").h5z.filter_avail(number):
            raise ValueError(
                f"{dataset.name} of {dataset.file.filename} needs {label}, which is not installed: "
                "put its plugin in the folder that HDF5_PLUGIN_PATH names"
            )


@functools.cache
def _register(number: int) -> None:
    """Take hdf5plugin's filter in place of any that netCDF4 brought, which h5py cannot use."""
    with contextlib.suppress(RuntimeError):  # one that is in use cannot be replaced
        require("hdf5plugin").register(number, force=True)


def loaded(dataset: "h5py.Dataset", place: Location | None) -> "h5py.Dataset":
    """Return a data set, once it is known that all of it can be read."""
    _check_filters(dataset)
    if dataset.is_virtual:
        _sources(dataset)
    elif place is not None and not dataset.external:
        holder = Path(dataset.file.filename) if isinstance(place, Path) else place
        check_written(holder, dataset.shape)
    return dataset


def catalogue_of(root: "h5py.Group", place: Location | None = None) -> Catalogue:
    """Return the data sets of an open file or group."""
    h5py, walk, linked = require("h5py"), _Walk(root), dict[Path, None]()
    catalogue = Catalogue({}, {"": attributes(root, walk.left_out)}, unread=walk.unread)
    for key, item in walk.members.items():
        if isinstance(item, h5py.Group):
            catalogue.groups[key] = attributes(item, walk.left_out)
        elif isinstance(item, h5py.Datatype):
            walk.left_out.append(f"the name of the type {key}")
        elif item.shape is None:
            walk.left_out.append(f"{key}, a data set with no shape")
        elif not _has_numpy_type(item):
            walk.unread.append(f"{key} (of a type that NumPy lacks)")
        elif _has_values(item):
            catalogue.variables[key] = variable_of(item, place, walk.left_out)
            if item.is_scale and item.maxshape == (None,):  # as NetCDF marks an unlimited one
                catalogue.unlimited.add(catalogue.variables[key].axes[0])
            linked |= dict.fromkeys(_holders(item) if isinstance(place, Path) else ())
    if root.file.userblock_size:
        walk.left_out.append("the user's block before the file's start")
    catalogue.linked, catalogue.extras = list(linked), walk.extras()
    return catalogue


def _holders(dataset: "h5py.Dataset") -> list[Path]:
    """Return the files that a data set's values are in, which links may make others."""
    paths = [Path(dataset.file.filename), *(Path(name) for name, _, _ in dataset.external or ())]
    with contextlib.suppress(ValueError):  # a lost file is refused when the data set is read
        paths += _sources(dataset) if dataset.is_virtual else []
    return [path.absolute() for path in paths]


def catalogue_around(dataset: "h5py.Dataset") -> tuple[Catalogue, str]:
    """Return an open data set's path, and a catalogue of it and its neighbours that label it."""
    key = (dataset.name or "data").lstrip("/")
    catalogue = Catalogue({key: variable_of(dataset)}, {"": attributes(dataset.file)})
    waiting = [dataset]
    while waiting:
        item = waiting.pop()
        beside = item.parent if item.name else item.file
        cited = [beside.get(name) or item.file.get(name) for name in cited_names(attributes(item))]
        for label in [*_scales(item), *cited]:
            if label and _has_values(label) and label.name[1:] not in catalogue.variables:
                catalogue.variables[label.name[1:]] = variable_of(label)
                waiting.append(label)
    return catalogue, key


def open_hdf5(request: Request) -> Catalogue:
    """Open a file."""
    with hdf5_lock():
        file = opened(request)
        catalogue = catalogue_of(file, request.path)
    key = str(request.variable or "").strip("/")
    if key and key not in catalogue.variables and _has_values(file.get(key)):
        catalogue.variables[key] = variable_of(file[key], request.path)  # a link to another path
    return catalogue
