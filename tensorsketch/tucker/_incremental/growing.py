"""The growing mode's factor, with its rotations deferred."""

from typing import NamedTuple

from tensorsketch_backends import Array, Backend


class Segment(NamedTuple):
    """Rows of the factor, and the rotation that all earlier rows still await."""

    rotation: Array
    rows: Array


History = tuple[Segment, ...]


def extend(backend: Backend, history: History, rotation: Array, rows: Array) -> History:
    """Return the factor `[history @ rotation; rows]`.

    Rotating every old row each time would be quadratic in the stream's length. Segments
    are joined only when they are of like size, so a row is rotated about log(length) times.
    """
    last = Segment(rotation, rows)
    while history and history[-1].rows.shape[0] <= 2 * last.rows.shape[0]:
        history, last = history[:-1], _join(backend, history[-1], last)
    return (*history, last)


def factor(backend: Backend, history: History) -> Array:
    """Return the factor as one matrix."""
    whole = history[-1]
    for earlier in reversed(history[:-1]):
        whole = _join(backend, earlier, whole)
    return whole.rows


def _join(backend: Backend, first: Segment, second: Segment) -> Segment:
    rows = backend.xp.concat([backend.matmul(first.rows, second.rotation), second.rows])
    return Segment(first.rotation @ second.rotation, rows)
