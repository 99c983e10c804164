"""Lay clouds over real sea temperatures, fill them, and check the estimate of the error."""

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter

import tensorsketch as ts
from examples import sample_data

sea = xr.load_dataset(sample_data.path("ostia")).surface_temperature.sel(longitude=slice(180, 330))
haze = gaussian_filter(np.random.default_rng(0).standard_normal(sea.shape), (0, 2, 4))
filled = ts.fill(sea.where(haze < np.quantile(haze, 0.6)))

true_rmse = float(np.sqrt(((filled.values - sea) ** 2).where(filled.mask).mean()))
print(f"{filled}; the true RMSE is {true_rmse:.3g} K")
ts.plot(filled).savefig("clouds.png", dpi=80)
