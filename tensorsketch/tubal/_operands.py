"""The operands of one call of the t-algebra: checked, with their batch and their transform."""

import contextlib
import math
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from tensorsketch._base import arrays, checks
from tensorsketch._base.arrays import DType, epsilon, working_dtype
from tensorsketch._base.errors import warn
from tensorsketch._linalg.scaling import is_faint, peak, row_energies
from tensorsketch_backends import Array, Backend

from ._matrices import TransformLike, check_transform, inverted, is_named
from ._transform import FACTORISING, Slices, Transform

_LONG_SUMS = 8  # the rounding errors of a long sum grow as so many times the root of its length


class Algebra:
    """A transform, for tensors whose first `batch` axes count separate problems.

    Stacks are (slices, *batch, rows, columns). A figure has one number for each problem.
    """

    def __init__(self, domain: Transform, batch: int, given: DType | None = None) -> None:
        """`given` is the type that the first operand came in, whose rounding errors it has."""
        self._eps = epsilon(domain.dtype if given is None else given)
        self.domain, self.batch, self.backend = domain, batch, domain.backend
        self.forward, self.inverse = domain.forward, domain.inverse

    def sides(self, tensor: Array) -> tuple[int, int]:
        """Return a tensor's rows and columns."""
        return tensor.shape[self.batch], tensor.shape[self.batch + 1]

    def check_square(self, tensor: Array, function: str, remedy: str) -> None:
        """Insist that a tensor's slices are square."""
        rows, columns = self.sides(tensor)
        if rows != columns:
            raise ValueError(f"{function} needs square slices, not {(rows, columns)}: {remedy}")

    def each(
        self, function: Callable[..., Sequence[Array]], *operands: Slices, cost: int = FACTORISING
    ) -> list[Slices]:
        """Do `Transform.each`, with the problems' slices in one stack."""
        if not self.batch:
            return self.domain.each(function, *operands, cost=cost)
        xp, lead = self.backend.xp, 1 + self.batch
        problems = np.broadcast_shapes(
            *(tuple(map(int, operand[0].shape[1:lead])) for operand in operands)
        )

        def flat(stack: Array) -> Array:
            whole = xp.broadcast_to(stack, (stack.shape[0], *problems, *stack.shape[lead:]))
            return xp.reshape(whole, (-1, *stack.shape[lead:]))

        results = self.domain.each(
            function, *([*map(flat, operand)] for operand in operands), cost=cost
        )
        return [[xp.reshape(s, (-1, *problems, *s.shape[1:])) for s in found] for found in results]

    def constant(self, slices: Slices) -> Slices:
        """Return slices through which no gradient flows."""
        return [self.backend.constant(stack) for stack in slices]

    def singular_values(self, slices: Slices) -> Slices:
        """Return the singular values of each slice."""
        return self.each(lambda stack: [self.backend.svdvals(stack)], slices)[0]

    def largest(self, values: Slices) -> Array:
        """Return the figure of the largest of each slice's real values."""
        xp = self.backend.xp
        return xp.max(xp.concat([xp.max(stack, axis=-1) for stack in values]), axis=0)

    def rms(self, tensor: Array) -> Array:
        """Return the figure of a tensor's root mean square, at any scale."""
        xp = self.backend.xp
        rows = xp.reshape(tensor, (*tensor.shape[: self.batch], -1))
        peaks = xp.max(xp.abs(self.backend.constant(rows)), axis=-1)
        least = float(np.finfo(self.domain.dtype).tiny)
        units = xp.where(peaks > least, peaks, xp.full_like(peaks, least))
        scaled = xp.reshape(rows / units[..., None], (-1, rows.shape[-1]))
        means = xp.reshape(row_energies(self.backend, scaled), units.shape) / rows.shape[-1]
        roots = xp.sqrt(xp.where(means == 0, xp.ones_like(means), means))  # with a finite slope
        return units * xp.where(means == 0, means, roots)

    def floors(
        self, tensor: Array, values: Slices, rtol: float | None, epsilons: float | None = None
    ) -> Slices:
        """Return for each slice the level up to which its singular `values` count as zero.

        That is `rtol` times the largest of all, or by default the level of rounding. The transform
        spreads rounding errors from the largest slice to all. A matrix also stretches those of the
        tensor's cells, adds those of its long sums, and is not quite undone by its inverse.
        """
        domain, backend, top = self.domain, self.backend, self.largest(values)[None, ..., None]
        eps, (rows, columns) = self._eps, self.sides(tensor)
        longest = max(rows, columns, 4)
        epsilons = epsilons or min(longest, _LONG_SUMS * math.sqrt(longest))
        if rtol is not None and not 0 <= (rtol := checks.real("rtol", rtol)) < math.inf:
            raise ValueError(f"rtol must be finite and not negative, not {rtol:g}")
        floor = top * (epsilons * eps if rtol is None else rtol)
        if rtol is None and domain.given:
            terms = sum(len(matrix) for matrix in domain.given)
            mismatch = sum(inverted(matrix).mismatch for matrix in domain.given)
            of_cells = eps * (1 + math.sqrt(terms) / 2) * (math.sqrt(rows) + math.sqrt(columns))
            norms = backend.xp.reshape(domain.row_norms(), (-1, *[1] * (self.batch + 1)))
            noise = of_cells * norms * self.rms(backend.constant(tensor))[..., None]
            floor = backend.xp.maximum(floor, noise + 2 * mismatch * top)
        return [backend.xp.broadcast_to(floor, (*stack.shape[:-1], 1)) for stack in values]

    def refuse(self, is_bad: Array, subject: str, complaint: str) -> None:
        """Raise a ValueError if a figure is true for any problem, and name the first."""
        if not self.backend.is_traced(is_bad) and (bad := self.backend.to_host(is_bad)).any():
            where = f" at batch index {tuple(np.argwhere(bad)[0].tolist())}" if self.batch else ""
            raise ValueError(f"{subject}{where} {complaint}")


def check_batch(batch: object, shape: Sequence[int], name: str, more: int = 2) -> int:
    """Return a `batch` argument, after which an array of this shape needs `more` axes."""
    count = checks.integer("batch", batch, 0)
    if count and len(shape) < count + more:
        raise ValueError(
            f"{name} has shape {tuple(shape)}, but batch={count} needs at least {count + more} axes"
        )
    if len(shape) < more or 0 in shape:  # only then, since that check would fix a traced length
        checks.shape(tuple(shape), more)
    return count


def _check_shapes(batch: int, tensors: Mapping[str, Array]) -> None:
    """Insist that tensors have tubes of one shape, and batches that broadcast."""
    names, first = " and ".join(tensors), tuple(next(iter(tensors.values())).shape)
    for name, array in tensors.items():
        own = tuple(array.shape)
        lead = check_batch(batch, own, name) + 2
        if own[lead:] != first[lead:]:
            raise ValueError(
                f"{names} have tubes of shapes {first[lead:]} and {own[lead:]}, "
                "but these must be the same"
            )
        if any(m != n and 1 not in (m, n) for m, n in zip(first[:batch], own, strict=False)):
            raise ValueError(
                f"{names} have batches of shapes {first[:batch]} and {own[:batch]}, "
                "but each length must be the same in both, or 1"
            )


@contextlib.contextmanager
def operands(**tensors: Array) -> Iterator[tuple[Backend, list[Array]]]:
    """Admit tensors that have tubes of one shape."""
    with arrays.operands(**tensors) as (backend, loaded):
        _check_shapes(0, dict(zip(tensors, loaded, strict=True)))
        yield backend, loaded


@contextlib.contextmanager
def algebra_of(
    transform: TransformLike,
    batch: int,
    is_closed: bool = False,
    checks_values: bool = True,
    **tensors: Array,
) -> Iterator[tuple[Algebra, list[Array]]]:
    """Admit tensors under a transform, and yield them in its type.

    A call `is_closed` if its result means the same without the transform.
    """
    first = next(iter(tensors))
    origin, tensors[first] = arrays.as_array(tensors[first], first)
    given = origin.dtype_of(tensors[first])
    with arrays.unchecked_operands(tensors) as (backend, loaded):
        named = dict(zip(tensors, loaded, strict=True))
        _check_shapes(batch, named)
        name = check_transform(transform, loaded[0].shape[batch + 2 :])
        if checks_values or is_named(name, "data"):
            for operand, array in named.items():
                _check_values(backend, operand, array)
        if is_named(name, "data") and not is_closed:
            warn_of_data(first)
        domain = Transform.of(backend, name, loaded[0], batch + 2)
        rounded_in = working_dtype(given, backend) if given.kind in "fc" else None
        yield (
            Algebra(domain, int(batch), rounded_in),
            [backend.cast(array, domain.dtype) for array in loaded],
        )


def _check_values(backend: Backend, name: str, array: Array) -> None:
    """Refuse NaN and infinity. Warn if the device loses digits of the values or their inverses."""
    if backend.is_traced(array):
        return
    array, dtype = backend.constant(array), backend.dtype_of(array)
    if 0 < arrays.rough_energy(backend, array) < math.inf:
        return
    arrays.check_values(backend, {name: array})
    if (size := peak(backend, array)) and is_faint(backend, dtype, min(size, 1 / size)):
        warn(
            f"{name} has values of size {size:.0e}, and {backend.name} takes the least numbers of "
            f"{dtype.name} as 0, so the result may lose digits: rescale it on the host",
            RuntimeWarning,
        )


def warn_of_data(name: str) -> None:
    """Warn that another call would not have this call's transform."""
    warn(
        f"transform='data' is derived from `{name}` in this call alone, so other calls get another "
        "algebra: to keep one, pass ts.tubal.data_transform(tensor) to them all",
        UserWarning,
    )
