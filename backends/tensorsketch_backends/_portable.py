"""The portable back end: every operation in terms of the array API standard alone."""

import contextlib
import math
import os
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from functools import cached_property
from typing import Any, Self, TypeAlias, TypeVar

import array_api_compat
import numpy as np

Array: TypeAlias = Any
Item = TypeVar("Item")
Result = TypeVar("Result")

_DTYPE_NAMES = (
    *("float64", "float32", "complex128", "complex64", "bool", "float16"),
    *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)),
)
NO_SECOND_DERIVATIVE = (
    "svt, tfunc, tpinv and tlstsq have first derivatives only: try tsvd or tsolve"
)


class Backend:
    """An array library on one device.

    This class serves any library that follows the array API standard. Subclass it to
    replace methods with tuned ones. Data types are always named by NumPy's.

    Parameters
    ----------
    library : str
        The library's import name.
    xp : module
        Its array API namespace.
    device : object
        One of its devices.
    """

    block_bytes: int = 24 << 20
    """The most data that an algorithm works on at once."""

    widest_one_hot: float = math.inf
    """The most buckets for which a dense product is as fast as `bucket_sums`."""

    distant: bool = False
    """Whether reading a value to the host stalls the device, so that work is better wasted."""

    def __init__(self, library: str, xp: Any, device: Any) -> None:
        self.library = library
        self.xp = xp
        self.device = device

    @classmethod
    def of(cls, library: str, array: Array) -> Self:
        """Return the back end that holds `array`."""
        return cls(library, array_api_compat.array_namespace(array), array_api_compat.device(array))

    @classmethod
    def named(cls, library: str, device: str) -> Self:
        """Return the back end for a device's name; the empty name is the default device."""
        default = cls.of(library, __import__(library).asarray(0.0))
        if not device:
            return default
        found = [cls(library, default.xp, d) for d in default._info.devices()]
        for backend in found:
            if backend.name == f"{library}:{device}":
                return backend
        names = ", ".join(backend.name for backend in found)
        raise ValueError(f"{library} has no device {device!r}; it has {names}")

    @cached_property
    def name(self) -> str:
        """The string that selects this back end as `device=`."""
        quoted = re.search(r"'(.+)'", str(self.device))  # as in Device('gpu1')
        return f"{self.library}:{quoted[1] if quoted else self.device}"

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.name}>"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Backend) and self.name == other.name

    def __hash__(self) -> int:
        return hash(self.name)

    def describe(self) -> str:
        """Return one line about the library and the hardware."""
        return f"{self.library} {getattr(__import__(self.library), '__version__', '')}".strip()

    def versions(self) -> dict[str, object]:
        """Return what a report of a fault needs to say of the library and the device."""
        version = getattr(__import__(self.library), "__version__", None)
        return {self.library: version, "block_bytes": self.block_bytes}

    # Running

    def scope(self) -> AbstractContextManager[object]:
        """Return the context that every computation runs in, at its types' full precision."""
        return contextlib.nullcontext()

    def light_scope(self) -> AbstractContextManager[object]:
        """Return a context that is enough for brief work, where the library's own threads do."""
        return self.scope()

    def unwaited(self) -> AbstractContextManager[object]:
        """Return a context in which factorisations read nothing back. A failure may give NaN."""
        return contextlib.nullcontext()

    def map(self, function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        """Return `function` of each independent item, computed at the same time if that helps."""
        return [function(item) for item in items]

    def threads(self) -> int:
        """Return how many items `map` works on at once."""
        return 1

    def split(self, count: int, item_bytes: int) -> list[slice]:
        """Return slices that cut `count` items into the pieces that `map` is best given."""
        return [slice(0, count)]

    def piecewise(
        self, function: Callable[[slice], Sequence[Array]], runs: Sequence[slice], axis: int
    ) -> list[Array]:
        """Map `function` over runs that follow one another, and join each of its results.

        Each result has an entry along `axis` for each item of its run. They come back contiguous.

        Returns
        -------
        list of arrays
            One for each result of `function`, joined along `axis`.
        """
        results = zip(*self.map(function, runs), strict=True)
        joined = [
            parts[0] if len(runs) == 1 else self.xp.concat(parts, axis=axis) for parts in results
        ]
        return [self.load(array, self.dtype_of(array)) for array in joined]

    def wait(self) -> None:
        """Return once the device has done all the work that it was given."""

    def retrying(self, work: Callable[[], Result]) -> Result:
        """Return `work()`, redone with smaller blocks if that helps. A failure must do no harm."""
        return work()

    def memory(self) -> int:
        """Return the device's memory in bytes, or the process's cap if that is less."""
        try:
            import resource
        except ImportError:  # on Windows
            return 1 << 40
        caps = [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
        with contextlib.suppress(OSError, ValueError), open("/sys/fs/cgroup/memory.max") as file:
            caps.append(int(file.read()))
        physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
        return min(cap for cap in [physical, *caps] if cap > 0)

    # Gradients and tracing

    def is_traced(self, array: Array) -> bool:
        """Say whether an array's values cannot be read, as under a compiler or `vmap`."""
        return False

    def is_recorded(self, array: Array) -> bool:
        """Say whether the library follows an array's operations, to trace or for gradients."""
        return False

    def constant(self, array: Array) -> Array:
        """Return an array through which no gradient flows."""
        return array

    def change(self, array: Array) -> Array:
        """Return zeros that have the array's first derivative, and refuse a second one."""
        return array - self.constant(array)

    # Data types and transfer

    @cached_property
    def _info(self) -> Any:
        return self.xp.__array_namespace_info__()

    @cached_property
    def _supported(self) -> frozenset[str]:
        return frozenset(self._info.dtypes(device=self.device))

    def supports(self, dtype: np.dtype[Any]) -> bool:
        """Say whether the device can hold `dtype`."""
        return dtype.name in self._supported

    def smallest(self, dtype: np.dtype[Any]) -> float:
        """Return the least positive number of a type. Many devices flush subnormal ones to 0."""
        return float(np.finfo(dtype).smallest_normal)

    def dtype_of(self, array: Array) -> np.dtype[Any]:
        """Return the NumPy name of an array's type.

        Short floats that NumPy lacks, such as bfloat16, count as float32, which holds them exactly.
        `cast`, `load` and `to_host` widen them to it.

        Returns
        -------
        numpy.dtype
        """
        for name in _DTYPE_NAMES:
            if hasattr(self.xp, name) and array.dtype == getattr(self.xp, name):
                return np.dtype(name)
        return np.dtype("float32" if self.xp.isdtype(array.dtype, "real floating") else object)

    def cast(self, array: Array, dtype: np.dtype[Any]) -> Array:
        """Return an array of this back end in a type, with no copy if it has that type."""
        return self.xp.astype(array, getattr(self.xp, dtype.name), copy=False)

    def bits(self, array: Array) -> Array:
        """Return the bits of real numbers, as signed integers of the same size."""
        host = np.ascontiguousarray(self.to_host(array))
        return self.from_host(host.view(f"i{host.itemsize}"))

    def from_host(self, array: Array, dtype: np.dtype[Any] | None = None) -> Array:
        """Return a NumPy array as an array on the device."""
        fresh = np.array(array, dtype=dtype or array.dtype.newbyteorder("="), order="C")
        return self.xp.asarray(fresh, device=self.device)

    def to_host(self, array: Array) -> Array:
        """Return the array as a NumPy array, which may share its memory."""
        try:
            return np.asarray(array)
        except (TypeError, ValueError, RuntimeError):
            return np.from_dlpack(array, device="cpu")

    def ready(self, block: Array, dtype: np.dtype[Any]) -> bool:
        """Say whether kernels can read a block of any size where it is, with no copy."""
        return False

    def load(self, block: Array, dtype: np.dtype[Any]) -> Array:
        """Return a block, from the host or this device, in the form that kernels want."""
        if isinstance(block, np.ndarray):
            return self.from_host(block, dtype)
        return self.cast(block, dtype)

    def contiguous(self, array: Array) -> Array:
        """Return `load` of an array of this back end, in the very type that it has."""
        return self.load(array, self.dtype_of(array))

    def ahead(self, blocks: Iterable[Array]) -> Iterator[Array]:
        """Yield blocks in their own type, moving the next to the device meanwhile if that helps."""
        return iter(blocks)

    def zeros(self, shape: tuple[int, ...], dtype: np.dtype[Any]) -> Array:
        """Return zeros on the device."""
        return self.xp.zeros(shape, dtype=getattr(self.xp, dtype.name), device=self.device)

    def take(self, array: Array, indices: Array, axis: int) -> Array:
        """Return the entries along an axis at indices that are on the host."""
        return self.xp.take(array, self.from_host(indices, self.index_type), axis=axis)

    @property
    def index_type(self) -> np.dtype[Any]:
        """The type of indices on the device."""
        return np.dtype("int64" if self.supports(np.dtype("int64")) else "int32")

    def repeat(self, array: Array, counts: Array, axis: int) -> Array:
        """Return each entry along an axis repeated, by counts that are on the host."""
        return self.take(array, np.repeat(np.arange(len(counts)), counts), axis)

    def pick_fibres(self, tensor: Array, mode: int, picks: Array) -> Array:
        """Return some of a mode's fibres as rows. `picks`, on the host, counts them in C order."""
        length, after = tensor.shape[mode], math.prod(tensor.shape[mode + 1 :])
        starts = picks // after * (length * after) + picks % after
        xp, index_type = self.xp, self.index_type
        firsts, steps = (self.from_host(n, index_type) for n in (starts, after * np.arange(length)))
        cells = xp.reshape(firsts[:, None] + steps, (-1,))
        return xp.reshape(xp.take(xp.reshape(tensor, (-1,)), cells), (-1, length))

    def join(self, parts: Sequence[Array], shape: tuple[int, ...]) -> Array:
        """Return arrays joined along their last axis, with zeros to fill the others to `shape`."""

        def padded(part: Array) -> Array:
            if tuple(part.shape[:-1]) == shape:
                return part
            zeros = self.zeros((*shape, part.shape[-1]), self.dtype_of(part))
            return self.add_at(zeros, (0,) * len(shape), part)

        return self.xp.concat([padded(part) for part in parts], axis=-1)

    # Accumulating. These may write into `target`; use what they return.

    def add_at(self, target: Array, at: tuple[int, ...], values: Array) -> Array:
        """Return `target` plus `values`, in the box that starts at offsets along its first axes."""
        for axis, start in enumerate(at):
            shape, dtype = tuple(values.shape), self.dtype_of(values)
            margins = (start, target.shape[axis] - start - shape[axis])
            if any(margins):
                low, high = (
                    self.zeros((*shape[:axis], n, *shape[axis + 1 :]), dtype) for n in margins
                )
                values = self.xp.concat([low, values, high], axis=axis)
        return target + values

    def scatter_add(self, target: Array, rows: Array, values: Array) -> Array:
        """Return `target` with each `values[i]` added to row `rows[i]`. `rows` is on the host."""
        host = np.array(self.to_host(target))
        np.add.at(host, rows, self.to_host(values))
        return self.from_host(host)

    def put(self, target: Array, places: Array, values: Array) -> Array:
        """Return a vector with some entries set. The places are distinct, and on the device."""
        host = np.array(self.to_host(target))
        host[self.to_host(places)] = self.to_host(values)
        return self.from_host(host)

    def clip(self, target: Array, low: float, high: float) -> Array:
        """Return values brought within limits. The standard's `clip` may use slow masks."""
        ends = self.from_host(np.array([low, high]), self.dtype_of(target))
        return self.xp.minimum(self.xp.maximum(target, ends[0]), ends[1])

    def bucket_sums(self, rows: Array, buckets: Array, signs: Array, size: int) -> Array:
        """Return the signed sum of the rows in each of `size` buckets. Both are on the host."""
        dtype = self.dtype_of(rows)
        if size <= min(128, rows.shape[1]):  # a one-hot product is no larger, and needs no atomics
            one_hot = (np.arange(size)[:, None] == buckets) * signs
            return self.matmul(self.from_host(one_hot, dtype), rows)
        signed = rows * self.from_host(signs[:, None], dtype)
        return self.scatter_add(self.zeros((size, rows.shape[1]), dtype), buckets, signed)

    # Products

    def conj(self, array: Array) -> Array:
        """Return the complex conjugate, with no copy of real data."""
        return self.xp.conj(array) if self.dtype_of(array).kind == "c" else array

    def adjoint(self, matrices: Array) -> Array:
        """Return the conjugate transpose of the last two axes."""
        return self.xp.matrix_transpose(self.conj(matrices))

    def matmul(self, left: Array, right: Array) -> Array:
        """Return the product of matrices, or of stacks of them, that may be large."""
        return self.xp.matmul(left, right)

    def largest(self, array: Array) -> float:
        """Return the greatest value, or NaN if there is one."""
        return float(self.xp.max(array))

    def energies(self, rows: Array) -> Array:
        """Return the sum of squared magnitudes along the last axis."""
        squares = rows * self.conj(rows)
        if self.dtype_of(rows).kind == "c":
            squares = self.xp.real(squares)
        return self.xp.sum(squares, axis=-1)

    def energy(self, array: Array) -> Array:
        """Return the sum of all squared magnitudes, on the device."""
        return self.xp.sum(self.energies(array))

    def project(self, rows: Array, basis: Array) -> tuple[Array, Array]:
        """Return `basis^H rows^T` and the energy of `rows`, reading them once if possible."""
        return self.matmul(self.adjoint(basis), rows.T), self.energy(rows)

    def widest(self, dtype: np.dtype[Any]) -> np.dtype[Any]:
        """Return `dtype` in double precision, if the device has it."""
        double = np.result_type(dtype, np.float64)
        return double if self.supports(double) else dtype

    def gram(self, rows: Array, coarse: bool = False) -> Array:
        """Return `rows^T conj(rows)` in the widest type. `coarse` multiplies in their own."""
        wide = self.widest(self.dtype_of(rows))
        rows = rows if coarse else self.cast(rows, wide)
        return self.cast(self.xp.matmul(rows.T, self.conj(rows)), wide)

    def dct(self, array: Array, inverse: bool = False) -> Array:
        """Return the orthonormal type-II cosine transform of the last axis, or its inverse."""
        xp, dtype, n = self.xp, self.dtype_of(array), array.shape[-1]
        wide = np.result_type(dtype, np.complex64)
        scales = np.sqrt(np.where(np.arange(n), 2, 1) / n)
        turns = self.from_host(scales * np.exp(-0.5j * np.pi * np.arange(n) / n), wide)

        def of_real(part: Array) -> Array:
            if inverse:
                return xp.real(xp.fft.fft(self.cast(part, wide) * turns, n=2 * n)[..., :n])
            return xp.real(xp.fft.rfft(part, n=2 * n)[..., :n] * turns)

        if dtype.kind != "c":
            return of_real(array)
        return self.complex(of_real(xp.real(array)), of_real(xp.imag(array)))

    def dft(self, tubes: Array) -> Array:
        """Return the DFT of (count, *tubes), with the count moved behind the frequencies.

        Real data gives only the first half of the frequencies along the tubes' last axis.

        Returns
        -------
        array
            The axes of the frequencies, and then that of the count.
        """
        xp, is_real = self.xp, self.dtype_of(tubes).kind != "c"
        spectrum = (xp.fft.rfft if is_real else xp.fft.fft)(tubes)
        for axis in range(1, tubes.ndim - 1):  # one by one, which every library does alike
            spectrum = xp.fft.fft(spectrum, axis=axis)
        dtype = np.result_type(self.dtype_of(tubes), np.complex64)
        return self.load(xp.moveaxis(spectrum, 0, -1), dtype)

    def inverse_dft(self, spectrum: Array, real_length: int | None = None) -> Array:
        """Return (count, *tubes) from its `dft`. For real data, give the last axis's length."""
        xp, tubes = self.xp, self.xp.moveaxis(spectrum, -1, 0)
        for axis in range(1, tubes.ndim - 1):
            tubes = xp.fft.ifft(tubes, axis=axis)
        return xp.fft.ifft(tubes) if real_length is None else xp.fft.irfft(tubes, n=real_length)

    def complex(self, real: Array, imaginary: Array) -> Array:
        """Return the complex array that has these real and imaginary parts."""
        dtype = np.result_type(self.dtype_of(real), np.complex64)
        return self.cast(real, dtype) + self.cast(imaginary, dtype) * 1j

    # Factorisations, of a matrix or a stack

    def eigh(self, matrices: Array, wait: bool = True) -> tuple[Array, Array]:
        """Return ascending eigenvalues and the eigenvectors of Hermitian matrices.

        Without `wait`, nothing is read to the host, and a failure may show as NaN eigenvalues.

        Returns
        -------
        values, vectors : array
            (..., n) and (..., n, n), with an eigenvector in each column.
        """
        values, vectors = self.xp.linalg.eigh(matrices)
        return values, vectors

    def qr(self, matrices: Array) -> tuple[Array, Array]:
        """Return the reduced QR factorisation."""
        q, r = self.xp.linalg.qr(matrices)
        return q, r

    def svd(self, matrices: Array) -> tuple[Array, Array, Array]:
        """Return the reduced singular value decomposition `u, s, vh`."""
        u, s, vh = self.xp.linalg.svd(matrices, full_matrices=False)
        return u, s, vh

    def left_inverse(self, matrices: Array) -> Array | None:
        """Return the pseudo-inverse, if the matrices are so well conditioned that it is cheap."""
        return None

    def svdvals(self, matrices: Array) -> Array:
        """Return the singular values alone."""
        return self.xp.linalg.svdvals(matrices)


def add_in_place(target: Array, at: tuple[int, ...], values: Array) -> Array:
    """Do `Backend.add_at` for a library whose slices are views."""
    box = (slice(start, start + n) for start, n in zip(at, values.shape, strict=False))
    view = target[(*box, ...)]
    view += values
    return target


def put_in_place(target: Array, places: Array, values: Array) -> Array:
    """Do `Backend.put` for a library that can assign by indices."""
    target[places] = values
    return target
