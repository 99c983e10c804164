"""Write a model, or a part of it, as a full array, one block at a time."""

import json
import math
import re
import shutil
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from tensorsketch._base.arrays import tiles
from tensorsketch._base.errors import format_bytes
from tensorsketch._base.optional import require
from tensorsketch._data.labels import VALID_RANGE, Labels
from tensorsketch._model.indexing import Indexable
from tensorsketch_backends import Array

from ._atomic import replacing

Progress = Callable[[int, int | None], None]


class Part:
    """The part of a model that integers and slices select."""

    def __init__(self, model: Indexable, key: Sequence[int | slice] = ()) -> None:
        if len(key) > model.ndim:
            raise ValueError(f"{len(key)} axes were selected, but the model has {model.ndim}")
        self.model, self.picks = model, []
        for axis, length in enumerate(model.shape):
            try:
                self.picks.append(range(length)[key[axis] if axis < len(key) else slice(None)])
            except IndexError:
                raise ValueError(
                    f"index {key[axis]} is out of range for axis {axis} of length {length}"
                ) from None
        self.shape = tuple(len(pick) for pick in self.picks if isinstance(pick, range))
        labels = getattr(model, "_labels", None) or Labels.default(model.ndim)
        self.labels = labels.picked(self.picks).renamed(_legal)
        if 0 in self.shape:
            raise ValueError(f"the selection is empty: its shape is {self.shape}")

    @property
    def nbytes(self) -> int:
        """The size of the part when rebuilt."""
        return math.prod(self.shape) * self.model.dtype.itemsize

    def places(self) -> list[tuple[slice, ...]]:
        """Return the place of each block."""
        return tiles(self.shape, self.model._backend.block_bytes // self.model.dtype.itemsize)

    def blocks(self, progress: Progress) -> Iterator[tuple[tuple[slice, ...], Array]]:
        """Yield each block's place in the part, and its values on the host, in C order."""
        backend, places = self.model._backend, self.places()
        for done, place in enumerate(places):
            runs = iter(place)
            key = [p if isinstance(p, int) else _as_slice(p[next(runs)]) for p in self.picks]
            yield place, backend.to_host(self.model[tuple(key)])
            progress(done + 1, len(places))


def _legal(name: str) -> str:
    """Return a name that NetCDF allows. It is the strictest of the formats."""
    name = re.sub(r"[/\x00-\x1f\x7f]", "_", name).strip()
    return name if re.match(r"\w", name) else f"x{name}"


def _as_slice(run: range) -> slice:
    return slice(run.start, run.stop if run.stop >= 0 else None, run.step)


def write(path: Path, part: Part, progress: Progress) -> None:
    """Write a part in the format that the path's suffix names."""
    if path.suffix.lower() not in _WRITERS:
        raise ValueError(
            f"cannot tell a format from the name {path}: end it in {', '.join(_WRITERS)}"
        )
    with replacing(path) as temporary:
        free = shutil.disk_usage(temporary.parent).free
        if part.nbytes > free:
            raise ValueError(
                f"{path} would take {format_bytes(part.nbytes)}, but the disk has "
                f"{format_bytes(free)} free: select a part"
            )
        try:
            _WRITERS[path.suffix.lower()](temporary, part, progress)
        except RuntimeError as error:  # how HDF5 and NetCDF tell of a full disk
            raise OSError(None, f"writing failed, perhaps on a full disk: {error}") from error


def _write_npy(path: Path, part: Part, progress: Progress) -> None:
    header = {"descr": part.model.dtype.str, "fortran_order": False, "shape": part.shape}
    with open(path, "xb") as file:
        np.lib.format.write_array_header_1_0(file, header)
        for _, block in part.blocks(progress):
            file.write(np.ascontiguousarray(block).data)


def _fill(target: Any, part: Part, progress: Progress) -> None:
    for place, block in part.blocks(progress):
        target[place] = block


def _name(labels: Labels) -> str:
    name = labels.name or "data"
    return f"{name}_data" if name in labels.coords or name in labels.dims else name


def _flat(attributes: dict[str, Any]) -> dict[str, Any]:
    """Return attributes as text and numbers.

    Names with an underscore first are reserved, and a valid range would hide cells that the
    model's error took outside it.
    """

    def fits(value: Any) -> bool:
        items = value if isinstance(value, list) else [value]
        return {type(item) for item in items} in ({str}, {int}, {float}, {int, float})

    return {
        key: value if fits(value) else json.dumps(value)
        for key, value in attributes.items()
        if not key.startswith("_") and key not in VALID_RANGE
    }


def _attributes(labels: Labels) -> dict[str, Any]:
    others = " ".join(key for key in labels.coords if key not in labels.dims)
    return _flat(labels.attrs) | ({"coordinates": others} if others else {})


def _coordinates(labels: Labels) -> Any:
    dataset = labels.dataset(decode=False).reset_coords()
    for variable in dataset.variables.values():
        variable.attrs, variable.encoding = _flat(variable.attrs), {"_FillValue": None}
    return dataset


def _write_netcdf(path: Path, part: Part, progress: Progress) -> None:
    labels, dtype = part.labels, part.model.dtype
    if dtype.kind == "c":
        raise ValueError("NetCDF has no complex numbers: write .h5, .zarr or .npy")
    _coordinates(labels).to_netcdf(path, engine="netcdf4")
    with require("netCDF4").Dataset(path, "a") as file:
        for dim, length in zip(labels.dims, part.shape, strict=True):
            if dim not in file.dimensions:
                file.createDimension(dim, length)
        variable = file.createVariable(_name(labels), dtype, labels.dims, fill_value=math.nan)
        variable.setncatts(_attributes(labels))
        variable.set_auto_maskandscale(False)
        _fill(variable, part, progress)


def _write_hdf5(path: Path, part: Part, progress: Progress) -> None:
    labels = part.labels
    with require("h5py").File(path, "x") as file:
        # Tracking their order lifts the limit on the size of attributes.
        dataset = file.create_dataset(_name(labels), part.shape, part.model.dtype, track_order=True)
        dataset.attrs.update(_attributes(labels))
        for axis, dim in enumerate(labels.dims):
            dataset.dims[axis].label = dim
        for key, (dims, values, attrs, _) in labels.coords.items():
            stored = values.astype(object) if values.dtype.kind == "U" else values
            scale = file.create_dataset(key, data=stored, track_order=True)
            scale.attrs.update(_flat(attrs))
            if dims == (key,):
                scale.make_scale(key)
                dataset.dims[labels.dims.index(key)].attach_scale(scale)
        _fill(dataset, part, progress)


def _write_zarr(path: Path, part: Part, progress: Progress) -> None:
    zarr, labels, dtype = require("zarr"), part.labels, part.model.dtype
    with warnings.catch_warnings(action="ignore"):  # about text, which Zarr 3 has not settled
        _coordinates(labels).to_zarr(path, consolidated=False, zarr_format=3)
        array = zarr.open_group(path).create_array(
            _name(labels),
            shape=part.shape,
            chunks=tuple(run.stop for run in part.places()[0]),
            dtype=dtype,
            dimension_names=labels.dims,
            attributes=_attributes(labels),
        )
        _fill(array, part, progress)
        zarr.consolidate_metadata(path)


_WRITERS = {
    ".npy": _write_npy,
    ".nc": _write_netcdf,
    ".h5": _write_hdf5,
    ".hdf5": _write_hdf5,
    ".zarr": _write_zarr,
}
