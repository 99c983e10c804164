"""QR and SVD of stacks, from calls that a GPU batches: products, Cholesky, solve and `eigh`.

These can fail silently there, so the checks at the end say whether a result can be used.
"""

import math

import numpy as np

from ._portable import Array, Backend

WIDEST = 256  # past this, CuPy's `solve` loops over the stack too


def _epsilon(backend: Backend, array: Array) -> float:
    return float(np.finfo(backend.dtype_of(array)).eps)


def _identity(backend: Backend, like: Array) -> Array:
    return backend.from_host(np.eye(like.shape[-1]), backend.dtype_of(like))


def _peak(backend: Backend, stack: Array) -> Array:
    return backend.xp.max(backend.xp.abs(stack), axis=(-2, -1), keepdims=True)


def _scaled(backend: Backend, stack: Array) -> tuple[Array, Array]:
    """Return each matrix in double precision with a largest entry of 1, and its scale."""
    wide = backend.cast(stack, backend.widest(backend.dtype_of(stack)))
    peak = _peak(backend, wide)
    scale = backend.xp.where(peak > 0, peak, backend.xp.ones_like(peak))
    return wide / scale, scale


def _orthonormal(backend: Backend, stack: Array) -> Array:
    """Return Q of tall, scaled matrices, by shifted Cholesky QR.

    Noise of the size of rounding makes a deficient matrix full. Each shifted step then
    divides the condition number by about 1e6, and two plain ones finish.
    """
    xp, eps, (rows, columns) = backend.xp, _epsilon(backend, stack), stack.shape[-2:]
    noise = np.random.default_rng(0).uniform(-2 * eps, 2 * eps, (rows, columns))
    turned = backend.adjoint(stack + backend.from_host(noise, backend.dtype_of(stack)))
    identity = _identity(backend, stack)
    for shift in (16 * eps * (columns + math.sqrt(rows)),) * 3 + (0.0, 0.0):
        gram = turned @ backend.adjoint(turned)
        lower = xp.linalg.cholesky(gram + identity * (shift * _peak(backend, gram)))
        turned = xp.linalg.solve(lower, turned)
    return backend.adjoint(turned)


def qr(backend: Backend, stack: Array) -> tuple[Array, Array]:
    """Return the reduced QR factorisation of each matrix, of any rank."""
    dtype, (scaled, scale) = backend.dtype_of(stack), _scaled(backend, stack)
    q = _orthonormal(backend, scaled[..., : min(stack.shape[-2:])])
    r = backend.xp.triu(backend.adjoint(q) @ scaled) * scale
    return backend.cast(q, dtype), backend.cast(r, dtype)


def svd(backend: Backend, stack: Array) -> tuple[Array, Array, Array]:
    """Return the reduced SVD of each matrix. No Gram matrix blurs the small singular values.

    The eigenvalues of [[0, R], [R^H, 0]] are plus and minus the singular values of R.
    """
    xp, dtype, (rows, side) = backend.xp, backend.dtype_of(stack), stack.shape[-2:]
    if rows < side:
        v, s, uh = svd(backend, backend.adjoint(stack))
        return backend.adjoint(uh), s, backend.adjoint(v)
    scaled, scale = _scaled(backend, stack)
    q = _orthonormal(backend, scaled)
    r = backend.adjoint(q) @ scaled
    top = xp.concat([xp.zeros_like(r), r], axis=-1)
    bottom = xp.concat([backend.adjoint(r), xp.zeros_like(r)], axis=-1)
    values, vectors = backend.eigh(xp.concat([top, bottom], axis=-2), wait=False)
    values, vectors = xp.flip(values[..., side:], axis=-1), xp.flip(vectors[..., side:], axis=-1)
    u = _orthonormal(backend, vectors[..., :side, :])
    v = _orthonormal(backend, vectors[..., side:, :])
    values = xp.maximum(values, xp.zeros_like(values)) * scale[..., 0]
    s = backend.cast(values, np.finfo(dtype).dtype)
    return backend.cast(q @ u, dtype), s, backend.cast(backend.adjoint(v), dtype)


def holds(backend: Backend, matrices: Array, rebuilt: Array, *bases: Array) -> Array:
    """Say, on the device, whether factors rebuild the matrices and the bases are orthonormal."""
    xp, dtype = backend.xp, backend.dtype_of(matrices)
    slack = 64 * _epsilon(backend, matrices) * (8 + min(matrices.shape[-2:]))
    allowed = slack * _peak(backend, matrices) + float(np.finfo(dtype).tiny)
    good = xp.all(_peak(backend, rebuilt - matrices) <= allowed)
    for basis in bases:
        gram = backend.adjoint(basis) @ basis
        good = good & xp.all(xp.abs(gram - _identity(backend, basis)) <= slack)
    return good
