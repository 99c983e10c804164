"""Records that are larger than `memory`, and the command."""

import math

import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr

import tensorsketch as ts
from tensorsketch._run.fill.layout import Layout
from tests.fill.data import clouds, rmse, scattered, sea, smooth, without
from tests.support import peak_bytes, shared

TRUTH, GAPS = smooth((200, 16, 16), noise=0.05), clouds((200, 16, 16), width=2)
DATA = without(TRUTH, GAPS)


@pytest.mark.parametrize("seed", range(60))
@pytest.mark.thorough
def test_windows_fit_and_their_weights_add_up_to_one(seed):
    rng = np.random.default_rng(seed)
    shape = rng.integers(1, rng.choice([8, 20, 200]), rng.integers(2, 4)) * rng.integers(1, 3)
    most, total = int(rng.integers(1000, 20_000)), np.zeros(shape)
    for box, weights in Layout(shape.tolist(), most):
        assert total[box].size <= most
        total[box] += weights
    np.testing.assert_allclose(total, 1)


def test_windows_leave_no_seam_and_tell_their_progress():
    heard = []
    cut = ts.fill(DATA, memory="6MB", progress=lambda *counts: heard.append(counts))
    assert heard == [(1, 4), (2, 4), (3, 4), (4, 4)]
    assert rmse(cut.values, TRUTH, GAPS) < 1.25 * rmse(ts.fill(DATA).values, TRUTH, GAPS)
    assert cut.rmse == pytest.approx(rmse(cut.values, TRUTH, GAPS), rel=0.3)
    edges = [
        box[0].start + step for box, _ in Layout(DATA.shape, 6_000_000 // 350) for step in range(5)
    ][5:]
    at_edges = GAPS & np.isin(np.arange(200), edges)[:, None, None]
    assert rmse(cut.values, TRUTH, at_edges) < 1.25 * rmse(cut.values, TRUTH, GAPS)


def test_a_place_that_one_window_never_sees_is_not_land():
    levels = 10 * np.random.default_rng(0).standard_normal((16, 16)).astype("f4")
    truth, gaps = TRUTH + levels, scattered(TRUTH.shape, 0.05).copy()
    gaps[:120, 3, 4] = True
    filled = ts.fill(xr.DataArray(without(truth, gaps), dims=("time", "y", "x")), memory="6MB")
    assert abs(filled.values[:120, 3, 4] - truth[:120, 3, 4]).max() < 1.5


def test_a_window_with_no_data_gets_means_and_a_warning():
    data = TRUTH + np.arange(16, dtype="f4")
    data[40:160] = np.nan
    with pytest.warns(UserWarning) as heard:  # noqa: PT030
        values = ts.fill(data, memory="6MB").values
    assert "a larger memory=" in str(heard[0].message)
    np.testing.assert_allclose(values[100], np.nanmean(data, axis=0), atol=1e-4)


@pytest.mark.parametrize("shape", [(60, 30, 30), (9000, 6), (6, 7, 8, 9, 10)], ids=str)
@pytest.mark.thorough
def test_the_work_keeps_within_its_memory(shape):
    data = without(smooth(shape), scattered(shape, 0.8))
    ts.fill(data[:3])
    assert peak_bytes(lambda: ts.fill(data, memory=350 * data.size)) < 350 * data.size


def test_a_large_result_stays_in_a_file():
    data = np.tile(TRUTH, (4, 1, 1))
    data[5, :3, :3] = np.nan
    np.save("long.npy", data)
    filled = ts.fill("long.npy", memory=data.nbytes - 1)
    assert isinstance(filled.values, np.memmap)
    np.testing.assert_allclose(filled.values, np.tile(TRUTH, (4, 1, 1)), atol=0.6)
    assert filled.mask.sum() == 9


@pytest.mark.thorough
def test_workers_give_the_same():
    alone, shared_out = (ts.fill(DATA[:90], memory="5MB", workers=n) for n in (None, 2))
    np.testing.assert_allclose(shared_out.values, alone.values, atol=0.01)
    assert shared_out.rmse == pytest.approx(alone.rmse, rel=0.01)


@pytest.mark.parametrize("suffix", ["nc", "zarr", "h5"])
def test_the_command_writes_labels_and_marks(run, suffix):
    _, data, land = sea()
    data.to_dataset().assign_attrs(title="a sea").to_netcdf("sea.nc")
    summary, expected = run(f"fill sea.nc -o whole.{suffix} --json").json, ts.fill(data)
    assert summary["estimated_rmse"] == pytest.approx(expected.rmse)
    assert summary["filled_cells"] == expected.mask.sum()
    assert summary["missing_cells"] == land.sum() * len(data)
    if suffix == "h5":
        with h5py.File("whole.h5") as file:
            np.testing.assert_array_equal(file["sst"], expected.values)
            np.testing.assert_array_equal(file["sst_filled"], expected.mask)
        return
    with xr.open_dataset(f"whole.{suffix}") as written:
        xr.testing.assert_equal(written.sst, expected.values)
        assert (written.sst_filled == expected.mask).all()
        assert (written.title, written.sst.units) == ("a sea", "degC")
        assert written.sst.ancillary_variables == "sst_filled"


def test_the_command_takes_where_and_guards_its_files(run):
    _, data, _ = sea()
    data.to_netcdf("sea.nc")
    ((data.lon > 9) & (data.lat > 0)).rename("east").astype("i1").to_netcdf("east.nc")
    assert "not marked" in run("fill sea.nc -o east.npy --where east.nc").err
    assert (np.isnan(np.load("east.npy")) == data.isnull() & (data.lon <= 9)).all()
    assert run("fill sea.nc -o all.nc --where all --json").json["missing_cells"] == 0
    assert "exists" in run("fill sea.nc -o all.nc", status=2).err
    assert "is the input" in run("fill sea.nc -o east.nc --where east.nc --force", status=2).err
    assert "cannot tell a format" in run("fill absent.nc -o out.txt", status=2).err


def test_real_clouds(run):
    source = shared("climate/alboranSST_small.nc")
    summary = run("fill --variable SST -o sst.nc --json", source).json
    with netCDF4.Dataset(source) as before, netCDF4.Dataset("sst.nc") as after:
        given, whole = np.ma.masked_greater(before["SST"][:], 1000), after["SST"][:]
    np.testing.assert_array_equal(whole[~given.mask], given[~given.mask])
    assert (whole.mask == given.mask.all(axis=0)).all()
    assert 0.1 < summary["estimated_rmse"] < 0.8 * summary["rmse_of_means"] < math.inf
