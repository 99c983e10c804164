import pickle

import numpy as np
import pytest

import tensorsketch as ts
from bench import tubal_baselines
from tensorsketch import tubal
from tensorsketch._sketch.sketch import state_of
from tests.support import assert_same_sums, chunks, error, feed, host, low_rank, normal, real

MAPS = ["gaussian", "srht", "count"]


def matrices_of(sketch):
    """The maps in the paper's order: co-range, range, and the core's two sides."""
    sides = [state_of(sketch).spec.maps_of(side) for side in (0, 1)]
    return [
        sides[side][role].rows(np.arange(sketch.shape[side])).T
        for role in ("range", "core")
        for side in (0, 1)
    ]


@pytest.mark.parametrize("maps", MAPS)
@pytest.mark.parametrize("transform", ["dft", "dct"])
@pytest.mark.parametrize("guided", [False, True])
def test_it_equals_the_literal_algorithms(backend, maps, transform, guided):
    data = low_rank((90, 70, 6), 12, noise=0.2)
    guide = backend.from_host(data[:, :, 0]) if guided else None
    sizes = {"range_size": 5, "core_size": 11, "guide": guide}
    sketch = ts.TwoSidedSketch(data.shape, maps=maps, transform=transform, device=backend, **sizes)
    sketch.add(data)
    for powers in (0, 1):
        expected = tubal_baselines.literal_two_sided(data, matrices_of(sketch), transform, powers)()
        model = sketch.recover(source=data, power_iterations=powers, core_from="sketch")
        np.testing.assert_allclose(host(model.to_dense()), expected, atol=1e-8)
        assert model.error == pytest.approx(error(model, data), rel=0.4)


@pytest.mark.parametrize("maps", MAPS)
def test_guided_maps_span_the_papers(maps):
    guide = normal((90, 70))
    sketch = ts.TwoSidedSketch((90, 70, 6), range_size=5, maps=maps, guide=guide)
    for number, ours in enumerate(matrices_of(sketch)):
        side, role = number % 2, ("range", "core")[number // 2]
        matrix = guide.T if side else guide
        theirs = matrix @ state_of(sketch).spec.random_maps(side)[role].rows(range(matrix.shape[1]))
        np.testing.assert_allclose(ours.T @ (ours @ theirs) / len(matrix), theirs, atol=1e-10)


def mean_error(data, **options):
    sketches = [ts.TwoSidedSketch(data.shape, range_size=10, seed=s, **options) for s in range(3)]
    return np.mean([error(sketch.add(data).recover(), data) for sketch in sketches])


@pytest.mark.parametrize("name", ["bikes", "airport", "hall", "a1b"])
def test_the_first_frame_is_a_good_guide(name):
    data = real(name)[:30].transpose(1, 2, 0) if name in ("bikes", "a1b") else real(name)
    assert mean_error(data, guide=data[:, :, 0]) <= 0.75 * mean_error(data)


@pytest.mark.parametrize(
    "guide",
    [
        np.zeros((68, 160)),
        np.full((68, 160), 16, np.uint8),
        np.outer(normal(68), normal(160)),
        np.outer(normal(68), normal(160)).astype("f4"),
        low_rank((68, 160), 15),
        1e4 + normal((68, 160)),
        np.pad(normal((25, 25)), [(0, 43), (0, 135)]),
        1e300 * normal((68, 160), dtype="c16"),
    ],
    ids=["black", "grey", "rank 1", "rounded", "rank 15", "offset", "logo", "huge"],
)
def test_a_poor_guide_does_no_harm(guide):
    data = real("bikes")[:12, ::4, ::4].transpose(1, 2, 0)
    assert mean_error(data, guide=guide) <= 1.15 * mean_error(data)


def test_a_guided_sketch_merges_saves_and_resumes(backend):
    data = low_rank((50, 40, 9), 6, noise=0.1)

    def guided(guide=data[:, :, 0]):
        return ts.TwoSidedSketch((50, 40, None), 2, guide=guide, device=backend)

    ts.save("empty.npz", guided())
    ts.save("part.npz", ts.load("empty.npz").append(data[..., :3]))
    resumed = pickle.loads(pickle.dumps(ts.load("part.npz", device=backend))).append(data[..., 3:5])
    resumed.merge(guided().add(data[..., 5:], at=(0, 0, 5)))
    assert_same_sums(resumed, guided().add(data))
    for other in (None, data[:, :, 1]):
        with pytest.raises(ValueError, match="guide differs"):
            resumed.merge(guided(other))


def test_compress_is_guided_by_its_first_frame():
    data = real("bikes")[:20, ::2, ::4].transpose(1, 2, 0)
    expected = ts.TwoSidedSketch(data.shape, 4, guide=data[:, :, 0]).add(data).recover()
    np.save("video.npy", data)
    for source in (data, iter(chunks(data, 3, 2)), "video.npy"):
        model = ts.compress(source, rank=4, method="two-sided", axis=2)
        np.testing.assert_allclose(model, expected, atol=0.1)


@pytest.mark.parametrize("maps", MAPS)
@pytest.mark.parametrize("transform", ["dft", "dct", "data"])
@pytest.mark.parametrize("axis", [0, 1, 2, 3])
def test_any_axis_streams(maps, transform, axis):
    data = low_rank((61, 47, 4, 3), 3)
    shape = [None if mode == axis else n for mode, n in enumerate(data.shape)]
    sketch = ts.TwoSidedSketch(shape, 3, maps=maps, transform=transform)
    assert error(feed(sketch, chunks(data, 2, axis)).recover(), data) < 1e-9


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("shape", [(150, 170, 5), (170, 150), (150, 170, 2)])
def test_count_maps_in_buckets_equal_their_matrices(monkeypatch, shape, order):
    data = np.asarray(normal(shape, dtype="c16"), order=order)

    def sketched():
        sketch = ts.TwoSidedSketch(shape, range_size=60, maps="count")
        return sketch.add(data[:70]).add(data[70:], at=(70, *[0] * (data.ndim - 1)))

    in_buckets = sketched()
    monkeypatch.setattr(type(ts.backends.get_backend("cpu")), "widest_one_hot", np.inf)
    assert_same_sums(in_buckets, sketched())


def test_the_data_transform_is_the_tubes_own_when_they_come_whole():
    data = normal((40, 30, 5)) * 2.0 ** np.arange(5)
    sketch = feed(ts.TwoSidedSketch((None, 30, 5), 2, transform="data"), chunks(data, 7))
    np.testing.assert_allclose(sketch.recover().transform, tubal.data_transform(data), atol=1e-9)


@pytest.mark.parametrize("name", ["bikes", "airport", "hall"])
def test_real_video_at_rank_10(name):
    data = real(name)[:40].transpose(1, 2, 0) if name == "bikes" else real(name)
    sketch = ts.TwoSidedSketch(data.shape, 10).add(data)
    best = tubal.tsvd(data, 10, transform="dct")
    model = sketch.recover()
    assert sketch.range_size <= 40
    assert error(model, data) <= 1.5 * best.error
    assert model.error == pytest.approx(error(model, data), rel=0.25)
    assert error(sketch.recover(source=data, power_iterations=1), data) <= 1.05 * best.error


def test_many_power_iterations_do_no_harm_in_float32():
    u, v = (np.linalg.qr(normal((3, 60, 12), seed))[0] for seed in (0, 1))
    data = ((u * 10.0 ** -np.arange(12)) @ v.mT).transpose(1, 2, 0).astype("f4")
    sketch = ts.TwoSidedSketch(data.shape, 9).add(data)
    few, many = (error(sketch.recover(source=data, power_iterations=q), data) for q in (2, 20))
    assert many <= 1.05 * few + 1e-7


def test_a_tolerance_is_met_or_a_warning_is_given():
    data = low_rank((80, 70, 4), 3, noise=0.05)
    sketch = ts.TwoSidedSketch(data.shape, 5).add(data)
    assert error(sketch.recover(tol=0.15), data) <= 0.15
    with pytest.warns(ts.ToleranceWarning, match="the error reached"):
        sketch.recover(tol=0.001)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ts.TwoSidedSketch((9, 9, 2)), "give rank"),
        (lambda: ts.TwoSidedSketch((9, 8, 2), 1, guide=np.ones((8, 9))), "first two sides"),
        (lambda: ts.TwoSidedSketch((None, 8, 2), 1, guide=np.ones((9, 8))), "to be fixed"),
        (lambda: ts.TwoSidedSketch((1, 2, 2), 1, guide=[[1, np.nan]]), r"NaN at index \(0, 1\)"),
        (lambda: ts.TwoSidedSketch((9, 9, 2), range_size=5, core_size=4), "range_size <= core"),
        (lambda: ts.TwoSidedSketch((9, 9, None), 2, transform=np.eye(2)), "tubes that grow"),
        (
            lambda: ts.TwoSidedSketch((2, 2), 1).add(np.eye(2)).recover(power_iterations=1),
            "source=",
        ),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()
