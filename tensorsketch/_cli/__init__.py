"""The `tensorsketch` command."""

from . import _commands  # noqa: F401 (registers them)
from ._app import main

__all__ = ["main"]
