"""TIFF stacks, with the axes that their names stand for."""

import re
from pathlib import Path

from tensorsketch._base.optional import require
from tensorsketch._data.catalogue import Catalogue, Variable

from .copying import Read
from .npy import only_tensor, write_flat

_GDAL_NODATA = 42113
_BIG = 2**32 - 2**25  # bytes of values that leave a classic file too little room for its tags


def _axes(variable: Variable) -> str:
    """Return TIFF's letter for each axis. The last are always a picture's."""
    known = {**require("tifffile").TIFF.AXES_CODES, "z": "Z", "t": "T"}
    letters = [known.get(dim.lower(), "Q") for dim in variable.axes]
    unnamed_colour = letters[-1] == "Q" and variable.shape[-1] == 3 and len(letters) > 2
    picture = "YXS" if letters[-1] == "S" or unnamed_colour else "YX"
    return "".join(letters[: -len(picture)]).translate(str.maketrans("YX", "QQ")) + picture


def write(path: Path, catalogue: Catalogue, read: Read) -> None:
    """Write the one tensor: as ImageJ's hyperstack, if its type and axes allow."""
    tifffile, (variable, dtype) = require("tifffile", "TIFF"), only_tensor(catalogue)
    if len(variable.shape) < 2:
        raise ValueError(f"TIFF needs two axes or more, but the shape is {variable.shape}")
    axes, nbytes = _axes(variable), variable.size * dtype.itemsize
    imagej = (
        dtype.char in "BHhf"
        and bool(re.fullmatch("(?=...)T?Z?C?YX", axes))
        and 1 not in variable.shape
    )
    in_colour = axes[-1] == "S" and variable.shape[-1] in (3, 4)
    offset, _ = tifffile.imwrite(
        path,
        shape=variable.shape,
        dtype=dtype,
        imagej=imagej and nbytes < _BIG,
        bigtiff=nbytes >= _BIG,
        photometric="rgb" if in_colour else "minisblack",
        planarconfig="contig" if axes[-1] == "S" else None,
        metadata={"axes": axes},
        extratags=[(_GDAL_NODATA, "s", 0, "nan", True)] if dtype.kind == "f" else [],
        returnoffset=True,
    )
    with open(path, "r+b") as file:
        file.seek(offset)
        write_flat(file, variable, dtype, read)
