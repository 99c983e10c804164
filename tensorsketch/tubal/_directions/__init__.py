"""Tensor Frequent Directions."""

from .sketch import FrequentDirections

__all__ = ["FrequentDirections"]
