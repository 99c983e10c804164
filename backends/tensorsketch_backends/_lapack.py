"""Factorise stacks of NumPy matrices in their own precision, without holding Python's lock.

`numpy.linalg` computes in double precision whatever it is given. SciPy's wrappers of LAPACK cost
more than a small matrix does. Each function here returns None if it cannot do its work.
"""

import ctypes
import functools
import importlib
from collections.abc import Callable
from typing import Any

import numpy as np

from . import _threads
from ._portable import Array

_BLOCK = 64  # columns that LAPACK is given the workspace for
TINY_CELLS, _MANY = 150, 200  # matrices so small, and so many, are factorised side by side
_SMALL_CELLS = 400  # up to here, Python's work for each matrix costs more than double precision


def in_single_precision(loop: str, matrices: Array, outputs: str) -> Any:
    """Call one of the loops beneath `numpy.linalg`, which have both precisions but are not public.

    `outputs` has a letter for each result: "r" if it is real, and "m" if it has their type.
    """
    kind = matrices.dtype.char
    if kind not in "fF":
        return None
    signature = f"{kind}->{outputs.replace('r', 'f').replace('m', kind)}"
    try:
        with np.errstate(all="ignore"):
            function = getattr(importlib.import_module("numpy.linalg._umath_linalg"), loop)
            found = function(matrices, signature=signature)
    except (ImportError, AttributeError, TypeError, ValueError):
        return None
    values = found[outputs.index("r")] if len(outputs) > 1 else found
    return found if np.isfinite(values).all() else None  # a failure to converge shows as NaN


def qr(stack: Array) -> tuple[Array, Array] | None:
    """Return the reduced QR factorisation of each matrix in (count, rows, columns)."""
    count, rows, columns = stack.shape
    if not stack.size or stack.dtype.char not in "fdFD" or rows * columns >> 31:
        return None
    if columns > rows:  # the other columns of R are one product
        q, triangle = qr(stack[:, :, :rows]) or np.linalg.qr(stack[:, :, :rows])
        r = q.conj().mT @ stack
        r[:, :, :rows] = triangle
        return q, r
    if count >= _MANY and rows * columns <= TINY_CELLS:
        return _side_by_side(stack)
    return _one_by_one(stack) if rows * columns > _SMALL_CELLS else None


def _one_by_one(stack: Array) -> tuple[Array, Array] | None:
    count, rows, columns = stack.shape
    names = {"f": "sgeqrf sorgqr", "d": "dgeqrf dorgqr", "F": "cgeqrf cungqr", "D": "zgeqrf zungqr"}
    reflect, multiply_out = map(_routine, names[stack.dtype.char].split())
    if reflect is None or multiply_out is None:
        return None
    q = np.array(stack.mT, stack.dtype.char, order="C").mT  # each matrix in Fortran's order
    taus, space = np.empty((count, columns), q.dtype), np.empty(_BLOCK * columns, q.dtype)
    m, n, length, info = (ctypes.byref(ctypes.c_int(i)) for i in (rows, columns, len(space), 0))
    work, places = ctypes.c_void_p(space.ctypes.data), list(zip(_each(q), _each(taus), strict=True))
    for matrix, tau in places:
        reflect(m, n, matrix, m, tau, work, length, info)
    r = np.triu(q[:, :columns, :])
    for matrix, tau in places:
        multiply_out(m, n, n, matrix, m, tau, work, length, info)
    return q, r


def _each(array: Array) -> list[ctypes.c_void_p]:
    """Return the address of each item along the first axis."""
    start, step = array.ctypes.data, array.nbytes // len(array)
    return list(map(ctypes.c_void_p, range(start, start + array.nbytes, step)))


@functools.cache
def _routine(name: str) -> Callable[..., None] | None:
    """Return a routine of SciPy's LAPACK, if its integers are C's."""
    from scipy.linalg import cython_lapack

    _threads.notice_libraries()
    capsule, api = cython_lapack.__pyx_capi__[name], ctypes.pythonapi
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", api))
    pointer_type = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    if not (signature := name_of(capsule)).startswith(b"void (int *"):
        return None
    return ctypes.CFUNCTYPE(None)(pointer_type(("PyCapsule_GetPointer", api))(capsule, signature))


def _side_by_side(stack: Array) -> tuple[Array, Array]:
    """Do Householder's QR with the stack's axis last, so that each step is a few long loops.

    As in LAPACK, R has a real diagonal.
    """
    count, rows, columns = stack.shape
    real = np.finfo(stack.dtype)
    a = np.array(stack.transpose(1, 2, 0), order="C")
    scales = np.maximum(abs(a).max(axis=(0, 1)), real.tiny)
    a *= 1 / scales
    reflectors = []
    for j in range(columns):
        column, first = a[j:, j], a[j, j]
        norms = np.sqrt((column * column.conj()).real.sum(axis=0))
        is_clear = norms > real.tiny**0.5 / real.eps  # the squares of less would underflow
        diagonal = np.copysign(np.where(is_clear, norms, 1), -first.real)
        v = column * (1 / (first - diagonal))
        v[0], tau = 1, is_clear * (diagonal - first) / diagonal
        reflectors.append((v, tau))
        _reflect(a[j:, j + 1 :], v, tau.conj())
        a[j, j], a[j + 1 :, j] = is_clear * diagonal, 0
    q = np.zeros((rows, columns, count), stack.dtype)
    for j, (v, tau) in reversed(list(enumerate(reflectors))):
        _reflect(q[j:, j + 1 :], v, tau)
        q[j:, j] = -tau * v
        q[j, j] += 1
    return q.transpose(2, 0, 1), (a[:columns] * scales).transpose(2, 0, 1)


def _reflect(block: Array, v: Array, tau: Array) -> None:
    """Multiply a block, in place, by I - tau v v^H."""
    if block.size:
        terms = block * v.conj()[:, None]
        block -= np.multiply(v[:, None], tau * terms.sum(axis=0), out=terms)
