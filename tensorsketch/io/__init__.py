"""Files: the sources that are read, the arrays that are written, and the archive format."""

from ._archive import load, save
from ._readers import formats  # noqa: F401 (lets every layer open paths)

__all__ = ["load", "save"]
