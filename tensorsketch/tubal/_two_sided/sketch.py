"""`TwoSidedSketch`."""

from typing import Literal

from tensorsketch._base import checks
from tensorsketch._base.arrays import DTypeLike
from tensorsketch._base.retries import retried
from tensorsketch._linalg.target import RelativeTo, Target
from tensorsketch._model.variation import check_variation
from tensorsketch._sketch.sketch import LinearSketch
from tensorsketch.io._readers.given import Source
from tensorsketch.tubal._matrices import TransformLike, check_transform
from tensorsketch.tubal._model import TSVD
from tensorsketch_backends import Array, Device

from .accumulator import TwoSidedSums
from .design import TwoSidedSpec


class TwoSidedSketch(LinearSketch[TwoSidedSums], kind="TwoSidedSketch"):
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
    guide : array, (rows, columns), optional
        A typical frontal slice. Each map then spans the guide, or its transpose, times a random
        matrix, as in the paper. That is more accurate on slices that are like it. A guide of
        lower rank than `core_size` is not used. Sketches merge only if they share it.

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
        transform: TransformLike = "dct",
        seed: int = 0,
        dtype: DTypeLike = None,
        device: Device = None,
        guide: Array | None = None,
    ) -> None:
        design = TwoSidedSpec.checked(
            shape, rank, range_size, core_size, maps, transform, seed, guide
        )
        super().__init__(TwoSidedSums(design, dtype, device))

    @property
    def range_size(self) -> int:
        """The width of the range and co-range sketches: the paper's k."""
        return self._state.spec.range_size

    @property
    def core_size(self) -> int:
        """The side of the core sketch: the paper's s."""
        return self._state.spec.core_size

    @retried
    def recover(
        self,
        rank: int | None = None,
        *,
        tol: float | None = None,
        source: Source | None = None,
        power_iterations: int = 0,
        transform: TransformLike | None = None,
        rmse: float | None = None,
        relative_to: RelativeTo | None = None,
        core_from: Literal["source", "sketch"] = "source",
        per_slice: bool = False,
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
        rmse : float, optional
            In place of `tol`: the root mean square error to stay within, in the data's units.
        relative_to : {"std", "range"}, optional
            Makes `rmse` a share of the data's standard deviation or range. Without `source`,
            that is estimated too.
        source : array, path or iterable of blocks, optional
            The same data again. One pass projects it on the range, and makes the error exact.
        power_iterations : int
            Each takes two more passes over `source`.
        transform : optional
            Another transform than the sketch's own.
        core_from : {"source", "sketch"}
            What gives the core after the power iterations. "sketch" is the paper's algorithm 2:
            it saves the last pass, but its error is larger, and is an estimate.
        per_slice : bool
            Give each transformed slice a rank of its own, as in `ts.tubal.tsvd`.

        Returns
        -------
        TSVD
            Of the shape of the data so far.
        """
        target = Target.checked(tol, rmse, relative_to).with_flushing(self._state.measures)
        powers = checks.integer("power_iterations", power_iterations, 0)
        if powers and source is None:
            raise ValueError("power iterations read the data again: pass source=")
        projecting = checks.choice("core_from", core_from, ("source", "sketch")) == "source"
        source = source if projecting or powers else None
        with self._reading() as sums:
            if transform is not None:
                transform = check_transform(transform, self.shape[2:])
            model = sums.model(rank, target, source, powers, transform, projecting, per_slice)
        check_variation(model, target)
        return model
