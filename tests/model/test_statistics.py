"""Statistics and patterns of models, against NumPy's and xarray's on the rebuilt data."""

import itertools

import numpy as np
import pytest
import xarray as xr

import tensorsketch as ts
from tensorsketch._data.mask import Mask
from tensorsketch._model.model import with_origin
from tensorsketch._model.structure import Origin
from tests.model.kinds import COORDS, DIMS, GAPS, KINDS, MASKS, labelled, model_of
from tests.support import host, low_rank, normal, peak_bytes, shared

pytestmark = pytest.mark.filterwarnings("ignore:Degrees of freedom")
SUBSETS = [dims for n in range(1, 5) for dims in itertools.combinations(DIMS, n)]
COSINES = xr.DataArray(np.cos(np.deg2rad(COORDS["lat"])), {"lat": COORDS["lat"]})
AREAS = xr.DataArray(abs(normal((6, 8))), dims=("lon", "lat"))
each_kind = pytest.mark.parametrize("kind", KINDS)
each_mask = pytest.mark.parametrize("mask", MASKS)


def weighted(array, name, dims, weights):
    """xarray's weighted variance does not conjugate."""
    if name in ("mean", "sum"):
        return getattr(array.weighted(weights), name)(dims)
    variance = (abs(array - array.weighted(weights).mean(dims)) ** 2).weighted(weights).mean(dims)
    return variance if name == "var" else variance**0.5


@each_kind
@each_mask
@pytest.mark.parametrize("dtype", ["f8", "c16"])
@pytest.mark.thorough
def test_statistics_equal_xarrays(kind, mask, dtype):
    model = model_of(kind, mask, dtype)
    dense = model.to_xarray()
    for dims, name in itertools.product(SUBSETS, ("mean", "sum", "std")):
        expected = getattr(dense, name)(dims)
        xr.testing.assert_allclose(getattr(model, name)(dims), expected, rtol=1e-9, atol=1e-11)
    assert model.norm() == pytest.approx(np.sqrt(np.nansum(abs(dense.values) ** 2)), rel=1e-10)
    xr.testing.assert_allclose(model.var(0, ddof=1), dense.var("time", ddof=1), rtol=1e-9)


@each_kind
@each_mask
@pytest.mark.slow
def test_weights_in_small_blocks(kind, mask, monkeypatch):
    monkeypatch.setattr(ts.backends.Backend, "block_bytes", 8 << 10)
    model = model_of(kind, mask, "c16" if mask == "fixed" else "f8")
    dense, levels = model.to_xarray(), xr.DataArray([0, 1, 2], dims="level")
    cases = [(COSINES, COSINES), ({"lat": COSINES, 3: [0, 1, 2]}, COSINES * levels), (AREAS, AREAS)]
    for (ours, theirs), dims in itertools.product(cases, (DIMS[1:], DIMS[:1], DIMS[1:3])):
        for name in ("mean", "sum", "var"):
            found = getattr(model, name)(dims, weights=ours)
            xr.testing.assert_allclose(found, weighted(dense, name, dims, theirs), 1e-9, 1e-11)


@pytest.mark.parametrize("kind", ["tucker", "ragged", "train"])
def test_answers_stay_on_the_device(backend, kind):
    model = model_of(kind, "fixed", "f4", labels=False)
    moved = model.to(backend)
    for ask in (
        lambda m: m.mean((1, 2), weights={1: COSINES.values}),
        lambda m: m.std((1, 2, 3)),
        lambda m: m.eof(2).patterns,
        lambda m: (m - m.truncate(1) / 2).isel({0: [3, 1], 2: 4}).to_dense(),
    ):
        found = ask(moved)
        assert (ts.backends.backend_of(found), backend.dtype_of(found)) == (backend, "f4")
        np.testing.assert_allclose(host(found), ask(model), rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("method", ["incremental", "train"])
@pytest.mark.parametrize("gaps", [0, 0.1])
def test_a_variance_beside_a_large_mean(method, gaps):
    data = 288 + 0.5 * low_rank((60, 20, 30), 3, dtype="f4")
    data[np.random.default_rng(0).random(data.shape) < gaps] = np.nan
    model = ts.compress(data, rmse=0.005, method=method)
    for axes in (0, (1, 2), None):
        expected = np.nanvar(np.asarray(model, float), axes)
        np.testing.assert_allclose(model.var(axes), expected, rtol=1e-3)


@each_kind
@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_scale_changes_nothing(kind, scale):
    model = model_of(kind, labels=False)
    scaled = model * scale
    np.testing.assert_allclose(scaled.std(0) / scale, model.std(0))
    np.testing.assert_allclose(scaled.eof(2).series / scale, model.eof(2).series, atol=1e-9)
    assert (scaled + scaled).norm() / scale == pytest.approx(2 * model.norm())


def test_a_huge_model_is_asked_at_its_own_size():
    lengths, land = (100_000, 300, 400), np.random.default_rng(0).random((1, 300, 400)) < 0.3
    factors = [np.linalg.qr(normal((n, 5), n))[0] for n in lengths]
    model = ts.Tucker(normal((5, 5, 5)), factors)
    mask = Mask.of(lengths, [0], lambda rows: land[np.ix_(*rows)])
    sea, found = with_origin(model.to("cpu"), Origin(mask=mask)), {}

    def ask():
        found.update(mean=sea.mean((1, 2)), std=sea.std((1, 2)), eof=sea.eof(2), map=sea.std(0))
        found.update(norm=(model - 0.5 * model).norm(), part=sea.isel({1: slice(20)}))

    assert peak_bytes(ask) < 100e6
    np.testing.assert_allclose(found["mean"][:3], np.nanmean(sea[:3], (1, 2)))
    np.testing.assert_allclose(found["std"][:3], np.nanstd(sea[:3], (1, 2)))
    assert found["norm"] == pytest.approx(np.linalg.norm(model.core) / 2)
    train = ts.TensorTrain([np.array([1.0, 3.0]).reshape(1, 2, 1)] * 50)
    assert (train.mean(), train.var()) == pytest.approx((2.0**50, 5.0**50 - 4.0**50))


def test_numpy_gives_what_it_gave():
    model = model_of("tucker", "fixed")
    dense = np.asarray(model)
    for function in (np.mean, np.sum, np.var, np.std, np.nanmean):
        found = function(model, axis=1, keepdims=True)
        assert type(found) is np.ndarray
        np.testing.assert_array_equal(found, function(dense, axis=1, keepdims=True))
    for found in (
        2 * np.ones(3) * model,
        model * np.float64(2),
        np.float32(2) * model,
        model + dense,
    ):
        assert type(found) is np.ndarray
        np.testing.assert_array_equal(found, 2 * dense)


@each_kind
@pytest.mark.parametrize(("mask", "axis"), [("none", "lon"), ("none", "time"), ("fixed", "time")])
@pytest.mark.parametrize("dtype", ["f8", "c16"])
def test_eofs_equal_an_svd(kind, mask, axis, dtype, monkeypatch):
    monkeypatch.setattr(ts.backends.Backend, "block_bytes", 8 << 10)
    model = model_of(kind, mask, dtype)
    dense, found = model.to_xarray(), model.eof(2, axis, weights=COSINES)
    matrix = ((dense - dense.mean(axis)) * COSINES).transpose(axis, ...).values
    matrix = matrix.reshape(len(matrix), -1)
    present = ~np.isnan(matrix[0])
    u, s, vh = np.linalg.svd(matrix[:, present], full_matrices=False)
    patterns = found.patterns.values.reshape(2, -1)
    assert np.isnan(patterns[:, ~present]).all()
    np.testing.assert_allclose(abs(patterns[:, present] @ vh[:2].conj().T), np.eye(2), atol=1e-9)
    rebuilt = found.series.values @ patterns[:, present]
    np.testing.assert_allclose(rebuilt, u[:, :2] * s[:2] @ vh[:2], atol=1e-9)
    np.testing.assert_allclose(found.variance_ratio, s[:2] ** 2 / np.sum(s**2))
    assert (found.series.dims, found.patterns.dims[0]) == ((axis, "mode"), "mode")


@each_kind
def test_eofs_take_the_models_values_in_gaps_that_move(kind):
    model = model_of(kind, "both")
    found, filled = model.eof(2, dim="time", weights=COSINES), model.to_xarray(fill=True)
    matrix = ((filled - filled.mean("time")) * COSINES).values.reshape(23, -1)
    seen = ~GAPS["both"].all(0).ravel()
    u, s, vh = np.linalg.svd(matrix[:, seen], full_matrices=False)
    patterns = found.patterns.values.reshape(2, -1)
    np.testing.assert_array_equal(np.isnan(patterns), [~seen] * 2)
    rebuilt = found.series.values @ patterns[:, seen]
    np.testing.assert_allclose(rebuilt, u[:, :2] * s[:2] @ vh[:2], atol=1e-9)
    np.testing.assert_allclose(found.variance_ratio, s[:2] ** 2 / np.sum(s**2))


@pytest.mark.parametrize("gaps", [0, 0.2])
def test_shares_of_the_datas_variance(gaps):
    signal, weights = low_rank((200, 20, 30), 3), np.linspace(0.5, 2, 20)
    data = 10 + signal / signal.std() + normal(signal.shape, 1)
    s = np.linalg.svd(((data - data.mean(0)) * weights[:, None]).reshape(200, -1))[1]
    data[np.random.default_rng(0).random(data.shape) < gaps] = np.nan
    model = ts.compress(data, rank=4)
    found = model.eof(2, weights={1: weights})
    np.testing.assert_allclose(found.data_variance_ratio, s[:2] ** 2 / np.sum(s**2), rtol=0.1)
    assert (found.variance_ratio > 1.5 * found.data_variance_ratio).all()
    assert (model - 0.99 * model).eof(1).data_variance_ratio is None


def test_dim_is_another_name_for_axis():
    model = model_of("tucker", "fixed")
    for ask in (model.mean, model.sum, model.var, model.std):
        xr.testing.assert_identical(ask(dim=["lat", "lon"]), ask((1, 2)))


@each_kind
def test_gaps_can_be_filled_by_the_model(kind):
    model = model_of(kind, "changing")
    np.testing.assert_array_equal(model.to_dense(fill=True), model_of(kind).to_dense())
    np.testing.assert_array_equal(np.isnan(model.to_dense()), MASKS["changing"])
    with pytest.raises(TypeError, match="True or False, not 0"):
        model.to_dense(fill=0)


def test_eofs_of_real_temperatures_agree_with_the_eofs_package():
    from eofs.standard import Eof

    path = shared("climate/TREFHT.B06.57.atm.1890-1999ANN.nc")
    with xr.open_dataset(path, decode_times=False) as file:
        weights = np.sqrt(np.cos(np.deg2rad(file.lat.values)))
        theirs = Eof(file.TREFHT.values, weights[:, None]).eofs(neofs=5)
    ours = ts.compress(path, variable="TREFHT", rmse=0.1).eof(5, "time", weights=weights)
    assert abs((ours.patterns.values * theirs).sum((1, 2))).min() > 0.99


@pytest.mark.parametrize(
    ("ask", "kind", "message"),
    [
        (lambda m: m.mean("depth"), ValueError, "no axis 'depth': the axes are 'time', 'lat'"),
        (lambda m: m.mean(4), ValueError, "axis 4 does not exist"),
        (lambda m: m.sum((1, "lat")), ValueError, "twice"),
        (lambda m: m.mean(dims="lat"), TypeError, "no argument 'dims'"),
        (lambda m: m.mean(0, dim="lat"), TypeError, "give only one"),
        (lambda m: m.eof(2, 1, dim="time"), TypeError, "give only one"),
        (lambda m: m.mean(weights=np.ones(7)), ValueError, "do not tell which axis"),
        (lambda m: m.mean(1, weights=np.ones(7)), ValueError, r"shape \(7,\)"),
        (lambda m: m.mean(1, weights=-COSINES), ValueError, "negative"),
        (lambda m: m.mean(1, weights=COSINES * np.nan), ValueError, "finite"),
        (lambda m: m.mean(1, weights=COSINES[1:]), ValueError, "coordinate 'lat' differs"),
        (lambda m: m.var(1, weights=COSINES, ddof=1), ValueError, "ddof"),
        (lambda m: m.eof(5), ValueError, "at most 4 patterns"),
        (lambda m: m.eof(2, weights={0: np.ones(23)}), ValueError, "must not change along"),
    ],
)
def test_bad_questions(ask, kind, message):
    with pytest.raises(kind, match=message):
        ask(model_of("tucker", "fixed"))


def test_units_follow_the_statistic():
    model = ts.compress(labelled(normal((23, 8, 6, 3))), rank=2)
    assert [getattr(model, n)(0).attrs for n in ("mean", "var")] == [{"units": "K"}, {}]
