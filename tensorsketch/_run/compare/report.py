"""What `compare` tells."""

import dataclasses
import math
from typing import Any, TypedDict

import numpy as np

from tensorsketch._base.errors import plain, table
from tensorsketch_backends import Array

_MOST_SHOWN = 20  # problems that are printed


@dataclasses.dataclass(frozen=True)
class ComparedVariable:
    """One variable of a `Comparison`. Errors are in its units, over the cells that both have.

    Attributes
    ----------
    ok : bool
        Whether it is in its place, has the same gaps, and meets its bound.
    bound : dict
        The `max_error` or `rmse` that the store or the model states. With none, a store's variable
        must be exact.
    max_error, rmse, bias : float
        The bias is the mean of the store's values less the source's.
    gaps_changed, zeros_changed : int
        The cells that are missing, or are zero, in only one of the two.
    cells : int
        How many were compared.
    worst_slice : dict
        The position of the slice that has the largest error, along time or else the first axis, as
        xarray's `isel` takes it. A changed gap counts as worst. It is empty if nothing differs.
    gradient_error : float
        The largest of those in `along`, or NaN if it varies along no axis.
    along : dict
        For each axis by name, the errors at each step, the error of the gradient, and spectra.
        See docs/pack.md. It is empty for a coordinate, or for text.
    """

    __module__ = "tensorsketch"

    ok: bool
    bound: dict[str, float]
    max_error: float
    rmse: float
    bias: float
    gaps_changed: int
    zeros_changed: int
    cells: int
    worst_slice: dict[str, int]
    gradient_error: float = math.nan
    along: dict[str, "AxisErrors"] = dataclasses.field(
        default_factory=dict, repr=False, compare=False
    )
    _shares: Array | None = dataclasses.field(default=None, repr=False, compare=False)  # of `bound`
    _units: str = dataclasses.field(default="", repr=False, compare=False)


class AxisErrors(TypedDict):
    """A variable's errors along one axis. NaN was not compared.

    It is a plain dictionary, so that a pickle names no private class. All from `std` on is measured
    on a sample of fibres.

    Attributes
    ----------
    max_error, rmse, gaps_changed, std : array
        At each step. `std` is the source's standard deviation there.
    gradient_error : float
        The RMSE of the differences between neighbours, over the source's root mean square of them.
    frequency : array
        In cycles per step.
    spectrum, stored_spectrum, error_spectrum : array
        The power density of the source, of the store, and of their difference.
    """

    max_error: Array
    rmse: Array
    gaps_changed: Array
    std: Array
    gradient_error: float
    frequency: Array
    spectrum: Array
    stored_spectrum: Array
    error_spectrum: Array


@dataclasses.dataclass(frozen=True)
class Comparison:
    """A store or a model beside its source. It prints as a table, and `plot` draws it.

    Attributes
    ----------
    store : str
    variables : dict
        A `ComparedVariable` for each variable, by its path in the store. One that is missing,
        misplaced or unreadable has NaN for its errors.
    problems : list of str
        Whatever is missing, misplaced or out of bound.
    notes : list of str
        What was assumed, or was not checked.
    """

    __module__ = "tensorsketch"

    store: str
    variables: dict[str, ComparedVariable]
    problems: list[str]
    notes: list[str]

    @property
    def ok(self) -> bool:
        """Whether there is no problem."""
        return not self.problems

    def as_dict(self) -> dict[str, Any]:
        """Return it in JSON's types, as `--json` prints it."""
        variables = {key: _as_dict(own) for key, own in self.variables.items()}
        return {"ok": self.ok, **vars(self), "variables": variables}

    def __repr__(self) -> str:
        measures = ["max error", "rmse", "bias", "gradient", "gaps", "zeros"]
        head = ["variable", "", "bound", *measures, "worst slice"]
        rows = [_row(key, own) for key, own in self.variables.items()]
        lines = [*table([head, *rows]), ""] if rows else []
        lines += [f"note: {plain(note)}" for note in self.notes[:_MOST_SHOWN]]
        lines += [f"problem: {plain(problem)}" for problem in self.problems[:_MOST_SHOWN]]
        if (more := len(self.problems) - _MOST_SHOWN) > 0:
            lines.append(f"and {more} more")
        verdict = (
            "holds all that was compared, within its bounds"
            if self.ok
            else "DIFFERS from its source"
        )
        return "\n".join([*lines, f"{plain(self.store)} {verdict}."])


def _as_dict(own: ComparedVariable) -> dict[str, Any]:
    along = {
        dim: {name: np.asarray(values).tolist() for name, values in errors.items()}
        for dim, errors in own.along.items()
    }
    public = {name: value for name, value in vars(own).items() if not name.startswith("_")}
    return public | {"along": along}


def bound_text(bound: dict[str, float]) -> str:
    """Word a bound."""
    return ", ".join(f"{kind.replace('_', ' ')} {size:.4g}" for kind, size in bound.items())


def _row(key: str, own: ComparedVariable) -> list[str]:
    errors = [f"{error:.4g}" for error in (own.max_error, own.rmse, own.bias)]
    errors.append("" if math.isnan(own.gradient_error) else f"{100 * own.gradient_error:.3g}%")
    worst = ", ".join(f"{dim}={step}" for dim, step in own.worst_slice.items())
    changed = [f"{own.gaps_changed:,}", f"{own.zeros_changed:,}"]
    return [key, "ok" if own.ok else "WRONG", bound_text(own.bound), *errors, *changed, worst]
