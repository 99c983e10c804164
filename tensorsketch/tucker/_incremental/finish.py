"""The last truncation, which sees all the data, of a stream or of a tensor in memory."""

import dataclasses
import math
import operator
from collections.abc import Sequence

import numpy as np

from tensorsketch._base.arrays import count_bytes
from tensorsketch._linalg.corners import Corners, corners_near, swept
from tensorsketch._linalg.scaling import in_range, relative
from tensorsketch._linalg.slabs import Slabs
from tensorsketch._linalg.target import Allowance, Target
from tensorsketch._linalg.truncation import Cut, sequential, to_rank
from tensorsketch._model.tucker import Tucker, tucker_of
from tensorsketch_backends import Array, Backend

from . import growing
from .budget import Budget, held_for
from .ledger import Ledger
from .outright import shrink
from .stream import Stream
from .updates import fold, fold_whole

_LARGE_CORE = 1 << 21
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
    held, smallest = Cut(core, bases, stream.ledger.lost), None
    if budget.tol is not None:
        smallest = _smallest(backend, stream, core, bases, budget.allowed(stream.ledger), ranks)
    return _model(backend, held, smallest, stream.ledger, budget.allowance, ranks, stream.unit)


def outright(
    tensor: Slabs, target: Target, ranks: Sequence[int] | None, seed: int
) -> Tucker | None:
    """Return the model of a tensor in memory, or None if it needs a stream or is not finite."""
    backend, total = tensor.backend, tensor.energy()
    if not in_range(total, tensor.dtype):
        return None
    allowance, ledger = target.at(backend, tensor.dtype, tensor.shape, total), Ledger(total)
    allowed = allowance.loss(total, ledger.drift) if target.bounded else None
    widths = tensor.shape if ranks is None else [held_for(rank) for rank in ranks]
    held, smallest = shrink(tensor, total, allowed, widths, seed), None
    if held is None:
        return None
    if allowed is not None:
        if ranks is None:
            cut = Corners(backend, held, tensor.shape).within(allowed)
        else:
            room = max(0.0, allowed - held.lost)
            cut = corners_near(backend, held.core, tensor.shape, ranks, room).within(room)
            cut = dataclasses.replace(cut.within(backend, held.factors), lost=cut.lost + held.lost)
        smallest = cut, math.sqrt(cut.lost)  # all that was lost is orthogonal to the model
    return _model(backend, held, smallest, ledger, allowance, ranks, 1.0)


def _model(
    backend: Backend,
    held: Cut,
    smallest: tuple[Cut, float] | None,
    ledger: Ledger,
    allowance: Allowance,
    ranks: Sequence[int] | None,
    unit: float,
) -> Tucker:
    """Return the smallest cut, with its bound, unless the ranks decide. Then cut what is held."""
    if smallest is not None:
        cut, bound = smallest
        error = allowance.bound(bound**2, ledger.total, ledger.drift)
        capped = ranks is not None and any(map(operator.ge, cut.core.shape, ranks))
        if allowance.meets(error, "bound") or not capped:
            cause = f"of rounding in {allowance.dtype.name}, or a looser target in the stream"
            return tucker_of(backend, cut, unit, allowance.verdict(error, "bound", cause))
    assert ranks is not None
    cut = to_rank(backend, held.core, ranks, held.lost).within(backend, held.factors)
    cut = cut.padded(backend, ranks) if smallest is None else cut
    error = relative(held.lost + cut.lost, ledger.total)
    accuracy = allowance.verdict(error, "estimate", "of the cap on rank", _ESTIMATE_MARGIN)
    return tucker_of(backend, cut, unit, accuracy)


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

    # The overlap is known only for a given model, and shrinks with the loss. So try one,
    # and take any excess off the loss; start again from higher up if the corners run out.
    caps = caps or lengths
    aim = loss
    for last_try in (False, False, True, True):
        corners, trial = _corners(backend, core, lengths, caps, aim), aim
        while True:
            cut, bound = attempt(corners.within(trial))
            if bound <= allowed:
                return cut, bound
            if cut.core.shape == corners.whole.core.shape:
                break
            trial = cut.lost - max(bound**2 - allowed**2, 0.002 * aim)
        if cut.lost > aim:  # the caps alone lose too much
            break
        aim = max(0.3 * aim, 0.0 if last_try else 0.97 * (cut.lost - (bound**2 - allowed**2)))
    return attempt(sequential(backend, core, caps, safe))


def _corners(
    backend: Backend, core: Array, lengths: Sequence[int], caps: Sequence[int], loss: float
) -> Corners:
    """Turn a core so that its corners are good near `loss`: from samples, if it is large."""
    # A larger core than this is cut along its first mode, which needs no copy of it.
    fits = count_bytes(backend, [core]) <= 4 * backend.block_bytes
    if fits and math.prod(core.shape) > _LARGE_CORE and all(map(operator.ge, caps, core.shape)):
        tensor = Slabs(backend, core, backend.dtype_of(core))
        if (cut := shrink(tensor, tensor.energy(), 0.6 * loss, core.shape, 0)) is not None:
            return swept(backend, core, Corners(backend, cut, lengths), lengths, loss)
    return corners_near(backend, core, lengths, caps, loss)
