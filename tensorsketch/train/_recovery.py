"""Recover a train from its sketch."""

import bisect
import functools
import math

import numpy as np

from tensorsketch._base.arrays import epsilon
from tensorsketch._linalg.scaling import energy, normalise, restore
from tensorsketch._linalg.target import SKETCH_MARGIN, Target
from tensorsketch._model.model import with_accuracy
from tensorsketch._model.variation import estimated_spread
from tensorsketch.maps._check import Estimate, estimate
from tensorsketch_backends import Array

from . import _maps
from ._cores import Bonds, Cores, Rounded, linked, mirrored, rounded
from ._model import TensorTrain
from ._sums import TrainSums

_STEPS = 32  # of the loss, among which a target is sought


class Recovery:
    """The models that one sketch can give. Make and use it in the back end's scope."""

    def __init__(self, state: TrainSums) -> None:
        backend, self._dtype, sums = state.backend, state.require_data(), state.sums()
        self._backend, self._shape, wide = backend, state.shape, backend.widest(self._dtype)
        self._unit = normalise(backend, sums["axis_0"], "the sketch")[1]
        sums = {name: backend.cast(array, wide) * (1 / self._unit) for name, array in sums.items()}
        chains, runs = state.maps_on(backend, self._dtype), [slice(0, n) for n in state.shape]
        self._check_links = chains.check_left.at(runs), chains.check_right.at(runs[::-1])
        self._check = backend.to_host(sums["check"])
        sketches = [backend.xp.moveaxis(sums[f"axis_{k}"], 0, 1) for k in range(len(runs))]
        self._cores = self._solved(sketches, chains.left.at(runs))
        self._whole_check = self._check_of(self._cores)

    def _solved(self, sketches: Cores, links: list[_maps.Link]) -> Cores:
        """Put the pseudo-inverse of each bond's own sketch between the sums beside it.

        It is applied as its two factors, one to each sum. As one matrix, it would lose the weak
        directions to rounding.
        """
        backend, cores = self._backend, sketches[:1]
        dtype = backend.dtype_of(sketches[0])
        for link, sketch, following in zip(links, sketches, sketches[1:], strict=False):
            mixing, weights = (backend.cast(part, dtype) for part in link)
            mixed = linked(backend, mixing.T[:, None, :], sketch)
            u, s, vh = backend.svd((weights.T[:, None, :] @ mixed)[:, 0, :])
            values = backend.to_host(s)
            clear = values[values > 2 * epsilon(self._dtype) * values[0]]
            keep = max(1, len(clear))
            inverse = backend.from_host(1 / clear if len(clear) else np.zeros(1), dtype)
            back = backend.adjoint(vh[:keep, :]) * inverse
            cores[-1] = linked(backend, cores[-1], back[:, None, :])
            cores.append(linked(backend, backend.adjoint(u[:, :keep])[:, None, :], following))
        return cores

    def _check_of(self, cores: Cores) -> Array:
        backend, (left, right) = self._backend, self._check_links
        sides = (
            _maps.of_cores(backend, left, cores),
            _maps.of_cores(backend, right, mirrored(backend, cores)),
        )
        return backend.to_host(sides[0] @ sides[1].T)

    def _estimate(self, cut: Rounded) -> Estimate:
        kept = self._check_of(cut.cores)
        gram = np.diag([energy(self._backend, cut.cores[-1]), cut.lost**2])
        return estimate(self._check, kept, self._whole_check - kept, gram, 1)

    def model(self, caps: Bonds, target: Target) -> TensorTrain:
        """Return the model at `caps`, or the least within them that seems to meet the target."""
        backend = self._backend
        best = rounded(backend, self._cores, caps, None)
        total = self._estimate(best).total
        if target.lacks_spread:
            target = target.with_spread(estimated_spread(self._model(best, Target(), total)))
        if target.bounded:
            allowance = target.at(backend, self._dtype, self._shape, total, self._unit)

            @functools.cache
            def cut(step: int) -> Rounded:
                allowed = allowance.error() * math.sqrt(total) * step / _STEPS
                return rounded(backend, self._cores, caps, allowed)

            def too_much(step: int) -> bool:
                error = math.sqrt(self._estimate(cut(step)).lost / (total or 1))
                return not allowance.meets(error, "estimate", SKETCH_MARGIN)

            step = bisect.bisect(range(1, _STEPS + 1), False, key=too_much)
            best = cut(step) if step else best
        return self._model(best, target, total)

    def _model(self, cut: Rounded, target: Target, total: float) -> TensorTrain:
        backend, error = self._backend, math.sqrt(self._estimate(cut).lost / (total or 1))
        *cores, last = (backend.cast(core, self._dtype) for core in cut.cores)
        allowance = target.at(backend, self._dtype, self._shape, total, self._unit)
        cause = "the sketch is too small to be sure of less; raise its rank"
        accuracy = allowance.verdict(error, "estimate", cause, SKETCH_MARGIN)
        return with_accuracy(TensorTrain([*cores, restore(backend, last, self._unit)]), accuracy)
