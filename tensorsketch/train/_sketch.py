"""`TrainSketch`."""

from tensorsketch._base import checks
from tensorsketch._base.arrays import DTypeLike
from tensorsketch._base.retries import retried
from tensorsketch._linalg.target import RelativeTo, Target
from tensorsketch._model.variation import check_variation
from tensorsketch._sketch.sketch import LinearSketch
from tensorsketch_backends import Device

from ._cores import checked_bonds
from ._model import TensorTrain
from ._recovery import Recovery
from ._sums import TrainSketchSpec, TrainSums


class TrainSketch(LinearSketch[TrainSums], kind="TrainSketch"):
    """A linear sketch from which a tensor train is recovered. Updates may come in any order.

    For each axis it holds length x range_size x core_size numbers, so it suits many short axes.
    From Kressner, Vandereycken and Voorhaar, "Streaming tensor train approximation" (arXiv
    2208.02600); unlike there, the train is recovered at `range_size`, and then cut to `rank`.

    Parameters
    ----------
    shape : tuple
        With None for an axis that grows.
    rank : int or one for each bond, optional
    range_size, core_size : int or one for each bond, optional
        The widths of the maps to the right and to the left of a bond. By default
        range_size = 3 rank + 8, and core_size is 3 times that, or half the order times
        if that is more.
    seed : int
        Sketches merge only if they share it.
    dtype, device : optional
        By default, those of the first block.

    Examples
    --------
    >>> import numpy as np
    >>> data = sum(np.ix_(*[np.arange(4.0)] * 6))
    >>> sketch = TrainSketch(data.shape, rank=2)
    >>> model = sketch.add(data[2:], at=(2, 0, 0, 0, 0, 0)).add(data[:2]).recover()
    >>> model.rank, bool(np.allclose(model, data))
    ((2, 2, 2, 2, 2), True)
    """

    def __init__(
        self,
        shape: checks.Shape,
        rank: checks.PerMode | None = None,
        *,
        range_size: checks.PerMode | None = None,
        core_size: checks.PerMode | None = None,
        seed: int = 0,
        dtype: DTypeLike = None,
        device: Device = None,
    ) -> None:
        design = TrainSketchSpec.checked(shape, rank, range_size, core_size, seed)
        super().__init__(TrainSums(design, dtype, device))

    @retried
    def recover(
        self,
        rank: checks.PerMode | None = None,
        *,
        tol: float | None = None,
        rmse: float | None = None,
        relative_to: RelativeTo | None = None,
    ) -> TensorTrain:
        """Return a model of the data so far, whose error is an estimate. Nothing changes.

        Parameters
        ----------
        rank : int or one for each bond, optional
            By default the sketch's own. At most `range_size`.
        tol : float, optional
            Return the smallest train that meets this relative error with a margin of 20%, or
            warn. `rank` is then a cap.
        rmse : float, optional
            In place of `tol`: the root mean square error to stay within, in the data's units.
        relative_to : {"std", "range"}, optional
            Makes `rmse` a share of the data's estimated standard deviation or range.

        Returns
        -------
        TensorTrain
            Of the sketch's shape, on its device.
        """
        target = Target.checked(tol, rmse, relative_to).with_flushing(self._state.measures)
        spec = self._state.spec
        if rank is None:
            rank = spec.range_size if target.bounded else spec.rank or spec.range_size
        caps = checked_bonds("rank", rank, len(spec.shape))
        for bond, (cap, most) in enumerate(zip(caps, spec.range_size, strict=True)):
            if cap > most and not target.bounded:
                raise ValueError(
                    f"rank is {cap} for bond {bond}, but this sketch can give at most {most}: "
                    "make it with a larger rank"
                )
        with self._reading() as sums:
            model = Recovery(sums).model(caps, target)
        check_variation(model, target)
        return model
