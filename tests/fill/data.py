"""Records with gaps, and the measures of a filling."""

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter

from tests.support import host, normal


def smooth(shape, seed=0, width=2.0, noise=0.02, dtype="float32"):
    field = gaussian_filter(normal(shape, seed), width, mode="wrap")
    return (field / field.std() + noise * normal(shape, seed + 1)).astype(dtype)


def scattered(shape, share, along=(), seed=0):
    """Single cells, or whole fibres along some axes."""
    sides = [1 if axis in along else n for axis, n in enumerate(shape)]
    return np.broadcast_to(np.random.default_rng(seed).random(sides) < share, shape)


def clouds(shape, share=0.4, width=3.0, seed=7):
    field = gaussian_filter(normal(shape, seed), (0, width, width), mode="wrap")
    return field > np.quantile(field, 1 - share)


def without(truth, gaps):
    return np.where(gaps, np.nan, truth).astype(truth.dtype)


def rmse(values, truth, gaps):
    values = host(values.data if isinstance(values, xr.DataArray) else values)
    return float(np.sqrt(np.mean(abs(values[gaps].astype(complex) - truth[gaps]) ** 2)))


def sea(shape=(12, 20, 24)):
    """Return the truth, a labelled record with land and clouds, and the land."""
    truth, land = 15 + smooth(shape), np.zeros(shape[1:], bool)
    land[:5, :6] = True
    coords = {
        "time": xr.date_range("2020-01-01", periods=shape[0]),
        "lat": np.linspace(30, 40, shape[1]),
        "lon": np.arange(shape[2]),
    }
    values = without(truth, clouds(shape, 0.25, 1.5) | land)
    return truth, xr.DataArray(values, coords, name="sst", attrs={"units": "degC"}), land
