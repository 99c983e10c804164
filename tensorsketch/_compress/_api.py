"""`compress`."""

from collections.abc import Callable
from typing import Any

from tensorsketch._base import checks
from tensorsketch._base.arrays import BadValue, inverse
from tensorsketch._base.sources import open_source
from tensorsketch_backends import Device

from ._plan import METHODS, Plan
from ._progress import reporting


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
        plan = Plan.of(data, method, axis, rank, tol, seed, dtype)
        sketch, done = plan.new_sketch(device), 0
        for block in sketch._backend.ahead(data.blocks(plan.axis)):
            at = tuple(done * (mode == plan.axis) for mode in range(len(plan.shape)))
            try:
                plan.feed(sketch, block, at)
            except BadValue as error:
                index = [error.index[mode] for mode in inverse(plan.order)]
                index[plan.axis] += done
                raise BadValue("the source", error.value, tuple(index)) from None
            done += block.shape[plan.axis]
            report(done, plan.shape[plan.axis])
        return plan.model(sketch, tol, data)
