"""The tensor train result."""

import functools
import importlib
import itertools
import math
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Self

import numpy as np

from tensorsketch._base import checks
from tensorsketch._base.arrays import DType, as_array, epsilon, working_dtype
from tensorsketch._base.stored import Arrays, Fields
from tensorsketch._model.model import Model
from tensorsketch._model.structure import Smaller, Structure
from tensorsketch._model.tucker import (
    as_tucker,
    for_tensorly,
    tucker_around,
    tucker_at_points,
    tucker_form,
)
from tensorsketch_backends import Array
from tensorsketch_backends._gradients import differentiable_outside_graphs

from ._cores import Cores, checked_bonds, linked, mirrored, orthonormal, rounded, summed

if TYPE_CHECKING:
    import tensorly


class TensorTrain(Model, kind="TensorTrain"):
    """A tensor as a chain of cores: an entry is a product of one matrix from each.

    Its size grows in proportion to the order, where a Tucker core's grows exponentially. Index it
    as you would a NumPy array. Iterating gives the cores, so `ts.count.tt` takes it.

    Attributes
    ----------
    cores : list of arrays
        Each (bond, length, next bond), with a bond of 1 at each end.
    error : float
        The relative Frobenius error.
    rmse : float or None
        The same error as a root mean square, in the data's units.
    error_kind : {"exact", "bound", "estimate", "unknown"}

    Examples
    --------
    >>> model = TensorTrain([np.ones((1, 3, 2)), np.ones((2, 4, 1))])
    >>> model.shape, model.rank, model[0, :2].tolist()
    ((3, 4), (2,), [2.0, 2.0])
    """

    _scale_part = "last_core"

    @differentiable_outside_graphs
    def __init__(
        self,
        cores: Iterable[Array],
        error: float = 0.0,
        error_kind: str = "exact",
        *,
        rmse: float | None = None,
    ) -> None:
        super().__init__(error, error_kind, rmse)
        given = [as_array(core, f"core {axis}") for axis, core in enumerate(cores)]
        shapes = [tuple(core.shape) for _, core in given]
        fits = all(len(shape) == 3 and all(shape) for shape in shapes)
        if not (shapes and fits and [s[0] for s in shapes] + [1] == [1] + [s[2] for s in shapes]):
            raise ValueError(
                f"the cores have shapes {shapes}, but must be (bond, length, next bond), "
                "with a bond of 1 at each end"
            )
        backend = self._backend = given[0][0]
        if any(other != backend for other, _ in given):
            raise TypeError("the cores must be on one device")
        dtype = working_dtype(np.result_type(*(backend.dtype_of(c) for _, c in given)), backend)
        self.cores = [backend.cast(core, dtype) for _, core in given]

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the full tensor."""
        return tuple(core.shape[1] for core in self.cores)

    @property
    def rank(self) -> tuple[int, ...]:
        """The size of each bond between two axes."""
        return tuple(core.shape[0] for core in self.cores[1:])

    @property
    def dtype(self) -> DType:
        """The type of the entries."""
        return self._backend.dtype_of(self.cores[0])

    def __iter__(self) -> Iterator[Array]:
        return iter(self.cores)

    def to_tensorly(self) -> "tensorly.tt_tensor.TTTensor":
        """Return a TensorLy `TTTensor` for its back end. Missing cells are left filled in."""
        return importlib.import_module("tensorly.tt_tensor").TTTensor(
            for_tensorly(self._backend, self.cores)
        )

    # Rebuilding

    def _picked(self, indices: Sequence[Array]) -> Cores:
        return [self._backend.take(core, i, 1) for core, i in zip(self.cores, indices, strict=True)]

    def _box(self, rows: Sequence[Array]) -> Array:
        """Link the cores from both ends, and meet where that holds the least."""
        link, cores = functools.partial(linked, self._backend), self._picked(rows)
        lengths, bonds = [len(row) for row in rows], (1, *self.rank, 1)
        lefts = [math.prod(lengths[:k]) * bond for k, bond in enumerate(bonds)]
        rights = [math.prod(lengths[k:]) * bond for k, bond in enumerate(bonds)]
        split = min(range(1, len(bonds)), key=lambda k: sum(lefts[: k + 1]) + sum(rights[k:]))
        values = functools.reduce(link, cores[:split])
        if split < len(cores):
            values = link(values, functools.reduce(lambda a, b: link(b, a), cores[split:][::-1]))
        return self._backend.xp.reshape(values, tuple(lengths))

    def _points(self, columns: Sequence[Array]) -> Array:
        xp, values = self._backend.xp, None
        for core, column in zip(self.cores, columns, strict=True):
            matrices = self._backend.take(xp.moveaxis(core, 1, 0), column, 0)
            values = matrices if values is None else values @ matrices
        return xp.reshape(values, (-1,))

    def _point_cost(self) -> int:
        return max(core.shape[0] * core.shape[2] for core in self.cores)

    # Its structure

    def _factor(self, axis: int) -> Array:
        xp, core = self._backend.xp, self.cores[axis]
        return xp.reshape(xp.moveaxis(core, 1, 0), (core.shape[1], -1))

    def _with_factors(self, factors: Mapping[int, Array]) -> Self:
        xp, cores = self._backend.xp, list(self.cores)
        for axis, factor in factors.items():
            left, _, right = cores[axis].shape
            cores[axis] = xp.moveaxis(xp.reshape(factor, (-1, left, right)), 0, 1)
        return type(self)(cores)

    def _left_orthogonal(self, cores: Cores) -> "TensorTrain":
        """A sweep each way leaves no bond larger than either of its sides."""
        backend = self._backend
        back = orthonormal(backend, mirrored(backend, cores))
        return TensorTrain(orthonormal(backend, mirrored(backend, back)))

    def _orthogonalised(self, dropped: Collection[int] = ()) -> "TensorTrain":
        cores = list(self.cores)
        for axis in sorted(dropped, reverse=True):
            at = max(axis - 1, 0)
            cores[at : at + 2] = [linked(self._backend, *cores[at : at + 2])]
        return self._left_orthogonal(cores)

    def _plus(self, other: Structure) -> Structure:
        if not isinstance(other, TensorTrain):
            return as_tucker(self)._plus(other)
        return self._left_orthogonal(summed(self._backend, self.cores, other.cores))

    def _cut(self, rank: checks.PerMode | None, loss: float) -> Smaller:
        caps = None if rank is None else checked_bonds("rank", rank, self.ndim)
        cores, lost = rounded(self._backend, self.cores, caps, None if loss < 0 else loss**0.5)
        return Smaller(TensorTrain(cores), lost)

    def _compacted(self, axes: Collection[int]) -> "TensorTrain":
        """Join each run of those axes into its first, from the end whose bond is smaller."""
        backend, cores = self._backend, []
        for inside, group in itertools.groupby(enumerate(self.cores), lambda x: x[0] in axes):
            run = [core for _, core in group]
            if inside and run[0].shape[0] > run[-1].shape[2]:
                run = mirrored(backend, self._joined(mirrored(backend, run)))
            elif inside:
                run = self._joined(run)
            cores += run
        return TensorTrain(cores)

    def _joined(self, run: Cores) -> Cores:
        backend, done = self._backend, list[Array]()
        core = self._shortened(run[0])
        for following in map(self._shortened, run[1:]):
            identity = backend.from_host(np.eye(core.shape[0])[:, None, :], self.dtype)
            size = math.prod(core.shape[:2]) * math.prod(following.shape[1:]) * self.dtype.itemsize
            if size > 4 * backend.block_bytes:
                done, core = [*done, core], following
            else:
                done, core = [*done, identity], self._shortened(linked(backend, core, following))
        return [*done, core]

    def _shortened(self, core: Array) -> Array:
        xp, (left, length, right) = self._backend.xp, core.shape
        if length <= left * right:
            return core
        triangle = self._backend.qr(xp.reshape(xp.moveaxis(core, 1, 0), (length, -1)))[1]
        return xp.moveaxis(xp.reshape(triangle, (-1, left, right)), 0, 1)

    def _tucker_form(self) -> tuple[Array, list[Array]]:
        return tucker_form(self)

    def _of_dense(self, values: Array, axis: int) -> Structure:
        """In the middle of a train, that axis's core would hold all the other axes at each step."""
        backend, xp, cores = self._backend, self._backend.xp, list[Array]()
        if 0 < axis < self.ndim - 1:
            return tucker_around(backend, values, {})
        rest = xp.reshape(values, (1, -1))
        for length in values.shape[:-1]:
            basis, rest = backend.qr(xp.reshape(rest, (rest.shape[0] * length, -1)))
            cores.append(xp.reshape(basis, (-1, length, basis.shape[1])))
        return TensorTrain([*cores, rest[:, :, None]])

    def _joined_at(self, rows: Mapping[int, Array]) -> Structure:
        return tucker_at_points(self, rows)

    def _rounding(self) -> float:
        return super()._rounding() + sweep_error(self.dtype, self.ndim)

    def _parts(self) -> Arrays:
        names = [*(f"core_{axis}" for axis in range(self.ndim - 1)), "last_core"]
        return dict(zip(names, self.cores, strict=True))

    def _fields(self) -> Fields:
        return {"order": self.ndim}

    @classmethod
    def _from_parts(cls, fields: Fields, arrays: Arrays) -> Self:
        order = checks.integer("order", fields["order"])
        return cls([*(arrays[f"core_{axis}"] for axis in range(order - 1)), arrays["last_core"]])


def sweep_error(dtype: DType, order: int) -> float:
    """Return the relative error that a sweep along a train adds by rounding, at most."""
    return 4 * order * epsilon(dtype)
