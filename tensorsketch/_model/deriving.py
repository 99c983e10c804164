"""Models made from models: parts, truncations, sums and multiples, each with a true error.

An error is carried as a norm, since no part of an error is larger than the whole, and the errors
of a sum add up at worst. It becomes relative again through a floor on the norm of the new data.
"""

import cmath
import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tensorsketch._base import checks
from tensorsketch._base.arrays import DType, all_finite, epsilon
from tensorsketch._base.errors import ToleranceWarning, warn
from tensorsketch._data.labels import Labels
from tensorsketch._data.mask import Mask
from tensorsketch._linalg.rounding import MARGIN
from tensorsketch._linalg.scaling import peak
from tensorsketch._linalg.target import Target
from tensorsketch_backends import Array

from .statistics import norm
from .structure import Origin, Pick, Structure, working_copy


class ErrorNorm(NamedTuple):
    """The norm of an error, which may be infinite, and whether that is only an estimate."""

    norm: float
    estimated: bool

    @classmethod
    def of(cls, model: Structure) -> "ErrorNorm":
        """Return the norm of a model's error, with the rounding of work on the model."""
        whole = norm(model._in_type(model.dtype))  # with the missing cells, which round too
        if model.rmse is not None:
            size = model.rmse * math.sqrt(_present(model))
        else:  # the data's norm is at most the model's and the error's together
            size = model.error * whole / (1 - model.error) if model.error < 1 else math.inf
        rounding = model._rounding() * whole + model._underflow() if whole else 0.0
        # An exact error is itself rounded, by less than the margin.
        return cls(size / MARGIN + rounding, model.error_kind == "estimate")

    def plus(self, other: float, estimated: bool = False) -> "ErrorNorm":
        """Return a bound on the norm of the sum with another error."""
        return ErrorNorm(self.norm + other, self.estimated or estimated)

    def times(self, factor: float) -> "ErrorNorm":
        """Return the norm of a multiple of the error."""
        return ErrorNorm(self.norm * factor, self.estimated)


def _present(model: Structure) -> int:
    mask = model._gaps()
    return math.prod(model.shape) - (mask.count() if mask else 0)


def _floor(model: Structure, floor: float) -> float:
    """Improve a floor on the norm of a model's data, if the model's own figures tell that norm."""
    if model.error and model.rmse:
        return max(floor, model.rmse * math.sqrt(_present(model)) / model.error)
    return floor


def _may_underflow(model: Structure) -> bool:
    """Say whether the values are so small that underflow may count beside rounding."""
    largest = peak(model._backend, model._parts()[model._scale_part])
    return model._underflow() >= largest * epsilon(model.dtype) ** 2


def stored(working: Structure, unit: float, dtype: DType, origin: Origin) -> Structure:
    """Undo `working_copy`."""
    model = (working if unit == 1 else working._scaled(unit))._in_type(dtype)
    if not all_finite(model._backend, list(model._parts().values())):
        raise ValueError(f"the result has values too large for {dtype.name}")
    model._origin = origin
    return model


def rated(model: Structure, error: ErrorNorm, floor: float | None = None) -> Structure:
    """Give a new model its error. `floor` is one on its data's norm, if that is known already."""
    if floor is None:
        floor = norm(model) - error.norm if math.isfinite(error.norm) else 0.0
    if not error.norm or not _present(model):
        model.error, model.error_kind, model.rmse = 0.0, "exact", 0.0
    elif floor > 0:
        model.error = error.norm / floor
        model.error_kind = "estimate" if error.estimated else "bound"
        model.rmse = error.norm / math.sqrt(_present(model))
    else:
        model.error, model.error_kind, model.rmse = math.inf, "unknown", None
    return model


def selected(model: Structure, picks: Sequence[Pick]) -> Structure:
    """Return a part."""
    if all(pick is None for pick in picks):
        return multiple(model, 1.0)
    rows = [np.arange(n) if p is None else p for n, p in zip(model.shape, picks, strict=True)]
    labels = model._origin.labels
    origin = Origin(labels and labels.picked(rows, model.shape), mask_of_part(model, rows))
    repeats = math.prod(np.bincount(row).max() for row in rows if np.ndim(row))
    with model._backend.scope():
        working, unit = working_copy(model)
        part = stored(working._selected(picks), unit, model.dtype, origin)
        return rated(part, ErrorNorm.of(model).times(math.sqrt(repeats)))


def mask_of_part(model: Structure, rows: Sequence[int | Array]) -> Mask | None:
    """Return the missing cells of a part, given a position or several for each axis."""
    if (mask := model._gaps()) is None:
        return None
    kept, steady = [a for a, row in enumerate(rows) if np.ndim(row)], mask.steady_axes(model.shape)
    lists = [np.atleast_1d(row) for row in rows]

    def box(within: list[Array]) -> Array:
        places = dict(zip(kept, within, strict=True))
        cells = mask.box([row[places.get(axis, slice(None))] for axis, row in enumerate(lists)])
        return cells.reshape([len(run) for run in within])

    shape = [len(lists[axis]) for axis in kept]
    return Mask.of(shape, [number for number, axis in enumerate(kept) if axis in steady], box)


def multiple(model: Structure, factor: complex) -> Structure:
    """Return a multiple, which has the same relative error unless its values underflow."""
    if not cmath.isfinite(factor):
        raise ValueError(f"a model can be multiplied only by a finite number, not {factor}")
    backend, size, origin = model._backend, abs(factor), model._origin
    dtype = np.result_type(model.dtype, np.complex64) if type(factor) is complex else model.dtype
    if factor != 1:
        labels = origin.labels and origin.labels.with_new_values(factor == -1)
        origin = Origin(labels, origin.mask, origin.std and origin.std * size)
    with backend.scope():
        working = model._without_gradients()._in_type(backend.widest(dtype))
        if factor != size:  # the phase goes in a factor, so that singular values stay positive
            axis = next(a for a in range(model.ndim) if working._factor(a) is not None)
            working = working._with_factors({axis: working._factor(axis) * (factor / size)})  # type: ignore[operator]
        found = stored(working, size, dtype, origin)
        if size and factor not in (1, -1) and _may_underflow(found) and (whole := norm(model)):
            error = ErrorNorm.of(model)
            floor = size * _floor(model, whole - error.norm)
            return rated(found, error.times(size).plus(found._underflow()), floor)
    found.error = model.error
    found.error_kind = model.error_kind
    found.rmse = model.rmse and model.rmse * size
    if not size:
        found.error, found.error_kind, found.rmse = 0.0, "exact", 0.0
    elif model.error_kind == "bound" and factor not in (1, -1):
        found.error += model._rounding()
        found.rmse = found.rmse and found.rmse * found.error / (model.error or 1.0)
    return found


def added(first: Structure, second: Structure, sign: int) -> Structure:
    """Return a sum, or with a sign of -1 a difference. A cell that either lacks is missing."""
    backend = first._backend
    if first.shape != second.shape:
        raise ValueError(f"the models' shapes differ: {first.shape} and {second.shape}")
    if second._backend != backend:
        raise TypeError(
            f"the models are on {first.device!r} and {second.device!r}: move one with .to(...)"
        )
    origin = Origin(_shared_labels(first, second), _mask_of_both(first, second))
    dtype = np.result_type(first.dtype, second.dtype)
    with backend.scope():
        terms = [m._in_type(backend.widest(dtype)) for m in (first, multiple(second, sign))]
        unit = max(working_copy(term)[1] for term in terms)
        ours, theirs = (term._scaled(1 / unit) for term in terms)
        total = stored(ours._plus(theirs), unit, dtype, origin)
        return rated(total, ErrorNorm.of(first).plus(*ErrorNorm.of(second)))


def _shared_labels(first: Structure, second: Structure) -> Labels | None:
    """Return the labels that two models agree on. They must agree on their axes."""
    ours, theirs = first._origin.labels, second._origin.labels
    if ours is None or theirs is None:
        given = ours or theirs
        return given and given.with_new_values(True)
    if ours.dims != theirs.dims:
        raise ValueError(f"the models' axes differ: {ours.dims} and {theirs.dims}")
    coords = theirs.coords | ours.coords
    for key in ours.coords.keys() & theirs.coords.keys():
        if not ours.same_coordinate(theirs, key):
            if key in ours.dims:
                raise ValueError(
                    f"the models' coordinate {key!r} differs: select the same part of each, "
                    "or compress one with no labels"
                )
            del coords[key]
    units = [labels.attrs.get("units") for labels in (ours, theirs)]
    if None not in units and units[0] != units[1]:
        warn(f"the models' units differ: {units[0]!r} and {units[1]!r}", UserWarning)
    attrs = {key: value for key, value in ours.attrs.items() if theirs.attrs.get(key) == value}
    name = ours.name if ours.name == theirs.name else None
    return dataclasses.replace(ours, coords=coords, attrs=attrs, name=name).with_new_values(True)


def _mask_of_both(first: Structure, second: Structure) -> Mask | None:
    ours, theirs, shape = first._gaps(), second._gaps(), first.shape
    if ours is None or theirs is None or ours == theirs:
        return ours or theirs
    steady = ours.steady_axes(shape) & theirs.steady_axes(shape)
    return Mask.of(shape, steady, lambda rows: ours.box(rows) | theirs.box(rows))


def truncated(model: Structure, rank: checks.PerMode | None, target: Target) -> Structure:
    """Return a smaller model. The target holds for its whole error, if the model's is known."""
    with model._backend.scope():
        error, size = ErrorNorm.of(model), norm(model)
        known, floor = math.isfinite(error.norm), _floor(model, size - error.norm)
        allowed = None
        if target.tol is not None:
            allowed = target.tol * (floor if known else size)
        elif target.rmse is not None:
            allowed = target.rmse * math.sqrt(_present(model))
        spent = error.norm if known else 0.0
        room = None if allowed is None else max(0.0, MARGIN * allowed - spent)
        working, unit = working_copy(model)
        smaller, lost = working._cut(rank, -1.0 if room is None else min(room / unit, 1e150) ** 2)
        found = stored(smaller, unit, model.dtype, model._origin)
        found = rated(found, error.plus(lost * unit), floor if known else 0.0)
    if allowed is not None and spent + lost * unit > allowed:
        cause = "of the cap on rank" if room else "the model's own error is as large already"
        figure = f"error is {found.error:.3g}"
        if target.rmse is not None:  # a model whose error is unknown has no RMSE
            figure = f"RMSE is {(spent + lost * unit) / math.sqrt(_present(model)):.3g}"
        warn(f"{target} is not assured: the {figure}, because {cause}", ToleranceWarning)
    return found
