"""Dimension names, coordinates and attributes, in a form that an archive can hold."""

import dataclasses
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self, TypeAlias

import numpy as np

from tensorsketch._base.optional import require
from tensorsketch._base.stored import HOST, Arrays, Fields
from tensorsketch_backends import Array

if TYPE_CHECKING:
    import xarray

Attributes: TypeAlias = dict[str, Any]  # of JSON's types

VALID_RANGE = ("valid_range", "valid_min", "valid_max")
_ABOUT_STORAGE = {"_FillValue", "missing_value"}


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
            value = value.tolist() if value.dtype.kind in "biufSU" else str(value)
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        if isinstance(value, Mapping):
            return plain_attributes(value)
        if isinstance(value, bytes):
            return value.decode(errors="replace")
        return value if isinstance(value, str | int | float | None) else str(value)

    return {
        str(key): plain(value) for key, value in attributes.items() if key not in _ABOUT_STORAGE
    }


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


def _coordinate(given: "xarray.DataArray") -> Coordinate:
    variable = given.variable.to_base_variable().compute()
    if getattr(variable.dtype, "tz", None):
        variable = variable.copy(data=given.to_index().tz_convert(None).to_numpy())
    is_time = variable.dtype.kind in "Mm" or any(
        "cftime" in type(v).__module__ for v in np.ravel(variable.values)[:1]
    )
    if is_time:
        kept = ("units", "calendar")
        variable.encoding = {key: value for key, value in variable.encoding.items() if key in kept}
        with warnings.catch_warnings(action="ignore"):  # about finer units, which is fine
            variable = require("xarray").conventions.encode_cf_variable(variable)
    is_time |= str(variable.attrs.get("dtype")).startswith("timedelta64")
    dims = tuple(map(str, variable.dims))
    return Coordinate(
        dims, numbers_or_text(variable.values), plain_attributes(variable.attrs), is_time
    )


def numbers_or_text(values: Array) -> Array:
    """Return a coordinate's values in a type that an archive holds."""
    values = np.asarray(values)
    if values.dtype.kind in "biufc":
        return values
    text = [v.decode(errors="replace") if isinstance(v, bytes) else str(v) for v in values.flat]
    return np.array(text, str).reshape(values.shape)


@dataclasses.dataclass(frozen=True)
class Labels:
    """What a file or an xarray object says about a tensor."""

    dims: tuple[str, ...]
    coords: dict[str, Coordinate] = dataclasses.field(default_factory=dict)
    attrs: Attributes = dataclasses.field(default_factory=dict)
    name: str | None = None

    @classmethod
    def default(cls, order: int) -> Self:
        """Return the names that xarray gives to unnamed axes."""
        return cls(tuple(f"dim_{axis}" for axis in range(order)))

    @classmethod
    def of(cls, array: "xarray.DataArray") -> Self:
        """Return those of an xarray object."""
        coords = {str(key): _coordinate(c) for key, c in getattr(array, "coords", {}).items()}
        attrs, name = plain_attributes(array.attrs), getattr(array, "name", None)
        if array.encoding.get("grid_mapping") in coords:
            attrs["grid_mapping"] = array.encoding["grid_mapping"]
        return cls(distinct(array.dims), coords, attrs, None if name is None else str(name))

    def picked(self, picks: Sequence[int | range]) -> Self:
        """Return the labels of a part, given a position or a range for each axis."""
        on = dict(zip(self.dims, picks, strict=True))

        def kept(dims: Sequence[str]) -> tuple[str, ...]:
            return tuple(dim for dim in dims if isinstance(on[dim], range))

        coords = {}
        for key, coordinate in self.coords.items():
            values = coordinate.values
            for axis, dim in reversed(list(enumerate(coordinate.dims))):
                values = np.asarray(np.take(values, on[dim], axis))
            coords[key] = dataclasses.replace(coordinate, dims=kept(coordinate.dims), values=values)
        return type(self)(kept(self.dims), coords, self.attrs, self.name)

    def renamed(self, change: Callable[[str], str]) -> Self:
        """Return the labels with every name changed, for a format that has rules about them."""
        old = list(dict.fromkeys([*self.dims, *self.coords]))
        new = dict(zip(old, distinct(map(change, old)), strict=True))

        def attributes(attrs: Attributes) -> Attributes:
            return dict(zip(distinct(map(change, attrs)), attrs.values(), strict=True))

        coords = {
            new[key]: dataclasses.replace(
                c, dims=tuple(new[d] for d in c.dims), attrs=attributes(c.attrs)
            )
            for key, c in self.coords.items()
        }
        dims, name = tuple(new[dim] for dim in self.dims), self.name and change(self.name)
        return type(self)(dims, coords, attributes(self.attrs), name)

    def dataset(self, decode: bool) -> "xarray.Dataset":
        """Return the coordinates as an xarray Dataset, with times as dates if `decode`."""
        xr = require("xarray")
        variables = {
            key: xr.Variable(c.dims, c.values, dict(c.attrs)) for key, c in self.coords.items()
        }
        for key in [key for key, c in self.coords.items() if c.is_time and decode]:
            variables[key] = xr.conventions.decode_cf_variable(
                key, variables[key], decode_timedelta=True
            )
        return xr.Dataset(coords=variables)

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
        return {"dims": self.dims, "coords": coords, "attrs": self.attrs, "name": self.name}, arrays

    @classmethod
    def unpack(cls, fields: Fields, arrays: Arrays, shape: Sequence[int]) -> Self:
        """Check and rebuild the labels of a tensor of this shape."""
        dims, coords = tuple(map(str, fields["dims"])), {}
        lengths = dict(zip(dims, shape, strict=True))
        for number, given in enumerate(fields["coords"]):
            text, own = given["text"], tuple(given["dims"])
            values = arrays[f"{HOST}coord_{number}"] if text is None else np.array(text, str)
            if values.shape != tuple(lengths[dim] for dim in own):
                raise ValueError(f"coordinate {given['name']!r} does not fit the shape")
            coords[given["name"]] = Coordinate(own, values, dict(given["attrs"]), given["time"])
        return cls(dims, coords, dict(fields["attrs"]), fields["name"])
