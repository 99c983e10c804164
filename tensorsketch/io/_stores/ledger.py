"""What a packed store says of itself, in one attribute of its root. See docs/store-format.md."""

import contextlib
import dataclasses
import operator
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from tensorsketch._data.catalogue import Catalogue, Variable
from tensorsketch._data.extras import Extras
from tensorsketch._data.labels import RECORD
from tensorsketch_backends import Array

from .manifest import ROOT_CHECKSUM, Seal

KEY = RECORD
VERSION = 2
ENCODING = "_Encoding"  # NetCDF's attribute, for characters that are text
_NOT_FINITE = ("NaN", "Infinity", "-Infinity")  # as text, since strict JSON lacks them


@dataclasses.dataclass(frozen=True)
class Account:
    """How one variable was packed.

    Attributes
    ----------
    asked : dict
        The arguments that gave its bound, such as `tol` or `relative_to`.
    bound : dict
        `max_error` or `rmse` in the data's units, or `relative_error`; or nothing if it is exact.
    exact : str or None
        Why it is exact.
    max_error, rmse, cells
        The errors that were measured, and over how many cells.
    unwritten : float or None
        The default fill value of its source's format.
    width, spelt_along, encoding
        For bytes: their length in the source, and any axis of characters and `_Encoding` there.
    fill : str or None
        For text or bytes, its `_FillValue`, which xarray would refuse. Bytes are read as Latin-1.
    hidden : int
        The cells that updates have replaced, in streams whose other cells are still in use.
    per : dict or None
        Some `dims`, and the `shares` of `bound` that each step along them meets.
    """

    source_bytes: int
    asked: dict[str, Any] = dataclasses.field(default_factory=dict)
    bound: dict[str, float] = dataclasses.field(default_factory=dict)
    exact: str | None = None
    max_error: float = 0.0
    rmse: float = 0.0
    cells: int = 0
    unwritten: float | None = None
    width: int | None = None
    spelt_along: str | None = None
    encoding: str | None = None
    hidden: int = 0
    per: dict[str, Any] | None = None
    fill: str | None = None

    def restored(self, variable: Variable) -> Variable:
        """Give a variable of bytes the type and the axes that its source had."""
        if self.fill is not None:
            fill = self.fill if self.width is None else self.fill.encode("latin-1", "replace")
            variable = dataclasses.replace(variable, attrs={**variable.attrs, "_FillValue": fill})
        if self.width is None:
            return variable
        dtype, encoding = np.dtype(f"S{self.width}"), self.encoding or "utf-8"

        def words() -> Array:
            values = variable.values()
            items = (
                v.encode(encoding) if isinstance(v, str) else v for v in values.ravel().tolist()
            )
            return np.array(list(items), dtype).reshape(values.shape)

        attrs = {**variable.attrs, **({ENCODING: self.encoding} if self.encoding else {})}
        whole = dataclasses.replace(variable, dtype=dtype, load=words, attrs=attrs, chunks=None)
        if self.spelt_along is None:
            return whole
        return dataclasses.replace(
            whole,
            shape=(*variable.shape, self.width),
            dtype=np.dtype("S1"),
            load=lambda: words()[..., None].copy().view("S1"),
            dims=(*variable.axes, self.spelt_along),
        )


@dataclasses.dataclass(frozen=True)
class Ledger:
    """All that a store keeps besides Zarr's own metadata.

    Attributes
    ----------
    run : str
        Stands for the source and the arguments of the run that wrote to it last.
    axis : str or None
        The dimension to append along, by default.
    types : dict
        For each group and variable, the types of the attributes that JSON cannot tell.
    renamed : dict
        The store's names for those that some file systems do not allow.
    edition : int
        Changes whenever a reader that has the store open might find other values than it did.
    manifest : dict or None
        Its `key` and its `seal`. A store that takes no such file has the manifest itself here.
    journal : dict or None
        Only such a store has it here.
    extras : Extras
        Those of all its sources.
    shared : dict
        For each coordinate that is stored once, at the root, the groups that had a copy.
    """

    run: str
    source_bytes: int
    variables: dict[str, Account]
    axis: str | None
    unlimited: list[str]
    types: dict[str, dict[str, str]]
    renamed: dict[str, str] = dataclasses.field(default_factory=dict)
    edition: int = 0
    manifest: dict[str, Any] | None = None
    journal: dict[str, Any] | None = None
    extras: Extras = dataclasses.field(default_factory=Extras)
    shared: dict[str, list[str]] = dataclasses.field(default_factory=dict)

    def as_json(self) -> dict[str, object]:
        """Return the attribute, with room for the root's checksum."""
        variables = {key: _unless_default(account) for key, account in self.variables.items()}
        fields = _unless_default(self) | {"variables": variables, "extras": self.extras.as_json()}
        fields = {name: own for name, own in fields.items() if own or name != "extras"}
        return {"version": VERSION, **fields, ROOT_CHECKSUM: "0" * 8}

    @classmethod
    def within(cls, attributes: Mapping[str, Any], name: object) -> Self | None:
        """Return the ledger among a root's attributes, if there is one."""
        if KEY not in attributes:
            return None
        try:
            fields = dict(attributes[KEY])
            if (version := fields.pop("version")) > VERSION:
                raise ValueError(
                    f"{name} is from a newer tensorsketch (store version {version}): upgrade it"
                )
            fields.pop(ROOT_CHECKSUM, None)
            fields["variables"] = {k: Account(**row) for k, row in fields["variables"].items()}
            if "key" in (where := fields.get("manifest") or {}):
                seal = Seal(*map(operator.index, where["seal"]))
                fields["manifest"] = {"key": str(where["key"]), "seal": seal}
            fields["extras"] = Extras(**fields.get("extras", {}))
            return cls(**fields)
        except (KeyError, TypeError, AttributeError) as error:
            raise ValueError(f"{name} is damaged: its record of packing has {error!r}") from None

    def restore(self, catalogue: Catalogue) -> None:
        """Give the catalogue of its store what the source had, and Zarr has no place for."""
        catalogue.unlimited |= set(self.unlimited)
        catalogue.old_names = old_names = {new: old for old, new in self.renamed.items()}
        catalogue.aliases = {
            "/".join(old_names.get(name, name) for name in key.split("/")): key
            for key in catalogue.variables
            if old_names.keys() & key.split("/")
        }
        catalogue.extras, links = self.extras, self.extras.links.items()
        catalogue.aliases = {
            path + key.removeprefix(target): key
            for path, target in links
            for key in catalogue.variables
            if f"{key}/".startswith(f"{target}/")
        } | {**catalogue.aliases}
        catalogue.groups = {k: self._typed(k, attrs) for k, attrs in catalogue.groups.items()}
        for key in [key for key in self.variables if key in catalogue.variables]:
            variable = catalogue.variables.pop(key)  # which also puts them in their old order
            variable = self.variables[key].restored(variable)
            catalogue.variables[key] = dataclasses.replace(
                variable,
                attrs=self._typed(key, variable.attrs),
                unwritten=self.variables[key].unwritten,
            )

    def _typed(self, key: str, attributes: Mapping[str, object]) -> dict[str, object]:
        found = {name: value for name, value in attributes.items() if name != KEY}
        if self.types.get(key, {}).get("missing_value", "").startswith("float"):
            found.setdefault("missing_value", "NaN")  # which the store leaves out
        for name in found.keys() & self.types.get(key, {}):
            with np.errstate(all="ignore"):
                value = np.asarray(found[name])
                is_complex = self.types[key][name].startswith("complex")  # JSON has those as text
                if value.dtype.kind == "U" and (is_complex or np.isin(value, _NOT_FINITE).any()):
                    with contextlib.suppress(ValueError):
                        value = value.astype(complex if is_complex else float)
                typed = value.astype(self.types[key][name]) if value.dtype.kind in "iufc" else None
            if typed is not None and np.array_equal(typed, value, equal_nan=True):  # not edited
                found[name] = typed[()]
        return found


def _unless_default(record: Account | Ledger) -> dict[str, object]:
    """Return a record's fields, but for those that have their default values."""
    defaults = {
        field.name: field.default_factory() if callable(field.default_factory) else field.default
        for field in dataclasses.fields(record)
    }
    return {name: own for name, own in vars(record).items() if own != defaults[name]}


def attribute_types(catalogue: Catalogue) -> dict[str, dict[str, str]]:
    """Return a ledger's `types`."""
    owners = catalogue.groups | {key: v.attrs for key, v in catalogue.variables.items()}
    types = {
        key: {name: dtype for name, value in attrs.items() if (dtype := _lost_type(value))}
        for key, attrs in owners.items()
    }
    return {key: own for key, own in types.items() if own}


def _lost_type(value: object) -> str | None:
    """Return the type of an attribute's numbers, if JSON does not keep it."""
    if isinstance(value, np.ndarray | np.generic):
        return value.dtype.name if value.dtype.kind in "iufc" else None
    items = value if isinstance(value, list | tuple) else [value]
    return "float64" if any(isinstance(n, float) and not np.isfinite(n) for n in items) else None
