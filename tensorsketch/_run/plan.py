"""What each method of `compress` does with a source: its sketch, its blocks and its model."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any, Self

from tensorsketch._base import checks
from tensorsketch._base.arrays import check_dtype, inverse, permute
from tensorsketch._data.field import WHOLE, EntryField, Field, SlicedField
from tensorsketch._sketch.linear import LinearSketch
from tensorsketch.tubal import FrequentDirections, TwoSidedSketch
from tensorsketch.tucker import IncrementalTucker, TuckerSketch
from tensorsketch_backends import Array, Device

METHODS = ("incremental", "tucker-sketch", "two-sided", "frequent-directions")
_RANK_FOR_TOL = 20  # a sketch of fixed size cannot grow to meet a tolerance


def axis_of(data: Field, axis: Any) -> int:
    """Return the axis, given by number or name, that a source is to be read along."""
    if isinstance(axis, str):
        dims = data.labels.dims if data.labels else ()
        if axis not in dims:
            known = f"its axes are {', '.join(dims)}" if dims else "its axes have no names"
            raise ValueError(f"the source has no axis {axis!r}: {known}")
        axis = dims.index(axis)
    axis = checks.axis(axis, len(data.shape))
    if None in data.shape and axis != data.axis:
        raise ValueError(f"this source can be read only along axis {data.axis}, not {axis}")
    return axis


def shares(data: Field, axis: int, count: int) -> list[slice]:
    """Cut a source's slices into equal shares, at its chunks' edges if there are enough."""
    length, chunks = data.shape[axis] or data.expected, getattr(data, "chunks", None)
    if length is None or not data.repeatable:
        raise ValueError("a pipe or an iterable cannot be shared out: give a file or an array")
    grain = chunks[axis] if chunks and length >= 4 * count * chunks[axis] else 1
    edges = [-(-length * part // count) // grain * grain for part in range(count)]
    ends = [*edges, length if isinstance(data, SlicedField) else None]
    return [slice(start, stop) for start, stop in itertools.pairwise(ends)]


@dataclasses.dataclass(frozen=True)
class Plan:
    """The checked arguments of one run. `order` lists the source's axes as the sketch has them."""

    method: str
    shape: checks.Shape
    axis: int
    order: tuple[int, ...]
    rank: Any
    tol: float | None
    seed: int
    dtype: str | None
    parts: int = 1  # that are sketched apart, and merged

    @classmethod
    def of(
        cls, data: Field, method: str, axis: Any, rank: Any, tol: Any, seed: Any, dtype: Any
    ) -> Self:
        """Check the arguments against a source."""
        if 0 in data.shape:
            raise ValueError(f"{data.name or 'the source'} is empty: its shape is {data.shape}")
        shape, tubal = checks.shape(data.shape), method in METHODS[2:]
        if axis is None:  # for Frequent Directions, the axis decides which model is made
            axis = 0 if method == "frequent-directions" and None not in shape else data.axis
        axis = axis_of(data, axis)
        if isinstance(data, EntryField) and not data.small and method != "two-sided":
            if tubal:
                data.read(axis, WHOLE)  # which refuses
            method = "tucker-sketch"
        if method == "frequent-directions" and not data.repeatable:
            raise ValueError(
                "method 'frequent-directions' needs two passes, but the source can be read "
                "only once: give an array, a path or a list of blocks"
            )
        order = tuple(range(len(shape)))
        if data.fortran and axis == order[-1] and not tubal:
            order = order[::-1]
        if rank is not None:
            rank = checks.integer("a tubal rank", rank) if tubal else checks.ranks(rank, shape)
        dtype = check_dtype(dtype)
        name = None if dtype is None else dtype.name
        return cls(method, shape, axis, order, rank, tol, checks.seed(seed), name)

    @property
    def linear(self) -> bool:
        """Whether blocks may come in any order and of any shape."""
        return self.method in ("tucker-sketch", "two-sided")

    @property
    def thrift(self) -> float:
        """The share of the usual loss that each part may aim for."""
        return max(0.05, self.parts**-1.5)

    def _turned(self, values: Any) -> Any:
        return tuple(values[m] for m in self.order) if isinstance(values, tuple) else values

    def new_sketch(self, device: Device) -> Any:
        """Return an empty sketch."""
        stream = tuple(None if m == self.axis else n for m, n in enumerate(self.shape))
        shape, rank = self._turned(self.shape if self.linear else stream), self._turned(self.rank)
        options: dict[str, Any] = {"dtype": self.dtype, "device": device}
        if self.method == "incremental":
            return IncrementalTucker(shape, rank, tol=self.tol, seed=self.seed, **options)
        rank = rank or _RANK_FOR_TOL
        if self.method == "frequent-directions":
            columns = stream[int(self.axis == 0)] or 0
            return FrequentDirections(shape, min(2 * rank, columns), **options)
        kind = TuckerSketch if self.method == "tucker-sketch" else TwoSidedSketch
        return kind(shape, rank, seed=self.seed, **options)

    def feed(self, sketch: Any, block: Array, at: tuple[int, ...]) -> None:
        """Give the sketch a block of the source, whose first element is at `at`."""
        if isinstance(sketch, LinearSketch):
            sketch.add(permute(block, self.order), self._turned(at))
        else:
            sketch.append(permute(block, self.order))

    def model(self, sketch: Any, tol: float | None, second_pass: Sequence[Any]) -> Any:
        """Return the sketch's model, in the source's axis order."""
        if self.method == "frequent-directions":
            return sketch._model(*second_pass, self.rank, tol)
        if self.method == "incremental":
            sketch._compact()
            model = sketch.recover()
        else:
            model = sketch.recover(self._turned(self.rank), tol=tol)
        return model if self.method == "two-sided" else model._permuted(inverse(self.order))
