"""The CuPy back end. It has not run on a GPU: docs/gpu.md says how it was verified."""

import contextlib
import functools
import os
import sys
import threading
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Self

import numpy as np

from ._held import Held
from ._memory import OfRun, SparingBackend
from ._portable import Array, Backend, add_in_place, put_in_place
from ._solvers import solved
from ._staging import Stager, Upload

_SINGLE_TYPES = "fF"  # by NumPy's characters
_SUBNORMAL_STEP = 2.0**-149  # the value of the last bit of a subnormal float32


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


class CupyBackend(SparingBackend):
    """CuPy on one GPU. Creation ignores `device=` there, so these methods enter the device."""

    distant = True

    def __init__(self, library: str, xp: Any, device: Any) -> None:
        super().__init__(library, xp, device)
        self._block_for_limit: dict[int, int] = {}
        self._local = threading.local()
        # Threads take turns, so that there are two sets of pinned buffers at most.
        self._loading, self._streaming = threading.Lock(), threading.Lock()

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

        with cupy.cuda.Device(self.device.id), _full_precision(), self.memory_errors():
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

    # Memory

    @contextlib.contextmanager
    def _pool(self) -> Iterator[Any]:
        """Yield CuPy's memory pool, whose methods are about the current device."""
        import cupy

        with cupy.cuda.Device(self.device.id):
            yield cupy.get_default_memory_pool()

    def memory(self) -> int:
        with self._pool() as pool:
            return min(self._total_bytes, pool.get_limit() or self._total_bytes)

    @functools.cached_property
    def _total_bytes(self) -> int:
        return self.device.mem_info[1]

    def _room(self) -> int:
        with self._pool() as pool:
            free, limit = self.device.mem_info[0] + pool.free_bytes(), pool.get_limit()
            return max(0, min(free, limit - pool.used_bytes())) if limit else free

    def _full_block(self) -> int:
        """A 32nd of the room that there was at first. It seldom changes, so plans are reused."""
        with self._pool() as pool:
            limit = pool.get_limit()
        if (size := self._block_for_limit.get(limit)) is None:
            size = 1 << max(16, self._room().bit_length() - 6)
            self._block_for_limit = {limit: size}
        return min(size, 8 * Backend.block_bytes)

    def _release(self) -> None:
        import cupy

        with self._pool() as pool:
            cupy.fft.config.get_plan_cache().clear()
            pool.free_all_blocks()

    def in_parts(self, function: OfRun, runs: Sequence[slice], axis: int) -> list[Array]:
        """Each part is copied to its place and let go, so that no result is held twice."""
        joined: list[Array] = []
        for run, parts in self._done(function, runs):
            if run == slice(0, runs[-1].stop):
                return list(parts)
            shapes = [(*p.shape[:axis], runs[-1].stop, *p.shape[axis + 1 :]) for p in parts]
            joined = joined or [
                self.xp.empty(shape, dtype=part.dtype)
                for shape, part in zip(shapes, parts, strict=True)
            ]
            for number, whole in enumerate(joined):
                whole[(slice(None),) * axis + (run,)] = parts[number]
            del parts
        return joined

    # Data types and transfer

    def supports(self, dtype: np.dtype[Any]) -> bool:
        return dtype.char not in "gG"

    def smallest(self, dtype: np.dtype[Any]) -> float:
        """CuPy compiles its kernels to flush subnormal numbers in single precision."""
        about = np.finfo(dtype)
        flushes = dtype.char in _SINGLE_TYPES
        return float(about.smallest_normal if flushes else about.smallest_subnormal)

    def dtype_of(self, array: Array) -> np.dtype[Any]:
        return array.dtype

    def cast(self, array: Array, dtype: np.dtype[Any]) -> Array:
        with self.scope():
            return array.astype(dtype, copy=False)

    def bits(self, array: Array) -> Array:
        return array.view(f"i{array.itemsize}")

    def zeros(self, shape: tuple[int, ...], dtype: np.dtype[Any]) -> Array:
        with self.scope():
            return super().zeros(shape, dtype)

    def to_host(self, array: Array) -> Array:
        with self.scope():
            return array.get()

    def load(self, block: Array, dtype: np.dtype[Any]) -> Array:
        with self.scope():
            if not isinstance(block, np.ndarray):
                return self._converted(block, dtype)
            if not block.size:
                return self.zeros(block.shape, dtype)
            own = self._native(block.dtype)
            narrow = own if own.itemsize < dtype.itemsize else dtype
            with self._loading:
                if (upload := _reserved(self._stager, block, narrow)) is None:
                    return self.from_host(block, dtype)
                self._stager.send(upload)
                return self._converted(self._stager.finish(upload), dtype)

    def _converted(self, array: Array, dtype: np.dtype[Any]) -> Array:
        """Return an array in C order, or each product would copy it. Widening it loses nothing."""
        found = array.astype(dtype, order="C", copy=False)
        if array.dtype.char not in _SINGLE_TYPES or dtype.char not in "dD" or not array.size:
            return found
        xp = self.xp
        if array.dtype.kind == "c":
            parts = (xp.real(array), xp.imag(array))
            return self.complex(*(self._converted(part, np.dtype(float)) for part in parts))
        bits = self.bits(array)  # the cast took subnormal numbers as 0
        small = (bits & 0x7FFFFF) * _SUBNORMAL_STEP
        return xp.where(found == 0, xp.where(bits < 0, -small, small), found)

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

    def adjoint(self, matrices: Array) -> Array:
        """Transposed first, the conjugate is in C order, which a product of stacks needs."""
        return self.conj(self.xp.matrix_transpose(matrices))

    def complex(self, real: Array, imaginary: Array) -> Array:
        """Arithmetic would lose the sign of zero, subnormal numbers and infinities."""
        shape = np.broadcast_shapes(real.shape, imaginary.shape)
        both = self.xp.stack([self.xp.broadcast_to(p, shape) for p in (real, imaginary)], axis=-1)
        dtype = np.result_type(real.dtype, np.complex64)
        return self.load(both, np.finfo(dtype).dtype).view(dtype)[..., 0]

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

    # Factorisations

    def _solved(self, routine: str, matrices: Array, wait: bool = True) -> Any:
        wait = wait and not getattr(self._local, "unwaited", False)
        return tuple(solved(self, routine, matrices, wait))

    def eigh(self, matrices: Array, wait: bool = True) -> tuple[Array, Array]:
        return self._solved("eigh", matrices, wait)

    def qr(self, matrices: Array) -> tuple[Array, Array]:
        return self._solved("qr", matrices)

    def svd(self, matrices: Array) -> tuple[Array, Array, Array]:
        return self._solved("svd", matrices)

    def svdvals(self, matrices: Array) -> Array:
        return self._solved("svdvals", matrices)[0]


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
