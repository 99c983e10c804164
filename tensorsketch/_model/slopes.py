"""The slope of a straight line fitted by least squares at each place, along one axis."""

import dataclasses
import math

import numpy as np

from tensorsketch._base import checks
from tensorsketch._base.arrays import epsilon, real_dtype
from tensorsketch._base.errors import check_fits
from tensorsketch_backends import Array

from .arguments import Axis, labels_of, presented
from .records import Series, coordinate_of, record_axis, series_of, without_missing
from .structure import Structure, working_copy
from .weighted import Weighted, place, standing

_DAY = 86_400.0  # seconds
_SECONDS = {"second": 1.0, "minute": 60.0, "hour": 3600.0, "day": _DAY, "week": 7 * _DAY}
_YEARS = {"month": 1 / 12, "year": 1.0, "decade": 10.0, "century": 100.0}
_DAYS_IN_A_YEAR = {"360_day": 360.0, "noleap": 365.0, "all_leap": 366.0}
_JULIAN_YEAR = 365.25  # days, for every calendar that has leap years
_NO_SPREAD = 64  # roundings of a sum of squares, within which an index counts as constant


def trend(model: Structure, along: Axis | None, per: str | None) -> Array:
    """Return the slopes against a coordinate, in the units of xarray's `polyfit` or `per`."""
    labels = labels_of(model)
    name = along if isinstance(along, str) else labels.dims[record_axis(model, along)]
    series = without_missing(coordinate_of(model, name))
    if per is not None:
        checks.choice("per", per, [*_SECONDS, *_YEARS])
    if series.values.dtype.kind in "MmO":
        series = series._replace(values=_elapsed(series.values, per))
    elif per is not None:
        raise ValueError(
            f"per={per!r} needs dates or durations, but {name!r} holds "
            f"{series.values.dtype.name}: leave per out, to get the slope for one unit of {name!r}"
        )
    units = labels.attrs.get("units")
    return _slopes(model, series, repr(name), f"{units} {per}-1" if units and per else None)


def _elapsed(times: Array, per: str | None) -> Array:
    """Return the time since the first, in `per`. With none, dates are in nanoseconds."""
    if not len(times) or (times.dtype.kind == "m" and per is None):
        return times.astype(float)  # xarray keeps the unit of durations
    since = times - times[0]
    if times.dtype == object:
        since = since.astype("m8[us]")
    seconds = since / np.timedelta64(1, "s")
    if per is None:
        return seconds * 1e9
    year = _DAY * _DAYS_IN_A_YEAR.get(getattr(times[0], "calendar", ""), _JULIAN_YEAR)
    return seconds / (_SECONDS[per] if per in _SECONDS else _YEARS[per] * year)


def regress(model: Structure, index: Array, along: Axis | None) -> Array:
    """Return the slopes against a user's series."""
    series = without_missing(series_of(model, index, along, "the index"))
    return _slopes(model, series, "the index", None)


def _slopes(model: Structure, series: Series, what: str, units: str | None) -> Array:
    backend, xp, axis = model._backend, model._backend.xp, series.axis
    shape = tuple(n for a, n in enumerate(model.shape) if a != axis)
    index, scale = _centred(series, what)
    check_fits(backend, 96 * math.prod(shape), "the result", "select a part first")
    used, spread = np.zeros((2, model.shape[axis]))
    used[series.steps], spread[series.steps] = 1.0, index
    with backend.scope():
        working, unit = working_copy(model)
        cells = Weighted.of(working, [], model._gaps())
        if axis in cells.steady:
            seen = cells.weight([axis]) > 0
            sums = dataclasses.replace(cells, vectors={axis: spread / (index @ index)})
            slopes = sums.total([axis]) * cells.placed(np.where(seen, 1.0, np.nan))
        else:
            slopes = _cell_by_cell(dataclasses.replace(cells, vectors={axis: used}), axis, spread)
        slopes = backend.cast(xp.reshape(slopes * (unit / scale), shape), model.dtype)
    labels = labels_of(model).without([axis]).with_new_values(False)
    attrs = labels.attrs | ({"units": units} if units else {})
    return presented(model, slopes, dataclasses.replace(labels, attrs=attrs))


def _centred(series: Series, what: str) -> tuple[Array, float]:
    """Check an index. Return it less its mean and divided by its range, and that range."""
    values = series.values
    if values.dtype.kind not in "biuf":
        raise TypeError(
            f"{what} must hold real numbers, but its type is {values.dtype}: convert it"
        )
    values = values.astype(float)
    if np.isinf(values).any():
        raise ValueError(f"{what} holds infinity: replace it, or put NaN there to skip the step")
    if len(values) < 2 or not (scale := float(np.ptp(values))):
        raise ValueError(
            f"a slope needs two different values, but {what} has {len(np.unique(values))} "
            "at the model's steps: give a longer record, or a series that changes"
        )
    values = (values - values[0]) / scale
    return values - values.mean(), scale


def _cell_by_cell(cells: Weighted, axis: int, index: Array) -> Array:
    """Fit each place to its own steps, in one pass. It gets NaN if the index is constant in them.

    Each place measures the index from its first values, so that little cancels if it has few steps.
    """
    backend, xp, dtype = cells.model._backend, cells.model._backend.xp, cells.model.dtype
    shape = tuple(1 if a == axis else n for a, n in enumerate(cells.model.shape))
    real = real_dtype(dtype)
    steps = backend.from_host(index, real)
    start, count, sum_x, sum_xx = (backend.zeros(shape, real) for _ in range(4))
    sum_y, sum_xy = (backend.zeros(shape, dtype) for _ in range(2))

    def total(block: Array) -> Array:
        return xp.sum(block, axis=axis, keepdims=True)

    for tile, y, present in cells.blocks():
        box = place(tile, [axis])
        at, x = tuple(run.start for run in box), standing(steps[tile[axis]], axis, len(shape))
        present = xp.broadcast_to(present, y.shape)
        here = total(present)
        is_first = backend.cast((count[box] == 0) & (here > 0), real)
        start = backend.add_at(start, at, is_first * total(present * x) / (here + 1 - is_first))
        x = (x - start[box]) * present
        count = backend.add_at(count, at, here)
        sum_x = backend.add_at(sum_x, at, total(x))
        sum_xx = backend.add_at(sum_xx, at, total(x * x))
        sum_y = backend.add_at(sum_y, at, total(y * present))
        sum_xy = backend.add_at(sum_xy, at, total(y * x))
    mean_x = sum_x / xp.where(count > 0, count, xp.ones_like(count))
    spread = sum_xx - mean_x * sum_x
    known = spread > _NO_SPREAD * epsilon(real) * sum_xx
    slopes = (sum_xy - mean_x * sum_y) / xp.where(known, spread, xp.ones_like(spread))
    return xp.where(known, slopes, xp.full_like(slopes, math.nan))
