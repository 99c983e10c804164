"""A folder or a glob of images or arrays, stacked along a new first axis."""

import glob
import re
from collections.abc import Callable, Collection
from pathlib import Path

import numpy as np

from tensorsketch._base.arrays import CPU
from tensorsketch._base.errors import check_fits
from tensorsketch._data.field import Field, SlicedField
from tensorsketch_backends import Array

from .request import ReadOptions, Request
from .stack import StackField


def natural(path: Path) -> list[str | int]:
    """Return a sorting key under which frame2 comes before frame10."""
    parts = re.split(r"(\d+)", str(path).casefold(), flags=re.ASCII)
    return [*(int(part) if odd % 2 else part for odd, part in enumerate(parts)), -1, str(path)]


class _Files(StackField):
    def __init__(self, files: list[Path], opener: Callable[[Path], Field]) -> None:
        super().__init__()
        self.files, self._open, first = files, opener, self._whole(files[0], opener)
        self.shape, self.dtype, self.notes = (
            (len(files), *first.shape),
            first.dtype,
            {"files": len(files)},
        )

    @staticmethod
    def _whole(path: Path, opener: Callable[[Path], Field]) -> Array:
        with opener(path) as source:
            if not isinstance(source, SlicedField) or not source.shape:
                raise ValueError(f"{path} is no image or array, so it cannot be stacked")
            nbytes = int(np.prod(source.shape, dtype=float)) * source.dtype.itemsize
            check_fits(CPU, 3 * nbytes, f"{path} is one slice, and", "compress it by itself")
            return source.read(0, slice(0, source.shape[0]))

    def _slice(self, index: int) -> Array:
        values = self._whole(self.files[index], self._open)
        if values.shape != self.shape[1:] or not np.can_cast(values.dtype, self.dtype, "same_kind"):
            raise ValueError(
                f"{self.files[index]} is {values.dtype} {values.shape}, "
                f"but {self.files[0]} is {self.dtype} {self.shape[1:]}"
            )
        return values


def open_files(
    request: Request, open_path: Callable[[Path, ReadOptions], Field], suffixes: Collection[str]
) -> Field:
    """Open a glob's matches, or a folder's files with these suffixes, in natural order."""
    path = request.path
    if path.is_dir():
        files = [f for f in path.iterdir() if f.suffix.lower() in suffixes and f.name[0] != "."]
    else:
        files = [Path(name) for name in glob.glob(str(path), recursive=True)]
    if not files:
        raise ValueError(f"{path} has no images or arrays")
    options = ReadOptions(variable=request.variable, gray=request.gray)
    return _Files(
        sorted((f.absolute() for f in files), key=natural), lambda f: open_path(f, options)
    )
