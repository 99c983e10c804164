"""Turn a stream into a model: the last truncation, which sees all the data."""

import math
from collections.abc import Sequence

import numpy as np

from tensorsketch._base.errors import warn_missed
from tensorsketch._linalg.scaling import relative, restore
from tensorsketch.tucker._model import Tucker
from tensorsketch.tucker._truncation import Cut, ladder_to, sequential, to_rank
from tensorsketch_backends import Array, Backend

from . import growing
from .budget import Budget
from .stream import Stream
from .updates import fold, fold_whole


def finish(backend: Backend, stream: Stream, budget: Budget, ranks: Sequence[int] | None) -> Tucker:
    """Return the model for the budget's tolerance, within `ranks`. The growing mode is last."""
    if 4 * stream.length > math.prod(stream.widths):  # or the cut below does it for less
        if budget.tol is not None and stream.pending:
            stream = fold(backend, stream, budget.for_growing(stream.ledger))
        stream = fold_whole(backend, stream)
    core, ledger = stream.core(backend), stream.ledger
    bases = [*stream.bases, _growing_factor(backend, stream)]
    rounding = ledger.rounding(budget.eps) if ledger.total else 0.0

    def model(cut: Cut, error: float, kind: str) -> Tucker:
        return Tucker(restore(backend, cut.core, stream.unit), cut.factors, error, kind)

    if budget.tol is not None:
        cut, bound = _smallest(backend, stream, core, bases, budget.allowed(ledger), ranks)
        error = relative(bound**2, ledger.total) / 0.9995 + rounding
        if error <= budget.tol:
            return model(cut, error, "bound")
        if ranks is None or all(r < cap for r, cap in zip(cut.core.shape, ranks, strict=True)):
            dtype = backend.dtype_of(core).name
            warn_missed(budget.tol, error, f"of rounding in {dtype}, or a looser tol in the stream")
            return model(cut, error, "bound")
    assert ranks is not None
    cut = to_rank(backend, core, ranks, ledger.lost).within(backend, bases)
    error = relative(ledger.lost + cut.lost, ledger.total)
    if budget.tol is None:
        cut = cut.padded(backend, ranks)
    elif 1.03 * error + rounding > budget.tol:  # an estimate this near cannot vouch for tol
        warn_missed(budget.tol, error, "of the cap on rank")
    return model(cut, error, "estimate")


def _growing_factor(backend: Backend, stream: Stream) -> Array:
    """Return the growing mode's factor, with a column of its own for each pending slice."""
    history = stream.history
    if stream.pending:
        width = stream.folded + stream.pending
        identity = backend.from_host(np.eye(width), backend.dtype_of(stream.bases[0]))
        rotation, rows = identity[: stream.folded, :], identity[stream.folded :, :]
        history = growing.extend(backend, history, rotation, rows)
    return growing.factor(backend, history)


def _smallest(
    backend: Backend,
    stream: Stream,
    core: Array,
    bases: list[Array],
    allowed: float,
    caps: Sequence[int] | None,
) -> tuple[Cut, float]:
    """Return the smallest model found whose bound is within `allowed`, or else the largest."""
    ledger = stream.ledger
    safe = max(0.0, allowed - ledger.plain_bound) ** 2  # always within the plain bound
    loss = safe if ledger.records is None else max(safe, allowed**2 - ledger.lost)
    lengths = [basis.shape[0] for basis in bases]

    def attempt(cut: Cut) -> tuple[Cut, float]:
        cut = cut.within(backend, bases)
        return cut, ledger.bound(backend, stream.bases, cut.core, cut.factors, cut.lost)

    # The overlap is known only for a given model, and shrinks with the loss. So try a step,
    # and take any excess off the loss; start again from higher up if the ladder runs out.
    caps = caps or lengths
    aim = loss
    for last_try in (False, False, True, True):
        ladder = ladder_to(backend, core, lengths, caps, aim)
        step = ladder.step_for(aim)
        while True:
            cut, bound = attempt(ladder.model(step))
            if bound <= allowed:
                return cut, bound
            if not step:
                break
            step = min(step - 1, ladder.step_for(cut.lost - (bound**2 - allowed**2)))
        if cut.lost > aim:  # the caps alone lose too much
            break
        aim = max(0.3 * aim, 0.0 if last_try else 0.97 * (cut.lost - (bound**2 - allowed**2)))
    return attempt(sequential(backend, core, caps, safe))
