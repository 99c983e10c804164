"""The codec inside Zarr and numcodecs."""

import json
import pickle
import subprocess
import sys
from pathlib import Path

import numcodecs
import numpy as np
import pytest
import xarray as xr
import zarr

import tensorsketch as ts
from tests.support import low_rank

DATA = low_rank((25, 50, 70), 3, noise=0.05, dtype="f4") + 5


@pytest.mark.thorough
def test_xarray_reads_both_formats_with_no_import_of_ours():
    data = xr.Dataset({"v": (("t", "y", "x"), DATA)})
    encodings = {
        3: {"serializer": ts.codec.ZarrCodec(max_error=0.1), "compressors": None},
        2: {"compressors": ts.codec.NumCodec(max_error=0.1)},
    }
    for version, encoding in encodings.items():
        encoding = {"v": encoding | {"chunks": (20, 50, 40)}}
        data.to_zarr(f"v{version}.zarr", zarr_format=version, encoding=encoding, consolidated=False)
    script = (
        "import numpy, xarray\n"
        "for name in ('v2', 'v3'):\n"
        "    numpy.save(name, xarray.open_zarr(name + '.zarr', consolidated=False, chunks=None).v)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
    for name in ("v2", "v3"):
        assert 0.05 < abs(np.load(f"{name}.npy") - DATA).max() <= 0.1
    (stored,) = json.loads(Path("v3.zarr/v/zarr.json").read_text())["codecs"]
    assert stored == {
        "name": "tensorsketch",
        "configuration": {"max_error": 0.1, "effort": "default"},
    }


@pytest.mark.parametrize("fill", [0, np.nan])
@pytest.mark.parametrize("shards", [None, (40, 96, 64)])
def test_padding_neither_dilutes_an_rmse_nor_costs_bytes(fill, shards):
    codec = ts.codec.ZarrCodec(rmse=0.02)
    options = {"chunks": (20, 48, 64), "shards": shards, "fill_value": fill, "compressors": None}
    stored = zarr.create_array("a.zarr", data=DATA, serializer=codec, **options)
    corner = np.s_[20:, 48:, 64:]
    for part in (corner, ...):
        assert np.sqrt(np.mean((stored[part] - DATA[part]) ** 2)) <= 0.02
    if shards is None:
        assert Path("a.zarr/c/1/1/1").read_bytes() == ts.codec.encode(DATA[corner], rmse=0.02)


def test_a_chunk_of_another_array_is_refused():
    codec = ts.codec.ZarrCodec(rmse=0.02)
    stored = zarr.create_array(
        "a.zarr", data=DATA, serializer=codec, chunks=DATA.shape, compressors=None
    )
    Path("a.zarr/c/0/0/0").write_bytes(ts.codec.encode(DATA[0], rmse=1))
    with pytest.raises(ValueError, match="where a chunk is"):
        stored[:]


@pytest.mark.parametrize("order", ["C", "F"])
def test_zarr_2_in_either_order(order):
    codec = ts.codec.NumCodec(max_error=0.1)
    options = {"zarr_format": 2, "order": order, "chunks": (20, 30, 40), "compressors": codec}
    assert abs(zarr.create_array("a.zarr", data=DATA, **options)[:] - DATA).max() <= 0.1


def test_configurations_and_pickles_give_equal_codecs():
    options = {"rmse": 0.1, "relative_to": "std", "effort": "fast"}
    old, new = ts.codec.NumCodec(**options), ts.codec.ZarrCodec(**options)
    assert numcodecs.get_codec(json.loads(json.dumps(old.get_config()))) == old
    assert ts.codec.ZarrCodec.from_dict(json.loads(json.dumps(new.to_dict()))) == new
    for codec in (old, new):
        assert pickle.loads(pickle.dumps(codec)) == codec
        assert b"codec._" not in pickle.dumps(codec)
    out = np.empty_like(DATA)
    old.decode(old.encode(DATA), out)
    assert np.std(out - DATA) <= 0.1 * DATA.std()


def test_what_would_be_misread_is_refused():
    with pytest.raises(TypeError, match="plain bytes"):
        ts.codec.NumCodec(rmse=1).encode(DATA.tobytes())
    with pytest.raises(TypeError, match="byte order"):
        ts.codec.NumCodec(rmse=1).encode(DATA.astype(">f4"))
    with pytest.raises(ValueError, match="give one of"):
        ts.codec.ZarrCodec()


def reopened(change):
    """Open a new array, after a change to its codec's metadata."""
    codec, path = ts.codec.ZarrCodec(max_error=0), Path("a.zarr/zarr.json")
    zarr.create_array("a.zarr", shape=(3,), dtype="f4", serializer=codec, compressors=None)
    metadata = json.loads(path.read_text())
    path.write_text(json.dumps(metadata | {"codecs": [{"name": "tensorsketch", **change}]}))
    return zarr.open_array("a.zarr")


@pytest.mark.parametrize("key", ["dictionary", "_revision"])
def test_an_unknown_key_is_from_a_newer_version(key):
    with pytest.raises(ValueError, match=f"newer tensorsketch.*'{key}'.*upgrade"):
        reopened({"configuration": {"max_error": 0, key: 1}})


def test_a_configuration_must_be_an_object():
    with pytest.raises(ValueError, match=r"needs an object.*has none"):
        reopened({})
    for configuration in (None, [], [["max_error", 0]], "fast", 0):
        with pytest.raises(ValueError, match="needs an object"):
            ts.codec.ZarrCodec.from_dict({"name": "tensorsketch", "configuration": configuration})
