"""Fill a record window by window, through an executor, and gather the estimates of the error."""

import collections
import contextlib
import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from tensorsketch._base import checks
from tensorsketch._base.arrays import CPU, DType, real_dtype, working_dtype
from tensorsketch._base.errors import format_bytes, warn
from tensorsketch._data.field import EntryField, Field
from tensorsketch._execute.executor import Executor
from tensorsketch._execute.progress import Progress, reporting
from tensorsketch._linalg.scaling import is_faint, peak
from tensorsketch_backends import Array, Device, backend_of, get_backend

from .errors import SHOWN, Errors, joined
from .layout import Layout
from .record import Box, DeviceRecord, HostRecord, Record
from .survey import Survey, cells_named, surveyed, time_axis
from .window import Window, filled_window

_CELL_BYTES = 350  # about the most that the work on a window holds for each real number
_FEWEST_CELLS, _MOST_AXES = 1000, 5
_ROOM = 24  # blocks: the part of a device's room that a window may take
_FAR = 50  # times the usual range: a value so far outside it gets a warning
_BETTER, _EXACT = 0.97, 1e-3  # of the error of means, and of the range: errors that need no warning


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    """The arguments of `fill` that say how to fill."""

    where: Array | None
    clip: bool
    axis: int | str | None
    memory: int = 768 << 20
    device: Device
    seed: int
    progress: Progress | bool | None

    def __post_init__(self) -> None:
        checks.seed(self.seed)
        if not isinstance(self.clip, bool | np.bool_):
            raise TypeError(f"clip must be True or False, not {self.clip!r}")


class Sweep:
    """One filling of a source, in the process that leads.

    Attributes
    ----------
    record : Record
    labels : Labels or None
    dtype : numpy.dtype
        The source's type, or a floating one if it has no way to show the gaps that stay.
    filled, left : int
        How many gaps are filled, and how many are not.
    """

    def __init__(self, data: Field, settings: Settings, is_alone: bool) -> None:
        _check_source(data)
        self._settings, self.labels = settings, data.labels
        time = time_axis(data.labels) if settings.axis is None else data.axis_of(settings.axis)
        where, lengths = settings.where, [n for n in data.shape if n is not None]
        if where is not None and len(lengths) == len(data.shape):  # refuse it before the reading
            where = cells_named(where, tuple(lengths), data.labels)
        cells, self.record = _cells_at_once(data, settings), _record_of(data, settings, is_alone)
        shape = self.record.shape
        if not math.prod(shape):
            raise ValueError(f"the source is empty: its shape is {shape}")
        with self.record.backend.scope():
            self._survey = surveyed(self.record, int(np.argmax(shape)) if time is None else time)
        _warn_of_outliers(self._survey)
        self._has_land = time is not None and data.labels is not None
        if where is None:
            where = self._survey.seen if self._has_land else True
        self._where = cells_named(where, shape, data.labels)
        self._limits = self._survey.limits if settings.clip else _range_of(data.dtype)
        self.layout, self.dtype = Layout(shape, cells), data.dtype.newbyteorder("=")
        self._sent = collections.deque[tuple[int, Box, Array, Array]]()
        self._errors: list[tuple[float, Errors]] = []
        self.filled = self.left = 0

    def windows(self) -> Iterator[Window]:
        """Yield those that have something to fill."""
        survey, seed = self._survey, self._settings.seed
        for number, (box, weights) in enumerate(self.layout):
            gaps, places = self.record.gaps[box], survey.places(box)
            wanted, seen = gaps & self._where[box], survey.seen[places]
            if not wanted.any():
                continue
            pattern = wanted | (gaps & seen) if self._has_land else gaps
            is_blind = (wanted & seen & gaps.all(survey.axis, keepdims=True)).any() or gaps.all()
            means = survey.means[places] if is_blind else None
            self._sent.append((number, box, wanted, weights))
            values = self.record.values[box]
            yield Window(values, gaps, pattern, wanted, means, self._limits, (seed, number))

    def take(self, found: tuple[Array, Errors]) -> int:
        """Blend in the oldest window that was sent, and return how many windows are done."""
        (guesses, errors), (number, box, wanted, weights) = found, self._sent.popleft()
        backend = self.record.backend
        with backend.scope():
            placed = backend.from_host(weights, real_dtype(backend.dtype_of(guesses)))
            self.record.add(box, wanted, guesses * placed)
        share = float(np.sum(np.broadcast_to(weights, wanted.shape), where=wanted))
        kept = errors.sample[:, : -(-SHOWN // self.layout.count)].copy()
        self._errors.append((share, errors._replace(sample=kept)))
        return number + 1

    def finish(self, can_mask: bool) -> None:
        """Complete the record. With `can_mask`, integers may keep some gaps."""
        with self.record.backend.scope():
            self.record.finish(self._where, self._limits, self.dtype.kind in "biu")
        self.filled = round(sum(share for share, _ in self._errors))
        self.left = self._survey.gaps - self.filled
        if self.left and self.dtype.kind in "biu" and not can_mask:
            self.dtype = working_dtype(self.dtype)

    def errors(self) -> Errors:
        """Return the estimates for all filled cells, and warn if they are poor or unknown."""
        if self.left and not self.filled and self._settings.where is None:
            warn(
                "nothing was filled, since each gap is at a place that is never seen, like land: "
                "to fill those too, give where=True",
                UserWarning,
            )
        errors = joined(self._errors)
        if errors.covered < 0.99:
            more = ", and a larger memory= may help" * (self.layout.count > 1)
            warn(
                f"rmse may be far too low for {round((1 - errors.covered) * self.filled):,} of the "
                f"{self.filled:,} filled cells: too little is present to hide gaps as large as "
                f"theirs. where= can leave them out{more}",
                UserWarning,
            )
        rmse, of_means = errors.rmse, errors.of_means
        low, high = self._survey.limits
        if rmse > max(_BETTER * of_means, _EXACT * high - _EXACT * low):
            warn(
                f"fill did no better than means: its RMSE is about {rmse:.3g}, and theirs "
                f"{of_means:.3g}. What is present tells little of these gaps",
                UserWarning,
            )
        return errors


def swept(data: Field, settings: Settings, executor: Executor) -> Sweep | None:
    """Return the sweep of a source, with all windows taken, in the process that leads."""
    sweep = executor.each(lambda: Sweep(data, settings, executor.alone) if executor.leads else None)
    if sweep is None:
        executor.spread(filled_window, iter(()), bool, settings.device)
        return None
    with reporting(settings.progress, "filling") as report:
        count = sweep.layout.count

        def take(found: tuple[Array, Errors]) -> None:
            if (done := sweep.take(found)) < count:
                report(done, count)

        executor.spread(filled_window, sweep.windows(), take, settings.device)
        report(count, count)
    return sweep


def _warn_of_outliers(survey: Survey) -> None:
    (least, most), (low, high) = survey.usual, survey.limits
    for end, distance in ((low, least - low), (high, high - most)):
        if survey.gaps and distance / _FAR > most - least > 0:
            warn(
                f"the source has the value {end:.6g}, far from nearly all others, which are from "
                f"{least:.4g} to {most:.4g}. It spoils the filling and its rmse: if it stands for "
                "a gap or is an error, make it NaN",
                UserWarning,
            )


def _check_source(data: Field) -> None:
    if isinstance(data, EntryField):
        raise TypeError("fill takes a dense source, with NaN in its gaps, but this one is sparse")
    if not 2 <= len(data.shape) <= _MOST_AXES:
        raise ValueError(
            f"fill takes 2 to {_MOST_AXES} axes, but the shape is {data.shape}: reshape the data, "
            "as a series of hours into days by hours"
        )
    if 0 in data.shape:
        raise ValueError(f"the source is empty: its shape is {data.shape}")
    if data.dtype.kind in "fc" and np.finfo(data.dtype).bits > 64:
        raise TypeError(f"{data.dtype} would lose digits: convert it to double precision")


def _cells_at_once(data: Field, settings: Settings) -> int:
    """Return the most cells of a window."""
    memory, each = settings.memory, _CELL_BYTES * (1 + (data.dtype.kind == "c"))
    if memory < each * _FEWEST_CELLS:
        least = format_bytes(each * _FEWEST_CELLS)
        raise ValueError(f"memory is {format_bytes(memory)}, but fill needs at least {least}")
    own = backend_of(data.in_memory) or CPU
    backend = own if settings.device is None else get_backend(settings.device)
    if backend.distant:
        memory = min(memory, _ROOM * backend.block_bytes)
    return max(_FEWEST_CELLS, memory // each)


def _record_of(data: Field, settings: Settings, is_alone: bool) -> Record:
    """A device keeps its own array, if it has room and loses no digits of the values."""
    backend = backend_of(data.in_memory) or CPU
    if backend is not CPU and is_alone and data.dtype.kind in "fc":
        with backend.scope(), contextlib.suppress(MemoryError):
            record = DeviceRecord(backend, data.in_memory)
            if not is_faint(backend, data.dtype, peak(backend, record.values)):
                return record
    bar = settings.progress is True  # a function hears of the windows alone
    return HostRecord.of(data, settings.memory, bar)


def _range_of(dtype: DType) -> tuple[float, float] | None:
    """Return the limits of a type that is narrower than the one that it is filled in."""
    if dtype.kind in "iu":
        return max(np.iinfo(dtype).min, -(2.0**53)), min(np.iinfo(dtype).max, 2.0**53)
    if dtype.kind == "b":
        return 0.0, 1.0
    most = float(np.finfo(np.float16).max)
    return (-most, most) if dtype.char == "e" else None
