"""Open whatever a user passes as a source."""

import os
from collections.abc import Iterable
from typing import TypeAlias

from tensorsketch._data.field import Field
from tensorsketch._data.objects import field_of, is_dataset
from tensorsketch_backends import Array

from ._readers.formats import open_path
from ._readers.request import ReadOptions

Source: TypeAlias = str | os.PathLike[str] | Iterable[Array] | Array

_DEFAULTS = ReadOptions()


def open_field(source: Source, options: ReadOptions = _DEFAULTS, axis: int = 0) -> Field:
    """Return a path, an array or an iterable of blocks along `axis` as a field."""
    if isinstance(source, Field):
        return source
    if isinstance(source, str | os.PathLike):
        return open_path(source, options)
    reason = f"applies to files, not to a {type(source).__name__}"
    options.refuse_all_but(["variable"] if is_dataset(source) else [], reason)
    return field_of(source, axis, options.variable)
