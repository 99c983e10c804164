"""`TuckerSketch`."""

from tensorsketch._base import checks
from tensorsketch._base.arrays import DTypeLike
from tensorsketch._base.retries import retried
from tensorsketch._linalg.target import RelativeTo, Target
from tensorsketch._model.tucker import Tucker
from tensorsketch._model.variation import check_variation
from tensorsketch._sketch.sketch import LinearSketch
from tensorsketch.io._readers.given import Source
from tensorsketch_backends import Array, Device

from .accumulator import TuckerSums
from .design import Sizes, TuckerSketchSpec
from .recovery import SOLVERS, Truncation


class TuckerSketch(LinearSketch[TuckerSums], kind="TuckerSketch"):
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
        dtype: DTypeLike = None,
        device: Device = None,
    ) -> None:
        design = TuckerSketchSpec.checked(shape, rank, range_size, core_size, maps, seed)
        super().__init__(TuckerSums(design, dtype, device))

    @property
    def range_size(self) -> Sizes:
        """The width of each mode's factor sketch: the paper's k."""
        return self._state.spec.range_size

    @property
    def core_size(self) -> Sizes:
        """The shape of the core sketch: the paper's s."""
        return self._state.spec.core_size

    @property
    def factor_sketches(self) -> tuple[Array, ...]:
        """A copy of each mode's sketch, (length, range_size): the paper's V.

        Its rows are features of the slices along that mode, such as frames to cluster. For a mode
        that is held whole, it is the core sketch's unfolding.
        """
        with self._reading() as sums:
            return sums.factor_sketches()

    @retried
    def recover(
        self,
        rank: checks.PerMode | None = None,
        *,
        tol: float | None = None,
        source: Source | None = None,
        basis_size: checks.PerMode | None = None,
        rmse: float | None = None,
        relative_to: RelativeTo | None = None,
        truncation: Truncation = "hooi",
    ) -> Tucker:
        """Return a model of the data so far. Nothing changes, and the stream can go on.

        Parameters
        ----------
        rank : int or one for each mode, optional
            By default the sketch's own, or `range_size` if it has none.
        tol : float, optional
            Return the smallest model that meets this relative error, with `rank` as a cap,
            or warn. Without `source`, that is judged by an estimate, with a margin of 20%.
        rmse : float, optional
            In place of `tol`: the root mean square error to stay within, in the data's units.
        relative_to : {"std", "range"}, optional
            Makes `rmse` a share of the data's standard deviation or range. Without `source`,
            that is estimated too.
        source : array, path or iterable of blocks, optional
            The same data again. This second pass gives a better core and an exact error.
        basis_size : int or one for each mode, optional
            Solve for the core by plain least squares, on this many directions of each factor
            sketch: `range_size` gives the paper's algorithm. By default, weak directions are
            damped instead, which is more accurate.
        truncation : {"hooi", "st_hosvd", "hosvd", "qr"}
            How the model gets to `rank`. The first three cut the core, as in the paper's
            algorithm 4.4. "qr" cuts each factor sketch first, by pivoted QR (its section 4.3.1).

        Returns
        -------
        Tucker
            Of the sketch's shape, on its device. Its error is an estimate, unless `source` is
            given.
        """
        target = Target.checked(tol, rmse, relative_to).with_flushing(self._state.measures)
        with self._reading() as sums:
            model = sums.model(
                rank, target, source, basis_size, checks.choice("truncation", truncation, SOLVERS)
            )
        check_variation(model, target)
        return model
