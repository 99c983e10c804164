"""Measure data for a relative bound, and find fill values that nobody declared.

A cell of -9999 beside an albedo would make a share of the range absurdly loose. So the few lowest
and highest distinct values are counted apart from the others, and are judged when all is counted.
Fills are kept exactly, so a value that is wrongly taken for one costs bytes, not accuracy.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import TypeAlias, TypeVar

import numpy as np

from tensorsketch._base.arrays import CPU, tiles
from tensorsketch._base.errors import warn
from tensorsketch._data.encoding import Encoding
from tensorsketch._linalg.measures import NO_LIMITS, Spread
from tensorsketch._linalg.scaling import flushed_below
from tensorsketch_backends import Array, Backend

from ._missing import gaps_in, in_type, parts_of
from ._quantiser import sample_of

# These decide what is a fill, and so what a relative bound is a share of.
_MOST_FILLS = 3  # on each side of the data
_FAR = 4  # times the range of the rest: the gap to a fill that repeats
_FAR_LEVEL = 100  # the same, if the data has so few values that all are counted apart
_VERY_FAR = 1000  # the same, for a value that occurs once or nearly everywhere
_BACKGROUND = 0.95  # of the cells: a value with more of them is what sparse peaks stand on
_HUGE = 9e19  # from here on, a magnitude is a customary fill, as 1e20 and 9.97e36 are
_CUSTOMARY = (-999, -9999, -99999, -999999, -32767, -32768, -(2**31) + 1, -(2**31))

_EXTREMES = _MOST_FILLS + 1  # values counted on each side: the last is the end of the rest
_SAMPLE = 1024  # cells of a box, which show where its extremes begin. Only speed rests on it
_NOTHING = Spread(limits=NO_LIMITS)

Key: TypeAlias = frozenset[float]  # the extreme codes in a cell: one at most, or two if complex
Group: TypeAlias = tuple[Key, Spread]
Result = TypeVar("Result")


@dataclasses.dataclass(frozen=True)
class Census:
    """The spread of some cells, in groups by the extreme codes that they have.

    An extreme of the whole is an extreme of each block that has it. So the verdict does not depend
    on how the data was cut into blocks, or on the order of joining.

    Examples
    --------
    >>> land, sea = np.zeros(9), np.linspace(271, 305, 9)
    >>> census = Census.of(CPU, land, Encoding()).joined(Census.of(CPU, sea, Encoding()))
    >>> census.fills, census.spread.range
    ((0.0,), 34.0)
    """

    groups: tuple[Group, ...] = ()

    @classmethod
    def of(cls, backend: Backend, array: Array, encoding: Encoding) -> "Census":
        """Measure the cells that are no gaps. Call this in the back end's scope."""
        return functools.reduce(cls.joined, over_boxes(_of_box, backend, array, encoding), cls())

    def joined(self, other: "Census") -> "Census":
        """Return the census of both sets of cells."""
        return _gathered([*self.groups, *other.groups])

    @functools.cached_property
    def fills(self) -> tuple[float, ...]:
        """The far values in rising order, as codes: before any unpacking."""
        codes = _codes_in(self.groups)
        cuts = itertools.product(range(_EXTREMES), repeat=2)
        for below, above in sorted(cuts, key=sum, reverse=True):  # one fill may hide another
            end = len(codes) - above
            if below < end:
                outer = (*codes[:below], *codes[end:])
                if self._are_fills(outer, codes[below], codes[end - 1]):
                    return outer
        return ()

    @property
    def spread(self) -> Spread:
        """The spread of the decoded values, without the fills."""
        kept = (spread for key, spread in self.groups if key.isdisjoint(self.fills))
        return functools.reduce(Spread.joined, kept, _NOTHING)

    def _are_fills(self, outer: Sequence[float], low: float, high: float) -> bool:
        """Say whether all these codes are fills, beside a rest that lies from `low` to `high`."""
        rest = sum(spread.count for key, spread in self.groups if key.isdisjoint(outer))

        def is_fill(code: float) -> bool:
            if low == high:  # there is no range to judge by, and a mask of 0 and 255 has no fill
                return _is_customary(code) and not _is_customary(low)
            count = sum(spread.count for key, spread in self.groups if code in key)
            background = count > _BACKGROUND * (count + rest) and not _is_customary(code)
            is_level = all(key for key, _ in self.groups) and not _is_customary(code)
            factor = _VERY_FAR if count == 1 or background else _FAR_LEVEL if is_level else _FAR
            return max(low - code, code - high) > factor * (high - low)

        return rest > 0 and all(map(is_fill, outer))


def warn_of_fills(name: str, values: Sequence[float]) -> None:
    """Warn that the `fills` of a census are treated as missing values. With none, do nothing."""
    if values:
        listed = " and ".join(f"{n:g}" if isinstance(n, float) else str(n) for n in values)
        warn(
            f"{name} has cells of {listed}, far from its other values. They are taken for fill "
            "values: they are kept exactly, and do not count in the relative bound. Declare them, "
            f"with the codec's missing_values={list(values)} or a variable's _FillValue. "
            "If they are data, give an absolute bound",
            UserWarning,
        )


def _is_customary(code: float) -> bool:
    return abs(code) >= _HUGE or code in _CUSTOMARY


def _codes_in(groups: Iterable[Group]) -> list[float]:
    return sorted({code for key, _ in groups for code in key})


def _gathered(groups: Sequence[Group]) -> Census:
    """Join the groups that have the same key, once codes that are no longer extreme are dropped."""
    codes, found = _codes_in(groups), dict[Key, Spread]()
    extremes = frozenset(codes[:_EXTREMES] + codes[-_EXTREMES:])
    for key, spread in groups:
        if spread.count:
            kept = key & extremes
            found[kept] = found[kept].joined(spread) if kept in found else spread
    return Census(tuple(found.items()))


def over_boxes(
    measure: Callable[[Backend, Array, Encoding], Result],
    backend: Backend,
    array: Array,
    encoding: Encoding,
) -> list[Result]:
    """Measure each box of an array. `measure` gets a vector of its codes, and their unpacking."""
    unpacking = Encoding(unpacked=encoding.unpacked, scale=encoding.scale, offset=encoding.offset)

    def of_box(box: tuple[slice, ...]) -> Result:
        device, codes = backend, array[(*box, ...)]
        if not backend.distant or backend.dtype_of(codes).kind in "bu":
            device, codes = CPU, backend.to_host(codes)  # NumPy selects faster, and in any type
        codes = encoding.codes_of(codes)
        dtype = device.dtype_of(codes).newbyteorder("=")
        work = np.dtype({"b1": "u1", "f2": "f4"}.get(dtype.str[1:], dtype))
        work = device.widest(work) if flushed_below(device, work) else work
        codes = device.load(device.xp.reshape(codes, (-1,)), work)
        gaps = gaps_in(device, codes, in_type(encoding, dtype))
        return measure(device, codes if gaps is None else codes[~gaps], unpacking)

    boxes = tiles(array.shape, backend.block_bytes // 128) if all(array.shape) else []
    return backend.map(of_box, boxes)


def spread_of_codes(backend: Backend, codes: Array, unpacking: Encoding) -> Spread:
    """Measure the values that a vector of finite codes stands for, in double precision."""
    values = unpacking.decode(codes, quietly=True)
    dtype = backend.widest(backend.dtype_of(values))
    values = backend.load(values, dtype if backend.supports(dtype) else np.dtype("float32"))
    if not unpacking.plain and (gaps := gaps_in(backend, values, Encoding())) is not None:
        values = values[~gaps]  # unpacking may overflow
    real, *others = (_NOTHING.after(part) for part in parts_of(backend, values))
    if not others:
        return real
    (imaginary,) = others  # they are measured apart, since a magnitude could overflow
    limits = (*(real.limits or NO_LIMITS)[:2], *(imaginary.limits or NO_LIMITS)[:2])
    mean = complex(real.mean.real, imaginary.mean.real)
    return Spread(real.count, mean, math.hypot(real.std, imaginary.std), limits)


def _of_box(backend: Backend, codes: Array, unpacking: Encoding) -> Census:
    """No extreme lies between those of a sample. Only the other cells are sorted, on the host."""
    if not codes.shape[0]:
        return Census()
    seen = np.unique(parts_of(CPU, sample_of(backend, codes, _SAMPLE)))
    low, high = seen[:_EXTREMES][-1].item(), seen[-_EXTREMES:][0].item()
    marks = [(part > low) & (part < high) for part in parts_of(backend, codes)]
    inside = marks[0] if len(marks) == 1 else marks[0] & marks[1]
    outer = _outer_to_host(backend, codes[~inside], seen)
    groups = _complex_groups if outer.dtype.kind == "c" else _real_groups
    inner = Key(), spread_of_codes(backend, codes[inside], unpacking)
    return _gathered([inner, *groups(outer, unpacking)])


def _outer_to_host(backend: Backend, codes: Array, seen: Array) -> Array:
    """A sample's extreme may fill much of a box, as 0 does in rain. Only its count crosses."""
    if not backend.distant or backend.dtype_of(codes).kind == "c":
        return backend.to_host(codes)
    parts = []
    for end in np.delete(seen, slice(_EXTREMES, -_EXTREMES)):
        count, codes = codes.shape[0], codes[codes != end.item()]
        parts.append(np.full(count - codes.shape[0], end))
    return np.concatenate([*parts, backend.to_host(codes)])


def _real_groups(codes: Array, unpacking: Encoding) -> list[Group]:
    distinct, counts = np.unique(codes, return_counts=True)
    middle = slice(_EXTREMES, -_EXTREMES)
    others = np.repeat(distinct[middle], counts[middle])
    extremes, counts = np.delete(distinct, middle) + 0, np.delete(counts, middle)  # -0 becomes 0
    values = unpacking.decode(extremes, quietly=True).astype(float)
    groups = [
        (Key([code]), Spread(count, value, 0.0, (value, value, 0.0, 0.0)))
        for code, value, count in zip(
            *(a.tolist() for a in (extremes, values, counts)), strict=True
        )
        if math.isfinite(value)
    ]
    return [*groups, (Key(), spread_of_codes(CPU, others, unpacking))]


def _complex_groups(codes: Array, unpacking: Encoding) -> list[Group]:
    """The extremes are those of both parts together, since a fill may be in either."""
    parts = np.stack([codes.real, codes.imag])
    extremes = np.delete(np.unique(parts), slice(_EXTREMES, -_EXTREMES)) + 0
    keys = [*(Key([code]) for code in extremes.tolist()), Key()]
    places = np.where(np.isin(parts, extremes), np.searchsorted(extremes, parts), len(extremes))
    pairs = places[0] * len(keys) + places[1]
    return [
        (
            keys[pair // len(keys)] | keys[pair % len(keys)],
            spread_of_codes(CPU, codes[pairs == pair], unpacking),
        )
        for pair in np.flatnonzero(np.bincount(pairs))
    ]
