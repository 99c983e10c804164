"""The two-sided transformed sketch."""

from .sketch import TwoSidedSketch

__all__ = ["TwoSidedSketch"]
