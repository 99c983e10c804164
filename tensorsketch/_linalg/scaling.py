"""Keep squares within the floating-point range, by exact powers of two."""

import math

import numpy as np

from tensorsketch._base.arrays import (
    DType,
    all_finite,
    epsilon,
    memory_order,
    permute,
    refuse_values,
    tiles,
    working_dtype,
)
from tensorsketch._base.errors import NotFinite
from tensorsketch_backends import Array, Backend

_RUN = 1024


def energy(backend: Backend, array: Array) -> float:
    """Return the squared Frobenius norm."""
    return float(backend.energy(array)) if math.prod(array.shape) else 0.0


def in_range(total: float, dtype: DType) -> bool:
    """Say whether data of this energy, and its rounding errors, can be squared safely."""
    limit = np.finfo(dtype).maxexp
    return 2.0 ** (-0.3 * limit) <= total <= 2.0 ** (0.6 * limit)


def flushed_below(backend: Backend, dtype: DType) -> float:
    """Return the size below which a device takes numbers of a type as 0, or 0 if it keeps all."""
    if dtype.kind not in "fc" or dtype.itemsize < 4:
        return 0.0
    least = backend.smallest(dtype)
    return least if least > float(np.finfo(dtype).smallest_subnormal) else 0.0


def is_faint(backend: Backend, dtype: DType, size: float) -> bool:
    """Say whether values of this size lose digits, because the device takes smaller ones as 0."""
    return size * epsilon(dtype) < flushed_below(backend, dtype)


def _widens(backend: Backend, dtype: DType, size: float) -> bool:
    """Say whether values of this size are lost to flushing, and a wider type would show them."""
    return size < flushed_below(backend, dtype) and backend.widest(dtype) != dtype


def peak(backend: Backend, array: Array) -> float:
    """Return the largest magnitude, which must be finite."""
    largest = float(backend.xp.max(backend.xp.abs(array)))
    if not math.isfinite(largest) or not all_finite(backend, [array]):
        raise NotFinite
    if _widens(backend, dtype := backend.dtype_of(array), largest):
        return peak(backend, backend.load(array, backend.widest(dtype)))
    return largest


def unit_for(magnitude: float, dtype: DType) -> float:
    """Return a power of two near `magnitude` whose inverse `dtype` can hold too."""
    limit = np.finfo(dtype).maxexp - 3
    return 2.0 ** max(-limit, min(limit, math.frexp(magnitude)[1]))


def normalise(backend: Backend, array: Array, name: str = "tensor") -> tuple[Array, float, float]:
    """Return `array / unit`, the unit and the energy of the former. The unit is 1 if it can be.

    No energy with a unit below 1 means that the device took all the values as 0.
    """
    dtype, total = backend.dtype_of(array), energy(backend, array)
    if in_range(total, dtype):
        return array, 1.0, total
    try:
        unit = unit_for(peak(backend, array), dtype)
    except NotFinite:
        refuse_values(array, name, dtype)
    array = array * (1 / unit)
    return array, unit, energy(backend, array)


def restore(backend: Backend, array: Array, unit: float) -> Array:
    """Return `array * unit`, which must not overflow."""
    if unit == 1:
        return array
    array = array * unit
    if not all_finite(backend, [array]):
        raise ValueError(
            f"the model has values too large for {backend.dtype_of(array).name}: "
            "scale the data down, or use dtype='float64'"
        )
    return array


def relative(lost: float, total: float) -> float:
    """Return the relative error from two energies. All zeros have none."""
    return math.sqrt(max(lost, 0.0) / total) if total > 0 else 0.0


def slice_norms(backend: Backend, block: Array) -> Array:
    """Return, on the host, the norm of each slice along the first axis, at any scale."""
    xp, dtype = backend.xp, backend.dtype_of(block)
    rows = xp.reshape(block, (block.shape[0], -1))
    energies = backend.to_host(row_energies(backend, rows)).astype(float)
    if in_range(energies.min(), dtype) and in_range(energies.max(), dtype):
        return np.sqrt(energies)
    peaks = backend.to_host(xp.max(xp.abs(rows), axis=1)).astype(float)
    if not np.isfinite(peaks).all() or not all_finite(backend, [rows]):
        raise NotFinite
    if _widens(backend, dtype, float(peaks.min()) * epsilon(dtype)):
        return slice_norms(backend, backend.load(rows, backend.widest(dtype)))
    units = np.array([unit_for(largest, dtype) for largest in peaks])
    scaled = rows * backend.from_host(1 / units[:, None], dtype)
    return units * np.sqrt(backend.to_host(row_energies(backend, scaled)).astype(float))


def row_energies(backend: Backend, rows: Array) -> Array:
    """Return each row's squared norm. Long rows are summed in runs, which rounds less."""
    count, length = rows.shape
    divisors = np.flatnonzero(length % np.arange(1, _RUN + 1) == 0) + 1
    run = int(divisors[-1]) if length > _RUN else 0
    if run < 16:
        return backend.energies(rows)
    return backend.xp.sum(backend.energies(backend.xp.reshape(rows, (count, -1, run))), axis=1)


def norm(backend: Backend, array: Array) -> float:
    """Return the Frobenius norm of an array of any size, type and scale."""
    dtype, total = working_dtype(backend.dtype_of(array), backend), 0.0
    array = permute(array, memory_order(array))
    most = backend.block_bytes // max(4, dtype.itemsize)
    with backend.scope():
        for tile in tiles(array.shape, most) if all(array.shape) else ():
            _, unit, squares = normalise(backend, backend.load(array[tile], dtype))
            if _widens(backend, dtype, unit * epsilon(dtype)):
                wide = backend.load(array[tile], backend.widest(dtype))
                _, unit, squares = normalise(backend, wide)
            total = math.hypot(total, unit * math.sqrt(squares))
    return total
