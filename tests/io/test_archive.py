import errno
import io
import json
import os
import zipfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import tensorsketch as ts
from tests.support import low_rank, snapshot

DATA = low_rank((40, 7, 6), 3, noise=0.1)
MODEL = ts.compress(DATA, rank=2)


def rewritten(change):
    ts.save("model.npz", MODEL)
    arrays = dict(np.load("model.npz", allow_pickle=False))
    header = json.loads(arrays["header"].tobytes())
    change(header, arrays)
    np.savez("model.npz", **arrays | {"header": np.frombuffer(json.dumps(header).encode(), "u1")})
    return "model.npz"


def test_round_trip_under_the_exact_name(backend):
    ts.save("model.tucker", MODEL.to(backend))
    assert os.listdir() == ["model.tucker"]
    assert snapshot(ts.load("model.tucker")) == snapshot(MODEL)
    assert ts.load("model.tucker", device=backend.name).device == backend.name


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda header, arrays: header.update(version=99), "newer tensorsketch"),
        (lambda header, arrays: header.update(format="other"), "not a tensorsketch archive"),
        (lambda header, arrays: header["fields"].clear(), "damaged: 'error' is missing"),
        (lambda header, arrays: arrays.pop("core"), "core.npy' is missing"),
        (lambda header, arrays: arrays.update(core=np.ones((3, 2, 2))), "damaged: factor 0"),
        (lambda header, arrays: arrays.update(core=np.array([{}])), "must hold numbers"),
    ],
)
def test_wrong_content_is_refused_with_the_cause(change, message):
    with pytest.raises(ValueError, match=message):
        ts.load(rewritten(change))


def test_a_member_that_claims_terabytes():
    member = io.BytesIO()
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**4,) * 3}
    np.lib.format.write_array_header_1_0(member, header)
    with zipfile.ZipFile(rewritten(lambda _, arrays: arrays.pop("core")), "a") as archive:
        archive.writestr("core.npy", member.getvalue())
    with pytest.raises(ValueError, match="8 TB"):
        ts.load("model.npz")


@settings(max_examples=300)
@given(place=st.floats(0, 1, exclude_max=True), flip=st.integers(0, 255))
def test_damage_gives_an_error_or_the_right_model(place, flip):
    ts.save("model.npz", MODEL)
    content = bytearray(Path("model.npz").read_bytes())
    at = int(place * len(content))
    content[at] ^= flip
    Path("model.npz").write_bytes(content if flip else content[:at])
    try:
        outcome = snapshot(ts.load("model.npz"))
    except ValueError as error:
        outcome = str(error)
    assert outcome == snapshot(MODEL) or "model.npz" in outcome


@pytest.mark.parametrize("failure", [OSError(errno.ENOSPC, "No space left"), KeyboardInterrupt()])
def test_a_failed_save_keeps_the_old_file(monkeypatch, failure):
    Path("model.npz").write_bytes(b"old")

    def fail(file, array, **options):
        file.write(b"half")
        raise failure

    monkeypatch.setattr(np.lib.format, "write_array", fail)
    with pytest.raises(type(failure)):
        ts.save("model.npz", MODEL)
    assert (os.listdir(), Path("model.npz").read_bytes()) == (["model.npz"], b"old")


def test_arguments_in_the_wrong_order():
    with pytest.raises(TypeError, match="the path comes first"):
        ts.save(MODEL, "model.npz")


def test_large_coordinates_are_deflated():
    grid = np.add.outer(np.arange(300.0), np.zeros(200))
    ts.save(
        "a.npz", ts.compress(xr.DataArray(grid, {"lat": (["y", "x"], grid)}, ["y", "x"]), rank=1)
    )
    assert Path("a.npz").stat().st_size < grid.nbytes / 10
    np.testing.assert_array_equal(ts.load("a.npz").to_xarray().lat, grid)


def test_data_is_not_called_a_damaged_archive():
    np.save("a.npy", np.ones((3, 3)))
    with pytest.raises(ValueError, match="not an archive: to make one from data"):
        ts.load("a.npy")
