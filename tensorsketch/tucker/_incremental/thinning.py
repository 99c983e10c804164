"""Cut a block along the growing mode before the others, where its slices are much alike."""

import math
from collections.abc import Callable
from typing import NamedTuple

from tensorsketch._base.arrays import epsilon
from tensorsketch._linalg.scaling import energy, in_range
from tensorsketch._linalg.slabs import Slabs
from tensorsketch._linalg.spectra import principal, tails
from tensorsketch_backends import Array, Backend

from .outright import blur_of

_LEAST_BYTES = 2 << 20  # a smaller block is quick in any order
_FIBRES, _MOST_SLICES = 2048, 128
_FAINT = 100  # units of the last place: a smaller share of the energy is not worth measuring
_PASSES = 24  # the extra reading costs as much as a product with this many directions


class Thinned(NamedTuple):
    """A block with fewer slices, the basis that gives it the others back, and what it lost."""

    block: Array
    basis: Array
    lost: float
    total: float


def worth_a_look(backend: Backend, block: Array) -> bool:
    """Say whether a block is large, and has few enough slices for their Gram matrix to be quick."""
    size = math.prod(block.shape) * backend.dtype_of(block).itemsize
    return 4 <= block.shape[0] <= _MOST_SLICES and size >= _LEAST_BYTES and not backend.distant


def thinned(
    backend: Backend, block: Array, loss_for: Callable[[float], float], width: int
) -> Thinned | None:
    """Return a block with fewer slices, or None if that would save no time.

    `loss_for` says what a block of a given energy may lose. `width` is that of the basis which
    the slices will meet next.
    """
    count, dtype = block.shape[0], backend.dtype_of(block)
    if width <= _PASSES:
        return None
    slabs = Slabs(backend, block, dtype)
    sample = slabs.sample(0, _FIBRES)
    guess = energy(backend, sample) * slabs.count(0) / sample.shape[0]
    if not in_range(guess, dtype) or (share := loss_for(guess) / guess) < _FAINT * epsilon(dtype):
        return None
    directions, energies = principal(backend, sample)
    lost = tails(energies)
    keep = max(1, int((lost > share * lost[0]).sum()))
    if width * (1 - keep / count) < _PASSES + keep:
        return None
    basis, total = directions[:, :keep], slabs.energy()
    if not in_range(total, dtype):
        return None
    thin = slabs.coefficients(basis, 0, share)
    loss = total - energy(backend, thin)
    doubt = blur_of(backend, basis) * total
    if 10 * doubt > share * total:  # the difference cancelled
        loss, doubt = slabs.residual(thin, basis, 0), 0.0
    loss = max(0.0, loss) + doubt
    return Thinned(thin, basis, loss, total) if loss <= 1.5 * loss_for(total) else None
