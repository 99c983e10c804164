"""Look at a few fibres of each mode, to choose the order of the modes and their samples."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tensorsketch._linalg.slabs import Slabs
from tensorsketch_backends import Array

_FIBRES = 32
_LEAST_SAMPLE, _PER_DIRECTION = 1024, 20
_USUAL = 0.6  # of a mode's length: the guess, where a few fibres cannot show the rank
_SMALL = 1 << 27  # operations in a Gram matrix, below which any order is quick
_PASS = 16  # reading a tensor costs as much as a product with this many directions


class Step(NamedTuple):
    """A mode, about how many directions it will keep, and the share of its fibres that count."""

    mode: int
    guess: int
    even: float = 0.5

    @property
    def needed(self) -> float:
        """How many fibres it takes to find the directions well."""
        return max(_LEAST_SAMPLE, _PER_DIRECTION * self.guess / self.even)

    def sample_size(self, tensor: Slabs) -> int:
        """Return how many fibres to find them in: all, unless a sample is much cheaper."""
        count, length = tensor.count(self.mode), tensor.shape[self.mode]
        # What it costs to pick a fibre out, and to put it in a Gram matrix: operations for a cell.
        pick, gram = 150 if self.mode == len(tensor.shape) - 1 else 350, max(60, length)
        size = int(max(self.needed, 0.3 * count * self.guess / (pick + gram)))
        return size if 1.2 * size * (pick + gram) < count * gram else count

    def cost(self, tensor: Slabs) -> float:
        """Return the cost of this step, over the share of the tensor that it removes."""
        length = tensor.shape[self.mode]
        gram = length / 2 * self.sample_size(tensor) / tensor.count(self.mode)
        copy = _PASS / 2 * (0 < self.mode < len(tensor.shape) - 1)
        return (_PASS + gram + copy + self.guess) / max(1e-3, 1 - self.guess / length)


def plan(tensor: Slabs, share: float | None, widths: Sequence[int]) -> list[Step]:
    """Return the steps in their best order.

    `share` is that of the energy which may be lost in all. Without it, `widths` are kept.
    """
    steps = []
    for mode, (length, width) in enumerate(zip(tensor.shape, widths, strict=True)):
        step, most = Step(mode, length), length
        if share is not None and length > 4:
            most = math.ceil(_USUAL * length)
        if length > 4 and math.prod(tensor.shape) * max(tensor.shape) > _SMALL:
            rows = tensor.backend.to_host(tensor.sample(mode, _FIBRES))
            step = looked_at(mode, rows, (share or 0.0) / len(widths))
        guess = length if share is None else step.guess
        steps.append(step._replace(guess=min(guess, most, width)))
    return sorted(steps, key=lambda step: step.cost(tensor))


def looked_at(mode: int, rows: Array, share: float) -> Step:
    """Guess from a few fibres how many directions leave out this share of the energy."""
    rows = rows.astype(np.result_type(rows, float))
    energies = np.vecdot(rows, rows).real
    if not energies.any():
        return Step(mode, rows.shape[1], 1 / _FIBRES)
    # A few strong fibres would hide the others. Those above the mean are scaled down to it.
    excess = np.maximum(energies / energies.mean(), 1)
    rows /= np.sqrt(excess)[:, None]
    rows = rows if len(rows) <= rows.shape[1] else rows.T
    lost = np.cumsum(np.linalg.eigvalsh(rows @ rows.conj().T))
    seen = np.count_nonzero(lost > share * lost[-1])
    # The nearer that is to the number of fibres that count, the more directions they have missed.
    guess = math.ceil(seen / max(0.02, 1 - 1.1 * seen / _worth(energies / excess)))
    return Step(mode, max(1, guess), _worth(energies) / len(energies))


def _worth(energies: Array) -> float:
    """Return how many fibres of equal energy would tell as much as fibres of these energies."""
    shares = energies / energies.sum()
    return float(1 / (shares @ shares))
