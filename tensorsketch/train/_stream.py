"""The train of a stream: one for each working block, joined in a balanced tree.

Each step is a projection of known loss. Steps on other slices lose orthogonal pieces, and steps on
the same slices add up at worst, so the bound needs nothing more. The last cut spends what is left.
"""

import dataclasses
import functools
import math
from typing import TypeAlias

import numpy as np

from tensorsketch._base import checks
from tensorsketch._base.arrays import DType, DTypeLike, count_bytes, epsilon, is_finite
from tensorsketch._base.errors import NotFinite
from tensorsketch._base.stored import Arrays, Fields, expect
from tensorsketch._linalg.rounding import MARGIN
from tensorsketch._linalg.scaling import norm, restore
from tensorsketch._linalg.target import Allowance, Target
from tensorsketch._model.model import with_accuracy
from tensorsketch._sketch.accumulator import Spec
from tensorsketch._sketch.ordered import Blocks, OrderedAccumulator
from tensorsketch_backends import Array, Backend, Device

from ._cores import Bonds, Cores, Rounded, decomposed, followed, rounded
from ._model import TensorTrain, sweep_error
from ._ranks import from_tensor, from_train, smallest

# The shares of its allowance that a block may lose. It takes the least that leaves its train
# within a few times the smallest: keeping noise would fill the memory, and gain nothing.
_SHARES = (0.9, 0.6, 0.3)
_GROWTH = 3
_JOIN_SHARE = 0.15  # of what is left, for each join
_SLIGHT = 1e-3  # of the error: where a join would round by more, it is done in double precision


@dataclasses.dataclass(frozen=True)
class TrainSpec(Spec):
    """What the stream was made with."""

    rank: Bonds | None
    target: Target


@dataclasses.dataclass(frozen=True)
class Run:
    """The train of some slices. The figures are norms, in the data's units."""

    cores: Cores
    norm: float  # of the data
    allowed: float  # the error that these slices add to the target's
    bound: float  # on the error
    lost: float  # by all steps, as if they were orthogonal
    share: float = 1.0  # of its allowance, that its last block was given


Runs: TypeAlias = tuple[Run, ...]


def _total(runs: Runs, figure: str) -> float:
    return math.hypot(*(getattr(run, figure) for run in runs))


class TrainStream(OrderedAccumulator[TrainSpec, Runs]):
    """Runs of slices, each less than half as long as the one before."""

    blocks_at_once = 4  # the larger a block, the better its train

    def __init__(self, spec: TrainSpec, dtype: DTypeLike, device: Device) -> None:
        super().__init__(spec, dtype, device)
        self._held_bonds = spec.rank and tuple(2 * rank + 1 for rank in spec.rank)

    def _batch_slices(self, most: int) -> int:
        return most

    def _length_of(self, run: Run) -> int:
        return run.cores[self.spec.axis].shape[1]

    def _allowance(self, backend: Backend, dtype: DType, length: int, size: float) -> Allowance:
        shape, total = (length, *self.slice_shape), 1.0 if size else 0.0  # with `size` as the unit
        return self.target.at(backend, dtype, shape, total, size or 1.0)

    def _absorb(
        self, backend: Backend, state: Runs | None, blocks: Blocks, rest: list[Array]
    ) -> Runs:
        runs = state or ()
        if not all(is_finite(backend, part) for part in rest):
            raise NotFinite
        for block in blocks():
            if not is_finite(backend, block):
                raise NotFinite
            runs = self._balanced(backend, (*runs, self._run_of(backend, runs, block)))
        return runs

    def _run_of(self, backend: Backend, before: Runs, block: Array) -> Run:
        dtype, size, order = backend.dtype_of(block), norm(backend, block), block.ndim
        length = sum(map(self._length_of, before)) + block.shape[0]
        whole = math.hypot(_total(before, "norm"), size)
        so_far = (
            self._allowance(backend, dtype, length, whole).error(sweep_error(dtype, order)) * whole
        )
        if self.target.tol is not None:
            allowed = so_far * (size / whole) if whole else 0.0
        else:  # what the allowance has grown by
            earlier = min(1.0, _total(before, "allowed") / so_far) if so_far else 1.0
            allowed = so_far * math.sqrt(1 - earlier**2)
        tensor = backend.load(backend.xp.moveaxis(block, 0, self.spec.axis), dtype)
        if not self.target.bounded:
            share, (cores, lost) = 1.0, decomposed(backend, tensor, self._held_bonds, None)
        elif len(before) > 1:  # the share is chosen anew each time that the stream has doubled
            share = before[-1].share
            cores, lost = decomposed(backend, tensor, self._held_bonds, share * allowed)
        else:
            share, (cores, lost) = self._with_least_share(backend, tensor, allowed)
        return Run(cores, size, allowed, lost, lost, share)

    def _with_least_share(
        self, backend: Backend, tensor: Array, allowed: float
    ) -> tuple[float, Rounded]:
        chosen = _SHARES[0]
        best = decomposed(backend, tensor, self._held_bonds, chosen * allowed)
        most = _GROWTH * count_bytes(backend, best.cores)
        for share in _SHARES[1:]:
            if best.lost > share * allowed:
                finer = decomposed(backend, tensor, self._held_bonds, share * allowed)
                if count_bytes(backend, finer.cores) > max(most, backend.block_bytes // 4):
                    break
                best = finer
            chosen = share
        return chosen, best

    def _balanced(self, backend: Backend, runs: Runs) -> Runs:
        while len(runs) > 1 and self._length_of(runs[-2]) < 2 * self._length_of(runs[-1]):
            runs = (*runs[:-2], self._joined(backend, *runs[-2:]))
        return runs

    def _chained(self, backend: Backend, first: Run, second: Run) -> Run:
        """Return one run after another, with nothing cut. Its bound has the next cut's rounding."""
        size, allowed, bound, lost = (
            _total((first, second), name) for name in ("norm", "allowed", "bound", "lost")
        )
        dtype = np.result_type(*(backend.dtype_of(r.cores[0]) for r in (first, second)))
        order = len(first.cores)
        if sweep_error(dtype, order) * size > _SLIGHT * max(allowed, lost):
            dtype = backend.widest(dtype)
        ours, theirs = ([backend.cast(core, dtype) for core in r.cores] for r in (first, second))
        cores = followed(backend, ours, theirs, self.spec.axis)
        return Run(
            cores, size, allowed, bound + sweep_error(dtype, order) * size, lost, second.share
        )

    def _joined(self, backend: Backend, first: Run, second: Run) -> Run:
        run = self._chained(backend, first, second)
        noise = epsilon(backend.dtype_of(run.cores[0])) * run.norm
        room = max(_JOIN_SHARE * (run.allowed - run.bound), noise) if self.target.bounded else None
        cores, cut = rounded(backend, run.cores, self._held_bonds, room)
        return dataclasses.replace(
            run, cores=cores, bound=run.bound + cut, lost=math.hypot(run.lost, cut)
        )

    def _join(self, backend: Backend, first: Runs, second: Runs) -> Runs:
        return functools.reduce(lambda a, run: self._balanced(backend, (*a, run)), second, first)

    def model(self) -> TensorTrain:
        """Return the model of the slices so far. Call this in the back end's scope."""
        backend, dtype = self.backend, self.require_data()
        if self._state is None:
            tensor = backend.xp.moveaxis(self._joined_waiting(), 0, self.spec.axis)
            return self.of_array(backend, tensor, dtype)
        run, *later = self.current()
        if later:  # the last join is not cut, since the last cut follows
            tail = functools.reduce(lambda a, b: self._joined(backend, b, a), reversed(later))
            run = self._chained(backend, run, tail)
        allowance = self._allowance(backend, dtype, self.length, run.norm)
        if (room := self._room(allowance, run.norm)) is None:
            cores, cut = rounded(backend, run.cores, self.spec.rank, None)
        else:
            room = max(0.0, room - run.bound)
            sweep = functools.partial(rounded, backend, run.cores, self.spec.rank)
            distance = functools.partial(from_train, backend, run.cores)
            cores, cut = smallest(backend, sweep, distance, room, run.norm)
        last = restore(backend, backend.cast(cores[-1] * 0.5, dtype), 2.0)  # it may not fit
        cores = [*(backend.cast(core, dtype) for core in cores[:-1]), last]
        final = Run(cores, run.norm, 0.0, run.bound + cut, math.hypot(run.lost, cut))
        return self._rated(final, allowance)

    def of_array(self, backend: Backend, array: Array, dtype: DType) -> TensorTrain:
        """Return the model of a whole finite tensor. Call this in the back end's scope."""
        tensor = backend.load(array, dtype)
        size = norm(backend, tensor)
        allowance = self._allowance(backend, dtype, tensor.shape[self.spec.axis], size)
        if (room := self._room(allowance, size)) is None:
            cores, lost = decomposed(backend, tensor, self.spec.rank, None)
        else:
            sweep = functools.partial(decomposed, backend, tensor, self.spec.rank)
            distance = functools.partial(from_tensor, backend, tensor)
            cores, lost = smallest(backend, sweep, distance, room, size)
        return self._rated(Run(cores, size, 0.0, lost, lost), allowance)

    def _room(self, allowance: Allowance, size: float) -> float | None:
        spendable = allowance.error(sweep_error(allowance.dtype, len(self.spec.shape))) * MARGIN
        return spendable * size if self.target.bounded else None

    def _rated(self, run: Run, allowance: Allowance) -> TensorTrain:
        size, model = run.norm or 1.0, TensorTrain(run.cores)
        if not self.target.bounded:
            return with_accuracy(model, allowance.verdict(run.lost / size, "estimate", ""))
        rounding = sweep_error(allowance.dtype, model.ndim)
        error = allowance.bound((run.bound / size) ** 2, 1.0 * bool(run.norm), rounding)
        cause = "of the cap on rank" if self.spec.rank else f"of rounding in {allowance.dtype.name}"
        return with_accuracy(model, allowance.verdict(error, "bound", cause))

    # Storing

    def _write(self, state: Runs) -> tuple[Fields, Arrays]:
        figures = [(run.norm, run.allowed, run.bound, run.lost, run.share) for run in state]
        arrays = {
            f"core_{i}_{k}": c for i, run in enumerate(state) for k, c in enumerate(run.cores)
        }
        return {"runs": figures}, arrays

    def _read(self, fields: Fields, arrays: Arrays, dtype: DType, length: int) -> Runs:
        wide, runs = self.backend.widest(dtype), []
        for i, figures in enumerate(fields["runs"]):
            held = wide if self.backend.dtype_of(arrays[f"core_{i}_0"]) == wide else dtype
            cores = [
                expect(self.backend, arrays, f"core_{i}_{k}", (None, n, None), held)
                for k, n in enumerate(self.spec.shape)
            ]
            runs.append(Run(TensorTrain(cores).cores, *(checks.real("runs", x) for x in figures)))
        if sum(map(self._length_of, runs)) != length:
            raise ValueError("the trains do not fit the length of the stream")
        return tuple(runs)
