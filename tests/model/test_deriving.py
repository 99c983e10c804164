"""Parts, truncations, sums and multiples of models: their values and their errors."""

import functools
import pickle

import numpy as np
import pytest
import xarray as xr

import tensorsketch as ts
from tests.model.kinds import COORDS, KINDS, MASKS, data_of, labelled, model_of
from tests.support import assert_orthonormal, error, low_rank, snapshot

each_kind = pytest.mark.parametrize("kind", KINDS)
each_mask = pytest.mark.parametrize("mask", MASKS)
SELECTIONS = [
    {"time": slice(12)},
    {"time": [3, 3, 1], "lat": slice(None, None, -2)},
    {"lat": 2},
    {"time": -1, "lon": slice(1, 3)},
    {"lat": 0, "lon": 4, "level": 1},
    {"level": np.array([True, False, True])},
    {},
]


def truth(mask, dtype="f8", seed=0):
    return labelled(np.where(MASKS[mask], np.nan, data_of(dtype, seed)))


def assert_true(model, data):
    """Also that it is stored whole."""
    lost = np.asarray(model) - data.values
    if model.error_kind == "unknown":
        assert (model.error, model.rmse) == (np.inf, None)
    elif not np.isnan(lost).all():
        assert error(model, data.values) <= model.error * (1 + 1e-9)
        assert np.sqrt(np.nanmean(abs(lost) ** 2)) <= model.rmse * (1 + 1e-9)
    ts.save("model.npz", model)
    assert snapshot(ts.load("model.npz")) == snapshot(pickle.loads(pickle.dumps(model)))
    np.testing.assert_allclose(ts.load("model.npz"), model, atol=1e-12)


@each_kind
@each_mask
@pytest.mark.parametrize("dtype", ["f8", "c16"])
@pytest.mark.thorough
def test_selections_equal_xarrays(kind, mask, dtype):
    model = model_of(kind, mask, dtype)
    dense = model.to_xarray()
    for selection in SELECTIONS:
        part = model.isel(selection)
        xr.testing.assert_allclose(part.to_xarray(), dense.isel(selection), 1e-10, 1e-11)
        assert_true(part, truth(mask, dtype).isel(selection))
        if isinstance(part, ts.Tucker):
            assert_orthonormal(part)


@pytest.mark.parametrize(
    "selection",
    [
        {"lat": slice(20, -20)},
        {"time": slice("1970-01-03", "1970-01-09"), "lon": [120, 0]},
        {"time": "1970-01-05", "level": 1},
        {"lat": 33, "method": "nearest"},
    ],
)
def test_selections_by_label(selection):
    model = model_of("tucker", "fixed")
    xr.testing.assert_allclose(
        model.sel(**selection).to_xarray(), model.to_xarray().sel(**selection)
    )


@each_kind
@pytest.mark.parametrize("other", ["tucker", "dft", "ragged", "train"])
def test_sums_and_differences(kind, other):
    a, b = model_of(kind, "fixed"), model_of(other, "changing", "c16" if kind == other else "f8", 1)
    first, second = truth("fixed"), truth("changing", b.dtype.str[1:], 1)
    for combine in (lambda x, y: x + y, lambda x, y: x - y / 4, lambda x, y: sum([-x, 2j * y])):
        found = combine(a, b)
        xr.testing.assert_allclose(found.to_xarray(), combine(a.to_xarray(), b.to_xarray()))
        assert found.error_kind == "bound"
        assert_true(found, combine(first, second))
    assert type(a + a) is type(a)


@each_kind
def test_an_error_that_cannot_be_known_says_so(kind, run):
    model = model_of(kind)
    nothing = model - model
    assert nothing.norm() < 1e-13 * model.norm()
    assert repr(nothing).endswith("error unknown>")
    for derived in (
        nothing,
        2 * nothing,
        nothing + model,
        nothing.truncate(1),
        nothing.isel(lat=[1]),
    ):
        assert (derived.error_kind, derived.error) == ("unknown", np.inf)
    ts.save("nothing.npz", nothing)
    assert run("info nothing.npz --json").json["error"] is None
    assert "unknown" in run("info nothing.npz").out


@each_kind
@each_mask
def test_truncation(kind, mask):
    model, data = model_of(kind, mask), truth(mask)
    before = snapshot(model)
    by_rank, by_tol, by_rmse = model.truncate(1), model.truncate(tol=0.5), model.truncate(rmse=1.5)
    assert np.max(by_rank.rank) == 1
    assert by_tol.error <= 0.5
    assert by_rmse.rmse <= 1.5
    for smaller in (by_rank, by_tol, by_rmse):
        assert (type(smaller), smaller.dims) == (type(model), model.dims)
        assert smaller.nbytes < model.nbytes + (kind == "matrix")  # whose bound is loose
        assert_true(smaller, data)
    with pytest.warns(ts.ToleranceWarning, match="own error"):
        assert_true(model.truncate(tol=1e-4), data)
    assert snapshot(model) == before


def test_truncating_a_fine_model_is_nearly_as_good_as_compressing():
    data = low_rank((40, 30, 20), 20, decay=0.7, dtype="f4")
    smaller = ts.compress(data, tol=1e-3).truncate(tol=0.1)
    assert smaller.dtype == "f4"
    assert error(smaller, data) <= smaller.error <= 0.1
    assert smaller.nbytes <= 1.1 * ts.compress(data, tol=0.1).nbytes


def test_a_stored_model_with_no_rmse_still_gives_true_errors():
    model = model_of("tucker")
    model.rmse = None
    assert_true(model.isel(time=slice(15)), truth("none")[:15])
    assert (0 * model).error == 0


def relabelled(**coords):
    return ts.compress(labelled(data_of()).assign_coords(**coords), rank=2)


@pytest.mark.parametrize(
    ("ask", "kind", "message"),
    [
        (lambda m: m.isel(depth=1), ValueError, "no axis 'depth'"),
        (lambda m: m.isel(time=slice(0)), ValueError, "selection is empty"),
        (lambda m: m.isel(time=[]), ValueError, "selection is empty"),
        (lambda m: m.sel(lat=slice(-20, 20)), ValueError, "empty.*from 70.0 to -70.0"),
        (lambda m: m.sel(lat=33), ValueError, "not found.*nearest"),
        (lambda m: m.isel(time=23), IndexError, "length 23"),
        (lambda m: m.isel(lat=1.5), TypeError, "use sel"),
        (lambda m: m.isel(time=slice("1970", None)), TypeError, "use sel"),
        (lambda m: m.isel(3), TypeError, "dict or by keywords"),
        (lambda m: m.isel(dict.fromkeys(range(4), 0)), ValueError, r"model\[0, 0, 0, 0\]"),
        (lambda m: m - m.isel(time=slice(5)), ValueError, "shapes differ"),
        (lambda m: m - relabelled(lat=-COORDS["lat"]), ValueError, "coordinate 'lat' differs"),
        (
            lambda m: m - relabelled(time=COORDS["time"] + 10**9 * 86400),
            ValueError,
            "'time' differs",
        ),
        (lambda m: m + m.to("cuda:1"), TypeError, "move one"),
        (lambda m: m * np.nan, ValueError, "finite"),
        (lambda m: m * 1e308, ValueError, "too large"),
        (lambda m: m * m, TypeError, "unsupported"),
        (lambda m: m.truncate(), ValueError, "give tol"),
    ],
)
def test_bad_requests(ask, kind, message):
    with pytest.raises(kind, match=message):
        ask(model_of("tucker"))


@pytest.mark.parametrize("method", ["incremental", "train", "tubal"])
@pytest.mark.parametrize("factor", [1e-15, 1e-21, 1e-24, 1e-30])
def test_errors_stay_true_when_values_underflow(method, factor):
    data = (1e-20 * (3 + low_rank((12, 10, 8), 3))).astype("f4")
    make = ts.tubal.tsvd if method == "tubal" else functools.partial(ts.compress, method=method)
    small, values = make(data, tol=1e-4) * factor, data.astype(float) * factor
    derived = [(small, values), (small + small, 2 * values), (small.isel({0: 1}), values[1])]
    for model, expected in derived:
        distance = np.linalg.norm(np.asarray(model, float) - expected)
        assert distance <= model.error * np.linalg.norm(expected)
