"""The codec for Zarr 3."""

import asyncio
import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from zarr.abc.codec import ArrayBytesCodec

from tensorsketch._base.arrays import on_host
from tensorsketch._linalg.target import RelativeTo

from ._chunks import decode_chunk, encode_chunk
from ._effort import EffortName
from ._settings import NAME, Settings

if TYPE_CHECKING:
    from zarr.core.array_spec import ArraySpec
    from zarr.core.buffer import Buffer, NDBuffer


@dataclasses.dataclass(frozen=True, kw_only=True)
class ZarrCodec(ArrayBytesCodec):  # type: ignore[misc]
    """A `serializer` for Zarr 3, with the arguments of `encode`. Each chunk meets the bound.

    `tol` and `relative_to` refer to each chunk's own values. Write whole chunks: a partial write
    decodes its chunk and encodes it again, and the errors add up.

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
    relative_to: RelativeTo | None = None
    effort: EffortName = "default"
    missing_values: Sequence[float] = ()
    valid_range: tuple[float | None, float | None] | None = None

    def __post_init__(self) -> None:
        settings = self._settings()
        for name in ("missing_values", "valid_range"):  # JSON's lists cannot be hashed
            object.__setattr__(self, name, getattr(settings, name))

    def _settings(self) -> Settings:
        return Settings.checked(*(getattr(self, field.name) for field in dataclasses.fields(self)))

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> Self:
        """Return the codec that a store's metadata describes."""
        return cls(**data["configuration"])

    def to_dict(self) -> dict[str, Any]:
        """Return its metadata."""
        return {"name": NAME, "configuration": self._settings().as_json()}

    def validate(self, *, shape: tuple[int, ...], dtype: Any, chunk_grid: Any) -> None:
        """Refuse a type that the codec has not."""
        if dtype.to_native_dtype().kind not in "biufc":
            raise TypeError(
                f"the codec needs numbers, but the array is of {dtype.to_native_dtype()}"
            )

    def compute_encoded_size(self, input_byte_length: int, chunk_spec: "ArraySpec") -> int:
        """It depends on the values."""
        raise NotImplementedError

    async def _encode_single(self, chunk_array: "NDBuffer", chunk_spec: "ArraySpec") -> "Buffer":
        chunk = on_host(chunk_array.as_numpy_array())
        stream = await asyncio.to_thread(
            encode_chunk, self._settings(), chunk, chunk_spec.fill_value
        )
        return chunk_spec.prototype.buffer.from_bytes(stream)

    async def _decode_single(self, chunk_bytes: "Buffer", chunk_spec: "ArraySpec") -> "NDBuffer":
        dtype, shape = np.dtype(chunk_spec.dtype.to_native_dtype()), tuple(chunk_spec.shape)
        stream, fill = chunk_bytes.to_bytes(), chunk_spec.fill_value
        chunk = await asyncio.to_thread(decode_chunk, stream, shape, dtype, fill)
        return chunk_spec.prototype.nd_buffer.from_numpy_array(chunk)
