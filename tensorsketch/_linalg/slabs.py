"""Read a tensor of any type and layout in the working type, a working block at a time."""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from tensorsketch._base.arrays import DType, cut_axis, spans
from tensorsketch._linalg.multilinear import fibres, mode_product, precision_for
from tensorsketch._linalg.scaling import energy
from tensorsketch_backends import Array, Backend


@dataclasses.dataclass(frozen=True)
class Slabs:
    """An array, which is never converted or copied whole."""

    backend: Backend
    array: Array
    dtype: DType

    @property
    def shape(self) -> tuple[int, ...]:
        """The array's shape."""
        return tuple(self.array.shape)

    def count(self, mode: int) -> int:
        """Return the number of a mode's fibres."""
        return math.prod(self.shape) // self.shape[mode]

    def sample(self, mode: int, size: int) -> Array:
        """Return `size` fibres as rows, or all. They are spread evenly, and follow no period."""
        backend, count = self.backend, self.count(mode)
        if size >= count:
            return fibres(backend, backend.load(self.array, self.dtype), mode)
        steps = np.arange(size)
        picks = ((steps + steps * 0.6180339887498949 % 1) * (count / size)).astype(np.int64)
        return backend.cast(backend.pick_fibres(self.array, mode, picks), self.dtype)

    def energy(self) -> float:
        """Return the squared norm."""
        return sum(energy(self.backend, slab) for slab in self._slabs(0, self.dtype))

    def coefficients(self, basis: Array, mode: int, share_lost: float) -> Array:
        """Return the tensor with one mode in a basis, which leaves out this share of its energy."""
        backend, axis = self.backend, int(mode == 0)
        precision = precision_for(backend, self.dtype, self.shape[mode], share_lost)
        matrix = backend.adjoint(backend.cast(basis, precision))
        parts = [
            backend.cast(mode_product(backend, slab, matrix, mode), self.dtype)
            for slab in self._slabs(axis, precision)
        ]
        return parts[0] if len(parts) == 1 else backend.xp.concat(parts, axis=axis)

    def residual(self, coefficients: Array, basis: Array, mode: int) -> float:
        """Return the energy that those coefficients leave out, measured directly."""
        backend, axis = self.backend, int(mode == 0)

        def left_in(run: slice) -> float:
            rebuilt = mode_product(backend, cut_axis(coefficients, axis, run), basis, mode)
            rebuilt -= backend.load(cut_axis(self.array, axis, run), self.dtype)
            return energy(backend, rebuilt)

        each = self.count(axis) * self.dtype.itemsize
        runs = backend.split(self.shape[axis], each)
        runs = max(runs, spans(self.shape[axis], backend.block_bytes // each), key=len)
        return sum(backend.map(left_in, runs))

    def _slabs(self, axis: int, dtype: DType) -> Iterator[Array]:
        backend, length = self.backend, self.shape[axis]
        most = backend.block_bytes // (self.count(axis) * dtype.itemsize)
        for run in spans(length, length if backend.ready(self.array, dtype) else most):
            yield backend.load(cut_axis(self.array, axis, run), dtype)
