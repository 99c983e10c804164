"""The codec for numcodecs, and so for Zarr 2."""

from collections.abc import Sequence
from typing import Any

from numcodecs.abc import Codec
from numcodecs.compat import ensure_contiguous_ndarray, ensure_ndarray, ndarray_copy

from tensorsketch._base import checks
from tensorsketch_backends import Array

from ._effort import EffortName
from ._functions import Bytes, decode, encode_with
from ._settings import NAME, Settings, ShareOf


class NumCodec(Codec):  # type: ignore[misc]
    """A numcodecs codec, with the arguments of `encode`. Each chunk meets the bound.

    Give it arrays with their shape and type: as Zarr 2's compressor, with no filter before it.
    It is not told of a store's padding, which counts in `rmse` and `tol` unless it is NaN.

    Examples
    --------
    >>> import numpy as np
    >>> codec = NumCodec(max_error=0)
    >>> codec.decode(codec.encode(np.arange(3))).tolist()
    [0, 1, 2]
    """

    __module__ = "tensorsketch.codec"
    codec_id = NAME
    keep: Sequence[float] = ()  # for pickles that are older than it

    def __init__(
        self,
        *,
        max_error: float | None = None,
        rmse: float | None = None,
        tol: float | None = None,
        relative_to: ShareOf | None = None,
        effort: EffortName = "default",
        keep: Sequence[float] = (),
    ) -> None:
        self.max_error, self.rmse, self.tol = map(checks.scalar, (max_error, rmse, tol))
        self.relative_to, self.effort = relative_to, effort
        self.keep = keep
        self.keep = self._settings().keep

    def _settings(self) -> Settings:
        bounds = (self.max_error, self.rmse, self.tol, self.relative_to)
        return Settings.checked(*bounds, self.effort, keep=self.keep)

    def get_config(self) -> dict[str, Any]:
        """Return the codec's `id` and arguments, as a dict that JSON can hold."""
        return {"id": NAME, **self._settings().as_json()}

    def encode(self, buf: Array) -> bytes:
        """Return an array's stream, as bytes. An array in Fortran order is coded transposed."""
        settings, array = self._settings(), ensure_ndarray(buf)
        if settings.target.bound and isinstance(buf, bytes | bytearray):
            raise TypeError("a lossy codec needs an array with its type, but was given plain bytes")
        if not array.dtype.isnative:  # the reader would take the decoded bytes for swapped ones
            raise TypeError(f"the codec gives native byte order back: convert {array.dtype} first")
        fortran = array.flags.f_contiguous and not array.flags.c_contiguous
        return encode_with(settings, array.T if fortran else array)

    def decode(self, buf: Bytes, out: Array | None = None) -> Array:
        """Return the NumPy array, in `out` if given, with its cells in their order in memory."""
        return ndarray_copy(decode(ensure_contiguous_ndarray(buf)), out)
