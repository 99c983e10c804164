"""A slice of a tensor as a picture, beside its source's."""

import math
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from tensorsketch._base.arrays import on_host
from tensorsketch._data.field import Field
from tensorsketch._data.labels import Labels
from tensorsketch._data.picked import Picks, picks_of, shape_of
from tensorsketch_backends import Array

from .canvas import place, ruler, text

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable
    from matplotlib.figure import SubFigure

Select = Sequence[int | slice] | None

_PIXELS = 800  # a longer side of the slice is thinned
_TITLE_WIDTH = 32  # characters that fit above one of three pictures


def picture_in(shape: Sequence[int], select: Select) -> list[int | range]:
    """Return the cells to draw: those selected, or else a slice from the middle."""
    if len(shape) < 2:
        raise ValueError(f"a picture needs two axes, but the shape is {tuple(shape)}")
    picks = picks_of(shape, _middle(shape) if select is None else select)
    if len(shape_of(picks)) != 2:
        raise ValueError(f"select must leave two axes, but it leaves the shape {shape_of(picks)}")
    return [p if isinstance(p, int) else p[:: math.ceil(len(p) / _PIXELS)] for p in picks]


def _middle(shape: Sequence[int]) -> list[int | slice]:
    """Choose the two axes that are most likely a picture."""
    axes = [axis for axis, n in enumerate(shape) if n > 4]
    if len(axes) < 2:
        axes = sorted(np.argsort(shape)[-2:].tolist())
    sides = [shape[axis] for axis in axes]
    first = len(axes) == 3 and (sides[0] == sides[1] or sides[2] < min(sides[:2]) / 2)
    shown = axes[:2] if first else axes[-2:]
    return [slice(None) if axis in shown else n // 2 for axis, n in enumerate(shape)]


def beside_source(
    name: str, image: Array, data: Field, shape: Sequence[int], picks: Picks
) -> dict[str, Array]:
    """Return the source's image, this one and their difference, by their titles."""
    lengths = [m or n for m, n in zip(data.shape, shape, strict=False)]
    if len(data.shape) != len(shape) or lengths != list(shape):
        raise ValueError(f"source has shape {data.shape}, but the {name} has {tuple(shape)}")
    given = _read(data, [np.atleast_1d(pick) for pick in picks]).real.reshape(image.shape)
    return {"data": given, name: image, f"data - {name}": given - image}


def _read(data: Field, rows: list[Array]) -> Array:
    """Return every combination of some indices of a source, with NaN for masked cells."""
    axis, along = data.axis, rows[data.axis]
    out, start = np.full([len(row) for row in rows], np.nan, complex), int(along.min())
    for block in data.blocks(axis, slice(start, int(along.max()) + 1)):
        here = (start <= along) & (along < start + block.shape[axis])
        picks = [along[here] - start if mode == axis else row for mode, row in enumerate(rows)]
        host = on_host(block)
        out[(slice(None),) * axis + (here,)] = np.ma.filled(
            host[np.ix_(*picks)].astype(complex), np.nan
        )
        start += block.shape[axis]
    return out


def draw_slices(
    figure: "SubFigure", labels: Labels, picks: Picks, images: dict[str, Array]
) -> None:
    """Draw images on the scale of the first, and a difference on its own."""
    pairs = zip(labels.dims, picks, strict=True)
    where = "".join(f", {place(labels, dim, pick)}" for dim, pick in pairs if isinstance(pick, int))
    first = np.ma.masked_invalid(next(iter(images.values())))
    panels = figure.subplots(1, len(images), squeeze=False)[0]
    for ax, (title, image) in zip(panels, images.items(), strict=True):
        limits = (first.min(), first.max()) if first.count() else (0, 1)
        draw_image(ax, labels, picks, image, None if "-" in title else limits)
        ax.set(title=textwrap.fill(text(title + where), _TITLE_WIDTH))


def draw_image(
    ax: "Axes", labels: Labels, picks: Picks, image: Array, limits: tuple[float, float] | None
) -> None:
    """Draw on the coordinates. With no limits, the colours diverge from 0."""
    pairs = zip(labels.dims, picks, strict=True)
    shown = [(dim, pick) for dim, pick in pairs if isinstance(pick, range)]
    down, across = (ruler(labels, *side) for side in shown)
    reach = np.nan_to_num(abs(image), posinf=0).max() or 1.0
    low, high = limits or (-reach, reach)
    colours = "viridis" if limits else "RdBu_r"
    style: dict[str, Any] = {"vmin": low, "vmax": high, "cmap": colours}
    if (sides := _edges(across.places)) and (ends := _edges(down.places)):
        style |= {"aspect": "auto", "interpolation": "nearest", "origin": "lower"}
        drawn: ScalarMappable = ax.imshow(image, extent=(*sides, *ends), **style)
        ax.set(xlim=sorted(sides), ylim=sorted(ends))
    else:
        drawn = ax.pcolormesh(across.places, down.places, image, rasterized=True, **style)
    ax.figure.colorbar(drawn, label=text(labels.attrs.get("units", "")))
    ax.set(xlabel=across.title, ylabel=down.title, facecolor="0.8")
    if _goes_down(labels, shown[0][0], down.by_index):
        ax.invert_yaxis()


def _goes_down(labels: Labels, dim: str, by_index: bool) -> bool:
    """Depths go down, and so do an image's rows, unless their latitudes rise."""
    if not by_index:
        return str(labels.coords[dim].attrs.get("positive")).lower() == "down"
    for c in labels.of_cells().values():
        northward = c.attrs.get("units") in ("degrees_north", "degrees_N")
        if (northward or c.attrs.get("standard_name") == "latitude") and dim in c.dims:
            steps = np.diff(c.values.astype(float), axis=c.dims.index(dim))
            return bool(np.nansum(np.sign(steps)) <= 0)
    return True


def _edges(places: Array) -> tuple[float, float] | None:
    """Return where the first cell starts and the last ends, if they are evenly spaced numbers."""
    if places.dtype.kind == "M":
        return None
    first, last = float(places[0]), float(places[-1])
    step = (last - first) / (len(places) - 1) if len(places) > 1 else 1.0
    even = np.allclose(places, np.linspace(first, last, len(places)), rtol=0, atol=abs(step) / 4)
    return (first - step / 2, last + step / 2) if even else None
