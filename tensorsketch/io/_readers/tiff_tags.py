"""What a TIFF says about its pixels, as attributes: in its tags, or as OME's or ImageJ's text."""

import json
from typing import TYPE_CHECKING, Any
from xml.etree import ElementTree

import numpy as np

from tensorsketch._data.geometry import GEO_TAGS, SPACINGS
from tensorsketch._data.labels import PALETTE, plain_attributes

if TYPE_CHECKING:
    import tifffile

GEO_KEYS = ("GeoKeyDirectoryTag", "GeoDoubleParamsTag", "GeoAsciiParamsTag")
TEXT_TAGS = (
    *("DocumentName", "ImageDescription", "Make", "Model", "PageName", "Software", "DateTime"),
    *("Artist", "HostComputer", "Copyright"),
)
IMAGEJ = "ImageJ_"  # starts the names of its own settings
# ImageJ's names for the units of the depth, the height and the time.
IMAGEJ_UNITS = {"PhysicalSizeZ": "zunit", "PhysicalSizeY": "yunit", "TimeIncrement": "tunit"}
_OF_IMAGEJ_LAYOUT = {
    *("images", "channels", "slices", "frames", "hyperstack", "order", "unit", "spacing"),
    *("finterval", *IMAGEJ_UNITS.values()),
}
_LONGEST_XML = 1 << 20  # characters
# These say how the pixels are stored, or are read in another way.
_KNOWN_TAGS = {
    *("NewSubfileType", "SubfileType", "ImageWidth", "ImageLength", "BitsPerSample", "Compression"),
    *("PhotometricInterpretation", "FillOrder", "StripOffsets", "SamplesPerPixel", "RowsPerStrip"),
    *("StripByteCounts", "PlanarConfiguration", "T4Options", "T6Options", "Predictor", "TileWidth"),
    *("TileLength", "TileOffsets", "TileByteCounts", "SubIFDs", "SampleFormat", "JPEGTables"),
    *("YCbCrCoefficients", "YCbCrSubSampling", "YCbCrPositioning", "ReferenceBlackWhite"),
    *("ImageDepth", "TileDepth", "PageNumber", "Threshholding", "LercParameters", "ExtraSamples"),
    *("XResolution", "YResolution", "ResolutionUnit", "Orientation", "ColorMap", "GDAL_NODATA"),
    *("GDAL_METADATA", "RPCCoefficientTag", "IJMetadata", "IJMetadataByteCounts"),
    *(*GEO_TAGS, *GEO_KEYS, *TEXT_TAGS),
}


def of_values(page: "tifffile.TiffPage") -> dict[str, object]:
    """Return what GDAL says of missing cells and packing, and GeoTIFF's own tags."""
    tags, attrs = page.tags, dict[str, object]()
    for name in (name for name in (*GEO_TAGS, *GEO_KEYS) if name in tags):
        value = tags[name].value
        attrs[name] = value if isinstance(value, str) else np.ravel(value).tolist()
    attrs |= {"_FillValue": tags["GDAL_NODATA"].value} if "GDAL_NODATA" in tags else {}
    attrs |= PALETTE if "ColorMap" in tags else {}
    items = ElementTree.fromstring(tags["GDAL_METADATA"].value) if "GDAL_METADATA" in tags else ()
    for role, key in (("scale", "scale_factor"), ("offset", "add_offset")):
        if numbers := [float(item.text or "") for item in items if item.get("role") == role]:
            unsaid = page.samplesperpixel - len(numbers)
            attrs[key] = sorted({*numbers, *[float(role == "scale")] * unsaid})
    return attrs


class Description:
    """Reads the attributes of a file's series, and notes what it leaves out.

    Unless it is to be `whole`, it takes only the spacings and the names of channels.
    """

    def __init__(self, file: "tifffile.TiffFile", ome_xml: str | None, whole: bool) -> None:
        self._file, self._whole, self.left_out = file, whole, list[str]()
        self._xml = ome_xml if file.series and file.series[0].kind == "ome" else None
        root = ElementTree.fromstring(self._xml or "<OME/>")
        self._images = root.findall("{*}Image")
        if self._xml and len(self._xml) > _LONGEST_XML:
            self._xml = None
            self.left_out.append("OME's XML of over 1 MiB, but for spacings and channel names")

    def of_file(self) -> dict[str, object]:
        """Return the attributes that are about several series."""
        return {"ome_xml": self._xml} if self._whole and self._xml and self._images[1:] else {}

    def of_series(self, number: int) -> dict[str, object]:
        """Return the attributes of a series."""
        series = self._file.series[number]
        attrs = self._of_tags(series.keyframe) if self._whole else {}
        if len(series.levels) > 1:
            self.left_out.append("the smaller copies of the image (overviews)")
        if self._images or series.kind in ("imagej", "shaped"):
            attrs.pop("ImageDescription", None)
        if self._images:
            return attrs | self._of_ome(number, series)
        if series.kind == "imagej":
            return attrs | self._of_imagej(series.keyframe)
        if series.kind == "shaped" and self._whole:
            given = (self._file.shaped_metadata or [{}])[number:][:1] or [{}]
            own = {k: v for k, v in given[0].items() if k not in ("shape", "axes", "truncated")}
            attrs |= {"tifffile_metadata": json.dumps(own)} if own else {}
            page = series.keyframe
            text = page.description1 if page.description.startswith("{") else page.description
            attrs |= {"ImageDescription": text} if page.description1 else {}
        return attrs | _resolution(series.keyframe)

    def _of_tags(self, page: "tifffile.TiffPage") -> dict[str, object]:
        tags = page.tags
        attrs = plain_attributes({name: tags[name].value for name in TEXT_TAGS if name in tags})
        if attrs.get("Software") == "tifffile.py":  # which it will be again
            del attrs["Software"]
        if int(tags.valueof("Orientation", 1)) != 1:
            attrs["Orientation"] = int(tags["Orientation"].value)
        if "ColorMap" in tags:
            attrs["ColorMap"] = np.ravel(tags["ColorMap"].value).tolist()
        if any(page.extrasamples):
            attrs["ExtraSamples"] = list(map(int, page.extrasamples))
        if page.photometric not in (1, 2, 3) and page.compression not in (6, 7):  # JPEG gives RGB
            attrs["PhotometricInterpretation"] = int(page.photometric)
        self.left_out += [f"the TIFF tag {t.name}" for t in tags if t.name not in _KNOWN_TAGS]
        return {name: value for name, value in attrs.items() if value != ""}

    def _of_ome(self, number: int, series: "tifffile.TiffPageSeries") -> dict[str, object]:
        images = self._images
        if len(images) != len(self._file.series):  # tifffile leaves out those with no pixels
            images = [image for image in images if image.get("Name", "") == series.name]
            number, images = 0, images if len(images) == 1 else []
        if not images or (pixels := images[number].find("{*}Pixels")) is None:
            return {}
        attrs: dict[str, object] = {}
        for name in (name for name in SPACINGS if name in pixels.attrib):
            usual = "s" if name == "TimeIncrement" else "µm"
            attrs |= {
                name: float(pixels.attrib[name]),
                f"{name}Unit": pixels.get(f"{name}Unit", usual),
            }
        names = [channel.get("Name", "") for channel in pixels.findall("{*}Channel")]
        attrs |= {"channel_names": names} if any(names) else {}
        is_alone = self._whole and self._xml and len(self._images) == 1
        return attrs | ({"ome_xml": self._xml} if is_alone else {})

    def _of_imagej(self, page: "tifffile.TiffPage") -> dict[str, object]:
        given: dict[str, Any] = self._file.imagej_metadata or {}
        unit, attrs = _unescaped(given.get("unit")), dict[str, object]()
        dots = _resolution(page)
        sizes = {f"PhysicalSize{a}": 1 / dots.get(f"{a}Resolution", 1) for a in "XY" if unit}
        sizes |= {"PhysicalSizeZ": given["spacing"]} if "spacing" in given else {}
        sizes |= {"TimeIncrement": given["finterval"]} if "finterval" in given else {}
        for name, size in sizes.items():
            usual = "s" if name == "TimeIncrement" else unit
            own = _unescaped(given.get(IMAGEJ_UNITS.get(name, ""))) or usual
            attrs |= {name: float(size)} | ({f"{name}Unit": own} if own else {})
        for name in (name for name in given if self._whole and name not in _OF_IMAGEJ_LAYOUT):
            if name in ("LUTs", "Ranges"):
                attrs[IMAGEJ + name] = np.ravel(given[name]).tolist()
            elif name == "Labels" or isinstance(given[name], str | int | float):
                attrs[IMAGEJ + name] = given[name]
            else:
                self.left_out.append(f"ImageJ's {name}")
        return attrs if unit else attrs | dots


def _unescaped(unit: object) -> str:
    """ImageJ's text is ASCII."""
    return "" if unit is None else str(unit).replace("\\u00B5", "µ").replace("\\u00C5", "Å")


def _resolution(page: "tifffile.TiffPage") -> dict[str, Any]:
    """Return the pixels in a unit of length, unless they are what a writer puts for none."""
    pairs = {name: page.tags.valueof(name) for name in ("XResolution", "YResolution")}
    dots = {k: v[0] / v[1] for k, v in pairs.items() if isinstance(v, tuple) and all(v[:2])}
    unit = int(page.tags.valueof("ResolutionUnit", 2))
    return (
        dots | {"ResolutionUnit": unit} if dots and (set(dots.values()), unit) != ({1}, 1) else {}
    )
