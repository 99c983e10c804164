"""Fill the missing cells of a block with values that cost the model little.

Any filling keeps the tolerance, since the error is counted on the observed cells alone. A
good one keeps the model small. It depends on the block alone, so blocks can go in any order.
"""

import numpy as np

from tensorsketch._base.arrays import CPU, BadValue, on_host, refuse_values, working_dtype
from tensorsketch._data.interpolation import interpolated
from tensorsketch._linalg.scaling import normalise
from tensorsketch._linalg.target import Target
from tensorsketch_backends import Array, backend_of

from .completion import refill


def completed(
    block: Array, axis: int, target: Target, rank: int | None
) -> tuple[Array, Array | None]:
    """Return a block with no NaN or masked cells, and on the host where it had any."""
    origin, host = backend_of(block) or CPU, on_host(block)
    values, missing = np.ma.getdata(host), np.ma.getmask(host)
    if values.dtype.kind in "fc":
        missing = missing | np.isnan(values) if missing.any() else np.isnan(values)
    if not missing.any():
        return block, None
    with CPU.scope():
        values = _filled(values, missing, axis, target, rank)
    return origin.from_host(values, working_dtype(values.dtype, origin)), missing


def _filled(block: Array, missing: Array, axis: int, target: Target, rank: int | None) -> Array:
    """Return a copy of a block of a stream along `axis`, with its missing cells filled."""
    turned = np.moveaxis(block, axis, 0)
    slices = np.array(turned, working_dtype(block.dtype), order="C")
    gaps = np.ascontiguousarray(np.moveaxis(missing, axis, 0))
    holes = np.flatnonzero(gaps)
    slices.reshape(-1)[holes] = 0
    try:
        slices, unit, total = normalise(CPU, slices, "block")
    except BadValue:
        refuse_values(np.where(missing, 0, block), "block", slices.dtype)
    tol = target.tol
    if target.rmse is not None and total:
        seen = slices[~gaps]
        tol = target.measuring(seen * unit).at(CPU, seen.dtype, seen.shape, total, unit).tol
    present = ~gaps.reshape(len(gaps), -1).all(axis=1)  # the others stay zeros, which cost nothing
    if total and present.all():
        _fill_slices(slices, gaps, holes, tol, rank)
    elif total and gaps[present].any():
        holes = np.flatnonzero(gaps[present])
        slices[present] = _fill_slices(slices[present], gaps[present], holes, tol, rank)
    return np.moveaxis(slices if unit == 1 else slices * unit, 0, axis)


def _fill_slices(
    slices: Array, gaps: Array, holes: Array, tol: float | None, rank: int | None
) -> Array:
    """Fill the zeroed gaps of slices, whose flat indices are `holes`, in place.

    On a smooth field, cells that are always missing, such as land, are interpolated. That is
    the same linear map for each slice, so it adds no rank along the stream.
    """
    seen = len(gaps) - gaps.sum(axis=0, dtype=np.int32)
    never = seen == 0
    means = (slices.sum(axis=0) / np.maximum(seen, 1))[None].astype(slices.dtype)
    if lasting := np.count_nonzero(never) > never.size // 2000:  # not just a few, by chance
        interpolated(means, never)
    else:
        means[0, never] = means.mean()
    smooth = lasting and _is_smooth(slices[0], gaps[0])
    if not smooth or (seen % len(gaps)).any():
        slices.reshape(-1)[holes] = means.reshape(-1)[holes % means.size]
        refill(slices, gaps, holes, tol, rank)
    return interpolated(slices, never) if smooth else slices


def _is_smooth(field: Array, gaps: Array) -> bool:
    """Say whether neighbours along the long axes differ far less than cells do at large."""
    values = np.where(gaps, np.nan, field)
    steps = [abs(np.diff(values, axis=axis)) ** 2 for axis, n in enumerate(field.shape) if n > 8]
    known = [step[~np.isnan(step)] for step in steps]
    return bool(known) and all(k.size and k.mean() <= 0.5 * np.nanvar(values) for k in known)
