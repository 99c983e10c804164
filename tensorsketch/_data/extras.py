"""What a source has besides its variables and their attributes."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

_MOST_NAMED = 50  # of the things that are left out


@dataclasses.dataclass(frozen=True)
class Extras:
    """A store keeps these in its record, since Zarr has no place for them.

    Attributes
    ----------
    hard_links, soft_links : mapping
        For each further path of an HDF5 data set or group, the path that it is listed under.
    dimensions : mapping
        The length of each NetCDF dimension that no variable has, by its path.
    left_out : sequence of str
        Names what the reader has not taken from the source.
    """

    hard_links: Mapping[str, str] = dataclasses.field(default_factory=dict)
    soft_links: Mapping[str, str] = dataclasses.field(default_factory=dict)
    dimensions: Mapping[str, int] = dataclasses.field(default_factory=dict)
    left_out: Sequence[str] = ()

    @property
    def links(self) -> dict[str, str]:
        """Those of both kinds."""
        return {**self.hard_links, **self.soft_links}

    def joined(self, other: "Extras") -> "Extras":
        """Return the extras of two sources. Where they differ, the first one's are kept."""
        ours, theirs = self.links, other.links
        clashes = [
            f"the link from {path} to {target}"
            for path, target in theirs.items()
            if ours.get(path, target) != target
        ]
        named = list(dict.fromkeys([*self.left_out, *other.left_out, *clashes]))
        return Extras(
            {**{k: v for k, v in other.hard_links.items() if k not in ours}, **self.hard_links},
            {**{k: v for k, v in other.soft_links.items() if k not in ours}, **self.soft_links},
            {**other.dimensions, **self.dimensions},
            named if len(named) <= _MOST_NAMED else [*named[:_MOST_NAMED], "and more"],
        )

    def with_paths(self, moved: Callable[[str], str]) -> Self:
        """Return the same under other names."""
        return dataclasses.replace(
            self,
            hard_links={moved(path): moved(target) for path, target in self.hard_links.items()},
            soft_links={moved(path): moved(target) for path, target in self.soft_links.items()},
            dimensions={moved(path): length for path, length in self.dimensions.items()},
        )

    def as_json(self) -> dict[str, Any]:
        """Return the fields that are not empty."""
        return {name: own for name, own in vars(self).items() if own}
