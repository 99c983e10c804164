"""What a writer is told, and labels in the forms that every format accepts."""

import dataclasses
import json
import math
import re
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeAlias

from tensorsketch._base.arrays import DType
from tensorsketch._data.field import Block
from tensorsketch._data.labels import VALID_RANGE, Attributes, Labels
from tensorsketch_backends import Array

if TYPE_CHECKING:
    import xarray

Put: TypeAlias = Callable[[Block], None]


@dataclasses.dataclass(frozen=True)
class Output:
    """An array to be written, in C order, in blocks of the shape `chunks`."""

    shape: tuple[int, ...]
    dtype: DType
    chunks: tuple[int, ...]
    labels: Labels

    @property
    def nbytes(self) -> int:
        """The size of its elements."""
        return math.prod(self.shape) * self.dtype.itemsize

    @property
    def name(self) -> str:
        """The variable's name, which no coordinate or axis has."""
        name = self.labels.name or "data"
        return f"{name}_data" if name in self.labels.coords or name in self.labels.dims else name

    def attributes(self) -> Attributes:
        """Return the variable's attributes, with the names of its other coordinates."""
        others = " ".join(key for key in self.labels.coords if key not in self.labels.dims)
        return flat(self.labels.attrs) | ({"coordinates": others} if others else {})

    def coordinates(self) -> "xarray.Dataset":
        """Return the coordinates, as plain variables with no fill value."""
        dataset = self.labels.dataset(decode=False).reset_coords()
        for variable in dataset.variables.values():
            variable.attrs, variable.encoding = flat(variable.attrs), {"_FillValue": None}
        return dataset


def into(target: Array) -> Put:
    """Return the function that assigns each block to its place in an array on disk."""

    def put(block: Block) -> None:
        sides = zip(block.at, block.values.shape, strict=True)
        target[tuple(slice(start, start + n) for start, n in sides)] = block.values

    return put


def legal(name: str) -> str:
    """Return a name that NetCDF allows. It is the strictest of the formats."""
    name = re.sub(r"[/\x00-\x1f\x7f]", "_", name).strip()
    return name if re.match(r"\w", name) else f"x{name}"


def flat(attributes: Attributes) -> Attributes:
    """Return attributes as text and numbers.

    Names with an underscore first are reserved, and a valid range would hide cells that the
    model's error took outside it.
    """

    def fits(value: object) -> bool:
        items = value if isinstance(value, list) else [value]
        return {type(item) for item in items} in ({str}, {int}, {float}, {int, float})

    return {
        key: value if fits(value) else json.dumps(value)
        for key, value in attributes.items()
        if not key.startswith("_") and key not in VALID_RANGE
    }
