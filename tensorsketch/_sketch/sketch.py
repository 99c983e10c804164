"""The lifecycle that every sketch shares: specification, admitting blocks, merging, storing."""

import dataclasses
from abc import abstractmethod
from typing import Any, ClassVar, Generic, Self, TypeVar

import numpy as np

from tensorsketch._base import checks
from tensorsketch._base.arrays import CPU, DType, as_array, check_dtype, count_bytes, working_dtype
from tensorsketch._base.errors import format_bytes
from tensorsketch._base.stored import Arrays, Fields, Stored
from tensorsketch_backends import Array, Backend, Device, get_backend


@dataclasses.dataclass(frozen=True)
class Spec:
    """What a sketch was made with. Each field is an argument of its constructor."""

    shape: checks.Shape

    @property
    def axis(self) -> int:
        """The axis that `append` goes along."""
        return self.shape.index(None) if None in self.shape else 0


SpecT = TypeVar("SpecT", bound=Spec)


@dataclasses.dataclass(frozen=True)
class Admitted:
    """A user's array, and the back end and type that it will be computed in."""

    array: Array
    backend: Backend
    dtype: DType

    def load(self, part: Array) -> Array:
        """Bring a part of the array to the back end."""
        return self.backend.load(part, self.dtype)


class Sketch(Stored, Generic[SpecT]):
    """A frozen specification, and a state that takes its device and type from the first block."""

    _free_to_differ: ClassVar[tuple[str, ...]] = ()

    def __init__(self, spec: SpecT, dtype: Any, device: Device) -> None:
        self._spec = spec
        self._dtype = check_dtype(dtype)
        self._backend = CPU if device is None else get_backend(device)
        self._placed = self._takes_any_device = device is not None
        self._length = 0  # along the growing axis

    @property
    def shape(self) -> tuple[int, ...]:
        """The tensor's shape so far."""
        return tuple(self._length if n is None else n for n in self._spec.shape)

    @property
    def dtype(self) -> DType | None:
        """The type that is computed in, or None before the first block."""
        return self._dtype

    @property
    def nbytes(self) -> int:
        """The size of the accumulated state."""
        return count_bytes(self._backend, self._held())

    def __repr__(self) -> str:
        own = {k: v for k, v in self._settings().items() if k != "shape" and v is not None}
        dtype = "" if self._dtype is None else f" {self._dtype.name}"
        return (
            f"<{type(self).__name__} of {self.shape}{dtype} on {self.device}, "
            f"{', '.join(f'{k}={_brief(v)}' for k, v in own.items())}, {format_bytes(self.nbytes)}>"
        )

    def _settings(self) -> Fields:
        return {f.name: getattr(self._spec, f.name) for f in dataclasses.fields(self._spec)}

    # Admitting data

    def _admit(self, value: Any, name: str = "block") -> Admitted:
        """Check an array's library and type against the sketch's. Nothing changes."""
        origin, array = as_array(value, name)
        backend = self._backend if self._placed else origin
        given = origin.dtype_of(array)
        dtype = self._dtype or working_dtype(given, backend)
        if given.kind == "c" and dtype.kind != "c":
            raise TypeError(
                f"{name} is complex, but the sketch is {dtype.name}: "
                "make the sketch with dtype='complex128' or 'complex64'"
            )
        if not backend.supports(dtype):
            raise ValueError(f"device {backend.name!r} has no {dtype.name}: use single precision")
        if origin not in (backend, CPU):
            if not self._takes_any_device:
                raise TypeError(
                    f"{name} is on {origin.name!r}, but the sketch is on {backend.name!r}: "
                    f"move the {name}, or the sketch with .to({origin.name!r})"
                )
            array = origin.to_host(array)
        return Admitted(array, backend, dtype)

    def _settle(self, backend: Backend, dtype: DType) -> None:
        """Fix the device and type, once an update has succeeded."""
        self._backend, self._dtype, self._placed = backend, dtype, True

    def _check_order(self, block: Array) -> None:
        order = len(self._spec.shape)
        if block.ndim != order:
            index = ", ".join([":"] * self._spec.axis + ["None"])
            hint = f": give one slice as block[{index}]" if block.ndim == order - 1 else ""
            raise ValueError(
                f"block has shape {tuple(block.shape)}, but the sketch has {order} axes, "
                f"{self._spec.shape}{hint}"
            )

    def _next_slice(self) -> int:
        """Return where the next appended slice goes."""
        return self._length

    def _check_slices(self, block: Array, start: int) -> int:
        """Check a block of whole slices that would follow `start` others, and count them."""
        self._check_order(block)
        axis = self._spec.axis
        for mode, (given, length) in enumerate(zip(block.shape, self._spec.shape, strict=True)):
            if mode != axis and given != length:
                raise ValueError(
                    f"block has {given} entries along mode {mode}, but the sketch has {length}: "
                    f"only mode {axis} may differ"
                )
        self._check_room("block", axis, start, block.shape[axis])
        return block.shape[axis]

    def _check_room(self, name: str, mode: int, start: int, count: int) -> None:
        length = self._spec.shape[mode] or checks.MAX_LENGTH
        if start + count > length:
            raise ValueError(
                f"{name} has {count} entries along mode {mode}, but only {max(0, length - start)} "
                f"fit after offset {start}: put None in the shape for an axis that grows"
            )

    def _require_data(self) -> DType:
        if self._dtype is None or self._is_empty():
            raise ValueError(f"this {type(self).__name__} has no data yet: append a block first")
        return self._dtype

    # Merging

    def merge(self, other: Self) -> Self:
        """Take in another sketch that was made with the same arguments, and return this one.

        Linear sketches are summed. For the others, the other's slices follow this one's.
        `other` is not changed, and may be on another device.
        """
        if type(other) is not type(self):
            raise TypeError(f"cannot merge a {type(other).__name__} into a {type(self).__name__}")
        theirs = other._settings() | {"dtype": other._dtype or self._dtype}
        for name, value in (self._settings() | {"dtype": self._dtype or other._dtype}).items():
            if name not in self._free_to_differ and not _same(value, theirs[name]):
                raise ValueError(
                    f"cannot merge: {name} differs ({_brief(value)} here, "
                    f"{_brief(theirs[name])} in the other); make both with the same {name}"
                )
        if other._is_empty():
            return self
        backend = self._backend if self._placed else other._backend
        other = other if other._backend == backend else other.to(backend)
        dtype = other._require_data()
        with backend.scope():
            self._merge(other, backend, dtype)
        self._settle(backend, dtype)
        return self

    # Storing

    def _pack(self) -> tuple[Fields, Arrays]:
        state, arrays = (None, {}) if self._is_empty() else self._pack_state()
        dtype = None if self._dtype is None else self._dtype.name
        settings = self._settings()
        for name in [name for name, value in settings.items() if isinstance(value, np.ndarray)]:
            matrix = settings.pop(name)  # as text, so that no device can round it
            settings[name] = {"real": matrix.real.tolist()}
            if matrix.dtype.kind == "c":
                settings[name]["imag"] = matrix.imag.tolist()
        fields = {"settings": settings, "dtype": dtype, "length": self._length}
        return fields | {"state": state}, arrays

    @classmethod
    def _unpack(cls, fields: Fields, arrays: Arrays, backend: Backend) -> Self:
        settings = dict(fields["settings"])
        for name, value in settings.items():
            if isinstance(value, dict):
                matrix = np.array(value["real"], float)
                settings[name] = (
                    matrix + 1j * np.array(value["imag"]) if "imag" in value else matrix
                )
        sketch = cls(**settings, dtype=fields["dtype"], device=backend)
        if sketch._dtype is not None:
            sketch._dtype = working_dtype(sketch._dtype, backend)
        if fields["state"] is None:
            sketch._placed = backend is not CPU
        elif sketch._dtype is None:
            raise ValueError("a sketch with data must have a dtype")
        else:
            sketch._length = checks.integer("length", fields["length"], 0)
            sketch._unpack_state(fields["state"], arrays, sketch._dtype)
        return sketch

    def to(self, device: str | Backend) -> Self:
        """Return a copy on another device, such as "cpu", "cuda:1" or "torch:cpu"."""
        moved = super().to(device)
        moved._placed = True
        return moved

    # What each sketch provides

    @abstractmethod
    def append(self, block: Array) -> Self:
        """Add slices along the growing axis."""

    @abstractmethod
    def _is_empty(self) -> bool:
        """Say whether no data has arrived."""

    @abstractmethod
    def _held(self) -> list[Array]:
        """Return the arrays of the state."""

    @abstractmethod
    def _merge(self, other: Self, backend: Backend, dtype: DType) -> None:
        """Take in a compatible sketch with data, or raise and change nothing."""

    @abstractmethod
    def _pack_state(self) -> tuple[Fields, Arrays]:
        """Return the state of a sketch with data."""

    @abstractmethod
    def _unpack_state(self, fields: Fields, arrays: Arrays, dtype: DType) -> None:
        """Check and adopt a packed state."""


def _same(first: Any, second: Any) -> bool:
    if isinstance(first, np.ndarray) or isinstance(second, np.ndarray):
        return np.array_equal(first, second)
    return first == second


def _brief(value: Any) -> str:
    if isinstance(value, np.ndarray):
        return f"a {len(value)} x {len(value)} matrix"
    if isinstance(value, tuple) and len(set(value)) == 1:
        return _brief(value[0])
    text = repr(value) if isinstance(value, str) else str(value)
    return text if len(text) <= 60 else text[:57] + "..."
