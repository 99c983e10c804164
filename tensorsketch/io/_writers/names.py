"""Names and attributes, in the forms that every format accepts."""

import dataclasses
import itertools
import json
import re
import unicodedata
from collections.abc import Callable, Collection, Mapping
from typing import TypeAlias

import numpy as np

from tensorsketch._base.errors import warn
from tensorsketch._data.catalogue import Catalogue
from tensorsketch._data.labels import citing_renamed, distinct, plain_attributes
from tensorsketch.io._readers.hdf5 import INTERNAL

Converter: TypeAlias = Callable[[Mapping[str, object]], Mapping[str, object]]

_LONGEST = 200  # bytes: NetCDF and most file systems allow about 255
# The NetCDF library refuses these attributes, or takes them for its own.
_RESERVED = re.compile(
    "_(NCProperties|Netcdf4.*|IsNetcdf4|SuperblockVersion|Format|Codecs|ARRAY_DIMENSIONS"
    "|nc.*|NCZARR.*|_.*)"
)


def legal(name: str) -> str:
    """Return a name that NetCDF, HDF5 and a Zarr store's folders all allow.

    >>> legal("m/s"), legal("(a) "), legal("zarr.json")
    ('m_s', 'x(a)', 'zarr.json_')
    """
    encoded = re.sub(r"[/\\\x00-\x1f\x7f]", "_", name).encode(errors="replace")
    name = encoded[:_LONGEST].decode(errors="ignore").strip()
    name = name if re.match(r"\w", name) and not name.startswith("__") else f"x{name}"
    return f"{name}_" if name == "zarr.json" else name


def flat_attributes(attributes: Mapping[str, object]) -> dict[str, object]:
    """Return attributes as text and numbers, under names that are not reserved."""

    def allowed(key: str) -> str:
        if _RESERVED.fullmatch(key):
            return legal(f"x{key}")
        return legal(f"{key}_" if key in INTERNAL else key)

    keys = distinct(map(allowed, map(str, attributes)))
    values = (
        v if k == "_FillValue" and isinstance(v, bytes) else flat(v) for k, v in attributes.items()
    )
    return dict(zip(keys, values, strict=True))


def flat(value: object) -> object:
    """Return an attribute as numbers or text, or a list of either. The rest is JSON text."""
    if (
        isinstance(value, np.ndarray | np.generic)
        and value.dtype.kind in "iuf"
        and value.dtype != "f2"
        and value.ndim < 2
    ):
        return value.astype(value.dtype.newbyteorder("="))
    plain = plain_attributes({"": value})[""]
    items = plain if isinstance(plain, list) else [plain]
    kinds = {type(item) for item in items}
    if kinds == {str}:
        texts = [item.replace("\0", "").encode(errors="replace").decode() for item in items]
        return texts if isinstance(plain, list) else texts[0]
    numbers = kinds and kinds <= {int, float} and np.asarray(plain).dtype != object
    return plain if numbers else json.dumps(plain)


def legalised(catalogue: Catalogue, converted: Converter = dict) -> Catalogue:
    """Return a catalogue whose names can be written, with named axes and converted attributes."""
    catalogue = with_named_axes(catalogue)
    variables = catalogue.variables
    paths = [*variables, *catalogue.groups, *catalogue.extras.dimensions]
    old = [
        *(part for path in paths for part in path.split("/")),
        *(d for v in variables.values() for d in v.axes),
    ]
    old = sorted(set(filter(None, old)), key=lambda name: (legal(name) != name, name))
    names = dict(zip(old, distinct(map(legal, old)), strict=True))
    return renamed(catalogue, names, converted)


def renamed(
    catalogue: Catalogue,
    names: Mapping[str, str],
    converted: Converter = dict,
) -> Catalogue:
    """Give some variables, groups and axes other names, and convert all attributes."""

    def moved(path: str) -> str:
        return "/".join(names.get(part, part) for part in path.split("/"))

    def attributes(given: Mapping[str, object]) -> dict[str, object]:
        return citing_renamed(converted(given), names)

    aliases = {key: key for key in catalogue.variables if moved(key) != key} | {**catalogue.aliases}
    return dataclasses.replace(
        catalogue,
        variables={
            moved(key): dataclasses.replace(
                v,
                dims=tuple(names.get(d, d) for d in v.axes),
                attrs=attributes(v.attrs),
                scales={},
            )
            for key, v in catalogue.variables.items()
        },
        groups={moved(key): attributes(a) for key, a in catalogue.groups.items()},
        unlimited={names.get(dim, dim) for dim in catalogue.unlimited},
        extras=catalogue.extras.with_paths(moved),
        main=catalogue.main and moved(catalogue.main),
        aliases={alias: moved(key) for alias, key in aliases.items() if key in catalogue.variables},
    )


def portable_names(
    catalogue: Catalogue, stored: Collection[str] = (), earlier: Mapping[str, str] | None = None
) -> dict[str, str]:
    """Return new names for those that cannot be a store's folders on macOS or Windows, and warn.

    Paths that are `stored` already keep their names, and so do those renamed `earlier`.
    """
    names, labels = dict(earlier or {}), catalogue.labels()
    paths = sorted({*catalogue.variables, *catalogue.groups}, key=lambda p: (p not in labels, p))
    kept = {folder for path in stored for folder in _folders(path)}
    taken = {_folded(folder): folder for folder in kept}
    in_use = {name for path in (*paths, *stored) for name in path.split("/")}
    in_use |= {dim for variable in catalogue.variables.values() for dim in variable.axes}
    for folder in (folder for path in paths for folder in _folders(path)):
        *above, name = folder.split("/")
        group = "".join(f"{names.get(part, part)}/" for part in above)
        if name in names or (group + name in kept and name not in names.values()):
            continue
        own = _allowed_on_windows(name)
        while (  # each turn makes it longer, and the names are finitely many
            taken.setdefault(_folded(group + own), group + own) != group + own
            or _folded(own) == "zarr.json"
            or (own != name and own in in_use)
            or own in names.values()
        ):
            own += "_"
        names |= {name: own} if own != name else {}
    if new := [f"{old} is {own}" for old, own in names.items() if old not in (earlier or {})]:
        warn(
            "macOS and Windows do not tell upper case from lower, and Windows forbids some names, "
            f"so in the store {', '.join(new[:10])}{', ...' * (len(new) > 10)}",
            UserWarning,
        )
    return names


def _folders(path: str) -> list[str]:
    return list(itertools.accumulate(filter(None, path.split("/")), "{}/{}".format))


def _folded(path: str) -> str:
    return unicodedata.normalize("NFD", path).casefold()


def _allowed_on_windows(name: str) -> str:
    """Return a name that is legal there too.

    >>> [_allowed_on_windows(name) for name in ("a:b", "Aux.1", "etc.", "auxiliary")]
    ['a_b', 'Aux_.1', 'etc_', 'auxiliary']
    """
    name = re.sub(r'[<>:"|?*]|[. ]$', "_", name)
    return re.sub(r"(?i)^(con|prn|aux|nul|com\d|lpt\d)(?= *(\.|$))", r"\1_", name)


def with_named_axes(catalogue: Catalogue) -> Catalogue:
    """Name every variable and axis, so that a name has one length. Large variables go first."""
    lengths: dict[tuple[str, str], int | None] = {}
    variables = dict(catalogue.variables)
    for key in sorted(variables, key=lambda key: -variables[key].size):
        variable, dims = variables[key], []
        for dim, length in zip(distinct(variable.axes), variable.shape, strict=True):
            # A name of the writer's own holds within its group, and one of ours everywhere.
            group = "" if dim.startswith("dim_") else key.rpartition("/")[0]
            while lengths.setdefault((group, dim), length) != length or dim in dims:
                dim += "_"
            dims.append(dim)
        variables[key] = dataclasses.replace(variable, dims=tuple(dims))
    if "" in variables:
        name = distinct([*variables, "data"])[-1]
        variables = {key or name: variable for key, variable in variables.items()}
        return dataclasses.replace(catalogue, variables=variables, main=name)
    return dataclasses.replace(catalogue, variables=variables)
