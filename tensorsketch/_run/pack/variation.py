"""How much a variable varies, and whether its bound leaves enough of that."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from tensorsketch._base.arrays import CPU, on_host
from tensorsketch._base.errors import VariationWarning, warn
from tensorsketch._data.encoding import Encoding
from tensorsketch._linalg.measures import Spread
from tensorsketch._model.variation import MUCH, level_axes, warn_lost
from tensorsketch.codec._far import Census
from tensorsketch.codec._settings import spread_of
from tensorsketch_backends import Array, Backend, backend_of

from .plan import Errors, Plan
from .staging import Receipt

Result = TypeVar("Result")

_SAMPLE, _LEVEL_SAMPLE = 1 << 14, 1 << 10  # cells
_MOST_LEVELS = 200
_MANY_ZEROS, _MOVED = 0.05, 0.03  # shares of the cells, and of the zeros, above which it warns
_SUITED = 4  # times the least variation that a bound suits: some level must have so much


def _measured(
    measure: Callable[[Backend, Array, Encoding], Result], encoding: Encoding, layer: Array
) -> Result:
    backend = backend_of(layer) or CPU
    with backend.scope():
        cells = layer.compressed() if np.ma.isMA(layer) else layer
        return backend.retrying(lambda: measure(backend, cells, encoding))


def layer_census(encoding: Encoding, layer: Array) -> Census:
    """Measure the values that a layer stands for, with its far fills apart."""
    return _measured(Census.of, encoding, layer)


def rough_spread(plan: Plan, layer: Array, errors: Errors) -> Spread:
    """Measure a coded layer just well enough to say whether its errors are large beside it."""
    if not plan.target.bound or plan.target.relative_to:  # lossless, or a share that the user chose
        return Spread()
    if any(plan.origin):  # what is appended is too short to judge a bound by
        return Spread()
    step = math.ceil((math.prod(layer.shape) / _SAMPLE) ** (1 / layer.ndim))
    sample = layer[(slice(None, None, step),) * layer.ndim]
    spread = _measured(spread_of, plan.conversion.source.encoding, sample)
    if step > 1 and errors.rmse > MUCH * spread.std:  # a sample can miss rare peaks
        spread = _measured(spread_of, plan.conversion.source.encoding, layer)
    return dataclasses.replace(spread, count=errors.cells)


def flattened(plan: Plan, layer: Array, errors: Errors) -> tuple[str, int, int] | None:
    """Return an axis whose steps one bound does not all suit, and how many of how many fail."""
    if not plan.dims or plan.shares is not None or plan.kind == "relative_error" or not errors.rmse:
        return None
    encoding = plan.conversion.source.encoding
    for axis in level_axes(layer.shape):
        count, dim = layer.shape[axis], plan.dims[axis]
        if not 1 < count <= _MOST_LEVELS or dim.lower() in ("time", "t", "dim_0"):
            continue
        step = math.ceil((math.prod(layer.shape) / count / _LEVEL_SAMPLE) ** (1 / (layer.ndim - 1)))
        box = tuple(slice(None, None, 1 if other == axis else step) for other in range(layer.ndim))
        sample = np.moveaxis(on_host(layer[box]), axis, 0)
        spreads = np.array([_measured(spread_of, encoding, level).std for level in sample])
        # A step that is mostly one value, as the edge of a scan is, has little error.
        rows = np.sort(np.ma.getdata(sample).reshape(count, -1))
        is_sparse = (rows == rows[:, rows.shape[1] // 2, None]).mean(axis=1) > 0.5
        flat = (spreads > 0) & (MUCH * spreads < errors.rmse) & ~is_sparse
        if flat.any() and MUCH * spreads.max() > _SUITED * errors.rmse:
            return dim, int(flat.sum()), count
    return None


def warn_of_detail(plan: Plan, receipts: Sequence[Receipt]) -> None:
    """Warn if a bound that is met has flattened some levels, or has moved many zeros."""
    for dim, count, steps in (receipt.flattened for receipt in receipts if receipt.flattened):
        warn(
            f"{plan.key} is within its bound, but that is too loose for {count} of {steps} steps "
            f"of {dim}, which vary little. For a bound on each, give per={dim!r} with "
            "relative_to='std'",
            VariationWarning,
        )
    errors = functools.reduce(Errors.joined, (receipt.errors for receipt in receipts), Errors())
    if errors.zeros > _MANY_ZEROS * errors.cells and errors.moved_zeros > _MOVED * errors.zeros:
        warn(
            f"{plan.key} is within its bound, but about {errors.moved_zeros / errors.zeros:.0%} of "
            "its zeros are no longer 0. If they mean something, such as no rain or no ice, give "
            "keep=[0]",
            VariationWarning,
        )


def warn_if_lost(plan: Plan, errors: Errors, spreads: Sequence[Spread]) -> None:
    """Warn of a bound that does not suit a variable, as one for kelvins does not suit rain."""
    key, encoding = plan.key, plan.encoding
    if encoding.limited and plan.target.bound and not errors.cells and not any(plan.origin):
        warn(
            f"{key} has no cell within {encoding.valid_range()}, so readers will take all of it "
            "for missing. Its values are kept exactly. If the range is stale, remove it",
            UserWarning,
        )
    if plan.target.relative and not plan.bound:
        warn(
            f"{key} does not vary, so {plan.target} is a bound of 0, and steps that are appended "
            "will be lossless too. If they may vary, give a bound in the data's units",
            UserWarning,
        )
    elif plan.per and plan.shares is not None and not plan.shares.all():
        warn(
            f"{key} does not vary at {np.count_nonzero(plan.shares == 0)} of the steps that per "
            "names, so their bound is 0, in appends too. If they may vary, give a labelled array "
            "of bounds in the data's units",
            UserWarning,
        )
    deviation = functools.reduce(Spread.joined, spreads).std
    if 0 < MUCH * deviation < errors.rmse:
        warn_lost(plan.target, "its variation", errors.rmse, deviation, key)
