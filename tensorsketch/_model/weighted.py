"""Sums over a model's cells, each with a weight. A missing cell has the weight 0."""

import dataclasses
import functools
import math
import operator
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple, Self, TypeAlias

import numpy as np

from tensorsketch._base.arrays import DType, real_dtype, tiles
from tensorsketch._base.errors import check_fits
from tensorsketch._data.mask import Mask
from tensorsketch._linalg.multilinear import fibres, mode_product
from tensorsketch_backends import Array

from .indexing import refuse_many_axes
from .structure import Structure

Tile: TypeAlias = tuple[slice, ...]


class Cells(NamedTuple):
    """A box of a model, and weights that broadcast to it, if any."""

    tile: Tile
    values: Array
    weights: Array | None


@dataclasses.dataclass(frozen=True)
class Weighted:
    """A model whose cells have weights. Sums keep their axes, at length 1.

    An axis is free if it has a factor, and the weights along it are one vector, the same at all
    other places. Work along a free axis is done on its factor. The rest is done in blocks.

    Attributes
    ----------
    vectors : mapping
        Weights along single axes, on the host.
    fields : sequence of arrays
        Weights along several axes at once, on the host. They broadcast to the model.
    steady : frozenset
        The axes along which neither those nor the mask change.
    """

    model: Structure
    vectors: Mapping[int, Array]
    fields: Sequence[Array]
    mask: Mask | None
    steady: frozenset[int]

    @classmethod
    def of(cls, model: Structure, weights: Sequence[Array], mask: Mask | None) -> Self:
        """Sort host weights that broadcast to a model."""
        refuse_many_axes(model, "a statistic")
        steady = frozenset(range(model.ndim)) if mask is None else mask.steady_axes(model.shape)
        vectors: dict[int, Array] = {}
        fields = []
        for array in weights:
            along = [axis for axis, n in enumerate(array.shape) if n > 1]
            if len(along) == 1:
                vectors[along[0]] = vectors.get(along[0], 1.0) * array.ravel()
            else:
                fields.append(array)
                steady = steady.difference(along)
        return cls(model, vectors, fields, mask, steady)

    def free(self, axes: Iterable[int]) -> list[int]:
        """Return those of some axes that are free."""
        return [a for a in axes if a in self.steady and self.model._factor(a) is not None]

    def along(self, axis: int) -> Array:
        """Return the weights along one axis, on the host."""
        return self.vectors.get(axis, np.ones(self.model.shape[axis]))

    def factor(self, axis: int) -> Array:
        """Return the factor of a free axis."""
        return self.model._factor(axis)

    def placed(self, array: Array) -> Array:
        """Bring a host array to the model's device and type."""
        return self.model._backend.from_host(array, self.model.dtype)

    def with_factors(self, factors: Mapping[int, Array]) -> Self:
        """Replace the factors of free axes by ones that have their weights in them."""
        vectors = {axis: w for axis, w in self.vectors.items() if axis not in factors}
        return dataclasses.replace(self, model=self.model._with_factors(factors), vectors=vectors)

    # Sums

    def weight(self, axes: Collection[int]) -> Array:
        """Return the sums of the weights, as a host array that broadcasts to the other sums."""
        shape = [1 if a in self.steady else n for a, n in enumerate(self.model.shape)]
        sums = np.zeros([1 if a in axes else n for a, n in enumerate(shape)])
        uneven = dataclasses.replace(
            self, vectors={a: w for a, w in self.vectors.items() if a not in self.steady}
        )
        for tile in tiles(shape, self._most):
            weights = uneven._weights_in(tile)
            part = 1.0 if weights is None else weights.sum(axis=tuple(axes), keepdims=True)
            sums[place(tile, axes)] += part
        for axis in self.steady:
            if axis in axes:
                sums = sums * self.along(axis).sum()
            elif axis in self.vectors:
                sums = sums * standing(self.vectors[axis], axis, len(shape))
        return sums

    def total(self, axes: Collection[int]) -> Array:
        """Return the weighted sums of the values."""
        backend, free = self.model._backend, self.free(axes)
        summed = {a: self.placed(self.along(a)[None]) @ self.factor(a) for a in free}
        rest = self.with_factors(summed)
        long = rest.long_axis(axes) if len(free) < len(axes) else None
        if long is not None:
            return mode_product(backend, rest.unmixed(long).total(axes), rest.factor(long), long)
        parts = ((tile, _times(values, w)) for tile, values, w in rest.blocks())
        return rest._summed(parts, axes, self.model.dtype)

    def squares(self, axes: Collection[int], centred: Collection[int] = ()) -> Array:
        """Return the weighted sums of squared distances: from 0, or the mean over `centred`."""
        backend, xp = self.model._backend, self.model._backend.xp
        rest = self.compacted([axis for axis in axes if axis not in centred])
        long = rest.long_axis(axes) if len(axes) == self.model.ndim - 1 else None
        if long is not None:
            triangle = rest.unmixed(long).triangle(long, centred)
            sums = backend.energies(backend.matmul(rest.factor(long), triangle.T))
            return standing(sums, long, self.model.ndim)

        def squared(values: Array) -> Array:
            return xp.real(values * xp.conj(values)) if self.model.dtype.kind == "c" else values**2

        parts = ((tile, _times(squared(v), w)) for tile, v, w in rest.blocks(centred))
        return rest._summed(parts, axes, real_dtype(self.model.dtype))

    def mean(self, axes: Collection[int]) -> Array:
        """Return the weighted means, with 0 where there is no weight."""
        weight = self.weight(axes)
        return self.total(axes) * self.placed(1 / np.where(weight > 0, weight, np.inf))

    def triangle(self, axis: int, centred: Collection[int] = ()) -> Array:
        """Return R of a QR factorisation of an axis's fibres, times the roots of their weights."""
        backend, xp, rows = self.model._backend, self.model._backend.xp, list[Array]()
        for _, values, weights in self.blocks(centred, whole=axis):
            block = _times(values, None if weights is None else xp.sqrt(weights))
            rows = [backend.qr(xp.concat([*rows, fibres(backend, block, axis)]))[1]]
        return rows[0]

    # Making the blocks fewer

    def compacted(self, axes: Collection[int]) -> Self:
        """Return a smaller model with the same weighted sums of squares over some axes."""
        weighed = [axis for axis in self.free(axes) if axis in self.vectors]
        roots = {a: self.placed(np.sqrt(self.vectors[a])[:, None]) for a in weighed}
        rest = self.with_factors({a: root * self.factor(a) for a, root in roots.items()})
        even = [axis for axis in axes if axis in self.steady and axis not in rest.vectors]
        return dataclasses.replace(rest, model=rest.model._compacted(even))

    def long_axis(self, axes: Collection[int]) -> int | None:
        """Return a free axis that is kept, and whose factor has far more rows than columns."""
        kept = [a for a in range(self.model.ndim) if a not in axes and a not in self.vectors]
        gains = {a: operator.truediv(*self.factor(a).shape) for a in self.free(kept)}
        return max((a for a in gains if gains[a] > 2), key=gains.__getitem__, default=None)

    def unmixed(self, axis: int) -> Self:
        """Return the slices that a free axis's factor mixes, as a model."""
        return self.with_factors({axis: self.placed(np.eye(self.factor(axis).shape[1]))})

    # Blocks

    @property
    def _most(self) -> int:
        return self.model._backend.block_bytes // (2 * self.model.dtype.itemsize)

    def blocks(self, centred: Collection[int] = (), whole: int | None = None) -> Iterator[Cells]:
        """Yield the model, less its mean over the axes `centred`. No block cuts `whole`."""
        backend, shape = self.model._backend, self.model.shape
        means = self.mean(centred) if centred else None
        if whole is None:
            boxes = tiles(shape, self._most)
        else:
            fibres_in_a_box = max(self._most // shape[whole], shape[whole])
            others = tiles([*shape[:whole], *shape[whole + 1 :]], fibres_in_a_box)
            boxes = [(*box[:whole], slice(0, shape[whole]), *box[whole:]) for box in others]
        for tile in boxes:
            values = self.model._box([np.arange(run.start, run.stop) for run in tile])
            if means is not None:
                values = values - means[place(tile, centred)]
            weights = self._weights_in(tile)
            if weights is not None:
                weights = backend.from_host(weights, real_dtype(self.model.dtype))
            yield Cells(tile, values, weights)

    def _weights_in(self, tile: Tile) -> Array | None:
        order = len(tile)
        found = [standing(w[tile[axis]], axis, order) for axis, w in self.vectors.items()]
        for field in self.fields:
            found.append(field[place(tile, [a for a in range(order) if field.shape[a] == 1])])
        if self.mask is not None:
            runs = place(tile, self.steady)
            found.append(~self.mask.box([np.arange(run.start, run.stop) for run in runs]))
        return functools.reduce(operator.mul, found) if found else None

    def _summed(
        self, parts: Iterable[tuple[Tile, Array]], axes: Collection[int], dtype: DType
    ) -> Array:
        backend = self.model._backend
        shape = tuple(1 if axis in axes else n for axis, n in enumerate(self.model.shape))
        nbytes = 2 * math.prod(shape) * dtype.itemsize
        check_fits(backend, nbytes, "the result", "select a part first")
        sums = backend.zeros(shape, dtype)
        for tile, values in parts:
            longer = tuple(axis for axis in axes if values.shape[axis] > 1)
            part = backend.xp.sum(values, axis=longer, keepdims=True) if longer else values
            sums = backend.add_at(sums, tuple(run.start for run in place(tile, axes)), part)
        return sums


def place(tile: Tile, axes: Collection[int]) -> Tile:
    """Return where a tile lies in an array that has length 1 along some axes."""
    return tuple(slice(0, 1) if axis in axes else run for axis, run in enumerate(tile))


def standing(vector: Array, axis: int, order: int) -> Array:
    """Return a vector along one axis of an array that has length 1 along the others."""
    return vector[tuple(slice(None) if mode == axis else None for mode in range(order))]


def _times(values: Array, weights: Array | None) -> Array:
    return values if weights is None else values * weights
