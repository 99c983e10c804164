"""The Tucker result. Any model can be put in this form, so the others fall back on it."""

import importlib
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Self

import numpy as np

from tensorsketch._base import checks
from tensorsketch._base.arrays import DType, as_array, permute, without_gradient, working_dtype
from tensorsketch._base.errors import check_fits
from tensorsketch._base.stored import Arrays, Fields
from tensorsketch._linalg.corners import corners_near
from tensorsketch._linalg.multilinear import fibres, mode_product, mode_products
from tensorsketch._linalg.rounding import SLIGHT, energy_error
from tensorsketch._linalg.scaling import energy, normalise, restore
from tensorsketch._linalg.target import Accuracy
from tensorsketch._linalg.truncation import Cut, to_rank
from tensorsketch_backends import Array, Backend
from tensorsketch_backends._gradients import differentiable_outside_graphs

from .model import Model
from .structure import Smaller, Structure

if TYPE_CHECKING:
    import pyttb
    import tensorly


class Tucker(Model, kind="Tucker"):
    """A tensor as a small core, multiplied by a factor along each mode.

    Index it as you would a NumPy array: only the part asked for is rebuilt. It unpacks as
    `core, factors`.

    Attributes
    ----------
    core : array
        Of shape `rank`.
    factors : list of arrays
        Each (length, rank), with orthonormal columns.
    error : float
        The relative Frobenius error.
    rmse : float or None
        The same error as a root mean square, in the data's units.
    error_kind : {"exact", "bound", "estimate", "unknown"}

    Examples
    --------
    >>> model = Tucker(np.array([[2.0]]), [np.eye(3, 1), np.eye(4, 1)])
    >>> model.shape, model.rank, model[0, :2].tolist()
    ((3, 4), (1, 1), [2.0, 0.0])
    """

    _scale_part = "core"

    @differentiable_outside_graphs
    def __init__(
        self,
        core: Array,
        factors: Sequence[Array],
        error: float = 0.0,
        error_kind: str = "exact",
        *,
        rmse: float | None = None,
    ) -> None:
        super().__init__(error, error_kind, rmse)
        backend, core = as_array(core, "core")
        if not core.ndim or len(factors) != core.ndim:
            raise ValueError(f"the core has {core.ndim} modes, but {len(factors)} factors came")
        dtype = working_dtype(backend.dtype_of(core), backend)
        self._backend, self.core, self.factors = backend, backend.cast(core, dtype), []
        for mode, given in enumerate(factors):
            origin, factor = as_array(given, f"factor {mode}")
            if origin != backend:
                raise TypeError(
                    f"factor {mode} is on {origin.name}, but the core on {backend.name}"
                )
            if backend.dtype_of(factor).kind == "c" and dtype.kind != "c":
                raise TypeError(f"factor {mode} is complex, but the core is real")
            if factor.ndim != 2 or factor.shape[1] != core.shape[mode] or 0 in factor.shape:
                raise ValueError(
                    f"factor {mode} has shape {tuple(factor.shape)}, "
                    f"but the core needs (length, {core.shape[mode]})"
                )
            self.factors.append(backend.cast(factor, dtype))

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the full tensor."""
        return tuple(factor.shape[0] for factor in self.factors)

    @property
    def rank(self) -> tuple[int, ...]:
        """The rank of each mode."""
        return tuple(self.core.shape)

    @property
    def dtype(self) -> DType:
        """The type of the entries."""
        return self._backend.dtype_of(self.core)

    def __iter__(self) -> Iterator[Array]:
        return iter((self.core, self.factors))

    def to_tensorly(self) -> "tensorly.tucker_tensor.TuckerTensor":
        """Return a TensorLy `TuckerTensor` for its back end. Missing cells are left filled in."""
        core, *factors = for_tensorly(self._backend, [self.core, *self.factors])
        return importlib.import_module("tensorly.tucker_tensor").TuckerTensor((core, factors))

    def to_pyttb(self) -> "pyttb.ttensor":  # type: ignore[name-defined]
        """Return a pyttb `ttensor`. Missing cells are left filled in."""
        theirs, (core, factors) = importlib.import_module("pyttb"), self.to("cpu")
        return theirs.ttensor(theirs.tensor(core), factors)

    def _permuted(self, order: Sequence[int]) -> Self:
        factors = [self.factors[mode] for mode in order]
        with self._backend.scope():
            core = self._backend.load(permute(self.core, order), self.dtype)
        return type(self)(core, factors, self.error, self.error_kind, rmse=self.rmse)

    def _deviation(self, axes: Sequence[int]) -> float:
        """Take out each axis's mean in turn. The other factors, being orthonormal, drop out."""
        backend, xp, change = self._backend, self._backend.xp, 0.0
        with backend.scope():
            core, unit, before = normalise(backend, self.core)
            for axis in axes:
                factor = self.factors[axis]
                sums = xp.sum(factor, axis=0, keepdims=True)
                mean = mode_product(backend, core, sums / math.sqrt(factor.shape[0]), axis)
                after = energy(backend, mean)
                if energy_error(self.dtype) * before < SLIGHT * (before - after):
                    change += before - after
                else:  # that cancels
                    centred = backend.qr(factor - sums / factor.shape[0])[1]
                    change += energy(backend, mode_product(backend, core, centred, axis))
                core, before = mean, after
        return unit * math.sqrt(change / math.prod(self.shape))

    def _rows(self, indices: Sequence[Array]) -> list[Array]:
        return [self._backend.take(f, i, 0) for f, i in zip(self.factors, indices, strict=True)]

    def _box(self, rows: Sequence[Array]) -> Array:
        return mode_products(self._backend, self.core, self._rows(rows))

    def _points(self, columns: Sequence[Array]) -> Array:
        xp, (first, *others) = self._backend.xp, self._rows(columns)
        values = self._backend.matmul(first, xp.reshape(self.core, (first.shape[1], -1)))
        for rows in others:
            values = rows[:, None, :] @ xp.reshape(values, (*rows.shape, -1))
        return xp.reshape(values, (-1,))

    def _point_cost(self) -> int:
        return math.prod(self.rank[1:]) + sum(self.rank)

    def _parts(self) -> dict[str, Array]:
        return {"core": self.core} | {f"factor_{m}": f for m, f in enumerate(self.factors)}

    @classmethod
    def _from_parts(cls, fields: Fields, arrays: Arrays) -> Self:
        factors = [arrays[f"factor_{mode}"] for mode in range(arrays["core"].ndim)]
        return cls(arrays["core"], factors)

    def _factor(self, axis: int) -> Array:
        return self.factors[axis]

    def _with_factors(self, factors: Mapping[int, Array]) -> Self:
        return type(self)(self.core, [factors.get(a, own) for a, own in enumerate(self.factors)])

    def _tucker_form(self) -> tuple[Array, list[Array]]:
        return self.core, self.factors

    def _of_dense(self, values: Array, axis: int) -> "Tucker":
        return tucker_around(self._backend, values, {})

    def _joined_at(self, rows: Mapping[int, Array]) -> "Tucker":
        return tucker_at_points(self, rows)

    def _orthogonalised(self, dropped: Collection[int] = ()) -> "Tucker":
        backend = self._backend
        bases, turns = map(list, zip(*map(backend.qr, self.factors), strict=True))
        for axis in dropped:
            turns[axis] = self.factors[axis]
        kept = [axis for axis in range(self.ndim) if axis not in dropped]
        core = mode_products(backend, self.core, turns)
        core = backend.xp.reshape(core, tuple(core.shape[axis] for axis in kept))
        return _without_excess(backend, core, [bases[axis] for axis in kept])

    def _plus(self, other: Structure) -> "Tucker":
        backend, (core, factors) = self._backend, other._tucker_form()
        bases, ours, theirs = [], [], []
        for own, more in zip(self.factors, factors, strict=True):
            union, parts = backend.qr(backend.xp.concat([own, more], axis=1))
            bases.append(union)
            ours.append(parts[:, : own.shape[1]])
            theirs.append(parts[:, own.shape[1] :])
        nbytes = 3 * math.prod(basis.shape[1] for basis in bases) * self.dtype.itemsize
        check_fits(backend, nbytes, "the sum", "truncate both models first")
        both = mode_products(backend, self.core, ours) + mode_products(backend, core, theirs)
        return _without_excess(backend, both, bases)

    def _cut(self, rank: checks.PerMode | None, loss: float) -> Smaller:
        backend, orthogonal = self._backend, self._orthogonalised()
        caps = checks.ranks(rank, orthogonal.rank) or orthogonal.rank
        if loss < 0:
            cut = to_rank(backend, orthogonal.core, caps)
        else:
            cut = corners_near(backend, orthogonal.core, self.shape, caps, loss).within(loss)
        lost = energy(backend, orthogonal.core - mode_products(backend, cut.core, cut.factors))
        return Smaller(
            Tucker(cut.core, cut.within(backend, orthogonal.factors).factors), math.sqrt(lost)
        )


def _without_excess(backend: Backend, core: Array, bases: list[Array]) -> Tucker:
    """Return a model in which no mode has more directions than the core has fibres along it."""
    for mode in range(core.ndim):
        rows = fibres(backend, core, mode)
        if rows.shape[0] < rows.shape[1]:
            span = backend.qr(rows.T)[0]
            core = mode_product(backend, core, backend.adjoint(span), mode)
            bases[mode] = backend.matmul(bases[mode], span)
    return Tucker(core, bases)


def as_tucker(model: Structure) -> Tucker:
    """Return any model in this form, which may be far larger."""
    return Tucker(*model._tucker_form())


def tucker_around(backend: Backend, core: Array, bases: Mapping[int, Array]) -> Tucker:
    """Return the exact model of an array that has orthonormal bases for some axes, or for none."""
    factors = []
    for axis, length in enumerate(core.shape):
        if axis in bases:
            factors.append(bases[axis])
        elif length**2 <= math.prod(core.shape):
            factors.append(backend.from_host(np.eye(length), backend.dtype_of(core)))
        else:
            factors.append(backend.qr(fibres(backend, core, axis).T)[0])
            core = mode_product(backend, core, backend.adjoint(factors[axis]), axis)
    return _without_excess(backend, core, factors)


def tucker_at_points(model: Structure, rows: Mapping[int, Array]) -> Tucker:
    """Do `_joined_at` by rebuilding a core, in which the other axes are as short as their ranks."""
    backend, bases, triangles = model._backend, {}, {}
    kept = [axis for axis in range(model.ndim) if axis == min(rows) or axis not in rows]
    for number, axis in enumerate(kept):
        if axis not in rows and (factor := model._factor(axis)) is not None:
            bases[number], triangles[axis] = backend.qr(factor)
    small = model._with_factors(triangles)
    runs = (np.arange(len(rows[a]) if a in rows else small.shape[a]) for a in kept)
    grids = dict(zip(kept, np.ix_(*runs), strict=True))
    key = tuple(rows[a][grids[min(rows)]] if a in rows else grids[a] for a in range(model.ndim))
    return tucker_around(backend, small._without_origin()[key], bases)


def tucker_form(model: Structure, rows: Sequence[Array] | None = None) -> tuple[Array, list[Array]]:
    """Do `_tucker_form` by rebuilding a core. `rows` selects along the axes that have no factor."""
    backend, bases, triangles = model._backend, {}, {}
    picks = list(rows or map(np.arange, model.shape))
    for axis in range(model.ndim):
        if (factor := model._factor(axis)) is not None:
            bases[axis], triangles[axis] = backend.qr(factor)
            picks[axis] = np.arange(bases[axis].shape[1])
    nbytes = 2 * math.prod(map(len, picks)) * model.dtype.itemsize
    check_fits(backend, nbytes, "the result, as a Tucker model,", "select less, or truncate first")
    core = model._with_factors(triangles)._box(picks)
    for axis in range(model.ndim):
        if axis not in bases:
            bases[axis] = backend.qr(fibres(backend, core, axis).T)[0]
            core = mode_product(backend, core, backend.adjoint(bases[axis]), axis)
    return core, [bases[axis] for axis in range(model.ndim)]


def for_tensorly(backend: Backend, arrays: Sequence[Array]) -> list[Array]:
    """Return copies of arrays for TensorLy's current back end. Within a library, gradients flow."""
    tensorly = importlib.import_module("tensorly")
    if tensorly.get_backend().replace("pytorch", "torch") == backend.library:
        return [array * 1 for array in arrays]
    on_host = (backend.to_host(without_gradient(backend, array, "the model")) for array in arrays)
    return [tensorly.tensor(array.copy()) for array in on_host]


def tucker_of(backend: Backend, cut: Cut, unit: float, accuracy: Accuracy) -> Tucker:
    """Return the result, for a tensor that was divided by `unit`."""
    core = restore(backend, cut.core, unit)
    return Tucker(core, cut.factors, accuracy.error, accuracy.kind, rmse=accuracy.rmse)
