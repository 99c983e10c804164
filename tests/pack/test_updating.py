"""`update`, beside the same assignment in xarray."""

import warnings

import numpy as np
import pytest
import xarray as xr

import tensorsketch as ts
from tests.io.files import AXES
from tests.pack.data import HEAT, assert_within, contents, joined, steps, weather
from tests.pack.homes import quietly
from tests.pack.test_stores import BOUND, OPTIONS


def stored():
    return xr.open_zarr("out.zarr", chunks=None).load()


def update(source, **options):
    report = ts.pack(source, "out.zarr", update=True, verify=True, **options)
    assert not ts.check("out.zarr").notes + ts.check("out.zarr").problems
    return report


@pytest.mark.parametrize(
    "part",
    [
        {"time": 7},
        {"time": [7]},
        {"time": slice(None)},
        {"time": [30, 2, 3, 17]},
        {"time": slice(4, 20), "lat": slice(None, None, -1)},
        {"time": slice(None, None, 3), "lat": slice(9, 15), "lon": [39, 8, 9]},
    ],
    ids=str,
)
@pytest.mark.parametrize("from_file", [False, True])
@pytest.mark.thorough
def test_only_the_cells_with_the_sources_labels_change(part, from_file):
    ts.pack(weather(0, 40), "out.zarr", **OPTIONS)
    before, expected = stored(), weather(0, 40).copy(deep=True)
    source = weather(0, 40, shift=3)[["heat"]].isel(part).transpose("lon", ...)
    expected.heat[part] += 3
    if from_file:
        source.to_netcdf("in.nc")
    update("in.nc" if from_file else source)
    assert_within(stored(), expected, BOUND)
    same = (expected.heat == weather(0, 40).heat).values
    np.testing.assert_array_equal(stored().heat.values[same], before.heat.values[same])
    assert stored().heat.tensorsketch_max_error == BOUND


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.thorough
def test_many_updates_and_appends_lose_nothing_twice(seed):
    rng, length = np.random.default_rng(seed), 10
    expected = weather(0, length)
    ts.pack(expected, "out.zarr", **OPTIONS)
    for shift in range(1, 9):
        start = int(rng.integers(length + 1))
        stop = start + int(rng.integers(1, 10))
        before, length = stored(), max(length, stop)
        update(source := weather(start, stop, shift))
        rest = expected.isel(time=slice(stop, None))
        expected = joined(expected.isel(time=slice(start)), source, rest)
        assert_within(stored(), expected, BOUND)
        np.testing.assert_array_equal(stored().heat[:start], before.heat[:start])
        np.testing.assert_array_equal(stored().heat[stop:], before.heat[stop:])


def test_replaced_steps_give_their_room_back():
    first = ts.pack(weather(0, 40), "out.zarr", **OPTIONS)
    for shift in (1, 2, 3):
        report = update(weather(0, 40, shift), effort="fast")
    assert report.variables["heat"].bytes_after < 1.05 * first.variables["heat"].bytes_after
    assert report.bytes_before == first.bytes_before


def test_the_gaps_of_an_append_are_filled():
    ts.pack(steps(0, 5).merge(steps(0, 5, "rain", 3)), "out.zarr", max_error=0.01)
    with pytest.warns(UserWarning, match="update=True can fill"):
        ts.pack(steps(5, 9), "out.zarr", append=True)
    update(steps(5, 9, "rain", 3))
    assert_within(stored(), steps(0, 9).merge(steps(0, 9, "rain", 3)), 0.01)


def test_new_variables_may_have_some_steps_or_other_axes():
    ts.pack(steps(0, 9), "out.zarr", max_error=0.01)
    shards = {key: own for key, own in contents("out.zarr").items() if "/c/" in key}
    deep = steps(0, 9, "salt", 35).expand_dims(depth=[5.0, 50.0], axis=1)
    update(deep, max_error=0.1)
    with pytest.warns(UserWarning, match="left as gaps"):
        report = update(steps(2, 4, "rain", 3))
    assert report.variables["rain"].exact == "no bound"
    assert_within(
        stored(), xr.merge([steps(0, 9), deep, steps(2, 4, "rain", 3)], join="outer"), 0.1
    )
    assert shards.items() <= contents("out.zarr").items()


def test_a_new_variable_has_room_for_later_steps():
    ts.pack(steps(0, 1), "out.zarr")
    update(steps(0, 1, "rain"))
    assert stored().rain.encoding["shards"] == stored().heat.encoding["shards"]


def test_values_that_the_stores_codes_cannot_hold():
    packing = {"dtype": "i2", "scale_factor": 0.001, "add_offset": 280.0, "_FillValue": -32768}
    steps(0, 9).to_netcdf("first.nc", encoding={"heat": packing})
    ts.pack("first.nc", "out.zarr", max_error=0.01)
    before = stored()
    update(steps(3, 5, level=400))
    assert_within(stored(), joined(steps(0, 3), steps(3, 5, level=400), steps(5, 9)), 0.011)
    np.testing.assert_allclose(stored().heat[5:], before.heat[5:], rtol=1e-7)


def test_the_recorded_rmse_stays_true_when_the_easy_steps_go():
    """All the error of the old stream lies in the steps that stay."""
    noise = np.random.default_rng(0).normal(size=(8, 30, 40))
    noise[2:] = np.where(np.arange(40) % 2, 1e-9, 0)
    data = xr.Dataset({"v": (AXES, noise.copy())}, {"time": np.arange(8)})
    quietly(ts.pack, data, "out.zarr", rmse=0.1)
    data.v[2:] = np.random.default_rng(1).normal(size=(6, 30, 40))
    with pytest.warns(UserWarning, match="can only promise"):
        update(data.isel(time=slice(2, None)))
    assert 0.1 < float(np.sqrt(((stored().v - data.v) ** 2).mean())) <= stored().v.tensorsketch_rmse
    with warnings.catch_warnings(action="error", category=UserWarning):
        update(data)
    assert stored().v.tensorsketch_rmse == 0.1


def test_the_same_update_is_made_once(run):
    ts.pack(weather(0, 20), "out.zarr", **OPTIONS)
    weather(3, 5, shift=1).to_netcdf("in.nc")
    assert not run("pack in.nc -o out.zarr --update").err
    assert "has this source already" in run("pack in.nc -o out.zarr --update").err


def later(source, hours):
    return source.assign_coords(time=source.time + np.timedelta64(hours, "h"))


@pytest.mark.parametrize(
    ("source", "options", "cause"),
    [
        (later(weather(3, 5), 12), {}, "does not go on from the store's"),
        (weather(3, 5).assign_coords(lon=2.0 * np.arange(40) + 0.7), {}, "lon"),
        (weather(3, 5).drop_vars("time"), {}, "no labels|lacks 'time'"),
        (weather(18, 22).isel(lat=slice(5)), {}, "only a part of the grid"),
        (weather(3, 5), {"max_error": 1}, "which an update keeps"),
        (weather(3, 5), {"force": True}, "give one of them"),
        (weather(3, 5), {"dry_run": True}, "dry run"),
        (iter([HEAT[:2]]), {}, "stream"),
    ],
)
def test_what_cannot_be_placed_is_refused(source, options, cause):
    ts.pack(weather(0, 20), "out.zarr", **OPTIONS)
    before = contents(".")
    with pytest.raises(ValueError, match=cause):
        ts.pack(source, "out.zarr", update=True, **options)
    assert contents(".") == before


def test_another_grid_of_two_axes_is_refused():
    grid = steps(0, 5).drop_vars(["lat", "lon"])
    places = (AXES[1:], np.arange(48.0).reshape(6, 8))
    ts.pack(grid.assign_coords(where=places), "out.zarr")
    for part in (slice(None), slice(1, 3)):
        with pytest.raises(ValueError, match="where differs"):
            update(grid.isel(time=part).assign_coords(where=(places[0], places[1] + 5)))


def test_a_variable_at_another_height_keeps_its_own():
    ts.pack(steps(0, 5, "tas").assign_coords(height=2.0), "out.zarr")
    for level in (3, 4):
        update(steps(0, 5, "uas", level).assign_coords(height=10.0))
        assert (stored().height, stored().height_uas) == (2, 10)
        np.testing.assert_array_equal(stored().uas, steps(0, 5, "uas", level).uas)
    assert stored().uas.encoding["coordinates"] == "height_uas"


@pytest.mark.parametrize("dim", ["lat", "lon"])
def test_an_update_goes_past_the_end_of_any_axis(dim):
    ts.pack(steps(0, 5).isel({dim: slice(4)}), "out.zarr")
    update(steps(0, 5, level=9).isel({dim: slice(2, None)}))
    parts = steps(0, 5).isel({dim: slice(2)}), steps(0, 5, level=9).isel({dim: slice(2, None)})
    assert_within(stored(), xr.concat(parts, dim), 0)


def test_a_bound_for_all_is_for_the_sources_variables():
    ts.pack(steps(0, 5), "out.zarr", max_error=0.01)
    report = quietly(update, steps(0, 7, "rain"), max_error=0.1)
    assert [report.variables[name].bound["max_error"] for name in ("heat", "rain")] == [0.01, 0.1]


def test_a_map_with_no_steps_is_replaced_only_if_it_differs():
    ts.pack(weather(0, 9), "out.zarr", **OPTIONS)
    before = contents("out.zarr/height/c")
    update(weather(5, 9, shift=1))
    assert contents("out.zarr/height/c") == before
    later = weather(9, 10)
    with pytest.warns(UserWarning, match="height differs from the store's, and replaces it"):
        update(later.assign(height=later.height + 5))
    np.testing.assert_allclose(stored().height, later.height + 5, atol=BOUND)


def test_rolling_updates_take_the_room_of_single_appends():
    for name in ("out.zarr", "appended.zarr"):
        ts.pack(weather(0, 4)[["heat"]], name, **OPTIONS)
    for day in range(4, 16):
        rolled = ts.pack(weather(day - 4, day + 1)[["heat"]], "out.zarr", update=True)
        appended = ts.pack(weather(day, day + 1)[["heat"]], "appended.zarr", append=True)
    assert rolled.variables["heat"].bytes_after < 1.3 * appended.variables["heat"].bytes_after
    assert_within(stored(), weather(0, 16)[["heat"]], BOUND)


def test_attributes_stay_and_name_no_folder(tmp_path):
    ts.pack(steps(0, 5).assign_attrs(licence="open", history="one"), "out.zarr")
    steps(5, 6).assign_attrs(history="two").to_netcdf("next.nc")
    ts.pack(tmp_path / "next.nc", "out.zarr", append=True)
    by_file = '{"earlier": "one", "next.nc": "two"}'
    assert stored().attrs == {"licence": "open", "history_by_file": by_file}


def test_the_gaps_of_a_series_do_not_wipe_out_values():
    ts.pack(steps(0, 6).merge(steps(0, 6, "rain", 3)), "out.zarr")
    steps(0, 3).to_netcdf("heat.nc")
    steps(3, 6, "rain", 4).to_netcdf("rain.nc")
    with pytest.raises(ValueError, match="would become gaps"):
        quietly(update, ["heat.nc", "rain.nc"])


def test_a_bound_goes_by_the_source_s_name_of_a_renamed_variable():
    ts.pack(weather(0, 4)[["heat"]], "out.zarr", **OPTIONS)
    for verb, days in (("update", (0, 4)), ("append", (4, 6))):
        source = weather(*days)[["heat"]].rename(heat="Heat")
        quietly(ts.pack, source, "out.zarr", max_error={"Heat": 0.01}, **{verb: True})
    assert stored().Heat_.tensorsketch_max_error == 0.01
    assert abs(stored().Heat_ - weather(0, 6).heat).max() <= 0.01


def test_a_name_that_may_be_either_of_two_variables_is_refused():
    heat = weather(0, 4).heat
    both = xr.Dataset({"u_v": heat, "u\\v": heat + 100})
    ts.pack(both, "out.zarr")
    with pytest.raises(ValueError, match="may be u_v or u_v_"):
        ts.pack(both[["u\\v"]], "out.zarr", update=True)
    update(both + 1)
    update(both[["u_v"]])
