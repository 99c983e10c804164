"""The paper's maps, which depend on the data: a frontal slice times a random matrix."""

import dataclasses

import numpy as np

from tensorsketch._base import checks
from tensorsketch._base.arrays import as_array, refuse_values
from tensorsketch.maps import RandomMap
from tensorsketch_backends import Array

_FAINTEST = 1e-9  # beside the strongest: a direction that rounding leaves the same everywhere


def check_guide(guide: Array | None, shape: checks.Shape) -> Array | None:
    """Return a `guide` argument as a matrix of our own on the host, in double precision."""
    if guide is None:
        return None
    backend, array = as_array(guide, "guide")
    if None in shape[:2]:
        raise ValueError(f"a guide needs the first two sides to be fixed, but the shape is {shape}")
    if tuple(array.shape) != shape[:2]:
        raise ValueError(
            f"guide has shape {tuple(array.shape)}, but must have the tensor's first two sides, "
            f"{shape[:2]}: give a frontal slice, such as data[:, :, 0]"
        )
    with backend.scope():
        host = backend.to_host(array)
    matrix = np.array(host, np.result_type(host, float))
    if not np.isfinite(matrix).all():
        refuse_values(matrix, "guide", matrix.dtype)
    return matrix


@dataclasses.dataclass(frozen=True, eq=False)
class GivenMap:
    """A map whose rows are all at hand."""

    matrix: Array

    @property
    def size(self) -> int:
        """The number of columns."""
        return self.matrix.shape[1]

    def rows(self, positions: Array) -> Array:
        """Return the rows at the positions."""
        return self.matrix[positions]


def guided(guide: Array, side: int, maps: dict[str, RandomMap]) -> dict[str, GivenMap]:
    """Return the guide (side 0) or its transpose (side 1) times each map, made orthogonal.

    The paper leaves the products as they are. They have the same spans, but weigh the core's
    equations unevenly: that costs some accuracy, and all of it in float32 beside a large mean.

    If a product has fewer directions than columns, none is returned: the guide cannot serve.
    """
    peak = abs(guide).max()
    if not peak:
        return {}
    matrix = guide.real / peak + guide.imag / peak  # maps must be real to commute with a transform
    matrix = matrix.T if side else matrix
    blank, found = np.flatnonzero(~matrix.any(axis=1)), {}
    for name, random in maps.items():
        product = matrix @ random.rows(np.arange(matrix.shape[1]))
        u, values, vh = np.linalg.svd(product, full_matrices=False)
        if values[-1] <= _FAINTEST * values[0]:
            return {}
        rows = u @ vh * np.sqrt(len(matrix) - len(blank))  # of variance 1, as random maps are
        rows[blank] = random.rows(blank)  # or the sketch would be blind to those rows
        found[name] = GivenMap(rows)
    return found
