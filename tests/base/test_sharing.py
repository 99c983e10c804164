"""Sketches and models that threads, copies or a library's modes share."""

import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import tensorsketch as ts
from tests.support import assert_same_sums, error, low_rank, snapshot

DATA = low_rank((64, 12, 6), 2)
LINEAR = [ts.TuckerSketch, ts.TwoSidedSketch, ts.CountSketch]


@pytest.fixture
def eager_switching():
    before = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    yield
    sys.setswitchinterval(before)


@pytest.mark.parametrize("kind", LINEAR)
def test_no_block_is_lost_when_threads_feed_one_sketch(eager_switching, kind):
    with ThreadPoolExecutor(8) as pool:
        for _ in range(15):
            sketch = kind(DATA.shape, 3)
            tasks = [pool.submit(sketch.add, DATA[i : i + 8], (i, 0, 0)) for i in range(0, 64, 8)]
            assert all(task.result() is sketch for task in tasks)
            assert_same_sums(sketch, kind(DATA.shape, 3).add(DATA))


def test_no_slice_is_lost_when_threads_append(eager_switching):
    sketch = ts.IncrementalTucker((None, 12, 6), tol=1e-6)
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(sketch.append, [DATA] * 16))
    assert error(sketch.recover(), np.tile(DATA, (16, 1, 1))) <= 1e-6


@pytest.mark.parametrize("kind", LINEAR)
def test_a_sketch_outlives_inference_mode(kind):
    torch = pytest.importorskip("torch", reason="PyTorch is not installed")
    with torch.inference_mode():
        sketch = kind(DATA.shape, 3).add(torch.from_numpy(DATA))
    assert_same_sums(sketch.add(torch.from_numpy(DATA)), kind(DATA.shape, 3).add(2 * DATA))


def test_a_copy_on_the_same_device_shares_nothing():
    model = ts.tucker.hooi(DATA, 2)
    before, copy = snapshot(model), model.to("cpu")
    for part in (copy.core, *copy.factors):
        part[...] = 0
    assert snapshot(model) == before
