"""Factorisations on CuPy: the route for each shape, and the check of each result.

CuPy's solvers fail silently, so each result is checked. If it does not hold, the next route is
tried, and at last the host's routine.
"""

import functools
import math
import os
from collections.abc import Callable, Sequence
from typing import TypeAlias

from . import _batched
from ._memory import SparingBackend
from ._numpy import NumpyBackend
from ._portable import Array, Backend

Route: TypeAlias = Callable[[Backend, Array], Sequence[Array]]

STACKS_SETTING = "TENSORSKETCH_CUDA_STACKS"
_MOST_MATRICES = 1 << 16  # the batched eigensolver's workspace size has 32 bits
_BATCHED_SVD = 32  # the longest side for which CuPy's own `svd` takes a stack at once

# A routine's temporaries, over the bytes of its stack: in single precision, and in double.
_TEMPORARIES = {"eigh": (6, 6), "qr": (10, 6), "svd": (10, 20), "svdvals": (8, 12)}
# The most that they may be, over the same bytes. A stack that needs more is done in parts.
_MOST_TEMPORARIES = {"eigh": 6, "qr": 4, "svd": 10, "svdvals": 10}
_SMALL_BYTES = 1 << 18  # a stack for which that does not matter


def solved(backend: SparingBackend, routine: str, matrices: Array, wait: bool) -> list[Array]:
    """Return a routine's results. Without `wait`, nothing is read, and a failure gives NaN."""
    xp, batch = backend.xp, matrices.shape[:-2]
    count = math.prod(batch)
    if not math.prod(matrices.shape):
        return _on_host(backend, routine, matrices)
    if count == 1:  # the routines for one matrix are more accurate
        parts = _checked(backend, routine, xp.reshape(matrices, matrices.shape[-2:]), wait)
        return [xp.reshape(part, (*batch, *part.shape)) for part in parts]
    stack = xp.reshape(matrices, (count, *matrices.shape[-2:]))
    factor = _TEMPORARIES[routine][not _batched.is_single(backend, stack)]
    share = _MOST_TEMPORARIES[routine] / factor if stack.nbytes > _SMALL_BYTES else 1
    most = min(_MOST_MATRICES, math.ceil(count * share))
    runs = backend.runs_within(count, factor * stack.nbytes // count, most)
    parts = backend.in_parts(lambda run: _checked(backend, routine, stack[run], wait), runs, 0)
    return [xp.reshape(part, (*batch, *part.shape[1:])) for part in parts]


def _checked(backend: Backend, routine: str, matrices: Array, wait: bool) -> list[Array]:
    """Return the results of the first route that holds."""
    routes = _routes(routine, matrices, wait)
    for route in routes:
        try:
            parts = route(backend, matrices)
        except MemoryError:
            if route is routes[-1] or math.prod(matrices.shape[:-2]) > 1:
                raise
            continue  # one matrix cannot be split, but CuPy's own routine needs less
        good = _CHECKS[routine](backend, matrices, *parts)
        if not wait:
            return [backend.xp.where(good, part, math.nan) for part in parts]
        if good:
            return list(parts)
        del parts
    return _on_host(backend, routine, matrices)


def _on_host(backend: Backend, routine: str, matrices: Array) -> list[Array]:
    found = getattr(NumpyBackend(), routine)(backend.to_host(matrices))
    return [backend.from_host(part) for part in ([found] if routine == "svdvals" else found)]


def _routes(routine: str, matrices: Array, wait: bool) -> list[Route]:
    """Return the routes for some matrices, the best first."""
    plain = functools.partial(_plain, routine)
    is_narrow_stack = matrices.ndim > 2 and min(matrices.shape[-2:]) <= _batched.WIDEST
    if routine == "eigh" or not is_narrow_stack or not _batches():
        return [plain]
    batched: dict[str, Route] = {
        "qr": functools.partial(_batched.qr, wait=wait),
        "svd": functools.partial(_batched.svd, wait=wait),
        "svdvals": lambda backend, stack: [_batched.svdvals(backend, stack)],
    }
    if routine != "qr" and max(matrices.shape[-2:]) <= _BATCHED_SVD:
        return [plain, batched[routine]]
    return [batched[routine], plain]


def _batches() -> bool:
    """Say whether the user leaves stacks to our batched routes."""
    setting = os.environ.get(STACKS_SETTING) or "batched"
    if setting not in ("batched", "loop"):
        raise ValueError(f"{STACKS_SETTING} must be 'batched' or 'loop', not {setting!r}")
    return setting == "batched"


def _plain(routine: str, backend: Backend, matrices: Array) -> Sequence[Array]:
    """Call CuPy's own routine. An earlier failure may have left NaN, which the check then finds."""
    if routine != "qr":
        matrices = _batched.finite(backend, matrices)
    found = getattr(Backend, routine)(backend, matrices)
    return [found] if routine == "svdvals" else found


def _eigh_holds(backend: Backend, matrices: Array, values: Array, vectors: Array) -> Array:
    return _batched.holds(backend, matrices, [vectors, values, backend.adjoint(vectors)], vectors)


def _qr_holds(backend: Backend, matrices: Array, q: Array, r: Array) -> Array:
    return _batched.holds(backend, matrices, [q, r], q)


def _svd_holds(backend: Backend, matrices: Array, u: Array, s: Array, vh: Array) -> Array:
    return _batched.holds(backend, matrices, [u, s, vh], u, backend.adjoint(vh))


_CHECKS: dict[str, Callable[..., Array]] = {
    "eigh": _eigh_holds,
    "qr": _qr_holds,
    "svd": _svd_holds,
    "svdvals": _batched.values_hold,
}
