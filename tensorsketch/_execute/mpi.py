"""MPI: each rank takes its share, and the tallies merge in a tree, through the host."""

import contextlib
import dataclasses
import itertools
import os
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from threadpoolctl import threadpool_info, threadpool_limits

from tensorsketch._base import stopping
from tensorsketch._base.arrays import CPU
from tensorsketch._base.optional import require
from tensorsketch._base.stored import Stored, home
from tensorsketch._data.field import Field
from tensorsketch_backends import Device, own_device

from .executor import Executor, Item, Result, TallyT, Work

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

_PLAIN = (ValueError, TypeError, ImportError, MemoryError, OSError)


class _Elsewhere(BaseException):
    """Another rank has failed, or was stopped."""


class MpiExecutor(Executor):
    """The ranks of a communicator, on a copy of it, so that the user's messages stay apart."""

    def __init__(self, comm: "Intracomm | Literal[True] | None" = None) -> None:
        mpi = require("mpi4py.MPI")
        world = mpi.COMM_WORLD if comm is None or comm is True else comm
        if not isinstance(world, mpi.Intracomm):
            raise TypeError(f"an mpi4py communicator is needed, not a {type(world).__name__}")
        self._alarms = world.Dup()
        self._comm = require("mpi4py.util.pkl5").Intracomm(world.Dup())  # messages past 2 GB
        self.rank, self.size, self.leads = world.rank, world.size, not world.rank
        node = world.Split_type(mpi.COMM_TYPE_SHARED)
        self._local_rank, self._local_size = node.rank, node.size
        node.Free()
        self._limits = contextlib.ExitStack()
        self._limits.enter_context(stopping.deferring())  # or one rank might leave a collective

    def close(self) -> None:
        self._limits.close()
        self._alarms.Free()
        self._comm.Free()

    def share_machine(self) -> None:
        """Until closing, leave each rank its share of the cores, and warn on rank 0 alone."""
        limits = [library["num_threads"] for library in threadpool_info()]
        share = min([max(1, (os.cpu_count() or 1) // self._local_size), *limits])
        self._limits.enter_context(threadpool_limits(share))
        if self.rank:
            self._limits.enter_context(warnings.catch_warnings(action="ignore"))

    def fold(self, data: Field, work: Work[TallyT]) -> TallyT:
        def own_share() -> TallyT:
            progress = None if self.rank else work.progress
            own = dataclasses.replace(work, device=self.device(work.device), progress=progress)
            share = data.shares(work.axis, self.size)[self.rank]
            own = dataclasses.replace(own, share=share, parts=self.size, listen=self._listen)
            return Executor().fold(data, own)

        return self.reduce(self.each(own_share))

    def spread(
        self,
        function: Callable[[Item, Device], Result],
        items: Iterator[Item],
        take: Callable[[Result], object],
        device: Device,
    ) -> None:
        def one_turn() -> bool:
            batch = self.each(lambda: list(itertools.islice(items, self.size * self.leads)))
            own = self._comm.scatter([batch[rank : rank + 1] for rank in range(self.size)])
            found = self.each(lambda: [function(item, self.device(device)) for item in own])
            results = self._comm.gather(found) or []
            self.each(lambda: [take(result) for result in itertools.chain(*results)])
            return self._comm.bcast(len(batch) == self.size)

        while one_turn():
            pass

    def each(self, step: Callable[[], Result]) -> Result:
        failure: BaseException | None = None
        cause = None
        try:
            with stopping.deferring(False):
                stopping.check()
                result = step()
        except _Elsewhere:
            pass
        except Exception as error:
            kind = next((kind for kind in _PLAIN if isinstance(error, kind)), RuntimeError)
            failure, cause = kind(f"rank {self.rank}: {error}"), error
        except BaseException as error:  # such as Ctrl-C
            failure = error
        for found in filter(None, self._shared(failure)):
            raise found from cause
        return result

    def _shared(self, failure: BaseException | None) -> list[BaseException | None]:
        """Return each rank's failure. One that fails, or is stopped as it waits, calls the rest."""
        barrier, alarms = self._alarms.Ibarrier(), None
        for turn in itertools.count():
            failure = failure or stopping.pending()
            if failure is not None and alarms is None:
                alarms = [self._alarms.isend(None, r) for r in range(self.size) if r != self.rank]
            if barrier.Test():
                break
            time.sleep(min(0.01, turn * 1e-6))
        failures = self._comm.allgather(failure)
        for rank, found in enumerate(failures):
            if found is not None and rank != self.rank:
                self._alarms.recv(source=rank)
        for alarm in alarms or ():
            alarm.wait()
        return failures

    def _listen(self) -> None:
        """Within `each`, stop if another rank has failed."""
        if self._alarms.iprobe():
            raise _Elsewhere

    def once(self, step: Callable[[], Result]) -> Result:
        """Take a step on rank 0. The others get a model or a sketch on the host."""

        def on_first() -> tuple[object, object]:
            result = None if self.rank else step()
            if isinstance(result, Stored) and home(result) != CPU:
                return result, result.to(CPU)
            return result, result

        result, portable = self.each(on_first)
        sent = self._comm.bcast(portable)
        return sent if self.rank else result  # type: ignore[return-value]

    def own(self, path: Path) -> Path:
        return Path(f"{path}.{self.rank}")

    def reduce(self, tally: TallyT) -> TallyT:
        """Merge each rank's tally into rank 0's, in rank order."""
        distance = 1
        while distance < self.size:
            self._merge_pairs(tally, distance)
            distance *= 2
        return tally

    def _merge_pairs(self, tally: TallyT, distance: int) -> None:
        place, partner = self.rank % (2 * distance), self.rank + distance
        sent, theirs = self.each(lambda: tally.copy(CPU) if place == distance else None), None
        if sent is not None:
            self._comm.send(sent, self.rank - distance)
        elif not place and partner < self.size:
            theirs = self._comm.recv(source=partner)
        self.each(lambda: None if theirs is None else tally.merge(theirs))

    def device(self, device: Device) -> Device:
        """Give "cuda" and "auto" the GPU of this rank's place on its machine."""
        return own_device(device, self._local_rank)
