"""Dask: sketch each chunk where it lives, and merge in a tree.

No task changes its input, so a retry can neither lose a chunk nor count one twice.
"""

import contextlib
import dataclasses
import functools
import itertools
import math
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np

from tensorsketch._base import checks
from tensorsketch._base.arrays import spans
from tensorsketch._base.optional import require
from tensorsketch._base.stored import Stored
from tensorsketch._data.field import Field
from tensorsketch._data.labels import Labels
from tensorsketch._data.objects import dask_array
from tensorsketch._run.job import Job
from tensorsketch._run.plan import Plan, shares
from tensorsketch._sketch.linear import LinearSketch
from tensorsketch._sketch.sketch import Sketch
from tensorsketch_backends import Array, Device

S = TypeVar("S", bound=Sketch[Any])
Opener = Callable[[], Field]


def check_known(array: Any) -> None:
    """Refuse an array whose chunks have no place yet."""
    if any(math.isnan(n) for n in array.shape):
        raise ValueError("the Dask array's chunk sizes are unknown: call compute_chunk_sizes()")


def cheap_axis(array: Any) -> int:
    """Return the axis that needs the least joining of chunks to give whole slices."""
    return max(range(array.ndim), key=lambda axis: (array.numblocks[axis], -axis))


def _chunks(array: Any, axis: int | None) -> list[tuple[tuple[int, ...], Any]]:
    """Return each chunk after its offset, in order. With `axis`, chunks are whole slices."""
    if axis is not None and math.prod(array.numblocks) > array.numblocks[axis]:
        array = array.rechunk({a: "auto" if a == axis else -1 for a in range(array.ndim)})
    starts = [np.cumsum([0, *sizes[:-1]]).tolist() for sizes in array.chunks]
    return list(zip(itertools.product(*starts), array.to_delayed().ravel(), strict=True))


def _copy(item: Any) -> Any:
    return Stored.to(item, item._backend)  # a sketch's own `to` would pin an empty one there


def _merged(first: Any, second: Any) -> Any:
    return _copy(first).merge(second)


def _lanes() -> int:
    """Return how many streams to run side by side: about one for each thread."""
    try:
        threads = sum(sys.modules["distributed"].get_client().nthreads().values())
    except (KeyError, ValueError):  # a local scheduler
        threads = require("dask").config.get("num_workers", None) or os.cpu_count() or 1
    return max(2, threads)


def _chains(take: Callable[..., Any], parts: Sequence[Any], count: int) -> list[Any]:
    """Pass a sketch along each of `count` runs of parts. Few long streams merge best."""
    task, chains = require("dask").delayed(take, traverse=False), []
    for run in spans(len(parts), -(-len(parts) // count)):
        chains.append(functools.reduce(lambda before, part: task(before, *part), parts[run], None))
    return chains


def _tree(parts: list[Any]) -> Any:
    merged = require("dask").delayed(_merged)
    while len(parts) > 1:
        pairs = [parts[i : i + 2] for i in range(0, len(parts), 2)]
        parts = [merged(*pair) if len(pair) == 2 else pair[0] for pair in pairs]
    return parts[0]


def _sketch_chunk(empty: Callable[[], Any], before: Any, at: tuple[int, ...], chunk: Array) -> Any:
    sketch = empty() if before is None else _copy(before)
    sketch._thrift = 0.2
    return sketch.add(chunk, at) if isinstance(sketch, LinearSketch) else sketch.append(chunk)


def fill(sketch: S, array: Any, at: Sequence[int] | None = None) -> S:
    """Take a Dask array into any sketch, on the current scheduler, and return the sketch.

    This is what `append` and `add` do with one. Without `at`, it appends. Linear sketches
    take the chunks as they are. For the others, chunks are first joined into whole slices.

    Examples
    --------
    >>> import dask.array, tensorsketch as ts
    >>> fill(ts.TuckerSketch((None, 20, 30), 2), dask.array.ones((40, 20, 30), chunks=10)).shape
    (40, 20, 30)
    """
    given, array = array, dask_array(array)
    if array is None or not isinstance(sketch, Sketch):
        kinds = f"{type(sketch).__name__} and a {type(given).__name__}"
        raise TypeError(f"fill takes a sketch and a Dask array, not a {kinds}")
    check_known(array)
    axis, linear = sketch._spec.axis, isinstance(sketch, LinearSketch)
    if at is not None and not linear:
        raise TypeError(f"a {type(sketch).__name__} takes slices in order, so at does not apply")
    if at is None:
        start = sketch._next_slice()
        sketch._check_slices(array, start)
        offsets = tuple(start * (mode == axis) for mode in range(array.ndim))
    else:
        sketch._check_order(array)
        offsets = checks.per_mode("at", at, array.ndim, minimum=0)
    if not array.size:
        return sketch
    device = sketch.device if sketch._placed else None
    empty = functools.partial(type(sketch), **sketch._settings(), dtype=sketch.dtype, device=device)
    parts = [
        (tuple(a + b for a, b in zip(offsets, start, strict=True)), chunk)
        for start, chunk in _chunks(array, None if linear else axis)
    ]
    count = len(parts) if linear else _lanes()
    whole = _tree(_chains(functools.partial(_sketch_chunk, empty), parts, count)).compute()
    if linear and at is None:
        whole._appended = [(offsets[axis], offsets[axis] + array.shape[axis])]
    return sketch.merge(whole)


def _take_chunk(plan: Plan, device: Device, before: Any, at: tuple[int, ...], chunk: Array) -> Job:
    return (Job(plan, device) if before is None else _copy(before)).take(at, chunk)


def _project_chunk(job: Job, at: tuple[int, ...], chunk: Array) -> list[Any]:
    return job.project([chunk])


def _take_share(plan: Plan, device: Device, _: None, opener: Opener, share: slice) -> Job:
    with opener() as data:
        return Job(plan, device).read(data, share)


def _project_share(job: Job, opener: Opener, share: slice) -> list[Any]:
    with opener() as data:
        return job.reread(data, share)


def _model(
    plan: Plan, device: Device, labels: Labels | None, take: Any, project: Any, parts: Sequence[Any]
) -> Any:
    dask = require("dask")
    count = len(parts) if plan.linear or take is _take_share else min(len(parts), _lanes())
    plan = dataclasses.replace(plan, parts=count)
    job = _tree(_chains(functools.partial(take, plan, device), parts, count)).compute()
    if plan.method != "frequent-directions":
        return job.model(labels)
    shared = dask.delayed(job.framed(), traverse=False)
    pieces = dask.compute(*(dask.delayed(project)(shared, *part) for part in parts))
    return job.model(labels, [piece for some in pieces for piece in some])


def compress_array(plan: Plan, device: Device, array: Any, labels: Labels | None) -> Any:
    """Compress a Dask array."""
    chunks = _chunks(array, None if plan.linear else plan.axis)
    return _model(plan, device, labels, _take_chunk, _project_chunk, chunks)


def compress_file(plan: Plan, device: Device, data: Field, opener: Opener) -> Any:
    """Compress a file that every worker can open, each reading its own shares."""
    parts = [(opener, share) for share in shares(data, plan.axis, _lanes())]
    return _model(plan, device, data.labels, _take_share, _project_share, parts)


@contextlib.contextmanager
def connected(scheduler: str | None, workers: int | None) -> Iterator[Any]:
    """Yield a client of a scheduler, or of new local workers that listen on loopback alone."""
    distributed = require("distributed")
    with contextlib.ExitStack() as stack:
        if workers is not None:
            cluster = distributed.LocalCluster(
                n_workers=checks.integer("workers", workers),
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                worker_dashboard_address="127.0.0.1:0",
                silence_logs=50,
            )
            scheduler = stack.enter_context(cluster)
        yield stack.enter_context(distributed.Client(scheduler))
