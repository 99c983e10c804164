"""Set a model's error beside how much its data varies, from samples of the model.

A tolerance is relative to the norm, which a large mean or a fixed pattern can fill by itself.
A model can then meet it and say nothing of what the user cares about.
"""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from tensorsketch._base.arrays import CPU, epsilon, on_host
from tensorsketch._data.probe import Probe, grid
from tensorsketch._linalg.measures import NO_LIMITS, Spread
from tensorsketch._linalg.scaling import norm
from tensorsketch._linalg.target import Target
from tensorsketch_backends import Array

from .model import Model, origin_of
from .part import as_slice

_GLANCE, _SAMPLE = 1 << 12, 1 << 21  # cells rebuilt to look for a loss, and to confirm one
_MUCH = 0.45  # of the variation, as a root mean square: a half, less what a sample may be off by


def _rebuilt(model: Model, picks: Sequence[range | Array]) -> Array:
    values = on_host(model[tuple(as_slice(p) if isinstance(p, range) else p for p in picks)])
    return values.astype(np.result_type(values, float))


def _rms(values: Array) -> float:
    """Return the root mean square of the cells that are not NaN."""
    present = values[~np.isnan(values)]
    return norm(CPU, present) / math.sqrt(present.size or 1)


def _change(values: Array, axis: int) -> float:
    """Return the root mean square of each cell's distance from its own mean along an axis."""
    counts = np.count_nonzero(~np.isnan(values), axis=axis, keepdims=True)
    return _rms(values - np.nansum(values / np.maximum(counts, 1), axis=axis, keepdims=True))


def estimated_spread(model: Model, cells: int = _SAMPLE) -> Spread:
    """Estimate the spread of a model's data, from a grid of the model's cells and its error."""
    values = _rebuilt(model, grid(model.shape, cells))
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
    return _seen(probe) - _rebuilt(model, picks)


def check_variation(model: Model, target: Target, probe: Probe | None = None) -> None:
    """Warn if a model meets its target, but has lost much of the data's variation or change."""
    if not model.rmse or not model.error or not target.holds(model.error, model.rmse):
        return
    rounding = 64 * epsilon(model.dtype) * model.rmse / model.error
    if model.rmse <= rounding:
        return
    # A bound this small may be only the doubt in a difference of energies. The probe can tell.
    doubtful = model.error_kind == "bound" and model.error**2 < 1024 * epsilon(model.dtype)
    if doubtful and probe and probe.slices and _rms(_residual(model, probe)) < model.rmse / 4:
        return
    # A share of the deviation was asked for with open eyes.
    if (
        target.relative_to != "std"
        and model.rmse > _MUCH / 2 * estimated_spread(model, _GLANCE).std
    ):
        std = std_of(model)
        if std > rounding and model.rmse > _MUCH * std:
            target.warn_lost("the data's variation", model.rmse, std)
            return
    if probe is not None and len(probe.slices) > 1:
        _check_change(model, model.rmse, target, probe, rounding)


def _check_change(model: Model, rmse: float, target: Target, probe: Probe, rounding: float) -> None:
    """The probe tells what share of the error changes along the stream; the model, the rest."""
    axis, seen, residual = probe.axis, _seen(probe), _residual(model, probe)
    change, lost = _change(seen, axis), _change(residual, axis)
    if change <= rounding or lost <= _MUCH / 2 * change:
        return
    lost = rmse * lost / _rms(residual)
    change = math.hypot(lost, _change(_rebuilt(model, grid(model.shape, _SAMPLE)), axis))
    if lost > _MUCH * change:
        name = repr(model.dims[axis]) if origin_of(model).labels else axis
        target.warn_lost(f"the data's change along axis {name}", lost, change)
