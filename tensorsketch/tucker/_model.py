"""The Tucker result."""

import importlib
import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Self

from tensorsketch._base.arrays import DType, as_array, epsilon, permute, working_dtype
from tensorsketch._base.stored import Arrays, Fields
from tensorsketch._linalg.multilinear import mode_product, mode_products
from tensorsketch._linalg.scaling import energy, normalise
from tensorsketch._model.model import Model
from tensorsketch_backends import Array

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
    error_kind : {"exact", "bound", "estimate"}

    Examples
    --------
    >>> import numpy as np
    >>> model = Tucker(np.array([[2.0]]), [np.eye(3, 1), np.eye(4, 1)])
    >>> model.shape, model.rank, model[0, :2].tolist()
    ((3, 4), (1, 1), [2.0, 0.0])
    """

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
        """Return a TensorLy `TuckerTensor` of NumPy arrays. Missing cells are left filled in."""
        core, factors = self.to("cpu")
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
                if before - after > 1e4 * epsilon(self.dtype) * before:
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
        return cls(
            arrays["core"], factors, fields["error"], fields["error_kind"], rmse=fields["rmse"]
        )
