"""`compress`."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from tensorsketch._base import checks
from tensorsketch_backends import Device

from .checkpoint import Checkpoint
from .plan import METHODS
from .run import Run


def compress(
    source: Any,
    *,
    tol: float | None = None,
    rank: checks.PerMode | None = None,
    method: str = "incremental",
    axis: int | str | None = None,
    variable: str | None = None,
    device: Device = None,
    dtype: Any = None,
    seed: int = 0,
    progress: bool | Callable[[int, int | None], None] | None = None,
    gray: bool = False,
    shape: Sequence[int | None] | None = None,
    index_base: int | None = None,
    checkpoint: Any = None,
    checkpoint_every: float = 60.0,
    workers: int | None = None,
    scheduler: str | None = None,
    mpi: Any = False,
) -> Any:
    """Compress a tensor to a small low-rank model, reading it once.

    NaN and masked cells are missing: they come back as NaN, and the error is over the others.

    Parameters
    ----------
    source : array, path or iterable of blocks
        An array may be of any array library, sparse, or of h5py, Zarr, xarray or Dask.
        A path may be a file, a folder or a glob: docs/files.md lists the formats.
    tol : float, optional
        The relative Frobenius error to stay within.
    rank : int or one for each mode, optional
        With `tol`, it is a cap, and missing `tol` because of it gives a warning.
    method : {"incremental", "tucker-sketch", "two-sided", "frequent-directions"}
        The first two give a `Tucker`, and the others a `TSVD`. The last takes two passes.
        For a sparse source, the default works on the entries: see docs/files.md.
    axis : int or name, optional
        The axis to stream along: by default the one that is cheap to read, and 0 for an
        iterable. The result always has the source's axis order.
    variable : str, optional
        Which array of a file that holds several.
    device, dtype : optional
        Where and in what type to compute; by default the data's own.
    seed : int
    progress : bool or callable, optional
        True shows a bar on a terminal. A function is called with the slices done and
        their total, which is None if it is not known. Dask shows its own progress.
    gray : bool
        Read video and images in grey.
    shape : tuple, optional
        Of coordinate text, or of raw binary, whose type is then `dtype`.
    index_base : {0, 1}, optional
        For coordinate text. By default 1, unless a 0 appears.
    checkpoint : path, optional
        Save the run there every `checkpoint_every` seconds. The same call then resumes it.
        The file is removed at the end.
    workers, scheduler : optional
        Share a file among this many new Dask workers, or those of a scheduler's address.
    mpi : bool or mpi4py communicator
        Share the source among the ranks, which must all make this call. All get the model.

    Examples
    --------
    >>> import numpy as np
    >>> compress(np.arange(24_000.0).reshape(20, 30, 40), tol=1e-6).rank
    (2, 2, 2)
    """
    arguments = dict(locals())
    with team_of(arguments.pop("mpi")) as team, prepared(**arguments).outcome(team) as outcome:
        return outcome.model


def prepared(source: Any, **given: Any) -> Run:
    """Check what can be checked of `compress`'s arguments before anything is opened."""
    checks.rank_or_tol(given["rank"], given["tol"])
    given["tol"] = checks.tolerance(given["tol"])
    checks.choice("method", given["method"], METHODS)
    reading = {name: given.pop(name) for name in ("variable", "gray", "shape", "index_base")}
    planning = {
        name: given.pop(name) for name in ("method", "axis", "rank", "tol", "seed", "dtype")
    }
    path, every = given.pop("checkpoint"), given.pop("checkpoint_every")
    checkpoint = None if path is None else Checkpoint(path, every)
    return Run(source, reading, planning, checkpoint=checkpoint, **given)


@contextlib.contextmanager
def team_of(mpi: Any) -> Iterator[Any]:
    """Yield the ranks that `mpi=` asks for, or None."""
    if mpi is None or mpi is False:
        yield None
        return
    from tensorsketch.cluster._mpi import Team

    with contextlib.closing(Team(mpi)) as team:
        yield team
