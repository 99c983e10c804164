"""Redo a whole call in smaller blocks when a device runs out of memory."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from tensorsketch_backends import backend_of
from tensorsketch_backends._memory import SparingBackend

Given = ParamSpec("Given")
Result = TypeVar("Result")


def retried(function: Callable[Given, Result]) -> Callable[Given, Result]:
    """Mark a function that changes nothing if it fails.

    It runs on the device of the first argument that has one. A call that is given a `source` is not
    redone, since that may have been used up.
    """

    @functools.wraps(function)
    def call(*given: Given.args, **named: Given.kwargs) -> Result:
        work = functools.partial(function, *given, **named)
        try:
            return work()
        except MemoryError:
            values = (*given, *named.values())
            homes = (getattr(value, "_backend", None) or backend_of(value) for value in values)
            backend = next((home for home in homes if isinstance(home, SparingBackend)), None)
            if backend is None or named.get("source") is not None:
                raise
        return backend.retrying(work)

    return call
