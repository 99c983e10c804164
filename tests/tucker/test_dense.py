import numpy as np
import pytest

import tensorsketch as ts
from tests.support import DTYPES, assert_orthonormal, close, error, low_rank, multiply, unfold

METHODS = [ts.tucker.hosvd, ts.tucker.st_hosvd, ts.tucker.hooi]


def oracle(data, ranks, sequential):
    result = data
    for mode, rank in enumerate(ranks):
        u = np.linalg.svd(unfold(result if sequential else data, mode))[0][:, :rank]
        matrices = [np.eye(n) for n in data.shape]
        matrices[mode] = u @ u.conj().T
        result = multiply(result, matrices)
    return result


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("sequential", [False, True])
def test_against_svds_of_the_unfoldings(backend, dtype, sequential):
    data = low_rank((9, 12, 7), 5, noise=0.05, dtype=dtype, decay=0.6)
    model = METHODS[sequential](backend.from_host(data), (3, 4, 2))
    assert (model.rank, model.dtype, model.device) == ((3, 4, 2), dtype, backend.name)
    assert error(model, oracle(data, (3, 4, 2), sequential)) < close(dtype)
    assert model.error == pytest.approx(error(model, data), rel=1e-4)


def test_hooi_matches_tensorly(backend):
    import tensorly

    data = low_rank((20, 18, 16), 8, noise=0.5)
    theirs = tensorly.tucker_to_tensor(tensorly.decomposition.tucker(data, [4] * 3, tol=1e-9))
    model = ts.tucker.hooi(backend.from_host(data), 4)
    assert error(model, data) <= 1.002 * error(theirs, data)
    assert error(tensorly.tucker_to_tensor(tuple(model.to("cpu"))), data) == pytest.approx(
        model.error
    )


@pytest.mark.parametrize("method", METHODS)
class TestEveryMethod:
    @pytest.mark.parametrize("tol", [0.5, 1e-2, 1e-6, 1e-12])
    def test_tolerance(self, method, tol):
        data = low_rank((30, 25, 20), 20, decay=0.2)
        model = method(data, tol=tol)
        assert error(model, data) <= tol
        assert max(model.rank) <= 3 + np.log(tol) / np.log(0.2)

    def test_ranks_are_cut_to_lengths_and_filled_past_the_true_rank(self, method):
        data = low_rank((200, 200, 5), 2)
        model = method(data, (10, 10, 6))
        assert model.rank == (10, 10, 5)
        assert_orthonormal(model)
        assert error(model, data) < 1e-12
        assert model.error < 1e-12

    def test_tied_singular_values_and_zeros(self, method):
        assert method(np.eye(12), 5).error == pytest.approx((7 / 12) ** 0.5)
        zeros = method(np.zeros((4, 5, 6)), tol=0.1)
        assert (zeros.rank, zeros.error) == ((1, 1, 1), 0)

    @pytest.mark.parametrize("scale", [1e-25, 1.0, 1e20])
    def test_float32_with_a_large_mean(self, method, scale):
        data = ((288 + low_rank((40, 30, 20), 12, decay=0.7)) * scale).astype("f4")
        model = method(data, tol=3e-4)
        assert error(model, data) <= 3e-4
        assert model.rank == method(data.astype("f8"), tol=3e-4).rank

    def test_a_missed_tolerance_warns(self, method):
        data = low_rank((12, 12, 12), 6)
        with pytest.warns(ts.ToleranceWarning, match="cap on rank"):
            method(data, 2, tol=0.01)
        with pytest.warns(ts.ToleranceWarning, match="rounding in float32"):
            method(data.astype("f4"), tol=1e-9)

    @pytest.mark.parametrize(
        ("options", "message"),
        [
            ({}, "give tol"),
            ({"rank": 0}, "at least 1"),
            ({"rank": (2, 2)}, "3 modes"),
            ({"rank": 2.5}, "integer"),
            ({"rank": True}, "integer"),
            ({"tol": 0}, "between 0 and 1"),
            ({"tol": np.nan}, "between 0 and 1"),
            ({"tol": "0.1"}, "number"),
        ],
    )
    def test_bad_arguments(self, method, options, message):
        with pytest.raises((TypeError, ValueError), match=message):
            method(np.ones((3, 3, 3)), **options)

    def test_nan_is_located(self, method):
        with pytest.raises(ValueError, match=r"NaN at index \(1, 0\)"):
            method(np.array([[1, 2], [np.nan, 3]]), 1)


def test_a_model_checks_its_parts():
    with pytest.raises(ValueError, match=r"factor 1 has shape \(4, 3\)"):
        ts.Tucker(np.ones((2, 2)), [np.eye(4, 2), np.eye(4, 3)])
