"""A TIFF as GDAL reads it: its place on Earth, in the form that rioxarray reads, and its gaps."""

import contextlib
import dataclasses
import functools
import json
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import numpy as np

from tensorsketch._base.locations import Location
from tensorsketch._base.optional import require
from tensorsketch._data.catalogue import Catalogue, Variable
from tensorsketch._data.extras import Extras
from tensorsketch._data.field import SlicedField
from tensorsketch_backends import Array

if TYPE_CHECKING:
    import rasterio

GRID_MAPPING = "spatial_ref"
MASK = "valid"  # true where GDAL's mask for all bands says that there is data
LABELS = ("x", "y", "band", GRID_MAPPING, MASK)  # the variables that a map may be given
_OF_STORAGE = {"IMAGE_STRUCTURE", "DERIVED_SUBDATASETS", "SUBDATASETS", "RPC"}  # GDAL's domains
_AXES = {"height": "y", "width": "x", "sample": "band"}


def side_files(path: Location) -> list[Location]:
    """Return the files beside a local TIFF in which GDAL looks for its place."""
    if not isinstance(path, Path):
        return []
    worlds = [path.with_suffix(suffix) for suffix in (".tfw", ".tifw", ".tiffw", ".wld")]
    files = [*worlds, Path(f"{path}.aux.xml"), Path(f"{path}.msk")]
    spellings = ([file, file.with_suffix(file.suffix.upper())] for file in files)
    return [found[0] for own in spellings if (found := [file for file in own if file.is_file()])]


@contextlib.contextmanager
def _opened(path: Location) -> Iterator["rasterio.DatasetReader"]:
    def only_this_file(name: str, mode: str = "rb") -> IO[bytes]:
        if name != "remote.tif":
            raise FileNotFoundError(name)
        return path.open("rb")

    library = require("rasterio", "GeoTIFF")
    name = path.absolute() if isinstance(path, Path) else "remote.tif"
    opener = None if isinstance(path, Path) else only_this_file
    with warnings.catch_warnings(action="ignore"):  # that it has no place
        file = library.open(name, driver="GTiff", opener=opener)
    with file:
        yield file


class Raster(SlicedField):
    """The first page or its mask, in windows. Only GDAL knows the gaps of LERC and sparse files.

    The file is opened for each read, so that GDAL's cache does not grow.
    """

    ahead = True

    def __init__(self, path: Location, like: Variable, is_mask: bool = False) -> None:
        super().__init__()
        self._path, self._dims, self._is_mask = path, like.axes, is_mask
        self.shape, self.dtype = tuple(length or 0 for length in like.shape), like.dtype
        self.axis = like.axes.index("y")

    def read(self, axis: int, run: slice) -> Array:
        box = dict(zip(self._dims, (slice(0, length) for length in self.shape), strict=True))
        box[self._dims[axis]] = run
        bands = box.get("band", slice(0, 1))
        with _opened(self._path) as file:
            read = file.read_masks if self._is_mask else file.read
            window = require("rasterio.windows").Window.from_slices(box["y"], box["x"])
            maps = read(list(file.indexes[bands]), window=window).astype(self.dtype, copy=False)
        return np.moveaxis(maps, 0, self._dims.index("band")) if "band" in box else maps[0]


def add_place(
    catalogue: Catalogue, path: Location, axes: dict[str, tuple[str, ...]], with_pixels: bool
) -> None:
    """Give coordinates and a projection to the variables that are on the first page's grid.

    `axes` has tifffile's names for each variable's axes. `with_pixels` lets GDAL read the first.
    """
    with _opened(path) as file, warnings.catch_warnings(action="ignore"):
        labels, bands = _coordinates(file), _of_bands(file) | _of_values(file)
        has_mask = [flag.name for flag in file.mask_flag_enums[0]] == ["per_dataset"]
        pixels, (rows, columns) = (
            np.dtype(file.dtypes[0].replace("_int16", "64")),
            file.block_shapes[0],
        )
        tags = {k: v for k, v in file.tags().items() if not k.startswith("TIFFTAG_")}
        domains = [name for name in file.tag_namespaces() if name not in _OF_STORAGE]
        grid = {"y": file.height, "x": file.width}
    if has_mask:
        like = Variable.holding(np.broadcast_to(True, (grid["y"], grid["x"])), ("y", "x"))
        labels[MASK] = dataclasses.replace(like, load=lambda: Raster(path, like, is_mask=True))
    for number, (key, variable) in enumerate(list(catalogue.variables.items())):
        dims = tuple(_AXES.get(dim, dim) for dim in axes[key])
        lengths = dict(zip(dims, variable.shape, strict=True))
        if not (grid.items() <= lengths.items() and len(lengths) == len(dims)):
            continue
        attrs = {**({} if number else bands), **variable.attrs}
        attrs |= {"grid_mapping": GRID_MAPPING} if GRID_MAPPING in labels else {}
        if cited := [name for name in (GRID_MAPPING, MASK) if name in labels]:
            attrs["coordinates"] = " ".join(cited)
        variable = dataclasses.replace(variable, dims=dims, attrs=attrs)
        if not number and "band" in dims:
            labels["band"] = Variable.holding(np.arange(1, (lengths["band"] or 0) + 1), ("band",))
        if not number and with_pixels and pixels == variable.dtype and set(dims) <= set(LABELS):
            chunks = [{"y": rows, "x": columns}.get(dim, lengths[dim] or 1) for dim in dims]
            load = functools.partial(Raster, path, variable)
            variable = dataclasses.replace(variable, load=load, chunks=chunks)
        catalogue.variables[key] = variable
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


def _of_values(file: "rasterio.DatasetReader") -> dict[str, object]:
    """Return the attributes that decode the values. A file beside the TIFF may have them."""
    if len(set(map(str, file.nodatavals))) > 1:
        raise ValueError(f"the bands of {file.name} differ in their nodata: save each by itself")
    attrs: dict[str, object] = {} if file.nodata is None else {"_FillValue": file.nodata}
    for name, numbers, usual in (("scale_factor", file.scales, 1), ("add_offset", file.offsets, 0)):
        attrs |= {name: sorted(set(numbers))} if set(numbers) != {usual} else {}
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
