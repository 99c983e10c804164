"""Bring a variable's values from the form that one file has to the form of the whole.

Stored values are copied only between equal forms. Otherwise they go by their meaning: they are
decoded, converted and encoded again, and a value that the new form cannot hold is refused.
"""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np

from tensorsketch._base.arrays import CPU, DType, on_host, working_dtype
from tensorsketch._base.errors import warn
from tensorsketch._data.catalogue import Variable
from tensorsketch._data.encoding import FILLS, PACKING, VALID_RANGE, Encoding, netcdf_fill
from tensorsketch._data.times import NOT_A_TIME, TimeUnits
from tensorsketch_backends import Array, backend_of

_OF_STORAGE = {*FILLS, *PACKING, *VALID_RANGE, "_Unsigned", "_Encoding", "dtype"}
_OF_TIMES = {"units", "calendar"}
_INT64 = np.dtype("int64")


@dataclasses.dataclass(frozen=True)
class Form:
    """How a variable's values are stored.

    Attributes
    ----------
    declared : Encoding
        What its attributes say. `unwritten`, its format's default fill, is no part of this.
    times : TimeUnits or None
        The units of dates or durations.
    attrs : mapping
        The attributes that say all this.
    """

    dtype: DType
    declared: Encoding = dataclasses.field(default_factory=Encoding)
    times: TimeUnits | None = None
    attrs: Mapping[str, object] = dataclasses.field(default_factory=dict, compare=False)
    unwritten: float | None = dataclasses.field(default=None, compare=False)

    @classmethod
    def of(cls, variable: Variable, times: TimeUnits | None = None) -> Self:
        """Return the form of a variable, whose values are times if it has such units."""
        names = _OF_STORAGE | (_OF_TIMES if times else set())
        attrs = {name: value for name, value in variable.attrs.items() if name in names}
        dtype = variable.dtype if variable.dtype.isnative else variable.dtype.newbyteorder("=")
        declared = dataclasses.replace(variable, unwritten=None).encoding
        unwritten = None if "_FillValue" in attrs or declared.codes else variable.unwritten
        return cls(dtype, declared, times, attrs, unwritten)

    @functools.cached_property
    def encoding(self) -> Encoding:
        """How its values are decoded."""
        if self.unwritten is None:
            return self.declared
        fills = {*self.declared.fills, self.dtype.type(self.unwritten).item()}
        return dataclasses.replace(self.declared, fills=tuple(sorted(fills)))

    @property
    def is_text(self) -> bool:
        """Whether it holds text, or objects."""
        return self.dtype.kind in "OSTU"

    @property
    def step(self) -> float:
        """Between the values of two codes, if it is packed integers, and otherwise 0."""
        is_packed = self.declared.unpacked is not None and self.dtype.kind in "iu"
        return abs(self.declared.scale) if is_packed else 0.0

    @property
    def gap(self) -> object:
        """What any reader takes for a missing cell, or None if it has no such value."""
        if self.is_text:
            return b"" if self.dtype.kind == "S" else ""
        if self.declared.codes is not None or self.dtype.kind not in "iufc":
            return None
        if self.declared.fills:
            return self.declared.fills[0]
        if self.times and (self.times.since or "dtype" in self.attrs) and self.dtype == _INT64:
            return NOT_A_TIME
        return math.nan if self.dtype.kind in "fc" else None

    def split(self, stored: Array, keeps_limits: bool = False) -> tuple[Array, Array]:
        """Return the numbers of some stored values, and which are missing. Integers stay so.

        If it `keeps_limits`, the cells outside the valid range count as present.
        """
        encoding = self.encoding
        if keeps_limits:
            encoding = dataclasses.replace(encoding, low=-math.inf, high=math.inf)
        gaps, stored = np.ma.getmaskarray(stored), np.asarray(np.ma.getdata(stored))
        codes = encoding.codes_of(stored)
        if (hidden := encoding.hidden(codes)) is not None:
            encoding.warn_of_limits(codes, hidden)
            gaps = gaps | hidden
        if self.times and self.dtype == _INT64:
            gaps = gaps | (codes == NOT_A_TIME)
        if encoding.unpacked is not None:
            codes = codes.astype(encoding.unpacked) * encoding.scale + encoding.offset
        return np.asarray(codes), np.asarray(gaps)

    def outside_limits(self, stored: Array) -> Array:
        """Return which stored values are outside the valid range."""
        limits = dataclasses.replace(self.declared, fills=())
        return (
            limits.hidden(limits.codes_of(np.ma.getdata(stored))) if limits.limited else np.False_
        )


class Conformed(NamedTuple):
    """Values in a new form. If they had to be rounded, `meant` has the numbers before that."""

    stored: Array
    meant: Array | None = None


@dataclasses.dataclass(frozen=True)
class Conversion:
    """From one form to another. A `ValueError` tells of a value that does not fit.

    Cells outside the source's valid range keep their values, unless it `masks` them as gaps.
    """

    source: Form
    target: Form
    masks: bool = False

    @functools.cached_property
    def keeps_codes(self) -> bool:
        """Whether each code means the same in both."""
        ours, theirs = self.source, self.target
        if ours.times != theirs.times or ours.unwritten not in (None, theirs.unwritten):
            return False
        return ours == theirs or dataclasses.replace(ours.declared, codes=None) == theirs.declared

    def exactly(self, stored: Array) -> Array:
        """Return the values in the target's form, which must not round them."""
        found, meant = self(stored)
        if meant is not None:
            differs = (self.target.split(found)[0] != meant) & (meant == meant)
            raise ValueError(f"{self.target.dtype} would round {meant[differs][0]}")
        return found

    def __call__(self, stored: Array) -> Conformed:
        """Convert an array of any back end. What is only copied stays where it is."""
        source, target = self.source, self.target
        if source.is_text:
            return Conformed(_as_text(stored, target.dtype))
        if self.keeps_codes and not np.ma.is_masked(stored):
            codes = np.ma.getdata(stored) if np.ma.isMA(stored) else stored
            codes = codes if source == target else source.declared.codes_of(codes)
            backend = backend_of(codes) or CPU
            if backend.dtype_of(codes).newbyteorder("=") == target.dtype:
                return Conformed(backend.cast(codes, target.dtype))
        stored = stored if np.ma.isMA(stored) else on_host(stored)
        values, gaps = source.split(stored, keeps_limits=not self.masks)
        invalid = source.outside_limits(stored)
        if values.dtype.kind == "c" and target.dtype.kind != "c":
            raise ValueError(f"{target.dtype} cannot hold complex numbers")
        if source.times and target.times and source.times != target.times:
            gaps = gaps | ~np.isfinite(values)
            nanoseconds = source.times.nanoseconds(np.where(gaps, 0, values), target.times)
            values = target.times.counted(np.where(gaps, 0, nanoseconds), target.dtype)
        return self._encoded(values, gaps, invalid)

    def _encoded(self, values: Array, gaps: Array, invalid: Array) -> Conformed:
        """Return the nearest codes. In floats, NaN stays NaN."""
        target, encoding = self.target, self.target.declared
        absent = gaps | (values != values)
        gaps = gaps if target.dtype.kind in "fc" else absent
        wanted = np.where(gaps, np.zeros((), values.dtype), values)
        if encoding.unpacked is not None:
            wanted = (wanted.astype(float) - encoding.offset) / encoding.scale
        if target.dtype.kind in "biu" and wanted.dtype.kind == "f":
            nearest = np.rint(wanted)
            beside = np.where(wanted < nearest, nearest - 1, nearest + 1)
            wanted = np.where(np.isin(nearest, encoding.fills), beside, nearest)
        with np.errstate(all="ignore"):
            codes = np.asarray(wanted.astype(target.dtype))
        is_float = target.dtype.kind in "fc"
        wrong = np.isinf(codes) != np.isinf(wanted) if is_float else codes != wanted
        (found, hidden), outside = target.split(codes, True), target.outside_limits(codes)
        if (wrong := (wrong | hidden | (outside & ~invalid)) & ~absent).any():
            packed = f" packed by {encoding.scale:g} and {encoding.offset:g}"
            name = target.dtype.name + packed * (encoding.unpacked is not None)
            raise ValueError(f"{name} has no code for {values[wrong][0]:g}")
        if (invalid & ~outside & ~absent).any():
            warn(
                f"some cells are outside {self.source.declared.valid_range()}, which their file "
                "has and others have not. They keep their values, and readers will take them "
                "for data",
                UserWarning,
            )
        if gaps.any():
            never_written = not self.source.declared.fills and values.dtype.kind in "iu"
            gap = target.unwritten if target.gap is None and never_written else target.gap
            if gap is None:
                raise ValueError(f"it has missing cells, but {target.dtype} has no fill value")
            codes[gaps] = gap
        if not (_differ(found, values) & ~absent).any():
            return Conformed(codes)
        if values.dtype.kind in "iu" and values.dtype.itemsize == 8:  # no float could tell by what
            raise ValueError(f"{target.dtype} would round {values[_differ(found, values)][0]}")
        return Conformed(
            codes, np.where(absent, np.nan, values.astype(working_dtype(values.dtype)))
        )


def _differ(found: Array, values: Array) -> Array:
    """Compare exactly, though NumPy rounds a long integer to compare it with a float."""
    if values.dtype.kind not in "iu" or found.dtype.kind not in "fc":
        return found != values
    with np.errstate(all="ignore"):
        return (found != values) | (found.real.astype(values.dtype) != values)


def _as_text(values: Array, dtype: DType) -> Array:
    if dtype.kind == "S":
        if values.dtype.kind != "S" or np.char.str_len(values).max(initial=0) > dtype.itemsize:
            raise ValueError(f"{dtype} has no room for its text")
        return values.astype(dtype)
    return np.char.decode(values, errors="replace") if values.dtype.kind == "S" else values


def common_form(forms: Sequence[Form], with_gaps: bool) -> Form:
    """Return a form that holds the values of all of these, whose times are in the same units."""
    first, distinct = forms[0], list(dict.fromkeys(forms))
    if first.is_text:
        return _of_text(distinct)
    if len({form.declared for form in distinct}) == 1:
        alike = len(distinct) == 1 or first.declared.codes is None
        dtype = np.result_type(*(form.dtype for form in distinct)) if alike else first.dtype
        unwritten = next((f.unwritten for f in forms if f.unwritten and f.dtype == dtype), None)
        lead = next((form for form in forms if form.dtype == dtype), first)
        same = dataclasses.replace(lead, dtype=dtype, unwritten=unwritten)
        if alike and not (with_gaps and same.gap is None):
            return same
    return _decoded(distinct)


def _of_text(forms: Sequence[Form]) -> Form:
    if all(form.dtype.kind == "S" for form in forms):
        return max(forms, key=lambda form: form.dtype.itemsize)
    return Form(np.dtype(object))


def _decoded(forms: Sequence[Form]) -> Form:
    """Return floats with NaN in the gaps, or else integers that are too long for any float."""
    first = forms[0]
    attrs = {name: first.attrs[name] for name in _OF_TIMES if name in first.attrs}
    attrs |= {"dtype": first.attrs["dtype"]} if first.times and "dtype" in first.attrs else {}
    types = [form.declared.dtype(form.dtype) for form in forms]
    dtype = np.result_type(*types)
    if dtype.kind in "iu" and dtype.itemsize == 8:
        fills = [fill for form in forms if form.dtype == dtype for fill in form.declared.fills]
        attrs["_FillValue"] = dtype.type(fills[0] if fills else netcdf_fill(dtype))
    else:
        dtype = np.result_type(*map(working_dtype, types))
    lows, highs = zip(*(_limits(form.declared) for form in forms), strict=True)
    widest = {"valid_min": min(lows), "valid_max": max(highs)}
    attrs |= {name: dtype.type(end) for name, end in widest.items() if math.isfinite(end)}
    return Form(dtype, Encoding.of(attrs, dtype), first.times, attrs)


def _limits(encoding: Encoding) -> list[float]:
    """Return the valid range in the units of decoded values, with room for their rounding."""
    if encoding.unpacked is None:
        return [encoding.low, encoding.high]
    ends = encoding.low - 0.5, encoding.high + 0.5
    return sorted(end * encoding.scale + encoding.offset for end in ends)


def common_times(samples: Sequence[tuple[Form, Array | None]]) -> TimeUnits:
    """Return units in which some times are whole, given their forms and any values at hand."""
    finest = min((form.times for form, _ in samples if form.times), key=TimeUnits.tick)
    grain = finest.tick()
    for form, stored in samples:
        assert form.times is not None
        if stored is None:  # its unit and its start stand for its values
            is_whole = form.declared.dtype(form.dtype).kind in "iu"
            values, grain = np.arange(2), grain if is_whole else math.gcd(grain, 1000)
        else:
            values, gaps = form.split(stored)
            values = values[~gaps & np.isfinite(values)]
        grain = math.gcd(grain, *form.times.nanoseconds(values, finest).flat)
    return finest.no_coarser_than(grain)


def whole_times(units: TimeUnits, like: Form, with_gaps: bool) -> Form:
    """Return the form of times as integers, with the other attributes of a form of them."""
    attrs = {name: like.attrs[name] for name in ("dtype",) if name in like.attrs}
    attrs |= units.attributes() | ({"_FillValue": np.int64(NOT_A_TIME)} if with_gaps else {})
    if "dtype" in attrs and units.tick() < 10**9:  # xarray's mark of durations
        attrs["dtype"] = "timedelta64[ns]"
    return Form(_INT64, Encoding.of(attrs, _INT64), units, attrs)
