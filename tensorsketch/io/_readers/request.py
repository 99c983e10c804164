"""What a reader is asked to open."""

import contextlib
import dataclasses
import math
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import IO, Literal, TypeAlias, TypeVar

from tensorsketch._base.arrays import DTypeLike
from tensorsketch._base.errors import format_bytes
from tensorsketch._base.locations import Location, size_of

Resource = TypeVar("Resource")
Join: TypeAlias = Literal["stack", "concat"]


@dataclasses.dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """The arguments of `compress` that say how to read a file.

    `dtype` is for raw binary. With `every`, several variables are wanted: those that are
    `wanted` by name, or else all.
    """

    variable: str | None = None
    gray: bool = False
    shape: Sequence[int | None] | None = None
    dtype: DTypeLike = None
    index_base: int | None = None
    join: str | None = None
    every: bool = False
    wanted: Sequence[str] = dataclasses.field(default=(), repr=False)

    def refuse_all_but(self, allowed: Collection[str], reason: str) -> None:
        """Refuse an option that was given, and does not apply."""
        for name in ("variable", "gray", "shape", "index_base", "join"):
            value = getattr(self, name)
            if value is not None and value is not False and name not in allowed:
                raise ValueError(f"{name} {reason}")


@dataclasses.dataclass(frozen=True)
class Request(ReadOptions):
    """A path or a URL to open with those options."""

    path: Location
    resources: contextlib.ExitStack

    def hold(self, resource: contextlib.AbstractContextManager[Resource]) -> Resource:
        """Keep a file open until the source is closed, or opening it fails."""
        return self.resources.enter_context(resource)

    def file(self) -> IO[bytes]:
        """Open the file, and hold it."""
        return self.hold(self.path.open("rb"))

    def path_or_file(self) -> Path | IO[bytes]:
        """Return what to give to a library that takes either."""
        return self.path.absolute() if isinstance(self.path, Path) else self.file()


def check_written(place: Location, shape: Sequence[int]) -> None:
    """Refuse a huge array whose chunks were never written: reading it would not end."""
    cells = math.prod(shape)
    if cells <= 1 << 30 or (place.is_dir() and not isinstance(place, Path)):
        return
    stored = 0
    for file in place.rglob("*") if isinstance(place, Path) and place.is_dir() else [place]:
        if cells <= (stored := stored + size_of(file)) << 14:
            return
    raise ValueError(
        f"{place} is oversized: it claims shape {tuple(shape)} in {format_bytes(stored)}, "
        "above the limit of 16,384 cells to a byte"
    )
