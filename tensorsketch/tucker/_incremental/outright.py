"""Shrink a tensor that is all in memory to a core, one mode at a time, with no stream.

Each basis comes from a sample of fibres and has a few directions to spare. What it loses is
then known from norms, so a poor sample can cost time or size, but never the bound.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tensorsketch._base.arrays import epsilon
from tensorsketch._linalg.scaling import energy
from tensorsketch._linalg.slabs import Slabs
from tensorsketch._linalg.spectra import dominant, is_white, principal_within, tails
from tensorsketch._linalg.truncation import Cut
from tensorsketch_backends import Array, Backend

from .growth import WHITE_PRICE
from .pilot import Step, plan

_CORE_BLOCKS = 8  # the tensor must shrink to this many working blocks at its first mode
_SAMPLE_BLOCKS = 2
_SURPRISE = 0.08  # of the allowed loss: a sample whose forecast is off by more is drawn again
_SPARE = 1.5  # times the guess: how many directions a randomised search looks for


@dataclasses.dataclass(frozen=True)
class Aim:
    """What one mode may lose.

    Attributes
    ----------
    room : float or None
        The energy that this mode and the later ones may lose. None keeps `limit` directions.
    later : float
        How many times this mode's share of it those are due.
    noise : float
        The energy of the rounding errors, which is not worth a direction.
    """

    room: float | None
    later: float
    limit: int
    noise: float

    @property
    def most(self) -> float:
        """The greatest loss that will do."""
        if self.room is None:
            return math.inf
        return max(self.noise, self.room * (0.97 if self.later else 0.995))

    def keep(self, energies: Array, lost: Array, count: int, length: int) -> int:
        """Return how many directions to keep, given what is lost without each and those after it.

        In the smallest model, a mode's rank times the energy of its last direction is the same
        for all modes, and about twice what each loses. That is the price that a direction must pay.
        """
        wanted, places = lost > self.noise, np.arange(len(energies))
        if self.room is not None:
            price = (2 + 0.5 * places / (length - places)) * (self.room - lost) / max(1, self.later)
            white = is_white(energies, lost, min(count, length), max(count, length))
            price[white & (4 * places < length)] *= WHITE_PRICE
            wanted &= (lost > self.most) | ((6 + places) * energies >= price)
        return max(1, min(self.limit, int(np.argmin(np.append(wanted, False)))))


class Found(NamedTuple):
    """A basis, and the energy that its own fibres say that the tensor will lose."""

    basis: Array
    expected: float
    sampled: int


def shrink(
    tensor: Slabs, total: float, allowed: float | None, widths: Sequence[int], seed: int
) -> Cut | None:
    """Return a core of at most `widths` that loses less than `allowed`, if those let it.

    Its directions come strongest first. None means that the tensor needs a stream: it shrinks
    too little, or it has features too rare for a sample to find.
    """
    backend, dtype, eps = tensor.backend, tensor.dtype, epsilon(tensor.dtype)
    steps = plan(tensor, None if allowed is None else allowed / total, widths)
    # A mode's due share of the loss follows what its directions cost: the core, and its factor.
    cells = math.prod(step.guess for step in steps)
    shares = [cells + step.guess * tensor.shape[step.mode] for step in steps]
    factors: list[Array] = [None] * len(steps)
    lost, doubt, before = 0.0, 0.0, total
    for done, step in enumerate(steps):
        mode, count, length = step.mode, tensor.count(step.mode), tensor.shape[step.mode]
        room = None if allowed is None else allowed - lost - 2 * doubt
        later = sum(shares[done + 1 :]) / shares[done]
        aim = Aim(room, later, widths[mode], noise=(4 * eps) ** 2 * total)
        most = _SAMPLE_BLOCKS * backend.block_bytes // (length * dtype.itemsize)
        most = min(count, max(most, 256))
        size = step.sample_size(tensor)
        while True:
            basis, expected, size = _basis(tensor, step, size, most, before, aim, seed)
            if count * basis.shape[1] * dtype.itemsize > _CORE_BLOCKS * backend.block_bytes:
                return None
            blur = blur_of(backend, basis) * before
            least = allowed if allowed and 80 * blur <= allowed else expected
            core = tensor.coefficients(basis, mode, least / total)
            after = energy(backend, core)
            loss = before - after
            if basis.shape[1] == length:
                loss = blur = 0.0
            elif 80 * blur > max(allowed or 0.0, loss):  # the difference cancelled
                loss, blur = tensor.residual(core, basis, mode), 0.0
            surprise = _SURPRISE * max(allowed or 0.0, expected + lost) + aim.noise
            excess = (loss - expected) / surprise
            enough = loss <= max(aim.most, 4 * aim.noise) or basis.shape[1] == aim.limit
            if size == count or (enough and (excess <= 1 or size >= most)):
                break
            if size >= most:
                return None
            size, step = math.ceil(size * max(4, 2 * excess)), step._replace(guess=basis.shape[1])
        factors[mode] = basis
        lost, doubt, before = lost + loss, math.hypot(doubt, blur), after
        tensor = Slabs(backend, core, dtype)
    return Cut(tensor.array, factors, max(0.0, lost) + doubt)


def blur_of(backend: Backend, basis: Array) -> float:
    """Return the rounding error in the energy of a projection, as a share of it.

    Errors in a sum mostly cancel, but not those of equal terms, as a constant field gives.
    """
    eps, first = epsilon(backend.dtype_of(basis)), backend.to_host(basis[:, 0])
    equal = np.count_nonzero(abs(first[1:] - first[:-1]) < len(first) * eps * abs(first[1:]))
    return eps * (24 + equal / 2)


def _basis(
    tensor: Slabs, step: Step, size: int, most: int, total: float, aim: Aim, seed: int
) -> Found:
    """Find a mode's basis in `size` fibres, or up to `most` if these show that they are too few."""
    backend, count = tensor.backend, tensor.count(step.mode)
    while True:
        size = min(count if 2 * size > count else size, most)
        rows = tensor.sample(step.mode, size)
        sampled = total if size == count else energy(backend, rows)
        basis, expected = _strongest(backend, rows, sampled, count / size, aim, step.guess, seed)
        step = step._replace(guess=basis.shape[1])
        if size == most or 2 * size > step.needed:
            return Found(basis, expected, size)
        size = step.sample_size(tensor)


def _strongest(
    backend: Backend, rows: Array, total: float, weight: float, aim: Aim, guess: int, seed: int
) -> tuple[Array, float]:
    """Return the directions to keep and their loss, from rows that each stand for `weight`."""
    count, length = rows.shape
    width = aim.limit if aim.room is None else math.ceil(_SPARE * guess)
    while length > 128 and 4 * (width + 8) < min(count, length):  # cheaper than all of them
        directions, energies = dominant(backend, rows, width + 8, seed)
        rest = total - energies.sum()
        if rest < 400 * epsilon(backend.dtype_of(rows)) * total:  # the difference cancelled
            sample = Slabs(backend, rows, backend.dtype_of(rows))
            rest = sample.residual(sample.coefficients(directions, 1, 1.0), directions, 1)
        energies, lost = weight * energies, weight * tails(energies, rest)
        keep = aim.keep(energies, lost[:-1], count, length)
        if keep <= width:
            return directions[:, :keep], lost[keep]
        least = max(0.0, lost[-1] - aim.most / 2) / (energies[width] or math.inf)
        width = math.ceil(2 * (width + least))
    loss = aim.most / weight if aim.room is not None else 0.0
    directions, energies, _ = principal_within(backend, rows, loss, total=total)
    energies, lost = weight * energies, weight * tails(energies)
    keep = aim.keep(energies, lost[:-1], count, length)
    return directions[:, :keep], lost[keep]
