"""All the arrays of a source, as they are stored, in one form for every format."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Self

import numpy as np

from tensorsketch._base import checks
from tensorsketch._base.arrays import DType, on_host
from tensorsketch._base.errors import warn
from tensorsketch._base.locations import Location
from tensorsketch_backends import Array

from .encoding import Encoding, holds_numbers
from .extras import Extras
from .field import Field
from .labels import Labels, cited_names
from .objects import stored_field


@dataclasses.dataclass(frozen=True)
class Variable:
    """A stored array, which has not been read.

    Attributes
    ----------
    load : callable
        Gives the stored values: as a field, or as anything that slices like an array.
    dims : tuple or None
        The names of its axes, if it has any.
    chunks : sequence of int or None
        The shape of the pieces that it is stored in.
    unwritten : float or None
        Its format's default fill value.
    disk_bytes : callable or None
        Gives the room that it takes in its file, if the format tells.
    scales : mapping
        The path of a dimension's coordinate, where that has another name.
    picture_axes : int
        How many of its last axes are a picture's, along which files are not joined unasked.
    """

    shape: checks.Shape
    dtype: DType
    load: Callable[[], Array | Field]
    dims: tuple[str, ...] | None = None
    attrs: Mapping[str, object] = dataclasses.field(default_factory=dict)
    chunks: Sequence[int] | None = None
    unwritten: float | None = None
    disk_bytes: Callable[[], int | None] | None = None
    scales: Mapping[str, str] = dataclasses.field(default_factory=dict)
    picture_axes: int = 0

    @classmethod
    def holding(
        cls,
        values: Array | Field,
        dims: tuple[str, ...] | None = None,
        attrs: Mapping[str, object] | None = None,
    ) -> Self:
        """Return the variable of values that are at hand."""
        return cls(tuple(values.shape), values.dtype, lambda: values, dims, attrs or {})

    @functools.cached_property
    def encoding(self) -> Encoding:
        """How its values are decoded."""
        if not holds_numbers(self.dtype):
            return Encoding()
        return Encoding.of(self.attrs, self.dtype, self.unwritten)

    @property
    def axes(self) -> tuple[str, ...]:
        """The names of its axes, or else those that xarray would give them."""
        return Labels.default(len(self.shape)).dims if self.dims is None else self.dims

    @property
    def size(self) -> int:
        """Its cells, with an unknown length as 1."""
        return math.prod(1 if n is None else n for n in self.shape)

    def stored(self) -> Field:
        """Return a field of its stored values."""
        field = stored_field(self.load())
        field.follow_chunks(self.chunks)
        return field

    def values(self) -> Array:
        """Return all its stored values, on the host."""
        loaded = self.load()
        if isinstance(loaded, Field):
            return on_host(loaded.whole())
        return np.asarray(on_host(loaded[...]) if hasattr(loaded, "device") else loaded[...])


@dataclasses.dataclass
class Catalogue:
    """The variables of an open source, by path.

    Attributes
    ----------
    groups : dict
        Each group's attributes, by path. The root's is "".
    unlimited : set
        The dimensions that a file declares to be growing.
    named : bool
        Whether the paths are names that the writer chose.
    unread : sequence of str
        What the source holds besides, and why that cannot be read.
    extras : Extras
    main : str or None
        The variable that the user pointed at, if the others are only its labels.
    share : float
        Of its files' raw values: what is left once some variables are forgotten.
    aliases : mapping
        The paths of variables that some of the files know by another.
    old_names : mapping
        For a store, the names in its source of what it calls otherwise.
    linked : sequence of paths
        Files that hold values which its own `files` only point to.
    held_bytes : int or None
        What keeping it open costs, if it is slow to open and holds no file open.
    name, files, notes, raw
        As a field has them.
    """

    variables: dict[str, Variable]
    groups: dict[str, Mapping[str, object]] = dataclasses.field(default_factory=dict)
    unlimited: set[str] = dataclasses.field(default_factory=set)
    named: bool = True
    unread: Sequence[str] = ()
    extras: Extras = dataclasses.field(default_factory=Extras)
    share: float = 1.0
    raw: bool = False
    main: str | None = None
    name: str | None = None
    files: Sequence[Location] = ()
    aliases: Mapping[str, str] = dataclasses.field(default_factory=dict)
    old_names: Mapping[str, str] = dataclasses.field(default_factory=dict)
    linked: Sequence[Location] = ()
    held_bytes: int | None = None
    notes: dict[str, str | int] = dataclasses.field(default_factory=dict)
    resources: contextlib.ExitStack = dataclasses.field(default_factory=contextlib.ExitStack)

    @classmethod
    def of_one(cls, variable: Variable) -> Self:
        """Return the catalogue of a format that holds one array, with no name."""
        return cls({"": variable}, named=False, main="")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.resources.close()

    @property
    def all_files(self) -> list[Location]:
        """Its files, and those that they link to."""
        return list(dict.fromkeys([*self.files, *self.linked]))

    @property
    def lone(self) -> str | None:
        """The path of its one array, if its format holds only that and any labels, with no name."""
        keys = [] if self.named else list(self.variables.keys() - self.labels())
        return keys[0] if len(keys) == 1 else None

    def find(self, name: str, beside: str) -> str | None:
        """Return the path of a variable that another cites: in its group, or the nearest above."""
        group = [] if name.startswith("/") else beside.split("/")[:-1]
        while name.startswith("../"):
            name, group = name[3:], group[:-1]
        paths = ("/".join([*group[:n], name.strip("/")]) for n in range(len(group), -1, -1))
        return next((path for path in paths if path in self.variables), None)

    def cited_by(self, key: str) -> dict[str, str]:
        """Return the paths of the variables that label one, by the names that it has for them."""
        variable, found = self.variables[key], {}
        for dim in variable.dims or ():
            path = variable.scales.get(dim) or self.find(dim, key)
            if path and (dim in variable.scales or dim in self.variables[path].axes):
                found[dim] = path
        group = self.groups.get(key.rpartition("/")[0], {})
        for name in cited_names(variable.attrs) + str(group.get("coordinates", "")).split():
            if path := self.find(name, key):
                found.setdefault(name.rpartition("/")[2], path)
        return {name: path for name, path in found.items() if path != key}

    def grid_mapping_of(self, key: str) -> str | None:
        """Return the path of a variable's grid mapping, if it has one."""
        names = cited_names(self.variables[key].attrs, ["grid_mapping"])
        return self.find(names[0], key) if names else None

    def labelling(self, key: str) -> dict[str, str]:
        """Return the same, with whatever labels those, such as their bounds."""
        found, waiting = {}, [key]
        while waiting:
            for name, path in self.cited_by(waiting.pop(0)).items():
                if name not in found and path != key:
                    found[name] = path
                    waiting.append(path)
        return found

    def labels(self) -> set[str]:
        """Return the paths of all variables that are about others, or are a coordinate."""
        own = {key for key, v in self.variables.items() if v.dims == (key.rpartition("/")[2],)}
        return own.union(*(self.cited_by(key).values() for key in self.variables))

    def character_dimensions(self) -> set[str]:
        """Return those that NetCDF's classic text is spelt along: nothing else has them."""
        variables = self.variables.values()
        last = {v.axes[-1] for v in variables if v.dtype == "S1" and v.dims and v.size}
        return last - {dim for v in variables for dim in v.axes[: -1 if v.dtype == "S1" else None]}

    def keep(self, keys: Sequence[str]) -> None:
        """Forget all but some variables, and those that label them."""
        kept = {*keys, *(path for key in keys for path in self.labelling(key).values())}
        before, self.main = self.raw_bytes, keys[0] if len(keys) == 1 else None
        self.variables = {key: v for key, v in self.variables.items() if key in kept}
        self.share *= self.raw_bytes / before if before else 1

    @property
    def raw_bytes(self) -> int:
        """The size of all the stored values, with no compression."""
        return sum(v.size * v.dtype.itemsize for v in self.variables.values())

    def largest(self) -> str:
        """Return the path of the largest array of numbers, labels last, or else of a table."""
        labels, variables = self.labels(), self.variables
        numeric = [key for key, v in variables.items() if holds_numbers(v.dtype)]
        numeric = numeric or [key for key, v in variables.items() if v.dtype.names]
        if not numeric:
            raise ValueError(f"{self.name or 'the dataset'} has no array of numbers")
        return max(numeric, key=lambda key: (key not in labels, variables[key].size))

    def choose(self, variable: str | None) -> str:
        """Return the path of the array that is named, or else of the only tensor."""
        if variable is None and self.main is not None:
            return self.main
        numeric = {k: v.shape for k, v in self.variables.items() if holds_numbers(v.dtype)}
        if variable is not None and (key := self.named_as(variable)) is not None:
            if key not in numeric:
                raise TypeError(
                    f"{key} must hold numbers, but its type is {self.variables[key].dtype}"
                )
            return key
        labels = self.labels()
        tensors = _tensors({key: shape for key, shape in numeric.items() if key not in labels})
        if variable is None and len(tensors) == 1:
            self.warn_of_unread()
            return tensors[0]
        name = self.name or "the dataset"
        if self.unread and (variable is not None or not tensors):
            wanted = "tensor" if variable is None else f"array {variable!r}"
            raise ValueError(
                f"{name} has no {wanted} that can be read; left out: {'; '.join(self.unread[:5])}"
            )
        if not tensors:
            sparse = {"data", "shape"} <= set(numeric)
            hint = "; if it is SciPy's, pass what load_npz gives" * sparse
            raise ValueError(f"{name} has no array of numbers with two or more axes{hint}")
        problem = "holds several arrays" if variable is None else f"has no array {variable!r}"
        raise ValueError(f"{name} {problem}; choose a variable from: {self.listed(tensors)}")

    def warn_of_unread(self) -> None:
        """Say what the source holds that cannot be read, if anything."""
        if self.unread:
            warn(
                f"{self.name} also holds what cannot be read: {'; '.join(self.unread[:30])}",
                UserWarning,
            )

    def named_as(self, variable: object) -> str | None:
        """Return the path that a user means: as it is, with dots, or by its last part alone."""
        if not isinstance(variable, str):
            raise TypeError(f"variable must be a name, not {variable!r}")
        for spelling in (variable, variable.strip("/"), variable.replace(".", "/")):
            if spelling in self.variables:
                return spelling
        ends = [key for key in self.variables if key.endswith(f"/{variable}")]
        return ends[0] if len(ends) == 1 else self.aliases.get(variable)

    def listed(self, keys: Sequence[str]) -> str:
        """Return some variables with their shapes, for an error."""
        shown = [f"{k} ({' x '.join(map(str, self.variables[k].shape))})" for k in keys[:30]]
        return ", ".join(shown) + f", and {len(keys) - 30} more" * (len(keys) > 30)


def _tensors(shapes: Mapping[str, checks.Shape]) -> list[str]:
    """Return those with two long axes, or else with two axes. MATLAB's scalars have two."""
    for long_axes in (2, 1, 0):
        found = [
            key
            for key, shape in shapes.items()
            if len(shape) > 1 and sum(n != 1 and n != 0 for n in shape) >= long_axes
        ]
        if found:
            break
    return found
