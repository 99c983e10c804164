"""A picture of a filling: a slice before and after, and the errors of the hidden cells."""

from typing import TYPE_CHECKING

import numpy as np

from tensorsketch._base.arrays import is_from, on_host
from tensorsketch._data.labels import Labels
from tensorsketch._run.fill.result import Filled
from tensorsketch_backends import Array

from .canvas import bands, new_figure, text
from .slices import Select, draw_slices, picture_in

if TYPE_CHECKING:
    from matplotlib.figure import Figure, SubFigure


def plot_filled(filled: Filled, select: Select) -> "Figure":
    """By default, draw the slice that is nearest to half filled."""
    values, mask = filled.values, np.asarray(filled.mask)
    values = np.asarray(values) if is_from(values, "pandas") else values
    labels = Labels.of(values) if is_from(values, "xarray") else Labels.default(mask.ndim)
    picks = picture_in(mask.shape, select)
    shown = tuple(axis for axis, pick in enumerate(picks) if isinstance(pick, range))
    if select is None and mask.ndim > 2 and mask.any():
        counts = np.count_nonzero(mask, axis=shown)
        half = mask.size / counts.size / 2
        best = np.argmin(np.where(counts, abs(counts - half), np.inf))
        places = map(int, np.unravel_index(best, counts.shape))
        picks = [pick if isinstance(pick, range) else next(places) for pick in picks]
    key = tuple(p if isinstance(p, int) else slice(0, None) for p in picks)
    rows = np.ix_(*(picks[axis] for axis in shown))
    after = values[key].data if is_from(values, "xarray") else values[key]
    after = np.ma.filled(on_host(after)[rows].real.astype(float), np.nan)
    images = {"before": np.where(mask[key][rows], np.nan, after), "after": after}
    with new_figure(10, 7.5) as figure:
        top, bottom = bands(figure, [1, 1])
        draw_slices(top, labels, picks, images)
        _draw_errors(bottom, filled._sample, labels)
        figure.suptitle(
            f"{np.count_nonzero(mask):,} cells filled: estimated RMSE {filled.rmse:.3g}, "
            f"against {filled.rmse_of_means:.3g} for means"
        )
    return figure


def _draw_errors(figure: "SubFigure", sample: Array, labels: Labels) -> None:
    (truth, guesses), (left, right) = sample, figure.subplots(1, 2)
    units = f" ({labels.attrs['units']})" if "units" in labels.attrs else ""
    left.plot(truth, guesses, ".", markersize=3, alpha=0.4, rasterized=True)
    left.axline((np.mean(truth) if len(truth) else 0,) * 2, slope=1, color="0.3", linewidth=0.8)
    left.set(xlabel=text(f"true value{units}"), ylabel=text(f"filled value{units}"))
    left.set_title(f"{len(truth):,} hidden cells, not used for tuning")
    right.hist(guesses - truth, bins=61)
    right.set(xlabel=text(f"filled - true{units}"), ylabel="cells", title="their errors")
