"""What becomes of each variable of a store that gets more steps, or other values in some.

What the store holds has no second loss. A variable is copied as it is, unless its axes change or
its type cannot hold the new steps. Then it is written again, losslessly, in a form that can.
"""

import dataclasses
import functools
import math
from collections.abc import Mapping

import numpy as np

from tensorsketch._base.errors import reading, warn
from tensorsketch._data.catalogue import Catalogue, Variable
from tensorsketch._data.field import WHOLE, Field
from tensorsketch._data.sharing import is_copy
from tensorsketch._linalg.target import Target
from tensorsketch.codec._settings import Settings
from tensorsketch.io._series.conforming import Conversion, Form, common_form
from tensorsketch.io._series.joined import JoinedField, Mosaic, Piece
from tensorsketch.io._series.overlaps import first_clash
from tensorsketch.io._series.survey import Entry
from tensorsketch.io._stores.grid import Naming
from tensorsketch.io._stores.ledger import Account, Ledger
from tensorsketch_backends import Array

from .accounting import next_account, next_bound
from .bounds import OF_DATA, UNBOUNDED, ZERO, with_bound
from .continuation import Continuation, Existing
from .creating import first_plan, is_coded
from .destination import Destination, Outcome, Task, Written, new_account
from .documents import OF_WORDS, Documents
from .exact import SMALL
from .keeping import coarsest_step, lost_value
from .layout import Index, Layout, reading_axis
from .plan import Errors, Plan, rounding_error
from .profiles import Profile
from .request import Request
from .sources import as_stored, whole_values
from .updating import Window, alone, cells_replaced, overlaps, patches_of

_EARLIER = " (earlier steps)"  # ends the name of the task that writes those again
_ROUNDING_SHARE = 0.5  # of a bound, at most, goes on rounding new steps to the store's codes
# An update of the last steps that adds some too is likely to be partly replaced by the next. Up to
# so many steps are then coded apart, so that those which go give their room back.
_MOST_ROLLING = 32
_OF_AN_UPDATE = 0.9  # of a bound on the RMSE: the rest is for steps that stay, and are above it


class Extension(Destination):
    """Everything that can be checked is, before any work."""

    replaced: set[str]

    def __init__(self, request: Request, store: Existing, source: Catalogue) -> None:
        self._request, self._store, self._source = request, store, source
        self.tasks, self.replaced = {}, set()
        self._small: dict[str, Array] = {}
        self._updated: set[str] = set()
        self._next = Continuation(request, store, source)
        self.moved = store.moved
        self._series = series = self._next.series
        self._groups = series.groups()
        self._variables = dict(self._next.variables)
        aliases = {**store.catalogue.aliases, **source.aliases}
        aliases = {name: key for name, key in aliases.items() if key in self._variables}
        whole = Catalogue(self._variables, dict(self._groups), aliases=aliases)
        self._asked = request.bounds.for_each(whole)
        self._fits = functools.cache(self._fits_the_store)
        self._shared = {name: list[str]() for name in store.ledger.shared}
        for key, mosaic in series.mosaics.items():
            group, _, name = key.rpartition("/")
            holder = store.catalogue.variables.get(name) if name in self._shared else None
            if key not in store.catalogue.variables:
                if holder and is_copy(self._variables[key], holder):
                    self._shared[name].append(group)
                    del self._variables[key]
                    continue
                self._add(key)
            else:
                is_kept = all(map(self._fits, series.with_bounds(key)))
                self._extend(mosaic, mosaic.pieces[0].entry.form if is_kept else series.form(key))
        series.warn_of_gaps(", which update=True can fill")

    def _bound(self, key: str) -> tuple[Settings, float]:
        """Return what is asked of a variable, and its bound. The store's must stay true."""
        account = self._store.ledger.variables.get(key, Account(0))
        own = self._asked[key]
        given, exact = own.settings, own.exact
        asked = dict(account.asked or {"max_error": 0})
        keep = tuple(asked.pop("keep", ()))
        if account.bound and (more := [value for value in given.keep if value not in keep]):
            raise ValueError(f"{key} was packed without keeping {more[0]:g}: pack it anew for that")
        given, kept = (
            Settings(own, given.effort, keep=keep) for own in (given.target, Target(**asked))
        )
        is_given = self._next.pieces(self._series.mosaics[key])[1] and exact in (None, ZERO)
        if is_given and account.bound and (own.shares is not None or (own.per and not account.per)):
            raise ValueError(f"{key} keeps the bounds that it has in the store: give none for it")
        if not is_given or given == kept or account.exact not in OF_DATA:
            return kept, next(iter(account.bound.values()), 0.0)
        target = given.target
        if exact or (not target.relative and target.bound <= account.bound.get(target.kind, 0)):
            return given, target.bound
        was = ", ".join(f"{name}={value}" for name, value in account.asked.items()) or "no error"
        verb = "an update" if self._request.update else "an append"
        raise ValueError(f"{key} was packed with {was}, which {verb} keeps: give that, or none")

    def _fits_the_store(self, key: str) -> bool:
        """Say whether the store's form holds the new steps. They are read, if forms differ."""
        mosaic = self._series.mosaics[key]
        old, new = self._next.pieces(mosaic)
        if old is None or (mosaic.has_gaps and old.entry.form.gap is None):
            return False
        if new is None or new.entry.form == old.entry.form:
            return True
        conversion, blocks = Conversion(new.entry.form, old.entry.form), iter([new.entry.values])
        if new.entry.values is None:
            field = self._source.variables[new.entry.key].stored()
            if not field.repeatable:  # what does not fit is refused when it comes
                return True
            blocks = field.stored_blocks(field.axis, WHOLE, 0)
        asked, room = self._rounding_room(key)
        kind = "relative_error" if asked.target.kind == "relative_error" else "max_error"
        with reading(self._source.name):
            for block in blocks:
                try:
                    codes, meant = conversion(block)
                except ValueError:
                    return False
                if meant is not None:
                    found = conversion.target.encoding.decode(codes, quietly=True)
                    if not room or rounding_error(kind, meant, found) > room:
                        return False
                    if lost_value(asked.keep, conversion, meant, found) is not None:
                        return False
        return True

    def _rounding_room(self, key: str) -> tuple[Settings, float]:
        """Return what is asked of a variable, and how far rounding may move any of its cells."""
        if not self._store.is_coded(key):
            return Settings(Target(max_error=0)), 0.0
        asked, bound = self._bound(key)
        profile = Profile.from_json(self._store.ledger.variables.get(key, Account(0)).per)
        return asked, _ROUNDING_SHARE * bound * (profile.shares.min() if profile else 1)

    def _add(self, key: str) -> None:
        """Plan a variable that the store did not have."""
        variable = self._variables[key]
        if is_coded(variable, self._asked[key]):
            about = key, variable, self._asked[key], self._request, self._dim_of(variable)
            self.tasks[key] = Task(variable, functools.partial(first_plan, *about), None)
        else:
            self._small[key] = whole_values(variable, key)

    def _dim_of(self, variable: Variable) -> str | None:
        """Return a variable's dimension that gets longer, or else the store's usual one."""
        dims = (self._series.arrangement.axes[axis].dim for axis in self._next.grown)
        return next((dim for dim in dims if dim in variable.axes), self._store.ledger.axis)

    def _extend(self, mosaic: Mosaic, form: Form) -> None:
        """Plan a variable that the store has."""
        key, before, series = mosaic.key, self._store.catalogue.variables[mosaic.key], self._series
        old, new = self._next.pieces(mosaic)
        assert old is not None
        grown = [n for n, axis in enumerate(mosaic.axes) if axis in self._next.grown]
        if new and series.is_replaced(mosaic) and overlaps(old, new) and self._is_changed(mosaic):
            self._check_update(mosaic, new, grown)
            self._updated.add(key)
            mosaic = dataclasses.replace(mosaic, pieces=(new, old))
        elif not grown:  # the source has it as the store has, or not at all
            attrs = series.attributes(key) | dict(old.entry.form.attrs)
            self._variables[key] = dataclasses.replace(before, attrs=attrs)
            return
        if key in self._updated or form != series.form(key):
            self._variables[key] = series.variable(mosaic, form)
        variable = self._variables[key]
        keeps_width = variable.shape[len(mosaic.shape) :] == before.shape[len(old.entry.shape) :]
        keeps_axes = variable.axes == before.axes and len(grown) < 2 and keeps_width  # of text
        if form != old.entry.form or not keeps_axes:
            self.replaced.add(key)
        is_large = variable.size > SMALL and form.dtype.kind in "biufc"
        if not (self._store.is_coded(key) or (is_large and variable.axes != before.axes)):
            self._small[key] = values = whole_values(variable, key)
            if form.dtype.kind == "S" and self._store.node(key)["data_type"] not in OF_WORDS:
                self.replaced.add(key)  # version 0.2.0 gave it a type that is not registered
            if key in self._updated - self.replaced and _differ(before, values):
                self.replaced.add(key)
        elif key in self._updated:
            self._update(mosaic, form)
        else:
            self._append(mosaic, form, grown)

    def _is_changed(self, mosaic: Mosaic) -> bool:
        """Say whether to write a variable again. Many files repeat those that have no steps."""
        series, (old, new) = self._series, mosaic.pieces
        is_alike = (mosaic.axes, mosaic.shape) == (old.entry.axes, old.entry.shape)
        is_repeated = series.has_steps(series.mosaics[new.part.lead]) and not series.has_steps(
            mosaic
        )
        if not (is_alike and is_repeated):
            return True
        try:
            if first_clash(mosaic, series.arrangement) is None:
                return False
        except ValueError:  # the store's is damaged
            return True
        warn(f"{mosaic.key} differs from the store's, and replaces it for all steps", UserWarning)
        return True

    def _check_update(self, mosaic: Mosaic, new: Piece, grown: list[int]) -> None:
        """Refuse one that would put gaps in the place of values, or leave new cells unwritten."""
        key, given = mosaic.key, self._source.variables.get(new.entry.key)
        if given and isinstance(field := given.load(), JoinedField) and field.has_gaps:
            self._next.refuse(
                f"its files give only some steps of {key}, and the others would become gaps. "
                "Update each variable from its own files"
            )
        partial = [n for n, own in enumerate(new.positions) if len(own) < mosaic.shape[n]]
        if any(axis != other for axis in grown for other in partial):
            self._next.refuse(
                f"its {key} has both old and new steps, of only a part of the grid. "
                "Give the old steps and the new ones apart"
            )

    def _planner(self, mosaic: Mosaic, form: Form, axis: int) -> "_Planner":
        """Return how to code a variable that the store has, and that grows along an axis if any."""
        key, store, variable = mosaic.key, self._store, self._variables[mosaic.key]
        (asked, bound), (old, _), grid = (
            self._bound(key),
            self._next.pieces(mosaic),
            store.grid(key),
        )
        assert old is not None
        keeps_codes = form.declared == old.entry.form.declared
        fills = tuple(grid.codec.get("missing_values", ())) if keeps_codes else ()
        if grid.chunks is None or key in self.replaced:
            layout = Layout.of(variable.stored(), variable.axes, mosaic.dims[axis], None, None)
            naming, revision = store.next_naming(key), 0
        else:
            layout = Layout(grid.chunks, grid.sides, axis)
            naming, revision = grid.naming, grid.revision
        if key in self._updated and asked.target.max_error is None:
            bound *= _OF_AN_UPDATE
        target = Form.of(as_stored(variable, key, form.dtype), form.times)
        # The store's range only widens, but its norm or deviation may fall with the new steps.
        given = asked.target
        profile = Profile.from_json(store.ledger.variables.get(key, Account(0)).per)
        by_layer = (
            given.relative and given.relative_to != "range" and not (given.max_error or profile)
        )
        about = by_layer, fills, self._asked[key].by_name, naming
        revision = revision + 1 if key in self._updated else 0
        plan = Plan(key, layout, Conversion(form, target), asked, bound, (), *about, revision)
        return _Planner(dataclasses.replace(plan, shares=profile and profile.along(variable, key)))

    def _rewrite(
        self, earlier: Mosaic, form: Form, planner: "_Planner", old: Entry, steps: int
    ) -> None:
        """Add the task that writes a variable's old cells again, in another form."""
        variable, key = self._series.variable(earlier, form), earlier.key
        self.tasks[key + _EARLIER] = Task(variable, planner.lossless, None)
        self._warn_of_rewriting(key, old, steps)

    def _append(self, mosaic: Mosaic, form: Form, grown: list[int]) -> None:
        """Add the task that codes a variable's new steps, after any that recodes the others."""
        key, starts, (old, new) = mosaic.key, self._next.grown, self._next.pieces(mosaic)
        assert old is not None
        after = (n for n in grown if not new or min(new.positions[n]) >= starts[mosaic.axes[n]])
        if (axis := next(after, None)) is None:
            self._next.refuse(
                f"its {key} has both steps that the store has, and new ones. Append only the new "
                "ones, or give update=True"
            )
        start, planner = starts[mosaic.axes[axis]], self._planner(mosaic, form, axis)
        if key in self.replaced:
            self._rewrite(mosaic.cut(axis, 0, start), form, planner, old.entry, start)
        if new and new.entry.streams:
            streamed = self._source.variables[new.entry.key].shape.index(None)
            if streamed != axis:
                self._next.refuse(
                    f"it streams along axis {streamed}, and not along {mosaic.dims[axis]}"
                )
        given, own, path = self._values_of(mosaic.cut(axis, start, mosaic.shape[axis]), form)
        origin = tuple(start * (n == axis) for n in range(len(mosaic.shape)))
        self.tasks[key] = Task(given, functools.partial(planner.at, origin, own), path)

    def _update(self, mosaic: Mosaic, form: Form) -> None:
        """Add a task for each box that the source has of a variable."""
        key, (new, old) = mosaic.key, mosaic.pieces
        dim = self._dim_of(self._variables[key])
        axis = mosaic.dims.index(dim) if dim in mosaic.dims else 0
        planner, earlier = self._planner(mosaic, form, axis), alone(mosaic, old)
        if mosaic.axes[axis] in self._next.grown and len(new.positions[axis]) <= _MOST_ROLLING:
            planner = _Planner(dataclasses.replace(planner.common, steps_apart=axis))
        if key in self.replaced and alone(mosaic, new).shape != mosaic.shape:
            self._rewrite(earlier, form, planner, old.entry, earlier.shape[axis])
        try:
            patches = patches_of(new)
        except ValueError as error:
            self._next.refuse(str(error))
        given, own, path = self._values_of(alone(mosaic, new), form)
        if len(patches) == 1:
            plan = functools.partial(planner.at, patches[0].origin, own)
            self.tasks[key] = Task(given, plan, path)
            return
        field = self._series.variable(alone(mosaic, new), own).load()
        assert isinstance(field, JoinedField)
        for patch in patches:
            variable = Variable.holding(Window(field, patch.box), mosaic.dims)
            plan = functools.partial(planner.at, patch.origin, own)
            self.tasks[f"{key} at {patch.origin}"] = Task(variable, plan, None)

    def _values_of(self, part: Mosaic, form: Form) -> tuple[Variable, Form, str | None]:
        """Return the source's part of a variable and its form, and its path if it is unchanged."""
        new = part.pieces[0] if part.pieces else None
        if new and new.entry.axes == part.axes and part.is_whole(new):
            return self._source.variables[new.entry.key], new.entry.form, new.entry.key
        own = common_form([new.entry.form], part.has_gaps) if new else form
        return self._series.variable(part, own), own, None

    def _warn_of_rewriting(self, key: str, old: Entry, steps: int) -> None:
        """Say so if a variable is written again, and that takes noticeably more room."""
        gained = [dim for dim in self._variables[key].axes if dim not in old.dims]
        if gained and steps > 1:
            warn(
                f"{key} differs from the store's, so it is now kept for each step of {gained[0]}",
                UserWarning,
            )
        elif not gained and old.size > SMALL and self._bound(key)[1]:
            warn(
                f"{key} needs another type for the new steps, so its earlier steps are written "
                "again. They lose nothing, but take more room than if the files were one series",
                UserWarning,
            )

    # The end

    def files(self, done: Outcome) -> tuple[dict[str, bytes], Ledger]:
        store, variables, accounts, plans = self._store, {}, {}, {}
        for key in self._variables:
            own = [
                written
                for name, written in done.written.items()
                if written.plan.key == key and name != key + _EARLIER
            ]
            accounts[key] = self._account(key, own, done)
            variables[key] = self._as_recorded(key, own, accounts[key])
            plans[key] = own[0].plan if own else None
        for key in self._shared:
            variables[key], plans[key] = store.catalogue.variables[key], None
            accounts[key] = store.ledger.variables[key]
        documents = Documents(Catalogue(variables, dict(self._groups)))
        for key, plan in plans.items():
            values, is_new = self._small.get(key), key not in store.catalogue.variables
            if not (is_new or key in self.replaced):
                documents.add_as_before(key, store.node(key), values, plan.revision if plan else 0)
            elif plan:
                documents.add_coded(key, plan)
            else:
                naming = Naming() if is_new else store.next_naming(key)
                documents.add_small(key, values, self._dim_of(variables[key]), naming)
        lead, before = self._series.parts[0].lead, store.catalogue.variables
        gained = [dim for dim in self._variables[lead].axes if dim not in before[lead].axes]
        added = done.sizes[""]
        if self._request.update:
            added = _source_bytes(accounts) - _source_bytes(store.ledger.variables)
        ledger = dataclasses.replace(
            store.ledger,
            run=done.run,
            source_bytes=store.ledger.source_bytes + added,
            variables=accounts,
            axis=next(iter(gained), store.ledger.axis),
            renamed=dict(self._request.names),
            extras=store.ledger.extras.joined(self._source.extras),
            shared=self._shared,
        )
        return documents.finished(ledger)

    def _as_recorded(self, key: str, written: list[Written], account: Account) -> Variable:
        """Return a variable with the shape, the type and the bound that the store is to have."""
        variable, before = self._variables[key], self._store.catalogue.variables.get(key)
        if written and key not in self._updated:  # a stream's length is known only now
            shape = tuple(np.add(written[0].shape, written[0].plan.origin).tolist())
            variable = dataclasses.replace(variable, shape=shape)
        if before is None or key in self.replaced:
            dtype = written[0].plan.conversion.target.dtype if written else self._small[key].dtype
            variable = as_stored(variable, key, dtype)
        if account.exact not in OF_DATA or not (written or key in self._small):
            return variable
        old = self._store.ledger.variables.get(key, Account(0))
        new = self._next.pieces(self._series.mosaics[key])[1]
        attrs = before.attrs if before else {}, new.entry.attrs if new else {}
        return with_bound(variable, next_bound(key, old, account, *attrs))

    def _account(self, key: str, written: list[Written], done: Outcome) -> Account:
        mosaic, unwritten = self._series.mosaics[key], self._variables[key].unwritten
        before, (old, new) = self._store.catalogue.variables.get(key), self._next.pieces(mosaic)
        more = done.sizes.get(new.entry.key, 0) if new and (written or key in self._small) else 0
        if before is None or old is None:
            return new_account(self._asked[key], next(iter(written), None), more, unwritten)
        account = self._store.ledger.variables.get(key, Account(0, exact=UNBOUNDED))
        errors = functools.reduce(Errors.joined, (own.errors for own in written), Errors())
        replaced, hidden = 0, done.hidden.get(key, 0)
        if new and self._request.update:  # steps that the store had do not count twice
            added = math.prod(mosaic.shape) - math.prod(map(len, old.positions))
            more = min(more, more * added // max(1, math.prod(map(len, new.positions))))
        if new and key in self._updated and account.bound and before.axes == mosaic.dims:
            replaced = cells_replaced(before, patches_of(new))
            if key in self.replaced and replaced < account.cells:  # its old errors stay
                hidden = max(hidden, replaced)
        account = next_account(account, errors, replaced, hidden)
        total = account.source_bytes + more
        return dataclasses.replace(account, source_bytes=total, unwritten=unwritten)


@dataclasses.dataclass(frozen=True)
class _Planner:
    """Makes the plans of one variable's tasks, from what they have in common."""

    common: Plan

    def at(self, origin: Index, source: Form, field: Field) -> Plan:
        """Return that of the source's cells, which go to some place."""
        plan, shards = self.common, self.common.layout.shards
        layout = dataclasses.replace(plan.layout, axis=reading_axis(field, dict(enumerate(shards))))
        conversion = Conversion(source, plan.conversion.target)
        step = coarsest_step(field, source)
        return dataclasses.replace(
            plan, layout=layout, conversion=conversion, origin=origin, source_step=step
        )

    def lossless(self, field: Field) -> Plan:
        """Return that of the store's own cells."""
        plan = self.at((0,) * len(field.shape), self.common.conversion.source, field)
        exact = Settings(Target(max_error=0), plan.asked.effort)
        return dataclasses.replace(
            plan, asked=exact, bound=0.0, by_layer=False, revision=0, steps_apart=None, shares=None
        )


def _differ(before: Variable, values: Array) -> bool:
    """Say whether a small variable's next values differ from those that it has."""
    old = whole_values(before, "")
    new = values[tuple(map(slice, old.shape))]
    return not np.array_equal(old, new, equal_nan=old.dtype.kind in "fc")


def _source_bytes(accounts: Mapping[str, Account]) -> int:
    return sum(account.source_bytes for account in accounts.values())
