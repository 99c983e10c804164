"""Times as the CF conventions have them: numbers of some unit since a date."""

import contextlib
import functools
import re
from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np

from tensorsketch._base.arrays import DType
from tensorsketch._base.optional import require
from tensorsketch_backends import Array

NOT_A_TIME = -(2**63)  # as NumPy and xarray store it
_TICKS = {  # in nanoseconds, coarsest first
    **{"day": 86400 * 10**9, "hour": 3600 * 10**9, "minute": 60 * 10**9, "second": 10**9},
    **{"millisecond": 10**6, "microsecond": 10**3, "nanosecond": 1},
}
_SHORT_UNITS = {
    # A final "s" has been removed, so that "", "m", "u" and "n" are s, ms, us and ns.
    **{"d": "day", "hr": "hour", "h": "hour", "min": "minute", "sec": "second", "": "second"},
    **{"msec": "millisecond", "m": "millisecond", "u": "microsecond", "n": "nanosecond"},
}
EXACT_PARTS = 1024  # a float holds such a part of a unit exactly, for any reader
_SAME_CALENDAR = {"gregorian": "standard", "365_day": "noleap", "366_day": "all_leap"}


def is_time(attrs: Mapping[str, object]) -> bool:
    """Say whether attributes describe dates or durations."""
    return TimeUnits.of(attrs) is not None or str(attrs.get("dtype")).startswith("timedelta64")


class TimeUnits(NamedTuple):
    """The unit, the date that it counts from, and the calendar. Durations have only the unit."""

    unit: str
    since: str
    calendar: str

    @classmethod
    def of(cls, attrs: Mapping[str, object]) -> Self | None:
        """Return the units of dates, or None if the attributes describe something else."""
        units, calendar = (as_text(attrs.get(key, "")) for key in ("units", "calendar"))
        found = re.fullmatch(r"(\w+)\s+since\s+(.+)", units.strip(), re.IGNORECASE)
        calendar = calendar.lower() or "standard"
        if found is None:
            return None
        unit = found[1].lower().removesuffix("s")
        return cls(_SHORT_UNITS.get(unit, unit), found[2], _SAME_CALENDAR.get(calendar, calendar))

    @classmethod
    def of_durations(cls, attrs: Mapping[str, object], is_label: bool) -> Self | None:
        """Return the units of a label, or of xarray's durations, if they are units of time."""
        unit = as_text(attrs.get("units", "")).strip().lower().removesuffix("s")
        return cls(unit, "", "") if unit in _TICKS and (is_label or is_time(attrs)) else None

    def __str__(self) -> str:
        return f"{self.unit}s" + f" since {self.since} ({self.calendar})" * bool(self.since)

    def worded(self, value: float) -> str:
        """Return one time for a message: as a date, if it is one and cftime can tell."""
        with contextlib.suppress(ImportError, ValueError, OverflowError):
            since = f"{self.unit}s since {self.since}"
            return str(require("cftime").num2date(value, since, self.calendar))
        return f"{value} {self}"

    def attributes(self) -> dict[str, object]:
        """Return the attributes that declare these units."""
        if not self.since:
            return {"units": f"{self.unit}s"}
        return {"units": f"{self.unit}s since {self.since}", "calendar": self.calendar}

    @property
    def is_convertible(self) -> bool:
        """Whether its unit has one length, as a month has not in most calendars."""
        return self.unit in _TICKS or (self.unit, self.calendar) == ("month", "360_day")

    def tick(self) -> int:
        """Return the unit in nanoseconds."""
        return _TICKS.get(self.unit, 30 * _TICKS["day"])

    def no_coarser_than(self, nanoseconds: int) -> Self:
        """Return these units with the longest unit that a length of time is a multiple of."""
        return self._replace(unit=next(u for u, tick in _TICKS.items() if nanoseconds % tick == 0))

    def nanoseconds(self, values: Array, other: "TimeUnits") -> Array:
        """Return finite times as Python's integers: nanoseconds since the start of other units.

        A float is taken for the roundest time that it is the nearest float to.
        """
        if not (self.is_convertible and other.is_convertible):
            raise ValueError(f"times in {self} cannot be converted to {other}")
        tick, start = self.tick(), _start_after(self, other)
        if values.dtype.kind != "f":
            return np.asarray(values.astype(object) * tick + start, object)
        values = values.astype(float)
        whole = np.floor(values)
        exact, rounding = (values - whole) * tick, 2 * np.spacing(np.abs(values)) * tick
        rest = np.rint(exact)
        for step in (10**3, 10**6, 10**9):
            rounded = np.rint(exact / step) * step
            rest = np.where(np.abs(rounded - exact) <= rounding, rounded, rest)
        integers = np.frompyfunc(int, 1, 1)
        return np.asarray(integers(whole) * tick + integers(rest) + start, object)

    def counted(self, nanoseconds: Array, dtype: DType) -> Array:
        """Return the result of `nanoseconds` in these units. Refuse what a type would round."""
        parts = EXACT_PARTS if dtype.kind == "f" else 1
        scaled = np.atleast_1d(np.asarray(nanoseconds, object)) * parts
        counts = scaled // self.tick()
        limit = 2**53 if dtype.kind == "f" else 2**63
        if (scaled % self.tick() != 0).any() or (np.abs(counts) >= limit).any():
            raise ValueError(f"{dtype} in {self} cannot hold its times")
        found = counts.astype(np.int64).reshape(np.shape(nanoseconds))
        return np.asarray(found / parts if dtype.kind == "f" else found)


@functools.lru_cache(1 << 14)  # a series asks several times for each file
def _start_after(units: TimeUnits, other: TimeUnits) -> int:
    """Return by how many nanoseconds the start of some units follows that of others."""
    if units[1:] == other[1:]:
        return 0
    cftime, starts, fractions = require("cftime", "converting dates"), [], []
    try:
        for own in (units, other):
            fraction = re.search(r"(?<=:\d\d)\.(\d+)", own.since)  # cftime stops at microseconds
            since = own.since.replace(fraction[0], "") if fraction else own.since
            fractions.append(int(fraction[1][:9].ljust(9, "0")) if fraction else 0)
            starts.append(cftime.num2date(0, f"days since {since}", own.calendar))
        if {units.calendar, other.calendar} == {"standard", "proleptic_gregorian"}:
            starts[0] = starts[0].change_calendar(other.calendar)
        gap = starts[0] - starts[1]
    except (ValueError, TypeError, KeyError):
        raise ValueError(f"times in {units} cannot be converted to {other}") from None
    return 1000 * (gap // gap.resolution) + fractions[0] - fractions[1]


def as_text(value: object) -> str:
    """Return an attribute as text, which some files store as bytes."""
    if not isinstance(value, bytes):
        return str(value)
    try:
        return value.decode()
    except UnicodeDecodeError:
        return value.decode("latin-1")  # which loses no byte
