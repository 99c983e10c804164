"""Sums, means and variances over any axes of a model, in double precision."""

import math
from collections.abc import Sequence
from typing import Literal, TypeAlias

import numpy as np

from tensorsketch._base import checks
from tensorsketch._base.arrays import DType, real_dtype
from tensorsketch._linalg import scaling
from tensorsketch_backends import Array

from .arguments import Axes, Weights, axes_of, labels_of, presented, weights_of
from .indexing import MOST_AXES, refuse_many_axes
from .structure import Structure, working_copy
from .weighted import Weighted

Statistic: TypeAlias = Literal["sum", "mean", "var", "std"]


def statistic(
    model: Structure, name: Statistic, axis: Axes, weights: Weights, ddof: int = 0
) -> Array:
    """Return a statistic of the cells that are present, in the model's precision."""
    backend, xp, axes = model._backend, model._backend.xp, axes_of(model, axis)
    if checks.integer("ddof", ddof, 0) and weights is not None:
        raise ValueError("ddof does not go with weights")
    refuse_many_axes(model, "a statistic")
    given = weights_of(model, weights, axes)
    with backend.scope():
        working, unit = working_copy(model)
        values = reduced(Weighted.of(working, given, model._gaps()), name, axes, ddof, unit)
        shape = tuple(n for axis, n in enumerate(model.shape) if axis not in axes)
        values = backend.cast(xp.reshape(values, shape), type_of(name, model.dtype))
        labels = labels_of(model).without(axes).with_new_values(name in ("mean", "std"))
        return presented(model, values, labels)


def type_of(name: Statistic, dtype: DType) -> DType:
    """Return the type of a statistic of data of some type."""
    return dtype if name in ("sum", "mean") else real_dtype(dtype)


def reduced(cells: Weighted, name: Statistic, axes: Sequence[int], ddof: int, unit: float) -> Array:
    """Return a statistic of a working copy, in the data's units. Its axes stay, at length 1."""
    backend = cells.model._backend
    values = cells.total(axes) if name in ("sum", "mean") else _scatter(cells, axes)
    if name != "sum":
        weight = cells.weight(axes) - ddof
        inverse = 1 / np.where(weight > 0, weight, np.nan)
        values = values * backend.from_host(inverse, real_dtype(cells.model.dtype))
    values = backend.xp.sqrt(values) if name == "std" else values
    if unit != 1:  # whose own square may overflow
        values = values * unit * unit if name == "var" else values * unit
    return values


def _scatter(cells: Weighted, axes: Sequence[int]) -> Array:
    """Return the weighted sums of squared distances from the mean.

    The mean of each free axis is taken out of its factor in turn. The parts that this leaves are
    orthogonal, so their squares add up, and nothing cancels beside a large mean.
    """
    parts, free = [], cells.free(axes)
    for axis in free:
        weights, factor = cells.along(axis), cells.factor(axis)
        mean = cells.placed(weights[None] / (weights.sum() or 1)) @ factor
        centred = cells.placed(np.sqrt(weights)[:, None]) * (factor - mean)
        parts.append(cells.with_factors({axis: centred}).squares(axes))
        cells = cells.with_factors({axis: mean * math.sqrt(weights.sum())})
    if len(free) < len(axes):
        parts.append(cells.squares(axes, [axis for axis in axes if axis not in free]))
    return sum(parts[1:], parts[0])


def norm(model: Structure) -> float:
    """Return the Frobenius norm of the cells that are present."""
    with model._backend.scope():
        working, unit = working_copy(model)
        if model.ndim > MOST_AXES:  # with orthonormal factors, one part has the whole norm
            working = working._orthogonalised()
            return unit * scaling.norm(model._backend, working._parts()[working._scale_part])
        squares = Weighted.of(working, [], model._gaps()).squares(range(model.ndim))
        return unit * math.sqrt(float(model._backend.xp.sum(squares)))
