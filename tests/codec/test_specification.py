"""docs/zarr-codec.md and its schema, against what the codec writes and reads."""

import dataclasses
import json
import re
from pathlib import Path

import jsonschema
import numpy as np
import pytest
import xarray as xr
import zarr

import tensorsketch as ts
from tests.fixtures.stores import DATASET

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs/zarr-codec.md").read_text()
SCHEMA = json.loads((ROOT / "docs/zarr-codec.schema.json").read_text())
VALIDATOR = jsonschema.Draft202012Validator(SCHEMA)


def as_stored(codec):
    return json.loads(json.dumps(codec.to_dict(), allow_nan=False))


def codec_in(metadata):
    return metadata["codecs"][0]["configuration"]["codecs"][0]


def test_the_schema_the_page_and_the_codec_have_the_same_keys():
    VALIDATOR.check_schema(SCHEMA)
    keys = set(SCHEMA["properties"]["configuration"]["properties"])
    assert keys == set(re.findall(r"^\| `(\w+)` \|", PAGE, re.MULTILINE))
    assert keys == {field.name.lstrip("_") for field in dataclasses.fields(ts.codec.ZarrCodec)}


@pytest.mark.parametrize(
    "options",
    [
        {"max_error": 0},
        {"max_error": np.float32(0.5), "relative_to": "range", "effort": "best"},
        {"rmse": 1, "relative_to": "std", "effort": "fast"},
        {"tol": 0},
        {"tol": 0.01, "missing_values": [np.int16(-9), 2**63 + 1, 1e20, np.nan]},
        {"rmse": 1, "missing_values": -9, "valid_range": (0, np.inf)},
        {"rmse": 1, "valid_range": np.array([-1.5, 2.5])},
        {"rmse": 1, "valid_range": (np.nan, None)},
    ],
    ids=str,
)
@pytest.mark.parametrize("revision", [0, 3])
def test_the_schema_accepts_what_the_codec_writes(options, revision):
    stored = as_stored(ts.codec.ZarrCodec(**options))
    stored["configuration"] |= {"revision": revision} if revision else {}
    assert as_stored(ts.codec.ZarrCodec.from_dict(stored)) == stored
    VALIDATOR.validate(stored)


@pytest.mark.parametrize(
    "bound", [{"max_error": 0.5}, {"rmse": 0.1, "relative_to": "std"}], ids=str
)
def test_the_schema_accepts_what_pack_writes(bound):
    data = DATASET.copy(deep=True)
    data.heat.attrs["valid_min"] = np.float32(-1000)
    ts.pack(data.isel(time=slice(9)), "a.zarr", **bound)
    ts.pack(data.isel(time=slice(9, None)), "a.zarr", append=True)
    for store in (Path("a.zarr"), ROOT / "tests/fixtures/store_v1.zarr"):
        for name in ("heat", "depth"):
            VALIDATOR.validate(codec_in(json.loads((store / name / "zarr.json").read_text())))


@pytest.mark.parametrize(
    "configuration",
    [
        None,
        [],
        {},
        {"effort": "fast"},
        {"max_error": -1},
        {"max_error": "0.1"},
        {"max_error": True},
        {"rmse": -1},
        {"tol": 1},
        {"max_error": 1, "rmse": 1},
        {"tol": 0.1, "relative_to": "std"},
        {"rmse": 1, "relative_to": "mean"},
        {"rmse": 1, "effort": "most"},
        {"rmse": 1, "missing_values": ["NaN"]},
        {"rmse": 1, "valid_range": [0]},
        {"rmse": 1, "valid_range": [0, 1, 2]},
        {"rmse": 1, "valid_range": [0, "1"]},
        {"rmse": 1, "revision": -1},
        {"rmse": 1, "revision": 1.5},
        {"rmse": 1, "level": 3},
    ],
    ids=str,
)
def test_the_schema_and_the_codec_refuse_a_bad_configuration(configuration):
    stored = {"name": "tensorsketch", "configuration": configuration}
    assert not VALIDATOR.is_valid(stored)
    with pytest.raises((TypeError, ValueError)):
        ts.codec.ZarrCodec.from_dict(stored)


def test_the_schema_needs_the_name_and_a_configuration():
    assert not VALIDATOR.is_valid({"name": "tensorsketch"})
    assert not VALIDATOR.is_valid({"name": "zstd", "configuration": {"max_error": 0}})


def test_the_example_is_an_array_that_keeps_its_bound():
    (example,) = re.findall(r"^```json\n(.*?)^```", PAGE, re.MULTILINE | re.DOTALL)
    VALIDATOR.validate(codec_in(json.loads(example)))
    Path("a.zarr").mkdir()
    Path("a.zarr/zarr.json").write_text(example)
    data = np.random.default_rng(0).normal(size=(4, 20, 30)).astype("f4")
    data[0, 0, 0] = -9999
    array = zarr.open_array("a.zarr")
    array[:4, :20, :30] = data
    assert 0 < abs(array[:4, :20, :30] - data).max() <= 0.05
    assert array[0, 0, 0] == -9999


LIMITS = [{}, {"missing_values": [-9999, 0, 1e20]}, {"valid_range": (1, 40)}]


def odd_values(dtype, shape):
    """Smooth values, among which are fills, and random bits: NaNs with payloads, for a float."""
    rng, dtype = np.random.default_rng(0), np.dtype(dtype)
    values = (50 * rng.random(shape).cumsum(-1) / shape[-1]).astype(dtype)
    if dtype.kind != "b":
        special = [0, 1] if dtype.kind in "iu" else [0, -0.0, np.nan, -np.nan, np.inf, -9999]
        odd = [*np.array(special, dtype), *np.frombuffer(rng.bytes(20 * dtype.itemsize), dtype)]
        odd += list(np.frombuffer(b"\xff" * dtype.itemsize, dtype))
        values.flat[rng.choice(values.size, 5 * len(odd), replace=False)] = np.array(5 * odd, dtype)
    return values


@pytest.mark.parametrize("limits", LIMITS, ids=str)
@pytest.mark.parametrize("dtype", ["?", "u1", "i2", "i8", "u8", "f2", "f4", "f8", "c8", "c16"])
@pytest.mark.thorough
def test_a_bound_of_zero_keeps_each_bit_through_partial_writes(dtype, limits):
    data, codec = odd_values(dtype, (13, 30, 41)), ts.codec.ZarrCodec(max_error=0, **limits)
    fill = np.nan if data.dtype.kind == "f" else 0
    data[6:8] = fill  # the last slices of a chunk
    options = {"chunks": (8, 30, 32), "shards": (16, 30, 32), "fill_value": fill}
    array = zarr.create_array(
        "a.zarr", shape=data.shape, dtype=dtype, serializer=codec, compressors=None, **options
    )
    for start in range(0, 13, 3):
        array[start : start + 3] = data[start : start + 3]
    assert array[:].tobytes() == data.tobytes()


@pytest.mark.parametrize("limits", LIMITS, ids=str)
@pytest.mark.parametrize("chunks", [None, {}], ids=["in memory", "by dask"])
@pytest.mark.parametrize("part", [slice(None), slice(3, 14)], ids=["whole", "part"])
@pytest.mark.thorough
def test_xarray_copies_a_store_whose_codec_says_lossless(limits, chunks, part):
    """The chunks are lossy and were appended to. One variable has NaN, and one is packed int16."""
    options = {"max_error": 0.5, "chunks": (6, 12, 21)}
    ts.pack(DATASET.isel(time=slice(9)), "a.zarr", **options)
    ts.pack(DATASET.isel(time=slice(9, None)), "a.zarr", append=True)
    for name in ("heat", "depth"):
        path = Path("a.zarr", name, "zarr.json")
        metadata = json.loads(path.read_text())
        codec = codec_in(metadata)
        revision = codec["configuration"].get("revision", 0)
        codec["configuration"] = {"max_error": 0, "revision": revision, **limits}
        path.write_text(json.dumps(metadata))
    source = xr.open_zarr("a.zarr", chunks=chunks, consolidated=False).drop_vars("name")
    source.isel(time=part).to_zarr("b.zarr", consolidated=False, align_chunks=True)
    for name in ("heat", "depth"):
        first, second = (zarr.open_array(f"{store}.zarr/{name}") for store in "ab")
        assert isinstance(second.serializer, ts.codec.ZarrCodec)
        np.testing.assert_array_equal(second[:], first[part], strict=True)
    assert 0 < abs(source.heat - DATASET.heat.values).max() <= 0.5
