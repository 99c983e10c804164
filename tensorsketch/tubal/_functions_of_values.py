"""A function of a matrix's singular values, with a derivative that is finite where they tie.

The derivative of an SVD divides by the gaps between singular values. That of U f(S) V^H needs only
the divided differences of f, which tend to its slope.

References
----------
Noferini (2017), A formula for the Frechet derivative of a generalized matrix function.
"""

from collections.abc import Callable

import numpy as np

from tensorsketch._base.arrays import epsilon
from tensorsketch._linalg.sampling import lots
from tensorsketch_backends import Array, Backend

Function = Callable[[Array], Array]


def applied(backend: Backend, stack: Array, svd: tuple[Array, Array, Array], f: Function) -> Array:
    """Return U f(S) V^H of each matrix, given its SVD as constants. `f` may have parameters."""
    (u, s, vh), xp = svd, backend.xp
    if not backend.is_recorded(stack):
        return backend.matmul(u * f(s)[..., None, :], vh)
    dtype, values = backend.dtype_of(s), backend.constant(f(s))
    eps, identity = epsilon(dtype), backend.from_host(np.eye(s.shape[-1]), dtype)
    top = xp.where(s[..., :1] > 0, s[..., :1], xp.ones_like(s[..., :1]))
    vanishes = s <= max(stack.shape[-2:]) * eps * top
    # Where values tie, a finite difference gives the limit. Each takes a step of another length,
    # since f may couple them: what all the steps add to tied values then cancels in a difference.
    lengths = backend.from_host(0.5 + lots(np.arange(s.shape[-1])), dtype)
    step = lengths * xp.where(vanishes, eps**0.5 * top, eps ** (1 / 3) * s)
    low, high = xp.where(vanishes, s, s - step), s + step
    rises, runs = backend.constant(f(high) - f(low)), high - low
    slopes = rises / runs

    def pairs(array: Array) -> tuple[Array, Array]:
        return array[..., :, None], array[..., None, :]

    def quotient(above: Array, below: Array, is_tied: Array, limit: Array) -> Array:
        return xp.where(is_tied, limit, above / xp.where(is_tied, xp.ones_like(below), below))

    (si, sj), (fi, fj), (zi, zj) = pairs(s), pairs(values), pairs(vanishes)
    (ri, rj), (di, dj), both_vanish = pairs(rises), pairs(runs), zi & zj
    limit = quotient(ri - rj, di - dj, di == dj, pairs(slopes)[0])
    is_tied = both_vanish | (xp.abs(si - sj) <= eps**0.5 * xp.maximum(si, sj))
    of_differences = quotient(fi - fj, si - sj, is_tied, limit)
    of_sums = quotient(fi + fj, si + sj, both_vanish, limit)
    ratios = quotient(values, s, vanishes, slopes)

    change, v, uh = backend.change(stack), backend.adjoint(vh), backend.adjoint(u)
    turned = change @ v
    within = uh @ turned
    hermitian = (within + backend.adjoint(within)) / 2
    along = xp.linalg.diagonal(hermitian)
    along = xp.real(along) if backend.dtype_of(stack).kind == "c" else along
    # The library differentiates f itself, but at 0, where the slope of a root is infinite.
    diagonal = f(xp.where(vanishes, s, s + along)) + xp.where(vanishes, slopes, 0 * slopes) * along
    core = identity * diagonal[..., None, :] + (1 - identity) * of_differences * hermitian
    left = u @ (core + of_sums * (within - hermitian))
    if stack.shape[-2] > stack.shape[-1]:
        left = left + (turned - u @ within) * ratios[..., None, :]
    if stack.shape[-2] < stack.shape[-1]:
        return left @ vh + (u * ratios[..., None, :]) @ (uh @ change - within @ vh)
    return left @ vh
