"""Real files through the command, against what each format's own library reads."""

import h5py
import netCDF4
import nibabel
import numpy as np
import pytest
import scipy.io
import tifffile
import xarray as xr
import zarr
from PIL import Image

import tensorsketch as ts
from examples import sample_data
from tests.support import error, real, shared


def netcdf(path, variable):
    with netCDF4.Dataset(path) as file:
        return file[variable][:].astype(float).filled(np.nan)


def coordinates(path, _):
    table = np.loadtxt(path, skiprows=4 * (path.suffix == ".txt"))
    where = table[:, :-1].astype(int)
    dense = np.zeros(where.max(0) + 1)
    dense[tuple(where.T)] = table[:, -1]
    return dense


READERS = {
    ".nc": netcdf,
    ".npy": lambda path, _: np.load(path),
    ".npz": lambda path, variable: np.load(path)[variable],
    ".mat": lambda p, v: h5py.File(p)[v][()].T if "mat73" in str(p) else scipy.io.loadmat(p)[v],
    ".hdf5": lambda path, variable: h5py.File(path)[variable][()],
    ".tif": lambda path, _: tifffile.imread(path),
    ".zarr": lambda path, variable: zarr.open_array(path / variable, mode="r")[...],
    ".tns": coordinates,
    ".txt": coordinates,
    ".grib": lambda path, _: real("t2m"),
    ".gz": lambda path, _: nibabel.load(path).get_fdata(),
    "": lambda path, _: np.stack(
        [np.array(Image.open(f))[..., :3] for f in sorted(path.iterdir())]
    ),
    ".mp4": lambda path, _: sample_data.bikes(),
}
# Each file, then its variables. A variable after "=" is found without being named.
FILES = """
pines; il2; a1b =air_temperature; ostia =surface_temperature; bikes
video/hall_qcif.mat =hall_qcif; video/airport_hall_testVideo.mat =D
climate/eraint_uvz.nc z u v; climate/reduced.nc sst anom err ice; climate/sub.nc u v
climate/era5-2mt-2019-03-uk.grib; climate/TREFHT.B06.57.atm.1890-1999ANN.nc =TREFHT
climate/TREFHT.B06.59.atm.1890-1999ANN.nc =TREFHT; imaging/ch2.nii.gz; imaging/bulk_water
imaging/jasperRidge2_R198.mat Y; simulation/isabel_speed.npz =speed
simulation/viscous_fingers.npz =density
traffic/Hangzhou_tensor.mat =tensor; traffic/NYC_tensor.mat =tensor
traffic/yellow_taxi_trip_2020.npz =arr_0; sparse/small4_zeroidx.tns; sparse/aminoacid_data.txt
formats/mat73/testfile14.mat =data; formats/npy/example_f64_big_endian_fortran.npy
formats/npy/example_f64_big_endian_standard.npy; formats/npy/example_c64_big_endian_fortran.npy
formats/npy/example_f64_little_endian_fortran.npy
formats/hdf5/Sample_Stack_2021-03-16_128.hdf5 entry1/control/data entry1/counter0/data
formats/hdf5/nexus-example.hdf5 entry/data/frames entry/data/blank
formats/tiff/mri.tif; formats/tiff/4D-series.ome.tif
formats/zarr/v2_image_blosc.zarr; formats/zarr/v2_array_blosc_F.zarr
formats/zarr/v3_array_zstd.zarr; formats/zarr/v3_sharded.zarr =group/array
"""
ROWS = [entry.split() for entry in FILES.strip().replace("\n", ";").split(";")]


@pytest.mark.filterwarnings("ignore:.*_FillValue", "ignore:invalid value")
@pytest.mark.parametrize(("name", "variable"), [(r[0], v) for r in ROWS for v in r[1:] or ["="]])
@pytest.mark.thorough
def test_the_tolerance_is_met(run, name, variable):
    path = shared(name) if "/" in name else sample_data.path(name)
    tol, flags = (0.1, "--gray") if name == "bikes" else (0.01, "")
    flags += "" if variable.startswith("=") else f"--variable {variable}"
    summary = run(f"compress -o out.npz --tol {tol} --verify --json {flags}", path).json
    model, expected = ts.load("out.npz"), READERS[path.suffix](path, variable.lstrip("="))
    np.testing.assert_array_equal(np.isnan(model.to_dense()), np.isnan(expected))
    assert error(model, expected) <= summary["error"] <= tol
    assert summary["true_error"] == pytest.approx(error(model, expected), rel=1e-3, abs=1e-6)


@pytest.mark.parametrize(
    ("name", "path"),
    [
        ("vorticity", "simulation/vorticity.128_128_41"),
        ("wmag", "simulation/wmag91.float"),
        ("seismic", "imaging/real3d.bin"),
    ],
)
def test_raw_files_need_their_shape(run, name, path):
    line, data = "compress -o out.npz --tol 0.01", real(name)
    assert "give its shape and dtype" in run(line, shared(path), status=2).err
    run(f"{line} --dtype float32 --shape {','.join(map(str, data.shape))}", shared(path))
    assert error(ts.load("out.npz"), data) <= 0.01


def test_a_sparse_file_with_little_structure(run):
    line, path = "compress -o out.npz --force --verify --json", shared("sparse/med.tns")
    ended = run(f"{line} --tol 0.99 --rank 9", path)
    loose = ended.json
    assert "tol=0.99 is not assured" in ended.err
    assert (loose["shape"], loose["index_base"]) == ([2425, 10816, 29567], 1)
    assert loose["true_error"] == pytest.approx(loose["error"])
    sketched = run(f"{line} --tol 0.5 --method tucker-sketch", path)
    assert "tol=0.5 is not assured" in sketched.err
    assert sketched.json["error"] == pytest.approx(sketched.json["true_error"], rel=0.25)


@pytest.mark.parametrize("suffix", ["nc", "zarr", "h5"])
def test_ostia_comes_back_with_its_mask_coordinates_and_units(run, small_blocks, suffix):
    path = sample_data.path("ostia")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ts.backends.Backend, "block_bytes", 1 << 20)
        run("compress -o model.npz --tol 0.001 --axis time", path)
    run(f"expand model.npz -o back.{suffix}")
    run(f"expand model.npz -o part.{suffix} --select time=3,longitude=20:4:-2")
    given = xr.open_dataset(path, decode_coords="all").surface_temperature
    engine = "zarr" if suffix == "zarr" else "netcdf4"
    back, part = (
        xr.open_dataset(f"{name}.{suffix}", engine=engine, decode_coords="all").surface_temperature
        for name in ("back", "part")
    )
    for found in (back, ts.load("model.npz").to_xarray()):
        assert (found.dims, found.attrs["units"]) == (given.dims, "K")
        xr.testing.assert_equal(found.isnull(), given.isnull())
        assert found.latitude.attrs == given.latitude.attrs
        assert error(found.values, given.values) <= 0.001
    xr.testing.assert_allclose(part, back[3, :, 20:4:-2])


def test_a_calendar_of_360_days_travels():
    given = xr.open_dataset(sample_data.path("a1b")).air_temperature
    ts.save("model.npz", ts.compress(given, rank=3))
    xr.testing.assert_equal(ts.load("model.npz").to_xarray().time, given.time)
