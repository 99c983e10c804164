"""Fill the missing cells of a block with values that cost the model little.

Any filling keeps the tolerance, since the error is counted on the observed cells alone. A
good one keeps the model small. It depends on the block alone, so blocks can go in any order.
"""

import math

import numpy as np

from tensorsketch._base.arrays import (
    CPU,
    BadValue,
    cut_axis,
    mask_to_host,
    on_host,
    refuse_values,
    to_front,
    working_dtype,
)
from tensorsketch._data.interpolation import interpolated
from tensorsketch._linalg.measures import Gaps
from tensorsketch._linalg.scaling import energy, is_faint, norm, normalise
from tensorsketch._linalg.target import Target
from tensorsketch_backends import Array, Backend, backend_of

from .completion import Holes, best_axes, from_neighbours, harmless, hidden_cells, refilled

_BY_CHANCE = 1 / 2000  # of the cells: so few may be missing in every slice by chance


class _Faint(Exception):
    """The values are so small that a device would take some of them as 0."""


def completed(
    block: Array, axis: int, target: Target, rank: int | None
) -> tuple[Array, Gaps | None]:
    """Return a block with no NaN or masked cells, filled where it is, and any gaps that it had.

    The host fills it if its device has no room, since parts of it would be filled otherwise, or
    if the device would lose digits of its values.
    """
    backend = backend_of(block) or CPU
    try:
        return _completed(backend, block, axis, target, rank)
    except (MemoryError, _Faint):
        if backend is CPU:
            raise
    filled, gaps = _completed(CPU, on_host(block), axis, target, rank)
    if gaps is None:
        return block, None
    with backend.scope():
        return backend.from_host(filled), gaps._replace(on_device=backend.from_host(gaps.on_host))


def _completed(
    backend: Backend, block: Array, axis: int, target: Target, rank: int | None
) -> tuple[Array, Gaps | None]:
    values, missing = block, None
    if np.ma.isMA(block):
        values, missing = block.data, np.ma.getmaskarray(block)
    with backend.scope():
        if backend.dtype_of(values).kind in "fc":
            missing = backend.xp.isnan(values) if missing is None else missing | np.isnan(values)
        if missing is None or not backend.xp.any(missing):
            return block, None
        gaps = Gaps(missing, mask_to_host(backend, missing))
        return _filled(backend, values, gaps, axis, target, rank)


def _filled(
    backend: Backend, block: Array, gaps: Gaps, axis: int, target: Target, rank: int | None
) -> tuple[Array, Gaps]:
    """Return a copy of a block of a stream along `axis`, with its missing cells filled."""
    xp, dtype = backend.xp, working_dtype(backend.dtype_of(block), backend)
    holes = Holes.of(backend, to_front(gaps.on_device, axis), to_front(gaps.on_host, axis))
    slices = xp.asarray(backend.load(to_front(block, axis), dtype), copy=True)
    slices = holes.put(slices, backend.zeros(holes.places.shape, dtype))
    try:
        slices, unit, total = normalise(backend, slices, "block")
    except BadValue:
        refuse_values(xp.moveaxis(slices, 0, axis), "block", dtype)
    if is_faint(backend, dtype, unit):
        raise _Faint
    tol, count = target.tol, holes.cells.size - holes.size
    if target.rmse is not None and total:
        if target.relative_to is not None:
            target = target.measuring(slices[~to_front(gaps.on_device, axis)] * unit)
        tol = target.at(backend, dtype, (count,), total, unit).tol
    present = ~holes.cells.reshape(len(holes.cells), -1).all(axis=1)
    if total and present.all():
        slices = _fill_slices(slices, holes, total, tol, rank)
    elif total and holes.cells[present].any():  # the other slices stay zeros, which cost nothing
        rows, cells = np.flatnonzero(present), holes.cells[present]
        their_holes = Holes.of(
            backend, backend.take(to_front(gaps.on_device, axis), rows, 0), cells
        )
        some = _fill_slices(backend.take(slices, rows, 0), their_holes, total, tol, rank)
        slices = backend.scatter_add(xp.zeros_like(slices), rows, some)
    filled = unit * norm(backend, holes.at(slices))
    gaps = gaps._replace(filled=filled, beside=unit * math.sqrt(total))
    return xp.moveaxis(slices if unit == 1 else slices * unit, 0, axis), gaps


def _fill_slices(
    slices: Array, holes: Holes, total: float, tol: float | None, rank: int | None
) -> Array:
    """Fill the zeroed holes of slices, which have the energy `total` and may be written to.

    On a smooth field, cells that are always missing, such as land, are interpolated. That is
    the same linear map for each slice, so it adds no rank along the stream.
    """
    backend, xp, gaps, hidden = holes.backend, holes.backend.xp, holes.cells, hidden_cells(holes)
    axes, score = best_axes(slices, holes, hidden)

    def by_neighbours(cells: Holes) -> Array:
        values = from_neighbours(slices, holes, axes, cells.places)
        return xp.where(xp.isnan(values), xp.mean(hidden.at(slices)), values)

    if score <= harmless(slices, holes, total, tol):
        return holes.put(slices, by_neighbours(holes))
    seen = len(gaps) - gaps.sum(axis=0, dtype=np.int32)
    never, dtype = seen == 0, backend.dtype_of(slices)
    lasting = np.count_nonzero(never) > _BY_CHANCE * never.size
    smooth = lasting and _is_smooth(backend, slices[0, ...], gaps[0])
    if not smooth or (seen % len(gaps)).any():  # some cells are missing only at times
        means = xp.sum(slices, axis=0, keepdims=True) / backend.from_host(
            np.maximum(seen, 1), dtype
        )
        if lasting:
            means = interpolated(backend, means, never)
        else:
            means = xp.where(backend.from_host(never), xp.sum(means) / never.size, means)
        values, guess = (
            xp.take(xp.reshape(means, (-1,)), h.places % never.size) for h in (holes, hidden)
        )
        if score * hidden.size < energy(backend, guess - hidden.at(slices)):
            values, guess = by_neighbours(holes), by_neighbours(hidden)
        slices = holes.put(slices, values)
        if 0 < hidden.size < gaps.size - holes.size:  # some cells judge, and some are learned from
            slices = refilled(slices, holes, hidden, guess, tol, rank)
    return interpolated(backend, slices, never) if smooth else slices


def _is_smooth(backend: Backend, field: Array, gaps: Array) -> bool:
    """Say whether the differences of neighbours are small beside the field's variance.

    The field is 0 at its gaps, which are on the host.
    """
    axes = [axis for axis, length in enumerate(field.shape) if length > 8]
    if not axes or gaps.all():
        return False

    def mean_square(values: Array, unknown: Array) -> float:
        count = unknown.size - np.count_nonzero(unknown)
        known = backend.xp.where(backend.from_host(unknown), backend.xp.zeros_like(values), values)
        return energy(backend, known) / count if count else math.inf

    def steps(axis: int) -> float:
        before, after = slice(0, field.shape[axis] - 1), slice(1, field.shape[axis])
        differences = cut_axis(field, axis, after) - cut_axis(field, axis, before)
        return mean_square(differences, cut_axis(gaps, axis, after) | cut_axis(gaps, axis, before))

    mean = backend.xp.sum(field) / (gaps.size - int(np.count_nonzero(gaps)))
    variance = mean_square(field - mean, gaps)
    return all(steps(axis) <= 0.5 * variance for axis in axes)
