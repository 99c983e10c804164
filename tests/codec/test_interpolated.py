"""Smooth floats with no loss."""

from pathlib import Path

import numpy as np
import pytest

import tensorsketch as ts
from tensorsketch.codec import _interpolated
from tensorsketch.codec._bytes import Reader
from tests.codec import oracle
from tests.fixtures.streams import BOWL, INTERPOLATED
from tests.support import normal

STORED = Path(__file__).parents[1] / "fixtures/streams_v2"


@pytest.mark.parametrize("name", INTERPOLATED)
def test_stored_streams_decode_bit_for_bit(name):
    stream = (STORED / f"{name}.bin").read_bytes()
    assert stream[3] == 2
    for decode in (ts.codec.decode, oracle.decode):
        assert decode(stream).tobytes() == INTERPOLATED[name].tobytes()


@pytest.mark.parametrize("crs", ["+proj=lcc +lat_1=48 +lat_0=48 +lon_0=2", "EPSG:3413"])
def test_the_coordinates_of_a_projected_grid_take_under_a_byte_each(crs):
    from rasterio.warp import transform

    y, x = np.mgrid[-2e6:-1e6:120j, -5e5:9e5:170j]
    east, north = np.reshape(transform(crs, "EPSG:4326", x.ravel(), y.ravel()), (2, *x.shape))
    for values in (north, east % 360, np.round(north, 6)):
        stream = ts.codec.encode(values, max_error=0)
        assert len(stream) < values.size
        assert ts.codec.decode(stream).tobytes() == values.tobytes()


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("shape", [(2,), (37,), (1, 9), (5, 2, 19), (3, 3, 3, 3)])
def test_any_ordinary_floats_come_back(shape, dtype):
    rough = normal(shape) * 10.0 ** np.rint(3 * normal(shape[-1:]))
    for values in (rough, np.where(rough > 0, rough, -0.0), np.round(rough, 2), rough % 360):
        values = values.astype(dtype)
        content = _interpolated.encode(values)
        if content is None:  # whole multiples have no negative zero
            assert np.signbit(values[values == 0]).any()
            continue
        back = _interpolated.decode(Reader(memoryview(content)), shape, values.dtype)
        assert back.tobytes() == values.tobytes()


@pytest.mark.parametrize("values", [normal((60, 70)), BOWL * 1e-300, BOWL * 1e300], ids=len)
def test_rough_and_extreme_values_keep_the_first_version(values):
    stream = ts.codec.encode(values, max_error=0)
    assert stream[3] == 1
    assert ts.codec.decode(stream).tobytes() == values.tobytes()


def test_cells_may_be_set_aside():
    values = np.tile(BOWL[:1], (2, 1)).repeat(30, 0) + BOWL[:60]
    values[0, 0] = np.nan
    stream = ts.codec.encode(values, max_error=0)
    assert stream[3] == 2
    for decode in (ts.codec.decode, oracle.decode):
        np.testing.assert_array_equal(decode(stream), values)
