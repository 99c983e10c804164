"""Carry out a call of `compress`: in one process, on Dask or over MPI."""

import contextlib
import dataclasses
import functools
import os
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from tensorsketch._base.arrays import CPU
from tensorsketch._data.field import WHOLE, EntryField, Field
from tensorsketch._data.objects import HOOKS, dask_array, open_field
from tensorsketch._execute.progress import reporting
from tensorsketch.tucker._sparse.decomposition import decompose
from tensorsketch_backends import Device

from .checkpoint import Checkpoint
from .job import Job
from .plan import Plan, shares

_MOST_ENTRIES = 1 << 22


class Outcome(NamedTuple):
    """A model, and what the command says about how it was made."""

    model: Any
    itemsize: int
    notes: dict[str, Any]


@dataclasses.dataclass(frozen=True)
class Run:
    """The arguments of `compress`. `reading` opens the source, and `planning` makes the plan."""

    source: Any
    reading: dict[str, Any]
    planning: dict[str, Any]
    device: Device
    progress: Any
    checkpoint: Checkpoint | None
    scheduler: str | None
    workers: int | None

    def open(self) -> Field:
        """Open the source. Its `dtype` is the file's for raw binary, and else the working type."""
        options = dict(self.reading)
        if isinstance(self.source, str | os.PathLike) and options["shape"] is not None:
            options["dtype"] = self.planning["dtype"]
        return open_field(self.source, self.planning["axis"], **options)

    def _plan(self, data: Field) -> Plan:
        raw = data.notes.get("format") == "raw binary"
        planning: dict[str, Any] = self.planning | ({"dtype": None} if raw else {})
        plan = Plan.of(data, **planning)
        if self.checkpoint is not None and isinstance(data, EntryField):
            raise ValueError("checkpoint does not apply to a sparse source")
        return plan

    @contextlib.contextmanager
    def outcome(self, team: Any = None) -> Iterator[Outcome]:
        """Yield the outcome. The checkpoint goes once the caller has kept the model."""
        array = dask_array(self.source)
        on_dask = array is not None or self.scheduler is not None or self.workers is not None
        if on_dask and (team is not None or self.checkpoint is not None):
            raise ValueError("Dask retries its own tasks, so mpi and checkpoint do not go with it")
        with contextlib.ExitStack() as stack:
            if array is not None:
                from tensorsketch.cluster._dask import check_known

                check_known(array)
            together = team.together if team else lambda work: work()
            data = together(lambda: stack.enter_context(self.open()))
            plan = together(lambda: self._plan(data))
            if on_dask:
                plan, model = self._on_dask(plan, data, array)
            elif team is None and (model := self._from_entries(plan, data)) is not None:
                plan = dataclasses.replace(plan, method="sparse HOSVD")
            elif team is None:
                job = self._read(plan, self.device, data, WHOLE, self.progress, lambda: None)
                again = plan.method == "frequent-directions"
                model = job.model(data.labels, job.framed().reread(data, WHOLE) if again else [])
            else:
                model = self._over_mpi(plan, data, team)
        yield Outcome(model, data.dtype.itemsize, {"method": plan.method} | data.notes)
        if self.checkpoint is not None:
            self.checkpoint.remove()

    def _from_entries(self, plan: Plan, data: Field) -> Any:
        """Decompose a sparse source outright, if no method was chosen and its entries are few."""
        if not isinstance(data, EntryField) or data.small or data.count > _MOST_ENTRIES:
            return None
        if self.planning["method"] != "incremental":
            return None
        indices, values = data.all_entries()
        values = values.astype(plan.dtype or data.dtype, casting="same_kind")
        with CPU.scope():
            model = decompose(indices, values, data.shape, plan.rank, plan.tol, plan.seed)
        model._labels = data.labels
        return model.to(self.device or CPU)

    def _read(
        self,
        plan: Plan,
        device: Device,
        data: Field,
        share: slice,
        progress: Any,
        listen: Callable[[], None],
    ) -> Job:
        total = share.stop or plan.shape[plan.axis] or data.expected
        with reporting(progress) as report:

            def after(done: int) -> None:
                listen()
                report(done, total)

            if self.checkpoint is not None:
                return self.checkpoint.run(plan, device, data, share, after)
            return Job(plan, device).read(data, share, after)

    def _on_dask(self, plan: Plan, data: Field, array: Any) -> tuple[Plan, Any]:
        from tensorsketch.cluster import _dask

        if self.scheduler is not None and self.workers is not None:
            raise ValueError("give scheduler or workers, not both")
        if array is None and not data.files:
            raise ValueError("scheduler and workers need a Dask array, or a file that all can read")
        with contextlib.ExitStack() as stack:
            if self.scheduler is not None or self.workers is not None:
                stack.enter_context(_dask.connected(self.scheduler, self.workers))
            if array is None:
                there = {"source": os.path.abspath(self.source), "progress": None}
                opener = dataclasses.replace(self, **there).open  # type: ignore[arg-type]
                return plan, _dask.compress_file(plan, self.device, data, opener)
            data.axis, data.fortran = _dask.cheap_axis(array), False
            plan = self._plan(data)
            return plan, _dask.compress_array(plan, self.device, array, data.labels)

    def _over_mpi(self, plan: Plan, data: Field, team: Any) -> Any:
        with team.sharing_cores():
            plan = dataclasses.replace(plan, parts=team.size)
            share = team.together(lambda: shares(data, plan.axis, team.size)[team.rank])
            device = team.together(lambda: team.device(self.device))
            if self.checkpoint is not None:
                self.checkpoint.for_rank(team.rank)
            progress = None if team.rank else self.progress
            read = functools.partial(self._read, plan, device, data, share, progress, team.listen)
            job = team.together(read)
            own, whole, projected = job._backend, team.reduce(job), []
            if plan.method == "frequent-directions":
                whole = team.on_first(whole.framed).to(own)
                pieces = team.together(lambda: whole.reread(data, share))
                projected = [piece for some in team.comm.gather(pieces) or () for piece in some]
            model = team.on_first(lambda: whole.model(data.labels, projected))
            return model.to(own) if team.rank else model


def _fill(*arguments: Any) -> Any:
    from tensorsketch.cluster import fill

    return fill(*arguments)


HOOKS["fill"] = _fill
