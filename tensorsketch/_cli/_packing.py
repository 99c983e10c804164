"""The commands `pack`, `compare` and `check`."""

import dataclasses
import time
from pathlib import Path
from typing import Annotated

import typer

from tensorsketch._base.errors import warn
from tensorsketch._base.optional import require
from tensorsketch._execute.choice import executor_for
from tensorsketch._plot.comparison import plot_comparison
from tensorsketch._run.compare.function import compared
from tensorsketch._run.pack.bounds import OTHERS, Bounds
from tensorsketch._run.pack.checking import check as checked
from tensorsketch._run.pack.layout import Sides
from tensorsketch._run.pack.packing import packed
from tensorsketch._run.pack.report import PackReport
from tensorsketch._run.pack.request import Request
from tensorsketch._run.pack.sites import site_of
from tensorsketch.io._atomic import replacing
from tensorsketch.io._readers.given import with_options_of, with_storage_options

from . import _options as options
from ._app import command, complaining_once, with_flags
from ._summary import as_json_text, show_report


def _for_each(text: str, value: str = "SIZE") -> typer.models.OptionInfo:
    return typer.Option(metavar=f"[NAME=]{value}", help=f"{text} Repeat it for each variable.")


def _sides(text: str) -> typer.models.OptionInfo:
    return typer.Option(metavar="N,N...", help=f"{text}, such as 24,90,90 or time=24,lat=90.")


@command
def pack(
    sources: options.Data,
    output: Annotated[
        str,
        typer.Option("--output", "-o", metavar="OUT", help="The store: a folder, a .zip or a URL."),
    ],
    max_error: Annotated[list[str] | None, _for_each("The most that a cell may be off by.")] = None,
    rmse: Annotated[
        list[str] | None, _for_each("The root mean square error to stay within.")
    ] = None,
    tol: Annotated[list[str] | None, _for_each("The relative error to stay within.")] = None,
    relative_to: Annotated[
        list[str] | None,
        _for_each("Make --max-error and --rmse shares of this.", "std|range|value"),
    ] = None,
    keep: Annotated[
        list[str] | None, _for_each("Values that stay exact, such as 0 or 0,100.", "N,N...")
    ] = None,
    per: Annotated[
        list[str] | None, _for_each("Measure a relative bound for each step of these.", "AXIS,...")
    ] = None,
    effort: Annotated[str, typer.Option(help="fast, default or best.")] = "default",
    variable: Annotated[
        list[str] | None,
        typer.Option(help="Pack only this, with its coordinates. May be repeated."),
    ] = None,
    chunks: Annotated[str | None, _sides("What is decoded at once")] = None,
    shards: Annotated[str | None, _sides("What is in one file")] = None,
    append: Annotated[bool, typer.Option("--append", help="Add IN to the end of OUT.")] = False,
    update: Annotated[
        bool, typer.Option("--update", help="Add IN's variables, or replace steps by their labels.")
    ] = False,
    axis: Annotated[
        str | None, typer.Option(help="The axis to append along. By default time, or the first.")
    ] = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Only estimate the sizes, at several bounds.")
    ] = False,
    verify: Annotated[
        bool, typer.Option("--verify", help="Then check OUT against IN, as compare does.")
    ] = False,
    gray: options.Gray = False,
    shape: options.Shape = None,
    dtype: Annotated[str | None, typer.Option(help="The type of raw binary.")] = None,
    join: options.Join = None,
    device: options.Device = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    mpi: options.Mpi = False,
    storage_options: options.StorageOptions = None,
    force: options.Force = False,
    as_json: options.Json = False,
) -> None:
    """Write a whole data set as a small Zarr store, within bounds.

    A variable that is given no bound is kept losslessly. The same command resumes a run that was
    cut off.

    \b
    Examples:
      tensorsketch pack 'era5_*.nc' -o era5.zarr --max-error t2m=0.05 --max-error tp=1e-6
      tensorsketch pack scan.h5 -o scan.zarr --max-error 0.001 --relative-to range --verify
      tensorsketch pack run.nc -o run.zarr --dry-run
      tensorsketch pack today.nc -o era5.zarr --append
      tensorsketch pack final.nc -o s3://bucket/era5.zarr --update
    """
    start, source = time.perf_counter(), options.source(sources)
    with (
        executor_for(source, scheduler, workers, mpi, False) as executor,
        complaining_once(executor),
    ):
        sizes = {"--max-error": max_error, "--rmse": rmse, "--tol": tol}
        largest, mean, share = (_numbers(flag, given) for flag, given in sizes.items())
        scale = _named("--relative-to", relative_to)
        axes = {name: text.split(",") for name, text in _named("--per", per).items()}
        access = options.storage_options(storage_options)
        request = Request(
            source=with_options_of(output, source, access),
            site=site_of(output, access),
            reading=options.reading(None, gray, shape, dtype, join=join),
            variables=variable or [],
            bounds=Bounds.checked(largest, mean, share, scale, effort, _kept(keep), axes),
            chunks=_lengths("--chunks", chunks),
            shards=_lengths("--shards", shards),
            axis=options.axis(axis),
            append=append,
            update=update,
            force=force,
            verify=verify,
            device=device,
            progress=True,
        )
        report = packed(request, executor, dry_run)
        executor.once(lambda: _show(report, output, time.perf_counter() - start, as_json))


@command
def compare(
    sources: options.Data,
    store: Annotated[str, typer.Argument(metavar="STORE", help="A store, or a model's archive.")],
    variable: Annotated[
        list[str] | None,
        typer.Option(help="Compare only this, with its coordinates. May be repeated."),
    ] = None,
    plot: Annotated[
        Path | None,
        typer.Option(metavar="OUT", help="Also draw the errors, as .png, .pdf or .svg."),
    ] = None,
    gray: options.Gray = False,
    shape: options.Shape = None,
    dtype: Annotated[str | None, typer.Option(help="The type of raw binary.")] = None,
    storage_options: options.StorageOptions = None,
    force: options.Force = False,
    as_json: options.Json = False,
) -> None:
    """Check a store or a model against its source, cell by cell.

    It exits 1 if anything is missing, misplaced or out of bound.

    \b
    Examples:
      tensorsketch compare 'era5_*.nc' era5.zarr
      tensorsketch compare run.nc run.npz --variable t2m --plot errors.png
    """
    if plot is not None:
        options.check_output(plot, force, store, *sources)
        kind = plot.suffix[1:].lower() or "png"
        if kind not in require("matplotlib.backend_bases", "--plot").FigureCanvasBase.filetypes:
            raise ValueError(f"--plot cannot write {plot.suffix}: use .png, .pdf or .svg")
    reading = dataclasses.replace(options.reading(None, gray, shape, dtype), wanted=variable or ())
    access = options.storage_options(storage_options)
    source = with_options_of(store, options.source(sources), access)
    found = compared(source, with_storage_options(store, access), reading, 0, True)
    print(as_json_text(found.as_dict()) if as_json else found)
    if plot is not None:
        with replacing(plot) as temporary:
            plot_comparison(found).savefig(temporary, format=kind)
    if not found.ok:
        raise typer.Exit(1)


@command
def check(
    store: Annotated[str, typer.Argument(metavar="STORE", help="A folder, a .zip or a URL.")],
    write_manifest: Annotated[
        bool,
        typer.Option("--write-manifest", help="List the files as they are now, if all are sound."),
    ] = False,
    storage_options: options.StorageOptions = None,
    as_json: options.Json = False,
) -> None:
    """Check each file of a packed store by its size and checksum. It needs no source.

    It exits 1 if a file is lost or altered.

    \b
    Example:
      tensorsketch check era5.zarr
    """
    access = options.storage_options(storage_options)
    found = checked(store, write_manifest=write_manifest, storage_options=access, progress=True)
    print(as_json_text(found.as_dict()) if as_json else with_flags(repr(found)))
    if not found.ok:
        raise typer.Exit(1)


def _show(report: PackReport, output: str, seconds: float, as_json: bool) -> None:
    if (report.ratio or 1) < 1 and not report.dry_run:
        warn(f"{output} is larger than its input", UserWarning)
    show_report(report, as_json, {"output": output, "seconds": seconds})


def _named(flag: str, words: list[str] | None) -> dict[str, str]:
    """Parse values that may each follow a name.

    >>> _named("--rmse", ["0.1", "tp=1e-6"])
    {'*': '0.1', 'tp': '1e-6'}
    """
    found = {}
    for name, _, value in (word.rpartition("=") for word in words or ()):
        if (name := name or OTHERS) in found:
            raise ValueError(f"{flag} is given twice for {'all' if name == OTHERS else name}")
        found[name] = value
    return found


def _kept(words: list[str] | None) -> dict[str, list[float]]:
    """Parse --keep.

    >>> _kept(["0", "ice=0,100"])
    {'*': [0.0], 'ice': [0.0, 100.0]}
    """
    lists = _named("--keep", words)
    try:
        return {name: [float(word) for word in text.split(",")] for name, text in lists.items()}
    except ValueError:
        raise ValueError(f"--keep takes numbers, such as 0 or ice=0,100, not {words}") from None


def _numbers(flag: str, words: list[str] | None) -> dict[str, float]:
    named = _named(flag, words)
    try:
        return {name: float(value) for name, value in named.items()}
    except ValueError:
        given = " ".join(words or ())
        raise ValueError(
            f"{flag} takes a number, such as 0.05 or t2m=0.05, not {given!r}"
        ) from None


def _lengths(flag: str, text: str | None) -> Sides:
    if text is None:
        return None
    try:
        if "=" not in text:
            return tuple(map(int, text.replace("x", ",").split(",")))
        return {name.strip(): int(n) for name, n in _named(flag, text.split(",")).items()}
    except ValueError:
        raise ValueError(
            f"{flag} takes lengths, such as 24,90,90 or time=24, not {text!r}"
        ) from None
