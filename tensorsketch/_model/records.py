"""The axis along which a record runs, and the series that a user lays along it."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from tensorsketch._base.arrays import is_from, on_host
from tensorsketch._base.optional import require
from tensorsketch._data.labels import Labels, dim_named
from tensorsketch_backends import Array, backend_of

from .arguments import Axis, axis_of, labels_of
from .structure import Structure

if TYPE_CHECKING:
    import xarray


class Series(NamedTuple):
    """Values on the host, at some positions along one axis of a model. The positions rise."""

    axis: int
    steps: Array
    values: Array
    name: str | None = None


def record_axis(model: Structure, axis: Axis | None) -> int:
    """Return an axis's number. By default it is "time", or the only one with dates, or 0."""
    if axis is not None:
        return axis_of(model, axis)
    labels = labels_of(model)
    if "time" in labels.dims:
        return labels.dims.index("time")
    dated = [dim for dim in labels.dims if dim in labels.coords and labels.coords[dim].is_time]
    if len(dated) > 1:
        raise ValueError(f"the axes {dated} all hold times: choose one, as in dim={dated[0]!r}")
    return labels.dims.index(dated[0]) if dated else 0


def coordinate_of(model: Structure, name: str) -> Series:
    """Return a coordinate along one axis, or a part of its dates such as "time.month".

    An axis that has no coordinate gives its positions.
    """
    labels = labels_of(model)
    coords = labels.of_cells()
    name = name if name in coords else dim_named(name, labels.dims)
    key, _, part = (name, "", "") if name in {*coords, *labels.dims} else name.rpartition(".")
    if key not in {*coords, *labels.dims}:
        if model._origin.labels is None:
            raise ValueError(
                f"the model has no labels, so {name!r} is not known: give an array with a value "
                "for each step or an axis's number, or compress data that has coordinates"
            )
        known = ", ".join(map(repr, dict.fromkeys([*labels.dims, *coords])))
        raise ValueError(
            f"there is no axis or coordinate {name!r}: the model has {known}. "
            "A part of a date is written as in 'time.month'"
        )
    dims = coords[key].dims if key in coords else (key,)
    if len(dims) != 1:
        raise ValueError(
            f"the coordinate {key!r} lies along {dims}: choose one along a single axis"
        )
    axis = labels.dims.index(dims[0])
    steps = np.arange(model.shape[axis])
    values = _decoded(labels, key) if key in coords else steps
    return Series(axis, steps, _part_of_dates(values, key, part) if part else values, part or key)


def _decoded(labels: Labels, key: str) -> Array:
    own = labels.coords[key]
    return Labels(own.dims, {key: own}).for_xarray()[key].values if own.is_time else own.values


def _part_of_dates(values: Array, key: str, part: str) -> Array:
    if values.dtype.kind not in "MmO":
        raise ValueError(
            f"{key!r} holds {values.dtype.name}, not dates, so it has no {part!r}: "
            "give an array with a value for each step. Times stay numbers if xarray cannot decode "
            "their units"
        )
    dates = require("xarray", "a part of a date").DataArray(values)
    found = getattr(dates.dt, part, None)
    if not is_from(found, "xarray"):
        raise ValueError(
            f"the dates of {key!r} have no part {part!r}: use one of xarray's, "
            "such as 'year', 'season', 'month', 'dayofyear' or 'hour'"
        )
    return found.values.astype("M8[D]").astype("M8[s]") if part == "date" else found.values  # type: ignore[union-attr]


def series_of(model: Structure, given: Array, axis: Axis | None, what: str) -> Series:
    """Lay a user's series along an axis: by its labels if both have any, or else by position.

    Steps of the model that a labelled series lacks are left out.
    """
    if isinstance(given, Structure):
        labels = given._origin.labels
        _check_one_axis(given.shape, what)
        given = np.asarray(given) if labels is None else labels.data_array(np.asarray(given))
    if is_from(given, "xarray") and not hasattr(given, "shape"):
        raise TypeError(
            f"{what} must be one array, not a {type(given).__name__}: choose a variable"
        )
    values = on_host(given) if backend_of(given) else given
    values = values if np.ma.isMaskedArray(values) else _on_the_host(values)
    _check_one_axis(values.shape, what)
    dims, name, index = labels_of(model).dims, getattr(given, "name", None), None
    if is_from(given, "xarray"):
        axis = _axis_named(model, str(given.dims[0]), axis, what)
        index = getattr(given, "indexes", {}).get(given.dims[0])
    elif is_from(given, "pandas") and hasattr(given, "index"):
        index = given.index
        axis = index.name if axis is None and index.name in dims else axis
    number = record_axis(model, axis)
    dim, length = dims[number], model.shape[number]
    if index is not None and dim in labels_of(model).coords:
        places = _places_in(index, coordinate_of(model, dim).values, dim, what)
    elif len(values) == length:
        places = np.arange(length)
    else:
        raise ValueError(
            f"{what} has {len(values)} values, but the axis {dim!r} has {length} steps: "
            "give one for each step, or name another axis with dim="
        )
    steps = np.flatnonzero((places >= 0) & ~np.ma.getmaskarray(values)[places])
    name = None if name is None else str(name)
    return Series(number, steps, np.ma.getdata(values)[places[steps]], name)


def _on_the_host(given: Array) -> Array:
    held = given.data if is_from(given, "xarray") else None
    return on_host(held) if backend_of(held) else np.asarray(given)


def _check_one_axis(shape: tuple[int, ...], what: str) -> None:
    if len(shape) != 1 or not shape[0]:
        raise ValueError(
            f"{what} has shape {shape}, but must have one axis, with a value for each step: "
            "select one series"
        )


def _axis_named(model: Structure, own: str, axis: Axis | None, what: str) -> Axis | None:
    """Return the axis that a `DataArray` lies along. A model with no labels takes any name."""
    dims = labels_of(model).dims
    if model._origin.labels is None:
        return axis
    allowed = dims if axis is None else (dims[axis_of(model, axis)],)
    if own not in allowed:
        raise ValueError(
            f"{what} lies along {own!r}, but must lie along {' or '.join(map(repr, allowed))}: "
            "rename its dimension, or give its .values to go by position"
        )
    return own


def _places_in(index: Array, ours: Array, dim: str, what: str) -> Array:
    """Return the place of each of the model's labels in a pandas index, or -1."""
    ruler: xarray.DataArray = require("xarray").DataArray(ours, {dim: ours}, dim)
    own, remedy = ruler.indexes[dim], "give it the model's labels, or its .values to go by position"
    try:
        if index.equals(own):
            return np.arange(len(own))
        if not index.is_unique:
            raise ValueError(f"{what} has a label twice along {dim!r}: {remedy}")
        places = index.get_indexer(own)
    except TypeError:  # as dates of two calendars give
        places = np.full(len(own), -1)
    if (places < 0).all():
        raise ValueError(
            f"{what} and the model share no label along {dim!r}: the first are {index[0]!r} "
            f"and {own[0]!r}; {remedy}"
        )
    return places


def without_missing(series: Series) -> Series:
    """Leave out the steps that hold NaN, NaT or None."""
    values = series.values
    if values.dtype == object:
        known = np.array([_is_known(value) for value in values], bool)
    else:
        known = values == values
    return series._replace(steps=series.steps[known], values=values[known])


def _is_known(value: object) -> bool:
    same = value == value  # for pandas' NA, this is NA
    return value is not None and isinstance(same, bool | np.bool_) and bool(same)
