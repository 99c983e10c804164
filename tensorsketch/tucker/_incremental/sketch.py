"""`IncrementalTucker`."""

from tensorsketch._base import checks
from tensorsketch._base.arrays import DTypeLike
from tensorsketch._base.retries import retried
from tensorsketch._linalg.multilinear import mode_products
from tensorsketch._linalg.target import RelativeTo, Target
from tensorsketch._model.tucker import Tucker
from tensorsketch._sketch.scoring import scores
from tensorsketch._sketch.sketch import Sketch
from tensorsketch.tucker._window.accumulator import TuckerWindow
from tensorsketch_backends import Array, Device

from .accumulator import IncrementalSpec, TuckerStream


class IncrementalTucker(Sketch[TuckerStream | TuckerWindow], kind="IncrementalTucker"):
    """A one-pass Tucker decomposition of a stream of slices, by rank or tolerance.

    Data of low rank is projected on narrow bases as it comes, at about 4 x rank operations for
    each element. Other data is held, cut along the growing axis alone, until it fills `memory`.

    Parameters
    ----------
    shape : tuple
        The tensor's shape, with None for the axis that grows (axis 0 if there is no None).
    rank : int or one for each mode, optional
        Cut to the modes' lengths. The result's `error` is then an estimate.
    tol : float, optional
        The relative Frobenius error to stay within. The result's `error` is then a bound.
        With both, `rank` is a cap, and missing `tol` because of it gives a warning.
    rmse : float, optional
        In place of `tol`: the root mean square error to stay within, in the data's units.
    relative_to : {"std", "range"}, optional
        Makes `rmse` a share of the data's standard deviation or range.
    seed : int
        For the search for new directions. No guarantee depends on it.
    dtype, device : optional
        By default, those of the first block.
    window : int, optional
        Describe only the latest so many slices, in flat memory. The target, and the result's
        error, are over those alone.
    memory : int or str, optional
        The bytes that it may hold besides the model and a few working blocks, such as `2 << 30`
        or "2GB". By default 768 MiB, or a quarter of a smaller device. If it is filled, the model
        is larger.

    References
    ----------
    De, Li, Kolla and Phipps (2023), Efficient computation of Tucker decomposition for streaming
    scientific data compression, arXiv 2308.16395, is the nearest published method.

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

    def __init__(
        self,
        shape: checks.Shape,
        rank: checks.PerMode | None = None,
        *,
        tol: float | None = None,
        seed: int = 0,
        dtype: DTypeLike = None,
        device: Device = None,
        rmse: float | None = None,
        relative_to: RelativeTo | None = None,
        window: int | None = None,
        memory: int | str | None = None,
    ) -> None:
        shape, target = checks.shape(shape), Target.checked(tol, rmse, relative_to).or_rank(rank)
        ranks, seed = checks.ranks(rank, shape), checks.seed(seed)
        window = None if window is None else checks.integer("window", window)
        if window and memory is not None:
            raise ValueError(
                "a window's memory follows its length: give window or memory, not both"
            )
        spec = IncrementalSpec(shape, ranks, target, seed, window, checks.memory(memory))
        super().__init__((TuckerWindow if window else TuckerStream)(spec, dtype, device))
        self._scored_by: tuple[int, list[Array]] = (0, [])  # the factors after so many slices

    @retried
    def recover(self) -> Tucker:
        """Return the `Tucker` model of the slices so far. The stream can go on unchanged."""
        with self._reading() as stream:
            model = stream.model()
            stream.check(model)
            return model

    def score(self, block: Array) -> Array:
        """Return each slice's relative distance from the model so far. Nothing changes.

        The distance is from its projection on the factors that `recover` gives for the other
        axes. The first call after an update costs as much as `recover`.

        Returns
        -------
        array, (slices,)
            Real, on the sketch's device: 0 for a slice that the factors explain, and 1 for a slice
            that is orthogonal to them.
        """
        with self._reading() as stream:
            backend = stream.backend
            if self._scored_by[0] != stream.length:
                factors = stream.model().factors
                del factors[stream.spec.axis]
                self._scored_by = stream.length, factors
            factors = self._scored_by[1]

            def project(slices: Array) -> Array:
                core = mode_products(backend, slices, [None, *map(backend.adjoint, factors)])
                return mode_products(backend, core, [None, *factors])

            return scores(stream, block, project)
