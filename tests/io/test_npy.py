import numpy as np
import pytest

import tensorsketch as ts
from tensorsketch.io._opening import open_field
from tests.support import error, low_rank, normal, shared


@pytest.mark.parametrize("dtype", ["<f8", ">f4", ">c16", "u1"])
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("axis", [0, 1, 2])
def test_blocks_along_any_axis(small_blocks, dtype, order, axis):
    data = np.asarray(abs(normal((50, 70, 60))) * 20, dtype, order)
    np.save("data.npy", data)
    with open_field("data.npy") as source:
        assert source.axis == (2 if order == "F" else 0)
        blocks = list(source.blocks(axis))
    assert len(blocks) > 1
    np.testing.assert_array_equal(np.concatenate(blocks, axis), data)


@pytest.mark.parametrize(
    "name", ["c64_big_endian_fortran", "f64_big_endian_fortran", "f64_big_endian_standard"]
)
def test_files_from_another_writer(name):
    path = shared(f"formats/npy/example_{name}.npy")
    assert error(ts.compress(path, tol=1e-9), np.load(path)) <= 1e-9


@pytest.mark.parametrize(("keep", "message"), [(0, "empty"), (20, "header"), (900, "cut off")])
def test_a_cut_off_file(tmp_path, keep, message):
    np.save("data.npy", low_rank((9, 9, 9), 2))
    (tmp_path / "cut.npy").write_bytes((tmp_path / "data.npy").read_bytes()[:keep])
    with pytest.raises(ValueError, match=message):
        ts.compress("cut.npy", rank=2)


def test_a_header_that_claims_terabytes():
    with open("huge.npy", "wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**4,) * 3}
        np.lib.format.write_array_header_1_0(file, header)
    with pytest.raises(ValueError, match=r"claims .* 8 TB, but 0 B follow"):
        ts.compress("huge.npy", rank=2)


def test_pickled_objects_are_never_loaded():
    np.save("objects.npy", np.array([[{}, 1]], object))
    with pytest.raises(TypeError, match="must hold numbers"):
        ts.compress("objects.npy", rank=1)
