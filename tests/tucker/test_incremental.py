import functools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tensorsketch as ts
from tensorsketch._sketch.sketch import state_of
from tests.support import assert_orthonormal, chunks, error, feed, low_rank, normal


def moving_blob(shape, seed):
    grids = np.ix_(*(np.linspace(0, 1, n) for n in shape))
    return np.exp(-sum((grid - grids[0]) ** 2 for grid in grids[1:]) * (5 + seed % 200))


def spikes(shape, seed):
    return low_rank(shape, 1, seed=seed) + 50 * (normal(shape, seed) > 3)


def echoes(shape, seed):
    """Faint early copies of what comes later: what was lost overlaps what is added."""
    loud = np.arange(shape[0]).reshape(-1, *[1] * (len(shape) - 1)) >= shape[0] // 2
    level = np.where(loud, 1.0, (seed % 19 - 9) / 50)
    return low_rank((1, *shape[1:]), 1, seed=seed) + level * normal(shape[1:], seed)


def swelling(shape, seed):
    return (normal(shape, seed).T * np.logspace(0, seed % 13 - 6, shape[0])).T


STREAMS = [
    moving_blob,
    spikes,
    echoes,
    swelling,
    normal,
    lambda shape, seed: low_rank(shape, 30, seed=seed, decay=0.6),
    lambda shape, seed: low_rank(shape, 2, noise=0.1, seed=seed),
    lambda shape, seed: 288 + low_rank(shape, 9, noise=0.01, seed=seed, decay=0.8),
    lambda shape, seed: np.concatenate(
        [low_rank((7, *shape[1:]), 2, seed=seed + i) for i in range(shape[0] // 7 + 1)]
    ),
]


def in_a_tree(sketches):
    while len(sketches) > 1:
        sketches = [
            functools.reduce(lambda a, b: a.merge(b), sketches[i : i + 2])
            for i in range(0, len(sketches), 2)
        ]
    return sketches[0]


@settings(max_examples=250)
@given(
    stream=st.sampled_from(STREAMS),
    length=st.integers(1, 260),
    sides=st.lists(st.integers(1, 16), min_size=1, max_size=3),
    seed=st.integers(0, 1000),
    tol=st.sampled_from([0.9, 0.5, 0.2, 0.105, 0.03, 1e-3, 1e-4]),
    dtype=st.sampled_from(["f4", "f8", "c16"]),
    size=st.integers(1, 300),
    batch=st.sampled_from([1, 32]),
    parts=st.sampled_from([1, 1, 2, 7]),
    memory=st.sampled_from([None, None, 1, 3000, 50_000]),
)
@pytest.mark.thorough
def test_no_stream_breaks_the_tolerance(
    stream, length, sides, seed, tol, dtype, size, batch, parts, memory
):
    data = stream((length, *sides), seed)
    data = (data * np.exp(1j * data) if dtype == "c16" else data).astype(dtype)
    sketches = []
    for part in np.array_split(data, parts):
        sketch = ts.IncrementalTucker((None, *sides), tol=tol, memory=memory)
        state_of(sketch)._batch_slices = lambda most: batch
        sketches.append(feed(sketch, chunks(part, size)))
    model = in_a_tree(sketches).recover()
    assert error(model, data) <= model.error <= tol
    assert model.error_kind == "bound"
    assert_orthonormal(model)


@pytest.mark.parametrize("dtype", ["f4", "c16"])
def test_tolerance_and_merging_on_every_back_end(backend, dtype):
    data = low_rank((150, 30, 20), 15, noise=0.02, decay=0.7, dtype=dtype)
    parts = [
        feed(ts.IncrementalTucker((None, 30, 20), tol=0.05, device=backend), chunks(part, 40))
        for part in (data[:70], data[70:])
    ]
    model = parts[0].merge(parts[1]).recover()
    assert error(model, data) <= model.error <= min(0.05, 1.1 * error(model, data))
    assert model.nbytes <= 1.1 * ts.tucker.st_hosvd(data, tol=0.05).nbytes


@pytest.mark.not_on_jax
def test_large_blocks_are_sampled_on_every_back_end(backend):
    data = low_rank((400, 40, 130), 30, noise=0.05, decay=0.9, dtype="c16")
    sketch = feed(ts.IncrementalTucker((None, 40, 130), 5, device=backend), chunks(data, 200))
    assert error(sketch.recover(), data) <= 1.02 * ts.tucker.hooi(data, 5).error


@pytest.mark.parametrize("stream", STREAMS[:2] + STREAMS[5:8])
@pytest.mark.parametrize("parts", [1, 5])
def test_rank_is_near_hooi(stream, parts):
    data = stream((200, 40, 50), 3)
    pieces = np.array_split(data, parts)
    model = in_a_tree(
        [feed(ts.IncrementalTucker((None, 40, 50), 6), chunks(p, 9)) for p in pieces]
    ).recover()
    assert error(model, data) <= 1.03 * ts.tucker.hooi(data, 6).error
    assert (model.rank, model.error_kind) == ((6, 6, 6), "estimate")
    assert model.error == pytest.approx(error(model, data), rel=0.05)


def test_a_lone_spike_after_a_quiet_stretch_is_found():
    data = low_rank((400, 64, 64), 3, noise=0.01)
    data[370, 5, 9] = 400
    model = feed(ts.IncrementalTucker((None, 64, 64), 4), chunks(data, 40)).recover()
    assert model[370, 5, 9] == pytest.approx(400, rel=1e-3)


def test_a_floor_of_noise_is_not_stored():
    data = low_rank((200, 150, 150), 5, noise=0.1)
    sketch = feed(ts.IncrementalTucker((None, 150, 150), tol=0.11), chunks(data, 40))
    assert sketch.nbytes < data.nbytes / 100
    assert sketch.recover().rank == (5, 5, 5)


def test_a_smooth_stream_at_a_tight_tolerance():
    data = moving_blob((300, 50, 60), 30)
    model = feed(ts.IncrementalTucker((None, 50, 60), tol=1e-11), chunks(data, 1)).recover()
    assert error(model, data) <= model.error <= 1e-11
    assert model.nbytes <= 1.1 * ts.tucker.st_hosvd(data, tol=1e-11).nbytes


def test_ranks_are_cut_to_lengths_and_filled_past_the_true_rank():
    data = np.broadcast_to(low_rank((200, 5), 2), (500, 200, 5))
    model = ts.IncrementalTucker((None, 200, 5), (10, 10, 6)).append(data).recover()
    assert model.rank == (10, 10, 5)
    assert_orthonormal(model)
    assert error(model, data) < 1e-12


def test_rank_caps_a_tolerance():
    data = low_rank((120, 40, 40), 30, decay=0.8)
    roomy = feed(ts.IncrementalTucker((None, 40, 40), 25, tol=0.1), chunks(data, 40)).recover()
    assert error(roomy, data) <= roomy.error <= 0.1
    assert max(roomy.rank) < 25
    sketch = feed(ts.IncrementalTucker((None, 40, 40), 3, tol=0.01), chunks(data, 40))
    with pytest.warns(ts.ToleranceWarning, match="cap on rank"):
        capped = sketch.recover()
    assert capped.rank == (3, 3, 3)
    assert error(capped, data) <= 1.03 * ts.tucker.hooi(data, 3).error


def test_a_tolerance_below_the_precision_warns_with_a_true_bound():
    data = low_rank((60, 20, 20), 4, dtype="f4")
    with pytest.warns(ts.ToleranceWarning, match="rounding in float32"):
        model = ts.IncrementalTucker((None, 20, 20), tol=1e-9).append(data).recover()
    assert error(model, data) <= model.error < 1e-5


@pytest.mark.slow
def test_a_thousand_merges_keep_the_tolerance():
    data = low_rank((2000, 16, 14), 12, noise=0.01, decay=0.7)
    leaves = [ts.IncrementalTucker((None, 16, 14), tol=0.05).append(b) for b in chunks(data, 2)]
    model = in_a_tree(leaves).recover()
    assert error(model, data) <= model.error <= 0.05
    assert model.nbytes < 2 * ts.tucker.st_hosvd(data, tol=0.05).nbytes
