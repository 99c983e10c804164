"""What stored values mean, by the CF conventions. This is written apart from the readers' own."""

import contextlib
import dataclasses
import functools
import re
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from tensorsketch._base.arrays import DType
from tensorsketch._base.optional import require
from tensorsketch._data.encoding import netcdf_fill, pair_names
from tensorsketch._data.labels import plain_attributes
from tensorsketch_backends import Array

from .contents import Stored

_NANOSECONDS = {
    **dict.fromkeys(["days", "day", "d"], 86400 * 10**9),
    **dict.fromkeys(["hours", "hour", "hrs", "hr", "h"], 3600 * 10**9),
    **dict.fromkeys(["minutes", "minute", "mins", "min"], 60 * 10**9),
    **dict.fromkeys(["seconds", "second", "secs", "sec", "s"], 10**9),
    **dict.fromkeys(["milliseconds", "millisecond", "msecs", "msec", "ms"], 10**6),
    **dict.fromkeys(["microseconds", "microsecond", "us"], 10**3),
    **dict.fromkeys(["nanoseconds", "nanosecond", "ns"], 1),
}
_ROUNDINGS = 4  # units in the last place, by which two ways of unpacking may differ


class Clock(NamedTuple):
    """The units of dates, or of durations if they have no start."""

    nanoseconds: int
    start: str | None
    calendar: str

    def after(self, other: "Clock") -> int:
        """Return by how many nanoseconds its start follows another's."""
        return 0 if self[1:] == other[1:] or not self.start else _between(self, other)


@functools.lru_cache(64)
def _between(later: Clock, earlier: Clock) -> int:
    cftime, dates, extra = require("cftime", "comparing dates"), [], []
    for clock in (later, earlier):
        whole, fraction, zone = re.split(r"(?<=:\d\d)(\.\d+)|$", clock.start or "", maxsplit=1)
        dates.append(cftime.num2date(0, f"days since {whole}{zone}", clock.calendar))
        extra.append(round(float(fraction or 0) * 10**9))
    if {date.calendar for date in dates} == {"standard", "proleptic_gregorian"}:
        dates[0] = dates[0].change_calendar(dates[1].calendar)
    if dates[0].calendar != dates[1].calendar:
        raise ValueError(f"its calendar is {earlier.calendar}, and not {later.calendar}")
    gap = dates[0] - dates[1]
    return (gap.days * 86400 + gap.seconds) * 10**9 + extra[0] - extra[1]


class Cells(NamedTuple):
    """Decoded values. Each mask may be just False.

    Attributes
    ----------
    missing, invalid, unwritten : array
        Which cells are a declared fill, are outside the valid range, or are NetCDF's default fill.
        Some readers take the last two for values.
    step : float
        Between the values of two codes, if they are packed integers.
    """

    values: Array
    missing: Array = np.False_
    invalid: Array = np.False_
    unwritten: Array = np.False_
    step: float = 0.0


def _numbers(attrs: Mapping[str, Any], *names: str) -> list[Any]:
    """Return the numbers in some attributes, which may be written as text."""
    found: list[Any] = []
    for item in (item for name in names if name in attrs for item in np.ravel(attrs[name])):
        if isinstance(item, np.number | int | float):
            found.append(item)
        for word in re.split(r"[\s,;\[\]()\0]+", str(item)) if isinstance(item, str) else ():
            with contextlib.suppress(ValueError):
                word = re.sub(r"(?<=[\d.])[bsfdl]$", "", word, flags=re.IGNORECASE)
                found.append(int(word) if word.lstrip("-+").isdecimal() else float(word))
    return found


@dataclasses.dataclass(frozen=True)
class Meaning:
    """How an array's attributes say to read it.

    Attributes
    ----------
    codes : numpy.dtype
        The type of the stored values, with the sign that `_Unsigned` gives them.
    low, high : float or None
        The valid range, as codes.
    precision : float
        Of the unpacking, as a share of the values.
    """

    codes: DType
    fills: tuple[Any, ...] = ()
    default_fill: Any = None
    low: Any = None
    high: Any = None
    scale: float = 1.0
    offset: float = 0.0
    precision: float = 0.0
    clock: Clock | None = None

    @classmethod
    def of(cls, array: Stored, bounded: Mapping[str, Any]) -> Self:
        """Read an array's attributes. If it is the bounds of a time, it has that one's units."""
        attrs = {
            k: v.decode(errors="replace") if isinstance(v, bytes) else v
            for k, v in array.attrs.items()
        }
        if pair_names(array.dtype) is None and array.dtype.kind not in "iufc":
            return cls(array.dtype)
        stored = array.dtype.newbyteorder("=")
        sign = {"true": "u", "false": "i"}.get(str(attrs.get("_Unsigned")).lower())
        codes = np.dtype(f"{sign}{stored.itemsize}") if sign and stored.kind in "iu" else stored

        clock = _clock(plain_attributes(bounded) | attrs)
        declared = _numbers(attrs, "_FillValue", "missing_value", "nodata", "nodatavals")
        fills = [code for number in declared for code in _as_codes(number, stored, codes)]
        fills += [-(2**63)] * (clock is not None and codes == "i8")  # not a time
        has_default = array.of_netcdf and "_FillValue" not in attrs and codes.kind in "iuf"
        scale, offset = (
            [*_numbers(attrs, "scale_factor"), 1][0],
            [*_numbers(attrs, "add_offset"), 0][0],
        )
        # Zarr's attributes do not say whether their writer unpacks in single precision.
        unpacked = "f4" if all(float(np.float32(n)) == float(n) for n in (scale, offset)) else "f8"
        precision = 0.0 if (scale, offset) == (1, 0) else _ROUNDINGS * float(np.finfo(unpacked).eps)
        default = netcdf_fill(codes) if has_default else None
        meaning = cls(
            codes, tuple(fills), default, None, None, float(scale), float(offset), precision, clock
        )
        return meaning._with_limits(attrs, stored) if codes.kind in "iuf" else meaning

    def _with_limits(self, attrs: Mapping[str, Any], stored: DType) -> Self:
        """Limits are codes, unless they are floats beside packed integers."""
        ends = _numbers(attrs, "valid_range")
        if len(ends) != 2:
            ends = [[*_numbers(attrs, name), None][0] for name in ("valid_min", "valid_max")]
        are_floats = any(isinstance(end, float | np.floating) for end in ends)
        if self.precision and self.codes.kind != "f" and are_floats:
            ends = [end if end is None else (float(end) - self.offset) / self.scale for end in ends]
            halves = zip(ends if self.scale > 0 else ends[::-1], (-0.5, 0.5), strict=True)
            low, high = (end if end is None else end + half for end, half in halves)
        else:
            low, high = (
                e if e is None else [*_as_codes(e, stored, self.codes), e][0] for e in ends
            )
        is_empty = low is not None and high is not None and not low <= high
        return self if is_empty else dataclasses.replace(self, low=low, high=high)

    @property
    def is_text(self) -> bool:
        """Whether it holds text, or anything else that is not numbers."""
        return self.codes.kind not in "biufc" and pair_names(self.codes) is None

    def cells(self, stored: Array) -> Cells:
        """Decode some stored values, in double precision if they are packed."""
        missing, codes = np.ma.getmask(stored), np.asarray(np.ma.getdata(stored))
        if self.is_text:
            return Cells(_text(codes))
        if parts := pair_names(codes.dtype):
            codes = codes[parts[0]] + 1j * codes[parts[1]]
        elif codes.dtype.kind in "iu" and codes.dtype.itemsize == self.codes.itemsize:
            codes = codes.astype(self.codes, copy=False)
        for fill in self.fills:
            missing = missing | (codes == fill)
        invalid = np.False_ if self.low is None else codes < self.low
        invalid = invalid if self.high is None else invalid | (codes > self.high)
        unwritten = np.False_ if self.default_fill is None else codes == self.default_fill
        if self.precision:
            codes = codes.astype(np.result_type(codes, float)) * self.scale + self.offset
        step = abs(self.scale) if self.precision and self.codes.kind in "iu" else 0.0
        return Cells(np.asarray(codes), missing, invalid, unwritten, step)

    def nanoseconds(self, cells: Cells, other: Clock) -> tuple[Array, float]:
        """Return times since another clock's start, and how far rounding may have moved them."""
        assert self.clock is not None
        values, tick = cells.values, self.clock.nanoseconds
        values = np.where(cells.missing | cells.unwritten | ~np.isfinite(values), 0, values)
        rounding = 0.0
        if values.dtype.kind == "f":
            values, whole = values.astype(float), np.frompyfunc(int, 1, 1)
            rounding = _ROUNDINGS * tick * float(np.spacing(np.abs(values).max(initial=0))) + 1
            counted = whole(np.floor(values)) * tick + whole(np.rint(values % 1 * tick))
        else:
            counted = values.astype(object) * tick
        return np.asarray(counted + self.clock.after(other), object), rounding


def _as_codes(number: Any, stored: DType, codes: DType) -> list[Any]:
    """Return the codes that a declared value may stand for."""
    if codes.kind not in "iu":
        real = np.finfo(codes if codes.kind in "fc" else float).dtype.type
        with np.errstate(over="ignore"):
            both = [real(number), real(str(number))]  # a single may be meant as its double
        return list(dict.fromkeys(n.item() for n in both if np.isfinite(n) or np.isinf(number)))
    for kind in (codes, stored) if float(number).is_integer() else ():
        if np.iinfo(kind).min <= int(number) <= np.iinfo(kind).max:
            return [np.array(int(number), kind).astype(codes).item()]
    return []


def _clock(attrs: Mapping[str, Any]) -> Clock | None:
    unit, _, start = re.sub(r"(?i)\s+since\s+", "|", str(attrs.get("units")).strip()).partition("|")
    unit, calendar = unit.lower(), str(attrs.get("calendar") or "standard").lower()
    if (unit.removesuffix("s"), calendar) == ("month", "360_day"):
        return Clock(30 * _NANOSECONDS["day"], start, calendar)
    is_duration = unit.endswith(("days", "hours", "minutes", "seconds")) or "dtype" in attrs
    if unit not in _NANOSECONDS or not (start or is_duration):
        return None
    return Clock(_NANOSECONDS[unit], start or None, calendar if start else "")


def _text(values: Array) -> Array:
    """Return text as Python's, with none for a gap. Records stay as they are."""
    if values.dtype.kind not in "OSTU":
        return values

    def word(value: object) -> object:
        if isinstance(value, bytes):
            return value.decode(errors="replace")
        if value is None or (isinstance(value, float) and value != value):
            return ""
        return value if isinstance(value, str) else object()  # which equals nothing

    return np.asarray(np.frompyfunc(word, 1, 1)(values.astype(object)), object)
