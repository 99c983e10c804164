"""Tucker models: in memory, from a stream of slices, or from a linear sketch."""

from tensorsketch._model.tucker import Tucker

from ._dense import hooi, hosvd, st_hosvd
from ._incremental import IncrementalTucker
from ._sketch import TuckerSketch

__all__ = ["IncrementalTucker", "Tucker", "TuckerSketch", "hooi", "hosvd", "st_hosvd"]
