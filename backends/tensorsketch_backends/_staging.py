"""Uploads to a GPU that overlap with its work: two pinned buffers, a copy stream and events."""

from typing import Any, NamedTuple

import numpy as np

from ._portable import Array


class _Slot:
    """A pinned buffer, its twin on the device, and when each is free again."""

    def __init__(self, nbytes: int) -> None:
        import cupy
        import cupyx

        self.host = cupyx.empty_pinned((nbytes,), dtype=np.uint8)
        self.device = cupy.empty((nbytes,), dtype=np.uint8)
        self.arrived = cupy.cuda.Event(disable_timing=True)
        self.used = cupy.cuda.Event(disable_timing=True)
        self.used.record(cupy.cuda.get_current_stream())  # the pool's memory may still be in use


class Upload(NamedTuple):
    """A block on its way."""

    slot: _Slot
    array: Array


class Stager:
    """Two slots that take turns. Call it with its device current."""

    def __init__(self) -> None:
        import cupy

        self._stream = cupy.cuda.Stream(non_blocking=True)
        self._slots: list[_Slot | None] = [None, None]

    def start(self, block: Array, dtype: np.dtype[Any]) -> Upload:
        """Begin to upload a host block as `dtype`. The block is free again on return."""
        nbytes, slot = block.size * dtype.itemsize, self._slots[0]
        if slot is not None:
            slot.arrived.synchronize()  # the pinned buffer is being read until then
        if slot is None or slot.host.size < nbytes:
            slot = _Slot(1 << max(8, (nbytes - 1).bit_length()))
        self._slots = [self._slots[1], slot]
        pinned = slot.host[:nbytes].view(dtype).reshape(block.shape)
        np.copyto(pinned, block, casting="unsafe")
        array = slot.device[:nbytes].view(dtype).reshape(block.shape)
        self._stream.wait_event(slot.used)
        array.set(pinned, stream=self._stream)
        slot.arrived.record(self._stream)
        return Upload(slot, array)

    def finish(self, upload: Upload, dtype: np.dtype[Any]) -> Array:
        """Return the block as a new array of the current stream. The host does not wait."""
        import cupy

        compute = cupy.cuda.get_current_stream()
        compute.wait_event(upload.slot.arrived)
        array = upload.array.astype(dtype, copy=True)
        upload.slot.used.record(compute)
        return array

    def drain(self) -> None:
        """Wait for all copies, so that the buffers can be let go."""
        self._stream.synchronize()
