"""What linear sketches have in common."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tensorsketch as ts
from tests.support import assert_same_sums, chunks, feed, normal, peak_bytes, snapshot

MAKERS = (
    {"train": lambda shape, **more: ts.TrainSketch(shape, 2, **more)}
    | {
        f"tucker-{maps}": lambda shape, maps=maps, **more: ts.TuckerSketch(
            shape, 2, maps=maps, **more
        )
        for maps in ("khatri-rao", "gaussian", "rademacher", "sparse", "ssrft")
    }
    | {
        f"two-sided-{maps}": lambda shape, maps=maps, **more: ts.TwoSidedSketch(
            shape, 1, maps=maps, **more
        )
        for maps in ("gaussian", "srht", "count")
    }
    | {
        "count": lambda shape, **more: ts.CountSketch(shape, 5, repeats=2, **more),
        "count-one-mode": lambda shape, **more: ts.CountSketch(
            shape, [3, *[None if (n or 0) < 99 else 7 for n in shape[1:]]], **more
        ),
    }
)
SHAPE = (17, 4, 19)
DATA = normal(SHAPE)


@pytest.fixture(params=MAKERS)
def make(request):
    return MAKERS[request.param]


def assert_same(sketch, other):
    assert sketch.shape == other.shape
    assert_same_sums(sketch, other)


@pytest.mark.parametrize("shape", [SHAPE, (17, 4, None)])
def test_blocks_entries_and_removals_agree(make, backend, shape):
    sketch, extra = make(shape, device=backend), normal((3, 2, 5), 1)
    sketch.add(DATA[9:, :, 4:], at=(9, 0, 4)).add(extra, at=(2, 1, 7)).add(DATA[:9])
    where = np.array(list(np.ndindex(8, 4, 4))) + np.array([9, 0, 0])
    halves = np.tile(DATA[tuple(where.T)] / 2, 2)
    sketch.add_entries(np.tile(where, (2, 1)), halves).add(-extra, at=(2, 1, 7))
    assert_same(sketch, make(shape).add(DATA))


@settings(max_examples=10)
@given(size=st.integers(1, 20), axis=st.integers(0, 2))
def test_block_sizes_change_nothing(make, size, axis):
    shape = [None if mode == axis else n for mode, n in enumerate(SHAPE)]
    assert_same(feed(make(shape), chunks(DATA, size, axis)), make(shape).add(DATA))


@pytest.mark.thorough
def test_working_blocks_change_nothing(make, monkeypatch):
    data = normal((30, 9, 20, 7))
    whole = make(data.shape).add(data)
    monkeypatch.setattr(ts.backends.Backend, "block_bytes", 8 << 10)
    assert_same(make(data.shape).add(data), whole)
    assert_same(make(data.shape).add(np.asfortranarray(data)), whole)


def test_merge_sums(make, backend):
    shape = (None, 4, 19)
    first = make(shape, device=backend).append(DATA[:6])
    second = make(shape).add(DATA[6:], (6, 0, 0))
    assert_same(first.merge(second), make(shape).add(DATA))


def test_merge_refuses_overlap_and_other_seeds(make):
    sketch = make(SHAPE).append(DATA[:6])
    before = snapshot(sketch)
    with pytest.raises(ValueError, match="both sketches appended positions 0 to 3"):
        sketch.merge(make(SHAPE).append(DATA[:4]))
    with pytest.raises(ValueError, match="seed differs"):
        sketch.merge(make(SHAPE, seed=1))
    assert snapshot(sketch) == before


@pytest.mark.parametrize("shape", [(15_000, 15_000, 10_000), (70_000, 70_000, 2)])
@pytest.mark.slow
def test_entries_are_never_made_dense(make, shape):
    where = np.random.default_rng(0).integers(shape, size=(1000, 3))
    if isinstance(make(SHAPE), ts.TwoSidedSketch) and shape[2] > 2:
        shape, where = (*shape[:2], 20), where % (*shape[:2], 20)  # it keeps its tubes whole
    values, narrow = normal(1000), make(shape)
    peak = peak_bytes(lambda: narrow.add_entries(where.astype(np.int32), values))
    assert peak < max(100e6, 2 * narrow.nbytes)  # a train's sums have two bonds for each position
    assert_same(narrow, make(shape).add_entries(where, values))


@pytest.mark.parametrize(
    ("indices", "values", "kind", "message"),
    [
        ([[0, 0, 0], [0, 4, 0]], [1, 2], ValueError, r"indices\[1\] is \(0, 4, 0\).*0 to 3"),
        ([[-1, 0, 0]], [1], ValueError, "out of range"),
        ([[0.0, 1, 0]], [1], TypeError, "must be integers"),
        ([[0, 1]], [1], ValueError, r"\(count, 3\)"),
        ([[0, 1, 0]], [1, 2], ValueError, r"\(count,\)"),
        ([[0, 1, 0], [1, 1, 1]], [1, np.nan], ValueError, r"NaN at index \(1,\)"),
    ],
)
def test_bad_entries_change_nothing(make, indices, values, kind, message):
    sketch = make(SHAPE).add(DATA)
    before = snapshot(sketch)
    with pytest.raises(kind, match=message):
        sketch.add_entries(indices, values)
    assert snapshot(sketch.add_entries([], [])) == before


@pytest.mark.parametrize("at", [(15, 0, 0), (-1, 0, 0), (0, 0), 3, (0.5, 0, 0)])
def test_bad_offsets(make, at):
    with pytest.raises((TypeError, ValueError), match=r"at|offset"):
        make(SHAPE).add(DATA[:3], at)
