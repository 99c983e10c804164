"""The command `compress`."""

import contextlib
import functools
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

import tensorsketch as ts
from tensorsketch._run.compress import prepared, team_of
from tensorsketch._run.verify import true_error
from tensorsketch.io._atomic import remove_leftovers

from . import _options as options
from ._app import BAD_INPUT, app, complain
from ._summary import describe, show, with_ratio


@app.command()
def compress(
    source: options.Data,
    output: options.Output,
    tol: options.Tol = None,
    rank: options.Rank = None,
    method: Annotated[
        str, typer.Option(help="incremental, tucker-sketch, two-sided or frequent-directions.")
    ] = "incremental",
    axis: options.Axis = None,
    variable: options.Variable = None,
    gray: options.Gray = False,
    shape: options.Shape = None,
    index_base: options.IndexBase = None,
    device: options.Device = None,
    dtype: options.DType = None,
    seed: options.Seed = 0,
    verify: Annotated[
        bool, typer.Option("--verify", help="Read the data again, and print the true error.")
    ] = False,
    checkpoint: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Save the run here, and resume from it.")
    ] = None,
    checkpoint_every: Annotated[
        float, typer.Option(metavar="SECONDS", help="The time between checkpoints.")
    ] = 60.0,
    workers: Annotated[int | None, typer.Option(help="Start this many Dask workers.")] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Use this Dask scheduler.")
    ] = None,
    mpi: Annotated[bool, typer.Option("--mpi", help="Share the file among MPI ranks.")] = False,
    force: options.Force = False,
    as_json: options.Json = False,
) -> None:
    """Compress a file to a low-rank model, in one pass.

    \b
    Examples:
      tensorsketch compress run.nc --variable tas -o run.npz --tol 0.01 --verify
      tensorsketch compress clip.mp4 --gray -o clip.npz --rank 20,40,40
      tensorsketch compress 'frames/*.png' -o frames.npz --tol 0.05
      camera | tensorsketch compress - --shape -1,480,640 --dtype uint8 -o live.npz --rank 30
      mpiexec -n 4 tensorsketch compress run.h5 -o run.npz --tol 0.01 --mpi
    """
    start = time.perf_counter()
    with team_of(mpi) as team, _quiet_unless_first(team):
        once = team.on_first if team else lambda work: work()
        run = prepared(
            source,
            tol=tol,
            rank=options.integers("--rank", rank),
            method=method,
            axis=options.axis(axis),
            variable=variable,
            gray=gray,
            shape=options.integers("--shape", shape),
            index_base=index_base,
            device=device,
            dtype=dtype,
            seed=seed,
            progress=True,
            checkpoint=checkpoint,
            checkpoint_every=checkpoint_every,
            workers=workers,
            scheduler=scheduler,
        )
        # A run that was killed at its very end has written its output already.
        resuming = checkpoint is not None and Path(f"{checkpoint}{'.0' * mpi}").exists()

        def check() -> None:
            options.check_output(output, force or resuming, source)
            if checkpoint is not None and checkpoint.resolve() in (
                output.resolve(),
                source.resolve(),
            ):
                raise ValueError("the checkpoint needs a file of its own, apart from IN and OUT")
            if verify and (str(source) == "-" or source.is_fifo()):
                raise ValueError("--verify reads the data again, which a pipe does not allow")

        once(check)
        with run.outcome(team) as (model, itemsize, notes):
            seconds = time.perf_counter() - start
            once(lambda: _save(output, model, force, resuming))
        summary = with_ratio(describe(model), itemsize) | notes
        summary |= {"seconds": seconds, "bytes_per_second": summary["data_nbytes"] / seconds}

        def verified() -> float:
            with run.open() as data:
                return true_error(model, data)

        summary |= {"true_error": once(verified)} if verify else {}
        once(lambda: show(summary | {"device": model.device, "output": str(output)}, as_json))


@contextlib.contextmanager
def _quiet_unless_first(team: Any) -> Iterator[None]:
    """All ranks have the same error, so only rank 0 prints it."""
    try:
        yield
    except BAD_INPUT as error:
        if team is None:
            raise
        team.on_first(functools.partial(complain, error))
        raise typer.Exit(2) from None


def _save(output: Path, model: Any, force: bool, resuming: bool) -> None:
    if resuming:
        remove_leftovers(output)
    if force or not output.exists():
        ts.save(output, model)
    elif not options.holds(output, model):
        options.check_output(output, force)
