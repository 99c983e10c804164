"""TIFF stacks, GeoTIFF, and OME-TIFF sets of several files."""

import dataclasses
import math
import re
import struct
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING
from xml.etree import ElementTree

import numpy as np

from tensorsketch._base.arrays import CPU, cut_axis
from tensorsketch._base.errors import check_fits
from tensorsketch._base.locations import Location
from tensorsketch._base.optional import require
from tensorsketch._data.catalogue import Catalogue, Variable
from tensorsketch._data.extras import Extras
from tensorsketch._data.field import Field, SlicedField
from tensorsketch._data.geometry import GEO_TAGS
from tensorsketch_backends import Array

from . import geotiff
from .images import grey_type, in_grey
from .npy import FlatField, Layout
from .request import Request
from .tiff_tags import GEO_KEYS, Description, of_values

if TYPE_CHECKING:
    import tifffile

_OF_GDAL = (*GEO_TAGS, *GEO_KEYS, "GDAL_METADATA", "RPCCoefficientTag")
_LERC = 34887


class _Pages(SlicedField):
    """Along any axis but the first, each block takes a whole pass."""

    ahead = True

    def __init__(
        self, pages: list["tifffile.TiffPage"], shape: tuple[int, ...], gray: bool
    ) -> None:
        super().__init__()
        self._pages, self._inner, self._gray = pages, shape[1:], gray
        stored = pages[0].keyframe.dtype
        self.shape, self.dtype = (shape[:-1], grey_type(stored)) if gray else (shape, stored)

    def _slice(self, index: int) -> Array:
        each = len(self._pages) // self.shape[0]
        pages = self._pages[index * each : (index + 1) * each]
        values = np.reshape([_read(page) for page in pages], self._inner)
        return in_grey(values) if self._gray else values

    def read(self, axis: int, run: slice) -> Array:
        if axis:
            return np.stack(
                [cut_axis(self._slice(i), axis - 1, run).copy() for i in range(self.shape[0])]
            )
        return np.stack([self._slice(index) for index in range(run.start, run.stop)])


def _read(page: "tifffile.TiffPage") -> Array:
    """The other files of a set are open only while they are read."""
    handle = page.parent.filehandle
    if not handle.closed:
        return page.asarray()
    handle.open()
    try:
        return page.asarray()
    finally:
        handle.close()


def _check_whole(
    file: "tifffile.TiffFile", pages: list["tifffile.TiffPage"], path: Location
) -> None:
    """tifffile only logs that a file is cut off, and gives the pages that it has."""
    handle = file.filehandle
    handle.seek(file.pages.next_page_offset)
    link = handle.read(file.tiff.offsetsize).ljust(file.tiff.offsetsize, b"\xff")
    if struct.unpack(file.tiff.offsetformat, link)[0] or None in pages:
        raise ValueError(f"{path} is cut off or damaged: some of its pages are missing")
    for page in pages:
        own = page.parent.filehandle
        if max(np.add(page.dataoffsets, page.databytecounts)) > own.size:
            raise ValueError(f"{own.path} is cut off or damaged: some of its pages are missing")


def _opened(request: Request) -> tuple["tifffile.TiffFile", list[Location], str | None]:
    """Return the file, all those of its set, and OME's XML, which a companion may hold."""
    tifffile, path = require("tifffile", "TIFF"), request.path
    file = request.hold(tifffile.TiffFile(request.path_or_file()))
    if not file.is_ome:
        return file, [path], None
    xml = file.ome_metadata
    root, files = ElementTree.fromstring(xml), [path]
    pointer = root.find("{*}BinaryOnly")
    if pointer is not None:
        companion = _of_set(path, pointer.attrib["MetadataFile"])
        if companion.suffix.lower() in (".tif", ".tiff"):
            return _opened(dataclasses.replace(request, path=companion))
        with companion.open("rb") as text:
            xml = text.read().decode()
        file = request.hold(tifffile.TiffFile(request.path_or_file(), omexml=xml))
        root, files = ElementTree.fromstring(xml), [path, companion]
    own = root.get("UUID") if pointer is None else None  # this file may have been renamed
    names = {u.get("FileName") for u in root.iterfind(".//{*}TiffData/{*}UUID") if u.text != own}
    others = [_of_set(path, name) for name in sorted(filter(None, names)) if name != path.name]
    if others and not isinstance(path, Path):
        raise ValueError(f"{path} is one file of an OME-TIFF set: download the set first")
    return file, files + others, xml


def _of_set(path: Location, name: str) -> Location:
    if not (other := path.with_name(name.rpartition("/")[2])).is_file():
        raise ValueError(f"{path} is one file of an OME-TIFF set, from which {name} is missing")
    return other


def _variable(
    request: Request, file: "tifffile.TiffFile", numbers: Sequence[int], description: Description
) -> tuple[Variable, tuple[str, ...]]:
    """Return one series, or several alike as a stack, and tifffile's names for its axes."""
    group = [file.series[number] for number in numbers]
    series, stacked = group[0], len(group) > 1
    shape, axes = (*[len(group)] * stacked, *series.shape), "Q" * stacked + series.axes
    gray = request.gray and axes.endswith("S") and shape[-1] >= 3
    if request.gray and "S" in axes[:-1]:
        raise ValueError(
            f"gray does not apply to {request.path}, whose colours are separate planes"
        )

    def load() -> Field | Array:
        pages = [page for each in group for page in each]
        _check_whole(file, pages, request.path)
        own = all(page.parent is file for page in pages)
        if own and series.dataoffset is not None and not stacked and not gray:
            dtype = series.dtype.newbyteorder(file.byteorder)
            layout = Layout(shape, False, dtype, series.dataoffset)
            return FlatField(request.file(), layout, str(request.path))
        if len(pages) > 1 and len(pages) % shape[0] == 0:
            return _Pages(pages, shape, gray)
        what = f"{request.path} is oversized: it must be read whole, which"
        check_fits(CPU, math.prod(shape) * series.dtype.itemsize, what, "store it in pages")
        return in_grey(series.asarray()) if gray else series.asarray()

    names, kept = require("tifffile").TIFF.AXES_NAMES, slice(-1 if gray else None)
    dims = tuple(
        f"dim_{n}" if code in "QI" else names.get(code, f"dim_{n}") for n, code in enumerate(axes)
    )
    # Only three colours on the last axis can be told from the shape alone.
    is_plain = set(axes) <= set("QIYX") or (re.fullmatch("[QI]*YXS", axes) and shape[-1] == 3)
    each = [description.of_series(number) for number in numbers]
    variable = Variable(
        shape[kept],
        grey_type(series.dtype) if gray else series.dtype,
        load,
        None if is_plain or (gray and set(axes) <= set("QIYXS")) else dims[kept],
        _of_all(each, description) | of_values(series.keyframe),
        picture_axes=len(axes[kept].lstrip("QITZC")),
    )
    return variable, dims[kept]


def _of_all(each: list[dict[str, object]], description: Description) -> dict[str, object]:
    """Return the attributes that some series agree in, and note the others."""
    names, first = dict.fromkeys(name for attrs in each for name in attrs), each[0]
    common = {n: first[n] for n in first if all(attrs.get(n) == first[n] for attrs in each)}
    differing = (name for name in names if name not in common)
    description.left_out += [f"{name}, which differs between the series" for name in differing]
    return common


def _has_rasterio(path: Location, is_needed: bool) -> bool:
    try:
        return bool(require("rasterio", f"reading the gaps of {path}"))
    except ImportError:
        if is_needed:
            raise
        return False


def open_tiff(request: Request) -> Catalogue:
    """Open the series, numbered from 0. If all are alike and none is named, they are stacked."""
    file, files, xml = _opened(request)
    if not (numbers := list(range(len(file.series)))):
        raise ValueError(f"{request.path} is cut off or damaged: it has no page")
    page, beside = file.series[0].keyframe, geotiff.side_files(request.path)
    is_sparse = "GDAL_NODATA" in page.tags and 0 in page.databytecounts
    needs_gdal = is_sparse or (page.compression == _LERC and page.dtype.kind == "f")
    is_map = bool(needs_gdal or beside or any(name in page.tags for name in _OF_GDAL))
    has_gdal = is_map and _has_rasterio(request.path, needs_gdal)
    numbers = [n for n in numbers if not (has_gdal and n and file.series[n].keyframe.is_mask)]
    alike = len({(file.series[n].shape, file.series[n].dtype) for n in numbers}) == 1
    is_stack = alike and request.variable is None
    groups = {"": list(numbers)} if is_stack else {str(number): [number] for number in numbers}
    description, axes = Description(file, xml, whole=request.every), {}
    catalogue = Catalogue({}, named=False, files=files)
    for key, own in groups.items():
        catalogue.variables[key], axes[key] = _variable(request, file, own, description)
    catalogue.groups = {"": attrs} if (attrs := description.of_file()) else {}
    if has_gdal:
        _check_whole(file, [page], request.path)
        # GDAL turns CMYK and CIELAB into RGB, and is no faster on a file that is one flat array.
        with_pixels = page.photometric not in (5, 8) and not (request.gray or page.is_contiguous)
        geotiff.add_place(catalogue, request.path, axes, with_pixels)
        catalogue.linked = beside
    elif is_map:
        description.left_out.append(
            "the coordinates and GDAL's metadata, which need the extra 'geo'"
        )
    catalogue.extras = catalogue.extras.joined(Extras(left_out=description.left_out))
    return catalogue
