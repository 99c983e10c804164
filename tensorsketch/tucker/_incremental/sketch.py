"""A Tucker model of a stream of slices, with bases that adapt as they arrive."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

from tensorsketch._base import checks
from tensorsketch._base.arrays import DType, epsilon, inverse
from tensorsketch._base.stored import Arrays, Fields
from tensorsketch._linalg.scaling import norm
from tensorsketch._sketch.ordered import Blocks, OrderedSketch
from tensorsketch._sketch.sketch import Spec
from tensorsketch.tucker._model import Tucker
from tensorsketch_backends import Array, Backend, Device

from .budget import Budget
from .finish import finish
from .ledger import Ledger
from .stream import Stream
from .updates import absorb, join


@dataclasses.dataclass(frozen=True)
class _Spec(Spec):
    rank: tuple[int, ...] | None
    tol: float | None
    seed: int


class IncrementalTucker(OrderedSketch[_Spec, Stream], kind="IncrementalTucker"):
    """A one-pass Tucker decomposition of a stream of slices, by rank or tolerance.

    It costs about 4 x rank operations for each element, and holds about twice the final
    rank in each mode. The nearest published method is streaming ST-HOSVD (De et al.,
    arXiv 2308.16395).

    Parameters
    ----------
    shape : tuple
        The tensor's shape, with None for the axis that grows (axis 0 if there is no None).
    rank : int or one for each mode, optional
        Cut to the modes' lengths. The result's `error` is then an estimate.
    tol : float, optional
        The relative Frobenius error to stay within. The result's `error` is then a bound.
        With both, `rank` is a cap, and missing `tol` because of it gives a warning.
    seed : int
        For the search for new directions. No guarantee depends on it.
    dtype, device : optional
        By default, those of the first block.

    Examples
    --------
    >>> import numpy as np
    >>> x = np.linspace(0, 1, 40)
    >>> sketch = IncrementalTucker((None, 40, 40), tol=1e-6)
    >>> for t in range(100):
    ...     _ = sketch.append(np.sin(0.1 * t + x[:, None] + x)[None])
    >>> model = sketch.recover()
    >>> model.shape, model.rank, model.error <= 1e-6
    ((100, 40, 40), (2, 2, 2), True)
    """

    _free_to_differ = ("seed",)
    _thrift = 1.0  # below 1 for one of the parts of a stream
    _tol_share = 1.0  # below 1 when some of the data is only filled in

    def __init__(
        self,
        shape: checks.Shape,
        rank: checks.PerMode | None = None,
        *,
        tol: float | None = None,
        seed: int = 0,
        dtype: Any = None,
        device: Device = None,
    ) -> None:
        shape = checks.shape(shape)
        checks.rank_or_tol(rank, tol)
        spec = _Spec(shape, checks.ranks(rank, shape), checks.tolerance(tol), checks.seed(seed))
        super().__init__(spec, dtype, device)
        # The stream's modes: the fixed ones, and then the growing one.
        self._modes = [*(m for m in range(len(shape)) if m != spec.axis), spec.axis]

    def recover(self) -> Tucker:
        """Return the model of the slices so far. Nothing changes, and the stream can go on."""
        dtype, ranks = self._require_data(), self._spec.rank
        if ranks is not None:
            ranks = tuple(checks.cut(ranks, self.shape)[mode] for mode in self._modes)
        with self._backend.scope():
            model = finish(self._backend, self._current(), self._budget(dtype), ranks)
            return model._permuted(inverse(self._modes))

    def _compact(self) -> None:
        """Join the state's layers, so that `recover` need not hold them twice."""
        self._require_data()
        with self._backend.scope():
            stream = self._current()
            self._state = dataclasses.replace(stream, layers=(stream.core(self._backend),))
        self._waiting, self._absorbed = [], self._length

    def _scatter(self) -> tuple[Array, Sequence[Array]]:
        """Return the core before the last cut, with the growing mode first, and the bases."""
        stream = self._current()
        core = self._backend.xp.moveaxis(stream.core(self._backend), -1, 0)
        return core * stream.unit, stream.bases

    def _norm(self) -> float:
        """Return the Frobenius norm of the slices so far."""
        state = self._state
        absorbed = 0.0 if state is None else math.sqrt(state.ledger.total) * state.unit
        return math.hypot(absorbed, *(norm(self._backend, part) for part in self._waiting))

    def _budget(self, dtype: DType) -> Budget:
        widths = [checks.MAX_LENGTH] * len(self._modes)
        if self._spec.rank is not None:
            widths = [max(2 * self._spec.rank[mode] + 1, 8) for mode in self._modes]
            # The product that reads the data runs faster at a multiple of 8 than just below.
            widths[-2] = math.ceil(widths[-2] / 8) * 8
        return Budget(
            self._spec.tol and self._spec.tol * self._tol_share,
            tuple(widths),
            epsilon(dtype),
            self._thrift,
        )

    def _absorb(
        self, backend: Backend, state: Stream | None, blocks: Blocks, rest: list[Array]
    ) -> Stream:
        for block in blocks():
            dtype = backend.dtype_of(block)
            if state is None:
                ledger = Ledger(records=None if self._spec.tol is None else ())
                state = Stream.empty(backend, self._slice_shape, dtype, ledger)
            state = absorb(backend, state, block, self._budget(dtype), self._spec.seed)
        assert state is not None
        return state

    def _join(self, backend: Backend, first: Stream, second: Stream) -> Stream:
        return join(backend, first, second, self._budget(backend.dtype_of(first.bases[0])))

    def _arrays_of(self, state: Stream) -> list[Array]:
        return list(state.arrays().values())

    def _write(self, state: Stream) -> tuple[Fields, Arrays]:
        return state.fields(), state.arrays()

    def _read(self, fields: Fields, arrays: Arrays, dtype: DType, length: int) -> Stream:
        return Stream.read(self._backend, fields, arrays, dtype, (*self._slice_shape, length))
