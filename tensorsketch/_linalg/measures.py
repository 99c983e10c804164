"""What an error is measured against: the data's norm, deviation and range, found in one pass."""

import dataclasses
import functools
import math
from typing import NamedTuple, Self

import numpy as np

from tensorsketch._base.arrays import (
    as_array,
    memory_order,
    permute,
    refuse_values,
    tiles,
    working_dtype,
)
from tensorsketch._base.errors import NotFinite
from tensorsketch._base.retries import retried
from tensorsketch._base.stored import Fields
from tensorsketch_backends import Array, Backend

from .scaling import energy, in_range, norm, peak, unit_for

Limits = tuple[float, float, float, float]  # least and greatest real part, then imaginary part
NO_LIMITS: Limits = (math.inf, -math.inf, math.inf, -math.inf)


@dataclasses.dataclass(frozen=True)
class Spread:
    """The mean and standard deviation of some cells, and their limits unless that is None."""

    count: int = 0
    mean: complex = 0.0
    std: float = 0.0
    limits: Limits | None = None

    @property
    def range(self) -> float:
        """The greatest value less the least. For complex data, that of the wider part."""
        low, high, low_imaginary, high_imaginary = self.limits or NO_LIMITS
        return max(0.0, high - low, high_imaginary - low_imaginary)

    def after(self, values: Array, name: str = "block") -> "Spread":
        """Return the spread with more values in it.

        >>> import numpy as np
        >>> Spread().after(np.float32([1e6 - 1])).after(np.float32([1e6 + 1])).std
        1.0
        """
        backend, given = as_array(values, name)
        dtype, spread = working_dtype(backend.dtype_of(given), backend), self
        values = permute(given, memory_order(given))
        with backend.scope():
            for tile in tiles(values.shape, backend.block_bytes // 8) if all(values.shape) else ():
                flat = backend.xp.reshape(backend.load(values[tile], dtype), (-1,))
                pieces = [flat[run] for run in backend.split(flat.shape[0], dtype.itemsize)]
                try:
                    found = backend.map(functools.partial(self._of_piece, backend), pieces)
                except NotFinite:
                    refuse_values(given, name, dtype)
                spread = functools.reduce(Spread.joined, found, spread)
        return spread

    def _of_piece(self, backend: Backend, piece: Array) -> "Spread":
        """Return the spread of one piece. The mean is subtracted first, to avoid cancellation."""
        xp, dtype, count, unit = backend.xp, backend.dtype_of(piece), piece.shape[0], 1.0

        def moments(values: Array) -> tuple[complex, float]:
            mean = xp.sum(values) / count
            return complex(mean), math.sqrt(energy(backend, values - mean) / count)

        mean, std = moments(piece)
        size = math.hypot(mean.real, mean.imag, std)
        if not in_range(count * size * size, dtype):
            unit = unit_for(peak(backend, piece), dtype)
            mean, std = moments(piece * (1 / unit))
        limits = None
        if self.limits is not None:
            parts = [xp.real(piece), xp.imag(piece)] if dtype.kind == "c" else [piece]
            ends = [float(end(part)) for part in parts for end in (xp.min, xp.max)] + [0.0, 0.0]
            limits = (ends[0], ends[1], ends[2], ends[3])
        return Spread(count, mean * unit, std * unit, limits)

    def joined(self, other: "Spread") -> "Spread":
        """Return the spread of both sets of cells, by Chan, Golub and LeVeque's update."""
        count = self.count + other.count
        ours, theirs = self.count / (count or 1), other.count / (count or 1)
        half_gap = other.mean / 2 - self.mean / 2  # the whole gap could overflow
        std = math.hypot(
            math.sqrt(ours) * self.std,
            math.sqrt(theirs) * other.std,
            2 * math.sqrt(ours * theirs) * half_gap.real,
            2 * math.sqrt(ours * theirs) * half_gap.imag,
        )
        a, b = self.limits, other.limits
        limits = a and b and (min(a[0], b[0]), max(a[1], b[1]), min(a[2], b[2]), max(a[3], b[3]))
        return Spread(count, ours * self.mean + theirs * other.mean, std, limits)

    def pack(self) -> Fields:
        """Return the stored form."""
        limits = self.limits if self.count else self.limits and ()  # JSON has no infinity
        mean = (self.mean.real, self.mean.imag)
        return {"count": self.count, "mean": mean, "std": self.std, "limits": limits}

    @classmethod
    def unpack(cls, fields: Fields) -> Self:
        """Undo `pack`."""
        limits = None
        if fields["limits"] is not None:
            low, high, low_imaginary, high_imaginary = map(float, fields["limits"] or NO_LIMITS)
            limits = (low, high, low_imaginary, high_imaginary)
        return cls(int(fields["count"]), complex(*fields["mean"]), float(fields["std"]), limits)


class Gaps(NamedTuple):
    """The missing cells of a block: on its device and on the host.

    `filled` is the norm of what was put in them, and `beside` that of the other cells.
    """

    on_device: Array
    on_host: Array
    filled: float = 0.0
    beside: float = 0.0


@dataclasses.dataclass(frozen=True)
class Measures:
    """What a pass has measured. Each of `norm` and `spread` costs time, and is None if unwanted.

    Attributes
    ----------
    cells, missing : int
        How many were taken, and how many of those were filled in.
    norm : float or None
        Of all of them.
    filled, beside : float
        The norm of the cells that were filled in, and of the others in the same blocks.
    spread : Spread or None
        Of the cells that are present.
    flushed : bool
        Whether a device took all the values of some block as 0, since they were so small.
    """

    cells: int = 0
    missing: int = 0
    norm: float | None = None
    filled: float = 0.0
    beside: float = 0.0
    spread: Spread | None = None
    flushed: bool = False

    @retried
    def after(self, block: Array, gaps: Gaps | None = None) -> "Measures":
        """Return the measures with a block in them, which may have gaps that are filled."""
        present, missing, filled, beside = block, 0, 0.0, 0.0
        if gaps is not None:
            missing, filled, beside = int(np.count_nonzero(gaps.on_host)), gaps.filled, gaps.beside
            with as_array(block, "block")[0].light_scope():
                present = block[~gaps.on_device] if self.spread else block
        return Measures(
            self.cells + math.prod(block.shape),
            self.missing + missing,
            None if self.norm is None else math.hypot(self.norm, norm(*as_array(block, "block"))),
            math.hypot(self.filled, filled),
            math.hypot(self.beside, beside),
            self.spread and self.spread.after(present),
            self.flushed,
        )

    def joined(self, other: "Measures") -> "Measures":
        """Return the measures of both sets of cells."""
        return Measures(
            self.cells + other.cells,
            self.missing + other.missing,
            None if self.norm is None or other.norm is None else math.hypot(self.norm, other.norm),
            math.hypot(self.filled, other.filled),
            math.hypot(self.beside, other.beside),
            self.spread and other.spread and self.spread.joined(other.spread),
            self.flushed or other.flushed,
        )

    def observed_share(self, whole: float) -> float:
        """Return a floor on the share of the norm, `whole`, that was not filled in."""
        if not self.filled or not whole:
            return 1.0
        rest = math.sqrt(max(0.0, 1 - 1e-5 - min(1.0, self.filled / whole) ** 2))
        return min(1.0, max(rest, self.beside / whole))

    def pack(self) -> Fields:
        """Return the stored form."""
        return vars(self) | {"spread": self.spread and self.spread.pack()}

    @classmethod
    def unpack(cls, fields: Fields) -> Self:
        """Undo `pack`."""
        return cls(
            int(fields["cells"]),
            int(fields["missing"]),
            None if fields["norm"] is None else float(fields["norm"]),
            float(fields["filled"]),
            float(fields["beside"]),
            fields["spread"] and Spread.unpack(fields["spread"]),
            bool(fields.get("flushed")),
        )
