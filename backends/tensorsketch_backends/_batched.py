"""QR and SVD of stacks, from calls that a GPU batches: products, Cholesky, solve and `eigh`.

These can fail silently there, so the checks at the end say whether a result can be used. Arrays are
let go as early as they can be, since that decides how large a stack fits.

References
----------
Fukaya, Kannan, Nakatsukasa, Yamamoto and Yanagisawa (2020), Shifted Cholesky QR for computing the
QR factorization of ill-conditioned matrices.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ._portable import Array, Backend

WIDEST = 256  # past this, CuPy's `solve` loops over the stack too
_DOUBLE = float(np.finfo("float64").eps)
_LEAST_SCALE = 1e-300  # of a matrix of zeros
_NEARLY_ORTHONORMAL = 0.25  # the most energy in Q^H Q - I from which one more step finishes
_PROBES = 4  # random vectors that a result is checked on
_TALL = 2  # rows for each column, from which a QR in single precision spares most of an SVD's work


def is_single(backend: Backend, array: Array) -> bool:
    """Say whether an array is real or complex in single precision."""
    return _epsilon(backend, array) > _DOUBLE


def _epsilon(backend: Backend, array: Array) -> float:
    return float(np.finfo(backend.dtype_of(array)).eps)


def _plus_identity(backend: Backend, square: Array, factor: Array | float) -> Array:
    """Add a multiple of the identity to each matrix, perhaps in place."""
    flat = backend.xp.reshape(square, (*square.shape[:-2], -1))
    diagonal = flat[..., :: square.shape[-1] + 1]
    diagonal += factor
    return backend.xp.reshape(flat, square.shape)


def _peak(backend: Backend, stack: Array) -> Array:
    return backend.xp.max(backend.xp.abs(stack), axis=(-2, -1), keepdims=True)


def _energies(backend: Backend, stack: Array) -> Array:
    return backend.energies(backend.xp.reshape(stack, (*stack.shape[:-2], -1)))


def finite(backend: Backend, array: Array) -> Array:
    """Return an array with 0 for NaN and infinity, on which a solver may raise an error."""
    return backend.xp.where(backend.xp.isfinite(array), array, 0)


def _scaled(backend: Backend, stack: Array) -> tuple[Array, Array]:
    """Return a copy in double precision with each matrix of size 1, and the sizes."""
    xp, wide = backend.xp, backend.widest(backend.dtype_of(stack))
    if not is_single(backend, stack):
        scale = _peak(backend, stack)
        return stack / xp.where(scale > 0, scale, 1), scale
    scaled = backend.cast(stack, wide)
    scale = xp.linalg.matrix_norm(scaled, keepdims=True)
    scaled /= scale + _LEAST_SCALE
    return scaled, scale


def _with_noise(backend: Backend, scaled: Array, eps: float) -> Array:
    """Add noise of the size of rounding, in place. It gives a deficient matrix full rank."""
    shape = scaled.shape[-2:]
    size = 4 * eps if eps == _DOUBLE else eps / math.sqrt(math.prod(shape))
    noise = np.random.default_rng(0).random(shape, np.float32) - np.float32(0.5)
    scaled += backend.from_host(noise * np.float32(size))
    return scaled


def _orthonormal(backend: Backend, held: list[Array], shifted: int, plain: int) -> Array:
    """Return Q of tall, scaled matrices of full rank, by steps of Cholesky QR.

    Each shifted step divides the condition number by about 1e6, and a plain one needs it below 1e8.
    The stack is taken out of `held`, so that the caller does not keep it alive.
    """
    xp, stack = backend.xp, held.pop()
    rows, columns = stack.shape[-2:]
    for step in range(shifted + plain):
        turned = backend.contiguous(backend.adjoint(stack))
        gram = turned @ stack
        del stack
        if step < shifted:
            shift = 16 * _DOUBLE * (columns + math.sqrt(rows))
            gram = _plus_identity(backend, gram, shift * _peak(backend, gram)[..., 0])
        lower = xp.linalg.cholesky(gram)
        del gram
        turned = xp.linalg.solve(lower, turned)
        del lower
        stack = backend.adjoint(turned)
        del turned
    return stack


def _orthonormal_at_any_rank(backend: Backend, stack: Array) -> Array:
    """Return Q of tall matrices, in double precision."""
    eps = _epsilon(backend, stack)
    held = [_with_noise(backend, _scaled(backend, stack)[0], eps)]
    return _orthonormal(backend, held, 1 if is_single(backend, stack) else 3, 2)


def _orthonormal_in_single(backend: Backend, stack: Array) -> Array | None:
    """Return Q of tall matrices, or None if their condition needs double precision."""
    xp, first = backend.xp, _orthonormal(backend, [stack], 0, 1)
    turned = backend.contiguous(backend.adjoint(first))
    fault = _plus_identity(backend, turned @ first, -1)
    del first
    if not float(xp.max(_energies(backend, fault))) <= _NEARLY_ORTHONORMAL:
        return None
    lower = xp.linalg.cholesky(_plus_identity(backend, fault, 1))
    del fault
    return backend.adjoint(xp.linalg.solve(lower, turned))


def qr(backend: Backend, stack: Array, wait: bool = True) -> tuple[Array, Array]:
    """Return the reduced QR factorisation of each matrix, of any rank.

    With `wait`, one number is read to the host, which may spare double precision.
    """
    tall, q = stack[..., : min(stack.shape[-2:])], None
    if wait and is_single(backend, stack):
        q = _orthonormal_in_single(backend, tall)
    if q is None:
        q = backend.cast(_orthonormal_at_any_rank(backend, tall), backend.dtype_of(stack))
    return q, backend.xp.triu(backend.adjoint(q) @ stack)


def svd(backend: Backend, stack: Array, wait: bool = True) -> tuple[Array, Array, Array]:
    """Return the reduced SVD of each matrix. `wait` is as in `qr`."""
    rows, side = stack.shape[-2:]
    if rows < side:
        v, s, uh = svd(backend, backend.adjoint(stack), wait)
        return backend.adjoint(uh), s, backend.adjoint(v)
    if not is_single(backend, stack):
        return _svd_in_double(backend, stack)
    q = _orthonormal_in_single(backend, stack) if wait and rows >= _TALL * side else None
    if q is None:
        return _svd_by_gram(backend, stack)
    u, s, vh = _svd_by_gram(backend, backend.adjoint(q) @ stack)
    return q @ u, s, vh


def _svd_by_gram(backend: Backend, stack: Array) -> tuple[Array, Array, Array]:
    """Return the SVD of tall matrices in single precision, from their Gram matrices in double.

    That blurs singular values by 1e-8 of the largest, which is below the data's own rounding.
    """
    xp, dtype = backend.xp, backend.dtype_of(stack)
    scaled, scale = _scaled(backend, stack)
    scaled = _with_noise(backend, scaled, _epsilon(backend, stack))
    values, v = xp.linalg.eigh(finite(backend, backend.adjoint(scaled) @ scaled))
    v = backend.contiguous(xp.flip(v, axis=-1))
    held = [scaled @ v]
    del scaled
    v = backend.cast(v, dtype)
    u = backend.cast(_orthonormal(backend, held, 0, 1), dtype)
    # Columns that come from the noise may be slightly off. A Newton-Schulz step mends them.
    u -= 0.5 * (u @ _plus_identity(backend, backend.adjoint(u) @ u, -1))
    return u, _roots(backend, values, scale, dtype), backend.adjoint(v)


def _roots(backend: Backend, values: Array, scale: Array, dtype: np.dtype[Any]) -> Array:
    """Return singular values, from the rising eigenvalues of scaled Gram matrices."""
    xp = backend.xp
    roots = xp.sqrt(xp.maximum(xp.flip(values, axis=-1), 0))
    return backend.cast(roots * scale[..., 0], np.finfo(dtype).dtype)


def _paired(backend: Backend, square: Array) -> Array:
    """Return [[0, A], [A^H, 0]], whose eigenvalues are plus and minus A's singular values."""
    side = square.shape[-1]
    both = backend.zeros((*square.shape[:-2], 2 * side, 2 * side), backend.dtype_of(square))
    both[..., :side, side:] = square = finite(backend, square)
    both[..., side:, :side] = backend.adjoint(square)
    return both


def _svd_in_double(backend: Backend, stack: Array) -> tuple[Array, Array, Array]:
    """Return the SVD of tall matrices with no Gram matrix, which would blur small values."""
    xp, side = backend.xp, stack.shape[-1]
    q = _orthonormal_at_any_rank(backend, stack)
    r, scale = _scaled(backend, backend.adjoint(q) @ stack)
    values, vectors = xp.linalg.eigh(_paired(backend, r))
    values, vectors = xp.flip(values[..., side:], axis=-1), xp.flip(vectors[..., side:], axis=-1)
    u = q @ _orthonormal_at_any_rank(backend, vectors[..., :side, :])
    v = _orthonormal_at_any_rank(backend, vectors[..., side:, :])
    return u, xp.maximum(values, 0) * scale[..., 0], backend.adjoint(v)


def svdvals(backend: Backend, stack: Array) -> Array:
    """Return the singular values of each matrix, with no vectors computed."""
    xp, (rows, side) = backend.xp, stack.shape[-2:]
    if rows < side:
        return svdvals(backend, backend.adjoint(stack))
    if not is_single(backend, stack):
        if rows > side:
            stack = backend.adjoint(_orthonormal_at_any_rank(backend, stack)) @ stack
        scaled, scale = _scaled(backend, stack)
        values = xp.linalg.eigvalsh(_paired(backend, scaled))[..., side:]
        return xp.maximum(xp.flip(values, axis=-1), 0) * scale[..., 0]
    scaled, scale = _scaled(backend, stack)
    gram = finite(backend, backend.adjoint(scaled) @ scaled)
    del scaled
    values = xp.linalg.eigvalsh(gram)
    # An iteration that has not settled keeps the trace, which is all that `values_hold` sees.
    fault = xp.abs(backend.energies(values) - _energies(backend, gram))
    values = xp.where(fault[..., None] <= _slack(backend, gram), values, math.nan)
    return _roots(backend, values, scale, backend.dtype_of(stack))


def _slack(backend: Backend, matrices: Array) -> float:
    return 64 * _epsilon(backend, matrices) * (8 + min(matrices.shape[-2:]))


def _times(backend: Backend, stack: Array, other: Array) -> Array:
    """Multiply. By one matrix for all, that is one product, which takes fewer launches."""
    if other.ndim > 2:
        return stack @ other
    rows = backend.xp.reshape(stack, (-1, stack.shape[-1]))
    return backend.xp.reshape(rows @ other, (*stack.shape[:-1], -1))


def holds(backend: Backend, matrices: Array, factors: Sequence[Array], *bases: Array) -> Array:
    """Say, on the device, whether factors rebuild the matrices and the bases are orthonormal.

    Both sides are applied to a few random vectors (Freivalds, 1977), which costs far less than
    multiplying out. A factor with one axis less is a diagonal.
    """
    xp, slack, dtype = backend.xp, _slack(backend, matrices), backend.dtype_of(matrices)
    side = matrices.shape[-1]
    normal = np.random.default_rng(0).standard_normal((side, _PROBES)) / math.sqrt(side)
    image = probes = backend.from_host(normal, dtype)
    for factor in reversed(factors):
        is_diagonal = factor.ndim < matrices.ndim
        image = factor[..., None] * image if is_diagonal else _times(backend, factor, image)
    scale = _peak(backend, matrices) + float(np.finfo(dtype).tiny) / slack
    faults = [(image - _times(backend, matrices, probes)) / scale]
    for basis in bases:
        own = probes[: basis.shape[-1], :]
        turned = backend.adjoint(basis) @ _times(backend, basis, own)
        faults.append((turned - own) * math.sqrt(side))
    fault = xp.max(xp.abs(xp.concat(faults, axis=-2)))
    return fault <= slack


def values_hold(backend: Backend, matrices: Array, values: Array) -> Array:
    """Say, on the device, whether singular values have the energy of their matrices."""
    xp = backend.xp
    scale = _peak(backend, matrices) + float(np.finfo(backend.dtype_of(matrices)).tiny)
    total = _energies(backend, matrices / scale)
    fault = xp.abs(backend.energies(values / scale[..., 0]) - total)
    return xp.all(fault <= _slack(backend, matrices) * total)
