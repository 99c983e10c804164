"""A store that exists, and a source for it: a series whose first part is the store."""

import dataclasses
from collections.abc import Mapping
from typing import NoReturn

import numpy as np

from tensorsketch._base.errors import reading, warn
from tensorsketch._data.catalogue import Catalogue
from tensorsketch._data.sharing import unshared
from tensorsketch.io._readers.zarr import catalogue_of_packed
from tensorsketch.io._series.arrangement import Rules
from tensorsketch.io._series.joined import Mosaic, Piece
from tensorsketch.io._series.series import Series
from tensorsketch.io._series.survey import Part, kept_open, part_of
from tensorsketch.io._stores.grid import Grid, Naming
from tensorsketch.io._stores.packed import Node, Packed
from tensorsketch.io._stores.place import Place
from tensorsketch.io._writers.names import legal
from tensorsketch_backends import Array

from .request import Request


class Existing:
    """A packed store as its root describes it. A run that was cut off is no part of that."""

    def __init__(self, place: Place) -> None:
        try:
            self.packed = packed = Packed.needed_at(place)
        except FileNotFoundError:
            raise FileNotFoundError(
                f"{place} does not exist: make it first, with no append or update"
            ) from None
        self.name, self.ledger = place.name, packed.ledger
        with reading(place.name):
            self.catalogue = catalogue_of_packed(packed, strict=True)
        # The paths in the store of variables that are to have others.
        self.moved: dict[str, str] = {}

    def check_changeable(self, was_cut_off: bool) -> None:
        """Refuse a store whose record does not tell what it holds, and warn of edits."""
        packed = self.packed
        if packed.is_resized and not was_cut_off:
            raise ValueError(f"{self.name} was resized by another tool: consolidate it first")
        if packed.is_root_hurt or (packed.ledger.manifest and packed.manifest is None):
            cause = "its zarr.json is" if packed.is_root_hurt else "its manifest is absent or"
            raise ValueError(f"{self.name} is damaged: {cause} altered. Run check")
        packed.tell_of([] if was_cut_off else packed.faults("names", ""), strict=True)

    def check_names(self, source: Catalogue) -> None:
        """Refuse a variable whose name, once made legal, may stand for two of the store's."""
        for given, key in source.aliases.items():
            is_changed = given != key == "/".join(map(legal, given.split("/")))
            twin = f"{key}_"
            is_shared = {key, twin} <= self.ledger.variables.keys()
            if is_changed and is_shared and twin not in source.variables:
                raise ValueError(
                    f"{given!r} may be {key} or {twin} in {self.name}: rename it to one of those"
                )

    def move(self, paths: Mapping[str, str]) -> None:
        """Know some variables by new paths, as when GRIB's one group becomes one of several."""
        variables = {paths.get(key, key): own for key, own in self.catalogue.variables.items()}
        accounts = {paths.get(key, key): own for key, own in self.ledger.variables.items()}
        self.catalogue = dataclasses.replace(self.catalogue, variables=variables)
        self.ledger = dataclasses.replace(self.ledger, variables=accounts)
        self.moved = {new: old for old, new in paths.items()}

    def node(self, key: str) -> Node:
        """Return a variable's metadata."""
        return self.packed.nodes[self.moved.get(key, key)]

    def grid(self, key: str) -> Grid:
        """Return a variable's files."""
        return self.packed.grids[self.moved.get(key, key)]

    def is_coded(self, key: str) -> bool:
        """Say whether `pack` wrote a variable's shards."""
        return key in self.ledger.variables and self.grid(key).chunks is not None

    def next_naming(self, key: str) -> Naming:
        """Return that of a variable which is written anew, beside its old files if that can be."""
        return self.grid(key).naming.other if self.packed.place.takes_any_key else Naming()


class Continuation:
    """Where a source goes in a store. One that does not go on from the store is refused.

    Attributes
    ----------
    series : Series
    variables : dict
        The series' own, each in a form that holds all of it.
    grown : dict
        The store's length along each axis that gets longer.
    """

    def __init__(self, request: Request, store: Existing, source: Catalogue) -> None:
        self._request, self._store, self._source = request, store, source
        self._name = source.name or "the source"
        self._old = unshared(store.catalogue, store.ledger.shared)
        self._open_store = kept_open(self._old)
        try:
            self.series = self._joined()
            self.grown = self._growth()
            for mosaic in self.series.mosaics.values():
                self._check_axes(mosaic)
            series = self.series
            self.variables = {
                k: series.variable(m, series.form(k)) for k, m in series.mosaics.items()
            }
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
        raise ValueError(f"{self._name} does not fit {self._store.name}: {cause}") from None

    def _joined(self) -> Series:
        store, source = self._store, self._source
        old = part_of(self._old, store.name, self._open_store)
        new = part_of(source, self._name, kept_open(source))
        bounds = {key: account.bound for key, account in store.ledger.variables.items()}
        old = dataclasses.replace(old, bounds=bounds)
        if self._request.update:
            if any(entry.streams for entry in new.entries.values()):
                raise ValueError("it is a stream, whose steps have no labels to update by")
            return Series([old, new], Rules(None, True, appending=True, updating=True))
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
        raise ValueError(
            f"the store has no variable {new.lead!r}, or has it on other levels. To add it, "
            "give update=True"
        )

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
        if not (grown or self._request.update):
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
            whole = self.variables[key].values()
            turns = _turns(whole, self.grown[axes[0]], old.entry.is_dated)
            if key not in axes:
                turning[key] = turns
            elif turns:
                end, units = np.ravel(old.entry.values)[-1], old.entry.form.times
                remedy = "To replace steps that the store has, give update=True"
                raise ValueError(
                    f"its {key} does not go on from the store's, which ends at "
                    f"{units.worded(end) if units else end}. New steps go only after that. "
                    + ("Old ones must have the store's labels" if self._request.update else remedy)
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
