"""What the commands print."""

import json
import math
from pathlib import Path

from tensorsketch._base.errors import format_bytes, plain
from tensorsketch._base.stored import Fields
from tensorsketch._model.indexing import Indexable
from tensorsketch._model.model import Model, origin_of
from tensorsketch._model.variation import std_of
from tensorsketch._run.job import Job
from tensorsketch._run.pack.report import PackReport
from tensorsketch._sketch.accumulator import AnyAccumulator, brief
from tensorsketch._sketch.sketch import AnySketch, Sketch, state_of
from tensorsketch.count import CountEstimate

Summary = Fields


def describe(item: Indexable | AnySketch | Job) -> Summary:
    """Return the facts about a result, a sketch or a checkpoint."""
    if isinstance(item, Job):
        return {"kind": "Checkpoint"} | _of_state(item.state) | {"slices_done": item.done}
    summary: Summary = {"kind": type(item).__name__}
    if isinstance(item, Sketch):
        return summary | _of_state(state_of(item))
    summary |= {"shape": item.shape, "dtype": item.dtype.name}
    if isinstance(item, CountEstimate):
        return summary | {"tables": tuple(item.tables.shape), "nbytes": item.nbytes}
    assert isinstance(item, Model)
    origin, std = origin_of(item), None if item.rmse is None else std_of(item)
    summary |= {"rank": item.rank, "error": item.error, "error_kind": item.error_kind}
    summary |= {"rmse": item.rmse, "rmse_over_std": (item.rmse or 0.0) / std if std else None}
    summary |= {"units": item.attrs["units"]} if "units" in item.attrs else {}
    summary |= {"dims": item.dims} if origin.labels else {}
    summary |= {"missing_cells": origin.mask.count()} if origin.mask else {}
    return summary | {"nbytes": item.nbytes}


def _of_state(state: AnyAccumulator) -> Summary:
    settings = {k: v for k, v in state.settings().items() if k != "shape" and v is not None}
    settings |= {"guide": brief(settings["guide"])} if "guide" in settings else {}
    dtype = None if state.dtype is None else state.dtype.name
    return {"shape": state.shape, "dtype": dtype, **settings, "nbytes": state.nbytes}


def with_ratio(summary: Summary, itemsize: int, source_bytes: int | None, file: Path) -> Summary:
    """Add how many times smaller an archive is than its source on disk, or else its raw values."""
    dense, own = math.prod(summary["shape"]) * itemsize, file.stat().st_size
    sizes = {"data_nbytes": dense, "source_bytes": source_bytes, "output_bytes": own}
    return summary | sizes | {"ratio": (source_bytes or dense) / own}


def as_json_text(summary: Summary) -> str:
    """Return strict JSON, in which a number that is not finite is null.

    >>> as_json_text({"a": [float("nan"), 1]})
    '{"a": [null, 1]}'
    """
    return json.dumps(json.loads(json.dumps(summary, default=str), parse_constant=lambda _: None))


def show(summary: Summary, as_json: bool) -> None:
    """Print a summary, for people or for scripts."""
    if as_json:
        print(as_json_text(summary))
        return
    facts = dict(summary)
    lines = {}
    while facts:
        name = next(iter(facts))
        label, text = _line(name, facts.pop(name), facts)
        lines[label] = text
    width = max(map(len, lines))
    for label, text in lines.items():
        print(f"{label:<{width}}  {plain(text)}")


def show_report(report: PackReport, as_json: bool, more: Summary) -> None:
    """Print the report of a store. Scripts are told some more."""
    print(as_json_text(report.as_dict() | more) if as_json else report)


def _line(name: str, value: object, rest: Summary) -> tuple[str, str]:
    """Word one fact, with those of the rest that belong on its line."""
    if name == "error":
        kind = rest.pop("error_kind")
        return name, kind if kind == "unknown" else f"{value:.4g} ({kind})"
    if name == "rmse" and "rmse_over_std" in rest:
        share, units = rest.pop("rmse_over_std"), rest.pop("units", "")
        text = "not recorded" if value is None else f"{value:.4g} {units}".strip()
        return name, text + (f", {100 * share:.3g}% of the standard deviation" if share else "")
    if name == "nbytes" and isinstance(value, int):
        text = format_bytes(value)
        if "ratio" in rest:
            dense, on_disk, ratio = map(rest.pop, ("data_nbytes", "source_bytes", "ratio"))
            source = f"{format_bytes(on_disk)} on disk" if on_disk else f"{format_bytes(dense)} raw"
            text = format_bytes(rest.pop("output_bytes"))
            text += (
                f", {ratio:,.1f} times smaller than {source}" if ratio >= 1 else f", from {source}"
            )
        return "size", text
    if name == "seconds" and "bytes_per_second" in rest:
        return "speed", f"{format_bytes(rest.pop('bytes_per_second'))}/s, {value:.2f} s"
    if isinstance(value, tuple | list):
        value = (", " if any(isinstance(v, str) for v in value) else " x ").join(map(str, value))
    return name.replace("_", " "), f"{value:.4g}" if isinstance(value, float) else str(value)


def check_line(row: Summary) -> str:
    """Word one algorithm's check."""
    verdict = "agrees" if row["agrees"] else "FAILS "
    detail = row.get("detail") or (
        f"differs by {row['difference']:<8.1e} {format_bytes(row['bytes_per_second'])}/s"
    )
    return f"  {row['algorithm']:<21}{row['dtype']:<12}{verdict}  {plain(detail)}"
