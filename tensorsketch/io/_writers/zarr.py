"""Zarr 3 stores."""

import base64
import struct
import warnings
from pathlib import Path

import numpy as np

from tensorsketch._base.optional import require
from tensorsketch._data.catalogue import Catalogue, Variable
from tensorsketch._data.encoding import Encoding
from tensorsketch._data.labels import Attributes, plain_attributes

from .copying import Read, boxes


def attributes(variable: Variable) -> Attributes:
    """Return a variable's attributes for JSON, with `_FillValue` in the form that xarray reads."""
    attrs, kind = plain_attributes(variable.attrs), variable.dtype.kind
    if "_FillValue" in attrs:
        declared = (
            Encoding.of({"_FillValue": attrs.pop("_FillValue")}, variable.dtype)
            if kind in "iuf"
            else None
        )
        fills = declared.fills if declared else ()
        if kind == "f":
            bits = struct.pack("<d", fills[0] if fills else np.nan)
            attrs["_FillValue"] = base64.standard_b64encode(bits).decode()
        elif fills:
            attrs["_FillValue"] = fills[0]
    return attrs


def write(path: Path, catalogue: Catalogue, read: Read) -> None:
    """Write every group and variable."""
    zarr = require("zarr")
    with warnings.catch_warnings(action="ignore"):  # about text, which Zarr 3 has not settled
        root = zarr.create_group(path, attributes=plain_attributes(catalogue.groups.get("", {})))
        for key, attrs in sorted(catalogue.groups.items()):
            if key:
                root.create_group(key, attributes=plain_attributes(attrs))
        for key, variable in catalogue.variables.items():
            first = [run.stop for box in boxes(variable)[:1] for run in box]
            array = root.create_array(
                key,
                shape=variable.shape,
                chunks=first or "auto",
                dtype=str if variable.dtype.kind in "UOT" else variable.dtype,
                dimension_names=variable.axes,
                attributes=attributes(variable),
                config={"write_empty_chunks": True},  # so that none seems lost
            )
            for box, values in read(variable):
                array[box] = values
        zarr.consolidate_metadata(path)
