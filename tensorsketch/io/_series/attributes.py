"""The attributes of a whole. Those that differ between its files are kept for each file."""

import json
from collections.abc import Mapping, Sequence

from tensorsketch._base.errors import warn
from tensorsketch._data.labels import BOUNDS, CITING, cited_names, plain_attributes
from tensorsketch._data.units import plain_units

Owned = tuple[str, Mapping[str, object]]  # a file's name, and attributes in it

BY_FILE = "_by_file"  # ends the name of an attribute that gives each file's value, as JSON
_MOST_TEXT = 1 << 16  # characters in one of those
# What these say is needed to read the values, so a file that leaves one out is taken to agree.
_OF_MEANING = {"units", "standard_name", "flag_values", "flag_masks", "flag_meanings", *CITING}


def short_names(paths: Sequence[str]) -> dict[str, str]:
    """Return the files' names without the folder that all are in."""
    folder = paths[0][: paths[0].rfind("/") + 1]
    for path in paths:
        while not path.startswith(folder):
            folder = folder[: folder.rfind("/", 0, -1) + 1]
    return {path: path.removeprefix(folder) for path in paths}


def joined_attributes(owners: Sequence[Owned], of: str, appending: bool) -> dict[str, object]:
    """Return the attributes `of` a variable or a group, given those that it has in each file.

    In `appending`, the first file is a store, whose attributes hold unless another differs.
    """
    plain = {id(attrs): attrs for _, attrs in owners}
    if len(plain) == 1:
        return dict(owners[0][1])
    plain = {number: plain_attributes(attrs) for number, attrs in plain.items()}
    texts = {n: {k: json.dumps(v) for k, v in attrs.items()} for n, attrs in plain.items()}
    names = (str(name).removesuffix(BY_FILE) for attrs in plain.values() for name in attrs)
    joined = loosest_bound([attrs for _, attrs in owners])
    for name in [name for name in dict.fromkeys(names) if name not in BOUNDS.values()]:
        given = [attrs[name] for _, attrs in owners if name in attrs]
        versions = {own.get(name) for own in texts.values() if name in own or name + BY_FILE in own}
        if name == "coordinates":
            cited = (c for attrs in plain.values() for c in cited_names(attrs, [name]))
            joined[name] = given[0] if len(versions) == 1 else " ".join(dict.fromkeys(cited))
            continue
        if name == "units":
            versions = {str(plain_units(units)) for units in given if str(units).strip()}
            given.sort(key=lambda units: not str(units).strip())
        if given and (len(versions) <= 1 or name in CITING):
            joined[name] = given[0]
        asked = [*texts.values()][: 1 if appending else None]
        lacking = name not in _OF_MEANING and any(own and name not in own for own in asked)
        if len(versions) > 1 or lacking or any(name + BY_FILE in own for own in texts.values()):
            values = [(file, plain[id(attrs)]) for file, attrs in owners]
            joined[name + BY_FILE] = _by_file(name, values, of)
    return joined


def loosest_bound(all_attrs: Sequence[Mapping[str, object]]) -> dict[str, object]:
    """Return a recorded bound that is true of all parts. A largest error bounds the RMSE too."""
    bounds = [pair for attrs in all_attrs for pair in bounds_in(attrs)]
    return {BOUNDS[common_kind(bounds)]: max(size for _, size in bounds)} if bounds else {}


def bounds_in(attrs: Mapping[str, object]) -> list[tuple[str, float]]:
    """Return the kind and the size of any bound that attributes record."""
    return [(kind, float(attrs[name])) for kind, name in BOUNDS.items() if name in attrs]  # type: ignore[arg-type]


def common_kind(bounds: Sequence[tuple[str, float]]) -> str:
    """Return the kind of bound that each of these implies. A bound of 0 implies any."""
    kinds = {kind for kind, size in bounds if size}
    if "relative_error" not in kinds:
        return "rmse" if any(kind == "rmse" for kind, _ in bounds) else "max_error"
    if len(kinds) > 1:
        raise ValueError(
            "a bound relative to each value cannot be combined with one in the data's units, which "
            "some of this data was packed with: use one kind of bound, or the original data"
        )
    return "relative_error"


def _by_file(name: str, owners: Sequence[Owned], of: str) -> str:
    """Return an attribute's value in each file. A store brings those of its own files."""
    values: dict[str, object] = {}
    for file, attrs in owners:
        own = {file: attrs[name]} if name in attrs else {}
        try:
            own = dict(json.loads(str(attrs[name + BY_FILE])))
        except (KeyError, ValueError, TypeError):
            own |= (
                {f"{file} ({name}{BY_FILE})": attrs[name + BY_FILE]}
                if name + BY_FILE in attrs
                else {}
            )
        for key, value in own.items():
            values[key if values.get(key, value) == value else f"{key} #{len(values) + 1}"] = value
    if len(text := json.dumps(values)) <= _MOST_TEXT and "..." not in values:
        return text
    if "..." not in values:
        warn(
            f"the attribute {name} of {of} differs between the files, and has too much text to "
            "keep for each: only the first and the last are kept",
            UserWarning,
        )
    first, *_, last = [*values.items(), *values.items()]
    return json.dumps(dict([first, ("...", None), last]))
