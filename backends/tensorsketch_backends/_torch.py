"""The PyTorch back end."""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any, Self

import numpy as np

from ._gradients import flows
from ._held import Held
from ._memory import SparingBackend
from ._portable import Array, add_in_place, put_in_place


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


@functools.cache
def _torch_type(dtype: np.dtype[Any]) -> object:
    import torch

    return getattr(torch, dtype.name)


class _Namespace:
    """PyTorch's array API. Its `moveaxis` fails under `vmap`, where its other name works."""

    def __init__(self, xp: Any) -> None:
        self._xp, self.moveaxis = xp, xp.movedim

    def __getattr__(self, name: str) -> Any:
        if name == "_xp":
            raise AttributeError(name)
        setattr(self, name, found := getattr(self._xp, name))
        return found


class _Caller(threading.local):
    wants_gradients = False  # whether a scope has switched them off


_caller = _Caller()


class TorchBackend(SparingBackend):
    """PyTorch on one device. Within `scope`, only functions marked so carry gradients."""

    def __init__(self, library: str, xp: Any, device: Any) -> None:
        super().__init__(library, _Namespace(xp), device)
        self.distant = device.type != "cpu"
        self._dtypes: dict[object, np.dtype[Any]] = {}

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
            if not flows():
                stack.callback(setattr, _caller, "wants_gradients", _caller.wants_gradients)
                _caller.wants_gradients |= torch.is_grad_enabled()
                stack.enter_context(torch.inference_mode(False))  # or no state could be added to
                stack.enter_context(torch.no_grad())
            stack.enter_context(_full_precision())
            stack.enter_context(self.memory_errors())
            kind = self.device.type
            if torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind):
                stack.enter_context(torch.autocast(kind, enabled=False))
            yield

    def is_traced(self, array: Array) -> bool:
        import torch

        if torch.compiler.is_compiling() or torch._C._get_tracing_state() or array.is_meta:
            return True
        if type(array) is not torch.Tensor and torch._subclasses.fake_tensor.is_fake(array):
            return True
        return torch._C._functorch.is_functorch_wrapped_tensor(array)

    def is_recorded(self, array: Array) -> bool:
        import torch

        if array.requires_grad and (torch.is_grad_enabled() or _caller.wants_gradients):
            return True
        forward = torch.autograd.forward_ad
        return self.is_traced(array) or forward.unpack_dual(array).tangent is not None

    def constant(self, array: Array) -> Array:
        return array.detach()

    def change(self, array: Array) -> Array:
        from ._torch_change import Change

        return Change.apply(array)

    def dtype_of(self, array: Array) -> np.dtype[Any]:
        if array.dtype not in self._dtypes:
            self._dtypes[array.dtype] = super().dtype_of(array)
        return self._dtypes[array.dtype]

    def cast(self, array: Array, dtype: np.dtype[Any]) -> Array:
        return array.to(_torch_type(dtype))

    def bits(self, array: Array) -> Array:
        return array.view(_torch_type(np.dtype(f"i{array.itemsize}")))

    def matmul(self, left: Array, right: Array) -> Array:
        return left @ right if left.dtype == right.dtype else super().matmul(left, right)

    def complex(self, real: Array, imaginary: Array) -> Array:
        import torch

        return torch.complex(real, imaginary.to(real.dtype))

    def from_host(self, array: Array, dtype: np.dtype[Any] | None = None) -> Array:
        import torch

        fresh = np.array(array, dtype=dtype or array.dtype.newbyteorder("="), order="C")
        return torch.from_numpy(fresh).to(self.device)

    def dft(self, tubes: Array) -> Array:
        return super().dft(tubes).contiguous()  # or a product would copy slice by slice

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

    def _release(self) -> None:
        import torch

        if self.device.type == "cuda":
            torch.cuda.empty_cache()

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
        # On a GPU it is not in place, so that running out of memory later loses nothing.
        add = target.index_add if self.distant or self.is_traced(values) else target.index_add_
        return add(0, self.from_host(rows, np.dtype("int64")), values)

    def bucket_sums(self, rows: Array, buckets: Array, signs: Array, size: int) -> Array:
        if type(rows.shape[1]) is int:
            return super().bucket_sums(rows, buckets, signs, size)
        signed = rows * self.from_host(signs[:, None], self.dtype_of(rows))  # of any traced width
        return self.scatter_add(rows.new_zeros((size, rows.shape[1])), buckets, signed)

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
