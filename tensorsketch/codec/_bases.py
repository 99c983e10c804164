"""The transform of each mode: a fixed one, or a learned one that starts from such a one."""

import dataclasses
import enum
import functools
import math
from collections.abc import Sequence

import numpy as np

from tensorsketch._base.arrays import CPU, cut_axis
from tensorsketch._linalg.multilinear import pad
from tensorsketch_backends import Array, Backend

from . import _pyramid
from ._crossing import host_product

LONGEST = 512  # of a mode that is transformed as one matrix


class Kind(enum.IntEnum):
    """A fixed transform, by its number in a stream. All but the last are orthonormal."""

    IDENTITY = 0
    COSINE = 1
    WAVELET = 2
    COSINE_8 = 3
    COSINE_16 = 4
    COSINE_32 = 5
    COSINE_64 = 6
    PYRAMID = 7  # all such modes of a piece are transformed together

    @property
    def window(self) -> int:
        """The length of the runs that are transformed apart, or 0 if the mode is whole."""
        return 1 << self if Kind.COSINE_8 <= self <= Kind.COSINE_64 else 0

    @property
    def shortest(self) -> int:
        """The least length at which it differs from the kinds before it."""
        return _pyramid.SHORTEST if self in (Kind.WAVELET, Kind.PYRAMID) else 2 * self.window


def _cosines(length: int) -> Array:
    k, t = np.ogrid[:length, :length]
    angles = np.pi * (k * (2 * t + 1) % (4 * length)) / (2 * length)
    return np.sqrt(np.where(k, 2, 1) / length) * np.cos(angles)


def _wavelets(length: int) -> Array:
    """Return the orthonormal matrix nearest to the CDF 9/7 transform, mirrored at both ends."""
    matrix = fixed(Kind.PYRAMID, length)
    values, vectors = np.linalg.eigh(matrix @ matrix.T)
    return (vectors / np.sqrt(values)) @ (vectors.T @ matrix)


@functools.lru_cache(maxsize=192)
def fixed(kind: Kind, length: int) -> Array:
    """Return a fixed transform's matrix, on the host. Its rows are the basis."""
    if kind == Kind.IDENTITY:
        return np.eye(length)
    if kind == Kind.PYRAMID:
        return _pyramid.forward(CPU, np.eye(length), [0])
    if not kind.window or length < kind.window:
        return _wavelets(length) if kind == Kind.WAVELET else _cosines(length)
    runs, rest = divmod(length, kind.window)
    matrix, whole = np.zeros((length, length)), length - rest
    by_frequency = np.einsum("kt,rs->krst", _cosines(kind.window), np.eye(runs))
    matrix[:whole, :whole] = by_frequency.reshape(whole, whole)
    matrix[whole:, whole:] = _cosines(rest) if rest else 0
    return matrix


def reflected(table: Array, matrix: Array) -> Array:
    """Apply to a matrix the Householder reflections that a table of integers stands for.

    Row k of the table, from its entry k on, points along the direction that becomes axis k.
    """
    mirrors = np.triu(table).astype(float)
    mirrors /= np.maximum(np.linalg.norm(mirrors, axis=1, keepdims=True), 1)
    diagonal = np.diag_indices(len(table))
    mirrors[diagonal] = abs(mirrors[diagonal]) + 1
    # The product of the reflections is I - M^T T^-1 M, where T is half of M M^T.
    triangle = np.tril(mirrors @ mirrors.T)
    triangle[diagonal] /= 2
    return matrix - mirrors.T @ (np.linalg.inv(triangle) @ (mirrors @ matrix))


@dataclasses.dataclass(frozen=True, eq=False)
class Basis:
    """A fixed transform, and then a reflection for each row of a table, which may have none."""

    kind: Kind
    length: int
    table: Array | None = None

    @property
    def learned(self) -> int:
        """The number of reflections."""
        return 0 if self.table is None else len(self.table)

    @functools.cached_property
    def matrix(self) -> Array:
        """The transform, on the host."""
        matrix = fixed(self.kind, self.length)
        return reflected(self.table, matrix) if self.learned else matrix

    @property
    def trivial(self) -> bool:
        """Whether it changes nothing."""
        return self.kind == Kind.IDENTITY and not self.learned

    @property
    def in_runs(self) -> bool:
        """Whether it is faster a run at a time than as one matrix."""
        return (
            bool(self.kind.window)
            and not self.learned
            and self.length > max(160, 4 * self.kind.window)
        )

    def forward(self, backend: Backend, tensor: Array, mode: int) -> Array:
        """Return a mode's coefficients."""
        if self.trivial:
            return tensor
        if self.in_runs:
            return self._in_runs(backend, tensor, mode, inverse=False)
        return host_product(backend, tensor, self.matrix, mode)

    def inverse(self, backend: Backend, tensor: Array, mode: int) -> Array:
        """Undo `forward`, given only the first coefficients if the others are zero."""
        few = 2 * tensor.shape[mode] < self.length <= LONGEST
        if self.trivial or (self.in_runs and not few):
            tensor = pad(backend, tensor, (*tensor.shape[:mode], self.length))
            return tensor if self.trivial else self._in_runs(backend, tensor, mode, inverse=True)
        return host_product(backend, tensor, self.matrix[: tensor.shape[mode]].T, mode)

    def _in_runs(self, backend: Backend, tensor: Array, mode: int, inverse: bool) -> Array:
        """Apply the cosine transforms of a long mode's runs, without the matrix of them all."""
        xp, window = backend.xp, self.kind.window
        runs, rest = divmod(self.length, window)
        before, after = tensor.shape[:mode], tensor.shape[mode + 1 :]
        whole = cut_axis(tensor, mode, slice(0, runs * window))
        if inverse:
            whole = xp.reshape(whole, (*before, window, runs, *after))
            whole = host_product(backend, whole, _cosines(window).T, mode)
            whole = xp.moveaxis(whole, mode, mode + 1)
        else:
            whole = xp.moveaxis(xp.reshape(whole, (*before, runs, window, *after)), mode + 1, mode)
            whole = host_product(backend, whole, _cosines(window), mode)
        parts = [xp.reshape(whole, (*before, -1, *after))]
        if rest:
            last = cut_axis(tensor, mode, slice(runs * window, self.length))
            matrix = _cosines(rest).T if inverse else _cosines(rest)
            parts.append(host_product(backend, last, matrix, mode))
        return xp.concat(parts, axis=mode)


def joint(bases: Sequence[Basis]) -> dict[int, int]:
    """Return the length of each mode that is in the pyramid."""
    return {mode: basis.length for mode, basis in enumerate(bases) if basis.kind == Kind.PYRAMID}


def forward(backend: Backend, tensor: Array, bases: list[Basis]) -> Array:
    """Transform every mode."""
    together = joint(bases)
    for mode, basis in enumerate(bases):
        if mode not in together:
            tensor = basis.forward(backend, tensor, mode)
    return _pyramid.forward(backend, tensor, list(together))


def inverse(backend: Backend, core: Array, bases: list[Basis]) -> Array:
    """Undo `forward` from a leading corner of the core, which may be written to."""
    if not math.prod(core.shape):
        return backend.zeros(tuple(basis.length for basis in bases), backend.dtype_of(core))
    together = joint(bases)
    core = _pyramid.inverse(backend, core, together)
    # The modes that grow most go last.
    for mode in sorted(range(core.ndim), key=lambda m: 1 / core.shape[m] - 1 / bases[m].length):
        if mode not in together:
            core = bases[mode].inverse(backend, core, mode)
    return core
