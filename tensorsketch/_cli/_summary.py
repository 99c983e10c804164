"""What the commands print."""

import json
import math
from typing import Any

from tensorsketch._base.errors import format_bytes
from tensorsketch._model.model import Model
from tensorsketch._sketch.sketch import Sketch

Summary = dict[str, Any]


def plain(text: str) -> str:
    """Escape whatever a terminal would act on.

    >>> print(plain("a\\x1b[2J"))
    a\\x1b[2J
    """
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def describe(item: Any) -> Summary:
    """Return the facts about a result or a sketch."""
    summary = {
        "kind": type(item).__name__,
        "shape": item.shape,
        "dtype": None if item.dtype is None else item.dtype.name,
    }
    if isinstance(item, Model):
        summary |= {"rank": item.rank, "error": item.error, "error_kind": item.error_kind}
        summary |= {"dims": item.dims} if item._labels else {}
        summary |= {"missing_cells": item._mask.count()} if item._mask else {}
    elif not isinstance(item, Sketch):
        summary |= {"tables": tuple(item.tables.shape)}
    else:
        summary |= {k: v for k, v in item._settings().items() if k != "shape" and v is not None}
    return summary | {"nbytes": item.nbytes}


def with_ratio(summary: Summary, itemsize: int) -> Summary:
    """Add how many times smaller the item is than the data, at this many bytes an element."""
    dense = math.prod(summary["shape"]) * itemsize
    return summary | {"data_nbytes": dense, "ratio": dense / max(1, summary["nbytes"])}


def show(summary: Summary, as_json: bool) -> None:
    """Print a summary, for people or for scripts."""
    if as_json:
        print(json.dumps(summary, default=str))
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


def _line(name: str, value: Any, rest: Summary) -> tuple[str, str]:
    """Word one fact, with those of the rest that belong on its line."""
    if name == "error":
        return name, f"{value:.4g} ({rest.pop('error_kind')})"
    if name == "nbytes":
        text = format_bytes(value)
        if "ratio" in rest:
            dense, ratio = format_bytes(rest.pop("data_nbytes")), rest.pop("ratio")
            text += (
                f", {ratio:,.1f} times smaller than {dense}" if ratio >= 1 else f", from {dense}"
            )
        return "size", text
    if name == "seconds":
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
