"""Runs that are cut off. A kill can fall only between two renames, so each of those is tried."""

import errno
import os
import shutil

import numpy as np
import pytest
import xarray as xr

import tensorsketch as ts
from tensorsketch._run.pack.plan import Plan
from tensorsketch._run.pack.sites import site_of
from tests.io.files import AXES, save_netcdf
from tests.pack import kills
from tests.pack.data import HEAT, contents
from tests.pack.test_packing import stored
from tests.support import chunks

OPTIONS = {"max_error": 0.1, "effort": "fast", "chunks": (30, 24, 40)}


def save(path, start, stop):
    time = (["time"], np.arange(start, stop), {"units": "days since 2001-01-01"})
    return save_netcdf(path, v=(AXES, HEAT[start:stop]), time=time)


def states_during(work, monkeypatch):
    """Return copies of the folder "here", as it was before each rename and at the end."""
    copies, rename = [], os.replace

    def copying(*paths):
        copies.append(shutil.copytree("here", f"state{len(copies)}"))
        rename(*paths)

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", copying)
        work()
    return [*copies, shutil.copytree("here", "last")]


@pytest.mark.filterwarnings("ignore:.*has this source already")
@pytest.mark.parametrize("mode", ["new", "force", "append", "widen"])
@pytest.mark.slow
def test_a_kill_at_any_moment_resumes_and_harms_nothing(monkeypatch, mode):
    os.mkdir("here")
    store, flags = "here/out.zarr", {} if mode == "new" else {mode.replace("widen", "append"): True}
    if mode == "widen":  # the first steps are bytes, which have no codes for the later ones
        first = xr.load_dataset(save("floats.nc", 0, 20), decode_times=False)
        packing = {"dtype": "u1", "scale_factor": 1e-9, "add_offset": 0.0, "_FillValue": 255}
        first.assign(v=first.v * np.nan).to_netcdf("first.nc", encoding={"v": packing})
        ts.pack("first.nc", store, **OPTIONS)
    elif mode != "new":
        ts.pack(save("first.nc", 0, 20), store, **OPTIONS)
    source, before = save("in.nc", 20 * ("append" in flags), 70), contents("here")
    old = xr.open_zarr(store).load() if before else None
    states = states_during(lambda: ts.pack(source, store, **OPTIONS | flags), monkeypatch)
    whole, expected = xr.open_zarr(store).load(), contents("here")
    known = slice(20 * (mode == "widen"), 70)
    np.testing.assert_allclose(whole.v[known], HEAT[known], atol=0.1)
    assert len(states) > 12
    for state in states:
        shutil.rmtree("here")
        os.rename(state, "here")
        if os.path.exists(store):
            found = xr.open_zarr(store).load()
            assert found.identical(whole) or found.identical(old)
        ts.pack(source, store, **OPTIONS | flags)
        assert contents("here") == expected


def interrupt(done, total):
    if done > 40 * HEAT[0].size:
        raise KeyboardInterrupt


@pytest.mark.parametrize("form", ["file", "stream", "changed stream"])
def test_what_is_done_is_not_coded_again(run, monkeypatch, form):
    data = HEAT.copy()
    np.save("in.npy", data)

    def source():
        return "in.npy" if form == "file" else iter(chunks(data, 7))

    with pytest.raises(KeyboardInterrupt):
        ts.pack(source(), "out.zarr", progress=interrupt, **OPTIONS)
    for line in ("info out.zarr", "compress out.zarr.unfinished -o m.npz --rank 2"):
        assert "is not finished" in run(line, status=2).err
    data[3] += form == "changed stream"
    calls, coded = [], Plan.coded
    monkeypatch.setattr(
        Plan, "coded", lambda *given, **more: calls.append(1) or coded(*given, **more)
    )
    ts.pack(source(), "out.zarr", **OPTIONS)
    assert len(calls) == 1 + (form == "changed stream")
    np.testing.assert_allclose(stored()[...], data, atol=0.1)


def test_a_changed_file_starts_again():
    np.save("in.npy", HEAT)
    with pytest.raises(KeyboardInterrupt):
        ts.pack("in.npy", "out.zarr", progress=interrupt, **OPTIONS)
    np.save("in.npy", -HEAT)
    with pytest.warns(UserWarning, match="starting again"):
        ts.pack("in.npy", "out.zarr", **OPTIONS)
    np.testing.assert_allclose(stored()[...], -HEAT, atol=0.1)


def test_an_append_that_was_cut_off_gives_way_to_another(monkeypatch):
    os.mkdir("here")
    ts.pack(HEAT[:20], "here/out.zarr", **OPTIONS)
    states = states_during(lambda: ts.pack(-HEAT, "here/out.zarr", append=True), monkeypatch)
    with pytest.warns(UserWarning, match="starting again"):
        ts.pack(HEAT[20:25], f"{states[-2]}/out.zarr", append=True)
    np.testing.assert_allclose(stored(f"{states[-2]}/out.zarr")[...], HEAT[:25], atol=0.1)


def test_a_full_disk_is_told_and_loses_nothing(run, monkeypatch):
    ts.pack(save("first.nc", 0, 20), "out.zarr", **OPTIONS)
    before, calls, line = (
        contents("out.zarr"),
        [],
        f"pack {save('in.nc', 20, 90)} -o out.zarr --append",
    )

    def full(descriptor):
        calls.append(descriptor)
        if len(calls) > 4:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        assert "out.zarr: No space left" in run(line, status=2).err
    assert contents("out.zarr") == before
    run(f"{line} --verify")


def test_two_runs_cannot_share_a_store():
    with site_of("out.zarr", None).held("", True), pytest.raises(ValueError, match="another run"):
        ts.pack(HEAT, "out.zarr")
    assert os.listdir() == []


@pytest.mark.slow
@pytest.mark.parametrize("mode", kills.FLAGS)
def test_a_real_kill_leaves_the_old_store_or_the_new(mode):
    assert sum(kills.outcomes("folder", mode, 2).values()) == 2
