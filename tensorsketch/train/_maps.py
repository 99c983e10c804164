"""Random maps for a run of axes, built up one axis at a time so that they are never stored.

Each link rotates the columns so far, and then weights each new column by random signs along its
own axis. Without the rotation, that is a Khatri-Rao map, whose tails grow with every axis. While
the axes so far have no more cells than the map has columns, the links make the identity instead.
"""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from tensorsketch._base.arrays import DType
from tensorsketch.maps import RandomMap
from tensorsketch.maps._modewise import ModeMaps
from tensorsketch_backends import Array, Backend


def widths(lengths: Sequence[int | None], sizes: Sequence[int]) -> list[int]:
    """Return the number of columns after each axis, for one side's axes from its far end."""
    cells, found = 1.0, []
    for length, size in zip(lengths, sizes, strict=False):
        cells *= length or math.inf
        found.append(int(min(size, cells)))
        cells = cells if cells <= size else math.inf
    return found


@dataclasses.dataclass(frozen=True)
class _Repeated:
    """The weights that extend an identity by one more axis."""

    size: int
    length: int

    def rows(self, positions: Array) -> Array:
        return (positions[:, None] == np.arange(self.size) % self.length).astype(float)


def _rotation(before: int, after: int, seed: int, role: str) -> Array:
    """Return a random matrix that keeps norms as nearly as its shape allows."""
    if before == 1:
        return np.full((1, after), after**-0.5)
    rows = RandomMap("gaussian", after, seed, role).rows(np.arange(before))
    u, _, vh = np.linalg.svd(rows, full_matrices=False)
    return u @ vh * math.sqrt(max(1.0, before / after))


class Link(NamedTuple):
    """A link's mixing (before, after), and its weights (positions, after)."""

    mixing: Array
    weights: Array


class Chain:
    """The links of one side, on a device."""

    def __init__(
        self,
        backend: Backend,
        dtype: DType,
        lengths: Sequence[int | None],
        sizes: Sequence[int],
        seed: int,
        role: str,
    ) -> None:
        self._mixings, self._weights, before, exact = [], [], 1, True
        for number, width in enumerate(widths(lengths, sizes)):
            length, name = lengths[number], f"train/{role}/{number}"
            exact = exact and length is not None and width == before * length
            if exact and length:
                mixing = np.arange(before)[:, None] == np.arange(width) // length
                weights: _Repeated | RandomMap = _Repeated(width, length)
            else:
                mixing = _rotation(before, width, seed, f"{name}/mixing")
                weights = RandomMap("rademacher", width, seed, name)
            self._mixings.append(backend.from_host(mixing, dtype))
            self._weights.append(ModeMaps(backend, dtype, length, {"weights": weights}))
            before = width

    def at(self, places: Sequence[slice | Array]) -> list[Link]:
        """Return the links for a run or for positions along each axis, from the far end."""
        parts = zip(self._mixings, self._weights, places, strict=False)
        return [Link(mixing, weights.stacked(where)) for mixing, weights, where in parts]


class Partly(NamedTuple):
    """A tensor with a map applied to one end, but for a last matrix that would widen it."""

    values: Array
    pending: Array | None


def applied(backend: Backend, values: Array, matrix: Array | None, leading: bool) -> Array:
    """Apply a matrix (cells, columns) to a tensor's first or last cells, in C order."""
    if matrix is None:
        return values
    if leading:
        return backend.matmul(matrix.T, backend.xp.reshape(values, (matrix.shape[0], -1)))
    return backend.matmul(backend.xp.reshape(values, (-1, matrix.shape[0])), matrix)


def through(
    backend: Backend, links: Sequence[Link], values: Array, leading: bool
) -> Iterator[Partly]:
    """Yield a box before any link, and after each."""
    pending = None
    yield Partly(values, None)
    for mixing, weights in links:
        mixed = mixing if pending is None else pending @ mixing
        outer, inner = (mixed, weights) if leading else (weights, mixed)
        pending = backend.xp.reshape(outer[:, None, :] * inner, (-1, mixing.shape[1]))
        if pending.shape[0] > pending.shape[1]:
            values, pending = applied(backend, values, pending, leading), None
        yield Partly(values, pending)


def between(backend: Backend, links: Sequence[Link], right: Partly) -> Array:
    """Finish a sketch whose right map is under way, by the links of the left one."""
    *_, left = through(backend, links, right.values, True)
    return applied(backend, applied(backend, left.values, right.pending, False), left.pending, True)


def of_entries(links: Sequence[Link], ones: Array) -> list[Array]:
    """Return the map's rows for some entries: before any link, and after each."""
    rows = [ones]
    for mixing, weights in links:
        rows.append(rows[-1] @ mixing * weights)
    return rows


def of_cores(backend: Backend, links: Sequence[Link], cores: Sequence[Array]) -> Array:
    """Return the sketch (columns, bond) of the first cores of a train, one for each link."""
    xp, dtype = backend.xp, backend.dtype_of(cores[0])
    sketch = backend.zeros((1, 1), dtype) + 1
    for link, core in zip(links, cores, strict=False):
        mixed = backend.cast(link.mixing, dtype).T @ sketch
        spread = xp.reshape(mixed @ xp.reshape(core, (core.shape[0], -1)), (-1, *core.shape[1:]))
        sketch = (backend.cast(link.weights, dtype).T[:, None, :] @ spread)[:, 0, :]
    return sketch
