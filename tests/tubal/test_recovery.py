"""Robust PCA and completion, whole and on streams, against Lu's solver and least squares."""

import pickle

import numpy as np
import pytest

import tensorsketch as ts
from bench.tubal_baselines import lu_robust_pca
from tensorsketch import tubal
from tests.support import error, host, normal, real, snapshot
from tests.tubal.definitions import KINDS, transform_of


def of_rank(shape, rank, transform="dft", dtype="float64"):
    rows, columns, *tubes = shape
    left, right = normal((rows, rank, *tubes), 1, dtype), normal((rank, columns, *tubes), 2, dtype)
    product = tubal.tprod(left, right, transform)
    return product / product.std()


def chosen(shape, share, seed=0):
    return np.random.default_rng(seed).random(shape) < share


def with_gaps(data, share):
    return np.where(chosen(data.shape, share, 5), np.nan, data).astype(data.dtype)


def corrupted(data, share, size=5):
    return data + chosen(data.shape, share) * np.sign(normal(data.shape, 3, data.dtype)) * size


@pytest.mark.not_on_jax
@pytest.mark.parametrize("dtype", ["float32", "complex128"])
def test_exact_recovery(backend, dtype):
    clean, tol = of_rank((40, 36, 4), 2, dtype=dtype), 1e-4 if dtype == "float32" else 1e-6
    spoilt, gappy = with_gaps(corrupted(clean, 0.04), 0.1), with_gaps(clean, 0.3)
    found, filled = (
        tubal.robust_pca(backend.from_host(spoilt)),
        tubal.complete(backend.from_host(gappy)),
    )
    assert found.converged
    assert {backend.dtype_of(part).name for part in (*found, filled)} == {dtype}
    assert error(host(found.low_rank), clean) < tol > error(host(filled), clean)
    assert error(host(found.sparse), np.where(np.isnan(spoilt), 0, spoilt - clean)) < tol
    np.testing.assert_array_equal(host(filled)[~np.isnan(gappy)], gappy[~np.isnan(gappy)])


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "skewed"])
@pytest.mark.parametrize("tubes", [(), (2, 3)], ids=str)
def test_any_order_and_unitary_transform(kind, tubes):
    transform = transform_of(kind, tubes)[0]
    clean = of_rank((70, 60, *tubes), 2, transform)
    assert error(tubal.robust_pca(corrupted(clean, 0.03), transform)[0], clean) < 1e-6
    assert error(tubal.complete(with_gaps(clean, 0.3), transform), clean) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize(("share", "published"), [(0.1, 4.8e-7), (0.2, 7.7e-7)])
def test_table_1_of_lu_et_al_2016(share, published):
    clean = tubal.tprod(normal((100, 10, 100), 1) / 10, normal((10, 100, 100), 2) / 10)
    low_rank, _ = tubal.robust_pca(corrupted(clean, share, 1))
    assert tubal.tubal_rank(low_rank) == 10
    assert error(low_rank, clean) < 3 * published


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rank", "share", "published"),
    [(5, 0.39, 1.1e-5), (10, 0.57, 9.9e-6), (15, 0.56, 6.8e-6), (20, 0.72, 3.8e-6)],
)
def test_table_1_of_lu_peng_and_wei_2019(rank, share, published):
    clean = of_rank((100, 100, 100), rank, "dct")
    filled = tubal.complete(with_gaps(clean, 1 - share), "dct")
    assert tubal.tubal_rank(filled, "dct", rtol=1e-6) == rank
    assert error(filled, clean) < 3 * published


def test_on_real_data_it_finds_the_optimum_of_lus_solver():
    scene = real("pines")[:40, :40, ::25].astype(float)
    data = corrupted(scene / scene.max(), 0.1, 0.5)
    assert error(tubal.robust_pca(data)[0], lu_robust_pca(data)[0]) < 1e-3


@pytest.mark.parametrize("scale", [1e-25, 1e20])
def test_the_defaults_do_not_depend_on_the_scale(scale):
    data = corrupted(of_rank((30, 30, 4), 2, dtype="f4"), 0.05)
    plain, scaled = tubal.robust_pca(data), tubal.robust_pca(data * np.float32(scale))
    assert abs(scaled.iterations - plain.iterations) <= 1
    assert error(scaled.low_rank / np.float32(scale), plain.low_rank) < 1e-4


def test_huge_outliers_do_not_loosen_the_tolerance():
    clean = of_rank((40, 40, 4), 2)
    assert error(tubal.robust_pca(corrupted(clean, 0.05, 1e6))[0], clean) < 1e-6


def test_they_say_when_they_have_not_converged():
    data = with_gaps(of_rank((20, 20, 3), 2), 0.2)
    with pytest.warns(ts.ToleranceWarning, match="complete has not converged"):
        tubal.complete(data, max_iterations=3)
    with pytest.warns(ts.ToleranceWarning, match="robust_pca has not converged"):
        found = pickle.loads(pickle.dumps(tubal.robust_pca(data, max_iterations=3)))
    assert (found.iterations, found.converged, len(found)) == (3, False, 2)


def test_a_mask_is_a_gap_and_a_batch_is_each_tensor_by_itself():
    gappy = np.stack([with_gaps(of_rank((20, 20, 3), rank), 0.2) for rank in (1, 2)])
    masked = np.ma.array(np.nan_to_num(gappy, nan=1e20), mask=np.isnan(gappy))
    np.testing.assert_array_equal(tubal.complete(masked, batch=1), [*map(tubal.complete, gappy)])
    assert masked.data.max() == 1e20


@pytest.mark.parametrize("value", [0, 255])
def test_constant_data(value):
    found = tubal.robust_pca(np.full((9, 8, 3), value, "u1"))
    np.testing.assert_allclose(found, np.multiply.outer([value, 0], np.ones((9, 8, 3))), atol=0.01)
    assert found.converged


def test_a_row_that_was_never_seen_is_told_of():
    data = np.ones((9, 8, 3))
    data[4] = np.nan
    with pytest.warns(UserWarning, match="row 4 has no cell"):
        tubal.complete(data)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda a: tubal.complete(a * np.nan), "no cell that is present"),
        (lambda a: tubal.robust_pca(a * np.inf), r"infinity at index \(0, 0, 0\)"),
        (lambda a: tubal.robust_pca(a, np.diag([1, 2, 3])), "multiple of a unitary"),
        (lambda a: tubal.robust_pca(a, weight=0), "weight must be above 0"),
        (lambda a: tubal.complete(a, tol=0), "between 0 and 1"),
        (lambda a: tubal.complete(a[0, 0]), "at least 2 axes"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call(np.ones((4, 5, 3)))


# On streams


@pytest.mark.parametrize("kind", KINDS)
def test_a_block_is_completed_by_least_squares_on_the_basis(kind):
    transform, data = transform_of(kind, (2, 2))[0], normal((23, 12, 2, 2))
    sketch = ts.FrequentDirections((None, 12, 2, 2), 5, transform=transform).append(data[:20])
    block, before = with_gaps(data[20:], 0.3), snapshot(sketch)
    basis = tubal.ttranspose(sketch.basis(2), transform)
    design = tubal.tprod(np.eye(8).reshape(8, 2, 2, 2), basis, transform).reshape(8, -1).T
    for found, row in zip(sketch.complete(block, 2), block.reshape(3, -1), strict=True):
        seen = ~np.isnan(row)
        fit = design @ np.linalg.lstsq(design[seen], row[seen])[0]
        np.testing.assert_allclose(found.ravel(), np.where(seen, row, fit), atol=1e-9)
    assert snapshot(sketch) == before


@pytest.mark.not_on_jax
@pytest.mark.parametrize(("dtype", "scale"), [("f4", 1e20), ("f4", 1e-25), ("c16", 1)])
def test_outliers_and_gaps_in_a_block(backend, dtype, scale):
    clean = of_rank((30, 60, 4), 2, dtype=dtype).swapaxes(0, 1)
    spoilt = with_gaps(corrupted(clean, 0.15, 1000), 0.2)[:, 24:]
    sketch = ts.FrequentDirections((60, None, 4), 4).append(
        backend.from_host(clean[:, :24] * scale)
    )
    found = sketch.separate(backend.from_host(spoilt * scale), 2)
    assert found.converged
    assert error(host(found.low_rank) / scale, clean[:, 24:]) < 1e-4
    assert (
        error(host(found.sparse) / scale, np.where(np.isnan(spoilt), 0, spoilt - clean[:, 24:]))
        < 1e-4
    )


@pytest.mark.thorough
def test_the_stream_is_about_as_accurate_as_the_batch():
    clean = of_rank((300, 60, 6), 2)
    noisy = clean + 0.01 * normal(clean.shape, 9)
    gappy, spoilt = with_gaps(noisy, 0.5), corrupted(noisy, 0.1)

    def streamed(start, data, mend):
        sketch, parts = ts.FrequentDirections((None, 60, 6), 6).append(start), [start]
        for block in np.split(data[60:], 8):
            parts.append(mend(sketch, block))
            sketch.append(parts[-1])
        return error(np.concatenate(parts), clean)

    filling = streamed(tubal.complete(gappy[:60]), gappy, lambda s, b: s.complete(b, 2))
    cleaning = streamed(tubal.robust_pca(spoilt[:60])[0], spoilt, lambda s, b: s.separate(b, 2)[0])
    assert filling < 1.5 * error(tubal.complete(gappy), clean)
    assert cleaning < 1.5 * error(tubal.robust_pca(spoilt)[0], clean)


def test_odd_blocks():
    sketch = ts.FrequentDirections((None, 9, 2), 3)
    with pytest.raises(ValueError, match="no data yet"):
        sketch.complete(np.ones((1, 9, 2)), 1)
    sketch.append(normal((9, 9, 2)))
    assert sketch.separate(np.ones((0, 9, 2)), 1).sparse.shape == (0, 9, 2)
    assert not sketch.separate(np.zeros((2, 9, 2), "u1"), 1).low_rank.any()
    with pytest.warns(UserWarning, match="slice 0 of the block has 0 cells"):
        assert not sketch.complete(np.full((1, 9, 2), np.nan), 1).any()
    with pytest.raises(ValueError, match=r"infinity at index \(0, 0, 0\)"):
        sketch.complete(np.full((1, 9, 2), np.inf), 1)
    with pytest.raises(ValueError, match="size 3 has no more"):
        sketch.separate(np.ones((1, 9, 2)), 4)


@pytest.mark.parametrize("share", [0.65, 0.75])
def test_it_does_not_freeze_short_of_the_optimum(share):
    clean = of_rank((40, 30, 5), 2)
    filled = tubal.complete(with_gaps(clean, share))
    assert tubal.tnorm(filled, "nuclear") <= (1 + 1e-5) * tubal.tnorm(clean, "nuclear")


@pytest.mark.parametrize("far", [1e8, 1e20, 9.97e36])
@pytest.mark.parametrize("dtype", ["f4", "c16"])
def test_fill_values_are_outliers(far, dtype):
    clean = of_rank((40, 30, 5), 2, dtype=dtype)
    spoilt = np.where(chosen(clean.shape, 0.03), far, clean).astype(dtype)
    sketch = ts.FrequentDirections((None, 30, 5), 4).append(clean)
    for found in (tubal.robust_pca(spoilt), sketch.separate(spoilt, 2)):
        assert error(found.low_rank, clean) < 1e-4
        assert error(found.sparse / far, (spoilt - clean) / far) < 1e-6


def test_large_values_of_the_low_rank_part_are_not_clipped():
    loud = np.where(np.arange(40) < 25, 1, 1e4)[:, None, None]
    clean = loud * np.ones((40, 40, 2))
    assert error(tubal.robust_pca(clean).low_rank, clean) < 1e-6
