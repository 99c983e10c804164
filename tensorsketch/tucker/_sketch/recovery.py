"""Recover a model from a Tucker sketch, with or without a second pass."""

import bisect
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from tensorsketch._base.arrays import real_dtype, refuse_values
from tensorsketch._base.stored import Arrays
from tensorsketch._linalg.corners import corners_near
from tensorsketch._linalg.multilinear import mode_products, pad
from tensorsketch._linalg.rounding import energy_error
from tensorsketch._linalg.scaling import energy, normalise, relative
from tensorsketch._linalg.spectra import Spectrum, damped_inverse, pseudo_inverse, truncated_svd
from tensorsketch._linalg.target import SKETCH_MARGIN, Accuracy, Allowance, Target
from tensorsketch._linalg.truncation import Cut, independent, sequential, to_rank
from tensorsketch._model.tucker import Tucker, tucker_of
from tensorsketch._model.variation import estimated_spread
from tensorsketch._sketch.passes import Rereading
from tensorsketch.maps._check import Estimate, estimate
from tensorsketch.maps._modewise import ModeMaps
from tensorsketch_backends import Array, Backend

from .design import Sizes, TuckerSketchSpec

Truncation: TypeAlias = Literal["hooi", "st_hosvd", "hosvd", "qr"]
Solver: TypeAlias = Callable[[Backend, Array, Sequence[int]], Cut]
# After a truncated QR the core has its rank already.
SOLVERS: dict[str, Solver] = {
    "hooi": to_rank,
    "st_hosvd": sequential,
    "hosvd": independent,
    "qr": sequential,
}


class _Basis(NamedTuple):
    """A mode's basis, by falling energy, and its products with the core map and check map."""

    directions: Array
    energies: Array  # on the host
    core: Array | None  # None where the core sketch holds the mode whole
    check: Array


class Recovery:
    """The models that one sketch can give. Cuts are in the coordinates of the bases."""

    def __init__(
        self,
        backend: Backend,
        design: TuckerSketchSpec,
        maps: Sequence[ModeMaps],
        sums: Arrays,
        truncation: str = "hooi",
    ) -> None:
        self._backend, self._design, self._solver = backend, design, SOLVERS[truncation]
        self._core, self._unit, _ = normalise(backend, sums["core"], "the sketch")
        self._check = backend.to_host(sums["check"] * (1 / self._unit))
        directions_of = _pivoted if truncation == "qr" else truncated_svd
        self._bases = []
        for mode, own in enumerate(maps):
            if mode in design.sketched:
                rows = sums[f"range_{mode}"].T * (1 / self._unit)
                directions, energies, _ = directions_of(backend, rows)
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
        """Return a regularised core: directions that are weak in the factor sketch are damped.

        The energy past `share` of the core sketch's size is taken as the noise level.
        """
        inverses: list[Array | None] = []
        for basis, width in zip(self._bases, widths, strict=True):
            if basis.core is None:
                inverses.append(None)
                continue
            width = min(width, *basis.core.shape)
            clear = min(math.ceil(share * basis.core.shape[0]), width)
            dtype = real_dtype(self._backend.dtype_of(basis.core))
            strengths = self._backend.from_host(basis.energies**0.5, dtype)
            inverses.append(damped_inverse(self._backend, basis.core[:, :width], strengths, clear))
        return mode_products(self._backend, self._core, inverses)

    def _best_core(self, widths: Sequence[int]) -> Array:
        cores = (self._solve_damped(share, widths) for share in (0.125, 0.25, 0.5, 1.0))
        return min(cores, key=lambda core: self._estimate(core, _whole(core)).lost)

    def _through(self, cut: Cut, matrices: Iterable[Array]) -> Cut:
        """Multiply each factor by a matrix's leading columns. A factor of None is the identity."""
        factors = [
            matrix[:, :rank] if f is None else self._backend.matmul(matrix[:, : f.shape[0]], f)
            for matrix, f, rank in zip(matrices, cut.factors, cut.core.shape, strict=True)
        ]
        return Cut(cut.core, factors, cut.lost)

    def _seen(self, cut: Cut) -> Array:
        """Return a model's check sketch, on the host."""
        seen = self._through(cut, (basis.check for basis in self._bases))
        return self._backend.to_host(mode_products(self._backend, seen.core, seen.factors))

    def _estimate(self, core: Array, cut: Cut) -> Estimate:
        """Estimate the error of a cut of a core."""
        seen, gram = self._seen(cut), np.diag([energy(self._backend, cut.core), cut.lost])
        dropped = self._seen(_whole(core)) - seen if cut.lost else np.zeros_like(seen)
        probes = math.prod(m.size for m in self._design.check if m is not None)
        return estimate(self._check, seen, dropped, gram, probes)

    def _allowance(self, target: Target, total: float) -> Allowance:
        dtype = self._backend.dtype_of(self._core)
        return target.at(self._backend, dtype, self._lengths(), total, self._unit)

    def _model(self, cut: Cut, accuracy: Accuracy, ranks: Sizes | None = None) -> Tucker:
        cut = self._through(cut, (basis.directions for basis in self._bases))
        cut = cut if ranks is None else cut.padded(self._backend, ranks)
        return tucker_of(self._backend, cut, self._unit, accuracy)

    def one_pass(self, ranks: Sizes, target: Target, widths: Sizes | None) -> Tucker:
        """Return the model at `ranks`, or the smallest within them that seems to meet `target`."""
        core = self._best_core(self.widest) if widths is None else self._solve(widths)
        cut = self._solver(self._backend, core, ranks)
        found = self._estimate(core, cut)
        if widths is None and found.gain < 0.95:  # noise has swollen the core
            gain = max(0.0, found.gain)
            core, cut = core * gain, Cut(cut.core * gain, cut.factors, cut.lost * gain**2)
            found = self._estimate(core, cut)
        if target.lacks_spread:
            accuracy = self._allowance(Target(), found.total).verdict(found.error, "estimate", "")
            target = target.with_spread(estimated_spread(self._model(cut, accuracy)))
        allowance, total = self._allowance(target, found.total), found.total

        def error(cut: Cut) -> float:
            return relative(self._estimate(core, cut).lost, total)

        if target.bounded and allowance.meets(found.error, "estimate", SKETCH_MARGIN):
            most = allowance.error() / SKETCH_MARGIN
            loss = max(0.0, most**2 * total - found.lost) + cut.lost
            corners = corners_near(self._backend, core, self._lengths(), ranks, loss)
            losses = np.linspace(corners.whole.lost, max(loss, corners.whole.lost), 32)
            over = bisect.bisect(losses, most, key=lambda lost: error(corners.within(lost)))
            cut = corners.within(losses[over - 1]) if over else cut
        cause = "the sketch is too small to be sure of less; raise its rank"
        accuracy = allowance.verdict(error(cut), "estimate", cause, SKETCH_MARGIN)
        return self._model(cut, accuracy, None if target.bounded else ranks)

    def _lengths(self) -> list[int]:
        return [basis.directions.shape[0] for basis in self._bases]

    def two_pass(self, ranks: Sizes, widths: Sizes | None, again: Rereading) -> Tucker:
        """Return the model whose core is the data's own projection on the bases.

        The pass projects what a one-pass model leaves, so that the error does not come
        from a difference of nearly equal energies.
        """
        backend, axis = self._backend, again.data.axis
        widths = tuple(map(min, widths or self.widest, self.widest))
        guess = self._best_core(widths)
        widths = tuple(map(max, widths, guess.shape))
        bases = [b.directions[:, :width] for b, width in zip(self._bases, widths, strict=True)]
        guess = pad(backend, guess, widths)
        correction, left, total = backend.xp.zeros_like(guess), 0.0, 0.0
        for run, block in again.blocks(axis):
            part = [basis[run, :] if mode == axis else basis for mode, basis in enumerate(bases)]
            scaled = block if self._unit == 1 else block * (1 / self._unit)
            residual = scaled - mode_products(backend, guess, part)
            left, total = left + energy(backend, residual), total + energy(backend, scaled)
            if not math.isfinite(left):
                refuse_values(block, f"source, from slice {run.start},", backend.dtype_of(block))
            correction += mode_products(backend, residual, [backend.adjoint(b) for b in part])
        core, lost = guess + correction, max(0.0, left - energy(backend, correction))
        rounding = energy_error(backend.dtype_of(core)) * left  # a poor guess makes `lost` cancel
        if list(widths) == self._lengths():
            lost = rounding = 0.0
        allowance, bounded = self._allowance(again.target, total), again.target.bounded
        if bounded:
            room = allowance.loss(total) - lost - rounding
            cut = corners_near(backend, core, self._lengths(), ranks, max(0.0, room)).within(room)
        elif self._solver is to_rank:  # its sweeps end once they gain little beside the whole loss
            cut = to_rank(backend, core, ranks, floor=lost)
        else:
            cut = self._solver(backend, core, ranks)
        lost, cause = lost + cut.lost, "of the sketch's size or the cap on rank"
        if rounding > 0.03 * lost:
            accuracy = allowance.verdict(allowance.bound(lost + rounding, total), "bound", cause)
        else:
            accuracy = allowance.verdict(relative(lost, total), "exact", cause)
        return self._model(cut, accuracy, None if bounded else ranks)


def _pivoted(backend: Backend, rows: Array) -> Spectrum:
    """Do `truncated_svd` by QR with column pivoting, which the array API lacks: so on the host."""
    import scipy.linalg

    q, r, _ = scipy.linalg.qr(backend.to_host(rows).T, mode="economic", pivoting=True)
    return Spectrum(backend.from_host(q), abs(np.diagonal(r)).astype(float) ** 2)


def _whole(core: Array) -> Cut:
    """Return the cut that keeps all of a core."""
    return Cut(core, [None] * core.ndim, 0.0)
