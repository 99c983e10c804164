"""The two promises: programs keep working, and archives keep opening."""

import importlib
import inspect
import itertools
import pickle
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import typer
import xarray as xr

import tensorsketch as ts
from tensorsketch._base.stored import KINDS
from tensorsketch._cli._app import app
from tests.fixtures import make, stores
from tests.fixtures.make import DATA, GAPPY, HALF, RUNS, SKETCHES
from tests.support import error, snapshot

HERE = Path(__file__).parent
FOLDERS = sorted((HERE / "fixtures").glob("v*"))
MODULES = [
    "",
    ".tucker",
    ".tubal",
    ".count",
    ".codec",
    ".maps",
    ".backends",
    ".cluster",
    ".sklearn",
    ".nn",
]
each_version = pytest.mark.parametrize("folder", FOLDERS, ids=lambda path: path.name)


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters]))


def public(module):
    """Yield a line for each public function, class and member."""
    found = importlib.import_module(f"tensorsketch{module}")
    for name in sorted(found.__all__):
        item, path = getattr(found, name), f"ts{module}.{name}"
        if inspect.ismodule(item) or (module and name in ts.__all__ and inspect.isclass(item)):
            continue
        made_by_us = name in ("ToleranceWarning", "VariationWarning", "CountEstimate")
        made_by_us = made_by_us or name in ("PackReport", "PackedVariable", "EOFs")
        made_by_us = made_by_us or name in (
            "Comparison",
            "ComparedVariable",
            "CheckReport",
            "Filled",
        )
        yield path + ("" if made_by_us else signature(item))
        ours = [k for k in getattr(item, "__mro__", ()) if k.__module__.startswith("tensorsketch")]
        keys = [key for kind in ours for key in vars(kind)]
        keys += getattr(item, "__dataclass_fields__", ()) if made_by_us else ()
        for key in sorted({key for key in keys if key[0] != "_"}):
            member = getattr(item, key, None)
            yield f"{path}.{key}" + (signature(member) if inspect.isfunction(member) else "")


def flags():
    for name, command in sorted(typer.main.get_command(app).commands.items()):
        for parameter in command.params:
            spellings = " ".join(parameter.opts) if parameter.opts[0][0] == "-" else "IN"
            yield f"tensorsketch {name} {spellings}"


@pytest.mark.parametrize("module", MODULES)
def test_public_names_are_pinned_and_documented(module):
    if module == ".nn":
        pytest.importorskip("torch", reason="PyTorch is not installed")
    pinned = (HERE / "public.txt").read_text().splitlines()
    own = [line for line in pinned if line.startswith("ts.") and _module(line) == module]
    assert list(public(module)) == own
    reference = (HERE.parent / "docs/reference.md").read_text()
    names = importlib.import_module(f"tensorsketch{module}").__all__
    assert [name for name in names if f"`{name}`" not in reference] == []


def _module(line):
    return re.match(r"ts(\.[a-z]+(?=\.))?", line)[1] or ""


def test_flags_are_pinned():
    pinned = (HERE / "public.txt").read_text().splitlines()
    assert list(flags()) == [line for line in pinned if line.startswith("tensorsketch ")]


def test_each_kind_has_an_archive():
    assert {path.stem for path in FOLDERS[-1].glob("*.npz")} == set(KINDS)


@each_version
@pytest.mark.parametrize("kind", SKETCHES)
def test_a_stored_sketch_goes_on(folder, kind):
    stored, fresh = (
        ts.load(folder / f"{kind}.npz").append(DATA[HALF:]),
        SKETCHES[kind]().append(DATA),
    )
    again = {"source": DATA} if kind == "FrequentDirections" else {}
    if kind == "IncrementalTucker":
        assert error(stored.recover(), DATA) <= stored.recover().error <= 0.1
    else:
        np.testing.assert_allclose(stored.recover(**again), fresh.recover(**again), atol=1e-8)


@each_version
def test_stored_results_and_checkpoints_open_whole(folder):
    tucker, tsvd, estimate = (
        ts.load(folder / f"{k}.npz") for k in ("Tucker", "TSVD", "CountEstimate")
    )
    array = tucker.to_xarray()
    np.testing.assert_array_equal(array.isnull(), np.isnan(GAPPY))
    assert error(tucker, GAPPY) <= tucker.error <= 0.1
    assert (array.name, array.units, array.band.values.tolist()) == ("field", "K", list("abcde"))
    assert array.time[31] == np.datetime64("1970-02-01")
    assert error(tsvd, DATA) == pytest.approx(tsvd.error)
    np.testing.assert_allclose(
        estimate, ts.count.kron(DATA[0], DATA[1, :2], 8, repeats=3), atol=1e-9
    )
    shutil.copy(folder / "Checkpoint.npz", "state")
    reports = []
    blocks = [GAPPY[:HALF], GAPPY[HALF:]]
    model = ts.compress(
        blocks, tol=0.1, checkpoint="state", progress=lambda n, _: reports.append(n)
    )
    assert reports == [len(DATA)]
    assert error(model, GAPPY) <= 0.1


@pytest.mark.parametrize(
    ("folder", "method"),
    [*itertools.product(FOLDERS, RUNS), *itertools.product(FOLDERS[1:], make.LATER_RUNS)],
    ids=lambda value: getattr(value, "name", value),
)
def test_a_stored_checkpoint_resumes(folder, method):
    shutil.copy(folder / "checkpoints" / f"{method}.npz", "state")
    blocks, options, reports = (
        [GAPPY[:HALF], GAPPY[HALF:]],
        (RUNS | make.LATER_RUNS)[method] | {"method": method},
        [],
    )
    model = ts.compress(
        blocks, checkpoint="state", progress=lambda n, _: reports.append(n), **options
    )
    assert reports == [len(DATA)]
    unbroken = ts.compress(blocks, **options)
    np.testing.assert_array_equal(np.isnan(model), np.isnan(GAPPY))
    assert error(model, GAPPY) <= max(1.2 * error(unbroken, GAPPY), options.get("tol", 0))


def unpickled(folder, name):
    return pickle.loads((folder / "pickles" / f"{name}.pickle").read_bytes())


@each_version
@pytest.mark.parametrize("kind", [*SKETCHES, "Tucker", "TSVD", "CountEstimate"])
def test_a_stored_pickle_equals_its_archive(folder, kind):
    found, expected = unpickled(folder, kind), ts.load(folder / f"{kind}.npz")
    assert type(found) is type(expected)
    (fields, arrays), (other_fields, other_arrays) = snapshot(found), snapshot(expected)
    assert (len(fields), arrays.keys()) == (len(other_fields), other_arrays.keys())
    if kind in SKETCHES:
        again = {"source": DATA} if kind == "FrequentDirections" else {}
        found, expected = (s.append(DATA[HALF:]).recover(**again) for s in (found, expected))
    np.testing.assert_allclose(found, expected, atol=1e-8)


@each_version
def test_stored_maps_transformers_and_warnings_open(folder):
    for name, item in make.maps().items():
        assert unpickled(folder, name) == item
    for name, fresh in make.transformers().items():
        both = [t.partial_fit(DATA[HALF:]) for t in (unpickled(folder, name), fresh)]
        np.testing.assert_allclose(*(t.inverse_transform(t.transform(DATA)) for t in both), 0, 1e-8)
    assert isinstance(unpickled(folder, "ToleranceWarning"), ts.ToleranceWarning)
    if folder.name != "v1":
        assert isinstance(unpickled(folder, "VariationWarning"), ts.VariationWarning)
        assert all(unpickled(folder, name) == codec for name, codec in make.codecs().items())


@pytest.mark.parametrize("folder", FOLDERS[1:], ids=lambda path: path.name)
def test_a_stored_guided_sketch_goes_on(folder):
    stored = ts.load(folder / "guided" / "TwoSidedSketch.npz").append(DATA[:, :, 3:])
    np.testing.assert_allclose(stored.recover(), make.guided().append(DATA).recover(), atol=1e-8)


@pytest.mark.parametrize("folder", FOLDERS[1:], ids=lambda path: path.name)
def test_stored_trains_windows_and_patterns_open(folder):
    # How a train's gaps are filled may improve, so it is multiplied out from its own arrays.
    cores = np.load(folder / "TensorTrain.npz")
    train = np.einsum("aib,bjc,ckd->ijk", cores["core_0"], cores["core_1"], cores["last_core"])
    expected = make.later_results() | {"TensorTrain": np.where(np.isnan(GAPPY), np.nan, train)}
    for name, fresh in expected.items():
        for stored in (ts.load(folder / f"{name}.npz"), unpickled(folder, name)):
            np.testing.assert_allclose(stored, fresh, atol=1e-8)
    whole = np.concatenate([make.LONG, DATA[:9]])
    for name, new in make.LATER_SKETCHES.items():
        again = {"source": whole} if "Directions" in name else {}
        fresh = new().append(whole).recover(**again)
        for stored in (ts.load(folder / f"{name}.npz"), unpickled(folder, name)):
            model, latest = stored.append(DATA[:9]).recover(**again), whole[-fresh.shape[0] :]
            assert error(model, latest) <= max(0.1, 1.1 * error(fresh, latest))
    patterns = ts.compress(DATA, rank=3).eof(2).patterns
    np.testing.assert_allclose(unpickled(folder, "EOFs").patterns, patterns, atol=1e-6)
    assert unpickled(folder, "EOFs").data_variance_ratio is None  # these were stored without it


def test_a_stored_filling_opens():
    filled, gaps = unpickled(FOLDERS[2], "Filled"), np.isnan(GAPPY)
    np.testing.assert_array_equal(filled.mask, gaps)
    np.testing.assert_array_equal(filled.values[~gaps], GAPPY[~gaps])
    assert 0 < filled.rmse < filled.rmse_of_means
    ts.plot(filled).savefig("filled.png")


@pytest.mark.parametrize("folder", FOLDERS[2:], ids=lambda path: path.name)
@pytest.mark.parametrize("name", make.BUDGETS)
def test_a_stored_stream_with_a_budget_goes_on(folder, name):
    for stored in (ts.load(folder / f"budgets/{name}.npz"), unpickled(folder, f"budgets/{name}")):
        model = stored.append(DATA).recover()
        assert error(model, np.concatenate([make.LONG, DATA])) <= model.error <= 0.002


@each_version
def test_stored_layers_open(folder):
    torch = pytest.importorskip("torch", reason="PyTorch is not installed")
    batch = torch.from_numpy(DATA).float()
    for name, layer in make.layers().items():
        torch.testing.assert_close(unpickled(folder, name)(batch), layer(batch))


def test_stored_states_of_layers_load():
    torch = pytest.importorskip("torch", reason="PyTorch is not installed")
    batch = torch.from_numpy(DATA).float()
    fresh = [
        ts.nn.TensorRegression((26, 5), 3, 2),
        ts.nn.SketchedTensorRegression((26, 5), 3, 2, 4),
    ]
    for layer, (name, expected) in zip(fresh, make.layers().items(), strict=True):
        layer.load_state_dict(torch.load(HERE / f"fixtures/v2/states/{name}.pt"))
        torch.testing.assert_close(layer(batch), expected(batch))


def test_the_new_layers_and_kernel_sketch_open():
    torch = pytest.importorskip("torch", reason="PyTorch is not installed")
    folder, batch = HERE / "fixtures/v3/learning", torch.from_numpy(DATA).float()
    with np.load(folder / "outputs.npz") as outputs:
        for name, layer in make.later_layers(seed=0).items():
            layer.load_state_dict(torch.load(folder / f"{name}.pt"))
            for stored in (layer, pickle.loads((folder / f"{name}.pickle").read_bytes())):
                np.testing.assert_allclose(stored(batch).detach(), outputs[name], 1e-4, 1e-5)
        sketch = pickle.loads((folder / "PolynomialSketch.pickle").read_bytes())
        np.testing.assert_allclose(sketch.transform(DATA[:, 0]), outputs["kernel"], atol=1e-12)


def test_new_pickles_name_no_private_module():
    items = [new().append(DATA) for new in SKETCHES.values()]
    items += [*make.results().values(), *make.maps().values(), *make.transformers().values()]
    items += [ts.pack(DATA, "store.zarr", max_error=0.1), ts.compare(DATA, "store.zarr")]
    items += [ts.check("store.zarr")]
    for item in [*items, ts.ToleranceWarning(), ts.VariationWarning()]:
        names = re.findall(rb"tensorsketch[\w.]*", pickle.dumps(item, protocol=0))
        assert names
        assert [name for name in names if b"_" in name] == []


@pytest.mark.parametrize(
    "path", sorted(HERE.glob("fixtures/bounds_v*")), ids=lambda path: path.name
)
def test_a_stored_store_keeps_its_bounds_in_an_append(path):
    data = stores.BOUNDED
    shutil.copytree(path, "store.zarr")
    ts.pack(data.isel(time=slice(8, None)), "store.zarr", append=True)
    found = xr.open_zarr("store.zarr").load()
    errors, ranges = abs(found - data), np.ptp(data.levels.values[:8], axis=(0, 2))
    assert (errors.levels.max(["time", "x"]) <= 0.01 * ranges).all()
    assert (errors.tracer <= 0.01 * abs(data.tracer)).all()
    assert 0 < errors.rain.max() <= 0.5
    assert ((found.rain == 0) == (data.rain == 0)).all()


@pytest.mark.parametrize("path", sorted(HERE.glob("fixtures/store_v*")), ids=lambda path: path.name)
def test_a_stored_store_opens_and_goes_on(path):
    expected = xr.decode_cf(stores.DATASET)
    assert ts.check(path).ok
    shutil.copytree(path, "store.zarr")
    before = xr.open_zarr("store.zarr").load()
    report = ts.pack(
        stores.DATASET.isel(time=slice(stores.LENGTH, None)), "store.zarr", append=True
    )
    after = xr.open_zarr("store.zarr")
    xr.testing.assert_identical(after.isel(time=slice(stores.LENGTH)), before)
    xr.testing.assert_allclose(after, expected, atol=stores.BOUND, rtol=0)
    assert (after.title, report.variables["depth"].bound) == (
        "fixture",
        {"max_error": stores.BOUND},
    )


def test_stores_with_a_shared_grid_and_with_links_open_whole(run):
    import h5py

    model = ts.compress(HERE / "fixtures/shared_v2.zarr", variable="t", tol=0.01)
    assert model.to_xarray().latitude[0, 0] == pytest.approx(60)
    assert run("info --json", HERE / "fixtures/links_v2.zarr").json["left_out"]
    run("expand -o back.h5", HERE / "fixtures/links_v2.zarr")
    with h5py.File("back.h5") as back:
        assert back["hard"] == back["soft"] == back["counts"]
        assert back["grade"].attrs["_FillValue"] == b"?"
