"""The principal directions of a set of vectors, from matrix products and small eigenproblems."""

import math

import numpy as np

from tensorsketch._base.arrays import DType, epsilon
from tensorsketch_backends import Array, Backend

from .scaling import energy


def principal(backend: Backend, rows: Array, noise: float | None = None) -> tuple[Array, Array]:
    """Return orthonormal directions for the rows of a matrix, and the energy along each.

    The directions are (length, min(count, length)), strongest first, and the energies are
    on the host. A Gram matrix blurs directions far weaker than the first, so those are
    solved again by themselves, until what is left is no more than the energy `noise`.
    """
    with backend.unwaited():  # the energies are read anyway, and show any failure
        directions, energies = _principal(backend, rows, noise)
    if np.isfinite(energies).all():
        return directions, energies
    return _principal(backend, rows, noise)


def _principal(backend: Backend, rows: Array, noise: float | None) -> tuple[Array, Array]:
    xp, dtype = backend.xp, backend.dtype_of(rows)
    count, length = rows.shape
    if count < length:  # never form the long side squared
        span, triangle = backend.qr(rows.T)
        directions, energies = _principal(backend, triangle.T, noise)
        return backend.matmul(span, directions), energies
    directions, energies = _descending(backend, backend.gram(rows), dtype)
    blur = epsilon(backend.widest(dtype))
    noise = epsilon(dtype) ** 2 * energies.sum() if noise is None else noise
    clear = int(np.count_nonzero(energies >= math.sqrt(blur) * energies[0]))
    if 0 < clear < length and blur * energies[0] > noise:
        weak = directions[:, clear:]
        rotation, energies[clear:] = _principal(
            backend, backend.matmul(rows, backend.conj(weak)), noise
        )
        directions = xp.concat([directions[:, :clear], weak @ rotation], axis=1)
    return directions, energies


def principal_within(
    backend: Backend,
    rows: Array,
    loss: float,
    noise: float | None = None,
    total: float | None = None,
) -> tuple[Array, Array, float]:
    """Do `principal` for a truncation that may lose `loss`, and return its doubt about energies.

    A large job in single precision stays in it, at half the cost, if the doubt is slight.
    `total` is the rows' energy, if that is known.
    """
    dtype, (count, length) = backend.dtype_of(rows), rows.shape
    large = count >= length and count * length * length >= 1 << 22 and not backend.distant
    if large and loss > 0 and backend.widest(dtype) != dtype:
        doubt = 32 * epsilon(dtype) * (energy(backend, rows) if total is None else total)
        if 30 * doubt < loss:
            return *_descending(backend, backend.gram(rows, coarse=True), dtype), doubt
    return *principal(backend, rows, noise), 0.0


def dominant(backend: Backend, rows: Array, width: int, seed: int) -> tuple[Array, Array]:
    """Do `principal` for about the first `width` directions alone. The last few are rough.

    This is a randomised range finder with one power step. The energies are those of the
    directions found, so what they leave out is known.
    """
    bits = np.random.default_rng(seed).integers(2, size=(rows.shape[0], width), dtype=bool)
    weights = backend.from_host(1 - 2 * bits.view(np.int8), backend.dtype_of(rows))
    for _ in range(2):
        span = backend.qr(backend.matmul(rows.T, backend.conj(weights)))[0]
        weights = backend.matmul(rows, backend.conj(span))
    rotation, energies = principal(backend, weights)
    return backend.matmul(span, rotation), energies


def _descending(backend: Backend, gram: Array, dtype: DType) -> tuple[Array, Array]:
    values, vectors = backend.eigh(gram)
    energies = np.maximum(backend.to_host(values)[::-1].astype(float), 0.0)
    return backend.cast(backend.xp.flip(vectors, axis=1), dtype), energies


def tails(energies: Array, leftover: float = 0.0) -> Array:
    """Return the energy lost by keeping 0, 1, ... all of the directions.

    >>> tails(np.array([4.0, 2.0, 1.0])).tolist()
    [7.0, 3.0, 1.0, 0.0]
    """
    return np.append(np.cumsum(energies[::-1])[::-1], 0.0) + leftover


def is_white(energies: Array, lost: Array, length: int, count: int) -> Array:
    """Say which directions are no stronger than white noise would make them.

    `lost` is the energy in each direction and all after it, for `count` vectors in `length`
    dimensions. The strongest direction of noise lies at the Marchenko-Pastur edge.
    """
    left = np.maximum(length - np.arange(len(energies)), 1)
    return energies <= 1.2 * (1 + np.sqrt(left / count)) ** 2 * lost / left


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
