"""Warnings and the wording that several errors share."""

import contextlib
import errno
import inspect
import os
import re
import warnings
from collections.abc import Iterator, Sequence

from tensorsketch_backends import Backend

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_OF_THE_SYSTEM = (errno.EMFILE, errno.ENFILE, errno.ENOMEM, errno.EAGAIN)
_UNSUPPORTED = re.compile(
    r"unsupported|not (supported|available)|requires the|unknown ?(codec|filter)|undefined filter",
    re.IGNORECASE,
)


class ToleranceWarning(UserWarning):
    """The error asked for was not reached. The message gives the error that was."""

    __module__ = "tensorsketch"


class VariationWarning(UserWarning):
    """The error asked for was reached, but it is large beside how much the data varies."""

    __module__ = "tensorsketch"


class NotFinite(ValueError):
    """A kernel met NaN, infinity or overflow. Its caller finds the place and says so."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the user's line."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def plain(text: str) -> str:
    """Escape whatever a terminal would act on.

    >>> print(plain("a\\x1b[2J"))
    a\\x1b[2J
    """
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def format_bytes(count: float) -> str:
    """Write a size for people.

    >>> format_bytes(1_500_000)
    '1.5 MB'
    """
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} PB"


def check_fits(backend: Backend, nbytes: int, what: str, remedy: str) -> None:
    """Refuse at once what could only end by running out of memory."""
    if nbytes > 1 << 26 and nbytes > backend.memory():
        raise ValueError(
            f"{what} needs {format_bytes(nbytes)}, but device {backend.name!r} has "
            f"{format_bytes(backend.memory())}: {remedy}"
        )


@contextlib.contextmanager
def reading(name: str | None) -> Iterator[None]:
    """Name the file in whatever a format's library raises, which may be of any class."""
    try:
        yield
    except (ImportError, MemoryError, FileNotFoundError, PermissionError):
        raise
    except Exception as error:
        last = error.__traceback__
        while last and last.tb_next:
            last = last.tb_next
        ours = last and last.tb_frame.f_code.co_filename.startswith(_PACKAGE)
        if name is None or (ours and isinstance(error, ValueError | TypeError)):
            raise
        if isinstance(error, OSError) and error.errno in _OF_THE_SYSTEM:
            raise
        cause = " ".join(str(error).split()) or type(error).__name__
        if isinstance(error, NotImplementedError) or _UNSUPPORTED.search(f"{error!r}"):
            raise ValueError(f"{name} needs something that cannot be read here: {cause}") from error
        raise ValueError(f"{name} is cut off, damaged or mislabelled: {cause}") from error


def table(rows: Sequence[Sequence[str]]) -> list[str]:
    """Return rows of users' text as lines, in columns."""
    cells = [list(map(plain, row)) for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]
