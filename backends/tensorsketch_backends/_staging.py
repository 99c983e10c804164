"""Uploads to a GPU that overlap with its work: two pinned buffers, a copy stream and events."""

from typing import Any, NamedTuple

import numpy as np

from ._portable import Array


class _Slot:
    """A pinned buffer, and the event of its last copy's end."""

    def __init__(self, nbytes: int) -> None:
        import cupy
        import cupyx

        try:
            self.host = cupyx.empty_pinned((nbytes,), dtype=np.uint8)
        except RuntimeError as error:
            raise MemoryError(f"{nbytes} bytes cannot be pinned: {error}") from error
        self.arrived = cupy.cuda.Event(disable_timing=True)


class Upload(NamedTuple):
    """A host block and its place on the device, with the axes in their order in memory."""

    block: Array
    order: list[int]
    slot: _Slot
    array: Array


class Stager:
    """Two slots that take turns. Call it with its device current, from one thread at a time."""

    def __init__(self) -> None:
        import cupy

        self._stream = cupy.cuda.Stream(non_blocking=True)
        self._slots: list[_Slot | None] = [None, None]

    def reserve(self, block: Array, dtype: np.dtype[Any]) -> Upload:
        """Allocate for a block that is to cross as `dtype`, on the thread that computes."""
        import cupy

        order = list(range(block.ndim))
        if not block.flags.c_contiguous:  # the device transposes far faster than the host
            order.sort(key=lambda axis: -abs(block.strides[axis]))
        block = block.transpose(order)
        slot, nbytes = self._slots[0], block.size * dtype.itemsize
        if slot is not None:
            slot.arrived.synchronize()  # the pinned buffer is being read until then
        if slot is None or slot.host.size < nbytes:
            slot = _Slot(1 << max(8, (nbytes - 1).bit_length()))
        array, free = cupy.empty(block.shape, dtype=dtype), cupy.cuda.Event(disable_timing=True)
        free.record(cupy.cuda.get_current_stream())  # the pool's memory may still be in use
        self._stream.wait_event(free)
        self._slots = [self._slots[1], slot]
        return Upload(block, order, slot, array)

    def send(self, upload: Upload) -> None:
        """Begin the copy, on any thread. The block is free again on return."""
        block, _, slot, array = upload
        pinned = slot.host[: array.nbytes].view(array.dtype).reshape(block.shape)
        with np.errstate(over="ignore"):  # the caller finds the infinities, and says why
            np.copyto(pinned, block, casting="unsafe")
        array.set(pinned, stream=self._stream)
        slot.arrived.record(self._stream)

    def finish(self, upload: Upload) -> Array:
        """Return the block as an array of the current stream. The host does not wait."""
        import cupy

        cupy.cuda.get_current_stream().wait_event(upload.slot.arrived)
        return upload.array.transpose(tuple(np.argsort(upload.order).tolist()))

    def drain(self) -> None:
        """Wait for all copies, so that their memory can be let go."""
        self._stream.synchronize()
