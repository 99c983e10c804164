"""The CuPy back end. It has not run on a GPU: docs/gpu.md says how it was verified."""

import contextlib
import math
import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Self

import numpy as np

from . import _batched
from ._held import Held
from ._numpy import NumpyBackend
from ._portable import Array, Backend, Result, add_in_place
from ._staging import Stager, Upload

_MOST_MATRICES = 1 << 16  # the batched eigensolver's workspace size has 32 bits
_HALVINGS = 8  # of the working block, when memory runs out


@Held
@contextlib.contextmanager
def _full_precision() -> Iterator[None]:
    """Stop products of float32 from being done in TF32, which CUPY_TF32=1 asks for.

    CuPy reads that variable once, and its switch for it is not public.
    """
    linalg = sys.modules.get("cupy._core._routines_linalg")
    if linalg is None or not hasattr(linalg, "set_compute_type"):
        if os.environ.get("CUPY_TF32", "0") not in ("", "0"):
            raise ValueError("CUPY_TF32 lowers the precision, so errors would be wrong: unset it")
        yield
        return
    before = linalg.get_compute_type(np.float32)
    linalg.set_compute_type(np.float32, linalg.COMPUTE_TYPE_DEFAULT)
    try:
        yield
    finally:
        linalg.set_compute_type(np.float32, before)


class CupyBackend(Backend):
    """CuPy on one GPU. Creation ignores `device=` there, so these methods enter the device."""

    def __init__(self, library: str, xp: Any, device: Any) -> None:
        super().__init__(library, xp, device)
        self._block_bytes = 0
        self._local = threading.local()

    @classmethod
    def named(cls, library: str, device: str) -> Self:
        name, index = f"cuda:{device}" if device else "cuda", int(device or 0)
        try:
            import cupy
        except ImportError as error:
            raise _unusable(name, error, "install the extra 'cuda12' or 'cuda13'") from error
        try:
            count = cupy.cuda.runtime.getDeviceCount()
        except RuntimeError as error:
            raise _unusable(
                name, error, "it needs an NVIDIA GPU and a driver for this CuPy"
            ) from error
        if index >= count:
            raise _unusable(name, f"there are {count} GPUs", "count them from 0")
        try:
            with cupy.cuda.Device(index if device else None):
                probe = cupy.eye(2)  # each of CUDA's libraries loads on first use
                cupy.fft.rfft(cupy.linalg.eigh(probe @ probe)[1])
        except (ImportError, RuntimeError, OSError) as error:
            raise _unusable(
                name, error, "install CUDA's libraries, as CuPy's extra 'ctk' does"
            ) from error
        return cls.of(library, probe)

    @property
    def name(self) -> str:
        return f"cuda:{self.device.id}"

    def describe(self) -> str:
        import cupy

        model = cupy.cuda.runtime.getDeviceProperties(self.device.id)["name"].decode()
        return f"{super().describe()}, {model}, {self.memory() / 2**30:.0f} GiB"

    # Running

    @contextlib.contextmanager
    def scope(self) -> Iterator[None]:
        import cupy

        with cupy.cuda.Device(self.device.id), _full_precision():
            yield

    def wait(self) -> None:
        self.device.synchronize()

    def memory(self) -> int:
        return self.device.mem_info[1]

    @property
    def block_bytes(self) -> int:  # type: ignore[override]
        """A 32nd of the memory that was free at first. It stays fixed, so FFT plans are reused."""
        if not self._block_bytes:
            import cupy

            with self.scope():
                free = self.device.mem_info[0] + cupy.get_default_memory_pool().free_bytes()
            self._block_bytes = 1 << max(16, free.bit_length() - 6)
        return min(self._block_bytes, 8 * Backend.block_bytes)

    def retrying(self, work: Callable[[], Result]) -> Result:
        before = self.block_bytes
        for _ in range(_HALVINGS):
            try:
                return work()
            except MemoryError:
                self._block_bytes = max(1, self.block_bytes // 2)
        try:
            return work()
        except MemoryError:
            self._block_bytes = before  # the blocks were not the cause
            raise

    # Data types and transfer

    def supports(self, dtype: np.dtype[Any]) -> bool:
        return dtype.char not in "gG"

    def dtype_of(self, array: Array) -> np.dtype[Any]:
        return array.dtype

    def cast(self, array: Array, dtype: np.dtype[Any]) -> Array:
        with self.scope():
            return array.astype(dtype, copy=False)

    def zeros(self, shape: tuple[int, ...], dtype: np.dtype[Any]) -> Array:
        with self.scope():
            return super().zeros(shape, dtype)

    def to_host(self, array: Array) -> Array:
        with self.scope():
            return array.get()

    def load(self, block: Array, dtype: np.dtype[Any]) -> Array:
        with self.scope():
            if not isinstance(block, np.ndarray):
                return block.astype(dtype, order="C", copy=False)  # or each product would copy it
            if not block.size:
                return self.zeros(block.shape, dtype)
            if not hasattr(self._local, "stager"):
                self._local.stager = Stager()
            stager, own = self._local.stager, self._native(block.dtype)
            narrow = own if own.itemsize < dtype.itemsize else dtype
            return stager.finish(stager.start(block, narrow), dtype)

    def _native(self, dtype: np.dtype[Any]) -> np.dtype[Any]:
        if self.supports(dtype):
            return dtype.newbyteorder("=")
        return np.dtype(complex if dtype.kind == "c" else float)

    def ahead(self, blocks: Iterable[Array]) -> Iterator[Array]:
        with self.scope():
            stager = Stager()

        waiting: list[Upload] = []

        def finished(keep: int) -> Iterator[Array]:
            while len(waiting) > keep:
                with self.scope():
                    block = stager.finish(waiting[0], waiting.pop(0).array.dtype)
                yield block

        try:
            for block in blocks:
                plain = type(block) in (np.ndarray, np.memmap) and block.dtype.kind in "biufc"
                if plain and 0 < block.nbytes <= self.block_bytes:
                    with self.scope():
                        waiting.append(stager.start(block, self._native(block.dtype)))
                    yield from finished(1)
                else:  # `load` takes it later, in parts
                    yield from finished(0)
                    yield block
            yield from finished(0)
        finally:
            stager.drain()

    # Accumulating

    def add_at(self, target: Array, at: tuple[int, ...], values: Array) -> Array:
        return add_in_place(target, at, values)

    def scatter_add(self, target: Array, rows: Array, values: Array) -> Array:
        import cupy

        where = self.from_host(rows, np.dtype("int64"))

        def added(total: Array, more: Array) -> Array:
            total = total.copy()  # so that running out of memory later loses nothing
            cupy.add.at(total, where, more)
            return total

        if target.dtype.kind != "c":
            return added(target, values)
        return self.complex(added(target.real, values.real), added(target.imag, values.imag))

    def dct(self, array: Array, inverse: bool = False) -> Array:
        import cupyx.scipy.fft

        if inverse:
            return cupyx.scipy.fft.idct(array, type=2, norm="ortho")
        return cupyx.scipy.fft.dct(array, type=2, norm="ortho")

    # Factorisations. The solvers fail silently, so each result is checked by multiplying back.

    def eigh(self, matrices: Array, wait: bool = True) -> tuple[Array, Array]:
        xp, count = self.xp, len(matrices)
        if matrices.ndim == 3 and count > _MOST_MATRICES:
            halves = (
                self.eigh(half, wait) for half in (matrices[: count // 2], matrices[count // 2 :])
            )
            values, vectors = map(xp.concat, zip(*halves, strict=True))
            return values, vectors
        values, vectors = super().eigh(matrices)
        rebuilt = (vectors * values[..., None, :]) @ self.adjoint(vectors)
        good = _batched.holds(self, matrices, rebuilt, vectors)
        if not wait:
            return xp.where(good, values, xp.full_like(values, math.nan)), vectors
        return (values, vectors) if good else self._on_host("eigh", matrices)

    def qr(self, matrices: Array) -> tuple[Array, Array]:
        for method in self._methods(matrices, _batched.qr, Backend.qr):
            q, r = method(self, matrices)
            if _batched.holds(self, matrices, q @ r, q):
                return q, r
        return self._on_host("qr", matrices)

    def svd(self, matrices: Array) -> tuple[Array, Array, Array]:
        for method in self._methods(matrices, _batched.svd, Backend.svd):
            u, s, vh = method(self, matrices)
            if _batched.holds(self, matrices, (u * s[..., None, :]) @ vh, u, self.adjoint(vh)):
                return u, s, vh
        return self._on_host("svd", matrices)

    def svdvals(self, matrices: Array) -> Array:
        return self.svd(matrices)[1]

    def _methods(self, matrices: Array, batched: Any, looped: Any) -> list[Any]:
        if not matrices.size:
            return []
        stacked = matrices.ndim > 2 and min(matrices.shape[-2:]) <= _batched.WIDEST
        return [batched, looped] if stacked else [looped]

    def _on_host(self, routine: str, matrices: Array) -> Any:
        parts = getattr(NumpyBackend(), routine)(self.to_host(matrices))
        return tuple(self.from_host(part) for part in parts)


def _unusable(name: str, cause: object, remedy: str) -> ValueError:
    told = " ".join(str(cause).split())
    return ValueError(f"device {name!r} is not usable ({told}): {remedy}, or use device='cpu'")
