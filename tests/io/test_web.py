"""Sources on a web server and in a bucket. The oracle is the same file, read from the disk."""

import asyncio
import email.utils
import gc
import os
import pickle
import re
import shutil
import subprocess
import sys
import time
import traceback
import zipfile
from pathlib import Path

import fsspec
import h5py
import mrcfile
import nibabel
import numpy as np
import pytest
import zarr
from astropy.io import fits
from PIL import Image
from zarr.abc.store import OffsetByteRequest, RangeByteRequest, SuffixByteRequest
from zarr.core.buffer import default_buffer_prototype

import tensorsketch as ts
from tensorsketch._base import web
from tensorsketch._base.errors import reaching, reading
from tensorsketch._base.locations import Remote
from tensorsketch._data.stamps import stamps
from tensorsketch.io._opening import open_field
from tests.io.files import read
from tests.io.test_formats import DATA, WRITERS, video
from tests.servers import closed_port, s3_server, web_server
from tests.support import error

SMALL_READS = {"block_size": 2048, "cache_type": "readahead"}  # a small file takes many requests
CONTENT = bytes(range(256)) * 4


def coordinate_text(path):
    indices = np.argwhere(DATA[:3, :20, :20])
    np.savetxt(path, np.c_[indices + 1, DATA[tuple(indices.T)]], "%d")


FORMATS = WRITERS | {
    "a.npy": lambda path: np.save(path, DATA),
    "a.raw": DATA.tofile,
    "a.nii.gz": lambda path: nibabel.save(nibabel.Nifti1Image(DATA, np.eye(4)), path),
    "a.img": lambda path: nibabel.save(nibabel.Nifti1Image(DATA, np.eye(4)), path),
    "a.mrc": lambda path: mrcfile.write(path, DATA.astype("i2")),
    "a.fits": lambda path: fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(DATA)]).writeto(path),
    "a.png": lambda path: Image.fromarray(DATA.reshape(-1, 64)).save(path),
    "a.mkv": video,
    "a.mp4": lambda path: video(path, "mpeg4", "yuv420p"),
    "a.tns": coordinate_text,
}


def written(name):
    """Write a file, and return the options to read it with."""
    FORMATS[name](name)
    return {"shape": DATA.shape, "dtype": "u1"} if name == "a.raw" else {}


def renew(name, values, when):
    np.save(name, values)
    os.utime(name, (when, when))


@pytest.fixture(autouse=True)
def waits(monkeypatch):
    """The waits between tries, which are noted and not waited."""
    noted = []

    async def pause(seconds):
        noted.append(seconds)

    monkeypatch.setattr(web, "_pause", pause)
    return noted


@pytest.fixture
def server(tmp_path):
    with web_server(tmp_path) as running:
        yield running


@pytest.fixture
def url(server):
    """That of a small array."""
    renew("a.npy", DATA, 1e9)
    return f"{server.url}/a.npy"


@pytest.fixture
def s3():
    with s3_server() as running:
        yield running


# Each format


@pytest.mark.parametrize("name", FORMATS)
@pytest.mark.thorough
def test_each_format_is_read_from_servers_with_odd_habits(tmp_path, name):
    options = written(name)
    habits = [{}, {"longest": 1500}, {"ranges": False}, {"ranges": False, "lengths": False}]
    for habit in [*habits, {"gzip": True}, {"head": False, "last_modified": False}]:
        with web_server(tmp_path) as server:
            vars(server).update(habit)
            found = read(Remote(f"{server.url}/{name}", SMALL_READS), **options)
        np.testing.assert_array_equal(found, read(name, **options), str(habit))


@pytest.mark.parametrize("name", FORMATS)
def test_each_format_is_read_though_most_requests_fail(server, name):
    options, faults = written(name), [503, "reset", None, "cut", 429, None]
    server.fault = lambda _: faults[len(server.log) % len(faults)]
    found = read(Remote(f"{server.url}/{name}", SMALL_READS), **options)
    np.testing.assert_array_equal(found, read(name, **options))


@pytest.mark.parametrize("name", FORMATS)
@pytest.mark.thorough
def test_a_failure_at_any_request_is_the_servers(server, monkeypatch, capfd, name):
    """The server mends at once, so a library that hid the failure would go on."""
    monkeypatch.setattr(web, "TRIES", 1)
    options, place = written(name), Remote(f"{server.url}/{name}", SMALL_READS)
    read(place, **options)
    for after in range(len(server.log)):
        server.fail(503, after=after, times=1)
        with pytest.raises(OSError, match=f"^{server.url}/.* could not be reached: .* 503"):
            read(place, **options)
    assert capfd.readouterr().err == ""


def test_a_failure_within_a_long_video_prints_nothing(server, monkeypatch, capfd):
    """FFmpeg reads on after a failure, and PyAV prints each error but the last."""
    monkeypatch.setattr(web, "TRIES", 1)
    noise = np.random.default_rng(0).integers(0, 255, (120, 48, 64), "u1")
    monkeypatch.setattr("tests.io.test_formats.DATA", noise)
    video("long.avi")
    place = Remote(f"{server.url}/long.avi", SMALL_READS)
    np.testing.assert_array_equal(read(place, gray=True), noise)
    for after in range(0, len(server.log), 3):
        server.fail(503, after=after, times=1)
        with pytest.raises(OSError, match="503"):
            read(place)
    assert capfd.readouterr().err == ""


def test_a_damaged_file_is_still_called_so_after_a_failure(server):
    written("a.h5")
    server.fail(503, after=3)
    with pytest.raises(OSError, match="503"):
        read(f"{server.url}/a.h5")
    server.fail(None)
    os.truncate("a.h5", 5000)
    with pytest.raises(ValueError, match="damaged"):
        read(f"{server.url}/a.h5")


def test_a_failure_that_a_library_hides_is_raised(server, url):
    def hide(file):
        with reading(url):
            try:
                file.read(10)
            except OSError:
                server.fail(None)

    with Remote(url).open() as file:
        server.fail(500)
        for attempt in (lambda: hide(file), lambda: file.read(10)):
            with pytest.raises(OSError, match="500"):
                attempt()


def test_no_garbage_is_collected_while_h5py_waits_for_a_server(server):
    """To free an object of h5py's on another thread would wait for h5py's lock for ever."""
    written("a.h5")
    collecting = []
    with Remote(f"{server.url}/a.h5").open() as file:
        server.fault = lambda _: collecting.append(gc.isenabled())
        h5py.File(file).close()
    assert set(collecting) == {False}
    assert gc.isenabled()


# Retries


@pytest.mark.parametrize(
    ("fault", "cause"),
    [(429, "429"), (500, "500"), (504, "504"), ("cut", "cut short"), ("reset", "reset|disconn")],
)
def test_tries_are_limited(server, url, waits, fault, cause):
    server.fail(fault)
    with pytest.raises(OSError, match=f"^{url} could not be reached: .*({cause}).*6 tries") as seen:
        read(url)
    assert not isinstance(seen.value, FileNotFoundError | PermissionError | ValueError)
    assert waits == [0.25, 0.5, 1, 2, 4]


@pytest.mark.parametrize(
    ("status", "kind"),
    [
        *[(status, PermissionError) for status in (401, 403)],
        *[(status, FileNotFoundError) for status in (404, 410)],
        *[(status, OSError) for status in (400, 501)],
    ],
)
def test_a_lasting_failure_is_not_tried_again(server, url, waits, run, status, kind):
    server.fail(status)
    with pytest.raises(kind, match=f"^{url} .*{status}"):
        read(url)
    for line in (f"compress {url} --tol 0.1", f"sketch {url} --rank 2"):
        [said] = run(f"{line} -o out.npz", status=2).err.splitlines()
        assert said.startswith(f"error: {url} ")
    assert waits == []


def test_retry_after_is_honoured_up_to_a_cap(server, url, waits):
    soon = email.utils.formatdate(time.time() + 20, usegmt=True)
    for server.retry_after in ("7", "86400", soon, "0", "nonsense"):
        server.fail(429, times=1)
        assert Remote(url).is_file()
    assert waits == [7, 30, pytest.approx(15, abs=5), 0.25, 0.25]


@pytest.mark.parametrize("fault", ["stall", "stall in body"])
def test_a_stalled_reply_is_given_up(server, url, monkeypatch, fault):
    monkeypatch.setattr(web, "LONGEST_SILENCE", 0.1)
    server.fail(fault, after=2, times=1)
    np.testing.assert_array_equal(read(url), DATA)
    monkeypatch.setattr(web, "TRIES", 2)
    server.fail(fault)
    with pytest.raises(OSError, match="did not answer in time"):
        read(url)


def test_bytes_that_came_are_kept(server, url):
    with Remote(url).open() as file:
        server.log.clear()
        server.fail("cut", times=web.TRIES + 2)
        assert file.read() == Path("a.npy").read_bytes()
    starts = [int(asked.range[6:].partition("-")[0]) for asked in server.log]
    assert starts == sorted(set(starts))


def test_a_server_that_ignores_ranges_is_not_asked_for_each_block(server, url):
    server.ranges = False
    with Remote(url, SMALL_READS).open() as file:
        assert b"".join(file.read(999) for _ in range(40)) == Path("a.npy").read_bytes()
    assert len(server.log) == 3


def test_a_closed_port_is_no_absent_file():
    with closed_port() as address, pytest.raises(OSError, match=r"could not be reached.*6 tries"):
        Remote(f"{address}/a.npy").is_file()


def test_a_server_that_refuses_whatever_it_lacks(server):
    """A bucket does so, if it may not be listed."""
    written("a.npy")
    zarr.create_array("two.zarr", data=DATA, zarr_format=2)
    server.fault = lambda asked: None if Path(asked.path).is_file() else 403
    np.testing.assert_array_equal(read(f"{server.url}/a.npy"), DATA)
    assert Remote(f"{server.url}/two.zarr").is_dir()


def test_globs_and_folders_lose_no_file_to_a_failure(server):
    for number, frame in enumerate(DATA[:4]):
        os.makedirs(f"frames/{number // 2}", exist_ok=True)
        np.save(f"frames/{number // 2}/{number}.npy", frame)
    with pytest.raises(FileNotFoundError, match="frames/ was not found"):
        read(f"{server.url}/frames/*/*.npy")
    server.listing = True
    np.testing.assert_array_equal(read(f"{server.url}/frames/*/*.npy"), DATA[:4])
    np.testing.assert_array_equal(read(f"{server.url}/frames/1"), DATA[2:4])
    server.fault = lambda asked: 503 if asked.path.rstrip("/") == "frames/1" else None
    with pytest.raises(OSError, match="503"):
        read(f"{server.url}/frames/*/*.npy")


def test_a_cache_and_a_zip_file_before_a_server(server, url):
    zarr.create_array("a.zarr", data=DATA)
    with zipfile.ZipFile("all.zip", "w") as archive:
        for number, frame in enumerate(DATA[:3]):
            np.save("frame.npy", frame)
            archive.write("frame.npy", f"in/{number}.npy")
    np.testing.assert_array_equal(read(f"simplecache::{url}"), DATA)
    assert Remote(f"simplecache::{server.url}/a.zarr").is_dir()
    server.fault = lambda _: 503 if len(server.log) % 2 else None
    np.testing.assert_array_equal(read(f"zip://in/*.npy::{server.url}/all.zip"), DATA[:3])


# Files that change


@pytest.mark.parametrize("mark", ["last_modified", "etag"])
def test_a_renewed_file_has_another_stamp(server, url, mark):
    vars(server).update({"last_modified": False, mark: True})
    before = stamps([Remote(url)])
    assert before == stamps([Remote(url)])
    assert before[0].vouches
    renew("a.npy", DATA[::-1], 2e9)
    assert before[0][:3] != stamps([Remote(url)])[0][:3]


@pytest.mark.parametrize("mark", ["last_modified", "etag", "size"])
def test_a_file_that_changes_in_mid_read_is_refused(server, url, mark):
    vars(server).update({"last_modified": False, mark: True})
    with Remote(url, SMALL_READS).open() as file:
        file.read(100)
        renew("a.npy", DATA[1:] if mark == "size" else DATA[::-1], 2e9)
        with pytest.raises(ValueError, match=f"^{url} changed while it was read"):
            file.read()


def test_a_file_with_no_mark_is_never_the_source_of_last_time(server):
    server.last_modified = False
    for day, steps in enumerate(np.split(DATA, 3)):
        np.save("latest.npy", steps)
        ts.pack(f"{server.url}/latest.npy", "days.zarr", max_error=0, append=day > 0)
    np.testing.assert_array_equal(read("days.zarr"), DATA)


def interrupted(source, **options):
    def stop(done, total):
        if done:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        ts.compress(source, tol=0.01, checkpoint="run.ckpt", progress=stop, **options)


@pytest.mark.parametrize("name", ["a.npy", "a.zarr"])
def test_a_checkpoint_checks_the_values_of_a_source_with_no_mark(server, small_blocks, name):
    def write(values):
        np.save("a.npy", values)
        zarr.create_array("a.zarr", data=values, chunks=(2, 48, 64), overwrite=True)

    server.last_modified, source = False, f"{server.url}/{name}"
    write(DATA)
    interrupted(source)
    write(DATA[::-1])
    with pytest.raises(ValueError, match="the input has changed"):
        ts.compress(source, tol=0.01, checkpoint="run.ckpt")
    write(DATA)
    assert error(ts.compress(source, tol=0.01, checkpoint="run.ckpt"), DATA) <= 0.01


# Stores


def get(store, key, part=None):
    found = asyncio.run(store.get(key, default_buffer_prototype(), part))
    return None if found is None else found.to_bytes()


def listed(names):
    async def gather():
        return sorted([name async for name in names])

    return asyncio.run(gather())


def check_reads(store):
    assert get(store, "key") == CONTENT
    assert get(store, "key", RangeByteRequest(5, 700)) == CONTENT[5:700]
    assert get(store, "key", RangeByteRequest(900, 5000)) == CONTENT[900:]
    assert get(store, "key", OffsetByteRequest(300)) == CONTENT[300:]
    assert get(store, "key", SuffixByteRequest(400)) == CONTENT[-400:]
    assert get(store, "key", SuffixByteRequest(5000)) == CONTENT
    assert asyncio.run(store.getsize("key")) == len(CONTENT)
    assert [asyncio.run(store.exists(key)) for key in ("key", "gone")] == [True, False]
    assert get(store, "gone") is get(store, "gone", SuffixByteRequest(4)) is None


@pytest.mark.parametrize(
    "habit",
    [{}, {"longest": 99}, {"ranges": False}, {"lengths": False}, {"gzip": True}],
    ids=str,
)
def test_a_store_on_a_server(server, habit):
    Path("key").write_bytes(CONTENT)
    Path("empty").touch()
    vars(server).update(habit)
    store = pickle.loads(pickle.dumps(Remote(server.url).store()))
    check_reads(store)
    assert (get(store, "empty"), asyncio.run(store.getsize("empty"))) == (b"", 0)
    assert get(store, "key", OffsetByteRequest(2000)) == b""
    faults = [503, "reset", "cut" if server.lengths else 502, None]
    server.fault = lambda _: faults[len(server.log) % len(faults)]
    check_reads(store)


@pytest.mark.parametrize(("status", "kind"), [(503, OSError), (403, PermissionError)])
def test_a_failure_is_no_missing_chunk(server, status, kind):
    zarr.create_array("a.zarr", data=DATA, chunks=(3, 48, 64), shards=(6, 48, 64))
    store = Remote(f"{server.url}/a.zarr").store()
    array = zarr.open_array(store, mode="r")
    np.testing.assert_array_equal(array[7:9], DATA[7:9])
    server.fail(status, path="c/1")
    for ask in (
        lambda: array[:],
        lambda: array[7:9],
        lambda: asyncio.run(store.exists("c/1/0/0")),
        lambda: asyncio.run(store.getsize("c/1/0/0")),
    ):
        with pytest.raises(kind, match=f"a.zarr/c/1/0/0 .*{status}"):
            ask()


def test_a_refusal_during_expand_is_not_called_damage(server, run):
    ts.pack(np.arange(4000.0).reshape(10, 20, 20), "store.zarr", max_error=0.1)
    server.fail(403, after=1, path="/c/")
    said = run(f"expand {server.url}/store.zarr -o out.npy", status=2).err
    assert "is not open to you" in said
    assert "damaged" not in said


def test_a_zipped_store_on_a_server(server):
    zarr.create_array("a.zarr", data=DATA, chunks=(3, 48, 64))
    shutil.make_archive("a", "zip", "a.zarr")
    server.authorization, server.longest = "Bearer word", 999
    place = Remote(f"zip::{server.url}/a.zip", {"headers": {"Authorization": "Bearer word"}})
    store = pickle.loads(pickle.dumps(place.store()))
    np.testing.assert_array_equal(zarr.open_array(store, mode="r"), DATA)


@pytest.mark.parametrize("protocol", ["memory", "file", "s3"])
def test_a_store_is_written_and_read(request, tmp_path, protocol):
    if protocol == "s3":
        s3 = request.getfixturevalue("s3")
        place = Remote(f"s3://{s3.bucket}/a.zarr", s3.options)
    else:
        place = Remote(f"{protocol}://{tmp_path}/a.zarr")
    assert not place.is_dir()
    store = place.store(read_only=False)
    zarr.create_group(store).create_array("deep/x", data=DATA, chunks=(6, 48, 64))
    asyncio.run(store.set("key", default_buffer_prototype().buffer.from_bytes(CONTENT)))
    copy = pickle.loads(pickle.dumps(store.with_read_only(True)))
    check_reads(copy)
    assert place.is_dir()
    assert listed(copy.list_dir("")) == ["deep", "key", "zarr.json"]
    assert listed(copy.list_prefix("deep/x/c")) == ["deep/x/c/0/0/0", "deep/x/c/1/0/0"]
    np.testing.assert_array_equal(zarr.open_group(copy, mode="r")["deep/x"], DATA)
    asyncio.run(store.delete_dir("deep"))
    for _ in range(2):
        asyncio.run(store.delete("key"))
    assert listed(copy.list()) == ["zarr.json"]
    asyncio.run(store.clear())
    assert listed(copy.list()) == []


def test_what_another_client_writes_is_seen_at_once(s3):
    def put(key, content):
        s3.client.put_object(Bucket=s3.bucket, Key=f"in/{key}", Body=content)

    put("a", b"1")
    folder = Remote(f"s3://{s3.bucket}/in", s3.options)
    store, first = folder.store(), folder / "a"
    fsspec.filesystem("s3", **s3.options).ls(folder.url)  # the user's own, which remembers
    assert (folder.iterdir(), listed(store.list_dir(""))) == ([first], ["a"])
    version, before = first.version(), stamps([folder])
    put("a", b"22")
    put("b", b"3")
    assert (first.size(), asyncio.run(store.getsize("a"))) == (2, 2)
    assert first.version() != version
    assert ((folder / "b").is_file(), asyncio.run(store.exists("b"))) == (True, True)
    assert listed(store.list_dir("")) == ["a", "b"]
    assert [stamp.size for stamp in before + stamps([folder])] == [1, 2, 1]


# Buckets, and options


def upload_frames(s3):
    for number, frame in enumerate(DATA[:4]):
        np.save("frame.npy", frame)
        s3.client.upload_file("frame.npy", s3.bucket, f"frames/{number}.npy")
    np.save("a.npy", DATA)
    s3.client.upload_file("a.npy", s3.bucket, "a.npy")
    return f"s3://{s3.bucket}"


def forget_credentials():
    """The server's fixture puts them back."""
    del os.environ["AWS_ACCESS_KEY_ID"], os.environ["AWS_SECRET_ACCESS_KEY"]


@pytest.mark.thorough
def test_options_reach_globs_folders_and_lists(s3):
    root = upload_frames(s3)
    forget_credentials()
    names = [f"{root}/frames/{number}.npy" for number in range(4)]
    for source in (f"{root}/frames/*.npy", f"{root}/frames", names):
        with pytest.raises(PermissionError, match=f"^{root}/frames.* no credentials"):
            ts.compress(source, tol=0.01)
        assert error(ts.compress(source, tol=0.01, storage_options=s3.options), DATA[:4]) <= 0.01
    with open_field(Remote(f"{root}/a.npy", s3.options)) as field:
        reopen = pickle.loads(pickle.dumps(field.reopen))
    with reopen() as again:
        np.testing.assert_array_equal(again.whole(), DATA)


def test_commands_take_options(s3, run):
    source = f"{upload_frames(s3)}/a.npy"
    forget_credentials()
    flags = [f"--storage-options={key}={value}" for key, value in s3.options.items()]
    for line in (
        f"compress {source} -o model.npz --tol 0.01 --verify",
        f"sketch {source} -o sketch.npz --rank 4",
        f"recover sketch.npz -o again.npz --source {source}",
    ):
        [said] = run(line, status=2).err.splitlines()
        assert said.startswith(f"error: {source} is not open to you: no credentials")
        assert "--storage-options" in said
        assert s3.options["secret"] not in run(line, *flags).out
    assert max(error(ts.load(name), DATA) for name in ("model.npz", "again.npz")) <= 0.01


def test_options_are_not_stored(s3, small_blocks):
    source = f"{upload_frames(s3)}/frames"
    interrupted(source, storage_options=s3.options)
    shutil.copy("run.ckpt", "kept.npz")
    model = ts.compress(source, tol=0.01, checkpoint="run.ckpt", storage_options=s3.options)
    ts.save("model.npz", model)
    stored = pickle.dumps(model)
    for name in ("kept.npz", "model.npz"):
        with zipfile.ZipFile(name) as archive:
            stored += b"".join(map(archive.read, archive.namelist()))
    assert not [value for value in s3.options.values() if value.encode() in stored]


def test_plot_takes_options(server, url):
    server.authorization, model = "Bearer word", ts.compress(DATA, rank=2)
    figure = ts.plot(model, url, storage_options={"headers": {"Authorization": "Bearer word"}})
    assert len(figure.axes) == len(ts.plot(model, DATA).axes)


def test_dask_workers_have_the_options_and_tell_of_failures(server, url):
    distributed = pytest.importorskip("distributed")
    server.authorization = "Bearer word"
    options = {"headers": {"Authorization": "Bearer word"}}
    with distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        processes=False,
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        worker_dashboard_address="127.0.0.1:0",
    ) as cluster:

        def compress():
            address = cluster.scheduler_address
            return ts.compress(url, tol=0.01, scheduler=address, storage_options=options)

        ts.compress(url, tol=0.01, storage_options=options)
        alone = len(server.log)
        server.fault = lambda _: 503 if len(server.log) % 2 else None
        assert error(compress(), DATA) <= 0.01
        for status, kind in ((503, OSError), (403, PermissionError)):
            server.fail(status, after=alone)
            with pytest.raises(kind, match=f"^{url} .*{status}") as seen:
                compress()
            assert "open_field" in "".join(traceback.format_exception(seen.value))


def test_failures_of_a_bucket_are_one_line(s3, run):
    once = """--storage-options '{"config_kwargs": {"retries": {"max_attempts": 0}}}'"""
    with closed_port() as address:
        for source, flags, cause in (
            ("s3://no-such-bucket/a.npy", "", "was not found: .*bucket does not exist"),
            ("s3://no-such-bucket/*.npy", "", "was not found"),
            (f"s3://{s3.bucket}/a.npy", "", "was not found"),
            (
                f"s3://{s3.bucket}/a.npy",
                f"--storage-options endpoint_url={address} {once}",
                "Could not connect",
            ),
            (f"s3://{s3.bucket}/a.npy", "--storage-options colour=blue", "colour"),
        ):
            ended = run(f"compress {source} -o out.npz --tol 0.1 {flags}", status=2)
            [said] = ended.err.splitlines()
            assert re.match(f"error: {source.rpartition('/')[0]}.*{cause}", said)


def test_a_file_that_changes_in_a_bucket_is_refused(s3):
    options = s3.options | {"default_block_size": 2048}
    with Remote(f"{upload_frames(s3)}/a.npy", options).open() as file:
        file.read(10)
        s3.client.put_object(Bucket=s3.bucket, Key="a.npy", Body=bytes(DATA.size + 128))
        with pytest.raises(ValueError, match="changed while it was read"):
            file.read()


def test_a_missing_package_is_one_line():
    line = ["compress", "s3://bucket/a.npy", "-o", "out.npz", "--tol", "0.1"]
    code = f"import sys, tensorsketch._cli as c; sys.modules['s3fs'] = None; c.main({line})"
    ended = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    [said] = ended.stderr.splitlines()
    assert ended.returncode == 2
    assert re.match(r"error: s3://bucket/a\.npy .*s3fs", said)


def test_secrets_in_a_url_are_not_shown(server, url, run):
    source = url.replace("//", "//me:hidden@") + "?signature=hidden"
    np.testing.assert_array_equal(read(source), DATA)
    server.fail(403)
    with pytest.raises(PermissionError, match=r"a\.npy") as seen:
        read(source)
    assert "hidden" not in str(seen.value)
    server.fail(None)
    os.truncate("a.npy", 999)
    said = run(f"compress {source} -o out.npz --tol 0.1", status=2).err
    assert "cut off" in said
    assert "hidden" not in said


def test_reaching_names_the_url_and_hides_the_options():
    errors = pytest.importorskip("botocore.exceptions")
    denied = {"Error": {"Message": "not top-secret"}, "ResponseMetadata": {"HTTPStatusCode": 403}}
    place = Remote("s3://bucket/a", {"client_kwargs": {"token": "top-secret"}})
    for raised, kind in (
        (errors.ClientError(denied, "PutObject"), PermissionError),
        (errors.EndpointConnectionError(endpoint_url="top-secret"), OSError),
        (web.aiohttp.ServerDisconnectedError("top-secret\nline"), OSError),
        (TimeoutError(), OSError),
    ):
        with pytest.raises(kind, match=r"^s3://bucket/a [^\n]+$") as seen, reaching(place):
            raise raised
        assert "top-secret" not in "".join(traceback.format_exception(seen.value))
        assert seen.value.__context__ is None


@pytest.mark.parametrize(
    "raised",
    [ValueError("ours"), TypeError(), KeyError(), KeyboardInterrupt(), OSError(28, "full", "here")],
    ids=repr,
)
def test_reaching_leaves_other_errors_alone(raised):
    with pytest.raises(type(raised)) as seen, reaching("s3://bucket/a"):
        raise raised
    assert seen.value is raised
