"""Tensor Frequent Directions."""

import dataclasses
import functools
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from tensorsketch._base import checks
from tensorsketch._base.arrays import DType, all_finite, inverse, permute, refuse_values, spans
from tensorsketch._base.errors import NotFinite, check_fits, warn_missed
from tensorsketch._base.stored import Arrays, Fields
from tensorsketch._linalg.scaling import energy, in_range, peak, restore, unit_for
from tensorsketch._sketch.ordered import Blocks, OrderedSketch
from tensorsketch._sketch.passes import read_again, reopen
from tensorsketch._sketch.sketch import Spec
from tensorsketch.tubal._model import TSVD, Factored, svd_of
from tensorsketch.tubal._transform import Slices, Transform, check_transform
from tensorsketch_backends import Array, Backend, Device

from .shrinking import Directions


@dataclasses.dataclass(frozen=True)
class _Spec(Spec):
    size: int
    transform: Any
    alpha: float
    robust: bool


class _Projected(NamedTuple):
    weights: Slices  # on the host, so that they can travel
    lost: float
    total: float


class FrequentDirections(OrderedSketch[_Spec, Directions], kind="FrequentDirections"):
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
        transform: Any = "dft",
        alpha: float = 1.0,
        robust: bool = False,
        dtype: Any = None,
        device: Device = None,
    ) -> None:
        shape, size = checks.shape(shape), checks.integer("size", size)
        if not 0 <= checks.real("alpha", alpha) <= 1:
            raise ValueError(f"alpha must be between 0 and 1, not {alpha}")
        axis = Spec(shape).axis
        self._axes = (axis, *range(axis), *range(axis + 1, len(shape)))
        transform = check_transform(transform, [shape[axis] for axis in self._axes[2:]])
        super().__init__(_Spec(shape, size, transform, float(alpha), bool(robust)), dtype, device)
        self._spared = size - math.ceil(alpha * size)
        nbytes = (
            8
            * size
            * max(math.prod(self._slice_shape), 4 * size * math.prod(self._slice_shape[1:]))
        )
        check_fits(self._backend, nbytes, "the sketch", "choose a smaller size")

    @property
    def transform(self) -> Any:
        """The transform, as `ts.tubal`'s functions take it. "data" becomes its matrix."""
        return self._spec.transform if self._is_empty() else self._final().transform.name

    def _final(self) -> Directions:
        with self._backend.scope():
            return self._current()

    def directions(self) -> Array:
        """Return the sketch B, of shape (size, columns, *tubes)."""
        with self._backend.scope():
            state = self._current()
            return restore(self._backend, state.transform.inverse(state.rows), state.unit)

    def covariance(self) -> Array:
        """Return the estimate of A^H * A, of shape (columns, columns, *tubes)."""
        backend, columns = self._backend, self._slice_shape[0]
        with backend.scope():
            state, stacks = self._current(), []
            nbytes = math.prod(self._slice_shape) * columns * state.transform.dtype.itemsize
            check_fits(backend, nbytes, "the covariance", "use directions() instead")
            for rows, shrunk in zip(state.rows, state.shrunk, strict=True):
                stacks.append(backend.matmul(backend.adjoint(rows), rows))
                if self._spec.robust:
                    dtype = backend.dtype_of(rows)
                    half = backend.cast(shrunk / 2, dtype)[:, None, None]
                    stacks[-1] = stacks[-1] + half * backend.from_host(np.eye(columns), dtype)
            unscaled = restore(backend, state.transform.inverse(stacks), state.unit)
            return restore(backend, unscaled, state.unit)

    @property
    def error_bound(self) -> float:
        """A bound on the spectral norm of A^H * A - `covariance()`, with `rounding` included."""
        with self._backend.scope():
            state = self._current()
            shrunk = max(float(self._backend.xp.max(stack)) for stack in state.shrunk)
            return (shrunk / (1 + self._spec.robust) + state.rounding()) * state.unit * state.unit

    @property
    def rounding(self) -> float:
        """The part of `error_bound` that allows for rounding, in either direction."""
        with self._backend.scope():
            state = self._current()
            return state.rounding() * state.unit * state.unit

    @property
    def c(self) -> float:
        """The paper's constant c: from 1, if all slices shrank alike, to the number of slices."""
        with self._backend.scope():
            state = self._current()
            mean = float(state.transform.total(state.shrunk)) / state.transform.size
            return float(state.worst) / mean if mean else 1.0

    def _basis(self, state: Directions, rank: Any) -> Slices:
        rank = min(checks.integer("rank", rank), self._slice_shape[0])
        if rank > self._spec.size:
            raise ValueError(f"rank is {rank}, but a sketch of size {self._spec.size} has no more")
        leading = [self._backend.adjoint(rows[:, :rank, :]) for rows in state.rows]
        return state.transform.each(self._backend.qr, leading)[0]  # they are orthogonal already

    def basis(self, rank: int) -> Array:
        """Return V, the leading right singular vectors of B, of shape (columns, rank, *tubes)."""
        with self._backend.scope():
            state = self._current()
            return state.transform.inverse(self._basis(state, rank))

    def project(self, block: Array, rank: int, *, coefficients: bool = False) -> Array:
        """Return the projection `block * V * V^H` on `basis(rank)`, of the block's shape.

        With `coefficients`, return `block * V`, of shape (slices, rank, *tubes), instead.
        """
        self._require_data()
        given, backend = self._admit(block), self._backend
        self._check_slices(given.array, -checks.MAX_LENGTH)
        with backend.scope():
            state, rows = self._current(), self._load(given, slice(None))
            if not all_finite(backend, [rows]):
                refuse_values(given.array, "block", given.dtype)
            basis, slices = self._basis(state, rank), state.transform.forward(rows)
            slices = [backend.matmul(a, v) for a, v in zip(slices, basis, strict=True)]
            if coefficients:
                return state.transform.inverse(slices)
            slices = [
                backend.matmul(w, backend.adjoint(v)) for w, v in zip(slices, basis, strict=True)
            ]
            return permute(state.transform.inverse(slices), inverse(self._axes))

    def recover(
        self, rank: int | None = None, *, tol: float | None = None, source: Any = None
    ) -> TSVD:
        """Return a model of the data, from a second pass that projects it on all the directions.

        Parameters
        ----------
        rank : int, optional
            At most `size`, which is the default.
        tol : float, optional
            Return the least rank that meets this relative error, or warn. `rank` is a cap.
        source : array, path or iterable of blocks
            The same data again. The sketch alone does not know each slice's coefficients.
        """
        self._require_data()
        if source is None:
            raise ValueError("Frequent Directions needs the data again for a model: pass source=")
        tol, rank = checks.tolerance(tol), None if rank is None else checks.integer("rank", rank)
        with self._backend.scope(), reopen(self, source) as data:
            if rank is not None and tol is None:
                self._basis(self._current(), rank)  # which refuses too high a rank
            frame, blocks = self._frame(), read_again(self, data, self._spec.axis)
            pieces = self._project(frame, (block for _, block in blocks))
        return self._model(frame, pieces, rank, tol)

    def _frame(self) -> Slices:
        """Return all the directions, on the host. Make it once: its phases are arbitrary."""
        with self._backend.scope():
            return list(map(self._backend.to_host, self._basis(self._current(), self._spec.size)))

    def _project(self, frame: Slices, blocks: Iterable[Array]) -> list[_Projected]:
        """Return each working block's coefficients on a frame. They are independent."""
        backend, pieces = self._backend, []
        with backend.scope():
            state = self._current()
            domain, basis = state.transform, list(map(backend.from_host, frame))
            most = backend.block_bytes // (8 * math.prod(self._slice_shape))
            for given in map(self._admit, blocks):
                for run in spans(self._check_slices(given.array, -checks.MAX_LENGTH), most):
                    rows = self._load(given, run)
                    rows = rows if state.unit == 1 else rows * (1 / state.unit)
                    if not math.isfinite(total := energy(backend, rows)):
                        refuse_values(given.array, "a block of the source", given.dtype)
                    kernel = functools.partial(_project, backend)
                    weights, left = domain.each(kernel, domain.forward(rows), basis)
                    lost = domain.weight * float(backend.xp.sum(domain.total(left)))
                    pieces.append(_Projected([backend.to_host(w) for w in weights], lost, total))
        return pieces

    def _model(
        self, frame: Slices, pieces: Sequence[_Projected], rank: int | None, tol: float | None
    ) -> TSVD:
        backend, (weights, losses, totals) = self._backend, zip(*pieces, strict=True)
        with backend.scope():
            state = self._current()
            domain, basis = state.transform, list(map(backend.from_host, frame))
            stacks = [backend.from_host(np.concatenate(w, 1)) for w in zip(*weights, strict=True)]
            u, s, turn = domain.each(functools.partial(svd_of, backend), stacks)
            v = [backend.matmul(b, t) for b, t in zip(basis, turn, strict=True)]
            factored = Factored(domain, u, s, v, state.unit)
            model = factored.truncated(rank, tol, sum(losses), sum(totals), self._axes)
        if tol is not None and model.error > tol:
            warn_missed(tol, model.error, "of the sketch's size or the cap on rank")
        return model

    def _grain(self) -> int:
        return max(self._spec.size, 8)

    def _absorb(
        self, backend: Backend, state: Directions | None, blocks: Blocks, rest: list[Array]
    ) -> Directions:
        """Go through the blocks with nothing read to the host, and then check one number.

        It shows NaN, the need for another unit, or a failed solver. The last two take a second go.
        """
        xp = backend.xp

        def through(state: Directions | None, unit: float, wait: bool) -> tuple[Directions, float]:
            seen = []
            for block in blocks():
                block = block if unit == 1 else block * (1 / unit)
                state = state or dataclasses.replace(self._empty(backend, block), unit=unit)
                state, top = state.after(
                    state.transform.forward(block), self._grain(), self._spared, wait
                )
                seen.append(top)
            assert state is not None
            seen += [
                xp.where(xp.all(xp.isfinite(part)), xp.zeros_like(top), math.inf) for part in rest
            ]
            return state, float(xp.sum(xp.stack([state.drift, *seen])))

        after, level = through(state, state.unit if state else 1.0, False)
        if in_range(level, after.transform.dtype):
            return after
        magnitude = max(peak(backend, block) for block in blocks())
        if rest and not all_finite(backend, rest):
            raise NotFinite
        magnitude = max(magnitude, math.sqrt(float(state.drift)) * state.unit if state else 0.0)
        if not magnitude and math.isfinite(level):
            return after
        unit = unit_for(magnitude, after.transform.dtype)
        return through(state and state.in_unit(unit), unit, True)[0]

    def _empty(self, backend: Backend, block: Array) -> Directions:
        if isinstance(self._spec.transform, str) and self._spec.transform == "data":
            peak(backend, block)  # refuses NaN in the way that the caller expects
        transform = Transform.of(backend, self._spec.transform, block)
        return Directions.empty(transform, self._spec.size, self._slice_shape[0])

    def _join(self, backend: Backend, first: Directions, second: Directions) -> Directions:
        if not np.array_equal(first.transform.name, second.transform.name):
            raise ValueError(
                "cannot merge: transform differs, since each was derived from its own data; "
                "give both the same matrix, from ts.tubal.data_transform"
            )
        unit = max((state.unit for state in (first, second) if float(state.drift)), default=1.0)
        return first.in_unit(unit).joined(second.in_unit(unit), self._spared)

    def _arrays_of(self, state: Directions) -> list[Array]:
        return list(state.arrays().values())

    def _write(self, state: Directions) -> tuple[Fields, Arrays]:
        arrays, name = state.arrays(), state.transform.name
        if isinstance(self._spec.transform, str) and not isinstance(name, str):
            wide = self._backend.widest(state.transform.dtype)
            arrays["derived"] = self._backend.from_host(name, wide)
        return {"unit": state.unit}, arrays

    def _read(self, fields: Fields, arrays: Arrays, dtype: DType, length: int) -> Directions:
        columns, *tubes = self._slice_shape
        name = self._spec.transform
        if isinstance(name, str) and name == "data":
            name = check_transform(arrays["derived"], tubes)
        like = Directions.empty(
            Transform(self._backend, name, tubes, dtype), self._spec.size, columns
        )
        return like.read(arrays, checks.real("unit", fields["unit"]))


def _project(backend: Backend, rows: Array, basis: Array) -> list[Array]:
    weights = backend.matmul(rows, basis)
    return [weights, backend.energies(rows - backend.matmul(weights, backend.adjoint(basis)))]
