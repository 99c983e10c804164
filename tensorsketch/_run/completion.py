"""Predict the missing cells of a block from Tucker fits of rising rank."""

import math
from collections.abc import Sequence

import numpy as np

from tensorsketch._base.arrays import CPU, cut_axis, epsilon
from tensorsketch._linalg.multilinear import mode_product, mode_products
from tensorsketch._linalg.scaling import energy
from tensorsketch._linalg.slabs import Slabs
from tensorsketch_backends import Array

_MOST_SWEEPS, _MOST_RANK = 80, 72
_HELD_OUT = 8192  # the most cells that are hidden too, to see how well a fit predicts
_FIBRES = 1024


def refill(values: Array, gaps: Array, holes: Array, tol: float | None, most: int | None) -> None:
    """Improve the values at `gaps`, whose flat indices are `holes`, in place.

    The best filling is the final model's own. So the rank rises only until a fit predicts
    within the tolerance, or stops predicting better.
    """
    flat, present = values.reshape(-1), gaps.size - len(holes)
    hidden = _held_out(gaps, holes)
    if not len(hidden):
        return
    truth, cells = flat[hidden], np.concatenate([holes, hidden])
    mean_square = energy(CPU, values) / values.size
    allowed = (tol or 0.0) ** 2 * mean_square
    # Filling errors this small take a fiftieth of the tolerance.
    enough = max(
        0.02 * allowed * gaps.size / len(holes), 64 * epsilon(flat.dtype) ** 2 * mean_square
    )
    stride = min(1.8, gaps.size / (present - len(hidden)))  # any below 2 converges
    flat[hidden] = values.mean(axis=0).reshape(-1)[hidden % values[0].size]
    bases: list[Array] = [np.empty((n, 0), values.dtype) for n in values.shape]
    guess = kept = flat[cells]
    share = len(cells) / gaps.size
    quick = present > 1 << 17 and share < 0.25  # it can take long strides
    ranks = [min(3 if quick else 1, n) for n in values.shape]
    best, score, sweeps, stalls = math.inf, math.inf, 0, 0
    while True:
        while sweeps < _MOST_SWEEPS:
            core, sweeps, before = _sweep(values, bases, ranks), sweeps + 1, score
            fit = mode_products(CPU, core, [b if b.shape[0] > b.shape[1] else None for b in bases])
            fit = np.take(fit, cells)
            score = energy(CPU, fit[len(holes) :] - truth) / len(hidden)
            moved = energy(CPU, fit - guess) / len(cells)
            flat[cells] = guess = fit if stride < 1.2 else guess + stride * (fit - guess)
            # Among few gaps, the next move is about their share of this one.
            settled = (moved * share < 0.15 * score) if quick else (moved < 0.05 * score)
            if max(score, moved) <= enough or settled or score > 1.1 * before:
                break
        stalls = 0 if score < 0.97 * best else stalls + 1
        if score < best:
            best, kept = score, fit
        done = best <= max(enough, 0.8 * allowed * quick) or stalls == 2 or sweeps == _MOST_SWEEPS
        wider = _wider(core, values.shape, 2.6 if quick else 1.2, 2 * (most or _MOST_RANK))
        if done or wider == ranks or 2 * _freedom(wider, values.shape) > present:
            break
        ranks = wider
    flat[cells] = kept
    flat[hidden] = truth


def _held_out(gaps: Array, holes: Array) -> Array:
    """Return the flat indices of a few cells that are present, in slices that have holes."""
    rng, cells = np.random.default_rng(0), gaps[0].size
    count = min(_HELD_OUT * gaps.size // (gaps.size - len(holes)), gaps.size // 16)
    count = min(count, len(holes) // 4 + 32)
    picks = np.unique(rng.choice(holes, count) // cells * cells + rng.integers(cells, size=count))
    return picks[~gaps.reshape(-1)[picks]]


def _wider(core: Array, shape: Sequence[int], factor: float, most: int) -> list[int]:
    """Return the next ranks. The modes grow whose weaker directions still hold the most."""
    weaker = [
        energy(CPU, cut_axis(core, mode, slice(2 * rank // 3, None))) * (rank < min(length, most))
        for mode, (rank, length) in enumerate(zip(core.shape, shape, strict=True))
    ]
    return [
        min(math.ceil(factor * rank), length, most) if held > 0.25 * max(weaker) else rank
        for rank, length, held in zip(core.shape, shape, weaker, strict=True)
    ]


def _freedom(ranks: Sequence[int], shape: Sequence[int]) -> int:
    """Return the number of free parameters in a Tucker model."""
    return math.prod(ranks) + sum(r * (n - r) for r, n in zip(ranks, shape, strict=True))


def _sweep(tensor: Array, bases: list[Array], ranks: list[int]) -> Array:
    """Improve each basis by subspace iteration on some fibres, and return the core."""
    rng, core = np.random.default_rng(ranks), tensor
    for mode in sorted(range(tensor.ndim), key=lambda m: ranks[m] / tensor.shape[m]):
        (length, have), rank = bases[mode].shape, ranks[mode]
        if rank == length:
            bases[mode] = np.eye(length, dtype=tensor.dtype)
            continue
        rows = Slabs(CPU, core, tensor.dtype).sample(mode, max(_FIBRES, 40 * rank))
        basis = np.hstack([bases[mode], rng.standard_normal((length, rank - have), "f4")])
        for _ in range(1 + (rank > have)):
            weights = CPU.matmul(rows, CPU.conj(basis))
            basis = CPU.qr(CPU.matmul(rows.T, CPU.conj(weights)))[0]
        bases[mode], core = basis, mode_product(CPU, core, CPU.adjoint(basis), mode)
    return core
