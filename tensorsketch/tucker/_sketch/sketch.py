"""The linear Tucker sketch."""

from collections.abc import Iterable
from typing import Any

from tensorsketch._base import checks
from tensorsketch._base.arrays import DType
from tensorsketch._sketch.linear import LinearSketch, Update
from tensorsketch._sketch.passes import read_again, reopen
from tensorsketch._sketch.sketch import Admitted
from tensorsketch.tucker._model import Tucker
from tensorsketch_backends import Array, Backend, Device

from . import sketching
from .design import Design, Sizes
from .recovery import Recovery


class TuckerSketch(LinearSketch[Design], kind="TuckerSketch"):
    """A linear sketch from which a Tucker model is recovered. Updates may come in any order.

    It holds a (length, range_size) sketch of each mode, and a core sketch with `core_size`
    entries along each. An element costs about 2 (2 range_size + core_size) operations.
    From Sun, Guo, Luo, Tropp and Udell, "Low-rank Tucker approximation of a tensor from
    streaming data" (2020). If slices only ever arrive in order, `IncrementalTucker` is faster
    and more accurate.

    Parameters
    ----------
    shape : tuple
        The tensor's shape, with None for an axis that grows.
    rank : int or one for each mode, optional
        The rank to recover. Unless sizes are given, it sets them, within about the memory
        of the paper's k = 2 rank + 1 and s = 2k + 1.
    range_size, core_size : int or one for each mode, optional
        The paper's k and s. Given one, the other follows from s = 2k + 1. A mode no longer
        than `core_size` is held whole.
    maps : {"khatri-rao", "gaussian", "rademacher", "sparse", "ssrft"}
        The default has Gaussian factors and is much the fastest. The paper's bounds are
        proved for "gaussian".
    seed : int
        Sketches merge only if they share it.
    dtype, device : optional
        By default, those of the first block.

    Examples
    --------
    >>> import numpy as np
    >>> sketch = TuckerSketch((100, 80, 60), rank=2)
    >>> _ = sketch.add(np.ones((10, 10, 10)), at=(50, 0, 20))
    >>> _ = sketch.add_entries([[3, 70, 5]], [7.0])
    >>> model = sketch.recover()
    >>> round(float(model[3, 70, 5]), 6), model.error < 1e-12
    (7.0, True)
    """

    def __init__(
        self,
        shape: checks.Shape,
        rank: checks.PerMode | None = None,
        *,
        range_size: checks.PerMode | None = None,
        core_size: checks.PerMode | None = None,
        maps: str = "khatri-rao",
        seed: int = 0,
        dtype: Any = None,
        device: Device = None,
    ) -> None:
        super().__init__(
            Design.checked(shape, rank, range_size, core_size, maps, seed), dtype, device
        )

    @property
    def range_size(self) -> Sizes:
        """The width of each mode's factor sketch: the paper's k."""
        return self._spec.range_size

    @property
    def core_size(self) -> Sizes:
        """The shape of the core sketch: the paper's s."""
        return self._spec.core_size

    def recover(
        self,
        rank: checks.PerMode | None = None,
        *,
        tol: float | None = None,
        source: Any = None,
        basis_size: checks.PerMode | None = None,
    ) -> Tucker:
        """Return a model of the data so far. Nothing changes, and the stream can go on.

        Parameters
        ----------
        rank : int or one for each mode, optional
            By default the sketch's own, or `range_size` if it has none.
        tol : float, optional
            Return the smallest model that meets this relative error, with `rank` as a cap,
            or warn. Without `source`, that is judged by an estimate, with a margin of 20%.
        source : array, path or iterable of blocks, optional
            The same data again. This second pass gives a better core and an exact error.
        basis_size : int or one for each mode, optional
            Solve for the core by plain least squares, on this many directions of each factor
            sketch: `range_size` gives the paper's algorithm. By default, weak directions are
            damped instead, which is more accurate.
        """
        dtype, spec, backend = self._require_data(), self._spec, self._backend
        tol = checks.tolerance(tol)
        most = tuple(
            min(k, s) if source is None else k
            for k, s in zip(spec.range_size, spec.core_size, strict=True)
        )
        limits = tuple(n if m in spec.sketched else spec.core_size[m] for m, n in enumerate(most))
        if rank is None:
            rank = limits if tol else spec.rank or most
        ranks = self._within("rank", rank, limits, cap=tol is not None)
        widths = None if basis_size is None else self._within("basis_size", basis_size, limits)
        with backend.scope():
            sums = {name: self._sum(name) for name in self._sums}
            recovery = Recovery(backend, spec, self._maps_on(backend, dtype), sums)
            if source is None:
                return recovery.one_pass(ranks, tol, widths)
            with reopen(self, source) as data:
                blocks = read_again(self, data, data.axis)
                return recovery.two_pass(ranks, tol, widths, blocks, data.axis)

    def _within(self, name: str, value: Any, limits: Sizes, cap: bool = False) -> Sizes:
        sizes = checks.cut(checks.per_mode(name, value, len(limits)), self.shape)
        for mode, (size, limit) in enumerate(zip(sizes, limits, strict=True)):
            if size > limit and not cap:
                raise ValueError(
                    f"{name} is {size} for mode {mode}, but this sketch can give at most {limit}: "
                    "make it with a larger rank"
                )
        return checks.cut(sizes, limits)

    def _make_maps(self, backend: Backend, dtype: DType) -> Any:
        return self._spec.mode_maps(backend, dtype)

    def _layout(self) -> dict[str, checks.Shape]:
        return self._spec.layout

    def _sketch_block(self, given: Admitted, offsets: tuple[int, ...]) -> Iterable[Update]:
        maps = self._maps_on(given.backend, given.dtype)
        return sketching.of_block(self._spec, maps, given, offsets)

    def _sketch_entries(self, given: Admitted, indices: Array) -> Iterable[Update]:
        maps = self._maps_on(given.backend, given.dtype)
        return sketching.of_entries(self._spec, maps, given, indices)
