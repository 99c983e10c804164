"""A new store."""

import dataclasses
import math
from collections.abc import Mapping

import numpy as np

from tensorsketch._base.arrays import DType
from tensorsketch._data.catalogue import Catalogue, Variable
from tensorsketch._data.encoding import Encoding, holds_numbers
from tensorsketch._data.field import Field
from tensorsketch._data.labels import BOUNDS
from tensorsketch._data.times import growing_dimension
from tensorsketch.io._ledger import Account, Ledger, attribute_types
from tensorsketch.io._writers.zarr import new_array, new_root

from .bounds import OF_DATA, SMALL
from .destination import Destination, Written
from .documents import Documents, quietly
from .layout import Layout, check_sides
from .plan import Plan
from .request import Request
from .sources import Conversion, as_stored, whole_values

_ROOM = 1024  # steps in a chunk of a small variable that may grow


class NewStore(Destination):
    """It gets every group and variable of the source."""

    def __init__(self, request: Request, source: Catalogue) -> None:
        self._request, self.source = request, source
        check_sides("chunks", request.chunks, source)
        check_sides("shards", request.shards, source)
        self.asked = request.bounds.for_each(source)
        request.bounds.warn_of_unused(source, self.asked)
        self.coded = [
            key for key, variable in source.variables.items() if self._codes(key, variable)
        ]
        self._growing = request.dimension(source) or growing_dimension(source, source.largest())
        self._small = {
            key: whole_values(variable, key)
            for key, variable in source.variables.items()
            if key not in self.coded
        }

    def _codes(self, key: str, variable: Variable) -> bool:
        if not (holds_numbers(variable.dtype) and variable.shape and variable.size):
            return False
        return self.asked[key].exact in OF_DATA or variable.size > SMALL or None in variable.shape

    def plan(self, key: str, field: Field) -> Plan:
        request, variable = self._request, self.source.variables[key]
        asked = self.asked[key].settings
        stored = as_stored(variable, key, field.dtype)
        layout = Layout.of(field, variable.axes, self._growing, request.chunks, request.shards)
        by_layer = asked.relative and not field.repeatable
        if by_layer and asked.max_error and asked.relative_to == "std":
            raise ValueError(
                "max_error as a share of the deviation needs two passes, but the source can be "
                "read only once: give it in the data's units, or relative to the range"
            )
        conversion = Conversion(variable.encoding, stored.encoding, stored.dtype)
        size = math.inf if asked.relative else asked.size
        return Plan(key, layout, conversion, asked, size, (0,) * len(field.shape), by_layer)

    def files(
        self, written: Mapping[str, Written], sizes: Mapping[str, int], run: str
    ) -> dict[str, bytes]:
        from tensorsketch.codec import ZarrCodec

        documents, stored, accounts = Documents(), {}, {}
        with quietly():
            root = new_root(documents.store, self.source)
            for key, variable in self.source.variables.items():
                accounts[key] = account = self._account(key, written.get(key), sizes[key])
                if key in written:
                    plan, shape, size, _ = written[key]
                    variable = as_stored(variable, key, plan.conversion.dtype)
                    variable = dataclasses.replace(variable, shape=shape)
                    # This is for other writers, and leaves room for their unpacking.
                    settings = plan.for_codes(size * (0.99 if variable.encoding.unpacked else 1))
                    options = {
                        "chunks": plan.layout.chunks,
                        "shards": plan.layout.shards,
                        "serializer": ZarrCodec(**vars(settings)),
                        "compressors": None,
                        "fill_value": _fill(variable.dtype, variable.encoding),
                    }
                else:
                    variable = as_stored(variable, key, self._small[key].dtype)
                    options = {"chunks": self._small_chunks(variable)}
                if account.exact in OF_DATA:
                    variable = dataclasses.replace(variable, attrs=_recording(variable, account))
                stored[key], array = variable, new_array(root, key, variable, **options)
                if key not in written:
                    array[...] = self._small[key]
            types = attribute_types(Catalogue(stored, self.source.groups))
            axis, unlimited = self._appending_axis(), sorted(self.source.unlimited)
            return documents.sealed(Ledger(run, sizes[""], accounts, axis, unlimited, types))

    def _appending_axis(self) -> str | None:
        """Return the dimension that grows, or else that of a stream, or else the first."""
        lead = self.source.variables[self.source.largest()]
        streamed = [dim for dim, n in zip(lead.axes, lead.shape, strict=True) if n is None]
        return self._growing or next(iter([*streamed, *lead.axes]), None)

    def _small_chunks(self, variable: Variable) -> list[int]:
        sides = [n or 1 for n in variable.shape]
        if self._growing in variable.axes:
            axis = variable.axes.index(self._growing)
            sides[axis] = max(sides[axis], min(_ROOM, SMALL * sides[axis] // math.prod(sides)))
        return sides

    def _account(self, key: str, written: Written | None, source_bytes: int) -> Account:
        (settings, exact), unwritten = self.asked[key], self.source.variables[key].unwritten
        if exact or written is None:
            return Account(source_bytes, exact=exact, unwritten=unwritten)
        asked = {name: value for name, value in settings.as_json().items() if name != "effort"}
        bound = {written.plan.kind: written.size}
        return Account(source_bytes, asked, bound, None, *written.errors, unwritten)


def _fill(dtype: DType, encoding: Encoding) -> object:
    """Return what a lost shard reads as: a missing cell, if the variable can have one."""
    return np.nan if dtype.kind in "fc" else dtype.type(next(iter(encoding.fills), 0))


def _recording(variable: Variable, account: Account) -> dict[str, object]:
    """Return the attributes with the bound. That of an earlier packing is added to it."""
    attrs = dict(variable.attrs)
    earlier = {kind: attrs.pop(name) for kind, name in BOUNDS.items() if name in attrs}
    sizes = [*earlier.values(), *account.bound.values()]
    kind = "rmse" if "rmse" in earlier.keys() | account.bound.keys() else "max_error"
    return attrs | {BOUNDS[kind]: float(np.sum(np.array(sizes, float)))}
