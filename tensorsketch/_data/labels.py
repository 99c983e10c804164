"""Dimension names, coordinates and attributes, in a form that an archive can hold."""

import contextlib
import dataclasses
import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self, TypeAlias

import numpy as np

from tensorsketch._base.arrays import DType
from tensorsketch._base.optional import require
from tensorsketch._base.stored import HOST, Arrays, Fields
from tensorsketch_backends import Array

from .encoding import FILLS, PACKING, VALID_RANGE, Encoding
from .geometry import attributes_of_part
from .times import as_text, is_time

if TYPE_CHECKING:
    import xarray

Attributes: TypeAlias = dict[str, Any]  # of JSON's types

# The attributes by which a variable names those that label it.
CITING = ("coordinates", "bounds", "climatology", "grid_mapping", "formula_terms", "cell_measures")
# The attributes in which `pack` records a bound.
BOUNDS = {kind: f"tensorsketch_{kind}" for kind in ("max_error", "rmse", "relative_error")}
# The attribute of a packed store's root. xarray hides those whose names start so.
RECORD = "_nc_tensorsketch"
# How readers mark an image whose values are a palette's, and a volume of numbered regions.
PALETTE, LABEL_IMAGE = {"photometric": "palette"}, {"intent": "label"}
_ABOUT_STORAGE = {*BOUNDS.values(), *FILLS, *PACKING, "_Unsigned", "_Encoding", "coordinates"}


@dataclasses.dataclass(frozen=True)
class Coordinate:
    """Numbers or text along some dimensions. Times are numbers, as the CF conventions have them."""

    dims: tuple[str, ...]
    values: Array
    attrs: Attributes
    is_time: bool = False


def plain_attributes(attributes: Mapping[Any, object]) -> Attributes:
    """Return attributes as JSON's types. What has none becomes its text."""

    def plain(value: object) -> object:
        if isinstance(value, np.ndarray | np.generic):
            value = value.tolist() if value.dtype.kind in "biufcSUOT" else str(value)
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        if isinstance(value, Mapping):
            return plain_attributes(value)
        if isinstance(value, bytes):
            return as_text(value)
        return value if isinstance(value, str | int | float | None) else str(value)

    return {str(key): plain(value) for key, value in attributes.items()}


def decoded_attributes(attributes: Mapping[Any, object]) -> Attributes:
    """Return, in the same form, those that are still true once the values are decoded."""
    gone = _ABOUT_STORAGE | set(VALID_RANGE if attributes.keys() & PACKING else ())
    kept = plain_attributes({key: value for key, value in attributes.items() if key not in gone})
    return {key: value for key, value in kept.items() if (key, value) != ("dtype", "bool")}


def cited_names(attributes: Mapping[str, object], keys: Sequence[str] = CITING) -> list[str]:
    """Return the names of the variables that some attributes cite.

    >>> cited_names({"grid_mapping": "crs: x y", "formula_terms": "a: ap b: b"})
    ['crs', 'x', 'y', 'ap', 'b']
    """
    names = []
    for key, text in plain_attributes({k: attributes[k] for k in keys if k in attributes}).items():
        line = " ".join(map(str, text)) if isinstance(text, list) else str(text)
        for word in line.replace(" :", ":").replace(":", ": ").split():
            # A word before a colon names a term, except in a grid mapping.
            if key == "grid_mapping" or not word.endswith(":"):
                names.append(word.rstrip(":"))
    return names


def citing_renamed(attributes: Mapping[str, object], names: Mapping[str, str]) -> dict[str, object]:
    """Return attributes that cite variables by their new names."""
    found = dict(attributes)
    for key in CITING:
        if isinstance(text := found.get(key), str):
            found[key] = re.sub(r"[^\s:]+", lambda word: names.get(word[0], word[0]), text)
    return found


def as_flags(members: Mapping[str, int] | None, dtype: DType) -> dict[str, object]:
    """Return an enumeration's members, if there are any, as the CF conventions' attributes."""
    if not members:
        return {}
    meanings = " ".join("_".join(name.split()) for name in members)
    return {"flag_values": np.array(list(members.values()), dtype.str), "flag_meanings": meanings}


def distinct(names: Iterable[object]) -> tuple[str, ...]:
    """Return names as text, with repeats made to differ.

    >>> distinct(["t", "n", "n"])
    ('t', 'n', 'n_')
    """
    found: list[str] = []
    for name in map(str, names):
        while name in found:
            name += "_"
        found.append(name)
    return tuple(found)


def dim_named(name: str, dims: Sequence[str]) -> str:
    """Return the axis that a name stands for. `dim_2` is the third, unless an axis is called so.

    >>> dim_named("dim_1", ["y", "x"]), dim_named("dim_2", ["y", "x"])
    ('x', 'dim_2')
    """
    by_place = {f"dim_{axis}": dim for axis, dim in enumerate(dims) if not dim.startswith("dim_")}
    return name if name in dims else by_place.get(name, name)


def in_memory(given: "xarray.Variable") -> "xarray.Variable":
    """Return a copy of a variable that holds NumPy's array. Dates with a zone become UTC."""
    variable = given.to_base_variable().compute()
    if getattr(variable.dtype, "tz", None):
        return variable.copy(data=given.to_index().tz_convert(None).to_numpy())
    return variable


def holds_times(variable: "xarray.Variable") -> bool:
    """Say whether a variable in memory holds dates or durations."""
    first = np.ravel(variable.values)[:1]
    return variable.dtype.kind in "Mm" or any("cftime" in type(v).__module__ for v in first)


def times_as_numbers(variable: "xarray.Variable", **encoding: object) -> "xarray.Variable":
    """Return dates or durations as the CF conventions have them: by default in their own units."""
    own = {key: value for key, value in variable.encoding.items() if key in ("units", "calendar")}
    variable = variable.copy(deep=False)
    variable.encoding = own | encoding
    with warnings.catch_warnings(action="ignore"):  # about finer units, which is fine
        return require("xarray").conventions.encode_cf_variable(variable)


def _coordinate(given: "xarray.DataArray") -> Coordinate:
    variable = in_memory(given.variable)
    if holds_times(variable):
        variable = times_as_numbers(variable)
    else:
        variable = variable.copy(data=numbers_or_text(variable.values))
    encoding = Encoding.of(variable.attrs, variable.dtype) if variable.dtype.kind in "iuf" else None
    values = variable.values if encoding is None else encoding.decode(variable.values)
    attrs = decoded_attributes(variable.attrs)
    dated = is_time(attrs) and (given.dtype.kind in "MmO" or "dtype" in attrs)
    return Coordinate(tuple(map(str, variable.dims)), values, attrs, dated)


def joined_characters(characters: Array) -> Array:
    """Return NetCDF's classic text, which is a last axis of single characters, as strings."""
    return np.ascontiguousarray(characters).view(f"S{characters.shape[-1]}")[..., 0]


def numbers_or_text(values: Array) -> Array:
    """Return a coordinate's values in a type that an archive holds."""
    values = np.asarray(values)
    if values.dtype.kind in "biufc":
        return values
    text = [v.decode(errors="replace") if isinstance(v, bytes) else str(v) for v in values.flat]
    return np.array(text, str).reshape(values.shape)


@dataclasses.dataclass(frozen=True)
class Labels:
    """What a file or an xarray object says about a tensor.

    `coords` also holds what those cite, such as bounds, which may have dimensions of their own.
    """

    dims: tuple[str, ...]
    coords: dict[str, Coordinate] = dataclasses.field(default_factory=dict)
    attrs: Attributes = dataclasses.field(default_factory=dict)
    name: str | None = None
    global_attrs: Attributes = dataclasses.field(default_factory=dict)

    @classmethod
    def default(cls, order: int) -> Self:
        """Return the names that xarray gives to unnamed axes."""
        return cls(tuple(f"dim_{axis}" for axis in range(order)))

    @classmethod
    def of(cls, array: "xarray.DataArray") -> Self:
        """Return those of an xarray object."""
        coords = {str(key): _coordinate(c) for key, c in getattr(array, "coords", {}).items()}
        attrs, name = decoded_attributes(array.attrs), getattr(array, "name", None)
        if (mapping := cited_names(array.encoding, ["grid_mapping"])) and mapping[0] in coords:
            attrs["grid_mapping"] = array.encoding["grid_mapping"]
        return cls(distinct(array.dims), coords, attrs, None if name is None else str(name))

    def picked(self, picks: Sequence[int | range | Array], shape: Sequence[int]) -> Self:
        """Return the labels of a part, given a position or several for each axis."""
        on = dict(zip(self.dims, picks, strict=True))
        lengths = dict(zip(self.dims, shape, strict=True))

        def kept(dims: Sequence[str]) -> tuple[str, ...]:
            return tuple(dim for dim in dims if not isinstance(on.get(dim), int))

        coords = {}
        for key, coordinate in self.coords.items():
            values = coordinate.values
            for axis, dim in reversed(list(enumerate(coordinate.dims))):
                values = np.asarray(np.take(values, on[dim], axis)) if dim in on else values
            attrs = coordinate.attrs
            attrs = attrs if coordinate.dims else attributes_of_part(attrs, on, lengths)
            coords[key] = Coordinate(kept(coordinate.dims), values, attrs, coordinate.is_time)
        attrs = attributes_of_part(self.attrs, on, lengths)
        return dataclasses.replace(self, dims=kept(self.dims), coords=coords, attrs=attrs)

    def without(self, axes: Iterable[int]) -> Self:
        """Return the labels that are left when some axes are summed over."""
        gone = {self.dims[axis] for axis in axes}
        coords = {key: c for key, c in self.coords.items() if gone.isdisjoint(c.dims)}
        dims = tuple(dim for dim in self.dims if dim not in gone)
        return dataclasses.replace(self, dims=dims, coords=coords)

    def with_new_values(self, same_units: bool) -> Self:
        """Return the labels of values that were computed from these."""
        stale = {*VALID_RANGE, "actual_range", *(() if same_units else ("units", "standard_name"))}
        attrs = {key: value for key, value in self.attrs.items() if key not in stale}
        return dataclasses.replace(self, attrs=attrs)

    def same_coordinate(self, other: "Labels", key: str) -> bool:
        """Say whether a coordinate has the same values in both. Times may have other units."""
        ours, theirs = self.coords[key], other.coords[key]
        if ours.dims != theirs.dims:
            return False
        first, second = ours.values, theirs.values
        if ours.is_time and ours.attrs != theirs.attrs:
            first, second = (
                Labels(c.dims, {key: c}).for_xarray()[key].values for c in (ours, theirs)
            )
        numbers = first.dtype.kind == second.dtype.kind == "f"
        if numbers and first.dtype != second.dtype:
            first, second = first.astype("f4"), second.astype("f4")
        try:
            return np.array_equal(first, second, equal_nan=numbers)
        except TypeError:  # as dates of two calendars give
            return False

    def data_array(self, values: Array) -> "xarray.DataArray":
        """Return values on the host with these labels."""
        return require("xarray").DataArray(
            values, self.for_xarray(), self.dims, self.name, dict(self.attrs)
        )

    def of_cells(self) -> dict[str, Coordinate]:
        """Return the coordinates that have no dimension of their own."""
        return {key: c for key, c in self.coords.items() if set(c.dims) <= set(self.dims)}

    def for_xarray(self) -> dict[str, "xarray.Variable"]:
        """Return those as xarray's variables, with times as dates if their calendar allows."""
        xr, variables = require("xarray"), {}
        for key, c in self.of_cells().items():
            attrs = {k: value for k, value in c.attrs.items() if k not in ("bounds", "climatology")}
            variables[key] = xr.Variable(c.dims, c.values, attrs)
            if c.is_time:
                with contextlib.suppress(ValueError, OverflowError):
                    dates = xr.conventions.decode_cf_variable(
                        key, variables[key], decode_timedelta=True
                    )
                    variables[key] = dates.load()
        return variables

    def pack(self) -> tuple[Fields, Arrays]:
        """Return fields, and arrays for the numeric coordinates."""
        coords, arrays = [], {}
        for number, (key, c) in enumerate(self.coords.items()):
            text = c.values.tolist() if c.values.dtype.kind == "U" else None
            coords.append(
                {"name": key, "dims": c.dims, "attrs": c.attrs, "time": c.is_time, "text": text}
            )
            if text is None:
                arrays[f"{HOST}coord_{number}"] = c.values
        fields = {"dims": self.dims, "coords": coords, "attrs": self.attrs, "name": self.name}
        return fields | {"global_attrs": self.global_attrs}, arrays

    @classmethod
    def unpack(cls, fields: Fields, arrays: Arrays, shape: Sequence[int]) -> Self:
        """Check and rebuild the labels of a tensor of this shape."""
        dims, coords = tuple(map(str, fields["dims"])), {}
        lengths = dict(zip(dims, shape, strict=True))
        for number, given in enumerate(fields["coords"]):
            text, own = given["text"], tuple(given["dims"])
            values = arrays[f"{HOST}coord_{number}"] if text is None else np.array(text, str)
            sides = zip(own, values.shape, strict=True)
            if any(lengths.setdefault(dim, length) != length for dim, length in sides):
                raise ValueError(f"coordinate {given['name']!r} does not fit the shape")
            coords[given["name"]] = Coordinate(own, values, dict(given["attrs"]), given["time"])
        above = dict(fields.get("global_attrs", {}))  # version 1 has none
        return cls(dims, coords, dict(fields["attrs"]), fields["name"], above)
