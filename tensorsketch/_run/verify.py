"""The true error of a model, from reading its data again."""

import math
from typing import Any

import numpy as np

from tensorsketch._base.arrays import CPU, cut_axis
from tensorsketch._data.field import EntryField, Field
from tensorsketch._linalg.scaling import norm
from tensorsketch.tucker import Tucker
from tensorsketch.tucker._sparse.decomposition import summed


def true_error(model: Any, data: Field) -> float:
    """Return the relative Frobenius error over the observed cells."""
    model = model.to("cpu")
    if isinstance(data, EntryField) and not data.small:
        return _on_entries(model, data)
    lost, total, start = 0.0, 0.0, 0
    for block in data.blocks(data.axis):
        run = slice(start, start := start + block.shape[data.axis])
        values = np.ma.filled(block.astype(np.result_type(block, float)), np.nan)
        seen = ~np.isnan(values)
        values = values[seen]
        lost = math.hypot(lost, norm(CPU, values - cut_axis(model, data.axis, run)[seen]))
        total = math.hypot(total, norm(CPU, values))
    return lost / total if total else 0.0


def _on_entries(model: Any, data: EntryField) -> float:
    """Hold the entries, to add up repeats. The model's energy is its core's."""
    where, sums = summed(*data.all_entries())
    found, total = model[tuple(where.T)], norm(CPU, sums) or 1.0
    whole = norm(CPU, model.core if isinstance(model, Tucker) else model.singular_tubes)
    elsewhere = max(0.0, (whole / total) ** 2 - (norm(CPU, found) / total) ** 2)
    return math.sqrt((norm(CPU, sums - found) / total) ** 2 + elsewhere)
