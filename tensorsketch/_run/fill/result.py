"""What `fill` gives: the values in the form of the source, and their error."""

import dataclasses
import importlib.util

import numpy as np

from tensorsketch._base.arrays import CPU, DType, is_from, spans, working_dtype
from tensorsketch._base.optional import require
from tensorsketch._data.encoding import PACKING
from tensorsketch._data.labels import Labels
from tensorsketch._data.objects import dask_array
from tensorsketch_backends import Array, Backend, backend_of

from .record import TILE, Spool
from .sweep import Sweep


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Filled:
    """A record with its gaps filled. `ts.plot` draws it.

    Attributes
    ----------
    values : array or xarray.DataArray
        Of the source's shape and kind. The cells that were present are exactly the source's.
    rmse : float
        An estimate of the root mean square error of the filled cells, in the data's units. It is 0
        if none was filled, and NaN if too few cells are present to tell.
    rmse_of_means : float
        The same estimate for a filling by means, which shows how much was gained.
    mask : array or xarray.DataArray
        Booleans of the source's shape, on the host: True in the cells that were filled.
    """

    __module__ = "tensorsketch"

    values: Array
    rmse: float
    rmse_of_means: float
    mask: Array
    _sample: Array  # true values of hidden cells, and their filled ones

    def __repr__(self) -> str:
        shape = " x ".join(map(str, self.mask.shape))
        count = np.count_nonzero(self.mask)
        return f"<Filled {shape}: {count:,} cells filled, estimated RMSE {self.rmse:.3g}>"


def result_of(sweep: Sweep, source: Array, home: Backend, memory: int) -> Filled:
    """Finish a sweep, and return it in the form of its source, whose values are on `home`."""
    sweep.finish(can_mask=np.ma.isMA(source))
    record, errors = sweep.record, sweep.errors()
    mask = _whole(record.gaps, np.dtype(bool), memory)
    if np.ma.isMA(source):
        left = np.isnan(record.values[...])
        values = np.where(left, source.data, np.nan_to_num(record.values[...]).astype(sweep.dtype))
        values = np.ma.masked_array(values, left)
        with np.errstate(over="ignore"):  # NumPy's own default is too large for float16
            values.fill_value = source.fill_value
    elif record.backend is not CPU:
        values = record.values
    else:
        values = _whole(record.values, sweep.dtype, memory)
        values = values if home is CPU else home.from_host(values)
    given = source.data if is_from(source, "xarray") and home is not CPU else source
    if home is not CPU and backend_of(given) == home and home.dtype_of(given) == sweep.dtype:
        values = home.xp.astype(values, given.dtype, copy=False)
    if (lazy := dask_array(source)) is not None:
        values = require("dask.array").from_array(values, lazy.chunks, name=False)
    values, mask = _labelled(values, mask, source, sweep.labels)
    return Filled(values, errors.rmse, errors.of_means, mask, errors.sample)


def as_table(filled: Filled, table: Array) -> Filled:
    """Give a result the rows and columns of a table of pandas."""
    values, mask = (
        type(table)(a, table.index, table.columns) for a in (filled.values, filled.mask)
    )
    return dataclasses.replace(filled, values=values, mask=mask)


def _whole(store: Array, dtype: DType, memory: int) -> Array:
    """Return an array on the host. It stays in a temporary file if it is larger than `memory`."""
    if not isinstance(store, Spool):
        return store.astype(dtype, copy=False)
    whole = store.mapped()
    if whole.size * working_dtype(dtype).itemsize <= memory:
        return np.array(whole, dtype, order="C")
    if whole.dtype != dtype:
        narrow = Spool(0, dtype)
        for run in spans(len(whole), TILE * len(whole) // whole.size):
            narrow.append(store[run,])
        return narrow.mapped()
    return whole


def _labelled(values: Array, mask: Array, source: Array, labels: Labels | None) -> list[Array]:
    if labels is None or not importlib.util.find_spec("xarray"):
        return [values, mask]
    if is_from(source, "xarray") and hasattr(source, "dims") and hasattr(source, "dtype"):
        own = source.copy(deep=False, data=values)
        if source.attrs.keys() & {*PACKING, "_Unsigned"}:  # it was decoded, so those are untrue now
            own.attrs = dict(labels.attrs)
    elif has_names(labels):
        own = labels.data_array(values)
    else:
        return [values, mask]
    marks = own.copy(deep=False, data=mask)
    marks.attrs, marks.encoding = {}, {}
    if hasattr(marks, "name"):
        marks.name = mask_name(labels.name)
    return [own, marks]


def has_names(labels: Labels) -> bool:
    """Say whether labels hold more than attributes."""
    return bool(labels.coords) or labels.dims != Labels.default(len(labels.dims)).dims


def mask_name(name: str | None) -> str:
    """Return the name of the variable that marks another's filled cells."""
    return f"{name}_filled" if name else "filled"
