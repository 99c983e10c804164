"""The passage between a tile's own values and the floats that are transformed."""

import dataclasses
import math
from typing import Self

import numpy as np

from tensorsketch._base.arrays import DType, epsilon
from tensorsketch_backends import Array, Backend

from ._bound import Bound
from ._bytes import Reader, Writer, damaged

SINGLE, DOUBLE = np.dtype("float32"), np.dtype("float64")
_DOUBT = 32  # how far two machines' products may differ, in units of the range's last place
_MOST_ROUNDING = 0.016  # of the bound


def _suits_single(dtype: DType, low: float, high: float) -> bool:
    """Say whether single precision can hold the values of a tile with this type and range."""
    largest = 1e37 if dtype.kind == "f" else 2**23
    return dtype != DOUBLE and max(-low, high) < largest and high - low > 1e-30


def centre_of(sample: Array) -> float:
    """Return the mean of some values, or their median if rare peaks take the mean far from most."""
    mean = float(np.mean(sample / np.float64(1 << 14)) * (1 << 14))  # a plain sum could overflow
    low, median, high = np.sort(sample)[np.arange(1, 4) * len(sample) // 4].tolist()
    return mean if low <= mean <= high else float(median)


@dataclasses.dataclass(frozen=True)
class Frame:
    """A tile's range and mean. Its working values are (value - mean) / unit."""

    dtype: DType
    working: DType
    low: float
    high: float
    mean: float

    @classmethod
    def of(
        cls, backend: Backend, dtype: DType, low: float, high: float, mean: float, bound: Bound
    ) -> Self | None:
        """Return the frame in which a transform can meet a bound, if there is one."""
        narrow = _suits_single(dtype, low, high)
        if not 1e-290 < high - low < 1e300 or (dtype.kind != "f" and max(-low, high) > 2**50):
            return None
        stored = SINGLE if narrow else DOUBLE
        for working in (SINGLE, DOUBLE):
            frame = cls(dtype, working, low, high, float(stored.type(mean)))
            usable = backend.supports(DOUBLE) or (narrow and working == SINGLE)
            if usable and frame.rounding * frame.unit <= _MOST_ROUNDING * bound.size:
                return frame if frame.reach(bound) > bound.size / frame.unit / 2 else None
        return None

    @property
    def stored(self) -> DType:
        """The type that holds the range and mean exactly, and in which the mean is added."""
        numbers = (self.low, self.high, self.mean)
        narrow = _suits_single(self.dtype, self.low, self.high)
        return SINGLE if narrow and all(float(np.float32(n)) == n for n in numbers) else DOUBLE

    @property
    def unit(self) -> float:
        """A power of two near the range, or 1 if that is near enough."""
        spread = self.high - self.low
        return 1.0 if 2.0**-20 < spread < 2.0**20 else 2.0 ** math.frexp(spread)[1]

    @property
    def rounding(self) -> float:
        """The most that rounding in the transforms moves a working value, on any machine."""
        return _DOUBT * epsilon(self.working) * (self.high - self.low) / self.unit

    @property
    def slack(self) -> float:
        """The same, with the rounding of the result to a floating type."""
        sum_type = np.result_type(self.stored, self.working)
        types = {sum_type, self.dtype} if self.dtype.kind == "f" else {sum_type}
        exponent = math.frexp(max(-self.low, self.high))[1]
        last = sum(
            max(math.ldexp(epsilon(t) / 4, exponent), float(np.finfo(t).smallest_subnormal))
            for t in types
        )
        return self.rounding + last / self.unit

    def reach(self, bound: Bound) -> float:
        """Return the working error that is sure to meet a bound."""
        size = min(bound.size, 2 * (self.high - self.low))
        if self.dtype.kind != "f" and bound.each:
            size = math.floor(size) + 0.499  # it is rounded to a whole number
        return (1 - 1e-5) * size / self.unit - self.slack

    @property
    def ends(self) -> tuple[float, float]:
        """The range, in working values."""
        return (self.low - self.mean) / self.unit, (self.high - self.mean) / self.unit

    def enter(self, backend: Backend, values: Array) -> Array:
        """Return the working values."""
        centred = backend.load(values, np.result_type(self.stored, self.working)) - self.mean
        return backend.cast(centred if self.unit == 1 else centred * (1 / self.unit), self.working)

    def leave(self, backend: Backend, work: Array) -> Array:
        """Undo `enter`, within the range. `work` may be written to."""
        xp, values = backend.xp, backend.cast(work, np.result_type(self.stored, self.working))
        if self.unit != 1:
            values *= self.unit
        values += self.mean
        values = backend.clip(values, self.low, self.high)
        return backend.cast(values if self.dtype.kind == "f" else xp.round(values), self.dtype)

    def write(self, out: Writer) -> None:
        """Write it, without its `dtype`."""
        out.counts((self.working == DOUBLE) + 2 * (self.stored == DOUBLE))
        out.reals(self.stored, self.low, self.high, self.mean)

    @classmethod
    def read(cls, source: Reader, dtype: DType) -> Self:
        """Undo `write`."""
        precision = source.count("a precision", 3)
        working = DOUBLE if precision & 1 else SINGLE
        stored = DOUBLE if precision & 2 else SINGLE
        low, high, mean = source.reals(stored, 3)
        if not 1e-290 < high - low < 1e300:
            damaged("a tile's range is empty or too wide")
        return cls(dtype, working, low, high, mean)
