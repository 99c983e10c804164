"""HDF5 files."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from tensorsketch._base.optional import require

from .output import Output, Put, flat, into


@contextlib.contextmanager
def create(path: Path, output: Output) -> Iterator[Put]:
    """Start a file with one data set, and its coordinates as scales."""
    labels = output.labels
    with require("h5py").File(path, "x") as file:
        # Tracking their order lifts the limit on the size of attributes.
        dataset = file.create_dataset(output.name, output.shape, output.dtype, track_order=True)
        dataset.attrs.update(output.attributes())
        for axis, dim in enumerate(labels.dims):
            dataset.dims[axis].label = dim
        for key, coordinate in labels.coords.items():
            values = coordinate.values
            stored = values.astype(object) if values.dtype.kind == "U" else values
            scale = file.create_dataset(key, data=stored, track_order=True)
            scale.attrs.update(flat(coordinate.attrs))
            if coordinate.dims == (key,):
                scale.make_scale(key)
                dataset.dims[labels.dims.index(key)].attach_scale(scale)
        yield into(dataset)
