"""`FrequentDirections`."""

import functools
import math
from collections.abc import Iterator

import numpy as np

from tensorsketch._base import checks
from tensorsketch._base.arrays import DTypeLike, all_finite, inverse, permute, refuse_values, spans
from tensorsketch._base.errors import ToleranceWarning, check_fits, warn
from tensorsketch._base.retries import retried
from tensorsketch._linalg.scaling import restore
from tensorsketch._linalg.target import RelativeTo, Target
from tensorsketch._model.variation import check_variation
from tensorsketch._sketch.passes import reopened
from tensorsketch._sketch.scoring import scores
from tensorsketch._sketch.sketch import Sketch
from tensorsketch.io._readers.given import Source
from tensorsketch.tubal._gaps import Separation, without_gaps
from tensorsketch.tubal._matrices import Checked, TransformLike, check_transform, shown
from tensorsketch.tubal._model import TSVD
from tensorsketch.tubal._transform import Slices, Transform
from tensorsketch_backends import Array, Device

from .accumulator import AnySketching, DirectionsSpec, DirectionStream
from .fitting import Fit
from .projection import Projection
from .window import DirectionWindow


class FrequentDirections(Sketch[AnySketching], kind="FrequentDirections"):
    """A deterministic sketch B of a stream of slices A, with B^H * B close to A^H * A.

    The difference is positive semidefinite, and its spectral norm is at most `error_bound`.
    The sketch holds 2 x size slices, and an element costs about 8 x size operations. At order
    2 it is the matrix method. From Yi, Wang, Wang and Wang, "Effective streaming low-tubal-rank
    tensor approximation via Frequent Directions"; unlike there, no slice is ever dropped.

    Parameters
    ----------
    shape : tuple
        (None, columns, *tubes). If None is on another axis, that axis is moved to the front.
    size : int
        The number of slices in B: the paper's ell.
    transform : "dft", "dct", "data" or a matrix
        "data" is derived from the first working block and then kept.
    alpha : float
        The share of the directions, the weakest, that each step shrinks. Less than 1 is
        often more accurate. `error_bound` holds for any.
    robust : bool
        Add half the shrinkage to the diagonal of `covariance()`, which halves `error_bound`.
    dtype, device : optional
        By default, those of the first block.
    window : int, optional
        Describe only the latest so many slices, in flat memory. `error_bound` holds for them, and
        includes the oldest few: at most 1 / min(size, 16) of the window's energy. About the
        latest 2 x max(size, 8) x min(size, 16) slices are held as they came, so only a longer
        window saves memory.

    Examples
    --------
    >>> data = np.random.default_rng(0).normal(size=(500, 30, 4))
    >>> sketch = FrequentDirections((None, 30, 4), size=10).append(data)
    >>> sketch.directions().shape, sketch.basis(3).shape
    ((10, 30, 4), (30, 3, 4))
    """

    def __init__(
        self,
        shape: checks.Shape,
        size: int,
        *,
        transform: TransformLike = "dft",
        alpha: float = 1.0,
        robust: bool = False,
        dtype: DTypeLike = None,
        device: Device = None,
        window: int | None = None,
    ) -> None:
        shape, size = checks.shape(shape), checks.integer("size", size)
        alpha = checks.real("alpha", alpha)
        if not 0 <= alpha <= 1:
            raise ValueError(f"alpha must be between 0 and 1, not {alpha}")
        tubes = [shape[axis] for axis in DirectionsSpec(shape, size).axes[2:]]
        window = None if window is None else checks.integer("window", window)
        design = DirectionsSpec(
            shape, size, check_transform(transform, tubes), alpha, bool(robust), window
        )
        super().__init__((DirectionWindow if window else DirectionStream)(design, dtype, device))

    @property
    def transform(self) -> Checked:
        """The transform, as `ts.tubal`'s functions take it. "data" becomes its matrix."""
        if self._state.is_empty():
            return shown(self._state.spec.transform)
        with self._reading() as stream:
            return shown(stream.directions().transform.name)

    def directions(self) -> Array:
        """Return the sketch B, of shape (size, columns, *tubes)."""
        with self._reading() as stream:
            state = stream.directions()
            return restore(self._backend, state.transform.inverse(state.rows), state.unit)

    def covariance(self) -> Array:
        """Return the estimate of A^H * A, of shape (columns, columns, *tubes)."""
        backend, columns = self._backend, self._state.slice_shape[0]
        with self._reading() as stream:
            state, stacks = stream.directions(), []
            nbytes = math.prod(stream.slice_shape) * columns * state.transform.dtype.itemsize
            check_fits(backend, nbytes, "the covariance", "use directions() instead")
            for rows, shrunk in zip(state.rows, state.shrunk, strict=True):
                stacks.append(backend.matmul(backend.adjoint(rows), rows))
                if stream.spec.robust:
                    dtype = backend.dtype_of(rows)
                    half = backend.cast(shrunk / 2, dtype)[:, None, None]
                    stacks[-1] = stacks[-1] + half * backend.from_host(np.eye(columns), dtype)
            unscaled = restore(backend, state.transform.inverse(stacks), state.unit)
            return restore(backend, unscaled, state.unit)

    @property
    def error_bound(self) -> float:
        """A bound on the spectral norm of A^H * A - `covariance()`, with `rounding` included."""
        with self._reading() as stream:
            state = stream.directions()
            shrunk = max(float(self._backend.xp.max(stack)) for stack in state.shrunk)
            return (shrunk / (1 + stream.spec.robust) + state.rounding()) * state.unit * state.unit

    @property
    def rounding(self) -> float:
        """The part of `error_bound` that allows for rounding, in either direction."""
        with self._reading() as stream:
            state = stream.directions()
            return state.rounding() * state.unit * state.unit

    @property
    def c(self) -> float:
        """The paper's constant c: from 1, if all slices shrank alike, to the number of slices."""
        with self._reading() as stream:
            state = stream.directions()
            mean = float(state.transform.total(state.shrunk)) / state.transform.size
            return float(state.worst) / mean if mean else 1.0

    def basis(self, rank: int) -> Array:
        """Return V, the leading right singular vectors of B, of shape (columns, rank, *tubes)."""
        with self._reading() as stream:
            state = stream.directions()
            return state.transform.inverse(stream.basis(state, rank))

    def project(self, block: Array, rank: int, *, coefficients: bool = False) -> Array:
        """Return the projection `block * V * V^H` on `basis(rank)`.

        With `coefficients`, return `block * V` instead.

        Returns
        -------
        array
            Of the block's shape, or with `coefficients` (slices, rank, *tubes).
        """
        with self._reading() as stream:
            given, backend = stream.admit(block), stream.backend
            stream.check_slices(given.array, -checks.MAX_LENGTH)
            state, rows = stream.directions(), stream.load_slices(given, slice(None))
            if not all_finite(backend, [rows]):
                refuse_values(given.array, "block", given.dtype)
            found = self._projected(state.transform, stream.basis(state, rank), rows, coefficients)
            return found if coefficients else permute(found, inverse(stream.spec.axes))

    def _projected(
        self, domain: Transform, basis: Slices, rows: Array, coefficients: bool = False
    ) -> Array:
        backend = self._backend
        slices = [backend.matmul(a, v) for a, v in zip(domain.forward(rows), basis, strict=True)]
        if not coefficients:
            slices = [
                backend.matmul(w, backend.adjoint(v)) for w, v in zip(slices, basis, strict=True)
            ]
        return domain.inverse(slices)

    def score(self, block: Array, rank: int | None = None) -> Array:
        """Return each slice's relative distance from `project(block, rank)`. Nothing changes.

        It is 0 for a slice that the directions explain, and 1 for one that they miss. By default
        all `size` directions are used; about half as many are less swayed by the latest noise.

        Returns
        -------
        array, (slices,)
        """
        with self._reading() as stream:
            state = stream.directions()
            basis = stream.basis(state, stream.spec.size if rank is None else rank)
            return scores(stream, block, functools.partial(self._projected, state.transform, basis))

    def complete(self, block: Array, rank: int) -> Array:
        """Return a block with its gaps filled from `basis(rank)`. Nothing changes.

        NaN and masked cells are gaps. Each slice is fitted on the basis by least squares over its
        other cells, which come back exactly. A slice needs several times as many of those as it
        has coefficients: `rank` for each cell of a tube. Append the result to go on learning.

        Returns
        -------
        array
            Of the block's shape.

        Examples
        --------
        >>> sketch = FrequentDirections((None, 3), size=2).append(np.array([[1.0, 2.0, 3.0]]))
        >>> sketch.complete(np.array([[2.0, np.nan, 6.0]]), 1).round(6).tolist()
        [[2.0, 4.0, 6.0]]
        """
        with self._reading() as stream:
            xp, parts, converged = stream.backend.xp, [], True
            for rows, present, fit in _fits(stream, block, rank):
                parts.append(xp.where(present, rows, fit.completed()))
                converged = converged and fit.converged
            _check_converged(converged)
            return _as_block(stream, parts)

    def separate(self, block: Array, rank: int) -> Separation:
        """Split a block into its part on `basis(rank)` and its outliers. Nothing changes.

        Each slice is fitted on the basis over its clean cells, which must be well over half of
        them. A cell is an outlier if it is more than 4 standard deviations from the fit, as the
        median of the slice's residuals estimates them. NaN and masked cells are gaps.

        Returns
        -------
        low_rank, sparse : array
            The fit, and at the outliers the block less the fit. The rest of `sparse` is 0, so
            `where(sparse != 0, low_rank, block)` is the cleaned block to append. The pair also has
            the attributes `iterations` and `converged`.

        Examples
        --------
        >>> sketch = FrequentDirections((None, 6), size=2).append(np.ones((1, 6)))
        >>> sketch.separate(np.array([[2.0, 2, 2, 9, 2, 2]]), 1).sparse.round(6).tolist()
        [[0.0, 0.0, 0.0, 7.0, 0.0, 0.0]]
        """
        with self._reading() as stream:
            xp, models, sparse, rounds, converged = stream.backend.xp, [], [], 0, True
            for rows, _, fit in _fits(stream, block, rank):
                model, outliers = fit.separated()
                models.append(model)
                sparse.append(xp.where(outliers, rows - model, xp.zeros_like(model)))
                rounds, converged = max(rounds, fit.rounds), converged and fit.converged
            _check_converged(converged)
            return Separation(
                _as_block(stream, models), _as_block(stream, sparse), rounds, converged
            )

    @retried
    def recover(
        self,
        rank: int | None = None,
        *,
        tol: float | None = None,
        source: Source | None = None,
        rmse: float | None = None,
        relative_to: RelativeTo | None = None,
        per_slice: bool = False,
    ) -> TSVD:
        """Return a model of the data, from a second pass that projects it on all the directions.

        Parameters
        ----------
        rank : int, optional
            At most `size`, which is the default.
        tol : float, optional
            Return the least rank that meets this relative error, or warn. `rank` is a cap.
        rmse : float, optional
            In place of `tol`: the root mean square error to stay within, in the data's units.
        relative_to : {"std", "range"}, optional
            Makes `rmse` a share of the data's standard deviation or range.
        source : array, path or iterable of blocks
            The same data again. The sketch alone does not know each slice's coefficients.
            With a window, it is the latest slices, or all of them.
        per_slice : bool
            Give each transformed slice a rank of its own, as in `ts.tubal.tsvd`.

        Returns
        -------
        TSVD
            Of the data's shape, or the window's.
        """
        target = Target.checked(tol, rmse, relative_to)
        rank = None if rank is None else checks.integer("rank", rank)
        with self._reading() as stream:
            if source is None:
                raise ValueError(
                    "Frequent Directions needs the data again for a model: pass source="
                )
            if rank is not None and not target.bounded:
                stream.checked_rank(rank)
            projection = Projection(stream.frame(), stream.backend)
            with reopened(stream, source, target) as again:
                for _, block in again.blocks(stream.spec.axis):
                    projection.take_block(block)
            model = projection.model(stream.backend, rank, again.target, per_slice)
        check_variation(model, again.target)
        return model


def _fits(stream: AnySketching, block: Array, rank: int) -> Iterator[tuple[Array, Array, Fit]]:
    """Yield runs of a block's slices, with the cells that are present and their fit on a basis."""
    values, present = without_gaps(block, "block")
    given, seen = stream.admit(values), stream.admit(present)
    backend, count = stream.backend, stream.check_slices(given.array, -checks.MAX_LENGTH)
    state, rank = stream.directions(), stream.checked_rank(rank)
    domain, basis, cells = state.transform, stream.basis(state, rank), math.prod(stream.slice_shape)
    is_warned = False
    for run in spans(count, backend.block_bytes // (4 * cells * domain.dtype.itemsize)):
        rows, own = stream.load_slices(given, run), stream.load_slices(seen, run) != 0
        if not all_finite(backend, [rows]):
            refuse_values(given.array, "block", given.dtype)
        flat = backend.xp.reshape(own, (-1, cells))
        counts = backend.to_host(backend.xp.count_nonzero(flat, axis=1))
        if counts.min() < rank * domain.size and not is_warned:
            warn(
                f"slice {run.start + counts.argmin()} of the block has {counts.min()} cells "
                f"present, but {rank * domain.size} coefficients: its fit is the smallest of many",
                UserWarning,
            )
            is_warned = True
        yield backend.cast(rows, domain.dtype), own, Fit(domain, basis, rows, own)


def _check_converged(converged: bool) -> None:
    if not converged:
        warn(
            "the fit has not converged: too few cells are present and clean for this rank",
            ToleranceWarning,
        )


def _as_block(stream: AnySketching, parts: list[Array]) -> Array:
    """Join runs of slices, and put their axis back where the stream has it."""
    empty = stream.backend.zeros((0, *stream.slice_shape), stream.directions().transform.dtype)
    return permute(stream.backend.xp.concat([empty, *parts]), inverse(stream.spec.axes))
