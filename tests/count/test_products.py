"""Each sketched product against the sketch of the explicit one, under the combined hashes."""

import functools

import numpy as np
import pytest
import tensorly

import tensorsketch as ts
from tests.count.oracle import joined, mode_hashes, sketch_of
from tests.support import host, normal

both_types = pytest.mark.parametrize("dtype", ["float64", "complex128"])
hashes = functools.partial(mode_hashes, repeats=2)


def assert_sketches(estimate, tensor, found, sizes):
    expected = sketch_of(tensor.reshape([b.shape[1] for b, _ in found]), found, sizes)
    np.testing.assert_allclose(host(estimate.tables), expected, atol=1e-10)
    assert estimate.shape == tensor.shape
    cells, signs = estimate.locate(list(np.ndindex(tensor.shape)))
    for table, cell, sign in zip(expected, cells, signs, strict=True):
        again = np.zeros_like(table)
        np.add.at(again, tuple(cell.T), sign * tensor.ravel())
        np.testing.assert_allclose(again, table, atol=1e-10)


@both_types
@pytest.mark.parametrize("size", [1, 7, 8])
def test_outer_matmul_and_covariance(backend, dtype, size):
    a, b, place = normal((5, 4), 0, dtype), normal((4, 5), 1), backend.from_host
    found = [joined([hashes(5, size, 6), hashes(5, size, 7)], size)]
    estimate = ts.count.outer(place(a[:, 0]), place(b[0]), size, repeats=2, seed=3)
    assert_sketches(estimate, np.outer(a[:, 0], b[0]), found, [size])
    found = [joined([hashes(5, size, 6), hashes(5, size, 7, 1)], size)]
    estimate = ts.count.matmul(place(a), place(b), size, repeats=2, seed=3)
    assert_sketches(estimate, a @ b, found, [size])
    estimate = ts.count.covariance(place(a), size, center=True, repeats=2, seed=3)
    assert_sketches(estimate, np.cov(a), found, [size])


@both_types
def test_kron(backend, dtype):
    a, b = normal((3, 4), 0, dtype), normal((5, 2), 1, dtype)
    operands = [backend.from_host(x) for x in (a, b)]
    rows = joined([hashes(3, 6, 0), hashes(5, 6, 1)], 6)
    columns = joined([hashes(4, 5, 0, 1), hashes(2, 5, 1, 1)], 5)
    mts = ts.count.kron(*operands, (6, 5), repeats=2)
    assert_sketches(mts, np.kron(a, b), [rows, columns], (6, 5))
    cts = ts.count.kron(*operands, 5, method="cts", repeats=2)
    assert_sketches(cts, np.kron(a, b), [hashes(15, None, 0), columns], (15, 5))
    sketches = [
        ts.CountSketch(x.shape, (6, 5), repeats=2, seed=s).add(x) for s, x in enumerate((a, b))
    ]
    np.testing.assert_allclose(ts.count.kron(*sketches).tables, host(mts.tables), atol=1e-10)


def test_covariance_by_mts_sums_entries_of_the_kronecker_product(backend):
    a = normal((4, 3))
    whole = ts.count.kron(a, a.T, 6).to_dense().reshape(4, 3, 3, 4)
    estimate = ts.count.covariance(backend.from_host(a), 6, method="mts")
    np.testing.assert_allclose(host(estimate.to_dense()), np.einsum("ikkj->ij", whole), atol=1e-10)


def form(name, shape, dtype="float64"):
    """A TensorLy container, and the full tensor."""
    factors = [normal((n, 2), mode, dtype) for mode, n in enumerate(shape)]
    ranks = [1, *[2, 3, 2][: len(shape) - 1], 1]
    model = {
        "tucker": tensorly.tucker_tensor.TuckerTensor(
            (normal((2,) * len(shape), 9, dtype), factors)
        ),
        "cp": tensorly.cp_tensor.CPTensor((np.array([2.0, -1.0]), factors)),
        "tt": tensorly.tt_tensor.TTTensor(
            [normal((ranks[m], n, ranks[m + 1]), m, dtype) for m, n in enumerate(shape)]
        ),
    }[name]
    return model, model.to_tensor()


def placed(backend, model):
    return [
        backend.from_host(part) if isinstance(part, np.ndarray) else placed(backend, part)
        for part in model
    ]


@both_types
@pytest.mark.parametrize("shape", [(4, 5), (4, 5, 3), (2, 3, 2, 3)], ids=str)
@pytest.mark.parametrize("name", ["tucker", "cp", "tt"])
def test_factored_forms(backend, name, shape, dtype):
    model, dense = form(name, shape, dtype)
    function = functools.partial(getattr(ts.count, name), repeats=2, seed=5)
    model, size = placed(backend, model), [None, *[3] * (len(shape) - 1)]
    direct = ts.CountSketch(shape, size, repeats=2, seed=5).add(dense)
    np.testing.assert_allclose(host(function(model, size).tables), direct.tables, atol=1e-10)
    rows = joined([hashes(n, 7, 5, mode) for mode, n in enumerate(shape)], 7)
    assert_sketches(function(model, 7, method="cts"), dense, [rows], [7])
    # With so many buckets no ranks collide, so hashing them loses nothing.
    assert_sketches(function(model, (7, 4001), method="mts"), dense, [rows], [7])


@pytest.mark.parametrize("name", ["tucker", "cp", "tt"])
def test_mts_is_the_sketched_kronecker_product_times_the_sketched_core(name):
    model, dense = form(name, (4, 5, 3))
    rows = [hashes(n, 7, 0, mode) for mode, n in enumerate(dense.shape)]
    if name == "tt":
        first, middle, last = model
        ranks = joined([hashes(2, 3, 0, 3), hashes(3, 3, 0, 4)], 3)
        ends = np.kron(first[0], last[..., 0].T)
        left = sketch_of(ends, [joined(rows[::2], 7), ranks], (7, 3))
        right = sketch_of(middle.transpose(1, 0, 2).reshape(5, 6), [rows[1], ranks], (7, 3))
        expected = sum(np.roll((left * right[:, [k]]).sum(2), k, 1) for k in range(7))
    else:
        core = model[0] if name == "tucker" else np.eye(2)[:, None] * np.diag(model[0])
        ranks = joined([hashes(2, 3, 0, mode) for mode in (3, 4, 5)], 3)
        left = sketch_of(functools.reduce(np.kron, model[1]), [joined(rows, 7), ranks], (7, 3))
        expected = (left * sketch_of(core.ravel(), [ranks], [3])[:, None]).sum(2)
    found = getattr(ts.count, name)(model, (7, 3), method="mts", repeats=2)
    np.testing.assert_allclose(found.tables, expected, atol=1e-10)


def test_our_own_results_are_accepted():
    model = ts.compress(normal((9, 8, 7)), rank=2)
    direct = ts.CountSketch(model.shape, 4).add(model.to_dense())
    np.testing.assert_allclose(ts.count.tucker(model, 4).tables, direct.tables, atol=1e-10)


def sketch(size=4, **options):
    return ts.CountSketch((3, 3), size, **options).add(np.eye(3))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ts.count.kron(sketch(), sketch()), "share hashes"),
        (lambda: ts.count.matmul(sketch((4, None)), sketch((4, None), seed=1)), "size differs"),
        (lambda: ts.count.kron(sketch(), sketch(5, seed=1)), r"a has \(4, 4\), but b has \(5, 5\)"),
        (lambda: ts.count.kron(sketch(), sketch(seed=1, repeats=3)), "repeats differs"),
        (lambda: ts.count.kron(np.eye(2), np.eye(2)), "give size"),
        (lambda: ts.count.kron(np.eye(2), np.ones(2), 4), "as many"),
        (lambda: ts.count.matmul(np.eye(2), np.eye(3), 4), "cannot be multiplied"),
        (lambda: ts.count.outer([np.nan], [1.0], 4), "NaN at index"),
        (lambda: ts.count.outer([1e200], [1e200], 4), "too large"),
        (lambda: ts.count.tucker((np.eye(2), [np.eye(2), np.eye(3)]), 4), "do not fit"),
        (lambda: ts.count.tucker((np.eye(2, 0), [np.eye(2), np.eye(3, 0)]), 4), "do not fit"),
        (lambda: ts.count.tt([np.ones((1, 2, 2)), np.ones((3, 2, 1))], 4), "do not form a train"),
        (lambda: ts.count.cp(5, 4), "must unpack"),
    ],
)
def test_bad_operands(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
