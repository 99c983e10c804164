"""The truncated SVD of a set of vectors, and other work on orthonormal bases."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tensorsketch._base.arrays import DType, epsilon
from tensorsketch_backends import Array, Backend

from .projection import Slabs, project
from .rounding import eigenvalue_error, energy_error

# Only speed and size rest on these.
OVERSAMPLING = 8  # directions that a randomised search finds besides those that it is asked for
_THIN = 24  # directions: reading the rows costs as much as a product with so many
_EIGH = 12  # an eigenproblem of side n takes as long as so many times n^3 operations in a product
_LARGE_GRAM = 1 << 20  # multiplications, from which single precision is worth trying


class Spectrum(NamedTuple):
    """Orthonormal directions, strongest first, and on the host the energy along each.

    `rest` is a ceiling on the energy that those leave out.
    """

    directions: Array
    energies: Array
    rest: float = 0.0

    @property
    def tails(self) -> Array:
        """The energy lost by keeping 0, 1, ... all of the directions."""
        return tails(self.energies, self.rest)


def truncated_svd(
    backend: Backend, rows: Array, slack: float = 0.0, width: int | None = None, seed: int = 0
) -> Spectrum:
    """Return the principal directions of the rows of a matrix: all, or at least `width`.

    `slack` is how far the tails may be overstated, if that saves time. A few directions come from
    a randomised range finder with one power step, and all of them from the Gram matrix.

    References
    ----------
    Halko, Martinsson and Tropp (2011), Finding structure with randomness, algorithm 4.4.
    """
    dtype, (count, length) = backend.dtype_of(rows), rows.shape
    if width is not None and cost_share(width, rows) < 1:
        bits = np.random.default_rng(seed).integers(
            2, size=(count, width + OVERSAMPLING), dtype=bool
        )
        start = backend.matmul(rows.T, backend.from_host(1 - 2 * bits.view(np.int8), dtype))
        span = subspace_iteration(backend, lambda v: gram_times(backend, rows, v), start, 1)
        core, losses = project(Slabs(backend, [rows]), {1: span}, math.inf, slack)
        rotation, energies, _ = truncated_svd(backend, core.whole())
        return Spectrum(backend.matmul(span, rotation), energies, losses[1])
    is_large = 2 * count > length and count * length * length >= _LARGE_GRAM
    if is_large and slack > 0 and backend.widest(dtype) != dtype:
        gram = backend.gram(rows, coarse=True)
        total = abs(complex(backend.xp.linalg.trace(gram)))
        if (error := energy_error(dtype) * total) <= slack:
            if (larger := error + eigenvalue_error(dtype, length) * total) <= slack:
                gram, error = backend.cast(gram, dtype), larger
            directions, energies = _descending(backend, gram, dtype)
            directions = directions / backend.xp.sqrt(backend.energies(directions.T))
            return Spectrum(directions[:, : min(count, length)], energies[:count], error)
    with backend.unwaited():  # the energies are read anyway, and show any failure
        found = _by_gram(backend, rows)
    return found if np.isfinite(found.energies).all() else _by_gram(backend, rows)


def cost_share(width: int, rows: Array) -> float:
    """Estimate the time to find so many directions by themselves, over the time to find all."""
    (short, long), width = sorted(rows.shape), width + OVERSAMPLING
    if short <= 128 or 3 * width > short:
        return math.inf
    return float(
        long * (10 * short * (width + _THIN) + 60 * width**2) / (short**2 * (long + _EIGH * short))
    )


def _by_gram(backend: Backend, rows: Array) -> Spectrum:
    """Return the spectrum from the Gram matrix.

    That matrix cannot resolve directions far weaker than the first, so a second pass solves those.
    """
    dtype, (count, length) = backend.dtype_of(rows), rows.shape
    if count < length:  # never form the long side squared
        span, triangle = backend.qr(rows.T)
        directions, energies, _ = _by_gram(backend, triangle.T)
        return Spectrum(backend.matmul(span, directions), energies)
    directions, energies = _descending(backend, backend.gram(rows), dtype)
    eps = epsilon(backend.widest(dtype))
    clear = int(np.count_nonzero(energies >= math.sqrt(eps) * energies[0]))
    if 0 < clear < length and eps * energies[0] > epsilon(dtype) ** 2 * energies.sum():
        weak = directions[:, clear:]
        rotation, energies[clear:], _ = _by_gram(backend, backend.matmul(rows, backend.conj(weak)))
        directions = backend.xp.concat([directions[:, :clear], weak @ rotation], axis=1)
    return Spectrum(directions, energies)


def _descending(backend: Backend, gram: Array, dtype: DType) -> tuple[Array, Array]:
    values, vectors = backend.eigh(gram)
    energies = np.maximum(backend.to_host(values)[::-1].astype(float), 0.0)
    return backend.contiguous(backend.cast(backend.xp.flip(vectors, axis=1), dtype)), energies


def subspace_iteration(
    backend: Backend, times: Callable[[Array], Array], start: Array, steps: int
) -> Array:
    """Return an orthonormal basis of some columns after they were multiplied so many `times`."""
    for _ in range(steps):
        start = times(backend.qr(start)[0])
    return backend.qr(start)[0]


def gram_times(backend: Backend, rows: Array, columns: Array) -> Array:
    """Multiply columns by the Gram matrix of some rows, without forming it."""
    return backend.matmul(rows.T, backend.conj(backend.matmul(rows, backend.conj(columns))))


def tails(energies: Array, leftover: float = 0.0) -> Array:
    """Return the energy lost by keeping 0, 1, ... all of the directions.

    >>> tails(np.array([4.0, 2.0, 1.0])).tolist()
    [7.0, 3.0, 1.0, 0.0]
    """
    return np.append(np.cumsum(energies[::-1])[::-1], 0.0) + leftover


def outside(backend: Backend, columns: Array, basis: Array) -> Array:
    """Return the part of the columns that is orthogonal to an orthonormal basis."""
    if not basis.shape[1]:
        return columns
    return columns - backend.matmul(basis, backend.matmul(backend.adjoint(basis), columns))


def new_directions(backend: Backend, columns: Array, basis: Array) -> Array:
    """Return an orthonormal extension of `basis`, from columns that are nearly one already.

    Columns that mostly lie in the basis are rounding noise, and are dropped.
    """
    rest = outside(backend, columns, basis)
    values, vectors = backend.eigh(backend.gram(backend.conj(rest)))
    first = int(np.count_nonzero(backend.to_host(values) < 0.25))
    if first == columns.shape[1]:
        return columns[:, :0]
    scaled = vectors[:, first:] / backend.xp.sqrt(values[first:])
    return backend.matmul(rest, backend.cast(scaled, backend.dtype_of(columns)))


def complete(backend: Backend, basis: Array, width: int) -> Array:
    """Extend an orthonormal basis with arbitrary directions to `width` columns."""
    length, have = basis.shape
    if have >= width:
        return basis
    padding = backend.zeros((length, width - have), backend.dtype_of(basis))
    full, _ = backend.qr(backend.xp.concat([basis, padding], axis=1))  # Householder's is complete
    return backend.xp.concat([basis, full[:, have:]], axis=1)


def pseudo_inverse(backend: Backend, matrices: Array, floor: float = 0.0) -> Array:
    """Return the pseudo-inverse of a matrix or a stack. Singular values to `floor` count as 0."""
    xp, dtype = backend.xp, backend.dtype_of(matrices)
    if not floor and (quick := backend.left_inverse(matrices)) is not None:
        return quick
    u, s, vh = backend.svd(matrices)
    clear = s > s[..., :1] * (max(matrices.shape[-2:]) * epsilon(dtype)) + floor
    inverse = xp.where(clear, 1 / xp.where(clear, s, xp.ones_like(s)), xp.zeros_like(s))
    return backend.adjoint(vh) * backend.cast(inverse, dtype)[..., None, :] @ backend.adjoint(u)


def damped_inverse(backend: Backend, matrices: Array, strengths: Array, clear: int) -> Array:
    """Return the best linear estimator of x from `matrix @ x + e`, for a matrix or a stack.

    The entries of x have the sizes `strengths`, which fall, and may be more than the matrix
    has columns. The variance of e is taken as half the energy past the first `clear`.
    """
    xp, dtype = backend.xp, backend.dtype_of(matrices)
    top = strengths[..., :1]
    relative = strengths / xp.where(top > 0, top, xp.ones_like(top))
    weak = relative[..., clear:] if clear < relative.shape[-1] else relative[..., :0]
    noise = xp.sum(weak * weak, axis=-1, keepdims=True) / 2 + epsilon(dtype) ** 2
    scale = backend.cast(relative[..., : matrices.shape[-1]], dtype)
    u, s, vh = backend.svd(matrices * scale[..., None, :])
    gains = backend.cast(s / (s * s + noise), dtype)
    return scale[..., None] * backend.adjoint(vh) * gains[..., None, :] @ backend.adjoint(u)
