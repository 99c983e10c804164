"""A picture of a comparison: errors step by step, and spectra, along each axis of a variable."""

from typing import TYPE_CHECKING

import numpy as np

from tensorsketch._run.compare.report import AxisErrors, ComparedVariable, Comparison, bound_text
from tensorsketch_backends import Array

from .canvas import bands, new_figure, text

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, SubFigure

_MOST_VARIABLES, _MOST_AXES, _MOST_PROBLEMS = 4, 5, 3
_WIDE = 30  # times: values that differ by more are drawn on a scale of logarithms


def plot_comparison(found: Comparison) -> "Figure":
    """Draw the variables that are wrong, then those that have errors, or else the largest."""
    ranked = sorted(found.variables.items(), key=lambda row: (row[1].ok, -row[1].cells))
    drawn = [(key, own) for key, own in ranked if own.along]
    rows = [(key, own) for key, own in drawn if own.max_error or not own.ok] or drawn[:1]
    verdict = "within its bounds" if found.ok else "differs from its source"
    lines = [f"{found.store}: {verdict}", *found.problems[:_MOST_PROBLEMS]]
    if len(rows) > _MOST_VARIABLES:
        lines.append(f"{_MOST_VARIABLES} of {len(rows)} variables: compare one to see it here")
    rows = rows[:_MOST_VARIABLES]
    with new_figure(12, 0.6 + 0.2 * len(lines) + 4.4 * len(rows)) as figure:
        figure.suptitle("\n".join(map(text, lines)))
        for band, (key, own) in zip(bands(figure, [1] * max(1, len(rows))), rows, strict=False):
            _draw(band, key, own)
    return figure


def _draw(band: "SubFigure", key: str, own: ComparedVariable) -> None:
    dims = [dim for dim, along in own.along.items() if len(along["rmse"]) > 1][-_MOST_AXES:]
    dims = dims or list(own.along)[:1]
    facts = (
        bound_text(own.bound) or "no bound",
        f"bias {own.bias:.3g}",
        f"{own.zeros_changed:,} zeros changed",
    )
    band.suptitle(text(f"{key}: {', '.join(facts)}"))
    top, bottom = band.subplots(2, len(dims), squeeze=False)
    for dim, steps, spectra in zip(dims, top, bottom, strict=True):
        _draw_steps(steps, dim, own)
        _draw_spectra(spectra, dim, own.along[dim])
    top[0].set_ylabel(text(own._units or "error"))
    bottom[0].set_ylabel("power density")
    for row in (top, bottom):
        named = {line.get_label(): line for ax in row for line in ax.lines}
        if named:
            row[-1].legend(named.values(), named, loc="center left", bbox_to_anchor=(1, 0.5))


def _draw_steps(ax: "Axes", dim: str, own: ComparedVariable) -> None:
    along = own.along[dim]
    marker = "." if np.isfinite(along["rmse"]).sum() < 60 else ""
    ax.plot(along["max_error"], color="C0", marker=marker, label="largest error")
    ax.plot(along["rmse"], color="C1", marker=marker, label="RMSE")
    ax.plot(along["std"], color="0.5", marker=marker, label="deviation of the source")
    for kind, colour in (("max_error", "C0"), ("rmse", "C1")):
        if kind in own.bound:
            ax.plot(_bounds(own, dim, own.bound[kind]), color=colour, linestyle="--", label="bound")
    if own.gaps_changed:
        changed, edge = np.flatnonzero(along["gaps_changed"]), ax.get_xaxis_transform()
        ax.plot(changed, 0 * changed, "xC3", transform=edge, clip_on=False, label="gaps changed")
    sizes = np.concatenate([along["max_error"], along["rmse"], along["std"]])
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    if own.max_error and len(sizes) and sizes.max() / _WIDE > sizes.min():
        ax.set_yscale("log", nonpositive="mask")
    else:
        ax.set_ylim(0, 1.1 * ax.get_ylim()[1])
    ax.locator_params(axis="x", integer=True, nbins=5)
    ax.set_xlabel(text(f"{dim} index"))


def _bounds(own: ComparedVariable, dim: str, size: float) -> Array:
    """Return the loosest bound at each step of an axis."""
    steps = np.full(len(own.along[dim]["rmse"]), size)
    if own._shares is None:
        return steps
    shares = np.moveaxis(own._shares, list(own.along).index(dim), 0)
    return steps * shares.reshape(len(shares), -1).max(axis=1)


def _draw_spectra(ax: "Axes", dim: str, along: AxisErrors) -> None:
    if np.isfinite(share := along["gradient_error"]):
        ax.set_title(f"gradient error {100 * share:.3g}%", fontsize="medium")
    curves = [
        (along["spectrum"], "source", "0.5", 3),
        (along["stored_spectrum"], "store", "C0", 1),
        (along["error_spectrum"], "error", "C1", 1.5),
    ]
    for power, label, colour, width in curves:
        if (shown := np.isfinite(power) & (power > 0)).any():
            ax.loglog(along["frequency"][shown], power[shown], c=colour, lw=width, label=label)
    if ax.lines:
        ax.tick_params(axis="x", which="minor", labelbottom=len(along["frequency"]) < 5)
        ax.set_xlabel(text(f"cycles per step of {dim}"))
    else:
        ax.text(0.5, 0.5, "no spectrum", ha="center", transform=ax.transAxes)
        ax.set(xticks=[], yticks=[])
