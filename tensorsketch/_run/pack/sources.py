"""Any source as a catalogue that a store can hold."""

import collections
import dataclasses
import functools
import gc
import types
from collections.abc import Sequence
from typing import Any

import numpy as np

from tensorsketch._base.arrays import DType, is_from, working_dtype
from tensorsketch._base.errors import reading
from tensorsketch._data.catalogue import Catalogue, Variable
from tensorsketch._data.encoding import FILLS, VALID_RANGE, Encoding, holds_numbers
from tensorsketch._data.extras import Extras
from tensorsketch._data.field import WHOLE, Field, SlicedField
from tensorsketch._data.objects import field_of
from tensorsketch._execute.checkpoint import checksum_of, digest
from tensorsketch.codec._stream import TYPES
from tensorsketch.io._opening import open_catalogue
from tensorsketch.io._readers.given import Source
from tensorsketch.io._readers.request import ReadOptions
from tensorsketch.io._series.survey import checked_text
from tensorsketch.io._stores.place import is_open_store
from tensorsketch.io._writers.names import legalised
from tensorsketch_backends import Array

from .bounds import key_named
from .exact import SMALL

_MOST_OBJECTS = 200_000  # that are looked at for a store behind a source


def opened(source: Source, options: ReadOptions, names: Sequence[str], axis: int) -> Catalogue:
    """Open the variables that are named, or else all. `axis` is that of an iterable's blocks."""
    source = _as_dataset(source)
    one = names[0] if len(names) == 1 else None  # some formats can reach more by name
    options = dataclasses.replace(options, variable=one, every=True, wanted=names)
    catalogue = open_catalogue(source, options) or _of_object(source, axis)
    try:
        with reading(catalogue.name):
            if names:
                catalogue.keep([_chosen(catalogue, name) for name in names])
            else:
                catalogue.extras = Extras(left_out=catalogue.unread).joined(catalogue.extras)
            if not catalogue.variables:
                others = "; ".join(catalogue.unread[:5])
                raise ValueError(
                    f"{catalogue.name or 'the source'} has no variables"
                    + f" that can be read, but only {others}" * bool(others)
                )
            return legalised(catalogue)
    except BaseException:
        catalogue.resources.close()
        raise


def _as_dataset(source: Array) -> Source:
    """Return a DataArray with its coordinates as variables, and anything else as it is."""
    if is_from(source, "xarray") and hasattr(source, "to_dataset") and hasattr(source, "dtype"):
        return source.to_dataset(name="data" if source.name is None else source.name)
    return source


def _chosen(catalogue: Catalogue, name: str) -> str:
    if name not in catalogue.variables and (lone := catalogue.lone) is not None:
        return lone
    return key_named(catalogue, name)


def _of_object(source: Source, axis: int) -> Catalogue:
    if isinstance(source, list | tuple) and source and np.ndim(source[0]) == 0:
        source = np.asarray(source)
    if getattr(source, "shape", None) == ():
        return Catalogue.of_one(Variable.holding(np.asarray(source)))
    field = field_of(source, axis)
    stored, attrs = field.stored_dtype or field.dtype, dict(getattr(source, "attrs", {}))
    field.decode_by(Encoding())
    first = field.first_slice(field.axis) if None in field.shape else source
    field.dtype = working_dtype(stored) if np.ma.isMA(first) else stored  # gaps become NaN
    return Catalogue.of_one(Variable.holding(field, attrs=attrs))


def stores_behind(source: object) -> list[Any]:
    """Return the open Zarr stores that an object reads from, however deep they are held."""
    if is_from(source, "xarray"):  # what is in memory reads nothing, though it was opened so
        datasets = getattr(source, "subtree", [_as_dataset(source)])
        source = [
            v._data for dataset in datasets for v in getattr(dataset, "variables", {}).values()
        ]
    found, seen, waiting = [], {id(source)}, collections.deque([source])
    while waiting and len(seen) < _MOST_OBJECTS:
        item = waiting.popleft()
        if is_open_store(item):
            found.append(item)
        elif not isinstance(item, type | types.ModuleType):
            held = gc.get_referents(item)
            if isinstance(item, types.FunctionType):  # its globals would lead everywhere
                held = list(item.__closure__ or ())
            waiting += [other for other in held if id(other) not in seen]
            seen.update(map(id, held))
    return found


def fingerprint(source: Catalogue) -> str | None:
    """Return what tells a source's values from others, unless they can be read only once.

    All of an array in memory counts, and of another large one its first, middle and last slices.
    """
    marks: list[object] = []
    for key, variable in source.variables.items():
        if not (holds_numbers(variable.dtype) and variable.shape and variable.size):
            marks.append(whole_values(variable, key).tolist())
            continue
        field = variable.stored()
        if not field.repeatable:
            return None
        if field.lazy is not None:
            marks.append(field.lazy.name)  # Dask's own fingerprint
            continue
        blocks = field.stored_blocks(field.axis, WHOLE, 0)
        if isinstance(field, SlicedField) and is_sampled(variable):
            last = field.shape[field.axis] - 1
            blocks = (field.read(field.axis, slice(n, n + 1)) for n in (0, last // 2, last))
        marks.append(functools.reduce(lambda so_far, block: checksum_of(block, so_far), blocks, 0))
    return digest(marks)


def is_sampled(variable: Variable) -> bool:
    """Say whether a variable's values can change while its `fingerprint` stays the same."""
    if not (holds_numbers(variable.dtype) and variable.shape and variable.size):
        return False
    field = variable.stored()
    is_large = isinstance(field, SlicedField) and field.in_memory is None and variable.size > SMALL
    return is_large or field.lazy is not None


def dense_field(variable: Variable, key: str) -> Field:
    """Return a variable's stored values."""
    field = variable.stored()
    if field.scattered:
        raise ValueError(f"{key} is sparse, of shape {field.shape}: pack takes dense data alone")
    return field


def as_stored(variable: Variable, key: str, found: DType) -> Variable:
    """Return a variable as a store holds it: as its codes, which a reader gives as `found`."""
    encoding, attrs = variable.encoding, dict(variable.attrs)
    dtype = (encoding.codes or found).newbyteorder("=")
    dtype = np.dtype(dtype.str) if dtype.kind in "iu" else dtype  # Zarr does not know C's long long
    if holds_numbers(dtype) and dtype not in TYPES:
        raise TypeError(f"{key} is of {dtype}, which Zarr has no type for: convert it first")
    _check_columns(dtype, key)
    if encoding.codes is not None and dtype.kind != "c":  # they have the other sign
        del attrs["_Unsigned"]
        found = variable.dtype.newbyteorder("=")
        for name in attrs.keys() & {*FILLS, *VALID_RANGE}:
            value = np.asarray(attrs[name])
            attrs[name] = value.astype(dtype)[()] if value.dtype == found else attrs[name]
    unwritten = variable.unwritten if encoding.codes is None else None
    return dataclasses.replace(variable, dtype=dtype, attrs=attrs, unwritten=unwritten)


def _check_columns(dtype: DType, key: str) -> None:
    for name in dtype.names or ():
        if dtype[name].shape or dtype[name].kind == "O":
            what = "arrays" if dtype[name].shape else "text or lists of any length"
            raise TypeError(
                f"{key} is a table whose column {name} holds {what}, which Zarr has no type for: "
                "name the other variables"
            )
        _check_columns(dtype[name], key)


def whole_values(variable: Variable, key: str) -> Array:
    """Return all the codes or text of a small variable."""
    values = variable.encoding.codes_of(variable.values())
    return checked_text(values, key)
