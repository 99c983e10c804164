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
from tensorsketch_backends._gradients import differentiable

from ._operands import check_batch


def _slices_first(order: int, batch: int) -> list[int]:
    return [*range(batch), *range(order - 1, batch + 1, -1), batch, batch + 1]


@differentiable
def unfold(tensor: Array, *, batch: int = 0) -> Array:
    """Stack the frontal slices into one matrix.

    Returns
    -------
    array, (rows x slices, columns)

    Examples
    --------
    >>> unfold(np.array([[[1, 2, 3]]])).tolist()
    [[1], [2], [3]]
    """
    backend, array = as_array(tensor, "tensor")
    batch = check_batch(batch, array.shape, "tensor")
    shape = (*array.shape[:batch], -1, array.shape[batch + 1])
    with backend.scope():
        return backend.xp.reshape(permute(array, _slices_first(array.ndim, batch)), shape)


@differentiable
def fold(matrix: Array, shape: Sequence[int], *, batch: int = 0) -> Array:
    """Undo `unfold`, for a tensor of this shape. That includes the axes of any batch.

    Returns
    -------
    array
        Of this `shape`.

    Examples
    --------
    >>> fold(np.array([[1], [2], [3]]), (1, 1, 3)).tolist()
    [[[1, 2, 3]]]
    """
    backend, array = as_array(matrix, "matrix")
    lengths = checks.per_mode("shape", shape, len(checks.shape(shape)))
    batch = check_batch(batch, lengths, "the tensor")
    rows, columns, *tubes = lengths[batch:]
    expected = (*lengths[:batch], rows * math.prod(tubes), columns)
    if tuple(array.shape) != expected:
        raise ValueError(
            f"matrix has shape {tuple(array.shape)}, but {lengths} unfolds to {expected}"
            + ": the shape must begin with the batch's axes" * bool(batch)
        )
    order = _slices_first(len(lengths), batch)
    with backend.scope():
        return permute(backend.xp.reshape(array, tuple(lengths[a] for a in order)), inverse(order))


@differentiable
def bcirc(tensor: Array, *, batch: int = 0) -> Array:
    """Return the block-circulant matrix: `unfold(tprod(a, b)) == bcirc(a) @ unfold(b)`.

    Returns
    -------
    array, (rows x slices, columns x slices)

    Examples
    --------
    >>> bcirc(np.array([[[1, 2, 3]]])).tolist()
    [[1, 3, 2], [2, 1, 3], [3, 2, 1]]
    """
    backend, array = as_array(tensor, "tensor")
    batch = check_batch(batch, array.shape, "tensor")
    (rows, columns, *tubes), xp = array.shape[batch:], backend.xp
    count = math.prod(tubes)
    nbytes = math.prod(array.shape) * count * backend.dtype_of(array).itemsize
    check_fits(backend, nbytes, "the block-circulant matrix", "use tprod, which never forms it")
    which, stride = np.zeros((count, count), int), 1
    for length in tubes:
        index = np.arange(count) // stride % length
        which, stride = which + (index[:, None] - index) % length * stride, stride * length
    with backend.scope():
        slices = xp.reshape(unfold(array, batch=batch), (-1, count, rows, columns))
        blocks = backend.take(slices, which.ravel(), 1)
        grid = permute(xp.reshape(blocks, (-1, count, count, rows, columns)), (0, 1, 3, 2, 4))
        return xp.reshape(grid, (*array.shape[:batch], count * rows, count * columns))
