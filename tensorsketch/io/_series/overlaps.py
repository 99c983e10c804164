"""Check that the pieces of a variable agree where they lie on each other."""

import functools
import math
from collections.abc import Callable, Iterator

import numpy as np

from tensorsketch._base.arrays import CPU, spans
from tensorsketch_backends import Array

from .arrangement import Arrangement, compact, overlapping
from .joined import Mosaic, Piece, index_of, steps_of
from .labelling import agree, meaning
from .survey import Part


def first_clash(mosaic: Mosaic, arrangement: Arrangement) -> tuple[Part, Part] | None:
    """Return two parts whose pieces lie on each other and differ, if there are any."""
    joined, key = arrangement.axes, mosaic.key
    if mosaic.axes == (key,) and arrangement.is_matched(key):
        return None
    pieces = {piece.part: piece for piece in mosaic.pieces}
    read = functools.lru_cache(2)(functools.partial(_meant, mosaic, pieces))
    for first, second in overlapping(pieces, (joined[a] for a in mosaic.axes if a in joined)):
        if not _agree(mosaic, pieces[first], pieces[second], read):
            return first, second
    return None


def _meant(
    mosaic: Mosaic, pieces: dict[Part, Piece], part: Part, steps: tuple[int, ...] | None
) -> tuple[Array, Array]:
    """Return the meaning of a piece, or of some of its steps along the first axis."""
    piece = pieces[part]
    if steps is None:
        stored = next(mosaic.blocks_of(piece, None, slice(0)))
    else:
        stored = steps_of(mosaic, piece, 0, np.array(steps))
    return meaning(piece.entry, stored, mosaic.pieces[0].entry)


def _shared_cells(first: Piece, second: Piece) -> Iterator[list[list[Array]]]:
    """Yield boxes of the cells that two pieces share: each one's own steps along each axis."""
    pairs = zip(first.positions, second.positions, strict=True)
    steps = [np.intersect1d(*pair, assume_unique=True, return_indices=True)[1:] for pair in pairs]
    size = math.prod(len(ours) for ours, _ in steps[1:])
    for run in spans(len(steps[0][0]), max(1, CPU.block_bytes // (8 * size or 1))):
        yield [[steps[0][n][run], *(pair[n] for pair in steps[1:])] for n in (0, 1)]


def _agree(
    mosaic: Mosaic,
    first: Piece,
    second: Piece,
    read: Callable[[Part, tuple[int, ...] | None], tuple[Array, Array]],
) -> bool:
    """Say whether two pieces are the same where they overlap. A store's is within its bound."""
    is_label, bound = first.entry.is_label, first.part.bounds.get(mosaic.key, {})
    if first.entry is second.entry and first.entry.values is not None:
        pairs = zip(first.positions, second.positions, mosaic.axes, strict=True)
        if all(axis not in first.entry.axes or np.array_equal(a, b) for a, b, axis in pairs):
            return True
    if not mosaic.axes:
        return agree(read(first.part, None), read(second.part, None), is_label)
    squares, count = 0.0, 0
    for boxes in _shared_cells(first, second):
        found = []
        for piece, (steps, *others) in zip((first, second), boxes, strict=True):
            sides = [len(steps), *map(len, piece.positions[1:])]
            index = index_of([range(len(steps)), *map(compact, others)])
            meant = read(piece.part, tuple(steps.tolist()))
            found.append(tuple(np.broadcast_to(array, sides)[index] for array in meant))
        (ours, our_gaps), (theirs, their_gaps) = found
        if agree((ours, our_gaps), (theirs, their_gaps), is_label):
            count += int((~our_gaps).sum())
        elif not bound or not np.array_equal(our_gaps, their_gaps):
            return False
        else:
            errors = np.abs(ours.astype(np.result_type(ours, float)) - theirs)[ours != theirs]
            limits = bound.get("max_error", math.inf)
            if "relative_error" in bound:
                limits = bound["relative_error"] * np.abs(theirs[ours != theirs].astype(complex))
            if (errors > limits).any():
                return False
            squares, count = squares + float(np.sum(errors**2)), count + int((~our_gaps).sum())
    return not squares or math.sqrt(squares / count) <= bound.get("rmse", math.inf)
