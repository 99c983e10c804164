"""Recover a t-SVD from a two-sided sketch, with or without further passes."""

import bisect
import math
from collections.abc import Callable, Iterable, Sequence

from tensorsketch._base.arrays import cut_axis, epsilon, refuse_values, spans
from tensorsketch._base.errors import warn_missed
from tensorsketch._linalg.scaling import energy
from tensorsketch._linalg.spectra import damped_inverse, pseudo_inverse
from tensorsketch.maps._modewise import MARGIN, ModeMaps, estimated_error
from tensorsketch.tubal._model import TSVD, Factored, svd_of
from tensorsketch.tubal._transform import Slices, Transform
from tensorsketch_backends import Array

Pass = Callable[[], Iterable[tuple[slice, Array]]]


class Recovery:
    """The models that one sketch can give. The sketches are in the transform's domain."""

    def __init__(
        self, domain: Transform, maps: Sequence[ModeMaps], sketches: dict[str, Slices], unit: float
    ) -> None:
        self._domain, self._backend, self._sketches, self._unit = (
            domain,
            domain.backend,
            sketches,
            unit,
        )
        self._lengths = (sketches["range"][0].shape[1], sketches["corange"][0].shape[2])
        self._maps = []
        for own, length in zip(maps, self._lengths, strict=True):
            stacked = own.stacked(slice(0, length))
            self._maps.append({name: stacked[:, at].T for name, at in own.columns.items()})

    def _image(self, side: int, role: str, stack: Array) -> Array:
        if role not in self._maps[side]:
            return stack
        matrix = self._backend.cast(self._maps[side][role], self._backend.dtype_of(stack))
        return self._backend.matmul(matrix, stack)

    def _factored(self, damping: int | None) -> Factored:
        """Solve for the core of each slice: plainly, or damping all past so many directions."""
        backend = self._backend

        def side(index: int, sketch: Array) -> tuple[Array, Array]:
            if damping is None or "core" not in self._maps[index]:
                basis = backend.qr(sketch)[0]
                return basis, pseudo_inverse(backend, self._image(index, "core", basis))
            basis, strengths, _ = backend.svd(sketch)
            image = self._image(index, "core", basis)
            return basis, damped_inverse(backend, image, strengths, damping)

        def solve(y: Array, x: Array, z: Array) -> list[Array]:
            (q, left), (p, right) = side(0, y), side(1, backend.adjoint(x))
            u, s, v = svd_of(backend, left @ z @ backend.adjoint(right))
            return [backend.matmul(q, u), s, backend.matmul(p, v)]

        sketches = (self._sketches[name] for name in ("range", "corange", "core"))
        u, s, v = self._domain.each(solve, *sketches)
        return Factored(self._domain, u, s, v, self._unit)

    def _error(self, factored: Factored, rank: int) -> float:
        """Estimate a truncation's relative error from the sketch that took no part in it."""
        backend, residuals = self._backend, []
        for u, s, v, seen in zip(
            factored.u, factored.s, factored.v, self._sketches["check"], strict=True
        ):
            left = self._image(0, "check", u[..., :rank]) * backend.cast(
                s[:, None, :rank], backend.dtype_of(u)
            )
            residuals.append(seen - left @ backend.adjoint(self._image(1, "check", v[..., :rank])))
        probes = math.prod(maps["check"].shape[0] for maps in self._maps if "check" in maps)
        lost = energy(backend, self._domain.inverse(residuals)) / probes
        whole = energy(backend, self._domain.inverse(self._sketches["check"])) / probes
        return estimated_error(lost, factored.tails[0] - factored.tails[rank], whole)

    def _estimated(self, factored: Factored, rank: int, tol: float | None) -> TSVD:
        rank = min(rank, factored.most)
        if tol is not None:
            ranks = range(1, rank + 1)
            first = bisect.bisect(
                ranks, False, key=lambda r: MARGIN * self._error(factored, r) <= tol
            )
            rank = min(rank, first + 1)
        error = self._error(factored, rank)
        if tol is not None and MARGIN * error > tol:
            warn_missed(tol, error, "the sketch is too small to be sure of less; raise its rank")
        return factored.model(rank, error, "estimate")

    def one_pass(self, rank: int, tol: float | None, range_size: int) -> TSVD:
        """Return the model at `rank`, or the least within it that seems to meet `tol`."""
        if tol is None and rank >= range_size:
            return self._estimated(self._factored(None), rank, None)
        options = [self._factored(min(rank, range_size // 2))]
        if tol is not None:
            options.append(self._factored(None))
        best = min(options, key=lambda option: self._error(option, min(rank, option.most)))
        return self._estimated(best, rank, tol)

    def with_passes(
        self, rank: int, tol: float | None, blocks: Pass, axis: int, powers: int
    ) -> TSVD:
        """Return the data's projection on the range sketch, after some power iterations."""
        backend, domain = self._backend, self._domain
        basis = domain.each(backend.qr, self._sketches["range"])[0]
        for half_step in range(2 * powers):
            basis = domain.each(backend.qr, self._times(blocks, axis, basis, half_step % 2)[0])[0]
        projected, total = self._times(blocks, axis, basis, 0)
        v, s, turn = domain.each(lambda stack: svd_of(backend, stack), projected)
        u = [backend.matmul(q, t) for q, t in zip(basis, turn, strict=True)]
        factored = Factored(domain, u, s, v, self._unit)
        lost = total - factored.tails[0]
        # The error is a difference of energies, which must be clear of their rounding.
        matters = max(lost + factored.tails[min(rank, factored.most)], (tol or 0) ** 2 * total)
        if not domain.unitary or matters < 1000 * epsilon(domain.dtype) * total:
            return self._estimated(factored, rank, tol)
        model = factored.truncated(rank, tol, max(0.0, lost), total)
        if tol is not None and model.error > tol:
            warn_missed(tol, model.error, "of the sketch's size or the cap on rank")
        return model

    def _times(self, blocks: Pass, axis: int, basis: Slices, side: int) -> tuple[Slices, float]:
        """Return A^H basis (side 0) or A basis (side 1) from one pass, and the data's energy."""
        backend, domain, total = self._backend, self._domain, 0.0
        length = self._lengths[1 - side]
        sums = [backend.zeros((b.shape[0], length, b.shape[2]), backend.dtype_of(b)) for b in basis]
        for run, block in blocks():
            scaled = block if self._unit == 1 else block * (1 / self._unit)
            total += energy(backend, scaled)
            if not math.isfinite(total):
                refuse_values(block, f"source, from slice {run.start},", domain.dtype)
            for starts, part in self._whole_tubes(scaled, axis, run):
                within = slice(starts[side], starts[side] + part.shape[side])
                for group, stack in enumerate(domain.forward(part)):
                    matrix = stack if side else backend.adjoint(stack)
                    product = backend.matmul(matrix, basis[group][:, within, :])
                    sums[group] = backend.add_at(sums[group], (0, starts[1 - side]), product)
        return sums, total

    def _whole_tubes(
        self, block: Array, axis: int, run: slice
    ) -> Iterable[tuple[tuple[int, int], Array]]:
        """Yield parts of a block, with their offsets. Frames are put among zeros, by linearity."""
        if axis < 2:
            yield (run.start * (axis == 0), run.start * (axis == 1)), block
            return
        backend, tubes = self._backend, self._domain.tubes
        for rows in spans(
            block.shape[0], backend.block_bytes // (8 * block.shape[1] * self._domain.size)
        ):
            part = cut_axis(block, 0, rows)
            zeros = backend.zeros((*part.shape[:2], *tubes), backend.dtype_of(part))
            yield (rows.start, 0), backend.add_at(zeros, (*[0] * axis, run.start), part)
