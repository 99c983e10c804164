"""The commands that look at what there is: `expand`, `info`, `plot` and `devices`."""

import contextlib
import zipfile
from pathlib import Path
from typing import Annotated

import typer

import tensorsketch as ts
from tensorsketch._base.errors import plain, reading, warn
from tensorsketch._base.locations import Location, Remote
from tensorsketch._data.catalogue import Catalogue
from tensorsketch._data.picked import picked_catalogue, picks_of
from tensorsketch._data.selecting import ByLabels
from tensorsketch._execute.progress import reporting
from tensorsketch._model.indexing import Indexable
from tensorsketch._model.model import Model, origin_of
from tensorsketch._model.part import Part
from tensorsketch._plot.store import plot_store
from tensorsketch._run.job import Job
from tensorsketch._run.pack.report import report_if_whole
from tensorsketch._run.pack.sources import opened
from tensorsketch._sketch.sketch import Sketch
from tensorsketch.io._atomic import replacing
from tensorsketch.io._readers.given import located_store, with_options_of
from tensorsketch.io._readers.request import ReadOptions
from tensorsketch.io._stores.packed import check_finished
from tensorsketch.io._stores.place import Folder, marked_folders
from tensorsketch.io._writers.formats import write
from tensorsketch.io._writers.names import renamed
from tensorsketch.io._writers.zarr import pyramid_axes

from . import _check
from . import _options as options
from ._app import command
from ._summary import Summary, as_json_text, check_line, describe, show, show_report, with_ratio

Archive = Annotated[
    str, typer.Argument(metavar="IN", help="An archive, or a packed store: a folder, .zip or URL.")
]


def _model_in(path: str, device: str | None = None) -> Indexable:
    item = ts.load(path, device=device)
    if isinstance(item, Job):
        raise ValueError(f"{path} is a checkpoint: run the same compress command again to finish")
    return item.recover() if isinstance(item, Sketch) else item


@command
def expand(
    source: Archive,
    output: options.Output,
    select: options.Select = None,
    sel: options.Sel = None,
    variable: Annotated[
        list[str] | None, typer.Option(help="Only this variable of a store. May be repeated.")
    ] = None,
    device: options.Device = None,
    storage_options: options.StorageOptions = None,
    deflate: Annotated[
        bool, typer.Option(help="Deflate NetCDF and GeoTIFF, which is slower but smaller.")
    ] = True,
    force: options.Force = False,
    as_json: options.Json = False,
) -> None:
    """Rebuild a model or a store, or a part, as .npy, .nc, .h5, .zarr, .tif or .nii.

    \b
    Examples:
      tensorsketch expand run.npz -o full.nc
      tensorsketch expand run.npz -o week.zarr --select time=7:14
      tensorsketch expand run.npz -o days.nc --sel time=3..5
      tensorsketch expand run.npz -o part.npy --select 12,:,4:6
    """
    options.check_output(output, force, source)
    labels = options.labels(sel)
    if store := _store_at(source, storage_options):
        catalogue = _part_of_store(store, variable or [], select, labels)
    elif variable:
        raise ValueError(f"--variable applies to a store, but {source} is an archive")
    else:
        catalogue = _part_of_model(_model_in(source, device), select, labels)
    with catalogue, reporting(True, "expanding") as report, reading(catalogue.name):
        write(output, catalogue, report, deflate)
    main = catalogue.variables[catalogue.main or catalogue.largest()]
    nbytes = main.size * main.dtype.itemsize if catalogue.main else catalogue.raw_bytes
    summary = {"shape": main.shape, "dtype": main.dtype.name, "nbytes": nbytes}
    show(summary | {"output": str(output)}, as_json)


def _store_at(name: str, storage_options: list[str] | None) -> Location | None:
    """Return where a store is, unless the name is that of an archive."""
    where = located_store(name, options.storage_options(storage_options))
    if isinstance(where, Remote):
        return where
    if not where.is_file():
        check_finished(Folder(where))
        return where if where.is_dir() else None
    with contextlib.suppress(zipfile.BadZipFile), zipfile.ZipFile(where) as archive:
        return where if marked_folders(archive.namelist()) else None
    return where if where.suffix.lower() == ".zip" else None


def _part_of_model(model: Indexable, select: str | None, labels: dict[str, str]) -> Catalogue:
    key = options.selection(select, getattr(model, "dims", [""] * model.ndim))
    if labels:
        whole = Part(model).catalogue()
        dims = whole.variables[main := whole.choose(None)].axes
        picks_of(model.shape, key)
        index = ByLabels(whole, labels).index(main, dict(zip(dims, key, strict=False)))
        key = [index.get(dim, slice(None)) for dim in dims]
    return Part(model, key).catalogue()


def _part_of_store(
    where: Location, names: list[str], select: str | None, labels: dict[str, str]
) -> Catalogue:
    """Positions in a selection refer to the largest variable, and apply to all by their axes."""
    catalogue = opened(where, ReadOptions(), names, 0)
    catalogue = renamed(catalogue, catalogue.old_names)
    main = catalogue.variables[catalogue.largest()]
    lengths = dict(zip(main.axes, main.shape, strict=True))
    if select and "=" in select:  # a name may be that of another variable's axis
        for other in catalogue.variables.values():
            lengths = dict(zip(other.axes, other.shape, strict=True)) | lengths
    key = options.selection(select, list(lengths))
    if key:
        picks_of([n or 0 for n in lengths.values()], key)  # which refuses too many
    if (select or labels or names) and pyramid_axes(catalogue):
        warn(
            "OME-Zarr's multiscales still describe all levels of the whole image, and each level "
            "has axes of its own: take a part of one level, with --variable",
            UserWarning,
        )
    by_labels, index = ByLabels(catalogue, labels), dict(zip(lengths, key, strict=False))
    return picked_catalogue(catalogue, lambda path: by_labels.index(path, index))


@command
def info(
    source: Archive, storage_options: options.StorageOptions = None, as_json: options.Json = False
) -> None:
    """Describe a model, a sketch or a packed store.

    \b
    Example:
      tensorsketch info run.npz --json
    """
    if where := _store_at(source, storage_options):
        show_report(report_if_whole(where), as_json, {})
        return
    item = ts.load(source)
    summary = describe(item)
    if not isinstance(item, Job) and item.dtype is not None:
        source_bytes = origin_of(item).disk_bytes if isinstance(item, Model) else None
        summary = with_ratio(summary, item.dtype.itemsize, source_bytes, Path(source))
    show(summary, as_json)


@command
def plot(
    archive: Archive,
    output: options.Output,
    source: options.Again = None,
    select: options.Select = None,
    variable: options.Variable = None,
    gray: options.Gray = False,
    shape: options.Shape = None,
    dtype: options.DType = None,
    join: options.Join = None,
    storage_options: options.StorageOptions = None,
    force: options.Force = False,
    as_json: options.Json = False,
) -> None:
    """Draw a model or a store, with a slice of it, as .png, .pdf or .svg.

    \b
    Example:
      tensorsketch plot run.npz -o run.png --source run.nc --select time=12
    """
    options.check_output(output, force, archive, source)
    how = options.reading(variable, gray, shape, dtype, join=join)
    given = with_options_of(archive, source, options.storage_options(storage_options))
    if store := _store_at(archive, storage_options):
        figure = plot_store(store, given, how, lambda dims: options.selection(select, dims) or None)
    else:
        model = _model_in(archive)
        key = options.selection(select, getattr(model, "dims", ())) or None
        with options.opened(given, how) as data:
            figure = ts.plot(model, data, select=key)  # type: ignore[arg-type]
    with replacing(output) as temporary:
        figure.savefig(temporary, format=output.suffix[1:].lower() or "png")
    show({"output": str(output)}, as_json)


@command
def devices(
    check: Annotated[
        bool, typer.Option("--check", help="Run every algorithm, and compare with NumPy.")
    ] = False,
    device: Annotated[str | None, typer.Option(help="This device alone.")] = None,
    as_json: options.Json = False,
) -> None:
    """List the devices, and say why any cannot be used. A failed check exits 1.

    \b
    Example:
      tensorsketch devices --check --device cuda
    """
    found = ts.backends.devices() if device is None else {device: ts.backends.get_backend(device)}
    rows: list[Summary] = []
    checks: list[Summary] = []
    for name, backend in found.items():
        detail = backend if isinstance(backend, str) else backend.describe()
        rows.append({"device": name, "available": not isinstance(backend, str), "detail": detail})
        if not as_json:
            print(f"{plain(name):<11}{plain(detail)}", flush=True)
        if isinstance(backend, str):
            continue
        rows[-1]["versions"] = backend.versions()
        for row in _check.check(backend) if check else ():
            checks.append(row)
            if not as_json:
                print(check_line(row), flush=True)
    if as_json:
        summary = {"devices": rows} | ({"checks": checks} if check else {})
        print(as_json_text({**summary, "environment": _check.environment()}))
    if not all(row["agrees"] for row in checks):
        raise typer.Exit(1)
