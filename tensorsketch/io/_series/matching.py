"""Give the same name to what is the same in all files, and other names to what is not."""

import collections
import dataclasses
import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from tensorsketch._base.errors import warn
from tensorsketch._data.labels import citing_renamed, distinct
from tensorsketch._data.units import plain_units
from tensorsketch.io._readers.grib import OF_PARAMETER

from .conforming import Form
from .labelling import same_values
from .survey import Entry, Part

# The global attributes by which CMIP and others tell the members of an ensemble apart.
MEMBER_ATTRIBUTES = (
    *("source_id", "model_id", "experiment_id", "sub_experiment_id", "variant_label"),
    *("realization", "realization_index", "member", "member_id", "ensemble_member"),
)
_OF_GRIB = ("GRIB_typeOfLevel", "GRIB_stepType", "GRIB_gridType")


def families_of(parts: Sequence[Part]) -> list[int]:
    """Number the parts, so that those which share a main variable have the same number."""
    kinds: list[frozenset[str]] = []
    for mains in dict.fromkeys(part.mains for part in parts):
        related = [kind for kind in kinds if kind & mains]
        kinds = [kind for kind in kinds if kind not in related] + [mains.union(*related)]
    numbers = {key: number for number, kind in enumerate(kinds) for key in kind}
    return [numbers[part.lead] for part in parts]


def _renamed(part: Part, keys: Mapping[str, str]) -> Part:
    """Give some variables other paths in their groups, and cite them so."""
    names = {old.rpartition("/")[2]: new.rpartition("/")[2] for old, new in keys.items()}
    entries = {
        keys.get(key, key): dataclasses.replace(entry, attrs=citing_renamed(entry.attrs, names))
        for key, entry in part.entries.items()
    }
    groups = {key: citing_renamed(attrs, names) for key, attrs in part.groups.items()}
    return dataclasses.replace(part, entries=entries, groups=groups)


def as_one_variable(parts: Sequence[Part], asked: bool) -> list[Part]:
    """Join files that each have one tensor, under several names. The whole is called "data".

    Unless that is `asked` for, it is refused for variables with named axes: those mean something.
    """
    leads = list(dict.fromkeys(part.lead for part in parts))
    if len(leads) == 1:
        return list(parts)
    shown = ", ".join(leads[:4]) + ", ..." * (len(leads) > 4)
    if any(part.entries[part.lead].named for part in parts):
        if not asked:
            raise ValueError(
                f"the files hold different variables ({shown}): choose one with variable, or "
                "take them as one tensor with join='stack'"
            )
        warn(f"different variables ({shown}) are joined as one, called data", UserWarning)
    return [_renamed(part, {part.lead: "data"}) for part in parts]


def check_names(parts: Sequence[Part]) -> None:
    """Refuse files that cannot be one data set, since their arrays have no distinct names."""
    owners = {key: part for part in reversed(parts) for key in part.entries}
    clashes = [(owners[""], part) for part in parts if "" in owners and "" not in part.entries]
    for key, part in owners.items():
        groups = itertools.accumulate(key.split("/")[:-1], "{}/{}".format)
        clashes += [(owners[group], part) for group in groups if group in owners]
    if clashes:
        first, second = clashes[0]
        raise ValueError(
            f"{first.name} and {second.name} are not parts of one data set, since an array of the "
            "first has no name, or that of a group of the second: pack each into its own store"
        )


def with_own_scalars(parts: Sequence[Part]) -> list[Part]:
    """Rename a single value that is not the same for all variables, as CMIP's `height` is not."""
    families = collections.defaultdict(list)
    for part, family in zip(parts, families_of(parts), strict=True):
        families[family].append(part)
    taken = {key for part in parts for key in part.entries}
    renamed: dict[int, dict[str, str]] = {}
    scalars = {key for part in parts for key, e in part.entries.items() if not e.shape}
    for key in sorted(scalars) if len(families) > 1 else ():
        columns = {
            family: [part.entries[key] for part in members if key in part.entries]
            for family, members in families.items()
        }
        if _is_one_value(itertools.chain(*columns.values())):
            continue
        for family, column in columns.items():
            if column and _is_one_value(column):
                lead = min(families[family][0].mains).rpartition("/")[2]
                name = distinct([*taken, f"{key}_{lead}"])[-1]
                renamed.setdefault(family, {})[key] = name
    pairs = zip(parts, families_of(parts), strict=True)
    return [_renamed(part, renamed[f]) if f in renamed else part for part, f in pairs]


def with_stores_scalars(store: Part, source: Part) -> list[Part]:
    """Do that for a source of a store, whose own names stay."""
    names, is_new = {}, source.mains.isdisjoint(store.entries)
    for key, entry in source.entries.items():
        if entry.is_label and not entry.shape and not entry.is_dated:
            own = [f"{key}_{main.rpartition('/')[2]}" for main in sorted(source.mains)]
            kept, other = [name for name in own if name in store.entries], store.entries.get(key)
            if kept or (is_new and other and not other.shape and not same_values(other, entry)):
                names[key] = (kept or own)[0]
    return [store, _renamed(source, names) if names else source]


def _is_one_value(entries: Iterable[Entry]) -> bool:
    first, *others = dict.fromkeys(entries)
    return all(not e.shape and same_values(first, e) for e in (first, *others))


def with_members(parts: Sequence[Part]) -> tuple[list[Part], set[str]]:
    """Return the parts with a label for each global attribute that tells members apart."""
    parts, added = list(parts), set()
    for name in MEMBER_ATTRIBUTES:
        values: list[Any] = [part.groups.get("", {}).get(name) for part in parts]
        is_axis = any(part.length(name) for part in parts)
        lacking = [name not in part.entries for part in parts]
        if any(value is None for value, lacks in zip(values, lacking, strict=True) if lacks):
            continue
        if not is_axis and not (all(lacking) and len(set(map(str, values))) > 1):
            continue
        added |= set() if is_axis else {name}
        for number in np.flatnonzero(lacking):
            value = np.ravel(values[number])[:1].reshape(())
            form = Form(value.dtype if value.dtype.kind in "iuf" else np.dtype(object))
            entries = parts[number].entries | {name: Entry(name, (), (), (), form, {}, value)}
            parts[number] = dataclasses.replace(parts[number], entries=entries)
    return parts, added


def in_grib_groups(parts: Sequence[Part]) -> list[Part]:
    """Put each GRIB field in the same group in all files, which number their groups apart."""
    fields = [_grib_fields(part) for part in parts]
    kinds = {kind for own in fields for kind in own.values()}
    in_groups = any("/" in key for own in fields for key in own)
    if not all(map(_is_like_grib, parts, fields)) or not (
        in_groups or len(kinds) > len({kind[0] for kind in kinds})
    ):
        return list(parts)
    homes: dict[tuple[object, ...], str] = {}
    pieces: list[tuple[Part, str, str, list[str]]] = []
    for part, own in zip(parts, fields, strict=True):
        for group in dict.fromkeys(key.rpartition("/")[0] for key in own):
            keys = [key for key in own if key.rpartition("/")[0] == group]
            free = (str(n) for n in itertools.count() if str(n) not in homes.values())
            unused = group and group not in homes.values()
            mates = [homes[own[key]] for key in keys if own[key] in homes]
            names = {kind[0] for kind, home in homes.items() if mates and home == mates[0]}
            new = {own[key][0] for key in keys if own[key] not in homes}
            home = mates[0] if mates and not names & new else group if unused else next(free)
            for key in keys:
                homes.setdefault(own[key], home)
            for home in dict.fromkeys(homes[own[key]] for key in keys):
                pieces.append((part, group, home, [k for k in keys if homes[own[k]] == home]))
    if len(set(homes.values())) == 1 and any("/" not in key for key in fields[0]):
        pieces = [(part, group, "", keys) for part, group, _, keys in pieces]
    return [_moved(*piece) for piece in pieces]


def _is_like_grib(part: Part, fields: Iterable[str]) -> bool:
    """Say whether each group has fields, and labels them by itself, as GRIB's groups do."""
    groups = {key.rpartition("/")[0] for key in fields}
    return all(
        (group := key.rpartition("/")[0]) in groups
        and (not group or group.isdecimal())
        and all(axis.rpartition("/")[0] == group for axis in entry.axes)
        for key, entry in part.entries.items()
    )


def _grib_fields(part: Part) -> dict[str, tuple[object, ...]]:
    """Return what tells each field from the others of its name, in any file."""
    fields, seen = {}, collections.Counter[tuple[object, ...]]()
    for key, entry in part.entries.items():
        if "GRIB_paramId" in entry.attrs:
            kind = (key.rpartition("/")[2], *(entry.attrs.get(name) for name in _OF_GRIB))
            if not entry.attrs["GRIB_paramId"]:  # ecCodes calls all that it does not know "unknown"
                kind += tuple(entry.attrs.get(f"GRIB_{name}") for name in OF_PARAMETER)
            fields[key] = (*kind, seen[kind])
            seen[kind] += 1
    return fields


def _moved(part: Part, group: str, home: str, fields: Sequence[str]) -> Part:
    """Return some fields of a group, with all else that is in it, as a part in another group."""

    def moved(path: str) -> str:
        return f"{home}/{path.rpartition('/')[2]}".lstrip("/")

    entries = {
        moved(key): dataclasses.replace(entry, axes=tuple(map(moved, entry.axes)))
        for key, entry in part.entries.items()
        if key.rpartition("/")[0] == group and (key in fields or "GRIB_paramId" not in entry.attrs)
    }
    time = moved("time") if any(moved("time") in e.axes for e in entries.values()) else None
    bounds = {moved(key): part.bounds[key] for key in fields if key in part.bounds}
    groups = {home: part.groups.get(group, {})}
    return Part(part.name, part.open, entries, groups, time, time, bounds)


def with_matched_axes(parts: Sequence[Part], along: str | None) -> list[Part]:
    """Match by position the axes that no name or label matches.

    A file that has one axis too few is one step `along` an axis, or else along the first.
    """
    entries = [dict(part.entries) for part in parts]
    for key in dict.fromkeys(key for part in parts for key in part.entries):
        owners = [n for n, part in enumerate(parts) if key in part.entries]
        fullest = max(owners, key=lambda n: len(entries[n][key].axes))
        for n in owners:
            entries[n][key] = _by_position(parts[n], key, parts[fullest], along)
    # An axis with no name is the largest variable's only if it is as long in every file.
    for key in dict.fromkeys(key for part in parts for key in part.entries):
        unnamed = (
            a for own in entries if key in own for a in own[key].axes if a.startswith("dim_")
        )
        for axis in set(unnamed):
            owners = [n for n, own in enumerate(entries) if key in own and axis in own[key].axes]
            pairs = [(entries[n][key], entries[n][parts[n].lead]) for n in owners]
            if any(_length(own, axis) != _length(lead, axis) for own, lead in pairs):
                for n in owners:
                    axes = tuple(f"{key}:{a}" if a == axis else a for a in entries[n][key].axes)
                    entries[n][key] = dataclasses.replace(entries[n][key], axes=axes)
    return [dataclasses.replace(p, entries=e) for p, e in zip(parts, entries, strict=True)]


def _length(entry: Entry, axis: str) -> int | None:
    return entry.shape[entry.axes.index(axis)] if axis in entry.axes else None


def _by_position(part: Part, key: str, reference: Part, along: str | None) -> Entry:
    entry, like = part.entries[key], reference.entries[key]
    places = list(range(len(like.axes)))
    if len(entry.axes) == len(places) - 1:
        places.remove(like.axes.index(along) if along in like.axes else 0)
    axes = tuple(like.axes[place] for place in places)
    if len(axes) != len(entry.axes) or axes == entry.axes:
        return entry
    unnamed = not (entry.named and like.named)
    for own, other in zip(entry.axes, axes, strict=True):
        if own != other and not unnamed and (own in like.axes or part.coordinate(own)):
            return entry
    return dataclasses.replace(entry, axes=axes, dims=tuple(like.dims[place] for place in places))


def check_comparable(key: str, first: Part, second: Part) -> None:
    """Refuse a variable that holds another kind of thing in the second part."""
    ours, theirs = first.entries[key].form, second.entries[key].form
    if ours is theirs:
        return
    kinds = [
        "text" if f.is_text else "dates" if f.times and f.times.since else "numbers"
        for f in (ours, theirs)
    ]
    if kinds[0] != kinds[1]:
        raise ValueError(f"{key} holds {kinds[1]} in {second.name}, but {kinds[0]} in {first.name}")
    if ours.times and theirs.times and ours.times != theirs.times:
        try:
            theirs.times.nanoseconds(np.zeros(0), ours.times)
        except ValueError as error:
            raise ValueError(f"{key} of {second.name} does not fit {first.name}: {error}") from None


def check_meaning(key: str, owners: Sequence[Part], stacked: bool) -> None:
    """Refuse a variable whose values mean something else in some files.

    Files that are only `stacked` may have other units, with a warning.
    """
    owners = list({part.entries[key]: part for part in reversed(owners)}.values())[::-1]
    units: dict[object, str] = {}
    classes: dict[object, tuple[str, Part]] = {}
    are_times = all(part.entries[key].form.times for part in owners)
    for part in owners:
        check_comparable(key, owners[0], part)
        attrs: dict[str, Any] = {**part.entries[key].form.attrs, **part.entries[key].attrs}
        if str(attrs.get("units", "")).strip() and not are_times:
            units.setdefault(plain_units(attrs["units"]), f"in {attrs['units']} in {part.name}")
        codes = np.ravel(attrs.get("flag_values", attrs.get("flag_masks", []))).tolist()
        for code, word in zip(codes, str(attrs.get("flag_meanings", "")).split(), strict=False):
            theirs, other = classes.setdefault(code, (word, part))
            if theirs != word and other is not part:
                raise ValueError(
                    f"in {key}, {code} means {word} in {part.name}, but {theirs} in "
                    f"{other.name}: number the classes alike first"
                )
    if len(units) > 1:
        first, second, *_ = units.values()
        if not stacked:
            raise ValueError(f"{key} is {second}, but {first}: convert it first, as xarray can")
        warn(f"{key} has other units in some files: it is {second}, but {first}", UserWarning)
