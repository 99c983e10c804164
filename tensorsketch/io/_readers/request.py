"""What a reader is asked to open."""

import contextlib
import dataclasses
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeVar

from tensorsketch._base.errors import format_bytes

Resource = TypeVar("Resource")


@dataclasses.dataclass(frozen=True)
class Request:
    """A path, and the options of `compress` that say how to read it. `dtype` is for raw data."""

    path: Path
    resources: contextlib.ExitStack
    variable: str | None = None
    gray: bool = False
    shape: Any = None
    dtype: Any = None
    index_base: int | None = None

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
