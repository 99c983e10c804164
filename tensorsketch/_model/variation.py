"""Set a model's error beside how much its data varies, from samples of the model.

A tolerance is relative to the norm, which a large mean or a fixed pattern can fill by itself.
A model can then meet it and say nothing of what the user cares about.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from tensorsketch._base.arrays import epsilon, on_host
from tensorsketch._base.errors import VariationWarning, warn
from tensorsketch._data.probe import Probe, grid
from tensorsketch._linalg.measures import NO_LIMITS, Spread
from tensorsketch._linalg.target import Target
from tensorsketch_backends import Array

from .model import Model, deviation, origin_of

_CLOSE_LOOK = 1 << 16  # cells rebuilt to see how much a model with gaps varies
_SAMPLE = 1 << 21  # cells rebuilt to estimate a spread
# An error above this share of the variation has lost much of it: a half, less what a sample may be
# off by. Only the warning rests on it, for models and for `pack` alike.
MUCH = 0.45
_ADVISED = 0.1  # of the variation: the error that the warning suggests


def warn_lost(target: Target, what: str, lost: float, whole: float, variable: str = "") -> None:
    """Warn that the error, `lost`, is much of `whole`. Both are root mean squares.

    The advice is in the terms of the target. `variable` names one of a store, in place of a model.
    """
    advised = _ADVISED * whole
    if target.tol is not None:
        advice = f"an error in the data's units, such as rmse={advised:.2g}"
    else:
        advice = f"a smaller error, such as {target.name}={advised / target.rmse_unit:.2g}"
    if target.relative_to is not None:
        advice += f" with relative_to={target.relative_to!r}"
    else:
        advice += ", or for a share of the standard deviation with relative_to='std'"
    warn(
        f"{variable or 'the model'} is within its bound ({target}), but has lost much of {what}: "
        f"about {lost:.3g} of {whole:.3g}, as a root mean square. To keep it, ask "
        f"{'by name ' * bool(variable)}for {advice}",
        VariationWarning,
    )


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
    unmasked = model._without_origin()  # the probe has its own gaps
    return _seen(probe) - _rebuilt(unmasked, picks)


def keeps_change(model: Model, axis: int) -> bool:
    """Say whether a model shows by itself that its error is small beside its change on an axis."""
    kept, lost = deviation(model, [axis]), model.rmse or 0.0
    return kept is not None and lost <= MUCH * math.hypot(lost, kept)


def check_variation(model: Model, target: Target, probe: Probe | None = None) -> None:
    """Warn if a model meets its target, but has lost much of the data's variation or change."""
    if not model.rmse or not model.error or not target.holds(model.error, model.rmse):
        return
    eps = epsilon(model.dtype)
    rounding = 64 * eps * model.rmse / model.error
    if model.rmse <= rounding:
        return
    if probe is not None and probe.slices:
        change = _change(_seen(probe), probe.axis)
        if model.rmse < MUCH / 2 * change or keeps_change(model, probe.axis):
            return
        # A bound this small may be only the rounding error of a difference of energies.
        may_be_rounding = model.error_kind == "bound" and model.error**2 < 1024 * eps
        if may_be_rounding and _rms(_residual(model, probe)) < model.rmse / 4:
            return
    # A model with gaps is rebuilt on a grid, and only once.
    sample = functools.cache(lambda: _rebuilt(model, grid(model.shape, _CLOSE_LOOK)))

    def kept(axis: int | None) -> float:
        found = deviation(model, range(model.ndim) if axis is None else [axis])
        return _change(sample(), axis) if found is None else found

    if target.relative_to != "std":  # a share of the deviation was asked for with open eyes
        std = origin_of(model).std or math.hypot(model.rmse, kept(None))
        if std > rounding and model.rmse > MUCH * std:
            warn_lost(target, "the data's variation", model.rmse, std)
            return
    if probe is not None and len(probe.slices) > 1:
        _check_change(model, model.rmse, target, probe, rounding, kept)


def _check_change(
    model: Model,
    rmse: float,
    target: Target,
    probe: Probe,
    rounding: float,
    kept: Callable[[int], float],
) -> None:
    """The probe tells what share of the error changes along the stream; the model, the rest."""
    axis, seen, residual = probe.axis, _seen(probe), _residual(model, probe)
    change, lost = _change(seen, axis), _change(residual, axis)
    if change <= rounding or lost <= MUCH / 2 * change:
        return
    lost = rmse * lost / _rms(residual)
    change = math.hypot(lost, kept(axis))
    if lost > MUCH * change:
        name = repr(model.dims[axis]) if origin_of(model).labels else axis
        warn_lost(target, f"the data's change along axis {name}", lost, change)


def level_axes(shape: Sequence[int]) -> list[int]:
    """Return the axes that are not a map's or a picture's. A short last one is of channels.

    >>> level_axes((24, 37, 90, 180)), level_axes((480, 640, 3))
    ([0, 1], [2])
    """
    order = len(shape)
    if order > 2 and 2 * shape[-1] <= min(shape[-3:-1]):
        return [*range(order - 3), order - 1]
    return list(range(order - 2))
