"""TIFF stacks, and single images."""

import math
import struct
from typing import TYPE_CHECKING

import numpy as np

from tensorsketch._base.arrays import CPU
from tensorsketch._base.errors import check_fits
from tensorsketch._base.optional import require
from tensorsketch._data.field import Field
from tensorsketch._data.objects import ArrayField, choose
from tensorsketch_backends import Array

from .npy import FlatField, Layout
from .request import Request
from .stack import StackField

if TYPE_CHECKING:
    import tifffile

_LUMA = np.array([0.299, 0.587, 0.114], np.float32)


class _Pages(StackField):
    def __init__(
        self, pages: list["tifffile.TiffPage"], shape: tuple[int, ...], gray: bool
    ) -> None:
        super().__init__()
        self._pages, self._inner, self._gray = pages, shape[1:], gray
        self.shape, self.dtype = shape[:-1] if gray else shape, pages[0].keyframe.dtype

    def _slice(self, index: int) -> Array:
        each = len(self._pages) // self.shape[0]
        pages = [page.asarray() for page in self._pages[index * each : (index + 1) * each]]
        values = np.reshape(pages, self._inner)
        return values[..., :3] @ _LUMA if self._gray else values


def _check_whole(
    file: "tifffile.TiffFile", pages: list["tifffile.TiffPage"], request: Request
) -> None:
    """tifffile only logs that a file is cut off, and gives the pages that it has."""
    handle = file.filehandle
    handle.seek(file.pages.next_page_offset)
    link = handle.read(file.tiff.offsetsize).ljust(file.tiff.offsetsize, b"\xff")
    if (
        struct.unpack(file.tiff.offsetformat, link)[0]
        or None in pages
        or any(max(np.add(p.dataoffsets, p.databytecounts)) > handle.size for p in pages)
    ):
        raise ValueError(f"{request.path} is cut off or damaged: some of its pages are missing")


def open_tiff(request: Request) -> Field:
    """Open a series, numbered from 0. If all series are alike, they are stacked."""
    file = request.hold(require("tifffile").TiffFile(request.path))
    found = {str(number): series for number, series in enumerate(file.series)}
    alike = len({(series.shape, series.dtype) for series in found.values()}) == 1
    if alike and len(found) > 1 and request.variable is None:
        series, pages = found["0"], [page for series in found.values() for page in series]
        shape = (len(found), *series.shape)
    else:
        shapes = {key: series.shape for key, series in found.items()}
        series = found[choose(shapes, request.variable, str(request.path))]
        pages, shape = list(series), series.shape
    _check_whole(file, pages, request)
    gray = request.gray and series.axes.endswith("S") and shape[-1] >= 3
    if request.gray and "S" in series.axes[:-1]:
        raise ValueError(
            f"gray does not apply to {request.path}, whose colours are separate planes"
        )
    if series.dataoffset is not None and shape == series.shape and not gray:
        layout = Layout(shape, False, series.dtype.newbyteorder(file.byteorder), series.dataoffset)
        return FlatField(request.hold(request.path.open("rb")), layout, str(request.path))
    if len(pages) > 1 and len(pages) % shape[0] == 0:
        return _Pages(pages, shape, gray)
    what = f"{request.path} is oversized: it must be read whole, which"
    check_fits(CPU, math.prod(shape) * series.dtype.itemsize, what, "store it in pages")
    whole = series.asarray()
    return ArrayField(whole[..., :3] @ _LUMA if gray else whole)


def open_image(request: Request) -> Field:
    """Open an image: any frames, height, width and any colour. Transparency is dropped."""
    with require("PIL.Image").open(request.path) as image:
        plain = len(image.getbands()) == 1 and image.mode != "P"
        count = getattr(image, "n_frames", 1) if image.format != "MPO" else 1  # those are previews
        check_fits(CPU, 6 * count * math.prod(image.size), str(request.path), "convert it to video")
        frames = []
        for number in range(count):
            image.seek(number)
            frames.append(
                np.array(image if plain else image.convert("L" if request.gray else "RGB"))
            )
        return ArrayField(np.stack(frames) if count > 1 else frames[0])
