import contextlib
import os
import warnings

import numpy as np
import pytest
import tifffile
import xarray as xr
import zarr

import tensorsketch as ts
from tests.io.files import AXES, read
from tests.pack.data import HEAT, contents, largest_errors, save_steps, steps
from tests.pack.test_packing import BOUNDS, allowed, reached, stored
from tests.support import chunks

pytestmark = pytest.mark.filterwarnings("ignore:.*specification")


@pytest.mark.thorough
def test_steps_are_added_with_no_second_loss(run):
    run("pack -o out.zarr --max-error 0.2", save_steps("first.nc", stop=7))
    for start, stop, flags in [(7, 8, ""), (8, 70, "--max-error 0.2"), (70, 90, "--max-error 0.1")]:
        before = stored(key="heat")[...]
        save_steps("more.nc", start, stop, since=start % 9, scale=0.004 if start == 8 else 0.01)
        report = run(f"pack more.nc -o out.zarr --append --verify --json {flags}").json
        np.testing.assert_array_equal(stored(key="heat")[:start], before)
    errors = largest_errors("out.zarr", save_steps("whole.nc"))
    assert max(errors.values()) <= 0.2 + 0.007  # the two packings of the anomaly differ
    assert report["variables"]["heat"]["max_error"] == pytest.approx(errors["heat"], rel=1e-5)
    before = contents("out.zarr")
    assert "has this source already" in run(f"pack more.nc -o out.zarr --append {flags}").err
    assert contents("out.zarr") == before


@pytest.mark.parametrize("bound", BOUNDS, ids=str)
def test_a_bound_holds_over_the_whole(bound):
    data = np.concatenate([HEAT[:50], HEAT[50:] / 100])
    ts.pack(data[:50], "out.zarr", **bound)
    ts.pack(iter(chunks(data[50:], 3)), "out.zarr", append=True, **bound)
    assert reached(bound, stored()[...], data) <= allowed(bound, data)


def test_along_any_axis_and_one_step_with_no_axis():
    ts.pack(HEAT[:40, :, :25], "out.zarr", max_error=0.1, axis=2)
    ts.pack(HEAT[:40, :, 25], "out.zarr", append=True, verify=True)
    ts.pack(chunks(HEAT[:40, :, 26:], 4, 2), "out.zarr", append=True, verify=True)
    ts.pack(HEAT[40:], "out.zarr", append=True, axis=0)
    np.testing.assert_allclose(stored()[...], HEAT, atol=0.1)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"start": 5}, "does not go on from"),
        ({"time": None, "edges": None}, "lacks 'time'"),
        ({"heat": (AXES, HEAT[9:20], {"units": "degC"})}, "heat is in degC"),
        ({"lat": (["lat"], np.arange(24, dtype="f4"))}, "lat differs"),
        ({"lat": (["lat"], 40 + np.arange(24, dtype="f4"))}, "lat differs"),
        ({"note": (["time"], np.arange(11))}, "note holds numbers"),
        (
            {
                "time": (
                    ["time"],
                    np.arange(11),
                    {"units": "days since 2002-01-01", "calendar": "noleap"},
                )
            },
            "cannot be converted",
        ),
    ],
)
def test_what_does_not_fit_is_refused_and_nothing_is_lost(change, cause):
    ts.pack(save_steps("first.nc", stop=9), "out.zarr", max_error=0.2)
    before = contents("out.zarr")
    with pytest.raises(ValueError, match=f"does not fit.*{cause}"):
        ts.pack(save_steps("more.nc", **{"start": 9, "stop": 20} | change), "out.zarr", append=True)
    assert contents("out.zarr") == before


def test_a_looser_bound_and_other_data_are_refused():
    ts.pack(HEAT[:9], "out.zarr", max_error=0.1)
    with pytest.raises(ValueError, match=r"packed with max_error=0\.1"):
        ts.pack(HEAT[9:], "out.zarr", max_error=0.2, append=True)
    with pytest.raises(ValueError, match="has no variable 'rain'"):
        ts.pack(xr.Dataset({"rain": (AXES, HEAT[9:])}), "out.zarr", append=True)


@pytest.mark.parametrize(
    ("change", "told"),
    [
        ({"heat": None}, "no file gives some steps of heat"),
        ({"wind": (AXES, HEAT[9:20])}, "no file gives some steps of wind"),
        ({"heat": (["time", "lon", "lat"], HEAT[9:20].transpose(0, 2, 1), {"units": "K"})}, None),
        ({"height": (AXES[1:], HEAT[0])}, "height differs from the store's"),
        ({"anomaly": (AXES, HEAT[9:20] * 9)}, None),
        ({"quality": (AXES, HEAT[9:20] / 9)}, None),
    ],
)
@pytest.mark.thorough
def test_what_a_series_takes_an_append_takes(change, told):
    ts.pack(save_steps("first.nc", stop=9), "out.zarr", max_error=0.2)
    before = xr.load_dataset("out.zarr")
    with pytest.warns(UserWarning, match=told) if told else contextlib.nullcontext():
        ts.pack(save_steps("more.nc", 9, 20, **change), "out.zarr", append=True, verify=True)
    after, more = xr.load_dataset("out.zarr"), xr.load_dataset("more.nc")
    for name, old in before.data_vars.items():
        kept = after[name].isel(time=slice(9), missing_dims="ignore")
        if old.dtype.kind == "f":
            xr.testing.assert_allclose(kept, old.broadcast_like(kept), rtol=0, atol=2e-6)
        else:
            assert kept.values.tolist() == old.broadcast_like(kept).values.tolist()
    for name in change.keys() & more.keys():
        new = after[name].isel(time=slice(9, None))
        xr.testing.assert_allclose(new, more[name].broadcast_like(new), rtol=0, atol=0.2)
    assert ts.compare(["first.nc", "more.nc"], "out.zarr").ok
    assert not os.path.exists("out.zarr.unfinished")


def test_a_type_that_is_too_narrow_is_widened_with_no_loss():
    ts.pack(HEAT[:80], "out.zarr")
    ts.pack(HEAT[80:].astype(float) / 3, "out.zarr", append=True)
    np.testing.assert_array_equal(stored()[...], [*HEAT[:80], *HEAT[80:].astype(float) / 3])
    ts.pack(HEAT[:9], "stream.zarr")
    with pytest.raises(ValueError, match="would add an error"):  # a stream cannot be tried first
        ts.pack(iter([HEAT[9:].astype(float) / 3]), "stream.zarr", append=True)


def test_long_integers_are_exact_or_refused():
    def part(serials, **attrs):
        return xr.Dataset({"heat": (AXES, HEAT[:2]), "serial": ("time", serials, attrs)})

    ts.pack(part([2**60 + 1, -1], _FillValue=-1), "out.zarr")
    ts.pack(part([-7, 2**60 + 3], _FillValue=-7), "out.zarr", append=True)
    assert stored(key="serial")[:].tolist() == [2**60 + 1, -1, -1, 2**60 + 3]
    before = contents("out.zarr")
    with pytest.raises(ValueError, match=f"would round {2**60 + 1}"):
        ts.pack(part([0.5, 1.5]), "out.zarr", append=True)
    assert contents("out.zarr") == before


def test_one_map_takes_the_next_and_not_itself():
    def one(hour):
        coords = {"time": np.datetime64(hour, "h"), "lat": np.arange(24.0), "lon": np.arange(40.0)}
        return xr.DataArray(HEAT[hour], coords, AXES[1:], "heat")

    ts.pack(one(0), "out.zarr", max_error=0.1)
    with pytest.raises(ValueError, match="time does not go on"):
        ts.pack(one(0), "out.zarr", append=True)
    for later in (one(1), xr.concat([one(2), one(3)], "time"), one(4)):
        ts.pack(later, "out.zarr", append=True, verify=True)
    expected = xr.concat(map(one, range(5)), "time")
    xr.testing.assert_allclose(xr.open_zarr("out.zarr").heat, expected, rtol=0, atol=0.1)
    assert stored(key="heat").chunks[0] > 5


@pytest.mark.parametrize("coarse", [{"max_error": 1}, {"rmse": 0.5}], ids=str)
@pytest.mark.parametrize("how", ["append", "series"])
def test_the_recorded_bound_stays_true_of_joined_stores(coarse, how):
    ts.pack(save_steps("a.nc", stop=9), "a.zarr", max_error=0.01, variable="heat")
    ts.pack(save_steps("b.nc", 9, 20), "b.zarr", variable="heat", **coarse)
    if how == "append":
        with pytest.warns(UserWarning, match="were packed before"):
            ts.pack("b.zarr", store := "a.zarr", append=True, verify=True)
    else:
        ts.pack(["a.zarr", "b.zarr"], store := "out.zarr", max_error=0.01, verify=True)
    ((kind, size),) = coarse.items()
    recorded = {k: v for k, v in stored(store, "heat").attrs.items() if "tensorsketch" in k}
    assert recorded == {f"tensorsketch_{kind}": size + 0.01}
    assert reached(coarse, stored(store, "heat")[...], HEAT[:20]) <= size + 0.01


def test_other_tools_may_write_too():
    whole = xr.open_dataset(save_steps("whole.nc"))[["heat", "anomaly", "edges"]]
    ts.pack(save_steps("first.nc", stop=9), "out.zarr", max_error=0.2, variable=["heat", "anomaly"])
    whole.isel(time=slice(9, None)).to_zarr("out.zarr", append_dim="time", safe_chunks=False)
    np.testing.assert_allclose(read("out.zarr", variable="anomaly"), whole.anomaly, atol=0.4)
    with pytest.raises(ValueError, match="xarray has written to it"):
        ts.pack("whole.nc", "out.zarr", append=True)
    ts.pack(HEAT, "plain.zarr")
    zarr.open_array("plain.zarr/data").resize((99, 24, 40))
    with pytest.raises(ValueError, match="resized by another tool"):
        ts.pack(HEAT, "plain.zarr", append=True)


def test_a_falling_coordinate_must_go_on_falling():
    def part(levels):
        return xr.DataArray(HEAT[:2], {"level": levels}, ["level", "y", "x"])

    ts.pack(part([900, 800]), "out.zarr")
    with pytest.raises(ValueError, match="level does not go on"):
        ts.pack(part([850, 700]), "out.zarr", append=True)
    ts.pack(part([700, 600]), "out.zarr", append=True)
    assert stored(key="level")[:].tolist() == [900, 800, 700, 600]


def test_dates_beside_a_counter_that_says_nothing_are_checked():
    def step(day):
        coords = {"counter": [0], "date": ("counter", [np.datetime64(day, "D")])}
        return xr.DataArray(HEAT[:1], coords, ["counter", "y", "x"])

    ts.pack(step(1), "out.zarr")
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "date")
        ts.pack(step(3), "out.zarr", append=True)
    with pytest.warns(UserWarning, match="date does not go on"):
        ts.pack(step(2), "out.zarr", append=True)


@pytest.mark.filterwarnings("error::tensorsketch.VariationWarning")
def test_calm_steps_may_be_appended_with_no_warning():
    calm = np.random.default_rng(0).normal(288, 1e-3, HEAT[:4].shape).astype(HEAT.dtype)
    ts.pack(HEAT, "out.zarr", max_error=0.05)
    ts.pack(calm, "out.zarr", append=True)
    assert calm.std() / 2 < np.sqrt(np.mean((stored()[-4:] - calm) ** 2)) <= 0.05


def test_members_that_only_an_attribute_tells_apart():
    for number in range(3):
        member = steps(0, 4, level=number).assign_attrs(variant_label=f"r{number}")
        ts.pack(member, "out.zarr", append=number > 0, verify=True)
    found = xr.open_zarr("out.zarr").heat.sel(variant_label="r1", drop=True)
    xr.testing.assert_equal(found, steps(0, 4, level=1).heat)


def test_a_number_beside_each_block_stays_with_its_steps():
    for number in range(3):
        np.savez(name := f"{number}.npz", image=HEAT[2 * number :][:2], exposure=0.5 * number)
        ts.pack(name, "out.zarr", append=number > 0, verify=True)
    assert stored(key="exposure")[:].tolist() == [0, 0, 0.5, 0.5, 1, 1]


def test_pictures_stack_and_bare_rows_are_told_of():
    for number in range(3):
        tifffile.imwrite(name := f"{number}.tif", HEAT[number])
        ts.pack(name, "out.zarr", append=number > 0, verify=True)
    np.testing.assert_array_equal(stored()[...], HEAT[:3])
    ts.pack(HEAT[0], "rows.zarr")
    with pytest.warns(UserWarning, match="below the store's rows"):
        ts.pack(HEAT[1], "rows.zarr", append=True)
    np.testing.assert_array_equal(stored("rows.zarr")[...], np.concatenate(HEAT[:2]))
