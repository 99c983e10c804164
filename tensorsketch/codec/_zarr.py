"""The codec for Zarr 3."""

import asyncio
import dataclasses
import functools
import hashlib
import math
import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import zarr
from zarr.abc.codec import ArrayBytesCodec, ArrayBytesCodecPartialDecodeMixin

from tensorsketch._base import checks
from tensorsketch._base.arrays import on_host
from tensorsketch_backends import Array

from ._cache import ChunkCache, Selection
from ._chunks import decode_chunk, encode_chunk
from ._effort import EffortName
from ._settings import BOUND_NAMES, NAME, Settings, ShareOf, stored_arguments

if TYPE_CHECKING:
    from zarr.abc.store import ByteGetter
    from zarr.core.array_spec import ArraySpec
    from zarr.core.buffer import Buffer, NDBuffer

_LIMIT_KEY, _USUAL_LIMIT = "tensorsketch.cache_bytes", 256 << 20  # in Zarr's configuration
_CACHE = ChunkCache()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_CACHE.reset)


@dataclasses.dataclass(frozen=True, kw_only=True)
class ZarrCodec(ArrayBytesCodec, ArrayBytesCodecPartialDecodeMixin):  # type: ignore[misc]
    """A `serializer` for Zarr 3, with the arguments of `encode`. Each chunk meets the bound.

    `tol` and `relative_to` refer to each chunk's own values. Write whole chunks: a partial write
    decodes its chunk and encodes it again, and the errors add up.

    Chunks that were read in part stay decoded in a cache of 256 MiB, which the process shares.
    `zarr.config.set({"tensorsketch.cache_bytes": n})` changes that limit, and 0 turns it off.

    Examples
    --------
    >>> import numpy as np, zarr
    >>> field = np.sin(np.arange(90)[:, None] / 9 + np.arange(180) / 20)
    >>> codec = ZarrCodec(max_error=0.01)
    >>> stored = zarr.create_array("field.zarr", data=field, serializer=codec, compressors=None)
    >>> bool(abs(zarr.open_array("field.zarr")[:] - field).max() <= 0.01)
    True
    """

    __module__ = "tensorsketch.codec"
    is_fixed_size = False

    max_error: float | None = None
    rmse: float | None = None
    tol: float | None = None
    relative_to: ShareOf | None = None
    effort: EffortName = "default"
    missing_values: Sequence[float] = ()
    valid_range: tuple[float | None, float | None] | None = None
    keep: Sequence[float] = ()
    # Only `pack` raises it, to show the parts of chunks that an update has written.
    _revision: int = dataclasses.field(default=0, init=False, repr=False)

    def __post_init__(self) -> None:
        settings = self._settings()
        for name in BOUND_NAMES:  # an array cannot be hashed
            object.__setattr__(self, name, checks.scalar(getattr(self, name)))
        for name in ("missing_values", "valid_range", "keep"):  # nor can JSON's lists
            object.__setattr__(self, name, getattr(settings, name))

    def _settings(self) -> Settings:
        arguments = (field.name for field in dataclasses.fields(self) if field.init)
        return Settings.checked(*(getattr(self, name) for name in arguments))

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> Self:
        """Return the codec that a store's metadata describes."""
        known = [field.name.removeprefix("_") for field in dataclasses.fields(cls)]
        arguments = stored_arguments(data.get("configuration"), known)
        revision = checks.integer("revision", arguments.pop("revision", 0), 0)
        codec = cls(**arguments)
        object.__setattr__(codec, "_revision", revision)
        return codec

    def to_dict(self) -> dict[str, Any]:
        """Return the codec's entry in a store's metadata: a dict of `name` and `configuration`."""
        revision = {"revision": self._revision} if self._revision else {}
        return {"name": NAME, "configuration": self._settings().as_json() | revision}

    def validate(self, *, shape: tuple[int, ...], dtype: Any, chunk_grid: Any) -> None:
        """Return None, or raise a TypeError if the array's type is not numeric."""
        if dtype.to_native_dtype().kind not in "biufc":
            raise TypeError(
                f"the codec needs numbers, but the array is of {dtype.to_native_dtype()}"
            )

    def compute_encoded_size(self, input_byte_length: int, chunk_spec: "ArraySpec") -> int:
        """Raise NotImplementedError, since a chunk's encoded size depends on its values."""
        raise NotImplementedError

    async def _encode_single(self, chunk_array: "NDBuffer", chunk_spec: "ArraySpec") -> "Buffer":
        chunk = on_host(chunk_array.as_numpy_array())
        stream = await asyncio.to_thread(
            encode_chunk, self._settings(), chunk, chunk_spec.fill_value
        )
        return chunk_spec.prototype.buffer.from_bytes(stream)

    async def _decode_single(self, chunk_bytes: "Buffer", chunk_spec: "ArraySpec") -> "NDBuffer":
        chunk = await asyncio.to_thread(self._cells, chunk_bytes, chunk_spec, None)
        return chunk_spec.prototype.nd_buffer.from_numpy_array(chunk)

    async def _decode_partial_single(
        self, byte_getter: "ByteGetter", selection: Selection, chunk_spec: "ArraySpec"
    ) -> "NDBuffer | None":
        if (chunk_bytes := await byte_getter.get(prototype=chunk_spec.prototype)) is None:
            return None
        cells = await asyncio.to_thread(self._cells, chunk_bytes, chunk_spec, selection)
        return chunk_spec.prototype.nd_buffer.from_numpy_array(cells)

    def _cells(self, chunk: "Buffer", spec: "ArraySpec", selection: Selection | None) -> Array:
        """Return some cells of a chunk, or all if Zarr does not say which it will use."""
        dtype, shape = np.dtype(spec.dtype.to_native_dtype()), tuple(spec.shape)
        content = np.ascontiguousarray(chunk.as_numpy_array()).data.cast("B")
        fill = np.asarray(spec.fill_value, dtype)
        decode = functools.partial(decode_chunk, content, shape, dtype, fill, self._revision)
        limit = checks.integer(_LIMIT_KEY, zarr.config.get(_LIMIT_KEY, _USUAL_LIMIT), 0)
        _CACHE.shrink(limit)
        if not limit or (selection is not None and _takes_most(selection, shape)):
            return np.asarray(decode()[selection or ()])
        key = (hashlib.sha256(content).digest(), shape, dtype, fill.tobytes(), self._revision)
        return np.asarray(_CACHE.read(key, shape, selection or (), decode, limit))


def _takes_most(selection: Selection, shape: tuple[int, ...]) -> bool:
    """Say whether a read takes over half of a chunk, as a pass over a store does."""
    return 2 * np.broadcast_to(False, shape)[selection].size > math.prod(shape)
