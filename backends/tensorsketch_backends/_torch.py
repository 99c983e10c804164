"""The PyTorch back end."""

import contextlib
from collections.abc import Iterator
from typing import Any, Self

import numpy as np

from ._held import Held
from ._portable import Array, Backend, add_in_place, put_in_place


@Held
@contextlib.contextmanager
def _full_precision() -> Iterator[None]:
    """Stop products of float32 from being done in TF32 or bfloat16."""
    import torch

    with contextlib.ExitStack() as undo:
        if hasattr(torch.backends, "fp32_precision"):  # from 2.9, each library has a switch
            for switch in (getattr(torch.backends, name).matmul for name in ("cuda", "mkldnn")):
                if (before := switch.fp32_precision) not in ("ieee", "none"):
                    undo.callback(_restore, switch, before)
                    switch.fp32_precision = "ieee"
        else:
            undo.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
            torch.set_float32_matmul_precision("highest")
        yield


def _restore(switch: Any, precision: str) -> None:
    """A switch that inherited its value reads the same as one that was set, so try that first."""
    switch.fp32_precision = "none"
    if switch.fp32_precision != precision:
        switch.fp32_precision = precision


class TorchBackend(Backend):
    """PyTorch on one device. Gradients flow through its methods, but not within `scope`."""

    def __init__(self, library: str, xp: Any, device: Any) -> None:
        super().__init__(library, xp, device)
        self.distant = device.type != "cpu"

    @classmethod
    def named(cls, library: str, device: str) -> Self:
        import torch

        try:
            return cls.of(library, torch.zeros(1, device=device or None))
        except (RuntimeError, AssertionError) as error:
            raise ValueError(f"torch cannot use device {device!r}: {error}") from error

    @contextlib.contextmanager
    def scope(self) -> Iterator[None]:
        import torch

        with contextlib.ExitStack() as stack:
            stack.enter_context(torch.inference_mode(False))  # or the state could not be added to
            stack.enter_context(torch.no_grad())  # or a stream would keep a graph of every block
            stack.enter_context(_full_precision())
            if torch.amp.is_autocast_available(self.device.type):
                stack.enter_context(torch.autocast(self.device.type, enabled=False))
            yield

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

    def smallest(self, dtype: np.dtype[Any]) -> float:
        if self.device.type in ("cpu", "cuda"):
            return float(np.finfo(dtype).smallest_subnormal)
        return super().smallest(dtype)

    def contiguous(self, array: Array) -> Array:
        return array  # a layer's bfloat16 must stay so

    def to_host(self, array: Array) -> Array:
        if self.dtype_of(array) == "float32":
            array = array.float()  # NumPy has no bfloat16 or float8
        return array.numpy(force=True)

    def add_at(self, target: Array, at: tuple[int, ...], values: Array) -> Array:
        return add_in_place(target, at, values)

    def put(self, target: Array, places: Array, values: Array) -> Array:
        return put_in_place(target, places, values)

    def scatter_add(self, target: Array, rows: Array, values: Array) -> Array:
        return target.index_add_(0, self.from_host(rows, np.dtype("int64")), values)

    def supports(self, dtype: np.dtype[Any]) -> bool:
        single = self.device.type == "mps"
        return not (single and dtype.name in ("float64", "complex128"))

    def _solved(self, routine: str, matrices: Array) -> Any:
        """Apple's GPUs have no factorisations, so theirs are done on the CPU."""
        solve = getattr(super(), routine)
        if self.device.type != "mps":
            return solve(matrices)
        parts = solve(matrices.cpu())
        if routine == "svdvals":
            return parts.to(self.device)
        return tuple(part.to(self.device) for part in parts)

    def eigh(self, matrices: Array, wait: bool = True) -> tuple[Array, Array]:
        return self._solved("eigh", matrices)

    def qr(self, matrices: Array) -> tuple[Array, Array]:
        return self._solved("qr", matrices)

    def svd(self, matrices: Array) -> tuple[Array, Array, Array]:
        return self._solved("svd", matrices)

    def svdvals(self, matrices: Array) -> Array:
        return self._solved("svdvals", matrices)
