"""Passes over the layers of a source's variables, on whichever executor can reach each."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence

from tensorsketch._data.catalogue import Catalogue, Variable
from tensorsketch._data.field import Field
from tensorsketch._execute.dask import DaskExecutor
from tensorsketch._execute.executor import Executor, TallyT, Work
from tensorsketch._execute.progress import Progress, reporting
from tensorsketch.io._opening import reopenable
from tensorsketch_backends import Device

from .layers import Layers
from .plan import Plan
from .request import Request


@dataclasses.dataclass(frozen=True)
class Passes:
    """An open source, and who works on it."""

    request: Request
    source: Catalogue
    executor: Executor

    def layers(self, variable: Variable, field: Field, plan: Plan) -> Layers:
        """Return a variable's layers, which workers can open again if its files have it so."""
        layers = _in_layers(field, plan, self.source.name)
        if self.source.files and variable is self.source.variables[plan.key]:
            source = reopenable(self.request.source)
            request = dataclasses.replace(self.request, source=source, progress=None)
            layers.reopen = functools.partial(_reopened, request, plan)
        return layers

    def fold(
        self,
        layers: Layers,
        start: Callable[[int, Device], TallyT],
        progress: Progress | None,
        finished: Sequence[slice] = (),
    ) -> TallyT:
        """Dask takes the variables that it can reach, and this process takes the others."""
        executor, reachable = self.executor, layers.lazy is not None or layers.reopen is not None
        among_others = len(self.source.variables) > 1 or self.source.files
        if executor.alone and layers.lazy is not None:
            executor = DaskExecutor()
        elif isinstance(executor, DaskExecutor) and not reachable and among_others:
            executor = Executor()
        device = self.request.device
        work = Work(start, layers.axis, True, finished=finished, device=device, progress=progress)
        return executor.fold(layers, work)

    @contextlib.contextmanager
    def progress(self, keys: Sequence[str], label: str) -> Iterator[Callable[[str], Progress]]:
        """Yield a maker of each variable's reporter. Together they count cells."""
        cells = {key: self.source.variables[key].size for key in keys}
        with reporting(self.request.progress if self.executor.leads else None, label) as report:

            def of(key: str, done: int, total: int | None) -> None:
                if None in self.source.variables[key].shape:
                    report(done * cells[key], total and total * cells[key])
                else:
                    earlier = sum(cells[other] for other in keys[: keys.index(key)])
                    report(earlier + cells[key] * done // (total or 1), sum(cells.values()))

            yield lambda key: functools.partial(of, key)


def _in_layers(field: Field, plan: Plan, name: str | None) -> Layers:
    axis = plan.layout.axis
    layers = Layers(field, axis, plan.layout.shards[axis], plan.origin[axis])
    layers.name = name
    return layers


def _reopened(request: Request, plan: Plan) -> Field:
    """Open a variable's layers in a worker."""
    with request.open() as source:
        layers = _in_layers(source.variables[plan.key].stored(), plan, source.name)
        layers.resources.push(source.resources.pop_all())
    return layers
