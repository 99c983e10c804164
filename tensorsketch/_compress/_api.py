"""`compress`."""

from collections.abc import Callable
from typing import Any

from tensorsketch._base import checks
from tensorsketch._base.arrays import BadValue, inverse, permute
from tensorsketch._base.sources import open_source
from tensorsketch.tucker import IncrementalTucker, TuckerSketch
from tensorsketch_backends import Device

from ._progress import reporting

METHODS = ("incremental", "tucker-sketch")


def compress(
    source: Any,
    *,
    tol: float | None = None,
    rank: checks.PerMode | None = None,
    method: str = "incremental",
    axis: int | None = None,
    variable: str | None = None,
    device: Device = None,
    dtype: Any = None,
    seed: int = 0,
    progress: bool | Callable[[int, int | None], None] | None = None,
) -> Any:
    """Compress a tensor to a small low-rank model, reading it once.

    Parameters
    ----------
    source : array, path or iterable of blocks
        An array may be of any array library, or anything that slices like one.
    tol : float, optional
        The relative Frobenius error to stay within.
    rank : int or one for each mode, optional
        With `tol`, it is a cap, and missing `tol` because of it gives a warning.
    method : {"incremental", "tucker-sketch"}
    axis : int, optional
        The axis to stream along: by default the one that is cheap to read, and 0 for an
        iterable. The result always has the source's axis order.
    variable : str, optional
        Which array of a file that holds several.
    device, dtype : optional
        Where and in what type to compute; by default the data's own.
    seed : int
    progress : bool or callable, optional
        True shows a bar on a terminal. A function is called with the slices done and
        their total, which is None if it is not known.

    Examples
    --------
    >>> import numpy as np
    >>> compress(np.arange(24_000.0).reshape(20, 30, 40), tol=1e-6).rank
    (2, 2, 2)
    """
    checks.rank_or_tol(rank, tol)
    checks.tolerance(tol)
    checks.choice("method", method, METHODS)
    with open_source(source, axis, variable=variable) as data, reporting(progress) as report:
        shape = checks.shape(data.shape)
        axis = data.axis if axis is None else checks.axis(axis, len(shape))
        order = list(range(len(shape)))
        if data.fortran and axis == order[-1]:
            order.reverse()
        ranks = checks.ranks(rank, shape)
        ranks = ranks and tuple(ranks[mode] for mode in order)
        stream = tuple(None if mode == axis else shape[mode] for mode in order)
        options = {"seed": seed, "dtype": dtype, "device": device}
        sketch: Any
        if method == "incremental":
            sketch = IncrementalTucker(stream, ranks, tol=tol, **options)
        else:
            sketch = TuckerSketch(stream, ranks or 20, **options)
        done = 0
        for block in data.blocks(axis):
            try:
                sketch.append(permute(block, order))
            except BadValue as error:
                index = [error.index[mode] for mode in inverse(order)]
                index[axis] += done
                raise BadValue("the source", error.value, tuple(index)) from None
            done += block.shape[axis]
            report(done, shape[axis])
    model = sketch.recover() if method == "incremental" else sketch.recover(ranks, tol=tol)
    return model._permuted(inverse(order))
