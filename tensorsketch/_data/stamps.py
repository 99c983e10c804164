"""Tell whether the files of a source have changed."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from tensorsketch._base.locations import Location


class Stamp(NamedTuple):
    """A file's size and time, and what a copy that keeps those would still change."""

    name: str
    size: int
    modified: int
    inode: tuple[int, int]


def stamps(places: Iterable[Location]) -> list[Stamp]:
    """Return the stamps of some files, and of all that are in some folders."""
    found = []
    for file in _files(places):
        if isinstance(file, Path):
            about = file.stat()
            inode = about.st_ino, about.st_ctime_ns
            found.append(Stamp(str(file), about.st_size, about.st_mtime_ns, inode))
        else:
            found.append(Stamp(str(file), file.size(), file.version(), (0, 0)))
    return found


def _files(places: Iterable[Location]) -> Iterator[Location]:
    for place in places:
        inside = sorted(place.rglob("*")) if isinstance(place, Path) and place.is_dir() else [place]
        yield from (file for file in inside if file.is_file())


def check_unchanged(places: Iterable[Location], before: Iterable[Stamp]) -> None:
    """Refuse to go on if a file has been written to, made or removed."""
    changed = {stamp[:3] for stamp in before} ^ {stamp[:3] for stamp in stamps(places)}
    if changed:
        raise ValueError(f"{min(changed)[0]} changed while it was read: run again once it is whole")
