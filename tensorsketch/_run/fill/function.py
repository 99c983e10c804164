"""`fill` itself."""

from collections.abc import Mapping
from typing import Any, cast

import numpy as np

from tensorsketch._base import checks
from tensorsketch._base.arrays import CPU, is_from
from tensorsketch._execute.choice import Ranks, executor_for
from tensorsketch._execute.progress import Progress
from tensorsketch.io._opening import open_field
from tensorsketch.io._readers.given import Source, with_storage_options
from tensorsketch.io._readers.request import Join, ReadOptions
from tensorsketch_backends import Array, Device, backend_of

from .result import Filled, as_table, result_of
from .sweep import Settings, Sweep, swept


def fill(
    source: Source,
    *,
    where: Array | None = None,
    clip: bool = True,
    axis: int | str | None = None,
    dim: str | None = None,
    memory: int | str | None = None,
    device: Device = None,
    seed: int = 0,
    progress: Progress | bool | None = None,
    variable: str | None = None,
    gray: bool = False,
    join: Join | None = None,
    storage_options: Mapping[str, Any] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    mpi: Ranks = False,
) -> Filled:
    """Fill the gaps of a record, and estimate the error. There is nothing to tune.

    NaN, masked cells and a file's fill values are gaps. Some cells that are present are hidden in
    the pattern of the gaps. Two thirds of them choose how to fill, and the rest give the estimate.
    It warns if it does no better than means. See docs/fill.md.

    Parameters
    ----------
    source : array, path or iterable of blocks
        Any dense source that `compress` takes, with 2 to 5 axes, or a table of pandas.
    where : bool or array of bool, optional
        The gaps to fill. It broadcasts, by names if it has them. By default all gaps are filled,
        except at the places that a labelled source never sees at any time, such as land.
    clip : bool
        Keep the filled values within the range of those that are present.
    axis, dim : int or name, optional
        The axis of time, if the labels do not tell. An iterable's blocks follow along it.
    memory : int or str, optional
        The bytes to work in, in each process, besides the result. By default 768 MiB. A larger
        record is filled in windows that overlap.
    device : optional
        Where to compute; by default where the data is. The result is where the data is.
    seed : int
        Chooses the hidden cells.
    progress : bool or callable, optional
        True shows a bar on a terminal. A function is called with the windows done and their total.
    variable, gray, join, storage_options : optional
        How to read files, as in `compress`.
    workers, scheduler, mpi : optional
        Share the windows among Dask workers or MPI ranks, as in `compress`.

    Returns
    -------
    Filled
        `values` like the source, the estimate `rmse`, and the `mask` of the filled cells.

    Examples
    --------
    >>> import numpy as np
    >>> truth = np.sin(np.arange(4000.0).reshape(10, 20, 20) / 7)
    >>> gappy = np.where(np.random.default_rng(0).random(truth.shape) < 0.3, np.nan, truth)
    >>> filled = fill(gappy)
    >>> bool(abs(filled.values - truth).max() < 0.05), filled.rmse < 0.01
    (True, True)
    """
    if axis is not None and dim is not None:
        raise TypeError("give axis or dim, not both")
    table = source if is_from(source, "pandas") else None
    source, axis = _as_array(source), dim if axis is None else axis
    settings = Settings(
        where=where,
        clip=clip,
        axis=axis,
        memory=checks.memory(memory) or Settings.memory,
        device=device,
        seed=seed,
        progress=progress,
    )
    given = with_storage_options(source, storage_options)
    reading = ReadOptions(variable=variable, gray=gray, join=join)
    along = 0 if axis is None or isinstance(axis, str) else axis
    with (
        executor_for(source, scheduler, workers, mpi, False) as executor,
        executor.each(lambda: open_field(given, reading, along)) as data,
    ):
        sweep, home = swept(data, settings, executor), backend_of(data.in_memory) or CPU
        found = executor.once(lambda: result_of(cast(Sweep, sweep), source, home, settings.memory))
    return found if table is None else as_table(found, table)


def _as_array(source: Array) -> Source:
    """Elsewhere, the rows of a table or of nested lists would be taken for blocks."""
    if is_from(source, "pandas"):
        kinds = set(np.atleast_1d(source.dtypes))
        is_plain = len(kinds) == 1 and isinstance(kinds.pop(), np.dtype)
        return source.to_numpy() if is_plain else source.to_numpy(float, na_value=np.nan)
    is_nested = isinstance(source, list | tuple) and source and isinstance(source[0], list | tuple)
    return np.asarray(source) if is_nested else source
