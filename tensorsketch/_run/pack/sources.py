"""Any source as a catalogue that a store can hold, and a variable's values as its codes."""

import dataclasses
import functools
import math
from collections.abc import Sequence

import numpy as np

from tensorsketch._base.arrays import DType, is_from, on_host, working_dtype
from tensorsketch._base.errors import reading
from tensorsketch._data.catalogue import Catalogue, Variable
from tensorsketch._data.encoding import FILLS, VALID_RANGE, Encoding, holds_numbers
from tensorsketch._data.field import Field
from tensorsketch._data.labels import numbers_or_text
from tensorsketch._data.objects import field_of
from tensorsketch.codec._stream import TYPES
from tensorsketch.io._opening import Source, open_catalogue, places_of
from tensorsketch.io._readers.request import ReadOptions
from tensorsketch.io._writers.names import legalised
from tensorsketch_backends import Array, backend_of

from .bounds import key_named


def opened(source: Source, options: ReadOptions, names: Sequence[str], axis: int) -> Catalogue:
    """Open the variables that are named, or else all. `axis` is that of an iterable's blocks."""
    source = _as_dataset(source)
    one = names[0] if len(names) == 1 else None  # some formats can reach more by name
    options = dataclasses.replace(options, variable=one, every=True)
    catalogue = open_catalogue(source, options) or _of_object(source, axis)
    try:
        with reading(catalogue.name):
            if names:
                catalogue.keep([_chosen(catalogue, name) for name in names])
            elif places_of(source) is not None:
                catalogue.warn_of_unread()
            if not catalogue.variables:
                raise ValueError(f"{catalogue.name or 'the source'} has no variables")
            return legalised(catalogue, for_json=True)
    except BaseException:
        catalogue.resources.close()
        raise


def _as_dataset(source: Array) -> Source:
    """Return a DataArray with its coordinates as variables, and anything else as it is."""
    if is_from(source, "xarray") and hasattr(source, "to_dataset") and hasattr(source, "dtype"):
        return source.to_dataset(name="data" if source.name is None else source.name)
    return source


def _chosen(catalogue: Catalogue, name: str) -> str:
    lone = len(catalogue.variables) == 1 and not catalogue.named
    return next(iter(catalogue.variables)) if lone else key_named(catalogue, name)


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
    if holds_numbers(dtype) and dtype not in TYPES:
        raise TypeError(f"{key} is of {dtype}, which Zarr has no type for: convert it first")
    if encoding.codes is not None and dtype.kind != "c":  # they have the other sign
        del attrs["_Unsigned"]
        found = variable.dtype.newbyteorder("=")
        for name in attrs.keys() & {*FILLS, *VALID_RANGE}:
            value = np.asarray(attrs[name])
            attrs[name] = value.astype(dtype)[()] if value.dtype == found else attrs[name]
    unwritten = variable.unwritten if encoding.codes is None else None
    return dataclasses.replace(variable, dtype=dtype, attrs=attrs, unwritten=unwritten)


def whole_values(variable: Variable, key: str) -> Array:
    """Return all the codes or text of a small variable."""
    values = variable.encoding.codes_of(variable.values())
    if values.dtype.kind == "O" and not all(isinstance(v, str | bytes) for v in values.flat):
        raise TypeError(f"{key} is ragged or holds objects: leave it out, by naming the variables")
    return numbers_or_text(values) if values.dtype.kind in "OT" else values


@dataclasses.dataclass(frozen=True)
class Conversion:
    """From a source's stored values to a store's codes. They differ only in appending."""

    source: Encoding
    store: Encoding
    dtype: DType

    @functools.cached_property
    def _alike(self) -> bool:
        return dataclasses.replace(self.source, codes=None) == self.store

    def __call__(self, block: Array) -> tuple[Array, Array | None]:
        """Return the codes, and the values that they stand for if those are not quite the same."""
        if np.ma.is_masked(block):
            block = np.ma.filled(block.astype(working_dtype(block.dtype)), math.nan)
        block = np.ma.getdata(block) if np.ma.isMA(block) else block
        codes = self.source.codes_of(block)
        backend = backend_of(codes)
        if self._alike and backend and backend.dtype_of(codes).newbyteorder("=") == self.dtype:
            return backend.cast(codes, self.dtype), None
        values = on_host(self.source.decode(block))
        if values.dtype.kind == "c" and self.dtype.kind != "c":
            raise ValueError(f"{self.dtype} cannot hold complex numbers")
        return self.store.encode(values, self.dtype), values
