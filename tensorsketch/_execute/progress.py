"""Report progress to a callback or a terminal."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from typing import TypeAlias

Progress: TypeAlias = Callable[[int, int | None], object]


@contextlib.contextmanager
def reporting(progress: Progress | bool | None, label: str) -> Iterator[Progress]:
    """Yield a function of (done, total). True is a bar on standard error, if that is a terminal."""
    if callable(progress):
        yield progress
    elif progress is not None and not isinstance(progress, bool):
        raise TypeError(f"progress must be True or a function of (done, total), not {progress!r}")
    elif progress and sys.stderr.isatty():
        import rich.console
        import rich.progress

        with rich.progress.Progress(
            console=rich.console.Console(stderr=True), transient=True
        ) as bar:
            task = bar.add_task(label, total=None)
            yield lambda done, total: bar.update(task, completed=done, total=total)
    else:
        yield lambda done, total: None
