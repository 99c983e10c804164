from unittest import mock

import numpy as np
import pytest
import scipy.linalg

import tensorsketch as ts
from tensorsketch._linalg import truncation as cutting
from tensorsketch._sketch.sketch import state_of
from tensorsketch.maps import KhatriRaoMap, RandomMap
from tests.support import assert_orthonormal, chunks, error, host, low_rank, multiply, unfold

MAPS = ["khatri-rao", "gaussian", "rademacher", "sparse", "ssrft"]


def literal_sketch(data, k, s, maps):
    """Algorithm 4.1, with every map as a matrix."""
    kind, modes = "gaussian" if maps == "khatri-rao" else maps, range(data.ndim)
    phis = [RandomMap(kind, s, 0, f"core/{m}", n).rows(range(n)) for m, n in enumerate(data.shape)]
    ranges = []
    for mode in modes:
        others = [m for m in modes if m != mode]
        if maps == "khatri-rao":
            random = KhatriRaoMap([RandomMap(kind, k, 0, f"factor/{m}") for m in others])
            omega = random.rows(list(np.ndindex(*(data.shape[m] for m in others))))
        else:
            count = data.size // data.shape[mode]
            omega = RandomMap(kind, k, 0, f"range/{mode}", count).rows(range(count))
        ranges.append(unfold(data, mode) @ omega)
    return ranges, phis, multiply(data, [phi.T for phi in phis])


@pytest.mark.parametrize("maps", MAPS)
@pytest.mark.parametrize("shape", [(14, 11), (12, 10, 40), (10, 9, 8, 11)])
def test_equals_the_papers_algorithms(backend, maps, shape):
    data = low_rank(shape, 4, noise=0.1, dtype="c16")
    ranges, phis, core = literal_sketch(data, 3, 7, maps)
    sketch = ts.TuckerSketch(shape, range_size=3, maps=maps).add(backend.from_host(data))
    np.testing.assert_allclose(host(state_of(sketch).sums()["core"]), core, atol=1e-9)
    qs = [np.linalg.qr(v)[0] for v in ranges]
    one = multiply(core, [q @ np.linalg.pinv(phi.T @ q) for q, phi in zip(qs, phis, strict=True)])
    assert error(sketch.recover(basis_size=3), one) < 1e-9
    two = sketch.recover(source=data)
    assert error(two, multiply(data, [q @ q.conj().T for q in qs])) < 1e-9
    assert (two.error, two.error_kind) == (pytest.approx(error(two, data)), "exact")


@pytest.mark.parametrize(
    "data",
    [low_rank((50, 48, 46), 10, 0.1), low_rank((50, 48, 46), 46, decay=0.8)],
    ids=["noise", "decay"],
)
def test_mean_errors_obey_theorems_5_1_and_5_3(data):
    k, s, rho = 21, 43, np.arange(1, 20)
    bound = 0
    for mode in range(3):
        squares = np.linalg.svd(unfold(data, mode), compute_uv=False) ** 2 / np.sum(data**2)
        bound += min((1 + r / (k - r - 1)) * squares[r:].sum() for r in rho)
    sketches = [
        ts.TuckerSketch(data.shape, range_size=k, core_size=s, maps="gaussian", seed=seed).add(data)
        for seed in range(8)
    ]
    for options, factor in [({"source": data}, 1), ({"basis_size": k}, 2), ({}, 2)]:
        mean = np.mean([error(sketch.recover(**options), data) ** 2 for sketch in sketches])
        assert mean <= factor * bound  # 1 + k / (s - k - 1) is 2


@pytest.mark.parametrize("maps", MAPS)
def test_exact_recovery_up_to_the_sketchs_rank(maps):
    data = low_rank((40, 35, 30), 7)
    model = ts.TuckerSketch(data.shape, range_size=9, maps=maps).add(data).recover()
    assert model.rank == (9, 9, 9)
    assert_orthonormal(model)
    assert error(model, data) < 1e-10
    assert model.error < 1e-10


def test_the_error_estimate_is_close():
    data = low_rank((60, 50, 55), 30, noise=0.05, decay=0.8)
    models = [ts.TuckerSketch(data.shape, 5, seed=seed).add(data).recover() for seed in range(20)]
    ratios = np.array([model.error / error(model, data) for model in models])
    assert abs(ratios.mean() - 1) < 0.08
    assert abs(ratios - 1).max() < 0.35


@pytest.mark.parametrize("second_pass", [False, True])
@pytest.mark.not_on_jax
def test_recovery_by_tolerance(backend, second_pass):
    data = low_rank((60, 50, 55), 30, decay=0.5)
    sketch = ts.TuckerSketch(data.shape, 10, device=backend).add(data)
    source = chunks(data, 25) if second_pass else None
    model = sketch.recover(tol=0.02, source=source)
    assert error(model, data) <= 0.02
    assert max(model.rank) <= 8
    with pytest.warns(ts.ToleranceWarning, match="error reached"):
        sketch.recover(8, tol=1e-6, source=source)


def test_a_second_pass_reads_files_and_refuses_other_data():
    data = low_rank((30, 20, 25), 3, noise=0.1)
    sketch = ts.TuckerSketch(data.shape, 3).add(data)
    np.save("data.npy", data)
    assert sketch.recover(source="data.npy").error == pytest.approx(
        sketch.recover(source=data).error
    )
    for source in (data[:20], iter([data[:20]]), [data, data], data * np.nan):
        with pytest.raises(ValueError, match="source"):
            sketch.recover(source=source)


def test_ranks_are_cut_to_lengths():
    data = low_rank((200, 200, 5), 3)
    assert ts.TuckerSketch(data.shape, (10, 10, 6)).add(data).recover().rank == (10, 10, 5)


def test_bad_sizes():
    with pytest.raises(ValueError, match="give rank"):
        ts.TuckerSketch((50, 50))
    with pytest.raises(ValueError, match="core_size is 5 for mode 0, but must be at least"):
        ts.TuckerSketch((50, 50), range_size=9, core_size=5)
    with pytest.raises(ValueError, match="the sketch needs"):
        ts.TuckerSketch((1000,) * 8, 20)
    with pytest.raises(ValueError, match="can give at most 5"):
        ts.TuckerSketch((50, 50), range_size=5).add(np.eye(50)).recover(6)


@pytest.mark.parametrize("truncation", ["hooi", "st_hosvd", "hosvd"])
def test_each_solver_cuts_the_same_core(backend, truncation):
    data = low_rank((40, 30, 35), 8, noise=0.3, decay=0.8)
    sketch = ts.TuckerSketch(data.shape, range_size=9, device=backend).add(data)
    for way in ({"basis_size": 9}, {"source": data}):
        whole = host(sketch.recover(9, **way).to_dense())
        expected = getattr(ts.tucker, truncation)(whole, 3)
        model = sketch.recover(3, truncation=truncation, **way)
        atol = 0.05 if truncation == "hooi" else 1e-8  # it stops at a tolerance
        np.testing.assert_allclose(host(model.to_dense()), expected, atol=atol)
    assert model.error == pytest.approx(error(model, data))


def test_hooi_after_a_second_pass_knows_what_is_lost_already(monkeypatch):
    data = low_rank((40, 30, 35), 8, noise=0.3, decay=0.8)
    sketch = ts.TuckerSketch(data.shape, range_size=9).add(data)
    lost = (sketch.recover(9, source=data).error * np.linalg.norm(data)) ** 2
    refine = mock.Mock(wraps=cutting.refine)
    monkeypatch.setattr(cutting, "refine", refine)
    sketch.recover(3, source=data)
    assert refine.call_args.args[-1] == pytest.approx(lost)


def test_truncated_qr_keeps_the_pivots_of_the_factor_sketches(backend):
    data = low_rank((40, 30, 35), 8, noise=0.3, decay=0.8)
    sketch = ts.TuckerSketch(data.shape, range_size=9, device=backend).add(data)
    bases = [scipy.linalg.qr(host(v), pivoting=True)[0][:, :3] for v in sketch.factor_sketches]
    model = sketch.recover(3, source=data, truncation="qr")
    expected = multiply(data, [q @ q.T for q in bases])
    np.testing.assert_allclose(host(model.to_dense()), expected, atol=1e-8)
    assert error(sketch.recover(3, truncation="qr"), data) < 1.2 * model.error
    with pytest.raises(ValueError, match="cuts to a rank"):
        sketch.recover(tol=0.5, truncation="qr")


def test_factor_sketches_are_copies_that_span_each_mode():
    data = low_rank((50, 40, 4), 2)
    sketch = ts.TuckerSketch((None, 40, 4), range_size=5).append(data)
    assert [v.shape for v in sketch.factor_sketches] == [(50, 5), (40, 5), (4, 121)]
    for mode, found in enumerate(sketch.factor_sketches):
        assert np.linalg.matrix_rank(np.hstack([found, unfold(data, mode)]), 1e-8) == 2
        found[...] = 0
    assert error(sketch.recover(2), data) < 1e-9
    assert error(sketch.recover(2, truncation="qr"), data) < 1e-9
