"""A real cluster of two worker processes, on loopback."""

import os
import signal
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr

import tensorsketch as ts
from tensorsketch._execute import workers
from tensorsketch._execute.dask import DaskExecutor
from tensorsketch._execute.workers import connected
from tensorsketch._run.verify import true_error
from tensorsketch.io._opening import open_field
from tests.pack.data import contents, save_steps
from tests.support import assert_same_sums, error, low_rank, real, snapshot

pytestmark = pytest.mark.xdist_group("dask")
DATA = low_rank((60, 40, 30), 12, noise=0.01, decay=0.7)
LINEAR = [ts.TuckerSketch, ts.TwoSidedSketch, ts.CountSketch]


@pytest.fixture(scope="module")
def client():
    with connected(None, 2) as found:
        yield found


@pytest.mark.parametrize("kind", LINEAR)
@pytest.mark.thorough
def test_linear_sketches_equal_those_of_one_process(client, kind):
    sketch = kind((None, 40, 30), 3).append(DATA[:7])
    sketch.append(da.from_array(DATA[7:], ((20, 0, 33), 25, 17)))
    sketch.add(da.from_array(DATA[:5, 9:], 20), at=(3, 0, 0)).add(-DATA[:5, 9:], (3, 0, 0))
    assert_same_sums(sketch, kind((None, 40, 30), 3).add(DATA))


def test_frequent_directions_keeps_its_certificate(client):
    sketch = ts.cluster.fill(ts.FrequentDirections((None, 40, 30), 6), da.from_array(DATA, 20))
    assert ts.tubal.covariance_error(DATA, sketch.directions()) <= sketch.error_bound


@pytest.mark.parametrize(("name", "tol"), [("a1b", 0.001), ("pines", 0.05)])
@pytest.mark.parametrize("chunks", [(3, -1, -1), (20, -1, -1), (80, 30, 100)])
@pytest.mark.thorough
def test_the_tolerance_is_met_at_about_the_same_size(client, name, tol, chunks):
    model = ts.compress(da.from_array(real(name), chunks), tol=tol)
    assert error(model, real(name)) <= model.error <= tol
    assert model.nbytes <= 1.2 * ts.compress(real(name), tol=tol).nbytes


@pytest.mark.parametrize(
    "method", ["incremental", "tucker-sketch", "two-sided", "frequent-directions"]
)
def test_every_method_with_gaps_and_labels(client, method):
    data = np.where(np.random.default_rng(0).random(DATA.shape) < 0.1, np.nan, DATA)
    array = xr.DataArray(data, {"t": np.arange(60) / 2}, ["t", "y", "x"]).chunk(t=25, y=25)
    model = ts.compress(array, tol=0.1, method=method)
    xr.testing.assert_equal(model.to_xarray().isnull(), array.isnull())
    assert error(model, data) <= 0.1


@pytest.mark.slow
def test_a_killed_worker_changes_nothing(client, tmp_path):
    marker = tmp_path / "killed"

    def dying(chunk, block_id=None):
        if block_id[0] == 7 and not marker.exists():
            marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return chunk

    array = da.from_array(DATA, (5, -1, -1))
    for options in ({"tol": 0.05}, {"rank": 4, "method": "tucker-sketch"}):
        marker.unlink(missing_ok=True)
        found = ts.compress(array.map_blocks(dying, meta=array._meta), **options)
        assert marker.exists()
        assert error(found, ts.compress(array, **options).to_dense()) < 1e-10


@pytest.mark.thorough
def test_the_command(client, run):
    np.save("data.npy", DATA)
    for flags in (
        f"--scheduler {client.scheduler.address} --method frequent-directions",
        "--workers 2",
    ):
        summary = run(
            f"compress data.npy -o out.npz --force --tol 0.05 --verify --json {flags}"
        ).json
        assert summary["true_error"] <= summary["error"] * (1 + 1e-9) <= 0.05


def test_an_error_in_a_task_is_located_and_changes_nothing(client):
    bad, sketch = DATA.copy(), ts.TuckerSketch((None, 40, 30), 2).append(DATA)
    bad[41, 7, 15], before = np.inf, snapshot(sketch)
    with pytest.raises(ValueError, match=r"infinity at index \(41, 7, 15\)"):
        ts.compress(da.from_array(bad, 20), rank=2)
    with pytest.raises(ValueError, match="infinity"):
        sketch.append(da.from_array(bad, 20))
    assert snapshot(sketch) == before


def test_chunks_stay_on_their_device():
    backend = ts.backends.get_backend("cuda")
    parts = [dask.delayed(backend.from_host)(part) for part in np.split(DATA, 3)]
    array = da.concatenate([da.from_delayed(p, (20, 40, 30), float) for p in parts])
    with dask.config.set(scheduler="threads"):
        model = ts.compress(array, tol=0.05)
    assert model.device == backend.name
    assert error(model, DATA) <= 0.05


@pytest.mark.thorough
def test_workers_pack_the_store_that_one_process_does(client, small_blocks):
    alone = ts.pack(save_steps("in.nc"), "alone.zarr", max_error=0.1)
    shared = ts.pack(
        "in.nc", "out.zarr", max_error=0.1, scheduler=client.scheduler.address, verify=True
    )
    assert shared.variables["heat"].rmse == pytest.approx(alone.variables["heat"].rmse)
    assert contents("out.zarr/heat") == contents("alone.zarr/heat")


@pytest.mark.parametrize(
    "source", ["data.npy", da.from_array(DATA, (7, 40, 15))], ids=["file", "array"]
)
def test_progress_comes_from_the_workers(client, source):
    np.save("data.npy", DATA)
    seen = []
    ts.compress(
        source,
        rank=3,
        axis=0,
        scheduler=client.scheduler.address,
        progress=lambda *n: seen.append(n),
    )
    assert seen[-1] == (60, 60)
    assert seen == sorted(seen)


def test_progress_on_threads():
    seen = []
    with dask.config.set(scheduler="threads"):
        ts.compress(da.from_array(DATA, (20, 40, 30)), rank=3, progress=lambda n, _: seen.append(n))
    assert seen == [20, 40, 60, 60]


def test_each_worker_of_a_machine_has_its_own_place(client):
    assert sorted(workers.places(client).values()) == [0, 1]


def test_netcdf_on_many_threads():
    xr.DataArray(DATA, name="v").to_netcdf("in.nc", encoding={"v": {"zlib": True}})
    with dask.config.set(scheduler="threads", num_workers=8), open_field("in.nc") as data:
        model = ts.compress(DATA, tol=0.05)
        for _ in range(5):
            assert true_error(model, data, DaskExecutor()).error == pytest.approx(
                error(model, DATA)
            )


def test_a_scheduler_with_no_workers_is_told_of(monkeypatch):
    monkeypatch.setattr(workers, "_PATIENCE", 0)
    idle = SimpleNamespace(nthreads=dict, scheduler=SimpleNamespace(address="tcp://127.0.0.1:1"))
    with pytest.warns(UserWarning, match="has no workers"):
        workers.await_workers(idle)


@pytest.mark.slow
def test_a_script_with_no_main_guard_is_told_so():
    np.save("data.npy", DATA)
    Path("job.py").write_text(
        "import tensorsketch as ts\nts.compress('data.npy', rank=2, workers=2)"
    )
    ended = subprocess.run([sys.executable, "job.py"], capture_output=True, text=True, timeout=100)
    assert '__name__ == "__main__"' in ended.stderr.splitlines()[-1]
