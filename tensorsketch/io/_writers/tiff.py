"""TIFF stacks, with the axes that their names stand for: plain, or as ImageJ or OME has them."""

import dataclasses
import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from tensorsketch._base.arrays import DType
from tensorsketch._base.errors import warn
from tensorsketch._base.optional import require
from tensorsketch._data.catalogue import Catalogue, Variable
from tensorsketch._data.geometry import GEO_TAGS, SPACINGS
from tensorsketch.io._readers.tiff_tags import (
    GEO_KEYS,
    IMAGEJ,
    IMAGEJ_UNITS,
    TEXT_TAGS,
)

from . import geotiff
from .copying import Read, listed
from .npy import only_tensor, write_flat

_BIG = 2**32 - 2**25  # bytes of values that leave a classic file too little room for its tags
_OME_UNITS = {"micron": "µm", "microns": "µm", "um": "µm", "sec": "s", "inch": "in"}
_OME_SIZES = ("SizeX", "SizeY", "SizeZ", "SizeC", "SizeT")
_SAMPLES_OF = {0: 1, 5: 4, 8: 3}  # for the photometric meanings: white is 0, CMYK and CIELAB


def _axes(variable: Variable) -> str:
    """Return TIFF's letter for each axis. The last are always a picture's."""
    known = {**require("tifffile").TIFF.AXES_CODES, "z": "Z", "t": "T", "c": "C"}
    letters = [known.get(dim.lower(), "Q") for dim in variable.axes]
    unnamed_colour = letters[-1] == "Q" and variable.shape[-1] == 3
    picture = "YXS" if len(letters) > 2 and (letters[-1] == "S" or unnamed_colour) else "YX"
    return "".join(letters[: -len(picture)]).translate(str.maketrans("YX", "QQ")) + picture


def _as_a_section(variable: Variable, axes: str) -> Variable:
    """Give a picture's two axes their spacings, if they were not the height and the width."""
    attrs, given = dict(variable.attrs), variable.attrs
    names = {dim: name for name, dim in SPACINGS.items()}
    pairs = {f"PhysicalSize{letter}": variable.axes[axes.index(letter)] for letter in "YX"}
    moved = {
        k: dim for k, dim in pairs.items() if dim != SPACINGS[k] and dim in (*names, "channel")
    }
    for name in [*moved, *(names[dim] for dim in moved.values() if dim in names)]:
        attrs = {key: value for key, value in attrs.items() if key not in (name, f"{name}Unit")}
    for name, dim in moved.items():
        if dim in ("time", "channel"):
            warn(f"the last two axes are the picture's, so {dim} becomes one of those", UserWarning)
        else:
            ends = (end for end in ("", "Unit") if names[dim] + end in given)
            attrs |= {name + end: given[names[dim] + end] for end in ends}
    return dataclasses.replace(variable, attrs=attrs)


def write(
    path: Path, catalogue: Catalogue, read: Read, deflate: bool = True, as_ome: bool = False
) -> None:
    """Write the one tensor: as the kind of TIFF that it came from, or else for ImageJ if it can."""
    if not as_ome and (where := geotiff.map_of(catalogue, catalogue.choose(None))):
        geotiff.write(path, catalogue, read, where, deflate)
        return
    tifffile, (variable, dtype) = require("tifffile", "TIFF"), only_tensor(catalogue)
    if len(variable.shape) < 2:
        raise ValueError(f"TIFF needs two axes or more, but the shape is {variable.shape}")
    axes, is_big = _axes(variable), variable.size * dtype.itemsize >= _BIG
    variable = _as_a_section(variable, axes)
    attrs = variable.attrs
    options = _of_pixels(variable, axes, dtype)
    has_spacing, from_imagej = attrs.keys() & SPACINGS, f"{IMAGEJ}ImageJ" in attrs
    fits_imagej = dtype.char in "BHhf" and not is_big
    if from_imagej:
        axes = re.sub("^Q(?=YX)", "Z", axes)
        fits_imagej &= bool(re.fullmatch("T?Z?C?YXS?" if dtype == "u1" else "T?Z?C?YX", axes))
    else:
        fits_imagej &= bool(re.fullmatch("(?=...)T?Z?C?YX", axes)) and 1 not in variable.shape
        fits_imagej &= not attrs.keys() & {"ImageDescription", "tifffile_metadata", "ColorMap"}
    as_ome = as_ome or bool(attrs.keys() & {"ome_xml", "channel_names"})
    if as_ome or (has_spacing and not (from_imagej and fits_imagej)):
        options |= {"ome": True, "metadata": _for_ome(variable, axes)}
    elif fits_imagej:
        options |= {"imagej": True, **_for_imagej(attrs, axes)}
    else:
        metadata = json.loads(str(attrs.get("tifffile_metadata", "{}"))) | {"axes": axes}
        options |= {"metadata": metadata, "description": _bytes(attrs.get("ImageDescription"))}
    offset, _ = tifffile.imwrite(
        path, shape=variable.shape, dtype=dtype, bigtiff=is_big, returnoffset=True, **options
    )
    with open(path, "r+b") as file:
        file.seek(offset)
        write_flat(file, variable, dtype, read)
    if "ome_xml" in attrs or "ome_xml" in catalogue.groups.get("", {}):
        _restore_ome(path, attrs.get("ome_xml"))


def _bytes(text: object) -> bytes | None:
    """tifffile takes text only if it is ASCII."""
    return None if text is None else str(text).encode()


def _of_pixels(variable: Variable, axes: str, dtype: DType) -> dict[str, Any]:
    """Return tifffile's arguments for the colours, the resolution and the other tags."""
    attrs, codes = variable.attrs, require("tifffile").TIFF.TAGS
    samples = variable.shape[axes.rindex("S")] or 0 if "S" in axes[-3:] else 1
    extra = listed(attrs.get("ExtraSamples"))
    options: dict[str, Any] = {"photometric": "rgb" if samples in (3, 4) else "minisblack"}
    meaning: Any = attrs.get("PhotometricInterpretation")
    if _SAMPLES_OF.get(meaning) == samples - len(extra):
        options["photometric"] = meaning
    elif len(extra) == samples - 1:
        options["photometric"] = "minisblack"
    if samples > 1:
        options["planarconfig"] = "contig" if axes[-1] == "S" else "separate"
        is_as_before = samples - len(extra) in (1, 3) or "PhotometricInterpretation" in attrs
        options |= {"extrasamples": extra} if extra and is_as_before else {}
    elif "ColorMap" in attrs and dtype.char in "BH":
        table = np.zeros((3, 256**dtype.itemsize), "u2")
        given = np.reshape(listed(attrs["ColorMap"]), (3, -1))[:, : table.shape[1]]
        table[:, : given.shape[1]] = given
        options |= {"photometric": "palette", "colormap": table}
    if {"XResolution", "YResolution"} <= attrs.keys():
        options["resolution"] = attrs["XResolution"], attrs["YResolution"]
        options["resolutionunit"] = attrs.get("ResolutionUnit")
    options |= {"software": _bytes(attrs["Software"])} if "Software" in attrs else {}
    texts = {name: attrs[name] for name in TEXT_TAGS if name in attrs}
    texts |= {"GDAL_NODATA": "nan"} if dtype.kind == "f" else {}
    tags: list[tuple[object, ...]] = [
        (codes[name], "s", 0, _bytes(text), True)
        for name, text in texts.items()
        if name not in ("ImageDescription", "Software")
    ]
    numbers = {"Orientation": "H"} | (_geo_types(attrs) if attrs.keys() & GEO_TAGS else {})
    for name, kind in numbers.items():
        if own := listed(attrs.get(name)):
            tags.append((codes[name], kind, len(own), _bytes(*own) if kind == "s" else own, True))
    return options | {"extratags": tags}


def _geo_types(attrs: Mapping[str, object]) -> dict[str, str]:
    """Return the types of GeoTIFF's own tags, for a source that was read without rasterio."""
    types = dict.fromkeys(GEO_TAGS, "d")
    places = set(listed(attrs.get(GEO_KEYS[0]))[5::4])  # the tag that each key's value is in
    if all(
        name in attrs
        for name, code in zip(GEO_KEYS[1:], (34736, 34737), strict=True)
        if code in places
    ):
        return types | dict(zip(GEO_KEYS, "Hds", strict=True))
    warn("the store lacks a part of its source's projection, so the TIFF has none", UserWarning)
    return types


def _for_imagej(attrs: Mapping[str, Any], axes: str) -> dict[str, Any]:
    metadata = {k.removeprefix(IMAGEJ): v for k, v in attrs.items() if k.startswith(IMAGEJ)}
    metadata.pop("ImageJ", None)
    if "LUTs" in metadata:
        metadata["LUTs"] = list(np.array(metadata["LUTs"], "u1").reshape(-1, 3, 256))
    for name, kind in (("Labels", list), ("Ranges", tuple)):  # as older tifffile wants them
        metadata |= {name: kind(listed(metadata[name]))} if name in metadata else {}
    for name, own in (("PhysicalSizeZ", "spacing"), ("TimeIncrement", "finterval")):
        metadata |= {own: attrs[name]} if name in attrs else {}
    usual = attrs.get("PhysicalSizeXUnit")
    for name, own in {"PhysicalSizeX": "unit", **IMAGEJ_UNITS}.items():
        unit = attrs.get(f"{name}Unit")
        if unit and (own == "unit" or unit != ("s" if own == "tunit" else usual)):
            metadata[own] = re.sub(r"[^\0-\x7f]", lambda sign: f"\\u{ord(sign[0]):04X}", unit)
    options: dict[str, Any] = {"metadata": metadata | {"axes": axes}}
    if {"PhysicalSizeX", "PhysicalSizeY"} <= attrs.keys():
        options["resolution"] = 1 / attrs["PhysicalSizeX"], 1 / attrs["PhysicalSizeY"]
    return options


def _for_ome(variable: Variable, axes: str) -> dict[str, Any]:
    """OME knows five axes and a colour. Others take the places of those that are not used."""
    attrs, spare = variable.attrs, [letter for letter in "ZTC" if letter not in axes]
    letters = [own if own in "TZCYXS" or not spare else spare.pop(0) for own in axes]
    metadata: dict[str, Any] = {"axes": "".join(letters)}
    pairs = zip(variable.axes, axes, letters, strict=True)
    borrowed = {letter: dim for dim, own, letter in pairs if own != letter}
    for letter, dim in borrowed.items():
        warn(f"OME has no axis for {dim}, so it is written as {letter}", UserWarning)
    for name in attrs.keys() & SPACINGS:
        if ("T" if name == "TimeIncrement" else name[-1]) in borrowed:
            continue
        unit = str(attrs.get(f"{name}Unit", "pixel"))
        metadata |= {name: attrs[name], f"{name}Unit": _OME_UNITS.get(unit, unit)}
    names = listed(attrs.get("channel_names"))
    if len(names) == dict(zip(letters, variable.shape, strict=True)).get("C", 1):
        metadata["Channel"] = {"Name": names}
    return metadata


def _restore_ome(path: Path, source_xml: object) -> None:
    """Give a file its source's XML, with this file's own layout, if that is of the same image."""
    tifffile = require("tifffile")
    ours = ElementTree.fromstring(tifffile.tiffcomment(path)).find(".//{*}Pixels")
    root = ElementTree.fromstring(str(source_xml or "<OME/>"))
    theirs = root.find(".//{*}Pixels")
    if ours is None or theirs is None or any(ours.get(n) != theirs.get(n) for n in _OME_SIZES):
        warn("of OME's XML, the TIFF has only the spacings and the names of channels", UserWarning)
        return
    space = root.tag[: root.tag.find("}") + 1]
    for child in [child for child in theirs if not child.tag.endswith(("}Channel", "}Plane"))]:
        theirs.remove(child)
    layout = {key: own for data in ours.findall("{*}TiffData") for key, own in data.items()}
    theirs.insert(
        len(theirs.findall("{*}Channel")), ElementTree.Element(f"{space}TiffData", layout)
    )
    theirs.attrib |= {name: ours.attrib[name] for name in ("DimensionOrder", "Type")}
    theirs.attrib.pop("BigEndian", None)
    root.attrib.pop("UUID", None)  # this is another file
    for element in root.iter():  # readers look for OME's names with no prefix
        element.tag = element.tag.removeprefix(space)
    root.set("xmlns", space.strip("{}"))
    tifffile.tiffcomment(path, ElementTree.tostring(root, "utf-8", xml_declaration=True))
