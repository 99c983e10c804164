"""The xarray back end: `xr.open_dataset(archive, engine="tensorsketch")`."""

import os
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import xarray
from xarray.backends import BackendArray, BackendEntrypoint
from xarray.core import indexing

from tensorsketch._model.indexing import Indexable, box_of
from tensorsketch._model.part import Part
from tensorsketch.io import load
from tensorsketch_backends import Array

_ONE_CHUNK = 128 << 20  # bytes: under `chunks={}`, a larger tensor is cut into slices


class _Lazy(BackendArray):  # type: ignore[misc]
    """A model, of which xarray rebuilds what is indexed."""

    def __init__(self, model: Indexable) -> None:
        self._model, self.shape, self.dtype = model, model.shape, model.dtype

    def __getitem__(self, key: "indexing.ExplicitIndexer") -> Array:
        if isinstance(key, indexing.VectorizedIndexer):
            support, read = indexing.IndexingSupport.VECTORIZED, self._points
        else:
            support, read = indexing.IndexingSupport.OUTER, self._box
        return indexing.explicit_indexing_adapter(key, self.shape, support, read)

    def _box(self, key: tuple[int | slice | Array, ...]) -> Array:
        rows = [np.arange(n)[item] for n, item in zip(self.shape, key, strict=True)]
        shape = [len(row) for row in rows if row.ndim]
        return box_of(self._model, [np.atleast_1d(row) for row in rows]).reshape(shape)

    def _points(self, key: tuple[slice | Array, ...]) -> Array:
        """xarray wants the points' axes first. NumPy leaves them where they stand together."""
        values = self._model[key]
        places = [axis for axis, item in enumerate(key) if not isinstance(item, slice)]
        if not places or places[-1] - places[0] >= len(places):
            return values
        count = values.ndim - (len(key) - len(places))
        return np.moveaxis(values, range(places[0], places[0] + count), range(count))


class ArchiveBackend(BackendEntrypoint):  # type: ignore[misc]
    """Opens a model's archive as a dataset of one variable, and rebuilds only what is indexed."""

    description = "Open tensorsketch models lazily"

    def guess_can_open(self, filename_or_obj: object) -> bool:
        """Return whether this is the path of an archive that `ts.save` wrote."""
        if not isinstance(filename_or_obj, str | os.PathLike):
            return False
        path = Path(filename_or_obj)
        if path.suffix != ".npz" or not zipfile.is_zipfile(path):
            return False
        with zipfile.ZipFile(path) as archive:
            return "header.npy" in archive.namelist()

    def open_dataset(
        self,
        filename_or_obj: str | os.PathLike[str],
        *,
        drop_variables: str | Iterable[str] | None = None,
        mask_and_scale: bool = True,
        decode_times: Any = True,
        decode_timedelta: Any = None,
        decode_coords: Any = True,
        concat_characters: bool = True,
        use_cftime: bool | None = None,
    ) -> xarray.Dataset:
        """Return a `Dataset` with the model as a lazy variable, and with its coordinates."""
        model = load(filename_or_obj)
        if not isinstance(model, Indexable):
            raise ValueError(
                f"{filename_or_obj} holds a sketch or a checkpoint: recover a model from it first"
            )
        catalogue, variables = Part(model).catalogue(), {}
        for name, variable in catalogue.variables.items():
            attrs, encoding = dict(variable.attrs), {}
            if name == catalogue.main:
                values = indexing.LazilyIndexedArray(_Lazy(model))
                attrs.pop("_FillValue", None)
                if variable.size * variable.dtype.itemsize > _ONE_CHUNK:
                    encoding["preferred_chunks"] = {variable.axes[0]: 1}
            else:
                values = variable.values()
            variables[name] = xarray.Variable(variable.axes, values, attrs, encoding)
        return xarray.decode_cf(
            xarray.Dataset(variables, attrs=dict(catalogue.groups[""])),
            drop_variables=drop_variables,
            mask_and_scale=mask_and_scale,
            decode_times=decode_times,
            decode_timedelta=decode_timedelta,
            decode_coords=decode_coords,
            concat_characters=concat_characters,
            use_cftime=use_cftime,
        )
