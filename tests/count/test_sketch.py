import pickle

import numpy as np
import pytest

import tensorsketch as ts
from tests.count.oracle import mode_hashes, sketch_of, variance
from tests.support import DTYPES, chunks, close, feed, host, normal, peak_bytes, snapshot


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(
    ("shape", "size"),
    [
        ((30,), (7,)),
        ((6, 7), (None, 3)),
        ((6, 7), (3, 200)),
        ((6, 5, 7), (3, None, 4)),
        ((3, 1, 4, 2, 3), (2, 2, 2, 2, None)),
    ],
)
def test_it_equals_the_definition(backend, shape, size, dtype):
    data = normal(shape, 0, dtype)
    hashes = [mode_hashes(n, size[mode], 4, mode, 3) for mode, n in enumerate(shape)]
    expected = sketch_of(data, hashes, [m or n for m, n in zip(size, shape, strict=True)])
    sketch = ts.CountSketch(shape, size, repeats=3, seed=4).add(backend.from_host(data))
    assert (sketch.device, backend.dtype_of(sketch.tables)) == (backend.name, dtype)
    np.testing.assert_allclose(host(sketch.tables), expected, atol=close(dtype))

    estimate = sketch.recover()
    cells, signs = estimate.locate(list(np.ndindex(shape)))
    each = np.array([t[tuple(c.T)] for t, c in zip(expected, cells, strict=True)]) * signs
    medians = (np.median(each.real, 0) + 1j * np.median(each.imag, 0)).reshape(shape)
    for key in (..., 2, slice(None, None, -2), tuple([0, n - 1] for n in shape)):
        np.testing.assert_allclose(host(estimate[key]), medians[key], atol=close(dtype))


def test_hashes_are_pinned():
    sketch = ts.CountSketch((2**40, 9), 1000, repeats=2, seed=7).add_entries([[0, 0]], [1])
    cells, signs = sketch.recover().locate([[2**40 - 1, 3]])
    assert (cells.tolist(), signs.tolist()) == ([[[903, 736]], [[734, 432]]], [[-1.0], [-1.0]])


@pytest.mark.parametrize("size", [(3, 4), (None, 4), (2, 9)])
@pytest.mark.slow
def test_estimates_are_unbiased_with_the_corrected_variance(size):
    data, index = normal((6, 7)), (2, 3)
    found = np.array(
        [ts.CountSketch((6, 7), size, seed=s).add(data).recover()[index] for s in range(2500)]
    )
    expected = variance(data, index, size)
    assert abs(found.mean() - data[index]) < 4 * np.sqrt(expected / len(found))
    assert found.var() == pytest.approx(expected, rel=0.15)


def test_medians_cut_the_tail():
    data = normal((60, 60)) ** 5

    def tail(repeats):
        estimate = ts.CountSketch(data.shape, 30, repeats=repeats).add(data).recover()
        return np.quantile(abs(estimate.to_dense() - data), 0.99)

    assert tail(9) < 0.2 * tail(1)


def test_heavy_entries_of_a_huge_tensor_are_recovered_to_the_stated_error():
    shape, rng = (2**40,) * 3, np.random.default_rng(0)
    where, values = rng.integers(shape, size=(100_000, 3)), rng.normal(size=100_000)
    values[:200] = 50
    sizes = ts.count.choose_sizes(shape, 10, 0.99, norm=np.linalg.norm(values), overlap=0)
    sketch = ts.CountSketch(shape, **sizes)
    assert peak_bytes(lambda: sketch.add_entries(where, values).recover()[5, 6, :100]) < 60e6
    assert np.mean(abs(sketch.recover()[tuple(where[:200].T)] - 50) <= 10) >= 0.99
    with pytest.raises(ValueError, match="select less"):
        sketch.recover().to_dense()


def test_chosen_sizes_hold_for_a_tensor_that_is_one_fibre():
    data = np.zeros((400, 3))
    data[:16, 1] = 0.25
    sizes = ts.count.choose_sizes(data.shape, 0.24, 0.9)
    assert sizes["size"][1] is None
    found = [ts.CountSketch((400, 3), **sizes, seed=s).add(data).recover()[:, 1] for s in range(30)]
    assert np.mean(abs(np.array(found) - data[:, 1]) <= 0.24) >= 0.9


@pytest.mark.parametrize("scale", [1, 1e-25, 1e20])
def test_norms_and_inner_products(backend, scale):
    x = normal((50, 60), 0, "complex64")
    y = x + normal((50, 60), 1, "complex64") * 1j
    a, b = (ts.CountSketch(x.shape, 40, repeats=9, device=backend).add(t * scale) for t in (x, y))
    assert ts.count.norm(a) / scale == pytest.approx(np.linalg.norm(x), rel=0.05)
    assert ts.count.inner(a, b) / scale**2 == pytest.approx(np.vdot(x, y), rel=0.1)
    with pytest.raises(ValueError, match="seed differs"):
        ts.count.inner(a, ts.CountSketch(x.shape, 40, repeats=9, seed=1).add(y))


@pytest.mark.parametrize("size", [4, (4, None, 3)])
def test_a_stream_is_stored_read_and_resumed(backend, size):
    data = normal((5, 30, 6))
    sketch = ts.CountSketch((5, None, 6), size, repeats=2, device=backend).append(data[:, :9])
    early = sketch.recover()
    before = snapshot(early)
    ts.save("sketch.npz", sketch)
    ts.save("estimate.npz", early)
    whole = ts.CountSketch(data.shape, size, repeats=2).add(data).tables
    for twin in (ts.load("sketch.npz"), pickle.loads(pickle.dumps(sketch)), sketch):
        np.testing.assert_allclose(host(feed(twin, chunks(data[:, 9:], 4, 1)).tables), whole)
    assert snapshot(early) == before == snapshot(ts.load("estimate.npz"))


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_bad_value_changes_nothing(backend, value):
    sketch, bad = (
        ts.CountSketch((None, 6), 3, device=backend).append(np.ones((2, 6))),
        np.ones((3, 6)),
    )
    before, bad[2, 4] = snapshot(sketch), value
    with pytest.raises(ValueError, match=r"at index \(2, 4\)"):
        sketch.append(bad)
    assert snapshot(sketch) == before


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ts.CountSketch((9, 9), (3,)), "2 modes"),
        (lambda: ts.CountSketch((9, 9), 0), "at least 1"),
        (lambda: ts.CountSketch((9,), 2**32), r"at most 2\*\*31"),
        (lambda: ts.CountSketch((2**40, 9), (None, 3)), "choose smaller sizes"),
        (lambda: ts.CountSketch((9,), 3, repeats=10**9), "repeats must be at most"),
        (lambda: ts.CountSketch((9,), 3).recover(), "no data yet"),
        (lambda: ts.count.choose_sizes((2**50,), 1e-9), "more than 2"),
        (lambda: ts.count.choose_sizes((9,), 0.1, 95), "confidence"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()
