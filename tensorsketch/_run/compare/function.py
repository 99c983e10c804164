"""`compare` itself."""

import contextlib
import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

from tensorsketch._base.arrays import DTypeLike
from tensorsketch._base.errors import reading
from tensorsketch._base.locations import Location
from tensorsketch._execute.progress import Progress, reporting
from tensorsketch._model.model import Model
from tensorsketch.io._archive import load
from tensorsketch.io._readers.formats import files_of, passed_over
from tensorsketch.io._readers.given import (
    Source,
    StoreLike,
    places_of,
    with_options_of,
    with_storage_options,
)
from tensorsketch.io._readers.request import ReadOptions
from tensorsketch.io._stores.place import Place, is_open_store

from .contents import Contents, kind_of, of_object, opened_file
from .files import File, Memory, files_in, with_wanted
from .judging import Judge
from .report import Comparison


def compare(
    source: Source,
    store: "Model | StoreLike",
    *,
    variable: str | Sequence[str] | None = None,
    axis: int = 0,
    gray: bool = False,
    shape: Sequence[int | None] | None = None,
    dtype: DTypeLike = None,
    progress: Progress | bool | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> Comparison:
    """Check a store or a model against its source, cell by cell.

    Each file is opened alone, and is matched with the store by its labels. None of the code that
    joined the files is used, so its mistakes would show. Memory holds one shard of the store.
    The source may be a part of what was packed. See docs/pack.md.

    Parameters
    ----------
    source : array, data set, path or list of blocks
        As `pack` takes it. It must be possible to read it again.
    store : path, URL, Zarr store or model
        A store, a model or its archive, or a file that `expand` wrote.
    variable : str or list of str, optional
        Compare only these, with their coordinates. A model is compared with one variable.
    axis : int
        The axis that a list of blocks follows.
    gray, shape, dtype, progress, storage_options : optional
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
    source = with_options_of(store, source, storage_options)
    return compared(source, with_storage_options(store, storage_options), options, axis, progress)


def compared(
    source: Source,
    store: "Model | StoreLike | Location",
    options: ReadOptions,
    axis: int,
    progress: Progress | bool | None,
    after: Literal["pack", "append"] | None = None,
) -> Comparison:
    """Do `compare`. Just `after` packing, the source must be all of the store, or its end."""
    given = [places_of(each) for each in (source, store)]
    paths = [place.resolve() for place in given if isinstance(place, Path)]
    if len(paths) == 2 and paths[0] == paths[1]:
        raise ValueError(f"{given[0]} is given as both the source and the store")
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
        files = list(files_in(source, options, axis, dims, unread))
        judge = Judge(contents, stored, model, after)
        judge.problems += [f"the store is damaged: {fault}" for fault in contents.faults]
        if not (options.wanted or model or after):  # `pack` has warned of these
            judge.problems += [f"{what} cannot be read" for what in unread]
        if not (after or given[0] is None):
            folders = given[0] if isinstance(given[0], list) else [given[0]]
            others = (what for folder in folders for what in passed_over(folder))
            judge.notes += [f"{what} were not compared" for what in others]
        judge.run(_wanted(files, options.wanted, stored if model else None), report)
        return Comparison(name, judge.variables, judge.problems, judge.notes)


@contextlib.contextmanager
def _opened_store(store: object) -> Iterator[tuple[str, Contents, Model | None]]:
    if isinstance(store, Model):
        yield "the model", of_object(store, 0), store
        return
    path: Any = store if is_open_store(store) else places_of(store)
    if path is None or isinstance(path, list):
        raise TypeError(f"store must be a path, a store or a model, not a {type(store).__name__}")
    kind = "Zarr" if is_open_store(path) else kind_of(path, ReadOptions())
    if kind == "Zarr" and not is_open_store(path) and files_of(path) is not None:
        raise ValueError(f"{path} is no Zarr store: give the source first, and then the store")
    if kind != ".npz":
        name = str(Place(path) if is_open_store(path) else path)
        with contextlib.ExitStack() as stack:
            with reading(name):
                contents = stack.enter_context(opened_file(path, kind, ReadOptions()))
            arrays = {key or "data": array for key, array in contents.arrays.items()}
            yield name, dataclasses.replace(contents, arrays=arrays), None
    elif isinstance(model := load(store), Model):  # type: ignore[arg-type]
        yield str(path), of_object(model, 0), model
    else:
        raise ValueError(f"{path} holds a {type(model).__name__}, and no model: recover one first")


def _wanted(
    files: Sequence[File], names: Sequence[str], model: File | None
) -> Mapping[File, list[str] | None]:
    """Return the files to compare, with the paths of the variables that are wanted. None is all."""
    if model is None:
        return with_wanted(files, names) if names else dict.fromkeys(files)
    if len(names) > 1:
        raise ValueError(f"a model is of one variable, but {len(names)} are named")
    own = next(iter(model.arrays))
    if not names and own == "data" and not any(own in file.arrays for file in files):
        return {file: [file.largest] for file in files}
    return with_wanted(files, names or [own])
