"""Windows on endless streams, and scores."""

import pickle

import numpy as np
import pytest

import tensorsketch as ts
from tests.support import chunks, error, feed, host, low_rank, multiply, normal, real, snapshot

SHAPE = (None, 14, 10)


def changing(dtype="f8", scales=(1, 1e4, 1e-3, 0, 1e-12, 1)):
    """Each part has a subspace and a scale of its own."""
    parts = [
        scale * low_rank((53, 14, 10), 6, noise=0.003, seed=seed, dtype=dtype, decay=0.5)
        for seed, scale in enumerate(scales)
    ]
    return np.concatenate(parts)


def windows(sketch, data, size, window):
    """Feed a stream, and yield the latest slices after each block."""
    for end in range(size, len(data) + size, size):
        sketch.append(data[end - size : end])
        yield data[:end][-window:]


@pytest.mark.parametrize(("size", "window"), [(1, 20), (7, 40), (45, 30), (3, 1)])
@pytest.mark.parametrize(("dtype", "tol"), [("f4", 0.1), ("f4", 1e-4), ("c16", 0.02)])
@pytest.mark.thorough
def test_the_window_is_within_tol_whatever_came_before(size, window, dtype, tol):
    sketch = ts.IncrementalTucker(SHAPE, tol=tol, window=window)
    for latest in windows(sketch, changing(dtype), size, window):
        model = sketch.recover()
        assert sketch.shape == model.shape == latest.shape
        assert error(model, latest) <= model.error <= tol


@pytest.mark.parametrize("relative_to", [None, "std", "range"])
def test_errors_in_the_datas_units(relative_to):
    data = 50 + changing(scales=(100, 1, 0.01, 3))
    sketch = ts.IncrementalTucker(SHAPE, rmse=0.02, relative_to=relative_to, window=30)
    for latest in windows(sketch, data, 7, 30):
        model, unit = sketch.recover(), {None: 1, "std": latest.std(), "range": np.ptp(latest)}
        assert (
            np.sqrt(np.mean((model[...] - latest) ** 2)) <= model.rmse <= 0.02 * unit[relative_to]
        )


@pytest.mark.parametrize("options", [{"tol": 0.05}, {"rank": 3}])
def test_the_past_fades(options):
    data = changing(scales=(1e6, 1))
    model = feed(ts.IncrementalTucker(SHAPE, window=40, **options), chunks(data, 9)).recover()
    alone = ts.compress(data[-40:], **options)
    assert model.nbytes <= 1.3 * alone.nbytes
    assert error(model, data[-40:]) <= max(options.get("tol", 0), 1.1 * error(alone, data[-40:]))


def covariance_gaps(sketch, latest):
    """The eigenvalues of A^H A less the estimate, in each transformed slice."""
    rows = np.fft.fft(latest.astype(complex)).transpose(2, 0, 1)
    estimate = np.fft.fft(host(sketch.covariance()).astype(complex)).transpose(2, 0, 1)
    exact = rows.conj().transpose(0, 2, 1) @ rows
    return np.linalg.eigvalsh(exact - estimate), np.sum(abs(rows) ** 2)


@pytest.mark.parametrize(("size", "window"), [(1, 20), (11, 200), (70, 150)])
@pytest.mark.parametrize(("dtype", "robust"), [("f4", False), ("c16", False), ("f8", True)])
@pytest.mark.thorough
def test_the_certificate_holds_over_the_window(size, window, dtype, robust):
    data = changing(dtype, (1, 1, 1, 1, 1, 1e4, 1, 1, 1, 0, 1e-3, 1, 1, 1))
    sketch = ts.FrequentDirections(SHAPE, 3, window=window, robust=robust)
    for latest in windows(sketch, data, size, window):
        gaps, total = covariance_gaps(sketch, latest)
        assert abs(gaps).max() <= sketch.error_bound <= 2 * total / 3
        assert robust or gaps.min() >= -sketch.rounding
    for source in (latest, data):
        model = sketch.recover(source=source)
        assert error(model, latest) == pytest.approx(model.error, rel=1e-3)


MAKERS = {
    "tucker": lambda shape, **more: ts.IncrementalTucker(shape, tol=0.05, **more),
    "directions": lambda shape, **more: ts.FrequentDirections(shape, 3, transform="data", **more),
}
each_maker = pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)


@each_maker
def test_memory_is_flat(make):
    data, sketch = low_rank((12_000, 14, 10), 3, noise=0.01), make(SHAPE, window=600)
    sizes = [sketch.append(block).nbytes for block in chunks(data, 10)]
    assert max(sizes[-200:]) <= 1.2 * max(sizes[60:260])
    assert max(sizes) < 0.4 * data[:600].nbytes


@each_maker
@pytest.mark.not_on_jax
def test_a_full_window_is_stored_and_resumed(make, backend):
    data = np.moveaxis(changing(scales=(1, 1, 1, 5)), 0, 1)
    sketch = feed(make((14, None, 10), window=150, device=backend), chunks(data[:, :170], 34, 1))
    ts.save("sketch.npz", sketch)
    twins = [pickle.loads(pickle.dumps(sketch)), ts.load("sketch.npz", device=backend)]
    assert all(snapshot(twin) == snapshot(sketch) for twin in twins)
    expected = host(sketch.append(data[:, 170:]).score(data))
    for twin in twins:
        np.testing.assert_allclose(
            host(twin.append(data[:, 170:]).score(data)), expected, atol=1e-9
        )


def test_merged_windows_describe_the_latest_slices():
    data = changing()[:150]
    for stop in (20, 100, 140):
        tucker, directions = (
            kind(SHAPE, window=45, **more)
            .append(data[:stop])
            .merge(kind(SHAPE, window=45, **more).append(data[stop:]))
            for kind, more in [
                (ts.IncrementalTucker, {"tol": 0.05}),
                (ts.FrequentDirections, {"size": 3}),
            ]
        )
        assert error(tucker.recover(), data[-45:]) <= tucker.recover().error <= 0.05
        assert covariance_gaps(directions, data[-45:])[0].max() <= directions.error_bound


@each_maker
def test_bad_windows(make):
    with pytest.raises(ValueError, match="window must be at least 1"):
        make(SHAPE, window=0)
    with pytest.raises(TypeError, match="window must be an integer"):
        make(SHAPE, window=2.5)
    with pytest.raises(ValueError, match="window differs"):
        make(SHAPE, window=5).merge(make(SHAPE))
    block = normal((50, 14, 10))
    block[2, 3, 4] = np.nan  # it would have left the window already
    with pytest.raises(ValueError, match=r"NaN at index \(2, 3, 4\)"):
        make(SHAPE, window=5).append(block)


@each_maker
@pytest.mark.parametrize("window", [None, 30])
@pytest.mark.parametrize("dtype", ["f4", "c16"])
def test_a_score_is_the_projections_error(make, backend, window, dtype):
    data = changing(dtype, (1, 1))
    sketch, block = make(SHAPE, window=window, device=backend).append(data[:50]), data[48:58]
    before = snapshot(sketch)
    if isinstance(sketch, ts.FrequentDirections):
        projected = host(sketch.project(block, 3))
    else:
        _, *factors = map(host, sketch.recover().factors)
        projected = multiply(block, [np.eye(10), *(f @ f.conj().T for f in factors)])
    expected = np.linalg.norm(block - projected, axis=(1, 2)) / np.linalg.norm(block, axis=(1, 2))
    scales = np.float32([1, 1e-25, 1e25, 0, 1, 1, 1, 1, 1, 1])
    found = host(sketch.score(block * scales[:, None, None]))
    np.testing.assert_allclose(found, expected * (scales > 0), atol=1e-5)
    assert found[5:].min() > 2 * found[:5].max()
    assert (snapshot(sketch), sketch.score(block[:0]).shape) == (before, (0,))


@each_maker
def test_bad_blocks_are_not_scored(make):
    sketch, block = make(SHAPE), np.ones((2, 14, 10))
    with pytest.raises(ValueError, match="no data yet"):
        sketch.score(block)
    with pytest.raises(ValueError, match=r"block\[None\]"):
        sketch.append(block).score(block[0])
    with pytest.raises(ValueError, match=r"infinity at index \(0, 0, 0\)"):
        sketch.score(block * np.inf)


@pytest.mark.slow
def test_real_video():
    frames = real("bikes")[:, ::4, ::4].astype("f4")
    tucker = ts.IncrementalTucker((None, 68, 160), tol=0.05, window=20)
    directions = ts.FrequentDirections((None, 68, 160), 8, window=20)
    scores = []
    for end, latest in enumerate(windows(tucker, frames[:-1], 1, 20), 1):
        directions.append(frames[end - 1 : end])
        scores.append(directions.score(frames[end : end + 1])[0])
        if not end % 12:
            assert error(model := tucker.recover(), latest) <= model.error <= 0.05
    assert sorted(np.argsort(scores)[-5:] + 1) == [30, 76, 137, 187, 242]  # the cuts


@pytest.mark.parametrize("flags", ["incremental --tol 0.05", "frequent-directions --size 4"])
def test_the_command(run, flags):
    np.save("data.npy", changing()[:100])
    run(f"sketch data.npy -o sketch.npz --window 30 --method {flags}")
    again = "--source data.npy --per-slice --rank 2" * ("size" in flags)
    assert run(f"recover sketch.npz -o model.npz --json {again}").json["shape"] == [30, 14, 10]
    assert "does not apply" in run("sketch data.npy -o b.npz --window 3 --rank 2", status=2).err
