"""Where a TIFF lies on Earth, as GDAL reads it, in the form that rioxarray reads."""

import dataclasses
import json
import warnings
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import numpy as np

from tensorsketch._base.locations import Location
from tensorsketch._base.optional import require
from tensorsketch._data.catalogue import Catalogue, Variable
from tensorsketch._data.extras import Extras

if TYPE_CHECKING:
    import rasterio

GRID_MAPPING = "spatial_ref"
LABELS = ("x", "y", "band", GRID_MAPPING)  # the variables that a map may be given
_OF_STORAGE = {"IMAGE_STRUCTURE", "DERIVED_SUBDATASETS", "SUBDATASETS", "RPC"}  # GDAL's domains
_AXES = {"height": "y", "width": "x", "sample": "band"}


def side_files(path: Location) -> list[Location]:
    """Return the files beside a local TIFF in which GDAL looks for its place."""
    if not isinstance(path, Path):
        return []
    worlds = (path.with_suffix(suffix) for suffix in (".tfw", ".tifw", ".tiffw", ".wld"))
    return [file for file in (*worlds, Path(f"{path}.aux.xml")) if file.is_file()]


def _opened(path: Location) -> "rasterio.DatasetReader":
    def only_this_file(name: str, mode: str = "rb") -> IO[bytes]:
        if name != "remote.tif":
            raise FileNotFoundError(name)
        return path.open("rb")

    library = require("rasterio", "GeoTIFF")
    if isinstance(path, Path):
        return library.open(path.absolute(), driver="GTiff")
    return library.open("remote.tif", driver="GTiff", opener=only_this_file)


def add_place(catalogue: Catalogue, path: Location, axes: dict[str, tuple[str, ...]]) -> None:
    """Give coordinates and a projection to the variables that are on the first page's grid.

    `axes` has tifffile's names for each variable's axes.
    """
    with warnings.catch_warnings(action="ignore"), _opened(path) as file:  # it may have no place
        labels, bands = _coordinates(file), _of_bands(file)
        tags = {k: v for k, v in file.tags().items() if not k.startswith("TIFFTAG_")}
        domains = [name for name in file.tag_namespaces() if name not in _OF_STORAGE]
        grid = {"y": file.height, "x": file.width}
    for number, (key, variable) in enumerate(list(catalogue.variables.items())):
        dims = tuple(_AXES.get(dim, dim) for dim in axes[key])
        lengths = dict(zip(dims, variable.shape, strict=True))
        if grid.items() <= lengths.items() and len(lengths) == len(dims):
            attrs = {**variable.attrs, **({} if number else bands)}
            if GRID_MAPPING in labels:
                attrs |= dict.fromkeys(["grid_mapping", "coordinates"], GRID_MAPPING)
            catalogue.variables[key] = dataclasses.replace(variable, dims=dims, attrs=attrs)
            if not number and "band" in dims:
                labels["band"] = Variable.holding(
                    np.arange(1, (lengths["band"] or 0) + 1), ("band",)
                )
    catalogue.variables |= labels
    catalogue.groups[""] = {**catalogue.groups.get("", {}), **tags}
    unread = Extras(left_out=[f"GDAL's metadata domain {name}" for name in domains])
    catalogue.extras = catalogue.extras.joined(unread)


def _coordinates(file: "rasterio.DatasetReader") -> dict[str, Variable]:
    """Return the grid mapping, and the centres of the pixels unless the grid is turned."""
    (points, crs_of_points), transform = file.gcps, file.transform
    crs, mapping, found = file.crs or crs_of_points, dict[str, object](), {}
    if crs:
        mapping["crs_wkt"] = crs.to_wkt()
    if points:
        features = [point.__geo_interface__ for point in points]
        mapping["gcps"] = json.dumps({"type": "FeatureCollection", "features": features})
    if file.rpcs:
        mapping["rpcs"] = json.dumps(file.rpcs.to_dict())
    if not transform.is_identity:
        mapping["GeoTransform"] = " ".join(map(repr, transform.to_gdal()))
        if transform.b == transform.d == 0:
            x = transform.c + transform.a * (np.arange(file.width) + 0.5)
            y = transform.f + transform.e * (np.arange(file.height) + 0.5)
            found["y"] = Variable.holding(y, ("y",), _of_axis(crs, "y", "latitude", "north"))
            found["x"] = Variable.holding(x, ("x",), _of_axis(crs, "x", "longitude", "east"))
    return found | ({GRID_MAPPING: Variable.holding(np.array(0), (), mapping)} if mapping else {})


def _of_axis(crs: Any, axis: str, angle: str, direction: str) -> dict[str, object]:
    """Return a coordinate's attributes, by the CF conventions."""
    attrs: dict[str, object] = {"axis": axis.upper()}
    if crs and crs.is_geographic and crs.units_factor[0].lower().startswith("degree"):
        attrs |= {"standard_name": angle, "units": f"degrees_{direction}"}
    elif crs and crs.is_projected:
        metres = crs.linear_units_factor[1]
        attrs["standard_name"] = f"projection_{axis}_coordinate"
        attrs["units"] = "m" if metres == 1 else f"{metres!r} m"
    return attrs


def _of_bands(file: "rasterio.DatasetReader") -> dict[str, object]:
    """Return lists with an item for each band. GDAL's statistics would be untrue after any loss."""
    tags = [
        {key: value for key, value in file.tags(band).items() if not key.startswith("STATISTICS_")}
        for band in file.indexes
    ]
    colours = [colour.name for colour in file.colorinterp]
    lists = {
        "band_names": [name or "" for name in file.descriptions],
        "band_units": [units or "" for units in file.units],
        "band_colors": colours if set(colours) - {"gray", "undefined", "palette"} else [],
        "band_tags": [json.dumps(own) if own else "" for own in tags],
    }
    return {name: items for name, items in lists.items() if any(items)}
