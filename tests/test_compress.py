import numpy as np
import pytest

import tensorsketch as ts
from tests.support import chunks, error, low_rank, snapshot

METHODS = ["incremental", "tucker-sketch", "two-sided", "frequent-directions", "train"]
DATA = low_rank((50, 30, 20), (4, 3, 2))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("axis", [None, 1, -1])
@pytest.mark.parametrize("order", "CF")
def test_the_result_has_the_sources_axis_order(small_blocks, method, axis, order):
    data = np.asarray(DATA, order=order)
    np.save("data.npy", data)
    for source in (data, "data.npy", chunks(data, 7, axis or 0)):
        rank = (4, 3, 2) if method in METHODS[:2] else 4
        assert error(ts.compress(source, rank=rank, axis=axis, method=method), DATA) < 1e-10


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.each_on_jax
def test_arrays_stay_where_they_are(backend, method):
    model = ts.compress(backend.from_host(DATA.astype("f4")), tol=1e-3, method=method)
    assert (model.device, model.dtype) == (backend.name, "float32")
    assert error(model, DATA) <= 1e-3


def test_a_negative_axis_counts_from_the_end():
    assert snapshot(ts.compress(DATA, rank=2, axis=-1)) == snapshot(
        ts.compress(DATA, rank=2, axis=2)
    )


def test_an_iterable_is_read_once_and_progress_is_reported():
    starts, reports = [], []

    class Blocks:
        def __iter__(self):
            starts.append(1)
            return iter(chunks(DATA, 20))

    ts.compress(Blocks(), rank=2, progress=lambda *report: reports.append(report))
    assert (starts, reports) == ([1], [(20, None), (40, None), (50, None)])


@pytest.mark.parametrize("noise", [0.0, 1.0])
def test_kelvin_in_float32(small_blocks, noise):
    data = (288 + low_rank((90, 30, 20), 12, noise=noise, decay=0.8)).astype("f4")
    model = ts.compress(data, tol=3e-4)
    assert error(model, data) <= model.error <= 3e-4


def test_infinity_is_located_in_the_source(small_blocks):
    data = np.asfortranarray(DATA)
    data[41, 7, 15] = np.inf
    for axis in range(3):
        with pytest.raises(ValueError, match=r"infinity at index \(41, 7, 15\)"):
            ts.compress(data, rank=2, axis=axis)


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (DATA, {"rank": None}, "give tol"),
        (DATA, {"axis": 3}, "axis 3 does not exist"),
        (DATA, {"method": "svd"}, "method must be one of"),
        (DATA, {"dtype": "int8"}, "dtype must be one of"),
        (DATA, {"variable": "tas"}, "applies to files"),
        (DATA, {"seed": -1}, "seed"),
        (DATA[0, 0], {}, "at least 2 axes"),
        (DATA[:0], {}, "is empty"),
        ([], {}, "no blocks"),
        ([DATA, DATA[:, 1:]], {}, r"block 1 has shape \(50, 29, 20\)"),
        (iter([DATA]), {"method": "frequent-directions"}, "two passes"),
        (DATA, {"method": "two-sided", "rank": (2, 2, 2)}, "tubal rank must be an integer"),
        (42, {}, "must be an array, a path or an iterable"),
    ],
    ids=range(13),
)
def test_bad_input(source, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ts.compress(source, **{"rank": 2} | options)
