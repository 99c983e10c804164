"""Put a block on bases, and grow them until little enough is left out."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from tensorsketch._linalg.multilinear import mode_product
from tensorsketch._linalg.projection import Slabs
from tensorsketch._linalg.range_finder import Search, find_basis
from tensorsketch._linalg.ranks import Goal
from tensorsketch._linalg.rounding import energy_error, noise_floor
from tensorsketch._linalg.scaling import normalise, row_energies
from tensorsketch_backends import Array, Backend

from .panes import Pane, folded, suffix_norms

# Only speed and size rest on these.
# Shares of the error allowed: what is aimed for, and what may be spent if the rest is noise.
_SOFT, _HARD = 0.3, 0.95
_CLEAR = 15  # times its rounding error: a smaller loss is measured directly
_PRICE = 0.025
_FOLDING = 0.1  # of the error that the bases leave to spend
_STEADY = 1.1  # a block that loses no more than this times the last search's needs no new one


class Fit(NamedTuple):
    """A block's coefficients (slices, *widths), and the norm that each slice leaves outside."""

    bases: tuple[Array, ...]
    core: Array
    outside: Array


@dataclasses.dataclass(frozen=True)
class Slices:
    """A block that can be squared, with each slice's norm, and the error allowed from each on."""

    backend: Backend
    block: Array
    norms: Array
    allowed: Array | None  # None if only a rank was asked for

    def after(self, count: int) -> Self:
        """Return those that follow the first few."""
        allowed = None if self.allowed is None else self.allowed[count:]
        return type(self)(self.backend, self.block[count:, ...], self.norms[count:], allowed)

    @property
    def _noise(self) -> Array:
        share = noise_floor(self.backend.dtype_of(self.block), 1.0) ** 0.5
        return 2 * share * suffix_norms(self.norms)

    def _unit_sized(self, values: Array) -> Array:
        """Divide the first slices of an array by their norms."""
        norms = self.norms[: values.shape[0]].reshape(-1, *[1] * (values.ndim - 1))
        inverse = 1 / np.where(norms > 0, norms, 1.0)
        return values * self.backend.from_host(inverse, self.backend.dtype_of(values))

    def _energies(self, values: Array) -> Array:
        return row_energies(self.backend, self.backend.xp.reshape(values, (len(self.norms), -1)))

    def _rounding(self, level: float) -> float | None:
        """Return the share by which a difference of energies may be off, if that is slight."""
        sizes, dtype = suffix_norms(self.norms), self.backend.dtype_of(self.block)
        if self.allowed is not None:
            level = np.min(self.allowed[sizes > 0] / sizes[sizes > 0], initial=1.0)
        rounding = sum(energy_error(dtype, length) for length in self.block.shape[1:])
        return rounding if _CLEAR * rounding <= level**2 else None

    def _by_difference(self, bases: Sequence[Array], core: Array, rounding: float) -> Fit:
        lost = (1 + rounding) * self.norms**2 - self.backend.to_host(self._energies(core))
        return Fit(tuple(bases), core, np.sqrt(np.maximum(lost, 0.0)))

    def fit(self, bases: Sequence[Array], level: float = 0.0) -> Fit:
        """Project the block. `level` is the relative loss to expect, if no error was asked for."""
        backend, core, rounding, direct = self.backend, self.block, self._rounding(level), []
        for mode, basis in reversed(list(enumerate(bases, 1))):
            smaller = mode_product(backend, core, backend.adjoint(basis), mode)
            if rounding is None:
                left = mode_product(backend, smaller, basis, mode)
                left -= core
                direct.append(self._energies(left))
            core = smaller
        if rounding is not None:
            return self._by_difference(bases, core, rounding)
        lost = backend.to_host(sum(direct[1:], direct[0])).astype(float)
        return Fit(tuple(bases), core, np.sqrt(lost))

    def grown(self, bases: Sequence[Array], limits: Sequence[int], seed: int) -> Fit:
        """Project on bases that leave out no more than is allowed, or grow as far as `limits`.

        For a rank alone, all slices count alike, since the loudest may be the first to leave.
        """
        backend, found, lost = self.backend, list(bases), 0.0
        block = self._unit_sized(self.block) if self.allowed is None else self.block
        values, unit, total = normalise(backend, block)
        matters = 0.0 if self.allowed is None else min(self.allowed[0] / unit, 2 * total**0.5) ** 2
        tensor = Slabs(backend, [values], energy=total)
        for mode in reversed(range(len(bases))):
            most = ((0.98 * _HARD) ** 2 * matters - lost) * (0.95 if mode else 1.0)
            enough = (_SOFT**2 * matters - lost) / (mode + 1)
            goal = Goal(
                math.inf if self.allowed is None else most, enough, matters, _PRICE, limits[mode]
            )
            grown = find_basis(tensor, total, mode + 1, goal, Search(seed=seed), bases[mode])
            assert grown is not None
            found[mode], tensor, loss = grown
            lost += loss
        if (rounding := self._rounding(0.0)) is None or unit != 1:
            return self.fit(found)
        return self._by_difference(found, tensor.whole(), rounding)

    def level(self, found: Fit) -> float:
        """Return the relative loss: of the block, or for a rank alone, of a typical slice."""
        if self.allowed is not None:
            return math.hypot(*found.outside) / (math.hypot(*self.norms) or 1.0)
        present = self.norms > 0
        shares = found.outside[present] / self.norms[present]
        return math.hypot(*shares) / math.sqrt(len(shares) or 1)

    def suits(self, found: Fit, level: float) -> bool:
        """Say whether a fit needs no search, if the last search left this level."""
        lost, steady = math.hypot(*found.outside), self.level(found) <= _STEADY * level
        if lost <= self._noise[0] or self.allowed is None:
            return bool(lost <= self._noise[0] or steady)
        return bool(lost <= (_HARD if steady else _SOFT) * self.allowed[0])

    def first_failing(self, found: Fit) -> int:
        """Return where the longest proper suffix starts that loses too much, or else the count."""
        count = len(self.norms)
        if self.allowed is None:
            return count
        failing = suffix_norms(found.outside) > _HARD * self.allowed + self._noise
        return 1 + int(np.argmax(np.append(failing[1:], True)))

    def pane(self, found: Fit, account: Array, unit: float, most: int) -> Pane:
        """Return the pane of the first slices, whose account is given, folded to `most` at most."""
        count, lost = len(account), suffix_norms(found.outside)
        account = account.copy()
        account["outside"] = found.outside[:count] * unit
        pane = Pane(found.bases, self._unit_sized(found.core[:count, ...]), None, account)
        room = _FOLDING * (lost if self.allowed is None else self.allowed - lost)
        return folded(self.backend, pane, np.maximum(room, self._noise / 4)[:count] * unit, most)
