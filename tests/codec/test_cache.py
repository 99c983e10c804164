"""The cache of decoded chunks, as seen through Zarr. Decodes are counted, never timed."""

import gc
import multiprocessing
import os
import subprocess
import sys
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr

import tensorsketch as ts
from tensorsketch.codec import _cache, _zarr
from tensorsketch.codec._chunks import Part, extended
from tests.support import low_rank

DATA = low_rank((64, 24, 40), 3, noise=0.05, dtype="f4") + 5
LEVELS = low_rank((32, 8, 12, 20), 3, noise=0.05, dtype="f4") + 5
MAP_BYTES = DATA[0].nbytes


@pytest.fixture(autouse=True)
def decodes(monkeypatch):
    """The list of chunks that were decoded, from an empty cache."""
    seen, decode = [], _zarr.decode_chunk

    def counted(content, *arguments):
        seen.append(len(content))
        return decode(content, *arguments)

    monkeypatch.setattr(_zarr, "decode_chunk", counted)
    _zarr._CACHE.reset()
    return seen


def limited(nbytes):
    return zarr.config.set({"tensorsketch.cache_bytes": nbytes})


def stored(data, chunks, path="a.zarr", **options):
    """Return a lossless array, so that each read has one right answer."""
    options = {"serializer": ts.codec.ZarrCodec(max_error=0), "compressors": None} | options
    return zarr.create_array(path, data=data, chunks=chunks, **options)


def browse(array, data, keys):
    for key in keys:
        np.testing.assert_array_equal(array[key], data[key], strict=True)


@pytest.mark.parametrize("appended", [False, True])
def test_consecutive_maps_of_a_packed_store_decode_each_chunk_once(decodes, appended):
    data = xr.Dataset({"v": (("time", "y", "x"), DATA)}, {"time": np.arange(64)})
    first = 60 if appended else 64
    ts.pack(data.isel(time=slice(first)), "a.zarr", max_error=0.01, chunks=(32, 12, 40))
    for step in range(first, 64):
        ts.pack(data.isel(time=[step]), "a.zarr", append=True)
    decodes.clear()
    maps = xr.open_zarr("a.zarr", chunks=None).v
    found = [maps[step].values for step in range(20, 64)]
    assert len(decodes) == 4
    assert 0 < abs(found - DATA[20:]).max() <= 0.01


@pytest.mark.parametrize("options", [{}, {"shards": (64, 24, 40)}, {"compressors": "auto"}])
def test_a_limit_of_zero_turns_it_off_and_frees_it(decodes, options):
    array = stored(DATA, (32, 24, 40), **options)
    browse(array, DATA, range(3))
    assert (len(decodes), _zarr._CACHE.nbytes) == (1, 32 * MAP_BYTES)
    with limited(0):
        browse(array, DATA, range(3))
    assert (len(decodes), _zarr._CACHE.nbytes) == (4, 0)


def test_the_environment_sets_the_limit():
    stored(DATA, (8, 24, 40))
    script = (
        "import zarr\nfrom tensorsketch.codec import _zarr\n"
        "zarr.open_array('a.zarr')[::8]\nprint(_zarr._CACHE.nbytes)"
    )
    environment = os.environ | {"ZARR_TENSORSKETCH__CACHE_BYTES": str(16 * MAP_BYTES)}
    held = int(subprocess.check_output([sys.executable, "-c", script], env=environment))
    assert 0 < held <= 16 * MAP_BYTES


@pytest.mark.parametrize("limit", [-1, "1 GB", 1.5])
def test_a_bad_limit_is_refused_by_name(limit):
    array = stored(DATA, DATA.shape)
    with limited(limit), pytest.raises((TypeError, ValueError), match="cache_bytes must be"):
        array[0]


def test_the_least_recently_used_chunk_goes_first(decodes):
    array = stored(DATA, (8, 24, 40))
    with limited(16 * MAP_BYTES):
        browse(array, DATA, np.s_[0:2, 8:10, 2:4, 16:18, 4:6])
        assert len(decodes) == 3
        browse(array, DATA, [np.s_[8:10]])
        assert len(decodes) == 4


def test_tiny_chunks_are_limited_in_number(monkeypatch):
    monkeypatch.setattr(_cache, "_MOST_CHUNKS", 5)
    browse(stored(DATA, (4, 24, 40)), DATA, [np.s_[::4]])
    assert _zarr._CACHE.nbytes == 5 * 4 * MAP_BYTES


@pytest.mark.parametrize(
    ("steps", "rounds"), [(range(5, 35), 3), (range(40, 10, -1), 4)], ids=["forwards", "backwards"]
)
@pytest.mark.parametrize("as_slices", [False, True])
def test_a_map_whose_chunks_do_not_fit_keeps_the_next_maps(decodes, steps, rounds, as_slices):
    array = stored(DATA, (64, 7, 10), shards=(64, 14, 40))  # 16 chunks, of 75 maps' bytes in all
    with limited(20 * MAP_BYTES):
        for step in steps:
            browse(array, DATA, [slice(step, step + 1) if as_slices else step])
            assert _zarr._CACHE.nbytes <= 20 * MAP_BYTES
    assert 16 < len(decodes) <= rounds * 16


def test_chunks_left_behind_go_before_those_in_use_are_cut(decodes):
    with limited(40 * MAP_BYTES):
        browse(stored(DATA, (32, 12, 20)), DATA, range(64))
    assert len(decodes) == 8


@pytest.mark.parametrize(
    ("keys", "rounds"), [([(t, 3) for t in range(30)], 1), ([(3, z) for z in range(8)], 3)]
)
def test_levels_are_browsed_along_either_axis(decodes, keys, rounds):
    with limited(LEVELS.nbytes // 8):
        browse(stored(LEVELS, (32, 8, 6, 10)), LEVELS, keys)
    assert len(decodes) <= rounds * 4


def test_a_pass_over_whole_chunks_keeps_none():
    browse(stored(DATA, (32, 12, 20), shards=DATA.shape), DATA, [np.s_[:32], np.s_[32:], ...])
    assert _zarr._CACHE.nbytes == 0


def test_the_limit_bounds_the_memory_that_stays():
    data = low_rank((128, 96, 160), 3, noise=0.05, dtype="f4")
    array, limit = stored(data, (32, 48, 80)), data.nbytes // 8
    browse(array, data, [0])  # so that all is imported
    _zarr._CACHE.reset()
    tracemalloc.start()
    try:
        with limited(limit):
            browse(array, data, range(0, 128, 5))
        gc.collect()
        held = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    assert limit / 4 < held < 1.3 * limit


def random_index(rng, length):
    start = int(rng.integers(length))
    runs = [slice(None), slice(start, start + 1), slice(start, None, int(rng.integers(1, 9)))]
    return [start, start, start, *runs][rng.integers(6)]


@pytest.mark.parametrize("limit", [100, 3000, 40_000, 1 << 20])
@pytest.mark.parametrize("shards", [None, (40, 8, 14, 20)])
@pytest.mark.thorough
def test_any_reads_agree_with_numpy(limit, shards):
    array, rng = stored(LEVELS, (20, 8, 7, 20), shards=shards), np.random.default_rng(limit)
    key = [0, 0, 0, 0]
    with limited(limit):
        for _ in range(150):
            axis = rng.integers(4)  # one axis changes at a time, so that many reads are hits
            key[axis] = random_index(rng, LEVELS.shape[axis])
            browse(array, LEVELS, [tuple(key)])
            assert _zarr._CACHE.nbytes <= limit


@pytest.mark.parametrize("limit", [0, 4 * MAP_BYTES, 1 << 20])
def test_lists_masks_and_points(limit):
    array, mask = stored(DATA, (40, 10, 40)), np.quantile(DATA, 0.99) < DATA
    with limited(limit):
        for step in (3, 4):
            browse(array, DATA, [step])
            assert np.array_equal(array.oindex[step, [1, 5, 22], :], DATA[step, [1, 5, 22]])
            assert np.array_equal(array.oindex[[1, 2], step, :], DATA[[1, 2], step])
            assert np.array_equal(
                array.oindex[step, mask.any((0, 2))], DATA[step, mask.any((0, 2))]
            )
            assert np.array_equal(array.vindex[[step, 50], [0, 9], 7], DATA[[step, 50], [0, 9], 7])
            assert np.array_equal(array.vindex[mask], DATA[mask])


def test_a_scalar_and_an_absent_chunk():
    assert stored(np.array(2.5), ())[()] == 2.5
    array = stored(DATA, (32, 24, 40), "b.zarr", fill_value=7)
    Path("b.zarr/c/1/0/0").unlink()
    assert (array[40] == 7).all()


def test_a_changed_file_is_decoded_again():
    """The new chunk has the length of the old one, and its time."""
    data = np.zeros((4, 3), "f4")
    array, path = stored(data + 1, data.shape), Path("a.zarr/c/0/0")
    assert (array[0] == 1).all()
    before = path.stat()
    path.write_bytes(ts.codec.encode(data + 2, max_error=0))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert path.stat().st_size == before.st_size
    assert (array[0] == 2).all()


def test_the_same_bytes_differ_by_fill_shape_revision_and_type():
    first, second = (ts.codec.encode(np.full((1, 2), n, "f4"), max_error=0) for n in (1, 2))
    content = extended(first, [Part((0, 0), second, 1)])

    def row(shape=(4, 3), dtype="f4", fill=0.0, revision=0):
        configuration = {"max_error": 0, "revision": revision}
        codec = ts.codec.ZarrCodec.from_dict({"configuration": configuration})
        options = {"serializer": codec, "fill_value": fill, "overwrite": True}
        array = stored(np.ones(shape, dtype), shape, **options)
        Path("a.zarr/c/0/0").write_bytes(content)
        return array[0]

    assert row().tolist() == [1, 1, 0]
    assert row(fill=9.0).tolist() == [1, 1, 9]
    assert np.signbit(row(fill=-0.0)[2])
    assert row(shape=(4, 4)).tolist() == [1, 1, 0, 0]
    assert row(revision=1).tolist() == [2, 2, 0]
    with pytest.raises(ValueError, match="where a chunk is int32"):
        row(dtype="i4", fill=0)


@pytest.mark.parametrize("options", [{}, {"shards": DATA.shape}, {"compressors": "auto"}])
def test_writing_leaves_the_cache_as_it_was(options):
    """The twin has the same bytes, and so the same entry."""
    array, twin = (stored(DATA, DATA.shape, path, **options) for path in ("a.zarr", "b.zarr"))
    for key in (0, ...):
        array[key][...] = -1
    array[0, :5] = -2
    browse(twin, DATA, [0, ...])
    assert (array[0, :5] == -2).all()
    browse(array, DATA, [np.s_[0, 5:], 1])


@pytest.mark.parametrize("limit", [1 << 20, 8 * MAP_BYTES])
def test_what_the_cache_hands_out_is_read_only(limit):
    cache = _cache.ChunkCache()
    for _ in range(2):
        cells = cache.read("key", DATA.shape, (3,), DATA.copy, limit)
        with pytest.raises(ValueError, match="read-only"):
            cells[...] = 0


def test_threads_that_want_one_chunk_decode_it_once():
    cache, calls, second = _cache.ChunkCache(), [], threading.Event()

    def decode():
        calls.append(None)
        if len(calls) > 1:
            second.set()
        second.wait(0.2)  # which gives the others their chance
        return DATA.copy()

    with ThreadPoolExecutor(4) as pool:
        found = pool.map(lambda t: cache.read("key", DATA.shape, (t,), decode, 1 << 20), range(4))
        assert np.array_equal(list(found), DATA[:4])
    assert len(calls) == 1


def test_threads_browse_at_once_within_a_tight_limit():
    array = stored(DATA, (32, 12, 20), shards=DATA.shape)
    with limited(10 * MAP_BYTES), ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda start: browse(array, DATA, range(start, start + 25)), [0, 1, 20, 39]))
    windows = _zarr._CACHE._windows.values()
    assert 0 < sum(window.values.nbytes for window in windows) == _zarr._CACHE.nbytes


def test_a_damaged_chunk_is_refused_each_time():
    array, path = stored(DATA, DATA.shape), Path("a.zarr/c/0/0/0")
    browse(array, DATA, [0])
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)
    for _ in range(2):
        with pytest.raises(ValueError, match="damaged"):
            array[0]


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_child_reads_though_its_parent_held_the_lock():
    stored(DATA, DATA.shape)
    child = multiprocessing.get_context("fork").Process(
        target=lambda: browse(zarr.open_array("a.zarr"), DATA, [0])
    )
    with _zarr._CACHE._lock:
        child.start()
    child.join(60)
    code = child.exitcode
    child.kill()
    assert code == 0
