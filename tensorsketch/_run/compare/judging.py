"""Match and measure each variable, and say what is wrong with it."""

import collections
import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from tensorsketch._base.arrays import epsilon
from tensorsketch._data.labels import BOUNDS, LABEL_IMAGE, PALETTE
from tensorsketch._data.units import plain_units
from tensorsketch._execute.progress import Progress
from tensorsketch._model.model import Model
from tensorsketch._model.variation import MUCH, level_axes
from tensorsketch.io._stores.ledger import KEY

from .contents import Contents
from .fibres import Fibres
from .files import File, Seen
from .measuring import OneOpen, Steps, Sums, Tally, Unreadable, measure
from .messages import GRID
from .placing import Misplaced, Place, Placing, positions_of
from .report import ComparedVariable, bound_text

_SHARE = "relative_error"
_LEEWAY = 1e-6  # of a bound, for rounding in the measures
_OF_A_MODEL = 1e-3  # the same, for a model's error, which comes from a difference of energies
_OF_AN_ESTIMATE = 2  # times, by which a true error may pass it
_OF_A_PART = 3  # times, at most, by which the RMSE of a part may pass the bound of the whole
_MODEL_ROUNDINGS = 64  # units in the last place of the data's size, in rebuilding a model


class Judge:
    """Matches, measures and judges each variable."""

    def __init__(
        self, contents: Contents, store: File, model: Model | None, after: str | None
    ) -> None:
        self._contents, self._store, self._model, self._after = contents, store, model, after
        self._files, self._accounts = OneOpen(), dict[str, Any]()
        self.variables: dict[str, ComparedVariable] = {}
        self.problems: list[str] = []
        self.notes: list[str] = []

    def run(self, files: Mapping[File, list[str] | None], report: Progress) -> None:
        """Compare some files' arrays: those that are listed with their labels, or else all."""
        record = self._contents.attrs.get(KEY)
        record = record if isinstance(record, dict) else {}
        self._accounts = record.get("variables", {})
        placing = Placing(self._store, list(files), record.get("axis"), record.get("renamed", {}))
        places = {}
        for path, arrays in self._by_path(files, placing).items():
            try:
                places[path] = _once_each(placing.places(path, arrays))
            except Misplaced as error:
                self._fail(path, f"{path} is misplaced: {error}")
        (self.problems if self._after == "pack" else self.notes).extend(placing.guesses)
        done, total = 0, sum(_cells(place) for own in places.values() for place in own)

        def advance(cells: int) -> None:
            nonlocal done
            report(done := done + cells, total)

        with self._files:
            for path in [path for path in self._store.arrays if path in places]:
                self._measure(path, places[path], advance)
        if not any(math.prod(file.arrays[file.largest].shape) for file in files):
            self.notes.append("the source is empty, so no data was compared")

    def _fail(self, path: str, problem: str) -> None:
        """Tell of a variable that cannot be measured."""
        self.problems.append(problem)
        self.variables[path] = ComparedVariable(
            False, {}, math.nan, math.nan, math.nan, 0, 0, 0, {}
        )

    def _by_path(
        self, files: Mapping[File, list[str] | None], placing: Placing
    ) -> dict[str, list[tuple[File, str]]]:
        """Return the files' arrays by their paths in the store, and tell of any that have none."""
        found: dict[str, list[tuple[File, str]]] = collections.defaultdict(list)
        lacking: dict[str, list[tuple[File, str]]] = collections.defaultdict(list)
        for file, keys in files.items():
            paths = placing.names_of(file)
            if self._model and keys:
                names = {
                    key: key.rpartition("/")[2] for key in file.arrays if file.arrays[key].is_label
                }
                paths = {key: name for key, name in names.items() if name in self._store.arrays}
                paths[keys[0]] = next(iter(self._store.arrays))
            for key, path in paths.items():
                if keys is None or key in keys or (path and file.arrays[key].is_label):
                    (found[path] if path else lacking[key]).append((file, key))
        for key, ((file, _), *others) in lacking.items():
            more = f" and {len(others)} more" * bool(others)
            self._fail(key or "data", f"{key or 'the array'} of {file.name}{more} is missing")
        return found

    def _measure(self, path: str, places: Sequence[Place], advance: Callable[[int], None]) -> None:
        array, seen = self._contents.arrays[path], self._store.arrays[path]
        sources = list(dict.fromkeys(place.file.arrays[place.key] for place in places))
        before = len(self.problems) - (path in self.variables)  # some messages may be missing
        if problem := next(filter(None, (_other_meaning(own, seen) for own in sources)), None):
            self._fail(path, f"{path} {problem}")
            return
        if not self._model and _lost_its_axis(path, sources, seen):
            self._fail(path, f"{path} is misplaced: it has the axes {seen.dims}, and not one")
            return
        coordinates = [
            self._store.arrays.get(self._store.nearest(d, path) or "/") for d in seen.dims
        ]
        dated = [n for n, c in enumerate(coordinates) if c and c.meaning.clock and c.shape != (1,)]
        share, axis = _share_left(sources, seen), next(iter(dated), 0)
        account = self._accounts.get(path, {})
        steps, samples = _steps_of(account, seen, sources), _samples(seen, sources, places)
        along = {own: Sums(length) for own, length in enumerate(seen.shape or (1,))}
        tally = Tally(along, share, account.get("asked", {}).get("keep", ()))
        try:
            measure(array, seen, places, self._files, advance, tally, steps, samples)
        except Unreadable as error:
            self._fail(path, f"{path} cannot be read: {error}")
            return
        own = _with_detail(_summary(tally, seen, axis), tally, seen, samples)
        self.notes += _flattened(path, own)
        if own.max_error and not self._model and any(map(_is_classes, sources)):
            self.notes.append(f"{path} holds classes, but has errors, so some cells changed class")
        where = "".join(f", most at {dim}={step}" for dim, step in own.worst_slice.items())
        if own.gaps_changed:
            self.problems.append(f"{path} has {own.gaps_changed:,} cells whose gaps differ{where}")
        if tally.kept_changed:
            values = ", ".join(f"{value:g}" for value in account["asked"]["keep"])
            self.problems.append(
                f"{path} must keep {values} exactly, but does not in {tally.kept_changed:,} cells"
            )
        if tally.revalued and not self._model:
            self.notes.append(
                f"{path} has {tally.revalued:,} cells outside the source's valid range "
                "as gaps or as data"
            )
        bound, is_met = self._judged(path, sources, own, tally)
        if (
            is_met
            and own.rmse - tally.rounding > bound.get("rmse", math.inf) * (1 + _OF_A_MODEL)
            and tally.covered < math.prod(seen.shape)
        ):
            self.notes.append(
                f"this part of {path} is past the RMSE that the whole must meet: compare all of it"
            )
        if not is_met:
            self.problems.append(
                f"{path} is not within its bound of the source ({bound_text(bound) or 'exact'}): "
                f"the largest error is {own.max_error:.4g}, and the RMSE {own.rmse:.4g}{where}"
            )
        elif steps is not None:
            self._judge_steps(path, sources, steps)
        shares = None if steps is None else steps.shares
        self.variables[path] = dataclasses.replace(
            own, ok=len(self.problems) == before, bound=bound, _shares=shares
        )

    def _judge_steps(self, path: str, sources: Sequence[Seen], steps: Steps) -> None:
        """Tell of the first step that is past its own bound."""
        seen = self._store.arrays[path]
        for place, tally in sorted(steps.tallies.items()):
            own = _summary(tally, seen, *tally.along)
            part = (float(steps.shares[place]), steps.shares.size)
            if not self._judged(path, sources, own, tally, *part)[1]:
                sides = zip(seen.dims, place, steps.shares.shape, strict=True)
                where = ", ".join(f"{dim}={step}" for dim, step, length in sides if length > 1)
                self.problems.append(
                    f"{path} is not within its own bound at index {where}: the largest error is "
                    f"{own.max_error:.4g}, and the RMSE {own.rmse:.4g}"
                )
                return

    def _judged(
        self,
        path: str,
        sources: Sequence[Seen],
        own: ComparedVariable,
        tally: Tally,
        share: float = 1.0,
        parts: int = 1,
    ) -> tuple[dict[str, float], bool]:
        """Return a variable's bound, and whether one of so many parts meets its share of that."""
        model, seen = self._model, self._store.arrays[path]
        cells = math.prod(seen.shape) // parts
        # A bound on the RMSE is over the whole variable, of which the source may be a part.
        leeway = 1 if self._after else min(_OF_A_PART, math.sqrt(cells / (tally.covered or 1)))
        rmse = (own.rmse - tally.rounding) / max(1, leeway)
        if model is not None and path == next(iter(self._store.arrays)):
            if model.rmse is None:
                self.notes.append("the model states no RMSE, so its errors are not judged")
                return {}, own.max_error < math.inf
            limit = model.rmse
            if model.error_kind == "estimate":
                limit *= _OF_AN_ESTIMATE
                self.notes.append(
                    f"the model's RMSE is an estimate: it may be off by {_OF_AN_ESTIMATE} times"
                )
            room = _MODEL_ROUNDINGS * epsilon(model.dtype) * model.norm() / math.sqrt(cells)
            return {"rmse": limit}, rmse <= limit * (1 + _OF_A_MODEL) + room
        bound = _recorded(seen)
        kind, size = next(iter(bound.items()), ("max_error", 0.0))
        # The bound is from the first source of all, and a source that was packed has used some.
        earlier = [_recorded(source) for source in sources]
        used = _loosest(sources) if bound else 0.0
        if bound and (
            used > size * (1 + _LEEWAY) or (kind != "rmse" and any(e.get("rmse") for e in earlier))
        ):
            self.problems.append(
                f"{path} records a tighter bound than its source, which was packed before"
            )
        if kind == _SHARE:  # the tally has allowed for it
            return bound, tally.excess <= 0
        error = rmse if kind == "rmse" and size > used else tally.excess
        return bound if size else {}, error <= share * (max(0.0, size - used) + _LEEWAY * size)


def _is_classes(array: Seen) -> bool:
    marks = {name: str(value) for name, value in array.attrs.items()}.items()
    return "flag_meanings" in array.attrs or not marks.isdisjoint((LABEL_IMAGE | PALETTE).items())


def _recorded(array: Seen) -> dict[str, float]:
    return {kind: float(array.attrs[name]) for kind, name in BOUNDS.items() if name in array.attrs}


def _loosest(arrays: Sequence[Seen]) -> float:
    """Return the largest bound that any of some arrays records, or 0."""
    return max((size for array in arrays for size in _recorded(array).values()), default=0.0)


def _steps_of(account: Mapping[str, Any], seen: Seen, sources: Sequence[Seen]) -> Steps | None:
    """Return empty tallies, if the store's record gives some steps a bound of their own.

    Their shares are of the store's own bound. All may also have the error of an earlier packing.
    """
    if not (per := account.get("per")):
        return None
    order = [per["dims"].index(dim) for dim in seen.dims if dim in per["dims"]]
    sides = [n if dim in per["dims"] else 1 for dim, n in zip(seen.dims, seen.shape, strict=True)]
    shares = np.transpose(per["shares"], order).reshape(sides)
    own, left = max(account["bound"].values()), _loosest([seen]) - _loosest(sources)
    if left > own:
        shares = (shares * own + left - own) / left
    return Steps(shares, _share_left(sources, seen))


def _share_left(sources: Sequence[Seen], store: Seen) -> float:
    """Return the share of each value that a store may differ by, from sources that used some."""
    size = _recorded(store).get(_SHARE, 0.0)
    used = max((_recorded(source).get(_SHARE, 0.0) for source in sources), default=0.0)
    return max(0.0, size - used) / (1 + used) * (1 + _LEEWAY)


def _cells(place: Place) -> int:
    return math.prod(map(len, place.positions))


def _once_each(places: Sequence[Place]) -> list[Place]:
    """Leave out labels that an earlier file has too, at the same positions."""
    found: dict[object, Place] = {}
    for number, place in enumerate(places):
        seen = place.file.arrays[place.key]
        is_known = seen.values is not None or GRID in seen.attrs
        found.setdefault(
            (seen, *(own.tobytes() for own in place.positions)) if is_known else number, place
        )
    return list(found.values())


def _lost_its_axis(path: str, sources: Sequence[Seen], store: Seen) -> bool:
    """Say whether all files have the same labels of an axis, yet the store has each one's own."""
    own = (path.rpartition("/")[2],)
    if len(sources) < 2 or store.dims == own or any(seen.dims != own for seen in sources):
        return False
    try:
        return all(len(positions_of(seen, sources[0])) == sources[0].shape[0] for seen in sources)
    except Misplaced:
        return False


def _other_meaning(source: Seen, store: Seen) -> str | None:
    """Say how the same numbers would mean something else in the store, if they would."""
    ours, theirs = source.meaning.clock, store.meaning.clock
    if ours and theirs and bool(ours.start) == bool(theirs.start):
        try:
            ours.after(theirs)
        except ValueError as error:
            return f"has other dates: {error}"
        return None
    units = [str(seen.attrs.get("units", "")).strip() for seen in (source, store)]
    differ = units[0] and plain_units(units[0]) != plain_units(units[1])
    if (differ and "units_by_file" not in store.attrs) or (ours and ours.start):
        return f"is in {units[1] or 'no units'}, but in {units[0]} in the source"
    return None


def _samples(store: Seen, sources: Sequence[Seen], places: Sequence[Place]) -> list[Fibres]:
    """Return an empty sample along each axis, if the array is data that has numbers."""
    is_data = not any(own.is_label or own.meaning.is_text for own in (store, *sources))
    if not is_data or store.meaning.clock or not any(map(_cells, places)):
        return []
    covered = [
        np.unique(np.concatenate(positions))
        for positions in zip(*(place.positions for place in places), strict=True)
    ]
    return [Fibres(axis, length, covered) for axis, length in enumerate(store.shape)]


def _summary(tally: Tally, seen: Seen, axis: int) -> ComparedVariable:
    """Return a variable's figures, with no verdict yet. The worst slice is along `axis`."""
    sums, worst = tally.along[axis], {}
    cells, gaps = int(sums.counts.sum()), int(sums.gaps.sum())
    largest = float(sums.largest.max(initial=0))
    rmse = float(np.hypot.reduce(sums.norms, initial=0)) / math.sqrt(cells or 1)
    if seen.dims and (gaps or largest):
        worst = {seen.dims[axis]: int(np.argmax(sums.gaps if gaps else sums.largest))}
    bias = tally.total / (cells or 1)
    return ComparedVariable(True, {}, largest, rmse, bias, gaps, tally.zeros, cells, worst)


def _with_detail(
    own: ComparedVariable, tally: Tally, seen: Seen, samples: Sequence[Fibres]
) -> ComparedVariable:
    """Add the errors along each axis to a variable's figures."""
    along = {}
    for dim, sums, fibres in zip(seen.dims, tally.along.values(), samples, strict=False):
        counts = np.where(sums.counts, sums.counts, np.nan)
        largest, rmse = sums.largest + 0 * counts, sums.norms / np.sqrt(counts)
        along[dim] = fibres.beside(largest, rmse, sums.gaps)
    shares = [errors["gradient_error"] for errors in along.values()]
    worst = max((share for share in shares if not math.isnan(share)), default=math.nan)
    units = str(seen.attrs.get("units", ""))
    return dataclasses.replace(own, gradient_error=worst, along=along, _units=units)


def _flattened(path: str, own: ComparedVariable) -> list[str]:
    """Tell of levels or channels whose errors are large beside their own variation."""
    notes = []
    axes = list(own.along.items())
    for dim, along in (axes[n] for n in level_axes([len(along["std"]) for _, along in axes])):
        with np.errstate(all="ignore"):
            shares = np.where(along["std"] > 0, along["rmse"] / along["std"], 0)
        if count := int((shares > MUCH).sum()):
            step = int(np.nanargmax(shares))
            notes.append(
                f"{path} has lost much of its variation at {count:,} of {len(shares):,} steps of "
                f"{dim}: at index {step} the RMSE is {shares[step]:.3g} times the deviation"
            )
    return notes
