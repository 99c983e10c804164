"""A small model of each kind, with each kind of mask."""

import functools

import numpy as np
import xarray as xr

import tensorsketch as ts
from tensorsketch._data.labels import Labels
from tensorsketch._data.mask import Mask
from tensorsketch._model.model import with_origin
from tensorsketch._model.structure import Origin
from tests.support import low_rank, normal

DIMS, SHAPE = ("time", "lat", "lon", "level"), (23, 8, 6, 3)
COORDS = {
    "time": np.arange(23).astype("M8[D]").astype("M8[ns]"),
    "lat": np.linspace(70, -70, 8),
    "lon": np.arange(6) * 60,
}


def _directions(data):
    sketch = ts.FrequentDirections((23, None, 6, 3), 3).append(data)
    return sketch.recover(source=data)


KINDS = {
    "tucker": lambda data: ts.tucker.hosvd(data, (4, 3, 3, 2)),
    "dft": lambda data: ts.tubal.tsvd(data, 2),
    "matrix": lambda data: ts.tubal.tsvd(data, 2, transform=np.eye(18) + 0.02 * normal((18, 18))),
    "turned": _directions,
    "ragged": lambda data: ts.tubal.tsvd(data, tol=0.1, per_slice=True),
    "train": lambda data: ts.compress(data, rank=(4, 5, 2), method="train"),
}
_rng = np.random.default_rng(0)
MASKS = {
    "none": np.zeros(SHAPE, bool),
    "fixed": np.broadcast_to(_rng.random((8, 6, 1)) < 0.3, SHAPE),
    "changing": (_rng.random(SHAPE) < 0.2) | (np.arange(23) == 5)[:, None, None, None],
}
GAPS = MASKS | {"both": MASKS["fixed"] | MASKS["changing"]}


@functools.cache
def data_of(dtype="f8", seed=0):
    return low_rank(SHAPE, 3, noise=0.02, seed=seed, dtype=dtype) + 3


def labelled(values):
    return xr.DataArray(values, COORDS, DIMS, "t", {"units": "K"})


def assert_error_is_true(model, data):
    """Check what a derived model reports against the same result of the data."""
    present = ~np.isnan(np.asarray(data))
    distance = np.linalg.norm((np.asarray(model) - np.asarray(data))[present])
    if model.error_kind == "unknown":
        assert (model.error, model.rmse) == (np.inf, None)
    else:
        assert distance <= model.error * np.linalg.norm(np.asarray(data)[present])
        assert distance <= model.rmse * np.sqrt(present.sum())


def model_of(kind, mask="none", dtype="f8", seed=0, labels=True):
    """The mask is entered along another axis than time, as some files have it."""
    data, gaps = data_of(dtype, seed), Mask()
    gaps.add(GAPS[mask], (0, 0, 0, 0), 1)
    model = KINDS[kind](data)
    if gaps.pages:  # the error was over all cells, so it bounds that over these
        present = ~GAPS[mask]
        model.error *= np.linalg.norm(data) / np.linalg.norm(data[present])
        model.rmse, model.error_kind = model.rmse / present.mean() ** 0.5, "bound"
    origin = Origin(Labels.of(labelled(data)) if labels else None, gaps if gaps.pages else None)
    return with_origin(model, origin)
