"""Where a source is: a path, or an fsspec URL that answers the same few questions."""

import contextlib
import dataclasses
import glob
import os
import re
import zlib
from collections.abc import Iterable, Mapping
from pathlib import Path, PurePosixPath
from typing import IO, TYPE_CHECKING, Any, Self, TypeAlias, cast

from .errors import Refused, reaching, without_secrets
from .optional import require
from .remote_file import RemoteFile

if TYPE_CHECKING:
    import fsspec
    import zarr

ZARR_MARKS = ("zarr.json", ".zarray", ".zgroup")
# What file systems call the marks of a file's version. Checkpoints and stores hold a checksum of
# the first row that a file has any of, so a row may not change.
_VERSION_KEYS = (
    ("ETag", "etag", "mtime", "LastModified", "created"),
    ("Last-Modified", "last_modified", "updated", "modify", "CRC"),
)
_OF_LISTS = ("text/html", "text/plain", "text/xml", "application/xml", "application/json")


@dataclasses.dataclass(frozen=True, order=True)
class Remote:
    """A URL, with the methods of `Path` that readers use. `options` are fsspec's, and secret."""

    url: str
    options: Mapping[str, Any] = dataclasses.field(default_factory=dict, compare=False, repr=False)

    def __str__(self) -> str:
        return self.url

    def __truediv__(self, name: str) -> Self:
        if member := re.fullmatch(r"zip(?:://(.*?))?/*::(.+)", self.url):
            inside = f"{member[1] or ''}/{name}".lstrip("/")
            return dataclasses.replace(self, url=f"zip://{inside}::{member[2]}")
        return dataclasses.replace(self, url=f"{self.url.rstrip('/')}/{name}")

    @property
    def is_on_web(self) -> bool:
        """Whether it is on a web server, which need not list its folders."""
        return self.url.startswith(("http://", "https://"))

    def file_system(self) -> tuple["fsspec.AbstractFileSystem", str]:
        """Return its file system, which remembers no listing, and its path there."""
        fsspec = require("fsspec", "a URL")
        outer, _, inner = self.url.partition("::")
        protocol, _, path = outer.partition("://")
        options = dict(self.options)
        options |= options.pop(protocol, {})  # fsspec lets them be grouped by protocol
        if self.is_on_web:
            require("aiohttp", "a web server")
            from .web import web_file_system

            with reaching(self):
                return web_file_system(options), self.url
        try:
            kind = fsspec.get_filesystem_class(protocol)
        except (ImportError, ValueError) as error:
            raise type(error)(without_secrets(f"{self} cannot be opened: {error}")) from None
        with reaching(self):
            if protocol == "zip" and isinstance(archive := located(inner), Remote):
                return kind(Remote(archive.url, options).open()), path.strip("/")
            if kind.async_impl:  # others may pass on an option that they do not know, and fail
                options["use_listings_cache"] = False
            if protocol in ("file", "local"):
                options.setdefault("auto_mkdir", True)  # a store's keys need no folders made
            system, path = fsspec.url_to_fs(self.url, **options)
            if not system.async_impl:
                system.invalidate_cache()
            return system, path

    def _ask(self, method: str, *given: object, **options: object) -> Any:
        system, path = self.file_system()
        with reaching(self):
            return getattr(system, method)(path, *given, **options)

    def _siblings(self, paths: Iterable[str]) -> list[Self]:
        system = self.file_system()[0]
        chain = "".join(self.url.partition("::")[1:]) if self.url.startswith("zip:") else ""
        return [dataclasses.replace(self, url=system.unstrip_protocol(p) + chain) for p in paths]

    def store(self, read_only: bool = True) -> "zarr.storage.FsspecStore":
        """Return it as a Zarr store, whose failures are `RemoteError`s."""
        require("fsspec", "a URL")
        from .remote_store import StoreFileSystem

        system = StoreFileSystem(self)
        return require("zarr").storage.FsspecStore(system, read_only, system.root.rstrip("/"))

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
        return dataclasses.replace(self, url=f"{self.url.rpartition('/')[0]}/{name}")

    def open(self, mode: str = "rb") -> IO[bytes]:
        """Open it, to read any part."""
        system, path = self.file_system()
        with reaching(self):
            file = system.open(path, mode)
        return cast(IO[bytes], RemoteFile(file, self, system)) if mode == "rb" else file

    def _about(self) -> dict[str, Any]:
        """Return fsspec's `info`, or nothing if it is absent. Its `isfile` would hide failures."""
        try:
            return self._ask("info")
        except FileNotFoundError:
            return {}

    def is_file(self) -> bool:
        """Say whether it is a file. A web server may say so of a folder too."""
        return self._about().get("type", "directory") != "directory"

    def is_dir(self) -> bool:
        """Say whether it is a folder."""
        if self.is_on_web and "?" in self.url:
            return False
        about, refusal = {}, None
        try:
            about = self._about()
        except Refused as error:  # a server may give a store's files, and refuse to list them
            refusal = error
        if about.get("type") == "directory":
            return True
        # fsspec calls a web server's list of a folder a file, through a cache too.
        may_be_list = "mimetype" in about and (about["mimetype"] in _OF_LISTS or not about["size"])
        if about and not may_be_list:
            return False
        try:
            if has_zarr_mark(self):
                return True
        except Refused:  # some servers say so of whatever they lack
            if not (about or refusal):
                raise
        if refusal:
            raise refusal
        is_page = about.get("mimetype") == "text/html" and (self.url[-1] == "/" or not self.suffix)
        return self.is_on_web and is_page and bool(self._ask("ls", detail=False))

    def iterdir(self) -> list[Self]:
        """Return what a folder holds."""
        return self._siblings(self._ask("ls", detail=False))

    def matches(self) -> list[Self]:
        """Return what a glob matches."""
        found = self._ask("glob")
        if not found and "::" not in self.url:  # fsspec says so too of a folder it cannot list
            folder = self.url.partition("*")[0].rpartition("/")[0]
            dataclasses.replace(self, url=f"{folder}/").iterdir()
        return self._siblings(found)

    def size(self) -> int:
        """Return a file's bytes."""
        return self._ask("info")["size"] or 0

    def version(self) -> int | None:
        """Return a number that changes with a file, or None if its file system tells of none."""
        return _version(self._ask("info"))

    def versions(self) -> list[tuple[str, int, int | None]]:
        """Return the name, size and version of a file, or of each file within a folder.

        A folder on a web server has itself alone, with no size and no version.
        """
        if self.is_dir():
            if not self.is_on_web:
                with contextlib.suppress(PermissionError):  # or if it may not be listed
                    found = sorted(self._ask("find", detail=True).items())
                    return [(name, about["size"] or 0, _version(about)) for name, about in found]
            return [(self.url, 0, None)]
        about = self._about()
        return [(self.url, about["size"] or 0, _version(about))] if about else []


def _version(about: Mapping[str, Any]) -> int | None:
    for keys in _VERSION_KEYS:
        if any(marks := [about.get(key) for key in keys]):
            return zlib.crc32(repr(marks).encode())
    return None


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
    refusals = []
    for mark in ZARR_MARKS:
        try:
            if (folder / mark).is_file():
                return True
        except Refused as refusal:  # a server may refuse all that it lacks, or names with a dot
            refusals.append(refusal)
    if len(refusals) == len(ZARR_MARKS):
        raise refusals[0]
    return False
