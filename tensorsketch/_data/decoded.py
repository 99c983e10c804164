"""One variable of a catalogue as a field: decoded, with its labels and its size on disk."""

import math
from collections.abc import Iterable

from tensorsketch._base.errors import format_bytes, warn

from .catalogue import Catalogue, Variable
from .field import Field
from .labels import (
    Coordinate,
    Labels,
    decoded_attributes,
    distinct,
    joined_characters,
    numbers_or_text,
    plain_attributes,
)
from .stamps import stamps
from .times import is_time

_LARGEST_LABEL = 256 << 20


def decoded_field(catalogue: Catalogue, key: str) -> Field:
    """Return a variable as its writer meant it."""
    variable = catalogue.variables[key]
    field = variable.stored()
    field.decode_by(variable.encoding)
    field.labels = labels_of(catalogue, key)
    field.notes = catalogue.notes | field.notes
    if catalogue.named and key and "files" not in field.notes:
        field.notes["variable"] = key
    field.name = catalogue.name
    if field.repeatable and catalogue.files:
        field.files, field.stamps = catalogue.files, stamps(catalogue.files)
        if on_disk := sum(stamp.size for stamp in field.stamps):
            kept = [key, *catalogue.labelling(key).values()]
            field.disk_bytes = disk_bytes(catalogue, kept, on_disk)
    return field


def disk_bytes(catalogue: Catalogue, keys: Iterable[str], on_disk: int) -> int:
    """Return the part of a source's bytes that some variables take.

    Where a format does not tell, each has the share that it has of the raw values.
    """
    chosen = [catalogue.variables[key] for key in set(keys)]
    if len(chosen) == len(catalogue.variables) and catalogue.share == 1:
        told = sum(v.disk_bytes() or 0 for v in chosen if v.disk_bytes)
        return max(on_disk, told)  # it may link to other files
    per_raw_byte = on_disk * catalogue.share / (catalogue.raw_bytes or 1)

    def own(variable: Variable) -> int:
        told = variable.disk_bytes() if variable.disk_bytes else None
        if told is not None:
            return told
        return round(per_raw_byte * variable.size * variable.dtype.itemsize)

    return sum(map(own, chosen))


def labels_of(catalogue: Catalogue, key: str) -> Labels | None:
    """Return a variable's labels, if it has any."""
    variable, parts = catalogue.variables[key], key.split("/")
    above: dict[str, object] = {}
    for depth in range(len(parts)):
        above |= catalogue.groups.get("/".join(parts[:depth]), {})
    above.pop("coordinates", None)
    if variable.dims is None and not variable.attrs and not above:
        return None
    dims, coords = distinct(variable.axes), {}
    lengths = dict(zip(dims, variable.shape, strict=True))
    for name, path in catalogue.labelling(key).items():
        label = catalogue.variables[path]
        if (nbytes := label.size * label.dtype.itemsize) > _LARGEST_LABEL:
            warn(
                f"{path} labels the data, but is left out: it has {format_bytes(nbytes)}",
                UserWarning,
            )
            continue
        found = _coordinate(label, (name,) if name in variable.scales else label.axes)
        own = dict(zip(found.dims, found.values.shape, strict=False))
        if len(own) == found.values.ndim and all(lengths.get(d, n) == n for d, n in own.items()):
            coords[name], lengths = found, lengths | own
    title = parts[-1] if catalogue.named and key else None
    return Labels(dims, coords, decoded_attributes(variable.attrs), title, plain_attributes(above))


def _coordinate(variable: Variable, dims: tuple[str, ...]) -> Coordinate:
    values = variable.values()
    if "grid_mapping_name" not in variable.attrs:  # that one is all attributes, and seldom written
        values = variable.encoding.decode(values)
    if values.dtype == "S1" and values.ndim and math.prod(values.shape):
        values, dims = joined_characters(values), dims[:-1]
    elif values.dtype == "i1" and variable.attrs.get("dtype") == "bool":  # as xarray stores them
        values = values.astype(bool)
    attrs = decoded_attributes(variable.attrs)
    return Coordinate(dims, numbers_or_text(values), attrs, is_time(attrs))
