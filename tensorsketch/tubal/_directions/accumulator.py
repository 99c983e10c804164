"""The stream of tensor Frequent Directions."""

import dataclasses
import math
from abc import abstractmethod
from typing import Any, TypeAlias

from tensorsketch._base import checks
from tensorsketch._base.arrays import DType, DTypeLike, all_finite
from tensorsketch._base.errors import NotFinite, check_fits
from tensorsketch._base.stored import Arrays, Fields
from tensorsketch._linalg.scaling import in_range, peak, unit_for
from tensorsketch._sketch.accumulator import Spec, same
from tensorsketch._sketch.ordered import Blocks, OrderedAccumulator, State
from tensorsketch.tubal._matrices import Checked, check_transform, is_named
from tensorsketch.tubal._transform import Slices, Transform
from tensorsketch_backends import Array, Backend, Device

from .projection import Frame
from .shrinking import Directions


@dataclasses.dataclass(frozen=True)
class DirectionsSpec(Spec):
    """What a Frequent Directions sketch was made with."""

    size: int
    transform: Checked = "dft"
    alpha: float = 1.0
    robust: bool = False
    window: int | None = None

    @property
    def axes(self) -> tuple[int, ...]:
        """Which axes are the rows, the columns and the tubes."""
        return (self.axis, *range(self.axis), *range(self.axis + 1, len(self.shape)))


class Sketching(OrderedAccumulator[DirectionsSpec, State]):
    """A matrix sketch for each transformed slice, of all the stream or of a window on it."""

    def __init__(self, spec: DirectionsSpec, dtype: DTypeLike, device: Device) -> None:
        super().__init__(spec, dtype, device)
        self._spared = spec.size - math.ceil(spec.alpha * spec.size)
        columns, *tubes = self.slice_shape
        nbytes = 8 * spec.size * math.prod(tubes) * max(columns, 4 * spec.size)
        check_fits(self.backend, nbytes, "the sketch", "choose a smaller size")

    @abstractmethod
    def directions(self) -> Directions:
        """Return the sketch. Call this in the back end's scope."""

    def checked_rank(self, rank: int) -> int:
        """Return a rank, cut to the number of columns, that the sketch has directions for."""
        rank = min(checks.integer("rank", rank), self.slice_shape[0])
        if rank > self.spec.size:
            raise ValueError(f"rank is {rank}, but a sketch of size {self.spec.size} has no more")
        return rank

    def basis(self, state: Directions, rank: int) -> Slices:
        """Return the leading directions of each slice, as columns."""
        rank = self.checked_rank(rank)
        leading = [self.backend.adjoint(rows[:, :rank, :]) for rows in state.rows]
        return state.transform.each(self.backend.qr, leading)[0]  # they are orthogonal already

    def frame(self) -> Frame:
        """Return what a second pass projects on."""
        dtype = self.require_data()
        with self.backend.scope():
            state = self.directions()
            basis = self.basis(state, self.spec.size)
        name, tubes = state.transform.name, state.transform.tubes
        return Frame(basis, name, tubes, dtype, state.unit, self.spec.axes)

    def _grain(self) -> int:
        return max(self.spec.size, 8)

    def _shrunk(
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
            return state, float(xp.sum(xp.stack([state.top_energies, *seen])))

        after, level = through(state, state.unit if state else 1.0, False)
        if in_range(level, after.transform.dtype):
            return after
        magnitude = max(peak(backend, block) for block in blocks())
        if rest and not all_finite(backend, rest):
            raise NotFinite
        magnitude = max(
            magnitude, math.sqrt(float(state.top_energies)) * state.unit if state else 0.0
        )
        if not magnitude and math.isfinite(level):
            return after
        unit = unit_for(magnitude, after.transform.dtype)
        return through(state and state.in_unit(unit), unit, True)[0]

    def _empty(self, backend: Backend, block: Array) -> Directions:
        if is_named(self.spec.transform, "data"):
            peak(backend, block)  # refuses NaN in the way that the caller expects
        transform = Transform.of(backend, self.spec.transform, block)
        return Directions.empty(transform, self.spec.size, self.slice_shape[0])

    def _check_transforms(self, first: Transform, second: Transform) -> None:
        if not same(first.name, second.name):
            raise ValueError(
                "cannot merge: transform differs, since each was derived from its own data; "
                "give both the same matrix, from ts.tubal.data_transform"
            )

    def _united(self, first: Directions, second: Directions) -> Directions:
        self._check_transforms(first.transform, second.transform)
        unit = max(
            (state.unit for state in (first, second) if float(state.top_energies)), default=1.0
        )
        return first.in_unit(unit).joined(second.in_unit(unit), self._spared)

    def _derived(self, transform: Transform) -> Arrays:
        """Return the transform's matrix, to be stored, if it came from the data."""
        if isinstance(transform.name, str) or not isinstance(self.spec.transform, str):
            return {}
        return {
            "derived": self.backend.from_host(transform.name, self.backend.widest(transform.dtype))
        }

    def _stored_empty(self, arrays: Arrays, dtype: DType) -> Directions:
        """Return the sketch of no rows, under a stored sketch's transform."""
        columns, *tubes = self.slice_shape
        name = self.spec.transform
        if is_named(name, "data"):
            name = check_transform(arrays["derived"], tubes)
        transform = Transform(self.backend, name, tubes, dtype)
        return Directions.empty(transform, self.spec.size, columns)


AnySketching: TypeAlias = Sketching[Any]


class DirectionStream(Sketching[Directions]):
    """The sketch of every slice so far."""

    def directions(self) -> Directions:
        return self.current()

    def _absorb(
        self, backend: Backend, state: Directions | None, blocks: Blocks, rest: list[Array]
    ) -> Directions:
        return self._shrunk(backend, state, blocks, rest)

    def _join(self, backend: Backend, first: Directions, second: Directions) -> Directions:
        return self._united(first, second)

    def _arrays_of(self, state: Directions) -> list[Array]:
        return list(state.arrays().values())

    def _write(self, state: Directions) -> tuple[Fields, Arrays]:
        return {"unit": state.unit}, state.arrays() | self._derived(state.transform)

    def _read(self, fields: Fields, arrays: Arrays, dtype: DType, length: int) -> Directions:
        return self._stored_empty(arrays, dtype).read(arrays, checks.real("unit", fields["unit"]))
