"""One-pass low-rank compression of tensors too large to hold."""

import importlib
from types import ModuleType

from . import backends, count, maps, tubal, tucker
from ._base.errors import ToleranceWarning, VariationWarning
from ._base.stored import _rebuild  # noqa: F401 (pickles name it)
from ._model.patterns import EOFs
from ._plot.function import plot
from ._run.compare.function import compare
from ._run.compare.report import ComparedVariable, Comparison
from ._run.compress import compress
from ._run.fill.function import fill
from ._run.fill.result import Filled
from ._run.pack.checking import CheckReport, check
from ._run.pack.function import pack
from ._run.pack.report import PackedVariable, PackReport
from .count import CountSketch
from .io import load, save
from .train import TensorTrain, TrainSketch
from .tubal import TSVD, FrequentDirections, TwoSidedSketch
from .tucker import IncrementalTucker, Tucker, TuckerSketch

__version__ = "0.3.0"

__all__ = [
    "TSVD",
    "CheckReport",
    "ComparedVariable",
    "Comparison",
    "CountSketch",
    "EOFs",
    "Filled",
    "FrequentDirections",
    "IncrementalTucker",
    "PackReport",
    "PackedVariable",
    "TensorTrain",
    "ToleranceWarning",
    "TrainSketch",
    "Tucker",
    "TuckerSketch",
    "TwoSidedSketch",
    "VariationWarning",
    "backends",
    "check",
    "compare",
    "compress",
    "count",
    "fill",
    "load",
    "maps",
    "pack",
    "plot",
    "save",
    "tubal",
    "tucker",
]


def __getattr__(name: str) -> ModuleType:
    """Load on demand the modules that need an optional package, or one that is slow to import."""
    if name in ("cluster", "codec", "nn", "sklearn"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
