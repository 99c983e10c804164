"""Where a run's work waits until all of it is done."""

import contextlib
import dataclasses
import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Literal, NamedTuple, Self

from tensorsketch._base.errors import warn
from tensorsketch._execute.checkpoint import digest
from tensorsketch._linalg.measures import Spread
from tensorsketch.io._stores.grid import METADATA
from tensorsketch.io._stores.manifest import Seal
from tensorsketch.io._stores.place import Folder, Place

from .plan import Errors

NEW = "new"  # starts the name of a run that makes a store

_RUN, _CHANGE, _SCRATCH = "run", "change", "writing"
_FOLDERS = ("done", "store", "files", "old")
# Version 0.2.0 made this file before it touched a store, which then had no journal.
_ENTERING = "entering"


class Receipt(NamedTuple):
    """A layer whose shards are written, by their keys in the store.

    `checksum` is of its values, if no stamps of files vouch for them. `bound` limits its errors,
    and `fills` are the far codes that did not count in that. `flattened` names an axis, and
    says how many of how many steps along it have lost their variation, if any have.
    """

    start: int
    stop: int
    checksum: int | None
    bound: float
    errors: Errors
    spread: Spread
    files: dict[str, Seal]
    fills: Sequence[float] = ()
    flattened: tuple[str, int, int] | None = None

    @classmethod
    def from_bytes(cls, content: bytes) -> Self:
        """Undo what `Staging.sign` writes."""
        start, stop, checksum, bound, errors, spread, files, *rest = json.loads(content)
        seals = {key: Seal(*seal) for key, seal in files.items()}
        return cls(
            start, stop, checksum, bound, Errors(*errors), Spread.unpack(spread), seals, *rest
        )


@dataclasses.dataclass(frozen=True)
class Staging:
    """Each file in it is written whole or not at all, and any worker may write one.

    Attributes
    ----------
    work : Place
    store : str
        The store's name.
    built : Place or None
        Where a new store is made.
    is_direct : bool
        Whether that is the store's own place. It is no store until its root is written.
    """

    work: Place
    store: str
    built: Place | None
    is_direct: bool

    @classmethod
    def at(
        cls, work: Place, store: str, is_new: bool, empty: Place | Literal[False] = False
    ) -> Self:
        """Return the staging of a store. A new one is made in its own place if that is `empty`."""
        return cls(work, store, (empty or work.within("store")) if is_new else None, bool(empty))

    @classmethod
    def in_folder(cls, folder: Path, store: str, is_new: bool) -> Self:
        """Do `at` for a folder on disk."""
        return cls.at(Folder(folder, scratch=folder / _SCRATCH), store, is_new)

    # Its beginning and its end

    def refuse_foreign(self) -> None:
        """Refuse a folder that has the staging's name by chance."""
        own = {*_FOLDERS, _RUN, _CHANGE, _SCRATCH, _ENTERING, "lock"}
        if foreign := set(self.work.children("") or ()) - own:
            raise ValueError(f"{self.work} is needed for the work, but holds {min(foreign)}")

    @contextlib.contextmanager
    def kept_if_of_use(self) -> Iterator[None]:
        """Remove the work at the end, unless a failure leaves some to resume."""
        if isinstance(self.work, Folder):
            self.work.delete_folder(_SCRATCH)
            (self.work.root / _SCRATCH).mkdir()
        try:
            yield
        except BaseException:
            with contextlib.suppress(Exception):  # the first error is the one to tell
                if not (self.change() or self.was_entering or self._layers("")):
                    self.clear()
            raise
        finally:
            if isinstance(self.work, Folder):
                self.work.delete_folder(_SCRATCH)

    def begin(self, run: str) -> None:
        """Keep the work so far if it is of this run, and otherwise start afresh."""
        marker = self.work.get(_RUN)
        self.work.delete([_CHANGE])
        if marker != run.encode():
            if marker is not None:
                warn(f"{self.work} was for other data or arguments: starting again", UserWarning)
            self._clear_work()
            self._put(self.work, _RUN, run.encode())

    def forget(self, call: str) -> None:
        """Remove what is left of a call that has ended, but not a later one's work."""
        if (self.work.get(_RUN) or call.encode()).endswith(call.encode()):
            self.clear()

    def _clear_work(self) -> None:
        """What vouches for the rest goes first."""
        present = self.work.children("") or ()
        for folder in [name for name in _FOLDERS if name in present]:
            if folder == "store":
                self.work.delete([f"store/{METADATA}"])
            self.work.delete_folder(folder)
        if self.built and self.is_direct and self.built.get(METADATA) is None:
            self.built.delete(self.built.own_keys())

    def clear(self) -> None:
        """Remove the work. The change goes last, since the same call knows its end by that."""
        self._clear_work()
        if isinstance(self.work, Folder):  # which has the lock too
            self.work.delete([_ENTERING, _RUN, _CHANGE])
        else:
            self.work.delete([_RUN])
            self.work.delete_folder()

    def check_is_mine(self, run: str) -> None:
        """Refuse to go on if another run has begun here, as it can where there are no locks."""
        if self.work.get(_RUN) != run.encode():
            raise ValueError(f"{self.store} is in use by another run: wait for that to end")

    @property
    def was_entering(self) -> bool:
        """Whether an append of version 0.2.0 was cut off as it changed the store."""
        return self.work.get(_ENTERING) is not None

    @contextlib.contextmanager
    def resumable(self) -> Iterator[None]:
        """Say of a failure to write that nothing is lost."""
        try:
            yield
        except OSError as error:
            if error.errno is None or error.strerror is None or error.filename == self.store:
                raise
            remedy = "what is done is kept, and the same call resumes it"
            raise OSError(error.errno, f"{error.strerror}; {remedy}", self.store) from error

    def _put(self, place: Place, key: str, content: bytes) -> None:
        with self.resumable():
            place.set(key, content)

    # The work

    def write(self, task: str, key: str, content: bytes) -> Seal:
        """Keep a task's part of a file of the store."""
        if self.built is None:
            self._put(self.work, self.name_of(task, key), content)
        else:
            self._put(self.built, key, content)
        return Seal.of(content)

    def name_of(self, task: str, key: str) -> str:
        """Return where in the work that is, for a store that exists."""
        return f"files/{digest((task, key))[:32]}"

    def _note(self, task: str, name: object) -> str:
        return f"done/{digest(task)[:16]}.{name}"

    def sign(self, task: str, receipt: Receipt) -> None:
        """Record that a layer of a task is done."""
        content = json.dumps(receipt, default=Spread.pack)
        self._put(self.work, self._note(task, f"{receipt.start}.layer"), content.encode())

    def receipt(self, task: str, start: int) -> Receipt | None:
        """Return that of the layer that starts here, if it is done."""
        content = self.work.get(self._note(task, f"{start}.layer"))
        return None if content is None else Receipt.from_bytes(content)

    def withdraw(self, task: str, start: int) -> None:
        """Forget a layer, before its shards are written anew."""
        self.work.delete([self._note(task, f"{start}.layer")])

    def _layers(self, prefix: str) -> list[str]:
        keys = self.work.listing("done") or ()
        return [key for key in keys if key.startswith(prefix) and key.endswith(".layer")]

    def receipts(self, task: str) -> list[Receipt]:
        """Return those of a task, in order."""
        contents = self.work.get_all(self._layers(self._note(task, "")))
        return sorted(map(Receipt.from_bytes, filter(None, contents)), key=lambda own: own.start)

    def measured(self, task: str) -> tuple[float, list[float]] | None:
        """Return a variable's bound in its own units and its far codes, if a pass found them."""
        content = self.work.get(self._note(task, "measure"))
        return None if content is None else tuple(json.loads(content))

    def note_measured(self, task: str, bound: float, fills: Sequence[float]) -> None:
        """Keep what `measured` is to give."""
        self._put(self.work, self._note(task, "measure"), json.dumps([bound, fills]).encode())

    def change(self) -> bytes | None:
        """Return the change to the store, if a run came so far as to write that down."""
        return self.work.get(_CHANGE)

    def note_change(self, content: bytes) -> None:
        """Keep what `change` is to give."""
        self._put(self.work, _CHANGE, content)
