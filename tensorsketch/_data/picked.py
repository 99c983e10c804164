"""The part of an array that integers and slices select, read a box at a time."""

import dataclasses
import itertools
from collections.abc import Callable, Mapping, Sequence
from types import EllipsisType

import numpy as np

from tensorsketch._base.arrays import on_host
from tensorsketch_backends import Array

from .catalogue import Catalogue, Variable
from .geometry import attributes_of_part
from .labels import cited_names

Picks = Sequence[int | range]
_ALL = slice(None)


def picks_of(shape: Sequence[int], key: Sequence[int | slice]) -> list[int | range]:
    """Return a position or a range for each axis."""
    if len(key) > len(shape):
        raise ValueError(f"{len(key)} axes were selected, but there are {len(shape)}")
    picks = []
    for axis, length in enumerate(shape):
        try:
            picks.append(range(length)[key[axis] if axis < len(key) else slice(None)])
        except IndexError:
            raise ValueError(
                f"index {key[axis]} is out of range for axis {axis} of length {length}"
            ) from None
    if 0 in (left := shape_of(picks)):
        raise ValueError(
            f"the selection is empty: its shape is {left}, out of {tuple(shape)}. "
            "It goes by positions from 0, and not by coordinates"
        )
    return picks


def shape_of(picks: Picks) -> tuple[int, ...]:
    """Return the shape that is left."""
    return tuple(len(pick) for pick in picks if isinstance(pick, range))


class Picked:
    """It slices like an array, and gives boxes on the host."""

    def __init__(self, array: Array, picks: Picks) -> None:
        self._array, self._picks = array, picks
        self.shape, self.dtype = shape_of(picks), array.dtype

    def __getitem__(self, box: tuple[slice | EllipsisType, ...] | EllipsisType) -> Array:
        given = [run for run in box if isinstance(run, slice)] if isinstance(box, tuple) else []
        runs, key, backwards = itertools.chain(given, itertools.repeat(slice(None))), [], []
        for pick in self._picks:
            if isinstance(pick, range):
                run = pick[next(runs)]
                rising = run[::-1] if run.step < 0 else run  # not every array can be read backwards
                backwards.append(slice(None, None, -1 if run.step < 0 else 1))
                key.append(slice(rising[0], rising[-1] + 1, rising.step))
            else:
                key.append(pick)  # type: ignore[arg-type]
        return np.asarray(on_host(self._array[tuple(key)]))[tuple(backwards)]


def picked_catalogue(
    catalogue: Catalogue, selected: Callable[[str], Mapping[str, int | slice]]
) -> Catalogue:
    """Return a part of every variable. For a path, `selected` gives an index by axis name."""

    def picked(key: str, variable: Variable) -> Variable:
        # A grid mapping has no axes, and is about those of the variables that cite it.
        about = key if variable.shape else citing.get(key, key)
        like, index = catalogue.variables[about], selected(about)
        if index.keys().isdisjoint(like.axes) or not like.size:
            return variable
        try:
            own = picks_of([n or 0 for n in like.shape], [index.get(d, _ALL) for d in like.axes])
        except ValueError as error:
            raise ValueError(f"in {about}, {error}") from None
        lengths = dict(zip(like.axes, like.shape, strict=True))
        attrs = attributes_of_part(variable.attrs, dict(zip(like.axes, own, strict=True)), lengths)
        if not variable.shape:
            return dataclasses.replace(variable, attrs=attrs)
        kept = [axis for axis, pick in enumerate(own) if isinstance(pick, range)]
        labelled = catalogue.cited_by(key) if key not in labels else {}
        gone = [dim for axis, dim in enumerate(like.axes) if axis not in kept and dim in labelled]
        if gone:  # their coordinates are single values now, which must be cited by name
            cited = dict.fromkeys([*cited_names(attrs, ["coordinates"]), *gone])
            attrs["coordinates"] = " ".join(cited)
        return dataclasses.replace(
            variable,
            shape=shape_of(own),
            load=lambda: Picked(variable.load(), own),
            dims=tuple(variable.axes[axis] for axis in kept),
            attrs=attrs,
            chunks=variable.chunks and [variable.chunks[axis] for axis in kept],
        )

    labels = catalogue.labels()
    citing = {path: key for key in catalogue.variables if (path := catalogue.grid_mapping_of(key))}
    variables = {key: picked(key, variable) for key, variable in catalogue.variables.items()}
    return dataclasses.replace(catalogue, variables=variables)
