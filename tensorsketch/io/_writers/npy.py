"""`.npy` files."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from tensorsketch._data.field import Block

from .output import Output, Put


@contextlib.contextmanager
def create(path: Path, output: Output) -> Iterator[Put]:
    """Start a `.npy` file."""
    header = {"descr": output.dtype.str, "fortran_order": False, "shape": output.shape}
    with open(path, "xb") as file:

        def put(block: Block) -> None:
            file.write(np.ascontiguousarray(block.values).data)

        np.lib.format.write_array_header_1_0(file, header)
        yield put
