"""Project the fibres of a block on a basis, and grow the basis until little enough is left."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tensorsketch._base.arrays import DType, epsilon
from tensorsketch._linalg.multilinear import fibres, projected
from tensorsketch._linalg.sampling import draw
from tensorsketch._linalg.scaling import energy
from tensorsketch._linalg.spectra import (
    complete,
    dominant,
    is_white,
    new_directions,
    principal,
    principal_within,
    tails,
)
from tensorsketch_backends import Array, Backend

_SAMPLE = 1024  # the fewest fibres that new directions are sought in
_OVERSAMPLING = 8
_SHORT = 256
CANCELLING = 50  # times its doubt: a smaller loss is measured directly
WHITE_PRICE = 16  # white noise takes most of a mode to remove


@dataclasses.dataclass(frozen=True)
class Goal:
    """How much energy a truncation may lose.

    `hard` must be met. Past that, directions are kept until `soft` is met, but only while
    they are worth their place: at position j, one of energy e is if (j + 8) e >= `price`.
    White noise has a higher price, since it takes most of a mode to remove.
    """

    soft: float
    hard: float
    price: float
    limit: int  # the most directions in all
    discount: float = 1.0  # on the price; white noise gets only its square root

    def above(self, noise: float) -> "Goal":
        """Return the goal with at least this much loss allowed."""
        return dataclasses.replace(self, soft=max(self.soft, noise), hard=max(self.hard, noise))

    def keep(self, energies: Array, lost: Array, white: Array, held: int = 0) -> int:
        """Return how many of the directions to keep, besides `held` others."""
        price = self.price * np.where(white, WHITE_PRICE * self.discount**0.5, self.discount)
        worthwhile = (held + 9 + np.arange(len(energies))) * energies >= price
        wanted = (lost > self.hard) | ((lost > self.soft) & worthwhile)
        return max(0, min(int(np.argmin(np.append(wanted, False))), self.limit - held))


def truncate(
    backend: Backend, core: Array, mode: int, goal: Goal, noise: float
) -> tuple[Array, Array, float]:
    """Return a core cut along one mode, the directions kept and the energy lost.

    `noise` is the energy of the rounding errors in it, which is not worth a direction.
    """
    rows = fibres(backend, core, mode)
    directions, energies, doubt = principal_within(backend, rows, goal.soft, noise)
    lost = tails(energies, doubt)
    white = is_white(energies, lost[:-1], min(rows.shape), max(rows.shape))
    goal = goal.above(noise)
    keep = max(1, goal.keep(energies, lost[:-1], white))
    kept = directions[:, :keep]
    core = projected(backend, core, kept, mode, lost[keep] / (lost[0] or 1.0))
    return core, kept, float(lost[keep])


class Measured(NamedTuple):
    """Fibres' coefficients (width, count) and energy, and what else is known already.

    `kept` is the coefficients' energy. `left` is what each fibre loses, and `lost` its sum.
    """

    coefficients: Array
    total: float
    kept: float | None = None
    left: Array | None = None
    lost: float = 0.0


def foreseen(backend: Backend, rows: Array, bases: Sequence[Array], close: bool) -> list[Measured]:
    """Project a block on each basis in turn, as if none would grow, with one read to the host.

    Losses are measured directly, but the first only if the fit is `close`, since that reads more.
    """
    xp, steps, sums = backend.xp, [], []
    for number, basis in enumerate(bases):
        rows = xp.reshape(rows, (-1, basis.shape[0]))
        coefficients = backend.matmul(backend.adjoint(basis), rows.T)
        direct = (close or number) and basis.shape[1] < basis.shape[0]
        left = _left(backend, rows, basis, coefficients) if direct else None
        sums.append(backend.energy(rows) if left is None else xp.sum(left))
        sums.append(backend.energy(coefficients))
        steps.append((coefficients, left))
        rows = coefficients
    pairs = backend.to_host(xp.stack(sums)).astype(float).reshape(-1, 2).tolist()
    return [
        Measured(found, first, kept)
        if left is None
        else Measured(found, first + kept, kept, left, first)
        for (found, left), (first, kept) in zip(steps, pairs, strict=True)
    ]


def _left(backend: Backend, rows: Array, basis: Array, coefficients: Array) -> Array:
    """Return the energy that each fibre has outside a basis."""
    length = basis.shape[0]
    if backend.distant and length <= _SHORT:  # more operations, and two passes fewer
        identity = backend.xp.eye(length, dtype=basis.dtype, device=backend.device)
        return backend.energies(rows @ (identity - backend.conj(basis) @ basis.T))
    residual = coefficients.T @ basis.T
    residual -= rows
    return backend.energies(residual)


def doubt_share(dtype: DType, length: int) -> float:
    """Return the share of their energy by which a difference of fibres' energies may be off."""
    return epsilon(dtype) * (40 + length / 64)


class Projection:
    """Fibres (count, length) on an orthonormal basis, and the energy that this leaves out.

    `lost` is never less than the truth.
    """

    def __init__(
        self, backend: Backend, fibres: Array, basis: Array, known: Measured | None = None
    ) -> None:
        if known is None:
            coefficients, total = backend.project(fibres, basis)
            known = Measured(coefficients, float(total))
        self.backend, self.fibres, self.basis, self._known = backend, fibres, basis, known
        self.coefficients, self.total, self.lost = known.coefficients, known.total, known.total
        self._left: Array | None = None  # what each fibre loses, if that had to be found
        self._eps = epsilon(backend.dtype_of(fibres))

    @property
    def noise(self) -> float:
        """The energy of the rounding errors, which is not worth a direction."""
        return (4 * self._eps) ** 2 * self.total

    @functools.cached_property
    def _energies(self) -> Array:
        return self.backend.energies(self.fibres)

    def measure(self, matters: float) -> None:
        """Find what is lost, well enough for decisions about energies of `matters`."""
        backend, xp = self.backend, self.backend.xp
        (count, length), width = self.fibres.shape, self.basis.shape[1]
        known = self._known if self._known.coefficients is self.coefficients else None
        self._left, self.lost = None, self.total
        if width == length:
            self.lost = 0.0
        elif known and known.left is not None:
            self._left, self.lost = known.left, known.lost
        elif width:
            kept = known.kept if known and known.kept else energy(backend, self.coefficients)
            difference = self.total - kept
            doubt = doubt_share(backend.dtype_of(self.fibres), length) * self.total
            self.lost = max(0.0, difference) + doubt
            if CANCELLING * doubt > max(matters, difference):
                parts = backend.split(count, length * backend.dtype_of(self.fibres).itemsize)
                self._left = xp.concat(backend.map(self._left_in, parts))
                self.lost = float(xp.sum(self._left))

    def _left_in(self, part: slice) -> Array:
        return _left(self.backend, self.fibres[part, :], self.basis, self.coefficients[:, part])

    def grow(self, goal: Goal, matters: float, seed: int, first: int, enough: int) -> bool:
        """Add directions, `first` at a time and then more. Say whether any stood out from noise.

        With `enough` directions, noise ends the search even if the goal is not met.
        """
        backend, xp = self.backend, self.backend.xp
        count, length = self.fibres.shape
        goal, fruitful, step = goal.above(self.noise), False, first
        while self.lost > goal.soft and (held := self.basis.shape[1]) < min(goal.limit, length):
            candidates = self._candidates(min(step, length - held, goal.limit - held), seed)
            if not candidates.shape[1]:
                break
            found = backend.matmul(backend.adjoint(candidates), self.fibres.T)
            rotation, energies = principal(backend, found.T)
            energies = energies[energies > self.noise / length]
            lost = tails(energies, max(0.0, self.lost - energies.sum()))[:-1]
            white = is_white(energies, lost, length - held, count)
            keep = goal.keep(energies, lost, white, held)
            if not keep or (white[0] and held >= enough):
                break
            fruitful |= not white[0]
            rotation = rotation[:, :keep]
            self.basis = xp.concat([self.basis, backend.matmul(candidates, rotation)], axis=1)
            found = backend.matmul(backend.adjoint(rotation), found)
            self.coefficients = xp.concat([self.coefficients, found]) if held else found
            self.measure(matters)
            if keep < len(energies) and self.lost <= goal.hard:
                break
            step *= 2
        return fruitful

    def ensure_direction(self) -> None:
        """Give an empty basis one direction, so that the core is never empty."""
        if not self.basis.shape[1]:
            self.basis = complete(self.backend, self.basis, 1)
            self.coefficients = self.backend.adjoint(self.basis) @ self.fibres.T
            self.measure(0.0)

    def _candidates(self, width: int, seed: int) -> Array:
        """Return up to `width` strong directions of what is left, orthogonal to the basis."""
        backend = self.backend
        sample = self._sample(max(_SAMPLE, 12 * width))
        probes = width + _OVERSAMPLING
        if min(sample.shape) <= 3 * probes:
            directions = principal(backend, sample)[0]
        else:
            directions = dominant(backend, sample, probes, seed)[0]
        return new_directions(backend, directions[:, : min(width, directions.shape[1])], self.basis)

    def _sample(self, size: int) -> Array:
        """Return what some fibres lose, weighted so that their Gram matrix stands for all.

        Fibres are drawn in proportion to their loss, so a lone spike cannot be missed.
        """
        backend, count = self.backend, self.fibres.shape[0]
        sample, coefficients, weights = self.fibres, self.coefficients, None
        if count > 1.5 * size:
            left = self._left
            if left is None:
                left = self._energies - backend.energies(coefficients.T)
            rows, chances = draw(np.maximum(backend.to_host(left), 0.0, dtype=float), size)
            weights = chances[:, None] ** -0.5
            sample = backend.take(sample, rows, 0)
            coefficients = backend.take(coefficients, rows, 1)
        if self.basis.shape[1]:
            explained = backend.matmul(coefficients.T, self.basis.T)
            explained -= sample
            sample = explained
        if weights is not None:  # the sample is a copy by now
            sample *= backend.from_host(weights, backend.dtype_of(sample))
        return sample
