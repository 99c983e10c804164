"""Files: the sources that are read, the arrays that are written, and the archive format."""

from . import _formats  # noqa: F401 (lets every layer open paths)
from ._archive import load, save

__all__ = ["load", "save"]
