"""Dask's workers: starting them, waiting for them, and hearing of their progress."""

import collections
import contextlib
import dataclasses
import multiprocessing
import secrets
import sys
import threading
import time
from collections.abc import Callable, Hashable, Iterator
from typing import TYPE_CHECKING

from tensorsketch._base import checks
from tensorsketch._base.errors import warn
from tensorsketch._base.optional import require

from .progress import Progress, reporting

if TYPE_CHECKING:
    from distributed import Client

_PATIENCE = 5  # seconds with no worker before the user is told
_GUARD = 'put the script\'s work under `if __name__ == "__main__":`, since each worker imports it'
_listeners: dict[str, Callable[[Hashable, int], None]] = {}


@contextlib.contextmanager
def connected(scheduler: str | None, workers: int | None) -> Iterator["Client"]:
    """Yield a client of a scheduler, or of new local workers that listen on loopback alone."""
    distributed = require("distributed")
    with contextlib.ExitStack() as stack:
        if workers is not None:
            count = checks.integer("workers", workers)
            _check_main_guard()
            cluster = distributed.LocalCluster(
                n_workers=count,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                worker_dashboard_address="127.0.0.1:0",
                silence_logs=50,
            )
            scheduler = stack.enter_context(cluster)
        yield stack.enter_context(distributed.Client(scheduler))


def _check_main_guard() -> None:
    """Start one plain process first. Dask would restart workers that fail so for ever."""
    if getattr(multiprocessing.current_process(), "_inheriting", False):
        sys.exit(1)  # this is that process, and the script has run again in it
    trial = multiprocessing.get_context("spawn").Process(target=int)
    trial.start()
    trial.join()
    if trial.exitcode:
        raise RuntimeError(f"workers cannot start: {_GUARD}")


def current_client() -> "Client | None":
    """Return the client whose scheduler would compute, or None for a local scheduler."""
    try:
        client = sys.modules["distributed"].get_client()
    except (KeyError, ValueError):
        return None
    return client if require("dask.base").get_scheduler() == client.get else None


def await_workers(client: "Client") -> None:
    """Say so if there are none for long. A cluster that adapts starts them once there is work."""
    deadline = time.monotonic() + _PATIENCE
    while not client.nthreads():
        if time.monotonic() > deadline:
            warn(f"{client.scheduler.address} has no workers: waiting for some", UserWarning)
            return
        time.sleep(0.1)


def places(client: "Client | None") -> dict[str, int]:
    """Number the workers of each machine from 0, by their addresses."""
    counts, found = collections.Counter[str](), {}
    for address in sorted(client.nthreads() if client else ()):
        host = address.rpartition(":")[0]
        found[address] = counts[host]
        counts[host] += 1
    return found


def worker_address() -> str:
    """Return that of the worker which runs this task."""
    return require("distributed").get_worker().address


@dataclasses.dataclass(frozen=True)
class Ticker:
    """Tells, from any worker, how much of a part of the work is done."""

    topic: str

    def __call__(self, part: Hashable, done: int, total: int | None = None) -> None:
        if self.topic in _listeners:
            _listeners[self.topic](part, done)
        elif "distributed" in sys.modules:
            with contextlib.suppress(ValueError):  # a process of a local scheduler has no line back
                sys.modules["distributed"].get_worker().log_event(self.topic, (str(part), done))


@contextlib.contextmanager
def listening(
    client: "Client | None",
    progress: Progress | bool | None,
    label: str,
    total: int | None,
    length: int | None,
) -> Iterator[Ticker | None]:
    """Yield a ticker, whose `total` is reported as `length` slices. A retry counts once."""
    if not progress:
        yield None
        return
    topic, parts, lock = f"tensorsketch-{secrets.token_hex(8)}", {}, threading.Lock()
    with reporting(progress, label) as report:

        def heard(part: Hashable, done: int) -> None:
            with lock:
                if topic in _listeners and total and length:
                    parts[part] = done
                    report(min(length, sum(parts.values()) * length // total), length)

        _listeners[topic] = heard
        if client is not None:
            client.subscribe_topic(topic, lambda event: heard(*event[1]))
        try:
            yield Ticker(topic)
        finally:
            with lock:
                del _listeners[topic]
            if client is not None and client.status == "running":
                client.unsubscribe_topic(topic)
        report(length or 0, length)
