"""Find the transforms and the step that code a tile in few bytes, within a bound."""

import copy
import dataclasses
import math
from collections.abc import Iterator, Sequence

import numpy as np

from tensorsketch._linalg.projection import Slabs
from tensorsketch._linalg.scaling import energy
from tensorsketch_backends import Array, Backend

from . import _choice, _quantiser
from ._bases import Basis, Kind, forward, joint
from ._bound import Bound
from ._crossing import integers_to_host
from ._effort import Effort, Layout
from ._frame import Frame
from ._joining import Trial
from ._quantiser import Rounding, sample_of
from ._transformed import MOST_PIECES, Transformed, boxes, counted, even_edges, rebuilt, sides

_RIVAL_DOUBT = 1.2  # how far a guess from a sample may be below the true size
_FAR_BEHIND = 2.4  # times the rival's size: no pyramid makes up for so much
_MOST_AIMS = 12  # tried for an RMSE that is measured on decoded values. Only size rests on it
_LEAST_USED = 0.6  # of the allowed energy: with less, the search takes more tries


@dataclasses.dataclass(frozen=True)
class Task:
    """A tile to code.

    Attributes
    ----------
    work : array
        Its working values.
    free : array or None
        Which cells are stored elsewhere, and may have any value here.
    cells : int
        How many count for the RMSE.
    rival : float
        About the bytes that the tile takes with no transform.
    """

    backend: Backend
    frame: Frame
    work: Array
    free: Array | None
    cells: int
    bound: Bound
    effort: Effort
    rival: float

    def gaps(self, back: Array) -> Array:
        """Return the errors of decoded working values, which are clipped to the range in place."""
        xp = self.backend.xp
        gaps = self.work - self.backend.clip(back, *self.frame.ends)
        return gaps if self.free is None else xp.where(self.free, xp.zeros_like(gaps), gaps)


def candidates(task: Task) -> Iterator[Transformed]:
    """Yield each way to code the tile that the effort tries. All meet the bound."""
    shape = tuple(task.work.shape)
    for edges in dict.fromkeys(_edges(shape, layout) for layout in task.effort.layouts):
        if math.prod(counted(shape, edges)) <= MOST_PIECES // 8:
            ways = _Search(task, edges).worth_finishing()
            while ways:  # each has cores as large as the tile
                yield from ways.pop().finished()


def _edges(shape: tuple[int, ...], layout: Layout) -> tuple[int, ...]:
    if layout is None or len(shape) < 2:
        return shape
    return even_edges(shape, [layout[0]] * (len(shape) - 2) + [layout[1]] * 2)


def _pyramid_loss(coarseness: float) -> float:
    """Guess the energy that decoded values lose, over what the core does, from step over RMSE."""
    return min(1.25, 1.04 + 0.06 * math.log2(max(1, coarseness / 3.4)))


class _Search:
    """The pieces of a tile in one layout, with their transforms chosen."""

    def __init__(self, task: Task, edges: tuple[int, ...]) -> None:
        self._task, self._backend, self._edges = task, task.backend, edges
        self._shape, self._reach = tuple(task.work.shape), task.frame.reach(task.bound)
        self._boxes = boxes(self._shape, edges)
        self._bases = [[_choice.plain(length) for length in sides(box)] for box in self._boxes]
        self._rmse = self._reach * math.sqrt(task.cells / math.prod(self._shape))
        if task.bound.each:  # it is cheapest to leave a few cells in a hundred to be corrected
            self._rmse *= 0.52
        self._step = 3.4 * self._rmse
        if task.effort.sweeps:
            self._choose_bases()
        else:
            self._cores = self._forward(task.work)
            self._refine_step(self._cores)

    def _choose_bases(self) -> None:
        """Choose each mode's transform while the others have theirs, the longest mode first."""
        backend, effort = self._backend, self._task.effort
        modes = sorted(range(len(self._edges)), key=lambda mode: -self._edges[mode])
        first, samples = modes[0], []
        for bases in self._bases:  # that mode needs none meanwhile, but for a sample of its fibres
            bases[first] = Basis(Kind.IDENTITY, bases[first].length)
        self._cores = self._forward(self._task.work)
        for core in self._cores:
            rows = Slabs(backend, [core], self._task.frame.working).sample(first, 128)
            samples.append(_choice.plain(core.shape[first]).forward(backend, rows, 1))
        self._refine_step(samples)
        self._choices = [list(map(_choice.Choice, bases)) for bases in self._bases]
        for mode in modes * effort.sweeps:
            for number, bases in enumerate(self._bases):
                core, old = self._cores[number], bases[mode]
                found = _choice.improved(backend, core, mode, old, self._step, effort)
                self._choices[number][mode], bases[mode] = found, found.basis
                self._cores[number] = _choice.changed(backend, core, mode, old, found.basis)
            self._refine_step(self._cores)

    def worth_finishing(self) -> list["_Search"]:
        """Return this search, or one with other transforms, or both, or none if the rival wins."""
        task, backend = self._task, self._backend
        if not task.effort.sweeps:
            return [self]
        pieces = zip(self._cores, self._choices, strict=True)
        trials = [Trial(backend, core, choices, self._step, self._rmse) for core, choices in pieces]
        if not task.effort.thorough and sum(t.size for t in trials) > _FAR_BEHIND * task.rival:
            return []
        other = copy.copy(self) if task.effort.thorough else self
        before, other._cores, other._bases = self._bases, list(self._cores), list(self._bases)
        for number, (box, trial) in enumerate(zip(self._boxes, trials, strict=True)):
            piece = backend.load(task.work[box], task.frame.working)
            if bases := trial.best(piece, task.effort):
                other._cores[number], other._bases[number] = forward(backend, piece, bases), bases
        if other._bases == before:
            return [self]
        other._refine_step(other._cores)
        return [self] if other is self else [self, other]

    def finished(self) -> Iterator[Transformed]:
        """Yield the tile in each way that these transforms give."""
        relaxed, has_pyramid = self._relax(), any(map(joint, self._bases))
        if has_pyramid:  # its levels each round, so two machines may differ by twice as much
            self._reach -= self._task.frame.rounding
        if self._task.bound.each:
            return self._for_each_cell()
        return self._for_rmse(relaxed or has_pyramid)

    def _forward(self, work: Array) -> list[Array]:
        backend, dtype = self._backend, self._task.frame.working
        pairs = zip(self._boxes, self._bases, strict=True)
        return [forward(backend, backend.load(work[box], dtype), bases) for box, bases in pairs]

    def _back(self, corners: Sequence[Array], step: float) -> Array:
        scaled = [corner * step for corner in corners]
        return rebuilt(self._backend, scaled, self._bases, counted(self._shape, self._edges))

    def _refine_step(self, cores: Sequence[Array]) -> None:
        self._step = _quantiser.likely_step(self._backend, cores, self._rmse, self._step)
        if self._task.bound.each:  # in a sparse core, the errors gather in a few cells
            self._step = min(self._step, 3 * self._reach)

    def _relax(self) -> bool:
        """Let cells go where they are cheapest, if they are free or at an end of the range.

        The decoder clips, so those at an end may overshoot it. Say whether any moved.
        """
        task, xp, (low, high) = self._task, self._backend.xp, self._task.frame.ends
        if not task.effort.relaxing or (task.free is None and not task.effort.thorough):
            return False
        near, sample = task.frame.rounding / 8, sample_of(self._backend, task.work, 4096)
        if task.free is None and np.mean((sample <= low + near) | (sample >= high - near)) < 0.02:
            return False
        at_low, at_high = task.work <= low + near, task.work >= high - near
        for factor in task.effort.relaxing:
            step = self._step * factor
            back = self._back([xp.round(core * (0.8 / step)) / 0.8 for core in self._cores], step)
            moved = (at_low & (back < low)) | (at_high & (back > high))
            moved = moved if task.free is None else moved | task.free
            self._cores = self._forward(xp.where(moved, back, task.work))
        return True

    def _is_hopeless(self, corners: Sequence[Array]) -> bool:
        """Say whether the rival is so much smaller that the corners need not leave their device."""
        xp, most_bits = self._backend.xp, 8 * _RIVAL_DOUBT * self._task.rival
        if not self._backend.distant or self._task.effort.thorough:
            return False
        # A level takes about 3 bits more than its digits, for its sign and its length.
        bits = (xp.sum(xp.log2(xp.maximum(7 * xp.abs(c), xp.ones_like(c)))) for c in corners)
        return float(sum(bits)) > most_bits

    def _found(self, step: float, corners: Sequence[Array]) -> Iterator[Transformed]:
        """Yield the tile with these corners and no corrections, unless it is hopeless."""
        if self._is_hopeless(corners):
            return
        integers = [integers_to_host(self._backend, corner) for corner in corners]
        yield Transformed(self._shape, self._task.frame, self._edges, self._bases, step, integers)

    def _for_rmse(self, measure: bool) -> Iterator[Transformed]:
        """With orthonormal transforms, the error is that of the cores, or less if it is clipped."""
        task, step = self._task, self._step
        allowed = aim = self._reach**2 * task.cells
        whole = task.frame.dtype.kind != "f"
        if not (whole or measure or task.effort.thorough):
            if rounded := _quantiser.within(self._backend, self._cores, allowed, step):
                yield from self._found(*rounded)
            return
        if whole:  # rounding to whole numbers adds about a twelfth to the mean square
            aim = max(aim / 2, aim - task.cells / 12 / task.frame.unit**2)
        if any(map(joint, self._bases)):
            aim /= _pyramid_loss(step / self._rmse)
        best, used, too_high = None, 0.0, math.inf
        for attempt in range(_MOST_AIMS):
            if (rounded := _quantiser.within(self._backend, self._cores, aim, step)) is None:
                return
            step, corners = rounded
            share = self._loss(self._back(corners, step)) / allowed
            if share > 1:
                too_high = min(too_high, aim)
            elif best is None or step > best[0]:
                best, used, safe = (step, corners), share, aim
            near, tries = (0.975, 5) if task.effort.thorough else (0.955, 3)
            tries = tries if used > _LEAST_USED else _MOST_AIMS // 2
            if best is not None and (near < share <= 1 or attempt + 1 >= tries):
                yield from self._found(*best)
                return
            aim *= min(2, 1 / max(share, 0.1)) * ((3 + near) / 4 if attempt < 3 else 0.95)
            if best is not None and aim >= too_high:  # clipping and gaps bend the loss's curve
                aim = math.sqrt(safe * too_high)

    def _loss(self, back: Array) -> float:
        """Return the energy of the error, with any rounding to whole numbers at its worst."""
        xp, frame, gaps = self._backend.xp, self._task.frame, self._task.gaps(back)
        if frame.dtype.kind != "f":
            gaps = xp.floor((xp.abs(gaps) + frame.slack) * frame.unit + 0.5) * (1 / frame.unit)
        return energy(self._backend, gaps)

    def _for_each_cell(self) -> Iterator[Transformed]:
        """Decode, and correct the few cells that are still too far off."""
        for stride in self._task.effort.strides:
            step = float(np.float32(self._step * stride))
            yield from [self._corrected(*pair) for pair in self._rounded(step)]

    def _rounded(self, step: float) -> list[tuple[Transformed, Array]]:
        """Return what is `_found`, with its working values. The rest is let go."""
        parts = (Rounding.of(self._backend, core, step) for core in self._cores)
        corners = [part.rounded(step)[0] for part in parts]
        return [(found, self._back(corners, step)) for found in self._found(step, corners)]

    def _corrected(self, found: Transformed, back: Array) -> Transformed:
        backend, xp = self._backend, self._backend.xp
        gaps = xp.reshape(self._task.gaps(back), (-1,))
        (places,) = xp.nonzero(xp.abs(gaps) > self._reach)
        fix = float(np.float32(1.999 * self._reach))
        wrong = backend.cast(xp.take(gaps, places), backend.widest(self._task.frame.working))
        fixes = integers_to_host(backend, xp.round(wrong / fix)).astype(float)
        places = backend.to_host(backend.cast(places, np.dtype("int32")))
        return dataclasses.replace(found, fix=fix, places=places, fixes=fixes, inverted=back)
