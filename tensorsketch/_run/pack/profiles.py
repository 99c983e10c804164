"""Bounds that differ along some axes: for each level, channel or member.

Each step along those axes gets streams of its own, and so meets its own bound.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from tensorsketch._base.arrays import is_from
from tensorsketch._data.catalogue import Catalogue, Variable
from tensorsketch._data.decoded import labels_of
from tensorsketch._data.labels import Labels
from tensorsketch_backends import Array

_MOST_BOUNDS = 10_000  # of one variable: each is in the store's record, and has streams of its own


class Profile(NamedTuple):
    """The share of a variable's loosest bound that each step along some axes has."""

    dims: tuple[str, ...]
    shares: Array

    @classmethod
    def of(cls, dims: Sequence[str], bounds: Array) -> Self:
        """Return the profile of some bounds, which may all be 0."""
        return cls(tuple(dims), bounds / (bounds.max() or 1))

    @classmethod
    def from_json(cls, fields: Mapping[str, Any] | None) -> Self | None:
        """Undo `as_json`."""
        return cls(tuple(fields["dims"]), np.array(fields["shares"], float)) if fields else None

    def as_json(self) -> dict[str, Any]:
        """Return it as the store's record has it."""
        return {"dims": list(self.dims), "shares": self.shares.tolist()}

    def along(self, variable: Variable, key: str) -> Array:
        """Return the shares with all of a variable's axes, so that they broadcast to it."""
        lengths = dict(zip(variable.axes, variable.shape, strict=True))
        for dim, length in zip(self.dims, self.shares.shape, strict=True):
            if lengths.get(dim) != length:
                raise ValueError(
                    f"{key} has bounds for {length} steps of {dim}, but would have "
                    f"{lengths.get(dim) or 'others'}: pack it anew, with all of them"
                )
        order = [self.dims.index(dim) for dim in variable.axes if dim in self.dims]
        sides = [n if dim in self.dims else 1 for dim, n in lengths.items()]
        return self.shares.transpose(order).reshape(sides)


class Given(NamedTuple):
    """A labelled array of bounds, as the user gave it."""

    labels: Labels
    bounds: Array

    def __repr__(self) -> str:
        """A run is known by a digest of this text, so it leaves nothing out."""
        ticks = {key: c.values.tolist() for key, c in self.labels.coords.items()}
        return f"Given({self.labels.dims}, {ticks}, {self.bounds.tolist()})"

    @classmethod
    def of(cls, value: Array) -> Self | None:
        """Return None for a single number."""
        if not (is_from(value, "xarray") and getattr(value, "shape", ()) != ()):
            return None
        _check_count(value.shape, "the array of bounds")
        bounds = np.asarray(value.values, float)
        if not (bounds.size and np.isfinite(bounds).all() and bounds.min() >= 0):
            raise ValueError("an array of bounds must be finite and not negative: use its fillna")
        return cls(Labels.of(value), bounds)

    def for_variable(self, catalogue: Catalogue, key: str) -> Array:
        """Return the bounds, broadcasting to a variable. Along other axes, the least one holds."""
        variable, own, bounds = catalogue.variables[key], self.labels, self.bounds
        theirs = labels_of(catalogue, key) or Labels(variable.axes)
        for dim in set(own.dims) & own.coords.keys() & theirs.coords.keys() & set(theirs.dims):
            if not own.same_coordinate(theirs, dim):
                raise ValueError(
                    f"its bounds have other labels along {dim} than it has: use their reindex_like"
                )
        others = tuple(axis for axis, dim in enumerate(own.dims) if dim not in variable.axes)
        dims = tuple(dim for dim in own.dims if dim in variable.axes)
        return Profile(dims, np.asarray(bounds.min(axis=others))).along(variable, "it")


def axes_named(per: Sequence[str], variable: Variable) -> tuple[int, ...]:
    """Return those of some named axes that a variable has."""
    axes = tuple(axis for axis, dim in enumerate(variable.axes) if dim in per)
    lengths = [variable.shape[axis] for axis in axes]
    if None in lengths:
        raise ValueError("per cannot name the axis of a stream")
    _check_count([n for n in lengths if n], "per")
    return axes


def _check_count(shape: Sequence[int], name: str) -> None:
    if (count := math.prod(shape)) > _MOST_BOUNDS:
        raise ValueError(
            f"{name} makes {count:,} bounds, but the limit is {_MOST_BOUNDS:,}: "
            "for one at each place, try relative_to='value'"
        )


def profile_of(shares: Array | None, dims: Sequence[str]) -> Profile | None:
    """Undo `Profile.along`. Axes with one step need none."""
    if shares is None or shares.size == 1:
        return None
    long = [dim for dim, length in zip(dims, shares.shape, strict=True) if length > 1]
    return Profile.of(long, shares.squeeze())
