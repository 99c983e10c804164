"""What the encoder is asked for."""

import dataclasses
import math
import sys
from typing import Self

import numpy as np

from tensorsketch._base import checks
from tensorsketch._base.arrays import tiles
from tensorsketch._linalg.measures import Spread
from tensorsketch._linalg.target import Target
from tensorsketch_backends import Array, Backend

from ._bound import Bound
from ._effort import EFFORTS

NAME = "tensorsketch"  # in the metadata of stores, and of the entry points
_MARGIN = 1 - 2e-6  # for rounding in the measure that a bound is a share of


@dataclasses.dataclass(frozen=True)
class Settings:
    """The arguments of `encode`, checked. One of the three bounds is given."""

    max_error: float | None = None
    rmse: float | None = None
    tol: float | None = None
    relative_to: str | None = None
    effort: str = "default"

    @classmethod
    def checked(
        cls, max_error: object, rmse: object, tol: object, relative_to: object, effort: object
    ) -> Self:
        """Check the arguments of these names."""
        given = {"max_error": max_error, "rmse": rmse, "tol": tol}
        sizes = {name: checks.real(name, size) for name, size in given.items() if size is not None}
        if len(sizes) != 1:
            raise ValueError(
                "give one of max_error, rmse (both in the data's units) and tol (a relative error)"
                + (f", not {' and '.join(sizes)}" if sizes else "; max_error=0 is lossless")
            )
        ((name, size),) = sizes.items()
        if not 0 <= size < math.inf:
            raise ValueError(f"{name} must be finite and not negative, not {size:g}")
        if name == "tol":
            Target.checked(size or 0.5, None, relative_to)
        measure = Target.checked(None, 1, relative_to).relative_to
        return cls(**sizes, relative_to=measure, effort=checks.choice("effort", effort, EFFORTS))

    def as_json(self) -> dict[str, float | str]:
        """Return the arguments that were given."""
        return {name: value for name, value in vars(self).items() if value is not None}

    def bound_for(self, backend: Backend, array: Array) -> Bound:
        """Return the bound in the units of an array, whose finite cells are measured if need be."""
        size, each = self.max_error or self.rmse or self.tol or 0.0, self.max_error is not None
        if not size or (self.tol is None and self.relative_to is None):
            return Bound(size, each)
        target = Target(rmse=size, relative_to=self.relative_to or "std")
        spread = target.empty_spread() or Spread()
        for box in tiles(array.shape, backend.block_bytes // 8) if all(array.shape) else ():
            spread = spread.after(_finite_cells(backend, array[(*box, ...)]))
        unit = (
            math.hypot(spread.std, abs(spread.mean))
            if self.tol
            else target.with_spread(spread).rmse_unit
        )
        return Bound(min(_MARGIN * size * min(unit, sys.float_info.max), sys.float_info.max), each)


def _finite_cells(backend: Backend, part: Array) -> Array:
    """Return them in double precision, in which a deviation is exact even beside a large mean."""
    xp, dtype = backend.xp, backend.widest(backend.dtype_of(part))
    dtype = dtype if backend.supports(dtype) else np.dtype("float32")
    cells = backend.load(xp.reshape(part, (-1,)), dtype)
    finite = xp.isfinite(cells)
    return cells if bool(xp.all(finite)) else cells[finite]
