"""Single images: any frames, height, width and any colour. Transparency is dropped."""

import math
import re
from collections.abc import Callable
from typing import IO, Any

import numpy as np

from tensorsketch._base.arrays import CPU, DType
from tensorsketch._base.errors import check_fits
from tensorsketch._base.optional import require
from tensorsketch._data.catalogue import Catalogue, Variable
from tensorsketch._data.extras import Extras
from tensorsketch._data.labels import PALETTE
from tensorsketch_backends import Array

from .request import Request

_LUMA = np.array([0.299, 0.587, 0.114], np.float32)
_NOT_KEPT = {
    **{"transparency": "the transparent colour", "icc_profile": "the colour profile"},
    **{"exif": "the EXIF tags", "xmp": "the XMP metadata", "comment": "the comment"},
}
_DEEP_PPM = re.compile(rb"P6(?:(?:\s|#.*\n)+(\d+)){3}\s")


def in_grey(colours: Array) -> Array:
    """Return the brightness of RGB, which is the last axis."""
    return colours[..., :3] @ _LUMA


def grey_type(colours: DType) -> DType:
    """Return the type that `in_grey` gives."""
    return np.result_type(colours, _LUMA)


def _deep(file: IO[bytes], shape: tuple[int, ...]) -> Array | None:
    """Return an image of 16 bits in several channels, of which Pillow would keep 8."""
    file.seek(0)
    head = file.read(512)
    if head.startswith(b"\x89PNG") and head[24] == 16 and head[25]:
        codecs = require("imagecodecs", "a 16-bit PNG in colour")
        decode = codecs.apng_decode if len(shape) > 2 else codecs.png_decode
        values = decode(head + file.read())
        return values[..., [0, 0, 0]] if values.shape[-1] == 2 else values[..., :3]
    if (found := _DEEP_PPM.match(head)) and int(found[1]) > 255:
        content = (head + file.read())[found.end() :]
        return np.frombuffer(content, ">u2", 3 * math.prod(shape)).reshape(*shape, 3)
    return None


def open_image(request: Request) -> Catalogue:
    """Open an image."""
    file = request.file()
    image = request.hold(require("PIL.Image", "an image").open(file))
    left_out = [what for key, what in _NOT_KEPT.items() if image.info.get(key) is not None]
    left_out += ["the transparency"] * bool(
        {"A", "a"} & {*image.getbands()} and image.mode != "LAB"
    )
    about = {key: own for key, own in image.info.items() if key == "dpi" or isinstance(own, str)}
    catalogue = _pixels(request, file, image)
    catalogue.extras = Extras(left_out=left_out)
    if about and request.every:
        catalogue.groups[""] = {key: _plain(own) for key, own in about.items()}
    return catalogue


def _plain(value: Any) -> object:
    return str(value) if isinstance(value, str) else [float(number) for number in value]


def _pixels(request: Request, file: IO[bytes], image: Any) -> Catalogue:
    count = getattr(image, "n_frames", 1) if image.format != "MPO" else 1  # those are previews
    check_fits(CPU, 6 * count * math.prod(image.size), str(request.path), "convert it to video")
    shape = (*[count] * (count > 1), image.height, image.width)
    if (deep := _deep(file, shape)) is not None:
        deep = in_grey(deep) if request.gray else deep
        return _picture(deep.shape, deep.dtype, lambda: deep, count)
    plain = len(image.getbands()) == 1 and image.mode != "P"
    mode = image.mode if plain else "L" if request.gray else "RGB"

    def load() -> Array:
        frames = []
        for number in range(count):
            image.seek(number)
            frames.append(np.array(image if plain else image.convert(mode)))
        return np.stack(frames) if count > 1 else frames[0]

    dtype = np.dtype(require("PIL.ImageMode").getmode(mode).typestr)
    attrs = PALETTE if image.mode == "P" and count == 1 else {}
    return _picture((*shape, *[3] * (mode == "RGB")), dtype, load, count, **attrs)


def _picture(
    shape: tuple[int, ...], dtype: DType, load: Callable[[], Array], frames: int, **attrs: object
) -> Catalogue:
    return Catalogue.of_one(
        Variable(shape, dtype, load, attrs=attrs, picture_axes=len(shape) - (frames > 1))
    )
