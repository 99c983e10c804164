"""Random maps whose entries depend on seed, role and position alone."""

from ._maps import KhatriRaoMap, RandomMap

__all__ = ["KhatriRaoMap", "RandomMap"]
