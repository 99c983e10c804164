"""A store that exists, and a source as its next steps: a series whose first part is the store."""

import contextlib
import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

import numpy as np

from tensorsketch._base.errors import warn
from tensorsketch._data.catalogue import Catalogue
from tensorsketch._data.picked import picked_catalogue
from tensorsketch.io._ledger import Ledger, check_finished, metadata
from tensorsketch.io._readers.formats import open_file
from tensorsketch.io._readers.request import ReadOptions
from tensorsketch.io._series.arrangement import Rules
from tensorsketch.io._series.joined import Mosaic, Piece
from tensorsketch.io._series.series import Series
from tensorsketch.io._series.survey import Part, part_of
from tensorsketch_backends import Array

from .request import Request


class Sharding(NamedTuple):
    """The sides of a variable's chunks and shards, and the codes that its codec keeps exactly."""

    chunks: tuple[int, ...]
    shards: tuple[int, ...]
    fills: tuple[float, ...] = ()


class Existing:
    """A packed store as its root describes it. An append that was cut off is no part of that."""

    def __init__(self, store: Path) -> None:
        check_finished(store)
        if not store.exists():
            raise FileNotFoundError(f"{store} does not exist: make it first, with no append")
        self.path, self.ledger = store, Ledger.needed_of(store)
        self.catalogue = open_file(store, ReadOptions())
        told = (metadata(store).get("consolidated_metadata") or {}).get("metadata", {})
        self.moved: dict[str, str] = {}  # the paths on disk of variables that are to have others
        self.settled, variables = True, self.catalogue.variables
        for key, variable in variables.items():
            shape = tuple(told.get(key, {}).get("shape", variable.shape))
            if shape != variable.shape:
                picks = dict(zip(variable.axes, map(range, shape), strict=True))
                variables[key] = picked_catalogue(Catalogue({key: variable}), picks).variables[key]
                self.settled = False

    def move(self, paths: Mapping[str, str]) -> None:
        """Know some variables by new paths, as when GRIB's one group becomes one of several."""
        variables = {paths.get(key, key): own for key, own in self.catalogue.variables.items()}
        accounts = {paths.get(key, key): own for key, own in self.ledger.variables.items()}
        self.catalogue = dataclasses.replace(self.catalogue, variables=variables)
        self.ledger = dataclasses.replace(self.ledger, variables=accounts)
        self.moved = {new: old for old, new in paths.items()}

    def node(self, key: str) -> dict[str, Any]:
        """Return a variable's metadata."""
        return metadata(self.path / self.moved.get(key, key))

    def sharding(self, key: str) -> Sharding | None:
        """Return how a variable is laid out, if `pack` wrote its shards."""
        if key not in self.ledger.variables:
            return None
        node = self.node(key)
        if node["codecs"][0]["name"] != "sharding_indexed":
            return None
        inner, outer = node["codecs"][0]["configuration"], node["chunk_grid"]["configuration"]
        fills = inner["codecs"][0].get("configuration", {}).get("missing_values", ())
        return Sharding(tuple(inner["chunk_shape"]), tuple(outer["chunk_shape"]), tuple(fills))


class Continuation:
    """Where a source goes in a store. One that does not go on from the store is refused.

    Attributes
    ----------
    series : Series
    grown : dict
        The store's length along each axis that gets longer.
    """

    def __init__(self, request: Request, store: Existing, source: Catalogue) -> None:
        self._request, self._store, self._source = request, store, source
        self._name = source.name or "the source"
        as_it_is = store.catalogue
        self._open_store = lambda: contextlib.nullcontext(as_it_is)
        try:
            self.series = self._joined()
            self.grown = self._growth()
            for mosaic in self.series.mosaics.values():
                self._check_axes(mosaic)
            self._check_order()
        except ValueError as error:
            self.refuse(str(error))
        own = (part.entries.items() for part in self.series.parts if self._is_store(part))
        if paths := {entry.key: key for items in own for key, entry in items if entry.key != key}:
            store.move(paths)
            warn(
                f"the source has fields on other levels, so the store's move to the group "
                f"{next(iter(store.moved)).partition('/')[0]}, as in a series",
                UserWarning,
            )

    def refuse(self, cause: str) -> NoReturn:
        """Raise the error that says why the source does not fit."""
        raise ValueError(f"{self._name} does not fit {self._store.path}: {cause}") from None

    def _joined(self) -> Series:
        store, source = self._store, self._source
        old = part_of(store.catalogue, str(store.path), self._open_store)
        new = part_of(source, self._name, lambda: contextlib.nullcontext(source))
        bounds = {key: account.bound for key, account in store.ledger.variables.items()}
        old = dataclasses.replace(old, bounds=bounds)
        join = None if self._request.axis is None else "concat"
        rules = Rules(join, True, appending=True, along=self._along(old, new))
        known = {key.rpartition("/")[2] for key in old.entries}
        if any(key.rpartition("/")[2] in known for key in new.mains):
            series = Series([old, new], rules)
            mains = (
                series.mosaics[key]
                for part in series.parts[1:]
                for key in part.mains
                if not self._is_store(part)
            )
            if any(all(self.pieces(mosaic)) for mosaic in mains):
                return series
        raise ValueError(f"the store has no variable {new.lead!r}, or has it on other levels")

    def _along(self, old: Part, new: Part) -> str | None:
        """Return the axis for steps that no label places. A single map has none yet."""
        lead, named = old.entries[old.lead], self._request.dimension(self._store.catalogue)
        if named is None and not old.growing and self._store.ledger.axis in (None, *lead.dims[:1]):
            singles = (k for k, entry in old.entries.items() if not entry.shape and entry.is_dated)
            if date := next(singles, None):
                return date
            if len(lead.axes) == 2 and all(map(old.coordinate, lead.axes)):
                return None
            step = new.entries[new.lead]
            if step.shape == lead.shape and step.picture_axes == len(step.shape):
                return None
            if step.shape == lead.shape and len(step.shape) == 2 and not step.streams:
                warn(
                    f"the source goes below the store's rows, along {lead.dims[0]}. If those are "
                    "maps, begin the store with one that has a first axis of length 1. If they are "
                    "rows, say so with axis",
                    UserWarning,
                )
        dim = named or self._store.ledger.axis
        entries = (lead, *old.entries.values())
        return next((e.axes[e.dims.index(dim)] for e in entries if dim in e.dims), dim)

    def _is_store(self, part: Part) -> bool:
        return part.open is self._open_store

    def pieces(self, mosaic: Mosaic) -> tuple[Piece | None, Piece | None]:
        """Return the store's piece of a variable, and the source's."""
        of_store = {self._is_store(piece.part): piece for piece in mosaic.pieces}
        return of_store.get(True), of_store.get(False)

    def _growth(self) -> dict[str, int]:
        """Return the store's length along each axis that gets longer."""
        grown = {}
        for path, axis in self.series.arrangement.axes.items():
            own = [own for part, own in axis.positions.items() if self._is_store(part)]
            if own and len(own[0]) < axis.length:
                grown[path] = len(own[0])
        if not grown:
            raise ValueError("it has no step that the store lacks")
        return grown

    def _check_axes(self, mosaic: Mosaic) -> None:
        """Refuse another grid, and a stream that does not bring all that grows with it."""
        key, (old, new), parts = mosaic.key, self.pieces(mosaic), self.series.parts
        grown = [axis for axis in mosaic.axes if axis in self.grown]
        if new and new.entry.streams and not (old and new.entry.axes == old.entry.axes):
            raise ValueError(f"{key} is a stream, and must have the store's axes")
        if grown and not new and any(entry.streams for entry in parts[-1].entries.values()):
            raise ValueError(f"it lacks {key!r}, which the store has along {grown[0]}")
        for labels in filter(None, map(parts[0].coordinate, grown if len(grown) > 1 else ())):
            if labels.shape and labels.form.dtype.kind == "f" and not labels.form.times:
                raise ValueError(f"{labels.dims[0]} differs, and {key} has other new labels too")

    def _check_order(self) -> None:
        """A coordinate must go on as it went. Where none orders the steps, other dates may."""
        is_ordered, turning = False, {}
        for key, mosaic in self.series.mosaics.items():
            (old, new), axes = self.pieces(mosaic), mosaic.axes
            is_list = old and new and len(axes) == 1 and axes[0] in self.grown
            if not (old and is_list and (key in axes or old.entry.is_dated)):
                continue
            whole = self.series.variable(mosaic, self.series.form(key)).values()
            turns = _turns(whole, self.grown[axes[0]], old.entry.is_dated)
            if key not in axes:
                turning[key] = turns
            elif turns:
                end, units = np.ravel(old.entry.values)[-1], old.entry.form.times
                raise ValueError(
                    f"its {key} does not go on from the store's, which ends at "
                    f"{units.worded(end) if units else end}. An append adds later steps, and "
                    "cannot fill or replace those that the store has"
                )
            else:
                is_ordered = is_ordered or len(np.unique(whole)) == len(whole)
        if turning and not is_ordered and all(turning.values()):
            warn(
                f"{min(turning)} does not go on from the store's: "
                "steps repeat, or are out of order",
                UserWarning,
            )


def _turns(whole: Array, count: int, is_dated: bool) -> bool:
    """Say whether a list whose first steps only rise, or only fall, ceases to after those."""
    if whole.dtype.kind not in "iuf" or count < (1 if is_dated else 2):
        return False
    falling = count > 1 and whole[1] < whole[0]
    onward = whole[1:] < whole[:-1] if falling else whole[1:] > whole[:-1]
    return bool(onward[: count - 1].all() and not onward.all())
