"""Open whatever a user passes as a source."""

import dataclasses
import functools
from collections.abc import Sequence

from tensorsketch._base import checks
from tensorsketch._base.errors import reading
from tensorsketch._base.locations import Location, absolute
from tensorsketch._data.catalogue import Catalogue
from tensorsketch._data.decoded import decoded_field
from tensorsketch._data.extras import Extras
from tensorsketch._data.field import Field
from tensorsketch._data.objects import field_of

from ._readers.formats import files_of, listed_files, open_file, passed_over
from ._readers.given import Source, catalogue_of_object, holds_several, places_of
from ._readers.request import ReadOptions
from ._series.series import open_series

_DEFAULTS = ReadOptions()


def reopenable(source: Source) -> Source:
    """Return a source's paths as any process can open them."""
    places = places_of(source)
    if places is None:
        return source
    return list(map(absolute, places)) if isinstance(places, list) else absolute(places)


def open_catalogue(source: Source, options: ReadOptions) -> Catalogue | None:
    """Return the variables of files, or of an object of a format's library. Others have none."""
    places = places_of(source)
    if isinstance(places, list):
        name = f"{places[0]} and the other files"
        return _of_series(listed_files(places), options, name, listed=True)
    if places is not None:
        return _of_path(places, options)
    catalogue = catalogue_of_object(source, strict=options.every)
    allowed = ["variable"] if holds_several(source) and catalogue else []
    options.refuse_all_but(allowed, f"applies to files, not to a {type(source).__name__}")
    return catalogue


def _of_path(path: Location, options: ReadOptions) -> Catalogue:
    files = files_of(path)
    if files is None:
        return open_file(path, options)
    catalogue = _of_series(files, options, str(path), listed=False)
    others = Extras(left_out=passed_over(path, catalogue.all_files))
    catalogue.extras = others.joined(catalogue.extras)
    return catalogue


def _of_series(
    files: Sequence[Location], options: ReadOptions, name: str, listed: bool
) -> Catalogue:
    if options.join is not None:
        checks.choice("join", options.join, ("stack", "concat"))
    open_one = functools.partial(_of_path, options=dataclasses.replace(options, join=None))
    with reading(name):
        catalogue = open_series(files, open_one, options, listed)
    catalogue.name = name
    catalogue.notes = {"format": "list" if listed else "folder", **catalogue.notes}
    return catalogue


def open_field(source: Source, options: ReadOptions = _DEFAULTS, axis: int = 0) -> Field:
    """Return a path, an array or an iterable of blocks along `axis` as a field."""
    if isinstance(source, Field):
        return source
    catalogue = open_catalogue(source, options)
    if catalogue is None:
        return field_of(source, axis)
    with catalogue:
        with reading(catalogue.name):
            field = decoded_field(catalogue, catalogue.choose(options.variable))
        field.resources.push(catalogue.resources.pop_all())
    field.raw = catalogue.raw
    if field.files:
        field.reopen = functools.partial(open_field, reopenable(source), options)
    return field
