"""What a reader is asked to open."""

import contextlib
import dataclasses
import math
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import TypeVar

from tensorsketch._base.arrays import DTypeLike
from tensorsketch._base.errors import format_bytes

Resource = TypeVar("Resource")


@dataclasses.dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """The arguments of `compress` that say how to read a file. `dtype` is for raw binary."""

    variable: str | None = None
    gray: bool = False
    shape: Sequence[int | None] | None = None
    dtype: DTypeLike = None
    index_base: int | None = None

    def refuse_all_but(self, allowed: Collection[str], reason: str) -> None:
        """Refuse an option that was given, and does not apply."""
        for name in ("variable", "gray", "shape", "index_base"):
            value = getattr(self, name)
            if value is not None and value is not False and name not in allowed:
                raise ValueError(f"{name} {reason}")


@dataclasses.dataclass(frozen=True)
class Request(ReadOptions):
    """A path to open with those options."""

    path: Path
    resources: contextlib.ExitStack

    def hold(self, resource: contextlib.AbstractContextManager[Resource]) -> Resource:
        """Keep a file open until the source is closed, or opening it fails."""
        return self.resources.enter_context(resource)


def check_written(request: Request, shape: Sequence[int]) -> None:
    """Refuse a huge array whose chunks were never written: reading it would not end."""
    cells, path = math.prod(shape), request.path
    if cells > 1 << 30:
        stored = 0
        for file in path.rglob("*") if path.is_dir() else [path]:
            if cells <= (stored := stored + file.stat().st_size) << 14:
                return
        raise ValueError(
            f"{path} is oversized: it claims shape {tuple(shape)} in {format_bytes(stored)}, "
            "above the limit of 16,384 cells to a byte"
        )
