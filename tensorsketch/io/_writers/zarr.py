"""Zarr 3 stores, and Zarr 2 for the versions of OME-Zarr that require it."""

import base64
import contextlib
import dataclasses
import json
import struct
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from tensorsketch._base.optional import require
from tensorsketch._data.catalogue import Catalogue, Variable
from tensorsketch._data.encoding import Encoding
from tensorsketch._data.labels import Attributes, plain_attributes

from .copying import Read, boxes

if TYPE_CHECKING:
    import zarr


def strict_json(value: object) -> Any:
    """Return JSON's types with Zarr's words for the numbers that strict JSON lacks.

    >>> strict_json({"range": [0.5, float("inf")]})
    {'range': [0.5, 'Infinity']}
    """
    return json.loads(json.dumps(value), parse_constant=str)


def attributes(variable: Variable) -> Attributes:
    """Return a variable's attributes for JSON, with `_FillValue` in the form that xarray reads."""
    attrs, kind = plain_attributes(variable.attrs), variable.dtype.kind
    if "_FillValue" in attrs:
        declared = {"_FillValue": attrs.pop("_FillValue")}
        fills = Encoding.of(declared, variable.dtype).fills if kind in "iuf" else ()
        if kind == "f":
            bits = struct.pack("<d", fills[0] if fills else np.nan)
            attrs["_FillValue"] = base64.standard_b64encode(bits).decode()
        elif fills:
            attrs["_FillValue"] = fills[0]
    if "missing_value" in attrs:  # xarray would take the word NaN for a value
        given = attrs["missing_value"]
        listed = given if isinstance(given, list) else [given]
        numbers = [number for number in listed if number == number]
        if not numbers:
            del attrs["missing_value"]  # NaN is missing with no telling
        elif numbers != listed:
            attrs["missing_value"] = numbers
    return strict_json(attrs)


def registered(node: dict[str, Any]) -> dict[str, Any]:
    """Return metadata with the name that Zarr's registry has for bytes, and not zarr-python's."""
    return (
        node | {"data_type": "bytes"} if node.get("data_type") == "variable_length_bytes" else node
    )


def new_root(store: object, catalogue: Catalogue, version: int = 3) -> "zarr.Group":
    """Make a store's groups."""
    attrs = {key: strict_json(plain_attributes(own)) for key, own in catalogue.groups.items()}
    root = require("zarr").create_group(store, attributes=attrs.pop("", {}), zarr_format=version)
    for key in sorted(attrs):
        root.create_group(key, attributes=attrs[key])
    return root


def new_array(
    root: "zarr.Group", key: str, variable: Variable, any_width: bool = True, **layout: object
) -> "zarr.AnyArray":
    """Make a variable's array, with no values yet. Bytes of `any_width` are a registered type."""
    dtype: object = str if variable.dtype.kind in "UOT" else variable.dtype.newbyteorder("=")
    if variable.dtype.kind == "S" and any_width:
        dtype = require("zarr.dtype").VariableLengthBytes()
    return root.create_array(
        key,
        shape=variable.shape,
        dtype=dtype,
        dimension_names=variable.axes,
        attributes=attributes(variable),
        config={"write_empty_chunks": True},  # so that none seems lost
        **layout,
    )


def pyramid_axes(catalogue: Catalogue) -> dict[str, tuple[str, ...]]:
    """Return the axes that OME-Zarr's `multiscales` give each level of their pyramids, by path."""
    found: dict[str, tuple[str, ...]] = {}
    for group, attrs in catalogue.groups.items():
        about: Any = attrs.get("ome", attrs)
        with contextlib.suppress(KeyError, TypeError):  # the group is no image
            for image in about["multiscales"]:
                axes = tuple(a if isinstance(a, str) else a["name"] for a in image.get("axes", ()))
                found |= {
                    f"{group}/{level['path']}".lstrip("/"): axes for level in image["datasets"]
                }
    return found


def write(path: Path, catalogue: Catalogue, read: Read) -> None:
    """Write every group and variable."""
    pyramids = pyramid_axes(catalogue)
    is_older = bool(pyramids) and not any("ome" in attrs for attrs in catalogue.groups.values())
    with warnings.catch_warnings(action="ignore"):  # about text, which Zarr 3 has not settled
        root = new_root(path, catalogue, version=2 if is_older else 3)
        for key, variable in catalogue.variables.items():
            chunks = [run.stop for box in boxes(variable)[:1] for run in box] or "auto"
            if len(pyramids.get(key, ())) == len(variable.shape):  # a store gives each its own
                variable = dataclasses.replace(variable, dims=pyramids.get(key))
            if is_older:
                array = root.create_array(
                    key,
                    shape=variable.shape,
                    dtype=variable.dtype,
                    chunks=chunks,
                    attributes=strict_json(plain_attributes(variable.attrs)),
                    chunk_key_encoding={"name": "v2", "separator": "/"},
                    config={"write_empty_chunks": True},
                )
            else:
                array = new_array(root, key, variable, any_width=False, chunks=chunks)
            for box, values in read(variable):
                array[box] = values
        require("zarr").consolidate_metadata(path)
