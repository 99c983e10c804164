"""Dask: take each chunk where it lives, and merge in a tree.

No task changes its input, so a retry can neither lose a chunk nor count one twice.
"""

import contextlib
import dataclasses
import functools
import itertools
import math
import os
import sys
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from tensorsketch._base import checks
from tensorsketch._base.arrays import spans
from tensorsketch._base.optional import require
from tensorsketch._data.encoding import Encoding
from tensorsketch._data.field import Block, Field
from tensorsketch_backends import Array

from .executor import Executor, TallyT, Work, feed, take_share

if TYPE_CHECKING:
    from dask.delayed import Delayed
    from distributed import Client


class DaskExecutor(Executor):
    """Runs passes on new local workers, on a scheduler's, or else on the current scheduler."""

    def __init__(self, scheduler: str | None = None, workers: int | None = None) -> None:
        if scheduler is not None and workers is not None:
            raise ValueError("give scheduler or workers, not both")
        self._scheduler, self._workers = scheduler, workers
        self._resources, self._to_connect = (
            contextlib.ExitStack(),
            (scheduler, workers) != (None, None),
        )

    def fold(self, data: Field, work: Work[TallyT]) -> TallyT:
        if data.lazy is None and data.reopen is None:
            raise ValueError("scheduler and workers need a Dask array, or a file that all can read")
        if self._to_connect:  # not before now, so that bad arguments are refused at once
            self._resources.enter_context(connected(self._scheduler, self._workers))
            self._to_connect = False
        work = dataclasses.replace(work, progress=None)
        parts = _of_file(data, work) if data.lazy is None else _of_chunks(data, work)
        return _tree(parts).compute()

    def close(self) -> None:
        self._resources.close()


def _task(function: Callable[..., object], *fixed: object) -> Callable[..., "Delayed"]:
    """Return a maker of tasks. Dask does not look inside the fixed arguments."""
    return require("dask").delayed(functools.partial(function, *fixed), traverse=False)


def _of_file(data: Field, work: Work[TallyT]) -> list["Delayed"]:
    """Return a task for each share of a file, which opens it for itself."""
    shares = data.shares(work.axis, _lanes())
    return [_task(_take_share, data.reopen, work, share, len(shares))() for share in shares]


def _take_share(
    reopen: Callable[[], Field], work: Work[TallyT], share: slice, parts: int
) -> TallyT:
    with reopen() as data:
        return take_share(data, work, share, parts)


def _of_chunks(data: Field, work: Work[TallyT]) -> list["Delayed"]:
    """Pass a tally along each run of an array's chunks. In order, few long runs merge best."""
    chunks = _chunks(data.lazy, None if work.any_order else work.axis)
    count = len(chunks) if work.any_order else min(len(chunks), _lanes())
    task, chains = _task(_take_chunk, work, count, data.encoding), []
    for run in spans(len(chunks), -(-len(chunks) // count)):
        tally = None
        for at, chunk in chunks[run]:
            tally = task(tally, at, chunk)
        chains.append(tally)
    return chains


def _take_chunk(
    work: Work[TallyT],
    parts: int,
    encoding: Encoding,
    before: TallyT | None,
    at: tuple[int, ...],
    chunk: Array,
) -> TallyT:
    tally = work.start(parts, work.device) if before is None else before.copy()
    feed(tally.take, [Block(at, encoding.decode(chunk))])
    return tally


def _chunks(array: Array, axis: int | None) -> list[tuple[tuple[int, ...], "Delayed"]]:
    """Return each chunk after its offset, in order. With `axis`, chunks are whole slices."""
    if axis is not None and math.prod(array.numblocks) > array.numblocks[axis]:
        array = array.rechunk({a: "auto" if a == axis else -1 for a in range(array.ndim)})
    starts = [np.cumsum([0, *sizes[:-1]]).tolist() for sizes in array.chunks]
    return list(zip(itertools.product(*starts), array.to_delayed().ravel(), strict=True))


def _lanes() -> int:
    """Return how many streams to run side by side: about one for each thread."""
    try:
        threads = sum(sys.modules["distributed"].get_client().nthreads().values())
    except (KeyError, ValueError):  # a local scheduler
        threads = require("dask").config.get("num_workers", None) or os.cpu_count() or 1
    return max(2, threads)


def _merged(first: TallyT, second: TallyT) -> TallyT:
    both = first.copy()
    both.merge(second)
    return both


def _tree(parts: list["Delayed"]) -> "Delayed":
    merged = require("dask").delayed(_merged)
    while len(parts) > 1:
        pairs = [parts[i : i + 2] for i in range(0, len(parts), 2)]
        parts = [merged(*pair) if len(pair) == 2 else pair[0] for pair in pairs]
    return parts[0]


@contextlib.contextmanager
def connected(scheduler: str | None, workers: int | None) -> Iterator["Client"]:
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
