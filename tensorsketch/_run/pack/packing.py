"""One run of `pack`, from an open source to a published store."""

import contextlib
import dataclasses
import functools
import math
import secrets
from collections.abc import Sequence

from tensorsketch._base.errors import reading, warn
from tensorsketch._data.decoded import disk_bytes
from tensorsketch._data.stamps import check_unchanged, stamps
from tensorsketch._execute.checkpoint import digest
from tensorsketch._execute.executor import Executor
from tensorsketch._execute.progress import Progress
from tensorsketch._linalg.measures import Spread
from tensorsketch.io._ledger import Ledger

from .appending import Extension
from .coding import Coding, Measuring
from .creating import NewStore
from .destination import Destination, Written
from .errors import Errors
from .estimating import estimated
from .existing import Existing
from .layers import Layers
from .passes import Passes
from .plan import Plan
from .report import PackReport, report_of
from .request import Request
from .sources import dense_field
from .staging import Receipt, Staging
from .variation import warn_if_lost
from .verifying import verify


def packed(request: Request, executor: Executor, dry_run: bool) -> PackReport:
    """Do what a request asks, or as much of it as an earlier run has left."""
    if dry_run and (request.append or request.verify):
        raise ValueError("a dry run writes no store, so append and verify do not go with it")
    with contextlib.ExitStack() as stack:
        run = executor.each(lambda: _Run(request, executor, stack))
        if dry_run:
            name, sizes = str(request.store), run.sizes({})
            return executor.once(lambda: estimated(name, NewStore(request, run.source), sizes))
        executor.once(lambda: request.check_store(run.source.files))
        executor.once(lambda: stack.enter_context(run.staging.held()))
        if not executor.once(run.is_done):
            run.write()
        if request.verify:
            verify(run.passes, request.store, run.dim)
        report = executor.once(lambda: report_of(request.store))
        return dataclasses.replace(report, verified=request.verify)


class _Run:
    """The source is open on each process. Only the first touches the store itself."""

    def __init__(self, request: Request, executor: Executor, stack: contextlib.ExitStack) -> None:
        self._request, self._executor, self.staging = request, executor, Staging(request.store)
        self.dim, axis = "", 0
        if request.append:
            store = Existing(request.store)
            self.dim = request.dimension(store.catalogue) or store.ledger.axis or ""
            lead = store.catalogue.variables[store.catalogue.largest()]
            axis = lead.axes.index(self.dim) if self.dim in lead.axes else 0
        self.source = stack.enter_context(request.open(axis))
        self._stamps = stamps(self.source.files)
        self.passes = Passes(request, self.source, executor)
        about = {key: (v.shape, v.dtype, v.encoding) for key, v in self.source.variables.items()}
        arguments = (request.reading, request.bounds, request.chunks, request.shards, request.axis)
        self._name = digest((self._stamps, about, arguments, request.append))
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
        if (ledger := Ledger.of(store)) and ledger.run == self._name:
            self.staging.forget(self._name)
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

    def sizes(self, written: dict[str, Written]) -> dict[str, int]:
        """Return the bytes of each variable in the source, and of all under ""."""
        variables = dict(self.source.variables)
        for key, (plan, shape, _, _) in written.items():
            dtype = variables[key].dtype if self._stamps else plan.conversion.dtype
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
            return Extension(request, store, self.dim, self.source)

    def write(self) -> None:
        """Code each variable, and then publish them all."""
        executor, written, shards = self._executor, dict[str, Written](), list[str]()
        spreads = dict[str, list[Spread]]()
        destination = executor.each(self._destination)
        executor.once(lambda: self.staging.begin(destination.base + self._name))
        with self.passes.progress(destination.coded, "packing") as watch:
            for key in destination.coded:
                plan, layers = executor.each(functools.partial(self._planned, destination, key))
                plan = self._measured(plan, layers) if plan.size == math.inf else plan
                receipts = self._coded(plan, layers, watch(key))
                written[key] = _written(plan, layers, receipts)
                shards += [name for receipt in receipts for name in receipt.files]
                spreads[key] = [receipt.spread for receipt in receipts]

        def publish() -> None:
            check_unchanged(self.source.files, self._stamps)
            run = self._name if self._stamps else secrets.token_hex(32)  # other data may look alike
            files = destination.files(written, self.sizes(written), run)
            self.staging.publish(shards, files, self._request.append)
            for key, found in spreads.items():
                warn_if_lost(key, written[key].errors, found)

        executor.once(publish)

    def _planned(self, destination: Destination, key: str) -> tuple[Plan, Layers]:
        variable = destination.source.variables[key]
        with reading(self.source.name):
            field = dense_field(variable, key)
        plan = destination.plan(key, field)
        return plan, self.passes.layers(variable, field, plan)

    def _measured(self, plan: Plan, layers: Layers) -> Plan:
        """Make a relative bound an absolute one, by a pass of its own if there can be one."""
        if plan.by_layer:
            return plan
        executor, staging = self._executor, self.staging
        size = executor.once(lambda: staging.measured(plan.key) if self._stamps else None)
        if size is None:
            start = functools.partial(Measuring, plan.conversion.source)
            tally = self.passes.fold(layers, start, None)
            size = executor.once(lambda: plan.asked.absolute(tally.spread))
            executor.once(functools.partial(staging.note_measured, plan.key, size))
        return dataclasses.replace(plan, size=size)

    def _coded(self, plan: Plan, layers: Layers, progress: Progress) -> list[Receipt]:
        """Code the layers that are not done, and return the receipts of all."""
        executor, staging, vouched = self._executor, self.staging, bool(self._stamps)
        before = executor.once(lambda: staging.receipts(plan.key) if vouched else [])
        finished = [slice(receipt.start, receipt.stop) for receipt in before]
        start = functools.partial(Coding, plan, staging, vouched)
        tally = self.passes.fold(layers, start, progress, finished)

        def collected() -> list[Receipt]:
            length = max([tally.stop, *(run.stop for run in finished)])
            receipts = [found for found in staging.receipts(plan.key) if found.start < length]
            if not length:
                raise ValueError(f"{self.source.name or 'the source'} is empty")
            if sum(found.stop - found.start for found in receipts) != length:
                raise ValueError(
                    f"parts of {plan.key} are lost: all workers must see {staging.folder}"
                )
            return receipts

        return executor.once(collected)


def _written(plan: Plan, layers: Layers, receipts: Sequence[Receipt]) -> Written:
    shape = tuple(receipts[-1].stop if n is None else n for n in layers.shape)
    errors = functools.reduce(Errors.joined, (receipt.errors for receipt in receipts))
    if not plan.by_layer:
        return Written(plan, shape, plan.size, errors)
    # Each layer had a bound of its own, and those join as errors do.
    bounds = (Errors(receipt.size, receipt.size, receipt.errors.cells) for receipt in receipts)
    return Written(plan, shape, getattr(functools.reduce(Errors.joined, bounds), plan.kind), errors)
