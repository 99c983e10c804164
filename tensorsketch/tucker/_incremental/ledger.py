"""The account of what a stream has lost, and the error bounds that follow from it.

Every step is an orthogonal projection, so the energies lost add up to |X|^2 - |M|^2 for the
data X and a model M. The squared error is that sum less twice the overlap of the lost pieces
with M. A piece lost along the growing mode never overlaps M. One lost along a fixed mode is
orthogonal to that mode's basis of the time, so it can only overlap the part of M, in the
same slices, that lies outside that basis. docs/methods.md has the argument in full.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from tensorsketch._base.arrays import DType, epsilon
from tensorsketch._linalg.multilinear import fibres, mode_product
from tensorsketch._linalg.spectra import outside
from tensorsketch_backends import Array, Backend

_DOUBLE = epsilon(np.dtype("float64"))  # eigenvectors are found in it, whatever the data's type


def rotation_error(dtype: DType) -> float:
    """Return the most that one rotation of a state of this type adds to the relative error.

    A steady stream makes nearly the same rotation each time, and so the same rounding errors.
    They add up in proportion to their number, not to its square root.
    """
    return 2 * epsilon(dtype) + 2 * _DOUBLE


@dataclasses.dataclass(frozen=True)
class Loss:
    """Energy lost from a run of slices, outside the first `width` directions of a basis."""

    start: int
    stop: int
    width: int
    energy: float


class Record(NamedTuple):
    """The losses along one fixed mode while its basis only grew."""

    mode: int
    basis: Array | None  # None while it is the stream's own
    losses: tuple[Loss, ...]


@dataclasses.dataclass(frozen=True)
class Ledger:
    """Energies, in the stream's unit."""

    total: float = 0.0
    lost: float = 0.0  # by all pieces
    fixed: float = 0.0  # bounds the energy of the sum of the pieces lost along fixed modes
    growing: float = 0.0  # lost along the growing mode
    drift: float = 128 * _DOUBLE  # the relative error from rounding in rotations
    records: tuple[Record, ...] | None = None  # None if they are not kept

    @property
    def plain_bound(self) -> float:
        """The triangle inequality's bound on the error of the stream's own model."""
        return math.sqrt(self.fixed) + math.sqrt(self.growing)

    def rotated(self, dtype: DType) -> Self:
        """Enter a rotation of the whole state, which is of this type."""
        return dataclasses.replace(self, drift=self.drift + rotation_error(dtype))

    def with_block_loss(self, mode: int, loss: Loss) -> Self:
        """Enter what new slices lost, which is orthogonal to all losses of older slices."""
        entered = self._with_record(mode, loss)
        return dataclasses.replace(entered, fixed=self.fixed + loss.energy)

    def with_basis_cut(self, mode: int, loss: Loss, before: Array) -> Self:
        """Enter what all slices lost when a mode's basis, `before`, was rotated and cut."""
        entered = self.pinned({mode: before})._with_record(mode, loss)
        fixed = (math.sqrt(self.fixed) + math.sqrt(loss.energy)) ** 2
        return dataclasses.replace(entered, fixed=fixed)

    def with_growing_loss(self, energy: float) -> Self:
        """Enter a truncation of the growing mode."""
        lost, growing = self.lost + energy, self.growing + energy
        return dataclasses.replace(self, lost=lost, growing=growing)

    def _with_record(self, mode: int, loss: Loss) -> Self:
        records, lost = self.records, self.lost + loss.energy
        if records is not None and loss.energy:
            current = [r for r in records if r.mode == mode and r.basis is None]
            losses = current[0].losses if current else ()
            if losses and losses[-1].width == loss.width and losses[-1].stop <= loss.start:
                energy = losses[-1].energy + loss.energy
                losses, loss = losses[:-1], Loss(losses[-1].start, loss.stop, loss.width, energy)
            others = [r for r in records if r.mode != mode or r.basis is not None]
            records = (*others, Record(mode, None, (*losses, loss)))
        return dataclasses.replace(self, lost=lost, records=records)

    def pinned(self, bases: dict[int, Array]) -> Self:
        """Give records their own copy of bases that are about to change."""
        if self.records is None:
            return self
        records = [
            Record(r.mode, bases.get(r.mode), r.losses) if r.basis is None else r
            for r in self.records
        ]
        return dataclasses.replace(self, records=tuple(records))

    def mapped(self, factor: float = 1.0, offset: int = 0) -> Self:
        """Multiply every energy by `factor`, and move the slices by `offset`."""

        def moved(loss: Loss) -> Loss:
            return Loss(loss.start + offset, loss.stop + offset, loss.width, loss.energy * factor)

        records = self.records and tuple(
            Record(r.mode, r.basis, tuple(map(moved, r.losses))) for r in self.records
        )
        energies = (self.total, self.lost, self.fixed, self.growing)
        total, lost, fixed, growing = (energy * factor for energy in energies)
        return type(self)(total, lost, fixed, growing, self.drift, records)

    def joined(self, other: Self, room: float) -> Self:
        """Add the ledger of other slices, keeping `plain_bound` within `room` if both were."""
        fixed, growing = self.fixed + other.fixed, self.growing + other.growing
        if math.sqrt(fixed) + math.sqrt(growing) > room:
            fixed, growing = self.plain_bound**2 + other.plain_bound**2, 0.0
        unknown = self.records is None or other.records is None
        records = None if unknown else (*(self.records or ()), *(other.records or ()))
        total, lost = self.total + other.total, self.lost + other.lost
        return type(self)(total, lost, fixed, growing, max(self.drift, other.drift), records)

    def bound(
        self,
        backend: Backend,
        bases: Sequence[Array],
        core: Array,
        factors: Sequence[Array],
        dropped: float,
    ) -> float:
        """Bound the error of a model that was cut from the stream's, losing `dropped`.

        The growing mode is the model's last.
        """
        plain = self.plain_bound + math.sqrt(dropped)
        if self.records is None:
            return plain
        tasks = []
        for mode, basis, losses in self.records:
            for loss in losses:
                if basis is not None or loss.width < bases[mode].shape[1]:
                    tasks.append((mode, bases[mode] if basis is None else basis, loss))

        def overlap(task: tuple[int, Array, Loss]) -> float:
            mode, basis, loss = task
            slices = factors[-1][loss.start : loss.stop, :]
            if slices.shape[0] > slices.shape[1]:
                slices = backend.qr(slices)[1]
            stray = outside(backend, factors[mode], basis[:, : loss.width])
            part = fibres(backend, mode_product(backend, core, slices, core.ndim - 1), mode)
            energy = backend.xp.sum(backend.gram(part) * backend.gram(stray))  # |stray part^T|^2
            return math.sqrt(loss.energy * abs(complex(energy)))

        return min(plain, math.sqrt(self.lost + dropped + 2 * sum(backend.map(overlap, tasks))))
