"""`pack` itself."""

from collections.abc import Mapping, Sequence
from typing import Any

from tensorsketch._base.arrays import DTypeLike
from tensorsketch._execute.choice import Ranks, executor_for
from tensorsketch._execute.progress import Progress
from tensorsketch.codec._effort import EffortName
from tensorsketch.codec._settings import ShareOf
from tensorsketch.io._readers.given import Source, StoreLike, with_options_of
from tensorsketch.io._readers.request import Join, ReadOptions
from tensorsketch_backends import Device

from .bounds import Bounds
from .layout import Sides
from .packing import packed
from .report import PackReport
from .request import Request
from .sites import site_of


def pack(
    source: Source,
    store: StoreLike,
    *,
    max_error: float | Mapping[str, float] | None = None,
    rmse: float | Mapping[str, float] | None = None,
    tol: float | Mapping[str, float] | None = None,
    relative_to: ShareOf | Mapping[str, ShareOf] | None = None,
    effort: EffortName = "default",
    variable: str | Sequence[str] | None = None,
    chunks: Sides = None,
    shards: Sides = None,
    append: bool = False,
    axis: int | str | None = None,
    force: bool = False,
    dry_run: bool = False,
    verify: bool = False,
    device: Device = None,
    progress: Progress | bool | None = None,
    gray: bool = False,
    shape: Sequence[int | None] | None = None,
    dtype: DTypeLike = None,
    join: Join | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    mpi: Ranks = False,
    update: bool = False,
    storage_options: Mapping[str, Any] | None = None,
    keep: Sequence[float] | Mapping[str, Sequence[float]] | None = None,
    per: str | Sequence[str] | Mapping[str, str | Sequence[str]] | None = None,
) -> PackReport:
    """Write a whole data set as a small Zarr store, with each variable within a bound.

    Coordinates, text and flags stay exact, and so does a variable that is given no bound. The
    store gets its name only once it is whole, and the same call resumes a run that was cut off.
    `xarray.open_zarr` reads it wherever this package is installed. See docs/pack.md.

    Parameters
    ----------
    source : array, data set, path or iterable of blocks
        Any dense source of `compress`. Files of a series go end to end along time.
    store : path, URL or Zarr store
        A folder, a `.zip`, a bucket, or an open store such as Icechunk's. See docs/stores.md.
    max_error, rmse, tol : float or dict, optional
        As `codec.encode` takes them: one for all variables, or by name. "*" names all others.
        A `DataArray` gives a bound for each step along its axes.
    relative_to : {"std", "range", "value"} or dict, optional
        Makes `max_error` and `rmse` shares of each variable's deviation or range. With "value",
        `max_error` is a share of each cell's own value, and signs and zeros stay exact.
    effort : {"default", "fast", "best"}
    variable : str or list of str, optional
        Pack only these, with their coordinates.
    chunks, shards : tuple or dict, optional
        The sides of what is decoded at once, and of a file: for each axis, or by axis name.
    append : bool
        Add the source to the end of the store, under the bounds that it has.
    axis : int or name, optional
        The axis to append along, and that of an iterable's blocks. By default time, or the first.
    force : bool
        Replace a store that exists.
    dry_run : bool
        Write nothing, and estimate the sizes at several bounds.
    verify : bool
        Read both again at the end, and raise a ValueError if the store is not within its bounds.
    device : optional
        Where to transform; by default where the data is.
    progress : bool or callable, optional
        True shows a bar on a terminal. A function is called with the cells done and their total.
    gray, shape, dtype, join, workers, scheduler, mpi : optional
        As `compress` takes them. Workers write their own shards, so all must see the store.
    update : bool
        Add the source's variables to the store, or replace the steps that have the same labels.
        Later steps are appended.
    storage_options : dict, optional
        For fsspec to open the store's URL, and the source's unless that is of another kind.
    keep : sequence of float or dict, optional
        Values, such as 0, that stay exact, and that no other cell becomes.
    per : name, names or dict, optional
        Measure a relative bound for each step of these axes, such as each level by its deviation.

    Returns
    -------
    PackReport
        Each variable's bytes, bound and measured errors.

    Examples
    --------
    >>> import numpy as np, zarr
    >>> field = np.sin(np.arange(900)[:, None] / 90 + np.arange(180) / 20)
    >>> report = pack(field, "field.zarr", max_error=0.001)
    >>> report.ratio > 50, bool(abs(zarr.open("field.zarr")["data"][:] - field).max() <= 0.001)
    (True, True)
    """
    if not isinstance(append, bool):
        raise TypeError(f"append is True or False, not {append!r}: name the axis with axis")
    if not isinstance(update, bool):
        raise TypeError(f"update is True or False, not {update!r}")
    with executor_for(source, scheduler, workers, mpi, checkpoint=False) as executor:
        request = Request(
            source=with_options_of(store, source, storage_options),
            site=site_of(store, storage_options),
            reading=ReadOptions(gray=gray, shape=shape, dtype=dtype, join=join),
            variables=[variable] if isinstance(variable, str) else list(variable or ()),
            bounds=Bounds.checked(max_error, rmse, tol, relative_to, effort, keep, per),
            chunks=chunks,
            shards=shards,
            axis=axis,
            append=append,
            update=update,
            force=force,
            verify=verify,
            device=device,
            progress=progress,
        )
        return packed(request, executor, dry_run)
