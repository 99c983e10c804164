"""One-pass low-rank compression of tensors too large to hold."""

from . import backends, maps, tubal, tucker
from ._base.errors import ToleranceWarning
from ._compress import compress
from .io import load, save
from .tubal import TSVD, FrequentDirections, TwoSidedSketch
from .tucker import IncrementalTucker, Tucker, TuckerSketch

__version__ = "0.1.0"

__all__ = [
    "TSVD",
    "FrequentDirections",
    "IncrementalTucker",
    "ToleranceWarning",
    "Tucker",
    "TuckerSketch",
    "TwoSidedSketch",
    "backends",
    "compress",
    "load",
    "maps",
    "save",
    "tubal",
    "tucker",
]
