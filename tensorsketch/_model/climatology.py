"""The mean of each group of steps, and the departures from those means, as models.

If the same cells are missing at every step, both only change the axis's factor. Otherwise each
place has means of its own steps, which have no low rank. They are found in blocks and kept whole.

At each place, taking out means is an orthogonal projection, so it makes no error larger. The mean
of n cells has at most the norm of their errors, over the root of n.
"""

import dataclasses
import itertools
import math
from typing import NamedTuple

import numpy as np

from tensorsketch._base.arrays import cut_axis, epsilon, real_dtype, spans
from tensorsketch._base.errors import check_fits
from tensorsketch._data.mask import Mask
from tensorsketch._linalg.multilinear import mode_product
from tensorsketch._linalg.scaling import energy
from tensorsketch_backends import Array, Backend

from .deriving import ErrorNorm, mask_of_part, rated, selected, stored
from .groups import Groups
from .statistics import norm
from .structure import Origin, Pick, Structure, working_copy
from .weighted import Weighted, standing

_STEPS_AT_ONCE = 512  # that are added to their groups by one product; only speed rests on it
_REMEDY = "select a part, or take fewer groups"
# The share by which a difference of two energies is lowered, to be a floor in spite of rounding.
# It is used only if it is above the root of the precision, as a share of the larger energy.
_SLACK = 1e-3


class Means(NamedTuple):
    """Means that were found in blocks.

    Attributes
    ----------
    values : array
        Where a group has no cell present, it is the mean of the model's own values.
    counts : array
        Of the cells that are present, on the host.
    scatter : float or None
        A floor on the norm of the departures from the means, if rounding allows one.
    """

    values: Array
    counts: Array
    scatter: float | None


def means(model: Structure, groups: Groups) -> Structure:
    """Return the model of each group's mean."""
    axis, labels = groups.axis, model._origin.labels
    with model._backend.scope():
        working, unit = working_copy(model)
        cells = Weighted.of(working, [], model._gaps())
        if cells.free([axis]):
            found = working._with_factors({axis: _mean_rows(cells, groups)})._orthogonalised()
            rows = [np.arange(n) for n in groups.shape(model.shape)]
            mask, fewest = mask_of_part(model, rows), groups.sizes.min()
        else:
            values, counts, _ = _in_blocks(cells, groups)
            found = working._of_dense(values, axis)
            mask = Mask.of(counts.shape, (), lambda rows: counts[np.ix_(*rows)] == 0)
            fewest = counts.min(where=counts > 0, initial=groups.sizes.max())
        origin = Origin(labels and groups.in_place_of_steps(labels.with_new_values(True)), mask)
        found, error = stored(found, unit, model.dtype, origin), _error(model, found, groups)
        return rated(found, error._replace(norm=error.norm / math.sqrt(fewest)))


def anomalies(model: Structure, groups: Groups) -> Structure:
    """Return the model of each cell less its group's mean."""
    model, groups = only_grouped(model, groups)
    backend, axis, labels, scatter = model._backend, groups.axis, model._origin.labels, None
    with backend.scope():
        working, unit = working_copy(model)
        cells = Weighted.of(working, [], model._gaps())
        found = working._centred(axis) if axis in cells.steady and len(groups.keys) == 1 else None
        if found is None and working._factor(axis) is None:
            cells = dataclasses.replace(cells, model=working._with_every_factor())
        if found is None and cells.free([axis]):
            rows = cells.factor(axis) - backend.take(_mean_rows(cells, groups), groups.codes, 0)
            found = cells.model._with_factors({axis: rows})._orthogonalised()
        elif found is None:
            values, _, scatter = _in_blocks(cells, groups)
            found = cells.model._plus(_at_each_step(cells.model._of_dense(-values, axis), groups))
        origin = Origin(labels and groups.beside_steps(labels.with_new_values(True)), model._gaps())
        found, error = stored(found, unit, model.dtype, origin), _error(model, found, groups)
        return rated(found, error, None if scatter is None else unit * scatter - error.norm)


def only_grouped(model: Structure, groups: Groups) -> tuple[Structure, Groups]:
    """Drop the steps that are in no group, as xarray's arithmetic on groups does."""
    steps = np.flatnonzero(groups.codes >= 0)
    if len(steps) == len(groups.codes):
        return model, groups
    part = selected(model, along(model, groups.axis, steps))
    return part, dataclasses.replace(groups, codes=groups.codes[steps])


def along(model: Structure, axis: int, steps: Array) -> list[Pick]:
    """Return the picks that select along one axis only."""
    return [steps if a == axis else None for a in range(model.ndim)]


def _at_each_step(by_group: Structure, groups: Groups) -> Structure:
    width = by_group._factor(groups.axis).shape[1]  # type: ignore[union-attr]
    nbytes = 4 * len(groups.codes) * width * by_group.dtype.itemsize
    check_fits(by_group._backend, nbytes, "the model of the anomalies", _REMEDY)
    return by_group._with_rows(along(by_group, groups.axis, groups.codes))


def _error(model: Structure, working: Structure, groups: Groups) -> ErrorNorm:
    """Return the model's error, with the rounding of the sums and of a result in another form."""
    error = ErrorNorm.of(model)
    rounding = groups.sizes.max() * epsilon(working.dtype) + working._rounding()
    return error.plus(rounding * norm(model._in_type(model.dtype)))


def _mean_rows(cells: Weighted, groups: Groups) -> Array:
    """Return the mean of each group's rows of a free axis's factor."""
    backend, factor = cells.model._backend, cells.factor(groups.axis)
    sums = backend.zeros((len(groups.keys), factor.shape[1]), cells.model.dtype)
    sums = _added(backend, sums, factor, groups.codes, (0, 0), 0)
    return sums / cells.placed(groups.sizes[:, None])


def _added(
    backend: Backend, sums: Array, block: Array, codes: Array, at: tuple[int, ...], axis: int
) -> Array:
    """Add each slice of a block to its group's. `at` is the block's offset on the other axes."""
    for run in spans(len(codes), _STEPS_AT_ONCE):
        met = np.unique(codes[run][codes[run] >= 0])
        if not len(met):
            continue
        members = backend.from_host(met[:, None] == codes[run], backend.dtype_of(block))
        parts = mode_product(backend, cut_axis(block, axis, run), members, axis)
        edges = [0, *(np.flatnonzero(np.diff(met) > 1) + 1).tolist(), len(met)]
        for first, end in itertools.pairwise(edges):  # runs of neighbouring groups
            corner = (*at[:axis], int(met[first]), *at[axis + 1 :])
            sums = backend.add_at(sums, corner, cut_axis(parts, axis, slice(first, end)))
    return sums


def _in_blocks(cells: Weighted, groups: Groups) -> Means:
    """Find the means in one pass over the cells."""
    model, axis = cells.model, groups.axis
    backend, xp, shape = model._backend, model._backend.xp, groups.shape(model.shape)
    check_fits(backend, 6 * math.prod(shape) * model.dtype.itemsize, "the groups' means", _REMEDY)
    real, whole = real_dtype(model.dtype), 0.0
    seen, every = (backend.zeros(shape, model.dtype) for _ in range(2))
    counts = backend.zeros(shape, real)
    for tile, values, weights in cells.blocks():
        where = (groups.codes[tile[axis]], tuple(run.start for run in tile), axis)
        present = backend.zeros((), real) + 1 if weights is None else weights
        every = _added(backend, every, values, *where)
        values = values * present
        seen = _added(backend, seen, values, *where)
        counts = _added(backend, counts, xp.broadcast_to(present, values.shape), *where)
        whole += energy(backend, values)
    every = every / cells.placed(standing(groups.sizes, axis, model.ndim))
    seen = seen / xp.where(counts > 0, counts, xp.ones_like(counts))
    left = whole - energy(backend, seen * xp.sqrt(counts))
    scatter = math.sqrt(left * (1 - _SLACK)) if left > whole * math.sqrt(epsilon(real)) else None
    return Means(xp.where(counts > 0, seen, every), backend.to_host(counts), scatter)
