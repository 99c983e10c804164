"""Tensor trains, from `compress` and from their sketch."""

import numpy as np
import pytest
import tensorly
from tensorly.decomposition import tensor_train

import tensorsketch as ts
from tensorsketch._base.stored import packed
from tensorsketch.train import _stream
from tests.support import assert_same_sums, chunks, close, error, host, low_rank, normal, real

SHAPE = (7, 4, 5, 3, 6, 4)


def train(shape=SHAPE, rank=3, dtype="f8", decay=1.0):
    bonds = [1, *[rank] * (len(shape) - 1), 1]
    cores = [
        normal((a, n, b), k, dtype) * decay ** np.arange(b)
        for k, (a, n, b) in enumerate(zip(bonds, shape, bonds[1:], strict=False))
    ]
    dense = tensorly.tt_to_tensor(cores)
    return (dense / np.sqrt(np.mean(abs(dense) ** 2))).astype(dtype)


def compress(source, **options):
    return ts.compress(source, method="train", **options)


@pytest.fixture
def tiny_blocks(monkeypatch):
    monkeypatch.setattr(ts.backends.Backend, "block_bytes", 4 << 10)


@pytest.mark.parametrize(("dtype", "tol"), [("f4", 0.1), ("f4", 1e-4), ("c16", 1e-9)])
@pytest.mark.parametrize("axis", [0, 2, 5])
@pytest.mark.thorough
def test_a_stream_meets_its_tolerance(backend, tiny_blocks, dtype, tol, axis):
    data = train(rank=8, dtype=dtype, decay=0.4)
    model = compress(iter(chunks(data, 1, axis)), tol=tol, axis=axis, device=backend)
    assert (model.device, model.dtype, model.error_kind) == (backend.name, dtype, "bound")
    assert error(model, data) <= model.error <= tol


@pytest.mark.parametrize(
    "options", [{"tol": 0.015}, {"rmse": 0.015, "relative_to": "std"}, {"rank": 3}]
)
def test_noise_is_not_kept(monkeypatch, options):
    monkeypatch.setattr(ts.backends.Backend, "block_bytes", 256 << 10)
    data = train((3000, 4, 5, 3, 6))
    data += 0.01 * normal(data.shape)
    model = compress(iter(chunks(data, 7)), **options)
    assert error(model, data) <= 0.015
    assert model.error == pytest.approx(error(model, data), rel=0.5)
    assert max(model.rank) <= 4


def test_a_function_of_eight_variables():
    data = 1 / (1 + sum(np.ix_(*[np.linspace(0, 1, 6)] * 8)))
    model = compress(iter(chunks(data, 1)), tol=1e-6)
    assert error(model, data) <= model.error <= 1e-6
    assert 10 * model.nbytes < ts.compress(data, tol=1e-6).nbytes


@pytest.mark.slow
def test_real_data_against_tensorly():
    data = real("pines")[:144, :144].reshape(12, 12, 12, 12, 10, 20).astype("f4")
    model = compress(data, tol=0.06)
    theirs = tensorly.tt_to_tensor(tensor_train(data, [1, *model.rank, 1]))
    assert error(model, data) == pytest.approx(error(theirs, data), rel=0.02)
    assert error(model, data) <= model.error <= 0.06


def test_the_loss_goes_where_it_saves_most():
    data = real("pines")[:144, :144].reshape(12, 12, 12, 12, 10, 20).astype("f4")
    model = compress(data, tol=0.0885)
    assert error(model, data) <= model.error <= 0.0885
    assert model.nbytes < 10_656  # what equal shares give at this error


@pytest.mark.parametrize(
    "data",
    [
        np.zeros((40, 5, 6)),
        np.full((500, 5, 6), 255, "u1"),
        (288 + low_rank((60, 9, 8), 4)).astype(">f4"),
        np.concatenate([s * low_rank((30, 9, 8), 2) for s in (0, 1e-25, 1e20, 1)]).astype("f4"),
        1e-25 * low_rank((60, 9, 8), 4, dtype="f4"),
        1e200 * low_rank((60, 9, 8), 4),
        low_rank((300, 7), 2),
        np.asfortranarray(low_rank((50, 1, 9, 1, 8), 2, dtype="c8")),
        low_rank((2, 500, 500), 2),
    ],
    ids=range(9),
)
@pytest.mark.parametrize("streamed", [False, True])
def test_awkward_data(monkeypatch, data, streamed):
    if streamed:
        monkeypatch.setattr(ts.backends.Backend, "block_bytes", 1 << 10)
    model = compress(iter(chunks(data, 7)) if streamed else data, tol=3e-4)
    assert error(model, data) <= model.error <= 3e-4
    assert max(model.rank) <= 5


def test_targets_that_cannot_be_met_warn():
    with pytest.warns(ts.ToleranceWarning, match="cap on rank"):
        assert compress(train(), tol=0.01, rank=(1, 2, 2, 2, 2, 2, 1)).rank == (2,) * 5
    with pytest.warns(ts.ToleranceWarning, match="float32"):
        compress(train(dtype="f4"), tol=1e-9)
    with pytest.raises(ValueError, match="6 axes has 5 bonds"):
        compress(train(), rank=(2,) * 6)


def test_memory_follows_the_train(monkeypatch):
    monkeypatch.setattr(ts.backends.Backend, "block_bytes", 64 << 10)
    data, held, take = train((3000, 8, 8, 8)), [], _stream.TrainStream.take

    def watched(stream, piece):
        take(stream, piece)
        held.append(stream.nbytes)

    monkeypatch.setattr(_stream.TrainStream, "take", watched)
    assert error(compress(data, tol=1e-6), data) < 1e-6
    assert max(held) < data.nbytes / 20


def test_indexing_and_hand_offs(backend):
    data = train(dtype="c16")
    model = compress(data, tol=1e-10, device=backend)
    points = tuple(np.random.default_rng(0).integers(SHAPE, size=(9, 6)).T)
    for key in (
        points,
        (..., 1, slice(None, None, -1)),
        (0, 1, 2, 0),
        (slice(None), 0, 0, 0, 0, 1),
    ):
        np.testing.assert_allclose(host(model[key]), data[key], atol=1e-9)
    theirs = model.to_tensorly()
    np.testing.assert_allclose(tensorly.tt_to_tensor(theirs), data, atol=1e-9)
    np.testing.assert_allclose(ts.TensorTrain(theirs), data, atol=1e-9)
    np.testing.assert_allclose(ts.count.tt(model, 3), ts.count.tt(theirs, 3), atol=1e-9)
    with pytest.raises(ValueError, match="bond of 1 at each end"):
        ts.TensorTrain(model.cores[1:])


@pytest.mark.parametrize("dtype", ["f4", "c16"])
@pytest.mark.parametrize("shape", [SHAPE, (90, 70), (2,) * 14, (60, 80, 3)])
@pytest.mark.not_on_jax
def test_the_sketch_recovers_an_exact_train(backend, dtype, shape):
    data = train(shape, dtype=dtype)
    model = ts.TrainSketch(shape, 3, device=backend).add(data).recover()
    assert error(model, data) < close(dtype)
    assert model.error < close(dtype)


@pytest.mark.not_on_jax
def test_any_updates_give_the_same_sketch(backend, small_blocks):
    data = train((9, 40, 5, 30))
    whole, boxes, entries, other = (ts.TrainSketch(data.shape, 2, device=backend) for _ in range(4))
    whole.add(data)
    boxes.add(data[..., 29:], (0, 0, 0, 29)).add(data[:, 7:, :, :29], (0, 7, 0, 0))
    boxes.merge(other.add(data[:, :7, :, :29]))
    assert_same_sums(boxes, whole)
    where = np.random.default_rng(0).integers(data.shape, size=(300, 4))
    dense = np.zeros(data.shape)
    np.add.at(dense, tuple(where.T), np.arange(300.0))
    assert_same_sums(entries.add_entries(where, np.arange(300.0)), whole.add(dense - data), 1e-8)


@pytest.mark.parametrize(
    "data",
    [
        lambda: real("pines")[:128, :128, :64].reshape((4,) * 10).astype("f4"),
        lambda: real("pines")[:128, :128, :16].reshape((2,) * 18).astype("f4"),
        lambda: 1 / (1 + sum(np.ix_(*[np.linspace(0, 1, 5)] * 8))),
        lambda: train((5,) * 8, 20, decay=0.8),
        lambda: train((6,) * 7) + 0.1 * normal((6,) * 7),
    ],
    ids=range(5),
)
@pytest.mark.parametrize("rank", [1, 3, 6])
@pytest.mark.slow
def test_the_sketch_is_near_the_best_train(data, rank):
    data = data()
    model = ts.TrainSketch(data.shape, rank).add(data).recover()
    assert error(model, data) <= 1.6 * error(compress(data, rank=rank), data)
    assert model.error == pytest.approx(error(model, data), rel=0.35)


def test_the_sketch_meets_a_tolerance_or_warns():
    data = train(rank=8, decay=0.3)
    sketch = ts.TrainSketch(SHAPE, 4).add(data)
    loose, tight = sketch.recover(tol=0.2), sketch.recover(rmse=0.02, relative_to="std")
    assert (error(loose, data) <= 0.2, error(tight, data) <= 0.02) == (True, True)
    assert loose.nbytes < tight.nbytes
    with pytest.warns(ts.ToleranceWarning, match="too small"):
        sketch.recover(2, tol=1e-3)
    with pytest.raises(ValueError, match="at most 20"):
        sketch.recover(21)


def test_the_command(run):
    np.save("data.npy", data := train())
    summary = run("compress data.npy -o a.npz --method train --tol 1e-6 --verify --json").json
    assert (summary["rank"], summary["true_error"] < 1e-6) == ([3] * 5, True)
    run("sketch data.npy -o sketch.npz --method train --rank 3")
    run("recover sketch.npz -o b.npz")
    run("expand b.npz -o back.npy")
    run("plot b.npz -o b.png")
    np.testing.assert_allclose(np.load("back.npy"), data, atol=1e-9)


@pytest.mark.parametrize("options", [{"tol": 0.05}, {"rmse": 0.05, "relative_to": "std"}])
def test_parts_merge_and_checkpoints_resume(tiny_blocks, options):
    import dask.array

    data = train((60, 4, 5, 3, 6), 6, decay=0.5)
    data[np.random.default_rng(0).random(data.shape) < 0.02] = np.nan
    merged = compress(dask.array.from_array(data, (7, -1, -1, -1, -1)), **options)
    assert error(merged, data) <= merged.error <= 0.05

    def stop(done, _):
        if done >= 35:
            raise KeyboardInterrupt

    blocks = chunks(data, 7)
    with pytest.raises(KeyboardInterrupt):
        compress(blocks, checkpoint="state", checkpoint_every=0, progress=stop, **options)
    resumed = compress(blocks, checkpoint="state", **options)
    np.testing.assert_allclose(resumed, compress(blocks, **options), atol=1e-9)


def test_the_maps_are_pinned():
    sketch = ts.TrainSketch((30, 40, 50), 1, seed=3).add_entries([[1, 2, 3]], [1.0])
    sums = packed(sketch).arrays
    found = [sums["axis_0"][1, 0, 4], sums["axis_1"][2, 5, 6], sums["axis_2"][3, 7, 0]]
    assert found == pytest.approx([0.371209493325, 0.0, -0.200176001796], rel=1e-9)


def test_a_train_with_more_axes_than_an_array_answers_or_refuses_plainly():
    train = ts.TensorTrain([np.array([1.0, 2.0]).reshape(1, 2, 1)] * 70)
    assert train.norm() == pytest.approx(5.0**35)
    assert (train + train).truncate(1).norm() == pytest.approx(2 * 5.0**35)
    assert train[(1,) * 70] == 2.0**70
    assert train[([0, 1], *[0] * 69)].tolist() == [1, 2]
    part = train.isel(dict.fromkeys(range(69), 0))
    np.testing.assert_allclose(part.to_dense(), [1, 2])
    for ask in (train.to_dense, train.mean, lambda: train[0], lambda: train.eof(1)):
        with pytest.raises(ValueError, match="has 70 axes"):
            ask()
