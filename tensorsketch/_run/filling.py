"""Fill the missing cells of a block with values that cost the model little.

Any filling keeps the tolerance, since the error is counted on the observed cells alone. A
good one keeps the model small. It depends on the block alone, so blocks can go in any order.
"""

import math

import numpy as np

from tensorsketch._base.arrays import CPU, epsilon, on_host, working_dtype
from tensorsketch._linalg.multilinear import fibres, mode_product, mode_products
from tensorsketch._linalg.scaling import energy, normalise
from tensorsketch._linalg.target import Target
from tensorsketch_backends import Array, backend_of

_RANKS = (1, 2, 3, 4, 5, 6, 8, 10, 13, 17, 24, 36, 54)
_MOST_SWEEPS = 80


def completed(
    block: Array, axis: int, target: Target, rank: int | None
) -> tuple[Array, Array | None]:
    """Return a block with no NaN or masked cells, and on the host where it had any."""
    origin, host = backend_of(block) or CPU, on_host(block)
    values, missing = np.ma.getdata(host), np.ma.getmask(host)
    if values.dtype.kind in "fc":
        missing = missing | np.isnan(values)
    if not missing.any():
        return block, None
    with CPU.scope():
        values = _filled(values, missing, axis, target, rank)
    return origin.from_host(values, working_dtype(values.dtype, origin)), missing


def _filled(block: Array, missing: Array, axis: int, target: Target, rank: int | None) -> Array:
    """Return a copy of a block of a stream along `axis`, with its missing cells filled."""
    values = np.array(block, working_dtype(block.dtype), order="C")
    np.copyto(values, 0, where=missing)
    values, unit, total = normalise(CPU, values, "block")
    tol = target.tol
    if target.rmse is not None and total:
        seen = values[~missing]
        tol = target.measuring(seen * unit).at(CPU, seen.dtype, seen.shape, total, unit).tol
    slices, gaps = np.moveaxis(values, axis, 0), np.moveaxis(missing, axis, 0)
    present = ~gaps.reshape(len(gaps), -1).all(axis=1)  # the others stay zeros, which cost nothing
    if total and present.all():
        slices[...] = _fill_slices(np.ascontiguousarray(slices), gaps, tol, rank)
    elif total and gaps[present].any():
        slices[present] = _fill_slices(slices[present], gaps[present], tol, rank)
    return values if unit == 1 else values * unit


def _fill_slices(slices: Array, gaps: Array, tol: float | None, rank: int | None) -> Array:
    """Fill the zeroed gaps of slices, in place.

    On a smooth field, cells that are always missing, such as land, are interpolated. That is
    the same linear map for each slice, so it adds no rank along the stream.
    """
    seen = len(gaps) - gaps.sum(axis=0)
    never = seen == 0
    means = _interpolated(
        (slices.sum(axis=0) / np.maximum(seen, 1))[None].astype(slices.dtype), never
    )
    smooth = never.any() and _is_smooth(slices[0], gaps[0])
    if not smooth or (seen % len(gaps)).any():
        np.copyto(slices, means, where=gaps)
        _fit_low_rank(slices, np.ascontiguousarray(gaps), tol, rank)
    return _interpolated(slices, never) if smooth else slices


def _is_smooth(field: Array, gaps: Array) -> bool:
    """Say whether neighbours along the long axes differ far less than cells do at large."""
    values = np.where(gaps, np.nan, field)
    steps = [abs(np.diff(values, axis=axis)) ** 2 for axis, n in enumerate(field.shape) if n > 8]
    known = [step[~np.isnan(step)] for step in steps]
    return bool(known) and all(k.size and k.mean() <= 0.5 * np.nanvar(values) for k in known)


def _interpolated(slices: Array, unknown: Array) -> Array:
    """Fill the same cells of each slice from ever coarser averages of the others, in place."""
    from scipy.ndimage import correlate1d

    if not unknown.any():
        return slices
    longest = max(unknown.shape)
    axes = [axis for axis, n in enumerate(unknown.shape, 1) if n > 4 or n == longest]
    weights = (~unknown)[None].astype(slices.real.dtype)
    sums = slices * weights
    for axis in axes:
        sums, weights = (_paired(array, axis) for array in (sums, weights))
    coarse = _interpolated(sums / np.maximum(weights, 1), weights[0] == 0)
    for axis in reversed(axes):
        coarse = np.take(coarse, np.arange(slices.shape[axis]) // 2, axis)
        coarse = correlate1d(coarse, [0.25, 0.5, 0.25], axis, mode="nearest")
    np.copyto(slices, coarse, where=unknown)
    return slices


def _paired(array: Array, axis: int) -> Array:
    turned = np.moveaxis(array, axis, 0)
    sums = turned[::2].copy(order="K")
    sums[: len(turned) // 2] += turned[1::2]
    return np.moveaxis(sums, 0, axis)


def _fit_low_rank(values: Array, gaps: Array, tol: float | None, most: int | None) -> None:
    """Refill the gaps from Tucker fits of rising rank, while that predicts the rest better."""
    absent = int(np.count_nonzero(gaps))
    present, observed = gaps.size - absent, (~gaps).astype(values.real.dtype)
    # Filling errors this small take a fiftieth of the tolerance.
    enough = (
        max(0.02 * (tol or 0) ** 2, (8 * epsilon(values.dtype)) ** 2) * energy(CPU, values) / absent
    )
    stride = min(1.8, gaps.size / present)  # any below 2 converges
    bases: list[Array] = [np.empty((n, 0), values.dtype) for n in values.shape]
    guess, best, sweeps, stalls = values, math.inf, 0, 0
    for rank in _RANKS:
        ranks = [min(rank, n) for n in values.shape]
        free = math.prod(ranks) + sum(r * (n - r) for r, n in zip(ranks, values.shape, strict=True))
        if rank > 1 and (2 * free > present or rank > 2 * (most or rank)):
            break
        score = math.inf
        while sweeps < _MOST_SWEEPS:
            fit, sweeps, before = _sweep(guess, bases, ranks), sweeps + 1, score
            guess = values - fit
            guess *= observed
            score = energy(CPU, guess) / present / max(0.1, 1 - free / present) ** 2
            guess *= stride
            guess += fit
            if score <= enough or score > 0.85 * before:
                break
        stalls = 0 if score < 0.97 * best else stalls + 1
        if score < best:
            best = score
            np.copyto(values, fit, where=gaps)
        if best <= enough or stalls == 2 or sweeps == _MOST_SWEEPS:
            break


def _sweep(tensor: Array, bases: list[Array], ranks: list[int]) -> Array:
    """Improve each basis by a step of subspace iteration, and return the projection on them."""
    rng, core = np.random.default_rng(ranks), tensor
    for mode, rank in enumerate(ranks):
        length, have = bases[mode].shape
        if rank == length:
            bases[mode] = np.eye(length, dtype=tensor.dtype)
            continue
        rows = fibres(CPU, core, mode)
        basis = np.hstack([bases[mode], rng.standard_normal((length, rank - have), "f4")])
        for _ in range(1 + (rank > have)):
            weights = CPU.matmul(rows, CPU.conj(basis))
            basis = CPU.qr(CPU.matmul(rows.T, CPU.conj(weights)))[0]
        bases[mode], core = basis, mode_product(CPU, core, CPU.adjoint(basis), mode)
    return mode_products(CPU, core, [None if b.shape[0] == b.shape[1] else b for b in bases])
