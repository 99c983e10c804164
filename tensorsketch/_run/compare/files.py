"""Look at each file of a source once, and remember its arrays' shapes and labels."""

import contextlib
import dataclasses
import functools
import math
import pickle
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from tensorsketch._base.errors import reading
from tensorsketch._base.locations import Location, absolute, is_pipe
from tensorsketch._data.labels import BOUNDS, LABEL_IMAGE, PALETTE, cited_names
from tensorsketch.io._readers import geotiff
from tensorsketch.io._readers.formats import files_of, listed_files
from tensorsketch.io._readers.given import Source, places_of
from tensorsketch.io._readers.request import ReadOptions
from tensorsketch_backends import Array

from .contents import Contents, Stored, kind_of, of_object, opened_file
from .decoding import Cells, Meaning
from .messages import FIELD_KEYS, GRID, messages_in, opened_message

_MOST_HELD = 1 << 12  # cells of a label that is kept in memory, unless it is an axis's own
_KEPT = (
    "units",
    "units_by_file",
    "flag_meanings",
    *LABEL_IMAGE,
    *PALETTE,
    GRID,
    *BOUNDS.values(),
    *(f"GRIB_{key}" for key in FIELD_KEYS),
)


@dataclasses.dataclass(frozen=True, eq=False)
class Seen:
    """What is remembered of an array once its file is closed. A small one keeps its values."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    meaning: Meaning
    attrs: Mapping[str, Any]
    is_label: bool
    values: Array

    @functools.cached_property
    def cells(self) -> Cells:
        """Its values as a list."""
        return self.meaning.cells(np.ravel(self.values))


@dataclasses.dataclass(frozen=True, eq=False)
class File:
    """A file, an object or a GRIB message. `open` takes the path of the array that is wanted."""

    name: str
    open: Callable[[str], contextlib.AbstractContextManager[Contents]]
    arrays: dict[str, Seen]
    is_message: bool = False

    @functools.cached_property
    def largest(self) -> str:
        """The path of its largest array of data."""
        arrays = self.arrays
        return max(arrays, key=lambda k: (not arrays[k].is_label, math.prod(arrays[k].shape)))

    def nearest(self, name: str, key: str) -> str | None:
        """Return the path of an array of some name: in another's group, or the nearest above."""
        groups = key.split("/")[:-1]
        paths = ("/".join([*groups[:depth], name]) for depth in range(len(groups), -1, -1))
        return next((path for path in paths if path in self.arrays), None)


class Memory:
    """Remembers files. What several have alike is held once."""

    def __init__(self) -> None:
        self._last: dict[str, tuple[object, Seen]] = {}

    def arrays_of(self, contents: Contents, as_labels: Sequence[str] = ()) -> dict[str, Seen]:
        """Return what is kept of a file. Its attributes of some names count as single labels."""
        arrays, cited, bounded = dict(contents.arrays), set[str](), {}
        for key, array in arrays.items():
            group = key[: key.rfind("/") + 1]
            cited.update(name.rpartition("/")[2] for name in cited_names(array.attrs))
            for name in cited_names(array.attrs, ["bounds", "climatology"]):
                bounded[group + name] = array.attrs
        cited.update(str(contents.attrs.get("coordinates", "")).split())
        dims = {dim for array in arrays.values() for dim in array.dims}
        for name in (set(as_labels) & contents.attrs.keys()) - arrays.keys() - dims:
            arrays[name] = Stored.holding((), np.ravel(contents.attrs[name])[0], {})
        return {
            key: self._seen(key, array, bounded.get(key, {}), key.split("/")[-1] in cited | dims)
            for key, array in arrays.items()
        }

    def _seen(self, key: str, array: Stored, bounded: Mapping[str, Any], is_label: bool) -> Seen:
        is_list = array.dims == (key.rpartition("/")[2],)
        is_held = is_list or not array.shape or (is_label and math.prod(array.shape) <= _MOST_HELD)
        values = np.array(array.whole()) if is_held else None
        attrs = {name: array.attrs[name] for name in _KEPT if name in array.attrs}
        about = array.dims, array.shape, Meaning.of(array, bounded), attrs, is_label
        mark = repr(about), None if values is None else pickle.dumps(values)
        if key not in self._last or self._last[key][0] != mark:
            self._last[key] = mark, Seen(*about, values)
        return self._last[key][1]


def _paths(places: Location | list[Location]) -> Iterator[Location]:
    for path in listed_files(places) if isinstance(places, list) else [places]:
        if is_pipe(path):
            raise ValueError("compare reads the data twice, which a pipe does not allow")
        yield from files_of(path) or [path]


def files_in(
    source: Source, options: ReadOptions, axis: int, dims: Sequence[str], unread: list[str]
) -> Iterator[File]:
    """Look at each file of a source in turn, and add what cannot be read to a list."""
    memory, places, in_sets = Memory(), places_of(source), set[Location]()
    if places is None:
        contents = of_object(source, axis)
        arrays = memory.arrays_of(contents, dims)
        yield File("the source", lambda _: contextlib.nullcontext(contents), arrays)
        return
    one = options.wanted[0] if len(options.wanted) == 1 else None  # some formats reach more so
    options = dataclasses.replace(options, variable=one, join=None)
    for path in _paths(places):
        if absolute(path) in in_sets:
            continue
        kind = kind_of(path, options)
        with reading(str(path)):
            if kind == "GRIB" and isinstance(path, Path):
                for number, (place, contents) in enumerate(messages_in(path), 1):
                    again = functools.partial(_message_again, path, place)
                    yield File(
                        f"message {number} of {path}",
                        again,
                        memory.arrays_of(contents),
                        is_message=True,
                    )
                continue
            with opened_file(path, kind, options) as contents:
                if kind == "TIFF" and "x" not in dims:  # version 0.2.0 gave maps no coordinates
                    pairs = contents.arrays.items()
                    contents.arrays = {k: own for k, own in pairs if k not in geotiff.LABELS}
                again = functools.partial(_file_again, path, kind, options)
                file = File(str(path), again, memory.arrays_of(contents, dims))
        in_sets |= set(map(absolute, contents.other_files)) - {absolute(path)}
        unread += [f"{what}, in {path}," for what in contents.unread]
        if file.arrays:
            yield file


def _message_again(
    path: Path, place: object, key: str
) -> contextlib.AbstractContextManager[Contents]:
    return opened_message(path, place, with_grid=key in ("latitude", "longitude"))


def _file_again(
    path: Location, kind: str, options: ReadOptions, key: str
) -> contextlib.AbstractContextManager[Contents]:
    return opened_file(path, kind, options)


def with_wanted(files: Sequence[File], names: Sequence[str]) -> dict[File, list[str]]:
    """Return the files that have some named variables, with the paths of those."""
    for name in names:
        if not any(_paths_named(file, name) for file in files):
            known = dict.fromkeys(k for f in files for k, a in f.arrays.items() if not a.is_label)
            listed = ", ".join(list(known)[:30])
            raise ValueError(f"the source has no variable {name!r}; it has {listed}")
    found = {file: [key for name in names for key in _paths_named(file, name)] for file in files}
    return {file: keys for file, keys in found.items() if keys}


def _paths_named(file: File, name: str) -> list[str]:
    """Return what a user means: by a path, with slashes or dots, or by its last part alone."""
    if "" in file.arrays and name not in file.arrays:
        return [""]
    last = name.rpartition("/")[2]
    exact = [key for key in file.arrays if key in (name, name.strip("/"), name.replace(".", "/"))]
    is_loose = file.is_message or last == name
    return exact or [key for key in file.arrays if is_loose and key.rpartition("/")[2] == last]
