"""Randomised ST-HOSVD: shrink a tensor to a core, one mode at a time.

It departs from the published method in three ways. Each basis comes from a sample of fibres, the
modes go in the order of least work, and they do not share the loss equally.

References
----------
Minster, Saibaba and Kilmer (2020), Randomized algorithms for low-rank tensor decompositions in the
Tucker format.
"""

import math
from collections.abc import Sequence

import numpy as np

from tensorsketch._base.arrays import inverse, permute
from tensorsketch._base.checks import MAX_LENGTH
from tensorsketch._linalg.multilinear import fibres
from tensorsketch._linalg.projection import Slabs
from tensorsketch._linalg.range_finder import Search, find_basis, sample_size
from tensorsketch._linalg.ranks import Goal
from tensorsketch._linalg.rounding import SLIGHT
from tensorsketch._linalg.truncation import Cut

# Only speed and size rest on these.
_PRICE = 2.0  # a mode's rank times the energy of its last direction is about twice what it loses
_MOST_OF_ROOM = 0.995
_FEW_FIBRES = 32, 256  # the least and the most to estimate a rank from
_USUAL_RANK = 0.6  # of a mode's length: the estimate, where a few fibres cannot show the rank
_HIGHEST_RANK, _TOO_FEW = 0.9, 0.75  # its limit otherwise; the share of them that it may come to
_SMALL = 1 << 29  # operations in a Gram matrix, below which any order is quick
_IN_CACHE = 4 << 20  # bytes, up to which a tensor is cheap to unfold along any mode
_LARGE_CORE = 1 / 3  # of the tensor: the last mode then keeps no directions to spare
PASS = 16  # reading a tensor costs as much as a product with this many directions


def shrink(
    tensor: Slabs,
    allowed: float | None,
    caps: Sequence[int],
    seed: int,
    most_bytes: int = MAX_LENGTH,
    is_folded: bool = True,
) -> Cut | None:
    """Return a core that loses less than `allowed`, if the caps let it.

    With no `allowed`, the core is as large as the caps. Its
    directions come strongest first. None means that a step would need more than `most_bytes`.
    `is_folded` says whether mode 0 has been cut before.
    """
    backend, modes, total = tensor.backend, range(len(caps)), tensor.energy()
    cells, slack = math.prod(tensor.shape), SLIGHT * (allowed or 0.0)
    is_small = cells * max(tensor.shape) <= _SMALL
    ranks = [min(cap, length) for cap, length in zip(caps, tensor.shape, strict=True)]
    if allowed is not None:
        share = None if is_small else allowed / len(caps) / (total or 1.0)
        ranks = [min(ranks[mode], _rank_estimate(tensor, mode, share)) for mode in modes]
    # A mode's share of the loss follows what its directions cost: the core, and its own factor.
    costs = [math.prod(ranks) + rank * n for rank, n in zip(ranks, tensor.shape, strict=True)]
    order = modes if is_small else sorted(modes, key=lambda m: _work(tensor, m, ranks[m]))
    axes, factors, lost = list(modes), {}, 0.0
    for done, mode in enumerate(order):
        axis, shape = axes.index(mode), list(tensor.shape)
        goal = Goal(math.inf, 0.0, cap=caps[mode])
        if allowed is not None:
            room = allowed - lost
            later = sum(costs[m] for m in order[done + 1 :]) / costs[mode]
            enough = room if not later and math.prod(shape) > _LARGE_CORE * cells else 0.0
            goal = Goal(_MOST_OF_ROOM * room, enough, room, _PRICE / max(1, later), caps[mode])
        limit = most_bytes // (tensor.count(axis) * tensor.dtype.itemsize)
        if math.prod(shape) * tensor.dtype.itemsize <= _IN_CACHE * (4 if is_small else 1):
            # As one matrix, whose product puts this mode last, and so the next one first.
            tensor = tensor.like(fibres(backend, tensor.whole(), axis))
            axes.append(axes.pop(axis))
            shape, axis = [*shape[:axis], *shape[axis + 1 :], -1], 1
        else:
            shape[axis] = -1
        # Once two other modes are cut, a few fibres hold most of the energy. A sample misses them.
        others = {*order[:done], *[0] * is_folded} - {mode}
        search = Search(ranks[mode], limit, seed, slack, samples=len(others) < 2)
        if (found := find_basis(tensor, total, axis, goal, search)) is None:
            return None
        factors[mode], core, lost = found.directions, found.core, lost + found.lost
        tensor = core.like(backend.xp.reshape(core.whole(), tuple(shape)))
    turned = backend.contiguous(permute(tensor.whole(), inverse(axes)))
    return Cut(turned, [factors[mode] for mode in modes], lost)


def _work(tensor: Slabs, mode: int, rank: int) -> float:
    """Return the operations per cell to truncate a mode, divided by the share of cells removed."""
    length = tensor.shape[mode]
    gram = length / 2 * min(1.0, sample_size(tensor, mode, rank) / tensor.count(mode))
    copy = PASS / 2 * (0 < mode < len(tensor.shape) - 1)
    return (PASS + gram + copy + rank) / max(1e-3, 1 - rank / length)


def _rank_estimate(tensor: Slabs, mode: int, share: float | None) -> int:
    """Estimate, from a few fibres, how many directions leave out this share of the energy."""
    length, cells = tensor.shape[mode], math.prod(tensor.shape)
    usual = math.ceil(_USUAL_RANK * length) if length > 4 else length
    if length <= 4 or share is None:
        return usual
    rows = tensor.backend.to_host(
        tensor.sample(mode, int(np.clip(math.sqrt(cells / 1000), *_FEW_FIBRES)))
    )
    rows = rows.astype(np.result_type(rows, float))
    energies = np.vecdot(rows, rows).real
    if not energies.any():
        return usual
    # A few strong fibres would hide the others. Those above the mean are scaled down to it.
    excess = np.maximum(energies / energies.mean(), 1)
    rows /= np.sqrt(excess)[:, None]
    rows = rows if len(rows) <= length else rows.T
    lost = np.cumsum(np.linalg.eigvalsh(rows @ rows.conj().T))
    seen = np.count_nonzero(lost > share * lost[-1])
    # The nearer that is to the effective number of fibres, the more directions they have missed.
    weights = energies / excess / np.sum(energies / excess)
    missed = 1.1 * seen * (weights @ weights)
    most = usual if missed > _TOO_FEW else math.ceil(_HIGHEST_RANK * length)
    return max(1, min(most, math.ceil(seen / max(0.02, 1 - missed))))
