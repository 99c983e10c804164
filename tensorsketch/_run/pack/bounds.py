"""Which bound each variable has, and the bound that a store records."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self, TypeAlias, TypeVar

from tensorsketch._base import checks
from tensorsketch._base.errors import warn
from tensorsketch._data.catalogue import Catalogue, Variable
from tensorsketch._data.labels import BOUNDS
from tensorsketch._linalg.target import Target
from tensorsketch.codec._effort import EFFORTS
from tensorsketch.codec._settings import Settings, checked_target
from tensorsketch.io._series.attributes import bounds_in, common_kind
from tensorsketch.io._writers.names import legal
from tensorsketch_backends import Array

from .exact import UNLESS_NAMED, reasons_to_be_exact
from .profiles import Given, axes_named

Value = TypeVar("Value")
ForEach: TypeAlias = Value | Mapping[str, Value] | None

OTHERS = "*"
UNBOUNDED, ZERO = "no bound", "bound of 0"
OF_DATA = (None, UNBOUNDED, ZERO)  # the reasons that a variable of data may have to be exact


class Asked(NamedTuple):
    """A variable's bound in the data's units, or why it has none."""

    settings: Settings
    exact: str | None
    by_name: bool = False
    per: tuple[int, ...] = ()  # the axes along which each step is measured by itself
    shares: Array | None = None  # of the bound, broadcasting to the variable


def _by_name(given: ForEach[Value]) -> dict[str, Value]:
    if isinstance(given, Mapping):
        return dict(given)
    return {} if given is None else {OTHERS: given}


@dataclasses.dataclass(frozen=True)
class Bounds:
    """The bounds that were given, by the names that the user has for variables."""

    named: dict[str, Settings]
    relative_to: dict[str, str]
    effort: str
    keep: dict[str, tuple[float, ...]]
    per: dict[str, tuple[str, ...]]
    arrays: dict[str, Given]

    def __repr__(self) -> str:
        """A run is known by a digest of this text, which had only three fields at first."""
        fields = (f"{k}={v!r}" for k, v in vars(self).items() if v or k in ("named", "relative_to"))
        return f"Bounds({', '.join(fields)})"

    @classmethod
    def checked(
        cls,
        max_error: ForEach[float],
        rmse: ForEach[float],
        tol: ForEach[float],
        relative_to: ForEach[str],
        effort: str,
        keep: ForEach[Sequence[float]] = None,
        per: ForEach[str | Sequence[str]] = None,
    ) -> Self:
        """Check the arguments of these names."""
        bounds, named = [_by_name(given) for given in (max_error, rmse, tol)], {}
        checks.choice("effort", effort, EFFORTS)
        arrays = {}
        for own in bounds:
            for name, array in ((name, Given.of(size)) for name, size in own.items()):
                if array is not None:
                    arrays[name], own[name] = array, float(array.bounds.max())
        for name in dict.fromkeys(name for given in bounds for name in given):
            largest, mean, share = (given.get(name) for given in bounds)
            try:
                named[name] = Settings.checked(largest, mean, share, None, effort)
            except (TypeError, ValueError) as error:
                raise type(error)(str(error) if name == OTHERS else f"{name}: {error}") from None
        measures = _by_name(relative_to)
        for measure in measures.values():
            checked_target(0, None, None, measure)
        if measures and all(settings.target.tol is not None for settings in named.values()):
            raise ValueError("relative_to goes with max_error or rmse: give one of them")
        lists = {
            name: Settings.checked(0, None, None, None, effort, keep=own).keep
            for name, own in _by_name(keep).items()
        }
        dims = {k: (own,) if isinstance(own, str) else own for k, own in _by_name(per).items()}
        if not all(
            checks.is_sequence(own) and all(isinstance(d, str) for d in own)
            for own in dims.values()
        ):
            raise TypeError(
                f"per must name axes, such as 'level' or a bare array's 'dim_1', not {per!r}"
            )
        if dims and not (
            set(measures.values()) - {"value"} or any(s.target.tol for s in named.values())
        ):
            raise ValueError("per goes with tol, or with relative_to='std' or 'range'")
        return cls(
            named, measures, effort, lists, {k: tuple(own) for k, own in dims.items()}, arrays
        )

    def for_each(self, catalogue: Catalogue) -> dict[str, Asked]:
        """Return what is asked of each variable."""
        named, measures = _by_key(catalogue, self.named), _by_key(catalogue, self.relative_to)
        keep, per = _by_key(catalogue, self.keep), _by_key(catalogue, self.per)
        arrays = _by_key(catalogue, self.arrays)
        _check_dims(catalogue, per)
        _check_dims(catalogue, {key: array.labels.dims for key, array in arrays.items()})
        reasons, asked = reasons_to_be_exact(catalogue), {}
        for key, variable in catalogue.variables.items():
            kept = keep.get(key, keep.get(OTHERS, ()))
            settings, reason = named.get(key, named.get(OTHERS)), reasons[key]
            if key in named and reason not in (None, *UNLESS_NAMED) and named[key].target.bound:
                raise ValueError(f"{key} is kept exact ({reason}), and takes no bound")
            reason = None if key in named and named[key].target.bound else reason
            if reason or settings is None or not settings.target.bound:
                reason = reason or (UNBOUNDED if settings is None else ZERO)
                asked[key] = Asked(Settings(Target(max_error=0), self.effort, keep=kept), reason)
            else:
                measure = None if settings.target.tol else measures.get(key, measures.get(OTHERS))
                own = settings.target
                array = arrays.get(key if key in named else OTHERS)
                try:
                    target = checked_target(own.max_error, own.rmse, own.tol, measure)
                    shares = array and array.for_variable(catalogue, key) / target.bound
                    dims = per.get(key, per.get(OTHERS, ())) if target.relative else ()
                    axes = axes_named(dims, variable)
                    common_kind([*bounds_in(variable.attrs), (target.kind, target.bound)])
                except ValueError as error:
                    raise ValueError(f"{key}: {error}") from None
                asked[key] = Asked(
                    Settings(target, self.effort, keep=kept), None, key in named, axes, shares
                )
        return asked

    def warn_of_unused(self, catalogue: Catalogue, asked: Mapping[str, Asked]) -> None:
        """Say so if a bound for all is given, and each variable that takes one has its own."""
        named = _by_key(catalogue, self.named)
        others = [key for key in asked if key not in named and asked[key].exact in OF_DATA]
        if OTHERS in named and len(named) > 1 and not others:
            warn(
                "the bound with no name applies to nothing: each variable has its own", UserWarning
            )


def _check_dims(catalogue: Catalogue, given: Mapping[str, Sequence[str]]) -> None:
    """Refuse an axis that a named variable lacks, or that all variables lack."""
    for key, dims in given.items():
        variables = catalogue.variables.values() if key == OTHERS else [catalogue.variables[key]]
        known = dict.fromkeys(dim for variable in variables for dim in variable.axes)
        if lacking := [dim for dim in dims if dim not in known]:
            owner = "the source" if key == OTHERS else key
            raise ValueError(f"{owner} has no axis {lacking[0]!r}: it has {', '.join(known)}")


def key_named(catalogue: Catalogue, name: str) -> str:
    """Return the path of the variable that a user names."""
    key = catalogue.named_as(name) or catalogue.named_as("/".join(map(legal, name.split("/"))))
    if key is None:
        labels = catalogue.labels()
        known = catalogue.listed([key for key in catalogue.variables if key not in labels])
        raise ValueError(
            f"{catalogue.name or 'the source'} has no variable {name!r}; it has {known}"
        )
    return key


def _by_key(catalogue: Catalogue, given: Mapping[str, Value]) -> dict[str, Value]:
    found = {}
    for name, value in given.items():
        key = name if name == OTHERS else key_named(catalogue, name)
        if key in found:
            raise ValueError(f"{key} is named twice")
        found[key] = value
    return found


def recorded_bound(attrs: Mapping[str, object], bound: Mapping[str, float]) -> dict[str, object]:
    """Return the attribute that records a bound. That of an earlier packing is added to it."""
    bounds = [*bounds_in(attrs), *bound.items()]
    kind, total = common_kind(bounds), 0.0
    for _, size in bounds:  # a share is of values that already have the earlier error
        total += size * (1 + total * (kind == "relative_error"))
    return {BOUNDS[kind]: total}


def with_bound(variable: Variable, recorded: Mapping[str, object]) -> Variable:
    """Return a variable that has this record of its bound, and no other."""
    attrs = {name: value for name, value in variable.attrs.items() if name not in BOUNDS.values()}
    return dataclasses.replace(variable, attrs=attrs | dict(recorded))
