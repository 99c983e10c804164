"""Recover a model from a Tucker sketch, with or without a second pass."""

import bisect
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from tensorsketch._base.arrays import epsilon, real_dtype, refuse_values
from tensorsketch._base.errors import warn_missed
from tensorsketch._base.stored import Arrays
from tensorsketch._linalg.multilinear import mode_products, pad
from tensorsketch._linalg.scaling import energy, normalise, relative, restore
from tensorsketch._linalg.spectra import damped_inverse, principal, pseudo_inverse
from tensorsketch.maps._modewise import MARGIN, ModeMaps, estimated_energy, estimated_error
from tensorsketch.tucker._model import Tucker
from tensorsketch.tucker._truncation import Cut, ladder_to, to_rank
from tensorsketch_backends import Array, Backend

from .design import Design, Sizes


class _Basis(NamedTuple):
    """A mode's directions, strongest first, and their images under its maps."""

    directions: Array
    energies: Array  # on the host
    core: Array | None  # None where the core sketch holds the mode whole
    check: Array


class Recovery:
    """The models that one sketch can give. Cuts are in the coordinates of the bases."""

    def __init__(self, backend: Backend, design: Design, maps: Sequence[ModeMaps], sums: Arrays):
        self._backend, self._design = backend, design
        self._core, self._unit, _ = normalise(backend, sums["core"], "the sketch")
        self._check = sums["check"] * (1 / self._unit)
        self._bases = []
        for mode, own in enumerate(maps):
            if mode in design.sketched:
                rows = sums[f"range_{mode}"].T * (1 / self._unit)
                directions, energies = principal(backend, rows)
            else:
                length, energies = self._core.shape[mode], None
                directions = backend.xp.eye(length, dtype=self._core.dtype, device=backend.device)
            images = own.times(directions)
            self._bases.append(
                _Basis(directions, energies, images.get("core"), images.get("check", directions))
            )
        self.widest = tuple(basis.directions.shape[1] for basis in self._bases)

    def _solve(self, widths: Sequence[int]) -> Array:
        """Return the paper's least-squares core, for the leading directions of each mode."""
        inverses = [
            None if b.core is None else pseudo_inverse(self._backend, b.core[:, : min(w, most)])
            for b, w, most in zip(self._bases, widths, self.widest, strict=True)
        ]
        return mode_products(self._backend, self._core, inverses)

    def _solve_damped(self, share: float, widths: Sequence[int]) -> Array:
        """Return a core that trusts each direction by its strength in the factor sketch.

        What lies past `share` of the core sketch's size is taken for the noise.
        """
        inverses: list[Array | None] = []
        for basis, width in zip(self._bases, widths, strict=True):
            if basis.core is None:
                inverses.append(None)
                continue
            width = min(width, *basis.core.shape)
            clear = min(math.ceil(share * basis.core.shape[0]), width)
            strengths = self._backend.from_host(
                basis.energies**0.5, real_dtype(self._backend.dtype_of(basis.core))
            )
            inverses.append(damped_inverse(self._backend, basis.core[:, :width], strengths, clear))
        return mode_products(self._backend, self._core, inverses)

    def _best_core(self, widths: Sequence[int]) -> Array:
        cores = (self._solve_damped(share, widths) for share in (0.125, 0.25, 0.5, 1.0))
        return min(cores, key=lambda core: self._error(Cut(core, [None] * core.ndim, 0.0)))

    def _through(self, cut: Cut, matrices: Iterable[Array]) -> Cut:
        """Multiply each factor by a matrix's leading columns. A factor of None is the identity."""
        factors = [
            matrix[:, :rank] if f is None else self._backend.matmul(matrix[:, : f.shape[0]], f)
            for matrix, f, rank in zip(matrices, cut.factors, cut.core.shape, strict=True)
        ]
        return cut._replace(factors=factors)

    def _error(self, cut: Cut) -> float:
        """Estimate a model's relative error from the sketch that took no part in making it."""
        seen = self._through(cut, (basis.check for basis in self._bases))
        residual = self._check - mode_products(self._backend, seen.core, seen.factors)
        lost = estimated_energy(self._backend, residual, self._design.check)
        whole = estimated_energy(self._backend, self._check, self._design.check)
        return estimated_error(lost, energy(self._backend, cut.core), whole)

    def _model(self, cut: Cut, error: float, kind: str, ranks: Sizes | None = None) -> Tucker:
        cut = self._through(cut, (basis.directions for basis in self._bases))
        cut = cut if ranks is None else cut.padded(self._backend, ranks)
        return Tucker(restore(self._backend, cut.core, self._unit), cut.factors, error, kind)

    def one_pass(self, ranks: Sizes, tol: float | None, widths: Sizes | None) -> Tucker:
        """Return the model at `ranks`, or the smallest within them that seems to meet `tol`."""
        core = self._best_core(self.widest) if widths is None else self._solve(widths)
        cut = to_rank(self._backend, core, ranks)
        error = self._error(cut)
        if tol is None:
            return self._model(cut, error, "estimate", ranks)
        if MARGIN * error > tol:
            warn_missed(tol, error, "the sketch is too small to be sure of less; raise its rank")
            return self._model(cut, error, "estimate")
        loss = ((tol / MARGIN) ** 2 - error**2) * energy(self._backend, core) + cut.lost
        ladder = ladder_to(self._backend, core, self._lengths(), ranks, loss)
        steps = range(len(ladder.losses))
        over = bisect.bisect(steps, tol / MARGIN, key=lambda s: self._error(ladder.model(s)))
        cut = ladder.model(over - 1) if over else cut
        return self._model(cut, self._error(cut), "estimate")

    def _lengths(self) -> list[int]:
        return [basis.directions.shape[0] for basis in self._bases]

    def two_pass(
        self,
        ranks: Sizes,
        tol: float | None,
        widths: Sizes | None,
        blocks: Iterable[tuple[slice, Array]],
        axis: int,
    ) -> Tucker:
        """Return the model whose core is the data's own projection on the bases.

        The pass projects what a one-pass model leaves, so that the error does not come
        from a difference of nearly equal energies.
        """
        backend = self._backend
        widths = tuple(map(min, widths or self.widest, self.widest))
        guess = self._best_core(widths)
        widths = tuple(map(max, widths, guess.shape))
        bases = [b.directions[:, :width] for b, width in zip(self._bases, widths, strict=True)]
        guess = pad(backend, guess, widths)
        correction, left, total = backend.xp.zeros_like(guess), 0.0, 0.0
        for run, block in blocks:
            part = [basis[run, :] if mode == axis else basis for mode, basis in enumerate(bases)]
            scaled = block if self._unit == 1 else block * (1 / self._unit)
            residual = scaled - mode_products(backend, guess, part)
            left, total = left + energy(backend, residual), total + energy(backend, scaled)
            if not math.isfinite(left):
                refuse_values(block, f"source, from slice {run.start},", backend.dtype_of(block))
            correction += mode_products(backend, residual, [backend.adjoint(b) for b in part])
        core, lost = guess + correction, max(0.0, left - energy(backend, correction))
        if tol is None:
            cut = to_rank(backend, core, ranks, lost)
            return self._model(cut, relative(lost + cut.lost, total), "exact", ranks)
        allowed = max(0.0, 0.9995 * tol - 16 * epsilon(backend.dtype_of(core))) ** 2 * total
        ladder = ladder_to(backend, core, self._lengths(), ranks, max(0.0, allowed - lost))
        cut = ladder.model(ladder.step_for(allowed - lost))
        error = relative(lost + cut.lost, total)
        if error > tol:
            warn_missed(tol, error, "of the sketch's size or the cap on rank")
        return self._model(cut, error, "exact")
