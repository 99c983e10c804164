"""`.npy` files."""

from pathlib import Path
from typing import IO

import numpy as np

from tensorsketch._base.arrays import DType
from tensorsketch._data.catalogue import Catalogue, Variable

from .copying import Read


def only_tensor(catalogue: Catalogue) -> tuple[Variable, DType]:
    """Return the variable for a format that holds one, and its type once it is decoded."""
    variable = catalogue.variables[catalogue.choose(None)]
    return variable, variable.encoding.widest(variable.dtype).newbyteorder("=")


def write_flat(file: IO[bytes], variable: Variable, dtype: DType, read: Read) -> None:
    """Write decoded values in C order."""
    for _, values in read(variable, in_order=True):
        file.write(np.ascontiguousarray(variable.encoding.decode(values), dtype).data)


def write(path: Path, catalogue: Catalogue, read: Read) -> None:
    """Write the one tensor."""
    variable, dtype = only_tensor(catalogue)
    header = {"descr": dtype.str, "fortran_order": False, "shape": variable.shape}
    with open(path, "xb") as file:
        np.lib.format.write_array_header_1_0(file, header)
        write_flat(file, variable, dtype, read)
