"""The state of an incremental Tucker decomposition, with what was measured of its data."""

import dataclasses
import functools
import math
from collections.abc import Iterable
from typing import Self

from tensorsketch._base import checks
from tensorsketch._base.arrays import DType, DTypeLike, inverse, memory_order, permute
from tensorsketch._base.stored import Arrays, Fields
from tensorsketch._data.field import Block
from tensorsketch._data.probe import Probe
from tensorsketch._linalg.projection import Slabs
from tensorsketch._linalg.scaling import in_range
from tensorsketch._linalg.target import Target
from tensorsketch._model.model import permuted
from tensorsketch._model.tucker import Tucker
from tensorsketch._model.variation import check_variation
from tensorsketch._sketch.accumulator import Spec
from tensorsketch._sketch.ordered import Blocks, OrderedAccumulator
from tensorsketch_backends import Array, Backend, Device, backend_of

from .budget import HELD_SHARE, Budget, held_for
from .finish import as_it_stands, finish, is_worth_cutting
from .growing import Layer
from .ledger import Ledger
from .stream import Stream
from .updates import absorb, join

_MEMORY, _SHARE_OF_DEVICE = 768 << 20, 1 / 4  # the default budget is the less of these
_LARGE_BLOCK = 2 << 20  # bytes that are worth an update, however few the slices


_host_memory = functools.cache(Backend.memory)  # it reads a file


def _default_memory(backend: Backend) -> int:
    memory = backend.memory() if backend.distant else _host_memory(backend)  # a limit may change
    return min(_MEMORY, int(_SHARE_OF_DEVICE * memory))


@dataclasses.dataclass(frozen=True)
class IncrementalSpec(Spec):
    """What an incremental Tucker decomposition was made with."""

    rank: tuple[int, ...] | None
    target: Target
    seed: int
    window: int | None = None
    memory: int | None = None


class TuckerStream(OrderedAccumulator[IncrementalSpec, Stream]):
    """A stream of slices, whose target follows what has been measured of them."""

    free_to_differ = ("seed", "memory")
    waits_for_all = False  # whether the first working block waits, since it may be all there is

    def __init__(self, spec: IncrementalSpec, dtype: DTypeLike, device: Device) -> None:
        super().__init__(spec, dtype, device)
        self.probe = Probe.empty(spec.shape, spec.axis)

    def append(self, block: Array) -> None:
        array, start = self.admit(block).array, self.length
        if self.check_slices(array, start):
            at = [start * (mode == self.spec.axis) for mode in range(array.ndim)]
            probe = self.probe.after(at, array) if self.target.bounded else self.probe
            with self.measuring(self.measures.after(array)):
                self.take(Block(tuple(at), array))
            self.probe = probe

    def check(self, model: Tucker) -> None:
        """Warn if a model has lost much of the data's variation."""
        check_variation(model, self.target, self.probe)

    def model(self, is_last: bool = False) -> Tucker:
        """Return the model of the slices so far. Call this in the back end's scope.

        If it `is_last`, the state is used up, so that it is not held beside the model.
        """
        if self._absorbed and self._state is None:
            raise MemoryError("the state was used up by a try that ran out of memory")
        if is_last and self._state is None:  # all the slices are still waiting
            whole = self.backend.xp.moveaxis(self._joined_waiting(), 0, self.spec.axis)
            if (model := self.model_of_array(whole)) is not None:
                return model
        stream = self.current()
        budget, layers = self._budget(stream), list(stream.layers)
        if self.spec.rank or is_worth_cutting(stream, budget):
            model = finish(stream, budget, self._ranks(self.shape, self.modes))
            assert model is not None
        else:
            stream = dataclasses.replace(stream, layers=())
            self._state = None if is_last else self._state
            model = as_it_stands(stream, layers, budget)
        return permuted(model, inverse(self.modes))

    def model_of_array(self, array: Array) -> Tucker | None:
        """Return the model of a whole tensor, or None if it needs a stream. Nothing changes."""
        given, order = self.admit(array), memory_order(array)
        backend, dtype, array = given.backend, given.dtype, permute(given.array, order)
        is_small = math.prod(array.shape) * dtype.itemsize <= backend.block_bytes
        if not is_small and backend_of(array) != backend:  # it would cross more than once
            return None
        with backend.light_scope() if is_small else backend.scope():
            array = given.load(array) if is_small else array
            total = Slabs(backend, [array], dtype).energy()
            if not in_range(total, dtype):
                return None
            stream = Stream(
                backend, dtype, dtype, {}, (Layer(array, (), total),), Ledger(total), array.shape[0]
            )
            budget = self._budget(stream, order, array.shape)
            ranks = self._ranks(given.array.shape, order)
            model = finish(stream, budget, ranks, int(HELD_SHARE * budget.memory))
            return None if model is None else permuted(model, inverse(order))

    def scatter(self) -> tuple[Array, list[Array]]:
        """Return the core before the last cut, and the bases. A rank alone must have been given."""
        stream = self.current().in_type(self.require_data())
        return stream.core.whole() * stream.unit, list(stream.bases.values())

    def _ranks(self, shape: tuple[int, ...], modes: Iterable[int]) -> tuple[int, ...] | None:
        return self.spec.rank and tuple(min(self.spec.rank[m], shape[m]) for m in modes)

    def _budget(
        self, stream: Stream, modes: list[int] | None = None, shape: tuple[int, ...] | None = None
    ) -> Budget:
        """Return the budget of a stream. An array in memory gives its own modes and shape."""
        backend, spec = stream.backend, self.spec
        caps = [
            held_for(spec.rank[m]) if spec.rank else checks.MAX_LENGTH for m in modes or self.modes
        ]
        shape = shape or (stream.length, *self.slice_shape)
        allowance = self.target.at(backend, stream.dtype, shape, stream.ledger.total, stream.unit)
        memory = spec.memory or _default_memory(backend)
        return Budget(allowance, tuple(caps), memory, self.parts, spec.seed)

    def _batch_slices(self, most: int) -> int:
        if self.waits_for_all and self.parts == 1 and self._state is None:
            return most + 1
        large = -(-_LARGE_BLOCK // (4 * math.prod(self.slice_shape)))
        is_whole = self._state is not None and not self._state.bases
        return min(super()._batch_slices(most), large if is_whole else most)

    def _absorb(
        self, backend: Backend, state: Stream | None, blocks: Blocks, rest: list[Array]
    ) -> Stream:
        for block in blocks():
            if state is None:
                dtype = backend.dtype_of(block)
                bases = {m: backend.zeros((n, 0), dtype) for m, n in enumerate(self.slice_shape, 1)}
                state = Stream(backend, dtype, dtype, bases, (), Ledger())
            state = absorb(state, block, self._budget)
        assert state is not None
        return state

    def _merge(self, other: Self, backend: Backend, dtype: DType) -> None:
        probe = self.probe.joined(other.probe, self.length)
        super()._merge(other, backend, dtype)
        self.probe = probe

    def _join(self, backend: Backend, first: Stream, second: Stream) -> Stream:
        return join(first, second, self._budget)

    def _pack_state(self) -> tuple[Fields, Arrays]:
        fields, arrays = super()._pack_state()
        return fields, arrays | self.probe.pack()

    def _unpack_state(self, fields: Fields, arrays: Arrays, dtype: DType) -> None:
        super()._unpack_state(fields, arrays, dtype)
        self.probe = self.probe.unpacked(arrays, self.length)
        if self.target.lacks_spread:
            raise ValueError("the spread of the data is missing")

    def _write(self, state: Stream) -> tuple[Fields, Arrays]:
        return state.fields(), state.arrays()

    def _read(self, fields: Fields, arrays: Arrays, dtype: DType, length: int) -> Stream:
        return Stream.read(self.backend, fields, arrays, dtype, (length, *self.slice_shape))
