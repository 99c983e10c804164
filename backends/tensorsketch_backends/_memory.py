"""Work on a device whose memory may run out: cut it to fit, and redo it in smaller parts."""

import collections
import contextlib
import functools
import re
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias

from ._portable import Array, Backend, Result

OfRun: TypeAlias = Callable[[slice], Sequence[Array]]

_HALVINGS = 8  # of the working block, when memory runs out
_RECOVERY = 16  # calls that go well before it doubles again
_WORKING_BLOCKS = 16  # the most memory that the temporaries of one part may take
_SLIGHT_BYTES = 1 << 16  # work that needs no more is never cut up
# How CUDA, its libraries, PyTorch and JAX say it. None of those errors is a `MemoryError`.
_RAN_OUT = re.compile(
    r"ALLOC_FAILED|cudaErrorMemoryAllocation|out.of.memory|RESOURCE_EXHAUSTED", re.IGNORECASE
)

# Threads take turns on a device, so that there is one set of temporaries.
_turns: dict[str, threading.RLock] = collections.defaultdict(threading.RLock)
_thread = threading.local()  # `retries` says whether it is within `retrying`


@functools.cache
def _also_memory_error(kind: type[Exception]) -> type[MemoryError]:
    """Return a class that is caught as the library's own error too, where Python allows one."""

    def init(self: Exception, message: str) -> None:  # the library's may want a status number
        Exception.__init__(self, message)

    members = {"__init__": init, "__reduce__": lambda self: (MemoryError, self.args)}
    try:
        return type("OutOfMemoryError", (MemoryError, kind), members)
    except TypeError:
        return MemoryError


class SparingBackend(Backend):
    """A back end that survives running out of memory. Its `scope` must enter `memory_errors`."""

    _halvings = _streak = 0

    def _full_block(self) -> int:
        """Return the size of the working block while memory has not run out."""
        return Backend.block_bytes

    def _room(self) -> int | None:
        """Return the bytes that can be allocated now, if that is known."""
        return None

    def _release(self) -> None:
        """Give back cached memory, so that other libraries can allocate it."""

    @property
    def block_bytes(self) -> int:  # type: ignore[override]
        """The most data that an algorithm works on at once."""
        return max(1, self._full_block() >> self._halvings)

    @contextlib.contextmanager
    def memory_errors(self) -> Iterator[None]:
        """Raise a `MemoryError` when memory runs out, whichever library noticed."""
        try:
            yield
        except RuntimeError as error:
            if isinstance(error, MemoryError) or not _RAN_OUT.search(str(error)):
                raise
            self._release()
            kind: type = type(error)
            raise _also_memory_error(kind)(str(error)) from error

    def retrying(self, work: Callable[[], Result]) -> Result:
        if getattr(_thread, "retries", False):  # the outermost call does it
            return work()
        with _turns[self.name] if self.distant else contextlib.nullcontext():
            _thread.retries = True
            try:
                result = self._with_halved_blocks(work)
            finally:
                _thread.retries = False
            self._streak += 1
            if self._halvings and self._streak >= _RECOVERY:
                self._halvings, self._streak = self._halvings - 1, 0
            return result

    def _with_halved_blocks(self, work: Callable[[], Result]) -> Result:
        before = self._halvings
        for _ in range(_HALVINGS):
            with contextlib.suppress(MemoryError), self.memory_errors():
                return work()
            self._halvings, self._streak = self._halvings + 1, 0
        try:
            with self.memory_errors():
                return work()
        except MemoryError:
            self._halvings = before  # the blocks were not the cause
            raise

    def split(self, count: int, item_bytes: int) -> list[slice]:
        if not self.distant or type(count) is not int:  # a traced length may stand for any
            return [slice(0, count)]
        return self.runs_within(count, item_bytes, count)

    def runs_within(self, count: int, item_bytes: int, most: int) -> list[slice]:
        """Cut items into equal runs of at most `most`, whose temporaries fit in memory."""
        if count * item_bytes > _SLIGHT_BYTES:
            allowed, room = _WORKING_BLOCKS * self.block_bytes, self._room()
            most = min(most, (allowed if room is None else min(allowed, room // 2)) // item_bytes)
        return _cut(slice(0, count), most)

    def piecewise(self, function: OfRun, runs: Sequence[slice], axis: int) -> list[Array]:
        if not self.distant:
            return super().piecewise(function, runs, axis)
        return [self.contiguous(array) for array in self.in_parts(function, runs, axis)]

    def in_parts(self, function: OfRun, runs: Sequence[slice], axis: int) -> list[Array]:
        """Do `piecewise`. If memory runs out, the runs that are left are halved."""
        results = zip(*(parts for _, parts in self._done(function, runs)), strict=True)
        return [own[0] if len(own) == 1 else self.xp.concat(own, axis=axis) for own in results]

    def _done(
        self, function: OfRun, runs: Sequence[slice]
    ) -> Iterator[tuple[slice, Sequence[Array]]]:
        """Yield runs with their results. Each failure shortens the runs, so this ends."""
        waiting = collections.deque(runs)
        while waiting:
            run = waiting[0]
            try:
                with self.memory_errors():
                    found = [function(run)]
            except MemoryError:
                if (length := run.stop - run.start) < 2:
                    raise
                waiting = collections.deque(_cut(slice(run.start, runs[-1].stop), -(-length // 2)))
                continue
            yield waiting.popleft(), found.pop()  # so that they are not held during the next run


def _cut(whole: slice, most: int) -> list[slice]:
    count = whole.stop - whole.start
    if count <= max(1, most):
        return [whole]
    step = -(-count // -(-count // max(1, most)))
    return [slice(at, min(at + step, whole.stop)) for at in range(whole.start, whole.stop, step)]
