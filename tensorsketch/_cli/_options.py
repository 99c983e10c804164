"""The options that several commands share, and their parsing."""

import contextlib
import glob
import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, cast

import numpy as np
import typer

from tensorsketch._base import checks
from tensorsketch._base.stored import Stored, packed
from tensorsketch._data.field import Field
from tensorsketch._data.labels import dim_named
from tensorsketch.io import load
from tensorsketch.io._atomic import check_writable
from tensorsketch.io._opening import open_field
from tensorsketch.io._readers.given import Source
from tensorsketch.io._readers.request import ReadOptions

Data = Annotated[
    list[str],
    typer.Argument(metavar="IN...", help="Files, a folder, a glob, a URL, or - for a pipe."),
]
Again = Annotated[str | None, typer.Option(metavar="DATA", help="The data itself, to read again.")]
Variable = Annotated[str | None, typer.Option(help="Which array, in a file of several.")]
Transform = Annotated[str | None, typer.Option(help="For the tubal methods: dft, dct or data.")]
PerSlice = Annotated[
    bool, typer.Option("--per-slice", help="For a t-SVD: give each slice a rank of its own.")
]
Gray = Annotated[bool, typer.Option("--gray", help="Read video and images in grey.")]
Shape = Annotated[
    str | None,
    typer.Option(metavar="N,N...", help="Of raw binary (-1 first for any) or coordinate text."),
]
IndexBase = Annotated[
    int | None, typer.Option(help="0 or 1, for coordinate text. By default 1, unless a 0 appears.")
]
Join = Annotated[
    str | None,
    typer.Option(metavar="stack|concat", help="Put files along a new axis, or end to end."),
]
Axis = Annotated[str | None, typer.Option(help="The axis to stream along, by number or name.")]
Select = Annotated[
    str | None, typer.Option(help="A part, by positions from 0: 12,:,4:6 or time=12,lon=4:6.")
]
Sel = Annotated[
    list[str] | None,
    typer.Option(
        "--sel",
        metavar="NAME=LABEL",
        help="A part, by dates or coordinates: time=2024-03 or lat=40..50,level=850.",
    ),
]
Output = Annotated[Path, typer.Option("--output", "-o", metavar="OUT", help="The file to write.")]
Force = Annotated[bool, typer.Option("--force", help="Replace OUT if it exists.")]
Json = Annotated[bool, typer.Option("--json", help="Print the summary as JSON.")]
Tol = Annotated[float | None, typer.Option(help="The relative error to stay within: 0.01 is 1%.")]
Rmse = Annotated[
    float | None,
    typer.Option(help="The root mean square error to stay within, in the data's units."),
]
RelativeTo = Annotated[
    str | None, typer.Option(metavar="std|range", help="Make --rmse a share of this.")
]
Rank = Annotated[
    str | None,
    typer.Option(
        metavar="R[,R...]", help="For all modes or for each. With --tol or --rmse, a cap."
    ),
]
Device = Annotated[str | None, typer.Option(help="cpu (the default), cuda, cuda:N or auto.")]
DType = Annotated[
    str | None, typer.Option(help="The type of raw binary. Otherwise the type to compute in.")
]
Memory = Annotated[
    str | None,
    typer.Option(metavar="BYTES", help="What a stream may hold, such as 2GB. By default 768 MiB."),
]
Workers = Annotated[int | None, typer.Option(help="Start this many Dask workers.")]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Use this Dask scheduler.")]
Mpi = Annotated[bool, typer.Option("--mpi", help="Share the file among MPI ranks.")]
StorageOptions = Annotated[
    list[str] | None,
    typer.Option(
        metavar="KEY=VALUE",
        help="For fsspec to open URLs with, such as anon=true. May be repeated.",
    ),
]
Seed = Annotated[int, typer.Option(help="The seed of the random maps.")]


def integers(flag: str, text: str | None) -> int | tuple[int | None, ...] | None:
    """Parse one integer, or several with commas or x between them.

    >>> integers("--rank", "10"), integers("--shape", "4x5")
    (10, (4, 5))
    """
    if text is None:
        return None
    words = text.lower().strip("()[] ").replace("x", ",").split(",")
    try:
        numbers = tuple(None if w.strip() == "none" else int(w) for w in words)
    except ValueError:
        raise ValueError(f"{flag} takes integers, such as 10 or 10,10,5, not {text!r}") from None
    return numbers[0] if len(numbers) == 1 else numbers


def rank(text: str | None) -> checks.PerMode | None:
    """Parse --rank. The library refuses a None in it."""
    return cast(checks.PerMode | None, integers("--rank", text))


def reading(
    variable: str | None,
    gray: bool,
    shape: str | None,
    dtype: str | None = None,
    index_base: int | None = None,
    join: str | None = None,
) -> ReadOptions:
    """Parse the flags that say how to read a file."""
    lengths = cast(checks.Shape | None, integers("--shape", shape))
    return ReadOptions(
        variable=variable, gray=gray, shape=lengths, dtype=dtype, index_base=index_base, join=join
    )


def storage_options(words: list[str] | None) -> dict[str, Any] | None:
    """Parse --storage-options: a JSON object, or a key and a value that may be JSON but no number.

    >>> storage_options(["anon=true", "key=123", '{"client_kwargs": {"verify": false}}'])
    {'anon': True, 'key': '123', 'client_kwargs': {'verify': False}}
    """
    found: dict[str, Any] = {}
    for word in words or ():
        key, equals, value = word.partition("=")
        try:
            if word.lstrip().startswith("{"):
                found |= json.loads(word)
            elif not (key and equals):
                raise ValueError
            else:
                is_json = value in ("true", "false", "null") or value.startswith(("{", "["))
                found[key] = json.loads(value) if is_json else value
        except ValueError:  # the word is not shown, since it may hold a secret
            raise ValueError("--storage-options takes KEY=VALUE, or an object in JSON") from None
    return found or None


def source(names: list[str]) -> str | list[str]:
    """Return one name, or several as a series."""
    return names[0] if len(names) == 1 else names


def axis(text: str | None) -> int | str | None:
    """Parse a number or a name."""
    return int(text) if text and text.removeprefix("-").isdecimal() else text


def selection(text: str | None, dims: Sequence[str]) -> list[int | slice]:
    """Parse a NumPy-style index of integers and slices, by place or by name.

    >>> selection("..., 40:60", ["y", "x"])
    [slice(None, None, None), slice(40, 60, None)]
    """
    words = [] if text is None else [word.strip() for word in text.strip("[] ").split(",")]
    if words.count("...") == 1:
        at = words.index("...")
        words[at : at + 1] = [":"] * (len(dims) - len(words) + 1)
    if words and all("=" in word for word in words):
        pairs = (word.rpartition("=") for word in words)
        named = {dim_named(name.strip(), dims): part for name, _, part in pairs}
        if len(named) < len(words):
            raise ValueError(f"--select names an axis twice in {text!r}")
        if unknown := [name for name in named if name not in dims]:
            raise ValueError(f"--select names {unknown[0]!r}, but the axes are {', '.join(dims)}")
        words = [named.get(dim, ":") for dim in dims]
    try:
        return [
            slice(*(int(n) if n.strip() else None for n in word.split(":")))
            if ":" in word
            else int(word)
            for word in words
        ]
    except (ValueError, TypeError):
        raise ValueError(
            f"--select takes integers and slices, such as 120,:,40:60, not {text!r}. "
            "For dates and coordinates, expand has --sel"
        ) from None


def labels(texts: list[str] | None) -> dict[str, str]:
    """Parse --sel. A comma starts the next name only if that has an equals sign.

    >>> labels(["time=2024-03, station=Paris, Orly"])
    {'time': '2024-03', 'station': 'Paris, Orly'}
    """
    found = {}
    for word in (word for text in texts or () for word in re.split(",(?=[^,]*=)", text)):
        name, equals, label = (part.strip() for part in word.partition("="))
        if not (name and equals and label):
            raise ValueError(
                f"--sel takes NAME=LABEL, such as time=2024-03 or lat=40..50, not {word!r}"
            )
        if name in found:
            raise ValueError(f"--sel names {name} twice: give a range, such as {name}=FIRST..LAST")
        found[name] = label
    return found


def check_output(output: Path, force: bool, *inputs: str | Path | None) -> None:
    """Refuse, before any work, an output that must not or cannot be written."""
    check_writable(output)
    if not output.exists():
        return
    for given in map(Path, filter(None, inputs)):
        for path in [given] if given.exists() else map(Path, glob.glob(str(given), recursive=True)):
            first, second = path.resolve(), output.resolve()
            if output.samefile(path) or first in second.parents or second in first.parents:
                raise ValueError(f"{output} is the input, or a part of it, which is never replaced")
    if not force:
        raise ValueError(f"{output} exists: choose another name, or pass --force to replace it")


def holds(path: Path, item: Stored) -> bool:
    """Say whether a file is an archive of this item, to rounding."""
    try:
        ours, theirs = packed(item).arrays, packed(load(path)).arrays
    except ValueError:
        return False
    return ours.keys() == theirs.keys() and all(
        a.shape == theirs[k].shape and np.linalg.norm(a - theirs[k]) <= 1e-5 * np.linalg.norm(a)
        for k, a in ours.items()
        if a.dtype.kind in "fc"
    )


def opened(
    path: Source | None, options: ReadOptions
) -> contextlib.AbstractContextManager[Field | None]:
    """Open a source, if a path was given."""
    return contextlib.nullcontext() if path is None else open_field(path, options)
