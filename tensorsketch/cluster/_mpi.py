"""MPI: each rank sketches its share, and the sketches merge in a tree, through the host."""

import contextlib
import copy
import os
import warnings
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

from threadpoolctl import threadpool_info, threadpool_limits

from tensorsketch._base.optional import require
from tensorsketch._sketch.sketch import Sketch
from tensorsketch_backends import Device, get_backend

S = TypeVar("S", bound=Sketch[Any])
Result = TypeVar("Result")
_PLAIN = (ValueError, TypeError, ImportError, MemoryError, OSError)


class _Elsewhere(Exception):
    """Another rank has failed."""


class Team:
    """The ranks of a communicator, on a copy of it, so that the user's messages stay apart."""

    def __init__(self, comm: Any = None) -> None:
        mpi = require("mpi4py.MPI")
        comm = mpi.COMM_WORLD if comm is None or comm is True else comm
        if not isinstance(comm, mpi.Intracomm):
            raise TypeError(f"an mpi4py communicator is needed, not a {type(comm).__name__}")
        self._alarms = comm.Dup()
        self.comm = require("mpi4py.util.pkl5").Intracomm(comm.Dup())  # messages past 2 GB
        self.rank, self.size = comm.rank, comm.size
        node = comm.Split_type(mpi.COMM_TYPE_SHARED)
        self.local_rank, self.local_size = node.rank, node.size
        node.Free()

    def close(self) -> None:
        """Free the communicators."""
        self._alarms.Free()
        self.comm.Free()

    def together(self, work: Callable[[], Result]) -> Result:
        """Do work on each rank. If it fails on any, raise that error on all."""
        failure = cause = None
        alarms = []
        try:
            result = work()
        except _Elsewhere:
            pass
        except Exception as error:
            kind = next((kind for kind in _PLAIN if isinstance(error, kind)), RuntimeError)
            failure, cause = kind(f"rank {self.rank}: {error}"), error
            alarms = [self._alarms.isend(None, r) for r in range(self.size) if r != self.rank]
        failures = self.comm.allgather(failure)
        for rank, found in enumerate(failures):
            if found is not None and rank != self.rank:
                self._alarms.recv(source=rank)
        for alarm in alarms:
            alarm.wait()
        for found in filter(None, failures):
            raise found from cause
        return result

    def listen(self) -> None:
        """Within `together`, stop if another rank has failed."""
        if self._alarms.iprobe():
            raise _Elsewhere

    def on_first(self, work: Callable[[], Result]) -> Result:
        """Do work on rank 0, and give its result to all, by way of the host."""
        result: Any = self.together(lambda: None if self.rank else work())
        sent = self.comm.bcast(result.to("cpu") if hasattr(result, "to") else result)
        return sent if self.rank else result

    def reduce(self, item: Any) -> Any:
        """Merge each rank's item into rank 0's, in rank order."""
        distance = 1
        while distance < self.size:
            place, partner = self.rank % (2 * distance), self.rank + distance
            sent = self.together(lambda: item.to("cpu") if place == distance else None)  # noqa: B023
            theirs = None
            if sent is not None:
                self.comm.send(sent, self.rank - distance)
            elif not place and partner < self.size:
                theirs = self.comm.recv(source=partner)
            self.together(lambda: theirs is None or item.merge(theirs))  # noqa: B023
            distance *= 2
        return item

    def device(self, device: Device) -> Device:
        """Give "cuda" and "auto" the GPU of this rank's place on its machine."""
        if device not in ("cuda", "auto") or get_backend(device).library != "cupy":
            return device
        import cupy

        return f"cuda:{self.local_rank % cupy.cuda.runtime.getDeviceCount()}"

    @contextlib.contextmanager
    def sharing_cores(self) -> Iterator[None]:
        """Leave each rank of a machine its share of the cores, and warn on rank 0 alone."""
        limits = [library["num_threads"] for library in threadpool_info()]
        share = min([max(1, (os.cpu_count() or 1) // self.local_size), *limits])
        with (
            threadpool_limits(share),
            warnings.catch_warnings(action="ignore" if self.rank else None),
        ):
            yield


def merge(sketch: S, comm: Any = None) -> S:
    """Return on every rank the merge of all ranks' sketches, in rank order. All must call it.

    `comm` is an mpi4py communicator, by default the world. Each rank's own sketch is left as
    it was, so its stream can go on. An error on one rank is raised on all.
    """

    def copied() -> S:
        if not isinstance(sketch, Sketch):
            raise TypeError(f"only sketches merge, not a {type(sketch).__name__}")
        return copy.copy(sketch)

    with contextlib.closing(Team(comm)) as team:
        whole = team.reduce(team.together(copied))
        whole = team.on_first(lambda: whole)
        return whole.to(sketch._backend) if team.rank else whole


def local_device(comm: Any = None, device: str = "auto") -> str:
    """Return this rank's own GPU, by its place on its machine. All ranks must call it.

    With no GPU, "auto" gives "cpu", and "cuda" fails.
    """
    with contextlib.closing(Team(comm)) as team:
        return team.together(lambda: get_backend(team.device(device) or device).name)
