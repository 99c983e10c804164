"""GeoTIFF, through rasterio. Every axis but the map's two becomes bands."""

import contextlib
import json
import math
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from tensorsketch._base.errors import warn
from tensorsketch._base.optional import require
from tensorsketch._data.catalogue import Catalogue, Variable
from tensorsketch._data.times import TimeUnits
from tensorsketch.io._readers import geotiff
from tensorsketch.io._readers.tiff_tags import TEXT_TAGS

from .copying import Read, as_codes, listed

if TYPE_CHECKING:
    import rasterio

_MOST_BANDS = 65535
_KILOMETRES = ("km", "kilometer", "kilometers", "kilometre", "kilometres")
_PHOTOMETRIC = {0: ("miniswhite", 1), 5: ("cmyk", 4), 8: ("cielab", 3)}  # with their bands
_OF_CF = ("long_name", "standard_name", "flag_values", "flag_masks", "flag_meanings")
_EVEN = 0.01  # of a pixel: how far a coordinate may be from an even grid, as in single precision


class Map(NamedTuple):
    """A variable's axes of rows and columns, and the attributes of its grid mapping."""

    key: str
    rows: int
    columns: int
    mapping: Mapping[str, Any]


def map_of(catalogue: Catalogue, key: str) -> Map | None:
    """Return a variable's map, if it has one in GDAL's terms."""
    variable, cited = catalogue.variables[key], catalogue.cited_by(key)
    path = catalogue.grid_mapping_of(key)
    mapping = catalogue.variables[path].attrs if path else {}
    is_placed = mapping.keys() & {"crs_wkt", "spatial_ref", "GeoTransform", "gcps", "rpcs"}
    has_bands = variable.attrs.keys() & {"band_names", "band_tags"}
    if not (is_placed or has_bands or geotiff.MASK in cited):
        return None
    roles = {}
    for axis, dim in enumerate(variable.axes):
        attrs = catalogue.variables[cited[dim]].attrs if dim in cited else {}
        words = {dim.lower(), str(attrs.get("axis")).lower(), str(attrs.get("standard_name"))}
        for role, angle in (("y", "latitude"), ("x", "longitude")):
            if words & {role, angle, angle[:3], f"grid_{angle}", f"projection_{role}_coordinate"}:
                roles[role] = axis
    if len(set(roles.values())) == 2:
        return Map(key, roles["y"], roles["x"], mapping)
    if is_placed:
        warn(
            "the data lacks the axis y or x, so the TIFF has no place: select y=7:8, not y=7",
            UserWarning,
        )
    return None


def _transform(catalogue: Catalogue, where: Map) -> Any:
    """Return GDAL's own numbers if the coordinates agree with them, or else what those say."""
    affine, variable = require("rasterio").Affine, catalogue.variables[where.key]
    given = where.mapping.get("GeoTransform")
    words = given.split() if isinstance(given, str) else listed(given)
    declared = affine.from_gdal(*map(float, words)) if len(words) == 6 else None
    cited, sides = catalogue.cited_by(where.key), []
    for axis, letters in ((where.columns, "ac"), (where.rows, "ef")):
        if (dim := variable.axes[axis]) not in cited:
            return declared
        label = catalogue.variables[cited[dim]]
        centres = label.encoding.decode(label.values()).astype(float)
        centres *= 1000 if str(label.attrs.get("units")).lower() in _KILOMETRES else 1
        if centres.ndim > 1:
            warn(
                f"{dim} differs between the maps, so the GeoTIFF has no place: select one map",
                UserWarning,
            )
            return None
        places = np.arange(len(centres)) + 0.5
        tried = [tuple(getattr(declared, letter) for letter in letters)] if declared else []
        if len(centres) > 1:
            step = (centres[-1] - centres[0]) / (len(centres) - 1)
            tried.append((step, centres[0] - step / 2))
        fits = [(s, o) for s, o in tried if (abs(o + s * places - centres) < _EVEN * abs(s)).all()]
        if not fits:
            warn(
                f"{dim} is uneven or has one step, so the GeoTIFF has no place: use .nc",
                UserWarning,
            )
            return None
        sides.append(fits[0])
    (width, left), (height, top) = sides
    return affine(width, 0, left, 0, height, top)


def _place(catalogue: Catalogue, where: Map) -> dict[str, Any]:
    """Return rasterio's arguments for a map's place."""
    mapping, place = where.mapping, dict[str, Any]()
    if text := mapping.get("crs_wkt") or mapping.get("spatial_ref"):
        place["crs"] = require("rasterio").CRS.from_wkt(text)
    if "rpcs" in mapping:
        place["rpcs"] = require("rasterio.rpc").RPC(**_parsed(mapping["rpcs"]))
    if "gcps" in mapping:
        point, features = require("rasterio.control").GroundControlPoint, _parsed(mapping["gcps"])
        place["gcps"] = [
            point(
                own["properties"]["row"], own["properties"]["col"], *own["geometry"]["coordinates"]
            )
            for own in features["features"]
        ]
        place.setdefault("crs", require("rasterio").CRS())
    elif (transform := _transform(catalogue, where)) is not None:
        place["transform"] = transform
    return place


def _parsed(value: object) -> Any:
    return json.loads(value) if isinstance(value, str) else value


def write(path: Path, catalogue: Catalogue, read: Read, where: Map, deflate: bool) -> None:
    """Write one variable, with its stored values if GDAL can decode those as we do."""
    rasterio, variable = require("rasterio", "GeoTIFF"), catalogue.variables[where.key]
    shape = [length or 0 for length in variable.shape]
    others = [axis for axis in range(len(shape)) if axis not in (where.rows, where.columns)]
    if (count := math.prod(shape[axis] for axis in others)) > _MOST_BANDS:
        raise ValueError(
            f"a GeoTIFF has at most {_MOST_BANDS:,} bands, not {count:,}: select a part"
        )
    bands, codes = np.arange(1, count + 1).reshape([shape[a] for a in others]), as_codes(variable)
    colours, place = listed(variable.attrs.get("band_colors")), _place(catalogue, where)
    profile = {
        **{"driver": "GTiff", "count": count, "dtype": codes.dtype.name, "nodata": codes.fill},
        **{"height": shape[where.rows], "width": shape[where.columns], "bigtiff": "if_safer"},
        "interleave": "pixel" if others == [2] else "band",
        "photometric": "rgb" if colours[:3] == ["red", "green", "blue"] else "minisblack",
        **({"compress": "deflate"} if deflate else {}),
    }
    meaning, fewest = _PHOTOMETRIC.get(
        next(iter(listed(variable.attrs.get("PhotometricInterpretation"))), 1), ("", 0)
    )
    if meaning and count >= fewest:
        profile["photometric"], colours = meaning, []
    if codes.fill is None and codes.dtype.kind == "f" and "GeoTransform" not in where.mapping:
        profile["nodata"] = math.nan  # tiles may have left holes
    if count == 1 and "ColorMap" in variable.attrs and codes.dtype.char in "BH":
        profile["photometric"] = "palette"
    # GDAL would put what TIFF cannot hold in a second file, under the temporary name.
    with (
        rasterio.Env(GDAL_PAM_ENABLED=False, GDAL_TIFF_INTERNAL_MASK=True),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        with rasterio.open(path.absolute(), "w", **profile, **place) as file:
            file.scales, file.offsets = [codes.scale] * count, [codes.offset] * count
            _describe(file, catalogue, variable, _labels(catalogue, where.key, others))
            if len(colours) == count:
                with contextlib.suppress(KeyError):  # a name from a newer GDAL
                    file.colorinterp = [rasterio.enums.ColorInterp[name] for name in colours]
            if profile["photometric"] == "palette":
                table = np.reshape(listed(variable.attrs["ColorMap"]), (3, -1)).T // 256
                file.write_colormap(1, dict(enumerate(map(tuple, table.tolist()))))
            for box, values in read(variable, in_order=True):
                own = bands[tuple(box[axis] for axis in others)].ravel().tolist()
                maps = codes.of(values).transpose(*others, where.rows, where.columns)
                window = rasterio.windows.Window.from_slices(box[where.rows], box[where.columns])
                file.write(maps.reshape(len(own), *maps.shape[-2:]), own, window)
            _add_mask(file, catalogue, where.key, read)
        if place.get("crs"):
            _check_projection(path.absolute(), place["crs"])


def _labels(catalogue: Catalogue, key: str, axes: list[int]) -> list[str]:
    """Return a name for each band, such as `time=2024-03-01 00:00:00`."""
    variable, cited, names = catalogue.variables[key], catalogue.cited_by(key), [""]
    for axis in axes:
        dim, length = variable.axes[axis], variable.shape[axis] or 0
        words = listed(variable.attrs.get("band_names")) if dim == "band" else []
        if len(words) != length:
            values: list[Any] = list(range(length))
            if dim in cited and (label := catalogue.variables[cited[dim]]).shape == (length,):
                values = label.encoding.decode(label.values()).tolist()
                values = (
                    [*map(units.worded, values)] if (units := TimeUnits.of(label.attrs)) else values
                )
            is_plain = dim == "band" and len(axes) == 1
            words = ["" if is_plain else f"{dim}={value}" for value in values]
        names = [f"{name} {word}" if name else word for name in names for word in words]
    return names if axes else listed(variable.attrs.get("band_names"))[:1]


def _describe(
    file: "rasterio.io.DatasetWriter", catalogue: Catalogue, variable: Variable, names: list[str]
) -> None:
    attrs = variable.attrs
    tags = {f"TIFFTAG_{name.upper()}": attrs[name] for name in TEXT_TAGS if name in attrs}
    for name in attrs.keys() & {"XResolution", "YResolution", "ResolutionUnit"}:
        tags[f"TIFFTAG_{name.upper()}"] = attrs[name]
    tags |= catalogue.groups.get("", {})
    tags |= {name: " ".join(map(str, listed(attrs[name]))) for name in _OF_CF if name in attrs}
    file.update_tags(**{str(k): v for k, v in tags.items() if k not in ("bidx", "ns")})
    units = listed(attrs.get("band_units")) or listed(attrs.get("units")) * file.count
    for band, name in enumerate(names, 1):
        file.set_band_description(band, name)
    if len(units) == file.count:
        file.units = [str(own) for own in units]
    if len(texts := listed(attrs.get("band_tags"))) == file.count:
        for band, text in enumerate(texts, 1):
            file.update_tags(band, **json.loads(text or "{}"))


def _add_mask(
    file: "rasterio.io.DatasetWriter", catalogue: Catalogue, key: str, read: Read
) -> None:
    if (path := catalogue.cited_by(key).get(geotiff.MASK)) is None:
        return
    if (mask := catalogue.variables[path]).axes != ("y", "x"):
        warn("the maps have different masks, so the GeoTIFF has none: select one map", UserWarning)
        return
    for box, values in read(mask, in_order=True):
        file.write_mask(values != 0, require("rasterio.windows").Window.from_slices(*box))


def _check_projection(path: Path, crs: Any) -> None:
    """GeoTIFF has no keys for some projections, but can name them by their code."""
    rasterio = require("rasterio")
    with rasterio.open(path) as file:
        if file.crs or file.gcps[1]:
            return
    if (code := crs.to_epsg()) is None:
        warn("GeoTIFF has no keys for this projection, so it is left out: use .nc", UserWarning)
        return
    with rasterio.open(path, "r+") as file:
        file.crs = rasterio.CRS.from_epsg(code)
