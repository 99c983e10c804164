"""A call of `pack`, checked as far as it can be with nothing open."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path

from tensorsketch._base import checks
from tensorsketch._base.locations import Location, Remote
from tensorsketch._data.catalogue import Catalogue
from tensorsketch._data.labels import dim_named
from tensorsketch._execute.progress import Progress
from tensorsketch.io._readers.given import Source, places_of
from tensorsketch.io._readers.request import ReadOptions
from tensorsketch.io._stores.place import is_open_store, is_same_store, location_of
from tensorsketch_backends import Device

from .bounds import Bounds
from .layout import Sides
from .sites import Site
from .sources import opened, stores_behind


@dataclasses.dataclass(frozen=True, kw_only=True)
class Request:
    """Its arguments. `variables` is empty if all are wanted.

    `names` are the store's for those of the source that some file systems do not allow.
    """

    source: Source
    site: Site
    reading: ReadOptions
    variables: Sequence[str]
    bounds: Bounds
    chunks: Sides
    shards: Sides
    axis: int | str | None
    append: bool
    update: bool
    force: bool
    verify: bool
    device: Device
    progress: Progress | bool | None
    names: Mapping[str, str] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.changes and self.force:
            verb = "update changes" if self.update else "append adds to"
            raise ValueError(f"{verb} a store, and force replaces it: give one of them")
        if self.reading.dtype is not None and self.reading.shape is None:
            raise ValueError("dtype is the type of raw binary, and goes with its shape")

    @property
    def changes(self) -> bool:
        """Whether it is for a store that exists."""
        return self.append or self.update

    def open(self, axis: int = 0) -> Catalogue:
        """Open the source. Unless the request numbers an axis, blocks follow along this one."""
        axis = self.axis if isinstance(self.axis, int) else axis
        return opened(self.source, self.reading, self.variables, axis)

    def with_named_sides(self, catalogue: Catalogue) -> "Request":
        """Return it with `chunks` and `shards` by the source's own names for its axes."""

        def named(sides: Sides) -> Sides:
            if not isinstance(sides, Mapping):
                return sides
            return {_own_name(dim, catalogue): side for dim, side in sides.items()}

        return dataclasses.replace(self, chunks=named(self.chunks), shards=named(self.shards))

    def dimension(self, catalogue: Catalogue) -> str | None:
        """Return the name of the axis that was given. A number counts in the largest variable."""
        if self.axis is None:
            return None
        if not isinstance(self.axis, str):
            dims = catalogue.variables[catalogue.largest()].axes
            return dims[checks.axis(self.axis, len(dims))]
        known = dict.fromkeys(dim for v in catalogue.variables.values() for dim in v.axes)
        single = catalogue.variables.get(self.axis)  # a label of which later steps make an axis
        if (dim := _own_name(self.axis, catalogue)) not in known and not (
            single and not single.shape
        ):
            raise ValueError(f"there is no axis {self.axis!r}: the axes are {', '.join(known)}")
        return dim

    def check_apart(self, files: Sequence[Location]) -> None:
        """Refuse to write a store that the source reads from."""
        site, places = self.site, places_of(self.source)
        behind = stores_behind(self.source) if places is None and self.force else []
        behind += [self.source] * is_open_store(self.source)
        given = [*files, *(places if isinstance(places, list) else [places])]
        if any(is_same_store(store, site.where) for store in behind) or any(
            _overlap(place, site.location) for place in [*given, *map(location_of, behind)]
        ):
            raise ValueError(f"{site} is the source, or overlaps it: that is never changed")


def _own_name(dim: str, catalogue: Catalogue) -> str:
    """A name such as `dim_0` that no axis has counts in the largest variable."""
    if any(dim in variable.axes for variable in catalogue.variables.values()):
        return dim
    return dim_named(dim, catalogue.variables[catalogue.largest()].axes)


def _overlap(first: Location | None, second: Location | None) -> bool:
    """Say whether two places are the same, or one is within the other."""
    if isinstance(first, Path) and isinstance(second, Path):
        first, second = first.resolve(), second.resolve()
        return first.is_relative_to(second) or second.is_relative_to(first)
    if not (isinstance(first, Remote) and isinstance(second, Remote)):
        return False
    shorter, longer = sorted((f"{own.url.rstrip('/')}/" for own in (first, second)), key=len)
    return longer.startswith(shorter)
