"""Files: the sources that are read, the arrays that are written, and the archive format."""

from ._archive import load, save

__all__ = ["load", "save"]
