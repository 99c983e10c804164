"""Hashing and circular convolution. Nothing here works in place, so gradients can flow."""

import functools
import math
import operator
from collections.abc import Sequence

import numpy as np

from tensorsketch._linalg.multilinear import mode_products
from tensorsketch_backends import Array, Backend

from ._hashing import Hashes, hashes


def hash_axis(backend: Backend, array: Array, axis: int, found: Hashes, size: int) -> Array:
    """Return the count sketch of one axis."""
    xp, turned = backend.xp, backend.xp.moveaxis(array, axis, 0)
    sums = backend.bucket_sums(xp.reshape(turned, (turned.shape[0], -1)), *found, size)
    return xp.moveaxis(xp.reshape(sums, (size, *turned.shape[1:])), 0, axis)


def hash_modes(
    backend: Backend, array: Array, sizes: Sequence[int | None], seed: int, repeat: int = 0
) -> Array:
    """Return one repeat's count sketch of the last axes, which have a size or None each."""
    first = array.ndim - len(sizes)
    for mode, size in enumerate(sizes):
        if size is not None:  # a compiler may trace lengths, but hashes need their values
            found = hashes(seed, mode, repeat, np.arange(int(array.shape[first + mode])), int(size))
            array = hash_axis(backend, array, first + mode, found, int(size))
    return array


def spectrum(backend: Backend, array: Array, axes: Sequence[int]) -> Array:
    """Transform some axes. For real data the last of them is halved."""
    for axis in reversed(axes):
        real = backend.dtype_of(array).kind != "c"
        array = (backend.xp.fft.rfft if real else backend.xp.fft.fft)(array, axis=axis)
    return array


def from_spectrum(backend: Backend, array: Array, sizes: dict[int, int], real: bool) -> Array:
    """Undo `spectrum`, for axes of these sizes."""
    for axis, size in sizes.items():
        halved = real and axis == max(sizes)
        array = (backend.xp.fft.irfft if halved else backend.xp.fft.ifft)(array, n=size, axis=axis)
    return array


def product(arrays: Sequence[Array]) -> Array:
    """Multiply arrays element by element."""
    return functools.reduce(operator.mul, arrays)


def convolved_tucker(backend: Backend, core: Array, sketches: Sequence[Array]) -> Array:
    """Return the paper's equation 7: a core's sum over convolutions of its factors' sketches.

    The sketches are (size, rank). Modes of the core past them are kept, after the first.
    """
    xp, real = backend.xp, backend.dtype_of(core).kind != "c"
    first, *others = (spectrum(backend, sketch, [0]) for sketch in sketches)
    flat = backend.cast(xp.reshape(core, (core.shape[0], -1)), backend.dtype_of(first))
    values = backend.matmul(first, flat)
    for rows in others:
        values = rows[:, None, :] @ xp.reshape(values, (*rows.shape, -1))
    values = xp.reshape(values, (first.shape[0], *core.shape[len(sketches) :]))
    return from_spectrum(backend, values, {0: sketches[0].shape[0]}, real)


def convolved_rows(
    backend: Backend, matrices: Sequence[Array], found: Sequence[Hashes], size: int
) -> Array:
    """Return the count sketch of the outer product of the matrices' rows, row by row."""
    pairs, real = zip(matrices, found, strict=True), backend.dtype_of(matrices[0]).kind != "c"
    spectra = [spectrum(backend, hash_axis(backend, m, 1, own, size), [1]) for m, own in pairs]
    return from_spectrum(backend, product(spectra), {1: size}, real)


def tucker_inner(backend: Backend, batch: Array, core: Array, factors: Sequence[Array]) -> Array:
    """Return each sample's inner products with a Tucker tensor, whose last mode is kept."""
    small = mode_products(backend, batch, [None, *(factor.T for factor in factors[:-1])])
    width = math.prod(core.shape[:-1])
    flat = backend.xp.reshape(small, (batch.shape[0], width))
    return flat @ backend.xp.reshape(core, (width, -1)) @ factors[-1].T


def median(backend: Backend, values: Array) -> Array:
    """Return the median along axis 0, of real and imaginary parts apart."""
    xp, count = backend.xp, values.shape[0]
    if count == 1:
        return values[0, ...]
    if backend.dtype_of(values).kind == "c":
        return backend.complex(median(backend, xp.real(values)), median(backend, xp.imag(values)))
    ordered = xp.sort(values, axis=0)
    return ordered[(count - 1) // 2, ...] / 2 + ordered[count // 2, ...] / 2


def flat_places(buckets: Sequence[Array], sizes: Sequence[int]) -> Array:
    """Return places in C order, from broadcast buckets."""
    places = np.zeros(1, np.int64)
    for bucket, size in zip(buckets, sizes, strict=True):
        places = places * size + bucket
    return places
