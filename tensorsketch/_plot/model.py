"""A picture of a model."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from tensorsketch._base.arrays import CPU, epsilon
from tensorsketch._data.field import Field
from tensorsketch._data.labels import Labels
from tensorsketch._data.picked import Picked
from tensorsketch._linalg.multilinear import fibres
from tensorsketch._linalg.scaling import normalise
from tensorsketch._linalg.spectra import tails
from tensorsketch._model.model import Model, origin_of
from tensorsketch.tubal import TSVD
from tensorsketch.tucker import Tucker
from tensorsketch.tucker._corners import Corners
from tensorsketch.tucker._truncation import sequential
from tensorsketch_backends import Array

from .canvas import bands, new_figure, ruler, text
from .slices import Select, beside_source, draw_slices, picture_in

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Named = list[tuple[str, Array]]


def plot_model(model: Tucker | TSVD, data: Field | None, select: Select) -> "Figure":
    """Draw a model's spectra, size against error, factors and a slice."""
    model, picks = model.to("cpu"), picture_in(model.shape, select)
    labels = origin_of(model).labels or Labels.default(model.ndim)
    images = {"model": Picked(model, picks)[:, :].real}
    if data is not None:
        images = beside_source("model", images["model"], data, model.shape, picks)
    with new_figure(13, 9) as figure:
        top, middle, bottom = bands(figure, [1, 0.8, 1.3])
        spectra, factors, sizes, losses = _profile(model)
        _draw_curves(top.subplots(1, 2), model, spectra, sizes, losses)
        panels = middle.subplots(1, len(factors), squeeze=False)[0]
        for ax, (dim, factor) in zip(panels, factors, strict=True):
            along = ruler(labels, dim, range(len(factor)))
            ax.plot(along.places, factor[:, :3].real, linewidth=1)
            ax.set(title="leading factors", xlabel=along.title)
        draw_slices(bottom, labels, picks, images)
        figure.suptitle((f"{text(labels.name)}: " if labels.name else "") + repr(model).strip("<>"))
    return figure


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
    axes[0].legend(lines, [text(name) for name, _ in spectra])
    axes[0].set(title="spectra", xlabel="direction", ylabel="singular value / norm")
    errors = np.sqrt(model.error**2 + np.maximum(losses, 0) * max(0.0, 1 - model.error**2))
    axes[1].loglog(sizes, np.maximum(errors, tiny), ".-")
    axes[1].set(
        title="size against error, if cut further", xlabel="bytes", ylabel="estimated error"
    )
