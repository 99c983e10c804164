"""A part of a model, to be rebuilt one block at a time."""

import math
from collections.abc import Sequence

from tensorsketch._data.catalogue import Catalogue, Variable
from tensorsketch._data.encoding import VALID_RANGE
from tensorsketch._data.labels import CITING, Labels, cited_names, distinct
from tensorsketch._data.picked import Picked, picks_of, shape_of
from tensorsketch_backends import Array

from .indexing import Indexable
from .model import Model, origin_of


class Part:
    """The part of a model that integers and slices select."""

    def __init__(self, model: Indexable, key: Sequence[int | slice] = ()) -> None:
        self.model, self.picks = model, picks_of(model.shape, key)
        self.shape = shape_of(self.picks)
        labels = origin_of(model).labels if isinstance(model, Model) else None
        self.labels = (labels or Labels.default(model.ndim)).picked(self.picks, model.shape)

    def catalogue(self) -> Catalogue:
        """Return it and its labels as a file would hold them."""
        return catalogue_of(self.labels, Picked(self.model, self.picks))


def catalogue_of(labels: Labels, values: Array) -> Catalogue:
    """Return decoded values, which slice like an array, and their labels as a file holds them."""
    flat_names = distinct(key.replace("/", "_") for key in labels.coords)
    paths = dict(zip(labels.coords, flat_names, strict=True))
    variables = {
        paths[key]: Variable.holding(c.values, tuple(paths.get(d, d) for d in c.dims), c.attrs)
        for key, c in labels.coords.items()
    }
    name = (labels.name or "data").replace("/", "_")
    name = f"{name}_data" if name in variables or name in labels.dims else name
    # A valid range would hide the cells that a model's error took outside it.
    attrs = {key: value for key, value in labels.attrs.items() if key not in VALID_RANGE}
    attrs |= {"_FillValue": math.nan} if values.dtype.kind == "f" else {}
    # What is cited in another way is no coordinate, but for those that a grid mapping names.
    cited = set(cited_names(attrs, ["cell_measures"]))
    cited.update(cited_names(attrs, ["grid_mapping"])[:1])
    cited.update(*(cited_names(c.attrs, CITING[1:]) for c in labels.coords.values()))
    others = [paths[key] for key in labels.of_cells() if key not in {*labels.dims, *cited}]
    attrs |= {"coordinates": " ".join(others)} if others else {}
    dims = tuple(paths.get(dim, dim) for dim in labels.dims)
    variables[name] = Variable.holding(values, dims, attrs)
    return Catalogue(variables, {"": labels.global_attrs}, main=name)
