"""One run of `pack`, from an open source to a published store."""

import contextlib
import dataclasses
import functools
import math
import secrets
from collections.abc import Callable, Mapping, Sequence
from typing import Literal

from tensorsketch._base.errors import reading, warn
from tensorsketch._data.decoded import disk_bytes
from tensorsketch._data.field import Field
from tensorsketch._data.stamps import check_unchanged, stamps
from tensorsketch._execute.checkpoint import digest
from tensorsketch._execute.dask import DaskExecutor
from tensorsketch._execute.executor import Executor, TallyT, Work
from tensorsketch._execute.progress import Progress, reporting
from tensorsketch._run.compare.function import compared
from tensorsketch.codec._far import warn_of_fills
from tensorsketch.io._ledger import Ledger
from tensorsketch.io._opening import reopenable
from tensorsketch_backends import Device

from .appending import Extension
from .coding import Coding, Measuring
from .continuation import Existing
from .creating import NewStore
from .destination import Destination, Task, Written
from .estimating import estimated
from .layout import Layers
from .plan import Errors, Plan
from .report import PackReport, report_of
from .request import Request
from .sources import dense_field
from .staging import Receipt, Staging
from .variation import warn_if_lost


def packed(request: Request, executor: Executor, dry_run: bool) -> PackReport:
    """Do what a request asks, or as much of it as an earlier run has left."""
    if dry_run and (request.append or request.verify):
        raise ValueError("a dry run writes no store, so append and verify do not go with it")
    with contextlib.ExitStack() as stack:
        if request.append:
            executor.once(Staging(request.store).restore)
        run = executor.each(lambda: _Run(request, executor, stack))
        if dry_run:
            name, sizes = str(request.store), run.sizes({}, {})
            return executor.once(lambda: estimated(name, NewStore(request, run.source), sizes))
        executor.once(lambda: request.check_store(run.source.all_files))
        executor.once(lambda: stack.enter_context(run.staging.held()))
        if not executor.once(run.is_done):
            run.write()
        if request.verify:
            executor.once(lambda: _verify(request, run.axis))
        report = executor.once(lambda: report_of(request.store))
        return dataclasses.replace(report, verified=request.verify)


def _verify(request: Request, axis: int) -> None:
    """Refuse a store that `compare` finds wrong."""
    reading = dataclasses.replace(request.reading, wanted=request.variables)
    axis = request.axis if isinstance(request.axis, int) else axis
    after: Literal["pack", "append"] = "append" if request.append else "pack"
    problems = compared(
        request.source, request.store, reading, axis, request.progress, after
    ).problems
    if problems:
        more = f", and {len(problems) - 3} more: run compare" * (len(problems) > 3)
        raise ValueError(
            f"{request.store} differs from its source: {'; '.join(problems[:3])}{more}"
        )


class _Run:
    """The source is open on each process. Only the first touches the store itself."""

    def __init__(self, request: Request, executor: Executor, stack: contextlib.ExitStack) -> None:
        self._request, self._executor, self.staging = request, executor, Staging(request.store)
        self.axis = 0  # of an iterable's blocks
        if request.append:
            store = Existing(request.store)
            dim = request.dimension(store.catalogue) or store.ledger.axis
            lead = store.catalogue.variables[store.catalogue.largest()]
            self.axis = lead.axes.index(dim) if dim in lead.axes else 0
        self.source = stack.enter_context(request.open(self.axis))
        self._stamps = stamps(self.source.all_files)
        about = {key: (v.shape, v.dtype, v.encoding) for key, v in self.source.variables.items()}
        arguments = (request.reading, request.bounds, request.chunks, request.shards, request.axis)
        self._call = digest((self._stamps, about, arguments, request.append))
        # A source is appended once, whatever the arguments.
        self._name = (
            digest((self._stamps, about, request.reading)) if request.append else self._call
        )
        if request.verify and not all(self._repeatable(key) for key in self.source.variables):
            raise ValueError(
                "verify reads the data again, which a pipe or an iterator does not allow"
            )

    def _repeatable(self, key: str) -> bool:
        variable = self.source.variables[key]
        return None not in variable.shape or variable.stored().repeatable

    def is_done(self) -> bool:
        """Say whether the store has this very source already. Refuse to harm any other."""
        request, store = self._request, self._request.store
        if request.force or not store.exists() or not any(store.iterdir()):
            return False
        if (ledger := Ledger.of(store)) and ledger.run in (self._name, self._call):
            self.staging.forget(self._call)
            if not request.verify:
                warn(f"{store} has this source already, so nothing was written", UserWarning)
            return True
        if request.append:
            return False
        if ledger and request.verify and not request.bounds.named:
            return True
        raise FileExistsError(
            f"{store} exists: choose another name, or pass force=True to replace it"
        )

    def sizes(self, tasks: Mapping[str, Task], written: Mapping[str, Written]) -> dict[str, int]:
        """Return the bytes of each variable in the source, and of all under ""."""
        variables = dict(self.source.variables)
        for name, (plan, shape, _) in written.items():
            if (key := tasks[name].source_key) is not None:
                dtype = variables[key].dtype if self._stamps else plan.conversion.target.dtype
                variables[key] = dataclasses.replace(variables[key], shape=shape, dtype=dtype)
        source = dataclasses.replace(self.source, variables=variables)
        on_disk = sum(stamp.size for stamp in self._stamps) or source.raw_bytes
        groups = {key: [key] for key in variables} | {"": list(variables)}
        return {name: disk_bytes(source, keys, on_disk) for name, keys in groups.items()}

    def _destination(self) -> Destination:
        request = self._request
        with reading(self.source.name):
            if not request.append:
                return NewStore(request, self.source)
            store = Existing(request.store)  # it is read again, now that it is locked
            if not (store.settled or self.staging.entering):
                raise ValueError(f"{store.path} was resized by another tool: consolidate it first")
            return Extension(request, store, self.source)

    def write(self) -> None:
        """Code each variable, and then publish them all."""
        executor, written, receipts = (
            self._executor,
            dict[str, Written](),
            dict[str, list[Receipt]](),
        )
        destination = executor.each(self._destination)
        executor.once(lambda: self.staging.begin(destination.base + self._call))
        tasks = destination.tasks
        with reporting(self._request.progress if executor.leads else None, "packing") as report:
            for name, task in tasks.items():
                plan, layers = executor.each(functools.partial(self._planned, name, task))
                plan = self._measured(name, plan, layers) if plan.size == math.inf else plan
                watch = functools.partial(_report_cells, report, tasks, name)
                receipts[name] = self._coded(name, plan, layers, watch)
                written[name] = _written(plan, layers, receipts[name])

        def publish() -> None:
            check_unchanged(self.source.all_files, self._stamps)
            run = self._name if self._stamps else secrets.token_hex(32)  # other data may look alike
            files = destination.files(written, self.sizes(tasks, written), run)
            shards = [
                file for own in receipts.values() for receipt in own for file in receipt.files
            ]
            self.staging.publish(shards, files, destination.replaced, destination.moved)
            for name, (plan, _, errors) in written.items():
                if not any(plan.origin):
                    warn_of_fills(name, plan.fills if plan.asked.relative else ())
                warn_if_lost(plan, errors, [receipt.spread for receipt in receipts[name]])

        executor.once(publish)

    def _planned(self, name: str, task: Task) -> tuple[Plan, Layers]:
        """Return a task's layers, which workers can open again if they are a file's own."""
        with reading(self.source.name):
            field = dense_field(task.variable, name)
        plan = task.plan(field)
        layers = _in_layers(field, plan, self.source.name)
        if self.source.files and task.source_key is not None:
            source = reopenable(self._request.source)
            request = dataclasses.replace(self._request, source=source, progress=None)
            layers.reopen = functools.partial(_reopened, request, task.source_key, plan)
        return plan, layers

    def _fold(
        self,
        layers: Layers,
        start: Callable[[int, Device], TallyT],
        progress: Progress | None,
        finished: Sequence[slice] = (),
    ) -> TallyT:
        """Dask takes the variables that it can reach, and this process takes the others."""
        executor, reachable = self._executor, layers.lazy is not None or layers.reopen is not None
        among_others = len(self.source.variables) > 1 or self.source.files or self._request.append
        if executor.alone and layers.lazy is not None:
            executor = DaskExecutor()
        elif isinstance(executor, DaskExecutor) and not reachable and among_others:
            executor = Executor()
        device = self._request.device
        work = Work(start, layers.axis, True, finished=finished, device=device, progress=progress)
        return executor.fold(layers, work)

    def _measured(self, name: str, plan: Plan, layers: Layers) -> Plan:
        """Make a relative bound an absolute one, by a pass of its own if there can be one."""
        if plan.by_layer:
            return plan
        executor, staging = self._executor, self.staging
        if known := executor.once(lambda: staging.measured(name) if self._stamps else None):
            return dataclasses.replace(plan, size=known[0], fills=tuple(known[1]))
        tally = self._fold(
            layers, functools.partial(Measuring, plan.conversion.source.encoding), None
        )
        plan = executor.once(lambda: plan.measured(tally.census))
        executor.once(lambda: staging.note_measured(name, plan.size, plan.fills))
        return plan

    def _coded(self, name: str, plan: Plan, layers: Layers, progress: Progress) -> list[Receipt]:
        """Code the layers that are not done, and return the receipts of all."""
        executor, staging, vouched = self._executor, self.staging, bool(self._stamps)
        before = executor.once(lambda: staging.receipts(name) if vouched else [])
        finished = [slice(receipt.start, receipt.stop) for receipt in before]
        start = functools.partial(Coding, name, plan, staging, vouched)
        tally = self._fold(layers, start, progress, finished)

        def collected() -> list[Receipt]:
            length = max([tally.stop, *(run.stop for run in finished)])
            receipts = [found for found in staging.receipts(name) if found.start < length]
            if not length:
                raise ValueError(f"{self.source.name or 'the source'} is empty")
            if sum(found.stop - found.start for found in receipts) != length:
                raise ValueError(
                    f"parts of {plan.key} are lost: all workers must see {staging.folder}"
                )
            return receipts

        return executor.once(collected)


def _report_cells(
    report: Progress, tasks: Mapping[str, Task], name: str, done: int, total: int | None
) -> None:
    """Tell of one task's slices as cells of all the tasks."""
    cells = {other: task.variable.size for other, task in tasks.items()}
    if None in tasks[name].variable.shape:
        report(done * cells[name], total and total * cells[name])
    else:
        earlier = sum(list(cells.values())[: list(cells).index(name)])
        report(earlier + cells[name] * done // (total or 1), sum(cells.values()))


def _in_layers(field: Field, plan: Plan, name: str | None) -> Layers:
    axis = plan.layout.axis
    layers = Layers(field, axis, plan.layout.shards[axis], plan.origin[axis])
    layers.name = name
    return layers


def _reopened(request: Request, key: str, plan: Plan) -> Field:
    """Open a variable's layers in a worker."""
    with request.open() as source:
        layers = _in_layers(source.variables[key].stored(), plan, source.name)
        layers.resources.push(source.resources.pop_all())
    return layers


def _written(plan: Plan, layers: Layers, receipts: Sequence[Receipt]) -> Written:
    shape = tuple(receipts[-1].stop if n is None else n for n in layers.shape)
    errors = functools.reduce(Errors.joined, (receipt.errors for receipt in receipts))
    if plan.by_layer:  # each layer had a bound of its own, and those join as errors do
        bounds = (Errors(receipt.size, receipt.size, receipt.errors.cells) for receipt in receipts)
        fills = tuple(sorted({fill for receipt in receipts for fill in receipt.fills}))
        size = getattr(functools.reduce(Errors.joined, bounds), plan.kind)
        plan = dataclasses.replace(plan, size=size, fills=fills)
    return Written(plan, shape, errors)
