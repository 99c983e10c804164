"""Stores with a bound relative to each value, or with values that are kept."""

import numpy as np
import pytest
import xarray as xr

import tensorsketch as ts

t, y, x = np.ogrid[:12, :30, :40]
WAVES = np.sin(t / 5 + y / 9) * np.cos(x / 7)
BY_VALUE = {"max_error": 0.01, "relative_to": "value"}


def record():
    rain = np.maximum(np.exp(9 * WAVES) - 1, 0).astype("f4")
    rain[3, 4, 5] = np.nan
    fields = {"rain": rain, "wind": 10 * WAVES}
    time = xr.date_range("2020-01-01", periods=12)
    return xr.Dataset({k: (("time", "y", "x"), v) for k, v in fields.items()}, {"time": time})


def assert_shares(store, source, share):
    with xr.open_zarr(store) as back:
        for name, given in source.items():
            np.testing.assert_allclose(back[name].astype(float), given.astype(float), rtol=share)
            assert (back[name] != given).any()


@pytest.mark.thorough
def test_appends_and_updates_keep_a_share_of_each_value(backend):
    source = record()
    report = ts.pack(source.isel(time=slice(5)), "s.zarr", device=backend, verify=True, **BY_VALUE)
    assert report.variables["rain"].bound == {"relative_error": 0.01}
    ts.pack(source.isel(time=slice(5, 9)), "s.zarr", append=True, verify=True)
    ts.pack(source.isel(time=slice(9, None)), "s.zarr", append=True, **BY_VALUE)
    source.rain[2:4] *= 1e-6
    ts.pack(source.isel(time=[2, 3]), "s.zarr", update=True, verify=True)
    assert_shares("s.zarr", source, 0.01)
    assert ts.compare(source, "s.zarr").ok
    later = source.isel(time=[0]).assign_coords(time=[np.datetime64("2021-01-01", "ns")])
    with pytest.raises(ValueError, match="was packed with"):
        ts.pack(later, "s.zarr", append=True, max_error=0.001)


def test_a_field_that_each_append_repeats_must_agree_within_its_share():
    source = record().assign(height=(("y", "x"), 100 + WAVES[0]))
    ts.pack(source.isel(time=slice(6)), "s.zarr", **BY_VALUE)
    ts.pack(source.isel(time=slice(6, 9)), "s.zarr", append=True)
    assert xr.open_zarr("s.zarr").height.dims == ("y", "x")
    later = source.isel(time=slice(9, None)).assign(height=source.height * 1.05)
    with pytest.warns(UserWarning, match="height"):
        ts.pack(later, "s.zarr", append=True)
    np.testing.assert_allclose(xr.open_zarr("s.zarr").height[-1], later.height, rtol=0.01)


def test_compare_finds_a_small_cell_that_is_off_by_more_than_its_share():
    source = record()
    ts.pack(source, "s.zarr", **BY_VALUE)
    source.wind[np.unravel_index(np.argsort(abs(WAVES), axis=None)[50], WAVES.shape)] *= 1.03
    found = ts.compare(source, "s.zarr")
    assert (found.variables["rain"].ok, found.variables["wind"].ok) == (True, False)


@pytest.mark.parametrize("offset", [0.0, 280.0])
def test_packed_integers_meet_the_share_of_their_values(offset):
    packing = {"dtype": "i2", "scale_factor": 0.001, "add_offset": offset, "_FillValue": -32768}
    (record()[["wind"]] + offset).to_netcdf("packed.nc", encoding={"wind": packing})
    ts.pack("packed.nc", "s.zarr", verify=True, **BY_VALUE)
    assert_shares("s.zarr", xr.load_dataset("packed.nc"), 0.01)


def test_an_append_in_a_wider_type_meets_the_share():
    source = record()[["wind"]]
    ts.pack(source.isel(time=slice(6)).astype("f4"), "s.zarr", **BY_VALUE)
    ts.pack(source.isel(time=slice(6, None)), "s.zarr", append=True, verify=True)
    assert_shares("s.zarr", source, 0.010001)


def test_shares_multiply_when_packed_again_and_do_not_mix_with_units():
    ts.pack(record(), "first.zarr", **BY_VALUE)
    ts.pack("first.zarr", "second.zarr", max_error=0.1, relative_to="value", verify=True)
    ts.pack("second.zarr", "third.zarr", verify=True)
    assert xr.open_zarr("third.zarr").rain.tensorsketch_relative_error == pytest.approx(0.111)
    assert ts.compare(record(), "third.zarr").ok
    with pytest.raises(ValueError, match="cannot be combined"):
        ts.pack("first.zarr", "mixed.zarr", max_error=0.1)
    with pytest.raises(ValueError, match="give max_error as a share"):
        ts.pack(record(), "mixed.zarr", rmse=0.1, relative_to="value")


@pytest.mark.parametrize("packing", [{}, {"dtype": "i2", "scale_factor": 0.5, "add_offset": 99.0}])
def test_kept_values_stay_through_appends(run, packing):
    source = record()[["rain"]].fillna(1).clip(max=100)
    for name, steps in (("early.nc", slice(6)), ("late.nc", slice(6, None))):
        source.isel(time=steps).to_netcdf(name, encoding={"rain": packing | {"_FillValue": -999}})
    run("pack early.nc -o s.zarr --max-error 3 --keep rain=0,100 --verify")
    assert "without keeping 5" in run("pack late.nc -o s.zarr --append --keep 5", status=2).err
    run("pack late.nc -o s.zarr --append --verify")
    given = xr.concat([xr.load_dataarray(name) for name in ("early.nc", "late.nc")], "time")
    back = xr.open_zarr("s.zarr").rain
    assert 1 < abs(back - given).max() <= 3
    for value in (0, 100):
        np.testing.assert_array_equal(back == value, given == value)


def test_a_dry_run_tries_shares_below_one():
    report = ts.pack(record(), "s.zarr", max_error=0.2, relative_to="value", dry_run=True)
    shares = [row["bound"].get("relative_error", 0) for row in report.variables["rain"].estimates]
    assert shares == pytest.approx([0.6, 0.2, 0.06, 0.02, 0])


def test_a_first_step_with_no_variation_gives_a_warning():
    dry = record()[["rain"]].isel(time=[0]) * 0
    with pytest.warns(UserWarning, match="rain does not vary.*appended will be lossless"):
        ts.pack(dry, "s.zarr", max_error=0.01, relative_to="range")


def packed_rain(name, steps, scale, offset=0.0):
    """Write some steps as packed integers, and return them as xarray reads them."""
    rain = np.maximum(20 * record().wind / 10, 0).rename("rain").isel(time=steps)
    packing = {"dtype": "i2", "_FillValue": -32768, "scale_factor": scale, "add_offset": offset}
    rain.to_netcdf(name, encoding={"rain": packing})
    return xr.load_dataset(name).rain


@pytest.mark.filterwarnings("ignore:.*needs another type")
@pytest.mark.parametrize("append", [False, True])
@pytest.mark.parametrize("offsets", [(0, 0), (23.1, 25.3)])
def test_dry_cells_stay_in_files_that_are_packed_differently(append, offsets):
    parts = [
        packed_rain("a.nc", slice(6), 0.00731, offsets[0]),
        packed_rain("b.nc", slice(6, None), 0.000811, offsets[1]),
    ]
    ts.pack("a.nc" if append else "*.nc", "s.zarr", max_error=0.2, keep=[0])
    if append:
        ts.pack("b.nc", "s.zarr", append=True)
    for part in parts:
        found, dry = xr.open_zarr("s.zarr").rain.sel(time=part.time).values, part == part.min()
        assert abs(found - part).max() <= 0.2
        np.testing.assert_array_equal(found == found[dry.values][0], dry)
        assert abs(found[dry.values][0]) < 0.004
    assert ts.compare("*.nc", "s.zarr").ok


@pytest.mark.filterwarnings("ignore:.*needs another type")
def test_an_append_that_the_codes_cannot_hold_to_a_share_makes_floats():
    parts = [packed_rain("a.nc", slice(6), 0.01), packed_rain("b.nc", slice(6, None), 0.0013)]
    ts.pack("a.nc", "s.zarr", **BY_VALUE)
    ts.pack("b.nc", "s.zarr", append=True)
    source = xr.concat(parts, "time")
    assert (abs(xr.open_zarr("s.zarr").rain - source) <= 0.01 * source).all()


@pytest.mark.parametrize("bound", [BY_VALUE, {"max_error": 0.2, "keep": [0]}], ids=str)
def test_packing_that_would_lose_zeros_is_told_with_a_remedy(bound):
    source = packed_rain("a.nc", slice(None), np.float32(0.01), np.float32(30))
    with pytest.warns(UserWarning, match="packed integers.*open_dataset"):
        ts.pack("a.nc", "codes.zarr", **bound)
    ts.pack(source, "s.zarr", **bound)
    np.testing.assert_array_equal(xr.open_zarr("s.zarr").rain == 0, source == 0)
