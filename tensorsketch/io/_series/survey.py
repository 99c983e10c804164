"""List all that each file holds. Small variables are read, and equal ones are held once."""

import collections
import contextlib
import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

import numpy as np

from tensorsketch._base.errors import reading, warn
from tensorsketch._base.locations import Location, absolute
from tensorsketch._data.catalogue import Catalogue, Variable
from tensorsketch._data.encoding import holds_numbers
from tensorsketch._data.labels import joined_characters, numbers_or_text, plain_attributes
from tensorsketch._data.time_axes import all_time_units, growing_dimension, time_dimension
from tensorsketch._data.times import TimeUnits
from tensorsketch.io._readers.request import ReadOptions
from tensorsketch_backends import Array

from .conforming import Form

Opener: TypeAlias = Callable[[], contextlib.AbstractContextManager[Catalogue]]

_TEXT = np.dtype(object)
_MOST_HELD = 1 << 12  # cells of a variable in one file, unless it is a list of labels
_MOST_KEPT_OPEN, _EACH_VARIABLE = 256 << 20, 10 << 10  # bytes, for files that are slow to open
_NARROW = 4  # entries in a row of a list of labels, such as the bounds of times


@dataclasses.dataclass(frozen=True, eq=False)
class Entry:
    """One variable of one file.

    Attributes
    ----------
    key : str
        Its path in that file.
    axes : tuple of str
        Each dimension as a path: that of its coordinate, or the one that a coordinate would have.
    has_dims : bool
        Whether its format has names for dimensions, be they only `dim_0` and so on.
    attrs : mapping
        Those that are not its form's.
    values : array or None
        As they are stored, if it is small or text.
    characters : str or None
        The dimension along which the file spells its text, which is in neither `axes` nor `shape`.
    streams : bool
        Whether a length is only what its file claims.
    """

    key: str
    dims: tuple[str, ...]
    axes: tuple[str, ...]
    shape: tuple[int, ...]
    form: Form
    attrs: Mapping[str, object]
    values: Array = None
    is_label: bool = True
    has_dims: bool = True
    characters: str | None = None
    streams: bool = False
    picture_axes: int = 0
    scales: Mapping[str, str] = dataclasses.field(default_factory=dict)

    @property
    def named(self) -> bool:
        """Whether the file's writer named the dimensions."""
        return any(not dim.startswith("dim_") for dim in self.dims)

    @property
    def is_dated(self) -> bool:
        """Whether it holds dates."""
        return bool(self.form.times and self.form.times.since)

    @property
    def size(self) -> int:
        """Its cells."""
        return int(np.prod(self.shape, dtype=object))

    def repeats(self, other: "Entry") -> bool:
        """Say whether another file's entry can stand for this one."""
        if self._text != other._text or self.values is None or other.values is None:
            return self._text == other._text and self.values is other.values
        gaps_agree = self.values.dtype.kind in "fc"
        return np.array_equal(self.values, other.values, equal_nan=gaps_agree)

    @functools.cached_property
    def _text(self) -> int:
        about = {f.name: getattr(self, f.name) for f in dataclasses.fields(self)}
        exact = plain_attributes(self.attrs), plain_attributes(self.form.attrs)
        return hash(repr([*(v for k, v in about.items() if k not in ("values", "attrs")), exact]))


@dataclasses.dataclass(frozen=True, eq=False)
class Part:
    """What one file has of a data set.

    Attributes
    ----------
    entries : dict
        By their paths in the whole.
    growing, time : str or None
        The axis of its largest variable that is time or is unlimited, and that which is time.
    bounds : mapping
        For a store, how far each variable may be from the data that it was made of.
    """

    name: str
    open: Opener
    entries: dict[str, Entry]
    groups: Mapping[str, Mapping[str, object]]
    growing: str | None = None
    time: str | None = None
    bounds: Mapping[str, Mapping[str, float]] = dataclasses.field(default_factory=dict)

    @functools.cached_property
    def lead(self) -> str:
        """The path of its largest array of numbers, labels last."""
        entries = self.entries

        def rank(key: str) -> tuple[bool, bool, int]:
            return not entries[key].form.is_text, not entries[key].is_label, entries[key].size

        return max(entries, key=rank)

    @functools.cached_property
    def mains(self) -> frozenset[str]:
        """The variables that it is about: its largest, and the data with as many axes."""
        order = len(self.entries[self.lead].shape)
        data = (k for k, e in self.entries.items() if len(e.shape) >= order and not e.is_label)
        return frozenset([self.lead, *data])

    def length(self, axis: str) -> int | None:
        """Return the length of an axis, if it has that."""
        return self._lengths.get(axis)

    @functools.cached_property
    def _lengths(self) -> dict[str, int]:
        entries = [*self.entries.values(), self.entries[self.lead]]
        return {axis: n for e in entries for axis, n in zip(e.axes, e.shape, strict=True)}

    def coordinate(self, axis: str) -> Entry | None:
        """Return the labels of an axis: a list of them, or one where the file has no such axis."""
        entry = self.entries.get(axis)
        if entry is None or entry.values is None:
            return None
        is_single = not entry.axes and self.length(axis) is None
        return entry if is_single or entry.axes == (axis,) else None


@dataclasses.dataclass
class Survey:
    """The parts of a series, and what its files' catalogues say besides."""

    parts: list[Part] = dataclasses.field(default_factory=list)
    paths: list[Location] = dataclasses.field(default_factory=list)
    whole: Catalogue = dataclasses.field(default_factory=lambda: Catalogue({}))


def surveyed(
    paths: Sequence[Location], open_file: Callable[[Location], Catalogue], options: ReadOptions
) -> Survey:
    """Open each file in turn. One that has none of the wanted variables is left out."""
    survey, in_sets, idle = Survey(), set[Location](), []
    files, linked, unread = list[Location](), list[Location](), list[str]()
    room = _MOST_KEPT_OPEN
    for path in paths:
        if absolute(path) in in_sets:  # an earlier file opened the set that it belongs to
            continue
        before = survey.parts[-1] if survey.parts else None
        with open_file(path) as catalogue, reading(str(path)):
            in_sets |= set(map(absolute, catalogue.files)) - {absolute(path)}
            if not _keep_wanted(catalogue, options, before):
                idle.append(path)
                continue
            opener: Opener = functools.partial(open_file, absolute(path))
            if catalogue.held_bytes is not None:
                cost = catalogue.held_bytes + _EACH_VARIABLE * len(catalogue.variables)
                if cost <= room:
                    room, opener = room - cost, kept_open(catalogue)
                    survey.whole.resources.push(catalogue.resources.pop_all())
            survey.parts.append(part_of(catalogue, str(path), opener, before))
        survey.paths.append(path)
        survey.whole.unlimited |= catalogue.unlimited
        survey.whole.extras = survey.whole.extras.joined(catalogue.extras)
        if before is None:
            kept = {name: getattr(catalogue, name) for name in ("named", "share", "raw")}
            survey.whole = dataclasses.replace(survey.whole, **kept)
        files += map(absolute, catalogue.files)
        linked += catalogue.linked
        unread += [f"{what}, in {path}" for what in catalogue.unread]
    if idle and survey.parts:
        wanted = " or ".join(options.wanted or [options.variable or "variable"])
        others = f" and {len(idle) - 1} more of the files" * (len(idle) > 1)
        warn(f"there is no {wanted} in {idle[0]}{others}: nothing is taken from there", UserWarning)
    whole = survey.whole
    whole.files, whole.linked, whole.unread = list(dict.fromkeys(files)), linked, unread
    return survey


def kept_open(catalogue: Catalogue) -> Opener:
    """Return the opener of a catalogue that stays open."""
    return lambda: contextlib.nullcontext(catalogue)


def _keep_wanted(catalogue: Catalogue, options: ReadOptions, before: Part | None) -> bool:
    """Forget the variables that are not wanted, and say whether any are left."""
    names = options.wanted or ([] if options.variable is None else [options.variable])
    if names and catalogue.lone is None:
        keys = [key for name in names if (key := catalogue.named_as(name)) is not None]
        catalogue.keep(keys if options.every or not keys else [catalogue.choose(names[0])])
    elif not options.every:
        known = before is not None and before.lead in catalogue.variables
        catalogue.keep([before.lead if before and known else catalogue.choose(None)])
    return bool(catalogue.variables)


def part_of(catalogue: Catalogue, name: str, opener: Opener, before: Part | None = None) -> Part:
    """Return what an open file holds. What the file `before` it has too is not held twice."""
    labels, times = catalogue.labels(), all_time_units(catalogue)
    spelling = catalogue.character_dimensions()
    users = collections.defaultdict(set)
    for key, variable in catalogue.variables.items():
        for dim in variable.axes:
            users[dim].add(key.rpartition("/")[0])
    entries = {}
    for key, variable in catalogue.variables.items():
        is_label = key in labels and key != catalogue.main
        units = times[key] or TimeUnits.of_durations(variable.attrs, is_label)
        entry = _entry(key, variable, units, is_label, spelling)
        axes = tuple(_axis(catalogue, key, dim, users[dim]) for dim in entry.dims)
        entry = dataclasses.replace(entry, axes=axes)
        earlier = before.entries.get(key) if before else None
        entries[key] = earlier if earlier and entry.repeats(earlier) else entry
    groups = catalogue.groups
    if before and plain_attributes(groups) == plain_attributes(before.groups):
        groups = dict(before.groups)
    lead = Part(name, opener, entries, groups).lead
    axis_of = dict(zip(entries[lead].dims, entries[lead].axes, strict=True))
    growing, time = growing_dimension(catalogue, lead), time_dimension(catalogue, lead)
    return Part(name, opener, entries, groups, axis_of.get(growing or ""), axis_of.get(time or ""))


def _entry(
    key: str, variable: Variable, times: TimeUnits | None, is_label: bool, spelling: set[str]
) -> Entry:
    form, dims, values, characters = Form.of(variable, times), variable.axes, None, None
    streams = None in variable.shape
    shape = tuple((variable.stored().expected or 1) if n is None else n for n in variable.shape)
    is_list = len(shape) < 2 or (len(shape) == 2 and shape[1] <= _NARROW)
    is_small = variable.size <= _MOST_HELD and (is_label or len(shape) < 2)
    if not holds_numbers(form.dtype) or ((is_small or (is_label and is_list)) and not streams):
        values = np.array(variable.values())  # a view would hold on to the file
    attrs = {name: value for name, value in variable.attrs.items() if name not in form.attrs}
    if values is not None and form.is_text:
        if dims and dims[-1] in spelling:
            values, characters, dims = joined_characters(values), dims[-1], dims[:-1]
        values, shape = checked_text(values, key), shape[: len(dims)]
        form = dataclasses.replace(form, dtype=values.dtype if values.dtype.kind == "S" else _TEXT)
    has_dims = variable.dims is not None
    return Entry(
        *(key, dims, dims, shape, form, attrs, values, is_label, has_dims, characters, streams),
        picture_axes=variable.picture_axes,
        scales=variable.scales,
    )


def checked_text(values: Array, key: str) -> Array:
    """Return text as NumPy's. Refuse other objects, which would lose their values as text."""
    if values.dtype.kind == "O" and not all(isinstance(v, str | bytes) for v in values.flat):
        raise TypeError(
            f"{key} is ragged or holds objects: convert it to numbers or text, or leave it out by "
            "naming the other variables"
        )
    return numbers_or_text(values) if values.dtype.kind in "OT" else values


def _axis(catalogue: Catalogue, key: str, dim: str, groups: set[str]) -> str:
    """Return a dimension's path. With no coordinate, it is of the highest group that has it."""
    variable = catalogue.variables[key]
    path = variable.scales.get(dim) or catalogue.find(dim, key)
    if path and (dim in variable.scales or dim in catalogue.variables[path].axes):
        return path
    if dim.startswith("dim_"):
        return dim
    above = key.split("/")[:-1]
    owner = next(g for n in range(len(above) + 1) if (g := "/".join(above[:n])) in groups)
    return f"{owner}/{dim}".lstrip("/")
