"""One set of tests for each kind of place. xarray and Zarr read what we wrote."""

import asyncio
import json
import os
import shutil
import zipfile

import numpy as np
import pytest
import xarray as xr
import zarr

import tensorsketch as ts
from tensorsketch._run.pack.change import Change
from tensorsketch._run.pack.plan import Plan
from tests.pack.data import HEAT, assert_within, joined, weather
from tests.pack.homes import Home, Outage, Watched, quietly
from tests.servers import web_server

pytestmark = pytest.mark.filterwarnings("ignore:height differs from the store")

BOUND = 0.1
OPTIONS = {"max_error": BOUND, "effort": "fast", "chunks": {"time": 8, "lat": 12}}
OPTIONS |= {"shards": {"time": 16}}


def packed(home, source, **options):
    report = ts.pack(source, home.store, **home.options, **options)
    home.commit()
    return report


def is_whole(home):
    found = ts.check(home.store, **home.options)
    return found.ok and not found.notes


@pytest.mark.thorough
def test_pack_append_update_and_check(home):
    report = packed(home, weather(0, 20), verify=True, **OPTIONS)
    assert_within(home.read(), weather(0, 20), BOUND)
    assert report.bytes_after == sum(map(len, home.files().values()))
    first = home.read()

    packed(home, weather(20, 37), append=True, verify=True)
    assert_within(home.read(), weather(0, 37), BOUND)
    np.testing.assert_array_equal(home.read().heat[:20], first.heat)
    longer = home.read()

    packed(home, weather(13, 18, shift=3), update=True, verify=True)
    expected = joined(weather(0, 13), weather(13, 18, shift=3), weather(18, 37))
    assert_within(home.read(), expected, BOUND)
    others = [*range(13), *range(18, 37)]
    np.testing.assert_array_equal(home.read().heat[others], longer.heat[others])

    wind = weather(0, 37)[["heat"]].rename(heat="wind")
    report = packed(home, wind, update=True, max_error=BOUND / 2, verify=True)
    assert_within(home.read(), expected.assign(wind=wind.wind), BOUND)
    assert report.variables["wind"].bound == {"max_error": BOUND / 2}
    assert report.bytes_after == sum(map(len, home.files().values()))
    assert is_whole(home)
    assert ts.compare(expected, home.store, **home.options).ok
    assert not ts.compare(weather(0, 37), home.store, **home.options).ok


@pytest.mark.thorough
def test_compress_and_pack_read_it(home):
    packed(home, weather(0, 20), **OPTIONS)
    model = ts.compress(home.store, variable="heat", tol=1e-4, **home.options)
    assert model.dims == ("time", "lat", "lon")
    np.testing.assert_allclose(model.to_dense(), HEAT[:20], atol=3 * BOUND)
    ts.pack(home.store, "copy.zarr", verify=True, **home.options)
    xr.testing.assert_equal(xr.open_zarr("copy.zarr"), home.read())


@pytest.mark.parametrize("append", [False, True])
@pytest.mark.thorough
def test_what_is_done_is_not_coded_again(home, monkeypatch, append):
    def interrupt(done, total):
        if done > 33 * HEAT[0].size:
            raise KeyboardInterrupt

    if append:
        packed(home, weather(0, 16), **OPTIONS)
    weather(16 * append, 64 + 16 * append).to_netcdf("in.nc")
    before = home.read()
    with pytest.raises(KeyboardInterrupt):
        packed(home, "in.nc", progress=interrupt, append=append, **OPTIONS)
    assert home.read().identical(before) if append else home.read() is None
    calls, coded = [], Plan.coded
    monkeypatch.setattr(
        Plan, "coded", lambda *given, **more: calls.append(given[0].key) or coded(*given, **more)
    )
    packed(home, "in.nc", append=append, **OPTIONS)
    heat = home.read().heat
    assert calls.count("heat") == 16 * heat[0].size / np.prod(heat.encoding["chunks"])  # one layer
    assert_within(home.read(), weather(0, 64 + 16 * append), BOUND)
    assert is_whole(home)


@pytest.mark.thorough
def test_a_store_is_replaced_only_by_force(home):
    packed(home, weather(0, 20), **OPTIONS)
    with pytest.raises(FileExistsError, match="force"):
        packed(home, HEAT[:3])
    with pytest.raises(ValueError, match="is the source"):
        packed(home, home.store, force=True)
    with pytest.raises(ValueError, match="is the source"):
        packed(home, xr.open_zarr(home.open(), consolidated=False), force=True)
    packed(home, weather(0, 3)[["gauge"]], force=True)
    assert_within(home.read(), weather(0, 3)[["gauge"]], 0)
    assert is_whole(home)


def test_a_refused_append_changes_nothing(home):
    with pytest.raises(FileNotFoundError, match="make it first"):
        packed(home, weather(0, 20), append=True)
    packed(home, weather(0, 20), **OPTIONS)
    before = home.files()
    with pytest.raises(ValueError, match="update=True"):
        packed(home, weather(15, 25), append=True)
    assert home.files() == before


def retyped(start, stop):
    """Return steps for which a small variable needs another type, and a large one another axis."""
    later = weather(start, stop)
    return later.assign(visits=later.visits + 0.5, height=later.height + 5)


def both(first, second):
    return xr.concat([first, second], "time", data_vars="all")


CHANGES = {
    "new": (weather(0, 20), OPTIONS, weather(0, 20)),
    "append": (weather(20, 35), {"append": True}, weather(0, 35)),
    "retype": (retyped(20, 23), {"append": True}, both(weather(0, 20), retyped(20, 23))),
    "update": (
        weather(5, 22, shift=3),
        {"update": True},
        joined(weather(0, 5), weather(5, 22, shift=3)),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("change", CHANGES)
def test_a_failure_at_each_write_leaves_the_old_store_or_the_new(new_home, change):
    source, options, expected = CHANGES[change]
    if new_home().kind == "s3":  # where each try takes seconds
        source, expected = (own[["heat", "visits"]] for own in (source, expected))

    def prepared():
        home = new_home()
        if change != "new":
            packed(home, weather(0, 20)[list(source)], **OPTIONS)
        return home

    home = prepared()
    old, store = home.read(), Watched(home.open())
    ts.pack(source, store, **options)
    home.commit()
    new, files, seen = home.read(), home.files(), set()
    assert_within(new, expected, BOUND)
    is_sampled = home.kind == "s3" and not os.environ.get("TENSORSKETCH_EVERY_WRITE")
    for number in range(0, store.writes, 5 if is_sampled else 1):
        home = prepared()
        with pytest.raises(OSError, match="link is down"):
            ts.pack(source, Watched(home.open(), number), **options)
        found = home.read()
        is_new = found is not None and found.identical(new)
        assert is_new or (found is None if old is None else found.identical(old)), number
        seen.add(is_new)
        if found is not None and home.kind != "icechunk":  # whose session is then half written
            assert ts.check(home.open()).ok, number
            ts.pack(home.open(), copy := zarr.storage.MemoryStore())
            xr.testing.assert_equal(xr.open_zarr(copy, chunks=None), found)
        ts.pack(source, Watched(home.open()), **options)
        home.commit()
        assert home.files() == files, number
    assert store.writes > 5
    assert False in seen


@pytest.mark.slow
@pytest.mark.parametrize("change", ["append", "retype", "update"])
def test_a_change_that_was_cut_off_gives_way_to_another(change):
    source, options, _ = CHANGES[change]
    for number in range(100):
        home = Home("memory")
        packed(home, weather(0, 20), **OPTIONS)
        old = home.read()
        with pytest.raises(Outage):
            ts.pack(source, Watched(home.store, number), **options)
        if not home.read().identical(old):
            break
        packed(home, weather(0, 1, shift=9), update=True)
        assert is_whole(home), number
        packed(home, weather(20, 21, shift=7), append=True)
        assert_within(
            home.read(), joined(weather(0, 1, 9), weather(1, 20), weather(20, 21, 7)), BOUND
        )
        assert is_whole(home), number
    assert number > 5


@pytest.mark.slow
def test_a_store_that_is_put_back_after_a_failure_takes_the_same_call():
    source, options, expected = CHANGES["update"]
    for number in range(100):
        failed, restored = Home("memory"), Home("memory")
        for home in (failed, restored):
            packed(home, weather(0, 20), **OPTIONS)
        try:
            ts.pack(source, Watched(failed.store, number), **options)
            break
        except Outage:
            packed(restored, source, **options)
        assert_within(restored.read(), expected, BOUND)
        assert is_whole(restored), number
    assert 5 < number < 99


@pytest.mark.parametrize("kind", ["memory", "s3"])
@pytest.mark.thorough
def test_brackets_in_a_name_are_no_pattern(s3, kind):
    folder = f"s3://{s3.bucket}" if kind == "s3" else "memory://brackets"
    ts.pack(HEAT[:3], f"{folder}/run1.zarr")
    data = [weather(n, n + 1).rename(visits="u[1]", gauge="u1") for n in range(3)]
    data[1]["u[1]"] = data[1]["u[1]"] + 0.5
    for options in ({}, {"force": True}):
        ts.pack(data[0], f"{folder}/run[1].zarr", **options)
    for day in data[1:]:
        ts.pack(day, f"{folder}/run[1].zarr", append=True)
    for name in ("run1", "run[1]"):
        found = ts.check(f"{folder}/{name}.zarr")
        assert (found.problems, found.notes) == ([], [])


def test_a_half_written_session_is_not_read_as_whole():
    home = Home("icechunk")
    packed(home, weather(0, 20), **OPTIONS)
    with pytest.raises(Outage):
        ts.pack(retyped(20, 23), Watched(home.store, 4), append=True)
    assert "half written" in ts.check(home.store).problems[0]
    with pytest.raises(ValueError, match="half written"):
        ts.pack(weather(20, 21), home.store, append=True)


def test_other_things_in_a_bucket_are_left_alone(s3):
    home = Home("s3", s3)
    home.put("thesis.tex", b"years of work")
    with pytest.raises(FileExistsError, match="no Zarr store"):
        packed(home, HEAT, force=True)
    assert home.files() == {"thesis.tex": b"years of work"}


def test_a_store_that_is_open_only_to_read_is_refused():
    with pytest.raises(ValueError, match="open it to write"):
        ts.pack(HEAT, zarr.storage.MemoryStore(read_only=True))
    with pytest.raises(TypeError, match="a path, a URL or a Zarr store"):
        ts.pack(HEAT, {})


def test_a_variable_of_a_store_is_not_replaced_by_a_store():
    ts.pack(HEAT, "out.zarr")
    with pytest.raises(ValueError, match="is a variable of a store"):
        ts.pack(HEAT, "out.zarr/data", force=True)


def test_an_empty_group_is_no_store_to_replace():
    zarr.create_group(store := zarr.storage.MemoryStore())
    assert ts.pack(HEAT, store, verify=True).verified


# Zip files, and the commands


def test_a_zip_holds_the_files_of_a_folder():
    weather(0, 20).to_netcdf("in.nc")
    for name in ("out.zarr", "out.zip"):
        ts.pack("in.nc", name, verify=True, **OPTIONS)
    assert sorted(os.listdir()) == ["in.nc", "out.zarr", "out.zip"]
    with zipfile.ZipFile("out.zip") as archive:
        assert len(set(archive.namelist())) == len(archive.namelist())
        for name in archive.namelist():
            with open(f"out.zarr/{name}", "rb") as file:
                assert archive.read(name) == file.read()
    with zarr.storage.ZipStore("out.zip") as store:
        assert_within(xr.open_zarr(store).load(), weather(0, 20), BOUND)
    with pytest.raises(ValueError, match="unzip it first"):
        ts.pack(weather(20, 21), "out.zip", append=True)
    with pytest.raises(FileExistsError, match="force"):
        ts.pack(HEAT, "out.zip")
    assert list(ts.pack(HEAT, "out.zip", force=True).variables) == ["data"]


def test_an_open_zip_is_written_once():
    with zarr.storage.ZipStore("out.zip", mode="w") as store:
        ts.pack(weather(0, 20), store, **OPTIONS)
    with zipfile.ZipFile("out.zip") as archive:
        assert len(set(archive.namelist())) == len(archive.namelist())
    assert ts.check("out.zip").ok


def test_another_zip_is_not_replaced():
    np.savez("other.zip.npz", a=[1])
    os.rename("other.zip.npz", "other.zip")
    with pytest.raises(FileExistsError, match="no Zarr store"):
        ts.pack(HEAT, "other.zip", force=True)


@pytest.mark.parametrize("kind", ["zip", "zip of a folder", "bucket", "zip in a bucket", "web"])
@pytest.mark.thorough
def test_the_commands_read_it(run, request, kind):
    weather(0, 20).to_netcdf("in.nc")
    store, flags = "out.zip" if kind == "zip" else "out.zarr", ""
    if "bucket" in kind:
        s3 = request.getfixturevalue("s3")
        store = f"s3://{s3.bucket}/commands.{'zip' if 'zip' in kind else 'zarr'}"
        flags = f"--storage-options {json.dumps(s3.options, separators=(',', ':'))!r}"
    run(f"pack in.nc -o {store} --max-error {BOUND} {flags}")
    if kind == "zip of a folder":
        store = shutil.make_archive("made", "zip", ".", "out.zarr")
    with web_server(".") as server:
        store = f"{server.url}/{store}" if kind == "web" else store
        assert "20 x 24 x 40" in run(f"info {store} {flags}").out
        assert run(f"check {store} {flags}").out.startswith(f"{store} is whole")
        run(f"compare in.nc {store} {flags}")
        run(f"plot {store} -o out.png --source in.nc {flags}")
        run(f"compress {store} -o out.npz --tol 0.01 --variable heat {flags}")
        run(f"expand {store} -o out.nc {flags}")
    assert_within(xr.load_dataset("out.nc"), weather(0, 20), BOUND)


def test_an_unfinished_store_in_a_bucket_says_so(run, s3):
    home = Home("s3", s3)
    with pytest.raises(OSError, match="link is down"):
        ts.pack(weather(0, 40), Watched(home.open(), 5), **OPTIONS)
    for line in ("info {}", "check {}", "compress {} -o m.npz --rank 2", "expand {} -o out.nc"):
        assert "is not finished" in run(line.format(home.store), status=2).err
    with pytest.warns(UserWarning, match="starting again"):
        packed(home, HEAT[:3])
    assert is_whole(home)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["s3", "icechunk"])
def test_dask_workers_write_the_bytes_of_one_process(s3, kind):
    weather(0, 40).to_netcdf("first.nc")
    weather(40, 90).to_netcdf("more.nc")
    alone, shared = Home(kind, s3), Home(kind, s3)
    for home, workers in ((alone, None), (shared, 2)):
        packed(home, "first.nc", workers=workers, **OPTIONS)
        packed(home, "more.nc", workers=workers, append=True)
    assert shared.files() == alone.files()
    assert_within(shared.read(), weather(0, 90), BOUND)


def test_a_lazy_source_goes_into_any_store(home):
    packed(home, weather(0, 40).chunk(time=7), **OPTIONS)
    assert_within(home.read(), weather(0, 40), BOUND)


# Many appends, and their readers


@pytest.mark.slow
def test_a_year_of_single_appends():
    days = np.resize(HEAT, (366, *HEAT.shape[1:]))
    year = xr.Dataset(
        {"heat": (("time", "y", "x"), days)}, {"time": xr.date_range("2020", periods=366)}
    )
    store, requests = Watched(zarr.storage.LocalStore("year.zarr")), []
    ts.pack(year.isel(time=[0]), store, **OPTIONS | {"chunks": {"time": 8, "y": 12}})
    for day in range(1, 366):
        store.log.clear()
        report = ts.pack(year.isel(time=[day]), store, append=True, effort="fast")
        requests.append(len(store.log))
    assert_within(xr.open_zarr("year.zarr"), year, BOUND)
    assert max(requests) <= 2 * requests[9]
    assert ts.check("year.zarr").ok
    apart = [
        ts.codec.encode(half, max_error=BOUND, effort="fast")
        for half in days.reshape(-1, 1, 12, 40)
    ]
    assert report.variables["heat"].bytes_after < 1.15 * sum(map(len, apart))


@pytest.mark.parametrize("step", [1, 3])
@pytest.mark.thorough
def test_a_reader_is_not_disturbed_by_an_append(step):
    """A whole append falls between the reading of each shard's index and that of its chunk."""
    ts.pack(weather(0, 2), "out.zarr", **OPTIONS)
    waiting = []

    class Slow(zarr.storage.LocalStore):
        async def get(self, key, prototype=None, byte_range=None):
            found = await super().get(key, prototype, byte_range)
            if isinstance(byte_range, zarr.abc.store.SuffixByteRequest) and waiting:
                source = waiting.pop()
                await asyncio.to_thread(ts.pack, source, "out.zarr", append=True)
            return found

    for length in range(2, 24, step):
        waiting.append(weather(length, length + step))
        heat = zarr.open(Slow("out.zarr", read_only=True), mode="r")["heat"]
        own = np.s_[: min(length, 16), 12:] if length % 2 else np.s_[: min(length, 16), :12]
        np.testing.assert_allclose(heat[own], HEAT[own], atol=BOUND)
        assert not waiting


@pytest.mark.parametrize("change", ["append", "retype", "update"])
def test_a_reader_that_opened_it_before_a_change_finds_no_gaps(change):
    source, options, expected = CHANGES[change]
    ts.pack(weather(0, 20), "out.zarr", **OPTIONS)
    before, group = xr.open_zarr("out.zarr").load(), zarr.open("out.zarr", mode="r")
    small = {name: group[name][...] for name in ("time", "gauge", "visits", "height")}
    ts.pack(source, "out.zarr", **options)
    for name, values in small.items():
        np.testing.assert_allclose(group[name], values, rtol=0, atol=2 * BOUND * (name == "height"))
    is_old = np.isclose(group["heat"], before.heat, equal_nan=True)
    assert (is_old | (abs(group["heat"][...] - expected.heat.values[:20]) <= BOUND)).all()


@pytest.mark.parametrize("change", ["append", "retype", "update"])
def test_our_own_reading_goes_on_during_an_append_but_not_an_update(change):
    ts.pack(weather(0, 20), "out.zarr", **OPTIONS)
    before, waiting = xr.open_zarr("out.zarr").load(), [CHANGES[change]]

    def meanwhile(done, total):
        for source, options, _ in (waiting.pop() for _ in list(waiting)):
            ts.pack(source, "out.zarr", **options)

    if change == "update":
        with pytest.raises(ValueError, match="changed while it was read"):
            ts.pack("out.zarr", "copy.zarr", progress=meanwhile)
    else:
        ts.pack("out.zarr", "copy.zarr", progress=meanwhile)
        xr.testing.assert_equal(xr.open_zarr("copy.zarr"), before)
    assert not waiting


def test_a_store_begun_with_one_row_takes_a_long_append():
    rows = np.random.default_rng(0).normal(size=(2001, 8))
    ts.pack(rows[:1], "out.zarr", max_error=0.01)
    report = quietly(ts.pack, rows[1:], "out.zarr", append=True)
    assert report.ratio > 4
    assert ts.check("out.zarr").files < 10


@pytest.mark.parametrize("chunks", [None, {}], ids=["lazy", "dask"])
@pytest.mark.parametrize("verb", ["append", "update"])
@pytest.mark.parametrize("has_changed", [False, True])
@pytest.mark.thorough
def test_a_source_that_changed_before_its_run_was_finished_is_told(
    monkeypatch, chunks, verb, has_changed
):
    def fail(*arguments):
        raise Outage("the link is down")

    def resume(**options):
        ts.pack(xr.open_zarr("new.zarr", chunks=chunks), "out.zarr", **options)

    ts.pack(weather(0, 4)[["heat"]], "out.zarr", **OPTIONS)
    quietly(weather(4, 90)[["heat"]].to_zarr, "new.zarr")
    with monkeypatch.context() as patch:
        patch.setattr(Change, "make", fail)
        with pytest.raises(Outage):
            resume(**{verb: True})
    if has_changed:
        zarr.open_array("new.zarr/heat")[3] = 7
        with pytest.raises(ValueError, match=r"has changed since.*update=True"):
            resume(**{verb: True})
        verb = "update"
    resume(**{verb: True})
    assert ts.compare("new.zarr", "out.zarr").ok


@pytest.mark.parametrize("kind", ["folder", "open folder", "s3"])
def test_force_does_not_replace_a_part_of_a_store(request, kind):
    home = Home("s3", request.getfixturevalue("s3")) if kind == "s3" else Home("folder")
    data = weather(0, 3)[["heat"]]
    packed(home, xr.DataTree.from_dict({"a/b": data}))
    for path, what in {"a": "group", "a/b": "group", "a/b/heat": "variable"}.items():
        part = f"{home.store}/{path}"
        part = zarr.storage.LocalStore(part) if kind == "open folder" else part
        with pytest.raises(ValueError, match=f"is a {what} of a store"):
            ts.pack(data, part, force=True, **home.options)
    assert is_whole(home)


def test_a_session_that_the_source_reads_from_is_not_replaced():
    home = Home("icechunk")
    packed(home, weather(0, 3)[["heat"]])
    session = home.repository.writable_session("main")
    with pytest.raises(ValueError, match="is the source"):
        ts.pack(xr.open_zarr(session.store, consolidated=False), session.store, force=True)
    earlier = xr.open_zarr(home.repository.readonly_session("main").store, consolidated=False)
    ts.pack(earlier, session.store, force=True)
