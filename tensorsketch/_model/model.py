"""What every low-rank result has."""

import dataclasses
import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Self, TypeVar

import numpy as np

from tensorsketch._base import checks
from tensorsketch._base.arrays import CPU, count_bytes
from tensorsketch._base.errors import format_bytes
from tensorsketch._base.optional import require
from tensorsketch._base.stored import Arrays, Fields
from tensorsketch._data.labels import Attributes, Labels
from tensorsketch._data.mask import Mask
from tensorsketch_backends import Array, Backend

from .indexing import Indexable

if TYPE_CHECKING:
    import xarray


@dataclasses.dataclass(frozen=True)
class Origin:
    """What a model keeps about its data, besides the values. Each is None if there is none."""

    labels: Labels | None = None
    mask: Mask | None = None
    std: float | None = None  # over the cells that are present, if it was measured
    disk_bytes: int | None = None  # of the source


class Model(Indexable):
    """A low-rank model of a tensor, with what is known of its error.

    Attributes
    ----------
    error : float
        The relative Frobenius error, as far as it is known without the data.
    rmse : float or None
        The same error as a root mean square, in the data's units. None if it was not recorded.
    error_kind : {"exact", "bound", "estimate"}
        How both are known. A bound is never below the true error.
    """

    _origin = Origin()

    def __init__(self, error: float, error_kind: str, rmse: float | None) -> None:
        self.error = checks.real("error", error)
        if not 0 <= self.error < math.inf:
            raise ValueError(f"error must be finite and not negative, not {error}")
        self.error_kind = checks.choice("error_kind", error_kind, ("exact", "bound", "estimate"))
        self.rmse = (None if self.error else 0.0) if rmse is None else checks.real("rmse", rmse)
        if self.rmse is not None and not self.rmse >= 0:
            raise ValueError(f"rmse must not be negative, not {rmse}")

    @property
    @abstractmethod
    def rank(self) -> int | tuple[int, ...]:
        """The model's rank."""

    @abstractmethod
    def _parts(self) -> dict[str, Array]:
        """Return the model's arrays by name."""

    @classmethod
    @abstractmethod
    def _from_parts(cls, fields: Fields, arrays: Arrays) -> Self:
        """Rebuild the model, without its origin."""

    def _permuted(self, order: Sequence[int]) -> Self:
        """Return the model with its axes reordered, and no origin."""
        raise NotImplementedError(f"the axes of a {type(self).__name__} cannot be reordered")

    def _deviation(self, axes: Sequence[int]) -> float | None:
        """Return the root mean square distance from the mean over some axes, if that is cheap.

        It counts the cells that were filled in, and holds only for a model that we made.
        """
        return None

    def _gaps(self) -> Mask | None:
        return self._origin.mask

    @property
    def nbytes(self) -> int:
        """The size of the model's arrays, and of its mask of missing cells."""
        mask = [] if self._origin.mask is None else list(self._origin.mask.pack().values())
        return count_bytes(self._backend, list(self._parts().values())) + count_bytes(CPU, mask)

    @property
    def dims(self) -> tuple[str, ...]:
        """The names of the axes: the source's, or "dim_0" and so on."""
        return (self._origin.labels or Labels.default(self.ndim)).dims

    @property
    def attrs(self) -> Attributes:
        """A copy of the source's attributes, such as its units."""
        return dict(self._origin.labels.attrs) if self._origin.labels else {}

    def to_xarray(self) -> "xarray.DataArray":
        """Rebuild the whole tensor, with the source's names, coordinates and attributes.

        It needs the extra `io`.
        """
        labels = self._origin.labels or Labels.default(self.ndim)
        return require("xarray").DataArray(
            np.asarray(self), labels.for_xarray(), labels.dims, labels.name, self.attrs
        )

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__} of {self.shape} {self.dtype.name} on {self.device}, "
            f"rank {self.rank}, {format_bytes(self.nbytes)}, "
            f"error {self.error:.3g} ({self.error_kind})>"
        )

    def _pack(self) -> tuple[Fields, Arrays]:
        fields: Fields = {"error": self.error, "error_kind": self.error_kind}
        fields |= {
            "rmse": self.rmse,
            "std": self._origin.std,
            "source_bytes": self._origin.disk_bytes,
        }
        arrays = self._parts() | ({} if self._origin.mask is None else self._origin.mask.pack())
        if self._origin.labels is not None:
            fields["labels"], coords = self._origin.labels.pack()
            arrays |= coords
        return fields, arrays

    @classmethod
    def _unpack(cls, fields: Fields, arrays: Arrays, backend: Backend) -> Self:
        model = cls._from_parts({"rmse": None} | fields, arrays)  # version 1 has no rmse or std
        mask, labels, std = Mask.unpack(arrays, model.ndim), None, fields.get("std")
        if "labels" in fields:
            labels = Labels.unpack(fields["labels"], arrays, model.shape)
        std = None if std is None else checks.real("std", std)
        size = fields.get("source_bytes")
        size = None if size is None else checks.integer("source_bytes", size, 0)
        return with_origin(model, Origin(labels, mask if mask.pages else None, std, size))


ModelT = TypeVar("ModelT", bound=Model)


def origin_of(model: Model) -> Origin:
    """Return what a model keeps about its data."""
    return model._origin


def with_origin(model: ModelT, origin: Origin) -> ModelT:
    """Tell a new model about its data, and return it."""
    model._origin = origin
    return model


def permuted(model: ModelT, order: Sequence[int]) -> ModelT:
    """Return a new model, that has no origin yet, with its axes reordered."""
    return model if list(order) == sorted(order) else model._permuted(order)


def deviation(model: Model, axes: Sequence[int]) -> float | None:
    """Return how far a new model's cells are from their mean over some axes, if that is cheap."""
    return None if origin_of(model).mask is not None else model._deviation(axes)
