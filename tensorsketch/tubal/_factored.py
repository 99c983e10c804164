"""An SVD of each transformed slice, and the orders in which its triplets can be kept."""

import copy
from typing import Self

import numpy as np

from tensorsketch._linalg.spectra import tails
from tensorsketch._linalg.target import Allowance, Target
from tensorsketch_backends import Array, Backend

from ._transform import Slices, Transform


class Factored:
    """An SVD of each slice, in the transform's domain, divided by `unit`.

    `rest` is the energy of each slice that is in no triplet. `tails` is the energy lost at each
    rank, up to `most`.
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

    def ranks(self, rank: int) -> list[Array]:
        """Return, for each stack and on the host, how many triplets each slice keeps."""
        return [np.full(values.shape[0], rank) for values in self.s]

    def values_kept(self, rank: int) -> Slices:
        """Return the singular values, with 0 for those that a rank leaves out."""
        backend = self.transform.backend
        return [
            s * backend.from_host(np.arange(s.shape[1]) < ranks[:, None], backend.dtype_of(s))
            for s, ranks in zip(self.s, self.ranks(rank), strict=True)
        ]


class Pooled(Factored):
    """The triplets of all slices together, the strongest first. Its "rank" counts triplets.

    No slice gives more than `cap`. A conjugate pair of slices is one entry.
    """

    def __init__(self, whole: Factored, cap: int | None = None) -> None:
        vars(self).update(vars(whole))
        domain, cap = whole.transform, min(cap or whole.most, whole.most)
        values = np.concatenate([domain.backend.to_host(s)[:, :cap] for s in whole.s]).astype(float)
        self._lengths = [s.shape[0] for s in whole.s]
        order = np.argsort(-values.ravel(), kind="stable")
        self._slices = order // cap
        self._counts = np.repeat(domain.counts, self._lengths)[self._slices]
        energies = domain.weight * self._counts * values.ravel()[order] ** 2
        self.tails, self.most = tails(energies, whole.tails[cap]), len(order)

    def as_many_as(self, rank: int) -> int:
        """Return the number of triplets that take the room of a tubal rank."""
        return max(1, int(np.sum(np.cumsum(self._counts) <= rank * self.transform.size)))

    def ranks(self, rank: int) -> list[Array]:
        found = np.bincount(self._slices[:rank], minlength=sum(self._lengths))
        return np.split(found, np.cumsum(self._lengths)[:-1])


def ordered(
    whole: Factored, rank: int | None, target: Target, per_slice: bool
) -> tuple[Factored, int]:
    """Return the triplets in the order that they are to be kept, and how many at most.

    With a rank for each slice, `rank` caps each if there is a target, and is else their mean.
    """
    if not per_slice:
        return whole, min(rank or whole.most, whole.most)
    pooled = Pooled(whole, rank if target.bounded else None)
    return pooled, pooled.most if target.bounded or not rank else pooled.as_many_as(rank)


def svd_of(backend: Backend, stack: Array) -> tuple[Array, Array, Array]:
    """Return u, s and v of each matrix."""
    u, s, vh = backend.svd(stack)
    return u, s, backend.adjoint(vh)
