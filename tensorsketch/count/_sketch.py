"""The count sketch of a tensor of any order."""

from collections.abc import Sequence

from tensorsketch._base import checks
from tensorsketch._base.arrays import DTypeLike
from tensorsketch._base.retries import retried
from tensorsketch._sketch.sketch import LinearSketch
from tensorsketch_backends import Array, Device

from ._accumulator import CountSpec, CountSums
from ._estimate import CountEstimate
from ._hashing import Scheme, check_repeats, check_sizes


class CountSketch(LinearSketch[CountSums], kind="CountSketch"):
    """A linear sketch that hashes each mode's positions to buckets, with random signs.

    An element costs one addition for each repeat. A vector gives the plain count sketch, one
    hashed mode is CTS, and all modes hashed is MTS. From Shi and Anandkumar,
    "Multi-dimensional tensor sketch". An entry's estimate is unbiased. Its variance is the
    sum over the other entries of each one squared, times 1 / size for each mode in which
    its index differs; `ts.count.choose_sizes` works from that.

    Parameters
    ----------
    shape : tuple
        Lengths up to 2**62, with None for an axis that grows.
    size : int or one for each mode
        The number of buckets. None leaves a mode unhashed.
    repeats : int
        The number of independent sketches. Estimates are their median.
    seed : int
        Sketches merge only if they share it, and multiply only if they do not.
    dtype, device : optional
        By default, those of the first block.

    Examples
    --------
    >>> sketch = CountSketch((2**40, 2**40), size=64, repeats=5)
    >>> _ = sketch.add_entries([[7, 2**39], [8, 1]], [3.0, -2.0])
    >>> float(sketch.recover()[7, 2**39])
    3.0
    """

    def __init__(
        self,
        shape: checks.Shape,
        size: int | Sequence[int | None],
        *,
        repeats: int = 1,
        seed: int = 0,
        dtype: DTypeLike = None,
        device: Device = None,
    ) -> None:
        shape = checks.shape(shape, min_order=1)
        sizes = check_sizes(size, len(shape))
        design = CountSpec(shape, sizes, check_repeats(repeats), checks.seed(seed))
        super().__init__(CountSums(design, dtype, device))

    @property
    def tables(self) -> Array:
        """A copy of the sketches, of shape (repeats, *sizes)."""
        with self._reading() as sums:
            return sums.tables()

    @retried
    def recover(self) -> CountEstimate:
        """Return the estimate of the data so far. Nothing changes, and the stream can go on."""
        with self._reading() as sums:
            scheme = Scheme.by_mode(sums.shape, sums.spec.size, sums.spec.seed)
            return CountEstimate(sums.backend, sums.tables(), scheme)
