"""Join the variables of some parts, once it is known where each part lies."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from tensorsketch._base.arrays import CPU, spans
from tensorsketch._base.errors import warn
from tensorsketch._base.locations import Location
from tensorsketch._data.catalogue import Catalogue, Variable
from tensorsketch._data.encoding import holds_numbers
from tensorsketch._data.labels import cited_names, numbers_or_text
from tensorsketch._data.units import plain_units
from tensorsketch.io._readers.request import ReadOptions
from tensorsketch_backends import Array

from . import matching
from .arrangement import Arrangement, Rules, check_comparable, compact, in_scope, overlapping
from .attributes import joined_attributes, short_names
from .conforming import Conversion, Form, common_form, common_times, whole_times
from .joined import JoinedField, Mosaic, Piece, index_of, steps_of
from .labelling import agree, meaning
from .survey import Part, surveyed

_MOST_GAPS = 20  # cells of the whole for each that the files hold, if the whole is large
_LARGE = 1 << 26  # cells


def open_series(
    paths: Sequence[Location],
    open_file: Callable[[Location], Catalogue],
    options: ReadOptions,
    listed: bool,
) -> Catalogue:
    """Return the files as one. Unless they were `listed`, labels may change their order."""
    survey = surveyed(paths, open_file, options)
    parts, is_lone = survey.parts, not options.join and (options.every or len(paths) > 1)
    if not parts or (len(parts) == 1 and is_lone):
        return open_file((survey.paths or paths)[0])
    each_has_one = all(len(part.mains) == 1 for part in parts)
    if not options.every or (options.join == "stack" and each_has_one):
        parts = matching.as_one_variable(parts, asked=options.join is not None)
    series = Series(parts, Rules(options.join, listed, stack_alike=not options.every))
    series.warn_of_gaps()
    whole, lead = survey.whole, series.parts[0].lead
    whole.variables = {
        key: series.variable(m, series.form(key)) for key, m in series.mosaics.items()
    }
    whole.groups = series.groups()
    whole.notes = {"files": len(survey.paths)}
    if along := series.joined_along(lead):
        whole.notes["joined_along"] = along
    whole.main = None if options.every else lead
    whole.aliases = {part.entries[part.lead].key: part.lead for part in series.parts}
    return whole


class Series:
    """Parts as one data set.

    Attributes
    ----------
    parts : list of Part
    mosaics : dict
        Where the pieces of each variable lie, by its path.
    """

    def __init__(self, parts: Sequence[Part], rules: Rules) -> None:
        self._rules, self._names = rules, short_names([part.name for part in parts])
        parts = matching.in_grib_groups(parts, keep_root=rules.appending)
        parts = matching.with_matched_axes(parts, rules.along)
        parts, members = matching.with_members(parts) if not rules.stack_alike else (parts, set())
        self.parts = parts if rules.appending else matching.with_own_scalars(parts)
        self._owners: dict[str, list[Part]] = {}
        for part in self.parts:
            for key in part.entries:
                self._owners.setdefault(key, []).append(part)
        self.arrangement = Arrangement(self.parts, rules)
        idle = members - self.arrangement.axes.keys()
        keys = [key for key in self._owners if not self._is_idle(key, idle)]
        for key in keys:
            self._check_meaning(key)
        self.mosaics = {key: self._mosaic(key) for key in keys}
        self._check_gaps()

    def _is_idle(self, key: str, idle: set[str]) -> bool:
        """Say whether a label was made of an attribute, which then told no members apart."""
        return self._owners[key][0].entries[key].key in idle and key not in self.arrangement.axes

    def _check_meaning(self, key: str) -> None:
        """Refuse a variable whose values mean something else in some files."""
        first, said = self._owners[key][0], dict[str, tuple[Part, object, object]]()
        for part in self._owners[key]:
            check_comparable(key, first, part)
            entry = part.entries[key]
            units = entry.attrs.get("units", entry.form.attrs.get("units", ""))
            both_times = entry.form.times and first.entries[key].form.times
            if str(units).strip() and not both_times:
                other, theirs, plain = said.setdefault("units", (part, units, plain_units(units)))
                if (
                    theirs is not units
                    and str(theirs) != str(units)
                    and plain != plain_units(units)
                ):
                    problem = f"{key} is in {units} in {part.name}, but in {theirs} in {other.name}"
                    if not self.arrangement.stacked:
                        raise ValueError(f"{problem}: convert it first, as xarray can")
                    warn(f"{problem}: it has other units in some files", UserWarning)
                    return
            if "flag_meanings" in entry.attrs:
                words = str(entry.attrs["flag_meanings"]).split()
                codes = np.ravel(entry.attrs.get("flag_values", entry.attrs.get("flag_masks", [])))  # type: ignore[call-overload]
                for code, word in zip(codes.tolist(), words, strict=False):
                    other, theirs, _ = said.setdefault(str(code), (part, word, None))
                    if theirs != word:
                        raise ValueError(
                            f"in {key}, {code} means {word} in {part.name}, but {theirs} in "
                            f"{other.name}: number the classes alike first"
                        )

    # Where the pieces lie

    def _mosaic(self, key: str) -> Mosaic:
        """Give a variable the fewest more axes with which no two of its pieces disagree."""
        owners, joined = self._owners[key], self.arrangement.axes
        entries = list(dict.fromkeys(part.entries[key] for part in owners))
        fullest = max(entries, key=lambda entry: len(entry.axes))
        dims = {
            a: d for e in (*entries[::-1], fullest) for a, d in zip(e.axes, e.dims, strict=True)
        }
        own = [*(axis for axis in dims if axis not in fullest.axes), *fullest.axes]
        others = [
            path
            for path, axis in joined.items()
            if axis.dim not in dims.values() and all(part in axis.positions for part in owners)
        ]
        order = {path: number for number, path in enumerate(self._owners)}
        others.sort(key=lambda path: (not in_scope(path, key), order.get(path, -1)))
        needed = [path for path in others if path == key or self._is_step_of(key, path)]
        spare = [path for path in others if path not in needed]
        dims |= {path: joined[path].dim for path in others}
        for count in range(len(spare) + 1):
            for more in itertools.combinations(spare, count):
                axes = (*(path for path in others if path in needed or path in more), *own)
                mosaic = self._laid(key, axes, tuple(dims[axis] for axis in axes))
                if (clash := self._clash(mosaic)) is None:
                    return mosaic
        assert clash is not None
        first, second = clash
        raise ValueError(
            f"{key} differs between {first.name} and {second.name}, which have the same labels: "
            "pack them apart, or leave it out by naming the other variables"
        )

    def _is_step_of(self, key: str, axis: str) -> bool:
        """Say whether a variable is data of a file that is one step of an axis."""
        for part in self._owners[key]:
            entry = part.entries[key]
            is_steady = part.time is not None and part.time not in entry.axes
            is_data = key in part.mains or not (entry.is_label or is_steady or len(entry.axes) < 2)
            if is_data and part.length(axis) is None and in_scope(axis, key):
                return True
        return False

    def _laid(self, key: str, axes: tuple[str, ...], dims: tuple[str, ...]) -> Mosaic:
        owners, joined = self._owners[key], self.arrangement.axes
        lengths: dict[str, tuple[int, Part]] = {}
        pieces = []
        for part in owners:
            entry = part.entries[key]
            sides, positions = dict(zip(entry.axes, entry.shape, strict=True)), []
            for axis, dim in zip(axes, dims, strict=True):
                own = joined[axis].positions.get(part) if axis in joined else None
                length = sides.get(
                    axis, part.length(axis) or (1 if part.coordinate(axis) else None)
                )
                if own is None and (length is None or axis in joined):
                    other = next(p for p in owners if axis in p.entries[key].axes and p is not part)
                    raise ValueError(
                        f"{key} has the axes {entry.dims} in {part.name}, but "
                        f"{other.entries[key].dims} in {other.name}: rename them first"
                    )
                if own is None:
                    whole, other = lengths.setdefault(axis, (length or 0, part))
                    if whole != length:
                        raise ValueError(
                            f"{key} is {entry.shape} in {part.name}, but "
                            f"{other.entries[key].shape} in {other.name}, and no labels say how "
                            f"to join them along {dim}"
                        )
                positions.append(range(length or 0) if own is None else own)
            pieces.append(Piece(part, entry, tuple(positions)))
        shape = tuple(joined[a].length if a in joined else lengths[a][0] for a in axes)
        mosaic = Mosaic(key, axes, dims, shape, tuple(pieces))
        if axes == (key,) and mosaic.has_gaps:
            bare = next(part for part in joined[key].positions if key not in part.entries)
            raise ValueError(f"{bare.name} lacks {key!r}, which labels the steps of the others")
        return mosaic

    def _clash(self, mosaic: Mosaic) -> tuple[Part, Part] | None:
        """Return two parts whose pieces lie on each other and differ, if there are any."""
        joined, key = self.arrangement.axes, mosaic.key
        if mosaic.axes == (key,) and self.arrangement.is_matched(key):
            return None
        pieces = {piece.part: piece for piece in mosaic.pieces}
        read = functools.lru_cache(2)(functools.partial(_meant, mosaic, pieces))
        for first, second in overlapping(pieces, (joined[a] for a in mosaic.axes if a in joined)):
            if not _agree(mosaic, pieces[first], pieces[second], read):
                return first, second
        return None

    def _check_gaps(self) -> None:
        held = sum(part.entries[part.lead].size for part in self.parts)
        for key in {part.lead for part in self.parts}:
            mosaic = self.mosaics[key]
            if math.prod(mosaic.shape) > max(_LARGE, _MOST_GAPS * held):
                sides = " x ".join(
                    f"{n} {d}" for n, d in zip(mosaic.shape, mosaic.dims, strict=True)
                )
                raise ValueError(
                    f"by their labels, the files cover under 1 in {_MOST_GAPS} cells of {key} "
                    f"({sides}): give join='stack', or pack them apart"
                )

    def warn_of_gaps(self) -> None:
        """Name the data that has cells which no file gives."""
        gappy = [
            k for k, m in self.mosaics.items() if m.has_gaps and not m.pieces[0].entry.is_label
        ]
        if gappy:
            more = f" and {len(gappy) - 5} more" * (len(gappy) > 5)
            warn(
                f"no file gives some steps of {', '.join(gappy[:5])}{more}: those are left as gaps",
                UserWarning,
            )

    def joined_along(self, key: str) -> str | None:
        """Return the dimension of its own along which a variable's files go end to end."""
        mosaic, joined = self.mosaics[key], self.arrangement.axes
        own = (a for a in mosaic.axes if any(a in piece.entry.axes for piece in mosaic.pieces))
        found = [a for a in own if a in joined and len(set(joined[a].cells.values())) > 1]
        return joined[found[0]].dim if found else None

    # What they become

    def form(self, key: str) -> Form:
        """Return a form that holds all of a variable. Times share their units with their bounds."""
        mosaic = self.mosaics[key]
        forms = [piece.entry.form for piece in mosaic.pieces]
        together = [self.mosaics[other] for other in self.with_bounds(key)]
        if not all(form.times for form in forms) or all(
            len({piece.entry.form.times for piece in other.pieces}) == 1 for other in together
        ):
            return common_form(forms, mosaic.has_gaps)
        if all(_first_form_holds(other) for other in together):
            return forms[0]
        entries = dict.fromkeys(piece.entry for other in together for piece in other.pieces)
        units = common_times([(e.form, e.values) for e in entries if e.form.times])
        is_list = mosaic.axes == (key,)
        may_lack = any(form.declared.fills or form.dtype.kind == "f" for form in forms)
        with_gaps = mosaic.has_gaps or (may_lack and not is_list and _lacks_any(mosaic))
        return whole_times(units, forms[0], with_gaps)

    def with_bounds(self, key: str) -> list[str]:
        """Return the paths of a coordinate and of its bounds, given either."""
        return next((keys for keys in self._bounded if key in keys), [key])

    @functools.cached_property
    def _bounded(self) -> list[list[str]]:
        found = []
        for key, mosaic in self.mosaics.items():
            group = key[: key.rfind("/") + 1]
            cited = cited_names(mosaic.pieces[0].entry.attrs, ["bounds", "climatology"])
            found.append([key, *(group + name for name in cited if group + name in self.mosaics)])
        return [keys for keys in found if len(keys) > 1]

    def attributes(self, key: str) -> dict[str, object]:
        """Return those of a variable, but for its form's."""
        owners = [(self._names[part.name], part.entries[key].attrs) for part in self._owners[key]]
        return joined_attributes(owners, key)

    def groups(self) -> dict[str, Mapping[str, object]]:
        """Return the attributes of each group."""
        found: dict[str, Mapping[str, object]] = {}
        for group in dict.fromkeys(group for part in self.parts for group in part.groups):
            owners = {self._names[p.name]: p.groups[group] for p in self.parts if group in p.groups}
            found[group] = joined_attributes(list(owners.items()), group or "the data set")
        return found

    def variable(self, mosaic: Mosaic, form: Form) -> Variable:
        """Return a variable, or a stretch of it, in some form."""
        key, dims = mosaic.key, mosaic.dims
        entries = [part.entries[key] for part in self._owners[key]]
        attrs = self.attributes(key) | dict(form.attrs)
        values: Array = JoinedField(mosaic, form, self._reading_axis(mosaic))
        if not mosaic.shape or 0 in mosaic.shape or not holds_numbers(form.dtype):
            values = values.whole()
        if form.dtype.kind == "O":
            values = numbers_or_text(values)
        widest = max(entries, key=lambda entry: entry.form.dtype.itemsize)
        if form.dtype.kind == "S" and widest.characters:
            values, dims = values[..., None].copy().view("S1"), (*dims, widest.characters)
        if len(self.mosaics) == 1 and not entries[0].named and not self._rules.appending:
            is_new = len(dims) > max(len(entry.dims) for entry in entries)
            dims = tuple(f"dim_{axis}" for axis in range(len(dims))) if is_new else dims
        is_bare = not entries[0].has_dims and all(dim.startswith("dim_") for dim in dims)
        whole = Variable.holding(values, None if is_bare else dims, attrs)
        return dataclasses.replace(whole, unwritten=form.unwritten, scales=entries[0].scales)

    def _reading_axis(self, mosaic: Mosaic) -> int:
        """Return the longest axis that is time, or along which the files differ."""
        joined = self.arrangement.axes
        if self.arrangement.stacked:
            return 0
        times = {piece.part.time for piece in mosaic.pieces}
        differ = {path for path, axis in joined.items() if len(set(axis.cells.values())) > 1}
        places = [n for n, axis in enumerate(mosaic.axes) if axis in differ | times]
        return max(places, key=mosaic.shape.__getitem__, default=0)


def _lacks_any(mosaic: Mosaic) -> bool:
    """Say whether some cells may be missing within the pieces."""
    entries = dict.fromkeys(piece.entry for piece in mosaic.pieces)
    return any(e.values is None or meaning(e, e.values, e)[1].any() for e in entries)


def _first_form_holds(mosaic: Mosaic) -> bool:
    """Say whether it is known that all of a variable fits its first piece's form exactly."""
    first = mosaic.pieces[0].entry.form
    for entry in dict.fromkeys(piece.entry for piece in mosaic.pieces):
        if entry.form != first:
            if entry.values is None:
                return False
            try:
                Conversion(entry.form, first).exactly(entry.values)
            except ValueError:
                return False
    return not (mosaic.has_gaps and first.gap is None)


def _meant(
    mosaic: Mosaic, pieces: dict[Part, Piece], part: Part, steps: tuple[int, ...] | None
) -> tuple[Array, Array]:
    """Return the meaning of a piece, or of some of its steps along the first axis."""
    piece = pieces[part]
    if steps is None:
        stored = next(mosaic.blocks_of(piece, None, slice(0)))
    else:
        stored = steps_of(mosaic, piece, 0, np.array(steps))
    return meaning(piece.entry, stored, mosaic.pieces[0].entry)


def _shared_cells(first: Piece, second: Piece) -> Iterator[list[list[Array]]]:
    """Yield boxes of the cells that two pieces share: each one's own steps along each axis."""
    pairs = zip(first.positions, second.positions, strict=True)
    steps = [np.intersect1d(*pair, assume_unique=True, return_indices=True)[1:] for pair in pairs]
    size = math.prod(len(ours) for ours, _ in steps[1:])
    for run in spans(len(steps[0][0]), max(1, CPU.block_bytes // (8 * size or 1))):
        yield [[steps[0][n][run], *(pair[n] for pair in steps[1:])] for n in (0, 1)]


def _agree(
    mosaic: Mosaic,
    first: Piece,
    second: Piece,
    read: Callable[[Part, tuple[int, ...] | None], tuple[Array, Array]],
) -> bool:
    """Say whether two pieces are the same where they overlap. A store's is within its bound."""
    is_label, bound = first.entry.is_label, first.part.bounds.get(mosaic.key, {})
    if first.entry is second.entry and first.entry.values is not None:
        pairs = zip(first.positions, second.positions, mosaic.axes, strict=True)
        if all(axis not in first.entry.axes or np.array_equal(a, b) for a, b, axis in pairs):
            return True
    if not mosaic.axes:
        return agree(read(first.part, None), read(second.part, None), is_label)
    squares, count = 0.0, 0
    for boxes in _shared_cells(first, second):
        found = []
        for piece, (steps, *others) in zip((first, second), boxes, strict=True):
            sides = [len(steps), *map(len, piece.positions[1:])]
            index = index_of([range(len(steps)), *map(compact, others)])
            meant = read(piece.part, tuple(steps.tolist()))
            found.append(tuple(np.broadcast_to(array, sides)[index] for array in meant))
        (ours, our_gaps), (theirs, their_gaps) = found
        if agree((ours, our_gaps), (theirs, their_gaps), is_label):
            count += int((~our_gaps).sum())
        elif not bound or not np.array_equal(our_gaps, their_gaps):
            return False
        else:
            errors = np.abs(ours.astype(np.result_type(ours, float)) - theirs)[ours != theirs]
            if errors.max() > bound.get("max_error", math.inf):
                return False
            squares, count = squares + float(np.sum(errors**2)), count + int((~our_gaps).sum())
    return not squares or math.sqrt(squares / count) <= bound.get("rmse", math.inf)
