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
from typing import TYPE_CHECKING, Generic

import numpy as np

from tensorsketch._base import stopping
from tensorsketch._base.arrays import CPU, spans
from tensorsketch._base.optional import require
from tensorsketch._data.encoding import Encoding
from tensorsketch._data.field import Block, Field
from tensorsketch_backends import Array, Device, get_backend, own_device

from .executor import Executor, Item, Result, TallyT, Work, feed
from .workers import (
    Ticker,
    await_workers,
    connected,
    current_client,
    listening,
    places,
    worker_address,
)

if TYPE_CHECKING:
    from dask.delayed import Delayed
    from distributed import Client


class DaskExecutor(Executor):
    """Runs passes on new local workers, on a scheduler's, or else on the current scheduler."""

    def __init__(self, scheduler: str | None = None, workers: int | None = None) -> None:
        if scheduler is not None and workers is not None:
            raise ValueError("give scheduler or workers, not both")
        self._scheduler, self._workers = scheduler, workers
        self._resources = contextlib.ExitStack()
        self._to_connect = scheduler is not None or workers is not None

    def fold(self, data: Field, work: Work[TallyT]) -> TallyT:
        if data.lazy is None and data.reopen is None:
            raise ValueError("scheduler and workers need a Dask array, or a file that all can read")
        client = self._client()
        total = math.prod(data.shape) if data.lazy is not None else None  # type: ignore[arg-type]
        length = data.shape[work.axis] or data.expected
        with listening(client, work.progress, work.label, total or length, length) as ticker:
            task = _Task(dataclasses.replace(work, progress=None), ticker, places(client))
            parts = _of_file(data, task) if data.lazy is None else _of_chunks(data, task)
            tally = _tree(parts).compute()
        return tally.copy(get_backend(work.device or CPU)) if task.moves else tally

    def spread(
        self,
        function: Callable[[Item, Device], Result],
        items: Iterator[Item],
        take: Callable[[Result], object],
        device: Device,
    ) -> None:
        own = places(self._client())
        while batch := list(itertools.islice(items, _lanes())):
            tasks = [_delayed(_on_own_device, function, item, device, own)() for item in batch]
            for result in require("dask").compute(*tasks):
                take(result)
            stopping.check()

    def _client(self) -> "Client | None":
        if self._to_connect:  # not before now, so that bad arguments are refused at once
            self._resources.enter_context(connected(self._scheduler, self._workers))
            self._to_connect = False
        client = current_client()
        if client is not None:
            await_workers(client)
        return client

    def close(self) -> None:
        self._resources.close()


def _device_here(device: Device, places: dict[str, int]) -> Device:
    """Return this worker's own GPU, where the name leaves that open."""
    if not places or device not in ("cuda", "auto") or "dask_cuda" in sys.modules:
        return device  # dask_cuda gives each worker one already
    return own_device(device, places.get(worker_address(), 0))


def _on_own_device(
    function: Callable[[Item, Device], Result], item: Item, device: Device, places: dict[str, int]
) -> Result:
    return function(item, _device_here(device, places))


@dataclasses.dataclass(frozen=True)
class _Task(Generic[TallyT]):
    """What each task is told. `places` numbers the workers of each machine, by address."""

    work: Work[TallyT]
    ticker: Ticker | None
    places: dict[str, int]

    @property
    def moves(self) -> bool:
        """Whether each worker takes a GPU of its own, so that tallies travel by the host."""
        return bool(self.places) and self.work.device in ("cuda", "auto")

    def device(self) -> Device:
        """Return this worker's."""
        return _device_here(self.work.device, self.places)

    def take_share(self, reopen: Callable[[], Field], share: slice, parts: int) -> TallyT:
        progress = None if self.ticker is None else functools.partial(self.ticker, share.start)
        work = dataclasses.replace(self.work, device=self.device(), progress=progress)
        with reopen() as data:
            tally = Executor().fold(data, dataclasses.replace(work, share=share, parts=parts))
        return tally.copy(CPU) if self.moves else tally

    def take_chunk(
        self,
        parts: int,
        encoding: Encoding,
        before: TallyT | None,
        at: tuple[int, ...],
        chunk: Array,
    ) -> TallyT:
        device = self.device()
        if before is None:
            tally = self.work.start(parts, device)
        else:
            tally = before.copy(get_backend(device) if device and self.moves else None)
        feed(tally.take, [Block(at, encoding.decode(chunk))])
        if self.ticker is not None:
            self.ticker(at, math.prod(chunk.shape))
        return tally.copy(CPU) if self.moves else tally


def _delayed(function: Callable[..., object], *fixed: object) -> Callable[..., "Delayed"]:
    """Return a maker of tasks. Dask does not look inside the fixed arguments."""
    return require("dask").delayed(functools.partial(function, *fixed), traverse=False)


def _of_file(data: Field, task: _Task[TallyT]) -> list["Delayed"]:
    """Return a task for each share of a file, which opens it for itself."""
    shares = data.shares(task.work.axis, _lanes())
    return [_delayed(task.take_share, data.reopen, share, len(shares))() for share in shares]


def _of_chunks(data: Field, task: _Task[TallyT]) -> list["Delayed"]:
    """Pass a tally along each run of an array's chunks. In order, few long runs merge best."""
    chunks = _chunks(data.lazy, None if task.work.any_order else task.work.axis)
    count = len(chunks) if task.work.any_order else min(len(chunks), _lanes())
    take, chains = _delayed(task.take_chunk, count, data.encoding), []
    for run in spans(len(chunks), -(-len(chunks) // count)):
        tally = None
        for at, chunk in chunks[run]:
            tally = take(tally, at, chunk)
        chains.append(tally)
    return chains


def _chunks(array: Array, axis: int | None) -> list[tuple[tuple[int, ...], "Delayed"]]:
    """Return each chunk after its offset, in order. With `axis`, chunks are whole slices."""
    if axis is not None and math.prod(array.numblocks) > array.numblocks[axis]:
        array = array.rechunk({a: "auto" if a == axis else -1 for a in range(array.ndim)})
    starts = [np.cumsum([0, *sizes[:-1]]).tolist() for sizes in array.chunks]
    return list(zip(itertools.product(*starts), array.to_delayed().ravel(), strict=True))


def _lanes() -> int:
    """Return how many streams to run side by side: about one for each thread."""
    if (client := current_client()) is not None:
        return max(2, sum(client.nthreads().values()))
    return max(2, require("dask").config.get("num_workers", None) or os.cpu_count() or 1)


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
