import numpy as np
import pytest

import tensorsketch as ts
from bench import tubal_baselines
from tensorsketch import tubal
from tensorsketch._sketch.sketch import state_of
from tests.support import assert_same_sums, chunks, error, feed, host, low_rank, normal, real

MAPS = ["gaussian", "srht", "count"]


@pytest.mark.parametrize("maps", MAPS)
@pytest.mark.parametrize("transform", ["dft", "dct"])
def test_it_equals_the_literal_algorithm(backend, maps, transform):
    data = low_rank((90, 70, 6), 12, noise=0.2)
    sketch = ts.TwoSidedSketch(
        data.shape, range_size=5, core_size=11, maps=maps, transform=transform, device=backend
    )
    matrices = [
        state_of(sketch).spec.random_maps(side)[role].rows(np.arange(data.shape[side])).T
        for role in ("range", "core")
        for side in (0, 1)
    ]
    expected = tubal_baselines.literal_two_sided(data, matrices, transform)()
    np.testing.assert_allclose(host(sketch.add(data).recover().to_dense()), expected, atol=1e-8)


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
    sketch, best = (
        ts.TwoSidedSketch(data.shape, 10).add(data),
        tubal.tsvd(data, 10, transform="dct"),
    )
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
