"""More steps for a store that has some. What it holds is never decoded and coded again."""

import dataclasses
import json
from collections.abc import Mapping
from typing import NoReturn

import numpy as np

from tensorsketch._base.errors import reading, warn
from tensorsketch._data.catalogue import Catalogue, Variable
from tensorsketch._data.encoding import holds_numbers
from tensorsketch._data.field import Field
from tensorsketch._data.times import time_units
from tensorsketch.codec._settings import Settings
from tensorsketch.io._ledger import metadata
from tensorsketch_backends import Array

from .bounds import OF_DATA, UNBOUNDED, Asked
from .destination import Destination, Written
from .documents import Documents, quietly
from .errors import Errors, errors_between
from .existing import Existing, with_step_axis
from .plan import Plan
from .request import Request


class Extension(Destination):
    """Everything that can be checked is, before any work."""

    def __init__(self, request: Request, store: Existing, dim: str, source: Catalogue) -> None:
        self._store, self._old, self._dim = store, store.catalogue.variables, dim
        self.base = f"{store.ledger.run} {sorted(store.shapes.items())} "
        self.source = dataclasses.replace(source, variables=dict(source.variables))
        growing = [key for key, variable in self._old.items() if dim in variable.axes]
        if extra := source.variables.keys() - self._old.keys():
            self._refuse(f"the store has no variable {min(extra)!r}; name those to append")
        if lacking := set(growing) - source.variables.keys():
            self._refuse(f"it lacks {min(lacking)!r}, which the store has along {dim}")
        for key, variable in source.variables.items():
            self.source.variables[key] = self._fitted(key, variable)
        if len({self.source.variables[k].shape[self._axis(k)] for k in growing} - {None}) > 1:
            self._refuse(f"its variables differ in length along {dim}")
        self.coded = [key for key in growing if store.is_coded(key)]
        asked = request.bounds.for_each(self.source)
        self._bounds = {key: self._bound(key, asked[key]) for key in self.coded}
        self._small = {key: self._longer(key) for key in growing if key not in self.coded}
        self._check_dates()
        for key in [key for key in source.variables if key not in growing]:
            if not store.ends_with(source, key, dim):
                self._refuse(f"{key} differs, and has no axis {dim}")
        for key in self.coded:
            if time_units(self.source, key) != time_units(store.catalogue, key):
                self._refuse(f"{key} has other time units")

    def _refuse(self, cause: str) -> NoReturn:
        raise ValueError(
            f"{self.source.name or 'the source'} does not fit {self._store.path}: {cause}"
        )

    def _axis(self, key: str) -> int:
        return self._old[key].axes.index(self._dim)

    def _fitted(self, key: str, new: Variable) -> Variable:
        """Check a variable's axes and units. One step may come with no axis for it."""
        old, shape = self._old[key], self._store.shapes[key]
        new = with_step_axis(new, old, self._dim)
        sides = list(zip(old.axes, new.axes, shape, new.shape, strict=False))
        other_lengths = any(n != m for dim, _, n, m in sides if dim != self._dim)
        if len(new.shape) != len(shape) or other_lengths:
            self._refuse(f"{key} is {new.shape}, but {shape} there: only {self._dim} may differ")
        moved = [dim for in_store, dim, _, _ in sides if dim != in_store and dim in old.axes]
        if any(not dim.startswith("dim_") for dim in moved):  # those names say nothing of order
            self._refuse(f"{key} has the axes {new.axes}, but {old.axes} there")
        units = [str(variable.attrs.get("units", "")) for variable in (new, old)]
        if all(units) and units[0] != units[1] and not time_units(self._store.catalogue, key):
            self._refuse(f"{key} is in {units[0]}, but in {units[1]} there")
        if holds_numbers(new.dtype) != holds_numbers(old.dtype):
            self._refuse(f"{key} is of {new.dtype}, but of {old.dtype} there")
        return new

    def _bound(self, key: str, asked: Asked) -> tuple[Settings, float]:
        """Return what was asked of a variable, and its size. The store's bound must stay true."""
        account, (given, exact) = self._store.ledger.variables[key], asked
        kept = dataclasses.replace(
            Settings(**account.asked or {"max_error": 0}), effort=given.effort
        )
        if exact == UNBOUNDED or given == kept or account.exact not in OF_DATA:
            return kept, next(iter(account.bound.values()), 0.0)
        kind = "rmse" if given.max_error is None else "max_error"
        if exact or (not given.relative and given.size <= account.bound.get(kind, 0)):
            return given, given.size
        was = ", ".join(f"{name}={value}" for name, value in account.asked.items()) or "no error"
        raise ValueError(f"{key} was packed with {was}, which an append keeps: give that, or none")

    def _longer(self, key: str) -> Array:
        """Return a small variable with its new steps. A coordinate must go on as it went."""
        old, before = self._old[key], self._store.values(key)
        values = self._store.comparable(self.source, key, self._dim)
        if holds_numbers(old.dtype):
            try:
                codes = old.encoding.encode(values, old.dtype)
            except ValueError as error:
                self._refuse(f"for {key}, {error}")
            if not errors_between(values, old.encoding.decode(codes)).within({}):
                self._refuse(f"{key} cannot be held exactly as {old.dtype}")
            values = codes
        whole = np.concatenate([before, values], self._axis(key))
        if old.dtype.kind == "S" and whole.dtype.itemsize > old.dtype.itemsize:
            self._refuse(f"{key} has longer text than the store has room for")
        if old.axes == (key.rpartition("/")[2],) and self._turns(key, whole):
            self._refuse(f"its {key} does not go on from the store's, which ends at {before[-1]}")
        return whole

    def _turns(self, key: str, whole: Array) -> bool:
        """Say whether a list that only rose, or only fell, ceases to with its new steps."""
        count = self._store.shapes[key][0]
        dated = time_units(self._store.catalogue, key) is not None
        if whole.dtype.kind not in "iuf" or count < (1 if dated else 2):
            return False
        falling = count > 1 and whole[1] < whole[0]
        onward = whole[1:] < whole[:-1] if falling else whole[1:] > whole[:-1]
        return bool(onward[: count - 1].all() and not onward.all())

    def _check_dates(self) -> None:
        """Where no coordinate orders the steps, other dates along their axis may."""
        lists = {key: whole for key, whole in self._small.items() if whole.ndim == 1}
        for key, whole in lists.items():
            if key.rpartition("/")[2] == self._dim and len(np.unique(whole)) == len(whole):
                return
        dates = [key for key in lists if time_units(self._store.catalogue, key)]
        if dates and all(self._turns(key, lists[key]) for key in dates):
            warn(
                f"{dates[0]} does not go on from the store's: steps repeat, or are out of order",
                UserWarning,
            )

    def plan(self, key: str, field: Field) -> Plan:
        (asked, size), axis = self._bounds[key], self._axis(key)
        if None in field.shape and field.axis != axis:
            self._refuse(f"it streams along axis {field.axis}, and not along {self._dim}")
        origin = tuple(n * (a == axis) for a, n in enumerate(self._store.shapes[key]))
        # The store's range only widens, but its norm or deviation may fall with the new steps.
        by_layer = asked.relative and asked.relative_to != "range" and asked.max_error is None
        plan = self._store.plan(key, self.source.variables[key], field, asked, size)
        return dataclasses.replace(plan, origin=origin, by_layer=by_layer)

    def files(
        self, written: Mapping[str, Written], sizes: Mapping[str, int], run: str
    ) -> dict[str, bytes]:
        store, accounts = self._store, dict(self._store.ledger.variables)
        shapes = store.shapes | {key: values.shape for key, values in self._small.items()}
        for key, (plan, shape, _, errors) in written.items():
            shapes[key] = tuple(np.add(shape, plan.origin).tolist())
            old = accounts[key]
            errors = errors.joined(Errors(old.max_error, old.rmse, old.cells))
            accounts[key] = dataclasses.replace(old, **errors._asdict())
        for key in accounts.keys() & {*written, *self._small}:
            more = accounts[key].source_bytes + sizes[key]
            accounts[key] = dataclasses.replace(accounts[key], source_bytes=more)
        nodes = {key: metadata(store.path / key) for key in [*store.catalogue.groups, *shapes]}
        nodes[""].pop("consolidated_metadata", None)
        for key, shape in shapes.items():
            nodes[key]["shape"] = shape
        texts = {f"{key}/zarr.json".lstrip("/"): json.dumps(node) for key, node in nodes.items()}
        documents = Documents({name: text.encode() for name, text in texts.items()})
        with quietly(), reading(str(store.path)):
            for key, values in self._small.items():
                documents.fill(key, values)
            total = store.ledger.source_bytes + sizes[""]
            return documents.sealed(
                dataclasses.replace(store.ledger, run=run, source_bytes=total, variables=accounts)
            )
