"""The `tensorsketch` command."""

from . import _compressing, _filling, _inspecting, _packing, _sketching  # noqa: F401 (commands)
from ._app import main

__all__ = ["main"]
