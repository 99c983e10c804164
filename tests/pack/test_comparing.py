"""`compare` must give NumPy's figures, and must fail on each kind of wrong store."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr

import tensorsketch as ts
from tests.io.files import waves
from tests.pack.data import HEAT, save_steps, steps, write_grib
from tests.support import peak_bytes

pytestmark = pytest.mark.filterwarnings("ignore:.*specification")


def test_the_figures_are_numpys(run):
    data = np.where(HEAT > 290, 0, HEAT - 280)
    np.save("in.npy", data)
    ts.pack("in.npy", "out.zarr", max_error=0.3)
    found = zarr.open("out.zarr")["data"][:]
    errors = found.astype(float) - data
    own = run("compare in.npy out.zarr --json").json["variables"]["data"]
    assert own.pop("worst_slice") == {"dim_0": np.nanmax(abs(errors), (1, 2)).argmax()}
    assert own.pop("gradient_error") == max(a["gradient_error"] for a in own.pop("along").values())
    assert own.pop("bound") == {"max_error": 0.3}
    assert own == pytest.approx(
        {
            "ok": True,
            "max_error": np.nanmax(abs(errors)),
            "rmse": np.sqrt(np.nanmean(errors**2)),
            "bias": np.nanmean(errors),
            "gaps_changed": 0,
            "zeros_changed": ((found == 0) != (data == 0)).sum(),
            "cells": np.isfinite(data).sum(),
        }
    )
    assert own["zeros_changed"] > 0


def hours_later(data):
    return data.assign_coords(time=data.time + np.timedelta64(1, "h"))


SPOILT = {
    "a lost variable": (lambda d: d.drop_vars("ship"), "ship of .* is missing"),
    "a lost step": (lambda d: d.isel(time=[0, 1, 2, 3, 4]), r"lacks a label of .*b\.nc"),
    "other dates": (hours_later, "time lacks a label"),
    "another calendar": (lambda d: d.convert_calendar("noleap"), "calendar"),
    "swapped steps": (lambda d: d.assign(heat=d.heat.roll(time=1)), "heat is not within"),
    "a flipped map": (lambda d: d.assign_coords(lat=d.lat.values[::-1]), "heat is not within"),
    "a shifted grid": (lambda d: d.assign_coords(lon=d.lon + 0.2), "lon lacks a label"),
    "a new gap": (lambda d: d.assign(heat=d.heat.where(d.time.dt.day != 5)), "48 cells whose gaps"),
    "a filled gap": (
        lambda d: d.assign(rain=d.rain.fillna(9.969209968386869e36)),
        "rain has 1 cell",
    ),
    "an infinity": (lambda d: d.assign(rain=d.rain.where(d.rain != 2, np.inf)), "error is inf"),
    "other units": (lambda d: d.assign(heat=d.heat.assign_attrs(units="degC")), "is in degC"),
    "no units": (lambda d: d.assign(heat=d.heat.drop_attrs()), "is in no units"),
    "cut text": (lambda d: d.assign(ship=d.ship.str[:2]), "ship is not within"),
    "a rounded serial": (lambda d: d.assign(serial=d.serial * 1.0), "serial is not within"),
}


@pytest.mark.parametrize("case", SPOILT)
@pytest.mark.thorough
def test_a_store_that_another_tool_spoilt_is_caught(run, case):
    whole = steps(0, 6).assign(
        ship=("time", ["a", "b", "c", "dd", "eee", "f"]),
        rain=("time", [1, 2, 3, np.nan, 5, 6]),
        serial=("time", 2**60 + np.arange(6)),
    )
    whole.isel(time=slice(3)).to_netcdf("a.nc")
    whole.isel(time=slice(3, 6)).to_netcdf("b.nc")
    whole.transpose("lon", ...).isel(time=slice(None, None, -1)).to_zarr("right.zarr")
    assert "holds all" in run("compare a.nc b.nc right.zarr").out
    spoil, told = SPOILT[case]
    spoil(whole).to_zarr("wrong.zarr")
    found = ts.compare("*.nc", "wrong.zarr")
    with pytest.raises(AssertionError, match=told):
        assert found.ok, found.problems
    assert "WRONG" in run("compare a.nc b.nc wrong.zarr", status=1).out


def test_a_stack_that_ignored_the_labels_of_a_reversed_file_is_caught():
    maps = [steps(n, n + 1).isel(time=0, lon=slice(None, None, 1 - 2 * n)) for n in range(2)]
    for number, one in enumerate(maps):
        one.to_netcdf(f"{number}.nc")
    stack = xr.concat([one.drop_indexes("lon").reset_coords("lon") for one in maps], "time", "all")
    stack.to_zarr("out.zarr")
    assert "lon is misplaced" in ts.compare("*.nc", "out.zarr").problems[0]


def test_a_message_that_cfgrib_drops_is_missed():
    rain = {"productDefinitionTemplateNumber": 8, "paramId": 228228, "stepType": "accum"}
    write_grib("a.grib2", (rain | {"stepRange": "0-6"}, 50), (rain | {"stepRange": "5-6"}, 5))
    xr.load_dataset("a.grib2", engine="cfgrib", indexpath="").to_zarr("out.zarr")
    assert ts.compare("a.grib2", "out.zarr").problems == ["tp of message 2 of a.grib2 is missing"]


def test_a_lost_or_damaged_shard_is_a_problem():
    ts.pack(HEAT, "out.zarr", max_error=0.1)
    shard = Path("out.zarr/data/c/1/0/0")
    shard.write_bytes(shard.read_bytes()[::-1])
    assert "damaged" in ts.compare(HEAT, "out.zarr").problems[0]
    shard.unlink()
    own = ts.compare(HEAT, "out.zarr").variables["data"]
    assert (own.ok, own.worst_slice) == (False, {"dim_0": zarr.open("out.zarr")["data"].shards[0]})


def test_a_part_of_the_source_and_some_variables_may_be_compared(run):
    ts.pack(save_steps("in.nc"), "out.zarr", rmse=0.1, variable="heat")
    save_steps("part.nc", 40, 42, since=7)
    assert "anomaly of part.nc is missing" in run("compare part.nc out.zarr", status=1).out
    found = ts.compare("part.nc", "out.zarr", variable="heat")
    assert (found.ok, set(found.variables)) == (True, {"heat", "time", "edges", "lat"})
    assert found.variables["heat"].cells == np.isfinite(HEAT[40:42]).sum()
    ts.pack(HEAT, "bare.zarr")
    assert "compared with the last" in ts.compare(HEAT[-9:], "bare.zarr").notes[0]
    assert not ts.compare(HEAT[:9], "bare.zarr").ok


def test_a_part_may_not_be_far_past_the_rmse_of_the_whole():
    ts.pack(steps(0, 90), "out.zarr", rmse=0.1)
    day = steps(7, 8)
    near, far = (ts.compare(day.assign(heat=day.heat + shift), "out.zarr") for shift in (0.2, 0.5))
    assert (near.ok, far.ok) == (True, False)
    assert "compare all of it" in near.notes[0]


@pytest.mark.parametrize(
    ("key", "told"), [("t", "is in degC"), ("valid_time", "valid_time is not")]
)
def test_the_units_and_dates_of_messages_are_checked(key, told):
    write_grib("a.grib2", ({"step": 0}, 280), ({"step": 6}, 281))
    ts.pack("a.grib2", "out.zarr")
    array = zarr.open_array(f"out.zarr/{key}")
    if key == "t":
        array.attrs["units"] = "degC"
    else:
        array[...] = array[...][::-1]
    zarr.consolidate_metadata("out.zarr")
    assert told in ts.compare("a.grib2", "out.zarr").problems[0]


def test_a_bound_that_was_recorded_too_tight_is_caught():
    ts.pack(HEAT, "coarse.zarr", max_error=1)
    shutil.copytree("coarse.zarr", "out.zarr")
    zarr.open_array("out.zarr/data").attrs["tensorsketch_max_error"] = 0.01
    zarr.consolidate_metadata("out.zarr")
    assert "records a tighter bound" in ts.compare("coarse.zarr", "out.zarr").problems[0]


@pytest.mark.parametrize("method", ["incremental", "train"])
def test_a_model_is_held_to_its_own_error(run, method):
    steps(0, 40).to_netcdf("b.nc")
    steps(40, 90).to_netcdf("a.nc")
    run(f"compress a.nc b.nc -o model.npz --rank 1 --method {method}")
    model = ts.load("model.npz")
    errors = model.to_xarray().sortby("time") - steps(0, 90).heat.astype(float)
    found = ts.compare("*.nc", model)
    assert found.ok
    assert found.variables["heat"].rmse == pytest.approx(np.sqrt(np.mean(errors.values**2)), 1e-4)
    (steps(40, 90) + 9).to_netcdf("a.nc")
    assert "heat is not within" in run("compare a.nc b.nc model.npz", status=1).out


def test_a_model_with_gaps_or_no_bound():
    assert ts.compare(HEAT, ts.compress(HEAT, tol=0.001)).variables["data"].gaps_changed == 0
    data = waves((20, 9, 9))
    model = ts.compress(data, rank=2)
    unknown = ts.compare(data, ts.Tucker(model.core, model.factors, 0, "unknown"))
    assert (unknown.ok, unknown.variables["data"].bound) == (True, {})
    assert "not judged" in unknown.notes[-1]


@pytest.mark.thorough
def test_the_plot_has_each_slices_error(run):
    ts.pack(save_steps("in.nc"), "out.zarr", max_error={"heat": 0.2})
    largest = abs(xr.open_zarr("out.zarr").heat - HEAT).max(["lat", "lon"])
    ax = ts.plot(ts.compare("in.nc", "out.zarr")).axes[0]
    np.testing.assert_allclose(ax.lines[0].get_ydata(), largest, rtol=1e-5)
    run("compare in.nc out.zarr --plot errors.png")
    assert "exists" in run("compare in.nc out.zarr --plot errors.png", status=2).err


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("in.nc gone.zarr", "No such file"),
        ("gone.nc out.zarr", "No such file"),
        ("in.nc out.zarr --variable t2m", "no variable 't2m'; it has heat"),
        ("out.zarr empty", "no images or arrays"),
        ("- out.zarr", "pipe"),
        ("out.zarr ./out.zarr", "both the source and the store"),
        ("in.nc out.zarr --plot errors.txt", "cannot write .txt"),
    ],
)
def test_bad_input_is_refused(run, line, cause):
    ts.pack(save_steps("in.nc", stop=3), "out.zarr")
    os.mkdir("empty")
    assert cause in run(f"compare {line}", status=2).err


@pytest.mark.slow
def test_memory_does_not_follow_the_data():
    def peak(count):
        os.mkdir(folder := f"n{count}")
        for number in range(count):
            np.save(f"{folder}/{number}", waves((8, 60, 60)) + number)
        ts.pack(folder, f"{count}.zarr", max_error=0.01, effort="fast", join="concat")
        return peak_bytes(lambda: ts.compare(folder, f"{count}.zarr"))

    assert peak(100) - peak(10) < 0.1 * 90 * waves((8, 60, 60)).nbytes


def test_netcdf_that_was_made_from_grib_is_compared_as_netcdf():
    for start in (0, 3):
        part = steps(start, start + 3).assign_coords(number=0)
        part.heat.attrs["GRIB_paramId"] = 167
        part.to_netcdf(f"{start}.nc")
    assert ts.pack("*.nc", "out.zarr", max_error=0.1, verify=True).verified
