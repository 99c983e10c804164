"""The state of an incremental Tucker decomposition, with what was measured of its data."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence
from typing import Self

from tensorsketch._base import checks
from tensorsketch._base.arrays import DType, DTypeLike, inverse, memory_order, permute
from tensorsketch._base.stored import Arrays, Fields
from tensorsketch._data.probe import Probe
from tensorsketch._linalg.measures import Measures
from tensorsketch._linalg.slabs import Slabs
from tensorsketch._linalg.target import Target
from tensorsketch._model.model import permuted
from tensorsketch._model.tucker import Tucker
from tensorsketch._model.variation import check_variation
from tensorsketch._sketch.accumulator import Admitted, Spec
from tensorsketch._sketch.ordered import Blocks, OrderedAccumulator
from tensorsketch_backends import Array, Backend, Device, backend_of

from .budget import Budget, held_for
from .finish import finish, outright
from .ledger import Ledger
from .stream import Stream
from .updates import absorb, join


@dataclasses.dataclass(frozen=True)
class Design(Spec):
    """What an incremental Tucker decomposition was made with."""

    rank: tuple[int, ...] | None
    tol: float | None
    seed: int
    rmse: float | None
    relative_to: str | None
    window: int | None = None


class TuckerStream(OrderedAccumulator[Design, Stream]):
    """A stream of slices, whose target follows what has been measured of them."""

    free_to_differ = ("seed",)
    patient = False  # whether the first working block waits, in case it is all that there is

    def __init__(self, spec: Design, dtype: DTypeLike, device: Device) -> None:
        super().__init__(spec, dtype, device)
        self._asked = Target(spec.tol, spec.rmse, spec.relative_to)
        self.measures = Measures(spread=self._asked.empty_spread())
        self.probe = Probe.empty(spec.shape, spec.axis)
        # The stream's modes: the fixed ones, and then the growing one.
        self._modes = [*(m for m in range(len(spec.shape)) if m != spec.axis), spec.axis]

    @property
    def target(self) -> Target:
        """The error asked for, of the slices so far."""
        return self._asked.knowing(self.measures)

    def append(self, block: Array) -> None:
        given, start = self.admit(block), self.length
        array = given.array
        if not self.check_slices(array, start):
            return
        at = [start * (mode == self.spec.axis) for mode in range(array.ndim)]
        probe = self.probe.after(at, array) if self._asked.bounded else self.probe
        with self._measured(self.measures.after(array)):
            self._append_checked(given)
        self.probe = probe

    def append_measured(self, block: Array, measures: Measures) -> None:
        """Append a block that the caller has measured, with all those before it."""
        with self._measured(measures):
            super().append(block)

    @contextlib.contextmanager
    def _measured(self, measures: Measures) -> Iterator[None]:
        """Adopt the measures for an update, and keep them only if it succeeds."""
        before, self.measures = self.measures, measures
        try:
            yield
        except BaseException:
            self.measures = before
            raise

    def check(self, model: Tucker) -> None:
        """Warn if a model has lost much of the data's variation."""
        check_variation(model, self.target, self.probe)

    def model(self) -> Tucker:
        """Return the model of the slices so far. Call this in the back end's scope."""
        stream, ranks = self.current(), self.spec.rank
        if ranks is not None:
            ranks = tuple(checks.cut(ranks, self.shape)[mode] for mode in self._modes)
        model = finish(self.backend, stream, self._budget(self.backend, stream), ranks)
        return permuted(model, inverse(self._modes))

    def outright(self, given: Admitted, target: Target) -> Tucker | None:
        """Return the model of a whole tensor, or None if it needs a stream. Nothing changes."""
        backend, array, order = given.backend, given.array, memory_order(given.array)
        ranks = self.spec.rank and checks.cut(self.spec.rank, array.shape)
        ranks = ranks and tuple(ranks[mode] for mode in order)
        array = permute(array, order)
        small = math.prod(array.shape) * given.dtype.itemsize <= backend.block_bytes
        with backend.light_scope() if small else backend.scope():
            if small:
                array = given.load(array)
            elif backend_of(array) != backend:  # it would cross to the device more than once
                return None
            model = outright(Slabs(backend, array, given.dtype), target, ranks, self.spec.seed)
            return None if model is None else permuted(model, inverse(order))

    def last_model(self) -> Tucker:
        """Return the model at the end of the data. Call this in the back end's scope."""
        if self._state is None:  # all the slices are still waiting
            whole = self.backend.xp.moveaxis(self._joined_waiting(), 0, self.spec.axis)
            if (model := self.outright(self.admit(whole), self.target)) is not None:
                return model
        stream = self.current()  # its layers are joined, so that they need not be held twice
        self._state = dataclasses.replace(stream, layers=(stream.core(self.backend),))
        self._waiting, self._absorbed = [], self.length
        return self.model()

    def scatter(self) -> tuple[Array, Sequence[Array]]:
        """Return the core before the last cut, with the growing mode first, and the bases."""
        stream = self.current().in_type(self.backend, self.require_data())
        core = self.backend.xp.moveaxis(stream.core(self.backend), -1, 0)
        return core * stream.unit, stream.bases

    def _batch_slices(self, most: int) -> int:
        if self.patient and self._state is None:
            return most + 1
        return super()._batch_slices(most)

    def _budget(self, backend: Backend, stream: Stream) -> Budget:
        widths = [checks.MAX_LENGTH] * len(self._modes)
        if self.spec.rank is not None:
            widths = [held_for(self.spec.rank[mode]) for mode in self._modes]
            # The product that reads the data runs faster at a multiple of 8 than just below.
            widths[-2] = math.ceil(widths[-2] / 8) * 8
        shape = (*self.slice_shape, stream.length)
        allowance = self.target.at(backend, stream.dtype, shape, stream.ledger.total, stream.unit)
        return Budget(allowance, tuple(widths), thrift=max(0.05, self.parts**-1.5))

    def _absorb(
        self, backend: Backend, state: Stream | None, blocks: Blocks, rest: list[Array]
    ) -> Stream:
        budget_for = functools.partial(self._budget, backend)
        for block in blocks():
            if state is None:
                ledger = Ledger(records=() if self._asked.bounded else None)
                state = Stream.empty(backend, self.slice_shape, backend.dtype_of(block), ledger)
            state = absorb(backend, state, block, budget_for, self.spec.seed)
        assert state is not None
        return state

    def _merge(self, other: Self, backend: Backend, dtype: DType) -> None:
        probe = self.probe.joined(other.probe, self.length)
        with self._measured(self.measures.joined(other.measures)):
            super()._merge(other, backend, dtype)
        self.probe = probe

    def _join(self, backend: Backend, first: Stream, second: Stream) -> Stream:
        return join(backend, first, second, functools.partial(self._budget, backend))

    def _arrays_of(self, state: Stream) -> list[Array]:
        return list(state.arrays().values())

    def _pack_state(self) -> tuple[Fields, Arrays]:
        fields, arrays = super()._pack_state()
        return fields | {"measures": self.measures.pack()}, arrays | self.probe.pack()

    def _unpack_state(self, fields: Fields, arrays: Arrays, dtype: DType) -> None:
        super()._unpack_state(fields, arrays, dtype)
        self.probe = self.probe.unpacked(arrays, self.length)
        if "measures" in fields:
            self.measures = Measures.unpack(fields["measures"])
        else:  # version 1
            self.measures = Measures(math.prod(self.shape))
        if self.target.lacks_spread:
            raise ValueError("the spread of the data is missing")

    def _write(self, state: Stream) -> tuple[Fields, Arrays]:
        return state.fields(), state.arrays()

    def _read(self, fields: Fields, arrays: Arrays, dtype: DType, length: int) -> Stream:
        return Stream.read(self.backend, fields, arrays, dtype, (*self.slice_shape, length))
