"""The two-sided transformed sketch."""

import math
from collections.abc import Iterable
from typing import Any, Self

from tensorsketch._base import checks
from tensorsketch._base.arrays import DType, all_finite, inverse, permute, tiles
from tensorsketch._base.stored import Arrays, Fields, expect
from tensorsketch._data.field import SlicedField
from tensorsketch._linalg.scaling import normalise
from tensorsketch._sketch.linear import LinearSketch, Update
from tensorsketch._sketch.passes import read_again, reopen
from tensorsketch._sketch.sketch import Admitted
from tensorsketch.tubal._model import TSVD
from tensorsketch.tubal._transform import Transform, check_transform, from_gram, tube_gram
from tensorsketch_backends import Array, Backend, Device

from . import sketching
from .recovery import Recovery
from .sketching import Design


class TwoSidedSketch(LinearSketch[Design], kind="TwoSidedSketch"):
    """A linear sketch from which a t-SVD is recovered. Updates may come in any order.

    For each frontal slice it holds a sketch of the range, one of the co-range, and a core
    sketch. An element costs about 2 (2 range_size + core_size) operations. From "An efficient
    two-sided sketching method for large-scale tensor decomposition based on transformed
    domains"; unlike there, the data is never transformed, so any axis can stream.

    Parameters
    ----------
    shape : tuple
        (rows, columns, *tubes), with None for an axis that grows.
    rank : int, optional
        The tubal rank to recover.
    range_size, core_size : int, optional
        The paper's k and s. By default k = 4 rank, and s = 2k + 1.
    maps : {"gaussian", "srht", "count"}
    transform : "dct", "dft", "data" or a matrix
    seed : int
        Sketches merge only if they share it.
    dtype, device : optional
        By default, those of the first block.

    Examples
    --------
    >>> import numpy as np
    >>> sketch = TwoSidedSketch((60, 80, None), rank=2)
    >>> for t in range(10):
    ...     _ = sketch.append(np.full((60, 80, 1), t))
    >>> sketch.recover()[0, 0, 7:].round(6).tolist()
    [7.0, 8.0, 9.0]
    """

    def __init__(
        self,
        shape: checks.Shape,
        rank: int | None = None,
        *,
        range_size: int | None = None,
        core_size: int | None = None,
        maps: str = "gaussian",
        transform: Any = "dct",
        seed: int = 0,
        dtype: Any = None,
        device: Device = None,
    ) -> None:
        shape = checks.shape(shape)
        maps = checks.choice("maps", maps, ("gaussian", "srht", "count"))
        sizes = _sizes(shape, rank, range_size, core_size)
        design = Design(
            shape, *sizes, maps, check_transform(transform, shape[2:]), checks.seed(seed)
        )
        super().__init__(design, dtype, device)
        # For transform="data": the tubes' Gram matrix and their number, while each came whole.
        self._gram: Array | None = None
        self._tubes = 0 if isinstance(transform, str) and transform == "data" else None

    @property
    def range_size(self) -> int:
        """The width of the range and co-range sketches: the paper's k."""
        return self._spec.range_size

    @property
    def core_size(self) -> int:
        """The side of the core sketch: the paper's s."""
        return self._spec.core_size

    def recover(
        self,
        rank: int | None = None,
        *,
        tol: float | None = None,
        source: Any = None,
        power_iterations: int = 0,
        transform: Any = None,
    ) -> TSVD:
        """Return a model of the data so far. Nothing changes, and the stream can go on.

        Parameters
        ----------
        rank : int, optional
            By default the sketch's own. `range_size`, the default if it has none, gives the
            paper's algorithm. Below that, weak directions are damped, which is more accurate.
        tol : float, optional
            Return the least rank that meets this relative error, with `rank` as a cap, or
            warn. Without `source`, that is judged by an estimate, with a margin of 20%.
        source : array, path or iterable of blocks, optional
            The same data again. One pass projects it on the range, and makes the error exact.
        power_iterations : int
            Each takes two more passes over `source`.
        transform : optional
            Another transform than the sketch's own.
        """
        dtype, spec, backend = self._require_data(), self._spec, self._backend
        tol, powers = checks.tolerance(tol), checks.integer("power_iterations", power_iterations, 0)
        if rank is None:
            rank = spec.range_size if tol else spec.rank or spec.range_size
        rank = min(checks.integer("rank", rank), *self.shape[:2])
        if rank > spec.range_size and tol is None:
            raise ValueError(f"rank is {rank}, but range_size is only {spec.range_size}")
        if powers and source is None:
            raise ValueError("power iterations read the data again: pass source=")
        name = spec.transform if transform is None else check_transform(transform, self.shape[2:])
        with backend.scope():
            unit = normalise(backend, self._sum("range"), "the sketch")[1]
            raw = {n: permute(self._sum(n), inverse(spec.stored(n))) for n in self._sums}
            raw = raw if unit == 1 else {n: sketch * (1 / unit) for n, sketch in raw.items()}
            if isinstance(name, str) and name == "data":
                name = from_gram(backend, self._best_gram(raw))
            domain = Transform(backend, name, self.shape[2:], dtype)
            sketches = dict(zip(raw, backend.map(domain.forward, raw.values()), strict=True))
            recovery = Recovery(domain, self._maps_on(backend, dtype), sketches, unit)
            if source is None:
                return recovery.one_pass(rank, tol, min(spec.range_size, *self.shape[:2]))
            with reopen(self, source, 2 * powers + 1) as data:
                axis = 0 if data.axis > 1 and isinstance(data, SlicedField) else data.axis
                return recovery.with_passes(
                    rank, tol, lambda: read_again(self, data, axis), axis, powers
                )

    def _best_gram(self, raw: Arrays) -> Array:
        """Return the tubes' own Gram matrix if it is known, or else that of the sketches' tubes."""
        backend, gram = self._backend, self._gram
        known = gram is not None and self._tubes == math.prod(self.shape[:2])
        if known and all_finite(backend, [gram]) and float(backend.xp.max(backend.xp.abs(gram))):
            return gram
        return tube_gram(backend, raw["range"]) + tube_gram(backend, raw["corange"])

    def _with_tubes(self, gram: Array | None, count: int | None) -> tuple[Array | None, int | None]:
        if self._tubes is None or count is None:
            return None, None
        return gram if self._gram is None else self._gram + gram, self._tubes + count

    def _add(self, given: Admitted, offsets: tuple[int, ...]) -> None:
        (rows, columns, *tubes), gram = given.array.shape, None
        whole = self._tubes is not None and tuple(tubes) == self._spec.shape[2:]
        with given.backend.scope():
            most = max(1, given.backend.block_bytes // (8 * math.prod(tubes)))
            for tile in tiles((rows, columns), most) if whole else []:
                part = tube_gram(given.backend, given.load(given.array[(*tile, ...)]))
                gram = part if gram is None else gram + part
            counted = self._with_tubes(gram, rows * columns if whole else None)
            super()._add(given, offsets)
        self._gram, self._tubes = counted

    def _add_entries(self, given: Admitted, indices: Array) -> None:
        super()._add_entries(given, indices)
        self._gram = self._tubes = None

    def _merge(self, other: Self, backend: Backend, dtype: DType) -> None:
        super()._merge(other, backend, dtype)
        self._gram, self._tubes = self._with_tubes(other._gram, other._tubes)

    def _pack_state(self) -> tuple[Fields, Arrays]:
        fields, arrays = super()._pack_state()
        return fields | {"tubes": self._tubes}, arrays | (
            {} if self._gram is None else {"gram": self._gram}
        )

    def _unpack_state(self, fields: Fields, arrays: Arrays, dtype: DType) -> None:
        super()._unpack_state(fields, arrays, dtype)
        self._tubes = fields["tubes"] and checks.integer("tubes", fields["tubes"])
        if self._tubes:
            shape, backend = [math.prod(self.shape[2:])] * 2, self._backend
            gram = expect(backend, arrays, "gram", shape, backend.dtype_of(arrays["gram"]))
            self._gram = backend.cast(gram, backend.widest(dtype))

    def _layout(self) -> dict[str, checks.Shape]:
        return self._spec.layout

    def _make_maps(self, backend: Backend, dtype: DType) -> Any:
        return self._spec.mode_maps(backend, dtype)

    def _sketch_block(self, given: Admitted, offsets: tuple[int, ...]) -> Iterable[Update]:
        maps = self._maps_on(given.backend, given.dtype)
        return sketching.of_block(self._spec, maps, given, offsets)

    def _sketch_entries(self, given: Admitted, indices: Array) -> Iterable[Update]:
        maps = self._maps_on(given.backend, given.dtype)
        return sketching.of_entries(self._spec, maps, given, indices)


def _sizes(
    shape: checks.Shape, rank: Any, range_size: Any, core_size: Any
) -> tuple[int | None, int, int]:
    """Check the rank and the sizes, and fill in those left out."""
    given = {"rank": rank, "range_size": range_size, "core_size": core_size}
    rank, k, s = (None if v is None else checks.integer(name, v) for name, v in given.items())
    rank = rank and min(rank, *(n or rank for n in shape[:2]))
    k = k or (max((s - 1) // 2, rank or 1) if s else rank and 4 * rank)
    if not k:
        raise ValueError("give rank, or the sketch's own sizes range_size and core_size")
    s = s or 2 * k + 1
    if not (rank or 1) <= k <= s:
        raise ValueError(
            f"the sizes must have rank <= range_size <= core_size, but they are {rank}, {k} and {s}"
        )
    return rank, k, s
