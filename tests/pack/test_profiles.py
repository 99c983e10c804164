"""Bounds that differ from level to level."""

import numpy as np
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter

import tensorsketch as ts
from tests.support import normal

MAP = ("time", "y", "x")


def humidity():
    """It falls by a factor of ten at each level."""
    field = gaussian_filter(normal((12, 5, 30, 40)), (1, 0, 2, 2))
    values = ((3 + field / field.std()) * 10.0 ** -np.arange(5)[:, None, None]).astype("f4")
    coords = {"time": xr.date_range("2020-01-01", periods=12), "level": [1000, 700, 300, 100, 10]}
    return xr.Dataset(
        {"q": (("time", "level", "y", "x"), values), "ps": (MAP, values[:, 0])}, coords
    )


def errors(source, kind):
    gaps = abs(xr.open_zarr("s.zarr").q.load() - source.q.astype(float))
    return gaps.max(MAP) if kind == "max_error" else np.sqrt((gaps**2).mean(MAP))


@pytest.mark.parametrize("kind", ["rmse", "max_error"])
@pytest.mark.parametrize("chunks", [None, {"level": 2, "y": 16}])
@pytest.mark.thorough
def test_each_level_ends_near_its_own_bound(backend, kind, chunks):
    source = humidity()
    options = {kind: 0.01, "relative_to": "std", "per": "level", "chunks": chunks}
    own = ts.pack(source, "s.zarr", verify=True, device=backend, **options).variables
    bounds = 0.01 * source.q.astype(float).std(MAP)
    assert ((0.7 * bounds < errors(source, kind)) & (errors(source, kind) <= bounds)).all()
    np.testing.assert_allclose(
        np.multiply(own["q"].per["shares"], own["q"].bound[kind]), bounds, 1e-4
    )
    assert own["ps"].per is None


def test_a_dask_array_is_measured_level_by_level():
    source = humidity()
    ts.pack(
        source.chunk(time=5, level=2),
        "s.zarr",
        tol=0.01,
        per="level",
        shards={"time": 4},
        chunks={"time": 4},
    )
    shares = errors(source, "rmse") / np.sqrt((source.q.astype(float) ** 2).mean(MAP))
    assert 0.007 < shares.min() <= shares.max() <= 0.01


@pytest.mark.thorough
def test_appends_and_updates_keep_each_levels_bound(run):
    source = humidity()
    source.isel(time=slice(5)).to_netcdf("first.nc")
    told = run("pack first.nc -o s.zarr --max-error 0.01 --relative-to range --per level").out
    assert "per level" in told
    options = {"max_error": 0.01, "relative_to": "range", "per": "level"}
    ts.pack(source.isel(time=slice(5, 9)), "s.zarr", append=True, verify=True, **options)
    ts.pack(source.isel(time=slice(9, None)), "s.zarr", append=True)
    source.q[3] *= 1.1
    ts.pack(source.isel(time=[3]), "s.zarr", update=True)
    first = humidity().q[:5]
    shares = errors(source, "max_error") / (first.max(MAP) - first.min(MAP))
    assert 0.007 < shares.min() <= shares.max() <= 0.01
    assert ts.compare(source, "s.zarr").ok
    higher = source[["q"]].isel(level=[4]).assign_coords(level=[1])
    with pytest.raises(ValueError, match="bounds for 5 steps of level"):
        ts.pack(higher, "s.zarr", append=True, axis="level")


def test_compare_holds_each_level_to_its_own_bound():
    source = humidity()
    ts.pack(source, "s.zarr", max_error=0.01, relative_to="std", per="level")
    source.q[2, 4, 5, 6] *= 1.5
    (problem,) = ts.compare(source, "s.zarr").problems
    assert "q is not within its own bound at index level=4" in problem


def test_a_labelled_array_gives_the_bounds():
    source = humidity()
    bounds = xr.DataArray([0.1, 0.001, 0, 1e-5, 1e-6], {"level": source.level})
    report = ts.pack(source, "s.zarr", max_error={"q": bounds, "ps": 1}, verify=True)
    found = errors(source, "max_error")
    assert ((0.7 * bounds <= found) & (found <= bounds)).all()
    assert report.variables["q"].bound == {"max_error": 0.1}
    by_all = ts.pack(source, "all.zarr", rmse=bounds + 0.01, verify=True).variables
    assert by_all["ps"].bound == {"rmse": pytest.approx(0.01)}
    with pytest.raises(ValueError, match="other labels along level"):
        ts.pack(source, "other.zarr", max_error=bounds[::-1])


def test_a_dry_run_knows_of_the_levels():
    options = {"rmse": 0.01, "relative_to": "std", "per": "level", "variable": "q"}
    dry, true = (
        ts.pack(humidity(), "s.zarr", dry_run=is_dry, **options) for is_dry in (True, False)
    )
    assert dry.variables["q"].bytes_after == pytest.approx(true.variables["q"].bytes_after, rel=0.2)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"rmse": 0.1, "per": "level"}, "per goes with tol"),
        ({"tol": 0.1, "per": "height"}, "no axis 'height'"),
        ({"tol": 0.1, "per": {"ps": "level"}}, "ps has no axis 'level'"),
        ({"tol": 0.1, "per": ["time", "y", "x"]}, "the limit is 10,000"),
        ({"rmse": xr.DataArray([1.0, 2.0], dims="level")}, "bounds for 2 steps of level"),
        ({"rmse": xr.DataArray([1.0, np.nan], dims="level")}, "finite"),
    ],
)
def test_bad_profiles_are_refused(options, words):
    with pytest.raises(ValueError, match=words):
        ts.pack(humidity(), "s.zarr", **options)


@pytest.mark.parametrize("workers", [None, 2])
@pytest.mark.thorough
def test_one_bound_that_flattens_levels_gives_a_warning(workers):
    humidity().to_netcdf("q.nc")
    with pytest.warns(ts.VariationWarning, match="steps of level.*per='level'"):
        ts.pack("q.nc", "s.zarr", rmse=0.01, relative_to="std", workers=workers)


def test_moved_zeros_give_a_warning():
    rain = (humidity().ps - 3).clip(min=0)
    with pytest.warns(ts.VariationWarning, match=r"zeros are no longer 0.*keep=\[0\]"):
        ts.pack(rain, "s.zarr", max_error=0.1)


@pytest.mark.parametrize("form", ["last", "bare"])
def test_levels_are_found_last_and_with_no_name(form):
    data = humidity().q
    data, dim = (
        (data.values, "dim_1") if form == "bare" else (data.transpose(..., "level"), "level")
    )
    with pytest.warns(ts.VariationWarning, match=f"steps of {dim}"):
        ts.pack(data, "s.zarr", rmse=0.01, relative_to="std")
    assert f"steps of {dim}" in ts.compare(data, "s.zarr").notes[0]


@pytest.mark.filterwarnings("error")
def test_the_edge_of_a_scan_is_no_flattened_level():
    scan = np.zeros((30, 30, 30))
    scan[3:27, 5:25, 5:25], scan[2, 15, 15] = 100 + 20 * normal((24, 20, 20)), 1
    ts.pack(xr.DataArray(scan, dims=["x", "y", "z"]), "s.zarr", rmse=1, keep=[0])


def test_a_level_that_does_not_vary_is_told():
    data = humidity()
    data.q[:, 4] = 0
    with pytest.warns(UserWarning, match="does not vary at 1 of the steps"):
        ts.pack(data.q, "s.zarr", max_error=0.01, relative_to="range", per="level")


@pytest.mark.filterwarnings("ignore::tensorsketch.VariationWarning")
@pytest.mark.thorough
def test_an_earlier_bound_adds_to_each_levels():
    data, each = humidity()[["q"]], {"max_error": 0.01, "relative_to": "range", "per": "level"}
    ts.pack(data, "first.zarr", max_error=1e-3)
    own = ts.pack("first.zarr", "s.zarr", **each).variables["q"]
    bounds = 1e-3 + own.bound["max_error"] * np.array(own.per["shares"])
    assert (errors(data, "max_error") <= bounds).all()
    assert ts.compare(data, "s.zarr").ok
    assert ts.compare("first.zarr", "s.zarr").ok
    data.q[3, 4, 5, 6] += 3e-3
    assert "level=4" in ts.compare(data, "s.zarr").problems[0]


def test_a_dry_run_and_the_plot_show_each_levels_bound():
    data, each = humidity().q, {"max_error": 0.01, "relative_to": "range", "per": "level"}
    guess = ts.pack(data, "s.zarr", dry_run=True, **each).variables["q"].per
    own = ts.pack(data, "s.zarr", **each).variables["q"]
    np.testing.assert_allclose(np.log10(guess["shares"]), np.log10(own.per["shares"]), atol=0.3)
    drawn = ts.plot(ts.compare(data, "s.zarr")).axes[1].lines[3].get_ydata()
    np.testing.assert_allclose(drawn, 0.01 * np.ptp(data.values, axis=(0, 2, 3)), rtol=1e-3)
