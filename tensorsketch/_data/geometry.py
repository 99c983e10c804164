"""Attributes that place a grid or name its steps, which a selection must move or forget."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from tensorsketch_backends import Array

Pick: TypeAlias = "int | range | Array"
Runs: TypeAlias = Mapping[str, range | None]  # None if an axis is gone, or is unevenly spaced

VOXEL_AXES = ("x", "y", "z")  # those that a NIfTI volume's affine places
GEO_TAGS = ("ModelPixelScaleTag", "ModelTiepointTag", "ModelTransformationTag")
# The distance between the steps of an axis, by OME's names.
SPACINGS = {
    **{"PhysicalSizeX": "width", "PhysicalSizeY": "height", "PhysicalSizeZ": "depth"},
    "TimeIncrement": "time",
}
# Lists with one item for each step of an axis.
_BY_STEP = {
    **dict.fromkeys(["band_names", "band_units", "band_colors", "band_tags"], "band"),
    "channel_names": "channel",
}
# What is true only of the whole array, or only of all its planes.
_OF_THE_WHOLE = re.compile(
    rf"{'|'.join(GEO_TAGS)}|gcps|rpcs|ome_xml|ImageJ_[xyz]origin|mrc_(origin|start)"
    r"|nifti_(slice_\w+|extensions)"
)
_OF_ALL_PLANES, _OF_ALL_CHANNELS = re.compile("ImageJ_Labels"), re.compile("ImageJ_(LUTs|Ranges)")
_OF_WCS = re.compile(r"(C(RPIX|RVAL|DELT|TYPE|UNIT|ROTA)\d+|(CD|PC|PV|PS)\d+_\d+|WCSAXES)[A-Z]?")
_OF_DISTORTION = re.compile(r"[AB]P?_(ORDER|\d+_\d+)|(CPDIS|D2IMDIS)\d")
_RESOLUTIONS = ("XResolution", "YResolution", "voxel_size")


def attributes_of_part(
    attrs: Mapping[str, Any], picks: Mapping[str, Pick], lengths: Mapping[str, int | None]
) -> dict[str, Any]:
    """Return the attributes that are true of a part, given its positions along all its axes.

    >>> picks, lengths = {"row": range(9), "column": range(2, 9)}, {"row": 9, "column": 9}
    >>> attributes_of_part({"CRPIX1": 5, "OBJECT": "M31"}, picks, lengths)
    {'CRPIX1': 3, 'OBJECT': 'M31'}
    """
    runs = {dim: _as_run(pick) for dim, pick in picks.items()}
    cut = {dim for dim, run in runs.items() if run != range(lengths[dim] or 0)}
    if not cut:
        return dict(attrs)
    gone = [_OF_THE_WHOLE, *([_OF_ALL_PLANES] if cut - {"height", "width"} else [])]
    gone += [_OF_ALL_CHANNELS] if "channel" in cut else []
    kept = {k: v for k, v in attrs.items() if not any(names.fullmatch(k) for names in gone)}
    for move in (_move_spacings, _move_affines, _move_geo_transform):
        move(kept, runs)
    _move_wcs(kept, list(picks.values())[::-1])
    for name, dim in _BY_STEP.items():
        if name in kept and dim in cut:
            items = np.ravel(np.array(kept.pop(name), object))
            if len(items) == lengths[dim]:
                kept[name] = np.ravel(items[np.asarray(picks[dim])]).tolist()
    return kept


def _as_run(pick: Pick) -> range | None:
    """Return positions as a range, if they keep their axis and are evenly spaced."""
    if isinstance(pick, range):
        return pick
    if not np.ndim(pick):
        return None
    places = np.asarray(pick)
    step = int(places[1] - places[0]) if len(places) > 1 else 1
    even = step and (np.diff(places) == step).all()
    return range(places[0], places[-1] + step, step) if even else None


def _numbers(value: object, count: int) -> Array | None:
    """Return an attribute as so many floats, if it has that form."""
    if value is None:
        return None
    try:
        return np.array(value.split() if isinstance(value, str) else value, float).reshape(count)
    except (TypeError, ValueError):
        return None


def _move_spacings(attrs: dict[str, Any], runs: Runs) -> None:
    """A spacing of an axis that has no name is kept only if no axis is strided."""
    is_strided = any(run is not None and abs(run.step) != 1 for run in runs.values())
    for name, dim in SPACINGS.items():
        if name in attrs and (spacing := _numbers(attrs[name], 1)) is not None:
            if (run := runs.get(dim)) is not None:
                attrs[name] = attrs[name] if abs(run.step) == 1 else spacing.item() * abs(run.step)
            elif dim in runs or is_strided:
                del attrs[name]
    for name in _RESOLUTIONS:
        if is_strided or (None in runs.values() and name == "voxel_size"):
            attrs.pop(name, None)


def _move_affines(attrs: dict[str, Any], runs: Runs) -> None:
    if not runs.keys() >= set(VOXEL_AXES):
        return
    times, step = runs.get("t"), _numbers(attrs.get("time_step"), 1)
    if times and step is not None and "affine" in attrs and (times.start or times.step != 1):
        attrs["nifti_toffset"] = float(attrs.get("nifti_toffset", 0)) + times.start * step.item()
        attrs["time_step"] = abs(times.step) * step.item()
    even = [run for dim in VOXEL_AXES if (run := runs[dim])]
    for name in ("affine", "nifti_qform"):
        if (affine := _numbers(attrs.get(name), 16)) is not None:
            del attrs[name]
            if len(even) == 3:
                to_whole = np.diag([*(run.step for run in even), 1.0])
                to_whole[:3, 3] = [run.start for run in even]
                attrs[name] = (affine.reshape(4, 4) @ to_whole).ravel().tolist()
    if (sides := _numbers(attrs.pop("nifti_pixdim", None), 3)) is not None and len(even) == 3:
        attrs["nifti_pixdim"] = (sides * [abs(run.step) for run in even]).tolist()


def _move_geo_transform(attrs: dict[str, Any], runs: Runs) -> None:
    """GDAL's six numbers place the corners of pixels. A strided pixel keeps its centre."""
    numbers, x, y = _numbers(attrs.pop("GeoTransform", None), 6), runs.get("x"), runs.get("y")
    if numbers is not None and x and y:
        corner = [run.start + (1 - run.step) / 2 for run in (x, y)]
        to_whole = np.array([[1, 0, 0], [corner[0], x.step, 0], [corner[1], 0, y.step]])
        moved = numbers.reshape(2, 3) @ to_whole
        attrs["GeoTransform"] = " ".join(map(repr, moved.ravel().tolist()))


def _move_wcs(attrs: dict[str, Any], picks: Sequence[Pick]) -> None:
    """Move FITS's world coordinates, or drop them all. `picks` start with the last axis.

    They may describe more axes than the image has, but only after the image's own.
    """
    pixels = {name: found for name in attrs if (found := re.fullmatch(r"CRPIX(\d+)([A-Z]?)", name))}
    runs = [range(pick, pick + 1) if isinstance(pick, int) else _as_run(pick) for pick in picks]
    are_gone = [isinstance(pick, int) for pick in picks]
    is_distorted = any(map(_OF_DISTORTION.fullmatch, attrs))
    if pixels and (
        are_gone != sorted(are_gone)
        or any(run is None or (run.step != 1 and is_distorted) for run in runs)
        or any(_numbers(attrs[name], 1) is None for name in pixels)
    ):
        for name in [n for n in attrs if _OF_WCS.fullmatch(n) or _OF_DISTORTION.fullmatch(n)]:
            del attrs[name]
        return
    for name, found in pixels.items():
        axis, version = int(found[1]), found[2]
        if not (1 <= axis <= len(runs) and (run := runs[axis - 1])):
            continue
        attrs[name] = attrs[name] - run.start
        if run.step != 1:
            attrs[name] = (attrs[name] - 1) / run.step + 1
            kinds = {key[:2] for key in attrs if re.fullmatch(rf"(CD|PC)\d+_\d+{version}", key)}
            if "PC" in kinds:
                attrs.setdefault(f"PC{axis}_{axis}{version}", 1.0)
            elif not kinds:
                attrs.setdefault(f"CDELT{axis}{version}", 1.0)
            steps = rf"(CD|PC)\d+_{axis}{version}" if kinds else f"CDELT{axis}{version}"
            attrs |= {key: attrs[key] * run.step for key in attrs if re.fullmatch(steps, key)}
