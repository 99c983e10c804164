"""What the encoder is asked for."""

import dataclasses
import functools
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, Literal, Self, TypeAlias, get_args

import numpy as np

from tensorsketch._base import checks
from tensorsketch._data.encoding import Encoding
from tensorsketch._linalg.measures import NO_LIMITS, Spread
from tensorsketch._linalg.target import Target
from tensorsketch_backends import Array, Backend

from ._bound import Bound
from ._effort import EFFORTS
from ._far import Census, over_boxes, spread_of_codes, warn_of_fills
from ._missing import in_type

ValidRange: TypeAlias = tuple[float | None, float | None] | None
ShareOf: TypeAlias = Literal["std", "range", "value"]

NAME = "tensorsketch"  # in the metadata of stores, and of the entry points
BOUND_NAMES = ("max_error", "rmse", "tol")


@dataclasses.dataclass(frozen=True)
class Settings:
    """The arguments of `encode`, checked. The target has one of the three bounds."""

    target: Target
    effort: str = "default"
    missing_values: tuple[float, ...] = ()
    valid_range: ValidRange = None
    keep: tuple[float, ...] = ()

    @classmethod
    def checked(
        cls,
        max_error: object,
        rmse: object,
        tol: object,
        relative_to: object,
        effort: object,
        missing_values: Sequence[float] = (),
        valid_range: Sequence[float | None] | None = None,
        keep: Sequence[float] = (),
    ) -> Self:
        """Check the arguments of these names."""
        return cls(
            checked_target(max_error, rmse, tol, relative_to),
            effort=checks.choice("effort", effort, EFFORTS),
            missing_values=_numbers("missing_values", missing_values),
            valid_range=_limits(valid_range),
            keep=_numbers("keep", () if keep is None else keep),
        )

    @property
    def missing(self) -> Encoding:
        """Which values stand for missing cells."""
        low, high = self.valid_range or (None, None)
        low, high = -math.inf if low is None else low, math.inf if high is None else high
        return Encoding(fills=self.missing_values, low=low, high=high)

    def rounded(self, nearest: Callable[[float], float]) -> Self:
        """Return the settings with each of their values and limits replaced by its nearest."""
        low, high = (end and nearest(end) for end in self.valid_range or (None, None))
        fills, keep = (tuple(map(nearest, own)) for own in (self.missing_values, self.keep))
        return dataclasses.replace(
            self, missing_values=fills, valid_range=_limits((low, high)), keep=keep
        )

    def _arguments(self) -> dict[str, object]:
        """Return the arguments of `encode`, in the order in which stores have them."""
        bounds = {name: getattr(self.target, name) for name in (*BOUND_NAMES, "relative_to")}
        later = {"keep": self.keep} if self.keep else {}  # `repr` had no such key at first
        others = ("effort", "missing_values", "valid_range")
        return bounds | {name: getattr(self, name) for name in others} | later

    def __repr__(self) -> str:
        """`pack` knows an interrupted run by a digest of this text, so it must not change."""
        return f"Settings({', '.join(f'{k}={v!r}' for k, v in self._arguments().items())})"

    def as_json(self) -> dict[str, object]:
        """Return the arguments that were given."""
        return {name: value for name, value in self._arguments().items() if value not in (None, ())}

    def bound_for(self, backend: Backend, array: Array) -> Bound:
        """Return the bound in the units of an array, whose cells are measured if need be.

        Far fill values count in no measure, and join the missing values with a warning.
        """
        dtype, target, spread = backend.dtype_of(array), self.target, None
        missing, by_value = in_type(self.missing, dtype), target.relative_to == "value"
        if target.relative:
            census = Census.of(backend, array, missing)
            warn_of_fills("the array", census.fills)
            missing = dataclasses.replace(missing, fills=missing.fills + census.fills)
            spread = census.spread
        if self.keep:  # kept cells count in the measures, and are then coded as missing ones are
            missing = in_type(dataclasses.replace(missing, fills=missing.fills + self.keep), dtype)
        if by_value:
            return Bound(target.bound, True, missing, by_value=bool(target.bound))
        return Bound(target.absolute(spread), target.max_error is not None, missing)


def checked_target(max_error: object, rmse: object, tol: object, relative_to: object) -> Target:
    """Only the codec can hold each cell to a share of its own value."""
    if relative_to is not None:
        checks.choice("relative_to", relative_to, get_args(ShareOf))
    if relative_to != "value":
        return Target.checked(tol, rmse, relative_to, max_error, codec=True)
    target = Target.checked(tol, rmse, None, max_error, codec=True)
    if target.max_error is None or target.max_error >= 1:
        raise ValueError(
            "with relative_to='value', give max_error as a share below 1 (0.01 is 1%), "
            f"not {target}"
        )
    return dataclasses.replace(target, relative_to="value")


def stored_arguments(configuration: object, known: Collection[str]) -> dict[str, Any]:
    """Return a codec's stored configuration. An unknown key might change what its bytes mean."""
    if not isinstance(configuration, Mapping):
        found = "none" if configuration is None else repr(configuration)
        raise ValueError(
            f'the codec {NAME!r} needs an object as its configuration, such as {{"max_error": 0}}, '
            f"but the metadata has {found}"
        )
    if unknown := [key for key in configuration if key not in known]:
        raise ValueError(
            f"the codec's configuration is from a newer tensorsketch (this one does not know "
            f"{', '.join(map(repr, unknown))}): upgrade it"
        )
    return dict(configuration)


def _number(name: str, value: object) -> float:
    """Whole numbers stay so, since a long one has no float."""
    value = checks.scalar(value)
    return int(value) if isinstance(value, int | np.integer) else checks.real(name, value)


def _numbers(name: str, values: Sequence[float]) -> tuple[float, ...]:
    listed = values if checks.is_sequence(values) else [values]
    numbers = [_number(name, value) for value in listed]
    return tuple(filter(math.isfinite, numbers))  # the others are always kept


def _limits(ends: Sequence[float | None] | None) -> ValidRange:
    if ends is None:
        return None
    if not checks.is_sequence(ends) or len(ends) != 2:
        raise ValueError(f"valid_range must be the least and greatest valid values, not {ends!r}")
    numbers = (math.inf if end is None else _number("valid_range", end) for end in ends)
    low, high = (None if math.isinf(number) else number for number in numbers)
    if low is not None and high is not None and not low <= high:
        raise ValueError(f"valid_range is empty: {ends!r}")
    # A lone NaN limits nothing, and JSON cannot hold it.
    low, high = (None if end is None or math.isnan(end) else end for end in (low, high))
    return None if low is None and high is None else (low, high)


def spread_of(backend: Backend, array: Array, encoding: Encoding) -> Spread:
    """Measure the decoded cells that are no gaps, in double precision and within a scope."""
    spreads = over_boxes(spread_of_codes, backend, array, encoding)
    return functools.reduce(Spread.joined, spreads, Spread(limits=NO_LIMITS))
