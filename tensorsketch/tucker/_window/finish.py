"""The model of a window, from its panes."""

import dataclasses
import itertools
import math
from collections.abc import Sequence

import numpy as np

from tensorsketch._base.arrays import DType
from tensorsketch._base.errors import check_fits
from tensorsketch._linalg.corners import corners_near
from tensorsketch._linalg.multilinear import mode_product, mode_products
from tensorsketch._linalg.rounding import energy_error
from tensorsketch._linalg.scaling import energy, unit_for
from tensorsketch._linalg.target import Target
from tensorsketch._linalg.truncation import Cut, sequential, to_rank
from tensorsketch._model.tucker import Tucker, tucker_of
from tensorsketch_backends import Array, Backend

from .panes import Pane, begins

_TRIES = 4


class Window:
    """Panes as one core, divided by `unit`, with the growing mode first."""

    def __init__(self, backend: Backend, panes: Sequence[Pane], dtype: DType) -> None:
        self._backend, self._panes, self._dtype = backend, panes, dtype
        self._norm = math.hypot(*(math.hypot(*pane.account["norm"]) for pane in panes))
        self._unit = unit_for(self._norm, np.dtype(float))
        self._wide, xp = backend.widest(dtype), backend.xp
        self._bases, self._into = self._united()
        count = sum(min(len(pane), pane.core.shape[0]) for pane in panes)
        nbytes = 3 * count * math.prod(b.shape[1] for b in self._bases) * self._wide.itemsize
        check_fits(backend, nbytes, "the window's core", "use a shorter window, or a looser target")
        self._rows, cores = [], []
        for pane, into in zip(panes, self._into, strict=True):
            scales = backend.from_host(pane.account["norm"][:, None] / self._unit, self._wide)
            if (weights := pane.weights) is None:
                weights = backend.from_host(np.eye(len(pane)), self._wide)
            rows, turn = backend.qr(scales * backend.cast(weights, self._wide))
            cores.append(mode_products(backend, backend.cast(pane.core, self._wide), [turn, *into]))
            self._rows.append(rows)
        self._core = xp.concat(cores)
        self._edges = np.cumsum([0, *(rows.shape[1] for rows in self._rows)]).tolist()
        self._shape = (sum(map(len, panes)), *(basis.shape[0] for basis in self._bases))

    def _united(self) -> tuple[list[Array], list[list[Array]]]:
        """Return a basis for each mode that spans all panes, and each pane's coordinates in it."""
        backend, unions = self._backend, []
        for mode in range(len(self._panes[0].bases)):
            own = [pane.bases[mode] for pane in self._panes]
            pairs = itertools.pairwise(own)
            distinct = [a for a, b in pairs if not begins(backend, b, a)] + own[-1:]
            unions.append(
                backend.qr(backend.cast(backend.xp.concat(distinct, axis=1), self._wide))[0]
            )
        into = [
            [
                backend.adjoint(u) @ backend.cast(b, self._wide)
                for u, b in zip(unions, pane.bases, strict=True)
            ]
            for pane in self._panes
        ]
        return unions, into

    def _lost(self, name: str) -> list[float]:
        return [math.hypot(*pane.account[name]) / self._unit for pane in self._panes]

    def _bound(self, cut: Cut) -> float:
        """Bound a cut's error.

        What a pane lost can overlap only the part of the model outside that pane's bases.
        """
        backend, outside, overlap = self._backend, self._lost("outside"), 0.0
        for number, into in enumerate(self._into):
            rows = cut.factors[0][self._edges[number] : self._edges[number + 1], :]
            part = mode_product(backend, cut.core, rows, 0)
            seen = [backend.adjoint(a) @ f for a, f in zip(into, cut.factors[1:], strict=True)]
            whole = energy(backend, part)
            kept = energy(backend, mode_products(backend, part, [None, *seen]))
            stray = max(0.0, whole - kept) + energy_error(self._dtype) * whole
            overlap += outside[number] * math.sqrt(stray)
        inside, left = math.hypot(*self._lost("folded")) + math.sqrt(cut.lost), math.hypot(*outside)
        return min(left + inside, math.sqrt(left**2 + inside**2 + 2 * overlap))

    def _smallest(self, allowed: float, caps: Sequence[int]) -> tuple[Cut, float]:
        """Return the smallest cut found whose bound is within `allowed`, and that bound."""
        outside, folded = (math.hypot(*self._lost(name)) for name in ("outside", "folded"))
        safe = max(0.0, allowed - outside - folded)
        room = max(safe, math.sqrt(max(0.0, allowed**2 - outside**2)) - folded)
        corners = corners_near(self._backend, self._core, self._shape, caps, safe * room)
        for _ in range(_TRIES):
            cut = corners.within(room**2)
            if (bound := self._bound(cut)) <= allowed:
                return cut, bound
            room = max(safe, math.sqrt(cut.lost) - 1.2 * (bound - allowed))
        cut = corners.within(safe**2)
        cut = cut if cut.lost <= safe**2 else sequential(self._backend, self._core, caps, safe**2)
        return cut, self._bound(cut)

    def model(self, target: Target, ranks: Sequence[int] | None) -> Tucker:
        """Return the model for a target, within `ranks`."""
        backend, total = self._backend, (self._norm / self._unit) ** 2
        allowance = target.at(backend, self._dtype, self._shape, total, self._unit)
        stored = allowance.rounding / 2  # the panes' bases were stored once already
        if target.bounded:
            cut, bound = self._smallest(
                allowance.error(stored) * math.sqrt(total), ranks or self._shape
            )
            cause = "of the cap on rank" if ranks else f"of rounding in {self._dtype.name}"
            accuracy = allowance.verdict(allowance.bound(bound**2, total, stored), "bound", cause)
        else:
            assert ranks is not None
            cut = to_rank(backend, self._core, ranks)
            lost = math.hypot(*self._lost("outside"), *self._lost("folded"), math.sqrt(cut.lost))
            accuracy = allowance.verdict(lost / math.sqrt(total or 1), "estimate", "")
        runs = zip(self._rows, self._edges, self._edges[1:], strict=False)
        growing = backend.xp.concat([rows @ cut.factors[0][a:b, :] for rows, a, b in runs])
        cut = dataclasses.replace(cut, factors=[growing, *cut.factors[1:]])
        cut = cut.within(backend, [None, *self._bases])
        cut = cut if target.bounded or ranks is None else cut.padded(backend, ranks)
        core = backend.cast(cut.core * self._unit * 0.5, self._dtype)  # it may not fit
        return tucker_of(backend, dataclasses.replace(cut, core=core), 2.0, accuracy)
