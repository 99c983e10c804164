"""A packed store that is there already, to append to or to verify."""

import dataclasses
from pathlib import Path

import numpy as np

from tensorsketch._base.arrays import cut_axis
from tensorsketch._data.catalogue import Catalogue, Variable
from tensorsketch._data.encoding import holds_numbers
from tensorsketch._data.field import Field
from tensorsketch._data.times import time_units
from tensorsketch.codec._settings import Settings
from tensorsketch.io._ledger import Ledger, check_finished, metadata
from tensorsketch.io._readers.formats import open_path
from tensorsketch.io._readers.request import ReadOptions
from tensorsketch_backends import Array

from .errors import errors_between
from .layout import Layout, reading_axis
from .plan import Plan
from .sources import Conversion, whole_values


class Existing:
    """A packed store as its root describes it. An append that was cut off is no part of that."""

    def __init__(self, store: Path) -> None:
        check_finished(store)
        if not store.exists():
            raise FileNotFoundError(f"{store} does not exist: make it first, with no append")
        self.path, self.ledger = store, Ledger.needed_of(store)
        self.catalogue = open_path(store, ReadOptions())
        told = (metadata(store).get("consolidated_metadata") or {}).get("metadata", {})
        variables = self.catalogue.variables
        self.shapes = {
            key: tuple(told.get(key, {}).get("shape", v.shape)) for key, v in variables.items()
        }
        self.settled = all(self.shapes[key] == v.shape for key, v in variables.items())

    def values(self, key: str) -> Array:
        """Return all that a variable stores."""
        array: Array = self.catalogue.variables[key].load()
        return np.asarray(array[tuple(map(slice, self.shapes[key]))])

    def is_coded(self, key: str) -> bool:
        """Say whether `pack` laid a variable's shards out."""
        codecs = metadata(self.path / key)["codecs"]
        return codecs[0]["name"] == "sharding_indexed" and key in self.ledger.variables

    def plan(self, key: str, source: Variable, field: Field, asked: Settings, size: float) -> Plan:
        """Return how a source's variable is coded here, from the first cell on."""
        stored = self.catalogue.variables[key]
        array: Array = stored.load()
        axis = reading_axis(field, dict(enumerate(array.shards)))
        conversion = Conversion(source.encoding, stored.encoding, stored.dtype)
        layout = Layout(array.chunks, array.shards, axis)
        return Plan(key, layout, conversion, asked, size, (0,) * array.ndim)

    def comparable(self, source: Catalogue, key: str, dim: str) -> Array:
        """Return a small variable of a source: decoded, in the store's axes and units of time."""
        new = with_step_axis(source.variables[key], self.catalogue.variables[key], dim)
        values = new.encoding.decode(whole_values(dataclasses.replace(new, attrs={}), key))
        ours, theirs = time_units(source, key), time_units(self.catalogue, key)
        if bool(ours) != bool(theirs):
            raise ValueError(f"{key} holds dates in only one of {self.path} and the source")
        return ours.converted(values, theirs) if ours and theirs else values

    def ends_with(self, source: Catalogue, key: str, dim: str) -> bool:
        """Say whether a variable is a source's, within its bound. Along `dim` it may be longer."""
        old, account = self.catalogue.variables[key], self.ledger.variables.get(key)
        values, stored = self.comparable(source, key, dim), old.encoding.decode(self.values(key))
        if dim in old.axes and values.ndim == stored.ndim:
            axis = old.axes.index(dim)
            stored = cut_axis(stored, axis, slice(stored.shape[axis] - values.shape[axis], None))
        if values.shape != stored.shape or not holds_numbers(old.dtype) or not values.size:
            return values.shape == stored.shape and values.tolist() == stored.tolist()
        return errors_between(values, stored).within(account.bound if account else {})


def with_step_axis(new: Variable, old: Variable, dim: str) -> Variable:
    """Give a single step the axis that the store has for its steps."""
    if dim not in old.axes or len(new.shape) != len(old.shape) - 1 or None in new.shape:
        return new
    values = np.expand_dims(new.values(), old.axes.index(dim))
    return Variable(
        values.shape, values.dtype, lambda: values, old.axes, new.attrs, unwritten=new.unwritten
    )
