"""What every low-rank result has."""

import math
from abc import abstractmethod
from typing import Any

from tensorsketch_backends import Array

from . import checks
from .arrays import count_bytes
from .errors import format_bytes
from .indexing import Indexable
from .stored import Arrays, Fields, Stored


class Model(Stored, Indexable):
    """A low-rank model of a tensor, with what is known of its error.

    Attributes
    ----------
    error : float
        The relative Frobenius error, as far as it is known without the data.
    error_kind : {"exact", "bound", "estimate"}
        How it is known. A bound is never below the true error.
    """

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

    @property
    def nbytes(self) -> int:
        """The size of the model's arrays."""
        return count_bytes(self._backend, list(self._parts().values()))

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__} of {self.shape} {self.dtype.name} on {self.device}, "
            f"rank {self.rank}, {format_bytes(self.nbytes)}, "
            f"error {self.error:.3g} ({self.error_kind})>"
        )

    def _pack(self) -> tuple[Fields, Arrays]:
        return {"error": self.error, "error_kind": self.error_kind}, self._parts()
