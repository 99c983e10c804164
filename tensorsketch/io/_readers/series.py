"""Join the files of a series into one catalogue. Only one of them is open at a time."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from tensorsketch._base.errors import reading, warn
from tensorsketch._base.locations import Location, absolute
from tensorsketch._data.catalogue import Catalogue, Variable
from tensorsketch._data.encoding import FILLS, PACKING, VALID_RANGE, Encoding, holds_numbers
from tensorsketch._data.labels import distinct
from tensorsketch._data.times import TimeUnits, growing_dimension, time_dimension, time_units
from tensorsketch_backends import Array

from .joined import JoinedField, Member
from .request import ReadOptions

_MOST_HELD = 1 << 16  # cells in one file, of a label that grows with the series


class _Seen(NamedTuple):
    """One variable of one file. `values` are held if it is small, or should be the same in all."""

    member: Member
    encoding: Encoding
    units: str
    times: TimeUnits | None
    values: Array | None


@dataclasses.dataclass
class _Survey:
    """The first file's catalogue, and what each file has of its variables."""

    first: Catalogue
    lead: str
    rows: list[dict[str, _Seen]] = dataclasses.field(default_factory=list)
    files: list[Location] = dataclasses.field(default_factory=list)
    head: dict[str, _Seen] = dataclasses.field(default_factory=dict)  # the first file's row

    def column(self, key: str) -> list[_Seen]:
        return [row[key] for row in self.rows]

    @functools.cached_property
    def growing(self) -> str | None:
        """The dimension of the leading variable that is unlimited, or is time."""
        return growing_dimension(self.first, self.lead)

    @functools.cached_property
    def held(self) -> set[str]:
        """The variables that are read at once."""
        labels, held = self.first.labels(), set()
        for key, variable in self.first.variables.items():
            steady = self.growing is not None and self.growing not in variable.axes
            small = len(variable.shape) < 2 or not holds_numbers(variable.dtype)
            few = steady or len(variable.shape) < 3 or variable.size <= _MOST_HELD
            if key != self.lead and (steady or small or (key in labels and few)):
                held.add(key)
        return held

    def add(self, path: Location, catalogue: Catalogue, options: ReadOptions) -> None:
        row = {}
        for key in self.first.variables:
            own = key if key in catalogue.variables else None
            if own is None and key == self.lead:
                own = catalogue.choose(options.variable)
            if own is None:
                raise ValueError(f"{path} has no variable {key!r}, which {self.files[0]} has")
            row[key] = self._seen(path, catalogue, own, self.head.get(key))
        extra = catalogue.variables.keys() - {seen.member.key for seen in row.values()}
        if extra and options.every and options.variable is None:
            raise ValueError(f"{path} has a variable {min(extra)!r}, which {self.files[0]} has not")
        self.head = self.head or row
        self.rows.append(row)
        self.files += map(absolute, catalogue.files)

    def _seen(self, path: Location, catalogue: Catalogue, key: str, first: _Seen | None) -> _Seen:
        variable, values = catalogue.variables[key], None
        shape, dtype = variable.shape, variable.dtype
        if None in shape:
            shape = tuple(n or variable.stored().expected for n in shape)
        if key in self.held:
            values = variable.values()
            if first is not None and _same(first.values, values):
                values = first.values  # so that it is held once
        member = Member(absolute(path), key, tuple(n or 0 for n in shape), dtype)
        alike = first is not None and first.encoding == variable.encoding
        encoding = first.encoding if first and alike else variable.encoding
        if key == self.lead and _reordered(variable, self.first.variables[key]):
            raise ValueError(
                f"{path} has the axes {variable.dims}, but {self.files[0]} has another order"
            )
        units = str(variable.attrs.get("units", ""))
        return _Seen(member, encoding, units, time_units(catalogue, key), values)


def _reordered(one: Variable, other: Variable) -> bool:
    return one.axes != other.axes and set(one.axes) == set(other.axes)


def _same(first: Array, second: Array) -> bool:
    numbers = first.dtype.kind in "fc" and second.dtype.kind in "fc"
    return first is second or np.array_equal(first, second, equal_nan=numbers)


def _surveyed(
    paths: Sequence[Location], open_file: Callable[[Location], Catalogue], options: ReadOptions
) -> _Survey:
    survey, known = None, set[Location]()
    for path in paths:
        if absolute(path) in known:  # it is part of a set that an earlier file opened
            continue
        with open_file(path) as catalogue, reading(str(path)):
            survey = survey or _Survey(catalogue, _leading(catalogue, options))
            survey.add(path, catalogue, options)
            known |= set(map(absolute, catalogue.files)) - {absolute(path)}
    assert survey is not None
    return survey


def _leading(catalogue: Catalogue, options: ReadOptions) -> str:
    """Return the variable whose shape decides how files are joined. Forget those not wanted."""
    if options.every and options.variable is None:
        return catalogue.largest()
    key = catalogue.choose(options.variable)
    catalogue.keep([key])
    return key


def _axis(survey: _Survey, options: ReadOptions) -> int | None:
    """Return the leading variable's axis along which the files go end to end, or None to stack."""
    members = [seen.member for seen in survey.column(survey.lead)]
    lead, first = survey.first.variables[survey.lead], members[0]
    shapes = [member.padded(len(first.shape)) for member in members]
    odd = next((m for m, shape in zip(members, shapes, strict=True) if shape != first.shape), None)
    grows = lead.axes.index(survey.growing) if survey.growing else None
    if odd is None and options.join is None:
        if None in lead.shape:  # videos
            return 0
        return grows if options.every and not _are_snapshots(survey) else None
    if odd is None:
        return None if options.join == "stack" else grows or 0
    uneven = [a for a, sides in enumerate(zip(*shapes, strict=False)) if len(set(sides)) > 1]
    if len({len(shape) for shape in shapes}) == 1 == len(uneven) and options.join != "stack":
        (axis,) = uneven
        unasked = len(first.shape) > 2 and axis < len(first.shape) - lead.picture_axes
        ends = axis == grows or (grows is None and axis in (0, len(first.shape) - 1))
        if ends and (unasked or axis == grows or options.join):
            return axis
    raise ValueError(
        f"{odd.path} is {odd.dtype} {odd.shape}, but {first.path} is {first.dtype} {first.shape}: "
        "files are stacked if they are alike, or go end to end with join='concat'"
    )


def _are_snapshots(survey: _Survey) -> bool:
    """Say whether each file has all of the unlimited axis, as when its writer chose latitude."""
    if survey.growing is None or time_dimension(survey.first, survey.lead):
        return False
    key = survey.first.cited_by(survey.lead).get(survey.growing)
    if key in survey.held and survey.first.variables[key].size > 1:
        return not _varies(survey, key)
    return bool(_own_scalars(survey))


def _varies(survey: _Survey, key: str) -> bool:
    return not _steady(_held_values(survey.column(key), survey.head[key]))


def _own_scalars(survey: _Survey) -> list[str]:
    """Return the names of the single dates or numbers that each file has its own of."""
    cited = survey.first.cited_by(survey.lead)
    single = {name: key for name, key in cited.items() if not survey.first.variables[key].shape}
    return [name for name, key in single.items() if _varies(survey, key)]


def _held_values(column: Sequence[_Seen], first: _Seen) -> list[Array]:
    """Return a variable's values in each file, decoded if their encodings or time units differ."""
    if _alike(column):
        return [seen.values for seen in column]
    found = []
    for seen in column:
        values = seen.encoding.decode(seen.values)
        if seen.times and first.times:
            try:
                values = seen.times.converted(values, first.times)
            except ValueError as error:
                raise ValueError(f"{seen.member.path}: {error}") from None
        found.append(values)
    return found


def _alike(column: Sequence[_Seen]) -> bool:
    return all(
        (seen.encoding, seen.times) == (column[0].encoding, column[0].times) for seen in column
    )


def _in_time(survey: _Survey, dim: str, listed: bool) -> None:
    """Sort files that go end to end by their dates, unless they were listed in an order."""
    key = survey.first.cited_by(survey.lead).get(dim)
    if key not in survey.held or not survey.head[key].times:
        return
    times = [values.ravel() for values in _held_values(survey.column(key), survey.head[key])]
    order = list(range(len(times)))
    if not listed and all(map(len, times)):
        order.sort(key=lambda number: times[number][0])
    survey.rows[:] = [survey.rows[number] for number in order]
    if not (np.diff(np.concatenate([times[number] for number in order])) > 0).all():
        warn(
            f"{dim} does not rise all through the files: they overlap, or are out of order",
            UserWarning,
        )


def _new_dimension(survey: _Survey) -> str:
    """Name the axis of a stack: after a single date or number that differs, if there is one."""
    first, varying = survey.first, _own_scalars(survey)
    if varying:
        return "time" if "time" in varying else varying[0]
    taken = {dim for variable in first.variables.values() for dim in variable.axes}
    return distinct([*taken, *first.variables.keys() - taken, "file"])[-1]


def _steady(values: Sequence[Array]) -> bool:
    return all(_same(values[0], other) for other in values)


@dataclasses.dataclass(frozen=True)
class _Joining:
    """Files go end to end along `dim`, if it is given. What lacks that is stacked along `new`."""

    survey: _Survey
    dim: str | None
    new: str
    open_file: Callable[[Location], Catalogue]

    def _axis_in(self, key: str) -> int | None:
        variables, lead = self.survey.first.variables, self.survey.lead
        if self.dim not in variables[key].axes:
            return None
        own, leading = (variables[k].axes.index(self.dim) for k in (key, lead))

        def length(row: dict[str, _Seen], k: str, axis: int) -> int:
            return row[k].member.padded(len(variables[k].shape))[axis]

        rows = self.survey.rows
        return own if all(length(r, key, own) == length(r, lead, leading) for r in rows) else None

    def variable(self, key: str) -> Variable:
        """Return one variable of all the files."""
        first, column = self.survey.first.variables[key], self.survey.column(key)
        axis, attrs, unwritten = self._axis_in(key), dict(first.attrs), first.unwritten
        if not _alike(column):  # it is decoded file by file
            gone = (*FILLS, *PACKING, *VALID_RANGE, "_Unsigned")
            attrs, unwritten = {k: v for k, v in attrs.items() if k not in gone}, None
        if len(units := {seen.units for seen in column if not seen.times}) > 1:
            warn(f"{key} has other units in some files: {', '.join(sorted(units))}", UserWarning)
        dims = first.dims
        if axis is None and dims is not None:
            unnamed = dims[:1] == ("dim_0",) and len(self.survey.first.variables) == 1
            dims = None if unnamed else (self.new, *dims)
        if key not in self.survey.held:
            self._check_shapes(key, axis)
            encodings = None if _alike(column) else [seen.encoding for seen in column]
            field = JoinedField([seen.member for seen in column], axis, encodings, self.open_file)
            whole = Variable.holding(field, dims, attrs)
            return dataclasses.replace(whole, unwritten=unwritten, scales=first.scales)
        values = _held_values(column, self.survey.head[key])
        if axis is None and _steady(values):
            whole = Variable.holding(values[0], first.dims, attrs)
        else:
            if axis is None and first.dims == (key.rpartition("/")[2],):
                self._note_other_grid(key, values)
            self._check_shapes(key, axis)
            joined = np.stack(values) if axis is None else np.concatenate(values, axis)
            whole = Variable.holding(joined, dims, attrs)
        return dataclasses.replace(whole, unwritten=unwritten, scales=first.scales)

    def _note_other_grid(self, key: str, values: Sequence[Array]) -> None:
        """Files whose coordinates differ cannot go end to end. In a stack, each keeps its own."""
        members = [seen.member for seen in self.survey.column(key)]
        odd = next(m for m, v in zip(members, values, strict=True) if not _same(v, values[0]))
        problem = f"{odd.path} has another {key} than {members[0].path}"
        if self.dim:
            raise ValueError(problem)
        if key.rpartition("/")[2] != self.survey.growing:
            warn(f"{problem}: the files are stacked cell by cell all the same", UserWarning)

    def _check_shapes(self, key: str, axis: int | None) -> None:
        first, *others = (seen.member for seen in self.survey.column(key))
        order = len(self.survey.first.variables[key].shape)

        def across(member: Member) -> list[int]:
            return [n for a, n in enumerate(member.padded(order)) if a != axis]

        for odd in [member for member in others if across(member) != across(first)]:
            raise ValueError(
                f"{key} is {odd.shape} in {odd.path}, but {first.shape} in {first.path}"
            )


def open_series(
    paths: Sequence[Location],
    open_file: Callable[[Location], Catalogue],
    options: ReadOptions,
    listed: bool,
) -> Catalogue:
    """Return the files as one. Unless they were `listed`, dates may change their order."""
    survey = _surveyed(paths, open_file, options)
    if len(survey.rows) == 1 and not options.join and (options.every or len(paths) > 1):
        return open_file(paths[0])
    first, axis = survey.first, _axis(survey, options)
    dim = None if axis is None else first.variables[survey.lead].axes[axis]
    if dim is not None:
        _in_time(survey, dim, listed)
    joining = _Joining(survey, dim, _new_dimension(survey), open_file)
    return Catalogue(
        {key: joining.variable(key) for key in first.variables},
        first.groups,
        first.unlimited,
        first.named,
        first.unread,
        files=list(dict.fromkeys(survey.files)),
        notes={"files": len(survey.rows)} | ({} if dim is None else {"joined_along": dim}),
        share=first.share,
        raw=first.raw,
        main=first.main,
    )
