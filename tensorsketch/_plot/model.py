"""A picture of a model."""

import functools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from tensorsketch._base.arrays import CPU, count_bytes, epsilon
from tensorsketch._data.field import Field
from tensorsketch._data.labels import Labels
from tensorsketch._data.picked import Picked
from tensorsketch._linalg.corners import Corners
from tensorsketch._linalg.multilinear import fibres
from tensorsketch._linalg.scaling import normalise
from tensorsketch._linalg.spectra import tails
from tensorsketch._linalg.truncation import sequential
from tensorsketch._model.model import Model, origin_of
from tensorsketch.train import TensorTrain
from tensorsketch.train._cores import Rounded, rounded
from tensorsketch.tubal import TSVD
from tensorsketch.tucker import Tucker
from tensorsketch_backends import Array

from .canvas import bands, new_figure, ruler, text
from .slices import Select, beside_source, draw_slices, picture_in

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Named = list[tuple[str, Array]]


def plot_model(model: Model, data: Field | None, select: Select) -> "Figure":
    """Draw a model's spectra, size against error, factors and a slice."""
    if model.ndim < 2:
        raise ValueError("a model of one axis has no picture: draw np.asarray(model) as a line")
    model, picks = model.to("cpu"), picture_in(model.shape, select)
    labels = origin_of(model).labels or Labels.default(model.ndim)
    images = {"model": Picked(model, picks)[:, :].real}
    if data is not None:
        images = beside_source("model", images["model"], data, model.shape, picks)
    with new_figure(13, 9) as figure:
        top, middle, bottom = bands(figure, [1, 0.8, 1.3])
        spectra, factors, sizes, losses = _profile(model)
        _draw_curves(top.subplots(1, 2), model, spectra, sizes, losses)
        factors = [(dim, factor) for dim, factor in factors if len(factor) > 1] or factors
        panels = middle.subplots(1, len(factors), squeeze=False)[0]
        for ax, (dim, factor) in zip(panels, factors, strict=True):
            along = ruler(labels, dim, range(len(factor)))
            ax.plot(along.places, factor[:, :3].real, linewidth=1)
            ax.set(title="leading factors", xlabel=along.title)
        draw_slices(bottom, labels, picks, images)
        figure.suptitle((f"{text(labels.name)}: " if labels.name else "") + repr(model).strip("<>"))
    return figure


class Profile(NamedTuple):
    """Spectra and factors by name, and the sizes and lost shares of ever smaller models."""

    spectra: Named
    factors: Named
    sizes: Array
    losses: Array


def _aims(model: Model, count: int) -> list[float]:
    """Return shares of the energy to lose, from what would hardly show to all of it."""
    least = min(0.1, max(model.error / 10, epsilon(model.dtype))) ** 2
    return [0.0, *np.geomspace(least, 1, count)]


@functools.singledispatch
def _profile(model: Model) -> Profile:
    raise TypeError(f"a {type(model).__name__} cannot be drawn")


@_profile.register
def _of_tucker(model: Tucker) -> Profile:
    core, _, total = normalise(CPU, model.core)
    whole, total = sequential(CPU, core, model.rank).within(CPU, model.factors), total or 1
    spectra = [CPU.energies(fibres(CPU, whole.core, m).T) / total for m in range(model.ndim)]
    corners = Corners(CPU, whole, model.shape)
    cuts, losses = zip(*(corners.ranks_within(a * total) for a in _aims(model, 100)), strict=True)
    numbers = np.prod(cuts, axis=1) + np.dot(cuts, model.shape)
    named = [list(zip(model.dims, parts, strict=True)) for parts in (spectra, whole.factors)]
    return Profile(named[0], named[1], numbers * model.dtype.itemsize, np.array(losses) / total)


@_profile.register
def _of_tsvd(model: TSVD) -> Profile:
    tubes, _, total = normalise(CPU, model.singular_tubes)
    energies = CPU.energies(tubes.reshape(model.rank, -1)) / (total or 1)
    ranks, sides = np.arange(model.rank, 0, -1), zip(model.axes, (model.U, model.V), strict=False)
    factors = [(model.dims[a], side.reshape(*side.shape[:2], -1)[..., 0]) for a, side in sides]
    triplets = np.minimum(model.slice_ranks.reshape(-1, 1), ranks).sum(axis=0)
    sizes = model.nbytes * triplets / triplets[0]
    return Profile([("tubes", energies)], factors, sizes, tails(energies)[ranks])


@_profile.register
def _of_train(model: TensorTrain) -> Profile:
    """The spectra are the bonds', and a factor is a core's strongest fibres along its axis."""
    size = TensorTrain(model.cores).norm() or 1.0
    cores = rounded(CPU, [*model.cores[:-1], model.cores[-1] / size], None, None).cores
    spectra, rest = Named(), cores[-1]
    for dim, core in zip(model.dims[-2::-1], cores[-2::-1], strict=True):
        u, values, _ = CPU.svd(rest.reshape(len(rest), -1))
        spectra.insert(0, (f"after {dim}", values**2))
        rest = core @ (u * values)
    factors = [(dim, fibres(CPU, core, 1).T) for dim, core in zip(model.dims, cores, strict=True)]
    cuts = [Rounded(cores, 0.0)]
    for aim in _aims(model, 20)[1:]:  # each from the last, which is quicker, and nearly as good
        smaller, lost = rounded(
            CPU, cuts[-1].cores, None, max(0.0, aim - cuts[-1].lost ** 2) ** 0.5
        )
        cuts.append(Rounded(smaller, math.hypot(cuts[-1].lost, lost)))
    sizes = [count_bytes(CPU, cut.cores) for cut in cuts]
    return Profile(spectra, factors, np.array(sizes), np.array([cut.lost**2 for cut in cuts]))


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
    own = model.error if math.isfinite(model.error) else 0.0
    errors = np.sqrt(own**2 + np.maximum(losses, 0) * max(0.0, 1 - own**2))
    axes[1].loglog(sizes, np.maximum(errors, tiny), ".-")
    axes[1].set(
        title="size against error, if cut further", xlabel="bytes", ylabel="estimated error"
    )
