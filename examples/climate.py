"""Compress 240 years of air temperature, and rebuild the record of one place."""

import xarray as xr
from matplotlib.figure import Figure

import tensorsketch as ts
from examples import sample_data

model = ts.compress(sample_data.path("a1b"), tol=1e-3)
print(model)
record = model[:, 20, 30]  # only these 240 values are rebuilt

given = xr.open_dataset(sample_data.path("a1b")).air_temperature[:, 20, 30]
figure = Figure(figsize=(8, 3), layout="constrained")
ax = figure.subplots()
ax.plot(given.time.dt.year, given, color="0.7", linewidth=3, label="data")
ax.plot(given.time.dt.year, record, linewidth=1, label="model")
place = f"{given.latitude:.1f} N, {360 - given.longitude:.1f} W"
ax.set(title=f"Air temperature at {place}", xlabel="year", ylabel=model.attrs["units"])
ax.legend()
figure.savefig("climate.png", dpi=80)
