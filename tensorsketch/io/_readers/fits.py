"""FITS images, in Astropy's order of axes."""

import functools
import gzip
import json
import re
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from tensorsketch._base.arrays import DType, cut_axis
from tensorsketch._base.locations import size_of
from tensorsketch._base.optional import require
from tensorsketch._data.catalogue import Catalogue, Variable
from tensorsketch._data.field import SlicedField
from tensorsketch_backends import Array

from .request import Request
from .volumes import inflating

if TYPE_CHECKING:
    from astropy.io.fits import Header, ImageHDU

_AS_CF = {"BSCALE": "scale_factor", "BZERO": "add_offset", "BLANK": "_FillValue", "BUNIT": "units"}
_STRUCTURE = re.compile(r"SIMPLE|XTENSION|BITPIX|NAXIS\d*|EXTEND|[PG]COUNT|CHECKSUM|DATASUM")
_RECORD_BYTES = 2880  # each part of a file is padded to a multiple of this


def _stored_type(header: "Header") -> DType:
    bits = header["BITPIX"]  # negative for floats
    kind = "f" if bits < 0 else "u" if bits == 8 else "i"
    return np.dtype(f"{kind}{abs(bits) // 8}")


def _other_sign(header: "Header") -> DType | None:
    """FITS keeps the integers that it has no type for by an offset of half their range."""
    stored = _stored_type(header)
    if stored.kind == "f" or header.get("BSCALE", 1) != 1 or "BLANK" in header:
        return None
    half = 2 ** (header["BITPIX"] - 1)
    kind, offset = ("i", -half) if stored.kind == "u" else ("u", half)
    return np.dtype(f"{kind}{stored.itemsize}") if header.get("BZERO") == offset else None


class _Image(SlicedField):
    ahead = True

    def __init__(self, unit: "ImageHDU") -> None:
        super().__init__()
        self._unit, self._stored = unit, _stored_type(unit.header)
        self._turned = _other_sign(unit.header)
        self.shape, self.dtype = unit.shape, self._turned or self._stored

    def read(self, axis: int, run: slice) -> Array:
        block = np.asarray(cut_axis(self._unit.section, axis, run), self._stored)
        if self._turned is None:
            return block
        # Adding half the range, with wrapping, is flipping the top bit.
        top_bit = np.array(1 << (8 * block.itemsize - 1), f"u{block.itemsize}")
        return (block.view(top_bit.dtype) ^ top_bit).view(self._turned)


def _plain(value: object) -> object:
    return value if isinstance(value, int | float | None) else str(value)


def _attributes(header: "Header", with_remarks: bool) -> dict[str, object]:
    left_out = {"BSCALE", "BZERO"} if _other_sign(header) else set()  # reading applies them
    if header["BITPIX"] < 0:
        left_out.add("BLANK")  # floats mark their gaps by NaN
    attrs: dict[str, object] = _remarks(header) if with_remarks else {}
    for key in [key for key in dict.fromkeys(header) if key and key not in left_out]:
        if key in ("COMMENT", "HISTORY"):
            attrs[key] = str(header[key])
            continue
        values = [_plain(header[key, n]) for n in range(header.count(key))]
        if _STRUCTURE.fullmatch(key) or (key in _AS_CF and values[0] is None):
            continue
        values = ["" if value is None else value for value in values]
        is_single = key in _AS_CF or all(value == values[0] for value in values)
        attrs[_AS_CF.get(key, key)] = values[0] if is_single else values  # readers take the first
    return attrs


def _remarks(header: "Header") -> dict[str, object]:
    """Return each keyword's comment, which often has its units, and the text of blank cards."""
    cards = [card for card in header.cards if not _STRUCTURE.fullmatch(card.keyword)]
    comments: dict[str, list[str]] = {}
    for card in (card for card in cards if card.keyword and card.comment):
        comments.setdefault(card.keyword, []).append(card.comment)
    texts = {
        "fits_comments": comments and json.dumps({k: "; ".join(v) for k, v in comments.items()}),
        "fits_blank_cards": "\n".join(str(c.value) for c in cards if not c.keyword and c.value),
    }
    return {name: text for name, text in texts.items() if text}


def open_fits(request: Request) -> Catalogue:
    """Open the images of a file, by their names or else their numbers."""
    fits, variables, unread = require("astropy.io.fits", "FITS"), {}, []
    file, groups = inflating(request), dict[str, Mapping[str, object]]({"": {}})
    with warnings.catch_warnings(action="ignore"):  # about the style of its headers
        units = request.hold(fits.open(file, memmap=False, do_not_scale_image_data=True))
        names = [unit.name for unit in units]
        for number, (name, unit) in enumerate(zip(names, units, strict=True)):
            by_name = name and names.count(name) == 1 and request.variable != str(number)
            key = name if by_name else str(number)
            if unit.is_image and unit.shape:
                dtype = _other_sign(unit.header) or _stored_type(unit.header)
                load = functools.partial(_Image, unit)
                attrs = _attributes(unit.header, request.every)
                variables[key] = Variable(unit.shape, dtype, load, attrs=attrs, picture_axes=2)
            elif not unit.is_image and request.every:
                unread.append(f"{key} (a table)")
            elif unit.is_image and (request.every or not number):
                # A first unit with no image has what is true of all the others.
                groups[key if number else ""] = _attributes(unit.header, request.every)
        last = units[-1].fileinfo()  # Astropy 7.0 has none for a tiled image
    if last and not isinstance(file, gzip.GzipFile):
        last_record = last["datLoc"] + last["datSpan"] - _RECORD_BYTES  # it may lack its padding
        if last_record >= size_of(request.path):
            raise ValueError(
                f"{request.path} is cut off: its last part needs more bytes than it has"
            )
    return Catalogue(variables, groups, unread=unread)
