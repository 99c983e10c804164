"""The folder beside a store, in which a run's work waits until all of it is done.

It has no Zarr metadata at its top, so nothing can take it for a store.
"""

import contextlib
import dataclasses
import json
import os
import secrets
import shutil
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from tensorsketch._base.errors import warn
from tensorsketch._execute.checkpoint import digest
from tensorsketch._linalg.measures import Spread
from tensorsketch.io._atomic import locked
from tensorsketch.io._ledger import UNFINISHED

from .plan import Errors

_FOLDERS = ("done", "files", "writing", "store")
_OWN = {*_FOLDERS, "old", "lock", "run", "entering"}


class Receipt(NamedTuple):
    """A layer whose shards are written, at these paths of the store.

    `checksum` is of its values, if no stamps of files vouch for them. `size` is its bound,
    and `fills` are the far codes that did not count in that.
    """

    start: int
    stop: int
    checksum: int | None
    size: float
    errors: Errors
    spread: Spread
    files: list[str]
    fills: Sequence[float] = ()


@dataclasses.dataclass(frozen=True)
class Staging:
    """Each file in it is written whole or not at all, and any worker may write one."""

    store: Path

    @property
    def folder(self) -> Path:
        """Its path."""
        return self.store.with_name(self.store.name + UNFINISHED)

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        """Keep other runs out. At the end, the folder goes unless it holds work to resume."""
        self.folder.mkdir(exist_ok=True)
        if foreign := {path.name for path in self.folder.iterdir()} - _OWN:
            raise ValueError(f"{self.folder} is needed for the work, but holds {min(foreign)}")
        try:
            with locked(self.folder / "lock", self.store):
                self._undo_swap()
                try:
                    yield
                finally:
                    self._undo_swap()
                    if not (self.entering or any((self.folder / "done").glob("*.layer"))):
                        self.clear()
        finally:
            with contextlib.suppress(OSError):
                self.folder.rmdir()

    def restore(self) -> None:
        """Put back a store whose run was cut off just as a new folder was to take its place."""
        if (self.folder / "old").exists():
            with self.held():
                pass

    def _undo_swap(self) -> None:
        if (self.folder / "old").exists() and not self.store.exists():
            os.replace(self.folder / "old", self.store)

    def begin(self, run: str) -> None:
        """Keep the work so far if it is of this run, and otherwise start afresh."""
        marker = self.folder / "run"
        if not marker.exists() or marker.read_text() != run:
            if marker.exists():
                warn(f"{self.folder} was for other data or arguments: starting again", UserWarning)
            self.clear(but=["entering"])
        for name in ("writing", "old"):
            shutil.rmtree(self.folder / name, ignore_errors=True)
        for name in _FOLDERS:
            (self.folder / name).mkdir(exist_ok=True)
        self._put(marker, run.encode())

    def forget(self, run: str) -> None:
        """Remove what is left of a run that has ended, but not a later one's work."""
        marker = self.folder / "run"
        if not marker.exists() or marker.read_text().endswith(run):
            self.clear()

    def clear(self, but: Iterable[str] = ()) -> None:
        """Remove the work. What vouches for the rest goes first."""
        for name in ["run", *_FOLDERS, "old", "entering"]:
            path = self.folder / name
            if name not in but:
                shutil.rmtree(path) if path.is_dir() else path.unlink(missing_ok=True)

    @property
    def entering(self) -> bool:
        """Whether a run has begun to change the store's own files."""
        return (self.folder / "entering").exists()

    def _put(self, path: Path, content: bytes) -> None:
        temporary = self.folder / "writing" / secrets.token_hex(8)
        try:
            with open(temporary, "xb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            os.replace(temporary, path)
        except OSError as error:
            temporary.unlink(missing_ok=True)
            remedy = "what is done is kept, and the same call resumes it"
            raise OSError(error.errno, f"{error.strerror}; {remedy}", str(self.store)) from error

    # The work

    def write(self, name: str, content: bytes) -> None:
        """Stage a file, by its path in the store."""
        self._put(self._staged(name), content)

    def latest(self, name: str, stored_as: str) -> Path:
        """Return where a file of the store is: here if it is staged, and otherwise in the store."""
        return self._staged(name) if self._staged(name).exists() else self.store / stored_as

    def _staged(self, name: str) -> Path:
        return self.folder / "files" / digest(name)

    def _note(self, key: str, name: object) -> Path:
        return self.folder / "done" / f"{digest(key)[:16]}.{name}"

    def sign(self, key: str, receipt: Receipt) -> None:
        """Record that a layer of a variable is done."""
        content = json.dumps(receipt, default=Spread.pack)
        self._put(self._note(key, f"{receipt.start}.layer"), content.encode())

    def receipt(self, key: str, start: int) -> Receipt | None:
        """Return that of the layer that starts here, if it is done."""
        path = self._note(key, f"{start}.layer")
        if not path.exists():
            return None
        start, stop, checksum, size, errors, spread, *rest = json.loads(path.read_bytes())
        return Receipt(start, stop, checksum, size, Errors(*errors), Spread.unpack(spread), *rest)

    def withdraw(self, key: str, start: int) -> None:
        """Forget a layer, before its shards are written anew."""
        self._note(key, f"{start}.layer").unlink(missing_ok=True)

    def receipts(self, key: str) -> list[Receipt]:
        """Return those of a variable, in order."""
        paths = (self.folder / "done").glob(self._note(key, "*.layer").name)
        starts = sorted(int(path.name.split(".")[1]) for path in paths)
        return [found for start in starts if (found := self.receipt(key, start))]

    def measured(self, key: str) -> tuple[float, list[float]] | None:
        """Return a variable's bound in its own units and its far codes, if a pass found them."""
        path = self._note(key, "measure")
        return tuple(json.loads(path.read_bytes())) if path.exists() else None

    def note_measured(self, key: str, size: float, fills: Sequence[float]) -> None:
        """Keep what `measured` is to give."""
        self._put(self._note(key, "measure"), json.dumps([size, fills]).encode())

    # The end

    def publish(
        self,
        shards: Iterable[str],
        others: Mapping[str, bytes],
        replaced: Collection[str] | None,
        moved: Mapping[str, str],
    ) -> None:
        """Put the shards and the other files in the store. Its root's metadata comes last.

        If no variable is `replaced`, or `moved` from another path, they go into the store itself,
        beyond the lengths that readers are told until the end. Otherwise a new folder takes the
        store's place, with the files of the variables that are not replaced. None stands for all.
        """
        for name, content in others.items():
            self.write(name, content)  # so that nothing needs room once the store is touched
        in_place = replaced is not None and not (replaced or moved)
        last = sorted(others, key=lambda name: (name == "zarr.json", name.endswith("zarr.json")))
        names = list(dict.fromkeys([*shards, *last]))
        root = self.store if in_place else self.folder / "store"
        for parent in {(root / name).parent for name in names}:
            parent.mkdir(parents=True, exist_ok=True)
        if in_place:
            self._put(self.folder / "entering", b"")
        for name in names:
            if self._staged(name).exists() or not (root / name).exists():  # or it was moved before
                os.replace(self._staged(name), root / name)
        if replaced is not None and not in_place:
            self._link_others(root, replaced, {old: new for new, old in moved.items()})
        if not in_place:
            if self.store.exists():
                os.replace(self.store, self.folder / "old")
            os.replace(root, self.store)
        self.clear()

    def _link_others(self, root: Path, replaced: Collection[str], paths: Mapping[str, str]) -> None:
        """Give a new folder the store's files that it lacks, but for those of some variables."""
        for path in self.store.rglob("*"):
            first, *rest = path.relative_to(self.store).parts
            name = Path(paths.get(first, first), *rest)
            is_stale = any(parent.as_posix() in replaced for parent in name.parents)
            if path.is_file() and not is_stale and not (root / name).exists():
                (root / name).parent.mkdir(parents=True, exist_ok=True)
                try:
                    os.link(path, root / name)
                except OSError:  # not every file system has links
                    self._put(root / name, path.read_bytes())
