"""Rank selection: choose the ranks that make a train smallest, within an error.

One sweep must share the loss among the bonds before it has seen the later ones. So it spends only a
part. The rest goes, a little at a time, wherever it saves the most numbers.
"""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from tensorsketch._base.arrays import tiles
from tensorsketch._linalg.scaling import energy, norm, normalise, restore
from tensorsketch_backends import Array, Backend

from ._cores import Cores, Rounded, linked, orthonormal, summed

_FIRST = 0.65  # of the norm allowed, for the first sweep
_CHEAP = 20  # a train that is not this many times smaller than its tensor has only two rounds
_STEPS = (0.4, 0.5, 0.7, 1.0, 1.0)  # of the energy that is left, for each round
_FINEST = 1e-5  # a smaller relative error is beyond the bonds' Gram matrices

Sweep = Callable[[float], Rounded]  # a left-orthogonal train, from the norm that it may lose
Distance = Callable[[Cores], float]  # of a train from the tensor


def smallest(
    backend: Backend, sweep: Sweep, distance: Distance, allowed: float, size: float
) -> Rounded:
    """Return a small train within `allowed` of a tensor whose norm is `size`."""
    double = backend.supports(np.dtype("float64"))
    if not _FINEST * size < allowed < size or not double:
        return sweep(allowed)
    first = sweep(_FIRST * allowed)
    dtype = backend.dtype_of(first.cores[0])
    last, unit, _ = normalise(backend, first.cores[-1])
    cores = [backend.cast(core, backend.widest(dtype)) for core in (*first.cores[:-1], last)]
    room = (allowed / unit) ** 2 - (first.lost / unit) ** 2
    trains: list[Cores] = []
    quick = _CHEAP * sum(math.prod(c.shape) for c in cores) < math.prod(c.shape[1] for c in cores)
    for step in _STEPS if quick else _STEPS[-2:]:
        cores, lost = _trimmed(backend, cores, step * room)
        room -= lost
        if lost:
            trains.append(cores)
    for cores in reversed(trains):  # the losses of the rounds are only nearly orthogonal
        *others, last = (backend.cast(core, dtype) for core in cores)
        found = [*others, restore(backend, last, unit)]
        if (lost := distance(found)) <= allowed:
            return Rounded(found, lost)
    return first


def _trimmed(backend: Backend, cores: Cores, loss: float) -> tuple[Cores, float]:
    """Drop a left-orthogonal train's directions that cost most for their energy, within a loss."""
    xp, directions, spectra = backend.xp, list[Array](), list[Array]()
    gram = backend.zeros((1, 1), backend.dtype_of(cores[0])) + 1
    for core in reversed(cores[1:]):
        weighted = xp.reshape(linked(backend, core, gram[:, None, :]), (core.shape[0], -1))
        gram = backend.matmul(weighted, backend.adjoint(xp.reshape(core, weighted.shape)))
        values, vectors = backend.eigh(gram)
        spectra.insert(0, np.maximum(backend.to_host(values)[::-1], 0.0))
        directions.insert(0, xp.flip(vectors, axis=1))
    ranks = _ranks([core.shape[1] for core in cores], spectra, loss)
    if ranks == [len(spectrum) for spectrum in spectra]:
        return cores, 0.0
    cut = list(cores)
    for bond, (vectors, rank) in enumerate(zip(directions, ranks, strict=True)):
        kept = vectors[:, :rank]
        cut[bond] = linked(backend, cut[bond], kept[:, None, :])
        cut[bond + 1] = linked(backend, backend.adjoint(kept)[:, None, :], cut[bond + 1])
    cut = orthonormal(backend, cut)
    return cut, max(energy(backend, cores[-1]) - energy(backend, cut[-1]), math.ulp(loss))


def _ranks(lengths: Sequence[int], spectra: Sequence[Array], loss: float) -> list[int]:
    """Lower one bond at a time: the one that loses the least for each number that it saves."""
    ranks = [1, *(len(spectrum) for spectrum in spectra), 1]
    while True:
        prices = {
            k: spectra[k - 1][ranks[k] - 1]
            / (ranks[k - 1] * lengths[k - 1] + lengths[k] * ranks[k + 1])
            for k in range(1, len(lengths))
            if ranks[k] > 1
        }
        bond = min(prices, key=prices.__getitem__, default=None)
        if bond is None or spectra[bond - 1][ranks[bond] - 1] > loss:
            return ranks[1:-1]
        loss -= spectra[bond - 1][ranks[bond] - 1]
        ranks[bond] -= 1


def from_tensor(backend: Backend, tensor: Array, cores: Cores) -> float:
    """Return a train's distance from a dense tensor, measured in blocks."""
    xp, split = backend.xp, min(range(1, len(cores)), key=lambda k: _held(cores, k))
    left = functools.reduce(lambda a, b: linked(backend, a, b), cores[:split])[0, ...]
    right = functools.reduce(lambda a, b: linked(backend, b, a), cores[split:][::-1])[..., 0]
    matrix, total = xp.reshape(tensor, (left.shape[0], -1)), 0.0
    for rows, columns in tiles(matrix.shape, backend.block_bytes // 16):
        rebuilt = backend.matmul(left[rows, :], right[:, columns])
        total = math.hypot(total, norm(backend, rebuilt - matrix[rows, columns]))
    return total


def _held(cores: Cores, split: int) -> int:
    """Return the numbers in the two factors of a train's unfolding."""
    lengths = [core.shape[1] for core in cores]
    return cores[split].shape[0] * (math.prod(lengths[:split]) + math.prod(lengths[split:]))


def from_train(backend: Backend, whole: Cores, cores: Cores) -> float:
    """Return a train's distance from another."""
    difference = summed(backend, whole, [*cores[:-1], -cores[-1]])
    return norm(backend, orthonormal(backend, difference)[-1])
