"""The main job: from a source to a model."""

from ._api import compress

__all__ = ["compress"]
