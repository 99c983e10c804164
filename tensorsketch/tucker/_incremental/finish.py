"""The last truncation, which sees all the data, of a stream or of a tensor in memory."""

import operator
from collections.abc import Sequence

import numpy as np

from tensorsketch._base.address_space import return_freed_memory
from tensorsketch._base.checks import MAX_LENGTH
from tensorsketch._linalg.corners import Corners, corners_near
from tensorsketch._linalg.scaling import relative
from tensorsketch._linalg.truncation import Cut, to_rank
from tensorsketch._model.tucker import Tucker, tucker_of

from .budget import Budget
from .growing import Layer, cores_of, factor_times
from .st_hosvd import shrink
from .stream import Stream

# Only speed and size rest on these.
_COPIES = 4  # of the core, that a last cut may hold
_SPENT = 0.5  # of the allowed squared error
_ESTIMATE_MARGIN = 1.03  # a sum of losses any nearer the target cannot vouch for it


def finish(
    stream: Stream, budget: Budget, ranks: Sequence[int] | None, most_bytes: int = MAX_LENGTH
) -> Tucker | None:
    """Return the smallest model found that meets the target, or else the best one within `ranks`.

    None means that a step would need more than `most_bytes`.
    """
    backend, ledger, allowance = stream.backend, stream.ledger, budget.allowance
    tensor = cores_of(backend, stream.layers, stream.dtype)
    room = ledger.room(budget.allowed(ledger)) if budget.is_bounded else None
    is_folded = any(layer.segments for layer in stream.layers)
    if (held := shrink(tensor, room, budget.caps, budget.seed, most_bytes, is_folded)) is None:
        return None
    if room is not None:
        lengths = [stream.length, *(b.shape[0] for b in stream.bases.values() or held.factors[1:])]
        if ranks is None:
            cut = Corners(backend, held, lengths).within(room)
            return _rated(stream, budget, _of_data(stream, cut))
        room = max(0.0, room - held.lost)
        cut = corners_near(backend, held.core, lengths, ranks, room).within(room)
        if cut.lost <= room or all(map(operator.lt, cut.core.shape, ranks)):
            cut = Cut(cut.core, cut.factors, held.lost + cut.lost).within(backend, held.factors)
            return _rated(stream, budget, _of_data(stream, cut))
    assert ranks is not None
    lost = ledger.lost + held.lost
    cut = _of_data(stream, to_rank(backend, held.core, ranks, lost).within(backend, held.factors))
    error = relative(lost + cut.lost, ledger.total)
    accuracy = allowance.verdict(error, "estimate", "of the cap on rank", _ESTIMATE_MARGIN)
    cut = cut if budget.is_bounded else cut.padded(backend, ranks)
    return tucker_of(backend, cut, stream.unit, accuracy)


def _of_data(stream: Stream, cut: Cut) -> Cut:
    """Multiply a truncation of a stream's core by the stream's bases, to model the data."""
    backend, (first, *others) = stream.backend, cut.factors
    first = factor_times(backend, stream.layers, backend.cast(first, stream.held_type))
    cut = Cut(cut.core, [backend.cast(first, stream.dtype), *others], cut.lost)
    bases = {mode: backend.cast(basis, stream.dtype) for mode, basis in stream.bases.items()}
    return cut.within(backend, list(map(bases.get, range(cut.core.ndim))))


def _rated(stream: Stream, budget: Budget, cut: Cut) -> Tucker:
    """Return the model that a cut of the data gives, with the ledger's bound."""
    allowance, ledger = budget.allowance, stream.ledger.with_loss("later", cut.lost)
    error = allowance.bound(ledger.bound, ledger.total, ledger.rounding)
    cause = f"of rounding in {allowance.dtype.name}, or a looser target in the stream"
    return tucker_of(stream.backend, cut, stream.unit, allowance.verdict(error, "bound", cause))


def is_worth_cutting(stream: Stream, budget: Budget) -> bool:
    """Say whether a stream has the memory for a last cut, or so much room that it must make one."""
    allowed, spent = budget.allowed(stream.ledger), stream.ledger.bound
    fits = _COPIES * stream.nbytes <= max(budget.memory, 3 * stream.backend.block_bytes)
    return fits or not (stream.is_full and _SPENT * allowed <= spent <= allowed)


def as_it_stands(stream: Stream, layers: list[Layer], budget: Budget) -> Tucker:
    """Return the model of a stream's layers with no further cut, in no more memory than it takes.

    Each layer leaves the list, and so is freed, as soon as it is copied.
    """
    backend, shape = stream.backend, cores_of(stream.backend, layers).shape
    identity = backend.from_host(np.eye(shape[0], dtype=bool), stream.held_type)
    first = backend.cast(factor_times(backend, layers, identity), stream.dtype)
    core, stop = backend.zeros(shape, stream.dtype), shape[0]
    while layers:
        part = backend.cast(layers.pop().core, stream.dtype)
        stop -= part.shape[0]
        core = backend.add_at(core, (stop, *[0] * (len(shape) - 1)), part)
        return_freed_memory()
    bases = (backend.cast(basis, stream.dtype) for basis in stream.bases.values())
    return _rated(stream, budget, Cut(core, [first, *bases], 0.0))
