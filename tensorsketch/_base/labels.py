"""Dimension names, coordinates and attributes, in a form that an archive can hold."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from tensorsketch_backends import Array

from .optional import require
from .stored import HOST, Arrays, Fields

_ABOUT_STORAGE = {"_FillValue", "missing_value"}


class Coordinate(NamedTuple):
    """Numbers or text along some dimensions. Times are numbers, as the CF conventions have them."""

    dims: tuple[str, ...]
    values: Array
    attrs: dict[str, Any]
    is_time: bool = False


def plain_attributes(attributes: Mapping[Any, Any]) -> dict[str, Any]:
    """Return attributes as JSON's types. What has none becomes its text."""

    def plain(value: Any) -> Any:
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


@dataclasses.dataclass(frozen=True)
class Labels:
    """What a file or an xarray object says about a tensor."""

    dims: tuple[str, ...]
    coords: dict[str, Coordinate] = dataclasses.field(default_factory=dict)
    attrs: dict[str, Any] = dataclasses.field(default_factory=dict)
    name: str | None = None

    @classmethod
    def default(cls, order: int) -> Self:
        """Return the names that xarray gives to unnamed axes."""
        return cls(tuple(f"dim_{axis}" for axis in range(order)))

    @classmethod
    def of(cls, array: Any) -> Self:
        """Return those of an xarray object."""
        coords = {}
        for key, given in getattr(array, "coords", {}).items():
            variable = given.variable.to_base_variable().compute()
            is_time = variable.dtype.kind in "Mm" or "cftime" in str(
                type(np.ravel(variable)[:1].tolist()[0])
            )
            if is_time:
                variable.encoding = {
                    k: v for k, v in variable.encoding.items() if k in ("units", "calendar")
                }
                with warnings.catch_warnings(action="ignore"):  # about finer units, which is fine
                    variable = require("xarray").conventions.encode_cf_variable(variable)
            values = np.asarray(variable.values)
            values = values if values.dtype.kind in "biufc" else values.astype(str)
            dims = tuple(map(str, variable.dims))
            coords[str(key)] = Coordinate(dims, values, plain_attributes(variable.attrs), is_time)
        attrs, name = plain_attributes(array.attrs), getattr(array, "name", None)
        if array.encoding.get("grid_mapping") in coords:
            attrs["grid_mapping"] = array.encoding["grid_mapping"]
        return cls(tuple(map(str, array.dims)), coords, attrs, None if name is None else str(name))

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
            coords[key] = coordinate._replace(dims=kept(coordinate.dims), values=values)
        return type(self)(kept(self.dims), coords, self.attrs, self.name)

    def dataset(self, decode: bool) -> Any:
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
        for number, (key, (dims, values, attrs, is_time)) in enumerate(self.coords.items()):
            text = values.tolist() if values.dtype.kind == "U" else None
            coords.append(
                {"name": key, "dims": dims, "attrs": attrs, "time": is_time, "text": text}
            )
            if text is None:
                arrays[f"{HOST}coord_{number}"] = values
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
