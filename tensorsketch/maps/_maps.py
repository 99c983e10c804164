"""Random matrices, any rows of which can be made on demand."""

import dataclasses
import functools
import math
from collections.abc import Sequence

import numpy as np

from tensorsketch._base import checks
from tensorsketch_backends import Array

from ._bits import bits, hashed, key, signs, uniform

_SEGMENT = 1024  # rows of one transform, where the number of rows is unknown
_LONGEST_SEGMENT = 1 << 14


def _gaussian(words: Array) -> Array:
    from scipy.special import ndtri

    return ndtri(uniform(words))


def _sparse(words: Array) -> Array:
    return signs(words) * (uniform(words) < 1 / 3) * math.sqrt(3)


_ENTRYWISE = {"gaussian": _gaussian, "rademacher": signs, "sparse": _sparse}
KINDS = (*_ENTRYWISE, "ssrft", "srht", "count")


@dataclasses.dataclass(frozen=True)
class RandomMap:
    """A random matrix with `size` columns, whose entries have mean 0 and variance 1.

    Parameters
    ----------
    kind : {"gaussian", "rademacher", "sparse", "ssrft", "srht", "count"}
        "sparse" has a third of its entries nonzero. "ssrft" is the scrambled subsampled
        cosine transform, which has orthogonal columns. Past 16,384 rows, or with no
        `length`, it is a stack of independent transforms. "srht" is distinct columns of
        a Hadamard matrix with random signs on its rows, for any length. "count" has one
        entry in each row.
    size : int
        The number of columns.
    seed : int
    role : str
        Maps of one seed and different roles are independent.
    length : int, optional
        The number of rows, if it is known. Only "ssrft" depends on it.

    Examples
    --------
    >>> signs = RandomMap("rademacher", size=3, seed=0)
    >>> bool((signs.rows([2**40])[0] == signs.rows([7, 2**40])[1]).all())
    True
    """

    kind: str
    size: int
    seed: int = 0
    role: str = ""
    length: int | None = None

    def __post_init__(self) -> None:
        checks.choice("kind", self.kind, KINDS)
        checks.integer("size", self.size)
        checks.seed(self.seed)

    def rows(self, positions: Array) -> Array:
        """Return the rows at the positions, as a float64 NumPy array (count, size)."""
        where = np.asarray(positions)
        if where.ndim != 1 or (where.size and (where.dtype.kind not in "iu" or where.min() < 0)):
            raise ValueError("positions must be a list of integers that are not negative")
        if self.kind in _ENTRYWISE:
            row_keys = bits(key(self.seed, self.role), where)
            return _ENTRYWISE[self.kind](bits(row_keys[:, None], np.arange(self.size)))
        if self.kind == "count":
            buckets, values = count_entries(self, where)
            return (buckets[:, None] == np.arange(self.size)) * values[:, None]
        if self.kind == "srht":
            parity = np.bitwise_count(where.astype(np.uint64)[:, None] & self._hadamard_columns())
            return signs(parity + bits(key(self.seed, self.role), where)[:, None])
        return self._scrambled(where)

    def _hadamard_columns(self) -> Array:
        """Draw columns that differ in their low bits, and so are distinct at every length."""
        low = 1 << (self.size - 1).bit_length()
        words = bits(key(self.seed, f"{self.role}/columns"), np.arange(low))
        low_bits = np.argsort(words)[: self.size].astype(np.uint64)
        return words[: self.size] * np.uint64(low) + low_bits

    def _scrambled(self, where: Array) -> Array:
        known = self.length is not None and self.length <= _LONGEST_SEGMENT
        length = max(self.length if known and self.length else _SEGMENT, self.size)
        segments, within = np.divmod(where.astype(np.uint64), np.uint64(length))
        out = np.empty((len(where), self.size))
        order = np.argsort(segments, kind="stable")
        for group in np.split(order, np.flatnonzero(np.diff(segments[order])) + 1):
            if group.size:
                out[group] = _transform(self, int(segments[group[0]]), length)[within[group]]
        return out


def count_entries(spec: RandomMap, positions: Array) -> tuple[Array, Array]:
    """Return the column and the value of the one entry in each of these rows of a count map."""
    buckets, flips = hashed(key(spec.seed, spec.role), positions, spec.size)
    return buckets, flips * spec.size**0.5


@functools.lru_cache(maxsize=4)
def _transform(spec: RandomMap, segment: int, length: int) -> Array:
    """Return (R F P F P')^T: R samples, F is the DCT, and P and P' are signed permutations."""
    from scipy.fft import idct

    def words(step: str) -> Array:
        return bits(key(spec.seed, f"{spec.role}/{segment}/{step}"), np.arange(length))

    columns = np.zeros((length, spec.size))
    columns[np.argsort(words("sample"))[: spec.size], np.arange(spec.size)] = math.sqrt(length)
    for step in ("first", "second"):
        scramble = words(step)
        columns = idct(columns, axis=0, norm="ortho")[np.argsort(scramble)]
        columns *= signs(scramble)[:, None]
    return columns


@dataclasses.dataclass(frozen=True)
class KhatriRaoMap:
    """The column-wise Kronecker product of one small map for each mode.

    Its rows are addressed by an index for each mode, so it is never stored.

    Examples
    --------
    >>> product = KhatriRaoMap((RandomMap("gaussian", 4, role="a"), RandomMap("gaussian", 4)))
    >>> product.rows([[0, 5], [2**40, 1]]).shape
    (2, 4)
    """

    factors: Sequence[RandomMap]

    def __post_init__(self) -> None:
        if len({factor.size for factor in self.factors}) != 1:
            raise ValueError("a Khatri-Rao map needs factors that all have the same size")

    def rows(self, indices: Array) -> Array:
        """Return the rows (count, size) at `indices`, which is (count, number of factors)."""
        columns = np.asarray(indices).T
        parts = (factor.rows(column) for factor, column in zip(self.factors, columns, strict=True))
        return functools.reduce(np.multiply, parts)
