"""How one variable is coded, and the coding of one of its chunks."""

import dataclasses

import numpy as np

from tensorsketch._base.arrays import CPU, epsilon, on_host
from tensorsketch._data.encoding import Encoding
from tensorsketch.codec._functions import encode_with
from tensorsketch.codec._settings import Settings
from tensorsketch_backends import Array, Backend, backend_of

from .errors import Errors, errors_between
from .layout import Layout
from .sources import Conversion

Index = tuple[int, ...]


@dataclasses.dataclass(frozen=True)
class Plan:
    """How one variable is coded.

    Attributes
    ----------
    asked : Settings
        Its bound, in the data's units.
    size : float
        That bound as an absolute one. With `by_layer` it is a ceiling, and each layer is measured.
    origin : tuple
        Where the source's first cell goes: past what the store has already, if it is appended to.
    """

    key: str
    layout: Layout
    conversion: Conversion
    asked: Settings
    size: float
    origin: Index
    by_layer: bool = False

    @property
    def kind(self) -> str:
        """The name of the absolute bound."""
        return "rmse" if self.asked.max_error is None else "max_error"

    def for_codes(self, size: float) -> Settings:
        """Return the codec's settings, for an absolute bound in the data's units."""
        store = self.conversion.store
        size = max(0.0, size) / abs(store.scale)
        largest, rmse = (None, size) if self.kind == "rmse" else (size, None)
        limits = store.low, store.high
        return Settings.checked(largest, rmse, None, None, self.asked.effort, store.fills, limits)

    def coded(self, stored: Array, size: float, backend: Backend) -> tuple[bytes, Errors]:
        """Return the stream of some of the source's stored values, and its errors."""
        try:
            codes, truth = self.conversion(stored)
        except ValueError as error:
            raise ValueError(f"{self.key} does not fit the store: {error}") from None
        store, found = self.conversion.store, [Errors()]
        if truth is not None:  # it was rounded to the store's codes, which spends some of the bound
            found[0] = errors_between(truth, store.decode(codes, quietly=True))
            if not found[0].within({self.kind: size}):
                raise ValueError(
                    f"{self.key} does not fit the store: its type and packing there would add an "
                    f"error of {getattr(found[0], self.kind):.3g}, past the bound of {size:.3g}"
                )
            size -= getattr(found[0], self.kind)
        if not size:
            return encode_with(self.for_codes(0), on_host(codes)), found[0]
        if (
            isinstance(codes, np.ndarray)
            and codes.dtype.kind != "u"
            and backend.supports(codes.dtype)
        ):
            codes = backend.load(codes, codes.dtype)
        truth = store.decode(codes, quietly=True) if truth is None else truth

        def measure(decoded: Array) -> None:
            found[0] = errors_between(truth, store.decode(decoded, quietly=True))

        return encode_with(self.for_codes(size - _rounding(store, truth)), codes, measure), found[0]


def _rounding(encoding: Encoding, values: Array) -> float:
    """Return how much further apart unpacking may put two values, in any precision it is done."""
    if encoding.unpacked is None:
        return 0.0
    xp = (backend_of(values) or CPU).xp
    sizes = xp.abs(values)
    peak = float(xp.max(xp.where(xp.isfinite(sizes), sizes, xp.zeros_like(sizes))))
    return 3 * epsilon(encoding.unpacked) * (peak + abs(encoding.offset))
