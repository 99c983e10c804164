"""What every low-rank result has."""

import math
from abc import abstractmethod
from typing import Any, Self

import numpy as np

from tensorsketch._base import checks
from tensorsketch._base.arrays import CPU, count_bytes
from tensorsketch._base.errors import format_bytes
from tensorsketch._base.optional import require
from tensorsketch._base.stored import Arrays, Fields, Stored
from tensorsketch._data.labels import Labels
from tensorsketch._data.mask import Mask
from tensorsketch_backends import Array, Backend

from .indexing import Indexable


class Model(Stored, Indexable):
    """A low-rank model of a tensor, with what is known of its error.

    Attributes
    ----------
    error : float
        The relative Frobenius error, as far as it is known without the data.
    error_kind : {"exact", "bound", "estimate"}
        How it is known. A bound is never below the true error.
    """

    _labels: Labels | None = None

    def __init__(self, error: float, error_kind: str) -> None:
        self.error = checks.real("error", error)
        if not 0 <= self.error < math.inf:
            raise ValueError(f"error must be finite and not negative, not {error}")
        self.error_kind = checks.choice("error_kind", error_kind, ("exact", "bound", "estimate"))

    @property
    @abstractmethod
    def rank(self) -> Any:
        """The model's rank."""

    @abstractmethod
    def _parts(self) -> dict[str, Array]:
        """Return the model's arrays by name."""

    @classmethod
    @abstractmethod
    def _from_parts(cls, fields: Fields, arrays: Arrays) -> Self:
        """Rebuild the model, without its mask and labels."""

    @property
    def nbytes(self) -> int:
        """The size of the model's arrays, and of its mask of missing cells."""
        mask = [] if self._mask is None else list(self._mask.pack().values())
        return count_bytes(self._backend, list(self._parts().values())) + count_bytes(CPU, mask)

    @property
    def dims(self) -> tuple[str, ...]:
        """The names of the axes: the source's, or "dim_0" and so on."""
        return (self._labels or Labels.default(self.ndim)).dims

    @property
    def attrs(self) -> dict[str, Any]:
        """A copy of the source's attributes, such as its units."""
        return dict(self._labels.attrs) if self._labels else {}

    def to_xarray(self) -> Any:
        """Rebuild the whole tensor, with the source's names, coordinates and attributes.

        It needs the extra `io`.
        """
        labels = self._labels or Labels.default(self.ndim)
        coords = labels.dataset(decode=True).coords
        return require("xarray").DataArray(
            np.asarray(self), coords, labels.dims, labels.name, self.attrs
        )

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__} of {self.shape} {self.dtype.name} on {self.device}, "
            f"rank {self.rank}, {format_bytes(self.nbytes)}, "
            f"error {self.error:.3g} ({self.error_kind})>"
        )

    def _pack(self) -> tuple[Fields, Arrays]:
        fields: Fields = {"error": self.error, "error_kind": self.error_kind}
        arrays = self._parts() | ({} if self._mask is None else self._mask.pack())
        if self._labels is not None:
            fields["labels"], coords = self._labels.pack()
            arrays |= coords
        return fields, arrays

    @classmethod
    def _unpack(cls, fields: Fields, arrays: Arrays, backend: Backend) -> Self:
        model = cls._from_parts(fields, arrays)
        mask = Mask.unpack(arrays, model.ndim)
        model._mask = mask if mask.pages else None
        if "labels" in fields:
            model._labels = Labels.unpack(fields["labels"], arrays, model.shape)
        return model
