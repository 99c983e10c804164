"""The `tensorsketch` command."""

from . import _compressing, _inspecting, _packing, _sketching  # noqa: F401 (registers them)
from ._app import main

__all__ = ["main"]
