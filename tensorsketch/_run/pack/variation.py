"""How much a variable varies, and whether its bound leaves enough of that."""

import dataclasses
import functools
import math
from collections.abc import Sequence

import numpy as np

from tensorsketch._base.arrays import CPU
from tensorsketch._base.errors import VariationWarning, warn
from tensorsketch._data.encoding import Encoding
from tensorsketch._linalg.measures import Spread
from tensorsketch.codec._settings import spread_of
from tensorsketch_backends import Array, backend_of

from .errors import Errors
from .plan import Plan

_MUCH = 0.5  # of the standard deviation
_SAMPLE = 1 << 14  # cells


def layer_spread(encoding: Encoding, layer: Array) -> Spread:
    """Measure the values that a layer stands for."""
    backend = backend_of(layer) or CPU
    if np.ma.isMA(layer):
        layer = layer.compressed()
    with backend.scope():
        return spread_of(backend, layer, encoding)


def rough_spread(plan: Plan, layer: Array, errors: Errors) -> Spread:
    """Measure a coded layer just well enough to say whether its errors are large beside it."""
    if not plan.asked.size or plan.asked.relative_to:  # lossless, or a share that the user chose
        return Spread()
    if any(plan.origin):  # what is appended is too short to judge a bound by
        return Spread()
    step = math.ceil((math.prod(layer.shape) / _SAMPLE) ** (1 / layer.ndim))
    sample = layer[(slice(None, None, step),) * layer.ndim]
    spread = layer_spread(plan.conversion.source, sample)
    if step > 1 and errors.rmse >= _MUCH * spread.std:  # a sample can miss rare peaks
        spread = layer_spread(plan.conversion.source, layer)
    return dataclasses.replace(spread, count=errors.cells)


def warn_if_lost(key: str, errors: Errors, spreads: Sequence[Spread]) -> None:
    """Warn of a bound that does not suit a variable, as one for kelvins does not suit rain."""
    deviation = functools.reduce(Spread.joined, spreads).std
    if 0 < _MUCH * deviation <= errors.rmse:
        warn(
            f"{key} is within its bound, but has lost much of its variation: the error is "
            f"{errors.rmse:.3g} of {deviation:.3g}, as a root mean square. To keep it, give it a "
            "smaller bound by name, or a share of the standard deviation with relative_to='std'",
            VariationWarning,
        )
