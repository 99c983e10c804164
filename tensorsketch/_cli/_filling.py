"""The command `fill`."""

import time
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from tensorsketch._base import checks
from tensorsketch._base.arrays import DType, on_host
from tensorsketch._base.errors import warn
from tensorsketch._data.catalogue import Catalogue, Variable
from tensorsketch._data.encoding import VALID_RANGE
from tensorsketch._data.labels import Labels, distinct
from tensorsketch._execute.choice import executor_for
from tensorsketch._execute.progress import reporting
from tensorsketch._model.part import catalogue_of
from tensorsketch._run.fill.record import Box
from tensorsketch._run.fill.result import has_names, mask_name
from tensorsketch._run.fill.sweep import Settings, Sweep, swept
from tensorsketch.io._opening import open_field
from tensorsketch.io._readers.given import with_storage_options
from tensorsketch.io._writers.formats import check_format, holds_one, write
from tensorsketch_backends import Array

from . import _options as options
from ._app import command, complaining_once
from ._summary import Summary, show


@command
def fill(
    sources: options.Data,
    output: options.Output,
    where: Annotated[
        str | None,
        typer.Option(metavar="FILE|all", help="Fill only where FILE is not 0, or land too."),
    ] = None,
    clip: Annotated[bool, typer.Option(help="Stay within the range that was seen.")] = True,
    axis: Annotated[str | None, typer.Option(help="The axis of time, by number or name.")] = None,
    memory: Annotated[
        str | None,
        typer.Option(metavar="BYTES", help="What to work in, such as 2GB. By default 768 MiB."),
    ] = None,
    variable: options.Variable = None,
    gray: options.Gray = False,
    shape: options.Shape = None,
    dtype: Annotated[str | None, typer.Option(help="The type of raw binary.")] = None,
    join: options.Join = None,
    storage_options: options.StorageOptions = None,
    device: options.Device = None,
    seed: Annotated[int, typer.Option(help="Chooses the hidden cells.")] = 0,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    mpi: options.Mpi = False,
    force: options.Force = False,
    as_json: options.Json = False,
) -> None:
    """Fill the gaps of a record, and write it as .npy, .nc, .h5, .zarr or .tif.

    \b
    Examples:
      tensorsketch fill sst.nc --variable SST -o whole.nc
      tensorsketch fill 'counts/*.npy' -o whole.zarr --memory 4GB --workers 4
    """
    start, source = time.perf_counter(), options.source(sources)
    with (
        executor_for(source, scheduler, workers, mpi, False) as executor,
        complaining_once(executor),
    ):
        check_format(output)
        executor.once(lambda: options.check_output(output, force, *sources, where))
        settings = Settings(
            where=executor.each(lambda: _cells_in(where)),
            clip=clip,
            axis=options.axis(axis),
            memory=checks.memory(memory) or Settings.memory,
            device=device,
            seed=seed,
            progress=True,
        )
        given = with_storage_options(source, options.storage_options(storage_options))
        reading = options.reading(variable, gray, shape, dtype, join=join)
        with executor.each(lambda: open_field(given, reading)) as data:
            sweep = swept(data, settings, executor)

        def finish() -> None:
            assert sweep is not None
            summary = _written(sweep, output, clip)
            show(summary | {"seconds": time.perf_counter() - start, "output": str(output)}, as_json)

        executor.once(finish)


def _cells_in(name: str | None) -> Array | None:
    """Parse --where."""
    if name is None or name == "all":
        return None if name is None else True
    with open_field(name) as data:
        values = on_host(data.encoding.decode(data.whole()))
    mask, labels = np.nan_to_num(np.ma.filled(values, 0)) != 0, data.labels
    return labels.data_array(mask) if labels and has_names(labels) else mask


class _Converted:
    """It slices like an array, and gives boxes in another type."""

    def __init__(self, store: Array, dtype: DType) -> None:
        self._store, self.shape, self.dtype = store, store.shape, dtype

    def __getitem__(self, box: Box) -> Array:
        return self._store[box].astype(self.dtype, copy=False)


def _written(sweep: Sweep, output: Path, clip: bool) -> Summary:
    sweep.finish(can_mask=False)
    errors, shape = sweep.errors(), sweep.record.shape
    catalogue = _catalogue(sweep, errors.rmse, clip)
    if holds_one(output):
        warn(f"{output} holds one array, so the filled cells are not marked: use .nc", UserWarning)
    with reporting(True, "writing") as report:
        write(output, catalogue, report)
    counts = {"filled_cells": sweep.filled, "missing_cells": sweep.left}
    estimates = {"estimated_rmse": errors.rmse, "rmse_of_means": errors.of_means}
    summary = {"shape": shape, "dtype": sweep.dtype.name, **counts, **estimates}
    return summary | {"windows": sweep.layout.count}


def _catalogue(sweep: Sweep, rmse: float, clip: bool) -> Catalogue:
    """Return the values with their labels, and a flag in the form of the CF conventions."""
    labels = sweep.labels or Labels.default(len(sweep.record.shape))
    catalogue = catalogue_of(labels, _Converted(sweep.record.values, sweep.dtype))
    main = catalogue.variables[key := catalogue.choose(None)]
    flag = distinct([*catalogue.variables, *main.axes, mask_name(key)])[-1]
    attrs = {name: labels.attrs[name] for name in VALID_RANGE if clip and name in labels.attrs}
    attrs |= {**main.attrs, "ancillary_variables": flag, "tensorsketch_fill_rmse": rmse}
    about: dict[str, object]
    about = {name: attrs[name] for name in ("coordinates", "grid_mapping") if name in attrs}
    about |= {"long_name": f"cells of {key} that were filled", "flag_meanings": "as_given filled"}
    marks = _Converted(sweep.record.gaps, np.dtype("i1"))
    about |= {"flag_values": np.array([0, 1], marks.dtype)}
    catalogue.variables[key] = Variable.holding(main.load(), main.dims, attrs)
    catalogue.variables[flag] = Variable.holding(marks, main.dims, about)
    return catalogue
