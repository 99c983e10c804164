"""The codec's sizes at equal bounds: on scans and maps, and relative to each value."""

import os
import tarfile
import warnings
from pathlib import Path

import hdf5plugin
import numcodecs
import numpy as np
import pytest

import tensorsketch as ts
from bench.bench_codec import PEERS, read, written
from tests.support import real

BOUNDS = [("rmse", 0.1), ("rmse", 0.01), ("rmse", 0.001), ("max_error", 0.01), ("max_error", 0.001)]
FIELDS = "vorticity wmag isabel fingers t2m trefht a1b era_u pines jasper seismic mri colloid"
FIELDS = [*FIELDS.split(), "airport", "taxi"]


def debian(package, path):
    """A file of a Debian package. TENSORSKETCH_DEBIAN may name where that was unpacked."""
    path = Path(os.environ.get("TENSORSKETCH_DEBIAN", "/"), "usr/share", path)
    if not path.exists():
        pytest.skip(f"it needs Debian's package {package}")
    return path


def scan(package, path):
    import nibabel

    return np.asarray(nibabel.load(debian(package, path)).dataobj)


def field(package, path, name):
    import xarray

    with warnings.catch_warnings(action="ignore"):  # of old conventions
        return xarray.load_dataset(debian(package, path), decode_times=False)[name].values


def skull():
    with tarfile.open(
        debian("invesalius-examples", "doc/invesalius-examples/examples/Cranium.inv3")
    ) as tar:
        (member,) = (member for member in tar if member.name.endswith("matrix.dat"))
        return np.frombuffer(tar.extractfile(member).read(), "<i2").reshape(108, 256, 256)


def small_head():
    path = debian("libvolpack1-dev", "doc/libvolpack1-dev/examples/brainsmall.den")
    return np.fromfile(path, "u1", offset=62).reshape(84, 128, 128)


def ncar(path, name):
    return lambda: field("libncarg-data", f"ncarg/data/{path}", name)


OTHERS = {
    "brain MRI, masked": lambda: scan("mricron-data", "mricron/templates/ch2bet.nii.gz"),
    "macaque MRI, masked": lambda: scan("mricron-data", "mricron/templates/inia19-t1-brain.nii.gz"),
    "head MRI": small_head,
    "skull CT": skull,
    "global relief": lambda: field("ferret-datasets", "ferret-vis/data/etopo20.cdf", "ROSE"),
    "winds": lambda: field("ferret-datasets", "ferret-vis/data/monthly_navy_winds.cdf", "UWND"),
    "local relief": lambda: ncar("cdf/trinidad.nc", "data")()[:1024, :1024],
    "regional relief": ncar("nug/HSURF_regional_model_0.11deg.nc", "HSURF"),
    "regional temperature": ncar("nug/tas_rotated_grid_EUR11.nc", "tas"),
    "humidity": ncar("nug/rectilinear_grid_3D.nc", "rhumidity"),
    "geopotential": ncar("cdf/hgt.nc", "HGT"),
    "sea ice": ncar("cdf/fice.nc", "fice"),
    "sea temperature": ncar("cdf/sstdata_netcdf.nc", "sst"),
}


def as_volume(data):
    return data.reshape(-1, *data.shape[-2:])


def bytes_at_rmse(peer, data, rmse):
    """A peer's setting only aims at an RMSE, so its size is read off between the nearest runs."""
    aim, runs = rmse, []
    for _ in range(6):
        size, back = read(written(data, PEERS[peer](data, aim)))
        share = max(np.sqrt(np.mean(np.square(back - data, dtype=float))) / rmse, 0.1)
        runs.append((np.log(share), np.log(size)))
        aim = min(aim / share**1.25, float(np.ptp(data)) / 2)
    return float(np.exp(np.interp(0, *zip(*sorted(runs), strict=True))))


def peers_bytes(data, kind, size):
    if kind == "rmse":
        return {peer: bytes_at_rmse(peer, data, size) for peer in ("SPERR", "SZ3")}
    filters = {
        "SPERR": hdf5plugin.Sperr(absolute=size, swap=True),
        "SZ3": hdf5plugin.SZ3(absolute=size),
    }
    return {peer: read(written(data, options))[0] for peer, options in filters.items()}


def note_sizes(bench, case, data, sizes):
    for name, size in sizes.items():
        bench.note(case, name, size=round(size), fold=data.nbytes / size)


@pytest.mark.parametrize("name", OTHERS)
def test_scans_and_maps(bench, settings, name):
    """An RMSE is a share of the deviation, and a largest error of the range."""
    data = settings.floats(np.squeeze(OTHERS[name]()))

    def measure():
        for kind, share in BOUNDS:
            size = share * float(data.std(dtype=float) if kind == "rmse" else np.ptp(data))
            stream = ts.codec.encode(data, **{kind: size})
            errors = abs(ts.codec.decode(stream) - data.astype(float))
            assert (np.sqrt(np.mean(errors**2)) if kind == "rmse" else errors.max()) <= size
            sizes = {"the codec": len(stream)} | peers_bytes(as_volume(data), kind, size)
            note_sizes(bench, f"{name}, {kind} {share}", data, sizes)

    bench.whole(measure)


def bit_rounding(data, share):
    """Keep the fewest bits that meet the bound, and take the best of Blosc's shuffles."""
    bits = int(np.ceil(-np.log2(share))) - 1
    rounded = numcodecs.BitRound(bits).encode(data.copy())
    return min(len(numcodecs.Blosc("zstd", 5, shuffle).encode(rounded)) for shuffle in range(3))


def sz3_on_logarithms(data, share):
    """Signs and zeros are bytes, through zstd. A zero stands in as the least logarithm."""
    sizes = abs(data)
    logs = np.log(np.maximum(sizes, sizes[sizes > 0].min()))
    size, _ = read(written(as_volume(logs), hdf5plugin.SZ3(absolute=np.log1p(share))))
    return size + len(numcodecs.Zstd(9).encode(np.sign(data).astype("i1")))


@pytest.mark.parametrize("name", FIELDS)
def test_a_share_of_each_value(bench, settings, name):
    data = settings.floats(real(name))

    def measure():
        for share in (0.01, 0.001):
            stream = ts.codec.encode(data, max_error=share, relative_to="value")
            assert (abs(ts.codec.decode(stream) - data.astype(float)) <= share * abs(data)).all()
            sizes = {
                "the codec": len(stream),
                "bit rounding, zstd": bit_rounding(data, share),
                "SZ3 on logarithms": sz3_on_logarithms(data, share),
            }
            note_sizes(bench, f"{name}, {share} of each value", data, sizes)

    bench.whole(measure)
