"""Cut a tensor that is in memory, usually a core, to a rank or an allowed loss."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from tensorsketch._base.arrays import cut_axis, epsilon
from tensorsketch._linalg.multilinear import fibres, mode_product, mode_products, pad, projected
from tensorsketch._linalg.scaling import restore
from tensorsketch._linalg.spectra import complete, principal_within, tails
from tensorsketch._linalg.target import Accuracy
from tensorsketch_backends import Array, Backend

from ._model import Tucker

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

    def model(self, backend: Backend, unit: float, accuracy: Accuracy) -> Tucker:
        """Return the result, for a tensor that was divided by `unit`."""
        core = restore(backend, self.core, unit)
        return Tucker(core, self.factors, accuracy.error, accuracy.kind, rmse=accuracy.rmse)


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


def refine(backend: Backend, tensor: Array, start: Cut, sweeps: int, floor: float = 0.0) -> Cut:
    """HOOI from a first cut. `floor` is a loss that no sweep can change."""
    best, kept = start, _energy(backend, start.core)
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
        now = _energy(backend, done)
        gain = now - kept - _DOUBT * epsilon(backend.dtype_of(tensor)) * now
        if gain <= 0:
            break
        best, kept = Cut(done, factors, max(0.0, best.lost - gain)), now
        if gain < _SETTLED * (best.lost + floor):
            break
    return best


def _energy(backend: Backend, core: Array) -> float:
    return float(_squares(backend, core).sum(dtype=float))


def _squares(backend: Backend, core: Array) -> Array:
    host = backend.to_host(core)
    return np.square(np.abs(host) if host.dtype.kind == "c" else host)


def to_rank(backend: Backend, core: Array, ranks: Sequence[int], floor: float = 0.0) -> Cut:
    """Cut a core to a rank, as well as HOOI can."""
    return refine(backend, core, sequential(backend, core, ranks), 20, floor)


class Ladder:
    """Ever smaller models of one core, each step the cheapest way to lose size.

    The core must be in its principal directions. A step drops the last slab of the mode
    where that costs the least energy for each number saved, factors included.
    """

    def __init__(self, backend: Backend, whole: Cut, lengths: Sequence[int], most: float) -> None:
        """List the models from `whole` down to the first that loses more than `most`."""
        self._backend, self._whole = backend, whole
        squares = _squares(backend, self._whole.core)
        ranks, modes = list(squares.shape), range(squares.ndim)
        self.ranks, self.losses = [tuple(ranks)], [self._whole.lost]

        def last_slab(mode: int) -> float:
            box = [slice(rank) for rank in ranks]
            return float(squares[(*box[:mode], ranks[mode] - 1, *box[mode + 1 :])].sum(dtype=float))

        def saved(mode: int) -> int:
            return math.prod(ranks) // ranks[mode] + lengths[mode]

        slabs = [last_slab(mode) for mode in modes]
        while self.losses[-1] <= most and max(ranks) > 1:
            mode = min((m for m in modes if ranks[m] > 1), key=lambda m: slabs[m] / saved(m))
            self.losses.append(self.losses[-1] + last_slab(mode))
            ranks[mode] -= 1
            self.ranks.append(tuple(ranks))
            for other in modes:  # the others' slabs each lose the line that they shared with it
                if other != mode:
                    line: list[int | slice] = [slice(rank) for rank in ranks]
                    line[mode], line[other] = ranks[mode], ranks[other] - 1
                    slabs[other] -= float(squares[tuple(line)].sum(dtype=float))
            slabs[mode] = last_slab(mode)

    def step_for(self, loss: float) -> int:
        """Return the last step that loses at most `loss`, or else the first."""
        return max(0, int(np.searchsorted(self.losses, loss, side="right")) - 1)

    def model(self, step: int) -> Cut:
        """Return the model at a step."""
        core, factors = self._whole.core, []
        for mode, rank in enumerate(self.ranks[step]):
            core = cut_axis(core, mode, slice(rank))
            factors.append(self._whole.factors[mode][:, :rank])
        return Cut(self._backend.xp.asarray(core, copy=True), factors, self.losses[step])


def ladder_to(
    backend: Backend, core: Array, lengths: Sequence[int], caps: Sequence[int], loss: float
) -> Ladder:
    """Return a ladder that is at its best near `loss`: HOOI has swept a step a little above."""
    first = 0.1 if math.prod(core.shape) < 1 << 23 else 0.4  # a large core is worth cutting early
    rough = Ladder(backend, sequential(backend, core, caps, first * loss), lengths, 0.8 * loss)
    swept = refine(backend, core, rough.model(rough.step_for(0.8 * loss)), 1)
    return Ladder(backend, swept, lengths, loss)
