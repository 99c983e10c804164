"""Turn a mode's principal directions into a transform that is cheap to store."""

import math
from collections.abc import Sequence

import numpy as np

from tensorsketch_backends import Array

from ._bases import Basis, Kind, fixed

# A coefficient of c steps takes about BYTES_PER_DOUBLING * log2(1 + (SHARPNESS * c)^2) bytes,
# with its error priced in.
BYTES_PER_DOUBLING, SHARPNESS = 0.065, 2.5
_COARSENESS = 1.75  # an error in a direction moves its coefficients by about this many steps
_DOMAINS = (Kind.IDENTITY, Kind.COSINE, Kind.WAVELET)


def error_bytes(cells: int, rmse: float) -> float:
    """Return the part of the guessed bytes that is the price of an RMSE, which is in steps."""
    return cells * BYTES_PER_DOUBLING * (SHARPNESS * rmse) ** 2 / math.log(2)


def _bytes(scaled: Array) -> Array:
    """Guess the bytes of each column, which is in units of its step."""
    squares = np.square(SHARPNESS * scaled, dtype=np.float32)
    return BYTES_PER_DOUBLING * np.log2(1 + squares).sum(axis=0)


class Learned:
    """The principal directions of a mode, from the Gram matrix of its coefficients in steps."""

    def __init__(self, gram: Array, within: Basis, count: int) -> None:
        energies, vectors = np.linalg.eigh(gram)
        energies, self._length = np.maximum(energies[::-1], 0), within.length
        self.directions = within.matrix.T @ vectors[:, ::-1]
        # A weak direction is no use: its coefficients round to zero in any basis.
        peaks = energies * np.max(self.directions**2, axis=0)
        useful = (energies > 0.07 * count) | (peaks > 4)
        self._rank = int(np.argmin(np.append(useful[:-1], False)))
        self._scales = np.sqrt(energies[: self._rank]) / _COARSENESS
        scaled = self.directions[:, : self._rank] * self._scales
        domains = [kind for kind in _DOMAINS if self._length >= kind.shortest]
        sizes = {kind: _bytes(fixed(kind, self._length) @ scaled) for kind in domains}
        self._kind = min(sizes, key=lambda kind: sizes[kind].sum())
        # Each direction is orthogonal to those before it, and so has fewer entries to store.
        self._sizes = sizes[self._kind] * (1 - np.arange(self._rank) / self._length)

    def ranks(self, eighths: Sequence[int]) -> list[int]:
        """Return the count of useful directions, and so many eighths of it."""
        return sorted({self._rank * share // 8 for share in (8, *eighths)} - {0}, reverse=True)

    def size(self, rank: int) -> float:
        """Guess the bytes of the transform with so many of them."""
        return 12 + float(self._sizes[:rank].sum())

    def basis(self, rank: int) -> Basis:
        """Return that transform, with each direction as fine as its strength is worth."""
        turned = fixed(self._kind, self._length) @ self.directions[:, :rank]
        reflectors, factors = np.linalg.qr(turned, mode="raw")
        table = np.triu(reflectors, 1) * factors[:, None]
        table[np.diag_indices(rank)] = abs(factors - 1)
        table = np.rint(table * self._scales[:rank, None]).astype(np.int64)
        return Basis(self._kind, self._length, table)
