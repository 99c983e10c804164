"""Estimate a model's error from a small sketch that took no part in making it.

That sketch has a short map on each mode. It gives the energy of noise well, and that of a tensor
of low rank poorly: each map stretches the few directions by its own random amount. The tensors
of low rank that matter are known, though. They are the model, and what its truncation dropped.
So the data is fitted by those two in the sketch, their parts of the error are then exact, and
only the rest is estimated.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tensorsketch._linalg.scaling import relative
from tensorsketch_backends import Array

from ._maps import RandomMap

_CHECK_NUMBERS = 2744


def check_maps(shape: Sequence[int | None], seed: int) -> list[RandomMap | None]:
    """Return the maps of the small independent sketch from which errors are estimated."""
    size = min(24, max(2, round(_CHECK_NUMBERS ** (1 / len(shape)))))
    sizes = [size] * len(shape)
    if len(shape) == 3:  # the last mode's map adds to the product that reads the data
        sizes = [18, 18, 8]
    return [
        RandomMap("rademacher", size, seed, f"check/{mode}") if (n or math.inf) > size else None
        for mode, (n, size) in enumerate(zip(shape, sizes, strict=True))
    ]


class Estimate(NamedTuple):
    """The energies of a model's error and of its data, and the multiple of it that fits best."""

    lost: float
    total: float
    gain: float

    @property
    def error(self) -> float:
        """The relative error."""
        return relative(self.lost, self.total)


def estimate(data: Array, model: Array, dropped: Array, gram: Array, probes: int) -> Estimate:
    """Estimate a model's error, on the host.

    Parameters
    ----------
    data, model, dropped : array
        The check sketches of the data, the model and what its truncation dropped.
    gram : array, (2, 2)
        The inner products of the last two tensors themselves.
    probes : int
        The factor by which the maps multiply an energy, on average.
    """
    wide = np.result_type(data, float)
    known = np.stack([model.ravel(), dropped.ravel()], axis=1).astype(wide) / math.sqrt(probes)
    residual = (data.astype(wide) - model).ravel() / math.sqrt(probes)
    sizes = np.linalg.norm(known, axis=0) + np.finfo(float).tiny
    weights = np.linalg.lstsq(known / sizes, residual)[0] / sizes
    rest = np.linalg.norm(residual - known @ weights) ** 2
    lost, total = (rest + abs(w.conj() @ gram @ w) for w in (weights, weights + np.eye(2)[0]))
    return Estimate(float(lost), float(total), float(1 + weights[0].real))
