"""Empirical orthogonal functions: the leading patterns of a model along one axis."""

import dataclasses
import math

import numpy as np

from tensorsketch._base import checks
from tensorsketch._base.arrays import epsilon, real_dtype
from tensorsketch._base.errors import check_fits
from tensorsketch._data.labels import Coordinate, Labels, distinct
from tensorsketch._data.mask import Mask
from tensorsketch._linalg.multilinear import mode_product
from tensorsketch_backends import Array

from .arguments import Axis, Weights, axis_of, labels_of, presented, weights_of
from .indexing import refuse_many_axes
from .structure import Structure, working_copy
from .weighted import Weighted


@dataclasses.dataclass(frozen=True)
class EOFs:
    """What `eof` gives. The centred, weighted data is about `series` times `patterns`.

    Attributes
    ----------
    patterns : array, (count, *other axes)
        Orthonormal, with NaN in the missing cells.
    series : array, (length, count)
        In the data's units. Each has its largest entry positive, which fixes the signs.
    variance_ratio : array, (count,)
        Each pattern's share of the model's variance along the axis.
    data_variance_ratio : array, (count,), or None
        An estimate of each pattern's share of the data's variance, which is taken to be the model's
        plus its error's. It is too low if `rmse` is a loose bound, and None if that is not known.
    """

    patterns: Array
    series: Array
    variance_ratio: Array
    data_variance_ratio: Array | None = None

    __module__ = "tensorsketch"


def eof(model: Structure, count: int, along: Axis, weights: Weights) -> EOFs:
    """Check the arguments, and return the patterns in the model's precision, with its labels."""
    refuse_many_axes(model, "eof")
    backend, axis, count = model._backend, axis_of(model, along), checks.integer("count", count)
    labels, others = labels_of(model), [a for a in range(model.ndim) if a != axis]
    given = weights_of(model, weights, others)
    if any(array.shape[axis] > 1 for array in given):
        raise ValueError(f"weights must not change along {labels.dims[axis]!r}, the series' axis")
    nbytes = 16 * count * math.prod(model.shape[a] for a in others)
    check_fits(backend, nbytes, "the patterns", "select a part first")
    with backend.scope():
        working, unit = working_copy(model)
        cells = Weighted.of(working, [array**2 for array in given], _never_seen(model, axis))
        found = _leading(cells, axis, count, unit, model.rmse)
        patterns, series = (backend.cast(a, model.dtype) for a in (found.patterns, found.series))
        spatial, temporal = labels.without([axis]), labels.without(others)
        mode = distinct([*labels.dims, *labels.coords, "mode"])[-1]

        def by_mode(ratios: Array) -> Array:
            ratios = backend.cast(ratios, real_dtype(model.dtype))
            return presented(model, ratios, _with_modes(Labels(()), mode, count, 0, False))

        return EOFs(
            presented(model, patterns, _with_modes(spatial, mode, count, 0, False)),
            presented(model, series, _with_modes(temporal, mode, count, 1, True)),
            by_mode(found.variance_ratio),
            None if model.rmse is None else by_mode(found.data_variance_ratio),
        )


def _never_seen(model: Structure, axis: int) -> Mask | None:
    """Return the mask of the places that are missing all along an axis."""
    cells = Weighted.of(model, [], model._gaps())
    if axis in cells.steady:
        return cells.mask
    never = cells.weight([axis]) == 0
    return Mask.of(model.shape, cells.steady | {axis}, lambda rows: never[np.ix_(*rows)])


def _leading(cells: Weighted, axis: int, count: int, unit: float, rmse: float | None) -> EOFs:
    """Find the series from a small triangle, and the patterns as mixtures of the slices."""
    backend, xp, basis = cells.model._backend, cells.model._backend.xp, None
    others = [a for a in range(cells.model.ndim) if a != axis]
    centred = [axis]
    # The error is taken to be even over the cells. Its mean along the axis is no variance.
    weight = cells.weight(range(cells.model.ndim)).item() * (1 - 1 / cells.model.shape[axis])
    lost = weight * min((rmse or 0.0) / unit, 1e100) ** 2
    if cells.free([axis]):  # then the centred slices are orthonormal mixtures of a few
        factor = cells.factor(axis)
        basis, few = backend.qr(factor - xp.sum(factor, axis=0) / factor.shape[0])
        cells, centred = cells.with_factors({axis: few}), []
    _, values, turn = backend.svd(cells.compacted(others).triangle(axis, centred))
    values = backend.to_host(values)
    if count > len(values):
        raise ValueError(f"count is {count}, but this model has at most {len(values)} patterns")
    mixtures = turn[:count, :].T
    series = backend.to_host(mixtures if basis is None else backend.matmul(basis, mixtures))
    largest = series[abs(series).argmax(axis=0), np.arange(count)]
    phases = np.where(largest, largest, 1) / abs(np.where(largest, largest, 1))
    leading = values[:count]
    clear = leading > 8 * epsilon(cells.model.dtype) * values[0]
    scales = np.where(clear, phases / np.where(clear, leading, 1), 0)
    unmixing = cells.placed(scales[:, None]) * backend.adjoint(mixtures)
    return EOFs(
        _patterns(cells, axis, unmixing, centred),
        cells.placed(series / phases * (leading * unit)),
        backend.from_host(leading**2 / (np.sum(values**2) or 1)),
        backend.from_host(leading**2 / (np.sum(values**2) + lost or 1)),
    )


def _patterns(cells: Weighted, axis: int, unmixing: Array, centred: list[int]) -> Array:
    """Return mixtures of the weighted slices, along the first axis."""
    backend, xp, mask = cells.model._backend, cells.model._backend.xp, cells.mask
    shape = list(cells.model.shape)
    shape[axis] = unmixing.shape[0]
    if not centred:
        cells, unmixing = cells.with_factors({axis: unmixing @ cells.factor(axis)}), None
    patterns = backend.zeros(tuple(shape), cells.model.dtype)
    for tile, values, weights in cells.blocks(centred, whole=axis):
        part = mode_product(backend, values, unmixing, axis)
        part = part if weights is None else part * xp.sqrt(weights)
        if mask is not None:
            rows = [np.arange(run.start, run.stop) for run in tile]
            rows[axis] = rows[axis][:1]
            part = xp.where(backend.from_host(mask.box(rows)), xp.full_like(part, math.nan), part)
        patterns = backend.add_at(patterns, tuple(run.start for run in tile), part)
    return xp.moveaxis(patterns, axis, 0)


def _with_modes(labels: Labels, mode: str, count: int, place: int, same_units: bool) -> Labels:
    """Return labels with an axis that numbers the patterns from 1."""
    dims = (*labels.dims[:place], mode, *labels.dims[place:])
    coords = labels.coords | {mode: Coordinate((mode,), np.arange(1, count + 1), {})}
    return dataclasses.replace(labels.with_new_values(same_units), dims=dims, coords=coords)
