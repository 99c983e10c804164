"""A new store."""

import dataclasses
import functools
import math

from tensorsketch._data.catalogue import Catalogue, Variable
from tensorsketch._data.encoding import holds_numbers
from tensorsketch._data.field import Field
from tensorsketch._data.sharing import at_the_root, shared_coordinates
from tensorsketch._data.time_axes import growing_dimension
from tensorsketch.io._series.conforming import Conversion, Form
from tensorsketch.io._stores.grid import Naming
from tensorsketch.io._stores.ledger import Ledger

from .bounds import OF_DATA, Asked, recorded_bound, with_bound
from .destination import Destination, Outcome, Task, new_account
from .documents import Documents
from .exact import SMALL
from .keeping import coarsest_step, warn_of_packing
from .layout import Layout, check_sides
from .plan import Plan
from .request import Request
from .sources import as_stored, whole_values

_SHORTEST_SIDE, _SMALLEST_GRID = 8, 1 << 10  # of coordinates that the codec makes much smaller


class NewStore(Destination):
    """It gets every group and variable of the source.

    Attributes
    ----------
    source : Catalogue
        With the coordinates that its groups share at the root.
    origins : dict
        The path that each variable had before that.
    """

    def __init__(self, request: Request, source: Catalogue) -> None:
        self._names = request.names
        check_sides("chunks", request.chunks, source)
        check_sides("shards", request.shards, source)
        self.asked = request.bounds.for_each(source)
        request.bounds.warn_of_unused(source, self.asked)
        self._growing = request.dimension(source) or growing_dimension(source, source.largest())
        lead = source.variables[source.largest()]
        if self._growing is None and lead.shape[:1] == (1,):  # the first step of more, it seems
            self._growing = lead.axes[0]
        exact = {key for key, asked in self.asked.items() if asked.exact not in OF_DATA}
        self._shared = shared_coordinates(source, exact)
        self.origins = at_the_root({key: key for key in source.variables}, self._shared)
        self.source = dataclasses.replace(
            source, variables=at_the_root(source.variables, self._shared)
        )
        self.asked = at_the_root(self.asked, self._shared)
        self.tasks, self._small = {}, {}
        for key, variable in self.source.variables.items():
            if is_coded(variable, self.asked[key]):
                about = key, variable, self.asked[key], request, self._growing
                self.tasks[key] = Task(
                    variable, functools.partial(first_plan, *about), self.origins[key]
                )
            else:
                self._small[key] = whole_values(variable, key)

    def files(self, done: Outcome) -> tuple[dict[str, bytes], Ledger]:
        variables, accounts = {}, {}
        for key, given in self.source.variables.items():
            own = done.written.get(key)
            account = new_account(
                self.asked[key], own, done.sizes[self.origins[key]], given.unwritten
            )
            dtype = own.plan.conversion.target.dtype if own else self._small[key].dtype
            variable = as_stored(given, key, dtype)
            if account.exact in OF_DATA:
                variable = with_bound(variable, recorded_bound(variable.attrs, account.bound))
            variables[key] = dataclasses.replace(variable, shape=own.shape) if own else variable
            accounts[key] = account
        documents = Documents(Catalogue(variables, dict(self.source.groups)))
        for key, own in done.written.items():
            documents.add_coded(key, own.plan)
        for key, values in self._small.items():
            documents.add_small(key, values, self._growing, Naming())
        about = self._appending_axis(), sorted(self.source.unlimited)
        ledger = Ledger(done.run, done.sizes[""], accounts, *about, {}, dict(self._names))
        ledger = dataclasses.replace(ledger, extras=self.source.extras, shared=self._shared)
        return documents.finished(ledger)

    def _appending_axis(self) -> str | None:
        """Return the dimension that grows, or else that of a stream, or else the first."""
        lead = self.source.variables[self.source.largest()]
        streamed = [dim for dim, n in zip(lead.axes, lead.shape, strict=True) if n is None]
        return self._growing or next(iter([*streamed, *lead.axes]), None)


def is_coded(variable: Variable, asked: Asked) -> bool:
    """Say whether a variable goes through the codec, as data, large labels and grids do."""
    if not (holds_numbers(variable.dtype) and variable.shape and variable.size):
        return False
    if asked.exact in OF_DATA or variable.size > SMALL or None in variable.shape:
        return True
    is_grid = sum((length or 0) >= _SHORTEST_SIDE for length in variable.shape) > 1
    return is_grid and variable.dtype.kind == "f" and variable.size >= _SMALLEST_GRID


def first_plan(
    key: str, variable: Variable, asked: Asked, request: Request, growing: str | None, field: Field
) -> Plan:
    """Return how to code a variable that the store does not have."""
    settings, stored = asked.settings, as_stored(variable, key, field.dtype)
    layout = Layout.of(field, variable.axes, growing, request.chunks, request.shards)
    by_layer = settings.target.relative and not field.repeatable
    if by_layer and asked.per:
        raise ValueError(
            "per needs two passes, but the source can be read only once: give a labelled array "
            "of bounds in the data's units"
        )
    if by_layer and settings.target.max_error and settings.target.relative_to == "std":
        raise ValueError(
            "max_error as a share of the deviation needs two passes, but the source can be "
            "read only once: give it in the data's units, or relative to the range"
        )
    conversion = Conversion(Form.of(variable), Form.of(stored))
    bound = math.inf if settings.target.relative else settings.target.bound
    origin = (0,) * len(field.shape)
    plan = Plan(key, layout, conversion, settings, bound, origin, by_layer, by_name=asked.by_name)
    if settings.target.bound:
        warn_of_packing(key, conversion.target, settings.keep, plan.kind == "relative_error")
    step = coarsest_step(field, conversion.source)
    return dataclasses.replace(
        plan, per=asked.per, shares=asked.shares, dims=variable.axes, source_step=step
    )
