"""The one loop, and the executor that runs it in this process."""

import contextlib
import dataclasses
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Generic, Protocol, Self, TypeVar

from tensorsketch._base import stopping
from tensorsketch._base.arrays import CPU
from tensorsketch._data.field import WHOLE, Block, EntryField, Field, Piece
from tensorsketch_backends import Array, Backend, Device, get_backend

from .checkpoint import Checkpoint
from .progress import Progress, reporting


class Tally(Protocol):
    """What is known after some pieces of a field. It must pickle, to reach other processes."""

    def take(self, piece: Piece) -> None:
        """Take in a piece."""

    def merge(self, other: Self) -> None:
        """Take in the tally of the pieces that follow this one's."""

    def copy(self, backend: Backend | None = None) -> Self:
        """Return a tally that can go on without changing this one, on `backend` if given."""


TallyT = TypeVar("TallyT", bound=Tally)
Item = TypeVar("Item")
Result = TypeVar("Result")


@dataclasses.dataclass(frozen=True)
class Work(Generic[TallyT]):
    """One pass over a field.

    Attributes
    ----------
    start : callable
        Gives an empty tally, for one of so many parts of the pass, on a device.
    axis : int
        The axis to read along.
    any_order : bool
        Whether the tally takes any boxes in any order, and not only whole slices in theirs.
    entries : bool
        Whether to give it a sparse field's entries, and not dense blocks.
    finished : sequence of slice
        Runs of slices, in order, that an earlier pass took care of. They are not read.
    share, parts
        The slices that this process takes, as one of so many parts.
    listen : callable
        Is called between pieces, and may stop the pass.
    """

    start: Callable[[int, Device], TallyT]
    axis: int
    any_order: bool = False
    entries: bool = False
    finished: Sequence[slice] = ()
    device: Device = None
    checkpoint: Checkpoint | None = None
    progress: Progress | bool | None = None
    label: str = "reading"
    share: slice = dataclasses.field(default_factory=lambda: WHOLE)
    parts: int = 1
    listen: Callable[[], object] = bool


def feed(
    take: Callable[[Item], object],
    pieces: Iterable[Item],
    watchers: Sequence[Callable[[Item], object]] = (),
) -> None:
    """Give each piece to `take`, and then show it to the watchers. Every pass runs this loop."""
    for piece in pieces:
        take(piece)
        for watch in watchers:
            watch(piece)
        stopping.check()
        del piece  # or it would be held while the next is read


def placed(blocks: Iterable[Array], axis: int, start: int = 0) -> Generator[Block, None, None]:
    """Yield consecutive blocks with their offsets."""
    for block in blocks:
        yield Block(tuple(start * (mode == axis) for mode in range(block.ndim)), block)
        start += block.shape[axis]
        del block


def _left_of(share: slice, finished: Sequence[slice]) -> list[slice]:
    """Return the runs of a share that are not finished.

    >>> _left_of(slice(2, None), [slice(0, 4), slice(6, 8)])
    [slice(4, 6, None), slice(8, None, None)]
    """
    left, start = [], share.start
    for run in finished:
        if run.stop > start and (share.stop is None or run.start < share.stop):
            left += [slice(start, run.start)] if start < run.start else []
            start = run.stop
    if share.stop is None or start < share.stop:
        left.append(slice(start, share.stop))
    return left


class Executor:
    """Runs passes in this process. Subclasses share them out.

    Under MPI the whole program runs on each rank, so steps say whether `each` rank takes
    them or they happen `once`.
    """

    leads = True  # whether this is the process that speaks to the user

    @property
    def alone(self) -> bool:
        """Whether no other process shares the work."""
        return type(self) is Executor

    def fold(self, data: Field, work: Work[TallyT]) -> TallyT:
        """Return the tally of a field, for the steps that happen `once`."""
        axis, share, checkpoint = work.axis, work.share, work.checkpoint
        tally = work.start(work.parts, work.device)
        if work.entries and isinstance(data, EntryField):
            feed(tally.take, data.entries_of(axis, share), [lambda _: work.listen()])
            return tally
        backend = CPU if work.device is None else get_backend(work.device)
        if checkpoint is None:
            data.read_for(backend)
            runs = [(run.start, data.blocks(axis, run)) for run in _left_of(share, work.finished)]
        else:
            tally, done, blocks = checkpoint.resume(tally, data, axis, share, work.device)
            runs = [(share.start + done, blocks)]
        end = share.stop or data.shape[axis] or data.expected
        with reporting(work.progress, work.label) as report:

            def watch(piece: Block) -> None:
                stop = piece.at[axis] + piece.values.shape[axis]
                report(stop - share.start, end and end - share.start)
                work.listen()

            for start, blocks in runs:
                with contextlib.closing(placed(backend.ahead(blocks), axis, start)) as pieces:
                    feed((checkpoint or tally).take, pieces, [watch])
        if checkpoint is not None:  # what follows may take long, and changes the tally
            checkpoint.save()
        return tally

    def spread(
        self,
        function: Callable[[Item, Device], Result],
        items: Iterator[Item],
        take: Callable[[Result], object],
        device: Device,
    ) -> None:
        """Give `take` the function's result for each item, in order.

        This suits work that takes far longer than its items take to travel. Only the process that
        leads draws the items and takes the results, and it holds one for each worker at a time.
        """
        feed(lambda item: take(function(item, device)), items)

    def each(self, step: Callable[[], Result]) -> Result:
        """Take a step on each process of the program. An error on one is raised on all."""
        return step()

    def once(self, step: Callable[[], Result]) -> Result:
        """Take a step on the first process, and give all its result."""
        return step()

    def own(self, path: Path) -> Path:
        """Return this process's own form of a file's name."""
        return path

    def close(self) -> None:
        """Release any workers."""
