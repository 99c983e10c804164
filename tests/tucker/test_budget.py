"""Streams of high rank, which are held until they fill their memory."""

import inspect
import pickle

import numpy as np
import pytest

import tensorsketch as ts
from tensorsketch._sketch.sketch import state_of
from tensorsketch.tucker._incremental import accumulator, ledger
from tests.support import assert_orthonormal, chunks, error, feed, low_rank, normal, peak_bytes


def scenes(count, sides=(60, 70), dtype="f4"):
    """Shots of 20 frames. Each has few patterns, but those fill both sides."""
    shots = [
        low_rank((20, *sides), (4, 50, 50), noise=0.01, seed=shot % 7, dtype=dtype, decay=0.93)
        * (1 + shot % 3)
        for shot in range(count // 20)
    ]
    return np.concatenate(shots)


def stream_of(sketch):
    return state_of(sketch)._state


@pytest.mark.parametrize("dtype", ["f4", "c16"])
@pytest.mark.parametrize("memory", [None, 200_000])
@pytest.mark.not_on_jax
@pytest.mark.thorough
def test_held_and_full_streams_on_every_back_end(backend, memory, dtype):
    data = scenes(160, dtype=dtype)
    sketch = ts.IncrementalTucker((None, 60, 70), tol=0.1, memory=memory, device=backend)
    model = feed(sketch, chunks(data, 40)).recover()
    assert (stream_of(sketch).is_full, bool(stream_of(sketch).bases)) == (bool(memory),) * 2
    assert error(model, data) <= model.error <= 0.1
    assert model.nbytes <= (1.6 if memory else 1.05) * ts.tucker.st_hosvd(data, tol=0.1).nbytes
    assert sketch.nbytes < data.nbytes / 3


def test_a_plain_start_does_not_spoil_what_follows():
    data = np.concatenate([np.zeros((40, 60, 70), "f4"), np.ones((40, 60, 70), "f4"), scenes(120)])
    sketch = feed(ts.IncrementalTucker((None, 60, 70), tol=0.1), chunks(data, 40))
    assert not stream_of(sketch).bases
    assert sketch.recover().nbytes <= 1.05 * ts.tucker.st_hosvd(data, tol=0.1).nbytes


def test_low_rank_takes_little_of_a_large_budget():
    data = low_rank((600, 100, 120), 8, noise=0.05, dtype="f4")
    sketch = feed(ts.IncrementalTucker((None, 100, 120), tol=0.08, memory="8GB"), chunks(data, 40))
    assert sketch.nbytes < data.nbytes / 200


@pytest.mark.parametrize("in_memory", [False, True])
@pytest.mark.thorough
def test_ten_times_the_budget_takes_the_budget_and_the_model(monkeypatch, in_memory):
    monkeypatch.setattr(ts.backends.Backend, "block_bytes", 200_000)
    data, memory, found = scenes(300, (200, 160)), 3_800_000, []
    source = data if in_memory else iter(chunks(data, 5))
    # The core's pages are touched only as the layers are freed, which tracemalloc cannot see.
    peak = peak_bytes(lambda: found.append(ts.compress(source, tol=0.3, memory=memory)))
    (model,) = found
    assert peak < memory + 2 * model.nbytes + 1_000_000 < data.nbytes
    assert error(model, data) <= model.error <= 0.3
    assert_orthonormal(model)


def test_a_full_stream_whose_slices_repeat_stops_growing():
    patterns = low_rank((120, 40, 50), (120, 30, 30), decay=0.97, dtype="f4").reshape(120, -1)
    data = (normal((2400, 120), dtype="f4") @ patterns).reshape(-1, 40, 50)
    sketch = feed(ts.IncrementalTucker((None, 40, 50), tol=0.1, memory=50_000), chunks(data, 40))
    assert stream_of(sketch).is_full
    assert sketch.recover().nbytes < 1.3 * ts.compress(data, tol=0.1).nbytes


def test_a_full_stream_keeps_room_to_fold_all_its_slices():
    data = normal((2000, 40, 60), dtype="f4").cumsum(axis=0).cumsum(axis=2)
    sketch = feed(ts.IncrementalTucker((None, 40, 60), tol=0.025, memory="1MB"), chunks(data, 10))
    assert stream_of(sketch).is_full
    assert sketch.recover().nbytes < 3 * ts.compress(data, tol=0.025).nbytes


def test_a_large_state_is_not_cut_again_and_can_go_on(small_blocks):
    data = scenes(400)
    sketch = feed(ts.IncrementalTucker((None, 60, 70), tol=0.1, memory=1), chunks(data[:300], 10))
    first, again = sketch.recover(), sketch.recover()
    np.testing.assert_array_equal(first, again)
    assert first.rank[1:] == stream_of(sketch).core.shape[1:]
    model = pickle.loads(pickle.dumps(sketch)).append(data[300:]).recover()
    assert error(model, data) <= model.error <= 0.1


def test_a_hard_stretch_after_the_memory_is_full_still_spends_its_error():
    easy = low_rank((200, 60, 70), (40, 12, 12), noise=0.01, dtype="f4", decay=0.9)
    data = np.concatenate([easy, scenes(200)])
    model = ts.compress(chunks(data, 40), tol=0.2, memory=20_000)
    assert 0.16 < error(model, data) <= 0.2


@pytest.mark.parametrize("budgets", [(None, 1), (1, None), (1, 1), (None, None)])
def test_streams_in_any_states_merge(budgets):
    data = scenes(160)
    first, second = (
        feed(ts.IncrementalTucker((None, 60, 70), tol=0.1, memory=memory), chunks(part, 40))
        for memory, part in zip(budgets, np.split(data, 2), strict=True)
    )
    model = first.merge(second).append(data[:40]).recover()
    assert error(model, np.concatenate([data, data[:40]])) <= model.error <= 0.1


def test_a_held_block_is_a_copy():
    data, sketch = scenes(120), ts.IncrementalTucker((None, 60, 70), tol=0.1)
    state_of(sketch)._batch_slices = lambda most: 1
    buffer = np.empty_like(data[:3])
    for block in chunks(data, 3):
        buffer[...] = block
        sketch.append(buffer)
    assert error(sketch.recover(), data) <= 0.1


def test_a_checkpoint_resumes_under_another_budget(small_blocks, run):
    np.save("in.npy", data := scenes(120))

    def stop(done, total):
        if done > 60:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        ts.compress("in.npy", tol=0.1, checkpoint="state", progress=stop)
    run("compress in.npy -o out.npz --tol 0.1 --checkpoint state --memory 100kB")
    model = ts.load("out.npz")
    assert error(model, data) <= model.error <= 0.1
    assert model.nbytes != ts.compress("in.npy", tol=0.1).nbytes


@pytest.mark.parametrize("memory", [0, -5, np.nan, np.inf, "lots", "2 GBs", "-1GB", "", [1], True])
def test_a_bad_budget_is_refused(memory):
    with pytest.raises((ValueError, TypeError), match="memory"):
        ts.compress(np.ones((3, 3)), tol=0.1, memory=memory)


def test_a_window_takes_no_budget():
    with pytest.raises(ValueError, match="window or memory"):
        ts.IncrementalTucker((None, 5), 2, window=9, memory="1GB")


def test_a_block_reaches_its_kernel_in_ten_frames(monkeypatch):
    depths, absorb = [], accumulator.absorb

    def counted(*arguments):
        depths.append([frame.function for frame in inspect.stack(0)].index("compress") + 1)
        return absorb(*arguments)

    monkeypatch.setattr(accumulator, "absorb", counted)
    monkeypatch.setattr(ts.backends.Backend, "block_bytes", 200_000)
    ts.compress(iter(chunks(scenes(40), 20)), tol=0.1)
    assert depths[0] <= 10


@pytest.mark.parametrize("seed", range(20))
def test_the_ledger_bounds_any_projections(seed):
    """Random subspaces lose much, and their losses overlap far more than a stream's do."""
    rng, account, width = np.random.default_rng(seed), ledger.Ledger(), 1
    data = model = np.zeros((0, 6))
    for _ in range(8):
        if rng.random() < 0.5 and width < 6:
            account, width = account.with_new_bases(), width + 1
        block = rng.normal(size=(1, 6)) + 0.2 * rng.normal(size=(3, 6))
        account = account.with_loss("current", np.sum(block[:, width:] ** 2))
        data, model = np.vstack([data, block]), np.vstack([model, block * (np.arange(6) < width)])
        rows = np.linalg.svd(model @ rng.normal(size=(6, max(1, width - 1))), False)[0]
        folded = rows @ rows.T @ model
        kind = "later" if account.earlier else "orthogonal"
        account, model = account.with_loss(kind, np.sum((model - folded) ** 2)), folded
        assert np.sum((data - model) ** 2) <= account.bound * (1 + 1e-12)
