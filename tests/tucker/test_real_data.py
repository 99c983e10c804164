"""Accuracy and size on real tensors, beside TensorLy and pyttb."""

import functools

import numpy as np
import pytest

import tensorsketch as ts
from tests.support import chunks, error, real

TOLERANCES = {"pines": (0.05, 0.02), "a1b": (1e-3, 3e-4), "bikes": (0.1,), "taxi": (0.3, 0.1)}


@functools.cache
def hooi_error(name):
    import tensorly

    data = real(name).astype(float)
    start = ts.tucker.st_hosvd(data, 10)  # TensorLy's own start takes full SVDs, and minutes
    found = tensorly.decomposition.tucker(data, [10] * 3, init=tuple(start), n_iter_max=8)
    return error(tensorly.tucker_to_tensor(found), data)


@pytest.mark.parametrize("name", TOLERANCES)
@pytest.mark.slow
def test_against_hooi(name):
    data, best = real(name), hooi_error(name)
    assert error(ts.compress(data, rank=10), data) <= 1.03 * best
    assert error(ts.compress(iter(chunks(data, 1)), rank=10), data) <= 1.03 * best
    sketch = ts.TuckerSketch(data.shape, 10).add(data)
    papers = np.prod(np.minimum(data.shape, 43)) + 21 * sum(data.shape)
    assert sketch.nbytes <= 1.1 * papers * sketch.dtype.itemsize
    assert error(sketch.recover(), data) <= 1.45 * best


@pytest.mark.parametrize(("name", "tol"), [(n, t) for n in TOLERANCES for t in TOLERANCES[n]])
@pytest.mark.slow
def test_against_pyttb(name, tol):
    import pyttb

    data = real(name)
    theirs = pyttb.hosvd(pyttb.tensor(np.asfortranarray(data, float)), tol, verbosity=0)
    numbers = theirs.core.data.size + sum(factor.size for factor in theirs.factor_matrices)
    for source in (data, iter(chunks(data, 1))):
        model = ts.compress(source, tol=tol)
        true = error(model, data)
        assert true <= model.error <= min(tol, 1.1 * true)
        assert model.nbytes <= 1.1 * numbers * model.dtype.itemsize
