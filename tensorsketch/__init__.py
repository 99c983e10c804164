"""One-pass low-rank compression of tensors too large to hold."""

from . import backends, maps, tucker
from ._base.errors import ToleranceWarning
from ._compress import compress
from .io import load, save
from .tucker import IncrementalTucker, Tucker, TuckerSketch

__version__ = "0.1.0"

__all__ = [
    "IncrementalTucker",
    "ToleranceWarning",
    "Tucker",
    "TuckerSketch",
    "backends",
    "compress",
    "load",
    "maps",
    "save",
    "tucker",
]
