"""The commands."""

import json
import time
from pathlib import Path
from typing import Annotated

import typer

import tensorsketch as ts
from tensorsketch._base.indexing import Indexable
from tensorsketch._base.sources import open_source
from tensorsketch._compress._progress import reporting
from tensorsketch.io._writers import Part, write

from . import _check
from . import _options as options
from ._app import app
from ._summary import check_line, describe, plain, show, with_ratio

Archive = Annotated[Path, typer.Argument(metavar="IN", help="A tensorsketch archive.")]


@app.command()
def compress(
    source: Annotated[Path, typer.Argument(metavar="IN", help="The data.")],
    output: options.Output,
    tol: options.Tol = None,
    rank: options.Rank = None,
    method: Annotated[str, typer.Option(help="incremental or tucker-sketch.")] = "incremental",
    axis: Annotated[int | None, typer.Option(help="The axis to stream along.")] = None,
    device: options.Device = None,
    dtype: options.DType = None,
    seed: options.Seed = 0,
    force: options.Force = False,
    as_json: options.Json = False,
) -> None:
    """Compress a file to a low-rank model, in one pass.

    \b
    Examples:
      tensorsketch compress run.npy -o run.npz --tol 0.01
      tensorsketch compress run.npy -o small.npz --rank 10,10,5
    """
    options.check_output(output, force, source)
    start = time.perf_counter()
    with open_source(source) as data:
        model = ts.compress(
            data,
            tol=tol,
            rank=options.integers("--rank", rank),
            method=method,
            axis=axis,
            device=device,
            dtype=dtype,
            seed=seed,
            progress=True,
        )
    seconds = time.perf_counter() - start
    ts.save(output, model)
    summary = with_ratio(describe(model), data.dtype.itemsize)
    summary |= {"seconds": seconds, "bytes_per_second": summary["data_nbytes"] / seconds}
    show(summary | {"device": model.device, "output": str(output)}, as_json)


@app.command()
def expand(
    source: Archive,
    output: options.Output,
    select: Annotated[str | None, typer.Option(help="A part, as NumPy indexes it.")] = None,
    device: options.Device = None,
    force: options.Force = False,
    as_json: options.Json = False,
) -> None:
    """Rebuild a model, or a part of it, as a full array.

    \b
    Examples:
      tensorsketch expand run.npz -o full.npy
      tensorsketch expand run.npz -o part.npy --select 12,:,4:6
    """
    options.check_output(output, force, source)
    model = ts.load(source, device=device)
    if not isinstance(model, Indexable):
        model = model.recover()
    part = Part(model, options.selection(select, model.ndim))
    with reporting(True, "expanding") as progress:
        write(output, part, progress)
    summary = {"shape": part.shape, "dtype": model.dtype.name, "nbytes": part.nbytes}
    show(summary | {"output": str(output)}, as_json)


@app.command()
def info(source: Archive, as_json: options.Json = False) -> None:
    """Describe a model or a sketch.

    \b
    Example:
      tensorsketch info run.npz --json
    """
    item = ts.load(source)
    summary = describe(item)
    show(summary if item.dtype is None else with_ratio(summary, item.dtype.itemsize), as_json)


@app.command()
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
