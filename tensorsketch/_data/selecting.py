"""Find the steps of an axis that have some labels, which are given as text: `40..50`, `2024-03`."""

import datetime
import functools
import re
from collections.abc import Mapping

import numpy as np

from tensorsketch._base.errors import warn
from tensorsketch._base.optional import require
from tensorsketch_backends import Array

from .catalogue import Catalogue, Variable
from .labels import joined_characters, numbers_or_text
from .times import TimeUnits

_DATE = re.compile(
    r"(-?\d{1,4})(?:-(\d\d?)(?:-(\d\d?)(?:[T ](\d\d?)(?::(\d\d)(?::(\d\d))?)?Z?)?)?)?"
)
_DATE_LIMITS = ((1, 12), (1, 31), (0, 23), (0, 59), (0, 59))  # month to second
_ROUNDING = 4 * float(np.finfo("f4").eps)  # of a label: it may have been in single precision


class ByLabels:
    """Turns labels into positions. Each group may have its own coordinate of some name."""

    def __init__(self, catalogue: Catalogue, labels: Mapping[str, str]) -> None:
        self._catalogue, self._labels = catalogue, labels
        self._steps = functools.cache(
            lambda name, path: _steps_at(name, catalogue.variables[path], labels[name])
        )
        lists = [key for key in catalogue.labels() if _dimension_of(catalogue.variables[key])]
        listed = (name for name in labels for key in catalogue.variables if self._names(key, name))
        known = sorted({*listed, *(key.rpartition("/")[2] for key in lists)})
        if unknown := [name for name in labels if name not in known]:
            those = f"those are {', '.join(known)}" if known else "there is none"
            raise ValueError(
                f"{unknown[0]!r} is no coordinate along one axis, and {those}. "
                "--select goes by positions"
            )

    def _names(self, key: str, dim: str) -> list[str]:
        """Return the names that a variable's attributes give its bands or channels."""
        variable = self._catalogue.variables[key]
        names = variable.attrs.get(f"{dim}_names") if dim in variable.axes else None
        return names if isinstance(names, list) else []

    def index(self, key: str, by_position: Mapping[str, int | slice]) -> dict[str, int | slice]:
        """Return the index of a variable's axes by name, with those that are given by position."""
        index = {dim: own for dim, own in by_position.items() if own != slice(None)}
        for name in self._labels:
            path = self._catalogue.find(name, key)
            if named := [own for own in self._catalogue.variables if self._names(own, name)][:1]:
                names, text = self._names(named[0], name), self._labels[name]
                if path is None or not {*names}.isdisjoint([text, *text.split("..")]):
                    index[name] = _steps_at(name, Variable.holding(np.array(names)), text)
                    continue
            if path and (dim := _dimension_of(self._catalogue.variables[path])):
                if dim in index:
                    raise ValueError(f"the axis {dim} is selected twice")
                index[dim] = self._steps(name, path)
            elif path and not self._catalogue.variables[path].shape:
                self._steps(name, path)  # a group with one level is refused, unless it has that one
        return index


def _dimension_of(coordinate: Variable) -> str | None:
    """Return the one axis that a variable labels, if it is a list of numbers or words."""
    axes = (
        coordinate.axes[:-1]
        if coordinate.dtype == "S1" and coordinate.axes[1:]
        else coordinate.axes
    )
    return axes[0] if len(axes) == 1 and coordinate.dtype.kind in "iufSUOT" else None


def _steps_at(name: str, coordinate: Variable, text: str) -> int | slice:
    """Return the steps that have a label, or lie in a range whose two ends count.

    One label that matches one step gives its position, so that the axis goes.
    """
    values = np.atleast_1d(coordinate.values())
    if values.dtype.kind not in "iuf":
        words = numbers_or_text(joined_characters(values) if values.ndim > 1 else values).tolist()
        is_range, found, known = *_among_words(words, text), words
    else:
        values, units = coordinate.encoding.decode(values), TimeUnits.of(coordinate.attrs)
        ends, known = _ends(text, bool(units)), [np.nanmin(values), np.nanmax(values)]
        is_range = len(ends) > 1
        if units:
            found, known = _among_dates(name, values, units, ends), [*map(units.worded, known)]
        else:
            found = _among_numbers(name, values, ends, "east" in str(coordinate.attrs.get("units")))
    places = np.flatnonzero(found)
    if not places.size:
        raise ValueError(f"no step has {name}={text}: {name} runs from {known[0]} to {known[-1]}")
    step = int(places[1] - places[0]) if places.size > 1 else 1
    if (np.diff(places) != step).any():
        raise ValueError(
            f"the steps that have {name}={text} are scattered along their axis: select by position"
        )
    return slice(places[0], places[-1] + 1, step) if is_range or places.size > 1 else int(places[0])


def _ends(text: str, are_dates: bool) -> list[str]:
    """Part a range at two dots, or at a colon that is not within a time of day.

    >>> _ends("-5:7.5", False), _ends("2024-03-01T06:30:2024-03-02", True), _ends("2024..", True)
    (['-5', '7.5'], ['2024-03-01T06:30', '2024-03-02'], ['2024', ''])
    """
    mark = r"\.\." if ".." in text else r":(?=\s*(?:\d{4}|$))" if are_dates else ":"
    return [end.strip() for end in re.split(mark, text, maxsplit=1)]


def _among_words(words: list[str], text: str) -> tuple[bool, Array]:
    """Return whether the text is a range, and which words it takes."""
    if text in words or ".." not in text:
        return False, np.array([word == text for word in words])
    first, last = _ends(text, False)
    found = np.zeros(len(words), bool)
    if {first, last} <= {*words, ""}:
        ends = words.index(first) if first else 0, words.index(last) if last else len(words)
        found[min(ends) : max(ends) + 1] = True
    return True, found


def _among_dates(name: str, values: Array, units: TimeUnits, ends: list[str]) -> Array:
    """A date stands for all of its year, month, day, hour or minute, in any calendar."""
    given = [_date_fields(name, end) if end or len(ends) == 1 else () for end in ends]
    low, high = given[0], given[-1]
    if high and low[: len(high)] > high:
        low, high = high, low
    found, present = np.zeros(len(values), bool), values == values
    to_dates = require("cftime", "selecting dates").num2date
    try:
        dates = to_dates(values[present], f"{units.unit}s since {units.since}", units.calendar)
    except (ValueError, OverflowError):  # cftime knows no nanoseconds
        whole = TimeUnits("second", units.since, units.calendar)
        seconds = units.nanoseconds(values[present], whole) // 10**9
        dates = to_dates(seconds.astype(np.int64), f"seconds since {units.since}", units.calendar)
    half_second = datetime.timedelta(seconds=0.5)  # a float's time may be just short of the hour
    fields = (tuple((date + half_second).timetuple()[:6]) for date in dates)
    found[present] = [low <= own[: len(low)] and own[: len(high)] <= high for own in fields]
    return found


def _date_fields(name: str, text: str) -> tuple[int, ...]:
    """Return the year, and as many of the month, day, hour, minute and second as are given."""
    found = _DATE.fullmatch(text)
    fields = tuple(int(field) for field in found.groups() if field) if found else ()
    pairs = zip(fields[1:], _DATE_LIMITS, strict=False)
    if not fields or not all(least <= field <= most for field, (least, most) in pairs):
        raise ValueError(
            f"{name} takes dates such as 2024-03, 2024-03-01T06:00 or 2023..2024, not {text!r}"
        )
    return fields


def _among_numbers(name: str, values: Array, ends: list[str], is_longitude: bool) -> Array:
    try:
        given = [
            float(end) if end or len(ends) == 1 else default
            for end, default in zip(ends, (-np.inf, np.inf), strict=False)
        ]
    except ValueError:
        raise ValueError(
            f"{name} takes a number, or a range such as 40..50, not {'..'.join(ends)!r}"
        ) from None
    if values.dtype.kind in "iu" and all(re.fullmatch(r"[-+]?\d*", end) for end in ends):
        whole = sorted(int(end) if end else own for end, own in zip(ends, given, strict=True))
        exact = np.array([whole[0] <= value <= whole[-1] for value in values.tolist()])
        if not is_longitude and (
            exact.any() or max(map(abs, given)) >= 2**53
        ):  # floats would round
            return exact
    numbers, low, high = values.astype(float), min(given), max(given)
    gaps = np.diff(np.unique(numbers[np.isfinite(numbers)]))
    room = np.minimum(_ROUNDING * abs(numbers), gaps.min(initial=np.inf) / 10)
    room *= values.dtype.kind == "f"

    def within(shift: float) -> Array:
        return (low - room <= numbers + shift) & (numbers + shift <= high + room)

    found = within(0)
    has_seam = is_longitude and np.isfinite(given).all() and (len(ends) > 1 or not found.any())
    if has_seam and ((within(360) | within(-360)) & ~found).any():
        raise ValueError(
            f"{name} runs from {np.nanmin(numbers):g} to {np.nanmax(numbers):g}: give "
            "longitudes in that range, and the parts on either side of its ends apart"
        )
    if len(ends) > 1 or found.any() or not gaps.size:
        return found
    if not np.nanmin(numbers) - gaps[0] / 2 <= low <= np.nanmax(numbers) + gaps[-1] / 2:
        return found
    nearest = numbers[np.nanargmin(abs(numbers - low))]
    warn(f"no step has {name}={ends[0]}, so the nearest is taken: {nearest:.10g}", UserWarning)
    return numbers == nearest
