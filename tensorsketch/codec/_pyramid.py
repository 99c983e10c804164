"""The wavelet pyramid of several modes together: only what is smooth along all is split again.

It keeps an edge local, where a transform of each mode by itself smears the edge along the others.
It is nearly orthonormal, but not exactly, so its errors must be measured on decoded values.

References
----------
Antonini, Barlaud, Mathieu and Daubechies, "Image coding using wavelet transform", IEEE Trans.
Image Process. 1 (1992), for the CDF 9/7 filters and the pyramid.
"""

import functools
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from tensorsketch._base.arrays import CPU, count_bytes, cut_axis
from tensorsketch._linalg.multilinear import pad
from tensorsketch_backends import Array, Backend

from ._crossing import host_product

SHORTEST = 8  # of a mode that is split
# A product is faster than lifting steps for so many coefficients of a mode, on the host. A longer
# mode has no matrix. Other devices gain more from few calls, and use one wherever they can.
_MOST_BY_PRODUCT, _LONGEST_MATRIX = 160, 512
_LIFTING = (-1.586134342059924, -0.052980118572961, 0.882911075530934, 0.443506852043971)
_GAIN = 1.149604398860241


def half(length: int) -> int:
    """Return the length of a mode's smooth part."""
    return (length + 1) // 2


def _lift(backend: Backend, halves: list[Array], mode: int, number: int, sign: int) -> None:
    """Do or undo one lifting step on the even and the odd entries, mirrored at both ends."""
    odd = 1 - number % 2
    own, other = halves[odd], halves[1 - odd]
    before = [] if odd else [cut_axis(other, mode, slice(0, 1))]
    lacking = own.shape[mode] + 1 - other.shape[mode] - len(before)
    after = [cut_axis(other, mode, slice(-1, None))] * lacking
    beside = backend.xp.concat([*before, other, *after], axis=mode)
    sums = cut_axis(beside, mode, slice(0, -1)) + cut_axis(beside, mode, slice(1, None))
    sums *= sign * _LIFTING[number]
    sums += own
    halves[odd] = sums


def _split_by_lifting(backend: Backend, tensor: Array, mode: int) -> Array:
    halves = [cut_axis(tensor, mode, slice(first, None, 2)) for first in (0, 1)]
    for number in range(len(_LIFTING)):
        _lift(backend, halves, mode, number, 1)
    return backend.xp.concat([halves[0] * _GAIN, halves[1] / _GAIN], axis=mode)


def _merged_by_lifting(backend: Backend, core: Array, mode: int) -> Array:
    xp, length = backend.xp, core.shape[mode]
    smooth, details = slice(0, half(length)), slice(half(length), None)
    halves = [cut_axis(core, mode, smooth) / _GAIN, cut_axis(core, mode, details) * _GAIN]
    for number in reversed(range(len(_LIFTING))):
        _lift(backend, halves, mode, number, -1)
    pairs = xp.stack([halves[0], pad(backend, halves[1], halves[0].shape)], axis=mode + 1)
    merged = xp.reshape(pairs, (*core.shape[:mode], -1, *core.shape[mode + 1 :]))
    return backend.contiguous(cut_axis(merged, mode, slice(0, length)))


@functools.lru_cache(maxsize=64)
def _matrix(length: int, inverse: bool) -> Array:
    return (_merged_by_lifting if inverse else _split_by_lifting)(CPU, np.eye(length), 0)


def _lifts(backend: Backend, length: int, coefficients: int) -> bool:
    return length > _LONGEST_MATRIX or (backend is CPU and coefficients > _MOST_BY_PRODUCT)


def _in_pieces(
    backend: Backend, lifting: Callable[[Backend, Array, int], Array], tensor: Array, mode: int
) -> Array:
    """Lift a part of another mode at a time, so that the steps stay in the cache."""
    others = [axis for axis, length in enumerate(tensor.shape) if axis != mode and length > 1]
    if not others:
        return lifting(backend, tensor, mode)
    axis = others[0]
    runs = backend.split(
        tensor.shape[axis], 2 * count_bytes(backend, [tensor]) // tensor.shape[axis]
    )
    return backend.piecewise(
        lambda run: [lifting(backend, cut_axis(tensor, axis, run), mode)], runs, axis
    )[0]


def _split(backend: Backend, tensor: Array, mode: int, rows: Array | None) -> Array:
    """Return a mode's smooth part and then its details, or only some rows of that."""
    length = tensor.shape[mode]
    if _lifts(backend, length, length if rows is None else len(rows)):
        tensor = _in_pieces(backend, _split_by_lifting, tensor, mode)
        return tensor if rows is None else backend.take(tensor, rows, mode)
    matrix = _matrix(length, inverse=False)[slice(None) if rows is None else rows]
    return host_product(backend, tensor, matrix, mode)


def _merged(backend: Backend, core: Array, mode: int, length: int) -> Array:
    """Undo `_split`, given only the first coefficients if the others are zero."""
    if _lifts(backend, length, core.shape[mode]):
        core = pad(backend, core, (*core.shape[:mode], length))
        return _in_pieces(backend, _merged_by_lifting, core, mode)
    return host_product(backend, core, _matrix(length, inverse=True)[:, : core.shape[mode]], mode)


def _halves(lengths: Mapping[int, int]) -> dict[int, int]:
    """Return the smooth part's length along each mode that is long enough to split."""
    return {mode: half(length) for mode, length in lengths.items() if length >= SHORTEST}


def _corner(tensor: Array, sides: Mapping[int, int]) -> Array:
    return tensor[tuple(slice(min(n, sides.get(mode, n))) for mode, n in enumerate(tensor.shape))]


def _with_corner(backend: Backend, tensor: Array, corner: Array) -> Array:
    """Give a tensor another leading corner, in place if it can. It is padded if that is larger."""
    tensor = pad(backend, tensor, corner.shape)
    if backend is CPU or backend.distant:
        tensor[tuple(map(slice, corner.shape))] = corner
        return tensor
    for mode in reversed(range(tensor.ndim)):
        if corner.shape[mode] < tensor.shape[mode]:
            beside = _corner(tensor, dict(enumerate(corner.shape[:mode])))
            rest = cut_axis(beside, mode, slice(corner.shape[mode], None))
            corner = backend.xp.concat([corner, rest], axis=mode)
    return corner


def forward(
    backend: Backend, tensor: Array, modes: Sequence[int], rows: Mapping[int, Array] | None = None
) -> Array:
    """Return the coefficients. Each level's smooth part is the leading corner.

    With `rows`, only those are made along each mode. They must begin with all of its smooth part.
    """
    halves = _halves({mode: tensor.shape[mode] for mode in modes})
    for mode in halves:
        tensor = _split(backend, tensor, mode, None if rows is None else rows[mode])
    if not _halves(halves):
        return tensor
    return _with_corner(backend, tensor, forward(backend, _corner(tensor, halves), list(halves)))


def inverse(backend: Backend, core: Array, lengths: Mapping[int, int]) -> Array:
    """Undo `forward` from a leading corner of the core, which may be written to."""
    halves = _halves(lengths)
    if _halves(halves):
        core = _with_corner(backend, core, inverse(backend, _corner(core, halves), halves))
    for mode in sorted(halves, key=lambda m: 1 / core.shape[m] - 1 / lengths[m]):
        core = _merged(backend, core, mode, lengths[mode])
    return core
