"""One run of `pack`, from an open source to a published store."""

import contextlib
import dataclasses
import functools
import math
import secrets
from collections.abc import Callable, Mapping, Sequence
from typing import Literal

from tensorsketch._base.errors import reading, warn
from tensorsketch._data.catalogue import Catalogue
from tensorsketch._data.decoded import disk_bytes
from tensorsketch._data.field import Field
from tensorsketch._data.stamps import check_unchanged, stamps
from tensorsketch._execute.checkpoint import digest
from tensorsketch._execute.dask import DaskExecutor
from tensorsketch._execute.executor import Executor, TallyT, Work
from tensorsketch._execute.progress import Progress, reporting
from tensorsketch._run.compare.function import compared
from tensorsketch.codec._far import Census, warn_of_fills
from tensorsketch.io._opening import reopenable
from tensorsketch.io._stores.grid import METADATA
from tensorsketch.io._stores.packed import Packed
from tensorsketch.io._writers.names import portable_names, renamed
from tensorsketch_backends import Device

from .appending import Extension
from .change import Change
from .coding import Coding, Measuring
from .continuation import Existing
from .creating import NewStore
from .destination import Destination, Outcome, Task, Written
from .drafting import Draft
from .estimating import estimated
from .layout import Layers
from .plan import Errors, Plan
from .publishing import finish, publish, state_of
from .report import PackReport, report_of, warn_if_larger, warn_of_left_out
from .request import Request
from .sites import Site
from .sources import dense_field, fingerprint, is_sampled, opened
from .staging import NEW, Receipt, Staging
from .variation import warn_if_lost, warn_of_detail


def packed(request: Request, executor: Executor, dry_run: bool) -> PackReport:
    """Do what a request asks, or as much of it as an earlier run has left."""
    if dry_run and (request.changes or request.verify):
        verb = "update" if request.update else "append"
        raise ValueError(f"a dry run writes no store, so {verb} and verify do not go with it")
    site = request.site
    with contextlib.ExitStack() as stack:
        if request.changes:
            executor.once(site.restore)
        run = executor.each(lambda: _Run(request, executor, stack))
        executor.once(lambda: warn_of_left_out(run.source))
        if dry_run:
            name, sizes = str(site), run.sizes({}, {})
            return executor.once(lambda: estimated(name, NewStore(run.request, run.source), sizes))
        executor.once(lambda: request.check_apart(run.source.all_files))
        executor.once(site.has_store)
        run.staging = executor.once(
            lambda: stack.enter_context(site.held(run.call, is_new=not request.changes))
        )
        if not executor.once(run.is_done):
            run.write()
        if request.verify:
            run.source.resources.close()  # NetCDF can crash on a file of strings that is open twice
            executor.once(lambda: _verify(request, run.axis))
        report = executor.once(lambda: _report(site))
        if run.source.all_files and not request.changes:
            warn_if_larger(report)
        return dataclasses.replace(report, verified=request.verify)


def _report(site: Site) -> PackReport:
    with site.opened() as place:
        store = Packed.needed_at(place)
        store.tell_of(store.faults("names"), strict=False)
        return report_of(store)


def _differences(request: Request, axis: int) -> list[str]:
    """Return what `compare` finds wrong with the store."""
    reading = dataclasses.replace(request.reading, wanted=request.variables)
    axis = request.axis if isinstance(request.axis, int) else axis
    after: Literal["pack", "append"] = "append" if request.changes else "pack"
    where = request.site.where
    return compared(request.source, where, reading, axis, request.progress, after).problems


def _verify(request: Request, axis: int) -> None:
    """Refuse a store that differs from its source."""
    site = request.site
    if problems := _differences(request, axis):
        more = f", and {len(problems) - 3} more: run compare" * (len(problems) > 3)
        raise ValueError(f"{site} differs from its source: {'; '.join(problems[:3])}{more}")


class _Run:
    """The source is open on each process. Only the first touches the store itself.

    Attributes
    ----------
    call : str
        Stands for the source and the arguments. Unless the stamps of files vouch for the source,
        other values may have the same.
    """

    staging: Staging

    def __init__(self, request: Request, executor: Executor, stack: contextlib.ExitStack) -> None:
        self._executor, self.axis = executor, 0  # the axis of an iterable's blocks
        self._store = store = Existing(request.site.place) if request.changes else None
        if store is not None:
            dim = request.dimension(store.catalogue) or store.ledger.axis
            lead = store.catalogue.variables[store.catalogue.largest()]
            self.axis = lead.axes.index(dim) if dim in lead.axes else 0
        source = stack.enter_context(request.open(self.axis))
        if store is not None:
            store.check_names(source)
        known = (store.ledger.variables, store.ledger.renamed) if store else ()
        request = dataclasses.replace(request, names=portable_names(source, *known))
        self.source = renamed(source, request.names)
        self.request = request = request.with_named_sides(self.source)
        self._stamps = stamps(self.source.all_files)
        self._vouched = bool(self._stamps) and all(stamp.vouches for stamp in self._stamps)
        files = self._stamps if self._vouched else [stamp[:2] for stamp in self._stamps]
        about = {key: (v.shape, v.dtype, v.encoding) for key, v in self.source.variables.items()}
        arguments = (request.reading, request.bounds, request.chunks, request.shards, request.axis)
        verb = "update" if request.update else request.append
        self.call = digest((files, about, arguments, verb))
        # A source is appended once, whatever the arguments.
        is_append = request.append and not request.update
        self._name = digest((files, about, request.reading)) if is_append else self.call
        if request.verify and not all(self._repeatable(key) for key in self.source.variables):
            raise ValueError(
                "verify reads the data again, which a pipe or an iterator does not allow"
            )

    @functools.cached_property
    def _identity(self) -> str:
        """Stands for the call and its data. It is empty if the data cannot be told again."""
        with reading(self.source.name):
            data = "files" if self._vouched else fingerprint(self.source)
        return "" if data is None else digest((self.call, data))

    def _repeatable(self, key: str) -> bool:
        variable = self.source.variables[key]
        return None not in variable.shape or variable.stored().repeatable

    def is_done(self) -> bool:
        """Say whether the store has this very source, or lacked only the end of this very call.

        Refuse to harm any other store.
        """
        request, site, staging = self.request, self.request.site, self.staging
        if noted := staging.change():
            change = Change.from_bytes(noted)
            if change.call and change.call == self._identity and finish(site, staging, change):
                self._check_resumed()
                return True
        if request.force or not site.has_store():
            return False
        with site.opened() as place:
            store = Packed.of(place)
            is_same = store is not None and store.ledger.run in (self._name, self.call)
            if store and is_same and not (request.update and store.faults("contents")):
                staging.forget(self.call)
                if not request.verify:
                    warn(f"{site} has this source already, so nothing was written", UserWarning)
                return True
        if request.changes:
            return False
        if store and request.verify and not request.bounds.named:
            return True
        raise FileExistsError(
            f"{site} exists: choose another name, or pass force=True to replace it"
        )

    def _check_resumed(self) -> None:
        """Refuse to end well if the source has changed since an earlier run coded its values."""
        request, variables = self.request, self.source.variables.values()
        if self._vouched or request.verify or not any(map(is_sampled, variables)):
            return
        self.source.resources.close()
        if problems := _differences(request, self.axis):
            remedy = "update=True" if request.changes else "force=True"
            raise ValueError(
                f"{request.site} now has the values of the run that was cut off, but the source "
                f"has changed since: {problems[0]}. Pack it again with {remedy}"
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

    def _destination(self) -> tuple[Destination, Packed | None]:
        request, store = self.request, self._store
        with reading(self.source.name):
            if store is None:
                return NewStore(request, self.source), None
            if request.site.place.get(METADATA) != store.packed.root:  # now that it is locked
                store = Existing(request.site.place)
            store.check_changeable(self.staging.was_entering)
            return Extension(request, store, self.source), store.packed

    def write(self) -> None:
        """Code each variable, and then publish them all."""
        executor, staging = self._executor, self.staging
        written, receipts = dict[str, Written](), dict[str, list[Receipt]]()
        destination, old = executor.each(self._destination)
        run, tasks = f"{state_of(old) or NEW} {self.call}", destination.tasks
        executor.once(lambda: staging.begin(run))
        with reporting(self.request.progress if executor.leads else None, "packing") as report:
            for name, task in tasks.items():
                plan, layers = executor.each(functools.partial(self._planned, name, task))
                plan = self._measured(name, plan, layers) if plan.bound == math.inf else plan
                watch = functools.partial(_report_cells, report, tasks, name)
                receipts[name] = self._coded(name, plan, layers, watch)
                written[name] = _written(plan, layers, receipts[name])

        def end() -> None:
            check_unchanged(self.source.all_files, self._stamps)
            staging.check_is_mine(run)
            self._publish(destination, old, written, receipts)
            for name, (plan, _, errors) in written.items():
                warn_of_detail(plan, receipts[name])
                if not any(plan.origin) and not plan.revision:
                    warn_of_fills(name, plan.fills if plan.target.relative else ())
                    warn_if_lost(plan, errors, [receipt.spread for receipt in receipts[name]])

        executor.once(end)

    def _publish(
        self,
        destination: Destination,
        old: Packed | None,
        written: Mapping[str, Written],
        receipts: Mapping[str, Sequence[Receipt]],
    ) -> None:
        site = self.request.site
        draft = Draft(self.staging, old, site.takes_any_key)
        if old is not None:
            draft.adopt()
            draft.rearrange(destination.replaced, destination.moved)
        hidden = draft.add_shards(
            {name: (written[name].plan, own) for name, own in receipts.items()}
        )
        if old is not None:
            draft.tidy(closes_gaps=True)
        run = self._name
        if not self._vouched:  # other data may look alike, and the same may be appended again
            run = digest((self._identity or secrets.token_hex(32), state_of(old)))
        sizes = self.sizes(destination.tasks, written)
        files, ledger = destination.files(Outcome(written, sizes, hidden, run))
        change = draft.change(files, ledger, self._identity)
        publish(site, self.staging, change, draft.keys)

    def _planned(self, name: str, task: Task) -> tuple[Plan, Layers]:
        """Return a task's layers, which workers can open again if they are a file's own."""
        with reading(self.source.name):
            field = dense_field(task.variable, name)
        plan = task.plan(field)
        layers = _in_layers(field, plan, self.source.name)
        if self.source.files and task.source_key is not None:
            request = self.request
            axis = request.axis if isinstance(request.axis, int) else 0
            about = reopenable(request.source), request.reading, request.variables, axis
            again = functools.partial(opened, *about), request.names, task.source_key, plan
            layers.reopen = functools.partial(_reopened, *again)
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
        among_others = len(self.source.variables) > 1 or self.source.files or self.request.changes
        if executor.alone and layers.lazy is not None:
            executor = DaskExecutor()
        elif isinstance(executor, DaskExecutor) and not reachable and among_others:
            executor = Executor()
        device = self.request.device
        work = Work(start, layers.axis, True, finished=finished, device=device, progress=progress)
        return executor.fold(layers, work)

    def _measured(self, name: str, plan: Plan, layers: Layers) -> Plan:
        """Make a relative bound an absolute one, by a pass of its own if there can be one."""
        if plan.by_layer:
            return plan
        executor, staging = self._executor, self.staging
        is_noted = self._vouched and not plan.per
        if known := executor.once(lambda: staging.measured(name) if is_noted else None):
            return dataclasses.replace(plan, bound=known[0], fills=tuple(known[1]))
        tally = self._fold(
            layers, functools.partial(Measuring, plan.conversion.source.encoding, plan.per), None
        )
        if plan.per:
            return executor.once(lambda: plan.measured_per(tally.censuses))
        plan = executor.once(lambda: plan.measured(next(iter(tally.censuses.values()), Census())))
        executor.once(lambda: staging.note_measured(name, plan.bound, plan.fills))
        return plan

    def _coded(self, name: str, plan: Plan, layers: Layers, progress: Progress) -> list[Receipt]:
        """Code the layers that are not done, and return the receipts of all."""
        executor, staging, vouched = self._executor, self.staging, self._vouched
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
                    f"parts of {plan.key} are lost: all workers must see {staging.work}"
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


def _reopened(
    open_source: Callable[[], Catalogue], names: Mapping[str, str], key: str, plan: Plan
) -> Field:
    """Open a variable's layers in a worker."""
    with open_source() as source:
        layers = _in_layers(renamed(source, names).variables[key].stored(), plan, source.name)
        layers.resources.push(source.resources.pop_all())
    return layers


def _written(plan: Plan, layers: Layers, receipts: Sequence[Receipt]) -> Written:
    shape = tuple(receipts[-1].stop if n is None else n for n in layers.shape)
    errors = functools.reduce(Errors.joined, (receipt.errors for receipt in receipts))
    if plan.by_layer:  # each layer had a bound of its own, and those join as errors do
        bounds = (
            Errors(receipt.bound, receipt.bound, receipt.errors.cells) for receipt in receipts
        )
        fills = tuple(sorted({fill for receipt in receipts for fill in receipt.fills}))
        bound = getattr(functools.reduce(Errors.joined, bounds), plan.kind)
        plan = dataclasses.replace(plan, bound=bound, fills=fills)
    return Written(plan, shape, errors)
