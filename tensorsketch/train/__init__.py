"""Tensor trains: from a stream of slices, or from a linear sketch."""

from ._model import TensorTrain
from ._sketch import TrainSketch

__all__ = ["TensorTrain", "TrainSketch"]
