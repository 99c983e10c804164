import warnings

import numpy as np
import pytest
import xarray as xr
import zarr

import tensorsketch as ts
from tests.io.files import AXES, read
from tests.pack.data import HEAT, contents, largest_errors, save_steps
from tests.pack.test_packing import BOUNDS, allowed, reached, stored
from tests.support import chunks

pytestmark = pytest.mark.filterwarnings("ignore:.*specification")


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
        ({"heat": None}, "it lacks 'heat'"),
        ({"wind": (AXES, HEAT[9:20])}, "no variable 'wind'"),
        ({"heat": (AXES, HEAT[9:20], {"units": "degC"})}, "heat is in degC"),
        ({"heat": (["time", "lon", "lat"], HEAT[9:20].transpose(0, 2, 1))}, "only time may differ"),
        ({"lat": (["lat"], np.arange(24, dtype="f4"))}, "lat differs"),
        ({"height": (AXES[1:], HEAT[0])}, "height differs"),
        ({"anomaly": (AXES, HEAT[9:20] * 9)}, "has no code for"),
        ({"quality": (AXES, HEAT[9:20] / 9)}, "no fill value"),
    ],
)
def test_what_does_not_fit_is_refused_and_nothing_is_lost(change, cause):
    ts.pack(save_steps("first.nc", stop=9), "out.zarr", max_error=0.2)
    before = contents("out.zarr")
    with pytest.raises(ValueError, match=f"does not fit.*{cause}"):
        ts.pack(save_steps("more.nc", **{"start": 9, "stop": 20} | change), "out.zarr", append=True)
    assert contents("out.zarr") == before


def test_a_looser_bound_and_lost_digits_are_refused():
    ts.pack(HEAT[:9], "out.zarr", max_error=0.1)
    with pytest.raises(ValueError, match=r"packed with max_error=0\.1"):
        ts.pack(HEAT[9:], "out.zarr", max_error=0.2, append=True)
    ts.pack(HEAT[:9], "exact.zarr")
    with pytest.raises(ValueError, match="would add an error"):
        ts.pack(HEAT[9:].astype(float) / 3, "exact.zarr", append=True)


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
