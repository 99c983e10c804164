"""A call of `pack`, checked as far as it can be with nothing open."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

from tensorsketch._base import checks
from tensorsketch._base.locations import Location, has_zarr_mark
from tensorsketch._data.catalogue import Catalogue
from tensorsketch._execute.progress import Progress
from tensorsketch.io._readers.given import Source, places_of
from tensorsketch.io._readers.request import ReadOptions
from tensorsketch_backends import Device

from .bounds import Bounds
from .layout import Sides
from .sources import opened, stores_behind

_OF_FILES = {".nc", ".nc4", ".h5", ".hdf5", ".npy", ".npz", ".tif", ".tiff", ".zip"}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Request:
    """Its arguments. `variables` is empty if all are wanted."""

    source: Source
    store: Path
    reading: ReadOptions
    variables: Sequence[str]
    bounds: Bounds
    chunks: Sides
    shards: Sides
    axis: int | str | None
    append: bool
    force: bool
    verify: bool
    device: Device
    progress: Progress | bool | None

    def __post_init__(self) -> None:
        if self.append and self.force:
            raise ValueError("append adds to a store, and force replaces it: give one of them")
        if self.reading.dtype is not None and self.reading.shape is None:
            raise ValueError("dtype is the type of raw binary, and goes with its shape")

    def open(self, axis: int = 0) -> Catalogue:
        """Open the source. Unless the request numbers an axis, blocks follow along this one."""
        axis = self.axis if isinstance(self.axis, int) else axis
        return opened(self.source, self.reading, self.variables, axis)

    def dimension(self, catalogue: Catalogue) -> str | None:
        """Return the name of the axis that was given. A number counts in the largest variable."""
        if self.axis is None:
            return None
        if not isinstance(self.axis, str):
            dims = catalogue.variables[catalogue.largest()].axes
            return dims[checks.axis(self.axis, len(dims))]
        known = dict.fromkeys(dim for v in catalogue.variables.values() for dim in v.axes)
        single = catalogue.variables.get(self.axis)  # a label of which later steps make an axis
        if self.axis not in known and not (single and not single.shape):
            raise ValueError(f"there is no axis {self.axis!r}: the axes are {', '.join(known)}")
        return self.axis

    def check_store(self, files: Sequence[Location]) -> None:
        """Refuse a place that cannot be written, or whose writing would harm something."""
        store, places = self.store, places_of(self.source)
        if not store.parent.is_dir():
            raise FileNotFoundError(f"cannot write {store}: {store.parent} does not exist")
        behind = stores_behind(self.source) if places is None and self.force else []
        for place in [*files, *behind, *(places if isinstance(places, list) else [places])]:
            path = place.resolve() if isinstance(place, Path) else None
            if path and (path.is_relative_to(store) or store.is_relative_to(path)):
                raise ValueError(f"{store} is the source, or overlaps it: that is never changed")
        is_store = has_zarr_mark(store)
        if store.exists() and not is_store and (not store.is_dir() or any(store.iterdir())):
            raise FileExistsError(f"{store} exists, and is no Zarr store: choose another name")
        if store.suffix.lower() in _OF_FILES and not store.exists():
            raise ValueError(
                f"a store is a Zarr folder, and no {store.suffix} file: name it {store.stem}.zarr"
            )
