"""Take a block, or another stream, into an incremental Tucker decomposition."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from tensorsketch._base.arrays import count_bytes, epsilon
from tensorsketch._linalg.multilinear import fibres, mode_products
from tensorsketch._linalg.scaling import in_range, peak, relative, unit_for
from tensorsketch_backends import Array, Backend

from . import growing
from .budget import Budget
from .growth import CANCELLING, Goal, Measured, Projection, doubt_share, foreseen, truncate
from .ledger import Ledger, Loss, rotation_error
from .stream import Quiet, Stream
from .thinning import Thinned, thinned, worth_a_look

_RECORD_BYTES = 32 << 20  # old bases are kept up to this, or the size of the core
_DRIFT_SHARE = 0.01  # of the error, that rounding in rotations may come to in single precision

BudgetFor = Callable[[Stream], Budget]


def absorb(
    backend: Backend, stream: Stream, block: Array, budget_for: BudgetFor, seed: int
) -> Stream:
    """Return the stream with a block (slices, ...) after it.

    Each product contracts the last axis and puts the new one first, so that the next
    mode's fibres are rows too, and nothing is ever transposed.
    """
    xp, count = backend.xp, block.shape[0]
    thin = _thinned(backend, stream, block, budget_for)
    block = block if thin is None else thin.block
    rows = xp.reshape(block, (-1, block.shape[-1]))
    stream, current, ahead = _first_projection(backend, stream, rows, budget_for)
    energy = current.total if thin is None else thin.total
    length = stream.length + count
    ledger = replace(stream.ledger, total=stream.ledger.total + energy)
    ledger = ledger if thin is None else ledger.with_growing_loss(thin.lost)
    budget = budget_for(replace(stream, ledger=ledger, length=length))
    bases, quiet = list(stream.bases), list(stream.quiet)
    matters = budget.matters(energy)
    for mode in reversed(range(len(bases))):
        goal = budget.for_block(ledger, mode, energy)
        current.measure(matters)
        unexplained = math.prod(current.fibres.shape) - math.prod(current.coefficients.shape)
        level = current.lost / max(1, unexplained)  # the variance, if what is lost is noise
        if _must_search(current.lost, level, goal, quiet[mode], length, budget):
            step = budget.step(mode, bases[mode].shape[1])
            fruitful = current.grow(goal, matters, seed, step, budget.widths[mode])
            quiet[mode] = None if fruitful else Quiet(level, length)
        current.ensure_direction()
        bases[mode] = _extended(backend, bases[mode], current.basis)
        loss = Loss(stream.length, length, current.basis.shape[1], current.lost)
        ledger = ledger.with_block_loss(mode, loss)
        if mode:
            rows = xp.reshape(current.coefficients, (-1, bases[mode - 1].shape[0]))
            ahead = ahead if current.basis.shape[1] == stream.widths[mode] else []
            basis = backend.cast(bases[mode - 1], stream.dtype)
            current = Projection(backend, rows, basis, ahead.pop(0) if ahead else None)
    stream = replace(stream, bases=tuple(bases), ledger=ledger, quiet=tuple(quiet), length=length)
    stream = _precise_enough(backend, stream, budget)
    layer = backend.cast(current.coefficients, stream.held_in(backend))
    if thin is not None:
        rows = xp.reshape(layer, (-1, block.shape[0]))
        layer = backend.matmul(rows, backend.cast(thin.basis, stream.held_in(backend)).T)
    layer, slices = xp.reshape(layer, (*stream.widths, count)), None
    if min(count, math.prod(stream.widths)) > 2 * stream.folded + (1024 if backend.distant else 96):
        stream, layer, slices = _reduce_slices(backend, stream, layer, budget, matters, seed)
    stream = replace(stream, layers=(*stream.layers, layer))
    too_wide = [mode for mode, width in enumerate(stream.widths) if width > budget.widths[mode]]
    if too_wide or slices is not None or stream.pending >= _patience(stream):
        stream = fold(backend, stream, budget.for_growing(stream.ledger), slices)
    for mode in too_wide:
        stream = _cut_basis(backend, stream, mode, Goal(0.0, 0.0, 0.0, budget.widths[mode]))
    return stream


def _thinned(
    backend: Backend, stream: Stream, block: Array, budget_for: BudgetFor
) -> Thinned | None:
    """Return the block cut along the growing mode, if that saves time and the budget allows."""
    if stream.unit != 1 or not worth_a_look(backend, block):
        return None

    def loss_for(energy: float) -> float:
        ledger = replace(stream.ledger, total=stream.ledger.total + energy)
        after = replace(stream, ledger=ledger, length=stream.length + block.shape[0])
        return budget_for(after).for_thinning(ledger, energy)

    return thinned(backend, block, loss_for, stream.widths[-1] or block.shape[-1] // 4)


def _extended(backend: Backend, held: Array, grown: Array) -> Array:
    """Return a basis, in its own precision, with the directions that its working copy gained."""
    if grown.shape[1] == held.shape[1]:
        return held
    dtype = backend.dtype_of(held)
    if dtype == backend.dtype_of(grown):
        return grown
    return backend.xp.concat([held, backend.cast(grown[:, held.shape[1] :], dtype)], axis=1)


def _precise_enough(backend: Backend, stream: Stream, budget: Budget) -> Stream:
    """Move the state to double precision, unless more rotations in single would still be slight."""
    ledger = stream.ledger
    error = max(budget.tol or 0.0, relative(ledger.lost, ledger.total))
    if ledger.drift + 4 * rotation_error(stream.dtype) < _DRIFT_SHARE * error:
        return stream
    return stream.in_type(backend, backend.widest(stream.dtype))


def _patience(stream: Stream) -> int:
    """Return how many slices wait for a fold: more, if folding has saved little so far."""
    absorbed = stream.length - stream.pending
    return max(32, stream.folded * (3 if 2 * stream.folded > absorbed else 1))


def _first_projection(
    backend: Backend, stream: Stream, rows: Array, budget_for: BudgetFor
) -> tuple[Stream, Projection, list[Measured]]:
    """Project a block's last mode, and on a distant device the others too.

    Its energy shows NaN, and any need for another unit.
    """
    dtype = backend.dtype_of(rows)

    def project(stream: Stream) -> tuple[Projection, list[Measured]]:
        scaled = rows if stream.unit == 1 else rows * (1 / stream.unit)
        if not (backend.distant and stream.ledger.total):
            return Projection(backend, scaled, backend.cast(stream.bases[-1], dtype)), []
        bases = [backend.cast(basis, dtype) for basis in reversed(stream.bases)]
        share = max(budget_for(stream).matters(1.0), stream.ledger.lost / stream.ledger.total / 2)
        close = share < CANCELLING * doubt_share(dtype, rows.shape[1])
        first, *others = foreseen(backend, scaled, bases, close)
        return Projection(backend, scaled, bases[0], first), others

    projection, ahead = project(stream)
    if not in_range(stream.ledger.total + projection.total, dtype):
        magnitude = max(peak(backend, rows), math.sqrt(stream.ledger.total) * stream.unit)
        if magnitude:
            stream = stream.in_unit(unit_for(magnitude, dtype))
            projection, ahead = project(stream)
    return stream, projection, ahead


def _must_search(
    lost: float, level: float, goal: Goal, quiet: Quiet | None, length: int, budget: Budget
) -> bool:
    """After a search found only noise, skip others while the level of that noise stays."""
    if quiet is None or length >= 8 * quiet.length or (budget.tol is not None and lost > goal.hard):
        return True
    return abs(level - quiet.level) > 0.03 * quiet.level


def _reduce_slices(
    backend: Backend, stream: Stream, layer: Array, budget: Budget, matters: float, seed: int
) -> tuple[Stream, Array, Array]:
    """Shrink a block of very many slices along its own growing mode, before it meets the core."""
    rows = fibres(backend, layer, layer.ndim - 1)
    start = backend.zeros((rows.shape[1], 0), backend.dtype_of(rows))
    if stream.folded:  # the weights with which the core's slices occur in the block
        core = fibres(backend, stream.core(backend), layer.ndim - 1)[:, : stream.folded]
        start = backend.qr(backend.matmul(rows.T, backend.conj(core)))[0]
    projection, mode = Projection(backend, rows, start), layer.ndim - 1
    projection.measure(matters)
    goal = budget.for_growing(stream.ledger, 0.5)
    goal = replace(goal, price=goal.price * matters / (budget.matters(stream.ledger.total) or 1))
    goal = replace(goal, limit=goal.limit + budget.step(mode, goal.limit))
    goal = goal.above((4 * epsilon(stream.dtype)) ** 2 * projection.total)
    projection.grow(goal, matters, seed, budget.step(mode, start.shape[1]), budget.widths[mode])
    projection.ensure_direction()
    stream = replace(stream, ledger=stream.ledger.with_growing_loss(projection.lost))
    layer = backend.xp.reshape(projection.coefficients.T, (*stream.widths, -1))
    return stream, layer, projection.basis


def fold(backend: Backend, stream: Stream, goal: Goal, last: Array | None = None) -> Stream:
    """Join the layers and truncate the growing mode. `last` is the last layer's own factor."""
    noise = stream.noise(stream.pending + (0 if last is None else last.shape[0] - last.shape[1]))
    core, kept, lost = truncate(backend, stream.core(backend), len(stream.bases), goal, noise)
    rotation, rows = kept[: stream.folded, :], kept[stream.folded :, :]
    if last is not None:
        plain = rows.shape[0] - last.shape[1]
        rows = backend.xp.concat([rows[:plain, :], backend.matmul(last, rows[plain:, :])])
    history = growing.extend(backend, stream.history, rotation, rows)
    ledger = stream.ledger.with_growing_loss(lost).rotated(stream.held_in(backend))
    return replace(stream, layers=(core,), history=history, ledger=ledger)


def fold_whole(backend: Backend, stream: Stream) -> Stream:
    """Return the stream as one core and one factor, losing nothing."""
    if not stream.pending:
        return stream
    return fold(backend, stream, Goal(0.0, 0.0, 0.0, stream.length))


def _cut_basis(backend: Backend, stream: Stream, mode: int, goal: Goal) -> Stream:
    """Rotate a fixed mode's basis to the strongest directions, and drop the others."""
    noise = stream.noise(stream.length)
    core, kept, lost = truncate(backend, stream.core(backend), mode, goal, noise)
    before = stream.bases[mode]
    bases = (*stream.bases[:mode], backend.matmul(before, kept), *stream.bases[mode + 1 :])
    loss = Loss(0, stream.length, kept.shape[1], lost)
    ledger = _bounded(backend, stream.ledger.with_basis_cut(mode, loss, before), core)
    ledger = ledger.rotated(stream.held_in(backend))
    return replace(stream, bases=bases, layers=(core,), ledger=ledger)


def _bounded(backend: Backend, ledger: Ledger, core: Array) -> Ledger:
    """Drop the records if they outgrow the model. The plain bound holds without them."""
    bases = [record.basis for record in ledger.records or () if record.basis is not None]
    if count_bytes(backend, bases) > max(_RECORD_BYTES, count_bytes(backend, [core])):
        return replace(ledger, records=None)
    return ledger


def join(backend: Backend, first: Stream, second: Stream, budget_for: BudgetFor) -> Stream:
    """Return the stream of the first's slices followed by the second's."""
    unit = max((s.unit for s in (first, second) if s.ledger.total), default=1.0)
    first, second = first.in_unit(unit), second.in_unit(unit)
    length = first.length + second.length
    ledger = first.ledger.joined(second.ledger, math.inf)
    both = replace(first, ledger=ledger, length=length)
    budget = budget_for(both)
    held = [s.held_in(backend) for s in (_precise_enough(backend, both, budget), second)]
    first, second = (
        fold_whole(backend, s.in_type(backend, np.result_type(*held))) for s in (first, second)
    )
    bases, cores = [], [s.core(backend) for s in (first, second)]
    into: list[list[Array]] = [[], []]
    for own, other in zip(first.bases, second.bases, strict=True):
        union, parts = backend.qr(backend.xp.concat([own, other], axis=1))
        bases.append(union)
        into[0].append(parts[:, : own.shape[1]])
        into[1].append(parts[:, own.shape[1] :])
    layers = tuple(mode_products(backend, c, [*m, None]) for c, m in zip(cores, into, strict=True))
    ledger, later = (s.ledger.pinned(dict(enumerate(s.bases))) for s in (first, second))
    room = math.hypot(budget.allowed(ledger), budget.allowed(later))
    room = room if budget.tol is not None else math.inf
    ledger = ledger.joined(later.mapped(offset=first.length), room)
    ledger, quiet = ledger.rotated(first.held_in(backend)), (None,) * len(bases)
    stream = Stream(first.dtype, tuple(bases), layers, first.history, ledger, quiet, length, unit)
    goal = budget.for_merge(ledger, len(bases))
    stream = fold(backend, stream, goal, growing.factor(backend, second.history))
    for mode in range(len(bases)):
        stream = _cut_basis(backend, stream, mode, budget.for_merge(stream.ledger, mode))
    return stream
