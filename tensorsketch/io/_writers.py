"""Write a model, or a part of it, as a full array, one block at a time."""

import math
import shutil
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np

from tensorsketch._base.arrays import tiles
from tensorsketch._base.errors import format_bytes
from tensorsketch._base.indexing import Indexable
from tensorsketch_backends import Array

from ._atomic import replacing

Progress = Callable[[int, int | None], None]


class Part:
    """The part of a model that integers and slices select."""

    def __init__(self, model: Indexable, key: Sequence[int | slice] = ()) -> None:
        if len(key) > model.ndim:
            raise ValueError(f"{len(key)} axes were selected, but the model has {model.ndim}")
        self.model, self.picks = model, []
        for axis, length in enumerate(model.shape):
            try:
                self.picks.append(range(length)[key[axis] if axis < len(key) else slice(None)])
            except IndexError:
                raise ValueError(
                    f"index {key[axis]} is out of range for axis {axis} of length {length}"
                ) from None
        self.shape = tuple(len(pick) for pick in self.picks if isinstance(pick, range))
        if 0 in self.shape:
            raise ValueError(f"the selection is empty: its shape is {self.shape}")

    @property
    def nbytes(self) -> int:
        """The size of the part when rebuilt."""
        return math.prod(self.shape) * self.model.dtype.itemsize

    def blocks(self, progress: Progress) -> Iterator[tuple[tuple[slice, ...], Array]]:
        """Yield each block's place in the part, and its values on the host, in C order."""
        backend = self.model._backend
        places = tiles(self.shape, backend.block_bytes // self.model.dtype.itemsize)
        for done, place in enumerate(places):
            runs = iter(place)
            key = [p if isinstance(p, int) else _as_slice(p[next(runs)]) for p in self.picks]
            yield place, backend.to_host(self.model[tuple(key)])
            progress(done + 1, len(places))


def _as_slice(run: range) -> slice:
    return slice(run.start, run.stop if run.stop >= 0 else None, run.step)


def write(path: Path, part: Part, progress: Progress) -> None:
    """Write a part in the format that the path's suffix names."""
    if path.suffix.lower() != ".npy":
        raise ValueError(f"cannot tell a format from the name {path}: end it in .npy")
    with replacing(path) as temporary:
        free = shutil.disk_usage(temporary.parent).free
        if part.nbytes > free:
            raise ValueError(
                f"{path} would take {format_bytes(part.nbytes)}, but the disk has "
                f"{format_bytes(free)} free: select a part"
            )
        _write_npy(temporary, part, progress)


def _write_npy(path: Path, part: Part, progress: Progress) -> None:
    header = {"descr": part.model.dtype.str, "fortran_order": False, "shape": part.shape}
    with open(path, "xb") as file:
        np.lib.format.write_array_header_1_0(file, header)
        for _, block in part.blocks(progress):
            file.write(np.ascontiguousarray(block).data)
