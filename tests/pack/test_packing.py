import json
import os
from pathlib import Path

import dask.array
import h5py
import netCDF4
import numpy as np
import pytest
import tifffile
import xarray as xr
import zarr

import tensorsketch as ts
from tensorsketch.codec import _zarr
from tests.io.files import AXES, by_netcdf4, read, save_netcdf, waves
from tests.io.test_decoding import DECLARED
from tests.io.test_formats import ALL_WRITERS, DATA, video
from tests.pack.data import HEAT, contents, largest_errors, save_steps
from tests.support import chunks, peak_bytes

pytestmark = pytest.mark.filterwarnings("ignore:.*(specification|cells outside)")


def stored(path="out.zarr", key="data"):
    return zarr.open_array(f"{path}/{key}", mode="r")


@pytest.mark.thorough
def test_a_whole_data_set_opens_in_xarray_and_expands(run):
    source = save_steps("in.nc")
    before = Path(source).read_bytes()
    line = "pack in.nc -o out.zarr --max-error 0.2 --max-error anomaly=0.05 --verify --json"
    report = run(line).json
    run("expand out.zarr -o back.nc")
    for path in ("out.zarr", "back.nc"):
        errors = largest_errors(path, source)
        assert errors.keys() == {"heat", "anomaly", "height", "salt"}
        assert max(errors.values()) <= 0.2
        assert errors["anomaly"] <= 0.05
        assert errors["heat"] == pytest.approx(report["variables"]["heat"]["max_error"], rel=1e-5)
    assert report["bytes_after"] == sum(
        os.path.getsize(f"out.zarr/{n}") for n in contents("out.zarr")
    )
    assert (report["bytes_before"], report["verified"]) == (len(before), True)
    assert report["variables"]["quality"]["exact"] == "flags"
    with netCDF4.Dataset("back.nc") as back:
        assert back["anomaly"].tensorsketch_max_error == 0.05
        assert (back["anomaly"].scale_factor.dtype, back.member.dtype) == ("f4", "i2")
        assert back.dimensions["time"].isunlimited()
    assert Path(source).read_bytes() == before
    assert sorted(os.listdir()) == ["back.nc", "in.nc", "out.zarr"]


def test_a_variable_with_no_bound_is_lossless_and_the_report_says_so():
    report = ts.pack(save_steps("in.nc"), "out.zarr", rmse={"salt": 0.01}, tol={"height": 1e-3})
    assert largest_errors("out.zarr", "in.nc").keys() - {"anomaly"} == {"salt", "height"}
    np.testing.assert_array_equal(
        read("out.zarr", variable="anomaly"), read("in.nc", variable="anomaly")
    )
    assert "lossless (no bound)" in next(row for row in str(report).splitlines() if "heat" in row)
    assert json.loads(json.dumps(report.as_dict()))["variables"]["deep/salt"]["bound"] == {
        "rmse": 0.01
    }


BOUNDS = [
    {"max_error": 0.1},
    {"max_error": 0.01, "relative_to": "range"},
    {"rmse": 0.02, "relative_to": "std"},
    {"tol": 1e-4},
]


def allowed(bound, data):
    values = data[~np.isnan(data)].astype(float)
    units = {"range": np.ptp(values), "std": values.std(), None: 1}
    unit = np.sqrt(np.mean(values**2)) if "tol" in bound else units[bound.get("relative_to")]
    return next(iter(bound.values())) * unit


def reached(bound, found, data):
    np.testing.assert_array_equal(np.isnan(found), np.isnan(data))
    gaps = (found.astype(float) - data)[~np.isnan(data)]
    return abs(gaps).max() if "max_error" in bound else np.sqrt(np.mean(gaps**2))


@pytest.mark.parametrize("bound", BOUNDS, ids=str)
@pytest.mark.parametrize("form", ["array", "stream", "dask", "fortran", "masked"])
@pytest.mark.thorough
def test_each_bound_from_each_form(bound, form):
    source = {
        "array": HEAT,
        "stream": iter(chunks(HEAT, 7)),
        "dask": dask.array.from_array(HEAT, (11, 9, 40)),
        "fortran": np.asfortranarray(HEAT.astype(">f4")),
        "masked": np.ma.masked_array(np.nan_to_num(HEAT), np.isnan(HEAT)),
    }[form]
    own = ts.pack(source, "out.zarr", **bound).variables["data"]
    ((kind, size),), error = own.bound.items(), reached(bound, stored()[...], HEAT)
    assert 0.4 * allowed(bound, HEAT) < error <= size <= allowed(bound, HEAT)
    assert getattr(own, kind) == pytest.approx(error, rel=1e-4)
    assert stored().attrs[f"tensorsketch_{kind}"] == size


@pytest.mark.parametrize("case", DECLARED)
def test_packing_and_gaps_of_every_kind_survive(run, case):
    expected = by_netcdf4(save_netcdf("in.nc", v=(AXES, *DECLARED[case])))
    bound = {"max_error": 0.01, "relative_to": "range"}
    ts.pack("in.nc", "out.zarr", verify=True, **bound)
    run("expand out.zarr -o back.nc")
    for found in (read("out.zarr"), by_netcdf4("back.nc")):
        assert reached(bound, found, expected) <= allowed(bound, expected)


@pytest.mark.parametrize("name", [*ALL_WRITERS, "a.mkv"])
@pytest.mark.thorough
def test_every_format(name):
    ALL_WRITERS.get(name, video)(name)
    report = ts.pack(name, "out.zarr", max_error=2, gray=name == "a.mkv", verify=True)
    (key,) = [key for key, own in report.variables.items() if own.shape == DATA.shape]
    assert abs(stored(key=key)[...] - DATA.astype(float)).max() <= 2


@pytest.mark.parametrize("dtype", ["?", "u1", "i8", "f2", "f8", "c8"])
@pytest.mark.parametrize("shape", [(70_000,), (1, 300, 200), (3, 2, 5, 4, 30, 20), (0, 4), ()])
@pytest.mark.thorough
def test_every_type_and_shape(dtype, shape):
    data = np.asarray(50 + 40 * np.sin(np.arange(np.prod(shape, dtype=int)) / 99)).astype(dtype)
    ts.pack(data.reshape(shape), "out.zarr", max_error=1, verify=True)
    found = np.asarray(stored()[...])
    assert (found.dtype, found.shape) == (data.dtype, shape)
    assert abs(found.ravel() * 1.0 - data).max(initial=0) <= 1


@pytest.mark.not_on_jax
def test_on_a_device(backend):
    with backend.scope():
        there = backend.from_host(HEAT[:31])
    ts.pack(there, "there.zarr", max_error=0.01, relative_to="range")
    ts.pack(save_steps("in.nc", stop=9), "out.zarr", max_error=0.2, device=backend, verify=True)
    assert reached(BOUNDS[1], stored("there.zarr")[...], HEAT[:31]) <= allowed(BOUNDS[1], HEAT[:31])


@pytest.mark.thorough
def test_a_series_and_an_xarray_object_give_the_same_store():
    for name, start, stop in [("b", 0, 31), ("a", 31, 90)]:
        save_steps(f"part_{name}.nc", start, stop, since=start % 30)
    ts.pack("part_*.nc", "out.zarr", max_error=0.2)
    assert max(largest_errors("out.zarr", save_steps("in.nc")).values()) <= 0.2
    for number, lazy in enumerate([None, {"time": 20}]):
        with xr.open_dataset("in.nc", chunks=lazy) as given:
            ts.pack(given, f"{number}.zarr", max_error=0.2)
            ts.pack(given.heat, f"heat{number}.zarr", max_error=0.2)
            xr.testing.assert_allclose(xr.open_zarr(f"{number}.zarr").heat, given.heat, atol=0.2)
            xr.testing.assert_equal(xr.open_zarr(f"heat{number}.zarr").time, given.time)


def test_only_the_chunks_that_are_crossed_are_decoded(monkeypatch):
    ts.pack(HEAT, "out.zarr", max_error=0.1, chunks=(10, 12, 10), shards=(30, 24, 20))
    assert len(contents("out.zarr/data/c")) == 6
    calls, decode = [], _zarr.decode_chunk
    monkeypatch.setattr(_zarr, "decode_chunk", lambda *given: calls.append(1) or decode(*given))
    for key, count in [(np.s_[41], 8), (np.s_[:, 20, 33], 9)]:
        _zarr._CACHE.reset()
        calls.clear()
        np.testing.assert_allclose(stored()[key], HEAT[key], atol=0.1)
        assert len(calls) == count


def test_chunks_by_name(run):
    run("pack -o out.zarr --chunks time=-1,lat=6 --variable heat", save_steps("in.nc"))
    assert stored(key="heat").chunks[:2] == (90, 6)
    assert set(xr.open_zarr("out.zarr").variables) == {"heat", "time", "edges", "lat"}


@pytest.mark.slow
def test_memory_follows_the_layer():
    def peak(length):
        blocks = (waves((8, 40, 40)) + step for step in range(length // 8))
        return peak_bytes(lambda: ts.pack(blocks, f"{length}.zarr", max_error=0.01, effort="fast"))

    assert min(peak(80), peak(160)) > peak(1600) / 1.5


@pytest.mark.thorough
def test_slices_larger_than_a_layer_are_cut_along_another_axis():
    np.save("in.npy", waves((2, 600, 300)))
    ts.pack("in.npy", "out.zarr", max_error=0.01, verify=True)
    assert np.prod(stored().shards) < 30_000


def test_awkward_names_and_attributes(run):
    with h5py.File("in.h5", "w") as file:
        for name in ("zarr.json", "__x", "a\x1b[2J"):
            file.create_dataset(f"g/{name}", data=DATA).attrs.update(odd=np.nan, words=["a", "b"])
        file["g/when"], file["g/pair"] = "noon", np.zeros(3, [("n", "i4"), ("x", "f8")])
    ended = run("pack in.h5 -o out.zarr --max-error g/__x=1 --verify")
    assert "\x1b" not in ended.out
    assert stored(key="g/x__x").attrs["words"] == ["a", "b"]
    assert stored(key="g/when")[...] == "noon"


def test_packing_again_adds_the_bounds():
    ts.pack(HEAT, "once.zarr", max_error=0.25)
    ts.pack("once.zarr", "out.zarr", rmse=0.125)
    assert dict(stored().attrs) == {"tensorsketch_rmse": 0.375}
    assert ts.compress("out.zarr", rank=2).attrs == {}


@pytest.mark.thorough
def test_a_dry_run_estimates_and_writes_nothing(run):
    save_steps("in.nc")
    line = "pack in.nc -o out.zarr --max-error heat=0.1 --json"
    guess = run(f"{line} --dry-run").json["variables"]
    assert os.listdir() == ["in.nc"]
    assert "Nothing was written" in run("pack in.nc -o out.zarr --dry-run").out
    truth = run(line).json["variables"]
    for key in ("heat", "anomaly"):
        assert guess[key]["bytes_after"] == pytest.approx(truth[key]["bytes_after"], rel=0.3)
        sizes = [row["bytes"] for row in guess[key]["estimates"]]
        assert len(sizes) > 4
        assert sizes[0] < sizes[-1]
    assert ts.pack(iter(chunks(HEAT, 9)), "s.zarr", rmse=0.1, dry_run=True).bytes_after is None


def test_a_dry_run_takes_a_list_of_blocks():
    blocks = list(chunks(HEAT, 9))
    listed = ts.pack(blocks, "out.zarr", rmse=0.1, dry_run=True)
    assert listed == ts.pack(iter(blocks), "out.zarr", rmse=0.1, dry_run=True)


@pytest.mark.parametrize("dtype", ["uint8", "float64"])
def test_a_colour_tiff_stack_in_grey_keeps_its_fractions(dtype):
    colours = np.random.default_rng(0).integers(0, 256, (4, 20, 30, 3)).astype(dtype)
    tifffile.imwrite("in.tif", colours, photometric="rgb")
    ts.pack("in.tif", "out.zarr", max_error=0.01, gray=True, verify=True)
    np.testing.assert_allclose(stored()[:], colours @ [0.299, 0.587, 0.114], atol=0.0101)


@pytest.mark.parametrize("store", ["out.zip", "memory://plotted.zarr"])
def test_plot_takes_a_store_in_a_zip_file_or_at_a_url(store):
    ts.pack(np.eye(40), store, max_error=0.1, force=True)
    titles = [ax.get_title() for ax in ts.plot(store, np.eye(40)).axes]
    assert "data - store" in titles


@pytest.mark.thorough
def test_info_plot_expand_and_compress_take_a_store(run):
    report = run("pack -o out.zarr --max-error 0.1 --json", save_steps("in.nc")).json
    assert run("info out.zarr --json").json.items() <= report.items()
    run("plot out.zarr -o out.png --source in.nc --variable anomaly --select time=4")
    assert ts.plot("out.zarr").axes
    run("expand out.zarr -o part.nc --select time=9:2:-3,lat=4")
    whole = xr.open_zarr("out.zarr").isel(time=slice(9, 2, -3), lat=4)
    np.testing.assert_array_equal(xr.open_dataset("part.nc").heat, whole.heat)
    run("expand out.zarr -o heat.npy --variable heat")
    np.testing.assert_allclose(np.load("heat.npy"), HEAT, atol=0.1)
    assert "choose a variable" in run("expand out.zarr -o all.npy", status=2).err
    ended = run("compress out.zarr --variable heat -o model.npz --rmse 0.01")
    assert "use tensorsketch pack" in ended.err


def test_verify_finds_damage_and_other_data(run):
    np.save("in.npy", HEAT)
    run("pack in.npy -o out.zarr --max-error 0.1")
    np.save("copy.npy", HEAT)
    run("pack copy.npy -o out.zarr --verify")
    np.save("copy.npy", HEAT + 0.2)
    assert "not within its bound" in run("pack copy.npy -o out.zarr --verify", status=2).err
    shard = Path("out.zarr/data/c/1/0/0")
    shard.write_bytes(shard.read_bytes()[::-1])
    assert "damaged" in run("pack in.npy -o out.zarr --verify", status=2).err


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--max-error -1", "not negative"),
        ("--max-error heat=nan", "heat: max_error must be finite"),
        ("--max-error t2m=1", "has no variable 't2m'; it has heat"),
        ("--variable t2m", "has no variable 't2m'"),
        ("--max-error 1 --rmse 1", "not max_error and rmse"),
        ("--max-error heat=1 --max-error heat=2", "given twice"),
        ("--max-error 0,5", "takes a number"),
        ("--rmse lat=1", "lat is kept exact (coordinate)"),
        ("--tol 0.1 --relative-to std", "goes with max_error or rmse"),
        ("--rmse 1 --relative-to mean", "relative_to must be"),
        ("--effort most", "effort must be"),
        ("--chunks depth=4", "names 'depth'"),
        ("--chunks 4,4,4,4", "no variable has so many axes"),
        ("--chunks 0,4,4", "at least 1"),
        ("--chunks 4,4,4 --shards 6,8,8", "must be multiples"),
        ("--axis depth", "no axis 'depth'"),
        ("--append", "does not exist"),
        ("--dtype f4", "goes with its shape"),
        ("--device abacus", "unknown device"),
    ],
)
def test_bad_input_is_refused_and_leaves_nothing(run, flags, cause):
    assert cause in run(f"pack {save_steps('in.nc', stop=4)} -o out.zarr {flags}", status=2).err
    assert os.listdir() == ["in.nc"]


def test_nothing_else_is_replaced(run):
    ts.pack(HEAT, "out.zarr")
    before, _ = contents("."), os.mkdir("papers")
    Path("papers/thesis.txt").write_text("mine")
    with pytest.raises(FileExistsError, match="force=True"):
        ts.pack(HEAT, "out.zarr")
    with pytest.raises(FileExistsError, match="no Zarr store"):
        ts.pack(HEAT, "papers", force=True)
    for target in ("out.zarr", "out.zarr/inner", "."):
        assert "never changed" in run(f"pack out.zarr -o {target} --force", status=2).err
    with pytest.raises(ValueError, match="needs two passes"):
        ts.pack(iter([HEAT]), "out.zarr", max_error=0.1, relative_to="std", force=True)
    with pytest.raises(ValueError, match="does not fit the store"):
        ts.pack([DATA, DATA + 0.5], "out.zarr", force=True)
    assert before.items() < contents(".").items()
    with pytest.warns(UserWarning, match="starting again"):
        ts.pack(DATA, "out.zarr", force=True)
    np.testing.assert_array_equal(stored()[...], DATA)


def test_the_tables_of_a_mesh_stay_exact():
    table = np.random.default_rng(0).integers(0, 9000, (90, 4))
    mesh = {"cf_role": "mesh_topology", "face_edge_connectivity": "edges"}
    tables = {
        "edges": (["face", "side"], table),
        "nodes": (["face", "side"], table, {"cf_role": "face_node_connectivity"}),
    }
    source = xr.Dataset({"mesh": ((), 0, mesh), "heat": (AXES, HEAT), **tables})
    report = ts.pack(source, "out.zarr", max_error=0.01, relative_to="range")
    assert [report.variables[key].exact for key in (*tables, "heat")] == ["label", "label", None]


def rain():
    return np.random.default_rng(0).exponential(1e-3, HEAT.shape).astype("f4")


@pytest.mark.parametrize("bound", ["--max-error 0.05", "--rmse 0.05"])
def test_a_bound_that_flattens_one_variable_is_told(run, bound):
    save_netcdf("in.nc", heat=(AXES, HEAT), rain=(AXES, rain()))
    told = run(f"pack in.nc -o out.zarr {bound}").err
    lost = np.sqrt(np.mean((stored(key="rain")[...] - rain()) ** 2))
    assert told.count("warning:") == 1
    assert "rain is within its bound" in told
    assert f"{lost:.3g} of {rain().std():.3g}" in told
    assert "--relative-to std" in told


def test_a_tol_that_flattens_kelvins_in_a_stream_is_told():
    with pytest.warns(ts.VariationWarning, match="data is within its bound"):
        ts.pack(iter(np.split(HEAT, 3)), "out.zarr", tol=0.1, shards=(30, -1, -1))


@pytest.mark.filterwarnings("error::tensorsketch.VariationWarning")
@pytest.mark.parametrize("kind", ["constant", "peaks", "steps", "chosen", "lossless"])
def test_no_variation_is_said_to_be_lost_that_is_not(kind):
    values, bound = rain(), {"max_error": 0.05}
    if kind == "constant":
        values[...] = 1.2345
    elif kind == "peaks":
        values[1, 1, 1] = values[31, 1, 1] = 100  # which no even sample meets
    elif kind == "steps":
        values[30:] += 100  # each layer alone is flattened
    else:
        bound = {"rmse": 1, "relative_to": "std"} if kind == "chosen" else {"max_error": 0}
    ts.pack(values, "out.zarr", chunks=(30, -1, -1), shards=(30, -1, -1), **bound)
    assert abs(stored()[...] - values).max() <= 0.05


def test_a_misleading_name_and_an_idle_bound_are_told():
    with pytest.raises(ValueError, match=r"name it out\.zarr"):
        ts.pack(HEAT, "out.nc", max_error=1)
    with pytest.warns(UserWarning, match="applies to nothing"):
        ts.pack(xr.Dataset({"z": (AXES, HEAT)}), "out.zarr", max_error={"z": 1}, rmse=0.1)
