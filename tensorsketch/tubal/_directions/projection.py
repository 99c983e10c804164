"""The second pass of Frequent Directions: project the data on the sketch's directions."""

import dataclasses
import functools
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple, Self

from tensorsketch._base.arrays import (
    CPU,
    DType,
    as_array,
    cut_axis,
    refuse_values,
    spans,
    to_front,
    transfer,
)
from tensorsketch._data.field import Piece
from tensorsketch._linalg.scaling import energy
from tensorsketch._linalg.target import Target
from tensorsketch.tubal._factored import Factored, ordered, svd_of
from tensorsketch.tubal._matrices import Checked
from tensorsketch.tubal._model import TSVD
from tensorsketch.tubal._results import truncated
from tensorsketch.tubal._transform import Slices, Transform
from tensorsketch_backends import Array, Backend, Device, backend_of, get_backend


@dataclasses.dataclass(frozen=True)
class Frame:
    """All of a sketch's directions. Make it once: their phases are arbitrary."""

    basis: Slices
    transform: Checked
    tubes: tuple[int, ...]
    dtype: DType
    unit: float
    axes: tuple[int, ...]  # which of the data's are the rows, the columns and the tubes

    def on(self, backend: Backend) -> tuple[Transform, Slices]:
        """Return the transform and the basis on a device."""
        domain = Transform(backend, self.transform, self.tubes, self.dtype)
        return domain, _placed(backend, self.basis)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"basis": _placed(CPU, self.basis)}


def _placed(backend: Backend, stacks: Iterable[Array]) -> Slices:
    return [transfer(stack, backend_of(stack) or CPU, backend) for stack in stacks]


class _Projected(NamedTuple):
    weights: Slices
    lost: float
    total: float


class Projection:
    """The coefficients of each working block on a frame. They are independent of one another."""

    def __init__(self, frame: Frame, device: Device) -> None:
        self._frame, self._device = frame, device
        self.parts: list[_Projected] = []
        self._placed: dict[Backend, tuple[Transform, Slices]] = {}

    def take(self, piece: Piece) -> None:
        self.take_block(piece.values)

    def take_block(self, block: Array) -> None:
        """Project the next slices."""
        origin, block = as_array(block, "block")
        backend = origin if self._device is None else get_backend(self._device)
        block = block if origin in (backend, CPU) else origin.to_host(block)
        self.parts += backend.retrying(lambda: list(self._projected(backend, block)))

    def _projected(self, backend: Backend, block: Array) -> Iterator[_Projected]:
        frame, axis = self._frame, self._frame.axes[0]
        count = block.shape[axis]
        with backend.scope():
            if backend not in self._placed:
                self._placed[backend] = frame.on(backend)
            domain, basis = self._placed[backend]
            for run in spans(
                count, backend.block_bytes * count // (8 * math.prod(block.shape) or 1)
            ):
                rows = backend.load(to_front(cut_axis(block, axis, run), axis), frame.dtype)
                rows = rows if frame.unit == 1 else rows * (1 / frame.unit)
                if not math.isfinite(total := energy(backend, rows)):
                    refuse_values(block, "a block of the source", frame.dtype)
                kernel = functools.partial(_project, backend)
                weights, left = domain.each(kernel, domain.forward(rows), basis)
                lost = domain.weight * float(backend.xp.sum(domain.total(left)))
                yield _Projected(weights, lost, total)

    def merge(self, other: Self) -> None:
        self.parts += other.parts

    def copy(self, backend: Backend | None = None) -> Self:
        twin = type(self)(self._frame, self._device if backend is None else backend.name)
        twin.merge(self)
        return twin

    def __getstate__(self) -> dict[str, object]:
        parts = [part._replace(weights=_placed(CPU, part.weights)) for part in self.parts]
        return vars(self) | {"_placed": {}, "parts": parts}

    def model(self, backend: Backend, rank: int | None, target: Target, per_slice: bool) -> TSVD:
        """Return the t-SVD of the projected data, cut to a rank or a target."""
        weights, losses, totals = zip(*self.parts, strict=True)
        with backend.scope():
            domain, basis = self._placed.get(backend) or self._frame.on(backend)
            stacks = [
                backend.xp.concat(_placed(backend, own), axis=1)
                for own in zip(*weights, strict=True)
            ]
            u, s, turn = domain.each(functools.partial(svd_of, backend), stacks)
            v = [backend.matmul(b, t) for b, t in zip(basis, turn, strict=True)]
            factored, most = ordered(
                Factored(domain, u, s, v, self._frame.unit), rank, target, per_slice
            )
            cause = "of the sketch's size or the cap on rank"
            return truncated(
                factored, most, target, sum(losses), sum(totals), cause, self._frame.axes
            )


def _project(backend: Backend, rows: Array, basis: Array) -> list[Array]:
    weights = backend.matmul(rows, basis)
    return [weights, backend.energies(rows - backend.matmul(weights, backend.adjoint(basis)))]
