"""What becomes of each variable of a store that gets more steps.

What the store holds has no second loss. A variable is copied as it is, unless its axes change or
its type cannot hold the new steps. Then it is written again, losslessly, in a form that can.
"""

import dataclasses
import functools
from collections.abc import Mapping

import numpy as np

from tensorsketch._base.errors import reading, warn
from tensorsketch._data.catalogue import Catalogue, Variable
from tensorsketch._data.field import WHOLE, Field
from tensorsketch._data.labels import BOUNDS
from tensorsketch.codec._settings import Settings
from tensorsketch.io._ledger import Account
from tensorsketch.io._series.attributes import loosest_bound
from tensorsketch.io._series.conforming import Conversion, Form, common_form
from tensorsketch.io._series.joined import Mosaic, Piece
from tensorsketch.io._series.survey import Entry
from tensorsketch_backends import Array

from .bounds import OF_DATA, UNBOUNDED, ZERO, recorded_bound, with_bound
from .continuation import Continuation, Existing, Sharding
from .creating import first_plan, is_coded
from .destination import Destination, Documents, Task, Written, new_account
from .exact import SMALL
from .layout import Layout, reading_axis
from .plan import Errors, Plan, errors_between
from .request import Request
from .sources import as_stored, whole_values

_EARLIER = " (earlier steps)"  # ends the name of the task that writes those again
_ROUNDING_SHARE = 0.5  # of a bound, at most, goes on rounding new steps to the store's codes


class Extension(Destination):
    """Everything that can be checked is, before any work."""

    replaced: set[str]

    def __init__(self, request: Request, store: Existing, source: Catalogue) -> None:
        self._request, self._store, self._source = request, store, source
        shapes = {key: variable.shape for key, variable in store.catalogue.variables.items()}
        self.base = f"{store.ledger.run} {sorted(shapes.items())} "
        self.tasks, self.replaced = {}, set()
        self._variables: dict[str, Variable] = {}
        self._small: dict[str, Array] = {}
        self._next = Continuation(request, store, source)
        self.moved = store.moved
        self._series = series = self._next.series
        self._groups = series.groups()
        forms = {key: series.form(key) for key in series.mosaics}
        whole = {key: series.variable(mosaic, forms[key]) for key, mosaic in series.mosaics.items()}
        self._asked = request.bounds.for_each(Catalogue(whole, dict(self._groups)))
        self._fits = functools.cache(self._fits_the_store)
        for key, mosaic in series.mosaics.items():
            if key not in store.catalogue.variables:
                self._add(key, whole[key])
            else:
                is_kept = all(map(self._fits, series.with_bounds(key)))
                self._extend(mosaic, mosaic.pieces[0].entry.form if is_kept else forms[key])
        series.warn_of_gaps(", which no later append can fill")

    def _bound(self, key: str) -> tuple[Settings, float]:
        """Return what is asked of a variable, and its size. The store's bound must stay true."""
        account = self._store.ledger.variables.get(key, Account(0))
        given, exact, _ = self._asked[key]
        kept = dataclasses.replace(
            Settings(**account.asked or {"max_error": 0}), effort=given.effort
        )
        if exact not in (None, ZERO) or given == kept or account.exact not in OF_DATA:
            return kept, next(iter(account.bound.values()), 0.0)
        kind = "rmse" if given.max_error is None else "max_error"
        if exact or (not given.relative and given.size <= account.bound.get(kind, 0)):
            return given, given.size
        was = ", ".join(f"{name}={value}" for name, value in account.asked.items()) or "no error"
        raise ValueError(f"{key} was packed with {was}, which an append keeps: give that, or none")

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
        room = _ROUNDING_SHARE * self._bound(key)[1] if self._store.sharding(key) else 0
        with reading(self._source.name):
            for block in blocks:
                try:
                    codes, meant = conversion(block)
                except ValueError:
                    return False
                if meant is not None:
                    found = conversion.target.encoding.decode(codes, quietly=True)
                    if not room or errors_between(meant, found).max_error > room:
                        return False
        return True

    def _add(self, key: str, variable: Variable) -> None:
        """Plan a variable that the store did not have."""
        if is_coded(variable, self._asked[key]):
            about = key, variable, self._asked[key], self._request, self._dim_of(variable)
            self.tasks[key] = Task(variable, functools.partial(first_plan, *about), None)
        else:
            self._small[key] = whole_values(variable, key)
        self._variables[key] = variable

    def _dim_of(self, variable: Variable) -> str | None:
        """Return a variable's dimension that gets longer."""
        dims = (self._series.arrangement.axes[axis].dim for axis in self._next.grown)
        return next((dim for dim in dims if dim in variable.axes), None)

    def _extend(self, mosaic: Mosaic, form: Form) -> None:
        """Plan a variable that the store has."""
        key, before = mosaic.key, self._store.catalogue.variables[mosaic.key]
        self._variables[key] = variable = self._series.variable(mosaic, form)
        old, new = self._next.pieces(mosaic)
        assert old is not None
        grown = [n for n, axis in enumerate(mosaic.axes) if axis in self._next.grown]
        if not grown:  # the source has it as the store has, or not at all
            self._variables[key] = dataclasses.replace(
                before, attrs=self._series.attributes(key) | dict(old.entry.form.attrs)
            )
            return
        widths = [
            variable.shape[len(mosaic.shape) :],
            before.shape[len(old.entry.shape) :],
        ]  # of text
        keeps_axes = variable.axes == before.axes and len(grown) == 1 and widths[0] == widths[1]
        if form != old.entry.form or not keeps_axes:
            self.replaced.add(key)
        is_large = variable.size > SMALL and form.dtype.kind in "biufc"
        if not (self._store.sharding(key) or (is_large and variable.axes != before.axes)):
            self._small[key] = whole_values(variable, key)
            return
        after = (
            n for n in grown if not new or min(new.positions[n]) >= self._next.grown[mosaic.axes[n]]
        )
        if (axis := next(after, None)) is None:
            self._next.refuse(
                f"its {key} has both steps that the "
                "store has, and new ones. Append only the new ones"
            )
        self._code(mosaic, form, axis)

    def _code(self, mosaic: Mosaic, form: Form, axis: int) -> None:
        """Add the task that codes a variable's new steps, after any that recodes the others."""
        key, start, series = mosaic.key, self._next.grown[mosaic.axes[axis]], self._series
        (asked, size), (old, _) = self._bound(key), self._next.pieces(mosaic)
        assert old is not None
        sharding, variable = self._store.sharding(key), self._variables[key]
        target = Form.of(as_stored(variable, key, form.dtype), form.times)
        if sharding is None or key in self.replaced:
            fills = sharding.fills if sharding and form.declared == old.entry.form.declared else ()
            layout = Layout.of(variable.stored(), variable.axes, mosaic.dims[axis], None, None)
            sharding = Sharding(layout.chunks, layout.shards, fills)
        chunks, shards, fills = sharding

        def plan(source: Form, settings: Settings, size: float, start: int, field: Field) -> Plan:
            if None in field.shape and field.axis != axis:
                self._next.refuse(
                    f"it streams along axis {field.axis}, and not along {mosaic.dims[axis]}"
                )
            along = reading_axis(field, dict(enumerate(shards)))
            layout = Layout(chunks, shards, along)
            origin = tuple(start * (n == axis) for n in range(len(mosaic.shape)))
            # The store's range only widens, but its norm or deviation may fall with the new steps.
            by_layer = (
                settings.relative and settings.relative_to != "range" and not settings.max_error
            )
            conversion, by_name = Conversion(source, target), self._asked[key].by_name
            about = by_layer, fills, by_name, self.moved.get(key)
            return Plan(key, layout, conversion, settings, size, origin, *about)

        if key in self.replaced:
            exact = Settings(max_error=0, effort=asked.effort)
            earlier = series.variable(mosaic.cut(axis, 0, start), form)
            self.tasks[key + _EARLIER] = Task(
                earlier, functools.partial(plan, form, exact, 0.0, 0), None
            )
            self._warn_of_rewriting(key, old.entry, start)
        tail = mosaic.cut(axis, start, mosaic.shape[axis])
        new = tail.pieces[0] if tail.pieces else None
        if new and new.entry.axes == tail.axes and tail.is_whole(new):
            own, given, path = new.entry.form, self._source.variables[new.entry.key], new.entry.key
        else:
            own = common_form([new.entry.form], tail.has_gaps) if new else form
            given, path = series.variable(tail, own), None
        self.tasks[key] = Task(given, functools.partial(plan, own, asked, size, start), path)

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

    def files(
        self, written: Mapping[str, Written], sizes: Mapping[str, int], run: str
    ) -> dict[str, bytes]:
        store, documents, accounts = self._store, Documents(self._groups), {}
        for key, variable in self._variables.items():
            done, new = written.get(key), self._next.pieces(self._series.mosaics[key])[1]
            values, is_new = self._small.get(key), key not in store.catalogue.variables
            more = sizes.get(new.entry.key, 0) if new and (done or values is not None) else 0
            accounts[key] = account = self._account(key, done, more)
            if done:
                shape = tuple(np.add(done.shape, done.plan.origin).tolist())
                variable = dataclasses.replace(variable, shape=shape)
            if is_new or key in self.replaced:
                dtype = done.plan.conversion.target.dtype if done else self._small[key].dtype
                variable = as_stored(variable, key, dtype)
            if account.exact in OF_DATA and (done or values is not None):
                variable = self._with_true_bound(key, variable, account, new)
            if not (is_new or key in self.replaced):
                documents.add_as_before(key, variable, store.node(key), values)
            elif done:
                size = next(iter(account.bound.values()), 0.0)
                documents.add_coded(key, variable, dataclasses.replace(done.plan, size=size))
            else:
                documents.add_small(key, variable, values, self._dim_of(variable))
        lead, before = self._series.parts[0].lead, store.catalogue.variables
        gained = [dim for dim in self._variables[lead].axes if dim not in before[lead].axes]
        ledger = dataclasses.replace(
            store.ledger,
            run=run,
            source_bytes=store.ledger.source_bytes + sizes[""],
            variables=accounts,
            axis=next(iter(gained), store.ledger.axis),
        )
        return documents.sealed(ledger)

    def _account(self, key: str, written: Written | None, source_bytes: int) -> Account:
        unwritten = self._variables[key].unwritten
        if key not in self._store.catalogue.variables:
            return new_account(self._asked[key], written, source_bytes, unwritten)
        old = self._store.ledger.variables.get(key, Account(0, exact=UNBOUNDED))
        errors = Errors(old.max_error, old.rmse, old.cells).joined(
            written.errors if written else Errors()
        )
        total = old.source_bytes + source_bytes
        return dataclasses.replace(old, source_bytes=total, unwritten=unwritten, **errors._asdict())

    def _with_true_bound(
        self, key: str, variable: Variable, account: Account, new: Piece | None
    ) -> Variable:
        """Record a bound that the old steps meet, and the new ones with any earlier packing."""
        before = self._store.catalogue.variables.get(key)
        theirs = recorded_bound(new.entry.attrs if new else {}, account.bound)
        recorded = loosest_bound([before.attrs if before else {}, theirs])
        if before and any(before.attrs.get(name) != recorded.get(name) for name in BOUNDS.values()):
            ((name, size),) = recorded.items()
            if size:
                warn(
                    f"the new steps of {key} were packed before, so its {name} is now {size:.4g}",
                    UserWarning,
                )
        return with_bound(variable, recorded)
