"""Sketches of products, from sketches of their operands.

An operand is an array, a `CountSketch` or a `CountEstimate`. Arrays are sketched with the
seeds 2 seed and 2 seed + 1, so that their hashes are independent.
"""

import math
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from tensorsketch._base import checks
from tensorsketch._base.arrays import all_finite, as_array, operands, working_dtype
from tensorsketch._base.errors import check_fits
from tensorsketch._base.retries import retried
from tensorsketch._base.stored import home
from tensorsketch._sketch.sketch import state_of
from tensorsketch_backends import Array, Backend
from tensorsketch_backends._gradients import differentiable_outside_graphs

from ._estimate import CountEstimate, scheme_of
from ._hashing import SUMMED, Index, Scheme, Sizes, check_sizes, operand_seed
from ._kernels import from_spectrum, hash_modes, spectrum
from ._sketch import CountSketch

Sketched: TypeAlias = CountSketch | CountEstimate
Operand: TypeAlias = Sketched | Array


def as_estimate(value: Sketched, name: str) -> CountEstimate:
    """Return a sketch or an estimate as an estimate whose entries have one cell each."""
    estimate = value.recover() if isinstance(value, CountSketch) else value
    if not isinstance(estimate, CountEstimate):
        raise TypeError(f"{name} must be a CountSketch or its estimate, not {type(value).__name__}")
    if scheme_of(estimate).terms > 1:
        raise ValueError(f"{name} is a covariance by MTS, which can only be indexed")
    return estimate


def finished(backend: Backend, tables: Array, scheme: Scheme) -> CountEstimate:
    """Return the estimate from tables that may have overflowed."""
    if not all_finite(backend, [tables]):
        raise ValueError(
            f"the result has values too large for {backend.dtype_of(tables).name}: "
            "scale the operands down"
        )
    return CountEstimate(backend, tables, scheme)


def _sketched(
    a: Operand,
    b: Operand,
    size: Sizes | None,
    repeats: int | None,
    seed: int,
    hashed: Sequence[int | None],
) -> list[CountEstimate]:
    """Sketch the operands that are arrays: on the one mode in `hashed`, or on all if it is None."""
    found = []
    for place, (name, value) in enumerate({"a": a, "b": b}.items()):
        if not isinstance(value, CountSketch | CountEstimate):
            array = as_array(value, name)[1]
            if size is None:
                raise ValueError(f"{name} is an array, so give size: the number of buckets")
            sizes = size
            if (mode := hashed[place]) is not None and array.ndim:
                buckets, mode = checks.integer("size", size), mode % array.ndim
                sizes = [buckets if axis == mode else None for axis in range(array.ndim)]
            own = operand_seed(checks.seed(seed), place)
            count = 1 if repeats is None else repeats
            value = _of_array(array, CountSketch(array.shape, sizes, repeats=count, seed=own))
        found.append(as_estimate(value, name))
    first, second = found
    if first.repeats != second.repeats or repeats not in (None, first.repeats):
        raise ValueError(f"repeats differs: a has {first.repeats}, and b has {second.repeats}")
    if home(first) != home(second):
        raise TypeError(f"a is on {first.device!r}, but b is on {second.device!r}")
    return found


def _of_array(array: Array, empty: CountSketch) -> Sketched:
    """Sketch an array. A sketch adds in place, so a recorded array is hashed mode by mode."""
    backend, spec = as_array(array, "block")[0], state_of(empty).spec
    if not backend.is_recorded(array):
        return empty.add(array)
    with operands(block=array) as (_, (data,)):
        tables = [hash_modes(backend, data, spec.size, spec.seed, r) for r in range(spec.repeats)]
        scheme = Scheme.by_mode(data.shape, spec.size, spec.seed)
        return finished(backend, backend.xp.stack(tables), scheme)


def _spectra(a: CountEstimate, b: CountEstimate) -> tuple[Array, Array, bool]:
    """Return both operands' tables, transformed along their hashed axes, and if they are real."""
    backend, dtype = home(a), np.result_type(a.dtype, b.dtype)
    first, second = (
        spectrum(backend, backend.cast(x.tables, dtype), [k + 1 for k in scheme_of(x).hashed_axes])
        for x in (a, b)
    )
    return first, second, dtype.kind != "c"


def _buckets(estimate: CountEstimate) -> tuple[int | None, ...]:
    """Return the table's sizes as `size` gives them, with None where an axis is not hashed."""
    scheme = scheme_of(estimate)
    return tuple(n if axis in scheme.hashed_axes else None for axis, n in enumerate(scheme.sizes))


def _convolved(a: CountEstimate, b: CountEstimate, later: Sequence[Index]) -> CountEstimate:
    """Convolve the hashed axes, and pair up the others. `later` is b's indices in the result."""
    backend, xp, hashed = home(a), home(a).xp, scheme_of(a).hashed_axes
    ours, theirs = _buckets(a), _buckets(b)
    if ours != theirs:
        raise ValueError(f"size differs: a has {ours}, but b has {theirs}; make them the same")
    pairs = zip(ours, scheme_of(a).sizes, scheme_of(b).sizes, strict=True)
    scheme = Scheme((*scheme_of(a).indices, *later), tuple(size or m * n for size, m, n in pairs))
    nbytes = 2 * a.repeats * math.prod(scheme.sizes) * a.dtype.itemsize
    check_fits(backend, nbytes, "the product's sketch", "hash more modes")
    with backend.scope():
        left, right, real = _spectra(a, b)
        shapes = [[a.repeats], [a.repeats], [a.repeats]]  # of left, right and their product
        for axis, (m, n) in enumerate(zip(left.shape[1:], right.shape[1:], strict=True)):
            parts = ([m], [n], [m]) if axis in hashed else ([m, 1], [1, n], [m * n])
            shapes = [shape + part for shape, part in zip(shapes, parts, strict=True)]
        both = xp.reshape(left, tuple(shapes[0])) * xp.reshape(right, tuple(shapes[1]))
        sizes = {axis + 1: scheme.sizes[axis] for axis in hashed}
        tables = from_spectrum(backend, xp.reshape(both, tuple(shapes[2])), sizes, real)
        return finished(backend, tables, scheme)


@differentiable_outside_graphs
@retried
def outer(
    a: Operand, b: Operand, size: int | None = None, *, repeats: int | None = None, seed: int = 0
) -> CountEstimate:
    """Sketch the outer product of two vectors, or of sketches whose tables have one shape.

    It costs O(length + size log size). Buckets add modulo `size`, and signs multiply.

    Returns
    -------
    CountEstimate
        Of shape `a.shape + b.shape`.

    Examples
    --------
    >>> round(float(outer([0.0, 2.0], [3.0, 0.0, 0.0], size=16)[1, 0]), 6)
    6.0
    """
    a, b = _sketched(a, b, size, repeats, seed, (None, None))
    return _convolved(a, b, [i.on_axis(i.axis + a.ndim) for i in scheme_of(b).indices])


@differentiable_outside_graphs
@retried
def kron(
    a: Operand,
    b: Operand,
    size: Sizes | None = None,
    *,
    method: str = "mts",
    repeats: int | None = None,
    seed: int = 0,
) -> CountEstimate:
    """Sketch the Kronecker product of two tensors of one order.

    Parameters
    ----------
    a, b : array or sketch
        Sketches must have the same `size` and `repeats`, and different seeds.
    size : int or one for each mode
        For operands that are arrays.
    method : {"mts", "cts"}
        "mts" hashes every mode. "cts" hashes only the last, so it keeps every row of the product.
    repeats, seed : int

    Returns
    -------
    CountEstimate
        Each of its lengths is a's times b's, as in `numpy.kron`.

    Examples
    --------
    >>> kron(np.eye(30), np.eye(20), size=(16, 8)).tables.shape
    (1, 16, 8)
    """
    mode = -1 if checks.choice("method", method, ("mts", "cts")) == "cts" else None
    a, b = _sketched(a, b, size, repeats, seed, (mode, mode))
    if a.ndim != b.ndim:
        raise ValueError(f"a has {a.ndim} axes, but b has {b.ndim}: they must have as many")
    return _convolved(a, b, scheme_of(b).indices)


@differentiable_outside_graphs
@retried
def matmul(
    a: Operand, b: Operand, size: int | None = None, *, repeats: int | None = None, seed: int = 0
) -> CountEstimate:
    """Sketch the matrix product `a @ b` into `size` buckets, by Pagh's method.

    As sketches, `a` must have `size=(size, None)`, and `b` `size=(None, size)`.

    Returns
    -------
    CountEstimate
        Of shape (rows of a, columns of b).

    Examples
    --------
    >>> round(float(matmul([[1.0, 2.0]], [[3.0], [4.0]], size=8)[0, 0]), 6)
    11.0
    """
    a, b = _sketched(a, b, size, repeats, seed, (0, -1))
    if a.ndim != 2 or b.ndim != 2 or a.shape[1] != b.shape[0]:
        raise ValueError(f"matrices of shapes {a.shape} and {b.shape} cannot be multiplied")
    (size, inner), backend = (*scheme_of(a).sizes, 0)[:2], home(a)
    outer_axes_hashed = scheme_of(a).hashed_axes == [0] and scheme_of(b).hashed_axes == [1]
    if not outer_axes_hashed or scheme_of(b).sizes != (inner, size):
        raise ValueError("size differs: a must have size=(m, None), and b size=(None, m)")
    kept = [i.on_table_axis(0) for x in (a, b) for i in scheme_of(x).indices if i.mode is not None]
    scheme = Scheme(tuple(kept), (size,))
    with backend.scope():
        left, right, real = _spectra(a, b)
        summed = backend.xp.sum(left * backend.xp.matrix_transpose(right), axis=2)
        return finished(backend, from_spectrum(backend, summed, {1: size}, real), scheme)


@differentiable_outside_graphs
@retried
def covariance(
    data: Array,
    size: int | Sequence[int],
    *,
    method: str = "cts",
    center: bool = False,
    repeats: int = 1,
    seed: int = 0,
) -> CountEstimate:
    """Estimate `data @ data^H`, for variables in rows and observations in columns.

    Parameters
    ----------
    data : array, (variables, observations)
    size : int, or two for "mts"
    method : {"cts", "mts"}
        "cts" is `matmul`. "mts" is the paper's: it sums entries of a sketched Kronecker product.
    center : bool
        Remove each row's mean and divide by observations - 1, as `numpy.cov` does.
    repeats, seed : int

    Returns
    -------
    CountEstimate
        Of shape (variables, variables).

    Examples
    --------
    >>> round(float(covariance([[1.0, 3.0]], size=8, center=True)[0, 0]), 6)
    2.0
    """
    checks.choice("method", method, ("cts", "mts"))
    backend, array = as_array(data, "data")
    if array.ndim != 2 or array.shape[1] <= center:
        raise ValueError(f"data must be (variables, observations), not {tuple(array.shape)}")
    with backend.scope():
        array = backend.load(array, working_dtype(backend.dtype_of(array), backend))
        if center:
            mean = backend.xp.sum(array, axis=1, keepdims=True) / array.shape[1]
            array = (array - mean) / math.sqrt(array.shape[1] - 1)
        adjoint = backend.adjoint(array)
    if method == "cts":
        return matmul(array, adjoint, checks.integer("size", size), repeats=repeats, seed=seed)
    whole = kron(array, adjoint, check_sizes(size, 2), repeats=repeats, seed=seed)
    row, first, second, column = scheme_of(whole).indices
    indices = (row, first.on_axis(SUMMED), second.on_axis(SUMMED), column)
    return CountEstimate(backend, whole.tables, Scheme(indices, scheme_of(whole).sizes))
