"""A store is plain Zarr 3, for other libraries and other systems."""

import json
import os
import sys
import warnings
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr
import zarr

import tensorsketch as ts
from tensorsketch.io._stores.shards import chunks_of, is_wasteful, relaid, shard_bytes
from tests.io.files import AXES
from tests.pack.data import HEAT, assert_within, save_steps, steps, weather
from tests.pack.homes import quietly
from tests.pack.test_stores import BOUND, OPTIONS, retyped


def test_tensorstore_reads_the_metadata_and_the_small_variables():
    tensorstore = pytest.importorskip("tensorstore", reason="TensorStore is not installed")
    ts.pack(weather(0, 20).assign_attrs(limit=np.inf), "out.zarr", **OPTIONS)
    quietly(ts.pack, retyped(20, 23), "out.zarr", append=True)  # which gives visits other keys

    def opened(path, driver="zarr3"):
        where = {"driver": "file", "path": os.path.abspath(f"out.zarr/{path}")}
        return tensorstore.open({"driver": driver, "kvstore": where}).result()

    for name in ("time", "lat", "lon", "visits"):
        assert opened(name).domain.labels == (name.replace("visits", "time"),)
        np.testing.assert_array_equal(opened(name).read().result(), zarr.open(f"out.zarr/{name}"))
    for path in Path("out.zarr").rglob("zarr.json"):
        document = opened(path.relative_to("out.zarr"), "json").read().result()[()]
        assert document["zarr_format"] == 3
    with pytest.raises(ValueError, match=r"tensorsketch.* is not registered"):
        opened("heat")


def test_characters_are_a_registered_type_and_come_back(run):
    names = np.array([b"abc", b"d", b"\xff\xfe"])
    steps(0, 3).assign(name=("time", names)).to_netcdf("in.nc", format="NETCDF3_CLASSIC")
    with zarr.config.set({"default_zarr_format": 2}):
        ts.pack("in.nc", "out.zarr", verify=True)
    assert json.loads(Path("out.zarr/name/zarr.json").read_text())["data_type"] == "bytes"
    assert xr.open_zarr("out.zarr").name.values.tolist() == names.tolist()
    run("expand out.zarr -o out.nc")
    with netCDF4.Dataset("in.nc") as given, netCDF4.Dataset("out.nc") as found:
        assert found["name"].dimensions == given["name"].dimensions
        np.testing.assert_array_equal(found["name"][...], given["name"][...])
    steps(3, 4).assign(name=("time", np.array([b"longer"]))).to_netcdf("more.nc")
    ts.pack("more.nc", "out.zarr", append=True, verify=True)
    assert xr.open_zarr("out.zarr").name.values.tolist() == [*names.tolist(), b"longer"]


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF4"])
@pytest.mark.parametrize("kind", [str, str.encode])
def test_xarray_reads_words_as_it_does_in_the_source(run, form, kind):
    def save(path, start, *names):
        words = {"name": ("time", [*map(kind, names)]), "ship": ((), kind("Fram"))}
        steps(start, start + len(names)).assign(words).to_netcdf(path, format=form)
        return path

    ts.pack(save("a.nc", 0, "é", "abc"), "out.zarr", verify=True)
    ts.pack(save("b.nc", 2, "de"), "out.zarr", append=True, verify=True)
    ts.pack(save("c.nc", 2, "xyz", "longer"), "out.zarr", update=True, verify=True)
    run("expand out.zarr -o out.nc")
    for found in (xr.open_zarr("out.zarr"), xr.load_dataset("out.nc")):
        assert found.name.values.tolist() == [*map(kind, ["é", "abc", "xyz", "longer"])]
        assert found.ship.values == kind("Fram")
    ts.pack(xr.open_zarr("out.zarr", chunks=None).isel(time=1), "one.zarr")
    assert xr.open_zarr("one.zarr").name.values == "abc"


def test_records_are_kept_with_a_warning():
    np.savez("in.npz", heat=HEAT[:2], table=np.zeros(3, [("a", "i4")]))
    with pytest.warns(UserWarning, match="table holds records"):
        ts.pack("in.npz", "out.zarr", verify=True)


def test_names_are_safe_on_macos_and_windows(run):
    def data(start, stop, *names):
        parts = (steps(start, stop, name, 10 * len(name) + ord(name[0])) for name in names)
        return xr.merge(parts).rename(time="t")

    names = "T", "a:b", "aux", "a_b", "Zarr.JSON", "é", "e\u0301"
    with pytest.warns(UserWarning, match="T is T_.*a:b is a_b_, aux is aux_"):
        report = ts.pack(data(0, 4, *names), "out.zarr", max_error={"T": 0.5}, verify=True)
    assert report.variables["T_"].bound == {"max_error": 0.5}
    assert set(os.listdir("out.zarr")) == {
        *("t", "lat", "lon", "zarr.json"),
        *("T_", "a_b_", "aux_", "a_b", "Zarr.JSON_", "é_", "e\u0301"),
    }
    with warnings.catch_warnings(action="error", category=UserWarning):
        ts.pack(data(4, 6, *names), "out.zarr", append=True, verify=True)
    with pytest.warns(UserWarning, match="LAT is LAT_"):
        ts.pack(data(0, 6, "LAT"), "out.zarr", update=True, verify=True)
    assert ts.compress("out.zarr", variable="T", rank=1).shape == (6, 6, 8)
    run("expand out.zarr -o out.nc --variable T --variable aux --variable a:b")
    assert_within(xr.load_dataset("out.nc"), data(0, 6, *names[:3]), 0.5)
    assert "T is T_" in run("expand out.zarr -o plain.zarr").err


def test_nothing_is_left_where_open_files_cannot_be_removed(monkeypatch):
    usual = os.unlink

    def unlink(path, **options):
        held = {os.path.realpath(f"/proc/self/fd/{n}") for n in os.listdir("/proc/self/fd")}
        if os.path.realpath(path) in held:
            raise PermissionError(13, "in use", str(path))
        usual(path, **options)

    if not os.path.isdir("/proc/self/fd"):
        pytest.skip("this system does not list a process's open files")
    monkeypatch.setattr(os, "unlink", unlink)
    monkeypatch.setitem(sys.modules, "fcntl", None)
    ts.pack(weather(0, 3), "out.zarr")
    ts.pack(weather(3, 4), "out.zarr", append=True)
    assert os.listdir() == ["out.zarr"]


@pytest.mark.parametrize("bound", [{"max_error": 0.05}, {"rmse": 0.05}])
@pytest.mark.thorough
def test_xarray_loses_nothing_in_copying_or_appending(bound):
    quietly(ts.pack, save_steps("in.nc"), "out.zarr", **bound)
    part = xr.open_zarr("out.zarr", chunks=None).isel(time=slice(3, 50), lon=slice(5, None)).load()
    quietly(part.to_zarr, "part.zarr")
    xr.testing.assert_equal(xr.open_zarr("part.zarr"), part)
    part["heat"] /= 100
    quietly(part.to_zarr, "scaled.zarr")
    xr.testing.assert_equal(xr.open_zarr("scaled.zarr").heat, part.heat)

    ts.pack(steps(0, 5), "grown.zarr", **bound)
    before = xr.open_zarr("grown.zarr").load()
    quietly(steps(5, 9).to_zarr, "grown.zarr", append_dim="time")
    xr.testing.assert_equal(xr.open_zarr("grown.zarr"), xr.concat([before, steps(5, 9)], "time"))


@pytest.mark.parametrize(
    ("sides", "cause"),
    [
        ({"chunks": (10**8, -1, -1)}, "smaller chunks"),
        ({"chunks": (1, 1, 1), "shards": (10**6, 24, 40)}, "smaller shards"),
    ],
)
def test_what_could_not_be_read_back_is_refused(sides, cause):
    with pytest.raises(ValueError, match=cause):
        ts.pack(HEAT, "out.zarr", **sides)
    assert os.listdir() == []


def test_another_writers_lost_shard_is_told_though_edge_shards_are_short():
    zarr.create_array("other.zarr", data=HEAT[:, 5:], chunks=(10, 5, 10), shards=(80, 15, 30))
    os.remove("other.zarr/c/0/0/0")
    with pytest.warns(UserWarning, match="1 of the 8 chunks"):
        ts.compress("other.zarr", tol=0.5)


@pytest.mark.parametrize("writer", ["pack", "xarray"])
def test_a_variable_in_a_linked_folder_is_read(writer):
    data = steps(0, 3).merge(steps(0, 3, "rain"))
    ts.pack(data, "in.zarr") if writer == "pack" else quietly(data.to_zarr, "in.zarr")
    os.rename("in.zarr/rain", "elsewhere")
    os.symlink("../elsewhere", "in.zarr/rain")
    os.symlink(".", "in.zarr/loop") if writer == "xarray" else None
    ts.pack("in.zarr", "out.zarr")
    xr.testing.assert_equal(xr.open_zarr("out.zarr"), data)


def test_uneven_chunks_are_read():
    pytest.importorskip("zarr", minversion="3.2", reason="uneven chunks need Zarr 3.2")
    with zarr.config.set({"array.rectilinear_chunks": True}):
        zarr.create_array("in.zarr", data=HEAT, chunks=[[31, 59], [24], [40]], dimension_names=AXES)
        ts.pack("in.zarr", "out.zarr", max_error=BOUND, verify=True)
        group = zarr.create_group("group.zarr")
        group.create_array("heat", data=HEAT, chunks=[[31, 59], [24], [40]], dimension_names=AXES)
        ts.pack(group, "again.zarr", verify=True)
        assert ts.compare("group.zarr", "again.zarr").ok
        os.remove("in.zarr/c/1/0/0")
        with pytest.warns(UserWarning, match="1 of the 2 chunks"):
            ts.compress("in.zarr", tol=0.5)


@pytest.mark.parametrize("seed", range(30))
def test_a_shard_that_is_written_again_keeps_each_old_chunk_in_its_place(seed):
    rng = np.random.default_rng(seed)
    count = int(rng.integers(1, 9))
    chunks = [rng.bytes(rng.choice([0, 50, 400])) for _ in range(count)]
    shard = shard_bytes(chunks)
    for turn in range(40):
        old, index = chunks, shard[-16 * count - 4 :]
        if turn < 30:
            chunks = [own + rng.bytes(rng.choice([0, 30, 90])) for own in chunks]
            chunks[0] = rng.bytes(99) if turn % 7 == 6 else chunks[0]
        shard = relaid(shard, chunks)
        assert chunks_of(shard, [count]) == chunks
        assert chunks_of(shard + index, [count]) == old
        assert len(shard) <= 4 * len(shard_bytes(chunks)) + 1000
    assert not is_wasteful(shard, chunks)
