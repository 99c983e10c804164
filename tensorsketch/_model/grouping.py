"""What `groupby` gives: a model whose steps are in groups."""

import dataclasses
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, cast

import numpy as np

from tensorsketch._base import checks
from tensorsketch._base.errors import check_fits
from tensorsketch._base.retries import retried
from tensorsketch_backends import Array, Backend

from . import climatology, deriving, statistics
from .arguments import Axis, axes_of, axis_or_dim, labels_of, presented
from .climatology import along
from .groups import Groups
from .records import coordinate_of
from .structure import Origin, Structure, working_copy
from .weighted import Weighted, standing

if TYPE_CHECKING:
    from .model import Model


class GroupBy:
    """A model whose steps along one axis are in groups. Missing cells are skipped.

    Results have the groups in place of the steps, in the order of `labels`. Iterating gives each
    label with the model of its steps. Subtracting a model of means takes each from its own steps.
    As in xarray, a statistic may name the axis of the steps, as in `mean("time")`.
    """

    def __init__(self, model: Structure, groups: Groups) -> None:
        self._model, self._groups = model, groups

    @property
    def _backend(self) -> Backend:
        return self._model._backend

    @property
    def labels(self) -> Array:
        """The groups' labels, sorted, as a NumPy array."""
        return self._groups.keys.copy()

    def __len__(self) -> int:
        return len(self._groups.keys)

    def __iter__(self) -> Iterator[tuple[object, "Model"]]:
        model, groups = self._model, self._groups
        for key, steps in zip(groups.keys, groups.members(), strict=True):
            yield key, cast("Model", deriving.selected(model, along(model, groups.axis, steps)))

    def __repr__(self) -> str:
        dim = labels_of(self._model).dims[self._groups.axis]
        return f"<{len(self)} groups {self._groups.name!r} along {dim!r} of {self._model!r}>"

    @retried
    def mean(self, axis: Axis | None = None, *, dim: Axis | None = None) -> "Model":
        """Return each group's mean, as a model. A place with no cell in a group is missing."""
        self._check_axis(axis, dim)
        return cast("Model", climatology.means(self._model, self._groups))

    def sum(self, axis: Axis | None = None, *, dim: Axis | None = None) -> Array:
        """Return each group's sum: a `DataArray` if the model has labels, or else an array."""
        self._check_axis(axis, dim)
        return self._statistic("sum", 0)

    def var(self, axis: Axis | None = None, *, dim: Axis | None = None, ddof: int = 0) -> Array:
        """Return each group's variance, with the count less `ddof` as its divisor. See `sum`."""
        self._check_axis(axis, dim)
        return self._statistic("var", ddof)

    def std(self, axis: Axis | None = None, *, dim: Axis | None = None, ddof: int = 0) -> Array:
        """Return each group's standard deviation, which is the square root of `var`."""
        self._check_axis(axis, dim)
        return self._statistic("std", ddof)

    def _check_axis(self, axis: Axis | None, dim: Axis | None) -> None:
        given, own = axis_or_dim(axis, dim), self._groups.axis
        if given is not None and axes_of(self._model, given) != (own,):
            raise ValueError(
                f"groups are reduced along {labels_of(self._model).dims[own]!r} only, not "
                f"{given!r}: leave the axis out, and reduce the result along the others"
            )

    @retried
    def _statistic(self, name: statistics.Statistic, ddof: int) -> Array:
        model, groups, backend = self._model, self._groups, self._backend
        ddof, nbytes = checks.integer("ddof", ddof, 0), 2 * model.dtype.itemsize
        nbytes *= math.prod(groups.shape(model.shape))
        check_fits(backend, nbytes, "the result", "select a part, or take fewer groups")
        with backend.scope():
            working, unit = working_copy(model)
            parts = [
                statistics.reduced(self._cells(working, steps), name, [groups.axis], ddof, unit)
                for steps in groups.members()
            ]
            values = backend.xp.concat(parts, axis=groups.axis)
            values = backend.cast(values, statistics.type_of(name, model.dtype))
        labels = labels_of(model).with_new_values(name == "std")
        return presented(model, values, groups.in_place_of_steps(labels))

    def _cells(self, working: Structure, steps: Array) -> Weighted:
        """Return the cells of some steps. If their axis has no factor, the others get no weight."""
        model, axis = self._model, self._groups.axis
        if working._factor(axis) is None:
            chosen = np.isin(np.arange(model.shape[axis]), steps).astype(float)
            return Weighted.of(working, [standing(chosen, axis, model.ndim)], model._gaps())
        rows = [steps if a == axis else np.arange(n) for a, n in enumerate(model.shape)]
        part = working._with_rows(along(model, axis, steps))
        return Weighted.of(part, [], deriving.mask_of_part(model, rows))

    @retried
    def __sub__(self, means: "Model") -> "Model":
        """Return the model of each step less its group's slice, such as a base period's mean."""
        if not isinstance(means, Structure):
            raise TypeError(
                f"only a model can be taken from groups, not a {type(means).__name__}: "
                "give one from groupby(...).mean(), or use to_xarray()"
            )
        model, groups = climatology.only_grouped(self._model, self._groups)
        places = _places_of(groups, model, means)[groups.codes]
        each = deriving.selected(means, along(means, groups.axis, places))
        labels, theirs = model._origin.labels, each._origin.labels
        if labels is not None and theirs is not None:
            theirs = dataclasses.replace(theirs.without([groups.axis]), dims=labels.dims)
        each._origin = Origin(labels and theirs, each._gaps())
        found = deriving.added(model, each, -1)
        if (both := found._origin.labels) is not None:
            found._origin = dataclasses.replace(found._origin, labels=groups.beside_steps(both))
        return cast("Model", found)


def _places_of(groups: Groups, model: Structure, means: Structure) -> Array:
    """Return where each group is in a model of means: by its label, if both models have labels."""
    remedy = "give the result of groupby(...).mean() for the same groups and places"
    if model._origin.labels is None or means._origin.labels is None:
        if means.shape != (shape := groups.shape(model.shape)):
            raise ValueError(f"the means have shape {means.shape}, but need {shape}: {remedy}")
        return np.arange(len(groups.keys))
    wanted, dims = groups.in_place_of_steps(labels_of(model)), labels_of(means).dims
    if dims != wanted.dims:
        raise ValueError(f"the means have the axes {dims}, but need {wanted.dims}: {remedy}")
    ours, theirs = groups.keys, coordinate_of(means, groups.name).values
    if theirs.dtype.kind == "U":  # as labels of other types are stored
        ours = wanted.coords[groups.name].values
    places = {key: number for number, key in enumerate(theirs)}
    for key in ours:
        if key not in places:
            raise ValueError(f"the means have no {groups.name} {key}: {remedy}")
    return np.array([places[key] for key in ours])
