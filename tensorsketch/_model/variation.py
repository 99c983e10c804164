"""Set a model's error beside how much its data varies, from samples of the model.

A tolerance is relative to the norm, which a large mean or a fixed pattern can fill by itself.
A model can then meet it and say nothing of what the user cares about.
"""

import copy
import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from tensorsketch._base.arrays import epsilon, on_host
from tensorsketch._data.probe import Probe, grid
from tensorsketch._linalg.measures import NO_LIMITS, Spread
from tensorsketch._linalg.target import Target
from tensorsketch_backends import Array

from .model import Model, deviation, origin_of, with_origin
from .structure import Origin

_GLANCE, _CLOSE_LOOK = 1 << 12, 1 << 17  # cells rebuilt to look for a loss, and to confirm one
_SAMPLE = 1 << 21  # cells rebuilt to estimate a spread
_MUCH = 0.45  # of the variation, as a root mean square: a half, less what a sample may be off by


def _as_slice(run: range) -> slice:
    return slice(run.start, run.stop if run.stop >= 0 else None, run.step)


def _rebuilt(model: Model, picks: Sequence[range | Array]) -> Array:
    values = on_host(model[tuple(_as_slice(p) if isinstance(p, range) else p for p in picks)])
    return values.astype(np.result_type(values, float))


def _rms(values: Array) -> float:
    """Return the root mean square of the cells that are not NaN."""
    sizes = abs(values[~np.isnan(values)])
    peak = sizes.max(initial=0.0)
    return float(peak * np.sqrt(np.mean((sizes / peak) ** 2))) if peak else 0.0


def _change(values: Array, axis: int | None) -> float:
    """Return the root mean square of each cell's distance from the mean along an axis, or all."""
    if not np.isnan(values).any():
        return _rms(values - values.mean(axis=axis, keepdims=True))
    counts = np.count_nonzero(~np.isnan(values), axis=axis, keepdims=True)
    return _rms(values - np.nansum(values / np.maximum(counts, 1), axis=axis, keepdims=True))


def estimated_spread(model: Model) -> Spread:
    """Estimate the spread of a model's data, from a grid of the model's cells and its error."""
    values = _rebuilt(model, grid(model.shape, _SAMPLE))
    spread = Spread(limits=NO_LIMITS).after(values[~np.isnan(values)])
    std = math.hypot(spread.std, model.rmse or 0.0)
    rms = model.rmse / model.error if model.rmse and model.error else 0.0
    if 2 * abs(spread.mean) < rms:  # this does not cancel, and no rare large cell can be missed
        std = rms * math.sqrt(1 - (abs(spread.mean) / rms) ** 2)
    return dataclasses.replace(spread, std=std)


def std_of(model: Model) -> float:
    """Return the standard deviation of a model's data: as measured, or else an estimate."""
    measured = origin_of(model).std
    return estimated_spread(model).std if measured is None else measured


def _seen(probe: Probe) -> Array:
    return np.stack(list(probe.slices.values()), probe.axis)


def _residual(model: Model, probe: Probe) -> Array:
    """Return the data less the model, at the probe's cells."""
    picks = [*probe.cells[: probe.axis], np.array(list(probe.slices)), *probe.cells[probe.axis :]]
    unmasked = with_origin(copy.copy(model), Origin())  # the probe has its own gaps
    return _seen(probe) - _rebuilt(unmasked, picks)


def keeps_change(model: Model, axis: int) -> bool:
    """Say whether a model shows by itself that its error is small beside its change on an axis."""
    kept, lost = deviation(model, [axis]), model.rmse or 0.0
    return kept is not None and lost <= _MUCH * math.hypot(lost, kept)


def check_variation(model: Model, target: Target, probe: Probe | None = None) -> None:
    """Warn if a model meets its target, but has lost much of the data's variation or change."""
    if not model.rmse or not model.error or not target.holds(model.error, model.rmse):
        return
    rounding = 64 * epsilon(model.dtype) * model.rmse / model.error
    if model.rmse <= rounding:
        return
    if probe is not None and probe.slices:
        change = _change(_seen(probe), probe.axis)
        if model.rmse < _MUCH / 2 * change or keeps_change(model, probe.axis):
            return
        # A bound this small may be only the doubt in a difference of energies.
        doubtful = model.error_kind == "bound" and model.error**2 < 1024 * epsilon(model.dtype)
        if doubtful and _rms(_residual(model, probe)) < model.rmse / 4:
            return
    if target.relative_to != "std":  # a share of the deviation was asked for with open eyes
        std = origin_of(model).std or math.hypot(model.rmse, _kept(model, None, model.rmse))
        if std > rounding and model.rmse > _MUCH * std:
            target.warn_lost("the data's variation", model.rmse, std)
            return
    if probe is not None and len(probe.slices) > 1:
        _check_change(model, model.rmse, target, probe, rounding)


def _kept(model: Model, axis: int | None, lost: float) -> float:
    """Return the model's own change along an axis or all, well enough to compare with `lost`."""
    found = deviation(model, range(model.ndim) if axis is None else [axis])
    if found is None:
        found = _change(_rebuilt(model, grid(model.shape, _GLANCE)), axis)
        if lost > _MUCH / 2 * found:
            found = _change(_rebuilt(model, grid(model.shape, _CLOSE_LOOK)), axis)
    return found


def _check_change(model: Model, rmse: float, target: Target, probe: Probe, rounding: float) -> None:
    """The probe tells what share of the error changes along the stream; the model, the rest."""
    axis, seen, residual = probe.axis, _seen(probe), _residual(model, probe)
    change, lost = _change(seen, axis), _change(residual, axis)
    if change <= rounding or lost <= _MUCH / 2 * change:
        return
    lost = rmse * lost / _rms(residual)
    change = math.hypot(lost, _kept(model, axis, lost))
    if lost > _MUCH * change:
        name = repr(model.dims[axis]) if origin_of(model).labels else axis
        target.warn_lost(f"the data's change along axis {name}", lost, change)
