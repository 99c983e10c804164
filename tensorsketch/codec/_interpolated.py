"""Code very smooth floats with no loss, such as the latitudes of a projected grid.

Each step halves one axis. The odd cells along it are predicted from the even ones by Lagrange
interpolation, and only their distances from the predictions are stored: a few units in the last
place. The arithmetic is float64 in a fixed order, so every machine predicts the same bits.
"""

import functools
import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from tensorsketch._base.arrays import DType
from tensorsketch_backends import Array

from ._bytes import Reader, Writer, damaged
from ._integers import read_tensors, write_tensors
from ._predicted import ordered_bits

_MOST_POINTS, _MOST_DECIMALS, _TURN = 16, 9, 360
# Only size and speed rest on the rest.
_POINTS = (1, 2, 4, 6, 8, 12, 16)  # that are tried at each step
_SAMPLE = 1 << 12  # cells that choose a step
_PROBES = (1 << 10, 1 << 14)  # cells that say whether to try at all: first a few, and then more
_FEWEST_CELLS, _FEWEST_FIBRES = 256, 16
_LEAST_BITS = 0.5  # that a cell takes beyond its residual's length
_WORTH_A_TRY = 0.6  # the bits of the finest step, over those that the tile takes so far


class _Numbers(NamedTuple):
    """What is interpolated: the values themselves, or whole multiples of their last decimal.

    If `are_angles`, values that differ by 360 are neighbours, as longitudes are.
    """

    dtype: DType
    decimals: int = 0
    are_angles: bool = False

    @property
    def unit(self) -> float:
        """The number that stands for a value of 1."""
        return float(10**self.decimals)

    def of(self, values: Array) -> Array:
        """Return the numbers of some values, in float64."""
        return np.rint(values * np.float64(self.unit)) if self.decimals else values.astype(float)

    def values(self, numbers: Array) -> Array:
        """Undo `of`."""
        return (numbers / self.unit).astype(self.dtype)

    def codes(self, numbers: Array) -> Array:
        """Round numbers to integers that count the possible values in order."""
        if self.decimals:
            return np.rint(numbers).astype(np.int64)
        return ordered_bits(numbers.astype(self.dtype)).astype(np.int64)

    def of_codes(self, codes: Array) -> Array:
        """Undo `codes`."""
        if self.decimals:
            return codes.astype(float)
        return ordered_bits(codes.astype(f"i{self.dtype.itemsize}")).view(self.dtype).astype(float)

    def predicted(self, even: Array, count: int, points: int) -> Array:
        """Return the codes that are expected after each of the first cells along axis 0."""
        points, places, turn = min(points, len(even)), np.arange(count), _TURN * self.unit
        starts = np.clip(places - (points - 1) // 2, 0, len(even) - points)
        weights = _weights(points)[places - starts].T.reshape(points, -1, *[1] * (even.ndim - 1))
        before, change = even[:count], 0.0
        for offset, weight in enumerate(weights):
            distance = even[starts + offset] - before
            if self.are_angles:
                distance -= turn * np.rint(distance / turn)
            change = change + weight * distance
        numbers = before + change
        return self.codes(numbers - turn * np.floor(numbers / turn) if self.are_angles else numbers)

    def residuals(self, numbers: Array, points: int) -> Array:
        """Return how far the odd cells along axis 0 are from their predictions."""
        return self.codes(numbers[1::2]) - self.predicted(numbers[::2], len(numbers) // 2, points)


@functools.cache
def _weights(points: int) -> Array:
    """Return in row i the weights of so many points for the place i + 1/2, correctly rounded."""

    def weight(place: Fraction, point: int) -> float:
        return float(math.prod((place - n) / (point - n) for n in range(points) if n != point))

    places = (Fraction(2 * row + 1, 2) for row in range(points))
    return np.array([[weight(place, point) for point in range(points)] for place in places])


def _numbers_for(sample: Array) -> _Numbers:
    """Return the fewest decimals that some values have, if they have few."""
    for decimals in range(1, _MOST_DECIMALS + 1 if sample.itemsize == 8 else 0):
        numbers = _Numbers(sample.dtype, decimals)
        if _holds(numbers, sample):
            return numbers
    return _Numbers(sample.dtype)


def _holds(numbers: _Numbers, values: Array) -> bool:
    """Say whether values come back bit for bit, on any machine.

    Nothing may overflow, or become subnormal: some processes flush such numbers to 0.
    """
    sizes, limit = np.abs(values), float(np.finfo(values.dtype).max) ** (1 / 3)
    if sizes.max() > (2**40 / numbers.unit if numbers.decimals else limit):
        return False
    back = numbers.values(numbers.of_codes(numbers.codes(numbers.of(values))))
    return sizes.min(where=sizes > 0, initial=1) > 1 / limit and back.tobytes() == values.tobytes()


def _fibres(cells: Array, axis: int, most: int) -> Array:
    """Return about so many cells, as columns that run along an axis."""
    moved = np.moveaxis(cells, axis, 0)[: most // _FEWEST_FIBRES, ..., None]
    count = math.prod(moved.shape[1:])
    chosen = np.linspace(0, count - 1, min(count, most // len(moved))).astype(int)
    return moved[(slice(None), *np.unravel_index(chosen, moved.shape[1:]))]


def _bits(residuals: Array) -> float:
    return float(np.frexp(residuals.astype(float))[1].mean())


def may_beat(size: int, values: Array) -> bool:
    """Say whether `encode` seems to take far fewer bytes, for finite values."""
    if values.dtype.kind != "f" or values.itemsize < 4 or values.size < _FEWEST_CELLS:
        return False
    for cells in _PROBES:
        sample = _fibres(values, int(np.argmax(values.shape)), cells)
        if not _holds(numbers := _numbers_for(sample), sample):
            return False
        bits = min(_bits(numbers.residuals(numbers.of(sample), points)) for points in (1, 4, 8))
        if bits + _LEAST_BITS > _WORTH_A_TRY * 8 * size / values.size:
            return False
    return True


def encode(values: Array) -> Writer | None:
    """Code finite floats, unless some are too large or too small."""
    numbers = _numbers_for(values)
    if not _holds(numbers, values):
        return None
    numbers = numbers._replace(are_angles=values.min() >= 0 and 350 < values.max() <= _TURN)
    cells, steps, tensors = numbers.of(values), list[int](), []
    while cells.size > 1:  # each turn halves an axis
        axes = [axis for axis, length in enumerate(cells.shape) if length > 1]
        samples = {axis: _fibres(cells, axis, _SAMPLE) for axis in axes}
        _, axis, points = min(
            (_bits(numbers.residuals(samples[axis], points)), axis, points)
            for axis in axes
            for points in _POINTS
        )
        moved = np.moveaxis(cells, axis, 0)
        tensors.append(np.ascontiguousarray(np.moveaxis(numbers.residuals(moved, points), 0, axis)))
        cells, steps = np.moveaxis(moved[::2], 0, axis), [*steps, axis, points]
    out = Writer()
    out.counts(numbers.decimals, int(numbers.are_angles), *steps)
    write_tensors(out, [*tensors, numbers.codes(cells)], [64])
    return out


def decode(source: Reader, shape: tuple[int, ...], dtype: DType) -> Array:
    """Undo `encode`."""
    if dtype.kind != "f" or dtype.itemsize < 4:
        damaged(f"a tile of {dtype} is interpolated")
    numbers = _Numbers(
        dtype, source.count("the decimals", _MOST_DECIMALS), bool(source.count("a flag", 1))
    )
    sides, steps, shapes = list(shape), [], []
    while math.prod(sides) > 1:  # each turn halves an axis, or refuses the stream
        axis = source.count("the axis of a step", len(sides) - 1)
        if sides[axis] == 1:
            damaged("an axis of one cell is halved")
        steps.append((axis, source.count("the points of a step", _MOST_POINTS, 1)))
        shapes.append([side // 2 if own == axis else side for own, side in enumerate(sides)])
        sides[axis] -= sides[axis] // 2
    *tensors, first = read_tensors(source, [*shapes, sides])
    with np.errstate(all="ignore"):  # in a stream that another writer has made badly
        cells = numbers.of_codes(first)
        for (axis, points), tensor in zip(steps[::-1], tensors[::-1], strict=True):
            even, residuals = np.moveaxis(cells, axis, 0), np.moveaxis(tensor, axis, 0)
            both = np.empty((len(even) + len(residuals), *even.shape[1:]))
            both[::2] = even
            both[1::2] = numbers.of_codes(
                numbers.predicted(even, len(residuals), points) + residuals
            )
            cells = np.moveaxis(both, 0, axis)
        return np.ascontiguousarray(numbers.values(cells))
