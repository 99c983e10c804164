"""Damage shows: to `check`, and to every command that reads a store."""

import json
import os
import shutil
import warnings
import zlib
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr

import tensorsketch as ts
from tests.fixtures import stores
from tests.pack.data import assert_within, contents, joined, weather
from tests.pack.homes import quietly
from tests.pack.test_stores import BOUND, OPTIONS, packed
from tests.servers import web_server

OLD = Path(stores.__file__).parent / "store_v1.zarr"
SHARD = "heat/c/1/0/0"


def flipped(content, at, bit=1):
    return content[:at] + bytes([content[at] ^ bit]) + content[at + 1 :]


@pytest.mark.thorough
def test_each_file_removed_cut_or_flipped_is_caught(home):
    names = ["heat"] if home.kind == "s3" else ["heat", "gauge", "state"]
    packed(home, weather(0, 10)[names], **OPTIONS)
    packed(home, weather(8, 20, shift=1)[names], update=True)
    files = home.files()
    for key, content in files.items():
        harms = [
            None,
            content[:-1],
            content[: len(content) // 2],
            flipped(content, len(content) // 2),
        ]
        if home.kind == "icechunk" and key.endswith("zarr.json"):  # it takes no broken metadata
            harms = [
                content.replace(b'"attributes":{', b'"attributes":{"a":1,').replace(b",}", b"}")
            ]
        for harmed in harms:
            home.put(key, harmed)
            found = ts.check(home.store, **home.options)
            assert [problem.split()[0] for problem in found.problems] == [key]
            home.put(key, content)
    assert ts.check(home.store, **home.options).files == len(files) > 8


@pytest.mark.slow
def test_each_bit_of_the_root_counts():
    ts.pack(weather(0, 3)[["heat"]].drop_vars(["lat", "lon"]), "out.zarr", max_error=1e-5)
    root = Path("out.zarr/zarr.json")
    content = root.read_bytes()
    for at in range(len(content)):
        root.write_bytes(flipped(content, at, 1 << at % 8))
        found = ts.check("out.zarr")
        assert any(problem.startswith("zarr.json") for problem in found.problems), content[: at + 1]


def test_the_manifest_can_be_checked_with_no_code_of_ours():
    ts.pack(weather(0, 40), "out.zarr", **OPTIONS)
    root = Path("out.zarr/zarr.json").read_bytes()
    record = json.loads(root)["attributes"]["_nc_tensorsketch"]
    listed = json.loads(Path("out.zarr", record["manifest"]["key"]).read_bytes())["files"]
    listed[record["manifest"]["key"]] = record["manifest"]["seal"]
    assert set(listed) == set(contents("out.zarr")) - {"zarr.json"}
    for key, seal in listed.items():
        content = Path("out.zarr", key).read_bytes()
        assert seal == [len(content), zlib.crc32(content)]
    blank = root.replace(record["crc32_of_root"].encode(), b"00000000")
    assert int(record["crc32_of_root"], 16) == zlib.crc32(blank)


def test_the_root_does_not_grow_with_the_files():
    for name, side in (("few", 90), ("many", 1)):
        ts.pack(weather(0, 90)[["heat"]], f"{name}.zarr", chunks={"time": 1}, shards={"time": side})
    assert abs(os.path.getsize("many.zarr/zarr.json") - os.path.getsize("few.zarr/zarr.json")) < 20
    with warnings.catch_warnings(action="error"):  # Zarr warns of any stranger in a group
        assert len(zarr.open_group("many.zarr", use_consolidated=False).members()) == 4


def remove(path):
    os.remove(path)


def cut(path):
    os.truncate(path, 100)


def make_stale(path):
    shutil.copy("stale", path)


@pytest.mark.parametrize("harm", [remove, cut, make_stale])
@pytest.mark.thorough
def test_no_command_takes_a_damaged_store_for_whole(run, harm):
    ts.pack(weather(0, 20), "out.zarr", **OPTIONS)
    shutil.copy(f"out.zarr/{SHARD}", "stale")
    ts.pack(weather(20, 30), "out.zarr", append=True)
    weather(0, 8).to_netcdf("first.nc")
    weather(30, 31).to_netcdf("next.nc")
    harm(f"out.zarr/{SHARD}")
    before = contents("out.zarr")
    assert SHARD in run("check out.zarr", status=1).out
    assert json.loads(run("check out.zarr --json", status=1).out)["ok"] is False
    assert SHARD in run("check out.zarr --write-manifest", status=1).out
    assert SHARD in run("compare first.nc out.zarr", status=1).out
    for line in (
        "info out.zarr",
        "expand out.zarr -o out.nc",
        "plot out.zarr -o out.png",
        "pack out.zarr -o again.zarr",
        "pack next.nc -o out.zarr --append",
    ):
        assert f"is damaged: {SHARD}" in run(line, status=2).err
    assert contents("out.zarr") == before
    run("expand out.zarr -o out.nc --variable height")
    if harm is not cut:
        with web_server(".") as server:
            given = "out.zarr", f"{server.url}/out.zarr", zarr.open("out.zarr", mode="r")
            for source in given:
                with pytest.warns(UserWarning, match=SHARD):
                    ts.compress(source, variable="heat", tol=0.1)
        with pytest.warns(UserWarning, match=SHARD):
            ts.compress(zarr.open("out.zarr", mode="r")["heat"], tol=0.1)

    with pytest.raises(ValueError, match="is damaged"):
        ts.pack(weather(16, 20), "out.zarr", update=True)
    ts.pack(weather(16, 30), "out.zarr", update=True)
    assert ts.check("out.zarr").ok
    assert_within(xr.open_zarr("out.zarr"), weather(0, 30), BOUND)


def test_an_append_tells_of_a_loss_elsewhere_and_does_not_hide_it():
    ts.pack(weather(0, 20), "out.zarr", **OPTIONS)
    os.remove("out.zarr/heat/c/0/0/0")
    with pytest.warns(UserWarning, match="heat/c/0/0/0 is absent"):
        ts.pack(weather(20, 21), "out.zarr", append=True)
    assert ts.check("out.zarr").problems == ["heat/c/0/0/0 is absent"]
    assert not ts.check("out.zarr", write_manifest=True).ok


def test_zarr_itself_refuses_a_flipped_small_variable():
    ts.pack(weather(0, 90), "out.zarr")
    path = Path("out.zarr/gauge/c/0")
    path.write_bytes(flipped(path.read_bytes(), 300))
    with pytest.raises(ValueError, match="checksum"):
        zarr.open_array("out.zarr/gauge")[...]


def test_edits_are_told_and_can_be_accepted(run):
    ts.pack(weather(0, 20), "out.zarr", **OPTIONS)
    zarr.open_array("out.zarr/heat").attrs["comment"] = "checked"
    assert "heat/zarr.json is altered" in run("expand out.zarr -o out.nc").err
    assert xr.load_dataset("out.nc").heat.comment == "checked"
    run("check out.zarr", status=1)
    assert "heat/zarr.json is altered: the new" in run("check out.zarr --write-manifest").out
    assert not run("info out.zarr").err
    assert xr.open_zarr("out.zarr").heat.comment == "checked"


def test_a_lost_manifest_is_written_again():
    ts.pack(weather(0, 20), "out.zarr", **OPTIONS)
    before = contents("out.zarr")
    next(Path("out.zarr").rglob("manifest*")).unlink()
    with pytest.raises(ValueError, match="manifest is absent"):
        ts.pack(weather(20, 21), "out.zarr", append=True)
    assert ts.check("out.zarr", write_manifest=True).ok
    assert contents("out.zarr") == before


def test_other_files_are_a_note_and_other_stores_are_refused(run):
    ts.pack(weather(0, 3), "out.zarr")
    Path("out.zarr/.DS_Store").touch()
    assert "note: it also holds what pack did not write: .DS_Store" in run("check out.zarr").out
    quietly(xr.open_zarr("out.zarr").load().to_zarr, "copy.zarr")
    assert "not written by pack" in run("check copy.zarr", status=2).err
    assert "does not exist" in run("check absent.zarr", status=2).err


def test_a_zip_file_that_is_cut_off_is_damage(run):
    ts.pack(weather(0, 3), "out.zip")
    with web_server(".") as server:
        assert ts.check(f"{server.url}/out.zip").ok
        os.truncate("out.zip", os.path.getsize("out.zip") - 50)
        assert not ts.check(f"{server.url}/out.zip").ok
    assert "out.zip is cut off" in run("check out.zip", status=1).out


def test_a_manifest_cannot_name_a_file_outside_the_store():
    ts.pack(weather(0, 3), "out.zarr")
    Path("precious").write_text("keep")
    Path("out.zarr/.pending.json").write_text('{"files":{"../precious":[]},"breaks":false}')
    ts.pack(weather(3, 4), "out.zarr", append=True)
    assert Path("precious").exists()


# Stores of version 0.2.0


def test_an_old_store_can_be_given_a_manifest(run):
    shutil.copytree(OLD, "old.zarr")
    before = xr.open_zarr("old.zarr").load()
    assert "no manifest" in run("check old.zarr").out
    assert "no manifest" not in run("check old.zarr --write-manifest").out
    after = xr.open_zarr("old.zarr", chunks=None)
    xr.testing.assert_identical(after, before)
    quietly(after.isel(x=slice(3, None)).to_zarr, "copy.zarr")
    xr.testing.assert_identical(xr.open_zarr("copy.zarr"), before.isel(x=slice(3, None)))
    path = Path("old.zarr/time/c/0")
    path.write_bytes(flipped(path.read_bytes(), 20))
    assert ts.check("old.zarr").problems == ["time/c/0 is altered"]
    assert "time/c/0 is altered" in run("expand old.zarr -o out.nc", status=2).err


@pytest.mark.parametrize(
    "harm", [remove, cut, lambda path: Path(path).write_bytes(flipped(Path(path).read_bytes(), 99))]
)
def test_damage_to_an_old_store_gets_no_manifest(harm):
    shutil.copytree(OLD, "old.zarr")
    harm("old.zarr/heat/c/0/0/0")
    before = contents("old.zarr")
    for write in (False, True):
        assert ts.check("old.zarr", write_manifest=write).problems[0].startswith("heat/c/0/0/0")
    assert contents("old.zarr") == before


def test_an_old_store_is_updated():
    shutil.copytree(OLD, "old.zarr")
    whole = xr.decode_cf(stores.DATASET)[["heat"]]
    ts.pack(whole.isel(time=slice(3, 7)) + 5, "old.zarr", update=True)
    parts = (
        whole.isel(time=slice(3)),
        whole.isel(time=slice(3, 7)) + 5,
        whole.isel(time=slice(7, 12)),
    )
    assert_within(xr.open_zarr("old.zarr")[["heat"]], joined(*parts), stores.BOUND)
    assert not ts.check("old.zarr").notes


def test_half_an_old_append_is_not_read(run):
    shutil.copytree(OLD, "old.zarr")
    zarr.open_array("old.zarr/heat").resize((14, *stores.DATASET.heat.shape[1:]))
    assert "half an append" in run("expand old.zarr -o out.nc").err
    assert xr.load_dataset("out.nc").sizes["time"] == stores.LENGTH
    assert not ts.check("old.zarr").ok
    rest = stores.DATASET.isel(time=slice(stores.LENGTH, None))
    with pytest.raises(ValueError, match="resized by another tool"):
        ts.pack(rest, "old.zarr", append=True)
    assert "resized by another tool" in run("check old.zarr --write-manifest", status=2).err
    os.mkdir("old.zarr.unfinished")
    Path("old.zarr.unfinished/entering").touch()
    ts.pack(rest, "old.zarr", append=True, verify=True)
    assert ts.check("old.zarr").ok
    np.testing.assert_array_equal(sorted(os.listdir()), ["old.zarr", "out.nc"])


def test_metadata_that_is_flipped_is_not_taken_for_an_edit(run):
    ts.pack(weather(0, 20), "out.zarr", **OPTIONS)
    whole, path = contents("out.zarr"), Path("out.zarr/heat/zarr.json")
    path.write_text(path.read_text().replace('"units":"K"', '"units":"C"'))
    assert "heat/zarr.json is altered" in run("expand out.zarr -o out.nc").err
    assert xr.load_dataset("out.nc").heat.units == "K"
    assert ts.check("out.zarr", write_manifest=True).ok
    assert contents("out.zarr") == whole

    root = Path("out.zarr/zarr.json")
    root.write_text(
        root.read_text().replace('"bound":{"max_error":0.1}', '"bound":{"max_error":0.9}')
    )
    with pytest.raises(ValueError, match=r"zarr\.json is altered"):
        ts.pack(weather(20, 21), "out.zarr", append=True)
