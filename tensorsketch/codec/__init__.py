"""An error-bounded codec: quantised Tucker transforms of tiles."""

import importlib
from typing import TYPE_CHECKING

from ._functions import decode, encode

if TYPE_CHECKING:
    from ._numcodecs import NumCodec
    from ._zarr import ZarrCodec

__all__ = ["NumCodec", "ZarrCodec", "decode", "encode"]

_ADAPTERS = {"NumCodec": "_numcodecs", "ZarrCodec": "_zarr"}


def __getattr__(name: str) -> type:
    """Load an adapter on demand, since its library is slow to import."""
    if name in _ADAPTERS:
        return getattr(importlib.import_module(f"{__name__}.{_ADAPTERS[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
