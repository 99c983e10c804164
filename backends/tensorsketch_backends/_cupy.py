"""The CuPy back end. It has not run on a GPU: docs/gpu.md says how it was verified."""

import contextlib
import functools
import math
import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Self

import numpy as np

from . import _batched
from ._held import Held
from ._numpy import NumpyBackend
from ._portable import Array, Backend, Result, add_in_place, put_in_place
from ._staging import Stager, Upload

_MOST_MATRICES = 1 << 16  # the batched eigensolver's workspace size has 32 bits
_HALVINGS = 8  # of the working block, when memory runs out
_RECOVERY = 16  # updates that go well before it doubles again
_BATCHED_SVD = 32  # the longest side for which CuPy's own `svd` takes a stack at once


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

    distant = True

    def __init__(self, library: str, xp: Any, device: Any) -> None:
        super().__init__(library, xp, device)
        self._largest_block = self._halvings = self._streak = 0
        self._local = threading.local()
        # Threads take turns, so that there is one set of temporaries, and two of pinned buffers.
        self._updating, self._loading = threading.RLock(), threading.Lock()
        self._streaming = threading.Lock()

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
            remedy = "it needs an NVIDIA GPU and a driver for this CuPy"
            raise _unusable(name, error, remedy) from error
        if index >= count:
            raise _unusable(name, f"there are {count} GPUs", "count them from 0")
        try:
            with cupy.cuda.Device(index if device else None):
                probe = cupy.eye(2)  # each of CUDA's libraries loads on first use
                cupy.fft.rfft(cupy.linalg.eigh(probe @ probe)[1])
        except MemoryError as error:
            raise _unusable(name, error, "free some of its memory") from error
        except Exception as error:  # a kernel that does not compile raises a class of its own
            remedy = "install CUDA's libraries, as CuPy's extra 'ctk' does"
            raise _unusable(name, error, remedy) from error
        return cls.of(library, probe)

    @property
    def name(self) -> str:
        return f"cuda:{self.device.id}"

    def describe(self) -> str:
        import cupy

        model = cupy.cuda.runtime.getDeviceProperties(self.device.id)["name"].decode()
        return f"{super().describe()}, {model}, {self.memory() / 2**30:.0f} GiB"

    def versions(self) -> dict[str, object]:
        import cupy

        runtime = cupy.cuda.runtime
        about = runtime.getDeviceProperties(self.device.id)
        with self.scope():
            free, total = self.device.mem_info
        return super().versions() | {
            "cuda_driver": runtime.driverGetVersion(),
            "cuda_runtime": runtime.runtimeGetVersion(),
            "capability": f"{about['major']}.{about['minor']}",
            "free_bytes": free,
            "total_bytes": total,
        }

    # Running

    @contextlib.contextmanager
    def scope(self) -> Iterator[None]:
        import cupy

        with cupy.cuda.Device(self.device.id), _full_precision():
            yield

    def wait(self) -> None:
        self.device.synchronize()

    @contextlib.contextmanager
    def unwaited(self) -> Iterator[None]:
        before, self._local.unwaited = getattr(self._local, "unwaited", False), True
        try:
            yield
        finally:
            self._local.unwaited = before

    def memory(self) -> int:
        return self.device.mem_info[1]

    @property
    def block_bytes(self) -> int:  # type: ignore[override]
        """A 32nd of the memory that was free at first. It seldom changes, so plans are reused."""
        if not self._largest_block:
            import cupy

            with self.scope():
                free = self.device.mem_info[0] + cupy.get_default_memory_pool().free_bytes()
            self._largest_block = 1 << max(16, free.bit_length() - 6)
        return max(1, min(self._largest_block, 8 * Backend.block_bytes) >> self._halvings)

    def retrying(self, work: Callable[[], Result]) -> Result:
        with self._updating:
            before = self._halvings
            while True:
                try:
                    result = work()
                    break
                except MemoryError:
                    self._halvings, self._streak = self._halvings + 1, 0
                    if self._halvings > before + _HALVINGS:
                        self._halvings = before  # the blocks were not the cause
                        raise
            self._streak += 1
            if self._halvings and self._streak >= _RECOVERY:
                self._halvings, self._streak = self._halvings - 1, 0
            return result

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
            own = self._native(block.dtype)
            narrow = own if own.itemsize < dtype.itemsize else dtype
            with self._loading:
                if (upload := _reserved(self._stager, block, narrow)) is None:
                    return self.from_host(block, dtype)
                self._stager.send(upload)
                return self._stager.finish(upload).astype(dtype, order="C", copy=False)

    @functools.cached_property
    def _stager(self) -> Stager:
        return Stager()

    def _native(self, dtype: np.dtype[Any]) -> np.dtype[Any]:
        if self.supports(dtype):
            return dtype.newbyteorder("=")
        return np.dtype(complex if dtype.kind == "c" else float)

    def ahead(self, blocks: Iterable[Array]) -> Iterator[Array]:
        if not self._streaming.acquire(blocking=False):  # another thread has the buffers
            yield from blocks
            return
        try:
            with self.scope():
                stager = Stager()
            with contextlib.ExitStack() as stack:
                stack.callback(stager.drain)
                helper = ThreadPoolExecutor(1, "tensorsketch-stager", self.device.use)
                yield from self._staged(blocks, stager, stack.enter_context(helper))
        finally:
            self._streaming.release()

    def _staged(
        self, blocks: Iterable[Array], stager: Stager, helper: ThreadPoolExecutor
    ) -> Iterator[Array]:
        """The helper copies the next block while the caller computes on this one."""
        arrived: list[Array] = []
        for block in blocks:
            plain = type(block) in (np.ndarray, np.memmap) and block.dtype.kind in "biufc"
            with self.scope():
                fits = plain and 0 < block.nbytes <= self.block_bytes
                upload = _reserved(stager, block, self._native(block.dtype)) if fits else None
            sending = upload and helper.submit(stager.send, upload)
            yield from arrived
            arrived = []
            if upload is None or sending is None:  # `load` takes it, in parts if need be
                yield block
                continue
            sending.result()  # before its source may use the block again
            with self.scope():
                arrived = [stager.finish(upload)]
        yield from arrived

    # Accumulating

    def add_at(self, target: Array, at: tuple[int, ...], values: Array) -> Array:
        return add_in_place(target, at, values)

    def put(self, target: Array, places: Array, values: Array) -> Array:
        return put_in_place(target, places, values)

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

    # Products

    def energies(self, rows: Array) -> Array:
        """`norm` is one kernel along an axis, and makes no array of squares."""
        import cupy

        if not rows.size:
            return super().energies(rows)
        return cupy.linalg.norm(rows, axis=-1) ** 2

    def energy(self, array: Array) -> Array:
        if array.ndim == 1 and array.size > 1 << 14:  # one long row would be left to few threads
            whole = array.size >> 10 << 10
            rows = self.xp.reshape(array[:whole], (-1, 1 << 10))
            return super().energy(rows) + self.energies(array[whole:])
        return super().energy(array)

    def dct(self, array: Array, inverse: bool = False) -> Array:
        import cupyx.scipy.fft

        if inverse:
            return cupyx.scipy.fft.idct(array, type=2, norm="ortho")
        return cupyx.scipy.fft.dct(array, type=2, norm="ortho")

    # Factorisations. The solvers fail silently, so each result is checked by multiplying back.

    def eigh(self, matrices: Array, wait: bool = True) -> tuple[Array, Array]:
        xp, count = self.xp, len(matrices)
        if matrices.ndim == 3 and count > _MOST_MATRICES:
            halves = matrices[: count // 2], matrices[count // 2 :]
            solved = (self.eigh(half, wait) for half in halves)
            values, vectors = map(xp.concat, zip(*solved, strict=True))
            return values, vectors
        with contextlib.nullcontext() if wait else self.unwaited():
            return self._checked("eigh", matrices, [Backend.eigh], self._holds_eigh)

    def _holds_eigh(self, matrices: Array, values: Array, vectors: Array) -> Array:
        rebuilt = (vectors * values[..., None, :]) @ self.adjoint(vectors)
        return _batched.holds(self, matrices, rebuilt, vectors)

    def qr(self, matrices: Array) -> tuple[Array, Array]:
        methods = [_batched.qr] * _is_narrow_stack(matrices) + [Backend.qr]
        return self._checked("qr", matrices, methods, self._holds_qr)

    def _holds_qr(self, matrices: Array, q: Array, r: Array) -> Array:
        return _batched.holds(self, matrices, q @ r, q)

    def svd(self, matrices: Array) -> tuple[Array, Array, Array]:
        methods = [_batched.svd] * _is_narrow_stack(matrices) + [Backend.svd]
        small = max(matrices.shape[-2:]) <= _BATCHED_SVD
        return self._checked("svd", matrices, methods[::-1] if small else methods, self._holds_svd)

    def _holds_svd(self, matrices: Array, u: Array, s: Array, vh: Array) -> Array:
        return _batched.holds(self, matrices, (u * s[..., None, :]) @ vh, u, self.adjoint(vh))

    def svdvals(self, matrices: Array) -> Array:
        return self.svd(matrices)[1]

    def _checked(
        self,
        routine: str,
        matrices: Array,
        methods: Sequence[Callable[..., Sequence[Array]]],
        holds: Callable[..., Array],
    ) -> Any:
        """Return the factors of the first method that holds, or else of the host's routine."""
        xp, batch = self.xp, matrices.shape[:-2]
        if batch and math.prod(batch) == 1:  # the routines for one matrix are more accurate
            parts = getattr(self, routine)(xp.reshape(matrices, matrices.shape[-2:]))
            return tuple(xp.reshape(part, (*batch, *part.shape)) for part in parts)
        for method in methods if matrices.size else ():
            parts = tuple(method(self, matrices))
            good = holds(matrices, *parts)
            if getattr(self._local, "unwaited", False):
                return tuple(xp.where(good, part, xp.full_like(part, math.nan)) for part in parts)
            if good:
                return parts
        parts = getattr(NumpyBackend(), routine)(self.to_host(matrices))
        return tuple(self.from_host(part) for part in parts)


def _is_narrow_stack(matrices: Array) -> bool:
    return matrices.ndim > 2 and min(matrices.shape[-2:]) <= _batched.WIDEST


def _reserved(stager: Stager, block: Array, dtype: np.dtype[Any]) -> Upload | None:
    """Return None if the device has no room, or the host cannot pin so much."""
    try:
        return stager.reserve(block, dtype)
    except MemoryError:
        return None


def take_own(place: int) -> str | None:
    """Make one GPU this thread's, by its process's place on the machine. No other is touched."""
    try:
        import cupy

        index = place % cupy.cuda.runtime.getDeviceCount()
        cupy.cuda.Device(index).use()
    except (ImportError, RuntimeError, ZeroDivisionError):
        return None
    return f"cuda:{index}"


def _unusable(name: str, cause: object, remedy: str) -> ValueError:
    told = " ".join(str(cause).split())
    return ValueError(f"device {name!r} is not usable ({told}): {remedy}, or use device='cpu'")
