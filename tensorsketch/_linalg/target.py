"""The error that was asked for, what it allows a kernel to lose, and the verdict on a model.

Kernels know one kind of error: the relative Frobenius error of the tensor that they were given.
Everything else is here: the data's units, missing cells, margins, rounding and warnings.
"""

import dataclasses
import math
import sys
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, Self, TypeAlias

from tensorsketch._base import checks
from tensorsketch._base.arrays import DType, epsilon, real_dtype
from tensorsketch._base.errors import ToleranceWarning, warn
from tensorsketch_backends import Array, Backend

from .measures import NO_LIMITS, Measures, Spread
from .rounding import MARGIN, storage_error, underflow_error, with_rounding
from .scaling import relative

ErrorKind: TypeAlias = Literal["exact", "bound", "estimate", "unknown"]
RelativeTo: TypeAlias = Literal["std", "range"]

_LOOSEST = 1e6  # a relative error that allows anything, and can still be squared
_SPREAD_MARGIN = 1 - 2e-6  # for rounding in a spread. The codec's bound rests on these two
_MEAN_ROUNDING = 64 * sys.float_info.epsilon  # of the mean: how much it may add to a deviation
SKETCH_MARGIN = 1.2  # an error that a random sketch estimates must be this far within the target


class Accuracy(NamedTuple):
    """What a model says of itself, over the cells that are present."""

    error: float
    kind: ErrorKind
    rmse: float | None


@dataclasses.dataclass(frozen=True)
class Target:
    """The error asked for, if any, and what has been measured of the data."""

    tol: float | None = None
    rmse: float | None = None
    relative_to: str | None = None
    measures: Measures = dataclasses.field(default_factory=Measures)
    max_error: float | None = None  # for each cell, which only the codec can promise

    @classmethod
    def checked(
        cls, tol: Any, rmse: Any, relative_to: Any, max_error: Any = None, *, codec: bool = False
    ) -> Self:
        """Check the arguments of these names. The codec needs one bound, which may be 0."""
        given = {"max_error": max_error, "rmse": rmse, "tol": tol}
        bounds = {name: checks.real(name, x) for name, x in given.items() if x is not None}
        if codec and len(bounds) != 1:
            raise ValueError(
                "give one of max_error, rmse (both in the data's units) and tol (a relative error)"
                + (f", not {' and '.join(bounds)}" if bounds else "; max_error=0 is lossless")
            )
        if len(bounds) > 1:
            raise ValueError("give tol or rmse, not both")
        max_error, rmse, tol = map(bounds.get, given)
        target = cls(tol, rmse, relative_to, max_error=max_error)
        if tol is not None and not (0 < tol < 1 or (codec and tol == 0)):
            raise ValueError(
                f"tol is a relative error and must lie between 0 and 1 (0.01 is 1%), not {tol:g}"
                + ": for an error in the data's units, give rmse" * (tol >= 1)
            )
        if bounds and not (0 < target.bound < math.inf or (codec and target.bound == 0)):
            rule = "finite and not negative" if codec else "above 0 and finite"
            raise ValueError(f"{target.name} must be {rule}, not {target.bound:g}")
        if relative_to is None:
            return target
        checks.choice("relative_to", relative_to, ("std", "range"))
        if rmse is None and max_error is None:
            raise ValueError(
                "relative_to goes with rmse, since tol is always relative to the norm: "
                f"give rmse={tol or 0.01:g} with relative_to={relative_to!r}"
            )
        return target

    def or_rank(self, rank: object) -> Self:
        """Insist that there is an error to stay within, or else a rank."""
        if rank is None and not self.bounded:
            raise ValueError(
                "give tol (a relative error, such as 0.01), rmse (in the data's units) or rank"
            )
        return self

    @property
    def bounded(self) -> bool:
        """Whether an error was asked for."""
        return getattr(self, self.name) is not None

    @property
    def name(self) -> str:
        """The argument that gave the bound."""
        return "tol" if self.tol is not None else "rmse" if self.max_error is None else "max_error"

    @property
    def bound(self) -> float:
        """The value of that argument. It is 0 for lossless coding."""
        return self.max_error or self.rmse or self.tol or 0.0

    @property
    def relative(self) -> bool:
        """Whether the bound in the data's units depends on the data."""
        return bool(self.bound and (self.tol or self.relative_to in ("std", "range")))

    @property
    def kind(self) -> str:
        """What a store calls the bound: in the data's units, or as a share of each value."""
        if self.relative_to == "value":
            return "relative_error"
        return "rmse" if self.max_error is None else "max_error"

    def __str__(self) -> str:
        share = f" of the {self.relative_to}" if self.relative_to else ""
        return f"{self.name}={self.bound:g}{share}"

    # Measuring

    def empty_spread(self) -> Spread | None:
        """Return the spread to start a pass with, or None if the target needs none."""
        limits = NO_LIMITS if self.relative_to == "range" else None
        return None if self.relative_to is None else Spread(limits=limits)

    @property
    def lacks_spread(self) -> bool:
        """Whether the target is a share of something that has not been measured."""
        return self.relative_to is not None and self.measures.spread is None

    def knowing(self, measures: Measures) -> Self:
        """Return the target for data of these measures."""
        return dataclasses.replace(self, measures=measures)

    def with_flushing(self, measures: Measures) -> Self:
        """Return the target, knowing from some measures only whether values were taken as 0."""
        return self.knowing(dataclasses.replace(self.measures, flushed=measures.flushed))

    def with_spread(self, spread: Spread | None) -> Self:
        """Return the target for data of this spread."""
        return self.knowing(dataclasses.replace(self.measures, spread=spread))

    def measuring(self, tensor: Array, name: str = "tensor") -> Self:
        """Return the target for a tensor in memory."""
        empty = self.empty_spread()
        return self.with_spread(empty and empty.after(tensor, name))

    @property
    def rmse_unit(self) -> float:
        """What the bound is a multiple of, in the data's units."""
        if self.relative_to is None and self.tol is None:
            return 1.0
        spread = self.measures.spread
        assert spread is not None
        if self.tol is not None:
            return math.hypot(spread.std, spread.mean.real, spread.mean.imag)
        return spread.std if self.relative_to == "std" else spread.range

    def absolute(self, spread: Spread | None) -> float:
        """Return the bound in the units of data with this spread, less the spread's rounding."""
        if not self.relative or spread is None:
            return self.bound
        unit, largest = self.with_spread(spread).rmse_unit, sys.float_info.max
        if self.relative_to == "std":
            unit = max(0.0, unit - abs(_MEAN_ROUNDING * spread.mean))
        return min(_SPREAD_MARGIN * self.bound * min(unit, largest), largest)

    def at(
        self, backend: Backend, dtype: DType, shape: Sequence[int], total: float, unit: float = 1.0
    ) -> "Allowance":
        """Return what is allowed for a tensor whose energy, divided by `unit`, is `total`."""
        known, rms = self.measures, unit * math.sqrt(total / math.prod(shape))
        underflow = underflow_error(backend, dtype) / rms if rms else 0.0
        if not rms and (unit < 1 or known.flushed):  # the device took all the values as 0
            rms, underflow = backend.smallest(dtype), 1.0
        observed = known.observed_share(known.norm or unit * math.sqrt(total))
        present = math.sqrt(1 - known.missing / known.cells) if known.cells else 1.0
        scale = rms / present if present else 0.0
        tol = None if self.tol is None else self.tol * observed
        if self.rmse is not None:
            tol = min(_LOOSEST, self.rmse * self.rmse_unit / scale) if scale else _LOOSEST
        return Allowance(self, tol, observed, scale, dtype, underflow)

    def holds(self, error: float, rmse: float) -> bool:
        """Say whether a model's own figures are known to meet the target."""
        if self.rmse is None:
            return self.tol is not None and error <= self.tol
        return not self.lacks_spread and rmse <= self.rmse * self.rmse_unit


@dataclasses.dataclass(frozen=True)
class Allowance:
    """A target in a kernel's terms: errors relative to the norm of the tensor that it was given."""

    target: Target
    tol: float | None
    observed: float  # the share of that norm that is not filled in
    scale: float  # the RMSE, over the cells that are present, of a relative error of 1
    dtype: DType
    underflow: float  # the relative error that comes from there being a least number

    @property
    def rounding(self) -> float:
        """The relative error of storing a model and multiplying it out."""
        return storage_error(self.dtype)

    def error(self, rotations: float = 0.0) -> float:
        """Return the relative error that truncations may spend, besides rounding errors."""
        return max(0.0, MARGIN * (self.tol or 0.0) - self.rounding - rotations - self.underflow)

    def loss(self, total: float, rotations: float = 0.0) -> float:
        """Return the energy that truncations may lose of `total`, or -1 if no error was asked."""
        return -1.0 if self.tol is None else self.error(rotations) ** 2 * total

    def bound(self, lost: float, total: float, rotations: float = 0.0) -> float:
        """Return a bound on the relative error, from one on the energy lost in exact arithmetic."""
        return with_rounding(relative(lost, total), self.dtype, rotations) if total else 0.0

    def meets(self, error: float, kind: ErrorKind, margin: float = 1.0) -> bool:
        """Say whether an error assures the target. A bound has its rounding in it already."""
        rounding = self.rounding / 2 if kind != "bound" and self.scale else 0.0
        return self.tol is None or margin * error + rounding + self.underflow <= self.tol

    def verdict(self, error: float, kind: ErrorKind, cause: str, margin: float = 1.0) -> Accuracy:
        """Return what a model of this error is to say, and warn if it misses the target.

        `cause` completes "because", for a miss that rounding does not explain.
        """
        met = self.meets(error, kind, margin)
        faint = self.underflow > max(epsilon(self.dtype), error / 100)
        if kind == "exact" and (faint or self.target.measures.missing):
            kind, error = "bound", error + self.rounding * bool(self.scale)
        if faint or kind == "bound":
            error += self.underflow
        accuracy = Accuracy(error / self.observed, kind, error * self.scale)
        if not met:
            self._warn_missed(accuracy, cause)
        return accuracy

    def _warn_missed(self, accuracy: Accuracy, cause: str) -> None:
        target, tol, name = self.target, self.tol or 0.0, real_dtype(self.dtype).name
        is_single = name == "float32"
        remedy = ": give float64 data, or dtype='float64' if the call takes it" * is_single
        if target.relative_to and not target.rmse_unit:
            cause = "the data is constant: give an rmse in its own units"
        elif self.underflow > tol / 2 and self.underflow > self.rounding:
            cause = f"the values are too small for {name}{remedy}"
        elif self.rounding > tol / 2:
            cause = f"of rounding in {name}{remedy}"
        most = "at most " * (accuracy.kind == "bound")
        reached = f"error reached is {most}{accuracy.error:.3g}"
        if target.rmse is not None:
            reached = f"RMSE reached is {most}{accuracy.rmse:.3g}"
            if target.relative_to:
                reached += f", and the {target.relative_to} is {target.rmse_unit:.3g}"
        warn(f"{target} is not assured: the {reached}, because {cause}", ToleranceWarning)
