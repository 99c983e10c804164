"""End a command on a signal, at a moment when nothing is lost by it.

Python drops an exception that a handler raises within a destructor, so the signal is also noted,
and loops and writers `check` for it. With no `catching`, as in the library, none of this acts.
"""

import contextlib
import dataclasses
import signal
import sys
import threading
import time
from collections.abc import Iterator
from typing import Any

_NAMES = ("SIGINT", "SIGTERM", "SIGHUP")
_INSISTING = 1.0  # seconds after which a second Ctrl-C cuts the cleaning up short


class Stopped(BaseException):
    """A signal asked the command to end. Its argument is the signal's number."""


@dataclasses.dataclass
class _Signals:
    number: int | None = None
    since: float = 0.0
    deferred: bool = False


_seen = _Signals()


def pending() -> Stopped | None:
    """Return the stop that has been asked for, if any."""
    return None if _seen.number is None else Stopped(_seen.number)


def check() -> None:
    """Stop here, if that has been asked for."""
    if stop := pending():
        raise stop


def _handle(number: int, frame: object) -> None:
    if _seen.number is None:
        _seen.number, _seen.since = number, time.monotonic()
        if not _seen.deferred:
            raise Stopped(number)
    elif number == signal.SIGINT and time.monotonic() > _seen.since + _INSISTING:
        raise Stopped(number)


@contextlib.contextmanager
def catching() -> Iterator[None]:
    """Turn the signals into `Stopped`. One that is ignored, as under nohup, stays so."""

    def unraisable(about: Any) -> None:
        if about.exc_type is not Stopped:
            usual(about)

    usual, sys.unraisablehook = sys.unraisablehook, unraisable
    numbers = [getattr(signal, name) for name in _NAMES if hasattr(signal, name)]
    heeded = [number for number in numbers if signal.getsignal(number) != signal.SIG_IGN]
    before = {number: signal.signal(number, _handle) for number in heeded}
    try:
        yield
    finally:
        sys.unraisablehook, _seen.number = usual, None
        for number, handler in before.items():
            signal.signal(number, handler)


@contextlib.contextmanager
def deferring(deferred: bool = True) -> Iterator[None]:
    """Have a signal wait for the next `check`; or with False, not wait."""
    if threading.current_thread() is not threading.main_thread():  # no handler runs here
        yield
        return
    before, _seen.deferred = _seen.deferred, deferred
    try:
        yield
    finally:
        _seen.deferred = before
