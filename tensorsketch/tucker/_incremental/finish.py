"""Turn a stream into a model: the last truncation, which sees all the data."""

import dataclasses
import math
import operator
from collections.abc import Sequence

import numpy as np

from tensorsketch._linalg.scaling import relative
from tensorsketch.tucker._model import Tucker
from tensorsketch.tucker._truncation import Cut, ladder_to, sequential, to_rank
from tensorsketch_backends import Array, Backend

from . import growing
from .budget import Budget
from .stream import Stream
from .updates import fold, fold_whole

_ESTIMATE_MARGIN = 1.03  # a sum of losses any nearer the target cannot vouch for it


def finish(backend: Backend, stream: Stream, budget: Budget, ranks: Sequence[int] | None) -> Tucker:
    """Return the model for the budget's target, within `ranks`. The growing mode is last."""
    if 4 * stream.length > math.prod(stream.widths):  # or the cut below does it for less
        if budget.tol is not None and stream.pending:
            stream = fold(backend, stream, budget.for_growing(stream.ledger))
        stream = fold_whole(backend, stream)
    factor = backend.cast(_growing_factor(backend, stream), stream.dtype)
    stream = dataclasses.replace(stream, history=()).in_type(backend, stream.dtype)
    core, bases = stream.core(backend), [*stream.bases, factor]
    ledger, allowance = stream.ledger, budget.allowance

    if budget.tol is not None:
        cut, bound = _smallest(backend, stream, core, bases, budget.allowed(ledger), ranks)
        error = allowance.bound(bound**2, ledger.total, ledger.drift)
        capped = ranks is not None and any(map(operator.ge, cut.core.shape, ranks))
        if allowance.meets(error, "bound") or not capped:
            cause = f"of rounding in {stream.dtype.name}, or a looser target in the stream"
            return cut.model(backend, stream.unit, allowance.verdict(error, "bound", cause))
    assert ranks is not None
    cut = to_rank(backend, core, ranks, ledger.lost).within(backend, bases)
    cut = cut.padded(backend, ranks) if budget.tol is None else cut
    error = relative(ledger.lost + cut.lost, ledger.total)
    accuracy = allowance.verdict(error, "estimate", "of the cap on rank", _ESTIMATE_MARGIN)
    return cut.model(backend, stream.unit, accuracy)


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
