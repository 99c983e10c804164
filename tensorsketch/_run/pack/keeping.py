"""Values that must stay exact, where integers are packed. The nearest code stands for each."""

from collections.abc import Sequence

import numpy as np

from tensorsketch._base.arrays import on_host
from tensorsketch._base.errors import warn
from tensorsketch._data.field import Field
from tensorsketch.io._series.conforming import Conversion, Form
from tensorsketch.io._series.joined import JoinedField
from tensorsketch_backends import Array

_MOST_NEAR = 256  # values in one chunk that stand for a kept one: one for each file's packing


def coarsest_step(field: Field, form: Form) -> float:
    """Return the step between the codes that a source's values come from, or 0 for floats."""
    return max(form.step, field.coarsest_step if isinstance(field, JoinedField) else 0.0)


def _holding(values: Array, value: float, step: float) -> Array:
    """Return which cells have a value, or the nearest code to it."""
    return abs(values - value) <= step / 2 if step else values == value


def kept_codes(keep: Sequence[float], store: Form, truth: Array, step: float) -> tuple[float, ...]:
    """Return the store's codes that stand for some values, in a chunk from codes of this step."""
    encoding = store.declared
    if step and keep and not store.step:  # each file's own nearest code is now a float
        values = np.asarray(on_host(truth))
        near = np.logical_or.reduce([_holding(values, value, step) for value in keep])
        found, counts = np.unique(values[near], return_counts=True)
        keep = [*keep, *found[np.argsort(-counts, kind="stable")[:_MOST_NEAR]].tolist()]
    codes = [(value - encoding.offset) / encoding.scale for value in keep]
    return tuple(map(round, codes) if store.step else codes)


def lost_value(
    keep: Sequence[float], conversion: Conversion, truth: Array, values: Array
) -> float | None:
    """Return any value that is in other cells once they are rounded to the store's form."""
    before, after = conversion.source.step, conversion.target.step or conversion.source.step
    for value in keep:
        if (
            _holding(on_host(truth), value, before) != _holding(on_host(values), value, after)
        ).any():
            return value
    return None


def warn_of_packing(key: str, form: Form, keep: Sequence[float], by_value: bool) -> None:
    """Warn where packed integers, which a store keeps as they are, do not suit what is asked."""
    encoding, reason = form.declared, None
    if not form.step or encoding.unpacked is None:
        return
    for value in keep:
        code = round((value - encoding.offset) / encoding.scale)
        narrow = encoding.unpacked.type(code) * encoding.scale + encoding.offset
        wide = code * encoding.scale + encoding.offset
        if narrow == value and encoding.unpacked.type(wide) != value:
            reason = f"xarray unpacks a store's in float64, and so reads {value:g} as {wide:.3g}"
    if by_value and encoding.offset:
        reason = "with an add_offset each chunk gets the bound of its least value, which may be 0"
    if reason:
        warn(
            f"{key} is packed integers: {reason}. To avoid that, pack what xarray's open_dataset "
            "gives",
            UserWarning,
        )
