"""Sketching on many workers, with Dask or MPI. `compress` does it by itself."""

import contextlib
import copy
from collections.abc import Sequence
from typing import TYPE_CHECKING, TypeVar

from tensorsketch._base.stored import home
from tensorsketch._data.objects import dask_array
from tensorsketch._execute.mpi import MpiExecutor
from tensorsketch._sketch.sketch import AnySketch, LinearSketch, Sketch, state_of
from tensorsketch_backends import Array, get_backend

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

__all__ = ["fill", "local_device", "merge"]

SketchT = TypeVar("SketchT", bound=AnySketch)


def fill(sketch: SketchT, array: Array, at: Sequence[int] | None = None) -> SketchT:
    """Take a Dask array into any sketch, on the current scheduler, and return the sketch.

    This is what `append` and `add` do with one. Without `at`, it appends. Linear sketches
    take the chunks as they are. For the others, chunks are first joined into whole slices.

    Returns
    -------
    sketch
        The sketch that was given, with the array taken in.

    Examples
    --------
    >>> import dask.array, tensorsketch as ts
    >>> fill(ts.TuckerSketch((None, 20, 30), 2), dask.array.ones((40, 20, 30), chunks=10)).shape
    (40, 20, 30)
    """
    if not isinstance(sketch, Sketch) or dask_array(array) is None:
        kinds = f"{type(sketch).__name__} and a {type(array).__name__}"
        raise TypeError(f"fill takes a sketch and a Dask array, not a {kinds}")
    if at is None:
        return sketch.append(array)
    if not isinstance(sketch, LinearSketch):
        raise TypeError(f"a {type(sketch).__name__} takes slices in order, so at does not apply")
    sketch.add(array, at)
    return sketch


def merge(sketch: SketchT, comm: "Intracomm | None" = None) -> SketchT:
    """Return on every rank the merge of all ranks' sketches, in rank order. All must call it.

    `comm` is an mpi4py communicator, by default the world. Each rank's own sketch is left as
    it was, so its stream can go on. An error on one rank is raised on all.

    Returns
    -------
    sketch
        A new sketch of the same class, on the device of this rank's sketch.
    """

    def copied() -> SketchT:
        if not isinstance(sketch, Sketch):
            raise TypeError(f"only sketches merge, not a {type(sketch).__name__}")
        return copy.copy(sketch)

    with contextlib.closing(MpiExecutor(comm)) as ranks:
        own = ranks.each(copied)
        ranks.reduce(state_of(own))
        whole = ranks.once(lambda: own)
        return whole.to(home(sketch)) if ranks.rank else whole


def local_device(comm: "Intracomm | None" = None, device: str = "auto") -> str:
    """Return this rank's own GPU, by its place on its machine. All ranks must call it.

    With no GPU, "auto" gives "cpu", and "cuda" fails.

    Returns
    -------
    str
        The name of the device, such as "cuda:1", for `device=`.
    """
    with contextlib.closing(MpiExecutor(comm)) as ranks:
        return ranks.each(lambda: get_backend(ranks.device(device) or device).name)
