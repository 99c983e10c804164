"""Which group each step of an axis is in, and the labels of results by group."""

import dataclasses
from typing import Self

import numpy as np

from tensorsketch._base.optional import require
from tensorsketch._data.labels import Coordinate, Labels, numbers_or_text
from tensorsketch_backends import Array

from .arguments import Axis, axis_of, labels_of
from .records import Series, coordinate_of, series_of, without_missing
from .structure import Structure


@dataclasses.dataclass(frozen=True)
class Groups:
    """The steps of one axis, in groups.

    Attributes
    ----------
    keys : array
        The distinct labels, sorted.
    codes : array
        For each step, the place of its label in `keys`, or -1 if it has none.
    """

    axis: int
    name: str
    keys: Array
    codes: Array

    @classmethod
    def of(cls, model: Structure, by: object, axis: Axis | None) -> Self:
        """Check what a user groups by: a coordinate, a part of its dates, or an array."""
        series = without_missing(_series(model, by, axis))
        if not len(series.steps):
            raise ValueError("every step's group is missing: give at least one step a label")
        try:
            keys, found = np.unique(series.values, return_inverse=True)
        except TypeError:
            kinds = sorted({type(value).__name__ for value in series.values})
            raise TypeError(
                f"the groups' labels cannot be sorted, as their types are {kinds}: "
                "give only numbers, only text or only dates"
            ) from None
        codes, dims = np.full(model.shape[series.axis], -1), labels_of(model).dims
        codes[series.steps] = found
        name = series.name or "group"
        if name in dims and name != dims[series.axis]:
            raise ValueError(
                f"the groups are named {name!r}, as another axis is: "
                "give them as a DataArray with another name"
            )
        return cls(series.axis, name, keys, codes)

    @classmethod
    def whole(cls, model: Structure, axis: int) -> Self:
        """Return one group, with no name, of all steps."""
        return cls(axis, "", np.zeros(1, int), np.zeros(model.shape[axis], int))

    @property
    def sizes(self) -> Array:
        """The number of steps in each group."""
        return np.bincount(self.codes[self.codes >= 0])

    def members(self) -> list[Array]:
        """Return the steps of each group."""
        order = np.argsort(self.codes, kind="stable")[np.count_nonzero(self.codes < 0) :]
        return np.split(order, np.cumsum(self.sizes)[:-1])

    def shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """Return a model's shape with the groups in place of the steps."""
        return (*shape[: self.axis], len(self.keys), *shape[self.axis + 1 :])

    def coordinate(self, dim: str) -> Coordinate:
        """Return the keys as a coordinate."""
        keys = np.array(self.keys.tolist()) if self.keys.dtype == object else self.keys
        if keys.dtype.kind not in "MmO":
            return Coordinate((dim,), numbers_or_text(keys), {})
        return Labels.of(require("xarray").DataArray(keys, {dim: keys}, dim)).coords[dim]

    def in_place_of_steps(self, labels: Labels) -> Labels:
        """Return the labels of a result that has an entry for each group."""
        dims = (*labels.dims[: self.axis], self.name, *labels.dims[self.axis + 1 :])
        coords = labels.without([self.axis]).coords | {self.name: self.coordinate(self.name)}
        return dataclasses.replace(labels, dims=dims, coords=coords)

    def beside_steps(self, labels: Labels) -> Labels:
        """Add a coordinate that gives each step's group, as xarray's arithmetic on groups does."""
        if not self.name or self.name in labels.dims:
            return labels
        keys = self.coordinate(labels.dims[self.axis])
        each = dataclasses.replace(keys, values=keys.values[self.codes])
        own = labels.coords.get(self.name)
        if own is not None and own.dims == each.dims and np.array_equal(own.values, each.values):
            return labels  # with the coordinate's attributes
        return dataclasses.replace(labels, coords=labels.coords | {self.name: each})


def _series(model: Structure, by: object, axis: Axis | None) -> Series:
    labels = labels_of(model)
    if isinstance(by, str):
        series = coordinate_of(model, by)
        if axis is not None and axis_of(model, axis) != series.axis:
            raise ValueError(
                f"{by!r} lies along {labels.dims[series.axis]!r}, not {axis!r}: leave the axis out"
            )
        return series
    names = {*labels.dims, *labels.coords}
    is_list = isinstance(by, list | tuple) and all(isinstance(item, str) for item in by)
    if is_list and by and all(item.partition(".")[0] in names for item in by):  # type: ignore[attr-defined]
        raise ValueError(
            f"{by!r} names several things, but groups have one label for each step: "
            "give one name, or an array that joins them, such as 100 * year + month"
        )
    if not isinstance(by, list | tuple | range | Structure) and not hasattr(by, "shape"):
        raise TypeError(
            f"cannot group by {type(by).__name__}: give a name such as 'time.month', "
            "or an array with a label for each step"
        )
    series = series_of(model, by, axis, "the array of groups")
    lacking = model.shape[series.axis] - len(series.steps)
    if lacking and not np.ma.isMaskedArray(by):
        raise ValueError(
            f"the array of groups lacks {lacking} of the model's labels along "
            f"{labels.dims[series.axis]!r}: select the same steps of both"
        )
    return series
