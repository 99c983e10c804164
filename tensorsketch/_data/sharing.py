"""Coordinates that the groups of a GRIB file have in common, which a store holds once, at its root.

The CF conventions look for a coordinate in a variable's group, and then in the groups above it.
"""

import collections
import dataclasses
import hashlib
import json
from collections.abc import Collection, Mapping, Sequence
from typing import TypeAlias, TypeVar

from .catalogue import Catalogue, Variable
from .labels import plain_attributes

Shared: TypeAlias = Mapping[str, Sequence[str]]  # for each name at the root, the groups that use it
Item = TypeVar("Item")

_FEWEST_CELLS = 1 << 10  # a smaller coordinate takes little more room than its metadata


def shared_coordinates(catalogue: Catalogue, exact: Collection[str]) -> dict[str, list[str]]:
    """Return the large coordinates that several groups have alike, of those that are `exact`.

    An axis's own coordinate stays in its group, where xarray needs it.
    """
    variables, copies = catalogue.variables, collections.defaultdict(list)
    lengths = collections.defaultdict(set)
    for variable in variables.values():
        for dim, length in zip(variable.axes, variable.shape, strict=True):
            lengths[dim].add(length)
    fields = (key for key, variable in variables.items() if "GRIB_paramId" in variable.attrs)
    cited = {path for key in fields for path in catalogue.cited_by(key).values()}
    for path in (path for path in variables if path in cited and path in exact):
        (group, _, name), label = path.rpartition("/"), variables[path]
        # xarray opens a tree only if each axis of the root is as long in every group.
        fits = all(len(lengths[dim]) == 1 for dim in label.axes)
        is_free = not (name in lengths or name in variables or name in catalogue.groups)
        if group.isdecimal() and fits and is_free and label.size >= _FEWEST_CELLS:
            copies[name].append(group)
    shared = {}
    for name, groups in copies.items():
        kinds = collections.defaultdict(list)
        for group in groups if len(groups) > 1 else ():
            kinds[_digest(variables[f"{group}/{name}"])].append(group)
        if len(commonest := max(kinds.values(), key=len, default=[])) > 1:
            shared[name] = commonest
    return shared


def is_copy(variable: Variable, other: Variable) -> bool:
    """Say whether two variables are the same in every bit."""
    return _digest(variable) == _digest(other)


def _digest(variable: Variable) -> bytes:
    values = variable.values()
    about = [values.shape, values.dtype.str, variable.axes, plain_attributes(variable.attrs)]
    return hashlib.sha256(json.dumps(about, sort_keys=True).encode() + values.tobytes()).digest()


def at_the_root(items: Mapping[str, Item], shared: Shared) -> dict[str, Item]:
    """Return things by path, with the first copy of each shared one in the place of all."""
    holders = {f"{group}/{name}": name for name, groups in shared.items() for group in groups}
    found: dict[str, Item] = {}
    for path, item in items.items():
        found.setdefault(holders.get(path, path), item)
    return found


def in_each_group(items: Mapping[str, Item], shared: Shared) -> dict[str, Item]:
    """Undo `at_the_root`."""
    found: dict[str, Item] = {}
    for path, item in items.items():
        found |= dict.fromkeys(
            [f"{g}/{path}" for g in shared[path]] if path in shared else [path], item
        )
    return found


def unshared(catalogue: Catalogue, shared: Shared) -> Catalogue:
    """Return a store's catalogue with each group's own coordinates, as its source had them."""
    return dataclasses.replace(catalogue, variables=in_each_group(catalogue.variables, shared))
