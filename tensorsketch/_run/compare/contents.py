"""Open one file or object by itself.

NetCDF, GRIB, Zarr and xarray's objects are read here, straight from their own libraries. The other
formats come from the reader of one file, which gives their values as they are stored.
"""

import base64
import contextlib
import dataclasses
import functools
import itertools
import struct
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from tensorsketch._base.arrays import CPU, DType, cut_axis, is_from, on_host
from tensorsketch._base.hdf5_lock import hdf5_lock
from tensorsketch._base.locations import Location
from tensorsketch._base.optional import require
from tensorsketch._data.catalogue import Catalogue
from tensorsketch._data.field import WHOLE, Field, SlicedField, concatenated
from tensorsketch._data.objects import (
    declared_attributes,
    even_chunks,
    field_of,
    type_of,
    unwritten_in,
)
from tensorsketch._data.sharing import in_each_group
from tensorsketch._model.model import Model, origin_of
from tensorsketch.io._readers.formats import format_of, open_file
from tensorsketch.io._readers.given import catalogue_of_object
from tensorsketch.io._readers.request import ReadOptions, Request
from tensorsketch.io._stores.ledger import KEY
from tensorsketch.io._stores.packed import Packed
from tensorsketch.io._stores.place import Place, is_open_store, opened_place
from tensorsketch_backends import Array

Box: TypeAlias = tuple[slice, ...]

_MOST_FAULTS = 20  # that are told


@dataclasses.dataclass(frozen=True)
class Stored:
    """An array as its file has it.

    Attributes
    ----------
    pieces : sequence of int or None
        The sides of what is best read at once.
    of_netcdf : bool
        Whether NetCDF's default fill marks the cells that were never written.
    """

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: DType
    attrs: Mapping[str, Any]
    read: Callable[[Box], Array]
    pieces: Sequence[int] | None = None
    of_netcdf: bool = False

    @classmethod
    def holding(cls, dims: Sequence[str], values: Array, attrs: Mapping[str, Any]) -> "Stored":
        """Return the array of values that are at hand."""
        values = np.asarray(values)
        return cls(tuple(dims), values.shape, values.dtype, attrs, lambda box: values[(*box, ...)])

    def whole(self) -> Array:
        """Return all its values."""
        return self.read(tuple(slice(0, length) for length in self.shape))


@dataclasses.dataclass
class Contents:
    """The arrays of a file by their paths, its own attributes, and what it holds besides."""

    arrays: dict[str, Stored]
    attrs: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    unread: Sequence[str] = ()
    other_files: Sequence[Location] = ()
    faults: Sequence[str] = ()  # of a packed store's files


def kind_of(path: Location, options: ReadOptions) -> str:
    """Return the name of a file's format, with NetCDF 4 as NetCDF."""
    with contextlib.ExitStack() as resources:
        kind = format_of(Request(path, resources, **vars(options)))
    if kind == "HDF5" and isinstance(path, Path):
        with hdf5_lock(), require("h5py", "HDF5").File(path, "r") as file:
            return "NetCDF" if "_NCProperties" in file.attrs else kind
    return kind


@contextlib.contextmanager
def opened_file(path: Location, kind: str, options: ReadOptions) -> Iterator[Contents]:
    """Open a file of some format, or a Zarr store."""
    if kind == "NetCDF" and isinstance(path, Path):
        with hdf5_lock(), warnings.catch_warnings(action="ignore"):
            file = require("netCDF4", "NetCDF").Dataset(str(path.absolute()))
        try:
            yield _with_strings(_of_netcdf(file, path))
        finally:
            with hdf5_lock():
                file.close()
        return
    if kind == "Zarr":
        with opened_place(path) as place:
            if (group := _zarr_group(place)) is not None:
                yield _with_strings(_of_zarr(group, _faults_in(place)))
                return
    catalogue = catalogue_of_object(path) if is_open_store(path) else None
    with catalogue or open_file(path, options) as catalogue:
        yield _with_strings(_of_catalogue(catalogue))


def of_object(source: Array, axis: int) -> Contents:
    """Return the contents of an array, a data set, a model, or an iterable of blocks."""
    if isinstance(source, Model):
        return _of_model(source)
    if is_from(source, "xarray") and hasattr(source, "coords"):
        return _with_strings(_of_xarray(source))
    if (catalogue := catalogue_of_object(source)) is not None:
        return _with_strings(_of_catalogue(catalogue))
    if isinstance(source, list | tuple) and source and np.ndim(source[0]) == 0:
        source = np.asarray(source)
    if getattr(source, "shape", None) == ():
        return Contents({"": Stored.holding((), on_host(source), {})})
    field = field_of(source, axis)
    return Contents({"": _of_field(field, None, dict(getattr(source, "attrs", {})))})


def _of_netcdf(file: Any, path: Path) -> Contents:
    def read(variable: Any, key: str, box: Box) -> Array:
        with hdf5_lock():
            try:
                return np.asarray(variable[box or ...])
            except RuntimeError:  # it may need a filter that only h5py has
                require("hdf5plugin", f"{key} of {path}").register(force=True)
                with require("h5py").File(path, "r") as other:
                    return other[key][box]

    arrays, groups = {}, [file]
    with hdf5_lock():
        file.set_auto_maskandscale(False)
        file.set_auto_chartostring(False)
        for group in groups:
            groups += group.groups.values()
            for name, variable in group.variables.items():
                key = f"{group.path}/{name}".lstrip("/")
                dtype = np.dtype(object if variable.dtype is str else variable.dtype)
                about = variable.dimensions, variable.shape, dtype, variable.__dict__
                arrays[key] = Stored(*about, functools.partial(read, variable, key), of_netcdf=True)
        return Contents(arrays, file.__dict__)


def _zarr_group(place: Place) -> Any:
    """Open a Zarr 3 group as a user would, by its consolidated metadata if it has that."""
    if place.get("zarr.json") is None:
        return None
    zarr = require("zarr")
    with warnings.catch_warnings(action="ignore"):  # about types that Zarr 3 has not settled
        node = zarr.open(zarr.storage.StorePath(place.store, place.path("")), mode="r")
    return node if isinstance(node, zarr.Group) else None


def _faults_in(place: Place) -> list[str]:
    """Return a packed store's lost or cut files of values. Edited metadata shows in the values."""
    faults = store.faults("sizes") if (store := Packed.of(place)) else []
    return [str(fault) for fault in faults if fault.path is not None][:_MOST_FAULTS]


def _of_zarr(group: Any, faults: Sequence[str]) -> Contents:
    with warnings.catch_warnings(action="ignore"):
        nodes = {key: n for key, n in group.members(max_depth=None) if hasattr(n, "dtype")}
    arrays = {}
    for key, array in sorted(nodes.items()):
        attrs, names = dict(array.attrs), array.metadata.dimension_names
        if array.dtype.kind == "f" and str(attrs.get("_FillValue")).endswith("="):  # xarray's way
            attrs["_FillValue"] = struct.unpack("<d", base64.b64decode(attrs["_FillValue"]))[0]
        elif array.dtype.kind == "c":
            attrs.pop("_FillValue", None)
        dims = tuple(names) if names and all(names) else _unnamed(array.ndim)
        read = functools.partial(lambda array, box: np.asarray(array[box]), array)
        pieces = even_chunks(array, "shards") or even_chunks(array)
        arrays[key] = Stored(dims, array.shape, array.dtype, attrs, read, pieces, of_netcdf=True)
    record = group.attrs.get(KEY)
    shared = record.get("shared", {}) if isinstance(record, dict) else {}
    return Contents(in_each_group(arrays, shared), dict(group.attrs), faults=faults)


def _unnamed(count: int) -> tuple[str, ...]:
    return tuple(f"dim_{axis}" for axis in range(count))


def _of_xarray(source: Any) -> Contents:
    if hasattr(source, "dtype"):
        source = source.to_dataset(name="data" if source.name is None else source.name)
    groups = {"": source}
    if hasattr(source, "subtree"):
        groups = {n.relative_to(source).strip("."): n.to_dataset(False) for n in source.subtree}
    arrays = {}
    for group, dataset in groups.items():
        for name in sorted(dataset.variables, key=lambda name: "/" in str(name)):
            key = f"{group}/{str(name).replace('/', '_')}".lstrip("/")
            key = next(k for n in itertools.count() if (k := key + "_" * n) not in arrays)
            arrays[key] = _of_variable(dataset.variables[name])
    return Contents(arrays, dict(source.attrs))


def _of_variable(variable: Any) -> Stored:
    """Return an xarray variable, with its dates and durations as numbers."""
    dims = tuple(str(dim).replace("/", "_") for dim in variable.dims)
    attrs, dtype = declared_attributes(variable), type_of(variable)
    if dtype.kind in "biufc":

        def read(box: Box) -> Array:
            return on_host(variable[box].compute().data)

        of_netcdf = unwritten_in(variable) is not None
        return Stored(dims, variable.shape, dtype, attrs, read, None, of_netcdf)
    zoned = getattr(variable.dtype, "tz", None)
    values = (
        variable.to_index().tz_convert(None).to_numpy() if zoned else np.asarray(variable.values)
    )
    if values.dtype.kind in "Mm":
        unit = np.datetime_data(values.dtype)[0] + " since 1970-01-01" * (values.dtype.kind == "M")
        about = {"units": unit, "calendar": "proleptic_gregorian", "_FillValue": -(2**63)}
        return Stored.holding(dims, values.view("i8"), about | {"dtype": "timedelta64"})
    if values.size and "cftime" in type(values.flat[0]).__module__:
        about = {"units": "microseconds since 1970-01-01", "calendar": values.flat[0].calendar}
        return Stored.holding(dims, require("cftime").date2num(values, **about), about)
    return Stored.holding(dims, values, attrs)


def _of_model(model: Model) -> Contents:
    labels, model = origin_of(model).labels, model.to(CPU)
    coords = labels.coords.items() if labels else ()
    arrays = {key: Stored.holding(c.dims, c.values, c.attrs) for key, c in coords}
    name = labels and labels.name
    whole = Stored(model.dims, model.shape, model.dtype, model.attrs, model.__getitem__)
    return Contents({name or "data": whole} | {k: v for k, v in arrays.items() if k != name})


def _of_catalogue(catalogue: Catalogue) -> Contents:
    arrays = {}
    for key, variable in catalogue.variables.items():
        if (
            variable.dtype.kind not in "biufc" and not variable.encoding.codes
        ) or not variable.shape:
            array = Stored.holding(variable.axes, variable.values(), variable.attrs)
        elif None in variable.shape:
            array = _of_field(variable.stored(), variable.dims, variable.attrs)
        else:
            reader = functools.cache(lambda variable=variable: _Boxes(variable.stored()))
            read = functools.partial(lambda reader, box: reader()(box), reader)
            shape = tuple(length or 0 for length in variable.shape)
            array = Stored(variable.axes, shape, variable.dtype, variable.attrs, read)
        arrays[key] = dataclasses.replace(array, of_netcdf=variable.unwritten is not None)
    return Contents(arrays, catalogue.groups.get("", {}), catalogue.unread, catalogue.files)


def _of_field(field: Field, dims: Sequence[str] | None, attrs: Mapping[str, Any]) -> Stored:
    """Return a field's stored values. The length of a stream takes a pass to find."""
    if not field.repeatable:
        raise ValueError("compare reads the data twice, which a pipe or an iterator does not allow")
    blocks = field.stored_blocks(field.axis, WHOLE, 0) if None in field.shape else ()
    streamed = sum(block.shape[field.axis] for block in blocks)
    shape = tuple(streamed if length is None else length for length in field.shape)
    dtype = field.stored_dtype or field.dtype
    return Stored(tuple(dims or _unnamed(len(shape))), shape, dtype, attrs, _Boxes(field))


class _Boxes:
    """Reads boxes of a field. A stream is quick to read only onwards."""

    def __init__(self, field: Field) -> None:
        if field.scattered:
            raise ValueError(
                f"the source is sparse, of shape {field.shape}: compare takes dense data"
            )
        self._field, self._start = field, 0
        self._blocks: Iterator[Array] | None = None
        self._held: list[Array] = []

    def __call__(self, box: Box) -> Array:
        field, axis = self._field, self._field.axis
        if not isinstance(field, SlicedField):
            block = self._onwards(box[axis])
        else:
            shares = [
                (run.stop - run.start) / (n or 1) for run, n in zip(box, field.shape, strict=True)
            ]
            axis = int(np.argmin(shares)) if field.any_axis and shares[axis] == 1 else axis
            block = _on_host(field.read(axis, box[axis]))
        return block[(*box[:axis], slice(None), *box[axis + 1 :])]

    def _onwards(self, run: slice) -> Array:
        axis = self._field.axis
        if self._blocks is None or run.start < self._start:
            self._blocks, self._held, self._start = self._field.stored_blocks(axis, WHOLE, 0), [], 0
        while True:  # each turn drops a block or takes one, and the stream ends
            lengths = [block.shape[axis] for block in self._held]
            if self._held and self._start + lengths[0] <= run.start:
                self._start += self._held.pop(0).shape[axis]
            elif self._start + sum(lengths) >= run.stop:
                own = slice(run.start - self._start, run.stop - self._start)
                return cut_axis(concatenated(self._held, axis), axis, own)
            elif (block := next(self._blocks, None)) is None:
                raise ValueError("the source was shorter when it was read again")
            else:
                self._held.append(_on_host(block).copy())


def _on_host(block: Array) -> Array:
    return block if np.ma.isMA(block) else on_host(block)


def _with_strings(contents: Contents) -> Contents:
    """Join single characters along a last axis, unless something else has that axis too."""
    arrays = contents.arrays
    used = {d for a in arrays.values() for d in (a.dims[:-1] if a.dtype == "S1" else a.dims)}
    for key, array in arrays.items():
        if array.dtype == "S1" and array.dims and array.dims[-1] not in used and all(array.shape):
            words = np.ascontiguousarray(array.whole()).view(f"S{array.shape[-1]}")[..., 0]
            arrays[key] = Stored.holding(array.dims[:-1], words, array.attrs)
    return contents
