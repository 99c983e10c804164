"""NIfTI and MRC volumes: a header that their own library reads, and then a flat array."""

import base64
import dataclasses
import gzip
import json
import warnings
from typing import IO, Any

import numpy as np

from tensorsketch._base.locations import Location, size_of
from tensorsketch._base.optional import require
from tensorsketch._data.catalogue import Catalogue, Variable
from tensorsketch._data.extras import Extras
from tensorsketch._data.geometry import VOXEL_AXES
from tensorsketch._data.labels import LABEL_IMAGE, plain_attributes

from .npy import FlatField, Layout
from .request import Request

GZIP = b"\x1f\x8b"
NIFTI = "nifti_"  # starts the names of the attributes that are its header's own
NIFTI_AXES = (*VOXEL_AXES, "t", "u", "v", "w")
NIFTI_FIELDS = (
    *("descrip", "aux_file", "intent_code", "intent_name", "intent_p1", "intent_p2", "intent_p3"),
    *("cal_min", "cal_max", "toffset", "dim_info", "slice_code", "slice_start", "slice_end"),
    "slice_duration",
)
_LONGEST_EXTENSIONS = 4 << 20  # bytes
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
    attrs, left_out = _of_nifti(header), []
    if second:
        attrs[f"{NIFTI}version"] = 2
    extensions = [(own.get_code(), own.content) for own in header.extensions if request.every]
    if sum(len(content) for _, content in extensions) > _LONGEST_EXTENSIONS:
        left_out.append("the header's extensions, which take over 4 MiB")
    elif extensions:
        listed = [(code, base64.b64encode(content).decode()) for code, content in extensions]
        attrs[f"{NIFTI}extensions"] = json.dumps(listed)
    slope, intercept = header.get_slope_inter()
    if slope is not None and (slope, intercept) != (1, 0):
        attrs |= {"scale_factor": slope, "add_offset": intercept}
    catalogue = _flat(file, layout, files[-1], attrs, NIFTI_AXES[: len(shape)])
    catalogue.files, catalogue.extras = files, Extras(left_out=left_out)
    return catalogue


def _of_nifti(header: Any) -> dict[str, object]:
    """Return a header's fields, but for those that say nothing or follow from the affine."""
    affine, steps, order = header.get_best_affine(), header["pixdim"], len(header.get_data_shape())
    attrs: dict[str, object] = {"affine": affine.ravel()}
    units, code = require("nibabel").nifti1.unit_codes.label, int(header["xyzt_units"])
    space, time = (units.get(code & bits, "unknown") for bits in (0o7, 0o70))
    if order > 3 or time != "unknown":
        attrs |= {"time_step": steps[4], "time_unit": time}
    attrs |= {"space_unit": space} if space != "unknown" else {}
    attrs |= LABEL_IMAGE if header.get_intent()[0] in ("label", "neuroname") else {}
    fields = {name: header[name].item() for name in NIFTI_FIELDS}
    own = {name: value for name, value in plain_attributes(fields).items() if value}
    own |= {name: int(header[name]) for name in ("sform_code", "qform_code")}
    if header["qform_code"] and header["sform_code"]:
        own["qform"] = header.get_qform().ravel()
    if not np.allclose(np.linalg.norm(affine[:3, :3], axis=0), steps[1:4], rtol=1e-6, atol=0):
        own["pixdim"] = steps[1:4].tolist()
    own |= {"further_steps": steps[5:].tolist()} if order > 4 else {}
    return attrs | {NIFTI + name: value for name, value in own.items()}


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
    attrs |= _of_mrc(header) if request.every else {}
    catalogue = _flat(file, layout, request.path, attrs)
    catalogue.extras = Extras(left_out=["the extended header"] if header.nsymbt else [])
    return catalogue


def _of_mrc(header: Any) -> dict[str, object]:
    """Return the fields that place a map, and its labels, unless they have their usual values."""
    labels = [text.decode(errors="replace").strip() for text in header.label[: int(header.nlabl)]]
    fields = {
        "origin": (list(header.origin.item()), [0, 0, 0]),
        "start": ([int(header[f"n{axis}start"]) for axis in "xyz"], [0, 0, 0]),
        "axis_order": ([int(header[f"map{axis}"]) for axis in "crs"], [1, 2, 3]),
        "cell_angles": (list(header.cellb.item()), [90, 90, 90]),
        "space_group": (int(header.ispg), 0),
        "labels": (labels, []),
    }
    return {f"mrc_{name}": own for name, (own, usual) in fields.items() if own != usual}
