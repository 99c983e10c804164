"""The t-SVD result."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Self

import numpy as np

from tensorsketch._base import checks
from tensorsketch._base.arrays import CPU, DType, as_array, inverse, permute, spans, working_dtype
from tensorsketch._base.stored import Arrays, Fields
from tensorsketch._model.model import Model
from tensorsketch_backends import Array

from ._transform import Slices, Transform, TransformLike, check_transform


class TSVD(Model, kind="TSVD"):
    """A tensor as the t-product `U * S * V^H`, which it unpacks as `U, S, V`.

    Index it as you would a NumPy array: only the rows and columns asked for are rebuilt.

    Attributes
    ----------
    U, V : array
        (rows, rank, *tubes) and (columns, rank, *tubes), orthonormal under the t-product.
    singular_tubes : array
        (rank, *tubes): the diagonal of `S`.
    transform : "dft", "dct" or a NumPy matrix
    axes : tuple of int
        Which axes of the tensor are the rows, the columns and the tubes. They are in order
        unless Frequent Directions streamed along another axis than 0.
    error : float
        The relative Frobenius error.
    rmse : float or None
        The same error as a root mean square, in the data's units.
    error_kind : {"exact", "bound", "estimate"}

    Examples
    --------
    >>> import numpy as np, tensorsketch as ts
    >>> model = ts.tubal.tsvd(np.ones((5, 4, 3)), rank=1)
    >>> model.U.shape, model[0, 0].round(6).tolist()
    ((5, 1, 3), [1.0, 1.0, 1.0])
    """

    def __init__(
        self,
        U: Array,
        singular_tubes: Array,
        V: Array,
        transform: TransformLike = "dft",
        error: float = 0.0,
        error_kind: str = "exact",
        axes: Sequence[int] | None = None,
        *,
        rmse: float | None = None,
    ) -> None:
        super().__init__(error, error_kind, rmse)
        (backend, *others), parts = zip(*map(as_array, (U, singular_tubes, V), "USV"), strict=True)
        shapes = [tuple(part.shape) for part in parts]
        if (
            not shapes[1]
            or {shapes[0][1:], shapes[2][1:]} != {shapes[1]}
            or 0 in shapes[0] + shapes[2]
        ):
            raise ValueError(
                f"U, singular_tubes and V have shapes {shapes}, but must be "
                "(rows, rank, *tubes), (rank, *tubes) and (columns, rank, *tubes)"
            )
        if any(other != backend for other in others):
            raise TypeError("U, singular_tubes and V must be on one device")
        self.transform = check_transform(transform, shapes[1][1:])
        if isinstance(self.transform, str):
            checks.choice("transform", self.transform, ("dft", "dct"))
        dtype = working_dtype(np.result_type(*map(backend.dtype_of, parts)), backend)
        with backend.scope():
            self._transform = Transform(backend, self.transform, shapes[1][1:], dtype)
            self.U, self.singular_tubes, self.V = (backend.cast(p, self.dtype) for p in parts)
        self._backend, order = backend, len(shapes[0])
        self.axes = tuple(range(order)) if axes is None else checks.per_mode("axes", axes, order, 0)
        if sorted(self.axes) != list(range(order)):
            raise ValueError(f"axes must list each of the {order} axes once, not {axes}")

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the full tensor."""
        inner = (self.U.shape[0], self.V.shape[0], *self.U.shape[2:])
        return tuple(inner[axis] for axis in inverse(self.axes))

    @property
    def rank(self) -> int:
        """The tubal rank."""
        return self.U.shape[1]

    @property
    def dtype(self) -> DType:
        """The type of the entries."""
        return self._transform.dtype

    @property
    def S(self) -> Array:
        """The f-diagonal tensor (rank, rank, *tubes)."""
        identity = np.eye(self.rank).reshape(self.rank, self.rank, *[1] * (self.ndim - 2))
        with self._backend.scope():
            return self._backend.from_host(identity, self.dtype) * self.singular_tubes

    def __iter__(self) -> Iterator[Array]:
        return iter((self.U, self.S, self.V))

    def to_mprod(
        self,
    ) -> tuple[Array, Array, Array, Callable[[Array], Array], Callable[[Array], Array]]:
        """Return `u, s, v` as mprod's `svdm` does, and the transform and its inverse as functions.

        mprod has real tensors of order 3 and real transforms, so the DFT does not go there.
        """
        if self.ndim != 3 or self.dtype.kind == "c" or str(self.transform) == "dft":
            raise ValueError("mprod needs a real model of order 3, under the DCT or a real matrix")
        model = self.to("cpu")
        domain = Transform(CPU, self.transform, self.U.shape[2:], self.dtype)
        matrix = domain.forward(np.eye(self.U.shape[2])[None])[0][:, 0]
        inverted = np.linalg.inv(matrix)
        return (
            model.U,
            model.singular_tubes,
            model.V,
            lambda a: a @ matrix.T,
            lambda a: a @ inverted.T,
        )

    def _sides(self, rows: Array, columns: Array) -> tuple[Slices, Slices]:
        """Return those rows of U * S, and of V, in the transform's domain."""
        left = self._transform.forward(self._backend.take(self.U, rows, 0))
        values = self._transform.forward(self.singular_tubes[None, ...])
        right = self._transform.forward(self._backend.take(self.V, columns, 0))
        return [u * s for u, s in zip(left, values, strict=True)], right

    def _box(self, rows: Sequence[Array]) -> Array:
        backend, transform = self._backend, self._transform
        first, second, *within = (rows[axis] for axis in self.axes)
        left, right = self._sides(first, second)
        parts = []
        for run in spans(len(first), backend.block_bytes // (16 * len(second) * transform.size)):
            pairs = zip(left, right, strict=True)
            part = transform.inverse(
                [backend.matmul(u[:, run, :], backend.adjoint(v)) for u, v in pairs]
            )
            for axis, picks in enumerate(within, 2):
                if not np.array_equal(picks, np.arange(part.shape[axis])):
                    part = backend.take(part, picks, axis)
            parts.append(part)
        return permute(backend.xp.concat(parts) if len(parts) > 1 else parts[0], inverse(self.axes))

    def _points(self, columns: Sequence[Array]) -> Array:
        backend, xp, transform = self._backend, self._backend.xp, self._transform
        first, second, *within = (columns[axis] for axis in self.axes)
        pairs = zip(*self._sides(first, second), strict=True)
        tubes = transform.inverse(
            [xp.sum(u * backend.conj(v), axis=2, keepdims=True) for u, v in pairs]
        )
        places = np.ravel_multi_index(
            [np.arange(len(first)), *within], (len(first), *transform.tubes)
        )
        return backend.take(xp.reshape(tubes, (-1,)), places, 0)

    def _point_cost(self) -> int:
        return 4 * math.prod(self.singular_tubes.shape)

    def _parts(self) -> dict[str, Array]:
        parts = {"U": self.U, "singular_tubes": self.singular_tubes, "V": self.V}
        if not isinstance(self.transform, str):
            parts["transform"] = self._backend.from_host(self.transform, self.dtype)
        return parts

    def _pack(self) -> tuple[Fields, Arrays]:
        fields, arrays = super()._pack()
        name = None if "transform" in arrays else self.transform
        return fields | {"transform": name, "axes": self.axes}, arrays

    @classmethod
    def _from_parts(cls, fields: Fields, arrays: Arrays) -> Self:
        parts = (arrays["U"], arrays["singular_tubes"], arrays["V"])
        transform = fields["transform"] or arrays["transform"]
        return cls(
            *parts,
            transform,
            fields["error"],
            fields["error_kind"],
            fields["axes"],
            rmse=fields["rmse"],
        )
