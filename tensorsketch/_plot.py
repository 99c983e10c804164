"""A picture of a model."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from tensorsketch._base.arrays import CPU, epsilon, on_host
from tensorsketch._base.optional import require
from tensorsketch._data.field import Field
from tensorsketch._linalg.multilinear import fibres
from tensorsketch._linalg.scaling import normalise
from tensorsketch._linalg.spectra import tails
from tensorsketch._model.model import Model, origin_of
from tensorsketch._model.part import Part
from tensorsketch.io._opening import Source, open_field
from tensorsketch.io._readers.request import ReadOptions
from tensorsketch.tubal import TSVD
from tensorsketch.tucker import Tucker
from tensorsketch.tucker._corners import Corners
from tensorsketch.tucker._truncation import sequential
from tensorsketch_backends import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, SubFigure

Named = list[tuple[str, Array]]

_PIXELS = 800  # a longer side of the slice is thinned


def plot(
    model: Tucker | TSVD,
    source: Source | None = None,
    *,
    select: Sequence[int | slice] | None = None,
    **reading: Any,
) -> "Figure":
    """Return a Matplotlib figure of a model's spectra, size against error, factors and a slice.

    It needs the extra `plot`. Complex values are shown by their real parts.

    Parameters
    ----------
    model : Tucker or TSVD
    source : array, path or iterable of blocks, optional
        The data. Its slice is then shown beside the model's, with their difference.
    select : tuple of int and slice, optional
        The slice, which must have two axes. By default it is one from the middle.
    **reading
        `variable`, `gray` and the like, as `compress` takes them.

    Examples
    --------
    >>> import tensorsketch as ts
    >>> data = np.random.default_rng(0).normal(size=(9, 20, 30))
    >>> plot(ts.compress(data, rank=5), data).savefig("model.png")
    """
    if not isinstance(model, Tucker | TSVD):
        raise TypeError(f"plot takes a Tucker or a TSVD, not a {type(model).__name__}")
    model = model.to("cpu")
    part = Part(model, _middle(model.shape) if select is None else select)
    if len(part.shape) != 2:
        raise ValueError(f"select must leave two axes, but it leaves the shape {part.shape}")
    picks = [p if isinstance(p, int) else p[:: math.ceil(len(p) / _PIXELS)] for p in part.picks]
    rows = [np.atleast_1d(pick) for pick in picks]
    shape = [len(pick) for pick in picks if isinstance(pick, range)]
    images = {"model": model[np.ix_(*rows)].real.reshape(shape)}
    if source is not None:
        axis = reading.pop("axis", None) or 0
        with open_field(source, ReadOptions(**reading), axis) as data:
            given = _read(data, model.shape, rows).real.reshape(shape)
        images = {"data": given, **images, "data - model": given - images["model"]}

    settings = {"text.parse_math": True, "text.usetex": False, "font.size": 9}
    with require("matplotlib").rc_context(settings), CPU.scope():
        figure = require("matplotlib.figure").Figure(figsize=(13, 9), layout="constrained")
        top, middle, bottom = figure.subfigures(3, 1, height_ratios=[1, 0.8, 1.3])
        spectra, factors, sizes, losses = _profile(model)
        _draw_curves(top.subplots(1, 2), model, spectra, sizes, losses)
        for ax, (dim, factor) in zip(middle.subplots(1, len(factors)), factors, strict=True):
            ax.plot(factor[:, :3].real, linewidth=1)
            ax.set(title="leading factors", xlabel=_text(f"{dim} index"))
        _draw_slices(bottom, model, picks, images)
        name = f"{part.labels.name}: " if part.labels.name else ""
        figure.suptitle(_text(name + repr(model).strip("<>")))
    return figure


def _text(value: object) -> str:
    """Keep Matplotlib from reading a user's text as mathematics."""
    return str(value).replace("$", r"\$")


def _middle(shape: Sequence[int]) -> list[int | slice]:
    """Choose the two axes that are most likely a picture."""
    axes = [axis for axis, n in enumerate(shape) if n > 4]
    if len(axes) < 2:
        axes = sorted(np.argsort(shape)[-2:].tolist())
    sides = [shape[axis] for axis in axes]
    first = len(axes) == 3 and (sides[0] == sides[1] or sides[2] < min(sides[:2]) / 2)
    shown = axes[:2] if first else axes[-2:]
    return [slice(None) if axis in shown else n // 2 for axis, n in enumerate(shape)]


def _read(data: Field, shape: tuple[int, ...], rows: list[Array]) -> Array:
    """Return every combination of some indices of a source, with NaN for masked cells."""
    if tuple(m or n for m, n in zip(data.shape, shape, strict=False)) != shape or len(
        data.shape
    ) != len(shape):
        raise ValueError(f"source has shape {data.shape}, but the model has {shape}")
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


def _profile(model: Tucker | TSVD) -> tuple[Named, Named, Array, Array]:
    """Return named spectra and factors, and the sizes and lost shares of ever smaller models."""
    if isinstance(model, TSVD):
        tubes, _, total = normalise(CPU, model.singular_tubes)
        energies = CPU.energies(tubes.reshape(model.rank, -1)) / (total or 1)
        ranks = np.arange(model.rank, 0, -1)
        sides = zip(model.axes, (model.U, model.V), strict=False)
        factors = [
            (model.dims[axis], side.reshape(*side.shape[:2], -1)[..., 0]) for axis, side in sides
        ]
        return (
            [("tubes", energies)],
            factors,
            model.nbytes * ranks / model.rank,
            tails(energies)[ranks],
        )
    core, _, total = normalise(CPU, model.core)
    whole, total = sequential(CPU, core, model.rank).within(CPU, model.factors), total or 1
    spectra = [CPU.energies(fibres(CPU, whole.core, m).T) / total for m in range(model.ndim)]
    corners = Corners(CPU, whole, model.shape)
    least = max(model.error / 10, epsilon(model.dtype)) ** 2
    aims = [0.0, *np.geomspace(min(least, 0.01), 1, 100)]
    cuts, losses = zip(*(corners.ranks_within(aim * total) for aim in aims), strict=True)
    numbers = np.prod(cuts, axis=1) + np.dot(cuts, model.shape)
    named = [list(zip(model.dims, parts, strict=True)) for parts in (spectra, whole.factors)]
    return named[0], named[1], numbers * model.dtype.itemsize, np.array(losses) / total


def _draw_curves(
    axes: Sequence["Axes"], model: Model, spectra: Named, sizes: Array, losses: Array
) -> None:
    tiny = np.finfo(model.dtype).eps
    lines = [
        axes[0].semilogy(np.arange(len(energies)) + 1, np.maximum(np.sqrt(energies), tiny), ".-")[0]
        for _, energies in spectra
    ]
    axes[0].legend(lines, [_text(name) for name, _ in spectra])
    axes[0].set(title="spectra", xlabel="direction", ylabel="singular value / norm")
    errors = np.sqrt(model.error**2 + np.maximum(losses, 0) * max(0.0, 1 - model.error**2))
    axes[1].loglog(sizes, np.maximum(errors, tiny), ".-")
    axes[1].set(
        title="size against error, if cut further", xlabel="bytes", ylabel="estimated error"
    )


def _draw_slices(
    figure: "SubFigure", model: Model, picks: list[int | range], images: dict[str, Array]
) -> None:
    named = list(zip(model.dims, picks, strict=True))
    (down, rows), (across, columns) = ((d, p) for d, p in named if isinstance(p, range))
    where = "".join(f", {dim} {pick}" for dim, pick in named if isinstance(pick, int))
    extent = (columns[0] - 0.5, columns[-1] + 0.5, rows[-1] + 0.5, rows[0] - 0.5)
    first = np.ma.masked_invalid(next(iter(images.values())))
    panels = figure.subplots(1, len(images), squeeze=False)[0]
    for ax, (title, image) in zip(panels, images.items(), strict=True):
        scale = {"vmin": first.min(), "vmax": first.max()} if first.count() else {}
        if "-" in title:
            reach = np.nan_to_num(abs(image)).max() or 1.0
            scale = {"vmin": -reach, "vmax": reach, "cmap": "RdBu_r"}
        drawn = ax.imshow(image, aspect="auto", extent=extent, interpolation="nearest", **scale)
        figure.colorbar(drawn, label=_text(model.attrs.get("units", "")))
        ax.set(title=_text(title + where), facecolor="0.8")
        ax.set(xlabel=_text(f"{across} index"), ylabel=_text(f"{down} index"))
        coordinate = labels.coords.get(down) if (labels := origin_of(model).labels) else None
        if coordinate and "lat" in down.lower() and np.all(np.diff(coordinate.values) > 0):
            ax.invert_yaxis()  # north is up
