"""A run of slices on shared bases, with an account of each slice.

Any last few of a pane's slices may be all that is left of it in the window, and all that comes
after may be zeros. So each such suffix stays within the target by itself.
"""

import dataclasses
from collections.abc import Sequence
from typing import Self

import numpy as np

from tensorsketch._linalg.measures import NO_LIMITS, Spread
from tensorsketch._linalg.scaling import row_energies
from tensorsketch._linalg.spectra import truncated_svd
from tensorsketch._linalg.target import Target
from tensorsketch_backends import Array, Backend

# For each slice, in the data's units: its norm, what it lost outside the bases and in folding,
# and, if the target needs them, its mean, deviation and limits.
ACCOUNT = np.dtype(
    [(name, float) for name in ("norm", "outside", "folded", "real", "imag", "std")]
    + [("limits", float, 4)]
)


@dataclasses.dataclass(frozen=True)
class Pane:
    """Slice t is `weights[t] @ core` in the bases, times its norm. The account is on the host."""

    bases: tuple[Array, ...]
    core: Array  # (directions, *widths)
    weights: Array | None  # (slices, directions), or None for the identity
    account: Array

    def __len__(self) -> int:
        return len(self.account)

    def latest(self, backend: Backend, count: int) -> Self:
        """Return the pane of the last few slices."""
        start, xp = len(self) - count, backend.xp
        if self.weights is None:
            core, weights = xp.asarray(self.core[start:, ...], copy=True), None
        else:
            core, weights = self.core, xp.asarray(self.weights[start:, :], copy=True)
        return type(self)(self.bases, core, weights, self.account[start:].copy())


def measured(backend: Backend, block: Array, norms: Array, target: Target) -> Array:
    """Return the account of a block, with nothing lost yet."""
    xp, account = backend.xp, np.zeros(len(norms), ACCOUNT)
    account["norm"] = norms
    if target.relative_to is None:
        return account
    dtype, sizes = backend.dtype_of(block), np.where(norms > 0, norms, 1.0)
    rows = xp.reshape(block, (len(norms), -1))
    means = xp.sum(rows * (1 / rows.shape[1]), axis=1, keepdims=True)
    centred = (rows - means) / backend.from_host(sizes[:, None], dtype)
    account["std"] = sizes * np.sqrt(
        backend.to_host(row_energies(backend, centred)) / rows.shape[1]
    )
    means = backend.to_host(means)[:, 0]
    account["real"], account["imag"] = means.real, means.imag
    parts = [xp.real(rows), xp.imag(rows)] if dtype.kind == "c" else [rows]
    ends = xp.stack([end(part, axis=1) for part in parts for end in (xp.min, xp.max)], axis=1)
    account["limits"][:, : 2 * len(parts)] = backend.to_host(ends)
    return account


def suffix_spreads(account: Array, cells: int) -> list[Spread]:
    """Return the spread of the slices from each one on."""
    found = [Spread(limits=NO_LIMITS)]
    for *_, real, imag, std, limits in account[::-1].tolist():
        found.append(found[-1].joined(Spread(cells, complex(real, imag), std, tuple(limits))))
    return found[:0:-1]


def suffix_norms(norms: Array) -> Array:
    """Return the norm of the slices from each one on."""
    return np.hypot.accumulate(norms[::-1])[::-1]


def suffix_allowances(account: Array, cells: int, target: Target) -> Array:
    """Return the error that a bounded target allows the slices from each one on."""
    if target.tol is not None:
        return target.tol * suffix_norms(account["norm"])
    units: Sequence[float] = [1.0]
    if target.relative_to is not None:
        units = [target.with_spread(s).rmse_unit for s in suffix_spreads(account, cells)]
    return np.multiply(units, target.rmse or 0.0) * np.sqrt(cells * np.arange(len(account), 0, -1))


def folded(backend: Backend, pane: Pane, allowed: Array, most: int) -> Pane:
    """Return a new pane with up to `most` directions, and fewer if each suffix is `allowed`."""
    xp, count, norms = backend.xp, len(pane), pane.account["norm"]
    rows = xp.reshape(pane.core, (count, -1))
    if count < 4:
        return pane
    directions, energies, _ = truncated_svd(backend, rows.T)
    along = abs(backend.to_host(directions)).astype(float) ** 2 * energies  # (slices, directions)
    left = np.sqrt(np.cumsum(along[:, ::-1], axis=1)[:, ::-1]) * norms[:, None]
    needed = (np.hypot.accumulate(left[::-1])[::-1] > allowed[:, None]).any(axis=0)
    keep = max(1, min(most, int(needed.sum())))
    if keep * (count + rows.shape[1]) > 0.8 * count * rows.shape[1]:
        return pane
    weights = xp.asarray(directions[:, :keep], copy=True)
    core = backend.matmul(backend.adjoint(weights), rows)
    lost = backend.to_host(row_energies(backend, rows - backend.matmul(weights, core)))
    account = pane.account.copy()
    account["folded"] = norms * np.sqrt(lost)
    return Pane(pane.bases, xp.reshape(core, (keep, *pane.core.shape[1:])), weights, account)


def begins(backend: Backend, basis: Array, earlier: Array) -> bool:
    """Say whether a basis is an earlier one, with more directions or none."""
    width = earlier.shape[1]
    if basis is earlier or basis.shape[1] < width:
        return basis is earlier
    with backend.light_scope():
        return bool(backend.xp.all(basis[:, :width] == earlier))
