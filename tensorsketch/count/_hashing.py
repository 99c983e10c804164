"""Where each entry of a tensor lies in its table, and with what sign."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from tensorsketch._base import checks
from tensorsketch.maps._bits import hashed, key
from tensorsketch_backends import Array

MAX_SIZE = 1 << 31
_MAX_REPEATS = 10_000
SUMMED = -1  # the axis of an index that an estimate sums over

Sizes = int | Sequence[int | None]  # as users give them
Hashes = tuple[Array, Array]  # a bucket and a sign for each position, on the host


def check_sizes(value: object, order: int) -> tuple[int | None, ...]:
    """Return the number of buckets for each mode, or None where a mode is not hashed."""
    given = list(value) if checks.is_sequence(value) else [checks.integer("size", value)] * order
    sizes = checks.per_mode("size", [1 if size is None else size for size in given], order)
    if max(sizes) > MAX_SIZE:
        raise ValueError(f"size must be at most 2**31, not {max(sizes)}")
    return tuple(None if g is None else size for g, size in zip(given, sizes, strict=True))


def check_repeats(value: object) -> int:
    """Return a `repeats` argument."""
    if (repeats := checks.integer("repeats", value)) > _MAX_REPEATS:
        raise ValueError(f"repeats must be at most {_MAX_REPEATS}, not {value}")
    return repeats


def hashes(seed: int, mode: int, repeat: int, positions: Array, size: int | None) -> Hashes:
    """Return the hashes of a mode's positions. With no `size`, each has its own bucket."""
    if size is None:
        return positions.astype(np.int64), np.ones(positions.shape)
    return hashed(key(seed, f"count/{mode}/{repeat}"), positions, size)


def operand_seed(seed: int, place: int) -> int:
    """Return the seed of a product's first (0) or second (1) operand. The two always differ."""
    return (2 * seed + place) % 2**64


def combined(parts: Sequence[Hashes], size: int) -> Hashes:
    """Return the hashes of several modes as one, in C order: buckets add, and signs multiply."""
    buckets, signs = zip(*parts, strict=True)
    return np.ravel(sum(np.ix_(*buckets))) % size, np.ravel(math.prod(np.ix_(*signs)))


class Index(NamedTuple):
    """One index of a tensor. Several on one axis are its digits, as in a Kronecker product."""

    length: int
    axis: int
    table_axis: int
    seed: int
    mode: int | None  # with `seed`, names its hash; None if it is not hashed

    def on_axis(self, axis: int) -> Self:
        """Return the same index on another axis of the tensor."""
        return self._replace(axis=axis)

    def on_table_axis(self, axis: int) -> Self:
        """Return the same index on another axis of the table."""
        return self._replace(table_axis=axis)


@dataclasses.dataclass(frozen=True)
class Scheme:
    """A tensor's indices. Those on one axis of the table add up if hashed, or are its digits."""

    indices: tuple[Index, ...]
    sizes: tuple[int, ...]

    def __post_init__(self) -> None:
        if max(self.shape) > checks.MAX_LENGTH:
            raise ValueError(f"the result would have shape {self.shape}, above the limit of 2**62")
        names = [(index.seed, index.mode) for index in self.indices if index.mode is not None]
        if len(set(names)) < len(names):
            raise ValueError("the operands share hashes: sketch each with its own seed")
        for axis, size in enumerate(self.sizes):
            own = [index for index in self.indices if index.table_axis == axis]
            plain = [index.length for index in own if index.mode is None]
            if not own or (plain and (len(plain) < len(own) or math.prod(plain) != size)):
                raise ValueError(f"axis {axis} of the table does not fit its indices")

    @classmethod
    def by_mode(cls, shape: Sequence[int], sizes: Sequence[int | None], seed: int) -> Self:
        """Return the scheme with an axis of the table for each mode."""
        modes = list(enumerate(zip(shape, sizes, strict=True)))
        indices = [Index(n, m, m, seed, None if size is None else m) for m, (n, size) in modes]
        return cls(tuple(indices), tuple(size or n for _, (n, size) in modes))

    @classmethod
    def as_vector(cls, shape: Sequence[int], size: int, seed: int) -> Self:
        """Return the scheme in which all modes share one axis of the table."""
        return cls(tuple(Index(n, m, 0, seed, m) for m, n in enumerate(shape)), (size,))

    @property
    def shape(self) -> tuple[int, ...]:
        """The tensor's shape."""
        axes = range(max(index.axis for index in self.indices) + 1)
        return tuple(math.prod(i.length for i in self.indices if i.axis == a) for a in axes)

    @property
    def terms(self) -> int:
        """The number of cells that one estimate sums."""
        return max((index.length for index in self.indices if index.axis == SUMMED), default=1)

    @property
    def hashed_axes(self) -> list[int]:
        """The axes of the table that are hashed."""
        return sorted({index.table_axis for index in self.indices if index.mode is not None})

    def locate(self, columns: Sequence[Array], repeat: int) -> tuple[list[Array], Array]:
        """Return buckets and signs for broadcast positions, with a last axis for the terms."""
        rest, digits = [column[..., None] for column in columns], []
        for index in reversed(self.indices):
            if index.axis == SUMMED:
                digit = np.arange(index.length)
            else:
                rest[index.axis], digit = np.divmod(rest[index.axis], index.length)
            digits.append(digit)
        buckets: list[Array] = [0] * len(self.sizes)
        signs: Array = np.ones(1)
        for (length, _, axis, seed, mode), digit in zip(self.indices, digits[::-1], strict=True):
            if mode is None:
                buckets[axis] = buckets[axis] * length + digit
            else:
                bucket, sign = hashes(seed, mode, repeat, digit, self.sizes[axis])
                buckets[axis], signs = (buckets[axis] + bucket) % self.sizes[axis], signs * sign
        return buckets, signs
