"""How an expanded file differs from its source, as each format's own library reads both.

Each function takes the source, and a function that expands its store. It yields pairs: the word by
which a warning would name a difference, or None if none could, and the difference.
"""

import json
import re
from xml.etree import ElementTree

import numpy as np


class Refusal(Exception):
    """`expand` ended with an error message."""


def text(value):
    try:
        return value.decode() if isinstance(value, bytes) else value
    except UnicodeDecodeError:
        return value.decode("latin-1")


def same(first, second):
    """Text is compared as text, records by their fields, and numbers whatever their types."""
    first, second = np.asarray(first), np.asarray(second)
    if first.dtype.names:
        fields = first.dtype.names
        return fields == second.dtype.names and all(same(first[n], second[n]) for n in fields)
    if first.size != second.size or (first.ndim > 1 and first.shape != second.shape):
        return False
    if first.dtype.kind in "biufc" and second.dtype.kind in "biufc":
        return np.array_equal(first.ravel(), second.ravel(), equal_nan=True)
    return [*map(text, first.ravel().tolist())] == [*map(text, second.ravel().tolist())]


def in_attributes(where, ours, theirs):
    for name, value in ours.items():
        if name not in theirs or not same(value, theirs[name]):
            yield name, f"{where}: {name} is {theirs.get(name)!r:.80}, not {value!r:.80}"


def in_netcdf(path, expanded):
    import netCDF4

    def in_group(ours, theirs):
        yield from in_attributes(ours.path, ours.__dict__, theirs.__dict__)
        for name, own in ours.dimensions.items():
            owners = [theirs, theirs.parent or theirs, *all_below(theirs)]  # it may be inherited
            found = [group.dimensions[name] for group in owners if name in group.dimensions]
            if (len(own), own.isunlimited()) not in [(len(d), d.isunlimited()) for d in found]:
                yield name, f"the dimension {name} differs"
        for name, own in ours.variables.items():
            if (other := theirs.variables.get(name)) is None:
                yield name, f"{name} is missing"
                continue
            attrs = {k: v for k, v in own.__dict__.items() if k != "_Unsigned"}  # a true type now
            if np.dtype(own.dtype).kind in "iu" and same(attrs.get("_FillValue", 0), np.nan):
                del attrs["_FillValue"]  # it marks no cell, and the library refuses to write it
            yield from in_attributes(name, attrs, other.__dict__)
            values, back = own[...], other[...]
            masks = np.ma.getmaskarray(values), np.ma.getmaskarray(back)
            if own.dimensions != other.dimensions or not same(*masks):
                yield None, f"the axes or the gaps of {name} differ"
            elif not same(np.ma.compressed(values), np.ma.compressed(back)):
                yield None, f"the values of {name} differ"
        for name, own in ours.groups.items():
            yield from in_group(own, theirs.groups[name])

    def all_below(group):
        return [each for own in group.groups.values() for each in (own, *all_below(own))]

    with netCDF4.Dataset(path) as ours, netCDF4.Dataset(expanded()) as theirs:
        yield from in_group(ours, theirs)


def in_hdf5(path, expanded):
    import h5py

    def attributes(item):
        found = {}
        for name in set(item.attrs) - {"DIMENSION_LIST", "REFERENCE_LIST"}:
            try:
                value = item.attrs[name]
            except (OSError, TypeError):
                value = "unreadable"
            found[name] = "" if isinstance(value, h5py.Empty) else value
        return found

    def in_item(key, ours, theirs):
        given, found = attributes(ours), attributes(theirs)
        for name, value in given.items():  # records are JSON text
            if (fields := np.asarray(value).dtype.names) and isinstance(found.get(name), str):
                rows = np.ravel(json.loads(found[name]))
                is_same = all(same([row[n] for row in rows], np.ravel(value[n])) for n in fields)
                found[name] = value if is_same else found[name]
        yield from in_attributes(key, given, found)
        if isinstance(ours, h5py.Dataset):
            is_number = ours.dtype.kind in "biufc"
            if not same(ours[()], theirs[()]) or (
                is_number and ours.dtype.name != theirs.dtype.name
            ):
                yield None, f"the values of {key} differ"
        elif isinstance(ours, h5py.Group) and ours not in seen:
            seen.add(ours)
            for name in ours:
                links = [type(group.get(name, getlink=True)) for group in (ours, theirs)]
                if name not in theirs or ours.get(name) is None:
                    yield name, f"{key}/{name} is missing"
                elif links[0] is h5py.SoftLink and links[1] is not h5py.SoftLink:
                    yield name, f"{key}/{name} is no link"
                else:
                    yield from in_item(f"{key}/{name}", ours[name], theirs[name])

    seen = set()
    with h5py.File(path) as ours, h5py.File(expanded()) as theirs:
        yield from in_item("", ours, theirs)


def in_geotiff(path, expanded):
    import rasterio

    names = "shape count dtypes crs transform nodatavals scales offsets descriptions units"
    with rasterio.open(path) as ours, rasterio.open(expanded()) as theirs:
        for name in [*names.split(), "colorinterp"]:
            own, other = getattr(ours, name), getattr(theirs, name)
            if own != other and repr(own) != repr(other):
                yield None, f"{name} is {other}, not {own}"
        if not same(ours.read(), theirs.read()) or not same(ours.read_masks(), theirs.read_masks()):
            yield None, "the values or the gaps differ"
        points = [[(p.row, p.col, p.x, p.y) for p in file.gcps[0]] for file in (ours, theirs)]
        if points[0] != points[1]:
            yield None, "the control points differ"
        for band in (0, *ours.indexes):
            tags = {k: v for k, v in ours.tags(band).items() if not k.startswith("STATISTICS_")}
            if tags.get("TIFFTAG_XRESOLUTION") == "1":  # what writers put for none
                tags = {k: v for k, v in tags.items() if "RESOLUTION" not in k}
            yield from in_attributes(f"band {band}", tags, theirs.tags(band))
        if ours.colorinterp[0].name == "palette" and ours.colormap(1) != theirs.colormap(1):
            yield None, "the palette differs"


def in_tiff(path, expanded):
    import tifffile

    def meaning(file, series):
        page = series.keyframe
        names = "Make Model Artist Copyright DateTime DocumentName HostComputer ColorMap"
        found = {name: page.tags[name].value for name in names.split() if name in page.tags}
        found |= {
            "resolution": np.float32([dots or 1 for dots in page.resolution]),
            "samples": page.samplesperpixel,
        }
        found |= {"photometric": page.photometric} if page.compression not in (6, 7) else {}
        if file.is_imagej:
            layout = ("ImageJ", "hyperstack", "images", "slices")
            found |= {k: v for k, v in file.imagej_metadata.items() if k not in layout and v != ""}
        elif file.is_ome:
            elements = ElementTree.fromstring(file.ome_metadata).iter()
            for number, own in enumerate(
                e for e in elements if not re.search("TiffData|UUID", e.tag)
            ):
                layout = ("DimensionOrder", "BigEndian", "UUID")
                found[f"XML {number}"] = str({k: v for k, v in own.items() if k not in layout})
        elif (not file.is_shaped and page.description) or page.description1:
            found["description"] = page.description
        return found

    with tifffile.TiffFile(path) as ours:
        if ours.is_geotiff:
            yield from in_geotiff(path, expanded)
            return
        for number, series in enumerate(ours.series):
            is_stack = len({(own.shape, own.dtype) for own in ours.series}) == 1
            flags = ["--select", str(number)] if is_stack else ["--variable", str(number)]
            with tifffile.TiffFile(expanded(*flags * (len(ours.series) > 1))) as theirs:
                if not same(series.asarray(), theirs.asarray()):
                    yield None, f"the values of series {number} differ"
                found = meaning(theirs, theirs.series[0])
                yield from in_attributes(number, meaning(ours, series), found)


def in_nifti(path, expanded):
    import nibabel

    ours = nibabel.load(path)
    theirs = nibabel.load(expanded(ending=".nii" if path.suffix == ".nii" else ".nii.gz"))
    if not same(np.asarray(ours.dataobj), np.asarray(theirs.dataobj)):
        yield None, "the values differ"
    first, second = (getattr(image, "nifti_header", image.header) for image in (ours, theirs))
    for name in ("best_affine", "zooms"):
        own, other = (getattr(header, f"get_{name}")() for header in (first, second))
        if not np.allclose(own, other, atol=1e-5):
            yield None, f"{name} is {other}, not {own}"
    if first["qform_code"] and not np.allclose(first.get_qform(), second.get_qform(), atol=1e-4):
        yield None, "the qform differs"
    unused = "data_type db_name extents session_error regular glmax glmin"  # Analyze's fields
    apart = f"{unused} dim pixdim vox_offset magic scl_slope scl_inter eol_check unused_str"
    names = [n for n in first if n not in apart.split() and not re.match("srow|quatern|qoffset", n)]
    yield from in_attributes("header", {name: first[name] for name in names}, dict(second))
    if [own.content for own in first.extensions] != [own.content for own in second.extensions]:
        yield "extensions", "the extensions differ"


def in_fits(path, expanded):
    import h5py
    from astropy.io import fits

    renamed = {"BUNIT": "units"}
    layout = r"SIMPLE|XTENSION|BITPIX|NAXIS\d*|EXTEND|[PG]COUNT|CHECKSUM|DATASUM|BSCALE|BZERO|BLANK"
    with fits.open(path) as units, h5py.File(expanded()) as back:
        names = [unit.name for unit in units]
        for number, unit in enumerate(units):
            key = unit.name if unit.name and names.count(unit.name) == 1 else str(number)
            is_empty = unit.is_image and not unit.shape
            if (item := back if is_empty and not number else back.get(key)) is None:
                yield key, f"{key} is missing"
                continue
            attrs, comments = dict(item.attrs), json.loads(item.attrs.get("fits_comments", "{}"))
            for card in unit.header.cards:
                if card.keyword and not re.fullmatch(layout, card.keyword):
                    kept = attrs.get(renamed.get(card.keyword, card.keyword).replace("/", "_"), ())
                    value = "" if isinstance(card.value, fits.card.Undefined) else card.value
                    is_there = any(value == own or str(value) in str(own) for own in np.ravel(kept))
                    if not is_there or card.comment not in comments.get(card.keyword, ""):
                        yield card.keyword, f"{key}: {card.keyword} differs"
            if not is_empty:
                values = np.where(item[()] == attrs.get("_FillValue"), np.nan, item[()])
                values = values * attrs.get("scale_factor", 1) + attrs.get("add_offset", 0)
                rounding = 1e-6 if attrs.keys() & {"scale_factor", "add_offset"} else 0
                if not np.allclose(values, unit.data, rounding, rounding, equal_nan=True):
                    yield None, f"the values of {key} differ"


def in_grib(path, expanded):
    """Each message's values must be one of the maps that came back, with ecCodes' coordinates."""
    import eccodes
    import xarray as xr

    maps = {}
    for node in xr.open_datatree(expanded(), decode_times=False, decode_timedelta=False).subtree:
        for array in node.to_dataset().data_vars.values():
            rows = array.values.reshape(-1, array.attrs["GRIB_numberOfPoints"])
            if array.attrs.get("GRIB_jPointsAreConsecutive"):
                rows = array.values.swapaxes(-1, -2).reshape(rows.shape)
            for row in rows:
                maps.setdefault(array.attrs["GRIB_paramId"], []).append((row, array))
    with open(path, "rb") as file:
        for number, message in enumerate(
            iter(lambda: eccodes.codes_grib_new_from_file(file), None)
        ):
            if eccodes.codes_get(message, "gridType") != "sh":
                eccodes.codes_set(message, "missingValue", 1e30)
                values = eccodes.codes_get_values(message)
                values[values == 1e30] = np.nan
                found = (
                    array
                    for row, array in maps.get(eccodes.codes_get(message, "paramId"), ())
                    if row.shape == values.shape
                    and np.allclose(row, values, 1e-7, 0, equal_nan=True)
                )
                if (array := next(found, None)) is None:
                    yield "messages", f"message {number} is missing"
                elif "latitude" in array.coords and array.latitude.ndim == 2:
                    for name in ("latitude", "longitude"):
                        if not same(
                            array[name].values.ravel(), eccodes.codes_get_array(message, f"{name}s")
                        ):
                            yield None, f"the {name} of message {number} differs"
            eccodes.codes_release(message)


def in_mrc(path, expanded):
    import h5py
    import mrcfile

    with mrcfile.open(path, permissive=True) as ours, h5py.File(expanded()) as back:
        if not same(ours.data, back["data"][()]):
            yield None, "the values differ"
        given = {"voxel_size": np.nan_to_num(ours.voxel_size.tolist())}
        given |= (
            {"mrc_origin": ours.header.origin.tolist()} if any(ours.header.origin.item()) else {}
        )
        yield from in_attributes("header", given, back["data"].attrs)
        if ours.header.nsymbt:
            yield "extended header", "the extended header is missing"


FORMATS = {
    "NetCDF": (r"\.(nc4?|cdf)", ".nc", in_netcdf),
    "HDF5": (r"\.(h5|hdf5|he5|nxs)", ".h5", in_hdf5),
    "TIFF": (r"\.tiff?", ".tif", in_tiff),
    "NIfTI": (r"\.nii(\.gz)?", ".nii.gz", in_nifti),
    "FITS": (r"\.fits", ".h5", in_fits),
    "GRIB": (r"\.gri?b[12]?", ".nc", in_grib),
    "MRC": (r"(\.mrcs?|\d\.map)(\.gz)?", ".h5", in_mrc),
}


def name_of(path):
    found = (name for name, own in FORMATS.items() if re.search(f"(?i){own[0]}$", path.name))
    return next(found, None)


def of(path):
    """Return the ending to expand a file's store to, and the function that compares."""
    return FORMATS[name_of(path)][1:]
