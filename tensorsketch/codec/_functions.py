"""`encode` and `decode`."""

import functools
import math
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from tensorsketch._base.arrays import CPU, as_array
from tensorsketch_backends import Array, Backend, Device, get_backend

from . import _stream
from ._effort import EFFORTS, EffortName
from ._settings import Settings, ShareOf

Bytes: TypeAlias = bytes | bytearray | memoryview


def encode(
    array: Array,
    *,
    max_error: float | None = None,
    rmse: float | None = None,
    tol: float | None = None,
    relative_to: ShareOf | None = None,
    effort: EffortName = "default",
    missing_values: Sequence[float] = (),
    valid_range: tuple[float | None, float | None] | None = None,
    keep: Sequence[float] = (),
) -> bytes:
    """Compress an array to bytes, within one bound on the error. A bound of 0 is lossless.

    The bound holds on the decoded values, in the array's own type, on any machine. NaN and
    infinities come back exactly, and no value leaves the array's range.

    Parameters
    ----------
    array : array
        Of any shape, numeric type and array library. It is transformed on its own device.
        A tensor of bfloat16 or float8 is coded as float32, and comes back so.
    max_error : float, optional
        The most that any cell may be off by.
    rmse : float, optional
        The root mean square error to stay within, over the finite cells.
    tol : float, optional
        The relative Frobenius error to stay within.
    relative_to : {"std", "range", "value"}, optional
        Makes `max_error` or `rmse` a share of the finite cells' standard deviation or range.
        Here and for `tol`, a fill value far from the rest, such as -9999, is taken as one of the
        `missing_values`, with a warning. With "value", `max_error` is a share of each cell's own
        value, and signs and zeros stay exact.
    effort : {"default", "fast", "best"}
        How long to search for a small stream. Any is decoded in the same way.
    missing_values, valid_range : optional
        Cells with these values, or outside these limits, are treated as NaN is: they come back
        exactly, count in no error or measure, and no other cell becomes one of them. The numbers
        are rounded to the array's type. A complex cell is missing if either part is.
    keep : sequence of float, optional
        Values, such as 0, that come back exactly, and that no other cell becomes.

    Returns
    -------
    bytes
        The stream, which holds the array's shape and type. `decode` reads it.

    Examples
    --------
    >>> import numpy as np
    >>> field = np.sin(np.arange(90)[:, None] / 9 + np.arange(180) / 20)
    >>> stream = encode(field, max_error=0.001)
    >>> len(stream) < field.nbytes / 100, bool(abs(decode(stream) - field).max() <= 0.001)
    (True, True)
    """
    given = (max_error, rmse, tol, relative_to, effort, missing_values, valid_range, keep)
    return encode_with(Settings.checked(*given), array)


def encode_with(
    settings: Settings,
    array: Array,
    watch: _stream.Watcher | None = None,
    device: Backend | None = None,
) -> bytes:
    """Do `encode`. An array on the host may be transformed on a `device`."""
    backend, array = as_array(array, "array")
    dtype = backend.dtype_of(array).newbyteorder("=")
    if dtype not in _stream.TYPES:
        raise TypeError(f"the codec has no type {array.dtype}: convert the array first")
    if backend is not CPU and dtype == "float32" and array.dtype != backend.xp.float32:
        settings = settings.rounded(functools.partial(_nearest, backend, array.dtype))
        array = backend.cast(array, dtype)  # from bfloat16 or float8, exactly
    device = device if device and backend is CPU else backend
    if not device.supports(dtype) or dtype.kind == "u":  # few libraries can compute in these
        backend, device, array = CPU, CPU, backend.to_host(array)

    def stream() -> bytes:
        with device.scope():
            bound = settings.bound_for(backend, array)
            return _stream.encode(device, array, bound, EFFORTS[settings.effort], watch)

    return device.retrying(stream)


def _nearest(backend: Backend, short: object, number: float) -> float:
    """Round a number to a library's short floating type. One that overflows stays as it is."""
    with np.errstate(over="ignore"):
        single = backend.from_host(np.array(number, "float32"))
    rounded = float(backend.to_host(backend.xp.astype(single, short)))
    return rounded if math.isfinite(rounded) else number


def decode(stream: Bytes, *, device: Device = None) -> Array:
    """Return the array that `encode` was given, in its shape and type, within its bound.

    A stream that is damaged, cut short, too large for memory or newer raises a ValueError.

    Parameters
    ----------
    stream : bytes
    device : optional
        Where to decode it, and leave it; by default "cpu".

    Returns
    -------
    array
        Of the shape and type that were encoded, in native byte order, on `device`.

    Examples
    --------
    >>> decode(encode([1, 2, 3], max_error=0)).tolist()
    [1, 2, 3]
    """
    return decode_within(stream, None, device)


def decode_within(stream: Bytes, most_cells: int | None, device: Device = None) -> Array:
    """Do `decode`, for a caller that knows how large the array can be."""
    try:
        content = memoryview(stream).cast("B")
    except TypeError:
        raise TypeError(f"the stream must be bytes, not {type(stream).__name__}") from None
    backend = CPU if device is None else get_backend(device)
    with backend.scope(), np.errstate(all="ignore"):
        return backend.retrying(lambda: _stream.decode(backend, content, most_cells))
