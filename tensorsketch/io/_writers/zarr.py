"""Zarr 3 stores."""

import contextlib
import warnings
from collections.abc import Iterator
from pathlib import Path

from tensorsketch._base.optional import require

from .output import Output, Put, into


@contextlib.contextmanager
def create(path: Path, output: Output) -> Iterator[Put]:
    """Start a group with one array and its coordinates."""
    zarr = require("zarr")
    with warnings.catch_warnings(action="ignore"):  # about text, which Zarr 3 has not settled
        output.coordinates().to_zarr(path, consolidated=False, zarr_format=3)
        array = zarr.open_group(path).create_array(
            output.name,
            shape=output.shape,
            chunks=output.chunks,
            dtype=output.dtype,
            dimension_names=output.labels.dims,
            attributes=output.attributes(),
        )
        yield into(array)
        zarr.consolidate_metadata(path)
