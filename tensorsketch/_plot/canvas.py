"""What all figures share: their settings, users' text, and axes that show coordinates."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from tensorsketch._base.arrays import CPU
from tensorsketch._base.errors import plain
from tensorsketch._base.optional import require
from tensorsketch._data.labels import Labels
from tensorsketch_backends import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure, SubFigure

_LONGEST = 120  # characters


@contextlib.contextmanager
def new_figure(width: float, height: float) -> Iterator["Figure"]:
    """Yield a figure to draw on, whatever the user's own settings for text."""
    settings = {"text.parse_math": True, "text.usetex": False, "font.size": 9}
    with require("matplotlib").rc_context(settings | {"date.converter": "concise"}), CPU.scope():
        yield require("matplotlib.figure").Figure(figsize=(width, height), layout="constrained")


def bands(figure: "Figure", heights: Sequence[float]) -> list["SubFigure"]:
    """Cut a figure into rows."""
    return list(figure.subfigures(len(heights), 1, squeeze=False, height_ratios=heights).flat)


def text(value: object) -> str:
    """Return a user's text so that it is not read as mathematics, and SVG can hold it."""
    return plain(str(value))[:_LONGEST].replace("$", r"\$")


class Ruler(NamedTuple):
    """The places of the cells along an axis, and what to call them."""

    places: Array
    title: str
    by_index: bool = False


def ruler(labels: Labels, dim: str, pick: range) -> Ruler:
    """Return an axis's coordinate, if it has numbers or dates in order, or else its indices."""
    coordinate = labels.coords.get(dim)
    if coordinate and coordinate.dims == (dim,) and coordinate.values.dtype.kind in "iuf":
        places, units = coordinate.values[np.array(pick)], coordinate.attrs.get("units")
        steps = np.diff(places.astype(float))
        if np.isfinite(places).all() and ((steps > 0).all() or (steps < 0).all()):
            dates = _dates(labels, dim) if coordinate.is_time else None
            if dates is not None:
                return Ruler(dates[np.array(pick)], text(dim))
            return Ruler(places, text(f"{dim} ({units})" if units else dim))
    return Ruler(np.array(pick), text(f"{dim} index"), by_index=True)


def place(labels: Labels, dim: str, position: int) -> str:
    """Name one position along an axis, by its coordinate if it has one."""
    (value,), title, _ = ruler(labels, dim, range(position, position + 1))
    if isinstance(value, np.datetime64):
        return f"{title} {np.datetime_as_string(value, 'auto')}"
    return f"{title} {value:.6g}"


def _dates(labels: Labels, dim: str) -> Array | None:
    """Return NumPy's dates, or years with fractions for another calendar."""
    try:
        values = labels.for_xarray()[dim].values
    except ImportError:
        return None
    if values.dtype.kind == "O":
        days = 360 if values[0].calendar == "360_day" else 366
        return np.array(
            [d.year + (d.dayofyr - 1 + (d.hour + d.minute / 60) / 24) / days for d in values]
        )
    return values if values.dtype.kind == "M" else None
