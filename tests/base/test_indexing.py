import numpy as np
import pytest
from hypothesis import given
from hypothesis.extra import numpy as strategies

import tensorsketch as ts
from tests.support import host, low_rank, peak_bytes

SHAPE = (30, 20, 25)
MODEL = ts.tucker.hosvd(low_rank(SHAPE, 3), 3)
DENSE = np.einsum("abc,ia,jb,kc->ijk", MODEL.core, *MODEL.factors)
MANY = np.arange(40) * 7 % 20
KEYS = [
    (3, 4, 5),
    -1,
    np.int32(2),
    (..., slice(None, None, -3)),
    (None, 2, slice(5, 900), None),
    slice(4, 4),
    [],
    [2, 2, -1],
    ([0, 1], slice(None), [2, 3]),
    (0, slice(2, 6), [2, 3]),
    (slice(2), [0, 1], ..., [2, 3]),
    (MANY, MANY[::-1], MANY),
    (MANY, slice(3), MANY[::-1]),
    np.ix_([0, 3], [1, 2, 5], [4]),
    DENSE[:, :, 0] > 1,
    DENSE > 2,
    np.array([1, 200], np.uint8)[:1],
]


def check(model, key):
    found, expected = model[key], DENSE[key]
    assert tuple(found.shape) == expected.shape
    np.testing.assert_allclose(host(found), expected, atol=1e-12)


@pytest.mark.parametrize("key", KEYS, ids=range(len(KEYS)))
def test_keys_select_what_numpy_does(backend, key):
    check(MODEL.to(backend), key)


@given(
    strategies.basic_indices(SHAPE, allow_newaxis=True) | strategies.integer_array_indices(SHAPE)
)
def test_any_key(key):
    check(MODEL, key)


@pytest.mark.parametrize(
    "key", [30, -31, (0, 0, 0, 0), 1.5, "a", [0.5], (..., ...), ([0, 1], [0, 1, 2]), [True, False]]
)
def test_bad_keys(key):
    with pytest.raises(IndexError):
        MODEL[key]


def test_only_the_part_asked_for_is_rebuilt():
    column = np.full((100_000, 1), 100_000**-0.5)
    huge = ts.Tucker(np.full((1, 1, 1), 100_000**1.5), [column] * 3)
    points = np.arange(5000)
    assert peak_bytes(lambda: (huge[7, :, 40:44], huge[points, points, points])) < 20e6
    np.testing.assert_allclose(huge[points, points, points], 1)
    with pytest.raises(ValueError, match="8 PB"):
        huge.to_dense()
