"""The PyTorch back end."""

from contextlib import AbstractContextManager
from typing import Any, Self

import numpy as np

from ._portable import Array, Backend, add_in_place


class TorchBackend(Backend):
    """PyTorch on one device. Gradients flow through its methods, but not within `scope`."""

    @classmethod
    def named(cls, library: str, device: str) -> Self:
        import torch

        try:
            return cls.of(library, torch.zeros(1, device=device or None))
        except (RuntimeError, AssertionError) as error:
            raise ValueError(f"torch cannot use device {device!r}: {error}") from error

    def scope(self) -> AbstractContextManager[object]:
        import torch

        return torch.no_grad()  # or a stream would keep a graph of every block

    def wait(self) -> None:
        import torch

        if self.device.type in ("cuda", "xpu"):
            getattr(torch, self.device.type).synchronize(self.device)
        elif self.device.type == "mps":
            torch.mps.synchronize()

    def memory(self) -> int:
        import torch

        if self.device.type == "cuda":
            return torch.cuda.get_device_properties(self.device).total_memory
        return super().memory()

    def to_host(self, array: Array) -> Array:
        if self.dtype_of(array) == "float16":
            array = array.float()  # NumPy has no bfloat16
        return array.numpy(force=True)

    def add_at(self, target: Array, at: tuple[int, ...], values: Array) -> Array:
        return add_in_place(target, at, values)

    def scatter_add(self, target: Array, rows: Array, values: Array) -> Array:
        return target.index_add_(0, self.from_host(rows, np.dtype("int64")), values)

    def supports(self, dtype: np.dtype[Any]) -> bool:
        single = self.device.type == "mps"
        return not (single and dtype.name in ("float64", "complex128"))
