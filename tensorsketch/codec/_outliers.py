"""Cells that are stored exactly and apart: NaN, infinities, and fill values far from the rest."""

import dataclasses
import math
from typing import Self

import numpy as np

from tensorsketch._base.arrays import DType, mask_to_host
from tensorsketch._data.interpolation import interpolated
from tensorsketch._data.mask import deflated, inflated
from tensorsketch_backends import Array, Backend

from . import _predicted
from ._bound import Bound
from ._bytes import Reader, Writer, damaged

_FAR = 30  # times the range of the other values, and many more times the bound


def usual_range(sample: Array, low: float, high: float, bound: Bound) -> tuple[float, float]:
    """Return the limits past which values are outliers, given a sample and the true range."""
    inner = sample[(sample > low) & (sample < high)].astype(float)
    if len(inner) < len(sample) / 100 or not len(inner):
        inner = np.array([2 * np.median(sample.astype(float) / 2)])  # a sum could overflow
    least, most = float(inner.min()), float(inner.max())
    margin = _FAR * (most - least) + 1e4 * bound.size
    lower = least - margin if low < least - 2 * margin else -math.inf
    upper = most + margin if high > most + 2 * margin else math.inf
    return lower, upper


def are_alike(backend: Backend, values: Array) -> bool:
    """Say whether all values have the same bits. Zeros may differ in sign, and NaNs otherwise."""
    bits = backend.bits(backend.xp.reshape(values, (-1,)))
    return bool(backend.xp.all(bits == bits[0]))


@dataclasses.dataclass(frozen=True)
class Outliers:
    """The outliers and masked cells of a tile, and their values in C order, on the host.

    If all have the same bits, there is only one value.
    """

    cells: Array
    values: Array

    @classmethod
    def of(cls, backend: Backend, tile: Array, cells: Array) -> Self:
        """Take some cells of a tile, at least one, from its device."""
        values = tile[cells]
        values = values[:1] if are_alike(backend, values) else values
        return cls(mask_to_host(backend, cells), backend.to_host(values))

    def filled(self, backend: Backend, tile: Array, cells: Array) -> Array:
        """Return a copy of the tile in which those cells have values that are cheap to code."""
        xp, dtype, known = backend.xp, backend.dtype_of(tile), tile[~cells]
        if not known.shape[0]:
            return xp.zeros_like(tile)
        low, high = xp.min(known), xp.max(known)
        whole = bool(xp.all(known[:4096] == xp.round(known[:4096])))
        del known
        unit = max(abs(float(low)), abs(float(high))) or 1.0
        working = dtype if backend.distant else np.dtype("float64")
        smooth = backend.cast(xp.where(cells, 0, tile), working) / unit
        axis = self._repeats_along()
        if axis is None:
            smooth = interpolated(backend, smooth[None], self.cells)[0]
        else:  # the same linear map for each slice adds nothing along that axis
            slices = interpolated(backend, xp.moveaxis(smooth, axis, 0), self.cells.take(0, axis))
            smooth = xp.moveaxis(slices, 0, axis)
        guess = smooth[cells] * unit
        with np.errstate(invalid="ignore"):  # the largest integers round past their type
            guess = backend.cast(xp.round(guess) if whole else guess, dtype)
        filled = xp.asarray(tile, copy=True)
        filled[cells] = xp.minimum(xp.maximum(guess, low), high)
        return filled

    def put(self, backend: Backend, tile: Array) -> Array:
        """Write the values into a tile, and return it."""
        cells = backend.from_host(self.cells)
        values = backend.from_host(self.values)
        tile[cells] = values[0] if len(self.values) == 1 else values
        return tile

    def _pattern(self) -> Array:
        """Return the cells, cut to a length of 1 along each axis where they repeat."""
        pattern = self.cells
        for axis in range(pattern.ndim):
            first = pattern.take([0], axis)
            pattern = first if (pattern == first).all() else pattern
        return pattern

    def _repeats_along(self) -> int | None:
        pairs = enumerate(zip(self._pattern().shape, self.cells.shape, strict=True))
        return next((axis for axis, (short, length) in pairs if short < length), None)

    def write(self, out: Writer) -> None:
        """Write the cells as deflated bits, and each value or the one that all have."""
        pattern = self._pattern()
        out.counts(sum(1 << axis for axis, length in enumerate(pattern.shape) if length == 1))
        out.part(deflated(pattern))
        alike = len(self.values) == 1
        out.counts(alike)
        out += self.values.tobytes() if alike else _predicted.lossless(self.values, [64])

    @classmethod
    def read(cls, source: Reader, shape: tuple[int, ...], dtype: DType) -> Self:
        """Undo `write`."""
        axes = source.count("the axes along which a mask repeats", (1 << len(shape)) - 1)
        short = tuple(1 if axes >> axis & 1 else length for axis, length in enumerate(shape))
        pattern = inflated(source.part().rest(), short)
        if pattern is None:
            damaged("a mask cannot be inflated")
        cells = np.broadcast_to(pattern, shape)
        if source.count("a flag", 1):
            return cls(cells, np.frombuffer(source.take(dtype.itemsize), dtype))
        return cls(cells, _predicted.decode(source, (int(np.count_nonzero(cells)),), dtype))
