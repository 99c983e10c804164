"""Cut a tensor that is in memory, usually a core, to a rank or an allowed loss."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from tensorsketch._base.arrays import epsilon
from tensorsketch._linalg.multilinear import fibres, mode_product, mode_products, pad, projected
from tensorsketch._linalg.scaling import energy
from tensorsketch._linalg.spectra import complete, principal, principal_within, tails
from tensorsketch_backends import Array, Backend

_SETTLED = 1e-4  # a sweep that lowers the loss by less than this share is the last
_DOUBT = 32  # the rounding error of a core's energy, in units of the last place


@dataclasses.dataclass(frozen=True)
class Cut:
    """An orthogonal projection of a tensor, and the energy that it lost."""

    core: Array
    factors: list[Array]
    lost: float

    def within(self, backend: Backend, bases: Sequence[Array | None]) -> "Cut":
        """Return the same model for the tensor whose core was cut. None is the identity."""
        pairs = zip(bases, self.factors, strict=True)
        return Cut(
            self.core, [f if b is None else backend.matmul(b, f) for b, f in pairs], self.lost
        )

    def padded(self, backend: Backend, ranks: Sequence[int]) -> "Cut":
        """Return the same tensor with at least these ranks."""
        factors = [complete(backend, f, rank) for f, rank in zip(self.factors, ranks, strict=True)]
        return Cut(pad(backend, self.core, ranks), factors, self.lost)


def cut_mode(backend: Backend, tensor: Array, mode: int, rank: int, loss: float = -1.0) -> Cut:
    """Keep a mode's best `rank` directions, or as few as lose no more than `loss`."""
    directions, energies, doubt = principal_within(backend, fibres(backend, tensor, mode), loss)
    lost = tails(energies, doubt)
    keep = max(1, min(rank, int(np.count_nonzero(lost[:-1] > loss))))
    factor = directions[:, :keep]
    core = projected(backend, tensor, factor, mode, lost[keep] / (lost[0] or 1.0))
    return Cut(core, [factor], float(lost[keep]))


def sequential(backend: Backend, tensor: Array, ranks: Sequence[int], loss: float = -1.0) -> Cut:
    """ST-HOSVD. Each mode may lose an equal share of what is left of `loss`."""
    factors: list[Array] = []
    lost = 0.0
    for mode, rank in enumerate(ranks):
        step = cut_mode(backend, tensor, mode, rank, (loss - lost) / (len(ranks) - mode))
        tensor, factors, lost = step.core, factors + step.factors, lost + step.lost
    return Cut(tensor, factors, lost)


def independent(backend: Backend, tensor: Array, ranks: Sequence[int], loss: float = -1.0) -> Cut:
    """HOSVD. Each mode may lose an equal share of `loss`."""
    factors = []
    for mode, most in enumerate(ranks):
        directions, energies = principal(backend, fibres(backend, tensor, mode))
        needed = int((tails(energies)[:-1] > loss / len(ranks)).sum())
        factors.append(directions[:, : max(1, min(most, needed))])
    core = mode_products(backend, tensor, [backend.adjoint(factor) for factor in factors])
    return Cut(core, factors, max(0.0, energy(backend, tensor) - energy(backend, core)))


def refine(backend: Backend, tensor: Array, start: Cut, sweeps: int, floor: float = 0.0) -> Cut:
    """HOOI from a first cut. `floor` is a loss that no sweep can change."""
    best, kept = start, energy(backend, start.core)
    if start.lost < 4 * _DOUBT * epsilon(backend.dtype_of(tensor)) * kept:
        return start
    for _ in range(sweeps):
        factors, done = list(best.factors), tensor
        for mode, factor in enumerate(best.factors):
            later = [None] * (mode + 1) + [backend.adjoint(f) for f in factors[mode + 1 :]]
            small = mode_products(backend, done, later)
            directions, *_ = principal_within(backend, fibres(backend, small, mode), best.lost)
            width = min(factor.shape[1], directions.shape[1])
            factors[mode] = complete(backend, directions[:, :width], factor.shape[1])
            done = mode_product(backend, done, backend.adjoint(factors[mode]), mode)
        # A gain is a difference of large energies: one within their rounding is no gain.
        now = energy(backend, done)
        gain = now - kept - _DOUBT * epsilon(backend.dtype_of(tensor)) * now
        if gain <= 0:
            break
        best, kept = Cut(done, factors, max(0.0, best.lost - gain)), now
        if gain < _SETTLED * (best.lost + floor):
            break
    return best


def to_rank(backend: Backend, core: Array, ranks: Sequence[int], floor: float = 0.0) -> Cut:
    """Cut a core to a rank, as well as HOOI can."""
    return refine(backend, core, sequential(backend, core, ranks), 20, floor)
