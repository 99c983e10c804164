"""The block-circulant matrices that define the t-product under the DFT.

Frontal slices are numbered with axis 2 fastest, which at order 4 and up is the usual
recursive definition carried down to matrices.
"""

import math
from collections.abc import Sequence

import numpy as np

from tensorsketch._base import checks
from tensorsketch._base.arrays import as_array, inverse, permute
from tensorsketch._base.errors import check_fits
from tensorsketch_backends import Array


def _slices_first(order: int) -> list[int]:
    return [*range(order - 1, 1, -1), 0, 1]


def unfold(tensor: Array) -> Array:
    """Stack the frontal slices into a matrix of shape (rows x slices, columns).

    Examples
    --------
    >>> unfold(np.array([[[1, 2, 3]]])).tolist()
    [[1], [2], [3]]
    """
    backend, array = as_array(tensor, "tensor")
    checks.shape(tuple(array.shape))
    with backend.scope():
        return backend.xp.reshape(permute(array, _slices_first(array.ndim)), (-1, array.shape[1]))


def fold(matrix: Array, shape: Sequence[int]) -> Array:
    """Undo `unfold`, for a tensor of this shape.

    Examples
    --------
    >>> fold(np.array([[1], [2], [3]]), (1, 1, 3)).tolist()
    [[[1, 2, 3]]]
    """
    backend, array = as_array(matrix, "matrix")
    lengths = checks.per_mode("shape", shape, len(checks.shape(shape)))
    expected = (math.prod(lengths) // lengths[1], lengths[1])
    if tuple(array.shape) != expected:
        raise ValueError(
            f"matrix has shape {tuple(array.shape)}, but {lengths} unfolds to {expected}"
        )
    order = _slices_first(len(lengths))
    with backend.scope():
        return permute(backend.xp.reshape(array, tuple(lengths[a] for a in order)), inverse(order))


def bcirc(tensor: Array) -> Array:
    """Return the block-circulant matrix: `unfold(tprod(a, b)) == bcirc(a) @ unfold(b)`.

    Examples
    --------
    >>> bcirc(np.array([[[1, 2, 3]]])).tolist()
    [[1, 3, 2], [2, 1, 3], [3, 2, 1]]
    """
    backend, array = as_array(tensor, "tensor")
    checks.shape(tuple(array.shape))
    (rows, columns, *tubes), xp = array.shape, backend.xp
    count = math.prod(tubes)
    nbytes = rows * columns * count**2 * backend.dtype_of(array).itemsize
    check_fits(backend, nbytes, "the block-circulant matrix", "use tprod, which never forms it")
    which, stride = np.zeros((count, count), int), 1
    for length in tubes:
        index = np.arange(count) // stride % length
        which, stride = which + (index[:, None] - index) % length * stride, stride * length
    with backend.scope():
        blocks = backend.take(xp.reshape(unfold(array), (count, rows, columns)), which.ravel(), 0)
        grid = permute(xp.reshape(blocks, (count, count, rows, columns)), (0, 2, 1, 3))
        return xp.reshape(grid, (count * rows, count * columns))
