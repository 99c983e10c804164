"""The commands that look at what there is: `expand`, `info`, `plot` and `devices`."""

import json
import math
from pathlib import Path
from typing import Annotated

import typer

import tensorsketch as ts
from tensorsketch._execute.progress import reporting
from tensorsketch._model.indexing import Indexable
from tensorsketch._model.model import Model, origin_of
from tensorsketch._model.part import Part
from tensorsketch._run.job import Job
from tensorsketch._sketch.sketch import Sketch
from tensorsketch.io._atomic import replacing
from tensorsketch.io._writers.formats import write

from . import _check
from . import _options as options
from ._app import command
from ._summary import check_line, describe, plain, show, with_ratio

Archive = Annotated[Path, typer.Argument(metavar="IN", help="A tensorsketch archive.")]


def _model_in(path: Path, device: str | None = None) -> Indexable:
    item = ts.load(path, device=device)
    if isinstance(item, Job):
        raise ValueError(f"{path} is a checkpoint: run the same compress command again to finish")
    return item.recover() if isinstance(item, Sketch) else item


@command
def expand(
    source: Archive,
    output: options.Output,
    select: options.Select = None,
    device: options.Device = None,
    force: options.Force = False,
    as_json: options.Json = False,
) -> None:
    """Rebuild a model, or a part of it, as .npy, .nc, .h5, .zarr or .tif.

    \b
    Examples:
      tensorsketch expand run.npz -o full.nc
      tensorsketch expand run.npz -o week.zarr --select time=7:14
      tensorsketch expand run.npz -o part.npy --select 12,:,4:6
    """
    options.check_output(output, force, source)
    model = _model_in(source, device)
    part = Part(model, options.selection(select, getattr(model, "dims", [""] * model.ndim)))
    with reporting(True, "expanding") as report:
        write(output, part.catalogue(), report)
    nbytes = math.prod(part.shape) * model.dtype.itemsize
    summary = {"shape": part.shape, "dtype": model.dtype.name, "nbytes": nbytes}
    show(summary | {"output": str(output)}, as_json)


@command
def info(source: Archive, as_json: options.Json = False) -> None:
    """Describe a model or a sketch.

    \b
    Example:
      tensorsketch info run.npz --json
    """
    item = ts.load(source)
    summary = describe(item)
    if not isinstance(item, Job) and item.dtype is not None:
        source_bytes = origin_of(item).disk_bytes if isinstance(item, Model) else None
        summary = with_ratio(summary, item.dtype.itemsize, source_bytes, source)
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
    force: options.Force = False,
    as_json: options.Json = False,
) -> None:
    """Draw a model's spectra, size against error, factors and a slice, as .png, .pdf or .svg.

    \b
    Example:
      tensorsketch plot run.npz -o run.png --source run.nc --select time=12
    """
    options.check_output(output, force, archive, source)
    model = _model_in(archive)
    key = options.selection(select, getattr(model, "dims", ())) or None
    with options.opened(source, options.reading(variable, gray, shape, dtype, join=join)) as data:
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
    rows, checks = [], []
    for name, backend in found.items():
        detail = backend if isinstance(backend, str) else backend.describe()
        rows.append({"device": name, "available": not isinstance(backend, str), "detail": detail})
        if not as_json:
            print(f"{plain(name):<11}{plain(detail)}", flush=True)
        for row in _check.check(backend) if check and not isinstance(backend, str) else ():
            checks.append(row)
            if not as_json:
                print(check_line(row), flush=True)
    if as_json:
        print(json.dumps({"devices": rows} | ({"checks": checks} if check else {})))
    if not all(row["agrees"] for row in checks):
        raise typer.Exit(1)
