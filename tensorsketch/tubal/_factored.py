"""An SVD of each transformed slice, and its truncation to a model."""

import copy
from collections.abc import Sequence
from typing import Self

import numpy as np

from tensorsketch._linalg.scaling import relative, restore
from tensorsketch._linalg.spectra import tails
from tensorsketch._linalg.target import Accuracy, Allowance, Target
from tensorsketch_backends import Array, Backend

from ._model import TSVD
from ._transform import Slices, Transform


class Factored:
    """An SVD of each slice, in the transform's domain, divided by `unit`.

    `rest` is the energy of each slice that is in no triplet.
    """

    def __init__(
        self,
        transform: Transform,
        u: Slices,
        s: Slices,
        v: Slices,
        unit: float,
        rest: Slices | None = None,
    ) -> None:
        self.transform, self.u, self.s, self.v, self.unit = transform, u, s, v, unit
        energies = transform.backend.to_host(transform.total([values * values for values in s]))
        leftover = 0.0 if rest is None else float(transform.total(rest))
        self.tails = tails(energies.astype(float), leftover) * transform.weight
        self.most = len(energies)

    def rank_for(self, loss: float, cap: int | None) -> int:
        """Return the least rank that loses at most `loss`, or else the cap."""
        return max(1, min(cap or self.most, int(np.count_nonzero(self.tails[:-1] > loss))))

    def allowance(self, target: Target, total: float) -> Allowance:
        """Return what a target allows, for data of this energy."""
        domain = self.transform
        shape = (self.u[0].shape[1], self.v[0].shape[1], *domain.tubes)
        return target.at(domain.backend, domain.dtype, shape, total, self.unit)

    def as_stored(self) -> Self:
        """Return the factors with the rounding errors that a model's will have."""
        domain, stored = self.transform, copy.copy(self)
        tubes = [values[:, None, :] for values in self.s]
        stored.u, tubes, stored.v = (
            domain.forward(domain.inverse(a)) for a in (self.u, tubes, self.v)
        )
        stored.s = [values[:, 0, :] for values in tubes]
        return stored

    def model(self, rank: int, accuracy: Accuracy, axes: Sequence[int] | None = None) -> TSVD:
        """Return the truncation to a rank."""
        transform = self.transform
        sides = [[stack[..., :rank] for stack in side] for side in (self.u, self.v)]
        u, v = map(transform.inverse, sides)
        tubes = transform.inverse([values[:, None, :rank] for values in self.s])[0, ...]
        tubes = restore(transform.backend, tubes, self.unit)
        return TSVD(
            u, tubes, v, transform.name, accuracy.error, accuracy.kind, axes, rmse=accuracy.rmse
        )

    def truncated(
        self,
        rank: int | None,
        target: Target,
        lost: float,
        total: float,
        cause: str,
        axes: Sequence[int] | None = None,
    ) -> TSVD:
        """Return the model for a rank or a target, where these factors have `lost` already."""
        allowance, drift = self.allowance(target, total), self.transform.drift
        rank = self.rank_for(allowance.loss(total, drift) - lost, rank)
        lost += self.tails[rank]
        if self.transform.unitary or not total:
            return self.model(rank, allowance.verdict(relative(lost, total), "exact", cause), axes)
        if drift > allowance.error() / 2:
            cause = f"the transform's condition number is {self.transform.condition:.3g}"
        error = allowance.bound(lost, total, drift)
        return self.model(rank, allowance.verdict(error, "bound", cause), axes)


def svd_of(backend: Backend, stack: Array) -> tuple[Array, Array, Array]:
    """Return u, s and v of each matrix."""
    u, s, vh = backend.svd(stack)
    return u, s, backend.adjoint(vh)
