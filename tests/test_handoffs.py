"""To and from other libraries, against the real packages."""

import mprod
import numpy as np
import pytest
import pyttb
import scipy.sparse
import sparse
import tensorly
import xarray as xr

import tensorsketch as ts
from tests.support import error, low_rank

DATA = low_rank((12, 10, 8), 3, noise=0.1)
SCATTERED = np.where(DATA > 1, DATA, 0)


def test_tensorly_and_pyttb(backend):
    model = ts.compress(pyttb.tensor(DATA), rank=3)
    np.testing.assert_allclose(tensorly.tucker_to_tensor(model), model)
    np.testing.assert_allclose(model.to(backend).to_tensorly().to_tensor(), model)
    np.testing.assert_allclose(model.to(backend).to_pyttb().full().data, model)
    theirs = tensorly.decomposition.tucker(DATA, [3] * 3, init=model.to_tensorly(), n_iter_max=1)
    assert error(ts.Tucker(*theirs), DATA) <= error(model, DATA) * (1 + 1e-9)


@pytest.mark.parametrize("transform", ["dct", "data"])
def test_mprod(transform):
    model = ts.tubal.tsvd(DATA, 3, transform=transform)
    u, s, v, *pair = model.to_mprod()
    scaled = mprod.m_prod(u, np.eye(3)[..., None] * s, *pair)
    np.testing.assert_allclose(mprod.m_prod(scaled, v.transpose(1, 0, 2), *pair), model)
    with pytest.raises(ValueError, match="mprod needs"):
        ts.tubal.tsvd(DATA).to_mprod()


FORMS = [
    (sparse.COO, SCATTERED),
    (sparse.GCXS, SCATTERED),
    (scipy.sparse.coo_array, SCATTERED[0]),
    (scipy.sparse.csr_matrix, SCATTERED[0]),
]


@pytest.mark.parametrize(("form", "dense"), FORMS, ids=range(4))
@pytest.mark.parametrize("kind", [ts.TuckerSketch, ts.TwoSidedSketch, ts.CountSketch])
@pytest.mark.thorough
def test_sparse_blocks_act_as_dense_ones(form, dense, kind):
    shape = (None, *dense.shape[1:])
    found = kind(shape, 2).append(form(dense)).append(form(0 * dense)).add(form(dense))
    expected = kind(shape, 2).append(2 * dense).append(0 * dense)
    np.testing.assert_allclose(found.recover().to_dense(), expected.recover().to_dense(), atol=1e-9)
    assert error(ts.compress(form(dense), tol=0.3), dense) <= 0.3


@pytest.mark.parametrize("dtype", ["float32", "complex128"])
@pytest.mark.parametrize(
    "options", [{"tol": 0.02}, {"rank": 20}, {"tol": 0.5, "rank": 30}], ids=str
)
def test_a_large_sparse_tensor_gets_an_exact_error(dtype, options):
    block, shape = low_rank((25, 26, 27), 20, noise=0.01, dtype=dtype), (15_000, 9_000, 7_000)
    places = np.ix_(*(np.arange(n) * 250 for n in block.shape))
    where = np.reshape(np.broadcast_arrays(*places), (3, -1))
    halves = sparse.COO(
        np.tile(where, 2), np.tile(block.ravel() / 2, 2), shape, has_duplicates=False
    )
    model = ts.compress(halves, **options)
    assert (model.shape, model.dtype) == (shape, dtype)
    assert model.error == pytest.approx(error(model[places], block), rel=1e-3)
    assert model.error <= options.get("tol", 0.011)


def test_repeated_booleans_and_labelled_sparse_arrays():
    repeated = scipy.sparse.coo_array(([True] * 3, ([0, 0, 1], [0, 0, 1])))
    assert error(ts.compress(repeated, tol=0.01), np.eye(2)) < 0.01
    assert ts.compress(
        xr.DataArray(sparse.COO(SCATTERED), dims=["a", "b", "c"]), rank=2
    ).dims == tuple("abc")


def test_pyttb_parts_and_tensors_are_taken():
    pyttb = pytest.importorskip("pyttb", reason="pyttb is not installed")
    data = low_rank((7, 8, 9), 2)
    theirs = ts.tucker.hooi(pyttb.tensor(data), 2).to_pyttb()
    assert error(ts.Tucker(theirs.core, theirs.factor_matrices), data) < 1e-10
    assert error(ts.compress(pyttb.tensor(data).to_sptensor(), rank=2), data) < 1e-8


def test_a_sparse_torch_tensor_is_taken():
    torch = pytest.importorskip("torch", reason="PyTorch is not installed")
    data = np.eye(6)[:, :, None] * np.arange(3.0)
    assert error(ts.compress(torch.from_numpy(data).to_sparse(), rank=6), data) < 1e-8
