"""The t-algebra against its block-circulant definition, and against mprod."""

import mprod
import numpy as np
import pytest
from mprod.decompositions import svdm

import tensorsketch as ts
from tensorsketch import tubal
from tests.support import close, error, host, low_rank, normal
from tests.tubal.definitions import circulant

TUBES = [(1,), (2,), (5,), (6,), (3, 4), (161,)]


def same(found, expected):
    np.testing.assert_allclose(found, expected, atol=close(found.dtype) * 10)


@pytest.mark.parametrize("tubes", TUBES, ids=str)
@pytest.mark.parametrize("dtype", ["float64", "complex128"])
@pytest.mark.thorough
def test_the_algebra_is_that_of_block_circulant_matrices(backend, tubes, dtype):
    a, b, c = (normal((*shape, *tubes), shape, dtype) for shape in ((4, 3), (3, 2), (3, 3)))

    def of(function, *tensors):
        with backend.scope():
            result = function(*map(backend.from_host, tensors))
        assert backend.dtype_of(result) == dtype
        return circulant(host(result))

    same(of(tubal.tprod, a, b), circulant(a) @ circulant(b))
    same(of(tubal.ttranspose, a), circulant(a).conj().T)
    same(of(tubal.tinv, c), np.linalg.inv(circulant(c)))
    same(of(tubal.tpinv, a), np.linalg.pinv(circulant(a)))
    same(circulant(host(tubal.teye(3, tubes, device=backend))), np.eye(3 * np.prod(tubes)))
    values = np.linalg.svd(circulant(a), compute_uv=False)
    placed = backend.from_host(a)
    assert tubal.tnorm(placed) == pytest.approx(np.linalg.norm(a))
    assert tubal.tnorm(placed, "spectral") == pytest.approx(values[0])
    assert tubal.tnorm(placed, "nuclear") == pytest.approx(values.sum() / np.prod(tubes))


@pytest.mark.parametrize("tubes", TUBES[:5], ids=str)
def test_bcirc_fold_and_unfold(tubes):
    a, b = normal((4, 3, *tubes)), normal((3, 2, *tubes), 1)
    same(tubal.fold(tubal.bcirc(a) @ tubal.unfold(b), (4, 2, *tubes)), tubal.tprod(a, b))
    if len(tubes) == 1:
        same(tubal.bcirc(a), circulant(a))


@pytest.mark.parametrize("tubes", TUBES, ids=str)
@pytest.mark.parametrize("transform", ["dft", "dct", "data", "matrix"])
@pytest.mark.parametrize("dtype", ["float64", "complex64"])
def test_factorisations(backend, tubes, transform, dtype):
    a, size = normal((6, 4, *tubes), 0, dtype), np.prod(tubes)
    if transform == "data":
        transform = tubal.data_transform(a)
    elif transform == "matrix":
        transform = np.eye(size) + normal((size, size)) / (4 * size**0.5)

    def product(left, right):
        return tubal.tprod(left, right, transform)

    placed, identity = backend.from_host(a), tubal.teye(4, tubes, transform)
    q, r = tubal.tqr(placed, transform)
    u, s, v = tubal.tsvd(placed, transform=transform)
    same(host(product(q, r)), a)
    same(host(product(product(u, s), tubal.ttranspose(v, transform))), a)
    for factor in (q, u, v):
        same(host(product(tubal.ttranspose(factor, transform), factor)), identity)


@pytest.mark.parametrize("length", [1, 5, 6, 170])
def test_the_dct_algebra_is_mprods(length):
    a, b, pair = normal((7, 4, length)), normal((4, 3, length), 1), mprod.generate_dct(length)
    same(tubal.tprod(a, b, "dct"), mprod.m_prod(a, b, *pair))
    u, s, v = svdm(a, *pair)
    same(tubal.tsvd(a, transform="dct").singular_tubes, s)
    cut = mprod.m_prod(u[:, :2], np.eye(2)[..., None] * s[:2], *pair)
    expected = mprod.m_prod(cut, v[:, :2].transpose(1, 0, 2), *pair)
    same(tubal.tsvd(a, 2, transform="dct").to_dense(), expected)


@pytest.mark.parametrize(
    "transform", ["dft", "dct", "data", np.triu(np.ones((5, 5)))], ids=range(4)
)
@pytest.mark.parametrize("tol", [0.6, 0.2])
def test_truncation_by_tolerance(transform, tol):
    data = normal((30, 20, 5)) * 0.8 ** np.arange(20)[:, None]
    model = tubal.tsvd(data, tol=tol, transform=transform)
    assert error(model, data) <= model.error + 1e-12 <= tol
    if model.error_kind == "exact":
        assert model.error == pytest.approx(error(model, data))
        assert tubal.tsvd(data, model.rank - 1, transform=transform).error > 0.999 * tol


def test_tubal_rank():
    assert tubal.tubal_rank(tubal.tprod(normal((9, 3, 6)), normal((3, 8, 6), 1))) == 3
    assert tubal.tubal_rank(np.zeros((3, 3, 2))) == 0


@pytest.mark.parametrize("transform", ["dft", "dct", "data"])
def test_a_model_is_indexed_and_stored(backend, transform):
    model = tubal.tsvd(backend.from_host(normal((9, 7, 4, 3))), 3, transform=transform)
    ts.save("model.npz", model)
    dense = host(model.to_dense())
    for key in [(2,), (slice(1, 8, 3), -1), (..., 1), ([0, 8], [6, 1], [3, 0], [2, 2])]:
        same(host(model[key]), dense[key])
        same(ts.load("model.npz")[key], dense[key])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda a: tubal.tprod(a, a), "3 columns, but b has 4 rows"),
        (lambda a: tubal.tprod(a, np.ones((3, 2, 6))), "tubes of shapes"),
        (lambda a: tubal.tinv(a[:3]), "singular"),
        (lambda a: tubal.tinv(a), "square"),
        (lambda a: tubal.tsvd(a * np.nan), r"NaN at index \(0, 0, 0\)"),
        (lambda a: tubal.tsvd(a, transform="fft"), "transform must be one of"),
        (lambda a: tubal.tsvd(a, transform=np.ones((5, 5))), "invertible"),
        (lambda a: tubal.tsvd(a, transform=np.eye(4)), r"need \(5, 5\)"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call(np.ones((4, 3, 5)))


@pytest.mark.parametrize("dtype", ["float32", "float64", "complex128"])
@pytest.mark.parametrize(
    "make",
    [
        normal,
        lambda shape, dtype: low_rank(shape, 60, noise=1e-3, decay=0.8, dtype=dtype),
        lambda shape, dtype: 1e4 + normal(shape, dtype=dtype),
        lambda shape, dtype: low_rank(shape, 2, dtype=dtype),
        lambda shape, dtype: np.ones(shape, dtype) * normal((*shape[:2], 1), dtype=dtype),
        lambda shape, dtype: np.eye(*shape[:2], dtype=dtype)[..., None] * np.ones(shape, dtype),
    ],
    ids=["flat", "falling", "offset", "deficient", "blank slices", "equal values"],
)
def test_a_small_rank_is_found_without_the_others(backend, make, dtype):
    data = make((90, 84, 3), dtype=dtype)
    model = ts.tubal.tsvd(backend.from_host(data), 4)
    values = np.linalg.svd(np.fft.fft(data.astype(complex)).transpose(2, 0, 1), compute_uv=False)
    best = np.sqrt(np.sum(values[:, 4:] ** 2) / np.sum(values**2))
    slack = 2e-6 if dtype == "float32" else 1e-10
    assert model.error == pytest.approx(best, abs=slack)
    assert error(model, data) == pytest.approx(best, abs=slack)
