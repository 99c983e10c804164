"""What every low-rank result has, and can be asked."""

import html
import math
import numbers
import operator
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self, TypeVar, cast

import numpy as np

from tensorsketch._base import checks
from tensorsketch._base.arrays import CPU, count_bytes, is_from
from tensorsketch._base.errors import format_bytes, plain
from tensorsketch._base.retries import retried
from tensorsketch._base.stored import HOST, Arrays, Fields
from tensorsketch._data.labels import Attributes, Labels
from tensorsketch._data.mask import Mask
from tensorsketch._linalg.target import Accuracy, Target
from tensorsketch_backends import Array, Backend, backend_of
from tensorsketch_backends._gradients import flowing

from . import climatology, deriving, patterns, slopes, stations, statistics
from .arguments import Axes, Axis, Lookup, Weights, axis_or_dim, by_axis, labels_of
from .grouping import GroupBy
from .groups import Groups
from .records import record_axis
from .structure import Origin, Structure

if TYPE_CHECKING:
    import xarray

_SHOWN_ATTRIBUTES, _SHOWN_CHARACTERS = 8, 120


class Model(Structure):
    """A low-rank model of a tensor, with what is known of its error.

    Attributes
    ----------
    error : float
        The relative Frobenius error, as far as it is known without the data.
    rmse : float or None
        The same error as a root mean square, in the data's units. None if it was not recorded.
    error_kind : {"exact", "bound", "estimate", "unknown"}
        How both are known. A bound is never below the true error. An unknown one is infinite.
    """

    def __init__(self, error: float, error_kind: str, rmse: float | None) -> None:
        self._set_error(error, error_kind, rmse)

    def _set_error(self, error: float, error_kind: str, rmse: float | None) -> None:
        kinds = ("exact", "bound", "estimate", "unknown")
        self.error_kind = checks.choice("error_kind", error_kind, kinds)
        if error_kind == "unknown":
            self.error, self.rmse = math.inf, None
            return
        self.error = checks.real("error", error)
        if not 0 <= self.error < math.inf:
            raise ValueError(f"error must be finite and not negative, not {error}")
        self.rmse = (None if self.error else 0.0) if rmse is None else checks.real("rmse", rmse)
        if self.rmse is not None and not self.rmse >= 0:
            raise ValueError(f"rmse must not be negative, not {rmse}")

    @property
    @abstractmethod
    def rank(self) -> int | tuple[int, ...]:
        """The model's rank."""

    def _permuted(self, order: Sequence[int]) -> Self:
        """Return the model with its axes reordered, and no origin."""
        raise NotImplementedError(f"the axes of a {type(self).__name__} cannot be reordered")

    def _deviation(self, axes: Sequence[int]) -> float | None:
        """Return the root mean square distance from the mean over some axes, if that is cheap.

        It counts the cells that were filled in, and holds only for a model that we made.
        """
        return None

    @property
    def nbytes(self) -> int:
        """The size in bytes of the model's arrays, and of its mask of missing cells."""
        parts = self._parts() | ({} if self._origin.mask is None else self._origin.mask.pack())
        sizes = (
            count_bytes(CPU if k.startswith(HOST) else self._backend, [a]) for k, a in parts.items()
        )
        return sum(sizes)

    @property
    def dims(self) -> tuple[str, ...]:
        """The names of the axes: the source's, or "dim_0" and so on."""
        return labels_of(self).dims

    @property
    def attrs(self) -> Attributes:
        """A copy of the source's attributes, such as its units."""
        return dict(labels_of(self).attrs)

    def to_dense(self, *, fill: bool = False) -> Array:
        """Rebuild the whole tensor.

        Parameters
        ----------
        fill : bool
            Give the model's own values in the missing cells, and not NaN. The model's error says
            nothing about those values, and where no cell was ever seen they mean little.

        Returns
        -------
        array
            Of the model's shape and type, on its device.
        """
        return self._filled(fill)[...]

    def _filled(self, fill: bool) -> Self:
        if not isinstance(fill, bool | np.bool_):
            raise TypeError(
                f"fill must be True or False, not {fill!r}: "
                "to put a number in the gaps, replace NaN in the result"
            )
        return self._without_origin() if fill else self

    def to_xarray(self, *, fill: bool = False) -> "xarray.DataArray":
        """Rebuild the whole tensor, with the source's names, coordinates and attributes.

        It needs the extra `io`. `fill` is as in `to_dense`.

        Returns
        -------
        xarray.DataArray
            Of the model's shape and type, on the host.
        """
        return labels_of(self).data_array(np.asarray(self._filled(fill)))

    # Statistics

    def mean(
        self, axis: Axes = None, *, dim: Axes = None, weights: Weights = None, **numpy: Any
    ) -> Array:
        """Return the mean of the cells that are present, without rebuilding the tensor.

        Parameters
        ----------
        axis, dim : name, int or several, optional
            Two names for one thing. By default all.
        weights : dict, DataArray or array, optional
            Such as `{"lat": np.cos(np.deg2rad(lat))}`. They need not add up to 1.
        **numpy
            What `np.mean(model)` passes. That rebuilds the tensor, and does not skip NaN.

        Returns
        -------
        DataArray or array
            Of the model's shape without the given axes. A model with labels gives a `DataArray` on
            the host. Any other gives an array on its own device.

        Examples
        --------
        >>> import tensorsketch as ts
        >>> model = ts.compress(np.arange(6.0).reshape(2, 3), rank=2)
        >>> model.mean(1, weights=[0, 1, 1]).round(6).tolist()
        [1.5, 4.5]
        """
        return self._statistic("mean", axis_or_dim(axis, dim), weights, numpy)

    def sum(
        self, axis: Axes = None, *, dim: Axes = None, weights: Weights = None, **numpy: Any
    ) -> Array:
        """Return the sum of the cells that are present. The arguments are those of `mean`."""
        return self._statistic("sum", axis_or_dim(axis, dim), weights, numpy)

    def var(
        self,
        axis: Axes = None,
        *,
        dim: Axes = None,
        weights: Weights = None,
        ddof: int = 0,
        **numpy: Any,
    ) -> Array:
        """Return the variance, with the count less `ddof` as its divisor. See `mean`."""
        return self._statistic("var", axis_or_dim(axis, dim), weights, numpy, ddof=ddof)

    def std(
        self,
        axis: Axes = None,
        *,
        dim: Axes = None,
        weights: Weights = None,
        ddof: int = 0,
        **numpy: Any,
    ) -> Array:
        """Return the standard deviation, which is the square root of `var`. See `mean`."""
        return self._statistic("std", axis_or_dim(axis, dim), weights, numpy, ddof=ddof)

    @retried
    def _statistic(
        self, name: statistics.Statistic, axis: Axes, weights: Weights, numpy: Fields, **ddof: int
    ) -> Array:
        if "out" in numpy:  # NumPy's functions call a method of their name, and always pass this
            return getattr(np.asarray(self), name)(axis, **numpy, **ddof)
        for key in numpy:
            raise TypeError(
                f"{name} takes no argument {key!r}: give the axes first, or as axis= or dim="
            )
        return statistics.statistic(self, name, axis, weights, **ddof)

    @retried
    def norm(self) -> float:
        """Return the Frobenius norm of the cells that are present."""
        return statistics.norm(self)

    @retried
    def eof(
        self, count: int, axis: Axis = 0, *, dim: Axis | None = None, weights: Weights = None
    ) -> patterns.EOFs:
        """Return the leading empirical orthogonal functions, with their series.

        They are those of an SVD of the tensor, less its mean along `axis`, times the weights.
        A place that is missing all along that axis is left out. In other gaps, such as clouds,
        the model's own values are used.

        Parameters
        ----------
        count : int
        axis, dim : name or int
            The series' axis, usually time.
        weights : dict, DataArray or array, optional
            They multiply the data, so for areas give the square root of the cosine of latitude.

        Returns
        -------
        EOFs
            With `patterns` (count, *other axes), `series` (length, count), and `variance_ratio` and
            `data_variance_ratio` (count,). Each is a `DataArray` if the model has labels.

        Examples
        --------
        >>> import tensorsketch as ts
        >>> data = 280 + np.sin(np.arange(50.0))[:, None, None] * np.ones((3, 4))
        >>> found = ts.compress(data, tol=1e-9).eof(1)
        >>> found.patterns.shape, found.series.shape, found.variance_ratio.round(6).tolist()
        ((1, 3, 4), (50, 1), [1.0])
        """
        return patterns.eof(self, count, axis_or_dim(axis, dim, 0), weights)

    # Along a record

    def groupby(
        self, by: str | Array, axis: Axis | None = None, *, dim: Axis | None = None
    ) -> GroupBy:
        """Put the steps of one axis in groups, as xarray's `groupby` does.

        Steps whose label is NaN are in no group.

        Parameters
        ----------
        by : str or array
            A part of the dates, such as "time.month" or "time.season", or a coordinate, or a
            label for each step. A `DataArray` is matched by its coordinate.
        axis, dim : name or int, optional
            The axis of a plain array. By default "time", or else the axis of dates, or else 0.

        Returns
        -------
        GroupBy
            Its `mean()` is a model, with the groups in place of the steps. Its `sum()`, `var()` and
            `std()` are arrays of that shape.

        Examples
        --------
        >>> import tensorsketch as ts
        >>> model = ts.compress(np.arange(8.0).reshape(4, 2), rank=2)
        >>> model.groupby(["a", "b", "a", "b"]).mean().to_dense().round(6).tolist()
        [[2.0, 3.0], [4.0, 5.0]]
        """
        return GroupBy(self, Groups.of(self, by, axis_or_dim(axis, dim)))

    @retried
    def anomalies(
        self, by: Axis | Array | None = None, axis: Axis | None = None, *, dim: Axis | None = None
    ) -> "Model":
        """Return the model of each cell less its mean: over an axis, or over its group of steps.

        The rank does not grow, unless the missing cells change along the axis. Then the result
        also holds a whole slice of means for each group.

        Parameters
        ----------
        by : name, int or array, optional
            An axis, such as "time", or groups as `groupby` takes them, such as "time.month".
        axis, dim : name or int, optional
            As in `groupby`. With no `by`, the mean is over this axis.

        Returns
        -------
        Tucker, TSVD or TensorTrain
            Of this model's shape, without the steps that are in no group.

        Examples
        --------
        >>> import tensorsketch as ts
        >>> ts.compress(np.arange(4.0).reshape(2, 2), rank=2).anomalies(0)[1].round(6).tolist()
        [1.0, 1.0]
        """
        axis = axis_or_dim(axis, dim)
        if isinstance(by, numbers.Integral) or (isinstance(by, str) and by in self.dims):
            if axis is not None:
                raise TypeError(f"{by!r} is an axis already: leave out the second one, {axis!r}")
            by, axis = None, cast(Axis, by)
        if by is None:
            groups = Groups.whole(self, record_axis(self, axis))
        else:
            groups = Groups.of(self, by, axis)
        return cast(Model, climatology.anomalies(self, groups))

    @retried
    def trend(
        self, axis: Axis | None = None, *, dim: Axis | None = None, per: str | None = None
    ) -> Array:
        """Return the slope of a straight line along an axis, fitted at each place by least squares.

        It is the coefficient of degree 1 of xarray's `polyfit`. So it is for one unit of the
        coordinate, or one step if there is none, and **for dates it is per nanosecond** unless
        `per` is given. Missing cells are skipped, and a place with fewer than two gets NaN.

        Parameters
        ----------
        axis, dim : name or int, optional
            An axis, or a coordinate along one. By default "time", or the axis of dates, or 0.
        per : str, optional
            For dates and durations: "second", "minute", "hour", "day", "week", "month", "year",
            "decade" or "century". A year has 365.25 days, unless all of the calendar's years have
            one length. A month is a twelfth of a year.

        Returns
        -------
        DataArray or array
            Of the model's shape without that axis. It is a `DataArray` if the model has labels.

        Examples
        --------
        >>> import tensorsketch as ts
        >>> ts.compress(np.outer(np.arange(9.0), [1, -2]), rank=1).trend().round(6).tolist()
        [1.0, -2.0]
        """
        return slopes.trend(self, axis_or_dim(axis, dim), per)

    @retried
    def regress(self, index: Array, axis: Axis | None = None, *, dim: Axis | None = None) -> Array:
        """Return the slope of each place against a series, as `trend` does against a coordinate.

        Parameters
        ----------
        index : array, (steps,)
            Real numbers. A `DataArray` or a pandas `Series` is matched by its labels, and only the
            steps that both have are used. Steps where it is NaN are skipped.
        axis, dim : name or int, optional
            As in `groupby`.

        Returns
        -------
        DataArray or array
            Of the model's shape without that axis. It is a `DataArray` if the model has labels.

        Examples
        --------
        >>> import tensorsketch as ts
        >>> index = np.sin(np.arange(9.0))
        >>> ts.compress(5 + np.outer(index, [1, -2]), rank=2).regress(index).round(6).tolist()
        [1.0, -2.0]
        """
        return slopes.regress(self, index, axis_or_dim(axis, dim))

    # Other models

    @retried
    def isel(self, indexers: Mapping[Axis, object] | None = None, **named: object) -> "Model":
        """Return the model of a part, by an integer, a slice or a list along any axes.

        As in xarray, labelled arrays that share a dimension pick points, such as stations.

        Returns
        -------
        Tucker, TSVD or TensorTrain
            Of the part's shape: an integer drops its axis. Its error assumes that all of this
            model's error may lie in the part.

        Examples
        --------
        >>> import tensorsketch as ts
        >>> ts.compress(np.ones((9, 8, 7)), rank=1).isel({0: slice(4), 2: 5}).shape
        (4, 8)
        """
        return cast(Model, stations.part_at(self, by_axis(self, indexers, named)))

    def sel(
        self,
        indexers: Mapping[Axis, object] | None = None,
        *,
        method: str | None = None,
        tolerance: object = None,
        **named: object,
    ) -> "Model":
        """Return the model of a part, as `isel` does, but by labels. It needs the extra `io`.

        Labels are matched as in xarray's `sel`, with its `method` and `tolerance`.

        Returns
        -------
        Tucker, TSVD or TensorTrain
            Of the part's shape: a single label drops its axis.
        """
        lookup, wanted = Lookup(method, tolerance), by_axis(self, indexers, named)
        return self.isel({a: lookup.positions(self, a, labels) for a, labels in wanted.items()})

    @retried
    def truncate(
        self,
        rank: checks.PerMode | None = None,
        *,
        tol: float | None = None,
        rmse: float | None = None,
    ) -> Self:
        """Return a smaller model of the same data.

        Parameters
        ----------
        rank : optional
            As this kind of model has it. With `tol` or `rmse`, it is a cap.
        tol, rmse : float, optional
            The error to stay within, this model's own included. If that is unknown, they limit
            only what is dropped.

        Returns
        -------
        Tucker, TSVD or TensorTrain
            Of this model's class and shape, with its labels and missing cells.

        Examples
        --------
        >>> import tensorsketch as ts
        >>> ts.compress(np.arange(60.0).reshape(3, 4, 5), tol=1e-9).truncate(tol=0.2).rank
        (1, 1, 1)
        """
        target = Target.checked(tol, rmse, None).or_rank(rank)
        return cast(Self, deriving.truncated(self, rank, target))

    # With an array, these rebuild the tensor. NumPy's arrays do that by themselves.

    def __add__(self, other: object) -> "Model":
        return self._sum_with(other, 1)

    def __radd__(self, other: object) -> Self:
        if type(other) is int and not other:  # as `sum` starts
            return self
        return self._on_device(operator.add, other, is_second=True)

    def __rsub__(self, other: object) -> Array:
        return self._on_device(operator.sub, other, is_second=True)

    def __rtruediv__(self, other: object) -> Array:
        return self._on_device(operator.truediv, other, is_second=True)

    def __sub__(self, other: object) -> "Model":
        return self._sum_with(other, -1)

    @retried
    def _sum_with(self, other: object, sign: int) -> Any:
        if isinstance(other, Model):
            return deriving.added(self, other, sign)
        if _is_number(other):
            raise TypeError(
                "a number cannot be added to a model: add it to an answer, as in "
                "model.mean(0) - 273.15, or to the rebuilt values"
            )
        return self._by_labels(operator.add if sign > 0 else operator.sub, other)

    def __mul__(self, other: complex) -> Self:
        if not _is_number(other):
            return self._by_labels(operator.mul, other)
        factor = float(other) if isinstance(other, numbers.Real) else complex(other)
        return cast(Self, deriving.multiple(self, factor))

    def __rmul__(self, other: complex) -> Self:
        if _is_number(other):
            return self * other
        return self._on_device(operator.mul, other, is_second=True)

    def __truediv__(self, other: complex) -> Self:
        return self * (1 / other) if _is_number(other) else self._by_labels(operator.truediv, other)

    def _by_labels(self, operation: Callable[[Any, Any], Any], other: Any) -> Any:
        """Match a `DataArray` of this model's axes by its labels. xarray would go by position."""
        has_labels = self._origin.labels is not None and is_from(other, "xarray")
        if has_labels and hasattr(other, "to_dataset") and set(other.dims) <= set(self.dims):
            return operation(self.to_xarray(), other)
        return self._on_device(operation, other)

    def _on_device(
        self, operation: Callable[[Any, Any], Any], other: Any, is_second: bool = False
    ) -> Any:
        """Rebuild the tensor beside an array of another library than NumPy."""
        backend = backend_of(other)
        if backend is None or backend is CPU:
            return NotImplemented
        if backend != self._backend:
            raise TypeError(
                f"the array is on {backend.name}, but the model on {self.device}: "
                f"move it with .to({backend.name!r}) first"
            )
        dense = self.to_dense()
        with flowing(True), backend.scope():
            return operation(other, dense) if is_second else operation(dense, other)

    def __eq__(self, other: object) -> Array:
        return self._on_device(operator.eq, other)

    def __ne__(self, other: object) -> Array:
        return self._on_device(operator.ne, other)

    __hash__ = object.__hash__

    def __neg__(self) -> Self:
        return self * -1

    # Showing and storing

    def _error_text(self) -> str:
        if self.error_kind == "unknown":
            return "unknown"
        return f"{self.error:.3g} ({self.error_kind})"

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__} of {self.shape} {self.dtype.name} on {self.device}, "
            f"rank {self.rank}, {format_bytes(self.nbytes)}, error {self._error_text()}"
            + (f", RMSE {self.rmse:.3g}>" if self.rmse else ">")
        )

    def _repr_html_(self) -> str:
        labels, mask = labels_of(self), self._gaps()
        rows = [
            ("axes", ", ".join(f"{d}: {n}" for d, n in zip(self.dims, self.shape, strict=True))),
            ("rank", self.rank),
            ("size", f"{format_bytes(self.nbytes)}, {self.dtype.name} on {self.device}"),
            ("error", self._error_text() + (f", RMSE {self.rmse:.3g}" if self.rmse else "")),
            *([("missing cells", mask.count())] if mask else []),
            *list(labels.attrs.items())[:_SHOWN_ATTRIBUTES],
        ]
        body = "".join(
            f"<tr><th>{_safe(key)}</th><td>{_safe(text)}</td></tr>" for key, text in rows
        )
        title = _safe(f"{type(self).__name__} {labels.name or ''}".strip())
        return (
            f'<table class="tex2jax_ignore mathjax_ignore"><caption>{title}</caption>{body}</table>'
        )

    def _pack(self) -> tuple[Fields, Arrays]:
        origin, error = self._origin, None if self.error_kind == "unknown" else self.error
        fields: Fields = {"error": error, "error_kind": self.error_kind, "rmse": self.rmse}
        fields |= {"std": origin.std, "source_bytes": origin.disk_bytes}
        arrays = self._parts() | ({} if origin.mask is None else origin.mask.pack())
        if origin.labels is not None:
            fields["labels"], coords = origin.labels.pack()
            arrays |= coords
        return fields | self._fields(), arrays

    @classmethod
    def _unpack(cls, fields: Fields, arrays: Arrays, backend: Backend) -> Self:
        model = cls._from_parts(fields, arrays)
        # Version 1 has no rmse, std or size.
        model._set_error(fields["error"], fields["error_kind"], fields.get("rmse"))
        mask, labels, std = Mask.unpack(arrays, model.ndim), None, fields.get("std")
        if "labels" in fields:
            labels = Labels.unpack(fields["labels"], arrays, model.shape)
        std = None if std is None else checks.real("std", std)
        size = fields.get("source_bytes")
        size = None if size is None else checks.integer("source_bytes", size, 0)
        return with_origin(model, Origin(labels, mask if mask.pages else None, std, size))


def _is_number(value: object) -> bool:
    """NumPy's scalars count as arrays: with them, as with those, the result is an array."""
    return isinstance(value, numbers.Complex) and not isinstance(value, np.generic)


def _safe(value: object) -> str:
    return html.escape(plain(str(value))[:_SHOWN_CHARACTERS])


ModelT = TypeVar("ModelT", bound=Model)


def origin_of(model: Model) -> Origin:
    """Return what a model keeps about its data."""
    return model._origin


def with_origin(model: ModelT, origin: Origin) -> ModelT:
    """Tell a new model about its data, and return it."""
    model._origin = origin
    return model


def with_accuracy(model: ModelT, accuracy: Accuracy) -> ModelT:
    """Tell a new model its error, and return it."""
    model._set_error(*accuracy)
    return model


def permuted(model: ModelT, order: Sequence[int]) -> ModelT:
    """Return a new model, that has no origin yet, with its axes reordered."""
    return model if list(order) == sorted(order) else model._permuted(order)


def deviation(model: Model, axes: Sequence[int]) -> float | None:
    """Return how far a new model's cells are from their mean over some axes, if that is cheap."""
    return None if origin_of(model).mask is not None else model._deviation(axes)
