"""Find a value that fills whole regions of a tile, such as the zeros around a brain in its scan.

A transform spends many bytes on the cliff at the edge of such a floor. A mask may be cheaper.
"""

import math
from typing import NamedTuple

import numpy as np

from tensorsketch._linalg.sampling import spread_evenly
from tensorsketch_backends import Array, Backend

from ._bound import Bound
from ._crossing import sample_size
from ._quantiser import sample_of

_LEAST_SHARE = 0.05  # of the cells
_SHORTEST_RUN = 4  # the mean along a fibre. A value in shorter runs is scattered, and is no floor
_CELLS = 1 << 15  # in the fibres that are looked at, along each mode
# Between two neighbours of which one is on the floor: the bytes that the cliff takes each time
# that its square doubles, and the bytes of the mask.
_CLIFF_BYTES, _MASK_BYTES = 0.25, 0.3


class Floor(NamedTuple):
    """A value, and about the bytes that a transform saves if its cells are set aside."""

    value: float
    saving: float


def floor_of(backend: Backend, tile: Array, bound: Bound) -> Floor | None:
    """Return a finite tile's most common value, if it may be worth a mask."""
    values, counts = np.unique(sample_of(backend, tile, 1024), return_counts=True)
    if counts.max() < _LEAST_SHARE * counts.sum() or len(values) == 1:
        return None
    value, step = values[counts.argmax()], bound.size * (1.8 if bound.each else 3.4)
    cells, saving, on_floor, edges = math.prod(tile.shape), 0.0, 0, 0
    for mode, length in enumerate(tile.shape):
        count = cells // length
        drawn = min(count, max(1, sample_size(backend, cells, _CELLS) // length))
        rows = backend.to_host(backend.pick_fibres(tile, mode, spread_evenly(drawn, count)))
        flat = rows == value
        with np.errstate(all="ignore"):  # near the largest floats it is NaN, and there is no floor
            doublings = np.log2(1 + np.minimum((np.diff(rows.astype(float)) / step) ** 2, 1e30))
        cliffs, inside = doublings[np.diff(flat)], doublings[~(flat[:, 1:] | flat[:, :-1])]
        gains = _CLIFF_BYTES * (cliffs - inside.sum() / max(1, len(inside))) - _MASK_BYTES
        saving += float(gains.sum()) * count / drawn
        on_floor, edges = on_floor + int(flat.sum()), edges + len(cliffs)
    is_floor = saving > 0 and 2 * on_floor >= _SHORTEST_RUN * edges
    return Floor(value.item(), saving) if is_floor else None
