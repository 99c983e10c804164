"""Code a tile with no transform: round its values, and take differences between neighbours.

This suits whole numbers near lossless, and is how a bound of 0 is met. It is decoded on the host,
in arithmetic that is the same everywhere.
"""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from tensorsketch._base.arrays import CPU, DType, cut_axis, on_host
from tensorsketch_backends import Array, Backend, backend_of

from ._bound import Bound, distances
from ._bytes import Reader, Writer
from ._crossing import integers_to_host, sample_size
from ._integers import entropy, read_tensors, write_tensors

_DOUBLE = np.dtype("float64")
_GLANCE, _BOX = 1 << 13, 256  # the cells of a first sample, and of each of its boxes
# Only size and speed rest on these two: each lattice is checked, and lossless is the way out.
_MOST_LATTICES = 16  # that are tried for one tile
_FINER = 0.9  # the bound that the next lattice is made for, over that of one that failed
_STRIDES = np.sqrt([2, 3, 5, 7, 11, 13])  # between boxes, in lengths of each axis: no two align


@dataclasses.dataclass(frozen=True)
class Lattice:
    """The values `origin + step * n`, kept within `origin` and `top`."""

    origin: float
    step: float
    top: float

    def indices(self, backend: Backend, values: Array) -> Array:
        """Return the nearest n to each value."""
        steps = (backend.cast(values, _DOUBLE) - self.origin) / self.step
        return backend.cast(backend.xp.round(steps), np.dtype("int64"))

    def values(self, backend: Backend, indices: Array, dtype: DType) -> Array:
        """Undo `indices`."""
        with np.errstate(over="ignore"):  # the last point may lie beyond the largest float
            points = backend.cast(indices, _DOUBLE)
            points *= self.step
            points += self.origin
            return backend.cast(backend.clip(points, self.origin, self.top), dtype)


def _lattice(
    backend: Backend, values: Array, low: float, high: float, bound: Bound
) -> Lattice | None:
    """Return the coarsest lattice that should meet a bound, if any can."""
    xp, dtype = backend.xp, backend.dtype_of(values)
    if max(-low, high) > 2**52 and dtype.kind != "f":
        return None
    if dtype.kind != "f" or (max(-low, high) < 2**52 and xp.all(values == xp.round(values))):
        size = min(bound.size, 2**60)  # beyond any range here, and its square is finite
        step = 2 * math.floor(min(size, high - low)) + 1
        if not bound.each:  # a step of s leaves a mean square of (s^2 + 2) / 12 if even, or less
            step = math.floor(math.sqrt(12 * min(size, high - low) ** 2 + 1))
            step -= step % 2 == 0 and step**2 + 2 > 12 * size**2
        return Lattice(low, step, high)
    spacing = float(np.spacing(dtype.type(max(-low, high) / 2)))
    stride = 2 * (bound.size - 2 * spacing) * (0.9999 if bound.each else 1.71)
    usable = 2 * spacing < stride < math.inf and high - low < math.inf
    return Lattice(low, stride, high) if usable else None


def _widened(backend: Backend, values: Array, low: float, bound: Bound) -> Bound:
    """Return the RMSE that the cells above `low` may have. Those at it are on every lattice."""
    if bound.each or not bound.size or float(least := backend.xp.min(values)) != low:
        return bound
    above = int(backend.xp.count_nonzero(values > least))
    return bound._replace(size=bound.size * math.sqrt(math.prod(values.shape) / max(above, 1)))


def _bits(boxes: Array) -> float:
    """Guess the bits that each integer takes. Boxes of like magnitudes are coded together."""
    lengths = np.frexp(boxes.reshape(len(boxes), -1).astype(float))[1]
    means = lengths.mean(axis=1, keepdims=True)
    classes = np.ceil(means).astype(lengths.dtype)
    both = entropy((classes * (lengths.max() + 1) + lengths).ravel())
    given_class = both - lengths.shape[1] * entropy(classes.ravel())
    return given_class / lengths.size + float(means.mean())  # past its length, each bit is random


def _differenced(backend: Backend, integers: Array, axis: int) -> Array:
    found = backend.xp.asarray(integers, copy=True)
    later = cut_axis(found, axis, slice(1, None))
    later -= cut_axis(integers, axis, slice(0, -1))
    return found


def _glance(values: Array, cells: int) -> Array:
    """Return a stack of small boxes from all over an array, of about so many cells, on the host."""
    sides, count = list(values.shape), max(1, cells // _BOX)
    if math.prod(sides) <= cells:
        return on_host(values)[None]
    while math.prod(sides) > cells // count:  # the longest side falls each time
        sides[sides.index(max(sides))] = max(sides) * 3 // 4
    shares = (0.5 + np.outer(np.arange(count), _STRIDES[: len(sides)])) % 1
    starts = (shares * (np.subtract(values.shape, sides) + 1)).astype(int)
    backend = backend_of(values) or CPU
    first = np.ravel_multi_index(np.indices(sides).reshape(len(sides), -1), values.shape)
    places = np.ravel_multi_index(starts.T, values.shape)[:, None] + first
    cut = backend.take(backend.xp.reshape(values, (-1,)), places.ravel(), 0)
    return on_host(cut).reshape(count, *sides)


def _best_axes(boxes: Array) -> tuple[list[int], float]:
    """Return the axes along which differences make some boxes smaller, and the bits for a cell."""
    shape = boxes.shape[1:]
    inner = (..., *(slice(int(n > 2), None) for n in shape))  # the rim has no neighbours
    axes: list[int] = []
    bits = _bits(boxes[inner])
    for _ in shape:
        trials = {a: _differenced(CPU, boxes, a + 1) for a in range(len(shape)) if a not in axes}
        least, axis = min((_bits(trial[inner]), a) for a, trial in trials.items())
        if least >= bits:
            break
        axes, bits, boxes = [*axes, axis], least, trials[axis]
    return axes, bits


def ordered_bits(values: Array) -> Array:
    """Return each value's bits as an integer, in which near values are near. It undoes itself."""
    bits = values.view(f"i{values.itemsize}")
    return bits ^ (bits >> 8 * values.itemsize - 1 & np.iinfo(bits.dtype).max)


def may_beat(
    size: float, guess: float, values: Array, low: float, high: float, bound: Bound
) -> bool:
    """Say whether `encode` seems to take fewer bytes. A close `guess` gets a larger sample."""
    if 0.85 * size < guess < size:
        cells = sample_size(backend_of(values) or CPU, 4 * math.prod(values.shape), 8 * _GLANCE)
        guess = guess_size(values, low, high, bound, max(cells, _GLANCE))
    return guess < size


def guess_size(values: Array, low: float, high: float, bound: Bound, cells: int = _GLANCE) -> float:
    """Guess the bytes that `encode` takes, from so many cells."""
    sample = _glance(values, cells)
    lattice = _lattice(CPU, sample, low, high, _widened(CPU, sample, low, bound))
    if lattice is None:
        return math.prod(values.shape) * sample.itemsize
    return math.prod(values.shape) * _best_axes(lattice.indices(CPU, sample))[1] / 8


def encode(
    backend: Backend,
    values: Array,
    low: float,
    high: float,
    bound: Bound,
    cells: int,
    blocks: Sequence[int],
) -> Writer:
    """Code finite values that lie from `low` to `high`, of which `cells` count for the RMSE.

    A lattice may miss the bound, since its points are rounded to the values' type. Finer ones are
    then tried, and at last the values are coded with no loss. Only floats with a bound above 0
    may be on a device.
    """
    size, dtype = _widened(backend, values, low, bound).size, backend.dtype_of(values)
    for _ in range(_MOST_LATTICES):
        if (lattice := _lattice(backend, values, low, high, bound._replace(size=size))) is None:
            break
        integers = lattice.indices(backend, values)
        back = lattice.values(backend, integers, dtype)
        exact = bound.size or back.tobytes() == values.tobytes()  # the sign of zero too
        if exact and bound.met_by(backend, distances(values, back, backend), cells):
            out = Writer([1])
            out.reals(_DOUBLE, *dataclasses.astuple(lattice))
            room = "i4" if (high - low) / lattice.step * 2**values.ndim < 2**30 else "i8"
            return _with_differences(backend, out, backend.cast(integers, np.dtype(room)), blocks)
        if lattice.step == 1 or not bound.size:
            break
        finer = _FINER * lattice.step / (2 if bound.each else 12**0.5)
        size = finer if finer < size else _FINER * size  # whole steps are rounded, and may repeat
    return lossless(backend.to_host(values), blocks)


def lossless(values: Array, blocks: Sequence[int]) -> Writer:
    """Code the bits of any values."""
    bits = ordered_bits(values) if values.dtype.kind == "f" else values.view(f"i{values.itemsize}")
    return _with_differences(
        CPU, Writer([0]), bits.astype(np.promote_types(bits.dtype, "i2")), blocks
    )


def _with_differences(
    backend: Backend, out: Writer, integers: Array, blocks: Sequence[int]
) -> Writer:
    """Differences wrap round in the integers' type, as the decoder's sums do in a wider one."""
    axes = _best_axes(_glance(integers, 1 << 15))[0]
    for axis in axes:
        integers = _differenced(backend, integers, axis)
    if backend is not CPU:
        integers = integers_to_host(backend, integers)
    out.counts(sum(1 << axis for axis in axes))
    write_tensors(out, [integers], blocks)
    return out


def decode(source: Reader, shape: tuple[int, ...], dtype: DType) -> Array:
    """Undo `encode` or `lossless`."""
    lattice = Lattice(*source.reals(_DOUBLE, 3)) if source.count("a lattice", 1) else None
    axes = source.count("the axes of differences", (1 << len(shape)) - 1)
    integers = read_tensors(source, [shape])[0].astype(np.int64)
    for axis in range(len(shape)):
        if axes >> axis & 1:
            np.cumsum(integers, axis, out=integers)
    if lattice is not None:
        return lattice.values(CPU, integers, dtype)
    bits = integers.astype(f"i{dtype.itemsize}")
    return (ordered_bits(bits) if dtype.kind == "f" else bits).view(dtype)
