"""How a stream shares its rank or its tolerance among its truncations."""

import math
from typing import NamedTuple

from tensorsketch._linalg.target import Allowance

from .growth import Goal
from .ledger import Ledger

# Shares of the squared tolerance that the stream aims to spend. The last truncation, which
# sees everything, spends the rest.
_SOFT_FIXED, _SOFT_GROWING = 0.07, 0.08
_THINNING = 0.66  # of a mode's equal share
_PRICE = 0.025
# Shares of the tolerance itself that it may spend when the data leaves no choice.
_HARD_FIXED, _HARD = 0.97, 0.99
# A merge may be one of many in a tree, so it takes only a share of the room that is left.
_MERGE_SHARE = 0.12


def held_for(rank: int) -> int:
    """Return how many directions to hold, so that the last cut can choose `rank` of them well."""
    return max(2 * rank + 1, 8)


class Budget(NamedTuple):
    """The targets of one stream. The growing mode comes last."""

    allowance: Allowance  # for the slices so far
    widths: tuple[int, ...]  # the most directions held for each mode
    thrift: float = 1.0  # scales what blocks aim to lose. Losses before a merge loosen the bound.

    @property
    def tol(self) -> float | None:
        """The relative error that those slices may have, if any was asked for."""
        return self.allowance.tol

    def allowed(self, ledger: Ledger) -> float:
        """Return the error, as a norm, that the data so far allows."""
        return self.allowance.error(ledger.drift) * math.sqrt(ledger.total)

    def matters(self, energy: float) -> float:
        """Return the loss that data of this energy is allowed."""
        return (self.tol or 0.0) ** 2 * energy

    def for_block(self, ledger: Ledger, mode: int, energy: float) -> Goal:
        """Return the goal for a block of this energy, whose modes go from last to first."""
        allowed = self.allowed(ledger)
        most = min(_HARD_FIXED * allowed, _HARD * allowed - math.sqrt(ledger.growing))
        hard = (max(0.0, most) ** 2 - ledger.fixed) * (0.95 if mode else 1.0)
        soft = (self.thrift * _SOFT_FIXED * allowed**2 - ledger.fixed) / (mode + 1)
        limit = self.widths[mode] + self.step(mode, self.widths[mode] if self.tol is None else 0)
        return Goal(min(soft, hard), hard, _PRICE * self.matters(energy), limit, self.thrift)

    def for_growing(self, ledger: Ledger, share: float = 1.0) -> Goal:
        """Return the goal for the growing mode."""
        allowed = self.allowed(ledger)
        hard = share * (max(0.0, _HARD * allowed - math.sqrt(ledger.fixed)) ** 2 - ledger.growing)
        soft = share * (_SOFT_GROWING * allowed**2 - ledger.growing)
        return Goal(min(soft, hard), hard, share * _PRICE * allowed**2, self.widths[-1])

    def for_thinning(self, ledger: Ledger, energy: float) -> float:
        """Return what a block of this energy may lose along the growing mode, before the others.

        Such a loss never loosens the bound, so it takes much of that mode's share of the target.
        """
        share = self.thrift * _THINNING / len(self.widths)
        return min(share * self.matters(energy), self.for_growing(ledger).hard / 2)

    def for_merge(self, ledger: Ledger, mode: int) -> Goal:
        """Return the goal for the union of two streams' directions in one mode."""
        if mode == len(self.widths) - 1:
            return self.for_growing(ledger, _MERGE_SHARE)
        room = max(0.0, _HARD * self.allowed(ledger) - ledger.plain_bound)
        loss = (room * _MERGE_SHARE / (len(self.widths) - 1)) ** 2
        return Goal(loss, loss, 0.0, self.widths[mode])

    def step(self, mode: int, held: int = 0) -> int:
        """Return how many new directions to try at once."""
        if self.tol is not None:
            return max(16, held // 32 * 8)
        return max(self.widths[mode] - held, 8, self.widths[mode] // 24 * 8)
