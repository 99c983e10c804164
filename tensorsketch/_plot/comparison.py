"""A picture of a comparison: each variable's errors, slice by slice, beside its bound."""

from typing import TYPE_CHECKING

import numpy as np

from tensorsketch._run.compare.report import ComparedVariable, Comparison

from .canvas import new_figure, text

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PANELS, _MOST_PROBLEMS = 8, 3
_COLOURS = {"max_error": "C0", "rmse": "C1"}
_NAMES = {"max_error": "largest error", "rmse": "RMSE"}


def plot_comparison(found: Comparison) -> "Figure":
    """Draw the variables that are wrong, then those that have errors, or else the largest."""
    ranked = sorted(found.variables.items(), key=lambda row: (row[1].ok, -row[1].cells))
    drawn = [(key, own) for key, own in ranked if own._slices is not None]
    rows = [(key, own) for key, own in drawn if own.max_error or not own.ok] or drawn[:1]
    rows = rows[:_MOST_PANELS]
    verdict = "within its bounds" if found.ok else "differs from its source"
    lines = [f"{found.store}: {verdict}", *found.problems[:_MOST_PROBLEMS]]
    with new_figure(10, 0.6 + 0.2 * len(lines) + 2.2 * len(rows)) as figure:
        figure.suptitle("\n".join(map(text, lines)))
        for number, (key, own) in enumerate(rows, 1):
            _draw(figure.add_subplot(len(rows), 1, number), key, own)
    return figure


def _draw(ax: "Axes", key: str, own: ComparedVariable) -> None:
    slices = own._slices
    assert slices is not None
    steps = np.arange(len(slices["rmse"]))
    marker = "." if np.isfinite(slices["rmse"]).sum() < 60 else ""
    for kind, errors in (("max_error", slices["max_error"]), ("rmse", slices["rmse"])):
        colour = _COLOURS[kind]
        ax.plot(steps, errors, color=colour, marker=marker, label=_NAMES[kind])
        if kind in own.bound:
            ax.axhline(own.bound[kind], color=colour, linestyle="--", label="its bound")
    if own.gaps_changed:
        changed = np.flatnonzero(slices["gaps_changed"])
        ax.plot(changed, 0 * changed, "x", color="C3", clip_on=False, label="gaps changed")
    ax.set_ylim(0, 1.1 * ax.get_ylim()[1])
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel=text(f"{slices['dim']} index"), ylabel=text(slices["units"] or "error"))
    ax.set_title(
        text(f"{key}: bias {own.bias:.3g}, {own.zeros_changed:,} zeros changed"), loc="left"
    )
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5))
