"""What a packed store says of itself, in one attribute of its root. docs/pack.md lists it."""

import contextlib
import dataclasses
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

import numpy as np

from tensorsketch._base.errors import reading
from tensorsketch._data.catalogue import Catalogue

KEY = "_nc_tensorsketch"  # xarray hides the attributes whose names start so
VERSION = 1
UNFINISHED = ".unfinished"  # ends the name of the folder in which a store is made
_NOT_FINITE = ("NaN", "Infinity", "-Infinity")  # as text, since strict JSON lacks them


@dataclasses.dataclass(frozen=True)
class Account:
    """How one variable was packed.

    Attributes
    ----------
    asked : dict
        The arguments that gave its bound, such as `tol` or `relative_to`.
    bound : dict
        `max_error` or `rmse` in the data's units, or nothing if it is exact.
    exact : str or None
        Why it is exact.
    max_error, rmse, cells
        The errors that were measured, and over how many cells.
    unwritten : float or None
        The default fill value of its source's format.
    """

    source_bytes: int
    asked: dict[str, Any] = dataclasses.field(default_factory=dict)
    bound: dict[str, float] = dataclasses.field(default_factory=dict)
    exact: str | None = None
    max_error: float = 0.0
    rmse: float = 0.0
    cells: int = 0
    unwritten: float | None = None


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
    """

    run: str
    source_bytes: int
    variables: dict[str, Account]
    axis: str | None
    unlimited: list[str]
    types: dict[str, dict[str, str]]

    def as_json(self) -> dict[str, object]:
        """Return the attribute."""
        return {"version": VERSION, **dataclasses.asdict(self)}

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
            fields["variables"] = {k: Account(**row) for k, row in fields["variables"].items()}
            return cls(**fields)
        except (KeyError, TypeError, AttributeError) as error:
            raise ValueError(f"{name} is damaged: its record of packing has {error!r}") from None

    @classmethod
    def of(cls, store: Path) -> Self | None:
        """Return the ledger of a folder, if `pack` wrote it."""
        if not (store / "zarr.json").is_file():
            return None
        return cls.within(metadata(store).get("attributes", {}), store)

    @classmethod
    def needed_of(cls, store: Path) -> Self:
        """Do `of`, and refuse any other folder."""
        check_finished(store)
        if (ledger := cls.of(store)) is None:
            raise ValueError(f"{store} was not written by pack, or xarray has written to it since")
        return ledger

    def restore(self, catalogue: Catalogue) -> None:
        """Give the catalogue of its store what the source had, and Zarr has no place for."""
        catalogue.unlimited |= set(self.unlimited)
        catalogue.groups = {k: self._typed(k, attrs) for k, attrs in catalogue.groups.items()}
        for key in [key for key in self.variables if key in catalogue.variables]:
            variable = catalogue.variables.pop(key)  # which also puts them in their old order
            catalogue.variables[key] = dataclasses.replace(
                variable,
                attrs=self._typed(key, variable.attrs),
                unwritten=self.variables[key].unwritten,
            )

    def _typed(self, key: str, attributes: Mapping[str, object]) -> dict[str, object]:
        found = {name: value for name, value in attributes.items() if name != KEY}
        for name in found.keys() & self.types.get(key, {}):
            with np.errstate(all="ignore"):
                value = np.asarray(found[name])
                if value.dtype.kind == "U" and np.isin(value, _NOT_FINITE).any():
                    with contextlib.suppress(ValueError):
                        value = value.astype(float)
                typed = value.astype(self.types[key][name]) if value.dtype.kind in "iuf" else None
            if typed is not None and np.array_equal(typed, value, equal_nan=True):  # not edited
                found[name] = typed[()]
        return found


def metadata(node: Path) -> dict[str, Any]:
    """Return the metadata of a group or an array."""
    with reading(str(node / "zarr.json")):
        return json.loads((node / "zarr.json").read_bytes())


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
        return value.dtype.name if value.dtype.kind in "iuf" else None
    items = value if isinstance(value, list | tuple) else [value]
    return "float64" if any(isinstance(n, float) and not np.isfinite(n) for n in items) else None


def check_finished(store: Path) -> None:
    """Say so if a store is missing only because its run has not ended."""
    unfinished = store.name.endswith(UNFINISHED) and (store / "done").is_dir()
    if unfinished or (not store.exists() and Path(f"{store}{UNFINISHED}").is_dir()):
        raise ValueError(f"{store} is not finished: run the same pack command again to resume it")
