"""`plot` itself."""

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, cast

from tensorsketch._base.locations import Location, Remote
from tensorsketch._model.model import Model
from tensorsketch._model.patterns import EOFs
from tensorsketch._run.compare.report import Comparison
from tensorsketch._run.fill.result import Filled
from tensorsketch.io._opening import open_field
from tensorsketch.io._readers.given import (
    Source,
    located_store,
    with_options_of,
    with_storage_options,
)
from tensorsketch.io._readers.request import ReadOptions

from .comparison import plot_comparison
from .filled import plot_filled
from .model import plot_model
from .patterns import plot_patterns
from .store import plot_store

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot(
    model: Model | EOFs | Comparison | Filled | str | os.PathLike[str],
    source: Source | None = None,
    *,
    select: Sequence[int | slice] | None = None,
    **reading: Any,
) -> "Figure":
    """Return a Matplotlib figure of a model's spectra, size against error, factors and a slice.

    It needs the extra `plot`. Complex values are shown by their real parts.

    Parameters
    ----------
    model : model, EOFs, Comparison, Filled, path or URL
        EOFs are drawn as patterns beside their series, and a comparison as the errors of each
        slice. A path or a URL names a packed store, whose sizes are drawn with a slice of one
        variable. A `Filled` is drawn before and after, with the errors of its hidden cells.
    source : array, path or iterable of blocks, optional
        The data. Its slice is then shown beside the model's, with their difference.
    select : tuple of int and slice, optional
        The slice, which must have two axes. By default it is one from the middle.
    **reading
        `variable`, `gray`, `storage_options` and the like, as `compress` takes them.

    Returns
    -------
    matplotlib.figure.Figure
        A new figure, which pyplot does not manage. Write it with `savefig`.

    Examples
    --------
    >>> import numpy as np, tensorsketch as ts
    >>> data = np.random.default_rng(0).normal(size=(9, 20, 30))
    >>> plot(ts.compress(data, rank=5), data).savefig("model.png")
    """
    access = reading.pop("storage_options", None)
    axis, how = reading.pop("axis", None) or 0, ReadOptions(**reading)
    if isinstance(model, str | os.PathLike):
        where = cast(Location, located_store(model, access))
        if isinstance(where, Remote) or where.is_dir() or where.suffix.lower() == ".zip":
            return plot_store(where, with_options_of(model, source, access), how, lambda _: select)
    source = with_storage_options(source, access)
    if isinstance(model, Comparison):
        if source is not None or select is not None:
            raise ValueError("source and select do not apply to a comparison")
        return plot_comparison(model)
    if isinstance(model, Filled):
        if source is not None:
            raise ValueError("source does not apply to what fill gave, which holds the data")
        return plot_filled(model, select)
    if isinstance(model, EOFs):
        if source is not None:
            raise ValueError("source does not apply to EOFs")
        return plot_patterns(model, select)
    if not isinstance(model, Model):
        kind = type(model).__name__
        raise TypeError(
            f"plot takes a model, EOFs or a store, a comparison or what fill gave, not a {kind}"
        )
    if source is None:
        return plot_model(model, None, select)
    with open_field(source, how, axis) as data:
        return plot_model(model, data, select)
