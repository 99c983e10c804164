"""From a climate file to the area's mean series and its leading patterns, with nothing rebuilt."""

import numpy as np
import xarray as xr

import tensorsketch as ts
from examples import sample_data

path = sample_data.path("ostia")  # tropical sea temperatures; the land is missing
model = ts.compress(path, variable="surface_temperature", rmse=0.1)
area = np.cos(np.deg2rad(xr.open_dataset(path).latitude))
series = model.mean(("latitude", "longitude"), weights=area)
found = model.eof(3, "time", weights=np.sqrt(area))
print(model, found.variance_ratio.values.round(2))

figure = ts.plot(found)
figure.get_layout_engine().set(rect=(0, 0.22, 1, 0.78))
ax = figure.add_axes((0.06, 0.05, 0.92, 0.14))
ax.plot(series.time, series, linewidth=1)
ax.set(title="the mean over the sea, by area", ylabel=series.units)
figure.savefig("patterns.png", dpi=80)
