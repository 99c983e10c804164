"""Where a source is: a path, or an fsspec URL that answers the same few questions."""

import dataclasses
import glob
import os
import re
import zlib
from pathlib import Path, PurePosixPath
from typing import IO, TYPE_CHECKING, Self, TypeAlias

from .optional import require

if TYPE_CHECKING:
    import fsspec

ZARR_MARKS = ("zarr.json", ".zarray", ".zgroup")


@dataclasses.dataclass(frozen=True, order=True)
class Remote:
    """A URL, with the methods of `Path` that readers use."""

    url: str

    def __str__(self) -> str:
        return self.url

    def __truediv__(self, name: str) -> Self:
        return type(self)(f"{self.url.rstrip('/')}/{name}")

    def _place(self) -> tuple["fsspec.AbstractFileSystem", str]:
        return require("fsspec").url_to_fs(self.url)

    def _sibling(self, path: str) -> Self:
        return type(self)(self._place()[0].unstrip_protocol(path))

    @property
    def name(self) -> str:
        """Its last part, without any query."""
        return PurePosixPath(self.url.partition("?")[0]).name

    @property
    def suffix(self) -> str:
        """The end of its name, from the last dot."""
        return PurePosixPath(self.name).suffix

    def with_name(self, name: str) -> Self:
        """Return another file of the same folder."""
        return type(self)(f"{self.url.rpartition('/')[0]}/{name}")

    def open(self, mode: str = "rb") -> IO[bytes]:
        """Open it, to read any part."""
        system, path = self._place()
        return system.open(path, mode)

    def is_file(self) -> bool:
        """Say whether it is a file. A web server may say so of a folder too."""
        system, path = self._place()
        return system.isfile(path)

    def is_dir(self) -> bool:
        """Say whether it is a folder."""
        system, path = self._place()
        if "?" not in path and has_zarr_mark(self):
            return True
        return not self.is_file() and system.isdir(path)

    def iterdir(self) -> list[Self]:
        """Return what a folder holds."""
        system, path = self._place()
        return [self._sibling(found) for found in system.ls(path, detail=False)]

    def matches(self) -> list[Self]:
        """Return what a glob matches."""
        system, path = self._place()
        return [self._sibling(found) for found in system.glob(path)]

    def size(self) -> int:
        """Return a file's bytes."""
        system, path = self._place()
        return system.size(path) or 0

    def version(self) -> int:
        """Return a number that changes with a file, if its file system tells of that."""
        system, path = self._place()
        about = system.info(path)
        marks = [about.get(key) for key in ("ETag", "etag", "mtime", "LastModified", "created")]
        return zlib.crc32(repr(marks).encode())


Location: TypeAlias = Path | Remote


def located(name: str | os.PathLike[str] | Remote) -> Location:
    """Return a path or a URL."""
    if isinstance(name, Remote):
        return name
    is_url = isinstance(name, str) and re.match(r"(\w+::)*[a-zA-Z][\w+]+://", name)
    return Remote(str(name)) if is_url else Path(name)


def absolute(place: Location) -> Location:
    """Return the name that other processes know it by."""
    return Path(os.path.abspath(place)) if isinstance(place, Path) else place


def size_of(file: Location) -> int:
    """Return a file's bytes."""
    return file.stat().st_size if isinstance(file, Path) else file.size()


def is_pipe(place: Location) -> bool:
    """Say whether it can be read only once."""
    return isinstance(place, Path) and (str(place) == "-" or place.is_fifo())


def is_glob(place: Location) -> bool:
    """Say whether it is a pattern, and no file's own name."""
    if isinstance(place, Remote):
        return "*" in place.url.partition("?")[0]
    return glob.has_magic(str(place)) and not place.exists()


def matches(pattern: Location) -> list[Location]:
    """Return what a glob matches."""
    if isinstance(pattern, Remote):
        return list(pattern.matches())
    return [Path(name) for name in glob.glob(str(pattern), recursive=True)]


def has_zarr_mark(folder: Location) -> bool:
    """Say whether a folder has the metadata of a Zarr array or group."""
    return any((folder / mark).is_file() for mark in ZARR_MARKS)
