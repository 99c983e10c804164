"""What each kind of model provides, so that every question is answered once for all of them.

Only the modules of this folder call these methods.
"""

import dataclasses
import math
from abc import abstractmethod
from collections.abc import Collection, Mapping, Sequence
from typing import ClassVar, NamedTuple, Self, TypeAlias

import numpy as np

from tensorsketch._base import checks
from tensorsketch._base.arrays import DType, epsilon, warn_of_gradient
from tensorsketch._base.stored import Arrays, Fields
from tensorsketch._data.labels import Labels
from tensorsketch._data.mask import Mask
from tensorsketch._linalg.rounding import storage_error
from tensorsketch._linalg.scaling import in_range, peak, unit_for
from tensorsketch_backends import Array

from .indexing import Indexable

Pick: TypeAlias = int | Array | None  # along one axis: a position, several on the host, or all


@dataclasses.dataclass(frozen=True)
class Origin:
    """What a model keeps about its data, besides the values. Each is None if there is none."""

    labels: Labels | None = None
    mask: Mask | None = None
    std: float | None = None  # over the cells that are present, if it was measured
    disk_bytes: int | None = None  # of the source


class Smaller(NamedTuple):
    """A truncation, and a bound on the norm of what it dropped."""

    model: "Structure"
    lost: float


class Structure(Indexable):
    """A tensor in a low-rank form. Those that its methods return have no error or origin yet."""

    _scale_part: ClassVar[str]  # the array that holds the tensor's size; the others are near 1
    _origin = Origin()
    error: float
    error_kind: str
    rmse: float | None

    @abstractmethod
    def _parts(self) -> Arrays:
        """Return the arrays by name."""

    def _fields(self) -> Fields:
        """Return whatever else the form needs."""
        return {}

    @classmethod
    @abstractmethod
    def _from_parts(cls, fields: Fields, arrays: Arrays) -> Self:
        """Rebuild it from those."""

    @abstractmethod
    def _factor(self, axis: int) -> Array | None:
        """Return a matrix whose row i gives slice i by one linear map, if the form has one."""

    @abstractmethod
    def _with_factors(self, factors: Mapping[int, Array]) -> Self:
        """Return the tensor that other rows give by the same maps. It is not orthogonalised."""

    @abstractmethod
    def _orthogonalised(self, dropped: Collection[int] = ()) -> "Structure":
        """Return the same tensor with orthonormal factors, and without some axes of length 1."""

    @abstractmethod
    def _plus(self, other: "Structure") -> "Structure":
        """Return the orthogonalised sum with a tensor of the same shape and type."""

    @abstractmethod
    def _cut(self, rank: checks.PerMode | None, loss: float) -> Smaller:
        """Return the smallest found within `rank` that loses at most the energy `loss`, if any."""

    @abstractmethod
    def _tucker_form(self) -> tuple[Array, list[Array]]:
        """Return a core and factors of the same tensor, which may be far larger."""

    @abstractmethod
    def _of_dense(self, values: Array, axis: int) -> "Structure":
        """Return an array exactly, in a form that has a factor along an axis: this one if it suits.

        The array has this tensor's shape, but for that axis.
        """

    @abstractmethod
    def _joined_at(self, rows: Mapping[int, Array]) -> "Structure":
        """Return the points `zip(*rows.values())` of some axes, along the first of those axes."""

    def _with_every_factor(self) -> "Structure":
        """Return the same tensor with a factor along each axis. Override it if an axis has none."""
        return self

    def _centred(self, axis: int) -> "Structure | None":
        """Return it less its mean along an axis that has no factor, if this form can hold that."""
        return None

    def _selected(self, picks: Sequence[Pick]) -> "Structure":
        """Return a part, orthogonalised."""
        return self._with_rows(picks)._orthogonalised(
            [a for a, p in enumerate(picks) if type(p) is int]
        )

    def _with_rows(self, picks: Sequence[Pick]) -> Self:
        """Return a part, along the axes that have a factor. An integer leaves length 1."""
        factors = {}
        for axis, pick in enumerate(picks):
            if pick is not None and (factor := self._factor(axis)) is not None:
                factors[axis] = self._backend.take(factor, np.atleast_1d(pick), 0)
        return self._with_factors(factors)

    def _compacted(self, axes: Collection[int]) -> "Structure":
        """Return a tensor with the same sums of squares over some axes, which may be shorter."""
        factors = {axis: self._factor(axis) for axis in axes}
        tall = {a: f for a, f in factors.items() if f is not None and f.shape[0] > f.shape[1]}
        return self._with_factors({a: self._backend.qr(factor)[1] for a, factor in tall.items()})

    def _rounding(self) -> float:
        """Return the relative error of storing it and multiplying it out."""
        return storage_error(self.dtype)

    def _underflow(self) -> float:
        """Return the norm of the error that `_rounding` misses, since numbers have a least size.

        Among the smallest numbers, the last place is that least size and no share of the value.
        """
        last_places = self._rounding() / epsilon(self.dtype)
        return last_places * math.sqrt(math.prod(self.shape)) * self._backend.smallest(self.dtype)

    def _in_type(self, dtype: DType) -> "Structure":
        parts = {name: self._backend.cast(part, dtype) for name, part in self._parts().items()}
        return self._from_parts(self._fields(), parts)

    def _scaled(self, factor: float) -> Self:
        parts = self._parts()
        parts[self._scale_part] = parts[self._scale_part] * factor
        return self._from_parts(self._fields(), parts)

    def _without_gradients(self) -> Self:
        """Return the model for work that carries no gradients, and warn if it needs them."""
        backend, parts = self._backend, self._parts()
        if not self._is_recorded():
            return self
        warn_of_gradient(backend, next(iter(parts.values())), "the model")
        constants = {name: backend.constant(part) for name, part in parts.items()}
        return self._from_parts(self._fields(), constants)

    def _without_origin(self) -> Self:
        """Return a twin that shares the arrays, and has no labels and no missing cells."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), _origin=Origin())
        return twin

    def _is_recorded(self) -> bool:
        return any(map(self._backend.is_recorded, self._parts().values()))

    def _gaps(self) -> Mask | None:
        return self._origin.mask


def working_copy(model: Structure) -> tuple[Structure, float]:
    """Return a model in double precision, divided by a unit that makes squares safe, and that."""
    backend = model._backend
    wide = model._without_gradients()._in_type(backend.widest(model.dtype))
    largest = peak(backend, wide._parts()[wide._scale_part])
    if not largest or in_range(math.pow(min(largest, 1e150), 2), wide.dtype):
        return wide, 1.0
    unit = unit_for(largest, wide.dtype)
    return wide._scaled(1 / unit), unit
