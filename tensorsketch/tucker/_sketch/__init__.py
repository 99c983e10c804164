"""The linear Tucker sketch."""

from .sketch import TuckerSketch

__all__ = ["TuckerSketch"]
