"""Join the variables of some parts, once it is known where each part lies."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence

from tensorsketch._base.errors import warn
from tensorsketch._base.locations import Location
from tensorsketch._data.catalogue import Catalogue, Variable
from tensorsketch._data.encoding import holds_numbers
from tensorsketch._data.labels import cited_names, numbers_or_text
from tensorsketch.io._readers.request import ReadOptions
from tensorsketch_backends import Array

from . import matching, projections
from .arrangement import Arrangement, Rules, in_scope
from .attributes import joined_attributes, short_names
from .conforming import Conversion, Form, common_form, common_times, whole_times
from .joined import JoinedField, Mosaic, Piece
from .labelling import meaning
from .overlaps import first_clash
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
        survey.whole.resources.close()
        return open_file((survey.paths or paths)[0])
    each_has_one = all(len(part.mains) == 1 for part in parts)
    if not options.every or (options.join == "stack" and each_has_one):
        parts = matching.as_one_variable(
            matching.in_grib_groups(parts), asked=options.join is not None
        )
    matching.check_names(parts)
    series = Series(parts, Rules(options.join, listed, for_model=not options.every))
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
        if rules.appending:  # where a store was is no matter for its attributes
            self._names = {part.name: part.name.rpartition("/")[2] for part in parts}
            self._names[parts[0].name] = "earlier"
            parts = matching.with_stores_scalars(*projections.like_the_store(*parts))
        parts = projections.with_one_projection(matching.in_grib_groups(parts))
        parts = matching.with_matched_axes(parts, rules.along)
        parts, members = matching.with_members(parts) if not rules.for_model else (parts, set())
        self.parts = parts if rules.appending else matching.with_own_scalars(parts)
        self._owners: dict[str, list[Part]] = {}
        for part in self.parts:
            for key in part.entries:
                self._owners.setdefault(key, []).append(part)
        self.arrangement = Arrangement(self.parts, rules)
        placed = [path for path, axis in self.arrangement.axes.items() if axis.by_labels]
        projections.check_projections(self.parts, placed)
        idle = members - self.arrangement.axes.keys()
        keys = [key for key in self._owners if not self._is_idle(key, idle)]
        for key in keys:
            matching.check_meaning(key, self._owners[key], self.arrangement.stacked)
        self.mosaics = {key: self._mosaic(key) for key in keys}
        self._check_gaps()

    def _is_idle(self, key: str, idle: set[str]) -> bool:
        """Say whether a label was made of an attribute, which then told no members apart."""
        return self._owners[key][0].entries[key].key in idle and key not in self.arrangement.axes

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
                if self.is_replaced(mosaic) or not (clash := first_clash(mosaic, self.arrangement)):
                    return mosaic
        assert clash is not None
        first, second = clash
        raise ValueError(
            f"{key or 'the array'} differs between {first.name} and {second.name}, which have the "
            "same labels: pack them apart, or leave it out by naming the other variables"
        )

    def is_replaced(self, mosaic: Mosaic) -> bool:
        """Say whether an update gives a variable other values. Labels of places must agree."""
        if not self._rules.updating or len(mosaic.pieces) < 2 or mosaic.axes == (mosaic.key,):
            return False
        return not mosaic.pieces[0].entry.is_label or self.has_steps(mosaic)

    def has_steps(self, mosaic: Mosaic) -> bool:
        """Say whether the first part has a variable along time, or an axis that is unlimited."""
        steps = {axis for part in self.parts for axis in (part.growing, part.time)}
        return not steps.isdisjoint(mosaic.pieces[0].entry.axes)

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
                        f"{key or 'the array'} has the axes {entry.dims} in {part.name}, but "
                        f"{other.entries[key].dims} in {other.name}: rename them first, "
                        "or pack them apart"
                    )
                if own is None:
                    whole, other = lengths.setdefault(axis, (length or 0, part))
                    if whole != length:
                        raise ValueError(
                            f"{key or 'the array'} is {entry.shape} in {part.name}, but "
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

    def warn_of_gaps(self, remark: str = "") -> None:
        """Name the data that has cells which no file gives."""
        gappy = [
            k or "the data"
            for k, m in self.mosaics.items()
            if m.has_gaps and not m.pieces[0].entry.is_label
        ]
        if gappy:
            more = f" and {len(gappy) - 5} more" * (len(gappy) > 5)
            warn(
                f"no file gives some steps of {', '.join(gappy[:5])}{more}: those are left as gaps"
                + remark,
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
        return joined_attributes(owners, key, self._rules.appending)

    def groups(self) -> dict[str, Mapping[str, object]]:
        """Return the attributes of each group."""
        found: dict[str, Mapping[str, object]] = {}
        for group in dict.fromkeys(group for part in self.parts for group in part.groups):
            owners = {self._names[p.name]: p.groups[group] for p in self.parts if group in p.groups}
            found[group] = joined_attributes(
                list(owners.items()), group or "the data set", self._rules.appending
            )
        return found

    def variable(self, mosaic: Mosaic, form: Form) -> Variable:
        """Return a variable, or a stretch of it, in some form."""
        key, dims = mosaic.key, mosaic.dims
        entries = [part.entries[key] for part in self._owners[key]]
        attrs = self.attributes(key) | dict(form.attrs)
        values: Array = JoinedField(mosaic, form, self._reading_axis(mosaic), self._rules.for_model)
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
