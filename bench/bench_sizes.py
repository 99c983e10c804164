"""Bytes against true error on real data, beside low-rank libraries and lossy codecs.

Everyone stores float32. ZFP and SZ bound each element's error, so their setting is searched
for the same relative Frobenius error.
"""

import h5py
import hdf5plugin
import numpy as np
import pytest

import tensorsketch as ts
from bench import peers
from bench.harness import error_against
from tests.support import real

CASES = [
    ("pines", 0.05),
    ("pines", 0.01),
    ("a1b", 1e-3),
    ("a1b", 1e-4),
    ("bikes", 0.1),
    ("taxi", 0.1),
]
CODECS = {
    "ZFP": lambda bound: hdf5plugin.Zfp(accuracy=bound),
    "SZ3": lambda bound: hdf5plugin.SZ3(absolute=bound),
}


def through(data, codec):
    with h5py.File("codec.h5", "w") as file:
        file.create_dataset("x", data=data, chunks=data.shape, compression=codec)
    with h5py.File("codec.h5") as file:
        return file["x"].id.get_storage_size(), error_against(data)(file["x"][()])


def searched(data, codec, tol, steps):
    """Return the smallest size, and its error, that the codec gives within a tolerance."""
    low = tol * np.sqrt(np.mean(np.square(data, dtype=float)))
    found, high = [through(data, codec(low))], 256 * low
    for _ in range(steps):
        middle = np.sqrt(low * high)
        found.append(through(data, codec(middle)))
        low, high = (middle, high) if found[-1][1] <= tol else (low, middle)
    return min(pair for pair in found if pair[1] <= tol)


@pytest.mark.parametrize(("name", "tol"), CASES)
def test_size_against_error(bench, settings, name, tol):
    data = np.ascontiguousarray(
        real(name)[: settings.pick(None, 6), : settings.pick(None, 30)], "f4"
    )
    model = bench.whole(lambda: ts.compress(data, tol=tol))
    hosvd = peers.pyttb_hosvd(data, tol=tol)
    hooi = peers.tensorly_tucker(data, model.rank, n_iter_max=5, svd="randomized_svd")
    theirs = hosvd.run()
    rows = {
        "ours": (model.nbytes, error_against(data)(model)),
        "pyttb hosvd": (4 * peers.pyttb_numbers(theirs), hosvd.error(theirs)),
        "TensorLy HOOI at our ranks": (model.nbytes, hooi.error(hooi.run())),
    } | {label: searched(data, codec, tol, settings.pick(7, 1)) for label, codec in CODECS.items()}
    for label, (size, error) in rows.items():
        bench.note(f"{name}, tol {tol}", label, size=size, error=error, fold=data.nbytes / size)
