"""Test data, and slow, obvious oracles."""

import functools
import os
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pytest

import tensorsketch as ts
from examples import sample_data
from tensorsketch._base.stored import packed

DTYPES = ["float32", "float64", "complex64", "complex128"]


def normal(shape, seed=0, dtype="float64"):
    rng = np.random.default_rng(seed)
    values = rng.standard_normal(shape)
    if np.dtype(dtype).kind == "c":
        values = values + 1j * rng.standard_normal(shape)
    return values.astype(dtype)


def multiply(core, matrices):
    for mode, matrix in enumerate(matrices):
        core = np.moveaxis(np.tensordot(matrix, core, (1, mode)), 0, mode)
    return np.ascontiguousarray(core)


def unfold(tensor, mode):
    return np.moveaxis(tensor, mode, 0).reshape(tensor.shape[mode], -1)


def low_rank(shape, rank, noise=0.0, seed=0, dtype="float64", decay=1.0):
    """A tensor of this multilinear rank and unit mean square, plus relative noise."""
    wide = np.result_type(dtype, "float64")
    ranks = np.minimum(rank, shape)
    factors = [
        np.linalg.qr(normal((n, r), (seed, mode), wide))[0] * decay ** np.arange(r)
        for mode, (n, r) in enumerate(zip(shape, ranks, strict=True))
    ]
    signal = multiply(normal(tuple(ranks), (seed, 100), wide), factors)
    signal /= np.sqrt(np.mean(abs(signal) ** 2))
    return (signal + noise * normal(shape, (seed, 101), wide)).astype(dtype)


def host(array):
    return np.asarray(
        ts.backends.backend_of(array).to_host(array) if array.ndim else complex(array)
    )


def error(model, data):
    """The true relative error, over the cells that are not NaN."""
    dense = host(model.to_dense()) if hasattr(model, "to_dense") else host(model)
    data = np.asarray(data, np.result_type(data.dtype, "float64"))
    assert dense.shape == data.shape
    seen = ~np.isnan(data)
    scale = abs(data[seen]).max() or 1.0
    difference = np.linalg.norm((dense[seen] - data[seen]) / scale)
    return float(difference / (np.linalg.norm(data[seen] / scale) or 1.0))


def close(dtype):
    return 2e-4 if np.finfo(dtype).bits == 32 else 1e-10


def assert_orthonormal(model):
    for factor in map(host, model.factors):
        gram = factor.conj().T @ factor
        np.testing.assert_allclose(gram, np.eye(len(gram)), atol=close(factor.dtype))


def chunks(data, size, axis=0):
    before = (slice(None),) * (axis % data.ndim)
    return [data[(*before, slice(at, at + size))] for at in range(0, data.shape[axis] or 1, size)]


def feed(sketch, blocks):
    for block in blocks:
        sketch.append(block)
    return sketch


def snapshot(item):
    """Everything that a sketch or a result holds, in a form that compares exactly."""
    _, fields, arrays = packed(item)
    return repr(fields), {name: (a.shape, a.tobytes()) for name, a in arrays.items()}


def assert_same_sums(sketch, other, atol=1e-9):
    ours, theirs = (packed(linear).arrays for linear in (sketch, other))
    assert ours.keys() == theirs.keys()
    for name, values in theirs.items():
        np.testing.assert_allclose(ours[name], values, atol=atol)


def peak_bytes(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def shared(name):
    """A file in the folder of real data that TENSORSKETCH_DATA names."""
    if not os.environ.get("TENSORSKETCH_DATA"):
        pytest.skip("TENSORSKETCH_DATA does not name the folder of real data")
    return Path(os.environ["TENSORSKETCH_DATA"], name)


def _raw(file, shape):
    return np.fromfile(shared(file), "<f4").reshape(shape)


def _matlab(file, variable):
    from scipy.io import loadmat

    return loadmat(shared(file))[variable]


def _field(file, variable, **options):
    import xarray

    with (
        warnings.catch_warnings(action="ignore"),  # of a NaN fill value on packed integers
        xarray.open_dataset(shared(file), decode_times=False, **options) as data,
    ):
        return data[variable].values


def _mri():
    import nibabel

    return np.asarray(nibabel.load(shared("imaging/ch2.nii.gz")).dataobj[:, :, 60:124])


def _colloid():
    from PIL import Image

    frames = sorted(shared("imaging/bulk_water").glob("*.png"))
    return np.stack([np.asarray(Image.open(frame))[:256, :256, 0] for frame in frames])


_SHARED = {
    "airport": lambda: _matlab("video/airport_hall_testVideo.mat", "D"),
    "hall": lambda: _matlab("video/hall_qcif.mat", "hall_qcif"),
    "nyc": lambda: _matlab("traffic/NYC_tensor.mat", "tensor"),
    "hangzhou": lambda: _matlab("traffic/Hangzhou_tensor.mat", "tensor"),
    "taxi": lambda: np.load(shared("traffic/yellow_taxi_trip_2020.npz"))["arr_0"],
    "vorticity": lambda: _raw("simulation/vorticity.128_128_41", (41, 128, 128)),
    "wmag": lambda: _raw("simulation/wmag91.float", (91, 91, 91)),
    "isabel": lambda: np.load(shared("simulation/isabel_speed.npz"))["speed"],
    "fingers": lambda: np.load(shared("simulation/viscous_fingers.npz"))["density"],
    "trefht": lambda: _field("climate/TREFHT.B06.57.atm.1890-1999ANN.nc", "TREFHT"),
    "t2m": lambda: _field("climate/era5-2mt-2019-03-uk.grib", "t2m", engine="cfgrib", indexpath=""),
    "era_u": lambda: _field("climate/eraint_uvz.nc", "u"),
    "jasper": lambda: _matlab("imaging/jasperRidge2_R198.mat", "Y").reshape(198, 100, 100),
    "seismic": lambda: _raw("imaging/real3d.bin", (10, 100, 300)),
    "mri": _mri,
    "colloid": _colloid,
}


@functools.cache
def real(name):
    """A real tensor, from the folder of real data or from the package that ships it."""
    return (_SHARED.get(name) or getattr(sample_data, name))()
