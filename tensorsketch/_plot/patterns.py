"""A picture of empirical orthogonal functions."""

from typing import TYPE_CHECKING

from tensorsketch._base.arrays import is_from, on_host
from tensorsketch._data.labels import Labels
from tensorsketch._data.picked import Picked
from tensorsketch._model.patterns import EOFs
from tensorsketch_backends import Array

from .canvas import new_figure, ruler, text
from .slices import Select, draw_image, picture_in

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST = 6  # patterns drawn


def _unwrapped(array: Array) -> tuple[Array, Labels]:
    if is_from(array, "xarray"):
        return array.values.real, Labels.of(array)
    return on_host(array).real, Labels.default(array.ndim)


def plot_patterns(found: EOFs, select: Select) -> "Figure":
    """Draw each of the first patterns beside its series. `select` is within one pattern."""
    patterns, space = _unwrapped(found.patterns)
    series, time = _unwrapped(found.series)
    shares, count = _unwrapped(found.variance_ratio)[0], min(len(patterns), _MOST)
    of_data = found.data_variance_ratio
    of_data = None if of_data is None else _unwrapped(of_data)[0]
    along = ruler(time, time.dims[0], range(len(series)))
    with new_figure(11, 0.4 + 2.3 * count) as figure:
        for mode, (left, right) in enumerate(figure.subplots(count, 2, squeeze=False)):
            if patterns.ndim == 2:
                across = ruler(space, space.dims[1], range(patterns.shape[1]))
                left.plot(across.places, patterns[mode], linewidth=1)
                left.set(xlabel=across.title)
            else:
                picks = [mode, *picture_in(patterns.shape[1:], select)]
                draw_image(left, space, picks, Picked(patterns, picks)[:, :], None)
            title = f"pattern {mode + 1}: {100 * shares[mode]:.3g}% of the model's variance"
            if of_data is not None:
                title += f",\nabout {100 * of_data[mode]:.3g}% of the data's"
            left.set(title=title)
            right.axhline(0, color="0.8", linewidth=1)
            right.plot(along.places, series[:, mode], linewidth=1)
            units = text(time.attrs.get("units", ""))
            right.set(title=f"series {mode + 1}", xlabel=along.title, ylabel=units)
        if space.name:
            figure.suptitle(text(space.name))
    return figure
