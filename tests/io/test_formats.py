import io
import os
import resource
import subprocess
import sys
from pathlib import Path

import av
import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
import xarray as xr
import zarr
from PIL import Image

import tensorsketch as ts
from tensorsketch.io._opening import open_field
from tensorsketch.io._readers.request import ReadOptions
from tests.support import error, low_rank

DATA = (128 + 20 * low_rank((12, 48, 64), 2)).clip(0, 255).astype("u1")


def hdf5(path, data=DATA, **options):
    with h5py.File(path, "w", **options) as file:
        file.create_dataset("deep/x", data=data, chunks=(5, 7, 9), compression="gzip")


def matlab73(path, data=DATA):
    hdf5(path, data.T, userblock_size=512)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def netcdf(form):
    array = xr.DataArray(DATA.astype("i2"), name="x")
    return lambda path: array.to_netcdf(path, format=form, engine="netcdf4")


def video(path, codec="ffv1", pixels="gray", **options):
    with av.open(path, "w", options=options) as file:
        stream = file.add_stream(codec, rate=25, width=64, height=48, pix_fmt=pixels)
        for frame in [*(av.VideoFrame.from_ndarray(image, "gray") for image in DATA), None]:
            file.mux(stream.encode(frame))


def pages(path):
    for image in DATA:
        tifffile.imwrite(path, image, append=True)


WRITERS = {
    "a.npz": lambda path: np.savez_compressed(path, x=DATA, note="text", t=np.arange(12)),
    "fortran.npz": lambda path: np.savez(path, np.asfortranarray(DATA)),
    "a.h5": hdf5,
    "classic.nc": netcdf("NETCDF3_CLASSIC"),
    "cdf5.nc": netcdf("NETCDF3_64BIT_DATA"),
    "four.nc": netcdf("NETCDF4"),
    "five.mat": lambda path: scipy.io.savemat(path, {"x": DATA, "n": 3, "name": "text"}),
    "seven.mat": matlab73,
    "flat.tif": lambda path: tifffile.imwrite(path, DATA, byteorder=">"),
    "packed.tif": lambda path: tifffile.imwrite(path, DATA, compression="zlib", metadata=None),
    "pages.tif": pages,
}
ALL_WRITERS = WRITERS | {
    "two.zarr": lambda path: zarr.create_array(path, data=DATA, chunks=(5, 9, 64), zarr_format=2),
    "xarray.zarr": lambda path: xr.DataArray(DATA, name="x").to_zarr(path, consolidated=False),
}


def read(path, axis=0, **options):
    with open_field(path, ReadOptions(**options)) as source:
        return np.concatenate(list(source.blocks(axis)), axis)


@pytest.mark.parametrize("name", ALL_WRITERS)
def test_formats_are_told_by_content_and_read_along_any_axis(small_blocks, name):
    ALL_WRITERS[name](name)
    os.rename(name, "unusual[1].dat")
    for axis in range(3):
        np.testing.assert_array_equal(read("unusual[1].dat", axis), DATA)


def test_complex_matlab_73():
    matlab73("z.mat", (DATA + 1j).view([("real", float), ("imag", float)]))
    np.testing.assert_array_equal(read("z.mat"), DATA + 1j)


def test_video(small_blocks):
    video("clip.mkv")
    os.rename("clip.mkv", "clip")
    np.testing.assert_array_equal(read("clip", gray=True), DATA)
    assert error(read("clip"), np.repeat(DATA[..., None], 3, 3)) < 0.01
    with pytest.raises(ValueError, match="only along axis 0"):
        ts.compress("clip", rank=2, axis=1)


@pytest.mark.parametrize("suffix", ["png", "npy", "tif"])
def test_folders_and_globs_go_in_natural_order(small_blocks, suffix):
    os.mkdir("frames")
    Path("frames/README.md").write_text("not data")
    for number, image in enumerate(DATA):
        name = f"frames/f{number}.{suffix}"
        np.save(name, image) if suffix == "npy" else Image.fromarray(image).save(name)
    for source in ("frames", "frames/f*"):
        np.testing.assert_array_equal(read(source, 2), DATA)
    np.save("frames/f99.npy", DATA[0, 1:])
    with pytest.raises(ValueError, match=r"f99.npy is uint8 \(47, 64\)"):
        read("frames")


@pytest.mark.parametrize("first", [12, -1])
def test_raw_binary_from_a_file_and_a_pipe(run, monkeypatch, small_blocks, first):
    content = DATA.astype(">u2").tobytes()
    flags = f"--shape {first},48,64 --dtype >u2 --tol 0.01 -o out.npz --force"
    for name in ("data.raw", "-"):
        for given, status in ((content[:-2], 2), (content, 0)):
            Path("data.raw").write_bytes(given)
            monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(given)))
            assert ("cut off" in run(f"compress {name} {flags}", status=status).err) == bool(status)
        assert error(ts.load("out.npz"), DATA) <= 0.01


def test_chunks_choose_the_axis_and_the_blocks(small_blocks):
    with h5py.File("a.h5", "w") as file:
        dataset = file.create_dataset("x", data=np.tile(DATA, (9, 1, 1)), chunks=(108, 48, 5))
        with open_field(dataset) as source:
            assert [block.shape[2] for block in source.blocks(source.axis)] == [5] * 12 + [4]


def test_fill_values_are_missing():
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("x", data=DATA).attrs["_FillValue"] = 128
    np.testing.assert_array_equal(np.isnan(ts.compress("a.h5", rank=2)), DATA == 128)


def test_several_arrays_are_listed():
    np.savez("two.npz", u=DATA, v=DATA[1:])
    for variable in (None, "w"):
        with pytest.raises(ValueError, match=r"u \(12 x 48 x 64\), v \(11 x 48 x 64\)"):
            ts.compress("two.npz", rank=1, variable=variable)


@pytest.mark.parametrize("name", [*WRITERS, "a.mp4"])
@pytest.mark.parametrize("kept", [0, 0.002, 0.5, 0.95])
def test_a_cut_off_file_is_refused(run, name, kept):
    WRITERS.get(name, lambda path: video(path, "mpeg4", "yuv420p", movflags="faststart"))(name)
    os.truncate(name, int(kept * os.path.getsize(name)))
    ended = run(f"compress {name} -o out.npz --rank 2", status=2)
    assert any(word in ended.err for word in ("cut off", "empty", "damaged"))
    assert os.listdir() == [name]


@pytest.mark.parametrize(
    "suffix", [*(name.partition(".")[2] for name in WRITERS), "mp4", "png", "tns", "bin"]
)
@pytest.mark.parametrize(
    "content", [b"<html>Not found</html>\n", bytes(range(256)) * 9], ids=range(2)
)
def test_a_mislabelled_file_is_refused(run, suffix, content):
    Path(f"data.{suffix}").write_bytes(content)
    ended = run(f"compress data.{suffix} -o out.npz --rank 2", status=2)
    assert f"data.{suffix}" in ended.err
    assert ended.err.count("\n") == 1


def test_oversized_files_are_refused_under_a_memory_cap():
    with h5py.File("hollow.h5", "w") as file:
        file.create_dataset("x", (10**5,) * 3, "f4", chunks=(1, 99, 99))
    zarr.create_array("hollow.zarr", shape=(10**5,) * 3, chunks=(1, 99, 99), dtype="f4")
    np.lib.format.open_memmap("wide.npy", "w+", "f4", (2, 30_000, 30_000))
    Path("far.tns").write_text(f"1 1 {10**12} 1.0\n2 2 2 2.0\n")
    script = """
import tensorsketch as ts
for name in ("hollow.h5", "hollow.zarr", "wide.npy", "far.tns"):
    try:
        ts.compress(name, rank=2)
    except ValueError as error:
        print(error)
"""
    lines = subprocess.check_output(
        [sys.executable, "-c", script],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_DATA, (2 << 30, 2 << 30)),
        text=True,
        timeout=60,
    ).splitlines()
    causes = ["oversized", "oversized", "one slice needs", "the model needs"]
    assert [cause in line for cause, line in zip(causes, lines, strict=True)] == [True] * 4


def test_nothing_optional_loads_early():
    script = """
import sys, tensorsketch._cli
try:
    tensorsketch._cli.main(["compress", "--help"])
except SystemExit:
    print(*sys.modules)
"""
    loaded = set(subprocess.check_output([sys.executable, "-c", script], text=True).split())
    optional = (
        "h5py xarray netCDF4 zarr av tifffile PIL matplotlib sklearn dask mpi4py torch cupy jax"
    )
    assert "numpy" in loaded
    assert not loaded & set(optional.split())


def test_a_missing_package_names_its_extra(run, monkeypatch):
    hdf5("a.h5")
    monkeypatch.setitem(sys.modules, "h5py", None)
    assert "extra 'io'" in run("compress a.h5 -o out.npz --rank 2", status=2).err


@pytest.mark.parametrize("suffix", ["npy", "nc", "h5", "zarr"])
@pytest.mark.thorough
def test_an_interrupt_or_a_full_disk_leaves_no_partial_file(run, monkeypatch, suffix):
    ts.save("model.npz", ts.compress(np.random.default_rng(0).random((40, 50, 60)), rank=2))
    line, before = (
        f"expand model.npz -o out.{suffix} --force",
        resource.getrlimit(resource.RLIMIT_FSIZE),
    )
    capped = subprocess.run(
        [sys.executable, "-m", "tensorsketch", *line.split()],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, before[1])),
        capture_output=True,
        text=True,
    )
    assert (capped.returncode, os.listdir()) == (2, ["model.npz"]), capped.stderr
    run(line)
    run(line)

    def interrupt(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr(ts.Tucker, "_box", interrupt)
    run(line, status=130)
    assert sorted(os.listdir()) == ["model.npz", f"out.{suffix}"]


def test_deep_video_animations_and_lzw():
    deep = DATA.astype("u2") * 3
    with av.open("deep.mkv", "w") as file:
        stream = file.add_stream("ffv1", rate=25, width=64, height=48, pix_fmt="gray16le")
        for frame in [*(av.VideoFrame.from_ndarray(image, "gray16le") for image in deep), None]:
            file.mux(stream.encode(frame))
    np.testing.assert_array_equal(read("deep.mkv", gray=True), deep)
    first, *others = map(Image.fromarray, DATA)
    first.save("moving.png", save_all=True, append_images=others)
    first.save("lzw.tif", save_all=True, append_images=others, compression="tiff_lzw")
    for name in ("moving.png", "lzw.tif"):
        np.testing.assert_array_equal(read(name), DATA)
