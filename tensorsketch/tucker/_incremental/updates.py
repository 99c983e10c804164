"""Take a block, or another stream, into an incremental Tucker decomposition.

A stream is in one of three states.

1. It starts on narrow bases, which grow as blocks need them. Data of low rank stays there.
2. If a basis would grow wide, the slices are held whole, and cut along the growing mode alone.
3. When they fill their share of the memory, all modes are cut at once. Later blocks go on the
   bases that this gives.

To fold layers is to join them and cut their growing mode. The bound rests on each loss being
entered in the ledger under its right kind. It rests on no constant in this file.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from tensorsketch._base.arrays import count_bytes
from tensorsketch._base.checks import MAX_LENGTH
from tensorsketch._linalg.multilinear import mode_products
from tensorsketch._linalg.projection import Slabs, project
from tensorsketch._linalg.range_finder import Search, find_basis
from tensorsketch._linalg.ranks import Goal
from tensorsketch._linalg.rounding import SLIGHT, noise_floor, rotation_error
from tensorsketch._linalg.scaling import energy, in_range, peak, relative, unit_for
from tensorsketch_backends import Array

from .budget import HELD_SHARE, Budget
from .growing import Layer, combined, cores_of
from .ledger import Kind
from .st_hosvd import PASS, shrink
from .stream import Stream

# A basis is narrow up to so many directions, or one for so many cells of its mode.
_NARROW, _CELLS_PER_DIRECTION = 48, 12
_FIRST_SHRINKS = 3  # the first basis must also shrink its mode so many times
_EARLY_MODE_SHARE = 0.95  # of the most that a block may lose: the last mode needs some too
_STEADY = 0.03  # a block whose loss is this near the last search's needs no new search
# New slices that are folded by themselves: when held whole, when on wide bases, and at most.
_WHOLE_GROUP, _GROUP, _LARGEST_GROUP = 8, 96, 256
_FOLD_ROWS, _DISTANT_FOLD_ROWS = 32, 256  # new rows that are worth a fold of all layers
_FOLD_PAYS = 0.6  # that fold is made only if it leaves at most this share of the rows
_WIDEST_WHOLE_FOLD, _WIDEST_FOLD = 256, 1024  # these keep the time in proportion to the length
_GREAT_GAIN = 3
_SEARCH_CELLS = 16  # for each row before a fold, and each row after it
_ROUNDING_SHARE = 0.01  # of the error, that rotations may add in single precision

BudgetFor = Callable[[Stream], Budget]


def absorb(stream: Stream, block: Array, budget_for: BudgetFor) -> Stream:
    """Return the stream with a block (slices, ...) after it."""
    backend = stream.backend
    stream, block, total = _in_range(stream, block)
    ledger = replace(stream.ledger, total=stream.ledger.total + total)
    stream = replace(stream, ledger=ledger, length=stream.length + block.shape[0])
    budget, core = budget_for(stream), Slabs(backend, [block], energy=total)
    if stream.bases:
        stream, core = _on_bases(stream, core, budget) or (_without_bases(stream, budget), core)
    stream = _precise_enough(stream, budget)
    layer = Layer(backend.cast(core.whole(), stream.held_type))
    layer = layer._replace(energy=core.known_energy) if stream.held_type == stream.dtype else layer
    stream = _compacted(replace(stream, layers=(*stream.layers, layer)), budget)
    if stream.layers[-1].core is block:  # the caller may reuse it
        copied = layer._replace(core=backend.xp.asarray(block, copy=True))
        stream = replace(stream, layers=(*stream.layers[:-1], copied))
    return stream


def _in_range(stream: Stream, block: Array) -> tuple[Stream, Array, float]:
    """Rescale the stream and a block so that their squares neither overflow nor underflow.

    Return both, and the block's energy.
    """
    scaled = block if stream.unit == 1 else block * (1 / stream.unit)
    total = energy(stream.backend, scaled)
    if not in_range(stream.ledger.total + total, stream.dtype):
        magnitude = max(peak(stream.backend, block), math.sqrt(stream.ledger.total) * stream.unit)
        if magnitude:
            stream = stream.in_unit(unit_for(magnitude, stream.dtype))
            scaled = block * (1 / stream.unit)
            total = energy(stream.backend, scaled)
    return stream, scaled, total


def _on_bases(stream: Stream, block: Slabs, budget: Budget) -> tuple[Stream, Slabs] | None:
    """Project a block on the bases, grown if need be. None means that it is better held whole."""
    backend, cells, total = stream.backend, math.prod(block.shape), block.energy()
    goal = budget.for_block(stream, total).above(noise_floor(stream.dtype, total))
    work = {mode: (PASS + basis.shape[1]) / basis.shape[0] for mode, basis in stream.bases.items()}
    order = sorted(work, key=lambda mode: (work[mode], -mode))
    bases = {mode: backend.cast(stream.bases[mode], stream.dtype) for mode in order}
    if stream.noise is not None:
        usual = stream.noise * cells
        core, losses = project(block, bases, usual, SLIGHT * min(max(usual, goal.room), goal.most))
        lost = sum(losses.values())
        if lost <= goal.enough or (lost <= goal.most and abs(lost - usual) <= _STEADY * usual):
            return replace(stream, ledger=stream.ledger.with_loss("current", lost)), core
    rows = sum(layer.core.shape[0] for layer in stream.layers)
    fits_whole = 4 * rows * block.count(0) * stream.held_type.itemsize <= budget.memory
    may_hold = budget.is_bounded and fits_whole and not stream.is_full
    grown, ledger, lost = dict(stream.bases), stream.ledger, 0.0
    for done, (mode, held) in enumerate(bases.items()):
        (length, width), cap, left = held.shape, budget.caps[mode], len(bases) - done
        most = (goal.most - lost) * (_EARLY_MODE_SHARE if left > 1 else 1.0)
        own = Goal(most, (goal.enough - lost) / left, goal.room, goal.price, cap, max(8, cap // 3))
        narrow = max(_NARROW, length // _CELLS_PER_DIRECTION)
        narrow = narrow if done else min(narrow, length // _FIRST_SHRINKS)
        search = Search(limit=narrow if may_hold else MAX_LENGTH, seed=budget.seed)
        if (found := find_basis(block, total, mode, own, search, held)) is None:
            return None
        block, lost = found.core, lost + found.lost
        if found.directions.shape[1] > width:
            added = backend.cast(found.directions[:, width:], stream.held_type)
            grown[mode] = backend.xp.concat([grown[mode], added], axis=1)
            ledger = ledger.with_new_bases()
    # For a rank alone, searches go on until one finds nothing.
    noise = lost / cells if budget.is_bounded or ledger is stream.ledger else None
    stream = replace(stream, bases=grown, noise=noise, ledger=ledger.with_loss("current", lost))
    return stream, block


def _without_bases(stream: Stream, budget: Budget) -> Stream:
    """Return the same stream with its bases multiplied into its cores."""
    stream = _folded(stream, budget) if stream.layers else stream
    layers = _multiplied(stream, list(stream.bases.values()))
    return replace(stream, bases={}, layers=layers, ledger=stream.ledger.with_new_bases())


def _multiplied(stream: Stream, matrices: list[Array]) -> tuple[Layer, ...]:
    """Multiply each layer's core by one matrix along each of the modes 1, 2 and so on.

    An empty list changes nothing.
    """
    layers = []
    for core, segments, _ in stream.layers:
        leading = [matrix[:, :n] for matrix, n in zip(matrices, core.shape[1:], strict=False)]
        layers.append(Layer(mode_products(stream.backend, core, [None, *leading]), segments))
    return tuple(layers)


def _precise_enough(stream: Stream, budget: Budget) -> Stream:
    """Move the state to double precision before the rounding of its rotations can matter."""
    ledger = stream.ledger
    error = max(budget.allowance.tol or 0.0, relative(ledger.lost, ledger.total))
    if ledger.rounding + 4 * rotation_error(stream.dtype) < _ROUNDING_SHARE * error:
        return stream
    return stream.in_type(stream.backend.widest(stream.dtype))


def _compacted(stream: Stream, budget: Budget) -> Stream:
    """Make whichever cuts are due: of the newest slices, of all layers, and of all modes."""
    first = len(stream.layers)  # of the layers at the end that were never folded
    while first and not stream.layers[first - 1].segments:
        first -= 1
    cores = [layer.core for layer in stream.layers[first:]]
    least = _GROUP if stream.bases else _WHOLE_GROUP
    least = 2 if 8 * count_bytes(stream.backend, cores) > budget.memory else least
    is_wide = stream.is_full or not stream.bases
    if is_wide and least <= sum(core.shape[0] for core in cores) <= _LARGEST_GROUP:
        stream = _folded(stream, budget, first)
    if (rows := stream.core.shape[0]) >= max(stream.next_fold, _FOLD_ROWS):
        stream = _folded(stream, budget, limit=_widest_fold(stream, budget))
        rows = stream.core.shape[0]
        more = _DISTANT_FOLD_ROWS if stream.backend.distant else _FOLD_ROWS
        stream = replace(stream, next_fold=rows + max(rows, more))
    if budget.is_bounded and not stream.is_full and stream.nbytes > HELD_SHARE * budget.memory:
        room = stream.ledger.room(budget.when_full() * budget.allowed(stream.ledger))
        return replace(_cut_all_modes(stream, budget, room), is_full=True)
    is_too_wide = any(basis.shape[1] > budget.caps[mode] for mode, basis in stream.bases.items())
    return _cut_all_modes(stream, budget, 0.0) if is_too_wide else stream


def _widest_fold(stream: Stream, budget: Budget) -> int:
    """Return the most rows that a fold of all layers may leave, if it is to be worth its cost."""
    rows, cells = stream.core.shape[0], stream.core.count(0)
    if stream.bases and rows >= 2 * cells:  # half of the rows are sure to go
        return rows
    first_rows = stream.layers[0].core.shape[0]
    widest = max(_WIDEST_FOLD, 2 * first_rows) if stream.bases else _WIDEST_WHOLE_FOLD
    if stream.is_full:  # each row takes a new core's cells, and some more for the search
        each = (cells + _SEARCH_CELLS * rows) * stream.held_type.itemsize
        # A fold that removes most rows is made anyway: without it, the model would grow for ever.
        anyway = max(_NARROW, min(rows // _GREAT_GAIN, _WIDEST_FOLD // 2))
        widest = min(widest, max(anyway, int(HELD_SHARE * budget.memory / each)))
    return min(int(_FOLD_PAYS * rows), widest)


def _folded(stream: Stream, budget: Budget, first: int = 0, limit: int = MAX_LENGTH) -> Stream:
    """Fold the layers from `first` on, unless that would leave more than `limit` rows."""
    backend, layers = stream.backend, stream.layers[first:]
    tensor = cores_of(backend, layers)
    are_new = not any(layer.segments for layer in layers)
    same_bases = are_new and all(layer.core.shape[1:] == tensor.shape[1:] for layer in layers)
    kind: Kind = "orthogonal" if same_bases or not stream.ledger.earlier else "later"
    total, old = tensor.energy(), 0 if are_new else layers[0].length
    goal = replace(budget.for_growing(stream, kind, total, not are_new), cap=budget.caps[0])
    # New slices bring the rounding errors of the data's type, though the state's may be wider.
    goal = goal.above(noise_floor(stream.dtype, total) * (1 - old / stream.length))
    search = Search(limit=limit, seed=budget.seed)
    search = search._replace(guess=layers[0].core.shape[0]) if old else search
    if (found := find_basis(tensor, total, 0, goal, search)) is None:
        return stream
    ledger = stream.ledger.with_loss(kind, found.lost)
    ledger = ledger if are_new else ledger.rotated(stream.held_type)
    layer = combined(backend, layers, found.directions, found.core)
    return replace(stream, layers=(*stream.layers[:first], layer), ledger=ledger)


def _cut_all_modes(stream: Stream, budget: Budget, room: float) -> Stream:
    """Truncate all modes, and join the layers. That loses at most `room`, if the caps allow."""
    backend = stream.backend
    cut = shrink(stream.core, room if budget.is_bounded else None, budget.caps, budget.seed)
    assert cut is not None
    ledger = stream.ledger.with_loss("later", cut.lost).rotated(stream.held_type)
    first, *others = cut.within(backend, list(map(stream.bases.get, range(cut.core.ndim)))).factors
    layers = (combined(backend, stream.layers, first, Slabs(backend, [cut.core])),)
    bases = dict(enumerate(others, 1))
    return replace(stream, bases=bases, layers=layers, ledger=ledger, noise=None)


def join(first: Stream, second: Stream, budget_for: BudgetFor) -> Stream:
    """Return the stream of the first's slices followed by the second's."""
    unit = max((s.unit for s in (first, second) if s.ledger.total), default=1.0)
    backend, first, second = first.backend, first.in_unit(unit), second.in_unit(unit)
    ledger, length = first.ledger.joined(second.ledger), first.length + second.length
    both = replace(first, ledger=ledger, length=length, is_full=first.is_full or second.is_full)
    budget = budget_for(both)
    held_type = np.result_type(_precise_enough(both, budget).held_type, second.held_type)
    streams = [stream.in_type(held_type) for stream in (first, second)]
    for number, stream in enumerate(streams):
        if not stream.bases and (first.bases or second.bases):
            streams[number] = _cut_all_modes(stream, budget, budget.for_merge(stream.ledger))
    (first, second), bases, ours, theirs = streams, {}, [], []
    for mode, own in first.bases.items():
        bases[mode], parts = backend.qr(backend.xp.concat([own, second.bases[mode]], axis=1))
        ours.append(parts[:, : own.shape[1]])
        theirs.append(parts[:, own.shape[1] :])
    layers = _multiplied(first, ours) + _multiplied(second, theirs)
    ledger = first.ledger.joined(second.ledger)
    both = replace(both, held_type=held_type, bases=bases, layers=layers, ledger=ledger)
    if bases:
        both = replace(both, ledger=ledger.rotated(held_type))
        both = _cut_all_modes(both, budget, budget.for_merge(ledger))
    return _compacted(both, budget)
