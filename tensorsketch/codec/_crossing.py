"""What crosses between a device and the host: matrices, narrowed integers, and tiny values."""

import math

import numpy as np

from tensorsketch._base.arrays import DType, epsilon
from tensorsketch._linalg.multilinear import mode_product
from tensorsketch._linalg.scaling import flushed_below
from tensorsketch_backends import Array, Backend

from ._integers import narrowed, peak_of, type_for

_PLACE = np.dtype("int32")
_FEWEST_CELLS = 4096  # that are worth narrowing or sampling on a device
_SAMPLE_STRIDE = 64
_MOST_IN_BYTES = (0, 2**7 - 1, 2**15 - 1)  # the largest size that 0, 1 and 2 bytes hold
_CLEAR = 2.0**24  # times the least number: a bound whose margin covers flushing to 0


def host_product(backend: Backend, tensor: Array, matrix: Array, mode: int) -> Array:
    """Multiply a mode of a tensor by a matrix that is on the host, in the tensor's type."""
    return mode_product(backend, tensor, backend.from_host(matrix, backend.dtype_of(tensor)), mode)


def sample_size(backend: Backend, cells: int, wanted: int) -> int:
    """Return how many numbers to read about so many cells. A distant device gives a small share."""
    return min(wanted, max(_FEWEST_CELLS, cells // _SAMPLE_STRIDE)) if backend.distant else wanted


def integers_to_host(backend: Backend, numbers: Array) -> Array:
    """Return whole numbers of any type on the host, in the narrowest type that can be coded.

    From a distant device most cross in two bytes, one or none, and the few large ones as a list.
    """
    xp, size = backend.xp, math.prod(numbers.shape)
    if not backend.distant or size < _FEWEST_CELLS:
        return narrowed(backend.to_host(numbers))
    flat = xp.reshape(numbers, (-1,))
    centre = _centre(backend, flat)
    sizes, listed = xp.abs(flat - centre), _PLACE.itemsize + backend.dtype_of(flat).itemsize
    counts = backend.to_host(xp.stack([xp.count_nonzero(sizes > most) for most in _MOST_IN_BYTES]))
    width = int(np.argmin(listed * counts + size * np.arange(len(counts))))
    if counts[width] > size / 4:
        return narrowed(backend.to_host(numbers))
    is_large, small = sizes > _MOST_IN_BYTES[width], np.zeros(size, "int8")
    if width:
        narrow = np.dtype(f"i{width}")
        small = backend.to_host(backend.cast(xp.where(is_large, 0, flat - centre), narrow))
    (places,) = xp.nonzero(is_large)
    large = backend.to_host(xp.take(flat, places))
    found = small.astype(type_for(max(peak_of(large), abs(centre) + peak_of(small))))
    found += centre
    found[backend.to_host(backend.cast(places, _PLACE))] = large
    return found.reshape(tuple(numbers.shape))


def _centre(backend: Backend, integers: Array) -> int:
    """Return about the median of a vector, or 0 if subtracting it might be rounded."""
    median = int(np.median(backend.to_host(integers[:: integers.shape[0] // 63 | 1])))
    return median if abs(median) < 1 << 20 else 0


def is_too_small(backend: Backend, dtype: DType, low: float, high: float) -> bool:
    """Say whether flushing could break the bound or the range of a tile with these ends.

    A transform is used only for a bound above the last place of the larger end.
    """
    least = flushed_below(backend, dtype)
    if not least:
        return False
    is_faint = max(-low, high) * epsilon(dtype) < _CLEAR * least
    return is_faint or any(0 < abs(end) < least for end in (low, high))


def true_zeros(backend: Backend, tile: Array) -> tuple[float, float]:
    """Return the least and the greatest of the cells that a device takes as 0."""
    zeros = tile[tile == 0]
    if not zeros.shape[0]:
        return 0.0, 0.0
    bits, sign = backend.bits(zeros), -(1 << 8 * backend.dtype_of(zeros).itemsize - 1)
    if not bool(backend.xp.any((bits != 0) & (bits != sign))):
        return 0.0, 0.0
    exact = backend.to_host(zeros)  # a device may also flush them as it widens them
    return float(exact.min()), float(exact.max())
