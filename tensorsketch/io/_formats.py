"""Tell a file's format, and open it."""

from typing import Any

from tensorsketch._base.sources import Source, opens_paths

from ._atomic import as_path
from ._npy import open_npy


@opens_paths
def open_path(name: Any, variable: str | None = None) -> Source:
    """Open a file as a source."""
    path = as_path(name)
    with open(path, "rb") as file:
        head = file.read(6)
    if head != b"\x93NUMPY":
        raise ValueError(f"{path} is {'not a .npy file' if head else 'empty'}")
    if variable is not None:
        raise ValueError(f"{path} holds one array, so variable={variable!r} does not apply")
    return open_npy(path)
