"""A Tucker model of a stream of slices, with bases that adapt as they arrive."""

from .sketch import IncrementalTucker

__all__ = ["IncrementalTucker"]
