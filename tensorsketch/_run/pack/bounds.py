"""Which bound each variable has, and which variables stay exact."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple, Self, TypeAlias, TypeVar

from tensorsketch._base.errors import warn
from tensorsketch._data.catalogue import Catalogue, Variable
from tensorsketch._data.encoding import holds_numbers
from tensorsketch._data.labels import cited_names, plain_attributes
from tensorsketch._data.times import is_time
from tensorsketch.codec._settings import Settings
from tensorsketch.io._writers.names import legal

Value = TypeVar("Value")
ForEach: TypeAlias = Value | Mapping[str, Value] | None

OTHERS = "*"
SMALL = 1 << 16  # cells
UNBOUNDED, _ZERO = "no bound", "bound of 0"
OF_DATA = (None, UNBOUNDED, _ZERO)  # the reasons that a variable of data may have to be exact
_LABEL, _SHORT = "label", "short list"  # these take a bound if they are named
_FLAGS = {"flag_values", "flag_masks", "flag_meanings"}
# These mark a mesh's tables, and the indices of ragged or gathered arrays.
_OF_INDICES = {"cf_role", "start_index", "sample_dimension", "instance_dimension", "compress"}
_OF_PLACES = {"latitude", "longitude", "degrees_north", "degrees_east"}


class Asked(NamedTuple):
    """A variable's bound in the data's units, or why it has none."""

    settings: Settings
    exact: str | None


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

    @classmethod
    def checked(
        cls,
        max_error: ForEach[float],
        rmse: ForEach[float],
        tol: ForEach[float],
        relative_to: ForEach[str],
        effort: str,
    ) -> Self:
        """Check the arguments of these names."""
        sizes, named = [_by_name(given) for given in (max_error, rmse, tol)], {}
        Settings.checked(0, None, None, None, effort)
        for name in dict.fromkeys(name for given in sizes for name in given):
            largest, mean, share = (given.get(name) for given in sizes)
            try:
                named[name] = Settings.checked(largest, mean, share, None, effort)
            except (TypeError, ValueError) as error:
                raise type(error)(str(error) if name == OTHERS else f"{name}: {error}") from None
        measures = _by_name(relative_to)
        for measure in measures.values():
            Settings.checked(1, None, None, measure, effort)
        if measures and all(settings.tol is not None for settings in named.values()):
            raise ValueError("relative_to goes with max_error or rmse: give one of them")
        return cls(named, measures, effort)

    def for_each(self, catalogue: Catalogue) -> dict[str, Asked]:
        """Return what is asked of each variable."""
        named, measures = _by_key(catalogue, self.named), _by_key(catalogue, self.relative_to)
        reasons, asked = _reasons(catalogue), {}
        for key in catalogue.variables:
            settings, reason = named.get(key, named.get(OTHERS)), reasons[key]
            if key in named and reason not in (None, _LABEL, _SHORT) and named[key].size:
                raise ValueError(f"{key} is kept exact ({reason}), and takes no bound")
            reason = None if key in named and named[key].size else reason
            if reason or settings is None or not settings.size:
                reason = reason or (UNBOUNDED if settings is None else _ZERO)
                asked[key] = Asked(Settings(max_error=0, effort=self.effort), reason)
            else:
                measure = None if settings.tol else measures.get(key, measures.get(OTHERS))
                asked[key] = Asked(dataclasses.replace(settings, relative_to=measure), None)
        return asked

    def warn_of_unused(self, catalogue: Catalogue, asked: Mapping[str, Asked]) -> None:
        """Say so if a bound for all is given, and each variable that takes one has its own."""
        named = _by_key(catalogue, self.named)
        others = [key for key in asked if key not in named and asked[key].exact in OF_DATA]
        if OTHERS in named and len(named) > 1 and not others:
            warn(
                "the bound with no name applies to nothing: each variable has its own", UserWarning
            )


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


def _reasons(catalogue: Catalogue) -> dict[str, str | None]:
    """Say why each variable is exact, or None if it may have an error."""
    variables, labels = catalogue.variables, catalogue.labels()
    terms = {  # such as a surface pressure, which is data as much as it is a label
        catalogue.find(name, key)
        for key, variable in variables.items()
        for name in cited_names(variable.attrs, ["formula_terms", "cell_measures"])
    }
    of_meshes = {
        catalogue.find(name, key)
        for key, variable in variables.items()
        for word, names in plain_attributes(variable.attrs).items()
        if word.endswith(("_coordinates", "_connectivity"))
        for name in str(names).split()
    }
    has_tensors = any(len(v.shape) > 1 and key not in labels for key, v in variables.items())

    def reason(key: str, variable: Variable) -> str | None:
        if not holds_numbers(variable.dtype):
            return "text" if variable.dtype.kind in "OSTU" else "not numbers"
        attrs = variable.attrs
        if variable.dtype.kind == "b" or attrs.keys() & _FLAGS or str(attrs.get("dtype")) == "bool":
            return "flags"
        if key in labels and (key not in terms or len(variable.shape) < 2):
            return "coordinate"
        about = {str(attrs.get(name)) for name in ("standard_name", "units")}
        if (
            key in labels
            or key in of_meshes
            or attrs.keys() & _OF_INDICES
            or is_time(attrs)
            or about & _OF_PLACES
            or key.endswith(("_bnds", "_bounds"))
        ):
            return _LABEL
        if not variable.shape or not variable.size:
            return "one value" if variable.size else "empty"
        is_short = len(variable.shape) < 2 and variable.size <= SMALL
        return _SHORT if has_tensors and is_short else None

    return {key: reason(key, variable) for key, variable in variables.items()}
