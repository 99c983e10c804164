"""`compress`: an executor feeds a field's blocks to a method, under a target, and gets a model."""

import contextlib
import functools
import os
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypedDict, Unpack, overload

from tensorsketch._base import checks
from tensorsketch._base.arrays import DTypeLike
from tensorsketch._base.stored import home
from tensorsketch._data.field import EntryField, Field
from tensorsketch._execute.checkpoint import Checkpoint
from tensorsketch._execute.choice import Ranks, executor_for
from tensorsketch._execute.executor import Executor, Work
from tensorsketch._execute.progress import Progress, reporting
from tensorsketch._linalg.target import RelativeTo, Target
from tensorsketch._model.model import Model
from tensorsketch.io._atomic import as_path
from tensorsketch.io._readers.given import Source, with_storage_options
from tensorsketch.io._readers.request import Join, ReadOptions
from tensorsketch.train import TensorTrain
from tensorsketch.tubal import TSVD
from tensorsketch.tubal._matrices import TransformLike
from tensorsketch.tucker import Tucker
from tensorsketch_backends import Device

from .job import Job
from .methods import METHODS, TrainName, TubalName, TuckerName
from .request import Recipe, Request

_LABEL = "compressing"


class _Options(TypedDict, total=False):
    """The keywords of `compress` that do not decide the type of its result."""

    tol: float | None
    rmse: float | None
    relative_to: RelativeTo | None
    rank: checks.PerMode | None
    axis: int | str | None
    variable: str | None
    device: Device
    dtype: DTypeLike
    seed: int
    progress: Progress | bool | None
    gray: bool
    shape: Sequence[int | None] | None
    index_base: int | None
    join: Join | None
    checkpoint: str | os.PathLike[str] | None
    checkpoint_every: float
    workers: int | None
    scheduler: str | None
    mpi: Ranks
    per_slice: bool
    storage_options: Mapping[str, Any] | None
    memory: int | str | None
    transform: TransformLike | None


@overload
def compress(
    source: Source, *, method: TuckerName = ..., **options: Unpack[_Options]
) -> Tucker: ...
@overload
def compress(source: Source, *, method: TubalName, **options: Unpack[_Options]) -> TSVD: ...
@overload
def compress(source: Source, *, method: TrainName, **options: Unpack[_Options]) -> TensorTrain: ...
@overload
def compress(
    source: Source, *, method: str, **options: Unpack[_Options]
) -> Tucker | TSVD | TensorTrain: ...
def compress(
    source: Source,
    *,
    tol: float | None = None,
    rmse: float | None = None,
    relative_to: RelativeTo | None = None,
    rank: checks.PerMode | None = None,
    method: str = "incremental",
    axis: int | str | None = None,
    variable: str | None = None,
    device: Device = None,
    dtype: DTypeLike = None,
    seed: int = 0,
    progress: Progress | bool | None = None,
    gray: bool = False,
    shape: Sequence[int | None] | None = None,
    index_base: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: float = 60.0,
    workers: int | None = None,
    scheduler: str | None = None,
    mpi: Ranks = False,
    join: Join | None = None,
    per_slice: bool = False,
    storage_options: Mapping[str, Any] | None = None,
    memory: int | str | None = None,
    transform: TransformLike | None = None,
) -> Model:
    """Compress a tensor to a small low-rank model, reading it once.

    NaN and masked cells are missing: they come back as NaN, and the error is over the others.

    Parameters
    ----------
    source : array, path or iterable of blocks
        An array may be of any array library, sparse, or of h5py, Zarr, xarray or Dask.
        A path may be a file, a folder, a glob, a URL or a list of files: see docs/files.md.
    tol : float, optional
        The relative Frobenius error to stay within. A large mean makes it loose: see `rmse`.
    rmse : float, optional
        In place of `tol`: the root mean square error to stay within, in the data's units.
    relative_to : {"std", "range"}, optional
        Makes `rmse` a share of the data's standard deviation or range.
    rank : int or one for each mode, optional
        With `tol` or `rmse`, it is a cap, and missing them because of it gives a warning.
    method : {"incremental", "tucker-sketch", "two-sided", "frequent-directions", "train"}
        The first two give a `Tucker`, the next two a `TSVD`, and the last a `TensorTrain`, whose
        `rank` is one for each bond. "frequent-directions" takes two passes.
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
        their total, which is None if it is not known.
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
    join : {"stack", "concat"}, optional
        Puts files along a new first axis, or end to end. By default, files alike are stacked.
    per_slice : bool
        For a `TSVD`: give each transformed slice a rank of its own, as in `ts.tubal.tsvd`.
    storage_options : dict, optional
        For fsspec to open URLs with, such as `{"anon": True}`. They are never stored or shown.
    memory : int or str, optional
        The bytes that the default method may hold in each process, besides the model and a few
        working blocks, such as `2 << 30` or "2GB". By default 768 MiB. Data of low rank takes less.
    transform : "dft", "dct", "data" or a matrix, optional
        For a `TSVD`, as in `ts.tubal`. By default "dct" for "two-sided", and "dft" for
        "frequent-directions". That method moves `axis` to the front to be the rows, and derives
        "data" from the first slices.

    Returns
    -------
    Tucker, TSVD or TensorTrain
        As `method` says, with the source's shape, labels and missing cells. Its `error` is the
        relative error, and `error_kind` says whether that is exact, a bound or an estimate.

    Examples
    --------
    >>> import numpy as np
    >>> compress(np.arange(24_000.0).reshape(20, 30, 40), tol=1e-6).rank
    (2, 2, 2)
    """
    request = Request(
        source=with_storage_options(source, storage_options),
        reading=ReadOptions(
            variable=variable, gray=gray, shape=shape, index_base=index_base, join=join
        ),
        target=Target.checked(tol, rmse, relative_to),
        rank=rank,
        method=method,
        axis=axis,
        seed=seed,
        dtype=dtype,
        device=device,
        progress=progress,
        checkpoint=None if checkpoint is None else as_path(checkpoint),
        checkpoint_every=checkpoint_every,
        per_slice=per_slice,
        memory=checks.memory(memory),
        transform=transform,
    )
    with (
        executor_for(source, scheduler, workers, mpi, checkpoint is not None) as executor,
        contextlib.ExitStack() as until_safe,
    ):
        return run(request, executor, until_safe).model


class Outcome(NamedTuple):
    """A model, the method that made it, and its source, which is closed."""

    model: Model
    method: str
    data: Field


def run(request: Request, executor: Executor, until_safe: contextlib.ExitStack) -> Outcome:
    """Return the outcome of a request. Its checkpoint goes when `until_safe` ends with no error."""
    with contextlib.ExitStack() as stack:
        data = executor.each(lambda: stack.enter_context(request.open()))
        recipe = executor.each(lambda: Recipe.of(request, data))
        checkpoint = executor.each(lambda: _checkpoint(request, data, executor, until_safe))
        method, guide, again = METHODS[recipe.method], None, None
        if executor.alone and not checkpoint and data.in_memory is not None and method.takes_whole:
            with reporting(request.progress, _LABEL) as report:
                if (whole := Job(recipe, 1, request.device).of_array(data)) is not None:
                    report(whole.shape[recipe.axis], whole.shape[recipe.axis])
                    return Outcome(whole, recipe.method, data)
        if executor.alone or checkpoint is None:  # or only some ranks might resume, with no guide
            guide = executor.once(lambda: method.guide_from(data, recipe.axis))
        work = Work(
            functools.partial(Job, recipe, guide=guide),
            recipe.axis,
            any_order=method.any_order,
            entries=data.scattered,
            device=request.device,
            checkpoint=checkpoint,
            progress=request.progress,
            label=_LABEL,
        )
        job = executor.fold(data, work)
        if method.passes > 1:
            start = executor.once(job.further_pass)
            again = executor.fold(data, Work(start, recipe.axis, device=request.device))
    model = executor.once(lambda: job.model(data, again))
    return Outcome(model if home(model) == home(job) else model.to(home(job)), recipe.method, data)


def _checkpoint(
    request: Request, data: Field, executor: Executor, until_safe: contextlib.ExitStack
) -> Checkpoint | None:
    if request.checkpoint is None:
        return None
    if isinstance(data, EntryField):
        raise ValueError("checkpoint does not apply to a sparse source")
    checkpoint = Checkpoint(executor.own(request.checkpoint), request.checkpoint_every)
    return until_safe.enter_context(checkpoint.held())
