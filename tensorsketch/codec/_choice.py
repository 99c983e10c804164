"""Choose a transform for each mode of a tile, by what it does to a sample of fibres."""

import math
from typing import NamedTuple

import numpy as np

from tensorsketch._linalg.sampling import draw
from tensorsketch_backends import Array, Backend

from . import _pyramid
from ._bases import LONGEST, Basis, Kind
from ._crossing import host_product, sample_size
from ._effort import Effort
from ._learning import BYTES_PER_DOUBLING, SHARPNESS, Learned
from ._quantiser import stride_for


def plain(length: int) -> Basis:
    """Return the transform that a mode has until a better one is found."""
    return Basis(Kind.COSINE if length <= LONGEST else Kind.COSINE_64, length)


class Choice(NamedTuple):
    """A mode's transform.

    `stored` is the guessed bytes of the transform itself. `wavelets` is the core's guessed size
    with the pyramid's wavelets in its place, over its size with this transform.
    """

    basis: Basis
    stored: float = 0.0
    wavelets: float = math.inf


def guessed_bytes(backend: Backend, squares: Array, weights: Array) -> float:
    """Guess the bytes of weighted rows of coefficients, from `(SHARPNESS * steps) ** 2`."""
    doublings = backend.xp.log2(1 + squares)
    return BYTES_PER_DOUBLING * float(backend.xp.sum(weights @ doublings))


def improved(
    backend: Backend, core: Array, mode: int, now: Basis, step: float, effort: Effort
) -> Choice:
    """Return the orthonormal transform of one mode that seems to take fewest bytes."""
    if now.length == 1:
        return Choice(now)
    fibres = _Fibres(backend, core, mode, now, step, effort.cells)
    rows, weights = fibres.drawn(max(16, effort.cells // now.length))

    def size(scaled: Array) -> float:
        return guessed_bytes(backend, scaled * scaled, weights)

    rows = now.inverse(backend, rows, 1) * SHARPNESS
    sizes = {basis: size(basis.forward(backend, rows, 1)) for basis in _fixed(now, effort)}
    if now in sizes and not effort.thorough:  # a change takes time
        sizes[now] *= 0.995
    best = Choice(min(sizes, key=sizes.__getitem__))
    least = sizes[best.basis]
    if now.length <= LONGEST and effort.learns(now.length, fibres.count):
        learned = Learned(fibres.gram(effort.cells), now, fibres.count)
        hope = size(rows @ backend.from_host(learned.directions, backend.dtype_of(rows)))
        for rank in learned.ranks(effort.eighths):
            stored = learned.size(rank)
            if stored + hope < least:  # only then is it worth making
                basis = learned.basis(rank)
                found = size(basis.forward(backend, rows, 1)) if effort.eighths else hope
                if stored + found < least:
                    best, least = Choice(basis, stored), stored + found
    if now.length < Kind.PYRAMID.shortest or not least:
        return best
    if now.length > LONGEST:
        wavelets = size(_pyramid.forward(backend, rows, [1]))
    else:
        wavelets = size(Basis(Kind.PYRAMID, now.length).forward(backend, rows, 1))
    return best._replace(wavelets=wavelets / least)


def _fixed(now: Basis, effort: Effort) -> list[Basis]:
    """Return the fixed transforms to try on a mode."""
    length = now.length
    if length > LONGEST:
        kinds = [Kind.COSINE_64, Kind.COSINE_16, Kind.IDENTITY]
    else:
        kinds = [kind for kind in effort.kinds if length >= kind.shortest]
    return [now if kind == now.kind and not now.learned else Basis(kind, length) for kind in kinds]


class _Fibres:
    """A mode's fibres, in units of the step, to be drawn by the bytes that they may take."""

    def __init__(
        self, backend: Backend, core: Array, mode: int, now: Basis, step: float, most: int
    ) -> None:
        self._backend, self._core, self._mode, self._step = backend, core, mode, step
        shape = (math.prod(core.shape[:mode]), now.length, -1)
        turned = backend.xp.matrix_transpose(backend.xp.reshape(core, shape))
        energies = backend.xp.reshape(backend.energies(turned), (-1,))
        self.count = energies.shape[0]
        self._stride = stride_for(self.count, sample_size(backend, math.prod(core.shape), most))
        self._energies = backend.to_host(energies[:: self._stride]) / step**2
        self._likely = np.log1p(self._energies * (SHARPNESS**2 / now.length)).astype(float)

    def drawn(self, size: int) -> tuple[Array, Array]:
        """Return about so many as rows, and how many each stands for."""
        backend = self._backend
        picks, chances = np.arange(len(self._likely)), np.ones(len(self._likely))
        if size < len(picks):
            picks, chances = draw(self._likely, size)
        rows = backend.pick_fibres(self._core, self._mode, picks * self._stride) * (1 / self._step)
        return rows, backend.from_host(self._stride / chances, backend.dtype_of(rows))

    def gram(self, cells: int) -> Array:
        """Estimate the Gram matrix of them all, on the host."""
        backend, length = self._backend, self._core.shape[self._mode]
        rows, weights = self.drawn(max(2 * cells // length, cells >> 12) + 8 * length)
        coarse = self._energies.mean() < 3e4  # or single precision would blur the weak directions
        gram = backend.gram(rows * backend.xp.sqrt(weights)[:, None], coarse)
        gram = backend.cast(gram, backend.dtype_of(rows)) if coarse and backend.distant else gram
        return backend.to_host(gram).astype(float)


def changed(backend: Backend, core: Array, mode: int, old: Basis, new: Basis) -> Array:
    """Return the core with another transform on one mode."""
    if new is old:
        return core
    if old.length > LONGEST or old.trivial:
        return new.forward(backend, old.inverse(backend, core, mode), mode)
    return host_product(backend, core, new.matrix @ old.matrix.T, mode)
