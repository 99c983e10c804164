"""Sketches of tensors in Tucker, CP and TT form, from their factors alone.

"exact" equals `CountSketch(shape, size, repeats=repeats, seed=seed)` of the full tensor.
"cts" is its sketch in one vector of `size` buckets, where the modes' buckets add up.
"mts" takes `size=(m1, m2)`. It also hashes the ranks, to m2 buckets, and so is an
unbiased estimate of what "cts" gives for m1.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from tensorsketch._base import checks
from tensorsketch._base.arrays import operands
from tensorsketch._base.errors import check_fits
from tensorsketch._linalg.multilinear import mode_products, row_products
from tensorsketch_backends import Array, Backend
from tensorsketch_backends._gradients import differentiable_outside_graphs

from ._estimate import CountEstimate
from ._hashing import Hashes, Scheme, Sizes, check_repeats, check_sizes, combined, hashes
from ._kernels import convolved_tucker, from_spectrum, hash_axis, product, spectrum
from ._products import finished


class _Ranks(NamedTuple):
    """The hashes of a form's ranks in one repeat of "mts". They follow those of its modes."""

    backend: Backend
    size: int
    seed: int
    repeat: int
    order: int

    def of(self, mode: int, rank: int) -> Hashes:
        return hashes(self.seed, self.order + mode, self.repeat, np.arange(rank), self.size)

    def contracted(self, sketches: Sequence[Array], core: Array) -> Array:
        """Return the MTS of the factors' Kronecker product, times the core's sketch.

        `core` is (1 or frequencies, size), and the result is a spectrum.
        """
        backend, xp, spectra = self.backend, self.backend.xp, []
        for mode, sketch in enumerate(sketches):
            both = hash_axis(backend, sketch, 1, self.of(mode, sketch.shape[1]), self.size)
            spectra.append(xp.fft.fft(spectrum(backend, both, [0]), axis=1))
        weights = xp.fft.ifft(backend.cast(core, backend.dtype_of(spectra[0])), axis=1)
        return xp.sum(product(spectra) * weights, axis=1)

    def sketch(self, cores: Array) -> Array:
        """Return the sketch of each of a stack of cores, under the combined hashes."""
        both = combined([self.of(m, r) for m, r in enumerate(cores.shape[1:])], self.size)
        flat = self.backend.xp.reshape(cores, (cores.shape[0], -1))
        return hash_axis(self.backend, flat, 1, both, self.size)


def _sketched(
    backend: Backend,
    factors: Sequence[Array],
    axis: int,
    table: Callable[[list[Array], _Ranks], Array],
    options: tuple[Sizes, str, int, int],
) -> CountEstimate:
    """Hash the factors along an axis, and let `table` join them, once for each repeat."""
    size, method, repeats, seed = options
    shape, seed, inner = [factor.shape[axis] for factor in factors], checks.seed(seed), 0
    if checks.choice("method", method, ("exact", "cts", "mts")) == "exact":
        sizes = check_sizes(size, len(shape))
        scheme = Scheme.by_mode(shape, sizes, seed)
    else:
        given = (
            checks.per_mode("size", size, 2) if method == "mts" else [checks.integer("size", size)]
        )
        check_sizes(given, len(given))
        sizes, inner = (given[0],) * len(shape), given[-1]
        scheme = Scheme.as_vector(shape, given[0], seed)
    cells = math.prod(scheme.sizes) * max(check_repeats(repeats), inner * (method == "mts"))
    check_fits(backend, 8 * cells, "the sketch", "choose smaller sizes")
    tables = []
    for repeat in range(repeats):
        sketches = list(factors)
        for mode, buckets in enumerate(sizes):
            if buckets is not None:
                found = hashes(seed, mode, repeat, np.arange(shape[mode]), buckets)
                sketches[mode] = hash_axis(backend, factors[mode], axis, found, buckets)
        tables.append(table(sketches, _Ranks(backend, inner, seed, repeat, len(shape))))
    return finished(backend, backend.xp.stack(tables), scheme)


def _back(backend: Backend, values: Array, like: Array, axis: int = 0) -> Array:
    return from_spectrum(backend, values, {0: like.shape[axis]}, backend.dtype_of(like).kind != "c")


def _pair(model: Iterable[Array], form: str) -> tuple[Array, dict[str, Array]]:
    try:
        first, factors = model
        return first, {f"factor {mode}": factor for mode, factor in enumerate(factors)}
    except (TypeError, ValueError):
        raise TypeError(f"model must unpack as {form}, but is a {type(model).__name__}") from None


def _check_factors(factors: Sequence[Array], ranks: Sequence[int]) -> None:
    shapes = [tuple(factor.shape) for factor in factors]
    fitting = [shape[1:] for shape in shapes] == [(rank,) for rank in ranks]
    if not shapes or not fitting or any(0 in shape for shape in shapes):
        raise ValueError(f"the factors have shapes {shapes}, which do not fit ranks {tuple(ranks)}")


@differentiable_outside_graphs
def tucker(
    model: Iterable[Array], size: Sizes, *, method: str = "exact", repeats: int = 1, seed: int = 0
) -> CountEstimate:
    """Sketch `(core, factors)`, such as a `Tucker` or TensorLy's `TuckerTensor`.

    `method` is "exact", "cts" (the paper's equation 7) or "mts" (equation 8).

    Returns
    -------
    CountEstimate
        Of the full tensor's shape. A table has an axis for each mode if "exact", and else one axis.

    Examples
    --------
    >>> tucker((np.ones((2, 2)), [np.eye(900, 2)] * 2), size=16).tables.shape
    (1, 16, 16)
    """
    core, named = _pair(model, "(core, factors)")
    with operands(core=core, **named) as (backend, (core, *factors)):
        _check_factors(factors, core.shape)

        def table(sketches: list[Array], ranks: _Ranks) -> Array:
            if method == "exact":
                return mode_products(backend, core, sketches)
            if method == "cts":
                return convolved_tucker(backend, core, sketches)
            values = ranks.contracted(sketches, ranks.sketch(core[None, ...]))
            return _back(backend, values, sketches[0])

        return _sketched(backend, factors, 0, table, (size, method, repeats, seed))


@differentiable_outside_graphs
def cp(
    model: Iterable[Array], size: Sizes, *, method: str = "exact", repeats: int = 1, seed: int = 0
) -> CountEstimate:
    """Sketch `(weights, factors)`, such as TensorLy's `CPTensor`. Weights of None are ones.

    `method` is "exact", "cts" or "mts".

    Returns
    -------
    CountEstimate
        Of the full tensor's shape. A table has an axis for each mode if "exact", and else one axis.

    Examples
    --------
    >>> cp((None, [np.eye(900, 2)] * 3), size=64, method="cts").tables.shape
    (1, 64)
    """
    weights, named = _pair(model, "(weights, factors)")
    named |= {} if weights is None else {"weights": weights}
    with operands(**named) as (backend, factors):
        xp, dtype = backend.xp, backend.dtype_of(factors[0])
        if weights is None:
            factors.append(backend.zeros(tuple(factors[0].shape[1:]), dtype) + 1)
        weights = xp.reshape(factors.pop(), (1, -1))
        _check_factors(factors, [weights.shape[1]] * len(factors))

        def table(sketches: list[Array], ranks: _Ranks) -> Array:
            if method == "exact":
                rest = row_products(backend, [weights.T, *(sketch.T for sketch in sketches[1:])])
                return xp.reshape(sketches[0] @ rest, tuple(s.shape[0] for s in sketches))
            if method == "cts":
                spectra = product([spectrum(backend, sketch, [0]) for sketch in sketches])
                values = xp.sum(spectra * backend.cast(weights, backend.dtype_of(spectra)), axis=1)
            else:  # the core is diagonal
                each = [ranks.of(mode, weights.shape[1]) for mode in range(len(sketches))]
                both = (sum(b for b, _ in each) % ranks.size, math.prod(s for _, s in each))
                core = hash_axis(backend, weights, 1, both, ranks.size)
                values = ranks.contracted(sketches, core)
            return _back(backend, values, sketches[0])

        return _sketched(backend, factors, 0, table, (size, method, repeats, seed))


@differentiable_outside_graphs
def tt(
    cores: Iterable[Array], size: Sizes, *, method: str = "exact", repeats: int = 1, seed: int = 0
) -> CountEstimate:
    """Sketch a tensor train of cores (rank, length, next rank), such as TensorLy's `TTTensor`.

    `method` is "exact", "cts" or "mts". "mts" is the paper's algorithm 5, which hashes the
    first and last ranks; past order 3, the cores between them are joined as in "cts".

    Returns
    -------
    CountEstimate
        Of the full tensor's shape. A table has an axis for each mode if "exact", and else one axis.

    Examples
    --------
    >>> tt([np.ones((1, 50, 2)), np.ones((2, 60, 1))], size=8).shape
    (50, 60)
    """
    with operands(**{f"core {mode}": core for mode, core in enumerate(cores)}) as (backend, train):
        xp, shapes = backend.xp, [tuple(core.shape) for core in train]
        # Each core starts with the rank that the last one ended with, and the train's ends are 1.
        linked = [shape[:1] for shape in shapes] + [(1,)] == [(1,)] + [s[2:] for s in shapes]
        if len(shapes) < 2 or not linked or any(0 in shape for shape in shapes):
            raise ValueError(f"the cores have shapes {shapes}, which do not form a train")

        def table(sketches: list[Array], ranks: _Ranks) -> Array:
            if method == "exact":
                values = sketches[0]
                for core in sketches[1:]:
                    rank = core.shape[0]
                    values = xp.reshape(values, (-1, rank)) @ xp.reshape(core, (rank, -1))
                return xp.reshape(values, tuple(sketch.shape[1] for sketch in sketches))
            chain = [spectrum(backend, xp.moveaxis(sketch, 1, 0), [0]) for sketch in sketches]
            middle = backend.from_host(np.eye(shapes[0][2])[None], backend.dtype_of(chain[0]))
            for link in chain[1:-1]:
                middle = middle @ link
            if method == "cts":
                values = (chain[0] @ middle @ chain[-1])[:, 0, 0]
            else:
                ends = [sketches[0][0, ...], sketches[-1][..., 0].T]
                values = ranks.contracted(ends, ranks.sketch(middle))
            return _back(backend, values, sketches[0], 1)

        return _sketched(backend, train, 1, table, (size, method, repeats, seed))
