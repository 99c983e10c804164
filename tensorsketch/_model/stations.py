"""Selection by `DataArray`s that have a dimension of their own, such as a list of stations.

As in xarray, indexers that share a dimension pick points, and not every combination.
"""

import dataclasses
import math
from collections.abc import Mapping

import numpy as np

from tensorsketch._base.arrays import is_from, spans
from tensorsketch._base.optional import require
from tensorsketch._data.geometry import attributes_of_part
from tensorsketch._data.labels import Coordinate, Labels
from tensorsketch._data.mask import Mask
from tensorsketch_backends import Array

from .arguments import labels_of, picks_at
from .deriving import ErrorNorm, rated, selected, stored
from .structure import Origin, Structure, working_copy

_CELLS_AT_ONCE = 4096  # that are looked up in a mask; only speed rests on it


def part_at(model: Structure, positions: Mapping[int, Array]) -> Structure:
    """Return the part that `isel` asks for, given the indexer of each axis."""
    picks, dims = picks_at(model, positions), labels_of(model).dims
    lists = _by_dimension(model, positions)
    axes = list(range(model.ndim))  # for each axis of the result so far, its first number
    for name, given in lists.items():
        rows = {a: np.arange(model.shape[axes.index(a)])[given[a].values] for a in given}
        model = _at_points(model, {axes.index(a): row for a, row in rows.items()}, name, given)
        axes = [axis for axis in axes if axis == min(given) or axis not in given]
        picks = [None if axis in given else picks[axis] for axis in range(len(dims))]
    if lists and all(pick is None for pick in picks):
        return model
    return selected(model, [picks[axis] for axis in axes])


def _by_dimension(model: Structure, positions: Mapping[int, Array]) -> dict[str, dict[int, Array]]:
    """Check the indexers that make a new axis, and return them by its name."""
    labels, found = labels_of(model), dict[str, dict[int, Array]]()
    for axis, given in sorted(positions.items()):
        if is_from(given, "xarray") and given.ndim == 1:
            found.setdefault(str(given.dims[0]), {})[axis] = given
    for name, given in list(found.items()):
        own = [labels.dims[axis] for axis in given]
        if own == [name]:
            del found[name]
            continue
        taken = name in labels.coords and set(labels.coords[name].dims or [""]) - set(own)
        if taken or (name in labels.dims and name not in own):
            raise ValueError(
                f"the indexers of {own} lie along {name!r}, a name that the model has already: "
                "put them, and any positions along that axis, on a new dimension such as 'point'"
            )
        if any(array.dtype == bool for array in given.values()):
            raise ValueError(
                f"a boolean indexer of {own} lies along {name!r}, but must lie along its own axis "
                "and alone: give positions instead"
            )
        arrays = [require("xarray").DataArray(array) for array in given.values()]
        try:
            require("xarray").align(*arrays, join="exact")
        except ValueError:
            raise ValueError(
                f"the indexers of {own} differ in length or in labels along {name!r}: "
                "give each of them one value for each point, in the same order"
            ) from None
    return found


def _at_points(
    model: Structure, rows: Mapping[int, Array], name: str, given: Mapping[int, Array]
) -> Structure:
    """Return a model that has one axis of points in place of some axes, where the first was."""
    labels = model._origin.labels
    labels = labels and _labels_at(labels, rows, name, given)
    if len(rows) == 1:
        part = selected(model, [rows.get(axis) for axis in range(model.ndim)])
        part._origin = Origin(labels, part._gaps())
        return part
    repeats = np.unique(np.stack(list(rows.values())), axis=1, return_counts=True)[1].max()
    with model._backend.scope():
        working, unit = working_copy(model)
        part = working._joined_at(rows)
        part = stored(part, unit, model.dtype, Origin(labels, _mask_at(model, rows, part.shape)))
        return rated(part, ErrorNorm.of(model).times(math.sqrt(repeats)))


def _mask_at(model: Structure, rows: Mapping[int, Array], shape: tuple[int, ...]) -> Mask | None:
    if (mask := model._gaps()) is None:
        return None
    kept = [axis for axis in range(model.ndim) if axis == min(rows) or axis not in rows]
    steady = mask.steady_axes(model.shape).difference(rows)

    def box(within: list[Array]) -> Array:
        grids = dict(zip(kept, np.meshgrid(*within, indexing="ij"), strict=True))
        points = grids[min(rows)]
        columns = [(rows[a][points] if a in rows else grids[a]).ravel() for a in range(model.ndim)]
        runs = spans(points.size, _CELLS_AT_ONCE)
        parts = [mask.points([column[run] for column in columns]) for run in runs]
        return np.concatenate(parts).reshape(points.shape)

    return Mask.of(shape, [number for number, axis in enumerate(kept) if axis in steady], box)


def _labels_at(
    labels: Labels, rows: Mapping[int, Array], name: str, given: Mapping[int, Array]
) -> Labels:
    """Return the labels at the points, with those that the indexers bring."""
    xr = require("xarray")
    picks = {labels.dims[axis]: xr.Variable(name, row) for axis, row in rows.items()}
    coords: dict[str, Coordinate] = {}
    for indexer in given.values():
        coords |= Labels.of(indexer).coords
    for key, own in labels.coords.items():
        found = xr.Variable(own.dims, own.values).isel(picks, missing_dims="ignore")
        coords[key] = dataclasses.replace(own, dims=found.dims, values=found.values)
    dims = [name if axis == min(rows) else dim for axis, dim in enumerate(labels.dims)]
    dims = [dim for axis, dim in enumerate(dims) if axis == min(rows) or axis not in rows]
    points = dict.fromkeys(labels.dims, 0)  # which are no grid
    attrs = attributes_of_part(labels.attrs, points, points)
    return dataclasses.replace(labels, dims=tuple(dims), coords=coords, attrs=attrs)
