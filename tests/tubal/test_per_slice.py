"""A rank for each transformed slice."""

import numpy as np
import pytest
import scipy.fft

import tensorsketch as ts
from tests.support import chunks, close, error, host, low_rank, normal, real, snapshot


def uneven(shape=(30, 20, 8), dtype="f8"):
    """A still picture of high rank, and a little movement."""
    still = low_rank(
        (*shape[:2], *[1] * len(shape[2:])), (10, 10, *[1] * len(shape[2:])), dtype=dtype
    )
    return (still + 0.2 * low_rank(shape, 2, noise=0.05, seed=1, dtype=dtype)).astype(dtype)


@pytest.mark.parametrize("transform", ["dft", "dct"])
@pytest.mark.parametrize("shape", [(30, 20, 8), (12, 15, 3, 4), (9, 7), (9, 7, 2)])
@pytest.mark.parametrize("dtype", ["f4", "c16"])
def test_it_keeps_the_largest_singular_values_of_all_slices(backend, transform, shape, dtype):
    data, tubes = uneven(shape, dtype), range(2, len(shape))
    model = ts.tubal.tsvd(backend.from_host(data), tol=0.05, transform=transform, per_slice=True)
    forward = scipy.fft.fftn if transform == "dft" else scipy.fft.dctn
    slices = np.moveaxis(forward(data.astype(complex), axes=tubes, norm="ortho"), (0, 1), (-2, -1))
    values = np.linalg.svd(slices, compute_uv=False)
    kept = np.arange(values.shape[-1]) < model.slice_ranks[..., None]
    assert values[kept].min() >= 0.9999 * values[~kept].max(initial=0)
    lost = np.linalg.norm(values[~kept]) / np.linalg.norm(values)
    assert error(model, data) == pytest.approx(lost, abs=close(dtype))
    assert model.error == pytest.approx(lost, abs=close(dtype))
    assert lost <= 0.05 < np.hypot(lost, 2**0.5 * values[kept].min() / np.linalg.norm(values))
    assert model.nbytes <= (sum(shape[:2]) + 1) * kept.sum() * data.itemsize + 4 * kept[..., 0].size
    assert (model.rank, model.device, model.dtype) == (kept.sum(-1).max(), backend.name, dtype)


@pytest.mark.parametrize("transform", ["dft", "dct", "data", np.eye(8) + 0.05 * normal((8, 8))])
def test_it_is_a_tsvd(transform):
    data = uneven()
    model = ts.tubal.tsvd(data, tol=0.1, transform=transform, per_slice=True)
    assert error(model, data) <= model.error * (1 + 1e-9) <= 0.1
    (u, s, v), used = model, model.transform
    product = ts.tubal.tprod(ts.tubal.tprod(u, s, used), ts.tubal.ttranspose(v, used), used)
    np.testing.assert_allclose(product, model, atol=1e-10)
    points = ([0, 29, 7] * 40, np.arange(120) % 20, np.arange(120) % 8)
    np.testing.assert_allclose(model[points], product[points], atol=1e-10)
    ts.save("model.npz", model)
    assert snapshot(ts.load("model.npz")) == snapshot(model)


def test_a_rank_is_a_mean_or_a_cap():
    data = uneven()
    pooled, plain = (ts.tubal.tsvd(data, 3, transform="dct", per_slice=p) for p in (True, False))
    assert pooled.slice_ranks.mean() == plain.slice_ranks.mean() == 3
    assert pooled.error < plain.error / 2
    with pytest.warns(ts.ToleranceWarning, match="cap on rank"):
        assert ts.tubal.tsvd(data, 3, tol=0.01, per_slice=True).rank == 3


@pytest.mark.parametrize("scale", [0, 1e-25, 1e20])
def test_scale(scale):
    data = (uneven() * scale).astype("f4")
    model = ts.tubal.tsvd(data, tol=0.1, per_slice=True)
    assert error(model, data) == pytest.approx(model.error, abs=1e-5)


@pytest.mark.parametrize("way", ["one pass", "two passes", "paper", "directions"])
def test_sketches(backend, way):
    data = uneven((70, 60, 8))
    if way == "directions":
        sketch, more = ts.FrequentDirections(data.shape, 20, device=backend), {"source": data}
    else:
        sketch = ts.TwoSidedSketch(data.shape, 6, device=backend)
        more = {} if way == "one pass" else {"source": data}
        more |= {"power_iterations": 1, "core_from": "sketch"} if way == "paper" else {}
    sketch.append(data)
    pooled, plain = (sketch.recover(tol=0.1, per_slice=p, **more) for p in (True, False))
    assert error(pooled, data) <= 0.1
    assert pooled.error == pytest.approx(error(pooled, data), rel=0.2)
    assert 2 * pooled.nbytes < plain.nbytes
    assert error(host(sketch.recover(3, per_slice=True, **more).to_dense()), data) < 0.1


@pytest.mark.parametrize("method", ["two-sided", "frequent-directions"])
def test_compress_and_the_command(run, method):
    data = uneven((70, 60, 8))
    model = ts.compress(chunks(data, 9), tol=0.1, method=method, per_slice=True)
    assert error(model, data) <= 0.1
    assert model.slice_ranks.min() < model.rank
    np.save("data.npy", data)
    line = "compress data.npy -o model.npz --tol 0.1 --per-slice --json"
    assert "per_slice goes with" in run(line, status=2).err
    assert run(f"{line} --method {method}").json["nbytes"] <= 1.2 * model.nbytes


def test_real_video():
    data = real("hall").astype("f4")
    pooled, plain = (
        ts.tubal.tsvd(data, tol=0.05, transform="dct", per_slice=p) for p in (True, False)
    )
    assert error(pooled, data) <= 0.05
    assert 2 * pooled.nbytes < plain.nbytes
