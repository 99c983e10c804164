"""Admit users' arrays: their library, their type, and what is wrong with their values."""

import contextlib
import itertools
import math
import operator
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NoReturn, TypeAlias

import numpy as np

from tensorsketch_backends import Array, Backend, backend_of, get_backend
from tensorsketch_backends._gradients import flows

from .errors import warn

DType: TypeAlias = np.dtype[Any]
DTypeLike: TypeAlias = object  # a name, or the type as any array library has it

CPU = get_backend("cpu")
_FEWEST_PACKED = 1024  # cells of a mask that are worth packing into bits
_WORKING = ("float32", "float64", "complex64", "complex128")


def is_from(value: object, library: str) -> bool:
    """Say whether a value's class is a library's, without importing that."""
    return any(kind.__module__.partition(".")[0] == library for kind in type(value).__mro__)


def is_sparse(value: object) -> bool:
    """Say whether a value is a sparse array of SciPy, pydata's `sparse`, PyTorch or pyttb."""
    if is_from(value, "torch"):
        return "sparse" in str(getattr(value, "layout", ""))
    if is_from(value, "pyttb"):
        return hasattr(value, "subs")  # its dense tensors count their nonzeros too
    return hasattr(value, "nnz")


def unwrapped(value: Array) -> Array:
    """Return the NumPy array in a dense tensor of pyttb, and anything else as it is."""
    return value.data if is_from(value, "pyttb") and hasattr(value, "data") else value


def as_array(value: Array, name: str) -> tuple[Backend, Array]:
    """Return `value` as a numeric array, with its back end. Masked cells are refused."""
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        index = tuple(int(i) for i in np.unravel_index(np.argmax(value.mask), value.shape))
        raise ValueError(f"{name} has a masked cell at index {index}: fill the masked cells first")
    if type(value) is not np.ndarray:
        if is_sparse(value):
            raise TypeError(f"{name} is sparse: add it to a linear sketch, or compress it whole")
        value = unwrapped(value)
        if is_from(value, "xarray") and hasattr(value, "variable"):
            held = value.variable._data  # `.data` would load one that is still in its file
            value = value if backend_of(held) in (None, CPU) else held
    backend = backend_of(value)
    if backend is None or backend is CPU:
        if isinstance(value, list | tuple) and any(np.ma.is_masked(part) for part in value):
            return as_array(np.ma.stack(value), name)
        backend, given, value = CPU, value, np.asarray(value)
        if value.dtype == object and not isinstance(given, np.ndarray):
            raise TypeError(f"{name} must be an array of numbers, not {type(given).__name__}")
    if backend.dtype_of(value).kind not in "biufc":
        raise TypeError(f"{name} must hold numbers, but its type is {value.dtype}")
    return backend, value if flows() else without_gradient(backend, value, name)


def without_gradient(backend: Backend, array: Array, name: str) -> Array:
    """Return an array for work that carries no gradients, and warn if it needs them."""
    if backend.is_recorded(array):
        warn_of_gradient(backend, array, name)
    return backend.constant(array)


def warn_of_gradient(backend: Backend, array: Array, name: str) -> None:
    """Warn that a recorded array's gradient is dropped. Refuse one whose values are not known."""
    if backend.is_traced(backend.constant(array)):
        raise TypeError(
            f"{name} is traced, but this call needs its values: "
            "make the call outside jit, vmap and torch.func"
        )
    warn(
        f"{name} needs gradients, but this call carries none: detach it first, "
        "or see docs/learning.md for the calls that do",
        UserWarning,
    )


@contextlib.contextmanager
def operands(**given: Array) -> Iterator[tuple[Backend, list[Array]]]:
    """Check arrays that go together, and yield them in one type, in their back end's scope."""
    with unchecked_operands(given) as (backend, loaded):
        check_values(backend, dict(zip(given, loaded, strict=True)))
        yield backend, loaded


@contextlib.contextmanager
def unchecked_operands(given: Mapping[str, Array]) -> Iterator[tuple[Backend, list[Array]]]:
    """Do `operands`, but for the check of their values."""
    if not given:
        raise ValueError("no arrays were given")
    backends, arrays = zip(*(as_array(value, name) for name, value in given.items()), strict=True)
    backend = backends[0]
    for name, other in zip(given, backends, strict=True):
        if other != backend:
            raise TypeError(f"{name} is on {other.name}, but {next(iter(given))} on {backend.name}")
    dtype = np.result_type(*(working_dtype(backend.dtype_of(a), backend) for a in arrays))
    with backend.scope():
        yield backend, [backend.load(array, dtype) for array in arrays]


def check_values(backend: Backend, arrays: Mapping[str, Array]) -> None:
    """Refuse NaN and infinity in arrays that have names."""
    for name, array in arrays.items():
        if not is_finite(backend, array):
            refuse_values(array, name, backend.dtype_of(array))


def working_dtype(dtype: DType, backend: Backend = CPU) -> DType:
    """Return the floating type that data of type `dtype` is computed in.

    >>> [working_dtype(np.dtype(t)).name for t in ("uint16", "int32", ">f4")]
    ['float32', 'float64', 'float32']
    """
    single, double = map(np.dtype, _WORKING[2:] if dtype.kind == "c" else _WORKING[:2])
    return single if np.can_cast(dtype, single) or not backend.supports(double) else double


def check_dtype(value: DTypeLike) -> DType | None:
    """Return a `dtype=` argument, which any array library may have named."""
    if value is None:
        return None
    try:
        name = np.dtype(value).name  # type: ignore[call-overload]
    except TypeError:
        name = str(value).rpartition(".")[2]  # as in torch.float32
    if name not in _WORKING:
        raise ValueError(f"dtype must be one of {', '.join(_WORKING)}, not {value!r}")
    return np.dtype(name)


def real_dtype(dtype: DType) -> DType:
    """Return the real type of the same precision."""
    return np.finfo(dtype).dtype


def epsilon(dtype: DType) -> float:
    """Return the spacing of a type's numbers at 1."""
    return float(np.finfo(dtype).eps)


def count_bytes(backend: Backend, arrays: Sequence[Array]) -> int:
    """Return the memory that the arrays' elements take."""
    return sum(math.prod(array.shape) * backend.dtype_of(array).itemsize for array in arrays)


def all_finite(backend: Backend, arrays: Sequence[Array]) -> bool:
    """Say whether all values are finite, reading one value to the host. Traced ones count so."""
    xp = backend.xp
    if any(map(backend.is_traced, arrays)):
        return True
    flags = [xp.all(xp.isfinite(array)) for array in arrays]
    return bool(flags[0] if len(flags) == 1 else xp.all(xp.stack(flags)))


def is_finite(backend: Backend, array: Array) -> bool:
    """Do `all_finite` for one array. Its energy says so quickest, unless that overflows."""
    if not math.prod(array.shape) or backend.is_traced(array):
        return True
    array = backend.constant(array)
    return math.isfinite(rough_energy(backend, array)) or all_finite(backend, [array])


def rough_energy(backend: Backend, array: Array) -> float:
    """Return the sum of squares in the quickest way, which may overflow or underflow."""
    if math.prod(array.shape) > 1 << 18:
        return float(backend.energy(array))
    return float(backend.energies(backend.xp.reshape(array, (-1,))))


def refuse_values(block: Array, name: str, dtype: DType) -> NoReturn:
    """Raise the error for a block that gave NaN or infinity, with the first bad index."""
    backend, block = as_array(block, name)
    step = max(1, (1 << 22) // max(1, math.prod(block.shape[1:])))
    for start in range(0, block.shape[0], step):
        with backend.light_scope():
            part = backend.xp.reshape(block[start : min(start + step, block.shape[0]), ...], (-1,))
            bad = backend.cast(~backend.xp.isfinite(part), np.dtype("int8"))
            if part.shape[0] and int(bad[place := int(backend.xp.argmax(bad))]):
                first = tuple(map(int, np.unravel_index(place, (step, *block.shape[1:]))))
                value = backend.to_host(part[place : place + 1])[0]
                raise BadValue(name, value, (start + first[0], *first[1:]))
    raise ValueError(
        f"{name} has values too large for {dtype.name}: scale them down"
        + (", or use dtype='float64'" if real_dtype(dtype).itemsize == 4 else "")
    ) from None


class BadValue(ValueError):
    """NaN or infinity at a known index."""

    def __init__(self, name: str, value: complex, index: tuple[int, ...]) -> None:
        super().__init__(name, value, index)
        self.name, self.value, self.index = name, value, index

    def __str__(self) -> str:
        value = "NaN" if np.isnan(self.value) else "infinity"
        return f"{self.name} has {value} at index {self.index}: replace or remove it"

    def within(self, name: str, at: Sequence[int]) -> "BadValue":
        """Return the same error for a whole, in which the array starts at an offset."""
        return BadValue(name, self.value, tuple(map(operator.add, at, self.index)))


def transfer(array: Array, source: Backend, target: Backend) -> Array:
    """Move an array between back ends, through the host."""
    if source == target:
        return array
    host = source.to_host(array)
    if host.dtype.kind in "fc" and not target.supports(host.dtype):
        return target.from_host(host, working_dtype(host.dtype, target))
    return target.from_host(host)


def on_host(block: Array) -> Array:
    """Return a block of any back end as a NumPy array. A masked array keeps its mask."""
    return block if isinstance(block, np.ndarray) else (backend_of(block) or CPU).to_host(block)


def mask_to_host(backend: Backend, mask: Array) -> Array:
    """Return a boolean array on the host. From a distant device it crosses as bits."""
    xp, size = backend.xp, math.prod(mask.shape)
    if not backend.distant or size < _FEWEST_PACKED:
        return backend.to_host(mask)
    flat, whole, byte = xp.reshape(mask, (-1,)), size - size % 8, np.dtype("uint8")
    weights = backend.from_host(1 << np.arange(7, -1, -1), byte)
    bits = backend.cast(xp.reshape(flat[:whole], (-1, 8)), byte) * weights
    packed = backend.to_host(xp.sum(bits, axis=1, dtype=xp.uint8))
    cells = np.unpackbits(packed, count=size).view(bool)
    if whole < size:
        cells[whole:] = backend.to_host(flat[whole:])
    return cells.reshape(mask.shape)


def cut_axis(array: Array, axis: int, part: slice) -> Array:
    """Return `array[..., part, ...]` with `part` on one axis."""
    return array[(slice(None),) * axis + (part, ...)]


def box_at(at: Sequence[int], shape: Sequence[int]) -> tuple[slice, ...]:
    """Return the box of a shape that starts at an offset."""
    return tuple(slice(start, start + n) for start, n in zip(at, shape, strict=True))


def spans(count: int, most: int) -> list[slice]:
    """Cut `count` items into equal runs of at most `most`.

    >>> spans(10, 4)
    [slice(0, 4, None), slice(4, 8, None), slice(8, 10, None)]
    """
    if not count:
        return []
    runs = -(-count // max(1, most))  # rounded up, in integers: counts may pass 2**53
    step = -(-count // runs)
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]


def even_boxes(shape: Sequence[int], longest: Sequence[int]) -> list[tuple[slice, ...]]:
    """Cut each axis of a shape into equal runs of at most `longest`. The boxes are in C order."""
    return list(itertools.product(*map(spans, shape, longest)))


def tiles(shape: Sequence[int], most: int) -> list[tuple[slice, ...]]:
    """Cut a box into boxes of at most `most` elements, keeping the last axes whole."""
    if math.prod(shape) <= most:
        return [tuple(slice(0, n) for n in shape)]
    return even_boxes(shape, [most // math.prod(shape[axis + 1 :]) for axis in range(len(shape))])


def permute(array: Array, order: Sequence[int]) -> Array:
    """Reorder the axes of an array of any back end."""
    if list(order) == sorted(order):
        return array
    return (backend_of(array) or CPU).xp.permute_dims(array, tuple(order))


def to_front(array: Array, axis: int) -> Array:
    """Move one axis to the front."""
    return permute(array, [axis, *range(axis), *range(axis + 1, array.ndim)])


def memory_order(array: Array) -> list[int]:
    """Return the axes from slowest to fastest in memory, as far as that is known."""
    if not isinstance(array, np.ndarray) or array.flags.c_contiguous:
        return list(range(array.ndim))
    return sorted(range(array.ndim), key=lambda axis: -abs(array.strides[axis]))


def inverse(order: Sequence[int]) -> list[int]:
    """Return the permutation that undoes `order`."""
    return [order.index(axis) for axis in range(len(order))]
