"""Files that differ in what they hold, beside xarray's and ecCodes' own reading of them."""

import itertools
import json
import subprocess
import sys
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pytest
import tifffile
import xarray as xr
import zarr

import tensorsketch as ts
from tests.io.files import AXES, waves
from tests.pack import search
from tests.pack.data import steps, write_grib

pytestmark = pytest.mark.filterwarnings("ignore:.*specification")


def packed(source="*.nc", **options):
    ts.pack(source, "out.zarr", verify=True, **options)
    return xr.load_dataset("out.zarr")


@pytest.mark.parametrize("seed", range(24))
@pytest.mark.thorough
def test_odd_series_and_appends_agree_with_xarray(seed):
    verdict, details = search.outcome(seed)
    assert verdict == "right", details


def test_one_file_for_each_variable_and_period_as_cmip_has_them():
    tas, uas = steps(0, 8, "tas"), steps(0, 8, "uas", level=3)
    for name, data, height, cuts in [
        ("tas", tas, 2.0, [0, 3, 8]),
        ("uas", uas, 10.0, [0, 5, 6, 8]),
    ]:
        for start, stop in itertools.pairwise(cuts):
            part = data.isel(time=slice(start, stop)).assign_coords(height=height)
            part.assign_attrs(variable_id=name, source="model").to_netcdf(f"{name}_{start}.nc")
    area = xr.Dataset({"area": tas.tas.isel(time=0, drop=True)})
    area.assign_attrs(variable_id="area", source="model").to_netcdf("area.nc")
    store = packed()
    xr.testing.assert_equal(store.reset_coords(drop=True), xr.merge([tas, uas, area]))
    assert (store.height_tas, store.height_uas) == (2, 10)
    assert store.uas.encoding["coordinates"] == "height_uas"
    assert "variable_id" not in store.attrs
    assert (json.loads(store.variable_id_by_file)["uas_5.nc"], store.source) == ("uas", "model")


@pytest.mark.parametrize("label", ["coordinate", "attribute"])
def test_members_stack_while_their_periods_follow(label):
    for member, name in enumerate(["r1", "r2", "r10"]):
        for start in (3, 0):
            part = steps(start, start + 3, level=10 * member)
            tie = part.assign_coords if label == "coordinate" else part.assign_attrs
            tie(variant_label=name).to_netcdf(f"{name}_{3 - start}.nc")
    store = packed()
    assert store.heat.dims == ("variant_label", *AXES)
    xr.testing.assert_equal(
        store.heat.sel(variant_label="r10", drop=True), steps(0, 6, level=20).heat
    )


@pytest.mark.filterwarnings("ignore:no file gives")
@pytest.mark.parametrize("apart", [2, 3])
def test_dates_of_issue_stay_with_their_forecasts(apart):
    runs = [steps(n * apart, n * apart + 3, level=n) for n in range(3)]
    for number, run in enumerate(runs):
        run.assign_coords(issued=run.time.values[0]).to_netcdf(f"{number}.nc")
    store = packed()
    for run in runs:
        own = store.heat.where(store.issued == run.time.values[0], drop=True)
        np.testing.assert_array_equal(own.squeeze().dropna("time"), run.heat)


def test_stations_that_come_and_go_and_files_that_interleave():
    parts = [
        xr.DataArray(
            waves((2, 3, 1))[..., 0] + n, {"time": steps(n, n + 3).time[::2], "site": list(sites)}
        )
        for n, sites in enumerate(["abc", "dba"])
    ]
    for number, part in enumerate(parts):
        part.to_netcdf(f"{number}.nc")
    with pytest.warns(UserWarning, match="left as gaps"):
        (found,) = packed().data_vars.values()
    xr.testing.assert_equal(found, xr.concat(parts, "time", join="outer").sortby("time"))


def test_files_that_share_a_step_keep_both():
    steps(0, 4).to_netcdf("b.nc")
    steps(3, 6, level=0).to_netcdf("a.nc")
    with pytest.warns(UserWarning, match="does not rise"):
        store = packed()
    xr.testing.assert_equal(store, xr.concat([steps(0, 4), steps(3, 6, level=0)], "time"))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda d: d.assign(heat=d.heat.assign_attrs(units="degC")), r"heat is in degC in .*b\.nc"),
        (lambda d: d.convert_calendar("noleap"), "cannot be converted"),
        (lambda d: d.rename(lat="y"), "rename them first"),
        (lambda d: d.drop_vars("time"), r"b\.nc lacks 'time'"),
        (lambda d: d.assign(sky=d.sky.assign_attrs(flag_meanings="cloud clear")), "0 means cloud"),
    ],
)
def test_what_does_not_fit_is_refused_by_name(change, cause):
    flags = {"flag_values": [0, 1], "flag_meanings": "clear cloud"}
    first, second = (steps(n, n + 3).assign(sky=("time", [0, 1, 0], flags)) for n in (0, 3))
    first.to_netcdf("a.nc")
    change(second).to_netcdf("b.nc")
    with pytest.raises(ValueError, match=cause):
        packed()
    assert sorted(path.name for path in Path().iterdir()) == ["a.nc", "b.nc"]


def test_a_variable_that_two_files_give_must_agree_or_be_left_out():
    for number, name in enumerate(["u", "v"]):
        steps(0, 3, name).assign(ps=steps(0, 3, level=number).heat).to_netcdf(f"{name}.nc")
    with pytest.raises(ValueError, match=r"ps differs between .*u\.nc and .*v\.nc"):
        packed()
    assert set(packed(variable=["u", "v"])) == {"u", "v"}


def test_spellings_of_one_unit_join():
    for number, units in enumerate(["kg m-2 s-1", "kg/m^2/s"]):
        part = steps(3 * number, 3 * number + 3)
        part.heat.attrs["units"] = units
        part.to_netcdf(f"{number}.nc")
    assert packed().heat.units == "kg m-2 s-1"


RAIN = {"productDefinitionTemplateNumber": 8, "paramId": 228228, "stepType": "accum"}
FIRST_LON, LAST_LON = (f"longitudeOf{end}GridPointInDegrees" for end in ("First", "Last"))
ALOFT = {"paramId": 130, "typeOfLevel": "isobaricInhPa"}


def means_of_maps():
    found = {}
    for group in xr.open_groups("out.zarr", engine="zarr").values():
        for name, field in group.data_vars.items():
            means = field.mean(["latitude", "longitude"]).values.ravel()
            found.setdefault(name, []).extend(np.round(means[~np.isnan(means)]).tolist())
    return {name: sorted(means) for name, means in found.items()}


@pytest.mark.filterwarnings("ignore:no file gives")
@pytest.mark.parametrize("how", ["series", "appends"])
@pytest.mark.thorough
def test_every_message_of_a_forecast_is_kept(how):
    for step in (0, 6, 12):
        messages = [({"paramId": 134, "step": step}, 100 + step)]
        messages += [(ALOFT | {"level": p, "step": step}, p + step) for p in (850, 500)]
        if step:
            periods = {f"0-{step}": 50 + step, f"{step - 1}-{step}": step}
            messages += [(RAIN | {"stepRange": period}, mean) for period, mean in periods.items()]
        write_grib(f"f{step:03}.grib2", *messages)
        if how == "appends":
            ts.pack(f"f{step:03}.grib2", "out.zarr", max_error=0.01, append=step > 0, verify=True)
    if how == "series":
        ts.pack("*.grib2", "out.zarr", max_error=0.01)
    assert ts.compare("*.grib2", "out.zarr").problems == []
    aloft = [500, 506, 512, 850, 856, 862]
    assert means_of_maps() == {"sp": [100, 106, 112], "t": aloft, "tp": [6, 12, 56, 62]}


def test_messages_of_members_dates_and_steps_in_a_file_each():
    for number, (member, day, step) in enumerate(np.ndindex(2, 2, 2)):
        keys = {"productDefinitionTemplateNumber": 1, "number": member, "paramId": 167}
        keys |= {"dataDate": 20210101 + day, "step": 24 * step}
        write_grib(f"{7 - number}.grib2", (keys, number))
    store = packed("*.grib2", max_error=0.01)
    assert store.t2m.dims[:3] == ("number", "time", "step")
    np.testing.assert_allclose(
        store.t2m.mean(store.t2m.dims[3:]).values.ravel(), range(8), atol=0.02
    )
    xr.testing.assert_equal(store.valid_time.variable, (store.time + store.step).variable)


def by_eccodes(path, *keys):
    import eccodes

    with open(path, "rb") as file:
        message = eccodes.codes_grib_new_from_file(file)
    return [eccodes.codes_get_array(message, key) for key in keys]


@pytest.mark.parametrize(
    "keys",
    [
        {"jPointsAreConsecutive": 1},
        {"iScansNegatively": 1, FIRST_LON: 30, LAST_LON: 0},
        {"iScansNegatively": 1, "jPointsAreConsecutive": 1, FIRST_LON: 30, LAST_LON: 0},
        {FIRST_LON: 350, LAST_LON: 20},
        {"bitsPerValue": 24},
    ],
    ids=str,
)
def test_each_point_has_the_value_and_the_place_that_eccodes_gives_it(keys):
    store = packed(write_grib("a.grib2", (keys, 101325)))
    lat, lon, values = by_eccodes("a.grib2", "latitudes", "longitudes", "values")
    found = store.t.sel(latitude=xr.DataArray(lat), longitude=xr.DataArray(lon))
    np.testing.assert_array_equal(found, values)
    xr.load_dataset("a.grib2", engine="cfgrib", indexpath="").to_zarr("cfgrib.zarr")
    by_cfgrib = xr.load_dataset("cfgrib.zarr").t.sel(
        latitude=found.latitude, longitude=found.longitude
    )
    assert ts.compare("a.grib2", "cfgrib.zarr").ok == np.array_equal(by_cfgrib, values)


def test_the_period_of_each_sum_is_kept():
    for period in ("0-3", "0-6", "6-9", "6-12"):
        write_grib(f"{period}.grib2", (RAIN | {"stepRange": period}, 1))
    store = packed("*.grib2")
    hours = xr.load_dataset("out.zarr", decode_timedelta=False)
    assert (hours.step.values.tolist(), hours.tp_period.values.tolist()) == (
        [3, 6, 9, 12],
        [3, 6] * 2,
    )
    assert "tp_period" in store.tp.coords


@pytest.mark.parametrize("names", ["aa", "ab"])
def test_unknown_parameters_are_kept_apart(names):
    for number, name in enumerate(names):
        keys = {"dataDate": 20200101 + number, "parameterCategory": 200, "parameterNumber": number}
        with open(f"{name}.grib2", "ab") as file:
            file.write(Path(write_grib("one", (keys, 7 + number))).read_bytes())
    ts.pack("*.grib2", "out.zarr", verify=True)
    fields = [xr.open_zarr("out.zarr", group=group).unknown for group in "01"]
    assert [(f.GRIB_parameterNumber, round(float(f.mean()))) for f in fields] == [(0, 7), (1, 8)]


@pytest.mark.filterwarnings("ignore:.*move to the group")
def test_a_store_of_one_level_takes_fields_of_another():
    for step in (0, 6, 12, 18):
        messages = [({"shortName": "2t", "step": step}, 280 + step)]
        messages += [({"shortName": "msl", "step": step}, 1000 + step)] * (step > 6)
        name = write_grib(f"f{step:03}.grib2", *messages)
        ts.pack(name, "out.zarr", max_error=0.01, append=step > 0, verify=True)
    assert list(xr.open_datatree("out.zarr", engine="zarr").children) == ["0", "1"]
    assert means_of_maps() == {"t2m": [280, 286, 292, 298], "msl": [1012, 1018]}
    assert ts.compress("*.grib2", variable="t2m", rank=1).dims[0] == "step"


def test_a_field_of_the_same_name_on_another_level_is_not_appended():
    ts.pack(write_grib("a.grib2", ({}, 1)), "out.zarr")
    write_grib("b.grib2", ({"step": 6, "typeOfLevel": "tropopause"}, 1))
    with pytest.raises(ValueError, match="on other levels"):
        ts.pack("b.grib2", "out.zarr", append=True)


@pytest.mark.parametrize("how", ["series", "append"])
def test_cells_outside_their_own_files_valid_range_keep_their_values(how):
    parts = [steps(0, 3), steps(3, 6)]
    for name, part, limit in zip("ab", parts, (279, 283), strict=True):
        part.heat.attrs["valid_max"] = np.float32(limit)
        part.to_netcdf(f"{name}.nc")
    if how == "append":
        ts.pack("a.nc", "out.zarr")
    with pytest.warns(UserWarning, match="They keep their values"):
        store = packed("b.nc", append=True) if how == "append" else packed()
    xr.testing.assert_equal(store, xr.concat(parts, "time"))
    assert store.heat.valid_max == 283
    assert "outside the source's valid range" in ts.compare("*.nc", "out.zarr").notes[0]
    with pytest.warns(UserWarning, match="taken as missing"):
        gaps = np.isnan(ts.compress("*.nc", rank=1, join="concat").to_dense())
    np.testing.assert_array_equal(gaps, [*(parts[0].heat > 279), *(parts[1].heat > 283)])


def test_durations_with_gaps_and_units_of_their_own():
    parts = []
    for number, unit in enumerate("Dh"):
        lead = np.array([1, "NaT", 5], f"m8[{unit}]").astype("m8[ns]")
        parts.append(steps(3 * number, 3 * number + 3).assign(lead=("time", lead)))
        parts[-1].to_netcdf(f"{number}.nc")
    xr.testing.assert_equal(packed(), xr.concat(parts, "time"))


def regions(rng):
    return rng.integers(0, 200, (6, 8)).repeat(9, 0).repeat(9, 1).astype("u1")


def as_enumeration(values):
    with netCDF4.Dataset("in.nc", "w") as file:
        dims = [file.createDimension(d, n).name for d, n in zip("yx", values.shape, strict=True)]
        kind = file.createEnumType("u1", "kind", {f"k{n}": n for n in range(200)})
        file.createVariable("data", kind, dims)[:] = values
    return "in.nc"


def as_hdf5_enumeration(values):
    with h5py.File("in.h5", "w") as file:
        kind = h5py.enum_dtype({f"k{n}": n for n in range(200)}, "u1")
        file.create_dataset("data", data=values, dtype=kind)
    return "in.h5"


def as_palette(values):
    tifffile.imwrite("in.tif", values, colormap=np.zeros((3, 256), "u2"), photometric="palette")
    return "in.tif"


def as_named(values):
    return xr.DataArray(values, dims=["y", "x"], attrs={"long_name": "Land cover class"})


@pytest.mark.parametrize("save", [as_enumeration, as_hdf5_enumeration, as_palette, as_named])
def test_classes_stay_exact_however_they_are_marked(save):
    values = np.random.default_rng(0).integers(0, 200, (50, 60)).astype("u1")
    ts.pack(save(values), "out.zarr", max_error=5, verify=True)
    np.testing.assert_array_equal(zarr.open("out.zarr")["data"][:], values)


@pytest.mark.parametrize("dtype", ["u1", "f4"])
def test_an_unmarked_label_image_is_exact_unless_it_is_named(dtype):
    values = regions(np.random.default_rng(0)).astype(dtype)
    assert ts.pack(values, "out.zarr", max_error=9).variables["data"].max_error == 0
    np.testing.assert_array_equal(zarr.open("out.zarr")["data"][:], values)
    assert ts.pack(values, "named.zarr", max_error={"data": 9}).variables["data"].max_error > 0


def test_dates_as_digits_stay_exact():
    digits = 20200101 + np.random.default_rng(0).integers(0, 28, (20, 30))
    given = {
        "obs_date": digits % 100,
        "onset": digits,
        "issued": 100 * digits + 23,
        "when": (digits + 0.25, {"units": "day as %Y%m%d.%f"}),
    }
    source = xr.Dataset({k: (("y", "x"), *(v if k == "when" else [v])) for k, v in given.items()})
    xr.testing.assert_equal(packed(source, max_error=3), source)


@pytest.mark.parametrize("fill", [-9e33, 1e20, -999])
@pytest.mark.parametrize("form", ["array", "stream"])
def test_a_far_fill_counts_in_no_relative_bound(fill, form):
    albedo = np.random.default_rng(0).uniform(0.05, 0.7, (60, 24, 40)).astype("f4")
    albedo[:25], albedo[:, :9] = fill, fill
    source = albedo if form == "array" else iter(np.split(albedo, 12))
    with pytest.warns(UserWarning, match="taken for fill values"):
        report = ts.pack(source, "out.zarr", max_error=0.01, relative_to="range")
    found = zarr.open("out.zarr")["data"][:]
    np.testing.assert_array_equal(found == np.float32(fill), albedo == np.float32(fill))
    assert (
        0.003 < abs(found - albedo).max() <= report.variables["data"].bound["max_error"] <= 0.0065
    )


def test_a_stale_valid_range_is_told_and_loses_nothing():
    source = steps(0, 3, level=0)
    source.heat.attrs["valid_range"] = [150.0, 350.0]
    with pytest.warns(UserWarning, match="no cell within the valid range"):
        xr.testing.assert_equal(packed(source, max_error=0.1), source)


@pytest.mark.parametrize("item", [np.arange(3.0), 2**70, {"a": 1}])
def test_objects_are_refused_and_never_become_text(item):
    odd = np.array([None, None, None])
    odd[:] = [item] * 3 if not isinstance(item, np.ndarray) else [item, item[:1], item[:2]]
    with pytest.raises(TypeError, match="odd is ragged or holds objects"):
        ts.pack(steps(0, 3).assign(odd=("time", odd)), "out.zarr")


def test_numbers_that_json_lacks_come_back(run):
    source = steps(0, 3).assign_attrs(limit=np.inf)
    source.heat.attrs |= {"span": np.float32([np.nan, 2]), "missing_value": np.nan}
    ts.pack(source, "out.zarr", max_error=0.1)
    for path in Path("out.zarr").rglob("zarr.json"):
        json.loads(path.read_text(), parse_constant=pytest.fail)
    run("expand out.zarr -o back.nc")
    with netCDF4.Dataset("back.nc") as back:
        np.testing.assert_equal([back.limit, back["heat"].span], [np.inf, np.float32([np.nan, 2])])


def lazy_blocks(array):
    return (array[step : step + 1] for step in range(3))


@pytest.mark.parametrize(
    "opened",
    [
        lambda: zarr.open("out.zarr"),
        lambda: xr.open_zarr("out.zarr", chunks=None).heat,
        lambda: xr.open_zarr("out.zarr") + 1,
        lambda: xr.open_zarr("out.zarr").heat.data,
        lambda: lazy_blocks(zarr.open("out.zarr")["heat"]),
    ],
)
def test_force_does_not_replace_the_store_that_the_source_reads(opened):
    ts.pack(steps(0, 3), "out.zarr")
    with pytest.raises(ValueError, match="is the source"):
        ts.pack(opened(), "out.zarr", max_error=1, force=True)
    ts.pack(xr.open_zarr("out.zarr").load(), "out.zarr", max_error=1, force=True)


def test_a_change_behind_a_link_is_noticed():
    for name, level in (("part.h5", 0), ("other.h5", 9)):
        with h5py.File(name, "w") as file:
            file["heat"] = waves((4, 5, 6)) + level
    with h5py.File("all.h5", "w") as file:
        file["heat"] = h5py.ExternalLink("part.h5", "heat")
    ts.pack("all.h5", "out.zarr", verify=True)
    Path("other.h5").replace("part.h5")
    with pytest.raises(FileExistsError):
        ts.pack("all.h5", "out.zarr")


BESIDE_XARRAY = """
import threading, xarray as xr, tensorsketch as ts
theirs, done = xr.open_dataset("theirs.nc", cache=False), threading.Event()
def read():
    while not done.is_set():
        theirs.heat.values
threading.Thread(target=read).start()
try:
    for _ in range(15):
        ts.compress("ours.nc", rank=2)
finally:
    done.set()
"""


@pytest.mark.thorough
def test_netcdf_is_read_while_xarray_reads_on_another_thread():
    for name in ("ours.nc", "theirs.nc"):
        steps(0, 90).to_netcdf(name, encoding={"heat": {"zlib": True, "chunksizes": (1, 3, 4)}})
    subprocess.run([sys.executable, "-c", BESIDE_XARRAY], check=True)
