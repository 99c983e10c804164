"""The axes, weights and selections of a question to a model, checked at the boundary."""

import dataclasses
import importlib.util
from collections.abc import Mapping, Sequence
from typing import TypeAlias, TypeVar

import numpy as np

from tensorsketch._base import checks
from tensorsketch._base.arrays import as_array, is_from, on_host
from tensorsketch._base.optional import require
from tensorsketch._data.labels import Labels, dim_named
from tensorsketch_backends import Array, backend_of

from .structure import Pick, Structure

Axis: TypeAlias = int | str
Axes: TypeAlias = Axis | Sequence[Axis] | None
Weights: TypeAlias = Mapping[Axis, Array] | Array | None
Given = TypeVar("Given")

_BELOW_ZERO = 1e-6  # of the largest weight: the cosine of 90 degrees rounds to less than 0


def labels_of(model: Structure) -> Labels:
    """Return a model's labels, or else the default names."""
    return model._origin.labels or Labels.default(model.ndim)


def presented(model: Structure, values: Array, labels: Labels) -> Array:
    """Return an answer: with labels if the model has any, and otherwise where the model is."""
    if model._origin.labels is None or importlib.util.find_spec("xarray") is None:
        return values if values.ndim else values[()]
    return labels.data_array(model._backend.to_host(values))


def axis_or_dim(axis: Given, dim: Given | None, default: int | None = None) -> Given:
    """Return whichever was given of `axis` and `dim`, which is xarray's name for it."""
    if dim is None:
        return axis
    if axis is not default:
        raise TypeError(f"axis={axis!r} and dim={dim!r} are two names for one thing: give only one")
    return dim


def axis_of(model: Structure, axis: object) -> int:
    """Return the number of an axis that is given by name or number."""
    dims = labels_of(model).dims
    if not isinstance(axis, str):
        return checks.axis(axis, model.ndim)
    if (axis := dim_named(axis, dims)) not in dims:
        raise ValueError(f"there is no axis {axis!r}: the axes are {', '.join(map(repr, dims))}")
    return dims.index(axis)


def axes_of(model: Structure, axes: object) -> tuple[int, ...]:
    """Return the numbers of one axis or several. None is all."""
    if axes is None or axes is ...:
        return tuple(range(model.ndim))
    found = tuple(axis_of(model, axis) for axis in (axes if checks.is_sequence(axes) else [axes]))
    if not found:
        raise ValueError("no axis is given: leave the axes out to take all of them")
    if len(set(found)) < len(found):
        raise ValueError(f"an axis is given twice in {axes!r}")
    return found


def weights_of(model: Structure, weights: Weights, axes: Sequence[int]) -> list[Array]:
    """Return host arrays that broadcast to the model, whose product is each cell's weight.

    `axes` are those that weights with no names may lie along.
    """
    if weights is None:
        return []
    if isinstance(weights, Mapping):
        return [_placed(model, given, [axis_of(model, key)]) for key, given in weights.items()]
    if is_from(weights, "xarray"):
        return [_placed(model, weights, axes_of(model, weights.dims))]
    shape = tuple(as_array(weights, "weights")[1].shape)
    if len(shape) in (len(axes), model.ndim):
        return [_placed(model, weights, axes if len(shape) == len(axes) else range(model.ndim))]
    fitting = [axis for axis in axes if (model.shape[axis],) == shape]
    if len(fitting) != 1:
        example = labels_of(model).dims[axes[0] if axes else 0]
        raise ValueError(
            f"weights of shape {shape} do not tell which axis of {model.shape} they lie along: "
            f"name it, as in weights={{{example!r}: w}}"
        )
    return [_placed(model, weights, fitting)]


def _placed(model: Structure, given: Array, axes: Sequence[int]) -> Array:
    """Check weights that lie along some axes, and give them all of the model's."""
    labels, lengths = labels_of(model), tuple(model.shape[axis] for axis in axes)
    names = [labels.dims[axis] for axis in axes]
    if is_from(given, "xarray"):
        given = _at_the_labels(given, labels, names).data
    values = on_host(as_array(given, "weights")[1])
    fits = values.ndim == len(axes) and all(
        n == length or (n == 1 and len(axes) > 1)
        for n, length in zip(values.shape, lengths, strict=True)
    )
    if not fits:
        raise ValueError(f"weights have shape {values.shape}, but axes {names} have {lengths}")
    if values.dtype.kind == "c" or not np.isfinite(values).all():
        raise ValueError("weights must be real and finite")
    values = values.astype(float)
    if values.min() < -_BELOW_ZERO * values.max():
        raise ValueError(f"weights must not be negative, but one is {values.min():g}")
    in_order = np.maximum(values, 0).transpose(np.argsort(axes))
    return np.expand_dims(in_order, [axis for axis in range(model.ndim) if axis not in axes])


def _at_the_labels(weights: Array, labels: Labels, dims: Sequence[str]) -> Array:
    """Return the part of a `DataArray` that is at a model's coordinates."""
    ours = labels.for_xarray()
    for dim in set(dims) & set(ours) & set(weights.coords):
        if not np.array_equal(weights[dim].values, ours[dim].values):
            try:
                weights = weights.sel({dim: ours[dim].values})
            except (KeyError, ValueError):
                raise ValueError(
                    f"the weights' coordinate {dim!r} differs from the model's"
                ) from None
    return weights


def by_axis(
    model: Structure, indexers: Mapping[Axis, object] | None, named: Mapping[str, object]
) -> dict[int, object]:
    """Return what `sel` or `isel` was given, by the number of each axis."""
    if indexers is not None and not isinstance(indexers, Mapping):
        example = labels_of(model).dims[0]
        raise TypeError(f"select by a dict or by keywords, as in {{{example!r}: slice(10)}}")
    items = [*(indexers or {}).items(), *named.items()]
    axes = axes_of(model, [key for key, _ in items]) if items else ()
    return {axis: value for axis, (_, value) in zip(axes, items, strict=True)}


def picks_at(model: Structure, positions: Mapping[int, object]) -> list[Pick]:
    """Return a pick for each axis, from integers, slices, lists and masks."""
    dims, picks = labels_of(model).dims, list[Pick]([None] * model.ndim)
    for axis, given in positions.items():
        length, dim = model.shape[axis], dims[axis]
        index = given
        if not isinstance(given, slice):
            index = np.asarray(on_host(given) if backend_of(given) else given)
            index = index if index.size else index.astype(int)
            if index.ndim > 1 and is_from(given, "xarray"):
                raise ValueError(
                    f"the indexer of {dim!r} has {index.ndim} dimensions, but may have only one: "
                    "stack its points along one dimension"
                )
            if index.ndim > 1 or index.dtype.kind not in ("iub" if index.ndim else "iu"):
                raise TypeError(
                    f"positions along {dim!r} must be an integer, a slice or a list, "
                    f"not {given!r}: to select by label, use sel"
                )
        try:
            rows = np.arange(length)[index]  # type: ignore[call-overload]
        except IndexError as error:
            raise IndexError(f"{given!r} does not fit {dim!r} of length {length}") from error
        except TypeError as error:
            raise TypeError(
                f"{given!r} is not of positions: to select by label, use sel"
            ) from error
        if not rows.size:
            raise ValueError(f"the selection is empty: {given!r} has nothing along {dim!r}")
        if not np.array_equal(rows, np.arange(length)):
            picks[axis] = rows if rows.ndim else int(rows)
    if all(isinstance(pick, int) for pick in picks):
        raise ValueError(
            f"that selects one cell, which is no model: read it as model[{str(picks)[1:-1]}], "
            "or keep an axis with a list"
        )
    return picks


@dataclasses.dataclass(frozen=True)
class Lookup:
    """How labels are matched, as in xarray's `sel`."""

    method: str | None
    tolerance: object

    def positions(self, model: Structure, axis: int, wanted: object) -> Array:
        """Return the positions of some labels along an axis. A `DataArray` keeps its dimension."""
        labels, xr = labels_of(model), require("xarray", "sel")
        dim, coords = labels.dims[axis], labels.for_xarray()
        own = {dim: coords[dim]} if dim in coords else {}
        ruler = xr.DataArray(np.arange(model.shape[axis]), own, dim)
        extent = f", which runs from {ruler[dim].values[0]} to {ruler[dim].values[-1]}"
        matching = {} if isinstance(wanted, slice) else dataclasses.asdict(self)
        try:
            found = ruler.sel({dim: wanted}, **matching)
        except KeyError:
            hint = ": for the closest, give method='nearest'" * (self.method is None)
            named = f"one of {np.asarray(wanted)}" if is_from(wanted, "xarray") else repr(wanted)
            raise ValueError(f"{named} is not found along {dim!r}{extent}{hint}") from None
        if not found.size:
            raise ValueError(f"the selection is empty: {wanted!r} is not within {dim!r}{extent}")
        return found if is_from(wanted, "xarray") and wanted.dtype != bool else found.values  # type: ignore[attr-defined]
