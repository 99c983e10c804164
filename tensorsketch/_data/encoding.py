"""How stored values become the numbers that their writer meant."""

import dataclasses
from collections.abc import Mapping
from typing import Self

import numpy as np

from tensorsketch_backends import Array


@dataclasses.dataclass(frozen=True)
class Encoding:
    """The stored values that stand for a missing cell."""

    fills: tuple[float, ...] = ()

    @classmethod
    def of(cls, attributes: Mapping[str, object]) -> Self:
        """Return the encoding that an array's attributes declare."""
        keys = [key for key in ("_FillValue", "missing_value") if key in attributes]
        declared = [np.asarray(attributes[key]).ravel() for key in keys]
        return cls(
            tuple(v for found in declared if found.dtype.kind in "iuf" for v in found.tolist())
        )

    def decode(self, block: Array) -> Array:
        """Return a block with its missing cells masked."""
        if not self.fills or not isinstance(block, np.ndarray):
            return block
        fills = np.array(self.fills, block.dtype if block.dtype.kind == "f" else None)
        hidden = np.isin(block, fills)
        return np.ma.masked_array(block, hidden) if hidden.any() else block
