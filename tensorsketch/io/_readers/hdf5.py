"""HDF5 files."""

import contextlib
import functools
import os
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from tensorsketch._base.hdf5_lock import hdf5_lock
from tensorsketch._base.locations import Location
from tensorsketch._base.optional import require
from tensorsketch._data.catalogue import Catalogue, Variable
from tensorsketch._data.encoding import netcdf_fill
from tensorsketch._data.labels import as_flags, cited_names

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


def members(
    root: "h5py.Group", unread: list[str]
) -> Iterator[tuple[str, "h5py.Dataset | h5py.Group"]]:
    """Yield each object once by its path, those of other files too. Note the broken links."""
    library, seen = require("h5py"), {root}

    def within(group: "h5py.Group", prefix: str) -> Iterator[tuple[str, "h5py.HLObject"]]:
        for name in group:
            link = group.get(name, getlink=True)
            if isinstance(link, library.SoftLink):
                continue
            item = group.get(name)
            if item is None:
                unread.append(f"{prefix}{name} (a link to {link.filename}, which is missing)")
            elif item not in seen:
                seen.add(item)
                yield prefix + name, item
                if isinstance(item, library.Group):
                    yield from within(item, f"{prefix}{name}/")

    return within(root, "")


def attributes(item: "h5py.HLObject") -> dict[str, object]:
    """Return those that say something about the data, and that h5py can read."""
    found, is_scale = {}, getattr(item, "is_scale", False)
    hidden = {*INTERNAL, *_OF_NETCDF} - (set() if is_scale else {"CLASS", "NAME"})
    for key in [key for key in item.attrs if key not in hidden]:
        with contextlib.suppress(OSError, TypeError):
            value = item.attrs[key]
            single = getattr(value, "shape", None) == (1,) and "_Netcdf4Coordinates" in item.attrs
            found[key] = value[0] if single else value
    return {k: v.decode(errors="replace") if isinstance(v, bytes) else v for k, v in found.items()}


def _has_values(item: "h5py.HLObject | None") -> bool:
    """Say whether it is a data set, and not NetCDF's mark of a dimension with no coordinate."""
    if not isinstance(item, require("h5py").Dataset) or item.shape is None:
        return False
    return not (item.is_scale and bytes(item.attrs.get("NAME", b"")).startswith(NO_COORDINATE))


def _scales(dataset: "h5py.Dataset") -> list["h5py.Dataset | None"]:
    return [dim[0] if len(dim) else None for dim in dataset.dims]


def variable_of(dataset: "h5py.Dataset", place: Location | None = None) -> Variable:
    """Return a data set, whose axes are named by their labels or scales."""
    dims, scales = [], {}
    for axis, scale in enumerate(_scales(dataset)):
        named = dataset if dataset.is_scale and dataset.ndim == 1 else scale
        name = named and named.name.rpartition("/")[2]
        dims.append(dataset.dims[axis].label or name or f"dim_{axis}")
        if scale and _has_values(scale):
            scales[dims[-1]] = scale.name.lstrip("/")
    of_netcdf = any(key in dataset.attrs or key in dataset.file.attrs for key in _OF_NETCDF)
    return Variable(
        dataset.shape,
        dataset.dtype,
        functools.partial(loaded, dataset, place),
        tuple(dims),
        as_flags(require("h5py").check_enum_dtype(dataset.dtype), dataset.dtype)
        | attributes(dataset),
        dataset.chunks,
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
    h5py, unread, linked = require("h5py"), list[str](), dict[Path, None]()
    catalogue = Catalogue({}, {"": attributes(root)}, unread=unread)
    for key, item in members(root, unread):
        if isinstance(item, h5py.Group):
            catalogue.groups[key] = attributes(item)
        elif _has_values(item):
            catalogue.variables[key] = variable_of(item, place)
            if item.is_scale and item.maxshape == (None,):  # as NetCDF marks an unlimited one
                catalogue.unlimited.add(catalogue.variables[key].axes[0])
            linked |= dict.fromkeys(_holders(item) if isinstance(place, Path) else ())
    catalogue.linked = list(linked)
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
