"""An xarray Dataset or DataTree as a catalogue."""

import functools
from typing import TYPE_CHECKING

from tensorsketch._base.arrays import is_from

from .catalogue import Catalogue, Variable
from .labels import CITING, as_stored
from .objects import declared_attributes, type_of, unwritten_in

if TYPE_CHECKING:
    import xarray


def is_dataset(source: object) -> bool:
    """Say whether an object is xarray's, and holds several named arrays."""
    return is_from(source, "xarray") and hasattr(source, "data_vars")


def catalogue_of(source: "xarray.Dataset | xarray.DataTree") -> Catalogue:
    """Return the variables, with their coordinates cited as a file would cite them."""
    catalogue = Catalogue({})
    if not hasattr(source, "subtree"):
        add_dataset(catalogue, source, "")
        return catalogue
    for node in source.subtree:
        add_dataset(catalogue, node.to_dataset(inherit=False), node.relative_to(source).strip("."))
    return catalogue


def add_dataset(catalogue: Catalogue, dataset: "xarray.Dataset", group: str) -> None:
    """Enter a Dataset as a group."""
    catalogue.groups[group] = dict(dataset.attrs)
    catalogue.unlimited |= set(map(str, dataset.encoding.get("unlimited_dims", ())))
    others = [key for key in dataset.coords if key not in dataset.dims]
    uncited = set(others)
    for key, given in dataset.variables.items():
        variable = given if type_of(given).kind in "biufc" else as_stored(given)
        attrs = {
            k: given.encoding[k] for k in CITING if given.encoding.get(k) and k != "coordinates"
        }
        attrs |= declared_attributes(variable)
        cited = [c for c in others if set(dataset.variables[c].dims) <= set(given.dims)]
        if cited and key in dataset.data_vars:
            attrs["coordinates"], uncited = " ".join(map(str, cited)), uncited - set(cited)
        catalogue.variables[f"{group}/{key}".lstrip("/")] = Variable(
            variable.shape,
            type_of(variable),
            functools.partial(lambda held: held, variable),
            tuple(map(str, variable.dims)),
            attrs,
            unwritten=unwritten_in(given),
        )
    if uncited:
        catalogue.groups[group] = {
            **dataset.attrs,
            "coordinates": " ".join(sorted(map(str, uncited))),
        }
