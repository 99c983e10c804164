"""Norms and inner products from sketches, and sizes for a wanted error."""

import math
from typing import TypedDict

from tensorsketch._base import checks
from tensorsketch._base.arrays import transfer
from tensorsketch._base.stored import home
from tensorsketch._linalg.scaling import normalise
from tensorsketch_backends import Array
from tensorsketch_backends._gradients import differentiable_outside_graphs

from ._estimate import scheme_of
from ._hashing import MAX_SIZE
from ._kernels import median
from ._products import Sketched, as_estimate


class Chosen(TypedDict):
    """Keywords for `CountSketch`."""

    size: tuple[int | None, ...]
    repeats: int


@differentiable_outside_graphs
def inner(a: Sketched, b: Sketched) -> complex | Array:
    """Estimate the sum of `conj(a) * b`, from two sketches made with the same arguments.

    Returns
    -------
    float, complex or array
        An array with no axes under tracing, and where gradients are needed.

    Examples
    --------
    >>> import tensorsketch as ts
    >>> a, b = (ts.CountSketch((9,), 4).add_entries([5], [value]) for value in (2.0, 3.0))
    >>> inner(a, b)
    6.0
    """
    a, b = as_estimate(a, "a"), as_estimate(b, "b")
    facts = {
        "shape": (a.shape, b.shape),
        "size": (scheme_of(a).sizes, scheme_of(b).sizes),
        "repeats": (a.repeats, b.repeats),
        "seed": (scheme_of(a), scheme_of(b)),
    }
    for name, (first, second) in facts.items():
        if first != second:
            raise ValueError(f"{name} differs: an inner product needs the same hashes in both")
    backend, xp = home(a), home(a).xp
    with backend.scope():
        tables = a.tables, transfer(b.tables, home(b), backend)
        is_recorded = any(map(backend.is_recorded, tables))
        (x, first_unit), (y, second_unit) = (
            (t, 1.0) if is_recorded else normalise(backend, t)[:2] for t in tables
        )
        each = xp.sum(xp.reshape(backend.conj(x) * y, (a.repeats, -1)), axis=1)
        found = median(backend, each[:, None])
        return found[0] if is_recorded else backend.to_host(found).item() * first_unit * second_unit


@differentiable_outside_graphs
def norm(sketch: Sketched) -> float | Array:
    """Estimate the Frobenius norm of a sketched tensor. Each repeat's square is unbiased.

    Returns
    -------
    float or array
        An array with no axes under tracing, and where gradients are needed.

    Examples
    --------
    >>> import tensorsketch as ts
    >>> norm(ts.CountSketch((9,), 4).add_entries([5], [-2.0]))
    2.0
    """
    estimate = as_estimate(sketch, "sketch")
    backend = home(estimate)
    with backend.scope():
        is_recorded = backend.is_recorded(tables := estimate.tables)
        tables, unit = (tables, 1.0) if is_recorded else normalise(backend, tables)[:2]
        each = backend.energies(backend.xp.reshape(tables, (estimate.repeats, -1)))
        square = median(backend, each)
        return backend.xp.sqrt(square) if is_recorded else unit * math.sqrt(float(square))


def choose_sizes(
    shape: checks.Shape,
    error: float,
    confidence: float = 0.95,
    *,
    norm: float = 1.0,
    overlap: float = 1.0,
) -> Chosen:
    """Return the smallest `size` and `repeats` that assure a real entry's error, as keywords.

    The variance is at most `norm^2 (overlap / m + (1 - overlap) / m^order)` for m buckets in
    each mode. Chebyshev's inequality bounds one repeat's chance to miss, and the median
    misses only if half of them do. A mode no longer than m is left unhashed.

    Parameters
    ----------
    shape : tuple
    error : float
        The absolute error of one entry. With the default `norm`, it is a share of the norm.
    confidence : float
        The chance that an entry is within `error`.
    norm : float
        The tensor's Frobenius norm, or a bound on it.
    overlap : float
        The most, as a share of `norm^2`, that lies in other entries which share an index
        with the one asked for. The default holds for any tensor. Scattered entries have far
        less, which makes the sketch far smaller.

    Returns
    -------
    dict
        "size" is a tuple with an int or None for each mode, and "repeats" is an int.

    Examples
    --------
    >>> choose_sizes((10**9, 10**9), error=0.05, overlap=0.001)
    {'size': (94, 94), 'repeats': 1}
    """
    from scipy.special import bdtri

    shape = checks.shape(shape, min_order=1)
    error, norm = checks.real("error", error), checks.real("norm", norm)
    confidence, overlap = checks.real("confidence", confidence), checks.real("overlap", overlap)
    if not all(0 < value < math.inf for value in (error, norm)):
        raise ValueError(f"error and norm must be above 0 and finite, not {error} and {norm}")
    if not 0 < confidence < 1:
        raise ValueError(f"confidence must lie between 0 and 1, not {confidence}")
    if not 0 <= overlap <= 1:
        raise ValueError(f"overlap must be from 0 to 1, not {overlap}")
    options = []
    for repeats in range(1, 100, 2):
        allowed = bdtri(repeats // 2, repeats, confidence) * min(error / norm, 1e9) ** 2
        low, high = 0, MAX_SIZE + 1
        while high - low > 1:
            m = (low + high) // 2
            enough = overlap / m + (1 - overlap) * m ** -len(shape) <= allowed
            low, high = (low, m) if enough else (m, high)
        sizes = tuple(None if n and n <= high else high for n in shape)
        if MAX_SIZE + 1 not in sizes:
            cells = math.prod(size or n or 0 for size, n in zip(sizes, shape, strict=True))
            options.append((cells * repeats, Chosen(size=sizes, repeats=repeats)))
    if not options:
        raise ValueError(f"error={error} needs more than 2**31 buckets in a mode: allow more")
    return min(options, key=lambda option: option[0])[1]
