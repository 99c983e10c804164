"""The commands `sketch`, `merge` and `recover`."""

import inspect
from pathlib import Path
from typing import Annotated, Any

import typer

import tensorsketch as ts
from tensorsketch._base import checks
from tensorsketch._base.arrays import BadValue
from tensorsketch._data.field import EntryField, Field
from tensorsketch._execute.progress import reporting
from tensorsketch._run.plan import axis_of
from tensorsketch._sketch.linear import LinearSketch
from tensorsketch._sketch.sketch import Sketch

from . import _options as options
from ._app import app
from ._summary import describe, show

CLASSES: dict[str, Any] = {
    "tucker-sketch": ts.TuckerSketch,
    "incremental": ts.IncrementalTucker,
    "two-sided": ts.TwoSidedSketch,
    "frequent-directions": ts.FrequentDirections,
    "count": ts.CountSketch,
}


def _called(function: Any, owner: str, **given: Any) -> Any:
    """Call a function with the flags that were given, all of which it must take."""
    given = {name: value for name, value in given.items() if value is not None}
    parameters = inspect.signature(function).parameters
    for name in given.keys() - parameters.keys():
        raise ValueError(f"--{name.replace('_', '-')} does not apply to {owner}")
    for name in [
        name for name, p in parameters.items() if p.default is p.empty and name not in given
    ]:
        raise ValueError(f"{owner} needs --{name}")
    return function(**given)


def _take(sketch: Any, data: Field, axis: int, offsets: list[int]) -> None:
    if isinstance(data, EntryField) and isinstance(sketch, LinearSketch):
        for indices, values in data.entries():
            sketch.add_entries(indices + offsets, values)
        return
    at, linear = list(offsets), isinstance(sketch, LinearSketch)
    with reporting(True, "sketching") as report:
        for block in data.blocks(axis):
            try:
                sketch.add(block, at) if linear else sketch.append(block)
            except BadValue as error:
                index = [i + a - o for i, a, o in zip(error.index, at, offsets, strict=True)]
                raise ValueError(
                    f"{BadValue(str(data.name), error.value, tuple(index))}, or use compress, "
                    "which takes missing values"
                ) from None
            at[axis] += block.shape[axis]
            report(at[axis] - offsets[axis], data.shape[axis] or data.expected)
    others = [mode for mode in range(len(at)) if mode != axis]
    if (
        linear
        and axis == sketch._spec.axis
        and all(data.shape[m] == sketch.shape[m] for m in others)
    ):
        sketch._appended = [(offsets[axis], at[axis])]  # so that a part cannot be merged twice


@app.command()
def sketch(
    source: options.Data,
    output: options.Output,
    method: Annotated[str, typer.Option(help=f"{', '.join(CLASSES)}.")] = "tucker-sketch",
    at: Annotated[
        str | None,
        typer.Option("--at", "--offset", metavar="I[,J...]", help="Where IN starts in the whole."),
    ] = None,
    whole: Annotated[
        str | None,
        typer.Option(metavar="N,N...", help="The whole tensor's shape. By default --axis grows."),
    ] = None,
    rank: options.Rank = None,
    tol: options.Tol = None,
    size: Annotated[
        str | None, typer.Option(help="For frequent-directions and count; none is unhashed.")
    ] = None,
    range_size: Annotated[str | None, typer.Option(help="The papers' k.")] = None,
    core_size: Annotated[str | None, typer.Option(help="The papers' s.")] = None,
    maps: Annotated[str | None, typer.Option(help="The kind of random maps.")] = None,
    transform: Annotated[str | None, typer.Option(help="dft, dct or data.")] = None,
    repeats: Annotated[int | None, typer.Option(help="For count.")] = None,
    seed: Annotated[int | None, typer.Option(help="The same for all parts; 0 by default.")] = None,
    axis: options.Axis = None,
    variable: options.Variable = None,
    gray: options.Gray = False,
    shape: options.Shape = None,
    index_base: options.IndexBase = None,
    device: options.Device = None,
    dtype: options.DType = None,
    force: options.Force = False,
    as_json: options.Json = False,
) -> None:
    """Sketch one part of a tensor, to merge with the others.

    \b
    Examples:
      tensorsketch sketch january.npy -o a.npz --rank 10
      tensorsketch sketch february.npy -o b.npz --rank 10 --at 31
      tensorsketch sketch tile.npy -o c.npz --rank 10 --at 0,64,0 --whole 59,128,128
    """
    options.check_output(output, force, source)
    kind = CLASSES[checks.choice("--method", method, CLASSES)]
    with options.opened(source, variable, gray, shape, dtype, index_base) as data:
        order = len(checks.shape(data.shape, min_order=1))
        along = axis_of(data, options.axis(axis) or 0)
        lengths = options.integers("--whole", whole) or [
            None if mode == along else n for mode, n in enumerate(data.shape)
        ]
        start = options.integers("--at", at) or 0
        start = [start * (m == along) for m in range(order)] if isinstance(start, int) else start
        offsets = list(checks.per_mode("--at", start, order, minimum=0))
        sizes = {"rank": rank, "size": size, "range_size": range_size, "core_size": core_size}
        made = _called(
            kind,
            f"--method {method}",
            shape=lengths,
            **{name: options.integers(f"--{name}", text) for name, text in sizes.items()},
            **{"tol": tol, "maps": maps, "transform": transform, "repeats": repeats, "seed": seed},
            device=device,
            dtype=None if data.notes["format"] == "raw binary" else dtype,
        )
        if not isinstance(made, LinearSketch):
            if along != made._spec.axis or sum(offsets) != offsets[along]:
                raise ValueError(
                    f"--method {method} takes whole slices along axis {made._spec.axis}"
                )
            made._start = None if at is None else offsets[along]
        _take(made, data, along, offsets)
    ts.save(output, made)
    show(describe(made) | data.notes | {"output": str(output)}, as_json)


def _sketch_in(path: Path, device: str | None) -> Any:
    item = ts.load(path, device=device)
    if not isinstance(item, Sketch):
        raise ValueError(f"{path} holds a {type(item).__name__}, not a sketch")
    return item


@app.command()
def merge(
    sources: Annotated[list[Path], typer.Argument(metavar="IN...", help="Sketches.")],
    output: options.Output,
    device: options.Device = None,
    force: options.Force = False,
    as_json: options.Json = False,
) -> None:
    """Merge sketches that were made with the same flags.

    Sketches that take slices in order follow their offsets, or else the order given.

    \b
    Example:
      tensorsketch merge a.npz b.npz -o both.npz
    """
    options.check_output(output, force, *sources)
    if len({path.resolve() for path in sources}) < len(sources):
        raise ValueError("a file is named twice, and would be counted twice")
    starts = {path: getattr(_sketch_in(path, None), "_start", None) for path in sources}
    placed = any(start is not None for start in starts.values())
    first, *others = sorted(sources, key=lambda path: starts[path] or 0)
    whole = _sketch_in(first, device)
    for path in others:
        end = (starts[first] or 0) + whole._length
        if placed and starts[path] != end:
            raise ValueError(
                f"{path} starts at {starts[path] or 0}, but the parts before it end at {end}"
            )
        try:
            whole.merge(_sketch_in(path, None))
        except (ValueError, TypeError) as error:
            raise ValueError(f"{path}: {error}") from None
    ts.save(output, whole)
    show(describe(whole) | {"output": str(output)}, as_json)


@app.command()
def recover(
    sketch: Annotated[Path, typer.Argument(metavar="IN", help="A sketch.")],
    output: options.Output,
    rank: options.Rank = None,
    tol: options.Tol = None,
    source: options.Again = None,
    power_iterations: Annotated[
        int | None, typer.Option(help="For two-sided, with --source.")
    ] = None,
    variable: options.Variable = None,
    gray: options.Gray = False,
    shape: options.Shape = None,
    dtype: options.DType = None,
    device: options.Device = None,
    force: options.Force = False,
    as_json: options.Json = False,
) -> None:
    """Turn a sketch into a model.

    \b
    Examples:
      tensorsketch recover both.npz -o model.npz
      tensorsketch recover both.npz -o better.npz --rank 5 --source all.npy
    """
    options.check_output(output, force, sketch, source)
    item = _sketch_in(sketch, device)
    with options.opened(source, variable, gray, shape, dtype) as data:
        given = {"rank": options.integers("--rank", rank), "tol": tol, "source": data}
        owner = f"recovering a {type(item).__name__}"
        model = _called(item.recover, owner, **given, power_iterations=power_iterations)
    ts.save(output, model)
    show(describe(model) | {"output": str(output)}, as_json)
