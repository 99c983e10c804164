"""Checks that every rank runs. `test_mpi.py` starts it."""

import numpy as np
import pytest
from mpi4py import MPI

import tensorsketch as ts
from tests.backends import double
from tests.support import assert_same_sums, error, low_rank, real

rank, size = MPI.COMM_WORLD.rank, MPI.COMM_WORLD.size
data = low_rank((31, 40, 30), 12, noise=0.01, decay=0.7)
start, stop = len(data) * rank // size, len(data) * (rank + 1) // size

for kind in (ts.TuckerSketch, ts.TwoSidedSketch, ts.CountSketch):
    own = kind((None, 40, 30), 3).add(data[start:stop], (start, 0, 0))
    merged, whole = ts.cluster.merge(own), kind((None, 40, 30), 3).add(data)
    assert own.shape[0] == stop
    assert_same_sums(merged, whole)

merged = ts.cluster.merge(ts.FrequentDirections((None, 40, 30), 6).append(data[start:stop]))
assert ts.tubal.covariance_error(data, merged.directions()) <= merged.error_bound

model = ts.compress(real("a1b"), tol=0.001, mpi=True)
assert error(model, real("a1b")) <= model.error <= 0.001
assert model.nbytes <= 1.2 * ts.compress(real("a1b"), tol=0.001).nbytes

gappy = np.where(np.random.default_rng(0).random(data.shape) < 0.1, np.nan, data)
for method in ("incremental", "tucker-sketch", "two-sided", "frequent-directions"):
    for tensor in (gappy, data[:1]):  # the second has fewer slices than ranks
        model = ts.compress(tensor, tol=0.1, method=method, mpi=MPI.COMM_WORLD)
        assert (np.isnan(model.to_dense()) == np.isnan(tensor)).all()
        assert error(model, tensor) <= 0.1

alone, together = (ts.fill(gappy[:, :16, :12], memory="1MB", mpi=mpi) for mpi in (False, True))
np.testing.assert_allclose(together.values, alone.values, atol=0.01)
with pytest.raises(ValueError, match="rank 0: every cell of the source is missing"):
    ts.fill(gappy * np.nan, mpi=True)

with pytest.raises(ValueError, match="rank 0: cannot merge: seed differs"):
    ts.cluster.merge(ts.TuckerSketch(data.shape, 2, seed=rank).add(data))

double.install()
assert ts.cluster.local_device() == f"cuda:{rank % 2}"
assert ts.compress(data, rank=2, device="cuda", mpi=True).device == f"cuda:{rank % 2}"
print("checked")
