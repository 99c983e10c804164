"""Groups, anomalies and slopes of models, against xarray's on the rebuilt data."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import tensorsketch as ts
from tensorsketch._data.mask import Mask
from tensorsketch._model.model import with_origin
from tensorsketch._model.structure import Origin
from tests.model.kinds import (
    COORDS,
    DIMS,
    GAPS,
    KINDS,
    SHAPE,
    assert_error_is_true,
    data_of,
    labelled,
    model_of,
)
from tests.support import host, low_rank, normal, peak_bytes

pytestmark = pytest.mark.filterwarnings("ignore:Degrees of freedom", "ignore:Polyfit may be")
each_kind = pytest.mark.parametrize("kind", KINDS)
each_case = pytest.mark.parametrize(
    ("mask", "dtype"), [("none", "f8"), ("fixed", "c16"), ("both", "f8"), ("changing", "c16")]
)
INDEX = xr.DataArray(normal((23,), 3), {"time": COORDS["time"]})


def same(found, expected, tolerance=1e-10):
    found = found if isinstance(found, xr.DataArray) else found.to_xarray()
    scale = float(abs(expected).max())
    xr.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance * scale)


def thirds(dim):
    return xr.DataArray(np.arange(SHAPE[DIMS.index(dim)]) * 2 % 3 // 2, dims=dim, name="third")


def departures(array, by):
    return array.groupby(by) - array.groupby(by).mean()


def fitted(array, x):
    """Fit each place by itself, to the steps that both have."""
    array, x = xr.align(array, x)

    def slope(y, x):
        known = ~np.isnan(y) & ~np.isnan(x)
        return np.polyfit(x[known], y[known], 1)[0] if len(set(x[known])) > 1 else y[0] * np.nan

    return xr.apply_ufunc(slope, array, x, input_core_dims=[x.dims] * 2, vectorize=True)


def record(calendar="standard", gaps=0.2):
    time = xr.date_range("1999-11-20", periods=90, freq="223h", calendar=calendar)
    values = 288 + low_rank((90, 5, 4), 2) + np.arange(90)[:, None, None] / 50
    values[np.random.default_rng(0).random(values.shape) < gaps] = np.nan
    coords = {"time": time, "phase": ("time", np.array(["wet", "dry", "calm"] * 30))}
    data = xr.DataArray(values, coords, ("time", "y", "x"), "t", {"units": "K"})
    return ts.compress(data, rank=3)


@each_kind
@each_case
@pytest.mark.thorough
def test_means_and_anomalies(kind, mask, dtype, monkeypatch):
    monkeypatch.setattr(ts.backends.Backend, "block_bytes", 32 << 10)
    model = model_of(kind, mask, dtype)
    dense, data = model.to_xarray(), labelled(data_of(dtype)).where(~GAPS[mask])
    for dim in DIMS[:3]:
        by = thirds(dim)
        for found, ask in (
            (model.groupby(by).mean(), lambda a: a.groupby(by).mean()),  # noqa: B023
            (model.anomalies(by), lambda a: departures(a, by)),  # noqa: B023
            (model.anomalies(dim), lambda a: a - a.mean(dim)),  # noqa: B023
        ):
            same(found, ask(dense))
            assert_error_is_true(found, ask(data))


@each_kind
@pytest.mark.parametrize("mask", ["fixed", "both"])
def test_other_statistics_of_groups(kind, mask):
    model = model_of(kind, mask)
    for by in (thirds("time"), thirds("lon")):
        ours, theirs = model.groupby(by), model.to_xarray().groupby(by)
        same(ours.sum(), theirs.sum())
        same(ours.std(), theirs.std(), 1e-9)
        same(ours.var(ddof=1), theirs.var(ddof=1))


@each_kind
@each_case
def test_slopes(kind, mask, dtype, monkeypatch):
    monkeypatch.setattr(ts.backends.Backend, "block_bytes", 8 << 10)
    model = model_of(kind, mask, dtype)
    dense = model.to_xarray()
    same(model.regress(INDEX), fitted(dense, INDEX))
    same(model.trend("lon"), fitted(dense, dense.lon.astype(float)))


@pytest.mark.parametrize(
    ("calendar", "days", "gaps"),
    [("standard", 365.25, 0.2), ("noleap", 365, 0), ("360_day", 360, 0.2)],
)
def test_dates(calendar, days, gaps, tmp_path):
    model = record(calendar, gaps)
    dense = model.to_xarray()
    parts = ("month", "season", "year", "dayofyear", "hour")
    for by in ("phase", dense.time.dt.floor("D"), *(f"time.{part}" for part in parts)):
        ts.save(tmp_path / "means.npz", model.groupby(by).mean("time"))
        same(ts.load(tmp_path / "means.npz"), dense.groupby(by).mean())
    for by in ("phase", "time.season"):
        ts.save(tmp_path / "anomalies.npz", model.anomalies(by))
        same(ts.load(tmp_path / "anomalies.npz"), departures(dense, by))
    slopes = dense.polyfit("time", 1).polyfit_coefficients.sel(degree=1, drop=True)
    same(model.trend(dim="time"), slopes, 1e-9)
    same(model.trend(per="decade"), slopes * 86400e9 * days * 10, 1e-9)
    assert (model.trend().attrs, model.trend(per="day").attrs) == ({}, {"units": "K day-1"})


def test_a_trend_along_durations():
    data = labelled(data_of()).assign_coords(time=np.arange(23).astype("m8[h]").astype("m8[ns]"))
    model = ts.compress(data, rank=3)
    slopes = model.to_xarray().polyfit("time", 1).polyfit_coefficients.sel(degree=1, drop=True)
    same(model.trend(), slopes)
    same(model.trend(per="hour"), model.regress(np.arange(23)))


def test_anomalies_carry_their_latest_groups():
    first, second = np.arange(23) % 2, np.arange(23) % 3
    found = model_of("tucker").anomalies(first).anomalies(second).to_xarray()
    np.testing.assert_array_equal(found["group"], second)


def test_anomalies_from_a_base_period():
    model, by = record(), "time.season"
    base = model.isel(time=slice(50)).groupby(by).mean()
    later, dense = model.isel(time=slice(60, 80)), model.to_xarray()
    same(later.groupby(by) - base, dense[60:80].groupby(by) - dense[:50].groupby(by).mean())
    with pytest.raises(ValueError, match="no season DJF"):
        model.groupby(by) - base.isel(season=[1, 2, 3])
    with pytest.raises(ValueError, match=r"need .*'month'"):
        model.groupby("time.month") - base


@pytest.mark.parametrize("mask", ["fixed", "both"])
def test_steps_with_no_label_are_in_no_group(mask):
    model, by = model_of("tucker", mask), thirds("time").where(np.arange(23) % 4 > 0)
    dense = model.to_xarray()
    same(model.groupby(by).mean(), dense.groupby(by).mean())
    same(model.anomalies(by), departures(dense, by))
    for (key, part), (label, expected) in zip(model.groupby(by), dense.groupby(by), strict=True):
        assert key == label
        same(part, expected)


def test_where_a_group_has_no_cell_the_models_own_mean_is_taken():
    model = model_of("tucker", "both")
    never = GAPS["both"].all(0)
    own = model.to_dense(fill=True)[:, never]
    found = model.anomalies().to_dense(fill=True)[:, never]
    np.testing.assert_allclose(found, own - own.mean(0), atol=1e-12)


@pytest.mark.parametrize("mask", ["fixed", "both"])
def test_an_index_is_matched_by_its_labels(mask):
    model = model_of("tucker", mask)
    dense, index = model.to_xarray(), INDEX.where(INDEX < 1)[:3:-1]
    expected = fitted(dense, index)
    same(model.regress(index), expected)
    same(model.regress(index.to_series()), expected)
    same(model.regress(np.ma.masked_invalid(index.reindex_like(INDEX).values)), expected)
    same(model.regress(1e9 + np.arange(23)), model.trend(per="day"))
    place = np.argwhere(~GAPS["fixed"][0])[0].tolist()
    own = model.regress(model.isel(dict(enumerate(place, 1))))
    assert own[tuple(place)] == pytest.approx(1)


def test_a_slope_from_few_steps_far_from_the_middle():
    gaps = np.ones((20_000, 4), bool)
    gaps[:, 0], gaps[-2:, 1], gaps[7, 2] = False, False, False
    model = ts.compress(288 + normal(gaps.shape), rank=4)
    with_origin(model, Origin(mask=Mask.of(gaps.shape, (), lambda rows: gaps[np.ix_(*rows)])))
    step = model[-1, 1] - model[-2, 1]
    np.testing.assert_allclose(model.trend()[1:], [step, np.nan, np.nan], rtol=1e-10)


def test_a_model_with_no_labels_goes_by_position():
    model, dense = model_of("train", "both", labels=False), model_of("train", "both").to_xarray()
    groups = model.groupby(list("bcabcabc"), axis=1)
    by = xr.DataArray(list("bcabcabc"), dims="lat", name="letter")
    assert (groups.labels.tolist(), len(groups)) == (["a", "b", "c"], 3)
    np.testing.assert_allclose(groups.mean(), dense.groupby(by).mean())
    np.testing.assert_allclose(groups - groups.mean(), departures(dense, by), atol=1e-10)
    np.testing.assert_allclose(model.regress(INDEX), fitted(dense, INDEX))
    with pytest.raises(ValueError, match=r"no labels, so 'time\.month'"):
        model.groupby("time.month")


@pytest.mark.parametrize("transform", ["dft", "dct"])
@pytest.mark.parametrize("per_slice", [False, True])
def test_a_mean_along_the_tubes_leaves_the_tubal_rank(transform, per_slice):
    model = ts.tubal.tsvd(data_of(), 2, transform=transform, per_slice=per_slice)
    for axis in (2, 3):
        found, dense = model.anomalies(axis), model.to_dense()
        assert (type(found), found.rank <= model.rank) == (type(model), True)
        np.testing.assert_allclose(found, dense - dense.mean(axis, keepdims=True), atol=1e-11)


@each_kind
@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_scale_changes_nothing(kind, scale):
    model = model_of(kind, "both", labels=False)
    scaled = model * scale
    np.testing.assert_allclose(scaled.trend() / scale, model.trend(), atol=1e-12)
    np.testing.assert_allclose(scaled.anomalies()[...] / scale, model.anomalies(), atol=1e-10)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("mask", ["fixed", "both"])
def test_errors_allow_for_rounding(dtype, mask):
    data = labelled((1000 + data_of()).astype(dtype)).where(~GAPS[mask])
    model, by = ts.compress(data, rank=SHAPE), thirds("time")
    exact = data.astype(np.longdouble)
    assert_error_is_true(model.anomalies(by), departures(exact, by))
    assert_error_is_true(model.groupby(by).mean(), exact.groupby(by).mean())


@pytest.mark.parametrize("kind", ["tucker", "ragged", "train"])
@pytest.mark.parametrize(("mask", "dtype"), [("fixed", "f4"), ("both", "c8")])
@pytest.mark.thorough
def test_answers_stay_on_the_device(backend, kind, mask, dtype):
    model = model_of(kind, mask, dtype, labels=False)
    moved, by = model.to(backend), thirds("time").values
    points = {axis: xr.DataArray([1, 4, 2], dims="station") for axis in (1, 2)}
    for ask in (
        lambda m: m.groupby(by).mean().to_dense(),
        lambda m: m.groupby(by).sum(),
        lambda m: m.anomalies(by).to_dense(fill=True),
        lambda m: m.anomalies(2).to_dense(),
        lambda m: m.trend(),
        lambda m: m.regress(m._backend.from_host(INDEX.values)),
        lambda m: m.eof(1).patterns,
        lambda m: m.isel(points).to_dense(),
    ):
        found = ask(moved)
        assert (ts.backends.backend_of(found), backend.dtype_of(found)) == (backend, dtype)
        np.testing.assert_allclose(host(found), ask(model), rtol=1e-4, atol=1e-5)


def test_a_huge_model_is_asked_at_its_own_size():
    lengths, land = (100_000, 300, 400), np.random.default_rng(0).random((1, 300, 400)) < 0.3
    factors = [np.linalg.qr(normal((n, 5), n))[0] for n in lengths]
    mask = Mask.of(lengths, [0], lambda rows: land[np.ix_(*rows)])
    model = with_origin(ts.Tucker(normal((5, 5, 5)), factors), Origin(mask=mask))
    by, (y, x), found = np.arange(100_000) % 12, np.argwhere(~land[0])[0], {}

    def ask():
        found.update(means=model.groupby(by).mean(), rest=model.anomalies(by), trend=model.trend())

    assert peak_bytes(ask) < 100e6
    series = model[:, y, x]
    means = np.bincount(by, series) / np.bincount(by)
    np.testing.assert_allclose(found["means"][:, y, x], means)
    np.testing.assert_allclose(found["rest"][:, y, x], series - means[by], atol=1e-14)
    np.testing.assert_allclose(found["trend"][y, x], np.polyfit(range(100_000), series, 1)[0])


OTHER_CALENDAR = xr.date_range("1970", periods=23, calendar="noleap", use_cftime=True)


@pytest.mark.parametrize(
    ("ask", "kind", "message"),
    [
        (lambda m: m.groupby("month"), ValueError, "no axis or coordinate 'month'.*'time.month'"),
        (lambda m: m.groupby("time.moth"), ValueError, "no part 'moth'"),
        (lambda m: m.groupby("lat.month"), ValueError, "not dates"),
        (lambda m: m.groupby("time.month", dim="lat"), ValueError, "lies along 'time'"),
        (lambda m: m.groupby(["time.year", "time.month"]), ValueError, "names several"),
        (lambda m: m.groupby(np.ones(8)), ValueError, "8 values.*'time' has 23"),
        (lambda m: m.groupby(np.ones((23, 8))), ValueError, "one axis"),
        (lambda m: m.groupby(0), TypeError, "cannot group by int"),
        (lambda m: m.groupby(INDEX[1:]), ValueError, "lacks 1 of"),
        (lambda m: m.groupby(INDEX * np.nan), ValueError, "every step's group is missing"),
        (lambda m: m.groupby(INDEX.rename("lat")), ValueError, "as another axis is"),
        (lambda m: m.groupby(np.array([1, "a", 2], object), 3), TypeError, "cannot be sorted"),
        (lambda m: m.groupby("time.month") - INDEX, TypeError, "only a model"),
        (lambda m: m.groupby("time.month").std(dim="lat"), ValueError, "along 'time' only"),
        (lambda m: m.anomalies("time", dim="lat"), TypeError, "an axis already"),
        (lambda m: m.trend(per="years"), ValueError, "per"),
        (lambda m: m.trend("lat", per="year"), ValueError, "needs dates"),
        (lambda m: m.isel(time=[3]).trend(), ValueError, "two different values"),
        (lambda m: m.regress(np.ones(23)), ValueError, "two different values"),
        (lambda m: m.regress(INDEX * 1j), TypeError, "real numbers"),
        (lambda m: m.regress(INDEX * np.inf), ValueError, "infinity"),
        (lambda m: m.regress(INDEX.to_dataset(name="a")), TypeError, "choose a variable"),
        (lambda m: m.regress(INDEX.rename(time="t")), ValueError, "lies along 't'"),
        (lambda m: m.regress(INDEX, dim="lat"), ValueError, "must lie along 'lat'"),
        (lambda m: m.regress(INDEX[[0, 0, 1]]), ValueError, "a label twice"),
        (lambda m: m.regress(pd.Series(INDEX.values)), ValueError, "share no label"),
        (lambda m: m.regress(INDEX.assign_coords(time=OTHER_CALENDAR)), ValueError, "share no"),
    ],
)
def test_bad_questions(ask, kind, message):
    with pytest.raises(kind, match=message):
        ask(model_of("tucker", "fixed"))
