"""The filling beside the truth and beside other libraries, and its estimate beside its error."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.interpolate import griddata

import tensorsketch as ts
from examples import sample_data
from tensorsketch._run.fill import descent, filters, hiding, window
from tensorsketch._run.fill.axes import Axes, cosines
from tests.fill.data import clouds, rmse, scattered, smooth, without
from tests.support import host, low_rank, normal, real

CPU = ts.backends.get_backend("cpu")
pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize(
    "shape", [(90, 70), (24, 20, 22), (9, 10, 11, 12), (6, 7, 6, 5, 6)], ids=str
)
@pytest.mark.parametrize("dtype", ["float64", "complex64"])
@pytest.mark.thorough
def test_low_rank_data_is_recovered(shape, dtype):
    truth, gaps = low_rank(shape, 2, dtype=dtype), scattered(shape, 0.4)
    filled = ts.fill(without(truth, gaps), clip=False)
    assert filled.values.dtype == dtype
    assert rmse(filled.values, truth, gaps) < 0.01


@pytest.mark.not_on_jax
@pytest.mark.parametrize("memory", [None, "1.4MB"])
@pytest.mark.thorough
def test_each_device_fills_where_the_data_is(backend, memory):
    truth, gaps = smooth((16, 16, 20)), clouds((16, 16, 20), width=1.5)
    data = without(truth, gaps)
    placed = backend.from_host(data)
    filled, expected = (ts.fill(given, memory=memory) for given in (placed, data))
    assert ts.backends.backend_of(filled.values) == backend
    assert host(filled.values)[~gaps].tobytes() == truth[~gaps].tobytes()
    np.testing.assert_array_equal(host(placed), data)
    assert rmse(filled.values, truth, gaps) < 1.1 * rmse(expected.values, truth, gaps) < 0.25
    assert filled.rmse == pytest.approx(expected.rmse, rel=0.15)


@pytest.mark.thorough
def test_host_data_is_filled_on_a_device(backend):
    truth, gaps = low_rank((12, 10, 8), 2, dtype="complex64"), scattered((12, 10, 8), 0.2)
    filled = ts.fill(without(truth, gaps), device=backend, clip=False)
    assert isinstance(filled.values, np.ndarray)
    assert rmse(filled.values, truth, gaps) < 0.05


def test_the_host_takes_over_from_a_device_that_runs_out(backend, monkeypatch):
    def descend(axes, *more):
        if axes.backend != CPU:
            raise MemoryError
        return descent.descend(axes, *more)

    data = without(smooth((10, 12, 14)), scattered((10, 12, 14), 0.2))
    monkeypatch.setattr(window, "descend", descend)
    values = ts.fill(backend.from_host(data)).values
    assert ts.backends.backend_of(values) == backend
    np.testing.assert_allclose(host(values), ts.fill(data).values, atol=1e-3)


@pytest.mark.thorough
def test_clouds_over_real_temperatures_beat_interpolation_in_time_and_in_space():
    truth = real("a1b")[:100]
    gaps = clouds(truth.shape)
    data = without(truth, gaps)
    in_time = xr.DataArray(data, {"t": np.arange(100)}, ("t", "y", "x")).interpolate_na(
        "t", "nearest", fill_value="extrapolate"
    )
    anomalies, cells = data - np.nanmean(data, axis=0), np.indices(truth.shape[1:])
    in_space = np.nanmean(data, axis=0) + [
        griddata(cells[:, ~own].T, frame[~own], tuple(cells), fill_value=0)
        for frame, own in zip(anomalies, gaps, strict=True)
    ]
    filled = ts.fill(data)
    error = rmse(filled.values, truth, gaps)
    assert error < 0.8 * min(rmse(peer, truth, gaps) for peer in (in_time, in_space))
    assert filled.rmse == pytest.approx(error, rel=0.25)


def test_real_responses_beat_tensorlys_completion():
    from tensorly.decomposition import parafac

    truth = np.load(sample_data.path("il2"))
    gaps = scattered(truth.shape, 0.3) & ~np.isnan(truth)
    data = without(truth, gaps)
    peers = [
        parafac(np.nan_to_num(data), rank, 60, "random", mask=~np.isnan(data), random_state=0)
        for rank in (3, 6, 12)
    ]
    best = min(rmse(peer.to_tensor(), truth, gaps) for peer in peers)
    assert rmse(ts.fill(data).values, truth, gaps) < best


PATTERNS = {
    "cells": lambda shape: scattered(shape, 0.6),
    "fibres": lambda shape: scattered(shape, 0.3, [2]),
    "slices": lambda shape: scattered(shape, 0.2, [1, 2]),
    "clouds": clouds,
    "one slice": lambda shape: np.indices(shape)[0] == 17,
    "few cells": lambda shape: scattered(shape, 0.004),
}


@pytest.mark.parametrize("pattern", PATTERNS)
@pytest.mark.thorough
def test_the_estimate_follows_the_pattern_of_the_gaps(pattern):
    truth = smooth((60, 32, 32), width=1.3, noise=0.1)
    gaps = PATTERNS[pattern](truth.shape)
    filled = ts.fill(without(truth, gaps))
    error = rmse(filled.values, truth, gaps)
    assert error < 0.4
    assert filled.rmse == pytest.approx(error, rel=0.3)
    assert filled.rmse_of_means > 2 * filled.rmse


@pytest.mark.parametrize("large", [np.s_[20:24], np.s_[:, 10:17, 8:15]], ids=["outage", "hole"])
@pytest.mark.thorough
def test_each_kind_of_gap_is_filled_and_judged_by_its_like(large):
    truth, small = smooth((70, 32, 32), width=1.5), scattered((70, 32, 32), 0.2)
    wide = np.zeros_like(small)
    wide[large] = True
    filled, alone = (ts.fill(without(truth, gaps)) for gaps in (small | wide, small))
    assert filled.rmse == pytest.approx(rmse(filled.values, truth, small | wide), rel=0.4)
    assert rmse(filled.values, truth, small & ~wide) < 1.5 * rmse(alone.values, truth, small)


def test_a_gap_too_large_to_hide_gives_a_warning():
    data = without(smooth((60, 12, 12)), scattered((60, 12, 12), 0.1))
    data[15:45] = np.nan
    with pytest.warns(UserWarning, match="far too low for 4,3.. of|no better") as heard:
        ts.fill(data)
    assert "far too low" in str(heard[0].message)


@pytest.mark.parametrize(("axis", "step"), [(0, 2), (0, 6), (1, 3)])
@pytest.mark.thorough
def test_slices_at_even_steps_are_filled_as_well_as_by_lines(backend, axis, step):
    truth = real("a1b")[:61, :19, :20] if axis else smooth((61, 12, 12), width=5, noise=0.002)
    gaps = (np.indices(truth.shape)[axis] % step > 0) | scattered(truth.shape, 0.05)
    data = without(truth, gaps)
    lines = xr.DataArray(data).interpolate_na(f"dim_{axis}").values
    filled, scored = ts.fill(backend.from_host(data)), gaps & ~np.isnan(lines)
    assert rmse(filled.values, truth, scored) < 1.02 * rmse(lines, truth, scored)
    assert 0.4 < filled.rmse / rmse(filled.values, truth, gaps) < 2.5


def test_unlike_columns_of_a_table_are_each_filled_as_well_as_by_lines():
    scales = 10 ** np.random.default_rng(0).uniform(-3, 3, 30)
    walks, gaps = normal((600, 30)).cumsum(0), scattered((600, 30), 0.2).copy()
    gaps[[0, -1]] = False
    table = pd.DataFrame(without(walks * scales, gaps)).add_prefix("sensor ")
    filled = ts.fill(table).values
    pd.testing.assert_frame_equal(filled.mask(gaps), table)
    ours, lines = ((x / scales - walks).std() for x in (filled, table.interpolate()))
    assert (ours < 1.2 * lines).all()


def test_the_checking_cells_choose_nothing():
    truth, gaps = smooth((20, 20, 20)), clouds((20, 20, 20))
    (group,) = hiding.hidden_like(gaps, gaps, np.random.default_rng(0))
    assert not gaps.flat[np.append(group.tuning, group.checking)].any()
    assert len(np.intersect1d(group.tuning, group.checking)) == 0 < len(group.checking)
    known, spoiled = np.where(gaps, 0, truth), np.where(gaps, 0, truth)
    spoiled.flat[group.checking] = 9
    first, second = (
        descent.descend(Axes(CPU, gaps.shape), x, gaps, [group]) for x in (known, spoiled)
    )
    np.testing.assert_array_equal(first.checking, second.checking)


@pytest.mark.parametrize("seed", range(3))
def test_one_busy_station_does_not_upset_missing_days(seed):
    rng = np.random.default_rng(seed)
    sizes = np.append(rng.lognormal(3, 0.5, 29), 900)
    profiles = 1.2 + np.sin(np.arange(48) / 5 + rng.uniform(0, 2, (30, 1)))
    rates = (sizes[:, None] * profiles)[..., None] * rng.uniform(0.6, 1.4, 20)
    truth, gaps = rng.poisson(rates).astype("f4"), scattered(rates.shape, 0.3, [1], seed)
    assert rmse(ts.fill(without(truth, gaps)).values, truth, gaps) < 2 * rmse(rates, truth, gaps)


def test_totals_of_small_counts_are_kept():
    rng = np.random.default_rng(0)
    truth = rng.poisson(0.4 * np.exp(smooth((30, 30, 30)))).astype("f4")
    gaps = scattered(truth.shape, 0.3)
    total = ts.fill(without(truth, gaps)).values[gaps].sum()
    assert total == pytest.approx(truth[gaps].sum(), rel=0.1)


def test_channels_in_different_units_are_each_filled():
    shape = (3, 20, 20, 20)
    scales, offsets = np.array([[1e3, 5, 1e-3], [1e5, 280, 0]]).reshape(2, 3, 1, 1, 1)
    truth, gaps = smooth(shape, width=(0, 2, 2, 2)) * scales + offsets, scattered(shape, 0.3)
    values = ts.fill(without(truth, gaps)).values
    for channel in zip(values / scales, truth / scales, gaps, strict=True):
        assert rmse(*channel) < 0.06


def test_a_long_axis_is_filled_in_segments():
    truth, gaps = smooth((3000, 6), width=(4, 0)), scattered((3000, 6), 0.3)
    assert rmse(ts.fill(without(truth, gaps)).values, truth, gaps) < 0.04


@pytest.mark.parametrize("length", [50, 700])
def test_maps_along_an_axis_are_scipys(length):
    from scipy.fft import dct
    from scipy.ndimage import gaussian_filter1d

    axes, data = Axes(CPU, (3, length)), normal((3, length), dtype="float32")
    blurred, weights = (gaussian_filter1d(x, 4, mode="constant") for x in (data, 1 + 0 * data))
    np.testing.assert_allclose(axes.blur(1, 4.0)(data), blurred / weights, atol=1e-3)
    blocks = axes.segments(cosines, 1, 3, 8)
    np.testing.assert_allclose(blocks(data)[:, 11:19], dct(data[:, 11:19], norm="ortho"), atol=1e-5)
    np.testing.assert_allclose(blocks.transposed()(blocks(data)), data, atol=1e-5)


def test_a_filter_of_patches_gives_what_ridge_regression_leaves():
    from sklearn.linear_model import Ridge

    data = low_rank((200, 6), 2, noise=0.1, dtype="float32")
    guess = filters.Guess(Axes(CPU, data.shape), data, 0.05, 0)
    fit = Ridge(0.05 * len(data), fit_intercept=False).fit(data[:, 1:], data[:, 0])
    by_patches = filters._covariances(filters._cuts(data.shape, {1: 6}, {}), None, guess)
    for weak in (by_patches, filters._unfolding(1, guess)):
        np.testing.assert_allclose(
            weak(data)[:, 0], data[:, 0] - fit.predict(data[:, 1:]), atol=1e-3
        )
