"""Random maps whose entries depend on seed, role and position alone."""

from ._maps import KhatriRaoMap, RandomMap

__all__ = ["KhatriRaoMap", "RandomMap"]

RandomMap.__module__ = KhatriRaoMap.__module__ = __name__  # the name that pickles keep
