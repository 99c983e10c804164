"""The codec and a model beside SPERR, SZ3 and ZFP (hdf5plugin), on real arrays in float32."""

import io

import h5py
import hdf5plugin
import numpy as np
import pytest
from threadpoolctl import threadpool_limits

import tensorsketch as ts
from bench.harness import Runner
from tests.support import real

ARRAYS = ["vorticity", "isabel", "t2m", "a1b", "pines", "mri", "airport", "taxi"]
SHARES = [0.3, 0.1, 0.01, 0.001]  # the RMSE, over the standard deviation
PEERS = {
    "SPERR": lambda data, rmse: hdf5plugin.Sperr(
        peak_signal_to_noise_ratio=20 * np.log10(float(np.ptp(data)) / rmse), swap=True
    ),
    "SZ3": lambda data, rmse: hdf5plugin.SZ3(absolute=2 * rmse),
    "ZFP": lambda data, rmse: hdf5plugin.Zfp(accuracy=20 * rmse),
}


def volume(settings, name):
    """SPERR takes three axes, so any more are joined, for everyone."""
    data = real(name)
    return settings.floats(data.reshape(-1, *data.shape[-2:]))


def written(data, options):
    buffer = io.BytesIO()
    with h5py.File(buffer, "w") as file:
        file.create_dataset("x", data=data, chunks=data.shape, **options)
    return buffer


def read(buffer):
    """The file is opened anew, or HDF5 would answer from its cache."""
    with h5py.File(buffer) as file:
        return file["x"].id.get_storage_size(), file["x"][:]


def share_of(data, back):
    return float(np.sqrt(np.mean(np.square(data - back, dtype=float))) / data.std(dtype=float))


@pytest.mark.parametrize("name", ARRAYS)
def test_size_against_error(bench, settings, name):
    """The peers' settings only aim at each error, so the plot is the fair comparison."""
    data = volume(settings, name)

    def measure():
        for share in SHARES:
            rmse = share * float(data.std(dtype=float))
            stream = ts.codec.encode(settings.place(data), rmse=rmse)
            model = ts.compress(data, rmse=rmse)
            found = {"pack": (len(stream), ts.codec.decode(stream))}
            found |= {"compress": (model.nbytes, np.asarray(model))}
            found |= {peer: read(written(data, make(data, rmse))) for peer, make in PEERS.items()}
            for codec, (size, back) in found.items():
                facts = {"size": size, "fold": data.nbytes / size, "error": share_of(data, back)}
                bench.note(f"{name}, RMSE {share} of std", codec, array=name, **facts)

    bench.whole(measure)


@pytest.mark.parametrize("step", ["encode", "decode"])
def test_speed_on_one_core(bench, settings, step):
    arrays = [volume(settings, name) for name in ARRAYS]
    pairs = [(data, 0.01 * float(data.std(dtype=float))) for data in arrays]
    encoders = {
        effort: lambda data, rmse, effort=effort: ts.codec.encode(data, rmse=rmse, effort=effort)
        for effort in ("default", "fast")
    } | {
        peer: lambda data, rmse, peer=peer: written(data, PEERS[peer](data, rmse)) for peer in PEERS
    }

    def runner(name, encode):
        streams = [encode(*pair) for pair in pairs] if step == "decode" else []

        def run():
            with threadpool_limits(1):
                if step == "encode":
                    return [encode(*pair) for pair in pairs]
                return list(map(read if name in PEERS else ts.codec.decode, streams))

        return Runner(name, run, threads=1)

    megabytes = sum(data.nbytes for data in arrays) / 1e6
    runners = [runner(name, encode) for name, encode in encoders.items()]
    bench.race(f"{step} all eight, {megabytes:.0f} MB, RMSE 0.01 of std", *runners, rounds=2)
    bench.rows[-len(runners)]["threads"] = 1
