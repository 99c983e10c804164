"""Write under a temporary name, so that a failure leaves no partial file and harms no old one."""

import contextlib
import os
import secrets
from collections.abc import Iterator
from pathlib import Path
from typing import Any


def as_path(value: Any) -> Path:
    """Return a `path` argument."""
    if not isinstance(value, str | os.PathLike):
        raise TypeError(f"path must be a string or a Path, not {type(value).__name__}")
    return Path(value)


def check_target(path: Path) -> None:
    """Refuse a path that cannot become a file."""
    if not path.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: the folder {path.parent} does not exist")
    if path.exists() and not path.is_file():
        raise ValueError(f"cannot write {path}: it is a folder or a device; give a file's name")


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary path, and rename it to `path` if the block ends well."""
    check_target(path)
    path = path.resolve()  # a link keeps pointing at the new content
    temporary = path.with_name(f".{path.name[:80]}.{secrets.token_hex(4)}.part")
    try:
        yield temporary
        with open(temporary, "rb+") as file:
            os.fsync(file.fileno())
        os.replace(temporary, path)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error
    finally:
        temporary.unlink(missing_ok=True)
