"""NIfTI and MRC volumes: a header that their own library reads, and then a flat array."""

import dataclasses
import gzip
import warnings
from typing import IO

import numpy as np

from tensorsketch._base.locations import Location, size_of
from tensorsketch._base.optional import require
from tensorsketch._data.catalogue import Catalogue, Variable
from tensorsketch._data.geometry import VOXEL_AXES
from tensorsketch._data.labels import LABEL_IMAGE

from .npy import FlatField, Layout
from .request import Request

GZIP = b"\x1f\x8b"
_NIFTI_AXES = (*VOXEL_AXES, "t", "u", "v", "w")
_NIFTI_2 = (b"n+2\0", b"ni2\0")


def inflating(request: Request, path: Location | None = None) -> IO[bytes]:
    """Open a file that may be gzipped, and hold it."""
    file = request.hold((path or request.path).open("rb"))
    packed = file.read(2) == GZIP
    file.seek(0)
    return request.hold(gzip.GzipFile(fileobj=file)) if packed else file  # type: ignore[arg-type]


def is_nifti(head: bytes) -> bool:
    """Say whether a file starts with a header of NIfTI 1 or 2."""
    return head[344:348] in (b"n+1\0", b"ni1\0") or head[4:8] in _NIFTI_2


def is_mrc(head: bytes) -> bool:
    """Say whether a file starts with a header of MRC or CCP4."""
    return head[208:212] in (b"MAP ", b"MAP\0")


def _flat(
    file: IO[bytes],
    layout: Layout,
    path: Location,
    attrs: dict[str, object],
    dims: tuple[str, ...] | None = None,
) -> Catalogue:
    if not isinstance(file, gzip.GzipFile) and layout.offset + layout.nbytes > size_of(path):
        raise ValueError(f"{path} is cut off: it is too short for the shape {layout.shape}")
    variable = Variable.holding(FlatField(file, layout, str(path)), dims, attrs)
    return Catalogue.of_one(dataclasses.replace(variable, picture_axes=3))


def open_nifti(request: Request) -> Catalogue:
    """Open a volume in NiBabel's order of axes, with its affine and time step as attributes."""
    nibabel, path = require("nibabel", "NIfTI"), request.path
    if ".img" in path.name[-7:]:
        path = path.with_name(".hdr".join(path.name.rsplit(".img", 1)))
    file = inflating(request, path)
    second = file.read(8)[4:] in _NIFTI_2
    file.seek(0)
    header = (nibabel.Nifti2Header if second else nibabel.Nifti1Header).from_fileobj(file)
    if ".hdr" in path.name[-7:]:  # the values are in a file of their own
        image = path.with_name(".img".join(path.name.rsplit(".hdr", 1)))
        file, files = inflating(request, image), [path, image]
    else:
        files = [path]
    shape, dtype = header.get_data_shape(), header.get_data_dtype()
    layout = Layout(shape, True, dtype, header.get_data_offset())
    if dtype.names:
        raise ValueError(f"{path} is NIfTI in colour, which is not supported: save each channel")
    attrs: dict[str, object] = {"affine": header.get_best_affine().ravel()}
    if len(shape) > 3:
        attrs |= {"time_step": header.get_zooms()[3], "time_unit": header.get_xyzt_units()[1]}
    attrs |= LABEL_IMAGE if header.get_intent()[0] in ("label", "neuroname") else {}
    slope, intercept = header.get_slope_inter()
    if slope is not None and (slope, intercept) != (1, 0):
        attrs |= {"scale_factor": slope, "add_offset": intercept}
    catalogue = _flat(file, layout, files[-1], attrs, _NIFTI_AXES[: len(shape)])
    catalogue.files = files
    return catalogue


def open_mrc(request: Request) -> Catalogue:
    """Open a volume or a stack in mrcfile's order of axes, with its voxels' size."""
    interpreter, utils = (require(f"mrcfile.{m}", "MRC") for m in ("mrcinterpreter", "utils"))
    file = inflating(request)
    with warnings.catch_warnings(action="ignore"):  # many microscopes leave out the signature
        volume = interpreter.MrcInterpreter(file, permissive=True, header_only=True)
    header = volume.header
    if int(header.mode) in (3, 101):
        raise ValueError(f"{request.path} is MRC of mode {header.mode}, which is not supported")
    shape = tuple(map(int, utils.data_shape_from_header(header)))
    dtype = utils.data_dtype_from_header(header)
    layout = Layout(shape, False, dtype, header.nbytes + int(header.nsymbt))
    with np.errstate(all="ignore"):
        attrs: dict[str, object] = {"voxel_size": np.nan_to_num(volume.voxel_size.tolist())}
    return _flat(file, layout, request.path, attrs)
