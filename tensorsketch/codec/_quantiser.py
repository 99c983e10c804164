"""Round the coefficients of cores, with the step that spends an allowed error.

This is a uniform quantiser with a dead zone: less than half a step is added to a magnitude before
it is rounded down. More coefficients then become 0, which saves more bits than it adds error.

References
----------
Sullivan, "Efficient scalar quantization of exponential and Laplacian random variables", IEEE
Trans. Inf. Theory 42 (1996).
"""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from tensorsketch._base.arrays import cut_axis
from tensorsketch._linalg.scaling import energy
from tensorsketch_backends import Array, Backend

from ._blocks import Blocks, usual_sides
from ._crossing import sample_size

_SAMPLE = 1 << 15
_COPIED_STRIDE = 16  # up to this stride, a sample is quicker to take from a contiguous copy
_TEMPORARIES = 2  # arrays as large as a piece that are in use at once, while it is rounded
_USUAL = 0.4  # of a step: what is added before rounding down, where nothing else is known
_PRICE = 0.1  # half the squared error, in steps, that is worth one nat
_NEAR = 0.985  # of the allowed energy: a step that loses this much is good enough

# The limits of the searches. Only size and speed rest on them: a step that misses is never used.
_MOST_GUESSES = 8  # of a step, on a sample
_MOST_WIDENINGS = 100  # of the corners, each by a step that is `_WIDENING` times the last
_WIDENING = 0.7
_MOST_STEPS = 200  # that are tried on whole cores
_GUESSED_STEPS = 3  # the first of those come from the sample
_FALL = 0.002  # each later one falls by this share, times its number


def stride_for(count: int, size: int) -> int:
    """Return a stride that takes about `size` of so many cells, and follows none of their axes."""
    stride = max(1, count // size)
    while math.gcd(stride, count) > 1:  # it ends at the next prime that is no factor, or sooner
        stride += 1
    return stride


def sample_of(backend: Backend, tensor: Array, size: int = _SAMPLE) -> Array:
    """Return about so many cells, on the host. The same shape gives the same ones."""
    count = math.prod(tensor.shape)
    stride = stride_for(count, sample_size(backend, count, size))
    if type(tensor) is np.ndarray and not tensor.flags.c_contiguous and stride > _COPIED_STRIDE:
        return tensor.flat[::stride]  # a reshape would copy all the cells
    return np.ascontiguousarray(backend.to_host(backend.xp.reshape(tensor, (-1,))[::stride]))


def _sample_loss(sizes: Array, offsets: Array | float, step: float) -> float:
    scaled = sizes * (1 / step)
    gaps = np.floor(scaled + offsets) - scaled
    return step**2 * float(gaps @ gaps) / len(sizes)


def step_for(sizes: Array, offsets: Array | float, mean_square: float, step: float) -> float:
    """Return the step at which a sample of magnitudes has this mean square error."""
    power = 1.6  # of the step, that the loss goes as
    loss = _sample_loss(sizes, offsets, step)
    for _ in range(_MOST_GUESSES):
        if abs(loss / mean_square - 1) < 0.002 or step > 3 * sizes.max():
            break
        factor = min(4, max(0.25, (mean_square / max(loss, 1e-30)) ** (1 / power)))
        before, step = loss, step * factor
        loss = _sample_loss(sizes, offsets, step)
        if before and loss:
            power = min(3, max(0.3, math.log(loss / before) / math.log(factor)))
    return step


def likely_step(backend: Backend, cores: Sequence[Array], rmse: float, near: float) -> float:
    """Return about the step that gives an RMSE."""
    size = max(256, _SAMPLE // 4 // len(cores))
    sizes = np.abs(np.concatenate([sample_of(backend, core, size) for core in cores]))
    return step_for(sizes, _USUAL, rmse**2, near)


@dataclasses.dataclass(frozen=True)
class Rounding:
    """The corner of a core outside which all is zero, and how each of its cells is to be rounded.

    Where most of a block is zero, a 1 costs many bits, and so must save more error to be kept.
    """

    backend: Backend
    corner: Array
    offsets: Array
    outside: float  # the energy there

    @classmethod
    def of(cls, backend: Backend, core: Array, step: float) -> "Rounding":
        """Prepare a core for steps near this one."""
        xp, dtype, sizes, outside = backend.xp, backend.dtype_of(core), backend.xp.abs(core), 0.0
        shape = _reach(backend, sizes, (1 - _USUAL + 0.1) * step)
        if not math.prod(shape):
            empty = backend.zeros((0,) * core.ndim, dtype)
            return cls(backend, empty, empty, energy(backend, core))
        if math.prod(shape) < 0.9 * math.prod(core.shape):
            for axis, length in enumerate(shape):
                if length < core.shape[axis]:
                    outside += energy(backend, cut_axis(core, axis, slice(length, None)))
                core = cut_axis(core, axis, slice(length))
            core = backend.load(core, dtype)
            sizes = xp.abs(core)
        blocks = Blocks(core.shape, usual_sides(core.shape, 64))
        sizes *= 1 / step
        sizes += _USUAL
        sizes = xp.floor(sizes)
        mean = backend.to_host(blocks.sums(backend, sizes)) / blocks.cells()
        # Each further step of a Laplacian of this mean magnitude takes so many nats.
        offsets = np.maximum(0.01, 0.5 - _PRICE * np.arcsinh(1 / np.maximum(mean, 0.004)))
        offsets = blocks.spread(backend, backend.from_host(offsets, dtype))
        return cls(backend, core, offsets, outside)

    def rounded(self, step: float) -> tuple[Array, float]:
        """Return the corner in whole steps, and the energy lost in all the core."""
        backend, xp, losses = self.backend, self.backend.xp, {}
        corner, offsets = (xp.reshape(part, (-1,)) for part in (self.corner, self.offsets))

        def piece(run: slice) -> list[Array]:  # in pieces, the work stays in the cache
            scaled = xp.abs(corner[run])
            scaled *= 1 / step
            levels = xp.floor(scaled + offsets[run])
            scaled -= levels
            losses[run.start] = energy(backend, scaled)
            return [xp.copysign(levels, corner[run])]

        runs = backend.split(corner.shape[0], _TEMPORARIES * backend.dtype_of(corner).itemsize)
        (levels,) = backend.piecewise(piece, runs, 0)
        loss = self.outside + step**2 * math.fsum(losses.values())
        return xp.reshape(levels, self.corner.shape), loss


def _reach(backend: Backend, sizes: Array, least: float) -> list[int]:
    """Return the shape of the corner that has all the cells of at least some size."""
    xp, shape = backend.xp, []
    for _ in range(sizes.ndim):
        rows = xp.reshape(sizes, (sizes.shape[0], -1))
        found = np.flatnonzero(backend.to_host(xp.max(rows, axis=1)) >= least)
        shape.append(int(found[-1]) + 1 if len(found) else 0)
        sizes = xp.max(sizes[: max(1, shape[-1]), ...], axis=0)
    return shape


def within(
    backend: Backend, cores: Sequence[Array], loss: float, step: float
) -> tuple[float, list[Array]] | None:
    """Return a step and the corners in whole steps, which lose nearly this energy but no more.

    Return None if no such step is found.
    """
    for _ in range(_MOST_WIDENINGS):
        parts = [Rounding.of(backend, core, step) for core in cores]
        room = loss - sum(part.outside for part in parts)
        if room > 0:
            break
        step *= _WIDENING
    else:
        return None
    live = [part for part in parts if math.prod(part.corner.shape)]
    cells = sum(math.prod(part.corner.shape) for part in live)
    size = max(256, _SAMPLE // len(cores))
    if not cells:
        return step, [part.corner for part in parts]
    sizes = abs(np.concatenate([sample_of(backend, part.corner, size) for part in live]))
    offsets = np.concatenate([sample_of(backend, part.offsets, size) for part in live])
    outside = loss - room
    aim = max((1 + _NEAR) / 2 * loss - outside, room / 2)  # the energy to lose within the corners
    wanted, best = aim / cells, None
    for attempt in range(_MOST_STEPS):
        if attempt < _GUESSED_STEPS:
            step = step_for(sizes, offsets, wanted, step)
        else:
            step *= 1 - _FALL * attempt
        step = float(np.float32(step))
        levels, losses = zip(*(part.rounded(step) for part in parts), strict=True)
        if sum(losses) <= loss and (best is None or step > best[0]):
            best = step, levels
        if best is not None and (_NEAR * loss <= sum(losses) <= loss or attempt >= 1):
            return best[0], list(best[1])
        # The sample is off by about the same factor at steps near this one.
        lost = max(sum(losses) - outside, 1e-30)
        wanted = _sample_loss(sizes, offsets, step) * aim / lost or wanted
    return None
