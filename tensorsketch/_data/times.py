"""Times as the CF conventions have them: numbers of some unit since a date."""

import re
from collections.abc import Mapping
from fractions import Fraction
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from tensorsketch._base.optional import require
from tensorsketch_backends import Array

if TYPE_CHECKING:
    from .catalogue import Catalogue

_SECONDS = {
    # A final "s" has been removed, so that "", "m", "u" and "n" are s, ms, us and ns.
    **dict.fromkeys(["day", "d"], Fraction(86400)),
    **dict.fromkeys(["hour", "hr", "h"], Fraction(3600)),
    **dict.fromkeys(["minute", "min"], Fraction(60)),
    **dict.fromkeys(["second", "sec", ""], Fraction(1)),
    **dict.fromkeys(["millisecond", "msec", "m"], Fraction(1, 10**3)),
    **dict.fromkeys(["microsecond", "u"], Fraction(1, 10**6)),
    **dict.fromkeys(["nanosecond", "n"], Fraction(1, 10**9)),
}
_SAME_CALENDAR = {"gregorian": "standard", "365_day": "noleap", "366_day": "all_leap"}


def is_time(attrs: Mapping[str, object]) -> bool:
    """Say whether attributes describe dates or durations."""
    return TimeUnits.of(attrs) is not None or str(attrs.get("dtype")).startswith("timedelta64")


class TimeUnits(NamedTuple):
    """The unit, the date that it counts from, and the calendar."""

    unit: str
    since: str
    calendar: str

    @classmethod
    def of(cls, attrs: Mapping[str, object]) -> Self | None:
        """Return the units of dates, or None if the attributes describe something else."""
        units, calendar = (_text(attrs.get(key, "")) for key in ("units", "calendar"))
        found = re.fullmatch(r"(\w+)\s+since\s+(.+)", units.strip(), re.IGNORECASE)
        calendar = calendar.lower() or "standard"
        if found is None:
            return None
        return cls(
            found[1].lower().removesuffix("s"), found[2], _SAME_CALENDAR.get(calendar, calendar)
        )

    def __str__(self) -> str:
        return f"{self.unit}s since {self.since} ({self.calendar})"

    def _seconds(self) -> Fraction:
        if (self.unit, self.calendar) == ("month", "360_day"):
            return 30 * _SECONDS["day"]
        return _SECONDS[self.unit]

    def converted(self, values: Array, other: "TimeUnits") -> Array:
        """Return times in other units. Integers stay so, if they can."""
        if other == self:
            return values
        cftime, calendars = require("cftime"), {self.calendar, other.calendar}
        try:
            starts = [
                cftime.num2date(0, f"days since {u.since}", u.calendar) for u in (self, other)
            ]
            if calendars == {"standard", "proleptic_gregorian"}:
                starts[0] = starts[0].change_calendar(other.calendar)
            gap = starts[0] - starts[1]
            shift = Fraction(gap // gap.resolution, 10**6) / other._seconds()
            factor = self._seconds() / other._seconds()
        except (ValueError, TypeError, KeyError):
            raise ValueError(f"times in {self} cannot be converted to {other}") from None
        if values.dtype.kind in "iu":
            exact = [int(value) * factor + shift for value in values.flat]
            if all(time.denominator == 1 and abs(time) < 2**63 for time in exact):
                return np.array([int(time) for time in exact], np.int64).reshape(values.shape)
        return values.astype(float) * factor.numerator / factor.denominator + float(shift)


def _text(value: object) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def time_units(catalogue: "Catalogue", key: str) -> TimeUnits | None:
    """Return the units of a variable of dates. Bounds have those of their coordinate."""
    name, attrs = key.rpartition("/")[2], dict(catalogue.variables[key].attrs)
    for other in catalogue.variables.values():
        if name in (str(other.attrs.get(word)) for word in ("bounds", "climatology")):
            attrs = {**other.attrs, **attrs}
    return TimeUnits.of(attrs)


def time_dimension(catalogue: "Catalogue", key: str) -> str | None:
    """Return a variable's dimension that has dates, or else is named for time."""
    dims, coords = catalogue.variables[key].dims or (), catalogue.cited_by(key)
    dated = [d for d in dims if d in coords and time_units(catalogue, coords[d])]
    return next(iter(dated + [d for d in dims if d.lower() in ("time", "t")]), None)


def growing_dimension(catalogue: "Catalogue", key: str) -> str | None:
    """Return a variable's dimension that is time, or else is unlimited."""
    unlimited = (d for d in catalogue.variables[key].dims or () if d in catalogue.unlimited)
    return time_dimension(catalogue, key) or next(unlimited, None)
