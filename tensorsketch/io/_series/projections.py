"""Join maps only if they are in one projection."""

import contextlib
import dataclasses
import functools
from collections.abc import Collection, Sequence

from tensorsketch._base.errors import warn
from tensorsketch._base.optional import require
from tensorsketch.io._readers import geotiff

from .survey import Entry, Part


def like_the_store(store: Part, source: Part) -> list[Part]:
    """Take its labels from a GeoTIFF for a store whose axes have no names, as in version 0.2.0."""
    old, new = store.entries[store.lead], source.entries[source.lead]
    if "x" in store.entries or "x" in old.dims or not new.picture_axes or "x" not in new.dims:
        return [store, source]
    dims = tuple(f"dim_{axis}" for axis in range(len(new.dims)))
    entries = {key: entry for key, entry in source.entries.items() if key not in geotiff.LABELS}
    attrs = {k: v for k, v in new.attrs.items() if k not in ("grid_mapping", "coordinates")}
    entries[source.lead] = dataclasses.replace(new, dims=dims, axes=dims, attrs=attrs)
    return [store, dataclasses.replace(source, entries=entries)]


def check_projections(parts: Sequence[Part], placed: Collection[str]) -> None:
    """Refuse to join maps by their coordinates if those are of different projections.

    `placed` are the axes along which labels have placed the files.
    """
    first: dict[str, tuple[object, Part]] = {}
    for part in parts:
        for key, entry in part.entries.items():
            if (text := entry.attrs.get("crs_wkt")) is None:
                continue
            known, other = first.setdefault(key, (text, part))
            if known != text:
                problem = f"{part.name} has another projection than {other.name}"
                if not {"x", "y"}.isdisjoint(placed):
                    raise ValueError(f"{problem}: reproject it first, or give join='stack'")
                warn(f"{problem}, so the whole has none", UserWarning)
                return


@functools.lru_cache(16)
def _is_same_projection(first: str, second: str) -> bool:
    """Two texts may describe one projection. Only GDAL can tell."""
    with contextlib.suppress(ImportError, ValueError):
        parsed = require("rasterio").CRS.from_wkt
        return bool(parsed(first) == parsed(second))
    return False


def with_one_projection(parts: Sequence[Part]) -> list[Part]:
    """Give the first file's text to all whose projections are the same."""
    if not any("crs_wkt" in entry.attrs for part in parts for entry in part.entries.values()):
        return list(parts)
    texts: dict[str, str] = {}

    def alike(key: str, entry: Entry) -> Entry:
        text = str(entry.attrs.get("crs_wkt", ""))
        if not text or text == texts.setdefault(key, text):
            return entry
        if not _is_same_projection(texts[key], text):
            return entry
        return dataclasses.replace(entry, attrs={**entry.attrs, "crs_wkt": texts[key]})

    return [
        dataclasses.replace(part, entries={k: alike(k, e) for k, e in part.entries.items()})
        for part in parts
    ]
