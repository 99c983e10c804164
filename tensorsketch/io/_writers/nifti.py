"""NIfTI volumes, plain or gzipped."""

import base64
import gzip
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from tensorsketch._base.errors import warn
from tensorsketch._base.optional import require
from tensorsketch._data.catalogue import Catalogue, Variable
from tensorsketch._data.geometry import VOXEL_AXES
from tensorsketch._data.labels import LABEL_IMAGE
from tensorsketch.io._readers.volumes import NIFTI, NIFTI_AXES, NIFTI_FIELDS

from .copying import Read, as_codes, transposed

_LONGEST_IN_VERSION_1 = 2**15 - 1
_OF_A_VOLUME = {"affine", "affine_by_file"}


def write(path: Path, catalogue: Catalogue, read: Read, gzipped: bool = False) -> None:
    """Write the one tensor. Axes that have NIfTI's names go first, in its order."""
    variable = catalogue.variables[catalogue.choose(None)]
    if not 1 <= len(variable.shape) <= len(NIFTI_AXES):
        raise ValueError(f"NIfTI has 1 to 7 axes, but the shape is {variable.shape}")
    order = list(range(len(variable.shape)))
    if set(VOXEL_AXES) <= set(variable.axes) and variable.attrs.keys() & _OF_A_VOLUME:
        places = {dim: place for place, dim in enumerate(NIFTI_AXES)}
        order.sort(key=lambda axis: places.get(variable.axes[axis], len(places)))
    if not variable.attrs.keys() & _OF_A_VOLUME:
        warn(
            "the data has no affine, so the volume has no place, and voxels of size 1. A selection "
            "keeps an affine if it keeps x, y and z, as z=7:8 does",
            UserWarning,
        )
    codes = as_codes(variable, may_have_fill=False)
    header = _header(transposed(variable, order))
    header.set_data_dtype(codes.dtype)
    header.set_slope_inter(codes.scale, codes.offset)
    with open(path, "xb") as raw, gzip.GzipFile("", "wb", 1, raw, 0) if gzipped else raw as file:
        header.write_to(file)
        file.write(bytes(int(header.get_data_offset()) - file.tell()))
        for _, values in read(transposed(variable, order[::-1]), in_order=True):
            file.write(np.ascontiguousarray(codes.of(values)).data)


def _header(variable: Variable) -> Any:
    nibabel, shape = require("nibabel", "NIfTI"), [length or 0 for length in variable.shape]
    attrs: Mapping[str, Any] = variable.attrs
    is_second = attrs.get(f"{NIFTI}version") == 2 or max(shape) > _LONGEST_IN_VERSION_1
    header = (nibabel.Nifti2Header if is_second else nibabel.Nifti1Header)()
    header.set_data_shape(shape)
    if LABEL_IMAGE.items() <= {"intent": str(attrs.get("intent"))}.items():
        header.set_intent("label")
    if "affine" in attrs:
        affine = np.reshape(attrs["affine"], (4, 4))
        # With no codes, as in an older store, the affine is to be used.
        sform, qform = attrs.get(f"{NIFTI}sform_code", 2), attrs.get(f"{NIFTI}qform_code", 0)
        header.set_qform(np.reshape(attrs.get(f"{NIFTI}qform", affine), (4, 4)), int(qform))
        header.set_sform(affine, int(sform))
        header["pixdim"][1:4] = attrs.get(f"{NIFTI}pixdim", header["pixdim"][1:4])
        if not np.allclose(
            header.get_best_affine(), affine, atol=1e-3
        ):  # a part of an unplaced one
            header.set_sform(affine, "aligned")
    header["pixdim"][4] = attrs.get("time_step", 1)
    header["pixdim"][5:] = attrs.get(f"{NIFTI}further_steps", 1)
    header.set_xyzt_units(attrs.get("space_unit"), attrs.get("time_unit"))
    for name in (name for name in NIFTI_FIELDS if NIFTI + name in attrs):
        value = attrs[NIFTI + name]
        header[name] = value.encode() if isinstance(value, str) else value
    for code, content in json.loads(attrs.get(f"{NIFTI}extensions", "[]")):
        header.extensions.append(nibabel.nifti1.Nifti1Extension(code, base64.b64decode(content)))
    return header
