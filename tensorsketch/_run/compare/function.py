"""`compare` itself."""

import collections
import contextlib
import dataclasses
import functools
import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Literal

import numpy as np

from tensorsketch._base.arrays import DTypeLike, epsilon
from tensorsketch._base.errors import reading
from tensorsketch._base.locations import Location, absolute, is_pipe
from tensorsketch._data.labels import BOUNDS
from tensorsketch._data.units import plain_units
from tensorsketch._execute.progress import Progress, reporting
from tensorsketch._model.model import Model
from tensorsketch.io._archive import load
from tensorsketch.io._ledger import KEY
from tensorsketch.io._readers.formats import files_of, listed_files
from tensorsketch.io._readers.given import Source, places_of
from tensorsketch.io._readers.request import ReadOptions

from .contents import Contents, kind_of, of_object, opened_file
from .measuring import OneOpen, Tally, Unreadable, measured
from .messages import messages_in, opened_message
from .placing import File, Memory, Misplaced, Place, Placing, Seen
from .report import ComparedVariable, Comparison, Slices, bound_text

_LEEWAY = 1e-6  # of a bound, for rounding in the measures
_OF_A_MODEL = 1e-3  # the same, for a model's error, which comes from a difference of energies
_OF_AN_ESTIMATE = 2  # times, by which a true error may pass it
_MODEL_ROUNDINGS = 64  # units in the last place of the data's size, in rebuilding a model


def compare(
    source: Source,
    store: Model | str | os.PathLike[str],
    *,
    variable: str | Sequence[str] | None = None,
    axis: int = 0,
    gray: bool = False,
    shape: Sequence[int | None] | None = None,
    dtype: DTypeLike = None,
    progress: Progress | bool | None = None,
) -> Comparison:
    """Check a store or a model against its source, cell by cell.

    Each file is opened alone, and is matched with the store by its labels. None of the code that
    joined the files is used, so its mistakes would show. Memory holds one shard of the store.
    The source may be a part of what was packed. See docs/pack.md.

    Parameters
    ----------
    source : array, data set, path or list of blocks
        As `pack` takes it. It must be possible to read it again.
    store : path or model
        A store, a model or its archive, or a file that `expand` wrote.
    variable : str or list of str, optional
        Compare only these, with their coordinates. A model is compared with one variable.
    axis : int
        The axis that a list of blocks follows.
    gray, shape, dtype, progress : optional
        As `pack` takes them.

    Returns
    -------
    Comparison
        Its `ok` is false if anything is missing, misplaced or out of bound.

    Examples
    --------
    >>> import numpy as np, tensorsketch as ts
    >>> field = np.sin(np.arange(900)[:, None] / 90 + np.arange(180) / 20)
    >>> report = ts.pack(field, "field.zarr", max_error=0.001)
    >>> compare(field, "field.zarr").ok
    True
    >>> field[7, 0] += 1
    >>> found = compare(field, "field.zarr")
    >>> found.ok, found.variables["data"].worst_slice
    (False, {'dim_0': 7})
    """
    names = [variable] if isinstance(variable, str) else list(variable or ())
    options = ReadOptions(gray=gray, shape=shape, dtype=dtype, wanted=names)
    return compared(source, store, options, axis, progress)


def compared(
    source: Source,
    store: Model | str | os.PathLike[str],
    options: ReadOptions,
    axis: int,
    progress: Progress | bool | None,
    after: Literal["pack", "append"] | None = None,
) -> Comparison:
    """Do `compare`. Just `after` packing, the source must be all of the store, or its end."""
    with (
        _opened_store(store) as (name, contents, model),
        reporting(progress, "comparing") as report,
    ):
        with reading(name):
            stored = File(
                name, lambda _: contextlib.nullcontext(contents), Memory().arrays_of(contents)
            )
        dims = [dim for array in contents.arrays.values() for dim in array.dims]
        unread: list[str] = []
        files = list(_files(source, options, axis, dims, unread))
        check = _Check(contents, stored, model, after)
        if not (options.wanted or model or after):  # `pack` has warned of these
            check.problems += [f"{what} cannot be read" for what in unread]
        check.run(_wanted(files, options.wanted, stored if model else None), report)
        return Comparison(name, check.variables, check.problems, check.notes)


@contextlib.contextmanager
def _opened_store(store: object) -> Iterator[tuple[str, Contents, Model | None]]:
    if isinstance(store, Model):
        yield "the model", of_object(store, 0), store
        return
    path = places_of(store)
    if path is None or isinstance(path, list):
        raise TypeError(f"store must be a path or a model, not a {type(store).__name__}")
    kind = kind_of(path, ReadOptions())
    if kind == "Zarr" and files_of(path) is not None:
        raise ValueError(f"{path} is no Zarr store: give the source first, and then the store")
    if kind != ".npz":
        with contextlib.ExitStack() as stack:
            with reading(str(path)):
                contents = stack.enter_context(opened_file(path, kind, ReadOptions()))
            arrays = {key or "data": array for key, array in contents.arrays.items()}
            yield str(path), dataclasses.replace(contents, arrays=arrays), None
    elif isinstance(model := load(store), Model):  # type: ignore[arg-type]
        yield str(path), of_object(model, 0), model
    else:
        raise ValueError(f"{path} holds a {type(model).__name__}, and no model: recover one first")


def _paths(places: Location | list[Location]) -> Iterator[Location]:
    for path in listed_files(places) if isinstance(places, list) else [places]:
        if is_pipe(path):
            raise ValueError("compare reads the data twice, which a pipe does not allow")
        yield from files_of(path) or [path]


def _files(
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
                    yield File(f"message {number} of {path}", again, memory.arrays_of(contents))
                continue
            with opened_file(path, kind, options) as contents:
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


def _wanted(
    files: Sequence[File], names: Sequence[str], model: File | None
) -> dict[File, list[str] | None]:
    """Return the files that have some named variables, with the paths of those. None is all."""
    if not names and model is None:
        return dict.fromkeys(files)
    if model and len(names) > 1:
        raise ValueError(f"a model is of one variable, but {len(names)} are named")

    def keys_of(file: File, name: str) -> list[str]:
        spellings = {name, name.strip("/"), name.replace(".", "/")}
        keys = [
            key
            for key in file.arrays
            if key in spellings or (key in ("", "data") and len(file.arrays) == 1)
        ]
        return keys or [
            key
            for key in file.arrays
            if key.endswith(f"/{name.split('/')[-1]}")
            or ("/" in name and key == name.split("/")[-1])
        ]

    if model and not names:
        own = next(iter(model.arrays))
        if own == "data" and not any(own in file.arrays for file in files):
            return {file: [file.largest] for file in files}
        names = [own]
    for name in names:
        if not any(keys_of(file, name) for file in files):
            known = dict.fromkeys(k for f in files for k, a in f.arrays.items() if not a.is_label)
            raise ValueError(
                f"the source has no variable {name!r}; it has {', '.join(list(known)[:30])}"
            )
    found = {file: [key for name in names for key in keys_of(file, name)] for file in files}
    return {file: keys for file, keys in found.items() if keys}


class _Check:
    """Matches, measures and judges each variable."""

    def __init__(
        self, contents: Contents, store: File, model: Model | None, after: str | None
    ) -> None:
        self._contents, self._store, self._model, self._after = contents, store, model, after
        self._files = OneOpen()
        self.variables: dict[str, ComparedVariable] = {}
        self.problems: list[str] = []
        self.notes: list[str] = []

    def run(self, files: Mapping[File, list[str] | None], report: Progress) -> None:
        """Compare some files' arrays: those that are listed with their labels, or else all."""
        record = self._contents.attrs.get(KEY)
        placing = Placing(
            self._store, list(files), record.get("axis") if isinstance(record, dict) else None
        )
        places = {}
        for path, arrays in self._by_path(files, placing).items():
            try:
                places[path] = _once_each(placing.places(path, arrays))
            except Misplaced as error:
                self.problems.append(f"{path} is misplaced: {error}")
        (self.problems if self._after == "pack" else self.notes).extend(placing.guesses)
        done, total = 0, sum(_cells(place) for own in places.values() for place in own)

        def advance(cells: int) -> None:
            nonlocal done
            report(done := done + cells, total)

        with self._files:
            for path in [path for path in self._store.arrays if path in places]:
                self._measure(path, places[path], advance)

    def _by_path(
        self, files: Mapping[File, list[str] | None], placing: Placing
    ) -> dict[str, list[tuple[File, str]]]:
        """Return the files' arrays by their paths in the store, and tell of any that have none."""
        found: dict[str, list[tuple[File, str]]] = collections.defaultdict(list)
        lacking: dict[str, list[tuple[File, str]]] = collections.defaultdict(list)
        repeats = collections.Counter[object]()
        for file, keys in files.items():
            paths = placing.names_of(file, repeats)
            if self._model and keys:
                names = {
                    key: key.rpartition("/")[2] for key in file.arrays if file.arrays[key].is_label
                }
                paths = {key: name for key, name in names.items() if name in self._store.arrays}
                paths[keys[0]] = next(iter(self._store.arrays))
            for key, path in paths.items():
                if keys is None or key in keys or (path and file.arrays[key].is_label):
                    (found[path] if path else lacking[key]).append((file, key))
        for key, ((file, _), *others) in lacking.items():
            more = f" and {len(others)} more" * bool(others)
            self.problems.append(f"{key or 'the array'} of {file.name}{more} is missing")
        return found

    def _measure(self, path: str, places: Sequence[Place], advance: Callable[[int], None]) -> None:
        array, seen = self._contents.arrays[path], self._store.arrays[path]
        sources = list(dict.fromkeys(place.file.arrays[place.key] for place in places))
        before = len(self.problems)
        if problem := next(filter(None, (_other_meaning(own, seen) for own in sources)), None):
            self.problems.append(f"{path} {problem}")
            return
        coordinates = [
            self._store.arrays.get(self._store.nearest(d, path) or "/") for d in seen.dims
        ]
        dated = [n for n, c in enumerate(coordinates) if c and c.meaning.clock and c.shape != (1,)]
        try:
            tally = measured(array, seen, next(iter(dated), 0), places, self._files, advance)
        except Unreadable as error:
            self.problems.append(f"{path} cannot be read: {error}")
            return
        own = _summary(tally, seen)
        where = "".join(f", most at {dim}={step}" for dim, step in own.worst_slice.items())
        if own.gaps_changed:
            self.problems.append(f"{path} has {own.gaps_changed:,} cells whose gaps differ{where}")
        bound, is_met = self._judged(path, sources, own, tally)
        if not is_met:
            self.problems.append(
                f"{path} is not within its bound of the source ({bound_text(bound) or 'exact'}): "
                f"the largest error is {own.max_error:.4g}, and the RMSE {own.rmse:.4g}{where}"
            )
        self.variables[path] = dataclasses.replace(
            own, ok=len(self.problems) == before, bound=bound
        )

    def _judged(
        self, path: str, sources: Sequence[Seen], own: ComparedVariable, tally: Tally
    ) -> tuple[dict[str, float], bool]:
        """Return a variable's bound, and whether it is met."""
        model, seen = self._model, self._store.arrays[path]
        cells = math.prod(seen.shape)
        # A bound on the RMSE is over the whole variable, of which the source may be a part.
        share = 1.0 if self._after else min(1.0, tally.covered / (cells or 1))
        rmse = (own.rmse - tally.rounding) * math.sqrt(share)
        if model is not None and path == next(iter(self._store.arrays)):
            if model.rmse is None:
                self.notes.append("the model states no RMSE, so its errors are not judged")
                return {}, own.max_error < math.inf
            limit = model.rmse
            if model.error_kind == "estimate":
                limit *= _OF_AN_ESTIMATE
                self.notes.append(
                    f"the model's RMSE is an estimate: it may be off by {_OF_AN_ESTIMATE} times"
                )
            room = _MODEL_ROUNDINGS * epsilon(model.dtype) * model.norm() / math.sqrt(cells)
            return {"rmse": limit}, rmse <= limit * (1 + _OF_A_MODEL) + room
        bound = _recorded(seen)
        kind, size = next(iter(bound.items()), ("max_error", 0.0))
        # The bound is from the first source of all, and a source that was packed has used some.
        earlier = [_recorded(source) for source in sources]
        used = max((n for own in earlier for n in own.values()), default=0.0) if bound else 0.0
        if bound and (
            used > size * (1 + _LEEWAY) or (kind != "rmse" and any(e.get("rmse") for e in earlier))
        ):
            self.problems.append(
                f"{path} records a tighter bound than its source, which was packed before"
            )
        error = rmse if kind == "rmse" and size > used else tally.excess
        return bound if size else {}, error <= max(0.0, size - used) + _LEEWAY * size


def _recorded(array: Seen) -> dict[str, float]:
    return {kind: float(array.attrs[name]) for kind, name in BOUNDS.items() if name in array.attrs}


def _cells(place: Place) -> int:
    return math.prod(map(len, place.positions))


def _once_each(places: Sequence[Place]) -> list[Place]:
    """Leave out labels that an earlier file has too, at the same positions."""
    found: dict[object, Place] = {}
    for number, place in enumerate(places):
        seen = place.file.arrays[place.key]
        is_known = seen.values is not None or (
            seen.is_label and place.file.name.startswith("message ")
        )
        found.setdefault(
            (seen, *(own.tobytes() for own in place.positions)) if is_known else number, place
        )
    return list(found.values())


def _other_meaning(source: Seen, store: Seen) -> str | None:
    """Say how the same numbers would mean something else in the store, if they would."""
    ours, theirs = source.meaning.clock, store.meaning.clock
    if ours and theirs and bool(ours.start) == bool(theirs.start):
        try:
            ours.after(theirs)
        except ValueError as error:
            return f"has other dates: {error}"
        return None
    units = [str(seen.attrs.get("units", "")).strip() for seen in (source, store)]
    if (all(units) and plain_units(units[0]) != plain_units(units[1])) or (ours and ours.start):
        return f"is in {units[1] or 'no units'}, but in {units[0]} in the source"
    return None


def _summary(tally: Tally, seen: Seen) -> ComparedVariable:
    """Return a variable's figures, with no verdict yet."""
    cells, gaps = int(tally.counts.sum()), int(tally.gaps.sum())
    largest = float(tally.largest.max(initial=0))
    rmse = float(np.hypot.reduce(tally.norms, initial=0)) / math.sqrt(cells or 1)
    worst, slices = {}, None
    if seen.dims:
        dim, counts = seen.dims[tally.axis], np.where(tally.counts, tally.counts, np.nan)
        if gaps or largest:
            worst = {dim: int(np.argmax(tally.gaps if gaps else tally.largest))}
        peaks, means = tally.largest + 0 * counts, tally.norms / np.sqrt(counts)
        slices = Slices(dim, str(seen.attrs.get("units", "")), peaks, means, tally.gaps)
    bias = tally.total / (cells or 1)
    return ComparedVariable(True, {}, largest, rmse, bias, gaps, tally.zeros, cells, worst, slices)
